"""Random effects and `per_experiment`, against dense Gaussians."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

import pyro_emid as emid
from tests.lifting.programs import param, scale
from tests.oracles.joint_gaussian import integrated

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:pyro.module data did not find"),
]


def unit(form, level):
    """An autoregression about a level, in each of the three forms."""

    def model(y):
        own, noise = level(), scale("noise", 0.5)
        if form == "loop":
            x = pyro.sample("x_0", dist.Normal(own, 1.0))
            for t in range(len(y)):
                if t:
                    x = pyro.sample(f"x_{t}", dist.Normal(own + 0.5 * (x - own), 0.3))
                emid.observe(f"y_{t}", dist.Normal(x, noise), y[t])
            return
        first, emission = dist.Normal(own, 1.0), lambda x, u: dist.Normal(x, noise)
        if form == "state_space":
            emid.state_space(
                first, lambda x, u: dist.Normal(own + 0.5 * (x - own), 0.3), emission, y
            )
        else:
            rate = math.log(2)
            diffusion, times = 0.3 * math.sqrt(2 * rate / 0.75), torch.arange(len(y))
            emid.sde(first, lambda x, u: rate * (own - x), diffusion, emission, y, times=times)

    return model


def drawn():
    return pyro.sample("level", dist.Normal(param("mean", 0.0), scale("spread", 1.0)))


def declared():
    return param("level", 0.0)


def panel():
    return [level + 0.6 * torch.randn(rows) for level, rows in zip((-2, 0, 1, 3), (8, 2, 6, 8))]


def covariance(rows, noise):
    lag = torch.arange(rows)[:, None] - torch.arange(rows)
    root = (0.5**lag).tril() * torch.tensor([1.0] + [0.3] * (rows - 1))
    return root @ root.T + noise**2 * torch.eye(rows)


def log_likelihood(ys, mean, spread, noise):
    parts = [(covariance(len(y), noise) + spread**2, y - mean) for y in ys]
    return sum(dist.MultivariateNormal(0 * y, cov).log_prob(y) for cov, y in parts)


@pytest.mark.parametrize("form", ["loop", "state_space", "sde"])
def test_an_effect_for_each_experiment(form, tmp_path):
    ys, model = panel(), unit(form, drawn)
    fit = emid.ABEM(model, per_experiment=["level"]).fit(emid.Experiments(ys))
    best = optimize.minimize(lambda x: -log_likelihood(ys, *x).item(), [0.0, 1.0, 0.5])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    at = torch.stack([fit.params[name] for name in ("mean", "spread", "noise")])
    information = -torch.autograd.functional.hessian(lambda x: log_likelihood(ys, *x), at)
    errors = [fit.std_errors[name].item() for name in ("mean", "spread", "noise")]
    assert errors == pytest.approx(information.inverse().diagonal().sqrt().tolist(), rel=0.03)

    def posterior(y):
        weights = covariance(len(y), at[2]).inverse().sum(0)
        precision = weights.sum() + at[1] ** -2
        return torch.stack([at[0] + weights @ (y - at[0]) / precision, precision.rsqrt()])

    found = torch.stack([fit.params["level"], fit.std_errors["level"]], 1)
    torch.testing.assert_close(found, torch.stack(list(map(posterior, ys))), atol=1e-4, rtol=0)
    assert fit.summary().facts["Random effects"] == "level"
    assert fit.summary().facts["States"] == "x"
    fit.save(tmp_path / "fit.emid")
    loaded, new = emid.load(tmp_path / "fit.emid", model), 5 + torch.randn(7)
    torch.testing.assert_close(loaded.params, fit.params)
    level = loaded.evaluate(new).params["level"]
    torch.testing.assert_close(level, posterior(new)[:1], atol=1e-4, rtol=0)
    assert loaded.predict(new)["y"].mean[0].item() == pytest.approx(at[0].item(), abs=1e-4)


@pytest.mark.parametrize("form", ["loop", "state_space"])
def test_a_parameter_for_each_experiment(form):
    ys, model = panel(), unit(form, declared)
    fit = emid.ABEM(model, per_experiment="level").fit(emid.Experiments(ys))
    weights = [covariance(len(y), fit.params["noise"]).inverse().sum(0) for y in ys]
    levels = torch.stack([w @ y / w.sum() for w, y in zip(weights, ys)])
    torch.testing.assert_close(fit.params["level"], levels, atol=0.02, rtol=0)
    errors = torch.stack([w.sum().rsqrt() for w in weights])
    torch.testing.assert_close(fit.std_errors["level"], errors, atol=0, rtol=0.05)
    runs = torch.stack([run["y"][-1] for run in fit.simulate()])
    torch.testing.assert_close(runs, fit.params["level"])
    with pytest.raises(emid.ModelError, match=r"'level'.*4 experiments.*random effect"):
        fit.predict(ys[0])


def test_a_sampled_parameter_for_each_experiment_has_its_prior_in_each():
    ys, model = panel(), unit("loop", lambda: pyro.sample("level", dist.Normal(1.0, 0.8)))
    method = emid.ABEM(model, parameters="level", per_experiment="level", tol=1e-6)
    fit = method.fit(emid.Experiments(ys))
    weights = [covariance(len(y), fit.params["noise"]).inverse().sum(0) for y in ys]
    levels = torch.stack([(w @ y + 1 / 0.64) / (w.sum() + 1 / 0.64) for w, y in zip(weights, ys)])
    torch.testing.assert_close(fit.params["level"], levels, atol=2e-3, rtol=0)
    again = fit.evaluate(emid.Experiments([y[:-1] for y in ys]))
    torch.testing.assert_close(again.params, fit.params)


def test_a_curve_that_is_not_monotone_in_its_effect_against_quadrature():
    def curve(own, times):
        return 5 * (1 - (-own.exp() * times).exp()) * (-0.3 * own.exp() * times).exp()

    def model(y, times):
        own = pyro.sample("own", dist.Normal(0.0, scale("spread", 0.6)))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(curve(own, times[t]), 0.3), obs=y[t])

    times, grid = torch.tensor([1.5, 1.2, 1.8, 0.3, 0.6, 4.0]), torch.linspace(-4, 4, 2001)
    ys = curve(0.6 * torch.randn(5, 1), times) + 0.3 * torch.randn(5, 6)
    terms = dist.Normal(curve(grid[:, None, None], times), 0.3).log_prob(ys).sum(-1)
    exact = ((terms.T + dist.Normal(0.0, 0.6).log_prob(grid)).logsumexp(1) + math.log(0.004)).sum()
    method = emid.ParticleEM(model, per_experiment="own", seed=0)
    fit = method.evaluate(emid.Experiments([(y, times) for y in ys]))
    assert "Laplace" in fit.method and abs(fit.log_likelihood - exact) < 0.05


def test_a_shared_site_with_an_estimated_scale_points_to_per_experiment():
    data = emid.Experiments(panel())
    with pytest.raises(emid.ModelError, match=r"per_experiment=\['level'\]"):
        emid.ParticleEM(unit("loop", drawn)).fit(data)
    assert emid.ABEM(unit("loop", drawn), parameters="level").evaluate(data).params["level"] == 0
    with pytest.raises(emid.ModelError, match="'levels'"):
        emid.ABEM(unit("loop", drawn), per_experiment="levels").fit(data)


def centred(tau, size):
    with pyro.plate("groups", size):
        return pyro.sample("level", dist.Normal(0.0, tau))


def standardised(tau, size):
    return tau * pyro.sample("level", dist.Normal(torch.zeros(size), 1.0).to_event(1))


@pytest.mark.parametrize("effects", [centred, standardised])
@pytest.mark.parametrize("use", ["loop", "one site", "indexed", "many"])
def test_effects_with_an_estimated_scale_are_integrated_out(effects, use):
    size = 40 if use == "many" else 3

    def model(y):
        level = effects(pyro.sample("tau", dist.HalfNormal(1.0)), size)
        if use == "one site":
            pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(2), obs=y)
        for t in range(len(y)) if use != "one site" else ():
            mean = level if use == "loop" else level[t % size] + level[-1]
            pyro.sample(f"y_{t}", dist.Normal(mean, 1.0).expand([3]).to_event(1), obs=y[t])

    y = torch.randn(7, 3)
    fit = emid.ABEM(model).evaluate(y)
    exact, means, _ = integrated(model, (y,), {"tau": fit.params["tau"]})
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6)
    torch.testing.assert_close(fit.params["level"], means["level"], atol=1e-5, rtol=0)


def test_a_scale_that_shares_a_vector_with_the_noise():
    def model(y):
        spread, noise = param("logs", [0.2, -0.5]).exp()
        level = pyro.sample("level", dist.Normal(torch.zeros(3), spread).to_event(1))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(level, noise).to_event(1), obs=y[t])

    y = torch.randn(5, 3)
    assert emid.ABEM(model).evaluate(y).log_likelihood == pytest.approx(
        integrated(model, (y,), {})[0]
    )


def test_a_prior_whose_scale_the_data_pins_down_is_an_ordinary_prior():
    def model(y):
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        mean = pyro.sample("mean", dist.Normal(0.0, 3 * noise))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(mean, noise), obs=y[t])

    y = torch.randn(9)
    fit = emid.ParticleEM(model).evaluate(y)
    exact = dist.Normal(0.0, fit.params["noise"]).log_prob(y).sum().item()
    assert fit.log_likelihood == pytest.approx(exact)


def test_an_effect_may_be_sampled_after_the_initial_state():
    def model(y):
        x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
        level = pyro.sample("level", dist.Normal(0.0, scale("spread", 2.0)))
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(x, 0.5)) if t else x
            pyro.sample(f"y_{t}", dist.Normal(x + level, 0.4), obs=y[t])

    y, rows = torch.randn(12), torch.arange(12.0)
    covariance = 5 + 0.25 * torch.minimum(rows, rows[:, None]) + 0.16 * torch.eye(12)
    exact = dist.MultivariateNormal(torch.zeros(12), covariance).log_prob(y).item()
    assert emid.ABEM(model).evaluate(y).log_likelihood == pytest.approx(exact, abs=1e-4)
