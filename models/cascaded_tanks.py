"""Two cascaded water tanks that overflow: a grey-box model of a measured plant.

    python models/cascaded_tanks.py dataBenchmark.csv [--missing 0.25] [--plot tanks.png]

The original file is the benchmark of Schoukens, Mattsson, Wigren and Noël (2016),
doi 10.4121/12960104. A pump fills the upper tank, which drains into the lower one, whose level is
measured every 4 s. Levels are scaled so that a full tank is 10.

The model is fitted twice. Maximum likelihood predicts best one step ahead, and lets the process
noise hide what the equations get wrong. A prior that keeps that noise small makes the equations
carry the whole record, which is what a free run needs.
"""

import argparse
import math
from functools import partial

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid

if __package__:
    from .datasets import FilePath, read_tanks
else:
    from datasets import FilePath, read_tanks  # type: ignore[no-redef]

FULL = 10.0
SCORED = slice(50, None)  # as in the benchmark


def model(y: Tensor, u: Tensor, small_noise: bool = False) -> None:
    """Torricelli's law with overflow, a pump with a dead zone, and a sensor that is not linear."""

    def positive(name: str, value: float | list[float]) -> Tensor:
        return pyro.param(name, y.new_tensor(value), constraint=constraints.positive)

    pump, dead_zone = positive("pump", 0.2), pyro.param("dead_zone", y.new_tensor(0.5))
    drain_upper, drain_lower = positive("drain_upper", 0.2), positive("drain_lower", 0.2)
    inflow = pyro.param("inflow", y.new_tensor([0.2, 0.0]))  # by the upper level's root, and by it
    caught = positive("caught", 0.5)  # the share of the upper tank's overflow
    empty, power = pyro.param("empty", y.new_tensor(1.0)), positive("power", 1.5)
    start, sensor_noise = pyro.param("start", y.new_tensor([5.0, 5.0])), positive("r", 0.05)
    if small_noise:  # narrow, because it must outweigh hundreds of measurements
        noise = pyro.sample(
            "q", dist.LogNormal(y.new_full((2,), math.log(0.003)), 0.02).to_event(1)
        )
    else:
        noise = positive("q", [0.05, 0.05])

    def transition(x: Tensor, u: Tensor) -> dist.Distribution:
        (upper, lower), (upper_root, lower_root) = x, x.clamp(min=1e-3).sqrt()
        filled = upper + pump * (u - dead_zone).clamp(min=0) - drain_upper * upper_root
        spilt = (filled - FULL).clamp(min=0)
        gained = inflow[0] * upper_root + inflow[1] * upper + caught * spilt
        lower = lower.clamp(max=FULL) + gained - drain_lower * lower_root
        return dist.Normal(torch.stack([filled - spilt, lower]), noise).to_event(1)

    def emission(x: Tensor, u: Tensor) -> dist.Distribution:
        reading = empty + (FULL - empty) * (x[1] / FULL).clamp(min=1e-4) ** power
        return emid.Censored(dist.Normal(reading, sensor_noise), high=FULL)  # it reads no more

    emid.state_space(dist.Normal(start, 0.1).to_event(1), transition, emission, y, u)


def read(path: FilePath, missing: float = 0.25, seed: int = 0) -> tuple[tuple[Tensor, Tensor], ...]:
    """The training record `(y, u)` with a share of its outputs removed, and the test record."""
    table = {name: torch.tensor(column.to_numpy()) for name, column in read_tanks(path).items()}
    y = table["yEst"]
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    y[order[: round(missing * len(y))]] = torch.nan
    return (y, table["uEst"]), (table["yVal"], table["uVal"])


def score(fit: emid.Fit, y: Tensor, u: Tensor) -> dict[str, tuple[Tensor, float]]:
    """The prediction one step ahead and the free run, each with its RMSE in volts."""
    runs = {"one step ahead": fit.predict(y, u)["y"].mean, "free run": fit.simulate(y, u)["y"]}
    return {name: (run, float(emid.rmse(y[SCORED], run[SCORED]))) for name, run in runs.items()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the benchmark's CSV file")
    parser.add_argument("--missing", type=float, default=0.25, help="the share of outputs removed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", default="cascaded_tanks.png", help="where to save the plot")
    args = parser.parse_args(argv)
    if not 0 <= args.missing < 1:
        parser.error("--missing is a share, from 0 up to but not including 1")
    try:
        training, (y, u) = read(args.path, args.missing, args.seed)
    except (OSError, emid.DataError) as error:
        parser.error(str(error))

    estimators = {
        "ParticleEM, maximum likelihood": emid.ParticleEM(model, seed=args.seed),
        "ABEM, small-noise prior": emid.ABEM(partial(model, small_noise=True)),
    }
    figure, axes = plt.subplots(2, sharex=True, figsize=(11, 6), layout="constrained")
    time = 4 * torch.arange(len(y))
    for axis, (title, estimator) in zip(axes, estimators.items()):
        pyro.clear_param_store()
        fit = estimator.fit(*training)
        print(f"{title}: {fit.stop_reason}")
        axis.plot(time, y, color="0.7", linewidth=3, label="test record")
        for name, (run, error) in score(fit, y, u).items():
            print(f"  test RMSE, {name}: {error:.3f} V")
            axis.plot(time, run, linewidth=1, label=f"{name}, {error:.3f} V")
        axis.set(title=title, ylabel="lower level (V)")
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes[1].set_xlabel("time (s)")
    figure.savefig(args.plot, dpi=120)
    plt.close(figure)


if __name__ == "__main__":
    main()
