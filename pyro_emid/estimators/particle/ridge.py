"""The way along a ridge: a direction in which nearly all of the information is missing.

There EM's steps vanish, and scores mislead. A straight step leaves a ridge that bends, and paths
remember the last parameters; both pass for curvature. So the ridge is walked as a profile: a step
along it, EM across it, and the height by a filter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.meter import Meter
from pyro_emid.estimators.particle.sampler import Sampler
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.results.problem import Report, State

SLOW = 0.03
"""The share of the way, gone by one EM step, under which a direction is a ridge."""

_MOST_RIDGES = 2
_PASSES, _VARIANCE = 10, 0.03
_STATIONS = 12
_STRIDES = 4  # to one side
_FALLEN, _FAR = 1.0, 6.0  # nats below the top: where the walk ends, and where a parabola fails
_ROUNDS, _REFINEMENTS = 4, 3


class Station(NamedTuple):
    """The highest point across the ridge, at `place` along it; noise leaves it `short` of that."""

    place: float
    theta: Tensor
    height: float
    variance: float
    short: float = 0.0

    def clearly_below(self, top: "Station") -> bool:
        return top.height - self.height > _FALLEN + 1.5 * math.sqrt(top.variance + self.variance)


class Crest(NamedTuple):
    """What the stations say of the top.

    Attributes:
        left: The nats that may remain above `place`; infinite if no top was seen.
        doubt: The variance of `curvature`.
    """

    place: float
    left: float
    curvature: float
    doubt: float


def walk(
    visit: Callable[[float, Tensor], Station], first: Station, stride: Tensor
) -> list[Station]:
    """Stations in order of place, until the height has fallen on both sides of the top.

    `visit` takes a place and a guess there; `stride` changes the parameters by one place.
    """
    stations = [first]
    while len(stations) < _STATIONS and (place := _next_place(stations)) is not None:
        guess = first.theta + stride if len(stations) == 1 else between(stations, place)
        stations = sorted([*stations, visit(place, guess)], key=lambda station: station.place)
    return stations


def _next_place(stations: Sequence[Station]) -> float | None:
    if len(stations) == 1:
        return 1.0
    top = max(range(len(stations)), key=lambda i: stations[i].height)
    sides = stations[top::-1], stations[top:]
    for side in sorted(sides, key=len):
        end = next((i for i, other in enumerate(side) if other.clearly_below(side[0])), None)
        if end is None:
            last, inner = (stations[0], stations[1]) if side is sides[0] else stations[:-3:-1]
            if abs(last.place) < 2**_STRIDES - 1:
                return last.place + 2 * (last.place - inner.place)
        elif side[0].height - side[end].height > _FAR:
            outer, inside = side[end].place, side[end - 1].place
            if abs(outer - inside) > 0.1:
                return (outer + inside) / 2
    return None


def between(stations: Sequence[Station], place: float) -> Tensor:
    """The parameters at `place`, on the line through two stations near it."""
    a, *others = sorted(stations, key=lambda station: abs(station.place - place))
    # Two that are close together would magnify their noise.
    b = next((b for b in others if abs(b.place - a.place) > abs(place - a.place) / 3), others[-1])
    return torch.lerp(a.theta, b.theta, (place - a.place) / (b.place - a.place))


def crest(stations: Sequence[Station]) -> Crest:
    """By a parabola through the higher stations. On a level ridge, stay at place zero."""
    top = max(stations, key=lambda station: station.height)
    near = [station for station in stations if top.height - station.height < _FAR]
    first = next(station for station in stations if station.place == 0)
    error = math.sqrt(top.variance + first.variance)
    best = top.place if top.height - first.height > 2 * error else 0.0
    if len(near) < 3:
        return Crest(best, math.inf, 0.0, math.inf)
    places, heights, variances = top.theta.new_tensor(
        [(s.place, s.height, s.variance) for s in near]
    ).mT
    falls, places = top.height - heights, places - top.place
    # A parabola holds less well where the height has changed more.
    weights = (variances.median() + (0.1 * falls).square()).rsqrt()
    design = torch.stack([torch.ones_like(places), places, -places.square() / 2], 1)
    design = design * weights[:, None]
    covariance = torch.linalg.inv(design.mT @ design)
    _, slope, curvature = (covariance @ design.mT @ (-falls * weights)).tolist()
    doubt = float(covariance[2, 2])
    if stations[0].clearly_below(top) and stations[-1].clearly_below(top):
        shift = slope / curvature if curvature > 0 else math.inf
        if places.min() < shift < places.max():
            lever = places.new_tensor([0.0, 1.0, -shift])
            left = float(lever @ covariance @ lever) / (2 * curvature)
            return Crest(top.place + shift, left, curvature, doubt)
    ends = (stations[0], stations[1]), (stations[-1], stations[-2])
    rising = any(end is top and end.height - inner.height > 2 * error for end, inner in ends)
    return Crest(best, math.inf if rising else error / 2, curvature, doubt)


class Walker:
    """Walks the ridges of `shape`, which are its first axes."""

    def __init__(
        self, setup: Setup, shape: score.Quadratic, sampler: Sampler, meter: Meter
    ) -> None:
        self._setup, self._shape, self._sampler, self._meter = setup, shape, sampler, meter
        self.ridges = range(int((shape.curvature < SLOW).sum()))

    @classmethod
    def at(
        cls, setup: Setup, theta: Tensor, shape: score.Quadratic, sampler: Sampler
    ) -> "Walker | None":
        """None if there is no ridge, or too many, or the likelihood is too dear."""
        if not 0 < (shape.curvature < SLOW).sum() <= _MOST_RIDGES:
            return None
        meter = Meter.at(setup, theta, _PASSES, _VARIANCE)
        return None if meter is None else cls(setup, shape, sampler, meter)

    def stride(self, axis: int) -> Tensor:
        """About a standard error, by the scores."""
        length = min(float(self._shape.stretch()[axis].sqrt()), self._setup.chain.layout.rows**0.5)
        return length * self._shape.axes[:, axis]

    def stations(self, theta: Tensor, axis: int) -> list[Station]:
        return walk(self.visit, self.visit(0.0, theta), self.stride(axis))

    def bend(self, theta: Tensor, axis: int) -> tuple[Tensor, Crest]:
        """The ridge's direction at `theta`, and its crest, from more stations if need be."""
        stations = self.stations(theta, axis)
        for _ in range(_REFINEMENTS):
            top = crest(stations)
            if not (0.2 * top.curvature) ** 2 < top.doubt < math.inf:
                break
            span = stations[-1].place - stations[0].place
            reach = min(2.3 / (abs(top.curvature) + 1e-9) ** 0.5, 2 * span, 2**_STRIDES)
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
        return Station(place, theta, height, variance + short**2, short)


class RidgeAscent:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def begin(self, state: State) -> State | None:
        """From the state of EM; None unless it shows ridges that can be walked."""
        return None if self._walker(state) is None else {"walks": 0}

    def advance(self, state: State) -> tuple[State, Report]:
        setup, theta = self._setup, state["theta"]
        if (walker := self._walker(state)) is None:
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

    def _walker(self, state: State) -> Walker | None:
        surveys = [score.Survey(*kept) for kept in state["surveys"]]
        shape = score.pool(surveys, self._setup.chain.layout.rows)
        return Walker.at(self._setup, state["theta"], shape, Sampler(**state["sampler"]))
