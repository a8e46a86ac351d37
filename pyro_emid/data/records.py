"""A record is one call of the model: its arguments, as float64 tensors, and their labels."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_emid.data.tables import Labels, as_array, check_rows, seconds, uneven_steps
from pyro_emid.errors import DataError, warn

_PLAIN = (torch.Tensor, int, float, str, type(None))  # records own their tensors


class Experiments(Sequence[tuple[Any, ...]]):
    """Several records that share their parameters.

    Each item is the tuple of arguments for one call of the model, and may have any length::

        estimator.fit(Experiments([(y1, u1), (y2, u2)]))

    Keyword arguments given beside an `Experiments` go to every call.
    """

    def __init__(self, calls: Iterable[Any]) -> None:
        self._calls = [call if isinstance(call, tuple) else (call,) for call in calls]
        if not self._calls:
            raise DataError("Experiments is empty. Give it one tuple of arguments for each record.")

    def __getitem__(self, index: Any) -> Any:
        return self._calls[index]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return iter(self._calls)

    def __len__(self) -> int:
        return len(self._calls)

    def __repr__(self) -> str:
        return f"Experiments({len(self)} records)"


@dataclass(frozen=True)
class Record:
    """The arguments of one call of the model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)
    labels: dict[int | str, Labels] = field(default_factory=dict)
    """Of the arguments that came from pandas, by position or keyword."""

    def labels_of(self, data: torch.Tensor) -> Labels:
        """The labels of the argument that holds `data`, to name its rows and columns.

        They are empty, and name by position, if it is no argument or did not come from pandas.
        """
        tensors = self.tensors()
        for key, labels in self.labels.items():
            given = tensors[key]
            alike = given.shape[:1] == data.shape[:1] and given.numel() == data.numel()
            if alike and same_cells(given.reshape(data.shape), data.to(given.device)):
                return labels
        return Labels()

    def tensors(self) -> dict[int | str, torch.Tensor]:
        """The tensor arguments, by position or keyword."""
        named: list[tuple[int | str, Any]] = [*enumerate(self.args), *self.kwargs.items()]
        return {key: value for key, value in named if isinstance(value, torch.Tensor)}

    def copy(self) -> "Record":
        """A record that later changes to these tensors do not reach."""
        return self.replace({key: tensor.clone() for key, tensor in self.tensors().items()})

    def replace(self, changes: Mapping[int | str, Any]) -> "Record":
        """A record with the arguments at these positions or keywords changed."""
        return dataclasses.replace(
            self,
            args=tuple(changes.get(i, arg) for i, arg in enumerate(self.args)),
            kwargs={key: changes.get(key, value) for key, value in self.kwargs.items()},
        )


