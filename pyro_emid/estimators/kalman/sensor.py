"""The Kalman filter one row at a time, for live use."""

from typing import Any

import torch
from torch import Tensor

from pyro_emid.data.live import read_row
from pyro_emid.parameters import Values
from pyro_emid.results.marginals import GaussianMarginals, Marginals
from pyro_emid.smoothing.kalman_marginals import Gaussians
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.rows import Signals, input_effects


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
    """A `SoftSensor` that keeps one Gaussian and as many past inputs as the longest delay.

    Args:
        layout: The model.
        params: Its parameters in full.
        like: A fitted record, for the shape of `y` and the names of the columns.
    """

    def __init__(self, layout: Layout, params: Values, like: Signals) -> None:
        self._layout, self._params, self._flat = layout, params, like.flat
        self._names = like.y_labels.columns, like.u_labels.columns
        self._lags = [lag for lags in layout.delays for lag in lags]
        self._next = Gaussians(params["x0"], params["P0"])
        self._inputs: Tensor | None = None  # the latest first
        self._row = 0

    def update(self, y: Any, u: Any = None) -> dict[str, Marginals]:
        """Take the next row and return what `Fit.filter` would give for it.

        NaN or None in `y` is missing. `u` is the input of this row, which also drives the next.
        A row that is refused leaves the sensor as it was.
        """
        layout, params = self._layout, self._params
        sizes = layout.outputs, len(layout.delays)
        y, u = read_row(self._row, y, u, self._names, sizes, layout.device)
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
        self._inputs, self._row = inputs, self._row + 1
        moments = means_and_stds(params, Gaussians(mean.clone(), covariance), level)
        return marginals(*moments, flat=self._flat)
