"""`sde`: a series in continuous time, measured at any times."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_emid.data.records import as_tensor
from pyro_emid.errors import DataError, ModelError
from pyro_emid.modelling.integrators import Drift, ExponentialStep, runge_kutta
from pyro_emid.modelling.series import Series, run_series, series_data

_METHODS = ("exponential", "rk4")
_MOST_STEPS = 10**7


def sde(
    initial: Any,
    drift: Drift,
    diffusion: Tensor | float | Callable[[Tensor, Any], Tensor],
    emission: Callable[[Tensor, Any], Any],
    y: Tensor,
    u: Tensor | None = None,
    *,
    times: Tensor,
    max_step: float | None = None,
    method: str = "exponential",
) -> Tensor | None:
    """A series that follows dx = drift(x, u) dt + diffusion dW, in Itô's sense.

    The series are named `"x"` and `"y"`, and estimators report both at `times`. Under SVI, NUTS
    and `Predictive` the site `"x"` holds the state after every step, not only at `times`.

    Args:
        initial: The distribution of the state at `times[0]`.
        drift: `(x, u)` to the rate of change of one state.
        diffusion: A scale for each state (the square root of its disturbance intensity), or a
            matrix with a row for each state; or a function from `(x, u)` to either. Zeros are
            allowed.
        emission: `(x, u)` to the distribution of the measurement.
        y: The measurements, `(T,)` or `(T, outputs)`; NaN where an output was not measured.
        u: The inputs, with `T` rows, each held until the next row.
        times: `(T,)`, non-decreasing. Rows that share a time measure one state.
        max_step: Longer intervals are cut into equal steps. By default it is 1.5 times the median
            interval, or a quarter of the mean if that is more. `check_step` tests it.
        method: `"exponential"` is exact for linear equations and stable for stiff ones. `"rk4"`
            is several times cheaper, but explicit, and adds each step's noise at its end.

    Returns:
        The measurements, simulated if they were all NaN.
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}; got {method!r}.")
    y, u = series_data(y, u)
    intervals = _intervals(times, y)
    refinement = _refinement.get()
    counts = (refinement.cut if refinement and refinement.cut else step_counts)(intervals, max_step)
    if refinement is not None:
        counts = (counts * refinement.factor).clamp_min(int(refinement.apart))
        refinement.steps.append(int(counts.sum()))
    rows = torch.repeat_interleave(counts)

    def transition(x: Tensor, h: Tensor, u: Any) -> Any:
        h = h.to(x.dtype)
        if method == "rk4":
            mean = runge_kutta(drift, x, u, h)
            covariance = h * _intensity(diffusion, (x + mean) / 2, u)
        else:
            step = ExponentialStep(drift, x, u, h)
            mean, covariance = step.end, step.covariance(_intensity(diffusion, step.middle, u))
        return _normal(mean, covariance)

    inputs = ((intervals / counts)[rows], None if u is None else u[rows])
    steps = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    return run_series(Series(initial, transition, emission, y, inputs, (u,), steps))


@dataclass
class Refinement:
    """The arguments of `refined`, and how many steps each call of `sde` then took."""

    factor: int
    apart: bool
    cut: Callable[[Tensor, float | None], Tensor] | None = None
    steps: list[int] = field(default_factory=list)


_refinement: ContextVar[Refinement | None] = ContextVar("refinement", default=None)


@contextmanager
def refined(factor: int, apart: bool = False, cut: Any = None) -> Iterator[Refinement]:
    """Have `sde` cut each of its steps into `factor`.

    With `apart`, rows that share a time get a state each, joined by a step of no length. `cut`
    stands in for `step_counts`.
    """
    refinement = Refinement(factor, apart, cut)
    token = _refinement.set(refinement)
    try:
        yield refinement
    finally:
        _refinement.reset(token)


def _intervals(times: Any, y: Tensor) -> Tensor:
    """The checked time from each row to the next."""
    try:
        times = torch.as_tensor(as_tensor(times), dtype=torch.float64, device=y.device)
    except (TypeError, ValueError, RuntimeError):
        raise DataError(
            "times must be numbers, in the unit of time of the drift. Convert timestamps first, "
            "such as by (index - index[0]).total_seconds()."
        ) from None
    if times.shape != y.shape[:1]:
        raise DataError(
            f"times has shape {tuple(times.shape)} and y has {len(y)} rows. Give one time for "
            "each row; merge_times puts outputs with their own times on one axis."
        )
    if len(bad := (~times.isfinite()).nonzero()):
        row = int(bad[0])
        raise DataError(f"times is {times[row].item()} at row {row}. Give its time, or drop it.")
    intervals = times.diff()
    if len(bad := (intervals < 0).nonzero()):
        row = int(bad[0]) + 1
        raise DataError(
            f"times goes backwards at row {row}, from {times[row - 1].item():.12g} to "
            f"{times[row].item():.12g}. Sort the rows by time, or pass separate runs as "
            "Experiments."
        )
    return intervals


def default_step(intervals: Tensor) -> float:
    """The `max_step` of a record for which none is given."""
    lengths = intervals[intervals > 0]
    typical = max(1.5 * float(lengths.median()), float(lengths.mean()) / 4)
    return typical if len(lengths) else math.inf


def step_counts(intervals: Tensor, max_step: float | None) -> Tensor:
    """Into how many steps each interval is cut; none if it is empty."""
    if max_step is None:
        max_step = default_step(intervals)
    elif not (isinstance(max_step, Real | Tensor) and max_step > 0):
        raise ValueError(f"max_step must be a positive length of time; got {max_step!r}.")
    # An interval that is a whole number of steps but for rounding gets no extra one.
    counts = (intervals / max_step * (1 - 1e-4)).ceil().clamp_min(1) * (intervals > 0)
    if counts.sum() > max(_MOST_STEPS, 5 * len(intervals)):
        raise DataError(
            f"max_step={max_step:g} cuts the record into {counts.sum().item():.3g} steps, too "
            "many to hold. Raise it, and check that it is in the unit of times."
        )
    return counts.long()


def _intensity(diffusion: Any, x: Tensor, u: Any) -> Tensor:
    """The `(n, n)` covariance that the noise adds in unit time."""
    scale = diffusion(x, u) if callable(diffusion) else diffusion
    scale, n = torch.as_tensor(scale, dtype=x.dtype, device=x.device), x.numel()
    if x.dim() > 1:
        raise ModelError(
            f"The state of an sde is a number or a vector; initial has shape {tuple(x.shape)}. "
            "Flatten it, or pass separate runs as Experiments."
        )
    if scale.dim() == 2 and len(scale) == n:
        return scale @ scale.mT
    if scale.shape in ((), (1,), (n,)):
        return torch.diag_embed(scale.square().expand(n))
    raise ModelError(
        f"diffusion has shape {tuple(scale.shape)}, for a state of {n}. Give one scale for each "
        f"state, or a matrix with {n} rows."
    )


def _normal(mean: Tensor, covariance: Tensor) -> Any:
    """The step's distribution, given a trace of noise in any direction that has none."""
    variance = covariance.diagonal()
    precision = torch.finfo(mean.dtype).eps
    size = mean.detach().reshape(-1).square() + 1e-4
    trace = torch.where(variance > 0, precision**0.6 * variance, precision * size)
    if mean.dim() == 0:
        return dist.Normal(mean, (variance + trace)[0].sqrt(), validate_args=False)
    scale = torch.linalg.cholesky_ex(covariance + torch.diag_embed(trace))[0]
    return dist.MultivariateNormal(mean, scale_tril=scale, validate_args=False)
