"""Accuracy, time and memory of the black-box structures.

    python -m benchmarks.black_box --daisy cstr.dat --tanks dataBenchmark.csv [PART ...]

The parts are `reactor`, `tanks`, `arx` and `speed`; by default all that have their files.
"""

import argparse
import math
import statistics
from pathlib import Path

import pyro_emid as emid
from benchmarks.common import Table, isolated, show, smc_pass_seconds, timed
from models import cstr_multi_model, cstr_rbf
from models.datasets import read_tanks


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
            _, fit = case.identify(pair[0], orders)
            errors = (f"{case.free_run_error(fit, run):.2f}" for run in pair)
            yield [name, f"{missing:.0%}", fit.params["a"].shape[1], *errors]


def arx_seconds(order: int) -> float:
    long = cstr_multi_model.experiment(0, rows=100_000)
    estimator = emid.MixtureEM(emid.MultiModelARX(cstr_multi_model.POINTS, order, order))
    return timed(estimator.fit, *long.args)[1]


def rbf_seconds(daisy: Path) -> float:
    return timed(cstr_rbf.identify, *cstr_rbf.records(daisy)[0])[1]


def speed(options: argparse.Namespace) -> Table:
    yield ["fit", "seconds", "SMCFilter passes", "peak memory (GB)"]
    unit = smc_pass_seconds()
    yield ["one SMCFilter pass, 150 particles", f"{unit:.2f}", 1, ""]
    jobs: list[tuple] = [
        (f"5 ARX models of order {n}, 100,000 rows", arx_seconds, n) for n in (2, 8)
    ]
    jobs += [("radial basis, DaISy", rbf_seconds, options.daisy)] if options.daisy else []
    for name, *job in jobs:
        seconds, peak = isolated(*job)
        yield [name, f"{seconds:.1f}", math.ceil(seconds / unit), f"{peak:.2f}"]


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
        show(PARTS[name](options))


if __name__ == "__main__":
    main()
