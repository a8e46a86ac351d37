"""Derivatives by autograd, one backward pass for each entry.

`torch.autograd.functional` would do, but its first use imports SymPy, which takes over a second.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def gradient_of(value: Tensor, wrt: Tensor, create_graph: bool = False) -> Tensor:
    """Of a scalar; zero where it does not depend on `wrt`. The graph is kept."""
    if not value.requires_grad:
        return torch.zeros_like(wrt)
    return torch.autograd.grad(value, wrt, None, True, create_graph, materialize_grads=True)[0]


@torch.enable_grad()
def jacobian(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """`(outputs, size)`, for a function from vectors to vectors."""
    leaf = at.detach().requires_grad_()
    rows = [gradient_of(entry, leaf) for entry in function(leaf)]
    return torch.stack(rows) if rows else at.new_zeros(0, len(at))


def hessian(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """`(size, size)`, for a scalar function of a vector."""
    return jacobian(lambda leaf: gradient_of(function(leaf), leaf, create_graph=True), at)
