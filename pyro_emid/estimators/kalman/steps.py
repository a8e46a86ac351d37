"""One EM iteration of a linear model, and its M-step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_emid.estimators.acceleration import Iteration
from pyro_emid.estimators.kalman.moments import Expectation, Moments, Regression
from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.sites import (
    Factor,
    lifted,
)


def numerical_sites(layout: Layout) -> list[str]:
    """The sites whose M-step has no closed form."""
    return [
        name
        for name, site in layout.sites.items()
        if name in layout.priors or isinstance(site, Factor) or site.matrix == "u_offset"
    ]


class Steps:
    """EM iterations. The M-step maximises over the weights, the noises and the rest in turn."""

    def __init__(self, moments: Moments, optim: Any = None) -> None:
        self._moments, self._layout, self._optim = moments, moments.layout, optim
        self._numerical = numerical_sites(self._layout)
        self._closed = {k: s for k, s in self._layout.sites.items() if k not in self._numerical}
        self._free = {name: torch.zeros_like(mask) for name, mask in self._layout.free.items()}
        for site in self._closed.values():
            self._free[site.matrix] |= site.mask

    def iterate(self, values: Values) -> Iteration:
        """One E-step and one M-step."""
        layout, moments = self._layout, self._moments
        # With few states the time goes to dispatching small operations, which this mode trims.
        # Its tensors cannot enter a gradient, hence the copies below.
        with torch.inference_mode(not self._numerical):
            at = moments.expect(layout.public(values))
            if not at.log_likelihood.isfinite():
                raise torch.linalg.LinAlgError("The likelihood is not finite.")
            solved = self._solve(at)

        def objective(values: Values) -> Tensor:
            return moments.q(at, layout.public(values)) + layout.log_prior(values)

        def tangent(values: Values) -> Tensor:
            score, params = moments.score(at), layout.public(values)
            slopes = [(score[name] * p).sum() for name, p in params.items() if p.requires_grad]
            return sum(slopes, layout.log_prior(values))

        updated = values | {name: value.clone() for name, value in solved.items()}
        if self._numerical:
            updated = self._optimise(objective, updated)
        prior, loss = float(layout.log_prior(values)), -float(objective(updated))
        return Iteration(float(at.log_likelihood), prior, updated, loss, tangent)

    def _solve(self, at: Expectation) -> Values:
        params = {name: value.clone() for name, value in at.params.items()}
        for part in at.regressions:
            free = self._moments.weights(self._free, part)
            if free.any():
                self._moments.add(params, part, _least_squares(part, part.noise(at.params), free))
            name = part.equation[3]
            if self._free[name].any():
                noise = self._moments.residuals(at, part, params) / part.rows
                rows = params[name][part.lines]
                rows[:, part.lines] = _positive(noise, part.noise(at.params))
                params[name][part.lines] = rows
        return {name: site.read(params[site.matrix]) for name, site in self._closed.items()}

    def _optimise(self, objective: Callable[[Values], Tensor], values: Values) -> Values:
        space = ParameterSpace(values, {k: self._layout.supports[k] for k in self._numerical})

        def height(theta: Tensor) -> Tensor:
            return objective(values | space.unpack(theta))

        theta = space.pack(values)
        curvature = -torch.autograd.functional.hessian(height, theta, vectorize=True)
        theta, _ = maximise(height, theta, whitener(curvature), optim=self._optim, tol=1e-12)
        return values | space.unpack(theta)


def _least_squares(part: Regression, noise: Tensor, free: Tensor) -> Tensor:
    """The change in the weights that maximises Q, zero outside `free`."""
    used = free.any(0)
    spread = pseudo_inverse(part.gram * (used & used[:, None]))
    change = noise @ part.cross @ spread
    line, column = (used & ~free).nonzero().unbind(1)
    if len(line):
        # One Lagrange multiplier for each held entry among the free columns.
        coupling = noise[line][:, line] * spread[column][:, column]
        multipliers = torch.zeros_like(change)
        multipliers[line, column] = pseudo_inverse(coupling) @ change[line, column]
        change = change - noise @ multipliers @ spread
    return change * free


def pseudo_inverse(gram: Tensor, rtol: float = 1e-13) -> Tensor:
    """Whatever the units, so that what the data cannot tell apart is left where it is."""
    scale = gram.diagonal().rsqrt().nan_to_num(0.0, 0.0)
    scale = scale * scale[:, None]
    return torch.linalg.pinv(gram * scale, rtol=rtol, hermitian=True) * scale


def _positive(new: Tensor, old: Tensor) -> Tensor:
    """`new`, or if rounding has cost it its last variance, with a little of `old` put back."""
    for share in (0.0, 1e-9, 1e-6, 1e-3):
        candidate = lifted(new + share * old) if share else new
        if not torch.linalg.cholesky_ex(lifted(candidate, -1e-13)).info:
            return candidate
    # Only a held block can be singular, and nothing is read from that.
    return lifted(new)
