"""Recursions over rows, solved by odd-even reduction: linear work in log2(rows) batched steps.

Each merges neighbouring rows in pairs, solves the problem of half the size, and fills in the rows
that it skipped. Rows are on the first axis, and the value before the first row is zero.
"""

import torch
from torch import Tensor


def affine(F: Tensor, b: Tensor) -> Tensor:
    """Solve `x[t] = F[t] @ x[t-1] + b[t]`, with `F` `(rows, n, n)` and `b` `(rows, n, k)`."""
    if len(b) == 1:
        return b
    first, second = _pairs(len(b))
    odd = affine(F[second] @ F[first], torch.baddbmm(b[second], F[second], b[first]))
    return _weave(b, odd, torch.baddbmm(b[2::2], F[2::2], odd[: (len(b) - 1) // 2]))


def lyapunov(F: Tensor, S: Tensor) -> Tensor:
    """Solve `X[t] = F[t] @ X[t-1] @ F[t].T + S[t]`; all are `(rows, n, n)`."""
    if len(S) == 1:
        return S
    first, second = _pairs(len(S))
    odd = lyapunov(F[second] @ F[first], _spread(F[second], S[first], S[second]))
    return _weave(S, odd, _spread(F[2::2], odd[: (len(S) - 1) // 2], S[2::2]))


def riccati(F: Tensor, S: Tensor, G: Tensor) -> Tensor:
    """Solve `X[t] = F[t] @ inv(inv(X[t-1]) + G[t]) @ F[t].T + S[t]`; all are `(rows, n, n)`.

    `X`, `S` and `G` are symmetric, and any of them may be singular.
    """
    if len(S) == 1:
        return S
    first, second = _pairs(len(S))
    shrink = shrinkage(S[first], G[second])
    through = shrink @ F[first]
    odd = riccati(
        F[second] @ through,
        _spread(F[second], shrink @ S[first], S[second]),
        torch.baddbmm(G[first], through.mT, G[second] @ F[first]),
    )
    before = odd[: (len(S) - 1) // 2]
    return _weave(S, odd, _spread(F[2::2], shrinkage(before, G[2::2]) @ before, S[2::2]))


def shrinkage(X: Tensor, G: Tensor) -> Tensor:
    """`inv(I + X @ G)`: what information `G` multiplies a covariance `X` by."""
    product = X @ G
    if X.shape[-1] == 1:
        return (1 + product).reciprocal()
    product.diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.inv_ex(product).inverse


def delayed(x: Tensor) -> Tensor:
    """`x[t-1]` at row `t`, and zero at the first."""
    return torch.cat([torch.zeros_like(x[:1]), x[:-1]])


def _pairs(rows: int) -> tuple[slice, slice]:
    return slice(0, rows - 1, 2), slice(1, rows, 2)


def _spread(F: Tensor, X: Tensor, S: Tensor) -> Tensor:
    return torch.baddbmm(S, F @ X, F.mT)


def _weave(start: Tensor, odd: Tensor, even: Tensor) -> Tensor:
    out = start.new_empty(start.shape)
    out[0], out[1::2], out[2::2] = start[0], odd, even
    return out
