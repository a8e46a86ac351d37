"""A step test on any fitted model, with the inputs of a record replaced."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_emid.data.records import Record, same_cells
from pyro_emid.results.channels import Answer, Channels, columns, output_columns
from pyro_emid.results.internals import Internals


def step_test(fit: Any) -> tuple[np.ndarray, Callable[[Any], Tensor]]:
    """The times since the step, and from a fit at any values its `(times, outputs, inputs)`
    responses. `plots.responses` describes the test."""
    inner = Internals(fit)
    record, channels = inner.problem.records[0], inner.channels[0]
    middle, rest = len(channels.index) // 2, {}
    for name, column in channels.inputs.items():
        known = column[column.isfinite()]
        discrete = bool((known == known.round()).all()) and len(known.unique()) <= 2
        whole = not _argument(record, column).is_floating_point()
        low = known.min() if discrete or whole else known.median()
        size = known.max() - low if discrete or whole else known.std()
        rest[name] = float(low), float(size.nan_to_num()) or 1.0

    def run(stepped: str | None) -> Any:
        signals = {name: torch.full_like(y, math.nan) for name, y in channels.outputs.items()}
        for name, (level, size) in rest.items():
            signals[name] = torch.full_like(channels.inputs[name], level)
            signals[name][middle:] += size * (name == stepped)
        return inner.estimator.bind([_with_columns(record, channels, signals)], inner.values)

    problems = [run(stepped) for stepped in (None, *rest)]

    def responses(at: Any) -> Tensor:
        with torch.no_grad():
            answers = [
                Answer(problem.simulate(Internals(at).values)[0], channels) for problem in problems
            ]
        level, *runs = (torch.stack(list(output_columns(a).values()), 1).double() for a in answers)
        changes = [(run - level)[middle:] / size for run, (_, size) in zip(runs, rest.values())]
        return torch.stack(changes, 2)

    rows = np.arange(len(channels.index)) * channels.clock.period
    own = channels.times if channels.clock.unit in ("", "rows") else None
    times = rows if own is None else own.to_numpy()
    return times[middle:] - times[middle], responses


def _holds(argument: Tensor, column: Tensor) -> list[bool]:
    """Which columns of an argument are `column`."""
    if argument.dim() not in (1, 2) or len(argument) != len(column):
        return []
    return [same_cells(own.double(), column) for own in columns(argument).T]


def _argument(record: Record, column: Tensor) -> Tensor:
    return next(tensor for tensor in record.tensors().values() if any(_holds(tensor, column)))


def _with_columns(record: Record, channels: Channels, signals: dict[str, Tensor]) -> Record:
    """`record` with the named columns replaced. Outputs that cannot hold NaN stay as they are."""
    waiting, changed = {**channels.outputs, **channels.inputs}, {}
    for key, tensor in record.tensors().items():
        changed[key] = tensor.clone(memory_format=torch.contiguous_format)
        taken: set[int] = set()
        for name, column in list(waiting.items()):
            places = [k for k, same in enumerate(_holds(tensor, column)) if same and k not in taken]
            if places and (tensor.is_floating_point() or name in channels.inputs):
                columns(changed[key])[:, places[0]] = signals[name].to(tensor.dtype)
                taken.add(places[0])
                del waiting[name]
    return record.replace(changed)
