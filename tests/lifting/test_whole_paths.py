"""Programs that sample a whole path at one site, against a dense Gaussian."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.reparam import DiscreteCosineReparam, HaarReparam, SplitReparam

import pyro_emid as emid

ROWS, STEP, NOISE = 24, 0.5, 0.3
SUMS = torch.ones(ROWS, ROWS, dtype=torch.float64).tril()


def walk(step):
    return pyro.sample("steps", dist.Normal(0.0, step).expand([ROWS]).to_event(1)).cumsum(0)


def transformed(step):
    steps = dist.Normal(0.0, step).expand([ROWS]).to_event(1)
    sums = dist.transforms.LowerCholeskyAffine(torch.zeros_like(SUMS[0]), SUMS)
    return pyro.sample("x", dist.TransformedDistribution(steps, sums))


def improper(step):
    x = pyro.sample("x", dist.ImproperUniform(constraints.real, (), (ROWS,)))
    pyro.factor("moves", dist.Normal(0.0, step).log_prob(x.diff(prepend=x.new_zeros(1))).sum())
    return x


def masked(step):
    x = pyro.sample("x", dist.Normal(0.0, 5.0).expand([ROWS]).mask(False).to_event(1))
    pyro.sample("moves", dist.Normal(0.0, step), obs=x.diff(prepend=x.new_zeros(1)))
    return x


def hidden_markov(step):
    def normal(scale):
        return dist.Normal(torch.zeros(1), scale).to_event(1)

    parts = normal(1e-4), torch.eye(1), normal(step), torch.eye(1), normal(1e-4)
    return pyro.sample("x", dist.GaussianHMM(*parts, duration=ROWS))[:, 0]


PATHS = {
    **{path.__name__: path for path in (transformed, improper, masked, hidden_markov)},
    "haar": poutine.reparam(walk, {"steps": HaarReparam()}),
    "cosine": poutine.reparam(walk, {"steps": DiscreteCosineReparam()}),
    "split": poutine.reparam(walk, {"steps": SplitReparam([10, ROWS - 10], -1)}),
}


@pytest.mark.parametrize("estimator", [emid.ParticleEM, emid.ABEM])
@pytest.mark.parametrize("kind", PATHS)
def test_a_random_walk(kind, estimator):
    def model(y):
        step = pyro.sample("step", dist.Uniform(0.0, 2 * STEP))
        pyro.sample("y", dist.Normal(PATHS[kind](step), NOISE).to_event(1), obs=y)

    covariance = STEP**2 * SUMS @ SUMS.T + NOISE**2 * torch.eye(ROWS)
    exact = dist.MultivariateNormal(torch.zeros_like(SUMS[0]), covariance)
    fit = estimator(model, seed=0).evaluate(y := exact.sample())
    assert list(fit.params) == ["step"]
    assert fit.log_likelihood == pytest.approx(exact.log_prob(y).item(), abs=1e-3)


def test_an_improper_state_with_bounds_is_refused():
    def model(y):
        x = pyro.sample("x", dist.ImproperUniform(constraints.positive, (), (ROWS,)))
        pyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y)

    with pytest.raises(emid.ModelError, match="'x' has an improper prior with bounds"):
        emid.ABEM(model).evaluate(torch.ones(ROWS))


def test_imputed_values_are_integrated_out():
    def model(y):
        step, gaps = pyro.sample("step", dist.Uniform(0.0, 2 * STEP)), y.isnan()
        flat = dist.Normal(0.0, 1.0).expand([int(gaps.sum())]).mask(False).to_event(1)
        full = y.clone()
        full[gaps] = pyro.sample("imputed", flat)
        pyro.sample("y", dist.Normal(full[:-1], step).to_event(1), obs=full[1:])

    y = torch.tensor([0.0, 0.4, math.nan, 0.1, -0.3, math.nan, math.nan, 0.8, 0.5, 0.9]).double()
    times = (~y.isnan()).nonzero()[:, 0]
    exact = dist.Normal(0.0, STEP * times.diff().double().sqrt()).log_prob(y[times].diff()).sum()
    assert emid.ABEM(model).evaluate(y).log_likelihood == pytest.approx(exact.item())


@pytest.mark.parametrize("plated", [False, True])
def test_a_few_latent_factors_beside_a_pyro_param_are_integrated_out(plated):
    def model(y):
        loadings = pyro.param("loadings", torch.tensor([1.0, -0.5, 0.25]))
        if plated:
            with pyro.plate("units", 5):
                z = pyro.sample("z", dist.Normal(0.0, 1.0))
        else:
            z = pyro.sample("z", dist.Normal(torch.zeros(5), 1.0).to_event(1))
        mean = z[:, None] * loadings
        pyro.sample("y", dist.Normal(mean.T if plated else mean, 0.5).to_event(2), obs=y)

    y, loadings = torch.randn(5, 3), torch.tensor([1.0, -0.5, 0.25])
    exact = dist.MultivariateNormal(torch.zeros(3), loadings.outer(loadings) + torch.eye(3) / 4)
    fit = emid.ABEM(model).evaluate(y.T if plated else y)
    assert list(fit.params) == ["loadings"]
    assert fit.log_likelihood == pytest.approx(exact.log_prob(y).sum().item(), abs=1e-4)


def test_effects_with_a_corner_are_refused_by_laplaces_method():
    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("changes", 3):
            changes = pyro.sample("change", dist.Laplace(0.0, scale))
        pyro.sample("y", dist.Normal(SUMS[:, ::8] @ changes, NOISE).to_event(1), obs=y)

    with pytest.raises(emid.ModelError, match="'change' has double exponential noise"):
        emid.ABEM(model).evaluate(torch.ones(ROWS))
