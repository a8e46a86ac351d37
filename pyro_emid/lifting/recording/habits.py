"""Support for two common idioms that torch's dispatcher does not show to the tape.

They are `torch.tensor([a, b])` of tensors, and float32 in an operation that cannot mix precisions.
"""

import sys
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

_CONSTRUCTORS = {torch.tensor: 0, torch.as_tensor: 0, Tensor.new_tensor: 1}
_DTYPE = Tensor.dtype.__get__  # type: ignore[attr-defined]


class Interception(IntEnum):
    """How much of a program must be intercepted for it to run in float64; more is slower."""

    NONE = 0
    TAPE = 1
    HABITS = 2


class Habits(TorchFunctionMode):
    """Reads `torch.tensor([a, b])` as a stack, and widens float32 where torch will not mix."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func == _DTYPE and args[0].dtype == torch.float32 and _called_from(torch.nn.RNNBase):
            return torch.float64  # recurrent layers compare the types in Python
        at = _CONSTRUCTORS.get(func)
        data = args[at] if at is not None and len(args) > at else None
        if isinstance(data, list | tuple) and (inside := _tensors(data)):
            dtype = kwargs.get("dtype") or (args[0].dtype if at else None)
            stacked = _stacked(data, inside[0])
            if dtype is None or dtype.is_floating_point:
                return stacked if dtype is None else stacked.double()
            return stacked.to(dtype)
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            if not any(x.dtype == torch.float32 for x in _tensors((args, kwargs))):
                raise
            if getattr(func, "__name__", "").endswith("_"):  # it would write into a copy
                raise
        args, kwargs = tree_map(_widened, (args, kwargs))
        return func(*args, **kwargs)


def _called_from(cls: type) -> bool:
    return sys._getframe(2).f_globals.get("__name__") == cls.__module__


def _tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, Tensor)]


def _widened(value: Any) -> Any:
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def _stacked(nest: Any, like: Tensor) -> Tensor:
    if isinstance(nest, list | tuple):
        return torch.stack([_stacked(item, like) for item in nest])
    if isinstance(nest, Tensor):
        return _widened(nest.reshape(()))
    dtype = torch.float64 if isinstance(nest, float) else None
    return torch.tensor(nest, dtype=dtype, device=like.device)
