"""Finding the top of a curve from noisy heights that are dear."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

FURTHEST = 15
"""The strides to one side after which a walk ends."""

_STATIONS = 12
_FALLEN, _FAR = 1.0, 6.0  # nats below the top: where the walk ends, and where a parabola fails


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
            if abs(last.place) < FURTHEST:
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
