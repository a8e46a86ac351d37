"""The Laplace filter and its predictions, with no step for each row.

Each row is expanded at its own mode given the filtered past, as in an iterated extended Kalman
filter. That past depends on the expansions before it, so the two are computed in turn, for all
rows at once, until nothing moves. The fixed point is the sequential filter's: it is unique, and
no row's result depends on a later measurement. A linear model needs two sweeps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.smoothing.banded import Blocks, times, windows
from pyro_emid.smoothing.chain import Densities
from pyro_emid.smoothing.laplace import Laplace, approximate, climb
from pyro_emid.smoothing.laplace_terms import Expansion, Heights, Terms
from pyro_emid.smoothing.recursions import affine, delayed, riccati, shrinkage

_SETTLED = 1e-8  # in standard deviations
_ITERATIONS = 20
_SWEEPS = 40  # where the filter only starts a search


class Belief(NamedTuple):
    """A Gaussian for each row: `(rows, n)` and `(rows, n, n)`, over unconstrained states."""

    mean: Tensor
    covariance: Tensor

    def at(self, rows: Tensor) -> "Belief":
        return Belief(self.mean[rows], self.covariance[rows])

    def handed_on(self, width: int) -> "Belief":
        """From beliefs about each row's window, those about the next row's past."""
        mean = self.mean[:, :-width].roll(1, 0)
        mean[0] = self.mean[0, width:]  # never read; any finite value does
        return Belief(mean, delayed(self.covariance[:, :-width, :-width]))

    def axes(self) -> Tensor:
        """`(n, rows, n)`: principal axes, whose outer products sum to the covariance."""
        scale = self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()[..., None]
        correlation = (self.covariance / scale / scale.mT).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(correlation)
        return (scale * vectors * values.clamp_min(0).sqrt()[:, None]).permute(2, 0, 1)


class _Quadratic(NamedTuple):
    """Each row's term about `window`, in the local coordinates of `banded.Blocks`."""

    window: Tensor
    basis: Tensor
    curvature: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, terms: Terms, window: Tensor) -> "_Quadratic":
        here = Expansion(terms, window)
        basis, curvature = here.safe.basis, here.safe.curvature
        if not terms.all_normal:  # the exact curvature, where that alone makes a proper density
            exact = here.blocks.curvature
            d = terms.layout.width
            margin = torch.diag(torch.where(torch.arange(len(exact[0])) < d, -1e-9, 1e-9))
            bound = exact + margin.to(exact) * (1 + curvature.diagonal(dim1=-2, dim2=-1)[..., None])
            convex = torch.linalg.cholesky_ex(bound).info == 0
            curvature = torch.where(convex[:, None, None], exact, curvature)
        return cls(window, basis, curvature, times(basis.mT, here.gradient))

    def update(self, past: Belief) -> tuple[Belief, Tensor]:
        """The window given `past` and this row; and its past's move, over `past.covariance`."""
        d = self.window.shape[-1] - past.mean.shape[-1]
        given = Blocks(d, self.basis, self.basis, self.curvature).eliminate()
        pull = self.gradient[:, d:] + times(given.gain.mT, self.gradient[:, :d])
        shrink = shrinkage(past.covariance, given.information)
        s = times(shrink, past.mean - self.window[:, d:] + times(past.covariance, pull))
        e = times(given.gain, s) + times(given.covariance, self.gradient[:, :d])
        mean = self.window + times(self.basis, torch.cat([e, s], dim=-1))
        covariance = self.basis @ given.joint(shrink @ past.covariance) @ self.basis.mT
        return Belief(mean, covariance), pull - times(given.information, s)

    def pasts(self, d: int) -> Belief:
        """Each row's past, given the rows before it."""
        given = Blocks(d, self.basis, self.basis, self.curvature).eliminate()
        covariance = delayed(riccati(given.transition, given.noise, given.information))
        pull = self.gradient[:, d:] + times(given.gain.mT, self.gradient[:, :d])
        through = given.transition @ shrinkage(covariance, given.information)
        mean = Belief(self.window, self.basis).handed_on(d).mean
        move = times(through, mean - self.window[:, d:] + times(covariance, pull))
        move += times(given.entry @ given.covariance, self.gradient[:, :d])
        return Belief(mean + delayed(affine(through, move[..., None]))[..., 0], covariance)


def smoothed(laplace: Laplace) -> Belief:
    """Each row's window, given all the measurements."""
    return Belief(windows(laplace.path, laplace.terms.layout.reach), laplace.covariance())


