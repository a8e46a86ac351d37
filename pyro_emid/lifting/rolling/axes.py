"""Which entries of its arguments an operation reads, for one entry along an axis of its result.

Axes are negative, so that broadcasting leaves them alone. Common operations have a rule; any other
is tried out on random numbers.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.recording.graph import Const, Node, Operand, SelfBatching, emit, values_of
from pyro_emid.lifting.recording.tape import kind

aten = torch.ops.aten

Sources = tuple[int | None, ...]
"""For each tensor argument, the axis that runs with the result's; None if it is read whole."""

RESHAPES = {"reshape", "squeeze", "unsqueeze"}
_ENTRYWISE = {"expand", "_to_copy", "clone", "masked_fill"}
_REARRANGING = {"slice", "flip", "roll", "index", "index_select", "repeat"}
_MOST_TRIALS = 64


def name_of(node: Operand) -> str:
    """The name of a node's operator; empty if it has none of torch's."""
    op = getattr(node, "op", None)
    return kind(op).name if hasattr(op, "overloadpacket") else ""


def joined_along(node: Node) -> int:
    """The axis of the result along which `stack` or `cat` joins its parts."""
    dim = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim", 0)
    return dim % node.value.dim() - node.value.dim()


def operands(node: Node) -> list[Operand]:
    """The tensor arguments; for one of several results, those of the operation behind it."""
    return list((node.args[0] if node.op is operator.getitem else node).tensors())


def applied(node: Node, tensors: Sequence[Operand], shape: Sequence[int]) -> Node:
    """The operation of `node` on other `operands`, for a result of `shape`."""
    if node.op is operator.getitem:
        several = applied(node.args[0], tensors, shape)
        return Node(node.op, (several, node.args[1]), {}, several.value[node.args[1]])
    if (name := name_of(node)) in RESHAPES or name == "expand":
        op = aten.expand.default if name == "expand" else aten.reshape.default
        return emit(op, (tensors[0], tuple(shape)))
    return emit(node.op, *with_operands(node, tensors))


def with_operands(node: Node, tensors: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments and keywords of `node`, with `tensors` in place of its own."""
    queue = iter(tensors)

    def put(arg: Any) -> Any:
        if type(arg) is tuple:
            return tuple(map(put, arg))
        return next(queue) if type(arg) in (Node, Const) else arg

    return put(node.args), {key: put(value) for key, value in node.kwargs.items()}


def having(value: Tensor, axis: int) -> int | None:
    """`axis`, unless `value` is broadcast along it."""
    return axis if value.dim() >= -axis and value.shape[axis] > 1 else None


def sources(node: Node, axis: int, known: dict[Any, Sources | None]) -> Sources | None:
    """None if the entries along `axis` are not computed apart. `known` keeps the trials."""
    if node.op is None or isinstance(node.op, SelfBatching):
        return None
    name, tensors = name_of(node), operands(node)
    if name in _ENTRYWISE or (name and kind(node.op).pointwise):
        return tuple(having(x.value, axis) for x in tensors)
    if name in RESHAPES:
        return _through_reshape(tensors[0].value.shape, node.value.shape, axis)
    if name == "select":
        rank = tensors[0].value.dim()
        return (axis if axis > node.args[1] % rank - rank else axis - 1,)
    if name in ("stack", "cat"):
        if (joined := joined_along(node)) == axis:
            return None
        return (axis + (name == "stack" and axis < joined),) * len(tensors)
    inner = node.args[0] if node.op is operator.getitem else node
    sizes = with_operands(inner, [(x.value.shape, x.value.dtype) for x in tensors])
    key = inner.op, repr(sizes), axis, inner is node or node.args[1]
    if key not in known:
        known[key] = _by_trial(node, axis)
    return known[key]


def _through_reshape(before: torch.Size, after: torch.Size, axis: int) -> Sources | None:
    ahead = math.prod(after[:axis])
    for own in range(-len(before), 0):
        if before[own] == after[axis] and math.prod(before[:own]) == ahead:
            return (own,)
    return None


def _evaluate(node: Node, tensors: Sequence[Tensor]) -> Tensor:
    if node.op is operator.getitem:
        return _evaluate(node.args[0], tensors)[node.args[1]]
    args, kwargs = with_operands(node, tensors)
    return node.op(*values_of(args), **kwargs)


def _by_trial(node: Node, axis: int) -> Sources | None:
    size = node.value.shape[axis]
    values = [
        torch.rand_like(x.value) + 0.5 if x.value.is_floating_point() else x.value
        for x in operands(node)
    ]

    def agrees(choice: Sources, index: int) -> bool:
        parts = [x if own is None else x.narrow(own, index, 1) for x, own in zip(values, choice)]
        try:
            found = _evaluate(node, parts)
            wanted = _evaluate(node, values).narrow(axis, index, 1)
        except (RuntimeError, IndexError):
            return False
        return found.shape == wanted.shape and torch.allclose(found, wanted, equal_nan=True)

    options = [[*(a for a in range(-x.dim(), 0) if x.shape[a] == size), None] for x in values]
    for choice in itertools.islice(itertools.product(*options), _MOST_TRIALS):
        if all(agrees(choice, index) for index in (size - 1, size // 2, 0)):
            return choice
    return None


def rearranged(node: Node, axis: int) -> list[int] | None:
    """Where each entry along `axis` comes from, if `node` only picks from its first argument."""
    if name_of(node) not in _REARRANGING or node.parents != [node.args[0]]:
        return None
    first, *others = (x.value for x in node.tensors())
    if first.dim() != node.value.dim():
        return None
    cells = torch.arange(first.numel(), device=first.device).reshape(first.shape)
    found = _evaluate(node, [cells, *others])
    leading = found.movedim(axis, 0).reshape(found.shape[axis], -1)[:, 0]
    picks = leading // cells.stride(axis) % first.shape[axis]
    return picks.tolist() if torch.equal(cells.index_select(axis, picks), found) else None
