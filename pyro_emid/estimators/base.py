"""What every estimator shares: its settings, `fit`, `step` and `evaluate`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import torch

from pyro_emid import randomness
from pyro_emid.data.records import Record, as_records
from pyro_emid.errors import ConvergenceWarning
from pyro_emid.estimators.loop import Outcome, climb
from pyro_emid.parameters import Values
from pyro_emid.results.fit import Fit
from pyro_emid.results.problem import Ascent, Problem, State


@dataclass
class _Stepping:
    """What `step` keeps from one call to the next."""

    problem: Problem
    ascent: Ascent
    state: State
    values: Values
    seed: int
    count: int = 0


class Estimator(ABC):
    """The shape of all estimators.

    Args:
        model: The model. Methods pass their arguments on to it.
        max_iters: The most iterations that `fit` takes.
        tol: `fit` stops when the gain still to be had is judged below this many nats.
        init: Starting values by name, in the constrained space.
        seed: The same seed gives the same fit, and leaves the caller's random stream alone.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.
    """

    default_max_iters: ClassVar[int] = 1000
    default_tol: ClassVar[float] = 0.01

    def __init__(
        self,
        model: Any,
        *,
        max_iters: int | None = None,
        tol: float | None = None,
        init: Mapping[str, Any] | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a Pyro program, not a {type(model).__name__}.")
        self.model = model
        self.max_iters = self.default_max_iters if max_iters is None else max_iters
        self.tol = self.default_tol if tol is None else tol
        require_count("max_iters", self.max_iters, least=0)
        if not self.tol >= 0:
            raise ValueError(f"tol is a number of nats, zero or more; got {tol!r}.")
        self.init = dict(init or {})
        self.seed = seed
        self.progress = progress
        self._stepping: _Stepping | None = None

    @abstractmethod
    def bind(self, records: Sequence[Record], values: Values | None = None) -> Problem:
        """Bind the model to `records`, changing neither it nor the param store.

        With `values`, exactly those are the parameters. Without, they are what the model and
        the store hold now, overridden by `init`.
        """

    def fit(self, *args: Any, **kwargs: Any) -> Fit:
        """Iterate until converged, and leave the estimates in the param store.

        Ctrl-C returns the fit so far. A fit that did not converge warns.
        """
        records, several = as_records(args, kwargs)
        seed = randomness.resolve(self.seed)
        problem = self.bind(records)
        outcome = climb(
            problem,
            problem.ascent(self.tol),
            problem.start,
            max_iters=self.max_iters,
            tol=self.tol,
            seed=seed,
            progress=self.progress,
        )
        fit = self._finish(problem, outcome, several, seed)
        problem.commit(outcome.values)
        self._stepping = None
        if not fit.converged and not outcome.interrupted:
            warnings.warn(
                f"The fit did not converge: {fit.stop_reason}.", ConvergenceWarning, stacklevel=2
            )
        return fit

    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take one EM iteration, update the param store, and return the loss, −Q."""
        records, _ = as_records(args, kwargs)
        stepping = self._stepping
        if stepping is None or not _same_data(stepping.problem.records, records):
            stepping = self._begin_steps(records)
        elif (values := self._current(stepping)) is not stepping.values:
            with randomness.seeded(stepping.seed, stepping.problem.device):
                stepping.state = stepping.ascent.begin(values)
        seed = randomness.derive(stepping.seed, stepping.count)
        with randomness.seeded(seed, stepping.problem.device):
            stepping.state, report = stepping.ascent.step(stepping.state)
        stepping.problem.commit(report.values)
        stepping.values = report.values
        stepping.count += 1
        self._stepping = stepping
        return report.loss

    def evaluate(self, *args: Any, **kwargs: Any) -> Fit:
        """A `Fit` at the current parameters, with nothing updated."""
        records, several = as_records(args, kwargs)
        problem = self.bind(records, self._stepping and self._current(self._stepping))
        outcome = Outcome(problem.start, False, "evaluated, not fitted", pd.DataFrame())
        return self._finish(problem, outcome, several, randomness.resolve(self.seed))

    def _finish(self, problem: Problem, outcome: Outcome, several: bool, seed: int) -> Fit:
        with randomness.seeded(randomness.derive(seed, "likelihood"), problem.device):
            likelihood = problem.likelihood(outcome.values)
        return Fit(
            self,
            problem,
            outcome.values,
            likelihood,
            several=several,
            seed=seed,
            converged=outcome.converged,
            stop_reason=outcome.stop_reason,
            history=outcome.history,
        )

    def _begin_steps(self, records: Sequence[Record]) -> _Stepping:
        last = self._stepping
        # A copy, so that data changed in place is seen to differ at the next step.
        problem = self.bind([_copy(r) for r in records], last and self._current(last))
        ascent = problem.ascent(self.tol)
        seed, count = (last.seed, last.count) if last else (randomness.resolve(self.seed), 0)
        with randomness.seeded(randomness.derive(seed, "begin", count), problem.device):
            state = ascent.begin(problem.start)
        return _Stepping(problem, ascent, state, problem.start, seed, count)

    @staticmethod
    def _current(stepping: _Stepping) -> Values:
        """The last step's values, unless the user has changed the stored ones since."""
        stored = stepping.problem.stored()
        changed = {
            name: value
            for name, value in stored.items()
            # The store may hold them in float32.
            if not torch.allclose(value, stepping.values[name], rtol=1e-5, atol=1e-30)
        }
        return {**stepping.values, **changed} if changed else stepping.values


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")


def _copy(record: Record) -> Record:
    return record.replace({key: tensor.clone() for key, tensor in record.tensors().items()})


def _same_data(old: Sequence[Record], new: Sequence[Record]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, torch.Tensor) and isinstance(b, torch.Tensor):
            return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
        return a is b or (isinstance(a, int | float | str) and type(a) is type(b) and a == b)

    return len(old) == len(new) and all(
        len(a.args) == len(b.args)
        and a.kwargs.keys() == b.kwargs.keys()
        and all(map(same, a.args, b.args))
        and all(same(value, b.kwargs[key]) for key, value in a.kwargs.items())
        for a, b in zip(old, new)
    )
