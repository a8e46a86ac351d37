"""Timestamped signals out of wide frames, series and long tag/time/value tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_emid.data.stamps import Clock, read_stamps
from pyro_emid.data.tables import numbers
from pyro_emid.errors import DataError


@dataclass(frozen=True)
class Signal:
    """Samples in order of time, then of their place in the table, without exact repeats."""

    ticks: np.ndarray
    values: np.ndarray
    counts: dict[str, int]
    """The samples that there were, and those dropped so far, by reason."""


@dataclass(frozen=True)
class Layout:
    """How to read the tables; see `align`."""

    time: Any
    tag: Any
    value: Any
    tz: Any
    time_format: str | None


def read_signals(
    source: Any, names: Sequence[Any], layout: Layout
) -> tuple[Clock, dict[Any, Signal]]:
    """The signals called `names`. One that is in several tables is joined."""
    if (layout.tag is None) != (layout.value is None):
        raise DataError("A long table needs both `tag` and `value`, the names of those columns.")
    pieces: dict[Any, list[tuple[np.ndarray, ...]]] = {name: [] for name in names}
    clocks, known = [], []
    for table in _tables(source):
        times = _times(table, layout.time)
        if layout.tag is not None and layout.tag in table:
            codes, tags = _tag_codes(table[layout.tag])
            known += tags
            wanted = np.isin(codes, [tags.index(name) for name in names if name in tags])
            if not wanted.all():
                table, times, codes = table[wanted], times[wanted], codes[wanted]
            values = numbers(_column(table, layout.value, "value"), table[layout.tag])
            rows = {n: np.flatnonzero(codes == tags.index(n)) for n in names if n in tags}
            found = {name: (at, values[at]) for name, at in rows.items()}
        else:
            known += list(table.columns)
            codes, every = np.zeros(len(table), dtype=int), np.arange(len(table))
            found = {
                n: (every, numbers(_column(table, n, "a signal"))) for n in names if n in table
            }
        if found and len(table):
            stamps = read_stamps(times, codes, layout.tz, layout.time_format)
            clocks.append(stamps.clock)
            for name, (at, cells) in found.items():
                pieces[name].append(
                    (stamps.ticks[at], cells, stamps.blank[at], stamps.ambiguous[at])
                )
    for name, parts in pieces.items():
        if not parts:
            raise DataError(
                f"There are no samples of {name!r}. The tables have {known[:20]}. For a long "
                "table, name its columns with `tag`, `time` and `value`."
            )
    if len({(clock.kind, clock.zone is None) for clock in clocks}) > 1:
        kinds = sorted({f"{c.kind}s{' with a zone' if c.zone else ''}" for c in clocks})
        raise DataError(
            f"The tables mix kinds of time: {' and '.join(kinds)}. Convert them to one kind; "
            "`tz` gives a zone to dates that have none."
        )
    joined = {name: map(np.concatenate, zip(*parts)) for name, parts in pieces.items()}
    return clocks[0], {name: _tidy(name, *columns) for name, columns in joined.items()}


def _tables(source: Any) -> Iterator[pd.DataFrame]:
    if isinstance(source, pd.DataFrame):
        yield source
    elif isinstance(source, pd.Series):
        yield source.to_frame()
    elif isinstance(source, Mapping):
        for name, item in source.items():
            yield from _tables(item.rename(name) if isinstance(item, pd.Series) else item)
    elif isinstance(source, list | tuple):
        for item in source:
            yield from _tables(item)
    else:
        raise DataError(
            "Signals come as pandas frames or series, or a list or dict of them; "
            f"got a {type(source).__name__}."
        )


def _column(table: pd.DataFrame, name: Any, role: str) -> pd.Series:
    count = list(table.columns).count(name)
    if count != 1:
        raise DataError(
            f"{name!r} is named as {role}, and the table has {count or 'no'} columns of that name. "
            f"Its columns are {list(table.columns)[:20]}."
        )
    return table[name]


def _times(table: pd.DataFrame, name: Any) -> pd.Series:
    if name is not None and name in table:
        return _column(table, name, "time")
    index = table.index
    # Row numbers, even when filtered or shuffled, must not be taken for times.
    if index.dtype.kind in "iu" and index.name is None and (name is not None or table.shape[1] > 1):
        raise DataError(
            f"The table with columns {list(table.columns)[:20]} has no times. Name the column that "
            "holds them with `time`, or make it the index."
        )
    return pd.Series(index)


def _tag_codes(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """A code for each row and the tag of each code, with the padding of text taken off."""
    codes, raw = pd.factorize(column)
    trimmed = pd.Series([tag.strip() if isinstance(tag, str) else tag for tag in raw], dtype=object)
    merged, tags = pd.factorize(trimmed)
    return np.append(merged, -1)[codes], list(tags)


def _tidy(
    name: Any, ticks: np.ndarray, values: np.ndarray, no_time: np.ndarray, ambiguous: np.ndarray
) -> Signal:
    blank = no_time | np.isnan(values)
    counts = {"samples": len(ticks), "blank": blank.sum(), "ambiguous": (ambiguous & ~blank).sum()}
    usable = np.flatnonzero(~(blank | ambiguous))
    if not len(usable):
        raise DataError(f"{name!r} has no sample with both a time and a value. Leave it out.")
    order = usable[np.argsort(ticks[usable], kind="stable")]
    ticks, values = ticks[order], values[order]
    tied = ticks[1:] == ticks[:-1]
    shared = np.flatnonzero(np.r_[tied, False] | np.r_[False, tied])
    pairs = pd.DataFrame({"tick": ticks[shared], "value": values[shared]})
    repeats = shared[pairs.duplicated(keep="last").to_numpy()]
    counts["duplicate"] = len(repeats)
    return Signal(np.delete(ticks, repeats), np.delete(values, repeats), counts)
