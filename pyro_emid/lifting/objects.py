"""Distributions taken apart into a hashable form and their tensors, and put together again."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pyro.distributions import Distribution as PyroDistribution
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

_OPENED = (Distribution, PyroDistribution, Transform, Constraint)
_TENSOR = ("tensor",)


class _Held:
    """Any other object, kept as it is and compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.value is self.value


def take_apart(value: Any, tensors: list[Tensor]) -> Any:
    """The form of `value`; its tensors are appended to `tensors`."""
    if isinstance(value, Tensor):
        tensors.append(value)
        return _TENSOR
    if value is None or isinstance(value, torch.Size | int | float | str):
        return value
    if isinstance(value, _OPENED) and not isinstance(value, torch.nn.Module):
        return (type(value), *[(k, take_apart(v, tensors)) for k, v in _fields(value).items()])
    if type(value) in (list, tuple):
        return (type(value), *[take_apart(item, tensors) for item in value])
    if isinstance(value, dict):
        return (type(value), *[(k, take_apart(v, tensors)) for k, v in value.items()])
    return _Held(value)


def _fields(value: Any) -> dict[str, Any]:
    """Without a transform's caches, which lead back to it."""
    if isinstance(value, Transform) and not isinstance(value, _InverseTransform):
        return {**vars(value), "_inv": None, "_cached_x_y": (None, None)}
    return vars(value)


def put_together(form: Any, tensors: Sequence[Tensor], batch: Sequence[int] = ()) -> Any:
    """The inverse of `take_apart`, for tensors with the leading dimensions `batch`."""
    return _build(form, iter(tensors), torch.Size(batch))


def _build(form: Any, tensors: Iterator[Tensor], batch: torch.Size) -> Any:
    if type(form) is not tuple:
        return form.value if isinstance(form, _Held) else form
    if form == _TENSOR:
        return next(tensors)
    cls, *parts = form
    if cls in (list, tuple):
        return cls(_build(part, tensors, batch) for part in parts)
    fields = {key: _build(part, tensors, batch) for key, part in parts}
    if issubclass(cls, dict):
        return cls(fields)
    if "_batch_shape" in fields:
        fields["_batch_shape"] = batch + fields["_batch_shape"]
        fields["_validate_args"] = False
    built = object.__new__(cls)
    vars(built).update(fields)
    return built


def widened(value: Any, device: torch.device) -> Any:
    """A distribution or a constraint with its float tensors in float64, on `device`."""
    tensors: list[Tensor] = []
    form = take_apart(value, tensors)
    wide = [x.to(device, torch.float64) if x.is_floating_point() else x for x in tensors]
    return value if all(a is b for a, b in zip(tensors, wide)) else put_together(form, wide)