@torch.no_grad()
def filtered(laplace: Laplace, sweeps: float = math.inf) -> Belief:
    """Each row's window, given the measurements up to it. `laplace` only starts the sweeps."""
    terms, d = laplace.terms, laplace.terms.layout.width
    quadratic = _Quadratic.at(terms, windows(laplace.path, terms.layout.reach))
    past = quadratic.pasts(d)
    used, rows = Belief(*(part.clone() for part in past)), terms.rows
    while (
        len(rows) and (sweeps := sweeps - 1) >= 0
    ):  # each sweep settles at least the first row that moved
        some = Terms(terms.densities, terms.form, rows)
        fresh = _expand(some, past.at(rows))
        sound = torch.stack([part.flatten(1).isfinite().all(-1) for part in fresh]).all(0)
        if not sound[0]:
            raise _diverged(terms, int(rows[0]))
        for whole, part in zip(quadratic, fresh):
            whole[rows[sound]] = part[sound]
        for whole, part in zip(used, past):
            whole[rows] = part[rows]
        past = quadratic.pasts(d)
        moved = _differ(past, used)
        moved[rows[~sound]] = True
        moved[: int(rows[0]) + 1] = False
        rows = moved.nonzero()[:, 0]
    return quadratic.update(past)[0]


@torch.no_grad()
def predicted(laplace: Laplace, unseen: Tensor) -> Belief:
    """Each row's window, given all but the last `unseen[row]` of the rows up to it."""
    belief, d = filtered(laplace), laplace.terms.layout.width
    form, rows = replace(laplace.terms.form, with_emission=False), laplace.terms.rows
    lanes = unseen.nonzero()[:, 0]
    rows = (rows - unseen + 1)[lanes]
    past = belief.handed_on(d).at(rows)
    while len(lanes):
        terms = Terms(laplace.terms.densities, form, rows)
        ahead = _expand(terms, past).update(past)[0]
        if len(bad := (~ahead.mean.isfinite()).nonzero()):
            raise _diverged(terms, int(rows[bad[0, 0]]))
        belief.mean[lanes], belief.covariance[lanes] = ahead
        going = rows < lanes
        past = Belief(ahead.mean[:, :-d], ahead.covariance[:, :-d, :-d]).at(going)
        lanes, rows = lanes[going], rows[going] + 1
    return belief


def best_mode(densities: Densities) -> Laplace:
    """`approximate` from nothing; and if that fits the data badly, from the filter's path too."""
    laplace = approximate(densities)
    terms = laplace.terms
    with torch.no_grad():
        latent, observed = terms.residuals(smoothed(laplace).mean)
    squares, expected = latent.square().sum() + observed.square().sum(), observed.count_nonzero()
    # At the right mode, the squares are about chi-squared on the number of measurements.
    if laplace.decrement < 1 and squares < expected + 5 * (2 * expected).sqrt():
        return laplace
    try:
        other = climb(terms, filtered(laplace, _SWEEPS).mean[:, : terms.layout.width])
    except ModelError:
        return laplace
    return other if other.log_likelihood() > laplace.log_likelihood() + 1e-3 else laplace


def _expand(terms: Terms, past: Belief) -> _Quadratic:
    """Each row about its mode given `past`, by Newton steps from the prediction."""
    d = terms.layout.width
    earlier, _, _ = terms.states(torch.cat([past.mean[:, :d], past.mean], dim=-1))
    window = torch.cat([terms.step.unconstrain(terms.step.mean(earlier)), past.mean], dim=-1)
    weights = torch.zeros_like(past.mean)  # the past is its mean plus its covariance times these
    lengths = window.new_tensor([0, 1, 0.3, 0.1, 0.01, 0.001])[:, None, None]
    for _ in range(_ITERATIONS):
        quadratic = _Quadratic.at(terms, window)
        belief, aim = quadratic.update(past)
        trials, tried = window.lerp(belief.mean, lengths), weights.lerp(aim, lengths)
        heights = Heights(terms, trials).terms - (tried * times(past.covariance, tried)).sum(-1) / 2
        gain, best = (heights - heights[0]).nan_to_num(-1.0).max(0)
        # A short step that gains little is creeping along a ridge, which changes nothing.
        moving = gain > torch.where(best == 1, 1e-6, 1e-2)
        if not moving.any():
            break
        pick = best[None, :, None]
        window = torch.where(moving[:, None], trials.take_along_dim(pick, 0)[0], window)
        weights = torch.where(moving[:, None], tried.take_along_dim(pick, 0)[0], weights)
    return quadratic


def _differ(new: Belief, old: Belief) -> Tensor:
    scale = new.covariance.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    near = (new.mean - old.mean).abs() <= _SETTLED * scale + 1e-13 * new.mean.abs()
    bound = _SETTLED * scale[:, None] * scale[..., None]
    alike = (new.covariance - old.covariance).abs() <= bound
    return ~(near.all(-1) & alike.flatten(1).all(-1))


def _diverged(terms: Terms, row: int) -> ModelError:
    return ModelError(
        f"The prediction is not finite at {terms.densities.where(row)}: the dynamics blow up or "
        "leave their domain there. Keep roots and logarithms positive with clamp(min=1e-6), or "
        "for an sde lower max_step."
    )
