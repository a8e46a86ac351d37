"""Indices between the rows of the chain and the user's records, series and sites."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_emid.lifting.recording.statements import Cut
from pyro_emid.lifting.rolling.templates import Key


@dataclass(frozen=True)
class ChainIndex:
    """The independent chains: one for each record, or for each member of its plate.

    Attributes:
        lengths: The rows of each.
        steps: For each, the row of the chain that each row of its data lies at, if an `sde` has
            put rows of its own between them.
        records: The record that each belongs to, ascending.
    """

    lengths: tuple[int, ...]
    steps: tuple[Tensor | None, ...]
    records: tuple[int, ...]

    def locate(self, row: int) -> tuple[int, int]:
        """The record that holds a row of the chain, and its row in the data."""
        chain, row = self._chain(row)
        return self.records[chain], row

    def describe(self, row: int) -> str:
        """A row of the chain in the user's terms, such as `row 3 of experiment 1`."""
        chain, row = self._chain(row)
        record = self.records[chain]
        member = f" of member {chain - self.records.index(record)}"
        experiment = f" of experiment {record}"
        return (
            f"row {row}{member * (self.records.count(record) > 1)}{experiment * any(self.records)}"
        )

    def spans(self) -> list[int]:
        """The rows of the chain in each record."""
        spans = [0] * (self.records[-1] + 1)
        for record, length in zip(self.records, self.lengths):
            spans[record] += length
        return spans

    def per_record(self, values: Tensor) -> list[Tensor]:
        """`(rows,)` values at the rows of each record's data; the least among a plate's members."""
        parts: list[list[Tensor]] = [[] for _ in self.spans()]
        for record, part, steps in zip(self.records, values.split(self.lengths), self.steps):
            parts[record].append(part if steps is None else part[steps])
        return [torch.nn.utils.rnn.pad_sequence(own, False, math.inf).amin(1) for own in parts]

    def _chain(self, row: int) -> tuple[int, int]:
        ends = list(itertools.accumulate(self.lengths))
        chain = min(bisect.bisect(ends, row), len(ends) - 1)
        row -= ends[chain] - self.lengths[chain]
        steps = self.steps[chain]
        return chain, row if steps is None else int((steps < row).sum())


class SiteLocation(NamedTuple):
    """Where a latent site, or the slice `cuts` of it, lies in a path.

    `rows` has one entry for each member of a plate, and `shape` is that of the whole site.
    """

    key: Key
    rows: Any
    shape: Sequence[int]
    cuts: tuple[Cut, ...] = ()

    def within(self, value: Tensor) -> Tensor:
        """A view of the slice in the site's value, with the members first."""
        for axis, index in self.cuts:
            value = value if index is None else value.narrow(axis, index, 1)
        members = tuple(axis for axis, index in self.cuts if index is None)
        return value.movedim(members, tuple(range(len(members))))


class Segment(NamedTuple):
    """The part of a series that belongs to one record, where the user knows it as `name`.

    Attributes:
        length: Its rows, which follow one another for each member in turn.
        members: The sizes of the plates, and `cuts` how its sites were sliced.
        spread: If its one site stands for many, their rows, and the number of rows.
    """

    record: int
    name: str
    length: int
    members: tuple[int, ...] = ()
    cuts: tuple[Cut, ...] = ()
    spread: tuple[list[int], int] | None = None

    def shown(self, value: Tensor, dim: int) -> Tensor:
        """Reshape the segment's entries along `dim` into rows, each shaped like the user's site."""
        value = value.unflatten(dim, (*self.members, self.length))
        for axis in (axis for axis, index in self.cuts if index is None):
            value = value.transpose(dim, axis).squeeze(dim)
        for axis in (axis for axis, index in self.cuts if index is not None):
            value = value.squeeze(axis)
        if self.spread is None:
            return value
        (rows, length), value = self.spread, value.squeeze(dim)
        if len(rows) == length:
            return value
        full = value.double().new_full(
            (*value.shape[:dim], length, *value.shape[dim + 1 :]), math.nan
        )
        return full.index_copy(dim, torch.tensor(rows, device=value.device), value.double())


@dataclass
class SeriesIndex:
    """Where one series lies. Its places are counted over all its segments, end to end.

    Attributes:
        lengths: The places in each of `segments`, and `size` those of all.
        latent: For each key that it has in the state, rows of the chain and their places.
    """

    shape: torch.Size
    dtype: torch.dtype
    segments: list[Segment] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    size: int = 0
    observed: bool = False
    latent: dict[Key, tuple[list[Any], list[Any]]] = field(default_factory=dict)

    def extend(self, segment: Segment) -> int:
        """Add a segment, and return its first place."""
        self.segments.append(segment)
        self.lengths.append(segment.length * math.prod(segment.members))
        self.size += self.lengths[-1]
        return self.size - self.lengths[-1]

    def lies_at(self, key: Key, rows: Any, places: Any) -> None:
        """Note that the state's columns `key` hold these places at these rows."""
        for part, value in zip(self.latent.setdefault(key, ([], [])), (rows, places)):
            part.extend(value.tolist() if isinstance(value, Tensor) else [value])
