"""A stirred tank reactor as a black box: radial basis functions, fitted across gaps.

    python models/cstr_rbf.py cstr.dat [--missing 0.2] [--plot reactor.png]

The original file is the continuous stirred tank reactor of DaISy, by Espinosa, at
https://homes.esat.kuleuven.be/~smc/daisy/. The coolant flow drives the concentration and the
temperature. The model is fitted on the first 1,000 rows and scored on the next 1,000.
"""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import pyro_emid as emid

if __package__:
    from .datasets import FilePath, read_daisy_cstr
else:
    from datasets import FilePath, read_daisy_cstr  # type: ignore[no-redef]

HORIZONS = (1, 5, 10, 20)
ROWS = 1000

Record = tuple[Tensor, Tensor]


def records(path: FilePath, missing: float = 0.0, seed: int = 0) -> tuple[Record, Record]:
    """`(y, u)` to fit and to score, with both outputs dropped from a share of the rows of each."""
    table = read_daisy_cstr(path)
    if len(table) < 2 * ROWS:
        raise emid.DataError(f"{path} has {len(table)} rows, and {2 * ROWS} are needed.")
    y = torch.tensor(table[["concentration", "temperature"]].to_numpy())
    u = torch.tensor(table["coolant"].to_numpy())
    generator = torch.Generator().manual_seed(seed)
    for first in (0, ROWS):
        y[first + torch.randperm(ROWS, generator=generator)[: round(missing * ROWS)]] = math.nan
    return (y[:ROWS], u[:ROWS]), (y[ROWS : 2 * ROWS], u[ROWS : 2 * ROWS])


def identify(y: Tensor, u: Tensor, seed: int = 0) -> emid.Fit:
    """Two states and ten basis functions in each equation, with every other setting left alone."""
    model = emid.RBFModel.from_data(y, u, order=2, num_basis=10, seed=seed)
    return emid.ParticleEM(model, seed=seed).fit(y, u)


def concentration_fits(fit: emid.Fit, y: Tensor, u: Tensor) -> list[float]:
    """The percent fit at each of `HORIZONS`."""
    return [emid.percent_fit(y, fit.predict(y, u, horizon=h)["y"])[0].item() for h in HORIZONS]


def plot(fit: emid.Fit, y: Tensor, u: Tensor, path: str) -> None:
    """Draw the concentration as predicted at the shortest and the longest horizon."""
    figure, panels = plt.subplots(
        2, sharex=True, sharey=True, figsize=(10, 6), layout="constrained"
    )
    for axes, horizon in zip(panels, (HORIZONS[0], HORIZONS[-1])):
        predicted = fit.predict(y, u, horizon=horizon)["y"]
        band = predicted.quantile([0.05, 0.95])[..., 0]
        axes.fill_between(range(len(y)), *band, alpha=0.3, linewidth=0, label="90% band")
        axes.plot(predicted.mean[:, 0], linewidth=0.8, label="predicted")
        axes.plot(y[:, 0], "k.", markersize=1.5, label="measured")
        axes.set(title=f"horizon {horizon}", ylabel="concentration (mol/l)")
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[1].set_xlabel("row of the scored record")
    figure.savefig(path)
    plt.close(figure)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("path", help="DaISy's stirred tank reactor file")
    parser.add_argument("--missing", type=float, default=0.0, help="the share of rows to drop")
    parser.add_argument("--plot", metavar="FILE", help="where to draw the predictions")
    options = parser.parse_args(argv)
    if not 0 <= options.missing < 1:
        parser.error("--missing is a share, from 0 to below 1")
    try:
        fitted, scored = records(options.path, options.missing)
        fit = identify(*fitted)
    except (OSError, emid.DataError) as error:
        parser.error(str(error))
    print(fit.stop_reason)
    for horizon, score in zip(HORIZONS, concentration_fits(fit, *scored)):
        print(f"Concentration fit at horizon {horizon:2}: {score:.1f}%")
    if options.plot:
        plot(fit, *scored, options.plot)


if __name__ == "__main__":
    main()
