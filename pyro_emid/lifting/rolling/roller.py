"""Roll a loop back up: rows that do the same operations share one template."""

import functools
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting.recording.graph import Const, Node, ancestors
from pyro_emid.lifting.recording.statements import Column, Statement
from pyro_emid.lifting.recording.tape import kind
from pyro_emid.lifting.rolling.templates import (
    Header,
    Key,
    Register,
    Template,
    as_bytes,
    numbers_as_tensor,
)

aten = torch.ops.aten

_LARGE = 64  # a constant or a static subgraph above this size is not copied for each row
_LARGE_DATA = 4096  # the same for a window of live data, which may be read as a whole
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
    """Which nodes of one run are parameters, states and constants, for building its templates."""

    parameters: Mapping[Node, str]
    placed: Mapping[Node, tuple[Key, int]]
    """The states and carried values, with their rows."""
    static: set[Node]
    effects: Mapping[Node, Key] = field(default_factory=dict)
    """The random effects, and the columns in which every row hands them on."""
    discrete: Collection[Node] = ()
    """Those of them that are discrete."""


class Roller:
    """Collects groups of sites, row by row, into templates.

    With `as_data` no small tensor or float is fixed, so that the code serves other data too.
    `makes_states` says whether the sites are transitions.
    """

    def __init__(self, device: torch.device, as_data: bool, makes_states: bool = False) -> None:
        self._device, self._as_data, self._makes_states = device, as_data, makes_states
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
        code, slots, names = self._walk(scope, row, sites, list(carried))
        if (instances := self._found.get(code)) is None:
            instances = self._found[code] = _Instances()
        instances.rows.append(rows)
        instances.places.append(places)
        instances.slots.append(slots)
        instances.names.append(names)

    def templates(self) -> list[Template]:
        return [self._stack(code, found) for code, found in self._found.items()]

    def _walk(
        self,
        scope: Scope,
        row: int,
        sites: Mapping[Statement, Any],
        carried: list[Node],
        root: Node | None = None,
    ) -> tuple[tuple[Any, ...], list[Any], tuple[str, ...]]:
        """The instructions for these sites at one row, their constants, and the sites in order."""
        own = {site.value: site for site in sites if site.role == "latent"}
        placed, parameters, static = scope.placed, scope.parameters, scope.static
        code: list[tuple[Any, ...]] = []
        slots: list[Any] = []
        names: list[str] = []
        registers: dict[Any, Register] = {}

        def slot(value: Any, *description: Any) -> Register:
            slots.append(value)
            code.append(("slot", *description))
            return _register(len(code) - 1)

        def single(arg: Any) -> Any:
            if type(arg) is Const and arg not in registers:
                value = arg.value
                registers[arg] = slot(value, value.shape, value.dtype, self._content(arg))
            return registers[arg] if type(arg) in (Node, Const) else arg

        def refer(arg: Any) -> Any:  # not recursive: a cycle would keep all this from being freed
            if type(arg) is Node:
                return registers[arg]
            return tuple(map(single, arg)) if type(arg) is tuple else single(arg)

        def describe(site: Statement) -> None:
            value, mask, scale = site.value.value, site.mask, site.scale
            flags = site.gappy, site.discrete, scale is not None, site.normal
            header = _header(sites[site], site.role, value.shape, value.dtype, *flags)
            leaves = tuple(map(refer, site.leaves))
            held = None if site.role == "latent" else refer(site.value)
            given = held, mask and refer(mask), scale and refer(scale)
            code.append(("site", header, site.form, leaves, given))
            names.append(site.name)

        def outside(node: Node) -> bool:
            if node in placed:
                return node not in carried
            return node in static and root is None and self._static(scope, node) is not None

        held = scope.effects
        handed_on = held if self._makes_states and root is None else {}
        wanted = [*carried, *own, *handed_on, root]
        for site in sites:
            wanted += site.inputs()
        for node in ancestors(wanted, outside):
            if node in own:
                describe(own[node])
            elif node in parameters:
                code.append(("parameter", parameters[node]))
            elif node in held:
                lag = int(self._makes_states)
                code.append(("read", held[node], lag, node.value.shape, node.value.dtype))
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
            if node in carried or node in handed_on:
                real = node.value.is_floating_point() and not (
                    node in held and node in scope.discrete
                )
                code.append(("carry", held.get(node) or placed[node][0], registers[node], real))
        for site in sites:
            if site.role != "latent":
                describe(site)
        return tuple(code), slots, tuple(names)

    def _content(self, const: Const) -> Any:
        """The bytes of a large constant that recurs, by which rows share it without a copy each."""
        if not _is_large(const) or (self._as_data and const.value.numel() <= _LARGE_DATA):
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
                code, slots, _ = self._walk(scope, 0, {}, [], root=node)
                rows = torch.zeros(0, dtype=torch.long, device=self._device)
                static = _Static(Template(code, tuple(slots), rows, (), (), rows))
                self._statics[node] = self._interned.setdefault(static.template.key(), static)
        return self._statics[node]

    def _stack(self, code: tuple[Any, ...], found: _Instances) -> Template:
        """The template of the rows that share `code`, with the constants that differ stacked."""
        device, counts = self._device, None
        if any(isinstance(rows, Tensor) for rows in found.rows):
            parts = [torch.as_tensor(rows, device=device).reshape(-1) for rows in found.rows]
            rows, counts = torch.cat(parts), torch.tensor(list(map(len, parts)), device=device)
            own = [torch.as_tensor(places, device=device) for places in found.places]
            places = torch.cat([places.expand(len(part)) for places, part in zip(own, parts)])
        else:
            rows, places = (torch.tensor(x, device=device) for x in (found.rows, found.places))
        fixed: list[Any] = []
        data: list[Tensor] = []
        column: Any
        for values in zip(*found.slots):
            first = values[0]
            if isinstance(first, Column):
                column = torch.cat([value.data for value in values])
                if first.of_members and not _differs(column):
                    column, first = None, column[0]
            elif (column := _varying(values, device, self._as_data)) is not None:
                column = column if counts is None else column.repeat_interleave(counts, 0)
            if column is not None:
                data.append(column)
            first = first.to(device) if isinstance(first, Tensor) else first
            fixed.append(first if column is None else None)
        names = found.names
        if counts is not None and len(set(names)) == 1:
            names = names[:1]
        elif counts is not None:
            names = [own for own, count in zip(names, counts.tolist()) for _ in range(count)]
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
    if first.numel() > (_LARGE_DATA if as_data else _LARGE) and all(
        value is first for value in values
    ):
        return None
    column = torch.stack(list(values)).to(device)
    return column if as_data or _differs(column) else None


def _differs(column: Tensor) -> bool:
    return bool((column != column[0]).any() or column[0].isinf().any())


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
