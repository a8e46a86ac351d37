"""Lay a plain loop out in rows, and tell its parameters from its states and carried values."""

import bisect
import dataclasses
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
        self._nodes = ancestors(x for s in self._statements for x in (*s.inputs(), s.value))
        self._parents = {node: node.parents() for node in self._nodes}
        self._latent = {s.value: s for s in self._statements if s.role == "latent"}
        self._inputs = {s: [x for x in s.inputs() if type(x) is Node] for s in self._statements}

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
        need = self._need({s: self._stamps[s].time or 0 for s in gaps if s.role != "latent"})
        timed: set[Statement] = set()
        for (_, derived), members in families.items():
            if derived:
                counts = 2 * len(members) >= rows
            else:
                in_order = all(
                    need.get(s.value, math.inf) >= (self._stamps[s].time or 0) - 1 for s in members
                )
                counts = (
                    any(s.role != "latent" for s in members)
                    or len({gaps[s] for s in members}) > 2
                    or (len(members) >= max(rows - 1, 2) and (in_order or len(members) > 8))
                )
            timed.update(members if counts else ())
        return timed

    def _need(self, rows: Mapping[Statement, float]) -> dict[Node, float]:
        """The earliest of `rows` that needs each node, also through a latent site."""
        need: dict[Node, float] = {}
        for s, row in rows.items():
            for node in self._inputs[s]:
                need[node] = min(row, need.get(node, row))
        for node in reversed(self._nodes):
            if node in need:
                site = self._latent.get(node)
                for parent in self._parents[node] if site is None else self._inputs[site]:
                    need[parent] = min(need[node], need.get(parent, math.inf))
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
        need = self._need(rows)
        earliest: dict[Node, int] = {}
        nodes = iter(self._nodes)
        node = next(nodes, None)
        placed = {}
        for s in self._statements:
            while node is not None and node.order < s.order:
                earliest[node] = max([0, *(earliest[p] for p in self._parents[node])])
                node = next(nodes, None)
            floor = max([0, *(earliest[x] for x in self._inputs[s])])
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
            upcoming = bisect.bisect(orders, node.order)
            row = need.get(node, math.inf)
            if node in self._latent:
                row = rows[self._latent[node]]
            elif 0 < upcoming < len(clock):
                row = min(row, rows[clock[upcoming]])
            if node not in need and node not in self._latent:
                when[node] = 0
                continue
            when[node] = row = max([int(row), *(when[p] for p in self._parents[node])])
            for parent in self._parents[node]:
                late[parent] = max(row, late.get(parent, 0))
        for s, row in counted.items():
            for node in self._inputs[s]:
                late[node] = max(row, late.get(node, 0))
        return when, late

    def _downstream(self, sources: set[Node]) -> set[Node]:
        found = set(sources)
        for node in self._nodes:
            site = self._latent.get(node)
            parents = self._parents[node] if site is None else self._inputs[site]
            if any(parent in found for parent in parents):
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
        crossing = set()
        for node in nodes:
            for parent in self._parents[node]:
                if parent in depth:
                    crosses = when[parent] < when[node]
                    depth[node] = max(depth[node], depth[parent] + crosses)
                    crossing.update([parent] if crosses else [])
        for node in reversed(nodes):
            for parent in self._parents[node]:
                if parent in height:
                    crosses = when[parent] < when[node]
                    height[parent] = max(height[parent], height[node] + crosses)
        return {n: when[n] for n in nodes if n in crossing and depth[n] + height[n] > _INLINED}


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
