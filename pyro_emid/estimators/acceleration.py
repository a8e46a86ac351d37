"""Accelerated EM, for estimators whose E-step gives the exact log-likelihood.

The EM step is the gradient times the inverse of the complete-data information. So it serves as
the starting metric of a limited-memory BFGS recursion, which learns only the missing information
(the idea of Jamshidian and Jennrich's QN2). A line search keeps the objective from falling, and
the plain EM step is always there to fall back on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.results.problem import Report, State

_MEMORY = 100
_TRIALS = 12
_WINDOW = 10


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


class _Point(NamedTuple):
    theta: Tensor
    objective: float
    log_likelihood: float
    loss: float
    gradient: Tensor
    em_step: Tensor


class AcceleratedEM:
    """An `Ascent` on which log-likelihood plus log prior never falls.

    Args:
        space: The free parameters.
        iterate: One plain EM iteration from the given values. Where they are unusable it may
            raise `torch.linalg.LinAlgError` or return numbers that are not finite.
    """

    def __init__(self, space: ParameterSpace, iterate: Callable[[Values], Iteration]) -> None:
        self._space = space
        self._iterate = iterate

    def begin(self, values: Values) -> State:
        """The state before the first iteration."""
        return {"values": values, "point": None, "pairs": None, "trail": []}

    def step(self, state: State) -> tuple[State, Report]:
        """One plain EM iteration."""
        iteration = self._iterate(state["values"])
        return self.begin(iteration.updated), Report(iteration.updated, iteration.loss, math.inf)

    def advance(self, state: State) -> tuple[State, Report]:
        """One quasi-Newton iteration, or a plain one where that fails."""
        space, pairs = self._space, state["pairs"]
        if state["point"] is None:
            here = self._visit(space.pack(state["values"]))
            if here is None:
                abort = "the likelihood or the M-step is not finite at the starting values"
                return state, Report(state["values"], math.nan, math.inf, abort=abort)
        else:
            here = _Point(*state["point"])
        there = self._search(here, _direction(here, pairs))
        if there is None and pairs is not None:
            there, pairs = self._search(here, here.em_step), None
        trail = state["trail"] or [here.objective]
        abort = None
        if there is None:
            there, gain = here, abs(float(here.gradient @ here.em_step))
            if gain > 1e3 * _rounding(here.objective):
                gain, abort = math.inf, "no step raises the likelihood, though it is not level"
        else:
            pairs, trail = _remember(pairs, here, there), [*trail, there.objective]
            gain = _gain(float(there.gradient @ _direction(there, pairs)), trail)
        values = space.unpack(there.theta)
        state = {"values": values, "point": list(there), "pairs": pairs, "trail": trail}
        return state, Report(values, there.loss, gain, there.log_likelihood, abort)

    def _visit(self, theta: Tensor) -> _Point | None:
        try:
            iteration = self._iterate(self._space.unpack(theta))
            em_step = self._space.pack(iteration.updated).to(theta.device) - theta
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

    def _search(self, here: _Point, direction: Tensor) -> _Point | None:
        """The first point along `direction` that is higher and less steep, or else the best."""
        slope = float(here.gradient @ direction)
        if not slope > 0:
            return None
        best, length, shortened = None, 1.0, False
        for _ in range(_TRIALS):
            trial = self._visit(here.theta + length * direction)
            rise = -math.inf if trial is None else trial.objective - here.objective
            if trial is not None and trial.objective > (best or here).objective:
                best = trial
                if shortened or float(trial.gradient @ direction) < 0.9 * slope:
                    break
                length *= 4
            elif best is not None or slope * length < _rounding(here.objective):
                break
            else:
                # To the top of the parabola through what is known.
                shortened = True
                length *= max(0.1, 0.5 * slope * length / (slope * length - rise))
        return best


def _rounding(objective: float) -> float:
    return 1e-13 * max(abs(objective), 100.0)


def _remember(pairs: Tensor | None, here: _Point, there: _Point) -> Tensor | None:
    """Add the step and the falls in gradient and EM step to `pairs`, `(3, memory, size)`."""
    step, fall = there.theta - here.theta, here.gradient - there.gradient
    if not step @ fall > 0:
        return pairs
    new = torch.stack([step, fall, here.em_step - there.em_step])[:, None] / (step @ fall).sqrt()
    return new if pairs is None else torch.cat([pairs[:, 1 - _MEMORY :], new], dim=1)


def _direction(point: _Point, pairs: Tensor | None) -> Tensor:
    """The two loops of L-BFGS, each as one triangular solve."""
    if pairs is None:
        return point.em_step
    steps, falls, em_falls = pairs
    inner = (steps @ falls.mT).triu()
    first = torch.linalg.solve_triangular(inner, (steps @ point.gradient)[:, None], upper=True)
    base = point.em_step - first[:, 0] @ em_falls
    second = torch.linalg.solve_triangular(inner.mT, first - (falls @ base)[:, None], upper=False)
    return base + second[:, 0] @ steps


def _gain(slope: float, trail: list[float]) -> float:
    """The nats still to be had.

    The quadratic model knows only the directions walked so far, so it errs low. The objective
    must also have stood still over the last quarter of the run.
    """
    window = max(_WINDOW, len(trail) // 4)
    if len(trail) <= window:
        return math.inf
    return max(abs(slope) / 2, 3 * (trail[-1] - trail[-1 - window]))
