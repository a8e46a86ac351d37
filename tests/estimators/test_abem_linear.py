"""On linear Gaussian programs, every answer is exact."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import pyro_emid as emid
from tests.estimators import abem_cases as cases
from tests.estimators.abem_cases import tensor


@pytest.mark.parametrize(
    "case", [cases.vector_case, cases.two_back_case, cases.carried_case, cases.ou_case]
)
def test_every_answer_matches_the_dense_gaussian(case):
    model, data, dense = case()
    fit = emid.ABEM(model).evaluate(*data)
    close = partial(assert_close, atol=2e-6, rtol=0)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood().item(), abs=1e-5)
    assert fit.log_likelihood_error == 0
    answers = {None: fit.smooth(), 0: fit.filter()}
    answers |= {horizon: fit.predict(horizon=horizon) for horizon in (1, 3, 50)}
    for horizon, answer in answers.items():
        for name, oracle in (("x", "x"), ("y", "fresh")):
            mean, std = dense.marginals(oracle, horizon)
            close(answer[name].mean, mean)
            close(answer[name].std, std)
            close(answer[name].quantile(0.975), mean + 1.959964 * std)
    close(fit.map_path()["x"], dense.marginals("x")[0])
    close(fit.simulate()["y"], dense.means["y"])


def test_experiments_of_unequal_length_are_independent():
    parts = [cases.two_back_case(rows) for rows in (9, 4, 14)]
    fit = emid.ABEM(cases.two_back_model).evaluate(emid.Experiments([data for _, data, _ in parts]))
    assert fit.log_likelihood == pytest.approx(sum(d.log_likelihood().item() for *_, d in parts))
    for answer, (*_, dense) in zip(fit.predict(horizon=2), parts):
        assert_close((answer["x"].mean, answer["x"].std), dense.marginals("x", 2))


def test_ornstein_uhlenbeck_reaches_the_exact_maximum_with_its_standard_errors():
    y, times = cases.ou_record()
    exact = partial(cases.ou_log_likelihood, y, times)
    top, best = cases.maximum(exact, {"rate": 1, "level": 1.0, "s": 1, "r": 0.5}, free=["level"])
    fit = emid.ABEM(cases.ou_model).fit(y, times)
    assert fit.converged
    assert top - exact(**fit.params) < 0.002
    assert fit.log_likelihood == pytest.approx(exact(**fit.params).item(), abs=1e-6)
    hessian = torch.autograd.functional.hessian(
        lambda z: exact(**dict(zip(best, z))), torch.stack(list(best.values()))
    )
    errors = torch.stack([fit.std_errors[name] for name in best])
    assert_close(errors, (-hessian).inverse().diagonal().sqrt(), rtol=0.02, atol=0)


def test_a_conjugate_prior_gives_the_closed_form_map():
    y, times = cases.ou_record(30)

    def model(y, times):
        level = pyro.sample("level", dist.Normal(-1.0, 0.5))
        emission = lambda x, u: dist.Normal(x, 0.5)  # noqa: E731
        emid.sde(dist.Normal(0.0, 1.0), lambda x, u: level - x, 1.0, emission, y, times=times)

    seen, (slope, covariance) = ~y.isnan(), cases.ou_law(times, level=1.0)
    weights = torch.linalg.solve((covariance + 0.25 * torch.eye(30))[seen][:, seen], slope[seen])
    precision = weights @ slope[seen] + 4
    fit = emid.ABEM(model).fit(y, times)
    assert_close(fit.params["level"], (weights @ y[seen] - 4) / precision, atol=1e-4, rtol=0)
    assert_close(fit.std_errors["level"], precision.rsqrt(), atol=1e-5, rtol=0)
    sampled = emid.ParticleEM(model, seed=0).fit(y, times)
    assert precision * (sampled.params["level"] - fit.params["level"]) ** 2 / 2 < 0.1


def test_the_parameters_of_a_carried_value_move():
    y = cases.carried_dense(torch.zeros(40), gain=0.5, q=1.5)
    y = y.means["y"] + y.maps["y"] @ torch.randn(120, dtype=torch.float64)
    top, _ = cases.maximum(lambda q: cases.carried_dense(y, q=q).log_likelihood(), {"q": 1.0})
    held = pyro.poutine.block(cases.carried_model, hide=["q"])
    fit = emid.ABEM(held).fit(y)  # only the product of gain and q matters
    assert list(fit.params) == ["gain"]
    assert fit.log_likelihood == pytest.approx(top, abs=0.002)


@pytest.mark.parametrize("start", [1e-6, 1e4])
def test_recovers_from_a_noise_scale_that_is_orders_of_magnitude_off(start):
    y, times = cases.ou_record(60)
    exact = partial(cases.ou_log_likelihood, y, times)
    top, _ = cases.maximum(exact, {"rate": 1, "level": 1.0, "s": 1, "r": 0.5}, free=["level"])
    fit = emid.ABEM(cases.ou_model, init={"s": start}).fit(y, times)
    assert top - exact(**fit.params) < 0.01


def test_a_process_noise_whose_maximum_is_zero_converges():
    y = 2 + 0.3 * tensor([1.0, -1.0]).repeat(30)

    def model(y):
        q, r = cases.positive("q", 0.5), cases.positive("r", 0.5)
        emid.state_space(
            dist.Normal(0.0, 5.0), lambda x, u: dist.Normal(x, q), lambda x, u: dist.Normal(x, r), y
        )

    def constant(r):
        return dist.MultivariateNormal(0 * y, 25 + r**2 * torch.eye(60).double()).log_prob(y)

    fit = emid.ABEM(model).fit(y)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(cases.maximum(constant, {"r": 0.5})[0], abs=0.005)
