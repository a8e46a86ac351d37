"""Local ARX models of a stirred tank reactor, scheduled by its coolant flow.

    python models/cstr_multi_model.py [--daisy PATH] [--missing 0.2] [--plot FILE]

Without `--daisy` it runs the example of Wei, Yin and Liu (2017), in which the coolant follows a
Markov jump system. The DaISy reactor is at https://homes.esat.kuleuven.be/~smc/daisy/.
"""

import argparse
import math
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.integrate import odeint
from torch import Tensor

import pyro_emid as emid

if __package__:
    from .datasets import FilePath, read_daisy_cstr
else:
    from datasets import FilePath, read_daisy_cstr  # type: ignore[no-redef]

POINTS = (96.0, 100.0, 103.0, 106.0, 109.0)
ORDERS = (2, 4, 6, 8)
SCHEDULER = emid.MarkovJumpModel(
    A=[0.196, 0.2], B=[0.801, 0.8], transition=[[0.6, 0.4], [0.6, 0.4]], z0=97.0
)


class Run(NamedTuple):
    """A record of the concentration, with and without noise, and the coolant flow."""

    y: Tensor
    truth: Tensor
    coolant: Tensor

    @property
    def args(self) -> tuple[Tensor, Tensor, Tensor]:
        """`(y, u, z)`. A row is scheduled by the flow that drove the reactor to it."""
        return self.y, self.coolant, torch.cat([self.coolant[:1], self.coolant[:-1]])


def concentration(coolant: Tensor) -> Tensor:
    """The reactor's response every 0.1 min, from its steady state at the first flow."""

    def rates(state: np.ndarray, _: float, flow: float) -> list[float]:
        c, temperature = state
        reaction = c * math.exp(-10000 / temperature)
        cooling = 0.01 * flow * (1 - math.exp(-700 / flow))
        return [1 - c - 7.2e10 * reaction, (1 + cooling) * (350 - temperature) + 1.44e13 * reaction]

    flows = coolant.tolist()
    states = [odeint(rates, [0.08, 443.0], np.linspace(0, 30, 31), (flows[0],))[-1]]
    for flow in flows[:-1]:
        states.append(odeint(rates, states[-1], [0, 0.1], (flow,))[-1])
    return torch.from_numpy(np.array(states)[:, 0])


def experiment(seed: int, missing: float = 0.0, rows: int = 3000) -> Run:
    """Visit the operating points in turn, with a binary dither, and measure with 1.5% noise."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        levels = torch.tensor(POINTS, dtype=torch.float64)[torch.arange(rows) * len(POINTS) // rows]
        dither = (2.0 * torch.randint(2, (rows // 10 + 1,)) - 1).repeat_interleave(10)[:rows]
        coolant = SCHEDULER(None, levels + dither)
        truth = concentration(coolant)
        y = truth + (0.015 * truth.var()).sqrt() * torch.randn_like(truth)
        return Run(y.masked_fill(torch.rand(rows) < missing, math.nan), truth, coolant)


def daisy(path: FilePath, missing: float = 0.0) -> tuple[Run, Run]:
    """The two halves of the DaISy record, which has no noise."""
    table = read_daisy_cstr(path)
    truth, coolant = (torch.tensor(table[name].to_numpy()) for name in ("concentration", "coolant"))
    dropped = torch.rand(len(truth), generator=torch.Generator().manual_seed(0)) < missing
    y = truth.masked_fill(dropped, math.nan)
    first, second = map(Run._make, zip(*(signal.chunk(2) for signal in (y, truth, coolant))))
    return first, second


def identify(run: Run, orders: tuple[int, ...] = ORDERS) -> tuple[emid.MultiModelARX, emid.Fit]:
    """Fit each order, and keep the one whose free run is nearest the record's own measurements."""
    models = [emid.MultiModelARX(POINTS, na=order, nb=order) for order in orders]
    fits = [emid.MixtureEM(model, seed=0).fit(*run.args) for model in models]
    errors = [emid.relative_error(run.y, fit.simulate()["y"]).item() for fit in fits]
    best = errors.index(min(errors))
    return models[best], fits[best]


def free_run_error(fit: emid.Fit, run: Run) -> float:
    """The relative error against the noise-free output, in percent."""
    return emid.relative_error(run.truth, fit.simulate(*run.args)["y"]).item()


def plot(model: emid.MultiModelARX, fit: emid.Fit, run: Run, path: str) -> None:
    """Draw the free run, and under it the weights of the local models."""
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(10, 6), layout="constrained")
    top.plot(run.y, ".", color="0.75", markersize=2, label="measured")
    top.plot(run.truth, color="black", linewidth=0.8, label="noise-free")
    top.plot(fit.simulate(*run.args)["y"], color="tab:red", linewidth=0.8, label="free run")
    top.set_ylabel("concentration (mol/l)")
    weights = model.weights(run.args[2]).T
    bottom.stackplot(range(len(run.y)), *weights, labels=[f"{p:g} l/min" for p in POINTS])
    bottom.set(xlabel="row", ylabel="weight", ylim=(0, 1))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--daisy", metavar="PATH", help="DaISy's stirred tank reactor file")
    parser.add_argument("--missing", type=float, default=0.0, help="the share of outputs to drop")
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS, help="the orders to try")
    parser.add_argument("--plot", metavar="FILE", help="where to draw the fresh record")
    options = parser.parse_args(argv)
    if not 0 <= options.missing < 1:
        parser.error("--missing is a share, from 0 to below 1")
    try:
        if options.daisy:
            fitted, fresh = daisy(options.daisy, options.missing)
        else:
            fitted, fresh = experiment(0, options.missing), experiment(1, options.missing)
        model, fit = identify(fitted, tuple(options.orders))
    except (OSError, emid.DataError, emid.ModelError) as error:
        parser.error(str(error))
    print(model.local_models().T.to_string(float_format="{:.4g}".format))
    for name, run in (("fitted", fitted), ("fresh", fresh)):
        print(f"Free-run relative error on the {name} record: {free_run_error(fit, run):.3f}%")
    if options.plot:
        plot(model, fit, fresh, options.plot)


if __name__ == "__main__":
    main()
