"""Lay a plain loop out in rows, and tell its parameters from its states and carried values."""

import bisect
import dataclasses
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch

from pyro_emid.lifting.graph import Const, Node, ancestors
from pyro_emid.lifting.names import Stamp, stamps
from pyro_emid.lifting.reader import Run, Statement

_INLINED = 6  # a value that recurs over more rows than this is carried, not recomputed


@dataclass(frozen=True)
class Timeline:
    """The rows of one run.

    Attributes:
        length: The number of rows.
        rows: The row of each statement but the parameters, in program order.
        stamps: The series and time of each of them.
        parameters: The sampled sites that stay fixed over time.
        carried: The row of each computed value that is handed on from row to row.
        static: Computed values that depend only on parameters and serve many rows.
    """

    length: int
    rows: dict[Statement, int]
    stamps: dict[Statement, Stamp]
    parameters: list[Statement]
    carried: dict[Node, int]
    static: set[Node]


class Layouter:
    """Works out a `Timeline`. `named` sites are parameters; with `only`, no others are."""

    def __init__(self, run: Run, named: Collection[str], only: bool) -> None:
        self._named, self._only = named, only
        lengths = {len(tensor) for tensor in run.record.tensors().values() if tensor.dim()}
        statements = _without_imputation(run.statements)
        by_name = stamps([s.name for s in statements], lengths)
        self._stamps = {s: by_name[s.name] for s in statements}
        self._statements = self._unread_as_missing(statements)
        self._latent = {s.value: s for s in self._statements if s.role == "latent"}
        self._inputs = {s: [x for x in s.inputs() if type(x) is Node] for s in self._statements}
        self._nodes = ancestors(itertools.chain(self._latent, *self._inputs.values()))
        self._sources = {node: node.parents for node in self._nodes}
        """What each node is made from, also through a latent site."""
        self._sources.update({node: self._inputs[s] for node, s in self._latent.items()})

    def _unread_as_missing(self, statements: list[Statement]) -> list[Statement]:
        """`obs=None` in an observed series is a gap, unless something reads the draw."""
        observed = {self._stamps[s].series for s in statements if s.role == "observed"}
        suspects = [
            s for s in statements if s.role == "latent" and self._stamps[s].series in observed
        ]
        if not suspects:
            return statements
        read = set(ancestors(x for s in statements for x in s.inputs()))
        for s in suspects:
            if s.value not in read:
                s.role, s.value = "observed", Const(s.value.value)
                s.mask = Const(torch.zeros((), dtype=torch.bool, device=s.value.value.device))
        return statements

    def timeline(self) -> Timeline:
        timed = self._timed()
        times = sorted({self._stamps[s].time or 0.0 for s in timed if s.role != "deterministic"})
        rows = self._rows(timed, times)
        when, late = self._when(rows, timed)
        states = {s.value for s in timed if s.role == "latent"}
        reach = max([1, *(late.get(n, 0) - when[n] for n in states)])
        parameters = self._parameters(states, when, late, reach)
        moving = self._downstream(set(self._latent) - {s.value for s in parameters})
        serving = (
            n for n in self._nodes if n not in moving and late.get(n, 0) - when[n] > reach + 3
        )
        static = set(ancestors(serving))
        skipped = {s for s in rows if s.role == "deterministic" and s not in timed}
        skipped.update(parameters)
        kept = {s: row for s, row in rows.items() if s not in skipped}
        return Timeline(
            max(len(times), 1), kept, self._stamps, parameters, self._carried(when, static), static
        )

    def _timed(self) -> set[Statement]:
        """The statements whose number is a time, unlike those of `k1` and `k2`."""
        families: dict[tuple[str, bool], list[Statement]] = defaultdict(list)
        gap, gaps = 0, {}
        for s in self._statements:
            gap += s.role == "observed"
            if self._stamps[s].time is not None and s.name not in self._named:
                families[self._stamps[s].series, s.role == "deterministic"].append(s)
                gaps[s] = gap
        rows = max(map(len, families.values()), default=0)
        need = functools.cache(
            lambda: self._need({s: self._stamps[s].time or 0 for s in gaps if s.role != "latent"})
        )

        def in_order(members: list[Statement]) -> bool:
            return all(
                need().get(s.value, math.inf) >= (self._stamps[s].time or 0) - 1 for s in members
            )

        timed: set[Statement] = set()
        for (_, derived), members in families.items():
            if derived:
                counts = 2 * len(members) >= rows
            else:
                counts = (
                    any(s.role != "latent" for s in members)
                    or len({gaps[s] for s in members}) > 2
                    or (
                        len(members) >= max(rows - 1, 2) and (len(members) > 8 or in_order(members))
                    )
                )
            timed.update(members if counts else ())
        return timed

    def _need(self, rows: Mapping[Statement, float]) -> dict[Node, float]:
        """The earliest of `rows` that needs each node, also through a latent site."""
        need: dict[Node, float] = {}
        for s, row in rows.items():
            for node in self._inputs[s]:
                if need.get(node, math.inf) > row:
                    need[node] = row
        for node, sources in reversed(self._sources.items()):
            if sources and node in need:
                row = need[node]
                for source in sources:
                    if need.get(source, math.inf) > row:
                        need[source] = row
        return need

    def _rows(self, timed: set[Statement], times: list[float]) -> dict[Statement, int]:
        """By name; but never before a site that it reads, and a rare latent when it is needed."""
        counts: dict[str, int] = defaultdict(int)
        for s in timed:
            counts[self._stamps[s].series] += 1
        last = max(len(times) - 1, 0)
        rows = {
            s: min(bisect.bisect_left(times, self._stamps[s].time or 0.0), last)
            for s in timed
            if s.role != "latent" or 2 * counts[self._stamps[s].series] >= len(times)
        }
        need = self._need(rows) if any(s not in rows for s in self._latent.values()) else {}
        earliest: dict[Node, int] = {}
        nodes = iter(self._nodes)
        node = next(nodes, None)
        placed = {}
        for s in self._statements:
            while node is not None and node.order < s.order:
                earliest[node] = _latest(earliest, node.parents, 0)
                node = next(nodes, None)
            floor = _latest(earliest, self._inputs[s], 0)
            if s.role == "latent":
                default = int(need.get(s.value, floor if s not in timed else last))
                placed[s] = earliest[s.value] = max(floor, rows.get(s, default))
            else:
                placed[s] = max(floor, rows.get(s, 0))
        return placed

    def _when(
        self, rows: dict[Statement, int], timed: set[Statement]
    ) -> tuple[dict[Node, int], dict[Node, int]]:
        """The row that computes each node, and the last row that uses it directly."""
        counted = {s: row for s, row in rows.items() if s.role != "deterministic" or s in timed}
        need = self._need(counted)
        clock = [s for s in self._statements if s in timed]
        orders = [s.order for s in clock]
        when: dict[Node, int] = {}
        late: dict[Node, int] = {}
        for node in self._nodes:
            if node in self._latent:
                when[node] = rows[self._latent[node]]
                continue
            if node not in need:
                when[node] = 0
                continue
            row, upcoming = int(need[node]), bisect.bisect(orders, node.order)
            if 0 < upcoming < len(clock) and rows[clock[upcoming]] < row:
                row = rows[clock[upcoming]]
            when[node] = row = _latest(when, node.parents, row)
            for parent in node.parents:
                if late.get(parent, -1) < row:
                    late[parent] = row
        for s, row in counted.items():
            for node in self._inputs[s]:
                if late.get(node, -1) < row:
                    late[node] = row
        return when, late

    def _downstream(self, sources: set[Node]) -> set[Node]:
        found = set(sources)
        for node, parents in self._sources.items():
            if not found.isdisjoint(parents):
                found.add(node)
        return found

    def _parameters(
        self, states: set[Node], when: dict[Node, int], late: dict[Node, int], reach: int
    ) -> list[Statement]:
        """Latent sites that are read beyond the first step, or not at all, and their priors'."""
        moving = self._downstream(states)
        first = min((s.order for s in self._statements if s.role == "observed"), default=math.inf)
        lasting = [node for node, s in self._latent.items() if s.name in self._named]
        for node in () if self._only else self._nodes:
            if node in moving or (node.op is None and node not in self._latent):
                continue
            start = 0 if node in self._latent and node.order < first else when[node]
            if late.get(node, 0) - start > reach or (node in self._latent and node not in late):
                lasting.append(node)
        found: set[Node] = set()
        while lasting:
            fresh = [n for n in ancestors(lasting) if n in self._latent and n not in found]
            found.update(fresh)
            lasting = [x for n in fresh for x in self._inputs[self._latent[n]]]
        return [s for node, s in self._latent.items() if node in found]

    def _carried(self, when: dict[Node, int], static: set[Node]) -> dict[Node, int]:
        nodes = [n for n in self._nodes if n.op is not None and n not in static]
        depth = dict.fromkeys(nodes, 0)
        height = dict(depth)
        edges = [(p, n, when[p] < when[n]) for n in nodes for p in n.parents if p in depth]
        crossing = {parent for parent, _, crosses in edges if crosses}
        if not crossing:
            return {}
        for parent, node, crosses in edges:
            if depth[parent] + crosses > depth[node]:
                depth[node] = depth[parent] + crosses
        for parent, node, crosses in reversed(edges):
            if height[node] + crosses > height[parent]:
                height[parent] = height[node] + crosses
        return {n: when[n] for n in nodes if n in crossing and depth[n] + height[n] > _INLINED}


def _latest(rows: Mapping[Node, int], nodes: list[Node], row: int) -> int:
    """The last of `row` and the rows of `nodes`; thrice as quick as `max`."""
    for node in nodes:
        if rows[node] > row:
            row = rows[node]
    return row


def _without_imputation(statements: list[Statement]) -> list[Statement]:
    """Undo `obs_mask`, which makes three sites of one; keep its draw only if that is read."""
    names = {s.name for s in statements}
    stems = {n.removesuffix("_unobserved") for n in names if n.endswith("_unobserved")}
    stems = {stem for stem in stems if f"{stem}_observed" in names}
    if not stems:
        return statements
    kept = [s for s in statements if s.name not in stems]
    draws = [s for s in kept if s.name.removesuffix("_unobserved") in stems]
    read = set(ancestors(x for s in kept for x in s.inputs()))
    dropped = {s for s in draws if s.value not in read}
    for s in draws:
        s.mask = None  # where the value was measured, the draw is unused and integrates to one
    return [
        dataclasses.replace(s, name=stem)
        if (stem := s.name.removesuffix("_observed")) in stems
        else s
        for s in kept
        if s not in dropped
    ]
