"""Series and times from site names: `x_12` is time 12 of the series `x`."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import groupby
from typing import NamedTuple

_NUMBER = re.compile(r"((?:(?<=[_\[({ ])-)?\d+(?:\.\d+)?)")
_BRACKETS = re.compile(r"\[\]|\(\)|\{\}")
_SEPARATORS = "_-./:, ="


class Stamp(NamedTuple):
    """A site's series, and its time if its name holds one."""

    series: str
    time: float | None


def stamps(names: Iterable[str], lengths: Collection[int]) -> dict[str, Stamp]:
    """Split each name. Of several numbers, time is the one that counts as the data's rows do."""
    patterns: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(dict)
    for name in names:
        pieces = _NUMBER.split(name)
        patterns[tuple(pieces[::2])][name] = pieces
    found = {}
    for texts, members in patterns.items():
        if len(texts) == 1:
            found.update({name: Stamp(name, None) for name in members})
            continue
        counts = {i: len({p[i] for p in members.values()}) for i in range(1, 2 * len(texts) - 1, 2)}
        at = max((n in lengths or n + 1 in lengths, n, i) for i, n in counts.items())[2]
        series: dict[tuple[str, str], str] = {}
        for name, pieces in members.items():
            around = "".join(pieces[:at]), "".join(pieces[at + 1 :])
            if around not in series:
                series[around] = _join(*around)
            found[name] = Stamp(series[around], float(pieces[at]))
    return found


def outer_numbers(names: Iterable[str]) -> dict[str, int]:
    """For names in the program's order: the number that changes, and never comes back."""
    patterns: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(dict)
    for name in names:
        pieces = re.split(r"(\d+)", name)
        patterns[tuple(pieces[::2])][name] = list(map(int, pieces[1::2]))
    found: dict[str, int] = {}
    for members in patterns.values():
        for column in zip(*members.values()):
            if 1 < len(set(column)) == len(list(groupby(column))):
                found.update(zip(members, column))
                break
    return found


def _join(before: str, after: str) -> str:
    if not after or after[0] in _SEPARATORS:
        before = before.rstrip(_SEPARATORS)
    return _BRACKETS.sub("", before + after).strip(_SEPARATORS)
