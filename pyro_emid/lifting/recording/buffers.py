"""Tensors that a program writes in place, such as `x[t] = ...`, in terms of the graph."""

from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.recording.graph import Const, Node, emit, reshaped, wide

aten = torch.ops.aten


class Buffer:
    """Memory that has been written in place: which entry of which node each cell holds."""

    def __init__(self, owner: Tensor) -> None:
        self._owner = owner  # keeps the address taken
        self._cells: dict[int, tuple[Node, int]] = {}
        self._reads: dict[Any, Node | None] = {}

    def write(self, tensor: Tensor, node: Node | None) -> None:
        self._reads.clear()
        for entry, cell in enumerate(_cells(tensor)):
            if node is None:
                self._cells.pop(cell, None)
            else:
                self._cells[cell] = (node, entry)

    def read(self, tensor: Tensor) -> Node | None:
        key = (tensor.storage_offset(), tensor.shape, tensor.stride())
        if key not in self._reads:
            self._reads[key] = self._assemble(tensor)
        return self._reads[key]

    def _assemble(self, tensor: Tensor) -> Node | None:
        held = [self._cells.get(cell) for cell in _cells(tensor)]
        if not any(held):
            return None
        if held[0] and held == [(held[0][0], i) for i in range(held[0][0].value.numel())]:
            return reshaped(held[0][0], tensor.shape)
        plain = tensor.to(wide(tensor.dtype), copy=True).reshape(-1)
        entries = tuple(_entry(*h) if h else Const(plain[i]) for i, h in enumerate(held))
        return reshaped(emit(aten.stack.default, (entries,)), tensor.shape)


def _entry(node: Node, entry: int) -> Node:
    if not node.value.dim():
        return node
    return emit(aten.select.int, (reshaped(node, (node.value.numel(),)), 0, entry))


def _cells(tensor: Tensor) -> list[int]:
    cells = [tensor.storage_offset()]
    for size, stride in zip(tensor.shape, tensor.stride()):
        cells = [cell + i * stride for cell in cells for i in range(size)]
    return cells  # type: ignore[return-value]
