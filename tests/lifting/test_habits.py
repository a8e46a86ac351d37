"""What people write without a second thought, and priors that are hard on a maximum."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions.constraints import simplex
from scipy import optimize

import pyro_emid as emid
from tests.lifting.programs import param, scale


def tracker(join):
    def model(y):
        drag, x = param("drag", 0.9), torch.zeros(2)
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(join(x, drag), 0.3).to_event(1))
            pyro.sample(f"y_{t}", dist.Normal(x[0], 0.5), obs=y[t])

    return model


@pytest.mark.parametrize(
    "join",
    [
        lambda x, drag: torch.tensor([x[0] + x[1], drag * x[1]]),
        lambda x, drag: x.new_tensor([x[0] + x[1], drag * x[1]]),
        lambda x, drag: torch.tensor([[1, 1.0], [0.0, drag]], dtype=torch.float32) @ x,
    ],
)
def test_a_tensor_built_from_states_is_a_stack(join):
    y = torch.randn(12).cumsum(0)
    stacked = tracker(lambda x, drag: torch.stack([x[0] + x[1], drag * x[1]]))
    ours, theirs = (emid.ABEM(m, init={"drag": 0.9}).fit(y) for m in (tracker(join), stacked))
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-6)
    torch.testing.assert_close(ours.simulate()["y"], theirs.simulate()["y"])


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.nn.Conv1d(1, 1, 3, padding=1),
        lambda: torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.LayerNorm(4)),
        lambda: torch.nn.Linear(4, 4).requires_grad_(False),
        lambda: torch.nn.BatchNorm1d(1).eval(),
        lambda: torch.nn.PReLU(),
        lambda: torch.nn.GRU(4, 4),
        lambda: torch.nn.LSTM(4, 4),
        lambda: torch.nn.GRU(4, 4, batch_first=True),
        lambda: torch.nn.LSTM(4, 4, batch_first=True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was not registered")
def test_float32_modules_read_float64_data(make):
    net, tril = make(), torch.eye(4) + 0.1 * torch.ones(4, 4).tril()

    def model(y):
        pyro.module("net", net)
        last = torch.zeros(4)
        for t in range(len(y)):
            mean = net(last.reshape(1, 1, 4))[0].reshape(4)
            last = pyro.sample(f"y_{t}", dist.MultivariateNormal(mean, scale_tril=tril), obs=y[t])

    y = torch.randn(6, 4)
    exact = poutine.trace(model).get_trace(y).log_prob_sum().item()
    assert emid.ParticleEM(model).evaluate(y).log_likelihood == pytest.approx(exact, abs=1e-3)


def test_a_prior_whose_bound_is_another_parameter():
    def model(y, u):
        a = pyro.sample("a", dist.Uniform(0.0, 1.0))
        b = pyro.sample("b", dist.Uniform(0.0, 1.0 - a))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(a * u[t, 0] + b * u[t, 1], 0.3), obs=y[t])

    u = torch.randn(40, 2).double()
    y = u @ torch.tensor([0.2, 0.6]).double() + 0.3 * torch.randn(40)

    def loss(x):
        x = torch.as_tensor(x)
        return (y - u @ x).square().sum() / 0.18 + (1 - x[0]).log()

    best = torch.tensor(optimize.minimize(loss, [0.2, 0.6], method="Nelder-Mead").x)
    errors = torch.autograd.functional.hessian(loss, best).inverse().diagonal().sqrt()
    fit = emid.ABEM(model, tol=1e-6).fit(y, u)
    assert [x.item() for x in fit.params.values()] == pytest.approx(best, abs=2e-3)
    assert [x.item() for x in fit.std_errors.values()] == pytest.approx(errors, rel=0.02)


def test_a_prior_that_is_infinite_at_an_edge_keeps_a_maximum_in_the_interior():
    def model(y):
        p = pyro.sample("p", dist.Beta(0.5, 0.5))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Bernoulli(p), obs=y[t])

    fit = emid.ABEM(model, tol=1e-6).fit((torch.arange(10) < 3).double())
    assert fit.params["p"].item() == pytest.approx(2.5 / 9, abs=1e-3)


def test_sparse_priors_do_not_pay_for_an_unused_regime():
    def model(y):
        moves = pyro.sample("moves", dist.Dirichlet(0.9 * torch.eye(2) + 0.1).to_event(1))
        tones, z = pyro.sample("tones", dist.Beta(0.1, 0.9).expand([2, 4]).to_event(2)), 0
        for t in range(len(y)):
            z = pyro.sample(f"z_{t}", dist.Categorical(moves[z]))
            pyro.sample(f"y_{t}", dist.Bernoulli(tones[z]).to_event(1), obs=y[t])

    truth = torch.tensor([[0.8, 0.8, 0.2, 0.0], [0.2, 0.2, 0.8, 0.0]]).double()
    fit = emid.ParticleEM(model, seed=0).fit(truth[torch.arange(120) // 15 % 2].bernoulli())
    found = fit.params["tones"]
    torch.testing.assert_close(found[found[:, 2].argsort()], truth, atol=0.15, rtol=0)
    assert fit.converged and (found[:, 3] < 1e-3).all()


def test_regimes_that_start_alike_are_told_apart():
    def model(y):
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
        levels = pyro.sample("levels", dist.Normal(torch.zeros(2, 7), 3.0).to_event(2))
        chances = torch.ones(2)
        for t in range(len(y)):
            z = pyro.sample(f"z_{t}", dist.Categorical(chances))
            pyro.sample(f"y_{t}", dist.Normal(levels[z], 0.5).to_event(1), obs=y[t])
            chances = moves[z]

    y = (torch.arange(40) // 10 % 2)[:, None] + 0.5 * torch.randn(40, 7)
    found = emid.ParticleEM(model, seed=0).fit(y).params["levels"].mean(1).sort().values
    assert found.tolist() == pytest.approx([0, 1], abs=0.15)


def test_exact_zeros_in_a_transition_matrix_stay_zero():
    def model(y):
        moves = param("moves", [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], constraint=simplex)
        z = 0
        for t in range(len(y)):
            z = pyro.sample(f"z_{t}", dist.Categorical(logits=moves.log()[z]))
            pyro.sample(f"y_{t}", dist.Normal(1.0 * z, 0.2), obs=y[t])

    # The measurements leave no doubt about the path, so the estimates are its frequencies.
    y = torch.tensor([0.0] * 3 + [1.0] * 5 + [2.0] * 2)
    fit = emid.ParticleEM(model, seed=0, tol=1e-5).fit(y)
    expected = torch.tensor([[0.75, 0.25, 0], [0, 0.8, 0.2], [0, 0, 1]]).double()
    torch.testing.assert_close(fit.params["moves"], expected, atol=1e-2, rtol=0)
    assert fit.num_parameters == 2 and (fit.params["moves"][expected == 0] == 0).all()


def test_pyros_own_hidden_markov_distributions():
    def gaussian(y):
        zero, one = torch.zeros(1), torch.eye(1)
        first, step, noise = (
            dist.Normal(zero, s).to_event(1) for s in (1.0, scale("q", [0.5]), 0.3)
        )
        pyro.sample("y", dist.GaussianHMM(first, one, step, one, noise, duration=len(y)), obs=y)

    def discrete(y):
        moves = pyro.sample("moves", dist.Dirichlet(torch.tensor([[5.0, 2], [2, 4]])).to_event(1))
        noise = dist.Normal(param("levels", [[-1.0], [1.0]]), 0.5).to_event(1)
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), moves.log(), noise), obs=y)

    y = torch.randn(20, 1).double()
    for model in (gaussian, discrete):
        fit = emid.ABEM(model, tol=1e-6).fit(y)
        torch.set_default_dtype(torch.float64)
        try:
            exact = poutine.trace(fit.model).get_trace(y).log_prob_sum().item()
        finally:
            torch.set_default_dtype(torch.float32)
        assert fit.converged and fit.log_likelihood == pytest.approx(exact, abs=1e-4)


def test_a_matrix_exponential_for_each_interval():
    def model(y, intervals):
        rate = pyro.param("rate", torch.tensor(0.5))
        drift = torch.stack([-rate, 0 * rate, rate, -2 * rate]).view(2, 2)
        x = pyro.sample("x_0", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        for t in range(1, len(y)):
            mean = torch.matrix_exp(drift * intervals[t]) @ x
            x = pyro.sample(f"x_{t}", dist.Normal(mean, 0.3).to_event(1))
            pyro.sample(f"y_{t}", dist.Normal(x.sum(), 0.2), obs=y[t])

    y, intervals = torch.randn(6), torch.rand(6) + 0.1
    maps = [torch.eye(2, 12)]  # from the standard normal noises to each state
    for t in range(1, 6):
        flow = torch.matrix_exp(torch.tensor([[-0.5, 0.0], [0.5, -1.0]]) * intervals[t])
        maps.append(flow @ maps[-1] + 0.3 * torch.eye(12)[2 * t : 2 * t + 2])
    seen = torch.stack(maps[1:]).sum(1)
    exact = dist.MultivariateNormal(torch.zeros(5), seen @ seen.T + 0.04 * torch.eye(5))
    fit = emid.ABEM(model).evaluate(y, intervals)
    assert fit.log_likelihood == pytest.approx(exact.log_prob(y[1:]).item(), abs=1e-4)
    assert emid.ABEM(model).fit(y, intervals).log_likelihood >= fit.log_likelihood
