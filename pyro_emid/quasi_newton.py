"""Quasi-Newton acceleration of any EM whose E-step gives the exact log-likelihood.

The EM step is the gradient times the inverse of the complete-data information. So it serves as
the starting metric of a limited-memory BFGS recursion, which learns only the missing information
(the idea of Jamshidian and Jennrich's QN2). A line search keeps the objective from falling, and
the plain EM step is always there to fall back on.

Where a noise is tiny the complete-data information is huge, and EM's metric is no guide. An
estimator that has the exact Hessian lends it: damped Newton steps then take over the metric of a
slow run, and test every claim of convergence.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_emid.parameters import Values

_MEMORY = 100
_TRIALS = 12
_WINDOW = 10
_WARM_UP = 20
_DAMPINGS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
_LEVEL = 1e-6  # nats: an EM step that promises less than this and fails has met rounding


class Coordinates(Protocol):
    """A map between values and one unconstrained vector, as `ParameterSpace` is."""

    def pack(self, values: Values) -> Tensor: ...

    def unpack(self, theta: Tensor) -> Values: ...


class Iteration(NamedTuple):
    """One E-step at some values, and the M-step that follows it."""

    log_likelihood: float
    log_prior: float
    updated: Values
    """What the M-step chose."""
    loss: float
    """−Q at `updated`, the prior included."""
    tangent: Callable[[Values], Tensor]
    """A differentiable function with the gradient of log-likelihood plus log prior at the
    E-step's values. By Fisher's identity, Q with the prior is one."""


class Progress(NamedTuple):
    """Where an iteration ended, with the fields of the EM loop's `Report`."""

    values: Values
    loss: float
    gain: float
    log_likelihood: float | None = None
    abort: str | None = None


class _Point(NamedTuple):
    theta: Tensor
    objective: float
    log_likelihood: float
    loss: float
    gradient: Tensor
    em_step: Tensor


class Curvature(NamedTuple):
    """What an estimator knows of the second derivatives, as functions of the vector."""

    information: Callable[[Tensor], Tensor]
    """Minus the Hessian of the objective, or a stand-in for it."""
    tol: float
    """A gain under this is tested with Newton steps before it is reported."""
    barred: Callable[[Tensor], Tensor] | None = None
    """`(size, count)`: directions in which the objective may rise without end. After the first
    iterations, all steps keep at right angles to them."""


