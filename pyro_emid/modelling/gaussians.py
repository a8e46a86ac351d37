"""Normal distributions in standard form, in plain arithmetic that batches well."""

import math
from typing import NamedTuple

import torch
from pyro.distributions import NanMaskedMultivariateNormal, NanMaskedNormal
from pyro.distributions import torch as wrapped
from torch import Tensor
from torch import distributions as td

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_UNROLLED = 3  # up to this size, substitution by hand beats a batched solve

# Exact types: a subclass may have another density.
_SCALAR = (td.Normal, wrapped.Normal, NanMaskedNormal)
_VECTOR = (
    td.MultivariateNormal,
    td.LowRankMultivariateNormal,
    wrapped.MultivariateNormal,
    wrapped.LowRankMultivariateNormal,
    NanMaskedMultivariateNormal,
)


class Gaussian(NamedTuple):
    """`loc + scale * noise`; with `correlated`, `scale` is a lower triangular matrix."""

    loc: Tensor
    scale: Tensor
    correlated: bool

    def colour(self, noise: Tensor) -> Tensor:
        """The value that standard normal `noise` gives."""
        if self.correlated:
            return self.loc + _times(self.scale, noise)
        return torch.addcmul(self.loc, self.scale, noise)

    def whiten(self, value: Tensor, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Standardised residuals, and the log of each one's normaliser.

        Entries that are not `present` are integrated out, and get zero in both.
        """
        residual, scale = value - self.loc, self.scale
        if present is not None:
            residual = torch.where(present, residual, 0.0)
            scale = marginal_tril(scale, present) if self.correlated else scale.where(present, 1.0)
        if self.correlated:
            white, scale = solve_lower(scale, residual), scale.diagonal(dim1=-2, dim2=-1)
        else:
            white = residual * scale.reciprocal()
        normaliser = -_HALF_LOG_2PI - scale.log()
        return white, normaliser if present is None else normaliser * present

    def log_prob(self, value: Tensor, present: Tensor | None = None) -> Tensor:
        """The density of the entries that are present."""
        white, normaliser = self.whiten(value, present)
        if self.correlated:
            return torch.add(normaliser.sum(-1), (white * white).sum(-1), alpha=-0.5)
        return torch.addcmul(normaliser, white, white, value=-0.5)


def is_gaussian(fn: td.Distribution) -> bool:
    return type(fn) in _SCALAR or type(fn) in _VECTOR


def as_gaussian(fn: td.Distribution) -> Gaussian | None:
    """The standard form of `fn`, or None if it is not a normal distribution."""
    if type(fn) in _SCALAR:
        return Gaussian(fn.loc, fn.scale, False)  # type: ignore[attr-defined]
    if type(fn) in _VECTOR:
        return Gaussian(fn.loc, fn.scale_tril, True)  # type: ignore[attr-defined]
    return None


def marginal_tril(tril: Tensor, present: Tensor) -> Tensor:
    """The Cholesky factor of the present channels, with the identity in place of the others."""
    both = present.unsqueeze(-1) & present.unsqueeze(-2)
    identity = torch.eye(tril.shape[-1], dtype=tril.dtype, device=tril.device)
    return torch.linalg.cholesky(torch.where(both, tril @ tril.mT, identity))


def solve_lower(tril: Tensor, vector: Tensor) -> Tensor:
    """`tril⁻¹ vector`, for `(..., n, n)` and `(..., n)`."""
    size = tril.shape[-1]
    if size > _UNROLLED:
        identity = torch.eye(size, dtype=tril.dtype, device=tril.device)
        return _times(torch.linalg.solve_triangular(tril, identity, upper=False), vector)
    solved: list[Tensor] = []
    for i in range(size):
        entry = vector[..., i]
        for j in range(i):
            entry = entry - tril[..., i, j] * solved[j]
        solved.append(entry * tril[..., i, i].reciprocal())
    return torch.stack(torch.broadcast_tensors(*solved), -1)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    dtype = torch.promote_types(matrix.dtype, vector.dtype)
    return (matrix.to(dtype) @ vector.to(dtype).unsqueeze(-1)).squeeze(-1)
