"""Roll a loop back up: rows that do the same operations share one template."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.graph import Const, Node, ancestors
from pyro_emid.lifting.reader import Column, Statement
from pyro_emid.lifting.tape import kind
from pyro_emid.lifting.templates import Header, Key, Register, Template, as_bytes, numbers_as_tensor

aten = torch.ops.aten

_LARGE = 64  # a constant or a static subgraph above this size is not copied for each row
_SELECT = aten.select.int
_TAKE_NUMBERS = {
    *("add", "sub", "rsub", "mul", "div", "pow", "remainder", "fmod", "floor_divide"),
    *("clamp", "clamp_min", "clamp_max", "lerp", "xlogy", "fill", "masked_fill"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
# Every row asks for the same few, and a named tuple is slow to make.
_register = functools.lru_cache(1024)(Register)
_header = functools.lru_cache(1024)(Header)


@dataclass(frozen=True, eq=False)
class _Static:
    """A large subgraph of the parameters alone. Equal ones are the same object."""

    template: Template


@dataclass
class _Instances:
    rows: list[Any] = field(default_factory=list)
    places: list[Any] = field(default_factory=list)
    slots: list[list[Any]] = field(default_factory=list)
    names: list[tuple[str, ...]] = field(default_factory=list)


@dataclass(frozen=True)
class Scope:
    """How the nodes of one run are known to a template."""

    parameters: Mapping[Node, str]
    placed: Mapping[Node, tuple[Key, int]]
    """The states and carried values, with their rows."""
    static: set[Node]


class Roller:
    """Collects groups of sites, row by row, into templates.

    With `as_data` no small tensor or float is fixed, so that the code serves other data too.
    """

    def __init__(self, device: torch.device, as_data: bool) -> None:
        self._device, self._as_data = device, as_data
        self._found: dict[tuple[Any, ...], _Instances] = {}
        self._large: dict[Any, Any] = {}
        self._statics: dict[Node, _Static | None] = {}
        self._interned: dict[Any, _Static] = {}

    def __len__(self) -> int:
        return len(self._found)

    def add(
        self,
        scope: Scope,
        row: int,
        rows: int | Tensor,
        sites: Mapping[Statement, Any],
        carried: Iterable[Node] = (),
        places: int | Tensor = -1,
    ) -> None:
        """Add `sites` (with their keys) and `carried` values of local `row`, at global `rows`."""
        code, slots = self._walk(scope, row, sites, list(carried))
        if (instances := self._found.get(code)) is None:
            instances = self._found[code] = _Instances()
        instances.rows.append(rows)
        instances.places.append(places)
        instances.slots.append(slots)
        instances.names.append(tuple([site.name for site in sites]))

    def templates(self) -> list[Template]:
        return [self._stack(code, found) for code, found in self._found.items()]

    def _walk(
        self,
        scope: Scope,
        row: int,
        sites: Mapping[Statement, Any],
        carried: list[Node],
        root: Node | None = None,
    ) -> tuple[tuple[Any, ...], list[Any]]:
        own = {site.value: site for site in sites if site.role == "latent"}
        placed, parameters, static = scope.placed, scope.parameters, scope.static
        code: list[tuple[Any, ...]] = []
        slots: list[Any] = []
        registers: dict[Any, Register] = {}

        def slot(value: Any, *description: Any) -> Register:
            slots.append(value)
            code.append(("slot", *description))
            return _register(len(code) - 1)

        def refer(arg: Any) -> Any:
            if type(arg) is Node:
                return registers[arg]
            if type(arg) is Const:
                if arg not in registers:
                    value = arg.value
                    registers[arg] = slot(value, value.shape, value.dtype, self._content(arg))
                return registers[arg]
            return tuple(map(refer, arg)) if type(arg) is tuple else arg

        def describe(site: Statement) -> None:
            value, mask, scale = site.value.value, site.mask, site.scale
            flags = site.gappy, site.discrete, scale is not None, site.normal
            header = _header(sites[site], site.role, value.shape, value.dtype, *flags)
            leaves = tuple(map(refer, site.leaves))
            held = None if site.role == "latent" else refer(site.value)
            given = held, mask and refer(mask), scale and refer(scale)
            code.append(("site", header, site.form, leaves, given))

        def outside(node: Node) -> bool:
            if node in placed:
                return node not in carried
            return node in static and root is None and self._static(scope, node) is not None

        wanted = [*carried, *own, root]
        for site in sites:
            wanted += site.inputs()
        for node in ancestors(wanted, outside):
            if node in own:
                describe(own[node])
            elif node in parameters:
                code.append(("parameter", parameters[node]))
            elif node in placed and node not in carried:
                (key, origin), value = placed[node], node.value
                code.append(("read", key, row - origin, value.shape, value.dtype))
            elif node.op is None:
                slot(node.label, node.value.shape, node.value.dtype, "column")
            elif node in static and outside(node):
                code.append(("static", self._statics[node]))
            else:
                if node in static:  # its constants serve every row
                    self._large.update(
                        (c, self._large.get(c)) for c in node.tensors() if _is_large(c)
                    )
                if numbers := _number_positions(node):
                    args = [slot(x) if i in numbers else refer(x) for i, x in enumerate(node.args)]
                else:
                    args = list(map(refer, node.args))
                kwargs = [(k, refer(x)) for k, x in node.kwargs.items()] if node.kwargs else ()
                code.append(("op", node.op, tuple(args), tuple(kwargs), numbers))
            registers[node] = _register(len(code) - 1)
            if node in carried:
                real = node.value.is_floating_point()
                code.append(("carry", placed[node][0], registers[node], real))
        for site in sites:
            if site.role != "latent":
                describe(site)
        return tuple(code), slots

    def _content(self, const: Const) -> Any:
        """A large constant that recurs is told by its content, so it is never stacked."""
        if not _is_large(const):
            return None
        if const not in self._large:
            self._large[const] = None
        elif self._large[const] is None:
            self._large[const] = as_bytes(const.value)
        return self._large[const]

    def _static(self, scope: Scope, node: Node) -> _Static | None:
        if node not in self._statics:
            self._statics[node] = None
            if isinstance(node.value, Tensor) and len(ancestors([node])) > _LARGE:
                code, slots = self._walk(scope, 0, {}, [], root=node)
                rows = torch.zeros(0, dtype=torch.long, device=self._device)
                static = _Static(Template(code, tuple(slots), rows, (), (), rows))
                self._statics[node] = self._interned.setdefault(static.template.key(), static)
        return self._statics[node]

    def _stack(self, code: tuple[Any, ...], found: _Instances) -> Template:
        device, whole = self._device, isinstance(found.rows[0], Tensor)
        rows, places = (
            torch.cat(parts) if whole else torch.tensor(parts, device=device)
            for parts in (found.rows, found.places)
        )
        counts = torch.tensor([len(r) for r in found.rows] if whole else 1, device=device)
        fixed, data = [], []
        for values in zip(*found.slots):
            if isinstance(values[0], Column):
                data.append(torch.cat([value.data for value in values]))
            elif (column := _varying(values, device, self._as_data)) is not None:
                data.append(column.repeat_interleave(counts, 0) if whole else column)
            else:
                fixed.append(values[0].to(device) if isinstance(values[0], Tensor) else values[0])
                continue
            fixed.append(None)
        names = found.names[:1] if whole else found.names
        template = Template(code, tuple(fixed), rows, tuple(data), names, places)
        return template if (rows.diff() >= 0).all() else template.at(rows.argsort(stable=True))


def _varying(values: Sequence[Any], device: torch.device, as_data: bool) -> Tensor | None:
    """`values` stacked; None if they are all one finite value. Others are checked as data."""
    first = values[0]
    if not isinstance(first, Tensor):
        same = len(set(values)) == 1 and first == first
        return (
            None
            if same and not (as_data and type(first) is float)
            else numbers_as_tensor(values, device)
        )
    if first.numel() > _LARGE and all(value is first for value in values):
        return None
    column = torch.stack(list(values)).to(device)
    return column if as_data or (column != column[0]).any() or first.isinf().any() else None


def _number_positions(node: Node) -> tuple[int, ...]:
    """The arguments that are Python numbers, and that a tensor could stand in for."""
    if len(node.parents) == len(node.args) or node.op is operator.getitem:
        return ()
    if node.op is _SELECT:
        return (2,)
    if kind(node.op).name not in _TAKE_NUMBERS:
        return ()
    return tuple([i for i, arg in enumerate(node.args) if type(arg) in (int, float)])


def _is_large(arg: Node | Const) -> bool:
    return type(arg) is Const and arg.value.numel() > _LARGE
