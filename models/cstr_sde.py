"""A stirred tank reactor as an SDE, with rare concentration samples and frequent temperatures.

    python models/cstr_sde.py              a small simulated record, with and without priors
    python models/cstr_sde.py cstr.dat     the DaISy record, with one concentration in twenty

The original of `cstr.dat` is the continuous stirred tank reactor of J. Espinosa in DaISy (De Moor,
ed., KU Leuven), https://homes.esat.kuleuven.be/~smc/daisy/. Time is in minutes.

The reaction runs at `rate * exp(-activation * (1 / T - 1 / 440))` per minute. The usual
pre-exponential factor, k0, is the same law's value at infinite T; so far from the data, it would
be almost perfectly correlated with the activation energy.
"""

import argparse
import math
from collections.abc import Callable, Mapping

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid

if __package__:
    from .datasets import FilePath, read_daisy_cstr
else:
    from datasets import FilePath, read_daisy_cstr  # type: ignore[no-redef]

REFERENCE = 440.0  # K
SENSOR_SCALE = (0.005, 0.8)  # mol/l and K; known from calibration
TRUTH = {
    "rate": 7.2e10 * math.exp(-1e4 / REFERENCE),  # 1/min
    "activation": 1e4,  # K
    "heat": 200.0,  # K l/mol
    "disturbance_c": 0.01,  # mol/l/√min
    "disturbance_t": 1.0,  # K/√min
}
GUESS = {
    "rate": 8.0,
    "activation": 9000.0,
    "heat": 215.0,
    "disturbance_c": 0.014,
    "disturbance_t": 0.75,
}
"""What an engineer might believe beforehand. Each is off by 0.6 to 1.1 of its prior's spread."""
SPREAD = {"rate": 0.25, "activation": 0.1, "heat": 0.1, "disturbance_c": 0.5, "disturbance_t": 0.5}
PRIORS = {name: (GUESS[name], SPREAD[name]) for name in GUESS}
"""The median of each log-normal prior, and the standard deviation of its logarithm."""


def reactor(y: Tensor, u: Tensor, times: Tensor, p: Mapping, **options: float) -> Tensor | None:
    """The series at the parameters `p`: `y` is concentration and temperature, `u` coolant flow."""

    def drift(x: Tensor, coolant: Tensor) -> Tensor:
        concentration, temperature = x
        speed = torch.exp(-p["activation"] * (1 / temperature - 1 / REFERENCE))
        reaction = p["rate"] * speed * concentration
        cooling = 0.01 * coolant * (1 - torch.exp(-700 / coolant))
        mass = 1 - concentration - reaction
        return torch.stack([mass, (1 + cooling) * (350 - temperature) + p["heat"] * reaction])

    return emid.sde(
        initial=dist.Normal(y.new_tensor([0.1, 438.5]), y.new_tensor([0.01, 2.0])).to_event(1),
        drift=drift,
        diffusion=torch.stack([p["disturbance_c"], p["disturbance_t"]]),
        emission=lambda x, u: dist.Normal(x, y.new_tensor(SENSOR_SCALE)).to_event(1),
        y=y,
        u=u,
        times=times,
        **options,
    )


def make_model(
    priors: Mapping[str, tuple[float, float]] = PRIORS, known: Mapping[str, float] | None = None
) -> Callable[..., None]:
    """The model, with some parameters `known`, some given `priors`, and the rest free."""

    def model(y: Tensor, u: Tensor, times: Tensor) -> None:
        p = {name: y.new_tensor(value) for name, value in (known or {}).items()}
        for name in (name for name in GUESS if name not in p):
            if name in priors:
                median, spread = y.new_tensor(priors[name])
                p[name] = pyro.sample(name, dist.LogNormal(median.log(), spread))
            else:
                p[name] = pyro.param(name, y.new_tensor(GUESS[name]), constraints.positive)
        reactor(y, u, times, p)

    return model


