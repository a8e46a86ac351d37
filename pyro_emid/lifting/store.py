"""Where a program keeps its parameters: the param store, or a module."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to


@dataclass(frozen=True)
class Slot:
    """One `pyro.param` or `PyroParam` site.

    Attributes:
        name: The site's full name.
        leaf: The unconstrained tensor that holds its value.
        shared: Whether the global param store is where it belongs.
    """

    name: str
    leaf: Tensor
    constraint: constraints.Constraint
    shared: bool

    def read(self) -> Tensor:
        """The constrained value, in float64."""
        return transform_to(self.constraint)(self._holder().detach().double()).clone()

    def write(self, value: Tensor) -> None:
        """Store a constrained value, in the precision and on the device of the old one."""
        store = pyro.get_param_store()
        if self.shared and self.name not in store:
            store._params[self.name] = self.leaf
            store._constraints[self.name] = self.constraint
            store._param_to_name[self.leaf] = self.name
        free = transform_to(self.constraint).inv(value.detach())
        with torch.no_grad():
            self._holder().copy_(free)

    def _holder(self) -> Tensor:
        held = pyro.get_param_store()._params.get(self.name) if self.shared else None
        return self.leaf if held is None or held.shape != self.leaf.shape else held


@contextmanager
def store_untouched() -> Iterator[None]:
    """Forget the parameters that are created inside; `Slot.write` puts them back."""
    store = pyro.get_param_store()
    before = set(store.keys())
    try:
        yield
    finally:
        for name in set(store.keys()) - before:
            del store[name]
