"""A particle filter for live use.

Each new row is read with the few before it, so the model's own code prepares its inputs. That is
right only if a row's densities depend on nothing older, which is checked on the fitted record.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid import randomness
from pyro_emid.data.live import read_row
from pyro_emid.data.records import Record
from pyro_emid.errors import DataError, ModelError
from pyro_emid.lifting.lift import Program, lift_again
from pyro_emid.lifting.readout import Readout
from pyro_emid.lifting.templates import Key
from pyro_emid.parameters import Values
from pyro_emid.results.marginals import Marginals, SampledMarginals
from pyro_emid.smoothing.chain import Cloud, standard_normal
from pyro_emid.smoothing.proposals import Proposal
from pyro_emid.smoothing.resampling import never_nan, systematic

_MEMORIES = (2, 6, 16, 64)  # the rows before the present one that are tried
_CACHED = 256

Parts = dict[Key, Tensor]


class Reading:
    """Reads a model on a window of rows."""

    def __init__(
        self, model: Any, values: Values, prefix: str, record: Record, fitted: Program
    ) -> None:
        self.model, self.values, self.prefix, self.record = model, values, prefix, record
        tensors = {key: tensor for key, tensor in record.tensors().items() if tensor.dim()}
        self._rows = len(next(iter(tensors.values()), ()))
        self.keys = [key for key, tensor in tensors.items() if len(tensor) == self._rows]
        if not 0 < len(self.keys) <= 2 or fitted.chain.places.steps[0] is not None:
            raise ModelError(
                "A soft sensor needs a model in discrete time that is called as model(y) or "
                "model(y, u). For others, call fit.filter on the record so far."
            )
        self._cache: dict[Any, Any] = {}
        self._ahead = 10 * fitted.chain.carries  # a value shows as carried only in a longer run
        for self.memory in _MEMORIES[2 * fitted.chain.carries :]:
            if self._suffices(fitted):
                return
        raise ModelError(
            "A soft sensor needs a model whose steps are the same at every row, and this one reads "
            "the clock, or more than 64 rows of data. Pass the time as a column of u, or call "
            "fit.filter on the record so far."
        )

    def read(self, window: Sequence[Tensor]) -> tuple[Program, int]:
        """The model on a window of each argument, and the chain's row for the last of them."""
        if len(self._cache) > _CACHED:
            self._cache.clear()
        padded = [torch.cat([x, x[-1:].expand(self._ahead, *x.shape[1:])]) for x in window]
        record = Record(self.record.args, self.record.kwargs).replace(dict(zip(self.keys, padded)))
        program = lift_again(self.model, record, self.values, self.prefix, self._cache)
        return program, program.chain.layout.rows - 1 - self._ahead

    def _suffices(self, fitted: Program) -> bool:
        chain, given = fitted.chain, self.record.tensors()
        extra = chain.layout.lengths[0] - self._rows
        late = range(self.memory + 1, self._rows - self._ahead)
        for t in {*late[:: max(len(late) // 6, 1)], *late[-1:]}:
            lags = range(chain.layout.reach + 1)
            states = [unpack(fitted, fitted.trial.path[t + extra - lag]) for lag in lags]
            program, row = self.read([given[key][t - self.memory : t + 1] for key in self.keys])
            whole, part = (
                self._answers(fitted, t + extra, states),
                self._answers(program, row, states),
            )
            if extra < 0 or not torch.allclose(whole, part, 1e-9, 1e-9, equal_nan=True):
                return False
        return True

    def _answers(self, program: Program, row: int, states: list[Parts]) -> Tensor:
        state, *past = (pack(program, parts, ()) for parts in states)
        past = (past * program.chain.layout.reach)[: program.chain.layout.reach]
        step = program.chain.bind(self.values).at(row)
        carried = step.carry(past, state).sum()
        return torch.stack(
            [step.log_transition(past, state), step.log_emission(past, state), carried]
        )


def unpack(program: Program, state: Tensor) -> Parts:
    return {key: state[..., span] for key, span in program.chain.setting.columns.items()}


def pack(program: Program, parts: Parts, batch: tuple[int, ...]) -> Tensor:
    setting = program.chain.setting
    own = [parts.get(key, setting.state[span]) for key, span in setting.columns.items()]
    return torch.cat([part.expand(*batch, -1) for part in own], -1)


class ParticleSensor:
    """A `SoftSensor` that keeps its particles and a few rows of data."""

    def __init__(self, reading: Reading, count: int, guided: bool, seed: int) -> None:
        self._reading, self._count, self._guided, self._seed = reading, count, guided, seed
        self._like = [reading.record.tensors()[key] for key in reading.keys]
        self._window = [tensor[:0] for tensor in self._like]
        self._past: list[Parts] = []
        self._row = 0

    @torch.inference_mode(False)  # a program cannot be read in that mode
    def update(self, y: Any, u: Any = None) -> dict[str, Marginals]:
        """Take the next row and return what `Fit.filter` would give for it.

        NaN or None in `y` is missing. `u` is the input of this row, which also drives the next.
        A row that is refused leaves the sensor as it was.
        """
        reading, device = self._reading, self._like[0].device
        names = [reading.record.labels_of(tensor).columns for tensor in self._like] + [None]
        sizes = [tensor[0].numel() for tensor in self._like] + [0]
        given = read_row(self._row, y, u, names[:2], sizes[:2], device)
        window = [
            torch.cat([old[-reading.memory :], new.reshape(1, *old.shape[1:]).to(old.dtype)])
            for old, new in zip(self._window, given)
        ]
        program, last = reading.read(window)
        densities, layout = program.chain.bind(reading.values), program.chain.layout
        proposal = Proposal.guiding(layout) if self._guided else Proposal()
        history = self._past
        with randomness.seeded(randomness.derive(self._seed, self._row), device), torch.no_grad():
            for row in range(last if self._row else 0, last + 1):
                older = (history + [{}] * layout.reach)[: layout.reach]
                past = [pack(program, parts, (self._count, 1)) for parts in older]
                noise = standard_normal(past[0].shape, past[0])
                state, log_weights = proposal.move(densities.at(row), row, past, noise)
                weights = never_nan(log_weights).softmax(0)
                if weights.isnan().any():
                    raise DataError(
                        f"No particle can explain y = {given[0].tolist()} at row {self._row}. "
                        "Pass NaN for a value that is wrong."
                    )
                kept = systematic(weights.mT, self._count)[0]
                history = [unpack(program, state), *history][: reading.memory]
                history = [{key: x[kept] for key, x in parts.items()} for parts in history]
            cloud = Cloud(torch.tensor([last], device=device), past, state, weights)
            (found,) = Readout(program).marginals(densities, [cloud])
        self._window, self._past, self._row = window, history, self._row + 1
        return {
            name: SampledMarginals(*(part[at] for part in (m.mean, m.std, m.draws)))  # type: ignore[attr-defined]
            for name, m in found.items()
            for at in (~m.mean.reshape(len(m.mean), -1).isnan().all(-1)).nonzero()[:, 0].tolist()
        }
