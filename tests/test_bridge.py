import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model

import pyro_emid as emid

Y = torch.tensor([0.3, math.nan, 1.1, 0.9, math.nan, -0.2], dtype=torch.float64)
U = torch.linspace(-1, 1, 6, dtype=torch.float64)


def nuts_start(model, strategy, *args):
    free, _, transforms, _ = initialize_model(model, args, init_strategy=strategy)
    return {name: transforms[name].inv(value) for name, value in free.items()}


def guide_start(model, strategy, *args):
    guide = AutoNormal(model, init_loc_fn=strategy)
    guide(*args)
    return guide.median()


def dense_mean(covariance, y, rows, noise):
    """Of a Gaussian path with mean zero, measured at `rows`."""
    rows, y = rows[~y.isnan()], y[~y.isnan()]
    measured = covariance[rows][:, rows] + noise**2 * torch.eye(len(rows))
    return covariance[:, rows] @ torch.linalg.solve(measured, y)


def walk_mean(y, q):
    rows = torch.arange(len(y))
    return dense_mean(1 + q**2 * torch.minimum(rows, rows[:, None]).double(), y, rows, 0.3)


def close(found, expected, tolerance=1e-4):
    expected = torch.as_tensor(expected).double()
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=0)


def loop(y):
    q = pyro.sample("q", dist.LogNormal(0.0, 1.0))
    x = pyro.sample("start", dist.Normal(0.0, 1.0))
    for t in range(len(y)):
        if t > 0:
            x = pyro.sample(f"level[{t}]", dist.Normal(x, q))
        emid.observe(f"y_{t}", dist.Normal(x, 0.3), y[t])


def walk(y, q):
    step, sensor = (lambda x, u: dist.Normal(x, q)), (lambda x, u: dist.Normal(x, 0.3))
    emid.state_space(dist.Normal(y.new_zeros(()), 1.0), step, sensor, y)


def series(y):
    walk(y, pyro.sample("q", dist.LogNormal(0.0, 1.0)))


@pytest.fixture(scope="module")
def fit():
    return emid.ABEM(series).fit(Y)


@pytest.mark.parametrize("start", [nuts_start, guide_start])
def test_a_series_starts_at_the_estimate_and_the_exact_mode(fit, start):
    found = start(series, pickle.loads(pickle.dumps(emid.init_to_fit(fit, fallback=None))), Y)
    close(found["q"], fit.params["q"])
    close(found["x"], walk_mean(Y, fit.params["q"]))


@pytest.mark.parametrize(("estimator", "tolerance"), [("ABEM", 1e-4), ("ParticleEM", 0.05)])
def test_each_site_of_a_loop_gets_its_own_row(estimator, tolerance):
    fit = getattr(emid, estimator)(loop, init={"q": 0.5}, seed=0).evaluate(Y)
    found = nuts_start(loop, emid.init_to_fit(fit, fallback=None), Y)
    path = torch.stack([found["start"], *(found[f"level[{t}]"] for t in range(1, 6))])
    close(found["q"], 0.5)
    close(path, walk_mean(Y, 0.5), tolerance)


def test_an_sde_gets_the_states_between_its_times():
    def model(y, times):
        initial = dist.Normal(y.new_zeros(()), 0.5**0.5)
        sensor = lambda x, u: dist.Normal(x, 0.3)  # noqa: E731
        emid.sde(initial, lambda x, u: -x, 1.0, sensor, y, times=times, max_step=0.25)

    times = torch.tensor([0.0, 0.25, 1.0, 1.0, 1.5, 2.5], dtype=torch.float64)
    fit = emid.ABEM(model).evaluate(Y, times)
    grid = torch.arange(11).double() / 4
    exact = dense_mean(0.5 * (-(grid - grid[:, None]).abs()).exp(), Y, (4 * times).long(), 0.3)
    close(nuts_start(model, emid.init_to_fit(fit), Y, times)["x"], exact)


def test_discrete_and_positive_states_keep_their_kind():
    def model(y):
        z, x = 0, torch.tensor(1.0)
        for t in pyro.markov(range(len(y))):
            z = pyro.sample(f"z_{t}", dist.Categorical(torch.tensor([[0.6, 0.4], [0.4, 0.6]])[z]))
            x = pyro.sample(f"x_{t}", dist.LogNormal(x.log(), 0.05))
            emid.observe(f"y_{t}", dist.Normal(z * x, 0.1), y[t])

    y = torch.tensor([0.0, 1.0, 1.0, 0.0], dtype=torch.float64)
    strategy = emid.init_to_fit(emid.ParticleEM(model, seed=0).evaluate(y), fallback=None)
    label = strategy({"name": "z_1", "fn": dist.Categorical(torch.ones(2))})
    assert label.dtype == torch.long and label == 1
    found = nuts_start(model, strategy, y)
    close(torch.stack([found[f"x_{t}"] for t in range(4)]), torch.ones(4), 0.1)


