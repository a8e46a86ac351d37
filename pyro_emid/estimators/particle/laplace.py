"""The way out for low process noise, where a filter loses track and EM's steps vanish.

There the smoothing distribution is nearly Gaussian. The Laplace maximum is then close to the true
one, and a filter that looks ahead by it gives the likelihood almost exactly. So the gap between
the two likelihoods is measured on either side of the point, and Newton steps correct for it.
Where no filter can look ahead, as with a carried value, a large bootstrap one measures the gap.
"""

import math

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.abem.ascent import laplace_maximum
from pyro_emid.estimators.abem.objective import Point
from pyro_emid.estimators.particle.setup import Height, Setup
from pyro_emid.results.problem import Report, State
from pyro_emid.smoothing.laplace import approximate
from pyro_emid.smoothing.laplace_check import doubt
from pyro_emid.smoothing.laplace_search import best_mode
from pyro_emid.smoothing.lookahead import can_look_ahead, from_laplace
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.proposals import Proposal

_PARTICLES = 128
_MOST_WORK = 6 * 10**6  # particles times rows, over the passes of one round
_ROUNDS = 8
_ASTRAY = 0.25  # nats for each measured row


def laplace_start(setup: Setup, theta: Tensor, known: Height | None) -> Point | None:
    """The Laplace maximum from `theta`, if the model has one.

    None too if Laplace's likelihood falls far short of a filter's that is `known` at `theta`: the
    path then has many modes, and climbing by one of them is slow and in vain.
    """
    layout = setup.chain.layout
    if any(layout.discrete):
        return None
    floor = -math.inf
    if known is not None:
        floor = known.value - 2 * known.error - _ASTRAY * int(layout.measured.sum())
    try:
        start = setup.space.unpack(theta)
        return laplace_maximum(setup.chain, setup.space, start, max_iters=25, floor=floor)[0]
    except (ModelError, torch.linalg.LinAlgError):
        return None


def trusted_point(setup: Setup, theta: Tensor, paths: Tensor | None) -> Point | None:
    """The Laplace approximation, near smoothed `paths` if given, unless it seems poor."""
    if not can_look_ahead(setup.chain.layout):
        return None
    densities = setup.passes(theta).densities
    try:
        if paths is None:
            near = best_mode(densities)
        else:
            near = approximate(densities, paths.median(0).values, iterations=15)
        return None if doubt(near) else Point.at(setup.chain, setup.space, theta, near.path)
    except (ModelError, torch.linalg.LinAlgError):
        return None


def laplace_gain(setup: Setup, theta: Tensor, paths: Tensor) -> float | None:
    """The nats that Laplace's approximation sees left at `theta`, if it can be trusted.

    That is twice a quadratic's gain, which is right for a log scale that heads for minus infinity.
    """
    if (point := trusted_point(setup, theta, paths)) is None:
        return None
    return float((point.gradient @ point.whiten(point.curvature())).square().sum())


class CorrectedAscent:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._guided = setup, can_look_ahead(setup.chain.layout)

    def begin(self, point: Point, to_beat: float) -> State | None:
        """None unless the filter is accurate at `point`, and no lower there than `to_beat`."""
        if not self._guided and doubt(point.laplace):
            return None
        first = _PARTICLES if self._guided else self._most() // 4
        height, variance = self._height(point, first)
        count = max(first, math.ceil(first * variance / self._allowed()))
        if not (count <= self._most() and height > to_beat):
            return None
        return {"theta": point.theta, "mode": point.laplace.path, "count": count, "rounds": 0}

    def advance(self, state: State) -> tuple[State, Report]:
        setup, count = self._setup, state["count"]
        point = Point.at(setup.chain, setup.space, state["theta"], state["mode"])
        axes = point.whiten(point.information())
        height, variance = self._height(point, count)
        slopes, noise = [], 0.0
        for axis in axes.mT:
            ends = [(0, height - point.value, variance)]
            for side in (-1, 1):
                if (there := point.near(point.theta + side * axis)) is not None:
                    value, spread = self._height(there, count)
                    ends += (
                        [(side, value - there.value, spread)]
                        if spread < 10 * variance + 0.1
                        else []
                    )
            (low, first, a), (high, second, b) = min(ends), max(ends)
            slopes.append((second - first) / max(high - low, 1))
            noise += (a + b) / max(high - low, 1) ** 2 / 2
        slope = point.gradient @ axes + axes.new_tensor(slopes)
        gain, best = float(slope.square().sum()) / 2, (height, point)
        for length in (1.0, 0.3) if gain > 2 * noise else ():
            there = point.near(point.theta + axes @ slope * length / slope.norm().clamp_min(2) * 2)
            value = -math.inf if there is None else self._height(there, count)[0]
            if there is not None and value > height - variance**0.5:
                best = (value, there)
                break
        else:
            gain = min(gain, noise)  # the filter itself sees nothing higher that way
        height, point = best
        rounds = state["rounds"] + 1
        count = min(2 * count, self._most()) if noise > setup.tol / 2 else count
        abort = None
        if rounds >= _ROUNDS and gain >= setup.tol:
            abort = (
                f"the correction to the Laplace maximum did not settle; {gain:.2g} nats are left"
            )
        values = setup.space.unpack(point.theta)
        likelihood = height - float(setup.chain.log_prior(values))
        moved = {"theta": point.theta, "mode": point.laplace.path, "count": count, "rounds": rounds}
        return {**state, **moved}, Report(values, -height, gain, likelihood, abort)

    def _most(self) -> int:
        passes = 2 * self._setup.space.size + 2
        affordable = _MOST_WORK // (passes * self._setup.chain.layout.rows)
        return min(max(affordable, 2 * _PARTICLES), 4096) * (1 if self._guided else 4)

    def _allowed(self) -> float:
        """The variance of one pass at which the slopes' noise costs a quarter of `tol`."""
        return max(self._setup.tol / self._setup.space.size, 1e-4)

    def _height(self, point: Point, count: int) -> tuple[float, float]:
        """The filter's log-likelihood plus the log prior, and its variance."""
        chain = self._setup.chain
        densities = chain.bind(self._setup.space.unpack(point.theta))
        try:
            ahead = from_laplace(point.laplace) if self._guided else None
            proposal = Proposal() if ahead is None else Proposal.guiding(chain.layout, ahead)
            result = ParticleFilter(densities, count, proposal).run()
        except (DataError, ModelError, torch.linalg.LinAlgError):
            return -math.inf, 1e9
        return result.log_likelihood + point.value - point.log_likelihood, result.variance
