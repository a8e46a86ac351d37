"""How far `ParticleEM`, with its defaults, ends from the highest maximum of the likelihood."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial

import pyro

import pyro_emid as emid
from benchmarks.common import Table, run_parts, timed
from tests.oracles import cases

HEADING = ["model", "records", "median short", "most short", "within 0.5", "converged", "seconds"]
FIRST_SEED = 200  # the defaults were chosen on lower seeds


def row(name: str, make: Callable[[int], cases.Case], records: int) -> list[object]:
    shortfalls, seconds, converged = [], [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + records):
        pyro.clear_param_store()
        case = make(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", emid.ConvergenceWarning)
            fit, taken = timed(emid.ParticleEM(case.model, seed=seed).fit, *case.args)
        shortfalls.append(case.shortfall(fit))
        seconds.append(taken)
        converged += fit.converged
    figures = f"{statistics.median(shortfalls):.2f}", f"{max(shortfalls):.2f}"
    within = sum(shortfall < 0.5 for shortfall in shortfalls)
    return [name, records, *figures, within, converged, f"{statistics.median(seconds):.1f}"]


def cosine() -> Table:
    yield HEADING
    for missing in (0, 0.25, 0.5):
        make = partial(cases.cosine_case, rows=100, missing=missing)
        yield row(f"cosine, 100 rows, {missing:.0%} missing", make, 10)
    yield row("cosine, 1,000 rows", cases.cosine_case, 10)


def pendulums() -> Table:
    yield ["four-state record", "nats above the truth", "converged", "seconds"]
    for seed in range(FIRST_SEED, FIRST_SEED + 3):
        pyro.clear_param_store()
        record = cases.pendulum_record(seed)
        fit, taken = timed(emid.ParticleEM(cases.pendulums, seed=seed).fit, *record)
        truth = emid.ParticleEM(cases.pendulums, init=cases.PENDULUM_TRUTH).evaluate(*record)
        yield [
            seed,
            f"{fit.log_likelihood - truth.log_likelihood:.1f}",
            fit.converged,
            f"{taken:.1f}",
        ]


if __name__ == "__main__":
    run_parts(__doc__, {"cosine": cosine, "pendulums": pendulums})
