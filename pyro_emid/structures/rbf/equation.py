"""One equation of a radial-basis model, and its least squares. All is in scaled units.

An equation maps `s`, the state and the input side by side, to a normal distribution with mean

    linear @ (s, 1) + weights @ exp(−‖(s − centres) / widths‖² / 2).

Without centres and widths, the basis is instead the monomials of `s`, from the squares up.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

_CLEARANCE = 1.001  # a covariance stays strictly above its floor, where its site has no value


class Equation(NamedTuple):
    """For `d` columns of `s`, `k` targets and `K` basis functions."""

    linear: Tensor
    """`(k, d + 1)`."""
    weights: Tensor
    """`(k, K)`."""
    centres: Tensor
    """`(K, d)`."""
    widths: Tensor
    """`(d,)`."""
    covariance: Tensor
    """`(k, k)`."""

    def basis(self, s: Tensor) -> Tensor:
        """`(..., d)` to `(..., K)`, with no `(..., K, d)` array on the way."""
        if not len(self.centres):
            return math.prod(self._factors(s)[1])  # type: ignore[return-value]
        s, centres = s / self.widths, self.centres / self.widths
        lengths = s.square().sum(-1, keepdim=True) + centres.square().sum(-1)
        return (s @ centres.mT - 0.5 * lengths).exp()

    def mean(self, s: Tensor) -> Tensor:
        """`(..., d)` to `(..., k)`."""
        return s @ self.linear[:, :-1].mT + self.linear[:, -1] + self.basis(s) @ self.weights.mT

    def features(self, s: Tensor) -> Tensor:
        """`(rows, d + 1 + K)`: what `linear` and `weights` multiply."""
        return torch.cat([s, s.new_ones(len(s), 1), self.basis(s)], 1)

    def vector(self) -> Tensor:
        """The coefficients row by row, the centres and the log widths."""
        coefficients = torch.cat([self.linear, self.weights], 1)
        return torch.cat([coefficients.flatten(), self.centres.flatten(), self.widths.log()])

    def moved(self, vector: Tensor) -> "Equation":
        """The inverse of `vector`, with this covariance."""
        (k, size), count = self.linear.shape, self.weights.shape[1]
        sizes = [k * (size + count), self.centres.numel(), len(self.widths)]
        coefficients, centres, log_widths = vector.split(sizes)
        linear, weights = coefficients.view(k, -1).split([size, count], 1)
        centres = centres.view(self.centres.shape)
        return Equation(linear, weights, centres, log_widths.exp(), self.covariance)

    def slope(self, s: Tensor) -> Tensor:
        """`(rows, k, d)`: the derivative of the mean in `s`."""
        if not len(self.centres):
            index, factors = self._factors(s)
            slope = self.linear[:, :-1]
            for i, which in enumerate(index):
                others = math.prod(factors[:i] + factors[i + 1 :])
                picks = torch.nn.functional.one_hot(which, s.shape[1] + 1)[:, :-1].to(s)
                slope = slope + (others[:, None] * self.weights) @ picks  # type: ignore[index]
            return slope
        basis, scaled = self.basis(s), self.widths.square()
        moments = (self.weights[:, :, None] * self.centres).transpose(0, 1).flatten(1)
        pull = (basis @ moments).view(len(s), len(self.weights), -1)
        return (
            self.linear[:, :-1]
            + (pull - (basis @ self.weights.mT)[..., None] * s[:, None]) / scaled
        )

    def jacobian(self, s: Tensor) -> Tensor:
        """`(rows, k, size)`: the derivative of the mean in `vector`."""
        features = self.features(s)
        eye = torch.eye(len(self.weights), dtype=s.dtype, device=s.device)
        parts = [(eye[:, :, None] * features[:, None, None]).flatten(2)]
        if len(self.centres):
            offsets = s[:, None] - self.centres
            pull = features[:, s.shape[1] + 1 :, None] * offsets / self.widths.square()
            parts.append((self.weights[:, :, None] * pull[:, None]).flatten(2))
            parts.append(self.weights @ (pull * offsets))
        return torch.cat(parts, 2)

    def _factors(self, s: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Each monomial is a product of entries of (s, 1): their indices, and their values."""
        d, count = s.shape[-1], self.weights.shape[1]
        degree = next(k for k in itertools.count(2) if len(monomials(d, k)) >= count)
        index = torch.tensor(monomials(d, degree), device=s.device).mT
        padded = torch.nn.functional.pad(s, (0, 1), value=1.0)
        return index, [padded.index_select(-1, which) for which in index]