def same_cells(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Whether two tensors have the same shape, values and gaps."""
    return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())


def same_data(old: Sequence[Record], new: Sequence[Record]) -> bool:
    """Whether two lists of records hold equal arguments."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
            return a.device == b.device and same_cells(a, b)
        return a is b or (isinstance(a, int | float | str) and type(a) is type(b) and a == b)

    return len(old) == len(new) and all(
        len(a.args) == len(b.args)
        and a.kwargs.keys() == b.kwargs.keys()
        and all(map(same, a.args, b.args))
        and all(same(value, b.kwargs[key]) for key, value in a.kwargs.items())
        for a, b in zip(old, new)
    )


def interchangeable(old: Sequence[Record], new: Sequence[Record]) -> bool:
    """`same_data`, under the same labels, and with no argument that may have changed in place."""
    return same_data(old, new) and all(
        all(isinstance(v, _PLAIN) for v in (*b.args, *b.kwargs.values()))
        and a.labels.keys() == b.labels.keys()
        and all(labels.equals(b.labels[key]) for key, labels in a.labels.items())
        for a, b in zip(old, new)
    )


def as_tensor(value: Any) -> Any:
    """Turn an array or a table into a tensor, floats into float64 and masked cells into NaN.

    Anything else passes through: a model may take arguments that are not data.
    """
    if isinstance(value, pd.Index):
        value = pd.Series(value)
    if isinstance(value, pd.Series) and value.dtype == bool:
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUmM" and value.ndim in (1, 2):
        value = pd.Series(value) if value.ndim == 1 else pd.DataFrame(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        value = as_array(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # torch takes only native byte order, and does little with wide unsigned integers.
        dtype = {"b": np.bool_, "f": np.float64}.get(value.dtype.kind, np.int64)
        value = torch.from_numpy(np.array(value, dtype=dtype, order="C"))
    if isinstance(value, torch.Tensor) and value.is_floating_point():
        return value.detach().to(torch.float64)
    return value


def as_records(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[list[Record], bool]:
    """The records in a method's arguments, and whether they came as `Experiments`."""
    several = any(isinstance(arg, Experiments) for arg in (*args, *kwargs.values()))
    if several and (len(args) != 1 or not isinstance(args[0], Experiments)):
        raise DataError(
            "Experiments must be the only positional argument. Put each record's arguments in "
            "its tuple, and pass shared ones by keyword."
        )
    return [_record(call, kwargs) for call in (args[0] if several else [args])], several


def own_records(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[list[Record], bool]:
    """As `as_records`, but copies, for what goes back to its data long after the call."""
    records, several = as_records(args, kwargs)
    return [record.copy() for record in records], several


def _record(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Record:
    named: list[tuple[int | str, Any]] = [*enumerate(args), *kwargs.items()]
    labels = {key: Labels.of(v) for key, v in named if isinstance(v, pd.DataFrame | pd.Series)}
    check_rows(labels)
    converted = {key: as_tensor(value) for key, value in kwargs.items()}
    record = Record(tuple(as_tensor(arg) for arg in args), converted, labels)
    _warn_of_uneven_rows(record)
    return record


def check_columns(fitted: Record, new: Record) -> None:
    """Refuse a table that has a column of the fitted one in another place."""
    for key, labels in new.labels.items():
        before = fitted.labels.get(key, Labels()).columns or ()
        for position, name in enumerate(labels.columns or ()):
            homes = [k for k, old in fitted.labels.items() if name in (old.columns or ())]
            if before and homes and key not in homes and not name.isdigit():
                raise DataError(
                    f"Argument {key!r} has the column {name!r}, which the fit had in argument "
                    f"{homes[0]!r}. Pass the arguments in the order of the fit."
                )
            if name in before and before[position : position + 1] != (name,):
                raise DataError(
                    f"Argument {key!r} has the columns {list(labels.columns or ())}, where the "
                    f"fit had {list(before)}. Put them in that order."
                )


def _warn_of_uneven_rows(record: Record) -> None:
    """Warn of a time index that skips, unless the model is told the times."""
    for labels in record.labels.values():
        times = seconds(labels.index)
        if times is None or len(times) < 3:
            continue
        steps, uneven = np.diff(times), uneven_steps(times)
        # An index with a frequency, such as business days, is uneven on purpose.
        if not uneven.any() or getattr(labels.index, "freq", None) is not None:
            continue
        arguments = [t.double() for t in record.tensors().values() if t.shape == times.shape]
        given = [tensor.diff().cpu().numpy() for tensor in arguments]
        if not any(
            d.sum() > 0 and np.allclose(d * steps.sum() / d.sum(), steps, 1e-3) for d in given
        ):
            warn(
                f"The time index is uneven at {labels.row(1 + int(uneven.argmax()))}, and a model "
                "takes rows as equal steps. Keep missing rows as NaN: `align` puts them back."
            )
            return


def device_of(records: Sequence[Record]) -> torch.device:
    """The device of the data, where all work happens."""
    devices = {tensor.device for record in records for tensor in record.tensors().values()}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise DataError(f"The data is spread over {names}. Move it all to one device.")
    return devices.pop() if devices else torch.device("cpu")