def test_a_structure_and_its_copies_are_matched_without_their_prefixes():
    model = emid.LinearModel(
        A=[[0.5]], B=[[1]], C=[[1]], Q=[1], R=[0.1], fixed=("C", "R", "x0", "P0"),
        priors={"A": dist.Uniform(-1.0, 1.0), "B": dist.Normal(0.0, 1.0)},
    )  # fmt: skip
    fit = emid.KalmanEM(model).fit(Y, U)
    for own in (model, fit.model):
        found = nuts_start(own, emid.init_to_fit(fit, fallback=None), Y, U)
        close(found[own.prefix + "A"].flatten(), fit.params["A"].flatten())
        close(found["x"], fit.smooth()["x"].mean)


def test_the_missing_outputs_of_local_models_are_filled():
    model = emid.MultiModelARX(
        [0.0, 1.0], na=1, nb=1, a=[[0.9], [0.3]], b=[[0.2], [1.0]], intercept=0.0, sigma=0.5
    )
    fit = emid.MixtureEM(model).evaluate(Y, U, U.abs())
    found = guide_start(model, emid.init_to_fit(fit, fallback=None), Y, U, U.abs())
    assert set(found) == {"y_1", "y_4"}
    close(found["y_4"], fit.smooth()["y"].mean[4], 0.02)


def test_a_param_can_become_a_sampled_site():
    fit = emid.ABEM(lambda y: walk(y, pyro.param("q", torch.tensor(0.7)))).evaluate(Y)
    close(nuts_start(series, emid.init_to_fit(fit), Y)["q"], 0.7)


def test_unknown_sites_fall_back_or_are_refused(fit):
    site = {"name": "other", "fn": dist.Normal(5.0, 0.01)}
    close(emid.init_to_fit(fit)(site), 5.0, 0.05)
    assert emid.init_to_fit(fit, fallback=init_to_value(values={"other": 2}))(site) == 2
    with pytest.raises(emid.ModelError, match="'other'"):
        emid.init_to_fit(fit, fallback=None)(site)


def test_a_value_leaves_the_edge_of_a_support_and_is_refused_beyond_it(fit):
    strategy, q = emid.init_to_fit(fit), fit.params["q"]
    assert q < strategy({"name": "q", "fn": dist.Pareto(q, 1.0)}) < q + 1e-6
    for prior in (dist.Pareto(q + 1, 1.0), dist.Uniform(q + 1, q + 2)):
        with pytest.raises(emid.ModelError, match="'q' lies outside"):
            strategy({"name": "q", "fn": prior})


def test_other_records_must_be_named(fit):
    with pytest.raises(emid.ModelError, match="name its data"):
        guide_start(series, emid.init_to_fit(fit), Y[:4])
    with pytest.raises(emid.DataError, match="2 experiments"):
        emid.init_to_fit(fit, emid.Experiments([(Y,), (Y[:4],)]))
    with pytest.raises(TypeError, match="Call it first"):
        guide_start(series, emid.init_to_fit, Y)
    found = guide_start(series, emid.init_to_fit(fit, Y[:4]), Y[:4])
    close(found["x"], walk_mean(Y[:4], fit.params["q"]))


def test_it_changes_nothing_and_shares_no_memory(fit):
    stream = torch.get_rng_state()
    strategy = emid.init_to_fit(fit)
    assert torch.equal(stream, torch.get_rng_state()) and not list(pyro.get_param_store().keys())
    guide = AutoDelta(series, init_loc_fn=strategy)
    guide(Y)
    for value in guide.parameters():
        value.data.zero_()
    close(nuts_start(series, strategy, Y)["x"], walk_mean(Y, fit.params["q"]))


def test_nuts_takes_its_first_small_step_from_the_fit(fit):
    tiny = {"step_size": 1e-4, "adapt_step_size": False, "max_tree_depth": 2}
    kernel = NUTS(series, init_strategy=emid.init_to_fit(fit), **tiny)
    mcmc = MCMC(kernel, num_samples=1, warmup_steps=0, disable_progbar=True)
    mcmc.run(Y)
    close(mcmc.get_samples()["x"][0], walk_mean(Y, fit.params["q"]), 0.01)
