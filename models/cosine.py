"""The cosine example of Gopaluni's particle EM paper. It needs no file.

x[t+1] = a x[t] + b u[t] + w[t],    y[t] = c cos(x[t]) + v[t]

python models/cosine.py            # one fit, estimates beside the truth, and cosine.png
python models/cosine.py --table    # the paper's Table 1: 100 rows, 0 to 50% missing
"""

import argparse
import math

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

import pyro_emid as emid

TRUTH = {"a": 0.9, "b": 1.0, "c": 1.0, "Q": 0.1, "R": 0.1}
START = {"a": 0.5, "b": 0.5, "c": 0.5, "Q": 0.05, "R": 0.05}


def parameters() -> list[torch.Tensor]:
    """a, b, c and the two noise scales, from the paper's start. Q and R are variances."""
    gains = [pyro.param(name, torch.tensor(START[name])) for name in "abc"]
    variances = [
        pyro.param(name, torch.tensor(START[name]), constraint=constraints.positive)
        for name in "QR"
    ]
    return [*gains, *(variance.sqrt() for variance in variances)]


def model(y: torch.Tensor, u: torch.Tensor) -> None:
    """As an ordinary Pyro loop."""
    a, b, c, q, r = parameters()
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in pyro.markov(range(len(y))):
        if t > 0:
            x = pyro.sample(f"x_{t}", dist.Normal(a * x + b * u[t - 1], q))
        emid.observe(f"y_{t}", dist.Normal(c * x.cos(), r), y[t])


def series_model(y: torch.Tensor, u: torch.Tensor) -> None:
    """The same model as a whole series."""
    a, b, c, q, r = parameters()
    emid.state_space(
        initial=dist.Normal(0.0, 1.0),
        transition=lambda x, u: dist.Normal(a * x + b * u, q),
        emission=lambda x, u: dist.Normal(c * x.cos(), r),
        y=y,
        u=u,
    )


def simulate(rows: int, missing: float, seed: int) -> tuple[torch.Tensor, ...]:
    """Outputs with gaps, inputs and states of the true system."""
    generator = torch.Generator().manual_seed(seed)
    u, w, v = torch.randn(3, rows, generator=generator, dtype=torch.float64)
    states = [w[0].item()]
    for push in (TRUTH["b"] * u[:-1] + TRUTH["Q"] ** 0.5 * w[1:]).tolist():
        states.append(TRUTH["a"] * states[-1] + push)
    x = torch.tensor(states, dtype=torch.float64)
    y = TRUTH["c"] * x.cos() + TRUTH["R"] ** 0.5 * v
    y[torch.rand(rows, generator=generator) < missing] = math.nan
    return y, u, x


def table(seed: int) -> None:
    columns = {"truth": TRUTH}
    for missing in (0.0, 0.1, 0.25, 0.5):
        pyro.clear_param_store()
        fit = emid.ParticleEM(model, seed=seed).fit(*simulate(100, missing, seed)[:2])
        columns[f"{missing:.0%} missing"] = {name: fit.params[name].item() for name in TRUTH}
    print(pd.DataFrame(columns).round(4))


def demonstrate(seed: int, path: str) -> None:
    y, u, x = simulate(1000, 0.25, seed)
    fit = emid.ParticleEM(model, seed=seed).fit(y, u)
    estimates = {name: fit.params[name].item() for name in TRUTH}
    print(pd.DataFrame({"start": START, "estimate": estimates, "truth": TRUTH}).round(3))
    print(f"log-likelihood {fit.log_likelihood:.1f} ± {fit.log_likelihood_error:.1f}")
    print(fit.stop_reason)

    smoothed, shown = fit.smooth(y, u), 120
    figure, axes = plt.subplots(2, 1, sharex=True, figsize=(9, 5), layout="constrained")
    for ax, name in zip(axes, "yx"):
        low, high = smoothed[name].quantile([0.025, 0.975])[:, :shown]
        ax.fill_between(range(shown), low, high, alpha=0.25, label="95% band")
        ax.plot(smoothed[name].mean[:shown], label="smoothed")
        ax.set_ylabel(name)
    axes[0].plot(y[:shown], "k.", label="measured (25% missing)")
    axes[1].plot(x[:shown], "k--", linewidth=1, label="true state")
    axes[1].set_xlabel("row")
    for ax in axes:
        ax.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=120)
    print(f"saved {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", action="store_true", help="reproduce the paper's Table 1")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", default="cosine.png", help="where to save the plot")
    options = parser.parse_args()
    if options.table:
        table(options.seed)
    else:
        demonstrate(options.seed, options.plot)
