"""Run by test_workers.py: fits of a model defined in `__main__`, here and on a Dask cluster."""

import json
import warnings

import joblib
import pyro
import pyro.distributions as dist
import torch
from dask.distributed import Client, LocalCluster

import pyro_emid as emid


def model(y):
    a, q = pyro.sample("a", dist.Normal(0.3, 0.5)), pyro.param("q")  # q is known only to the store
    emid.state_space(
        dist.Normal(0.0, 1.0),
        lambda x, u: dist.Normal(a * x, q),
        lambda x, u: dist.Normal(x, 0.3),
        y,
    )


def work(y):
    pyro.clear_param_store()
    pyro.param("q", torch.tensor(0.7), constraint=dist.constraints.positive)
    estimator = emid.ParticleEM(model, seed=0, max_iters=3, num_particles=50, num_starts=2)
    units = estimator.fit_each({"good": y, "bad": y + torch.inf})
    fit = estimator.fit(y)
    return {
        "units": {unit: fit.params["q"].item() for unit, fit in units.items()},
        "failures": units.failures,
        "starts": fit.starts["log_likelihood"].tolist(),
        "bootstrap": fit.bootstrap(2).params["q"].tolist(),
        "posterior": fit.posterior(100, seed=0).params["a"].tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", emid.FitWarning)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    y = torch.randn(40)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            there = work(y)
        tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    print(json.dumps({"here": work(y), "there": there, "tasks": tasks}))
