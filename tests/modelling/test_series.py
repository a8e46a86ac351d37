"""`observe` and `state_space` under Pyro's own inference."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import pyro_emid as emid
from tests.particle.test_linear_gaussian import FULL, MASKS, loop, series, system


def score(fn, value):
    return poutine.trace(lambda: emid.observe("y", fn, value)).get_trace().log_prob_sum()


@given(st.lists(st.booleans(), min_size=1, max_size=6), st.integers(0, 1000))
def test_missing_channels_are_integrated_out(seen, seed):
    rng, size = np.random.default_rng(seed), len(seen)
    root, (mean, y) = rng.normal(size=(size, size)), rng.normal(size=(2, size))
    covariance = root @ root.T + np.eye(size)
    loc, value = torch.tensor(mean, requires_grad=True), torch.tensor(np.where(seen, y, np.nan))
    tril, part = torch.linalg.cholesky(torch.tensor(covariance)), covariance[np.ix_(seen, seen)]
    pairs = [
        (dist.MultivariateNormal(loc, scale_tril=tril), stats.multivariate_normal),
        (dist.MultivariateStudentT(4.0, loc, tril), lambda *a: stats.multivariate_t(*a, df=4)),
    ]
    for fn, exact in pairs:
        found = score(fn, value)
        assert float(found.detach()) == pytest.approx(
            exact(mean[seen], part).logpdf(y[seen]) if any(seen) else 0
        )
        if any(seen):
            (slope,) = torch.autograd.grad(found, loc, retain_graph=True)
            assert (slope != 0).tolist() == seen and slope.isfinite().all()


def test_channels_that_cannot_be_integrated_out_are_refused():
    with pytest.raises(ValueError, match=r"'y'.*Dirichlet"):
        score(dist.Dirichlet(torch.ones(3)), torch.tensor([0.2, 0.3, math.nan]))


def test_a_series_has_the_density_of_its_loop():
    y, u = map(torch.tensor, system(FULL).simulate(12, seed=0))
    x = torch.randn(12, 2).double()
    whole = poutine.condition(series, {"x": x})
    rows = poutine.condition(loop(MASKS["observe"][1]), {f"x_{t}": x[t] for t in range(12)})
    found, expected = (poutine.trace(m).get_trace(y, u).log_prob_sum() for m in (whole, rows))
    assert found.item() == pytest.approx(expected.item())


def test_svi_and_nuts_find_the_smoothed_mean():
    y, u = map(torch.tensor, system(FULL).simulate(5, seed=1))
    mean, std = system(FULL).moments(y, u)["x"]
    guide = AutoNormal(series)
    svi = SVI(series, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.985}), Trace_ELBO())
    for _ in range(200):
        svi.step(y, u)
    assert np.abs((guide.median()["x"].numpy() - mean) / std).max() < 0.75
    mcmc = MCMC(
        NUTS(series, max_tree_depth=3), num_samples=50, warmup_steps=15, disable_progbar=True
    )
    mcmc.run(y, u)
    assert np.abs((mcmc.get_samples()["x"].mean(0).numpy() - mean) / std).max() < 0.75


def test_outputs_that_are_all_nan_are_simulated():
    y, u = torch.full((4, 2), math.nan).double(), torch.ones(4).double()
    mean, std = system(FULL).moments(y, u)["y"]
    whole = Predictive(series, num_samples=200)(y, u)["y"]
    rows = Predictive(loop(MASKS["observe"][1]), num_samples=200)(y, u)
    for draws in (whole, torch.stack([rows[f"y_{t}"] for t in range(4)], 1)):
        assert np.abs((draws.mean(0).numpy() - mean) / std).max() < 4 / math.sqrt(200)
        assert np.abs(draws.std(0).numpy() / std - 1).max() < 4 / math.sqrt(400)
