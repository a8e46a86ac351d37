"""The Silverbox, a circuit that acts as a Duffing oscillator: as a black box, and as an sde.

    python models/silverbox.py silverbox.csv

The file is that of Wigren and Schoukens (2013), with the input `V1` and the output `V2` in volts.
Time is counted in rows.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid

if __package__:
    from .datasets import FilePath, read_table
else:
    from datasets import FilePath, read_table  # type: ignore[no-redef]

Record = tuple[np.ndarray, np.ndarray]
SETTLING = 100  # rows that the score leaves out


def records(path: FilePath, missing: float = 0.0, full: bool = False) -> tuple[Record, Record]:
    """The outputs and inputs to fit and to score: the benchmark's split, or a small one."""
    u, y = read_table(path, ["V1", "V2"], spare=1).to_numpy().T
    edges = (40_650, 105_712, 105_712, 127_400) if full else (50_000, 52_000, 110_000, 113_000)
    fitted, scored = slice(*edges[:2]), slice(*edges[2:])
    gaps = np.random.default_rng(0).random(len(y[fitted])) < missing
    return (np.where(gaps, np.nan, y[fitted]), u[fitted]), (y[scored], u[scored])


def polynomial(y: np.ndarray, u: np.ndarray) -> emid.Fit:
    """Two states and cubic terms."""
    model = emid.RBFModel.from_data(y, u, order=2, degree=3, seed=0)
    # By default, minutes would go to the likelihood's last digits: the data is that clean.
    return emid.ParticleEM(model, seed=0, num_particles=256).fit(y, u)


def oscillator(y: Tensor, u: Tensor) -> None:
    """x'' + damping x' + stiffness x + cubic x³ = gain u + offset, with a smooth input."""
    starts = {"stiffness": 0.5, "damping": 0.1, "gain": 0.5, "disturbance": 0.003, "noise": 0.001}
    stiffness, damping, gain, disturbance, noise = (
        pyro.param(name, y.new_tensor(start), constraint=constraints.positive)
        for name, start in starts.items()
    )
    cubic, offset = (pyro.param(name, y.new_zeros(())) for name in ("cubic", "offset"))

    def drift(x: Tensor, u: Tensor) -> Tensor:
        force = gain * u + offset - damping * x[1] - stiffness * x[0] - cubic * x[0] ** 3
        return torch.stack([x[1], force])

    initial = dist.Normal(y.new_zeros(2), 0.1).to_event(1)
    diffusion, times = disturbance * y.new_tensor([0, 1]), torch.arange(len(y), device=y.device)
    emid.sde(
        initial,
        drift,
        diffusion,
        lambda x, u: dist.Normal(x[0], noise),
        y,
        u,
        times=times,
        hold="linear",
    )


def duffing(y: np.ndarray, u: np.ndarray) -> emid.Fit:
    """The oscillator, fitted."""
    return emid.ABEM(oscillator).fit(y, u)


def timed_error(make: Callable[..., emid.Fit], fitted: Record, scored: Record) -> tuple[str, str]:
    """The free run's RMSE in mV, from the inputs alone, and the seconds that the fit took."""
    began, (y, u) = time.process_time(), scored
    fit = make(*fitted)
    seconds, run = time.process_time() - began, fit.simulate(y * np.nan, u)["y"]
    return f"{1e3 * emid.rmse(y[SETTLING:], run[SETTLING:]):.2f}", f"{seconds:.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    data = records(parser.parse_args().path, missing=0.2)
    for make in (polynomial, duffing):
        print("{}: {} mV, in {} s".format(make.__name__, *timed_error(make, *data)))