model = make_model()


def simulate(seed: int = 0, temperatures: int = 40, samples: int = 6) -> tuple[Tensor, ...]:
    """`(y, u, times)`: a temperature every 0.1 min, and concentrations at times of their own."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        regular = 0.1 * torch.arange(temperatures, dtype=torch.float64)
        times, order = torch.cat([regular, regular[-1] * torch.rand(samples)]).sort()
        levels = 97 + 10 * torch.rand(temperatures // 10 + 1, dtype=torch.float64)
        u = levels[(times + 1e-9).long()]  # a new coolant flow each minute
        truth = {name: times.new_tensor(value) for name, value in TRUTH.items()}
        y = reactor(times.new_full((len(times), 2), torch.nan), u, times, truth, max_step=0.025)
    y[order < temperatures, 0] = y[order >= temperatures, 1] = torch.nan
    return y, u, times


def read_daisy(path: FilePath, rows: int | None = None) -> tuple[Tensor, ...]:
    """`(y, u, times)` from the DaISy file, with one concentration in twenty kept."""
    table = read_daisy_cstr(path)[:rows]
    y = torch.tensor(table[["concentration", "temperature"]].to_numpy())
    y[torch.arange(len(y)) % 20 != 0, 0] = torch.nan
    return y, torch.tensor(table["coolant"].to_numpy()), torch.tensor(table["time"].to_numpy())


def fit_daisy(data: tuple[Tensor, ...]) -> emid.Fit:
    """With the activation energy known, and priors on the disturbances alone."""
    priors = {name: PRIORS[name] for name in ("disturbance_c", "disturbance_t")}
    return emid.ABEM(make_model(priors, known={"activation": TRUTH["activation"]})).fit(*data)


def plot(fit: emid.Fit, data: tuple[Tensor, ...], path: FilePath, rows: int = 300) -> None:
    """The first rows' measurements, and the smoothed states with 95% bands."""
    states = fit.smooth(*data)["x"]
    y, times, (low, high) = data[0][:rows], data[2][:rows], states.quantile([0.025, 0.975])
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    for i, label in enumerate(["concentration (mol/l)", "temperature (K)"]):
        axes[i].fill_between(times, low[:rows, i], high[:rows, i], alpha=0.25, linewidth=0)
        axes[i].plot(times, states.mean[:rows, i], label="smoothed, with 95% band")
        axes[i].plot(times, y[:, i], "k.", markersize=4, label="measured")
        axes[i].set_ylabel(label)
    axes[0].legend()
    axes[1].set_xlabel("time (min)")
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "path", nargs="?", help="the DaISy reactor file; else a record is simulated"
    )
    parser.add_argument("--rows", type=int, help="use only the first rows of the file")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated record")
    parser.add_argument("--plot", default="cstr_sde.png", help="where to save the plot")
    args = parser.parse_args(argv)

    if args.path:
        try:
            data = read_daisy(args.path, args.rows)
        except (OSError, emid.DataError) as error:
            parser.error(str(error))
        fit = fit_daisy(data)
        k0 = fit.params["rate"] * math.exp(TRUTH["activation"] / REFERENCE)
        print(f"k0   {k0:.4g} /min (the file was simulated with 7.2e+10)")
        print(f"heat {fit.params['heat']:.4g} K l/mol (with 200)")
    else:
        data = simulate(args.seed)
        plain, fit = (emid.ABEM(make_model(priors)).fit(*data) for priors in ({}, PRIORS))
        print(f"{'':14}{'guess':>12}{'no priors':>12}{'priors':>12}{'truth':>12}")
        for name, truth in TRUTH.items():
            cells = GUESS[name], plain.params[name], fit.params[name], truth
            print(f"{name:14}" + "".join(f"{float(cell):12.4g}" for cell in cells))
    print(emid.check_step(fit))
    plot(fit, data, args.plot)


if __name__ == "__main__":
    main()
