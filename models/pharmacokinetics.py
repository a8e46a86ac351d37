"""An oral dose in a group of patients: an `sde` with random effects and a detection limit.

    python models/pharmacokinetics.py [--patients 24] [--seed 0] [--plot patients.png]

The drug passes from the gut to the blood, and is cleared from there. Each patient has an
absorption rate and a clearance of their own, and the level in the blood is disturbed as it goes.
The assay cannot tell levels below 0.5 mg/L apart. The data is simulated.
"""

import argparse
import math

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid

LIMIT = 0.5  # mg/L
HOURS = (0.0, 0.25, 0.5, 1.0, 2.0, 3.5, 5.0, 7.0, 9.0, 12.0, 24.0, 36.0)
TRUTH = {
    "typical": [1.5, 0.04],  # absorption in 1/h, and clearance in L/h/kg
    "spread": [0.5, 0.25],  # of their logarithms, between patients
    "volume": 0.45,  # L/kg
    "disturbance": 0.15,
    "assay": 0.3,
}
GUESS = {"typical": [1.0, 0.1], "spread": [0.3, 0.3], "volume": 1.0, "disturbance": 0.3, "assay": 1}


def model(y: Tensor, times: Tensor, dose: Tensor) -> Tensor | None:
    """One patient. The state is the drug in the gut and in the blood, each as a level in mg/L."""
    typical, spread, volume, disturbance, assay = (
        pyro.param(name, y.new_tensor(value), constraint=constraints.positive)
        for name, value in GUESS.items()
    )
    own = pyro.sample("own", dist.Normal(0.0, spread).to_event(1))
    absorption, clearance = typical * own.exp()

    def drift(x: Tensor, u: None) -> Tensor:
        return torch.stack([-absorption * x[0], absorption * x[0] - clearance / volume * x[1]])

    return emid.sde(
        initial=dist.Normal(y.new_tensor([1.0, 0.0]) * dose / volume, 0.01).to_event(1),
        drift=drift,
        diffusion=y.new_tensor([0.1, 1.0]) * disturbance,
        emission=lambda x, u: emid.Censored(dist.Normal(x[1], assay), low=LIMIT),
        y=y,
        times=times,
        max_step=24.0,  # the equation is linear, so a step of any length is exact
    )


def simulate(patients: int, seed: int = 0) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The model's arguments for each patient, who has a dose and sampling times of their own."""
    truth = {name: torch.tensor(value, dtype=torch.float64) for name, value in TRUTH.items()}
    true_model, records = pyro.poutine.substitute(model, truth), []
    with pyro.poutine.seed(rng_seed=seed):
        for _ in range(patients):
            times = torch.tensor(HOURS).double() * (0.95 + 0.1 * torch.rand(len(HOURS)))
            dose = (3.5 + 2 * torch.rand(())).double()
            y = true_model(torch.full_like(times, math.nan), times, dose)
            y[0] = math.nan  # the dose is given at the first row, and nothing is measured
            records.append((y, times, dose))
    return records


def plot(fit: emid.Fit, y: Tensor, times: Tensor, dose: Tensor, known: int) -> Figure:
    """A new patient's levels, as the first `known` rows predict them."""
    early = torch.where(torch.arange(len(y)) < known, y, math.nan)
    found = fit.smooth(early, times, dose)["y"]
    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    axis.fill_between(times, *found.quantile([0.025, 0.975]), alpha=0.2, label="95% band")
    axis.plot(times, found.mean, label="predicted")
    axis.plot(times[:known], y[:known], "ko", label="known")
    axis.plot(times[known:], y[known:], "ko", fillstyle="none", label="measured later")
    axis.set(xlabel="hours after the dose", ylabel="level (mg/L)")
    axis.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patients", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE", help="save a new patient's prediction here")
    args = parser.parse_args(argv)
    if args.patients < 2:
        parser.error("--patients must be at least 2")

    *records, new = simulate(args.patients + 1, args.seed)
    fit = emid.ABEM(model, per_experiment=["own"]).fit(emid.Experiments(records))
    print(fit.summary(), f"\n\nThe truth is {TRUTH}.")
    own = fit.evaluate(*new).params["own"][0]
    absorption, clearance = (fit.params["typical"] * own.exp()).tolist()
    print(f"A new patient absorbs at {absorption:.2f} /h, and clears {clearance:.4f} L/h/kg.")
    if args.plot:
        plot(fit, *new, known=7).savefig(args.plot)


if __name__ == "__main__":
    main()
