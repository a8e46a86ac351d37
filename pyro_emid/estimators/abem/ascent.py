"""Climbing ABEM's objective.

An iteration is a few `torch.optim` steps, in coordinates whitened by the Gauss-Newton curvature,
inside a box of about each parameter's own size. The box keeps a weakly determined parameter from
being thrown to where it has no effect, while the others are still far off.

When the steps stop gaining, the point is examined: by the Hessian, by a fresh search for the
path, by probes along flat coordinates and, where the objective is jagged, by polling.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.estimators.abem.objective import Point
from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.results.problem import Report, State
from pyro_emid.smoothing.chain import Chain
from pyro_emid.smoothing.laplace_check import doubt

_STEPS = 4
_ROUGHNESS = 0.25  # nats: on a jagged objective, smaller gains are only its jumps
_CREEPING = 5  # iterations in a row that gain less
_MOST_FOR_HESSIAN = 40  # parameters; the Hessian costs a gradient for each


def laplace_maximum(
    chain: Chain,
    space: ParameterSpace,
    start: Values,
    *,
    tol: float = 0.01,
    max_iters: int = 50,
    floor: float = -math.inf,
) -> tuple[Point, bool]:
    """Maximise Laplace's likelihood plus the log prior; also return whether that converged.

    The point has `theta`, `log_likelihood`, the path and its Gaussian in `laplace`, and
    `information()`, of which `gauss_newton` is a cheap approximation. Raises `ModelError` if the
    states are discrete or the objective at `start` is not above `floor`. It gives up early where
    clamps make the approximation both poor and slow to climb.
    """
    ascent = LaplaceAscent(chain, space, tol)
    state, converged = ascent.begin(start), False
    if ascent.point(state).value < floor:
        raise ModelError("Laplace's approximation misses most of the likelihood.")
    for _ in range(max_iters):
        state, report = ascent.advance(state)
        laplace = ascent.point(state).laplace
        if (converged := report.gain < tol) or report.abort or (laplace.pinned and doubt(laplace)):
            break
    return ascent.point(state), converged


class LaplaceAscent:
    """The iterations of one ABEM fit."""

    def __init__(self, chain: Chain, space: ParameterSpace, tol: float, optim: Any = None) -> None:
        self._chain, self._space, self._tol, self._optim = chain, space, tol, optim
        self.latest: Point | None = None
        """The point that the last iteration ended at."""
        self.fresh: Point | None = None
        """The last point whose path was searched for from nothing."""

    def begin(self, values: Values) -> State:
        theta = self._space.pack(values)
        point = Point.at(self._chain, self._space, theta)
        if not (broken := ~point.gradient.isfinite()).any() and math.isfinite(point.value):
            return self._state(point, theta, torch.ones_like(theta), 0)
        names = dict.fromkeys(n for n, bad in zip(self._space.owners(), broken.tolist()) if bad)
        raise ModelError(
            f"The objective, or its slope in {list(names)}, is not finite at the starting values. "
            "Start strictly inside the range where the model and the priors are defined."
        )

    def point(self, state: State) -> Point:
        """The point that `state` stands at."""
        if self.latest is None or self.latest.theta is not state["theta"]:
            self.latest = Point.at(self._chain, self._space, state["theta"], state["path"])
        return self.latest

    def step(self, state: State) -> tuple[State, Report]:
        point = self._round(self.point(state))
        return self._state(point, state["start"], state["reach"], 0), self._report(point, math.inf)

    def advance(self, state: State) -> tuple[State, Report]:
        before, reach = self.point(state), state["reach"]
        point = self._round(before, reach=reach)
        gained = point.value - before.value
        pressed = (point.theta - before.theta).abs() > 1.5 * reach * before.scale
        reach = torch.where(pressed & (gained > 1), 2 * reach, 1.0)
        idle = state["idle"] + 1 if gained < _ROUGHNESS else 0
        # Near a second mode of the path, too, the objective has folds that no step can follow.
        jagged = bool(point.laplace.pinned or (idle >= _CREEPING and doubt(point.laplace)))
        gain, abort = max(_promise(point, point.whiten()), self._tol), None
        if gain <= self._tol or gained < max(self._resolution(jagged), 0.01 * min(gain, 10)):
            point, gain, abort = self._examine(point, state["start"], jagged)
        return self._state(point, state["start"], reach, idle), self._report(point, gain, abort)

    def _resolution(self, jagged: bool) -> float:
        return max(self._tol, _ROUGHNESS if jagged else 0.0)

    def _state(self, point: Point, start: Tensor, reach: Tensor, idle: int) -> State:
        self.latest, path = point, point.laplace.path
        return {"theta": point.theta, "path": path, "start": start, "reach": reach, "idle": idle}

    def _report(self, point: Point, gain: float, abort: str | None = None) -> Report:
        values = self._space.unpack(point.theta)
        return Report(values, -point.value, gain, point.log_likelihood, abort)

    def _round(
        self, start: Point, curvature: Tensor | None = None, reach: Tensor | float = 1.0
    ) -> Point:
        """A few optimiser steps; the best point seen."""
        best, box = start, 2 * reach * start.scale

        def objective(move: Tensor) -> Tensor:
            nonlocal best
            theta = start.theta + box * (move / box).tanh()
            point = best.near(theta) if move.any() else start
            if point is None or not point.gradient.isfinite().all():
                return move.sum() * math.nan
            best = point if point.value > best.value else best
            return point.value + point.gradient @ (theta - point.theta)

        maximise(
            objective,
            torch.zeros_like(start.theta),
            start.whiten(curvature, reach),
            optim=self._optim,
            steps=_STEPS if len(box) <= _MOST_FOR_HESSIAN else 5 * _STEPS,
            tol=1e-3 * self._tol,
        )
        return best

    def _examine(
        self, point: Point, start: Tensor, jagged: bool
    ) -> tuple[Point, float, str | None]:
        """A better point if one is found, the gain left there, and why to give up."""
        tol, enough = self._tol, point.value + self._resolution(jagged)
        smooth = len(point.theta) <= _MOST_FOR_HESSIAN and not jagged
        normal = point.laplace.terms.all_normal  # else Gauss-Newton's curvature may be far off
        certain = normal and _promise(point, point.whiten(reach=10.0)) < 0.03 * tol
        curvature = point.curvature() if smooth and not certain else point.gauss_newton
        directions = whitener(curvature, floor=1e-14)
        root = torch.linalg.inv(directions)
        positive = root.mT @ root
        gain = _promise(point, point.whiten(positive, reach=10.0))
        best = self._round(point, positive) if gain >= tol and smooth else point
        if best.value > min(enough, point.value + gain / 4):
            return best, gain, None
        for candidate in self._candidates(best, start, None if jagged else directions, gain >= tol):
            best = candidate if candidate.value > best.value + 0.01 * tol else best
            if best.value > enough:
                break
        if best.value > enough:
            return best, max(gain, best.value - point.value), None
        if gain < tol:
            return best, gain, None
        # At a kink the gradient promises what no step delivers; the poll is the better judge.
        gain = min(gain, _promise(point, point.whiten()))
        if self._optim is None and gain < 2 + len(point.theta) + math.sqrt(self._chain.layout.rows):
            return best, 0.0, None
        if self._optim is not None and best.value > point.value:
            return best, max(gain, tol), None
        remedy = "try other starting values" if self._optim is None else "try the default optim"
        reason = f"no step gains, though the gradient promises {gain:.2g} nats; {remedy}"
        return best, max(gain, tol), reason

    def _candidates(
        self, point: Point, start: Tensor, directions: Tensor | None, poll: bool
    ) -> Iterator[Point]:
        """Points that local steps would not find; along the flat of `directions`, if given."""
        self.fresh = point.near(point.theta, afresh=True)
        if self.fresh:
            yield self.fresh
        if self._optim is not None or len(point.theta) > _MOST_FOR_HESSIAN:
            return
        if poll:
            yield from _poll(point)
        if directions is None:
            return
        flat = torch.linalg.vector_norm(directions, dim=-1) > 3 * point.scale
        # One that only trades off with others lies on a ridge, where the slope tells the truth.
        flat &= point.gauss_newton.diagonal() * point.scale**2 < 100
        for j in flat.nonzero()[:, 0].tolist():
            if probe := _probe(point, j, start[j], self._tol):
                yield self._round(self._round(probe))


def _promise(point: Point, directions: Tensor) -> float:
    """The gain of a Newton step, with a curvature that `directions` whiten."""
    return (directions.mT @ point.gradient).square().sum().item() / 2


def _poll(point: Point) -> Iterator[Point]:
    """Points along the Newton step and along each whitened axis, far enough to clear a kink."""
    directions = point.whiten()
    newton = directions @ (directions.mT @ point.gradient)
    moves = [length * newton for length in (1.0, 0.5, 2.0, 0.2)]
    for direction in directions.mT:
        uphill = direction * (direction @ point.gradient).sign()
        moves += [uphill, 0.3 * uphill, -0.5 * uphill]
    return (found for move in moves if (found := point.near(point.theta + move)))


def _probe(point: Point, j: int, start: Tensor, tol: float) -> Point | None:
    """A promising point far along flat coordinate `j`, if there is one.

    A noise scale near zero, or a saturated exponent, has almost no slope even where much is to
    be gained. So walk uphill with growing steps, and back towards where the fit started.
    """
    axis = torch.zeros_like(point.theta)
    axis[j] = 1
    uphill = point.scale[j] * (1.0 if point.gradient[j] >= 0 else -1.0)
    walks = [[uphill * length for length in (1, 2, 4, 6, 9, 12, 16)]]
    if (way := start - point.theta[j]).abs() > 0.3 * point.scale[j]:
        walks.append([way * share for share in (0.5, 0.75, 1.0)])
    # The others may have to follow, so count what they would gain.
    others = point.whiten(reach=1 - axis * (1 - 1e-9))
    best, record = None, point.value + _promise(point, others) + tol
    for walk in walks:
        for move in walk:
            found = point.near(point.theta + move * axis)
            height = found.value + _promise(found, others) if found else -math.inf
            if height > record:
                best, record = found, height
            elif not height > record - 1:
                break
    return best
