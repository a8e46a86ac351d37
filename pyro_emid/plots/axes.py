"""What the plots share: axes, time scales, and labels that stay plain text."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor


def axes(ax: Axes | None) -> Axes:
    """`ax`, or those of a new figure of matplotlib's default size."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def grid(rows: int, columns: int, panel: tuple[float, float], **options: Any) -> np.ndarray:
    """`(rows, columns)` axes on a new figure, each of about `panel` inches."""
    size = max(panel[0] * columns, 6.0), max(panel[1] * rows + 0.6, 3.2)
    return plt.subplots(
        rows, columns, squeeze=False, figsize=size, layout="constrained", **options
    )[1]


def plain(text: Any) -> str:
    """A user's name, which matplotlib must read neither as mathematics nor as hidden."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def array(tensor: Tensor) -> np.ndarray:
    """For matplotlib, which leaves out NaN but not infinity."""
    values = tensor.detach().cpu().double().numpy()
    return np.where(np.isfinite(values), values, np.nan)


def time_axis(ax: Axes, index: pd.Index) -> Any:
    """Label the horizontal axis for `index`, and return the positions of its rows."""
    name = plain(index.name or "time")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
        ax.set_xlabel(name)
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel(f"{name} (s)")
        return index.total_seconds().to_numpy()
    numeric = index.dtype.kind in "iuf" and index.is_monotonic_increasing
    ax.set_xlabel(plain(index.name) if numeric and index.name else "row")
    return index.to_numpy() if numeric else np.arange(len(index))


def band(ax: Axes, line: Line2D, ends: Tensor, label: str | None = None) -> None:
    """Shade around `line`, between the two rows of `ends`."""
    lower, upper = array(ends)
    ax.fill_between(
        line.get_xdata(), lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=label
    )


def count_axis(ax: Axes, label: str) -> None:
    """Label a horizontal axis of whole numbers."""
    ax.set_xlabel(label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def legend(ax: Axes) -> None:
    """Above the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[0])
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(count, 5),
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )


def choose(name: Any, known: Iterable[str], what: str) -> str:
    """One of `known`: the first, or by name or position."""
    known = list(known)
    if name in known:
        return name
    position = 0 if name is None else name
    if isinstance(position, int) and 0 <= position < len(known):
        return known[position]
    raise ValueError(f"There is no {what} {name!r}; choose from {known}.")
