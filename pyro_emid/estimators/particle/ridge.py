"""The way along a ridge: a direction in which nearly all of the information is missing.

There EM's steps vanish, and scores mislead. A straight step leaves a ridge that bends, and paths
remember the last parameters; both pass for curvature. So the ridge is walked as a profile: a step
along it, EM across it, and the height by a filter.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.meter import NOISIEST, Meter
from pyro_emid.estimators.particle.sampler import Sampler
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.estimators.particle.stations import FURTHEST, Crest, Station, between, crest, walk
from pyro_emid.results.problem import Report, State

_SLOW = 0.03  # the share of the way, gone by one EM step, under which a direction is a ridge
_MOST_RIDGES = 2
_PASSES, _VARIANCE = 10, 0.03
_ROUNDS, _REFINEMENTS = 4, 3


def has_ridges(
    setup: Setup, theta: Tensor, shape: score.Quadratic, paths: Tensor, crawling: bool = False
) -> bool:
    """Whether there are one or two, and Q is quadratic over a stride along them.

    It is not where Q has a ridge of its own, as in `b * c`. Nothing is to be gained along that.
    Scores overstate the curvature, so less evidence will do where EM has been `crawling`.
    """
    if not shape.curvature[0] < _SLOW * (3 if crawling else 1):
        return False
    strides, q = _strides(setup, shape), setup.joint(paths).at

    def is_quadratic(length: float, axis: Tensor) -> bool:
        bend = 2 * q(theta) - q(theta + length * axis) - q(theta - length * axis)
        return bool(0.6 < bend / length**2 < 1.4)

    return len(strides) <= _MOST_RIDGES and all(map(is_quadratic, strides, shape.axes.mT))


def _strides(setup: Setup, shape: score.Quadratic) -> list[float]:
    """For each ridge, about a standard error by the scores, in lengths of its axis."""
    stretches = shape.stretch()[: max(int((shape.curvature < _SLOW).sum()), 1)]
    return stretches.clamp_max(setup.chain.layout.rows).sqrt().tolist()


class Walker:
    """Walks the ridges of `shape`, which are its first axes."""

    def __init__(
        self, setup: Setup, shape: score.Quadratic, sampler: Sampler, meter: Meter
    ) -> None:
        self._setup, self._shape, self._sampler, self._meter = setup, shape, sampler, meter
        self.ridges = range(len(_strides(setup, shape)))

    @classmethod
    def at(
        cls,
        setup: Setup,
        theta: Tensor,
        shape: score.Quadratic,
        sampler: Sampler,
        insist: bool = False,
    ) -> "Walker | None":
        """None if the likelihood is too dear; or too noisy, unless we `insist`."""
        meter = Meter.at(setup, theta, _PASSES, _VARIANCE, insist)
        return None if meter is None else cls(setup, shape, sampler, meter)

    def stations(self, theta: Tensor, axis: int) -> list[Station]:
        stride = _strides(self._setup, self._shape)[axis] * self._shape.axes[:, axis]
        return walk(self.visit, self.visit(0.0, theta), stride)

    def bend(self, theta: Tensor, axis: int) -> tuple[Tensor, Crest]:
        """The ridge's direction at `theta`, and its crest, from more stations if need be."""
        stations = self.stations(theta, axis)
        for _ in range(_REFINEMENTS):
            top = crest(stations)
            if not (0.2 * top.curvature) ** 2 < top.doubt < math.inf:
                break
            span = stations[-1].place - stations[0].place
            reach = min(2.3 / (abs(top.curvature) + 1e-9) ** 0.5, 2 * span, FURTHEST)
            places = top.place - reach, top.place, top.place + reach
            stations += [self.visit(place, between(stations, place)) for place in places]
            stations.sort(key=lambda station: station.place)
        reach = (stations[-1].place - stations[0].place) / 4
        tangent = (between(stations, reach) - between(stations, -reach)) / (2 * reach)
        return tangent, crest(stations)

    def visit(self, place: float, theta: Tensor, sweeps: Sequence[int] = (1, 3, 8)) -> Station:
        """Climb across the ridges from `theta`, with so many `sweeps` for each step."""
        setup, sampler, count = self._setup, self._sampler, len(self.ridges)
        across, stretch = self._shape.axes[:, count:], self._shape.stretch()[count:].clamp_max(10)
        guess, short = theta, 0.0
        try:
            paths = sampler.begin(self._meter.filter(theta))
            for step, own in enumerate(sweeps if len(stretch) else ()):
                found, joint, *_ = setup.survey(theta, paths, sampler, min(step, 1) * 2, own)
                paths = joint.paths[: len(paths)]
                if step == 0:  # far from the crest, only EM's own step is safe
                    axes = across @ whitener(across.mT @ found.complete @ across)
                    theta = maximise(joint.at, theta, axes, tol=0.02)[0]
                    continue
                axes = across * stretch.sqrt()
                axes = axes @ whitener(across.mT @ found.complete @ across)
                theta = theta + axes @ (found.slope @ axes)
                short = float((axes * (found.noise @ axes)).sum().abs()) / 2
        except (DataError, ModelError, torch.linalg.LinAlgError):
            return Station(place, guess, -math.inf, 1.0)
        if not theta.isfinite().all():
            return Station(place, guess, -math.inf, 1.0)
        height, variance = self._meter(theta)
        if variance > NOISIEST:  # a filter that slipped a mode would pass for the ridge's end
            height, variance = min((height, variance), self._meter(theta), key=lambda m: m[1])
        return Station(place, theta, height, variance + short**2, short)


class RidgeAscent:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def begin(self, state: State, crawling: bool) -> State | None:
        """From the state of EM; None unless it shows ridges that can be walked."""
        if not has_ridges(
            self._setup, state["theta"], self._shape(state), state["paths"], crawling
        ):
            return None
        return None if self._walker(state) is None else {"walks": 0}

    def advance(self, state: State) -> tuple[State, Report]:
        setup, theta = self._setup, state["theta"]
        if (walker := self._walker(state, insist=True)) is None:
            lost = "the filter lost track near these values; ask for more with num_particles"
            return state, Report(setup.space.unpack(theta), math.nan, math.inf, abort=lost)
        left = 0.0
        for axis in walker.ridges:
            stations = walker.stations(theta, axis)
            top = crest(stations)
            theta, left = between(stations, top.place), left + top.left
            if axis > 0:  # what this walk gained, the one before may gain again
                left += abs(top.curvature) * top.place**2 / 2
        end = walker.visit(0.0, theta, (1, 6, 24))
        best, left = max(stations, key=lambda station: station.height), left + end.short
        if not end.height > best.height - 3 * math.sqrt(best.variance + end.variance):
            end, left = best, math.inf
        abort = None
        if state["walks"] + 1 >= _ROUNDS and not left < setup.tol:
            abort = (
                "the likelihood has a ridge, on which no top was found; give a prior to a "
                "parameter that the data says little about, or hold it fixed"
            )
        likelihood = end.height - setup.log_prior(end.theta)
        report = Report(setup.space.unpack(end.theta), -end.height, left, likelihood, abort)
        return {**state, "theta": end.theta, "walks": state["walks"] + 1}, report

    def _shape(self, state: State) -> score.Quadratic:
        surveys = [score.Survey(*kept) for kept in state["surveys"]]
        return score.pool(surveys, self._setup.chain.layout.rows)

    def _walker(self, state: State, insist: bool = False) -> Walker | None:
        sampler = Sampler(**state["sampler"])
        return Walker.at(self._setup, state["theta"], self._shape(state), sampler, insist)
