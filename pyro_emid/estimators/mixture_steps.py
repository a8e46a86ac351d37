"""The E-step and the M-step of a multi-model ARX.

The E-step is the gradient of the log-likelihood, which holds all that the M-step needs: in the log
weights it is the responsibilities, and in the coefficients it is the weighted sum of regressor
times residual. On complete rows that makes the M-step the paper's weighted least squares. Rows
near gaps take their gradient through the filter, so each missing output is integrated out.
"""

import math
import warnings

import torch
from torch import Tensor

from pyro_emid.errors import FitWarning
from pyro_emid.estimators.acceleration import Iteration
from pyro_emid.parameters import Values
from pyro_emid.smoothing import switching
from pyro_emid.structures import multi_model_rows as arx
from pyro_emid.structures import multi_model_start as start

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class MixtureLikelihood:
    """The log-likelihood of some rows, as a smooth function of the parameters."""

    def __init__(self, rows: arx.Rows, orders: arx.Orders) -> None:
        self.rows, self.orders = rows, orders
        self.regular = rows.kind == arx.REGULAR
        self.whole = (self.regular & ~rows.y.isnan() & ~rows.past.isnan().any(-1)).nonzero()[:, 0]
        self.x = self._regressors(rows.past[self.whole], self.whole)
        starts, first_scored, stops = _cut(rows)
        self.spans = switching.pack(starts, stops)
        near = self.spans.rows
        self.scored = (near >= first_scored[self.spans.span]) & self.regular[near]

    def complete_part(self, values: Values, weights: Tensor) -> Tensor:
        """Of the rows whose output and regressors are all measured. `weights` are logarithms."""
        unit = math.sqrt(2) * values["sigma"]
        residual = torch.addmm(
            self.rows.y[self.whole] / unit, arx.coefficients(values) / -unit, self.x.mT
        )
        total = (weights.mT[:, self.whole] - residual.square()).logsumexp(0).sum()
        return total - len(self.whole) * (values["sigma"].log() + _LOG_ROOT_TWO_PI)

    def __call__(self, values: Values, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-likelihood, and the filter's view of the regressors of the rows near gaps."""
        total, na = self.complete_part(values, weights), self.orders.na
        if not self.spans.counts:
            return total, self.x[:0], self.x.new_zeros(0, na, na)
        system = arx.switching(self.rows, values, weights)
        terms, mean, covariance = switching.sweep(system, self.spans, values["y_level"])
        x = self._regressors(mean[self.scored], self.spans.rows[self.scored])
        return total + terms[self.scored].sum(), x, covariance[self.scored, :na, :na]

    def _regressors(self, past: Tensor, at: Tensor) -> Tensor:
        ones = past.new_ones(len(at), 1)
        return torch.cat([past[:, : self.orders.na], self.rows.inputs[at], ones], 1)


class MixtureSteps:
    """EM iterations. Making one warns of what the data cannot determine, which is then held.

    Args:
        likelihood: Of the rows to fit.
        values: Where the fit starts, the fixed values included.
        bounds: `(2, points)`, of the widths; None if they are fixed.
        names: Of the regressors, for messages.
    """

    def __init__(
        self, likelihood: MixtureLikelihood, values: Values, bounds: Tensor | None, names: list[str]
    ) -> None:
        self._likelihood, self._values, self._bounds = likelihood, values, bounds
        data = start.design(likelihood.rows, likelihood.orders)
        self._scaling = data.scaling
        self._x = likelihood.x @ data.scaling
        self._closeness = arx.closeness(
            likelihood.rows.z, values["operating_points"]
        ).mT.contiguous()
        self._directions = _determined(data, values, names)

    def __call__(self, free: Values) -> Iteration:
        """One E-step at `free`, and the M-step that follows it."""
        values, likelihood = self._values | free, self._likelihood
        precision, sigma = values["widths"] ** -2, values["sigma"]
        with torch.enable_grad():
            table, log_sigma, weights = leaves = [
                leaf.detach().requires_grad_()
                for leaf in (arx.coefficients(values), sigma.log(), self._log_weights(precision))
            ]
            moved = values | arx.split(table, likelihood.orders) | {"sigma": log_sigma.exp()}
            total, x, covariance = likelihood(moved, weights.mT)
            slope, sigma_slope, shares = torch.autograd.grad(total, leaves)
        change = self._solve(slope, shares.mT.clamp_min(0), x.detach(), covariance.detach())
        change = change * sigma**2
        # The mean squared residual under the new coefficients, over the old noise variance.
        count = int(likelihood.regular.sum())
        ratio = 1 + (sigma_slope - (change * slope).sum()) / count
        ratio = ratio.clamp_min(0.1 if len(x) else 1e-8)
        updated = arx.split(table.detach() + change, likelihood.orders)
        updated["sigma"] = sigma * ratio.sqrt()
        width_slope, precision, expected = self._widths(precision, weights.detach(), shares)
        updated["widths"] = precision.rsqrt()

        def tangent(free: Values) -> Tensor:
            at = self._values | free
            linear = (slope * arx.coefficients(at)).sum() + sigma_slope * at["sigma"].log()
            return linear + width_slope @ at["widths"] ** -2

        loss = count * (updated["sigma"].log() + _LOG_ROOT_TWO_PI + 0.5) - expected
        updated = {name: updated.get(name, value) for name, value in free.items()}
        return Iteration(total.item(), 0.0, updated, loss.item(), tangent)

    def _log_weights(self, precision: Tensor) -> Tensor:
        """`(points, rows)`: sums over the points are several times faster in this layout."""
        return (self._closeness * precision[:, None]).log_softmax(0)

    def _solve(self, slope: Tensor, shares: Tensor, x: Tensor, covariance: Tensor) -> Tensor:
        """Solve each point's normal equations, in the directions that the data determines."""
        likelihood, scaling, basis = self._likelihood, self._scaling, self._directions
        near = shares[likelihood.spans.rows[likelihood.scored]]
        gram = start.grams(self._x, shares.mT[:, likelihood.whole].mT) + start.grams(
            x @ scaling, near
        )
        lags = scaling[: likelihood.orders.na]
        gram = gram + lags.mT @ torch.einsum("ti,tjk->ijk", near, covariance) @ lags
        gram = basis.mT @ gram @ basis
        ridge = 1e-14 * len(shares) + (basis.square().sum(-2) == 0)
        step = torch.linalg.solve(
            gram + ridge.diag_embed(), basis.mT @ (slope @ scaling)[..., None]
        )
        return (basis @ step)[..., 0] @ scaling.mT

    def _widths(
        self, precision: Tensor, weights: Tensor, shares: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The slope of Q in 1 / width², a Newton step within the bounds, and Q's part there."""
        expected = (shares * weights).sum()
        if self._bounds is None:
            return torch.zeros_like(precision), precision, expected
        pull = weights.exp() * self._closeness
        counted = pull * self._likelihood.regular
        slope = (shares * self._closeness).sum(1) - counted.sum(1)
        # Q is concave here, and flat in a width whose point has no weight anywhere.
        curvature = (counted * self._closeness).sum(1).diag() - counted @ pull.mT
        high, low = self._bounds**-2
        margin = 1e-9 * (high - low).minimum(low)
        below, above = precision - low - margin, high - margin - precision
        room = torch.where(slope > 0, above, below).maximum(1e-3 * margin)
        damping = (slope.abs() / room + 1e-9 / precision.square()).diag()
        step = torch.linalg.solve(curvature + damping, slope)
        for length in (1.0, 0.25, 0.05, 0.005):
            trial = precision + (length * step).clamp(-0.9 * below, 0.9 * above)
            value = (shares * self._log_weights(trial)).sum()
            if value >= expected - 1e-12 * expected.abs():
                return slope, trial, value
        return slope, precision, expected


def _cut(rows: arx.Rows) -> tuple[Tensor, Tensor, Tensor]:
    """The spans near gaps, in pieces short enough to sweep fast: starts, first scored rows, stops.

    A piece that starts inside a span first runs over enough measurements to forget its start.
    """
    starts, stops = switching.gap_spans(rows.y, rows.past)
    warm_up = 3 * rows.past.shape[1] + 12
    seen = torch.cat([starts.new_zeros(1), (~rows.y.isnan()).cumsum(0)])
    measured = seen[stops] - seen[starts]
    pieces = ((measured - warm_up - 1) // (3 * warm_up) + 1).clamp_min(1)
    span = torch.repeat_interleave(pieces)
    place = torch.arange(len(span), device=span.device) - (pieces.cumsum(0) - pieces)[span]

    def row_after(count: Tensor) -> Tensor:
        return torch.searchsorted(seen, seen[starts[span]] + count)

    first, last, skipped = place == 0, place == pieces[span] - 1, 3 * warm_up * place
    return (
        torch.where(first, starts[span], row_after(skipped)),
        torch.where(first, starts[span], row_after(skipped + warm_up)),
        torch.where(last, stops[span], row_after(skipped + 4 * warm_up)),
    )


def _determined(data: start.Design, values: Values, names: list[str]) -> Tensor:
    """`(points, regressors, regressors)`: as columns, where each point may move."""
    points = values["operating_points"]
    visits = start.visits(data, points)
    visited = visits > len(names)
    vectors, spanned = start.directions(data, arx.log_weights(data.z, values).exp())
    for point, count in zip(points[~visited].tolist(), visits[~visited].tolist()):
        warnings.warn(
            f"The data {'hardly' if count else 'never'} visits the operating point {point:g}: "
            f"{count} measured rows are nearest to it, and it has {len(names)} coefficients. They "
            "stay at their starting values. Remove the point, or add data near it.",
            FitWarning,
            stacklevel=2,
        )
    loose = vectors * (~spanned & visited[:, None])[:, None, :]
    if involved := [name for name, on in zip(names, (loose.abs() > 1e-3).any(0).any(1)) if on]:
        where = ", ".join(f"{point:g}" for point in points[loose.any(2).any(1)].tolist())
        warnings.warn(
            f"The regressors {', '.join(involved)} are collinear or constant at the operating "
            f"points {where}, so their coefficients cannot be told apart, and the fit is one of "
            "many. Drop an input, lower na or nb, or excite the plant more.",
            FitWarning,
            stacklevel=2,
        )
    return vectors * (spanned & visited[:, None])[:, None, :]
