"""Typed states to and from the plain containers that a checkpoint can hold."""

import dataclasses
from collections.abc import Iterable
from typing import Any


def to_plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    else:
        return tuple(map(to_plain, value)) if isinstance(value, tuple) else value
    return {"type": type(value).__name__} | {name: to_plain(part) for name, part in fields.items()}


def from_plain(value: Any, types: Iterable[type]) -> Any:
    """The inverse, for a value made of `types`."""
    if isinstance(value, tuple):
        return tuple(from_plain(part, types) for part in value)
    if not isinstance(value, dict):
        return value
    kind = next(kind for kind in types if kind.__name__ == value["type"])
    return kind(**{name: from_plain(part, types) for name, part in value.items() if name != "type"})
