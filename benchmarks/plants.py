"""`identify` and the black boxes on public records, scored on rows that they did not see.

    python -m benchmarks.plants FOLDER [daisy] [sensors] [silverbox] [silverbox_full]

FOLDER holds DaISy's exchanger, ballbeam, dryer and industrial dryer as `daisy_NAME.dat`;
`sulfur_recovery.txt` and `debutanizer.txt` of Fortuna and others (2007); and `silverbox.csv` of
Wigren and Schoukens (2013). N4SID needs the package nfoursid.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_emid as emid
from benchmarks.common import Table, show, smc_pass_seconds, timed
from models import silverbox as circuit
from models.datasets import read_debutanizer

DAISY = {  # the columns of the inputs and of the outputs, and the rows that are fitted
    "exchanger": ([1], [2], 2667),
    "ballbeam": ([0], [1], 667),
    "industrial_dryer": ([1, 2, 3], [4, 5, 6], 578),
    "dryer": ([0], [1], 500),
}
SETTLING = 30  # rows that one-step scores leave out


def thinned(y: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(0).random(y.shape) < share, np.nan, y)


def free_fit(fit: emid.Fit, y: np.ndarray, u: np.ndarray) -> float:
    return emid.percent_fit(y, fit.free_run(y, u)["y"]).mean().item()


def n4sid(y: np.ndarray, u: np.ndarray, split: int) -> float:
    """The free run of the order that runs best on the fitted rows."""
    from nfoursid.nfoursid import NFourSID

    y, u = ((v - v[:split].mean(0)) / v[:split].std(0) for v in (y, u))
    outputs, inputs = pd.DataFrame(y).add_prefix("y"), pd.DataFrame(u).add_prefix("u")
    peer = NFourSID(outputs.join(inputs)[:split], list(outputs), list(inputs), num_block_rows=15)
    peer.subspace_identification()
    fits = []
    for order in (1, 2, 3, 4, 6, 8, 10, 12):
        s = peer.system_identification(rank=order)[0]
        if np.abs(np.linalg.eigvals(s.a)).max() < 1.05:
            model = emid.LinearModel(s.a, s.b, s.c, 1.0, 1.0, D=s.d)
            fits.append(emid.KalmanEM(model).evaluate(y[:split], u[:split]))
    best = max(fits, key=lambda fit: free_fit(fit, y[:split], u[:split]))
    return free_fit(best, y[split:], u[split:])


def daisy(folder: Path) -> Table:
    yield ["plant", "missing", "states", "free run", "N4SID's", "one step", "SMCFilter passes"]
    unit = smc_pass_seconds()
    for name, (inputs, outputs, split) in DAISY.items():
        table = np.loadtxt(folder / f"daisy_{name}.dat")
        y, u = table[:, outputs], table[:, inputs]
        for share in (0.0, 0.3):
            fit, seconds = timed(emid.identify, thinned(y, share)[:split], u[:split])
            ahead = fit.predict(y[split:], u[split:])["y"].mean[SETTLING:]
            step = emid.percent_fit(y[split + SETTLING :], ahead).mean()
            free, peer = (
                free_fit(fit, y[split:], u[split:]),
                "" if share else f"{n4sid(y, u, split):.1f}",
            )
            yield [
                name,
                f"{share:.0%}",
                len(fit.model.A),
                f"{free:.1f}",
                peer,
                f"{step:.1f}",
                f"{seconds / unit:.1f}",
            ]


def sensors(folder: Path) -> Table:
    yield ["unit", "RMSE one row ahead", "of holding the last analysis"]
    sulfur = np.loadtxt(folder / "sulfur_recovery.txt", skiprows=1)
    column = read_debutanizer(folder / "debutanizer.txt").to_numpy()
    for name, table, inputs in (("sulfur recovery", sulfur, 5), ("debutanizer", column, 7)):
        u, y, split = table[:, :inputs], table[:, inputs:], len(table) // 2
        analyses = np.where(np.arange(len(y))[:, None] % 10, np.nan, y)
        predicted = emid.identify(analyses[:split], u[:split]).predict(analyses, u)["y"].mean
        held = pd.DataFrame(analyses).ffill().shift().to_numpy()
        errors = (emid.rmse(y[split:], guess[split:]) for guess in (predicted, held))
        yield [name, *(", ".join(f"{e:.4f}" for e in each) for each in errors)]


def silverbox(folder: Path) -> Table:
    yield ["model", "free-run RMSE (mV)", "seconds"]
    fitted, scored = circuit.records(folder / "silverbox.csv", missing=0.2)
    for make in (circuit.polynomial, circuit.duffing):
        yield [make.__name__, *circuit.timed_error(make, fitted, scored)]


def silverbox_full(folder: Path) -> Table:
    yield ["model", "free-run RMSE (mV)", "seconds"]
    (y, u), scored = circuit.records(folder / "silverbox.csv", full=True)
    first = y[:2000], u[:2000]
    yield ["polynomial, on 2,000 rows", *circuit.timed_error(circuit.polynomial, first, scored)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (daisy, sensors, silverbox, silverbox_full)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    options = parser.parse_args()
    if not set(options.parts) <= parts.keys():
        parser.error(f"the parts are {list(parts)}")
    for name in options.parts or parts:
        show(parts[name](options.folder))
