"""The speed of `ParticleEM` on the cosine example, against peers in the same run."""

import importlib.util
import statistics
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pyro
import torch

import pyro_emid as emid
from benchmarks import particle_peers as peers
from benchmarks.common import (
    DEVICE,
    Table,
    isolated,
    median_seconds,
    run_parts,
    smc_pass_seconds,
    timed,
)
from models import cosine
from pyro_emid.data.records import as_records
from pyro_emid.smoothing.backward import all_pairs, backward_paths
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.proposals import Proposal
from tests.oracles import cases

SEEDS = (200, 201, 202)
PLOT = Path(__file__).parents[1] / "docs" / "time-accuracy.png"


def record(rows: int = 1000, seed: int = 100) -> list[torch.Tensor]:
    return [column.to(DEVICE) for column in cosine.simulate(rows, 0.25, seed)[:2]]


def bound(model: Any, *args: Any) -> Any:
    return emid.ParticleEM(model, init=cosine.TRUTH)._bind(as_records(args, {})[0])


def our_fit(model: str, seed: int) -> tuple[dict[str, float], float]:
    fit, seconds = timed(emid.ParticleEM(getattr(cosine, model), seed=seed).fit, *record(seed=seed))
    return {name: value.item() for name, value in fit.params.items()}, seconds


def if2_fit(particles: int, passes: int, seed: int) -> tuple[dict[str, float], float]:
    y, u = (column.cpu().numpy() for column in record(seed=seed))
    return peers.iterated_filtering(y, u, particles, passes, 0.003, seed)


def fits() -> Table:
    """Each fit is the first in its process, so tracing and compiling are included."""
    yield ["fit, 1,000 rows", "seconds", "SMCFilter passes", "nats short", "peak GB"]
    runs: dict[str, tuple[Any, ...]] = {
        "ParticleEM, state_space": (our_fit, "series_model"),
        "ParticleEM, plain loop": (our_fit, "model"),
    }
    if importlib.util.find_spec("pypomp"):
        runs["pypomp IF2, 500 particles, 50 passes"] = (if2_fit, 500, 50)
        runs["pypomp IF2, 1,000 particles, 100 passes"] = (if2_fit, 1000, 100)
    unit, problems = smc_pass_seconds(), [cases.cosine_case(seed) for seed in SEEDS]
    maxima = [case.maximum(case.truth) for case in problems]
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, job in runs.items():
        found = [isolated(*job, seed) for seed in SEEDS]
        seconds = [taken for (_, taken), _ in found]
        short = [top - c.exact(params) for top, c, ((params, _), _) in zip(maxima, problems, found)]
        ax.loglog(seconds, short, "o", label=name)
        taken, peak = statistics.median(seconds), max(peak for _, peak in found)
        yield [
            name,
            f"{taken:.1f}",
            f"{taken / unit:.1f}",
            f"{statistics.median(short):.2f}",
            f"{peak:.2f}",
        ]
    reading = median_seconds(bound, cosine.model, *record())
    yield ["reading and checking the loop", f"{reading:.2f}", f"{reading / unit:.1f}", "", ""]
    yield ["SMCFilter, 150 particles", f"{unit:.2f}", 1, "", ""]
    ax.set(xlabel="seconds", ylabel="nats short of the maximum", title="Cosine example, 1,000 rows")
    ax.legend()
    if len(runs) > 2:
        figure.savefig(PLOT, dpi=110)


def passes() -> Table:
    yield [
        "particles",
        "filter and smoother (ms)",
        "`particles` (ms)",
        "ratio",
        "filter (ms)",
        "JAX scan (ms)",
        "ratio",
    ]
    y, u = record()
    problem = bound(cosine.series_model, y, u)
    densities, arrays = problem.chain.bind(problem.start), (y.cpu().numpy(), u.cpu().numpy())
    for count in (150, 1000, 10_000):

        def smooth(count: int = count) -> None:
            backward_paths(ParticleFilter(densities, count, Proposal()), count)

        def only_filter(count: int = count) -> None:
            ParticleFilter(densities, count, Proposal()).run()

        cells: list[Any] = [count]
        for ours, peer, module in (
            (smooth, peers.particles_pass, "particles"),
            (only_filter, peers.jax_filter, "jax"),
        ):
            own = median_seconds(ours)
            if importlib.util.find_spec(module):
                theirs = median_seconds(peer(*arrays, count))
                cells += [f"{1e3 * own:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / own:.1f}"]
            else:
                cells += [f"{1e3 * own:.0f}", "not installed", ""]
        yield cells


def step_seconds(rows: int, experiments: int) -> float:
    data = emid.Experiments([tuple(record(rows, seed)) for seed in range(experiments)])
    method = emid.ParticleEM(cosine.series_model, init=cosine.TRUTH, seed=0)
    method.step(data)
    return median_seconds(method.step, data)


def pass_seconds(particles: int, pairs: bool) -> float:
    problem = bound(cosine.series_model, *record(100 if pairs else 1000))
    particle_filter = ParticleFilter(problem.chain.bind(problem.start), particles, Proposal())
    with torch.no_grad():
        return timed(
            lambda: sum(1 for _ in all_pairs(particle_filter)) if pairs else particle_filter.run()
        )[1]


def long_fit_seconds() -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("error", emid.ConvergenceWarning)
        return timed(emid.ParticleEM(cosine.series_model, seed=0).fit, *record(100_000))[1]


def scaling() -> Table:
    yield ["work", "seconds", "peak GB"]
    jobs = [
        *((f"one iteration, {n:,} rows", step_seconds, n, 1) for n in (1000, 10_000, 100_000)),
        *(
            (f"one iteration, {n} experiments of 1,000 rows", step_seconds, 1000, n)
            for n in (10, 100)
        ),
        *((f"filter, {n:,} particles", pass_seconds, n, False) for n in (10_000, 100_000)),
        *((f"all pairs, 100 rows, {n:,} particles", pass_seconds, n, True) for n in (300, 3000)),
        ("a whole fit, 100,000 rows", long_fit_seconds),
    ]
    for name, *job in jobs:
        pyro.clear_param_store()
        seconds, peak = isolated(*job)
        yield [name, f"{seconds:.3g}", f"{peak:.2f}"]


if __name__ == "__main__":
    run_parts(__doc__, {"fits": fits, "passes": passes, "scaling": scaling})
