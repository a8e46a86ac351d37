"""The graph of tensor operations that the tape records."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_clock = itertools.count()
_order = operator.attrgetter("order")


def now() -> int:
    """A number above the `order` of every node so far, and below that of all later ones."""
    return next(_clock)


class Const:
    """A tensor that depends on nothing tracked, as it was when it was read."""

    __slots__ = ("value",)

    def __init__(self, value: Tensor) -> None:
        self.value = value


class Node:
    """`op(*args, **kwargs)`, with nodes and constants for tensors; a leaf has a `label` instead."""

    __slots__ = ("args", "kwargs", "label", "op", "order", "parents", "value")

    def __init__(
        self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], value: Any, label: Any = None
    ) -> None:
        self.op, self.args, self.kwargs, self.value, self.label = op, args, kwargs, value, label
        self.order = next(_clock)
        self.parents: list[Node] = []
        """The nodes among the arguments."""
        for arg in (*args, *kwargs.values()) if kwargs else args:
            if type(arg) is Node:
                self.parents.append(arg)
            elif type(arg) is tuple:
                self.parents += [item for item in arg if type(item) is Node]

    def tensors(self) -> Iterator["Node | Const"]:
        """The nodes and constants among the arguments."""
        for arg in (*self.args, *self.kwargs.values()) if self.kwargs else self.args:
            if type(arg) is tuple:
                yield from (item for item in arg if type(item) in (Node, Const))
            elif type(arg) in (Node, Const):
                yield arg

    def like(self, other: "Node") -> bool:
        """Whether the two values have the same shape and type."""
        return self.value.shape == other.value.shape and self.value.dtype == other.value.dtype


Operand = Node | Const


@dataclass(frozen=True, eq=False)
class SelfBatching:
    """An operation that is not traced, and takes its batch as `call(batch_shape, *tensors)`."""

    call: Callable[..., Tensor]
    random: bool


def ancestors(outputs: Iterable[Any], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """The nodes among `outputs` and all that they need, in the order of computing them.

    The search does not go behind a node for which `stop` is true.
    """
    pending = [node for node in outputs if type(node) is Node]
    seen = set(pending)
    while pending:
        node = pending.pop()
        if node.op is None or (stop is not None and stop(node)):
            continue
        for parent in node.parents:
            if parent not in seen:
                seen.add(parent)
                pending.append(parent)
    return sorted(seen, key=_order)


def descendants(
    seeds: Iterable[Node], nodes: Iterable[Node], stop: Callable[[Node], bool] | None = None
) -> set[Node]:
    """`seeds` and those of the ordered `nodes` that need them, but not through a `stop` node."""
    found = set(seeds)
    for node in nodes if found else ():
        if not found.isdisjoint(node.parents) and not (stop is not None and stop(node)):
            found.add(node)
    return found


def emit(op: Callable[..., Any], args: tuple[Any, ...], kwargs: Any = None) -> Node:
    """Apply `op` to nodes and constants."""
    keywords = dict(zip(kwargs, values_of(kwargs.values()))) if kwargs else {}
    value = op(*values_of(args), **keywords)
    node = Node(op, args, kwargs or {}, value)
    if isinstance(value, Tensor) and value.dtype == torch.float32:  # as from integers
        return emit(aten._to_copy.default, (node,), {"dtype": torch.float64})
    return node


def values_of(args: Any) -> list[Any]:
    return [
        arg.value if type(arg) in (Node, Const) else values_of(arg) if type(arg) is tuple else arg
        for arg in args
    ]


def reshaped(node: Node, shape: Any) -> Node:
    return node if node.value.shape == shape else emit(aten.reshape.default, (node, tuple(shape)))


def wide(dtype: torch.dtype) -> torch.dtype:
    """The type that the graph computes in: float64 for any floating type."""
    return torch.float64 if dtype.is_floating_point else dtype
