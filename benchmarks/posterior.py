"""`Fit.posterior` against exact posteriors, and its effective draws a second against NUTS.

    python -m benchmarks.posterior [linear] [cosine] [reactor] [grids] [calibration]

Times are processor seconds on one thread, on the CPU.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pyro
import torch
from pyro.ops.stats import effective_sample_size
from scipy import stats

import pyro_emid as emid
from benchmarks import common, comparison
from tests.oracles import posteriors

SEEDS = 3
RECORDS, RANKED, BINS = 50, 99, 5


def against_nuts(make: Callable[[], comparison.Study], exact_draws: int) -> common.Table:
    study = make()
    table, weights, evidence = comparison.exact_sample(study, exact_draws)
    exact = comparison.quantiles(table, weights, posteriors.LEVELS)
    spreads = np.sqrt(np.cov(table.T, aweights=weights).diagonal())[:, None]

    def row(label: str, draws: torch.Tensor, effective: float, seconds: float) -> list[str]:
        found = np.quantile(draws.numpy(), posteriors.LEVELS, axis=0).T
        worst = np.abs((found - exact) / spreads).max()
        return [
            label,
            f"{seconds:.1f}",
            f"{effective:.0f}",
            f"{effective / seconds:.3g}",
            f"{worst:.2f}",
        ]

    name = make.__name__.removesuffix("_study")
    yield [name, "seconds", "effective draws", "a second", "quantiles off by", "log evidence"]
    yield ["exact", "", f"{1 / (weights @ weights):.0f}", "", "", f"{evidence:.2f}"]
    pyro.clear_param_store()
    began = time.process_time()
    fit = emid.ParticleEM(study.model, seed=0, progress=False).fit(*study.args)
    posterior = fit.posterior()
    seconds = time.process_time() - began
    draws = torch.stack([posterior.params[name] for name in study.priors], 1)
    cells = row("fit and posterior", draws, posterior.effective_draws, seconds)
    yield [*cells, f"{posterior.log_evidence:.2f}"]
    start = emid.init_to_fit(fit)
    for label, integrated in (("NUTS", False), ("NUTS on integrate_states", True)):
        pyro.set_rng_seed(0)
        began = time.process_time()
        try:
            draws = comparison.nuts_draws(study, lambda: start, integrated)
        except emid.ModelError as error:
            if "can only be sampled" not in str(error):
                raise
            yield [label, "refused", "", "", "", ""]
            continue
        effective = effective_sample_size(draws[None]).min().item()
        yield [*row(label, draws, effective, time.process_time() - began), ""]


def grids() -> common.Table:
    """The worst errors over several records, against sums over a grid."""
    yield ["model", "seconds", "quantiles off by", "log evidence off by"]
    for name in ("counts", "switching", "at_a_boundary", "on_a_ridge"):
        found = []
        for seed in range(SEEDS):
            case, began = getattr(posteriors, name)(seed), time.process_time()
            posterior = (
                emid.ParticleEM(case.model, seed=seed, progress=False).fit(*case.args).posterior()
            )
            found.append([time.process_time() - began, *posteriors.errors(posterior, case.exact())])
        seconds, *errors = np.array(found).T
        yield [name, f"{seconds.mean():.1f}", *(f"{each.max():.2f}" for each in errors)]


def calibration() -> common.Table:
    """Simulation-based calibration (Talts and others, 2018), on Poisson counts of 20 rows."""
    ranks: dict[str, list[int]] = {"mean": [], "q": []}
    for seed in range(RECORDS):
        pyro.set_rng_seed(seed)
        truth = pyro.poutine.trace(posteriors.counts_model).get_trace(torch.full((20,), torch.nan))
        fit = emid.ABEM(posteriors.counts_model, seed=seed, progress=False)
        draws = fit.fit(truth.nodes["_RETURN"]["value"]).posterior(RANKED).params
        for name, own in ranks.items():
            own.append(int((draws[name] < truth.nodes[name]["value"]).sum()))
    yield ["parameter", "records in each fifth of the ranks", "p of a chi-squared test"]
    for name, own in ranks.items():
        counts = np.bincount(np.array(own) * BINS // (RANKED + 1), minlength=BINS)
        yield [name, ", ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)
    parts = {
        "linear": partial(against_nuts, comparison.linear_study, 20_000),
        "cosine": partial(against_nuts, comparison.cosine_study, 8000),
        "reactor": partial(against_nuts, comparison.reactor_study, 20_000),
    }
    common.run_parts(__doc__, parts | {"grids": grids, "calibration": calibration})
