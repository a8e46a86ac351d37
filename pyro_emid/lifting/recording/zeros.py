"""Probabilities that start at exactly zero stay there, as they do under SVI and in EM."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class SimplexWithZeros(type(constraints.simplex)):  # type: ignore[misc]
    """Rows of probabilities that are zero outside `allowed`."""

    lower_bound, upper_bound = 0.0, 1.0

    def __init__(self, allowed: Tensor) -> None:
        self.allowed = allowed
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        return super().check(value) & ((value == 0) | self.allowed).all(-1)


class _LogOdds(Transform):
    """From the log odds of each allowed entry against the last such in its row."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: SimplexWithZeros) -> None:
        super().__init__()
        self.codomain = support
        self._allowed = allowed = support.allowed
        self._last = allowed & (allowed.cumsum(-1) == allowed.sum(-1, keepdim=True))
        self._free = (allowed & ~self._last).flatten().nonzero().squeeze(-1)

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size((*shape[: -self._allowed.dim()], len(self._free)))

    def _call(self, x: Tensor) -> Tensor:
        odds = x.new_zeros((*x.shape[:-1], self._allowed.numel())).index_copy(-1, self._free, x)
        odds = odds.unflatten(-1, self._allowed.shape).where(self._allowed, -math.inf)
        return odds.softmax(-1).where(self._allowed, 0.0)  # so that log(0) sends no NaN back

    def _inverse(self, y: Tensor) -> Tensor:
        odds = y / y.where(self._last, 0.0).sum(-1, keepdim=True)
        return odds.flatten(-self._allowed.dim()).index_select(-1, self._free).log()


biject_to.register(SimplexWithZeros, _LogOdds)
transform_to.register(SimplexWithZeros, _LogOdds)


def keeping_zeros(support: constraints.Constraint, start: Tensor) -> constraints.Constraint:
    """The support of a parameter that starts at `start`."""
    inner = getattr(support, "base_constraint", support)
    return (
        SimplexWithZeros(start > 0) if inner is constraints.simplex and not start.all() else support
    )
