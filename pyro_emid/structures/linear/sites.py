"""The Pyro sites of a linear model: each holds some of the free entries of one matrix."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class _Covariance(type(constraints.positive_definite)):  # type: ignore[misc]
    """Positive definite, with a bijection. torch's own has none, which NUTS needs."""

    def __reduce__(self) -> str:
        return "covariance"  # it is known by identity, so a copy must be the same object


covariance = _Covariance()


def to_triangle(entries: Tensor) -> Tensor:
    """`(..., n (n + 1) / 2)` to a lower triangle `(..., n, n)`, row by row."""
    n = math.isqrt(2 * entries.shape[-1])
    row = torch.arange(n, device=entries.device)
    return entries[..., (row * (row + 1) // 2)[:, None] + row].tril()


def from_triangle(matrix: Tensor) -> Tensor:
    """The inverse of `to_triangle`."""
    row, column = torch.tril_indices(*matrix.shape[-2:], device=matrix.device)
    return matrix[..., row, column]


class _LogCholesky(Transform):
    """From a vector to L D L', where L has a unit diagonal: only the logs in D depend on scale."""

    domain = constraints.real_vector
    codomain = covariance
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        lower = to_triangle(x)
        scale = lower.diagonal(0, -2, -1).exp()
        root = lower.tril(-1) * scale[..., None, :] + scale.diag_embed()
        return root @ root.mT

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y)
        scale = root.diagonal(0, -2, -1)
        return from_triangle((root / scale[..., None, :]).tril(-1) + scale.log().diag_embed())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        n = y.shape[-1]
        powers = 2 * torch.arange(n, 0, -1, device=x.device)
        return (to_triangle(x).diagonal(0, -2, -1) * powers).sum(-1) + n * math.log(2)

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], *[math.isqrt(2 * shape[-1])] * 2)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


for _registry in (biject_to, transform_to):
    _registry.register(_Covariance, lambda _: _LogCholesky())


@dataclass(frozen=True)
class Site:
    """Entries of `matrix`: those in `mask`, in row order, given `shape`."""

    matrix: str
    mask: Tensor
    shape: tuple[int, ...]
    support: constraints.Constraint

    def read(self, matrix: Tensor) -> Tensor:
        """The site's value, from the whole matrix."""
        whole = math.prod(self.shape) == matrix.numel()
        return (matrix.clone() if whole else matrix[self.mask]).reshape(self.shape)

    def write(self, matrix: Tensor, value: Tensor) -> Tensor:
        """`matrix` with the site's entries replaced. Differentiable."""
        if self.shape == matrix.shape and value.numel() == matrix.numel():
            return value
        places = self.mask.flatten().cumsum(0).view(matrix.shape) - 1
        return torch.where(self.mask, value.reshape(-1)[places], matrix)


@dataclass(frozen=True)
class Factor(Site):
    """A block of a covariance in which some entries are held.

    The site has the entries of the block's Cholesky factor that stand where the covariance is
    free. The others follow from the held values.
    """

    order: tuple[int, ...]
    """The block's rows, those with a held variance first, which leaves the most room."""
    free: tuple[tuple[bool, ...], ...]
    """The block's mask, in that order."""

    def _lower(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(len(self.order)) for j in range(i + 1)]

    def read(self, matrix: Tensor) -> Tensor:
        order = list(self.order)
        root = torch.linalg.cholesky(matrix[order][:, order])
        return torch.stack([root[i, j] for i, j in self._lower() if self.free[i][j]])

    def write(self, matrix: Tensor, value: Tensor) -> Tensor:
        given, zero = iter(value.unbind()), matrix.new_zeros(())
        root = [[zero] * len(self.order) for _ in matrix]
        rows = [root[row] for row in self.order]
        for i, j in self._lower():
            if self.free[i][j]:
                rows[i][j] = next(given)
                continue
            rest = matrix[self.order[i], self.order[j]]
            rest = rest - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i][j] = rest.sqrt() if i == j else rest / rows[j][j]
        factor = torch.stack([torch.stack(row) for row in root])
        return torch.where(self.mask, lifted(factor @ factor.mT), matrix)


def lifted(covariance: Tensor, share: float = 1e-12) -> Tensor:
    """With the variances raised by a hair, so that rounding cannot make it indefinite."""
    return covariance + share * covariance.diagonal(0, -2, -1).diag_embed()