class QuasiNewton:
    """Iterations on which log-likelihood plus log prior never falls. Their state is plain data.

    Args:
        space: The free parameters.
        iterate: One plain EM iteration from the given values. Where they are unusable it may
            raise `torch.linalg.LinAlgError` or return numbers that are not finite.
        curvature: If it can be had.
        nearest: Where several vectors stand for the same values: from what `space.pack` gave
            and the present vector, the one that is nearest.
    """

    def __init__(
        self,
        space: Coordinates,
        iterate: Callable[[Values], Iteration],
        *,
        curvature: Curvature | None = None,
        nearest: Callable[[Tensor, Tensor], Tensor] = lambda packed, _: packed,
    ) -> None:
        self._space, self.iterate = space, iterate
        self._curvature, self._nearest = curvature, nearest

    def begin(self, values: Values) -> dict[str, Any]:
        """The state before the first iteration."""
        memory = {"point": None, "pairs": None, "metric": None, "age": 0, "stuck": False}
        return {"values": values, "trail": [], **memory}

    def advance(self, state: dict[str, Any]) -> tuple[dict[str, Any], Progress]:
        """One quasi-Newton iteration, or a plain one where that fails."""
        if state["point"] is not None:
            start: _Point | None = _Point(*state["point"])
        else:
            start = self._visit(self._space.pack(state["values"]))
        if start is None:
            reason = "the likelihood or the M-step is not finite at the starting values"
            return state, Progress(state["values"], math.nan, math.inf, abort=reason)
        pairs, metric, age = state["pairs"], state["metric"], state["age"] + 1
        trail = state["trail"] or [start.objective]
        point, gain, known = start, 0.0, self._curvature
        if not state["stuck"]:
            point = self._search(start, _direction(start, pairs, metric))
            if point is start and pairs is not None:
                point, pairs = self._search(start, _base(start, metric)), None
            if point is not start:
                pairs = _remember(pairs, start, point, metric)
                slope = float(point.gradient @ _direction(point, pairs, metric))
                gain = max(abs(slope) / 2, _recent_gain([*trail, point.objective]))
            # A Hessian costs about as much as an iteration for each parameter.
            wait = (
                _WARM_UP
                if metric is None and known and known.barred
                else _WARM_UP + len(start.theta)
            )
            if known and len(point.theta) and (point is start or gain < known.tol or age > wait):
                before, pairs, age = point, None, 0
                point, metric = self._newton(point, known)
                gain = max(gain, 3 * (point.objective - before.objective))
        abort, stuck = None, point.objective <= start.objective
        if stuck:
            gain = abs(float(point.gradient @ _base(point, metric)))
            if gain > max(_LEVEL, known.tol if known else 0.0):
                gain, abort = math.inf, "no step raises the likelihood, though it is not level"
        values = self._space.unpack(point.theta)
        memory = {"point": list(point), "pairs": pairs, "metric": metric, "age": age}
        state = {"values": values, "trail": [*trail, point.objective], "stuck": stuck, **memory}
        return state, Progress(values, point.loss, gain, point.log_likelihood, abort)

    def _newton(self, here: _Point, known: Curvature) -> tuple[_Point, Tensor]:
        """The best of several damped Newton steps, and the inverse curvature behind it."""
        information = known.information(here.theta).nan_to_num(0.0, 0.0, 0.0)
        root = information.diagonal().abs().sqrt()
        basis = root.reciprocal().nan_to_num(0.0, 0.0).diag()
        if known.barred is not None:
            barred = root[:, None] * known.barred(here.theta)
            basis = basis @ torch.linalg.qr(barred, mode="complete").Q[:, barred.shape[1] :]
        sizes, axes = torch.linalg.eigh(basis.mT @ information @ basis)
        axes = basis @ axes
        inverses = [axes / (sizes.abs() + damping) @ axes.mT for damping in _DAMPINGS]
        best = self._search(here, inverses[0] @ here.gradient)
        # If no step works, a light damping tells best how much is left.
        metric = inverses[-3 if best is here else 0]
        for inverse in inverses[1:]:
            trial = self._visit(here.theta + inverse @ here.gradient)
            if trial is not None and trial.objective >= best.objective:
                best, metric = trial, inverse
        if sizes[0] < -1e-3 and best.objective - here.objective < known.tol:
            # A saddle, such as a variance that started far too small, has no slope to follow.
            away = axes[:, 0] * (-sizes[0]).rsqrt()
            best = self._search(best, away if best.gradient @ away > 0 else -away)
        return best, metric

    def _visit(self, theta: Tensor) -> _Point | None:
        try:
            iteration = self.iterate(self._space.unpack(theta))
            packed = self._space.pack(iteration.updated).to(theta.device)
            em_step = self._nearest(packed, theta) - theta
            gradient = torch.zeros_like(theta)
            if len(theta):
                with torch.enable_grad():
                    leaf = theta.detach().requires_grad_()
                    tangent = iteration.tangent(self._space.unpack(leaf))
                    (gradient,) = torch.autograd.grad(tangent, leaf)
        except torch.linalg.LinAlgError:
            return None
        objective = iteration.log_likelihood + iteration.log_prior
        if not math.isfinite(objective + float(gradient @ em_step)):
            return None
        return _Point(theta, objective, iteration.log_likelihood, iteration.loss, gradient, em_step)

    def _search(self, here: _Point, direction: Tensor) -> _Point:
        """The first point along `direction` that is higher and less steep, or else the best."""
        slope = float(here.gradient @ direction)
        if not slope > 0:
            return here
        best, length, shortened = here, 1.0, False
        for _ in range(_TRIALS):
            trial = self._visit(here.theta + length * direction)
            rise = -math.inf if trial is None else trial.objective - here.objective
            if trial is not None and trial.objective > best.objective:
                best = trial
                if shortened or float(trial.gradient @ direction) < 0.9 * slope:
                    break
                length *= 4
            elif best is not here or slope * length < _rounding(here.objective):
                break
            else:
                # To the top of the parabola through what is known.
                shortened = True
                length *= max(0.1, 0.5 * slope * length / (slope * length - rise))
        return best


def _rounding(objective: float) -> float:
    return 1e-13 * max(abs(objective), 100.0)


def _base(point: _Point, metric: Tensor | None) -> Tensor:
    """The step before the quasi-Newton corrections."""
    return point.em_step if metric is None else metric @ point.gradient


def _remember(
    pairs: Tensor | None, here: _Point, there: _Point, metric: Tensor | None
) -> Tensor | None:
    """Add the step and the falls in gradient and base step to `pairs`, `(3, memory, size)`."""
    step, fall = there.theta - here.theta, here.gradient - there.gradient
    if not step @ fall > 0:
        return pairs
    new = torch.stack([step, fall, _base(here, metric) - _base(there, metric)])[:, None]
    new = new / (step @ fall).sqrt()
    return new if pairs is None else torch.cat([pairs[:, 1 - _MEMORY :], new], dim=1)


def _direction(point: _Point, pairs: Tensor | None, metric: Tensor | None) -> Tensor:
    """The two loops of L-BFGS, each as one triangular solve."""
    if pairs is None:
        return _base(point, metric)
    steps, falls, base_falls = pairs
    inner = (steps @ falls.mT).triu()
    first = torch.linalg.solve_triangular(inner, (steps @ point.gradient)[:, None], upper=True)
    base = _base(point, metric) - first[:, 0] @ base_falls
    second = torch.linalg.solve_triangular(inner.mT, first - (falls @ base)[:, None], upper=False)
    return base + second[:, 0] @ steps


def _recent_gain(trail: list[float]) -> float:
    """The nats still to be had, judged from the last quarter of the run.

    The quadratic model knows only the directions walked so far, so alone it errs low. This is
    exact if the shortfall shrinks as 1 / iteration, and errs high if it shrinks faster.
    """
    window = max(_WINDOW, len(trail) // 4)
    return 3 * (trail[-1] - trail[-1 - window]) if len(trail) > window else math.inf
