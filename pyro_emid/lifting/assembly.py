"""Lay the runs of a program end to end, as templates over one axis of rows."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.lifting.chain import Places
from pyro_emid.lifting.graph import Node, ancestors
from pyro_emid.lifting.reader import Run, Statement
from pyro_emid.lifting.roller import Roller, Scope
from pyro_emid.lifting.templates import Key, Template
from pyro_emid.lifting.timeline import Timeline

_MOST_TEMPLATES = 200
_LONG_REACH = 32


@dataclass
class SeriesIndex:
    """Where one series lies. Its places are counted over all records, end to end.

    Attributes:
        lengths: Its rows in each record.
        latent: For each key that it has in the state, rows of the chain and their places.
    """

    shape: torch.Size
    dtype: torch.dtype
    lengths: list[int]
    observed: bool = False
    latent: dict[Key, tuple[list[Any], list[Any]]] = field(default_factory=dict)


class Assembly:
    """Templates for the transitions, the other sites and the priors of all records."""

    def __init__(self, count: int, device: torch.device, as_data: bool) -> None:
        self._count, self._device = count, device
        self._transitions, self._outputs, self._priors = (Roller(device, as_data) for _ in range(3))
        self._lengths: list[int] = []
        self._steps: list[Tensor | None] = []
        self._with_prior: set[str] = set()
        self.examples: dict[Key, Tensor] = {}
        """A valid value for each key of the state."""
        self.series: dict[str, SeriesIndex] = {}
        self.latent: list[dict[str, tuple[Key, int]]] = []
        """For each record, the key and chain row of each latent site of a plain loop."""

    @property
    def places(self) -> Places:
        return Places(tuple(self._lengths), tuple(self._steps))

    def templates(self) -> tuple[list[Template], list[Template], list[Template]]:
        return self._transitions.templates(), self._outputs.templates(), self._priors.templates()

    def add(self, run: Run, timeline: Timeline) -> None:
        parameters: dict[Any, str] = {
            **run.params,
            **{s.value: s.name for s in timeline.parameters},
        }
        self._add_priors(parameters, timeline.parameters)
        self.latent.append({})
        if run.series is None:
            self._add_loop(run, timeline, parameters)
        else:
            self._add_series(run, timeline, parameters)
        if len(self._transitions) + len(self._outputs) > _MOST_TEMPLATES + 4 * self._count:
            raise ModelError(
                f"The rows of the model do too many different things to be batched (near site "
                f"{run.statements[-1].name!r}). Let every row do the same tensor operations: no "
                "slices or sums that grow with time, and no new function or class for each row."
            )

    def _add_priors(self, parameters: Mapping[Any, str], sampled: Sequence[Statement]) -> None:
        # A parameter's prior counts once, however many experiments declare it.
        fresh = {s: s.name for s in sampled if s.name not in self._with_prior}
        if fresh:
            self._priors.add(Scope(parameters, {}, set()), 0, 0, fresh)
            self._with_prior.update(fresh.values())

    def _index(self, name: str, like: Tensor, length: int) -> tuple[SeriesIndex, int]:
        """The index of a series, and the place where this record's part of it starts."""
        index = self.series.setdefault(name, SeriesIndex(like.shape, like.dtype, [0] * self._count))
        index.lengths[len(self._lengths)] = length
        return index, sum(index.lengths[: len(self._lengths)])

    def _key(self, name: Any, value: Tensor) -> Key:
        key = (name, value.numel())
        self.examples.setdefault(key, value)
        return key

    def _add_series(self, run: Run, timeline: Timeline, parameters: Mapping[Any, str]) -> None:
        found = run.series
        assert found is not None
        offset, length, steps = sum(self._lengths), found.series.length, found.series.steps
        key = self._key(("x", 0), found.initial.value.value)
        placed = {found.before: (key, 0), found.state: (key, 1)}
        inputs = (x for s in (found.transition, found.emission) if s for x in s.inputs())
        scope = Scope(parameters, placed, _of_parameters(inputs, parameters))
        rows = torch.arange(offset, offset + length, device=self._device)
        self._transitions.add(scope, 0, rows[:1], {found.initial: key}, places=rows[:1])
        if found.transition is not None:
            self._transitions.add(scope, 1, rows[1:], {found.transition: key}, places=rows[1:])
        measured = rows if steps is None else rows[steps]
        own = torch.arange(len(measured), device=self._device)
        index, start = self._index("x", found.initial.value.value, len(measured))
        for part, value in zip(index.latent.setdefault(key, ([], [])), (measured, own + start)):
            part.append(value)
        index, start = self._index("y", found.emission.value.value, len(measured))
        index.observed = True
        self._outputs.add(scope, 1, measured, {found.emission: "y"}, places=own + start)
        for site in timeline.rows:
            if site.role != "deterministic":
                self._outputs.add(scope, 0, rows[:1], {site: site.name}, places=rows[:1] * 0 - 1)
        self._lengths.append(length)
        self._steps.append(steps)

    def _add_loop(self, run: Run, timeline: Timeline, parameters: Mapping[Any, str]) -> None:
        offset = sum(self._lengths)
        latent: dict[int, dict[Statement, Key]] = defaultdict(dict)
        carried: dict[int, list[Node]] = defaultdict(list)
        placed: dict[Any, tuple[Key, int]] = {}
        repeats: Counter[tuple[str, int]] = Counter()
        for site, row in timeline.rows.items():
            if site.role == "latent":
                series = timeline.stamps[site].series
                key = self._key((series, repeats[series, row]), site.value.value)
                repeats[series, row] += 1
                latent[row][site], placed[site.value] = key, (key, row)
                self.latent[-1][site.name] = (key, offset + row)
        for node, row in timeline.carried.items():
            placed[node] = (self._key(len(carried[row]), node.value), row)
            carried[row].append(node)
        scope = Scope(parameters, placed, timeline.static)
        for row in sorted({*latent, *carried}):
            self._transitions.add(scope, row, offset + row, latent[row], carried[row])
        places = self._place(run, timeline)
        for site, row in timeline.rows.items():
            series, place = timeline.stamps[site].series, places.get(site, -1)
            if site.role != "latent":
                self._outputs.add(scope, row, offset + row, {site: series}, places=place)
            elif place >= 0:
                found = self.series[series].latent.setdefault(latent[row][site], ([], []))
                found[0].append(offset + row)
                found[1].append(place)
        self._lengths.append(timeline.length)
        self._steps.append(None)

    def _place(self, run: Run, timeline: Timeline) -> dict[Statement, int]:
        """A series with a site for each row of the data stands as it is; others go by row."""
        members: dict[str, list[Statement]] = defaultdict(list)
        for site in timeline.rows:
            if site.role != "factor":
                members[timeline.stamps[site].series].append(site)
        data = {len(tensor) for tensor in run.record.tensors().values() if tensor.dim()}
        places = {}
        for name, sites in members.items():
            like = sites[-1].value.value
            known = self.series.get(name)
            size = like.numel() if known is None else known.shape.numel()
            sites = [site for site in sites if site.value.value.numel() == size]
            sites.sort(key=lambda site: timeline.stamps[site].time or 0)
            rows = [timeline.rows[site] for site in sites]
            untimed = all(timeline.stamps[site].time is None for site in sites)
            if untimed or len(sites) in data or len(set(rows)) < len(rows):
                own, length = list(range(len(sites))), len(sites)
            else:
                # An initial state may stand one row before the data.
                early = (
                    timeline.length not in data and timeline.length - 1 in data and 0 not in rows
                )
                own, length = [row - early for row in rows], timeline.length - early
            index, start = self._index(name, like, length)
            index.observed |= any(site.role == "observed" for site in sites)
            places.update({site: start + i for site, i in zip(sites, own)})
        return places


def _of_parameters(operands: Any, parameters: Mapping[Any, str]) -> set[Node]:
    """The nodes behind `operands` that depend on parameters alone."""
    found: set[Node] = set()
    for node in ancestors(operands):
        if node in parameters or (node.op is not None and all(p in found for p in node.parents)):
            found.add(node)
    return found


def reach_of(templates: Sequence[Template], lengths: Sequence[int]) -> int:
    """How far back any step reads."""
    reach = 1
    for template in templates:
        for key, lag, *_ in template.instructions("read"):
            reach = max(reach, lag)
            if lag > _LONG_REACH and 2 * lag > max(lengths):
                source = "a carried value" if isinstance(key[0], int) else repr(key[0][0])
                raise ModelError(
                    f"Site {(*template.names[0], '?')[0]!r} reads {source} from {lag} rows back, "
                    "so the model is not a chain. Observe each row at a site of its own, inside "
                    "the loop; name a site that stays fixed over time in `parameters`."
                )
    return reach
