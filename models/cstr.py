"""The stirred tank reactor of Gopaluni's particle EM paper (Table 2), in its units, from its start.

    python models/cstr.py [--missing 0.25] [--estimator ABEM|ParticleEM] [--plot cstr.png]

The state is the concentration (mol/l) and the temperature (K), the input is the coolant flow
(l/min), and a row is one Euler step of 0.02 min. The record is simulated. The process noise is a
tenth of the measurement noise, and the parameters run from 0.1 to 1e13.
"""

import argparse

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid

STEP = 0.02
STEADY = (0.1, 438.54)
INITIAL_SCALE = (0.001, 0.1)
PROCESS_SCALE = (1e-6**0.5, 1e-5**0.5)  # times q
SENSOR_SCALE = (1e-4**0.5, 1e-3**0.5)  # times r
TRUTH = {"theta1": 7.2e10, "theta2": 14.4e12, "theta3": 700.0, "q": 0.158, "r": 0.158}
START = {"theta1": 6e10, "theta2": 14.4e12, "theta3": 600.0, "q": 0.05**0.5, "r": 0.05**0.5}


def rates(x: Tensor, coolant: Tensor, p: dict) -> Tensor:
    """The mass and energy balances, for states with any leading dimensions."""
    concentration, temperature = x.unbind(-1)
    reaction = concentration * torch.exp(-1e4 / temperature)
    cooling = 0.01 * coolant * (1 - torch.exp(-p["theta3"] / coolant))
    mass = 1 - concentration - p["theta1"] * reaction
    energy = (1 + cooling) * (350 - temperature) + p["theta2"] * reaction
    return torch.stack([mass, energy], dim=-1)


def reactor(y: Tensor, u: Tensor, p: dict) -> Tensor | None:
    """The series, at the parameters `p`."""
    process, sensor = p["q"] * y.new_tensor(PROCESS_SCALE), p["r"] * y.new_tensor(SENSOR_SCALE)
    return emid.state_space(
        initial=dist.Normal(y.new_tensor(STEADY), y.new_tensor(INITIAL_SCALE)).to_event(1),
        transition=lambda x, u: dist.Normal(x + STEP * rates(x, u, p), process).to_event(1),
        emission=lambda x, u: dist.Normal(x, sensor).to_event(1),
        y=y,
        u=u,
    )


def model(y: Tensor, u: Tensor) -> None:
    """All five parameters by maximum likelihood."""
    p = {
        name: pyro.param(name, y.new_tensor(value), constraint=constraints.positive)
        for name, value in START.items()
    }
    reactor(y, u, p)


def simulate(rows: int = 1000, missing: float = 0.0, seed: int = 0) -> tuple[Tensor, Tensor]:
    """A record from the truth, with the coolant flow redrawn in [92, 108] every 50 rows."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        levels = 92 + 16 * torch.rand(rows // 50 + 1, dtype=torch.float64)
        u = levels.repeat_interleave(50)[:rows]
        y = reactor(u.new_full((rows, 2), torch.nan), u, TRUTH)
        y[torch.randperm(rows)[: round(missing * rows)]] = torch.nan
    return y, u


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--missing", type=float, default=0.25, help="the share of rows removed")
    parser.add_argument("--estimator", choices=["ABEM", "ParticleEM"], default="ABEM")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", default="cstr.png", help="where to save the plot")
    args = parser.parse_args(argv)
    if not 0 <= args.missing < 1:
        parser.error("--missing is a share, from 0 up to but not including 1")

    y, u = simulate(missing=args.missing, seed=args.seed)
    fit = getattr(emid, args.estimator)(model, seed=args.seed).fit(y, u)
    print(f"{'':8}{'start':>12}{'estimate':>12}{'std. error':>12}{'truth':>12}")
    for name, truth in TRUTH.items():
        cells = START[name], fit.params[name], fit.std_errors[name], truth
        print(f"{name:8}" + "".join(f"{float(cell):12.5g}" for cell in cells))
    print(f"log-likelihood {fit.log_likelihood:.2f}; {fit.stop_reason}")
    print("The data barely bound theta3 from above: it enters only as exp(-theta3 / coolant).")

    states, time = fit.smooth(y, u)["x"].mean, STEP * torch.arange(len(y))
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    for i, label in enumerate(["concentration (mol/l)", "temperature (K)"]):
        axes[i].plot(time, y[:, i], ".", color="0.6", markersize=3, label="measured")
        axes[i].plot(time, states[:, i], linewidth=1, label="smoothed")
        axes[i].set_ylabel(label)
    axes[0].legend()
    axes[1].set_xlabel("time (min)")
    figure.savefig(args.plot, dpi=120)
    plt.close(figure)


if __name__ == "__main__":
    main()
