"""How the cost of a fit grows with the units of a panel, and what reading a loop costs.

    python -m benchmarks.panels [units] [reading]

Each unit is an autoregression of 10 rows about a level of its own, which is a random effect.
"""

import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

import pyro_emid as emid
from benchmarks.common import DEVICE, Table, in_turns, run_parts
from pyro_emid.data.records import Record
from pyro_emid.lifting.lift import lift

ROWS = 10


def unit(y: Tensor) -> None:
    a = pyro.param("a", y.new_tensor(0.3))
    spread, q = pyro.param("scales", y.new_tensor([0.5, 1.0]), constraint=constraints.positive)
    level, x = pyro.sample("level", dist.Normal(0.0, spread)), y.new_zeros(())
    for t in range(len(y)):
        x = pyro.sample(f"x_{t}", dist.Normal(a * x, q))
        emid.observe(f"y_{t}", dist.Normal(level + x, 0.3), y[t])


def plate(y: Tensor) -> None:
    a = pyro.param("a", y.new_tensor(0.3))
    spread, q = pyro.param("scales", y.new_tensor([0.5, 1.0]), constraint=constraints.positive)
    with pyro.plate("units", y.shape[1]):
        level, x = pyro.sample("level", dist.Normal(0.0, spread)), y.new_zeros(())
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(a * x, q))
            emid.observe(f"y_{t}", dist.Normal(level + x, 0.3), y[t])


def simulate(count: int) -> Tensor:
    """`(rows, count)`."""
    torch.manual_seed(0)
    lags = torch.arange(ROWS)[:, None] - torch.arange(ROWS)
    x = (0.6**lags).tril() @ (0.5 * torch.randn(ROWS, count))
    return (torch.randn(count) + x + 0.3 * torch.randn(ROWS, count)).to(DEVICE, torch.float64)


def _seconds(estimator: Callable[..., Any], form: str, count: int) -> float:
    y, began = simulate(count), time.process_time()
    pyro.clear_param_store()
    if form == "plate":
        fit = estimator(plate, seed=0, progress=False).fit(y)
    else:
        method = estimator(unit, per_experiment=["level"], seed=0, progress=False)
        fit = method.fit(emid.Experiments(y.T))
    fit.summary()
    return time.process_time() - began


def units() -> Table:
    yield ["estimator", "form", "100 units (CPU s)", "1,000 units", "ratio"]
    for estimator in (emid.ABEM, emid.ParticleEM):
        for form in ("experiments", "plate"):
            _, few, many = (_seconds(estimator, form, count) for count in (10, 100, 1000))
            yield [estimator.__name__, form, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"]


def reading() -> Table:
    y = torch.randn(1000, dtype=torch.float64, device=DEVICE)
    traced = pyro.poutine.trace(unit)
    times = in_turns(
        {
            "Pyro: trace and score": lambda: traced.get_trace(y).log_prob_sum(),
            "read and check": lambda: lift(unit, [Record((y,))]),
        }
    )
    yield ["1,000 rows", "seconds", "ratio"]
    for name, seconds in times.items():
        yield [name, f"{seconds:.2f}", f"{seconds / times['Pyro: trace and score']:.2f}"]


if __name__ == "__main__":
    run_parts(__doc__.splitlines()[0], {"units": units, "reading": reading})
