"""The way out where paths stick or are dear to refresh, and the model is far from Gaussian.

Scores are only as good as the chains of paths, but a filter's likelihood needs no chain. With few
parameters it is measured on a sphere around the point, and a quadratic is fitted to that.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.meter import NOISIEST, Meter
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.results.problem import Blur, Report, State

_RADIUS = 1.5  # standard errors; further out, skew would shift the maximum
_VARIANCE = 0.15  # of one pass
_REACH = 4.0  # standard errors, of a step that the quadratic alone chooses
_WIDEST = 64.0  # a standard error, over what it would be if the paths had been measured
_ROUNDS = 24


def meter_at(setup: Setup, theta: Tensor, insist: bool = False) -> Meter | None:
    """None unless a round of passes accurate enough can be afforded, or we `insist`."""
    return Meter.at(setup, theta, len(_design(theta)), _VARIANCE, insist)


class Surface(NamedTuple):
    """A quadratic in `z`, for the points `theta + axes @ z`.

    Attributes:
        height: At `theta`, with the variance `noise`.
        doubt: The variance of each entry of `curvature`.
    """

    height: float
    noise: float
    slope: Tensor
    curvature: Tensor
    doubt: Tensor

    @classmethod
    def around(cls, meter: Meter, theta: Tensor, axes: Tensor) -> "Surface":
        z = _design(theta)
        heights, variances = theta.new_tensor([meter(theta + axes @ point) for point in z]).mT
        finite, centre = heights.isfinite(), ~z.any(1)
        lowest = heights[finite].min() if finite.any() else heights.new_zeros(())
        heights = heights.where(finite, lowest - 10)
        middle = heights[centre].mean()
        # A quadratic holds less well where the height has changed more.
        variances = (variances + variances.median()) / 2 + (0.1 * (heights - middle)).square()
        i, j = torch.triu_indices(len(theta), len(theta), device=z.device)
        bends = z[:, i] * z[:, j] * torch.where(i == j, -0.5, -1.0)
        design = torch.cat([torch.ones_like(z[:, :1]), z, bends], 1) * variances.rsqrt()[:, None]
        covariance = torch.linalg.inv(design.mT @ design)
        fitted = covariance @ design.mT @ ((heights - middle) * variances.rsqrt())

        def matrix(entries: Tensor) -> Tensor:
            out = torch.zeros_like(axes)
            out[i, j] = out[j, i] = entries[-len(i) :]
            return out

        noise = float(variances[centre].mean() / centre.sum())
        slope = fitted[1 : 1 + len(theta)]
        return cls(float(middle), noise, slope, matrix(fitted), matrix(covariance.diagonal()))

    def principal(self) -> tuple[Tensor, Tensor, Tensor]:
        """The axes of the curvature, its size along each, and the least size that is plausible."""
        sizes, turn = torch.linalg.eigh(self.curvature)
        error = Blur(torch.ones_like(sizes).diag(), self.doubt).along(turn)
        return turn, sizes, sizes - 1.5 * error

    def rescaled(self, axes: Tensor, narrowest: Tensor) -> tuple[Tensor, bool]:
        """Axes nearer to one standard error each, and whether the present ones were near enough.

        `narrowest` are the axes of Q's curvature.
        """
        turn, _, least = self.principal()
        scaled = torch.linalg.solve(narrowest, axes @ turn * (least / 0.7).clamp(0.2, 16).rsqrt())
        directions, lengths, _ = torch.linalg.svd(scaled)
        new = narrowest @ directions * lengths.clamp_max(_WIDEST)
        change = torch.linalg.svdvals(torch.linalg.solve(axes, new))
        return new, bool(change.max() < 1.5 and change.min() > 0.55)


class SurfaceAscent:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def begin(self, theta: Tensor, surveys: Sequence[score.Survey]) -> State | None:
        """From what EM has seen; None if the likelihood is too dear or too noisy here."""
        if meter_at(self._setup, theta) is None:
            return None
        shape = score.pool(surveys, self._setup.chain.layout.rows)
        return {"theta": theta, "narrowest": shape.axes, "axes": first_axes(shape), "heights": []}

    def advance(self, state: State) -> tuple[State, Report]:
        setup, theta, axes = self._setup, state["theta"], state["axes"]
        if (meter := meter_at(setup, theta, insist=True)) is None:
            lost = "the filter lost track near these values; ask for more with num_particles"
            return state, Report(setup.space.unpack(theta), math.nan, math.inf, abort=lost)
        found = Surface.around(meter, theta, axes)
        turn, sizes, least = found.principal()
        step = turn @ (found.slope @ turn / sizes.clamp_min(0.2))
        gain = float(((found.slope @ turn).square() / least.clamp_min(0.2)).sum()) / 2
        following, settled = found.rescaled(axes, state["narrowest"])
        theta, height = self._search(meter, found, theta, axes @ step, float(step.norm()))
        heights = [*state["heights"], found.height]
        error = math.sqrt(2 * found.noise)
        left = 2 * gain + error / 4 if settled else math.inf
        if len(heights) > 3:
            # Where a scale heads for zero, a quadratic promises a gain for ever.
            left = min(left, max(max(heights[-2:]) - heights[-4], 0.0) + error)
        abort = None
        if len(heights) >= _ROUNDS and left >= setup.tol:
            abort = (
                f"the likelihood, known to ±{error:.2g} nats, did not settle; raise num_particles "
                "or tol, or give a prior to a parameter that the data says little about"
            )
        moved = {"theta": theta, "axes": following, "heights": heights}
        report = Report(
            setup.space.unpack(theta), -height, left, height - setup.log_prior(theta), abort
        )
        return {**state, **moved}, report

    @staticmethod
    def _search(
        meter: Meter, found: Surface, theta: Tensor, step: Tensor, length: float
    ) -> tuple[Tensor, float]:
        """Along Newton's `step`: back while it clearly loses, on while that clearly gains."""
        step = step * min(_REACH / max(length, 1e-9), 1.0)
        for shortened in range(3):
            height, variance = meter(theta + step)
            margin = 2 * math.sqrt(min(variance, NOISIEST) + found.noise)
            if height < found.height - margin:
                step = step / 2.5
                continue
            for _ in range(0 if shortened or length < 1 else 4):
                if (further := meter(theta + 2 * step)[0]) < height + margin / 2:
                    break
                step, height = 2 * step, further
            return theta + step, height
        return theta, found.height


def first_axes(shape: score.Quadratic) -> Tensor:
    """About one standard error each, by the scores."""
    return shape.axes * shape.stretch().clamp_max(25).sqrt()


def _design(theta: Tensor) -> Tensor:
    """The centre several times, and points on each axis and on each diagonal between two."""
    axes = torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
    between = [
        (a + sign * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for sign in (1, -1)
    ]
    half = _RADIUS * torch.stack([*axes, *between]).repeat(-(-8 // len(theta) ** 2), 1)
    return torch.cat([half, -half, half.new_zeros((len(theta) + 3, len(theta)))])