def monomials(d: int, degree: int) -> list[tuple[int, ...]]:
    """Of `d` variables, from the squares up, as the indices of their factors; index `d` is a 1."""
    return [
        factors + (d,) * (degree - power)
        for power in range(2, degree + 1)
        for factors in itertools.combinations_with_replacement(range(d), power)
    ]


class Prior(NamedTuple):
    """Independent normals on `Equation.vector`, and the least variance in any direction."""

    mean: Tensor
    precision: Tensor
    floor: float

    def penalty(self, equation: Equation) -> Tensor:
        """Minus the log density, up to a constant."""
        return 0.5 * (self.precision * (equation.vector() - self.mean).square()).sum()


class WeightedRows(NamedTuple):
    """Weighted rows to regress on."""

    s: Tensor
    target: Tensor
    """`(rows, k)`, NaN where missing."""
    weight: Tensor


def viterbi(transition: Equation, emission: Equation, x0: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """The most probable path through `(draws, T, d)` states and inputs, as `(T, d)`.

    The general recursion asks the program for its densities row by row, which would take several
    times as long as the rest of an iteration. Here all the pairs are weighed at once.
    """
    x, white = s[..., : len(x0)], whiteners(transition.covariance, x0[None])[0]
    error = (y - emission.mean(s)).nan_to_num()[..., None, :]
    own = (whiteners(emission.covariance, y) * error).sum(-1).square().sum(-1).mT
    arrived, expected = (
        v.transpose(0, 1) @ white.mT for v in (x[:, 1:], transition.mean(s[:, :-1]))
    )
    cost, parents = own[0] + (x[:, 0] - x0).square().sum(-1), []
    for pair in torch.cdist(arrived, expected).square() + own[1:, :, None]:
        cost, parent = (pair + cost).min(1)
        parents.append(parent)
    line = [int(cost.argmin())]
    for parent in torch.stack(parents[::-1]).tolist() if parents else ():
        line.append(parent[line[-1]])
    return s[torch.tensor(line[::-1], device=s.device), torch.arange(len(y), device=s.device)]


def whiteners(covariance: Tensor, target: Tensor) -> Tensor:
    """`(rows, k, k)`: these turn the measured part of a residual into standard normals."""
    seen = ~target.isnan()
    eye = torch.eye(len(covariance), dtype=target.dtype, device=target.device)
    if (seen == seen[:, :1]).all():
        root = torch.linalg.cholesky(covariance)
        return torch.linalg.solve_triangular(root, eye, upper=False) * seen[:, :, None]
    both = seen[:, :, None] & seen[:, None, :]
    root = torch.linalg.cholesky(torch.where(both, covariance, eye))
    return torch.linalg.solve_triangular(root, eye * both, upper=False)


def maximise(equation: Equation, prior: Prior, draws: WeightedRows, path: WeightedRows) -> Equation:
    """The M-step on the smoothed `draws`, with the centres and widths fitted to one `path`.

    They are kept only if Q is no lower with them than without.
    """
    draws, hidden = _completed(equation, draws)
    equation, q = _linear_step(equation, prior, draws, hidden)
    if not len(equation.centres):
        return equation
    trial, trial_q = _linear_step(_nonlinear_step(equation, prior, path), prior, draws, hidden)
    return trial if trial_q >= q else equation


def _completed(equation: Equation, sample: WeightedRows) -> tuple[WeightedRows, Tensor]:
    """`sample` without its empty rows, and with the other gaps at their conditional means.

    Also returns the weighted sum of the gaps' conditional covariances. Raising the likelihood of
    the two together is an EM step, so it raises that of the measured values.
    """
    missing = sample.target.isnan()
    if missing.any():
        kept = ~missing.all(1)
        sample, missing = WeightedRows(*(part[kept] for part in sample)), missing[kept]
    covariance, partial = equation.covariance, missing.any(1)
    s, target, weight = (part[partial] for part in sample)
    if not len(s):
        return sample, torch.zeros_like(covariance)
    white, mean = whiteners(covariance, target), equation.mean(s)
    gain = covariance @ white.mT @ white
    filled = sample.target.clone()
    filled[partial] = mean + (gain @ (target - mean).nan_to_num()[..., None])[..., 0]
    left = (weight[:, None, None] * (covariance - gain @ covariance)).sum(0)
    return sample._replace(target=filled), left


def _linear_step(
    equation: Equation, prior: Prior, sample: WeightedRows, hidden: Tensor
) -> tuple[Equation, Tensor]:
    """Weighted least squares for the coefficients, then the covariance, on a `completed` sample.

    Also returns the log-likelihood plus log prior there, up to a constant.
    """
    features = equation.features(sample.s)
    vector, k = equation.vector(), len(equation.covariance)
    size = k * features.shape[1]
    table = torch.cat([features, sample.target - features @ vector[:size].view(k, -1).mT], 1)
    products = (table.mT * sample.weight) @ table
    gram, cross, scatter = products[:-k, :-k], products[-k:, :-k], products[-k:, -k:]
    inverse = torch.linalg.inv(equation.covariance)
    slope = (inverse @ cross).flatten() - (prior.precision * (vector - prior.mean))[:size]
    curvature = torch.kron(inverse.contiguous(), gram.contiguous()) + prior.precision[:size].diag()
    step = damped_solve(curvature, slope, 1e-12)
    vector[:size] += step
    step = step.view(k, -1)
    scatter = scatter + hidden - step @ cross.mT - cross @ step.mT + step @ gram @ step.mT
    count = sample.weight.sum()
    spread, axes = torch.linalg.eigh(scatter / count)
    variances = spread.clamp_min(_CLEARANCE * prior.floor)
    equation = equation.moved(vector)._replace(covariance=(axes * variances) @ axes.mT)
    q = -0.5 * count * (variances.log() + spread / variances).sum()
    return equation, q - prior.penalty(equation)


def _nonlinear_step(
    equation: Equation, prior: Prior, sample: WeightedRows, steps: int = 1
) -> Equation:
    """Levenberg–Marquardt steps on the centres and widths, for a sample with unit weights.

    The coefficients move with them: held still, they would pin the centres where they are.
    """
    white = whiteners(equation.covariance, sample.target)

    def misfit(trial: Equation) -> tuple[Tensor, Tensor]:
        error = (sample.target - trial.mean(sample.s)).nan_to_num()
        residual = (white * error[:, None]).sum(-1).flatten()
        return residual, 0.5 * residual.square().sum() + prior.penalty(trial)

    residual, cost = misfit(equation)
    for _ in range(steps):
        jacobian = (white @ equation.jacobian(sample.s)).flatten(0, 1)
        vector = equation.vector()
        slope = residual @ jacobian - prior.precision * (vector - prior.mean)
        curvature = jacobian.mT @ jacobian + prior.precision.diag()
        for power in range(-8, 3, 2):
            trial = equation.moved(vector + damped_solve(curvature, slope, math.pow(10, power)))
            trial_residual, trial_cost = misfit(trial)
            if trial_cost < cost:
                equation, residual, cost = trial, trial_residual, trial_cost
                break
    return equation


def damped_solve(curvature: Tensor, slope: Tensor, damping: float) -> Tensor:
    """The Newton step, with the diagonal of `curvature` raised by the share `damping`."""
    diagonal = curvature.diagonal()
    return torch.linalg.solve(curvature + (damping * diagonal + (diagonal == 0)).diag(), slope)
