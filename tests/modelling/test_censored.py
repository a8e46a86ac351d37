"""`Censored`, against SciPy's distribution functions."""

import copy
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import pyro_emid as emid
from tests.lifting.programs import param, scale

CASES = {
    "normal": (lambda k: dist.Normal(k, 0.1), stats.norm(2.5, 0.1)),
    "log normal": (lambda k: dist.LogNormal(k - 2, 0.7), stats.lognorm(0.7, scale=math.exp(0.5))),
    "student": (lambda k: dist.StudentT(k, 0.5, 2.0), stats.t(2.5, 0.5, 2.0)),
    "gamma": (lambda k: dist.Gamma(k, 1.5), stats.gamma(2.5, scale=1 / 1.5)),
    "weibull": (lambda k: dist.Weibull(k, 1.5), stats.weibull_min(1.5, scale=2.5)),
    "exponential": (dist.Exponential, stats.expon(scale=0.4)),
    "laplace": (lambda k: dist.Laplace(k, 0.3), stats.laplace(2.5, 0.3)),
    "cauchy": (lambda k: dist.Cauchy(k, 0.3), stats.cauchy(2.5, 0.3)),
    "half normal": (dist.HalfNormal, stats.halfnorm(scale=2.5)),
    "poisson": (dist.Poisson, stats.poisson(2.5)),
    "binomial": (lambda k: dist.Binomial(9, k / 10), stats.binom(9, 0.25)),
    "negative binomial": (lambda k: dist.NegativeBinomial(k, 0.5), stats.nbinom(2.5, 0.5)),
}


@pytest.mark.parametrize("name", CASES)
def test_densities_and_slopes(name):
    make, exact = CASES[name]
    values, count = torch.tensor([0.0, 1, 2, 3, 5, 8]).double(), hasattr(exact.dist, "pmf")
    k = torch.tensor(2.5, dtype=torch.float64, requires_grad=True)
    inside = exact.logpmf([2, 3]) if count else exact.logpdf([2, 3])
    expected = np.concatenate([[exact.logcdf(1)] * 2, inside, [exact.logsf(5 - count)] * 2])

    def log_prob(k):
        return emid.Censored(make(k), low=1, high=5).log_prob(values)

    assert log_prob(k).tolist() == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert torch.autograd.gradcheck(log_prob, k, atol=1e-5)


def test_a_share_and_a_limit_that_went_through_float32():
    fn = emid.Censored(dist.Beta(torch.tensor(2.0).double(), 3.0), high=0.7)
    found = fn.log_prob(torch.tensor(0.7).double())
    assert found.item() == pytest.approx(stats.beta(2, 3).logsf(0.7), rel=1e-6)


def test_draws_and_moments():
    loc = torch.tensor([-30.0, 0.0, 0.9, 3.0]).double()
    fn = copy.deepcopy(emid.Censored(dist.Normal(loc, 1.0).to_event(1), low=-0.5, high=1.0))
    draws = fn.sample((200_000,))
    assert fn.event_shape == (4,) and (draws.min(), draws.max()) == (-0.5, 1.0)
    torch.testing.assert_close(fn.mean, draws.mean(0), atol=6e-3, rtol=0)
    torch.testing.assert_close(fn.variance, draws.var(0), atol=6e-3, rtol=0)


def test_what_cannot_be_censored():
    with pytest.raises(emid.ModelError, match="MultivariateNormal"):
        emid.Censored(dist.MultivariateNormal(torch.zeros(2), torch.eye(2)), high=1.0)
    with pytest.raises(emid.ModelError, match="low below high"):
        emid.Censored(dist.Normal(0.0, 1.0), low=1.0, high=0.0)
    with pytest.raises(emid.ModelError, match="'x' is Censored"):
        emid.ABEM(lambda: pyro.sample("x", emid.Censored(dist.Normal(0.0, 1.0), 0.0))).evaluate()


@pytest.mark.parametrize("noise", [dist.Normal, lambda *given: dist.StudentT(4.0, *given)])
def test_a_tobit_model_with_a_limit_for_each_row(noise):
    def model(y, limits):
        fn = noise(param("level", 0.0), scale("spread", 1.0))
        for t in range(len(y)):
            emid.observe(f"y_{t}", emid.Censored(fn, low=limits[t]), y[t])

    limits = torch.rand(60).double()
    y, law = (
        torch.maximum(0.5 + torch.randn(60), limits),
        stats.norm if noise is dist.Normal else stats.t(4),
    )

    def loss(x):
        z = (y.numpy() - x[0]) / x[1]
        return -np.where(y > limits, law.logpdf(z) - np.log(x[1]), law.logcdf(z)).sum()

    fit = emid.ABEM(model).fit(y, limits)
    best = optimize.minimize(loss, [0.3, 1], bounds=[(-3, 3), (0.1, 3)])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)


@pytest.mark.parametrize("estimator", [emid.ParticleEM, emid.ABEM])
def test_a_saturated_sensor_under_a_fits_methods(estimator):
    def model(y):
        a = param("a", 0.8)
        return emid.state_space(
            dist.Normal(0.0, 1.0),
            lambda x, u: dist.Normal(a * x, 0.5),
            lambda x, u: emid.Censored(dist.Normal(x, 0.5), high=0.5),
            y,
        )

    y = model(torch.full((40,), math.nan)).detach().double()
    y[5] = math.nan
    grid, width = np.linspace(-5, 5, 201, retstep=True)
    mass, exact = stats.norm.pdf(grid) * width, 0.0
    for value in y.nan_to_num(-99).tolist():
        if value > -99:
            sensor = stats.norm(grid, 0.5)
            mass = mass * (sensor.sf(0.5) if value >= 0.5 else sensor.pdf(value))
        exact += np.log(mass.sum())
        mass = mass / mass.sum() @ stats.norm.pdf(grid, 0.8 * grid[:, None], 0.5) * width
    fit = estimator(model, seed=0).evaluate(y)
    assert (y == 0.5).sum() > 5
    assert abs(fit.log_likelihood - exact) < 4 * fit.log_likelihood_error + 0.5 * (
        estimator is emid.ABEM
    )
    for found in (fit.filter()["y"], fit.smooth()["y"], fit.predict()["y"]):
        assert (found.quantile(0.99) <= 0.5).all() and (found.mean < 0.5).all()
    assert (fit.simulate()["y"] <= 0.5).all() and (fit.free_run()["y"] <= 0.5).all()
    assert fit.map_path()["x"].isfinite().all() and fit.std_errors["a"].isfinite()
    assert fit.soft_sensor().update(0.5)["x"].mean > 0.5
    assert len(fit.residuals().tests())
