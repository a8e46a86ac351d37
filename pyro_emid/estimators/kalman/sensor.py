"""The Kalman filter one row at a time, for live use."""

import torch
from torch import Tensor

from pyro_emid.data.live import Argument
from pyro_emid.parameters import Values
from pyro_emid.results.marginals import GaussianMarginals, Marginals
from pyro_emid.results.sensor import Estimate
from pyro_emid.smoothing.kalman_marginals import Gaussians
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.rows import input_effects


def means_and_stds(params: Values, state: Gaussians, level: Tensor) -> tuple[Tensor, ...]:
    """Of the state, and of a fresh measurement to which inputs and offsets add `level`."""
    C, (mean, covariance) = params["C"], state
    std = covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()
    variance = (C @ covariance * C).sum(-1).clamp_min(0) + params["R"].diagonal()
    return mean, std, mean @ C.mT + level, variance.sqrt()


def marginals(*moments: Tensor, flat: bool) -> dict[str, Marginals]:
    """From `means_and_stds`; a `flat` output has no axis of columns."""
    x, y = moments[:2], [part[..., 0] if flat else part for part in moments[2:]]
    return {"x": GaussianMarginals(*x), "y": GaussianMarginals(*y)}


class KalmanSensor:
    """A `RowFilter` that keeps one Gaussian and as many past inputs as the longest delay.

    Args:
        layout: The model.
        params: Its parameters in full.
        flat: Whether `y` has no axis of columns.
    """

    def __init__(self, layout: Layout, params: Values, flat: bool) -> None:
        self._layout, self._params, self._flat = layout, params, flat
        self.arguments = [Argument("y", 0, layout.outputs), Argument("u", 1, len(layout.delays))]
        self.device = layout.device
        self._lags = [lag for lags in layout.delays for lag in lags]
        self._next = Gaussians(params["x0"], params["P0"])
        self._inputs: Tensor | None = None  # the latest first

    def advance(self, *row: Tensor) -> Estimate:
        layout, params, (y, u) = self._layout, self._params, row
        if self._inputs is None:
            inputs = u.expand(max(self._lags, default=0) + 1, -1)
        else:
            inputs = torch.cat([u[None], self._inputs[:-1]])
        terms = inputs[self._lags, layout.sources] if self._lags else u
        push, level = input_effects(params, terms, layout.sources)
        mean, covariance = self._next
        if (seen := ~y.isnan()).any():
            C, R = params["C"][seen], params["R"][seen][:, seen]
            gain = torch.linalg.solve(C @ covariance @ C.mT + R, C @ covariance).mT
            mean = mean + gain @ ((y - level)[seen] - C @ mean)
            keep = torch.ones_like(mean).diag() - gain @ C
            covariance = keep @ covariance @ keep.mT + gain @ R @ gain.mT
        A = params["A"]
        spread = A @ covariance @ A.mT + params["Q"]
        self._next = Gaussians(A @ mean + push, (spread + spread.mT) / 2)
        self._inputs, state = inputs, Gaussians(mean.clone(), covariance)
        return lambda: marginals(*means_and_stds(params, state, level), flat=self._flat)
