"""The Laplace pass: the most probable path, and the Gaussian that matches its curvature.

`approximate` is the entry point. Paths are unconstrained (see `Step.constrain`), and blocks are
over windows: a row's state and then its past, the latest first (see `banded`). The curvature is
Gauss-Newton's for normal sites and exact for others. Time and memory are linear in the rows.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.smoothing.banded import BandedGaussian, times, windows
from pyro_emid.smoothing.chain import Densities
from pyro_emid.smoothing.laplace_start import (
    check_continuous,
    first_weight,
    read_terms,
    rough_path,
)
from pyro_emid.smoothing.laplace_terms import Expansion, Heights, Terms

_TOL = 1e-9  # of the Newton decrement, which is twice the nats still to be had
_ITERATIONS = 60


@dataclass(frozen=True)
class Laplace:
    """A Gaussian approximation to the distribution of the path, given all measurements."""

    terms: Terms
    path: Tensor
    """`(rows, width)`: the mode, unconstrained."""
    gaussian: BandedGaussian
    """Of the deviations from `path`; it can solve and sample."""
    gradient: Tensor
    """`(rows, size)`: of each row's log density, over its window."""
    root: Tensor
    """`(rows, k, size)`: a square root of `curvature`, which keeps more digits."""
    height: float
    """What the search maximised."""
    decrement: float
    """Twice the nats that one more Newton step promises."""

    @property
    def curvature(self) -> Tensor:
        """`(rows, size, size)`: of each row's log density, positive semi-definite."""
        return self.root.mT @ self.root

    def covariance(self) -> Tensor:
        """`(rows, size, size)`: of each window, so the marginal and the lagged covariances."""
        return self.gaussian.covariance()

    @torch.no_grad()
    def states(self) -> Tensor:
        """`path` in the sites' supports."""
        return self.terms.step.constrain(self.path)[0]

    @torch.no_grad()
    def log_likelihood(self) -> float:
        """Laplace's approximation, with every constant."""
        joint = self.terms.log_density(windows(self.path, self.terms.layout.reach)).sum()
        volume = self.path.numel() * math.log(2 * math.pi) - self.gaussian.log_determinant()
        return (joint + volume / 2).item()


def approximate(
    densities: Densities, start: Tensor | None = None, *, iterations: int = _ITERATIONS
) -> Laplace:
    """Find the mode from the unconstrained `(rows, width)` path `start`, or from nothing.

    Without a start, the search begins with the process noise inflated and lowers it in stages,
    so that the path follows the measurements however far off the parameters are. Check
    `decrement` if it matters that the search converged. Raises `ModelError` for discrete states,
    and if the density or its curvature is not finite at the start.
    """
    check_continuous(densities)
    path = rough_path(densities) if start is None else start
    terms = read_terms(densities, path)
    if start is None:
        weight = first_weight(terms, path)
        while weight < 0.5:
            path = climb(terms.but(transition_weight=weight), path, 15, tol=0.1).path
            weight *= 30
    return climb(terms, path, iterations)


def most_probable(laplace: Laplace) -> Tensor:
    """The states with the highest joint density, in their own space, found from `laplace`."""
    terms = laplace.terms
    plain = terms.but(normal_rows=torch.zeros_like(terms.form.normal_rows), with_jacobian=False)
    return climb(plain, laplace.path, _ITERATIONS).states()


@torch.no_grad()
def climb(terms: Terms, path: Tensor, iterations: int, tol: float = _TOL) -> Laplace:
    """Take Newton steps from `path` until the decrement is below `tol`, or no step gains."""
    reach = terms.layout.reach
    last, found = math.inf, None
    for remaining in range(iterations, -1, -1):
        here = Expansion(terms, windows(path, reach))
        gaussian = factorise(here)
        step = _newton(gaussian, here.gradient, reach)
        decrement = (step * here.gradient).sum().item()
        if not (math.isfinite(decrement) and math.isfinite(here.total)):
            if found is None:
                raise _not_finite(terms, here)
            break
        found = Laplace(
            terms, path, gaussian, here.gradient.detach(), here.root, here.total, decrement
        )
        slow = decrement > 0.1 * last
        if decrement < tol or not remaining or (decrement < 1e-6 and decrement > 0.7 * last):
            break
        last = decrement
        # Gauss-Newton crawls where residuals are large; near the mode, the Hessian is safe.
        if slow and decrement < len(path) and (exact := BandedGaussian(here.exact())).positive:
            gaussian, step = exact, _newton(exact, here.gradient, reach)
        if (moved := _search(terms, here, gaussian, step)) is None:
            break
        path = moved
    assert found is not None
    return found


def factorise(here: Expansion) -> BandedGaussian:
    """The Gaussian with the expansion's curvature, or its safe one if that is not positive."""
    gaussian = BandedGaussian(here.blocks)
    return gaussian if gaussian.positive or here.blocks is here.safe else BandedGaussian(here.safe)


def _newton(gaussian: BandedGaussian, gradient: Tensor, reach: int) -> Tensor:
    return windows(gaussian.solve(gradient[..., None])[..., 0], reach)


def _search(terms: Terms, here: Expansion, gaussian: BandedGaussian, step: Tensor) -> Tensor | None:
    """A higher path along `step`, bent to follow the dynamics.

    With little process noise the density is a narrow curved ridge, and a straight step falls off
    it. So a trial that fails is first pulled back to the residuals that the step aimed for.
    """
    reach, width = terms.layout.reach, terms.layout.width
    promise = (step * here.gradient).sum().item()
    if promise < 1e-6:  # too little to tell from rounding error
        return (here.window + step)[:, :width]
    change = times(here.slopes, step) * here.normal
    length = 1.0
    while length * promise > 1e-7 and length > 1e-6:
        window, aim = here.window + length * step, here.residuals + length * change
        last = math.inf
        for _ in range(10):
            trial = Heights(terms, window)
            if trial.total > here.total + 0.01 * length * promise:
                return window[:, :width]
            pull = times(here.slopes.mT, aim - trial.residuals)
            correction = _newton(gaussian, pull, reach)
            fall = (correction * pull).sum().item()
            if not 0.01 * length * promise < fall < 0.5 * last:
                break
            window, last = window + correction, fall
        length *= 0.3
    return None


def _not_finite(terms: Terms, here: Expansion) -> ModelError:
    smooth = here.terms.isfinite() & here.gradient.isfinite().all(-1)
    bad = ~smooth if not smooth.all() else ~here.safe.basis.isfinite().flatten(1).all(-1)
    place = terms.densities.where(int(bad.byte().argmax()))
    if smooth.all():
        return ModelError(
            f"The density has no curvature in the state at {place}. Give every latent site a "
            "proper distribution with a positive scale, or use ParticleEM."
        )
    return ModelError(
        f"The density or its slope is not finite at {place}: the dynamics blow up or leave their "
        "domain there, or a scale is zero. Start the parameters nearer the truth, keep roots and "
        "logarithms positive with clamp(min=1e-6), or for an sde lower max_step."
    )
