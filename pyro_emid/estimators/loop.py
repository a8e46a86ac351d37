"""The one EM loop: iteration, stopping, history, progress and interruption."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from pyro_emid import randomness
from pyro_emid.parameters import Values, entry_names
from pyro_emid.results.problem import Ascent, Problem, Report

_HISTORY_ENTRIES = 200  # a network's weights would swamp the table


@dataclass(frozen=True)
class Outcome:
    """Where a run of the loop ended, and why."""

    values: Values
    converged: bool
    stop_reason: str
    history: pd.DataFrame
    interrupted: bool = False


def climb(
    problem: Problem,
    ascent: Ascent,
    values: Values,
    *,
    max_iters: int,
    tol: float,
    seed: int,
    progress: bool | None,
) -> Outcome:
    """Iterate from `values` until the gain still to be had is below `tol`.

    Each iteration has a seed of its own, so a run depends on nothing but its last state.
    """
    rows: list[dict[str, Any]] = []
    converged = interrupted = False
    reason = f"reached max_iters={max_iters}"
    hidden = None if progress is None else not progress  # None: only on a terminal
    with tqdm(desc="EM", disable=hidden, leave=False) as bar:
        try:
            with randomness.seeded(randomness.derive(seed, "begin"), problem.device):
                state = ascent.begin(values)
            for iteration in range(max_iters):
                with randomness.seeded(randomness.derive(seed, iteration), problem.device):
                    state, report = ascent.advance(state)
                values = report.values
                rows.append(_history_row(problem, report))
                bar.set_postfix(loss=report.loss, gain=report.gain, refresh=False)
                bar.update()
                if report.abort is not None:
                    reason = report.abort
                    break
                if report.gain < tol:
                    converged = True
                    reason = f"converged: about {report.gain:.2g} nats left, under tol={tol:g}"
                    break
        except KeyboardInterrupt:
            interrupted, reason = True, "interrupted"
    history = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="iteration"))
    return Outcome(values, converged, reason, history, interrupted)


def _history_row(problem: Problem, report: Report) -> dict[str, Any]:
    row = {"loss": report.loss, "gain": report.gain, **report.diagnostics}
    if report.log_likelihood is not None:
        row["log_likelihood"] = report.log_likelihood
    for name, value in problem.public(report.values).items():
        if value.numel() > _HISTORY_ENTRIES:
            continue
        for label, entry in zip(entry_names(name, value.shape), value.reshape(-1).tolist()):
            row[f"{label} (parameter)" if label in row else label] = entry
    return row
