"""A record is one call of the model: its arguments, as float64 tensors, and their labels."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pyro_emid.errors import DataError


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

    def tensors(self) -> dict[int | str, torch.Tensor]:
        """The tensor arguments, by position or keyword."""
        named: list[tuple[int | str, Any]] = [*enumerate(self.args), *self.kwargs.items()]
        return {key: value for key, value in named if isinstance(value, torch.Tensor)}

    def replace(self, changes: Mapping[int | str, Any]) -> "Record":
        """A record with the arguments at these positions or keywords changed."""
        return dataclasses.replace(
            self,
            args=tuple(changes.get(i, arg) for i, arg in enumerate(self.args)),
            kwargs={key: changes.get(key, value) for key, value in self.kwargs.items()},
        )


def as_tensor(value: Any) -> Any:
    """Turn an array into a tensor, floats into float64 and masked cells into NaN.

    Anything else passes through: a model may take arguments that are not data.
    """
    if isinstance(value, np.ma.MaskedArray):
        value = value.astype(np.float64).filled(np.nan)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(np.array(value))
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
    shared = {key: as_tensor(value) for key, value in kwargs.items()}
    calls = args[0] if several else [args]
    return [Record(tuple(as_tensor(arg) for arg in call), shared) for call in calls], several


def device_of(records: Sequence[Record]) -> torch.device:
    """The device of the data, where all work happens."""
    devices = {tensor.device for record in records for tensor in record.tensors().values()}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise DataError(f"The data is spread over {names}. Move it all to one device.")
    return devices.pop() if devices else torch.device("cpu")
