"""Roll a loop back up: rows that do the same operations share one template."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.graph import Const, Node, ancestors
from pyro_emid.lifting.reader import Column, Statement
from pyro_emid.lifting.templates import Header, Key, Register, Template, as_bytes, numbers_as_tensor

aten = torch.ops.aten

_LARGE = 64  # a constant or a static subgraph above this size is not copied for each row
_TAKE_NUMBERS = {
    getattr(aten, name)
    for name in (
        *("add", "sub", "rsub", "mul", "div", "pow", "remainder", "fmod", "floor_divide"),
        *("clamp", "clamp_min", "clamp_max", "lerp", "xlogy", "fill", "masked_fill"),
        *("eq", "ne", "lt", "le", "gt", "ge"),
    )
}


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
        instances = self._found.setdefault(code, _Instances())
        instances.rows.append(rows)
        instances.places.append(places)
        instances.slots.append(slots)
        instances.names.append(tuple(site.name for site in sites))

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
        code: list[tuple[Any, ...]] = []
        slots: list[Any] = []
        registers: dict[Any, Register] = {}

        def put(*instruction: Any) -> Register:
            code.append(instruction)
            return Register(len(code) - 1)

        def slot(value: Any, *description: Any) -> Register:
            slots.append(value)
            return put("slot", *description)

        def refer(arg: Any) -> Any:
            if type(arg) is Const and arg not in registers:
                value = arg.value
                registers[arg] = slot(value, value.shape, value.dtype, self._content(arg))
            if type(arg) is tuple:
                return tuple(map(refer, arg))
            return registers[arg] if type(arg) in (Node, Const) else arg

        def describe(site: Statement) -> Register:
            value = site.value.value
            given = (None if site.role == "latent" else site.value, site.mask, site.scale)
            flags = site.gappy, site.discrete, site.scale is not None, site.normal
            header = Header(sites[site], site.role, value.shape, value.dtype, *flags)
            return put("site", header, site.form, refer(site.leaves), refer(given))

        def outside(node: Node) -> bool:
            if node in scope.placed:
                return node not in carried
            return root is None and node in scope.static and self._static(scope, node) is not None

        wanted = [*carried, *own, root, *(x for site in sites for x in site.inputs())]
        for node in ancestors(wanted, outside):
            value = node.value
            if node in own:
                registers[node] = describe(own[node])
            elif node in scope.parameters:
                registers[node] = put("parameter", scope.parameters[node])
            elif type(node.label) is Column:
                registers[node] = slot(node.label, value.shape, value.dtype, "column")
            elif node in scope.placed and node not in carried:
                key, origin = scope.placed[node]
                registers[node] = put("read", key, row - origin, value.shape, value.dtype)
            elif outside(node):
                registers[node] = put("static", self._statics[node])
            else:
                if node in scope.static:  # its constants serve every row
                    self._large.update(
                        (c, self._large.get(c)) for c in node.tensors() if _is_large(c)
                    )
                numbers = _number_positions(node)
                args = tuple(
                    slot(arg) if i in numbers else refer(arg) for i, arg in enumerate(node.args)
                )
                kwargs = tuple((name, refer(arg)) for name, arg in node.kwargs.items())
                registers[node] = put("op", node.op, args, kwargs, numbers)
                if node in carried:
                    put("carry", scope.placed[node][0], registers[node], value.is_floating_point())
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
    if node.op is aten.select.int:
        return (2,)
    if node.op is operator.getitem or node.op.overloadpacket not in _TAKE_NUMBERS:
        return ()
    return tuple(i for i, arg in enumerate(node.args) if type(arg) in (int, float))


def _is_large(arg: Node | Const) -> bool:
    return type(arg) is Const and arg.value.numel() > _LARGE
