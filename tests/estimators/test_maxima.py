"""Maxima on a boundary, starts on one, and maxima that are only local."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from statsmodels.tools.numdiff import approx_hess

import pyro_emid as emid
from tests.oracles import cases, families
from tests.oracles.cases import param, positive

BOTH = pytest.mark.parametrize("estimator", [emid.ParticleEM, emid.ABEM])


@BOTH
def test_a_noise_of_zero_is_an_ordinary_maximum(estimator):
    case = cases.first_order_case(0, rows=150, q=0.0)
    fit = estimator(case.model, seed=0).fit(*case.args)
    table = fit.summary().table
    assert fit.converged and case.shortfall(fit) < 0.01
    assert table.note["q"] == "at its bound" and table.lower["q"] == 0
    rest = table.loc[list("abr")]
    hessian = approx_hess(rest.estimate, lambda z: case.exact(dict(zip("abrq", [*z, 0.0]))))
    np.testing.assert_allclose(rest.std_error, np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=0.03)


@pytest.mark.parametrize(
    ("start", "unit"), [({"a": 0.0}, 1.0), ({"q": 1e-12}, 1.0), ({}, 1e9), ({}, 1e-9)]
)
def test_a_start_on_a_boundary_or_in_other_units_reaches_the_maximum(start, unit):
    def model(y, u):
        a, b = param("a", start.get("a", 0.5), families.share), param("b", 0.5)
        q, r = param("q", start.get("q", 1.0), positive), param("r", 1.0, positive)
        first = dist.Normal(0.0, unit)
        emid.state_space(
            first, lambda x, u: dist.Normal(a * x + b * u, q), lambda x, u: dist.Normal(x, r), y, u
        )

    case = cases.first_order_case(0, rows=120, q=0.5)
    fit = emid.ABEM(model).fit(unit * case.args[0], case.args[1])
    found = {
        name: value.item() / (1 if name == "a" else unit) for name, value in fit.params.items()
    }
    assert fit.converged and case.exact(found) > case.maximum(case.truth) - 0.01


def test_a_start_at_which_two_regimes_are_alike_is_left():
    case = cases.switching_case(0, rows=200)
    fit = emid.ParticleEM(case.model, init={"level": 0.0}, seed=0).fit(*case.args)
    assert case.shortfall(fit) < 0.01


@BOTH
def test_the_search_finds_the_frequency(estimator):
    case = families.oscillator_case(0)
    fit = estimator(case.model, init={"turn": 0.25, "decay": 0.99}, seed=0).fit(*case.args)
    assert case.shortfall(fit) < 0.01


def test_a_filter_that_has_lost_track_says_so():
    def model(y):
        level = pyro.sample("level_0", dist.Normal(torch.zeros(6), 10.0).to_event(1))
        for t in range(len(y)):
            level = pyro.sample(f"level_{t + 1}", dist.Laplace(level, 1e-4).to_event(1))
            emid.observe(f"y_{t}", dist.Normal(level, 3.0).to_event(1), y[t])

    y = 3 * torch.randn(60, 6).double()
    exact = dist.MultivariateNormal(torch.zeros(60), 100 + 9 * torch.eye(60)).log_prob(y.T.float())
    with pytest.warns(emid.FitWarning, match="lost track"):
        fit = emid.ParticleEM(model, num_particles=2000, seed=0).evaluate(y)
    assert 5 < exact.sum() - fit.log_likelihood < 5 * fit.log_likelihood_error


def test_uneven_weights_say_so():
    def model(y):  # the path may jump at any row of a gap, and no filter can meet such a sensor
        q, first = param("q", 1.0, positive), dist.Normal(0.0, 1.0)
        emid.state_space(
            first, lambda x, u: dist.StudentT(1.0, x, q), lambda x, u: dist.Normal(x, 1e-4), y
        )

    y = torch.tensor(np.r_[0, np.random.default_rng(0).standard_cauchy(300).cumsum()])
    exact = dist.Cauchy(0.0, 3.0).log_prob(y[::3].diff()).sum() - np.log(2 * np.pi) / 2
    y[torch.arange(301) % 3 > 0] = torch.nan
    with pytest.warns(emid.FitWarning, match="too uneven"):
        fit = emid.ParticleEM(model, seed=0).evaluate(y)
    assert exact - fit.log_likelihood > 5 and fit.log_likelihood_error > 1


@BOTH
def test_a_parameter_that_is_never_read_is_named(estimator):
    def model(y, u):
        param("spare", 1.0)
        pyro.sample("prior_only", dist.Normal(0.0, 1.0))
        cases.first_order(y, u)

    with pytest.warns(emid.FitWarning, match=r"never reads \['spare'\]"):
        estimator(model).fit(*cases.first_order_case(0, rows=30).args)


PLATEAUS = {
    "vague prior": (lambda: pyro.sample("q", dist.LogNormal(-20.0, 5.0)), 1),
    "firm prior": (lambda: pyro.sample("q", dist.LogNormal(-20.0, 1.5)), 1),
    "logarithm": (lambda: pyro.sample("q", dist.Normal(-20.0, 2.0)).exp(), 1),
    "many parameters": (lambda: pyro.sample("q", dist.LogNormal(-20.0, 5.0)), 45),
}


@pytest.mark.parametrize("kind", PLATEAUS)
def test_a_plateau_is_crossed_against_a_prior(kind):
    scale, inputs = PLATEAUS[kind]

    def model(y, u):
        q, r = scale(), param("r", 1.0, positive)
        b = pyro.sample("b", dist.Normal(torch.zeros(inputs), 0.1).to_event(1))
        emid.state_space(
            dist.Normal(0.0, 10.0),
            lambda x, u: dist.Normal(x, q),
            lambda x, u: dist.Normal(x + u @ b, r),
            y,
            u,
        )

    y = 0.1 * torch.randn(1500).cumsum(0) + 0.05 * torch.randn(1500)  # too long for a search
    q = emid.ABEM(model).fit(y, torch.randn(1500, inputs)).params["q"]
    assert (q.exp() if kind == "logarithm" else q).item() == pytest.approx(0.1, rel=0.15)


def test_a_regime_that_collapses_onto_one_value_is_no_higher_maximum():
    def model(y):
        level, spread = param("level", [-1.0, 1.0]), param("spread", [1.0, 1.0], positive)
        share = param("share", 0.5, families.share)
        for t in range(len(y)):
            z = pyro.sample(f"z_{t}", dist.Bernoulli(share)).long()
            emid.observe(f"y_{t}", dist.Normal(level[z], spread[z]), y[t])

    rng = np.random.default_rng(0)
    y = (rng.normal(size=60) + np.repeat([-1.5, 1.5], 30)).round()  # rounding makes ties
    fit = emid.ParticleEM(model, seed=0).fit(torch.tensor(y))
    assert fit.converged and fit.params["spread"].min() > 0.3 and len(fit.history) < 30
    assert fit.history["log_likelihood"].isna().any()  # a second start was climbed, and left
