"""Accuracy, time and memory of the black-box structures.

    python -m benchmarks.black_box --daisy cstr.dat --tanks dataBenchmark.csv [PART ...]

The parts are `reactor`, `tanks`, `arx` and `speed`; by default all that have their files. Times
are processor times, in seconds and in passes of Pyro's `SMCFilter` over 1,000 rows. Memory is the
peak of the whole process so far. Run it with `OMP_NUM_THREADS=1`.
"""

import argparse
import math
import resource
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

import pyro_emid as emid
from models import cstr_multi_model, cstr_rbf
from models.datasets import read_tanks

Table = Iterator[list[Any]]


def timed(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*args), time.process_time() - start


class Cosine:
    """One state and a cosine sensor. Without `y` it is the bootstrap guide."""

    def __init__(self, guide: bool) -> None:
        self.guide = guide

    def init(self, state: Any) -> None:
        self._draw(state, "x_0", dist.Normal(0.0, 1.0))

    def step(self, state: Any, t: int, y: torch.Tensor) -> None:
        self._draw(state, f"x_{t}", dist.Normal(0.9 * state["x"], 0.3))
        if not self.guide:
            pyro.sample(f"y_{t}", dist.Normal(state["x"].cos(), 0.3), obs=y)

    def _draw(self, state: Any, name: str, fn: Any) -> None:
        x = pyro.sample(name, fn)
        if not self.guide:
            state["x"] = x


def smc_pass() -> None:
    smc = SMCFilter(Cosine(False), Cosine(True), num_particles=150, max_plate_nesting=0)
    smc.init()
    for t, y in enumerate(0.8 + 0.3 * torch.randn(1000), 1):
        smc.step(t, y)


def reactor(options: argparse.Namespace) -> Table:
    yield ["rows missing", *(f"horizon {h}" for h in cstr_rbf.HORIZONS), "seconds", "converged"]
    for missing in options.missing:
        fitted, scored = cstr_rbf.records(options.daisy, missing)
        fit, seconds = timed(cstr_rbf.identify, *fitted)
        scores = (f"{score:.1f}" for score in cstr_rbf.concentration_fits(fit, *scored))
        yield [f"{missing:.0%}", *scores, f"{seconds:.0f}", fit.converged]


def tanks(options: argparse.Namespace) -> Table:
    yield ["seed", "fitted record (V)", "test record (V)", "seconds", "converged"]
    data, errors = read_tanks(options.tanks), []
    for seed in options.seeds:
        fit, seconds = timed(cstr_rbf.identify, data.yEst, data.uEst, seed)
        own, test = (
            emid.rmse(y[50:], fit.simulate(y, u)["y"][50:]).item()
            for y, u in ((data.yEst, data.uEst), (data.yVal, data.uVal))
        )
        errors.append(test)
        yield [seed, f"{own:.3f}", f"{test:.3f}", f"{seconds:.0f}", fit.converged]
    yield ["median", "", f"{statistics.median(errors):.3f}", "", ""]


def arx(options: argparse.Namespace) -> Table:
    yield ["record", "outputs missing", "order", "fitted (%)", "fresh (%)"]
    case = cstr_multi_model
    for missing in (0.0, 0.2):
        runs = {"paper": ([case.experiment(seed, missing) for seed in (0, 1)], case.ORDERS)}
        if options.daisy:
            runs["DaISy"] = (list(case.daisy(options.daisy, missing)), (2,))
        for name, (pair, orders) in runs.items():
            model, fit = case.identify(pair[0], orders)
            errors = (f"{case.free_run_error(fit, run):.2f}" for run in pair)
            yield [name, f"{missing:.0%}", model.orders.na, *errors]


def speed(options: argparse.Namespace) -> Table:
    yield ["fit", "seconds", "SMCFilter passes", "peak memory (GB)"]
    unit = statistics.median(timed(smc_pass)[1] for _ in range(3))

    def row(name: str, work: Callable[..., Any], *args: Any) -> list[Any]:
        seconds, peak = timed(work, *args)[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return [name, f"{seconds:.1f}", math.ceil(seconds / unit), f"{peak / 1e6:.2f}"]

    yield ["one SMCFilter pass, 150 particles", f"{unit:.2f}", 1, ""]
    long = cstr_multi_model.experiment(0, rows=100_000)
    for order in (2, 8):
        estimator = emid.MixtureEM(emid.MultiModelARX(cstr_multi_model.POINTS, order, order))
        yield row(f"5 ARX models of order {order}, 100,000 rows", estimator.fit, *long.args)
    if options.daisy:
        yield row("radial basis, DaISy", cstr_rbf.identify, *cstr_rbf.records(options.daisy)[0])


PARTS = {"reactor": reactor, "tanks": tanks, "arx": arx, "speed": speed}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--daisy", metavar="PATH", help="DaISy's stirred tank reactor file")
    parser.add_argument("--tanks", metavar="PATH", help="the cascaded tanks file")
    parser.add_argument("--missing", type=float, nargs="+", default=[0, 0.05, 0.1, 0.15, 0.2])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    options = parser.parse_args()
    files = {"reactor": options.daisy, "tanks": options.tanks}
    possible = [name for name in PARTS if files.get(name, True)]
    if not set(options.parts) <= set(possible):
        parser.error(f"with these files, the parts are {possible}")
    for name in options.parts or possible:
        for i, cells in enumerate(PARTS[name](options)):
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            if i == 0:
                print("|---" * len(cells) + "|")
        print()


if __name__ == "__main__":
    main()
