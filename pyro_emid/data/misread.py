"""Why a table lacks the columns that its file has: `read_csv` was not told the file's layout."""

import csv
import re
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from pyro_emid.data import numerals

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_LINES_READ = 200


def misreading(table: pd.DataFrame, names: Collection[Any]) -> str | None:
    """The cause and the cure, if a line of the file holds `names` and has not become the header."""
    wanted, lines = set(map(str, names)), list(_lines(table))
    readings = [
        (len(wanted & {cell.strip() for cell in _split(line, sep)}), -number, -rank, sep)
        for number, line in enumerate(lines)
        for rank, sep in enumerate([None, *_SEPARATORS])
    ]
    count, number, _, sep = max(readings, key=lambda reading: reading[:3])
    if count <= len(wanted & set(lines[0])):
        return None
    causes, cure, header = [], [], -number
    if header == 1 and lines[0][0].strip('"').startswith("sep="):
        causes, cure = ["begins with a sep= line"], ["skiprows=1"]
    elif header:
        causes = [f"has {header} title row(s), besides any blank ones that skiprows would count"]
        cure = [f"header={header}"]
    if sep is not None:
        causes.append(f"has its columns separated by {_SEPARATORS[sep]}")
        cure.append(r"sep=r'\s+'" if sep == " " else f"sep={sep!r}")
        cells = [c for line in lines[header + 1 :] for c in _split(line, sep)]
        cells = [cell for cell in cells if numerals.is_numeral(cell)]
        if sep != "," and numerals.decimal_marks(cells) == [","]:
            causes.append("has decimal commas")
            cure += numerals.options(cells, ",")
    return f"The file {' and '.join(causes)}. Read it with `{', '.join(cure)}`." if cure else None


def shifted(table: pd.DataFrame, time: Any) -> bool:
    """Whether rows that end in a separator have put the file's first column in the index."""
    index = table.index
    if time not in table.columns[:-1] or index.nlevels > 1 or index.name is not None:
        return False
    if table.iloc[:, -1].notna().any() or not len(table):
        return False
    if index.dtype.kind not in "iu":
        return index.dtype.kind not in "mM"
    times = table.iloc[:, 0]  # the index could as well be row numbers
    rising = times.is_monotonic_increasing or times.is_monotonic_decreasing
    return times.name == time and times.dtype.kind == "f" and times.notna().all() and not rising


def _lines(table: pd.DataFrame) -> Iterator[list[str]]:
    """The fields of the first lines, as near as can be told. Surplus ones went to the index."""
    yield [re.sub(r"^Unnamed: \d+$", "", str(name)) for name in table.columns]
    head = table.head(_LINES_READ)
    numbered = isinstance(head.index, pd.RangeIndex)
    for label, *cells in head.itertuples(name=None):
        front = () if numbered else label if isinstance(label, tuple) else (label,)
        fields = [cell for cell in (*front, *cells) if pd.isna(cell) is not True]
        yield [str(cell).removesuffix(".0" * isinstance(cell, float)) for cell in fields]


def _split(fields: list[str], sep: str | None) -> list[str]:
    if sep is None:
        return fields
    line = re.sub(r"[\r\n\0]", " ", ",".join(fields))[:100_000]
    return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])
