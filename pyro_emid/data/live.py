"""One row of live data, as a soft sensor is given it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid.data.records import as_tensor
from pyro_emid.errors import DataError


def read_row(
    row: int,
    y: Any,
    u: Any,
    names: Sequence[tuple[str, ...] | None],
    sizes: Sequence[int],
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """`y` and `u` as flat tensors of `sizes`; a mapping or a series is read by its `names`."""
    y = _read("y", [math.nan] * sizes[0] if y is None else y, names[0], sizes[0], device)
    u = _read("u", [] if u is None else u, names[1], sizes[1], device)
    if y.isinf().any() or not u.isfinite().all():
        raise DataError(
            f"Row {row} has y = {y.tolist()} and u = {u.tolist()}. An output is a number "
            "or NaN, and an input is a number; repeat its last value if it is missing."
        )
    return y, u


def _read(
    name: str, given: Any, names: tuple[str, ...] | None, size: int, device: torch.device
) -> Tensor:
    if names is not None and hasattr(given, "items"):
        named = {str(key): value for key, value in given.items()}
        if not named.keys() <= set(names):
            raise DataError(f"{name} has the columns {list(named)}; the fit has {list(names)}.")
        given = [named.get(column) for column in names]
    if isinstance(given, list | tuple):
        given = [math.nan if value is None else value for value in given]
    try:
        row = torch.as_tensor(as_tensor(given), dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError):
        raise DataError(f"{name} must be one row of numbers; got {given!r}.") from None
    if row.numel() != size:
        raise DataError(
            f"{name} has shape {tuple(row.shape)}; one row of the model has {size} values."
        )
    return row.reshape(-1).clone()
