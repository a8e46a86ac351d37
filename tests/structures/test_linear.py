import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.signal
import scipy.stats
import torch
from numpy.testing import assert_allclose
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroSample

import pyro_emid as emid
from pyro_emid.structures.linear.sites import covariance, from_triangle
from tests.structures.linear_oracle import Dense, draw, system

PARAMS = system(np.random.default_rng(0), states=3)
WISHART = dist.Wishart(torch.tensor(5.0), torch.eye(3) / 10)


def data(rows=12):
    return tuple(map(torch.from_numpy, draw(np.random.default_rng(1), PARAMS, rows)))


def test_the_program_has_the_models_density():
    y, u = data()
    oracle = Dense(PARAMS, y.numpy(), u.numpy())
    mean, spread = oracle.states()
    x = torch.randn(12, 3).double()
    model = emid.LinearModel(**PARAMS, fixed={"Q": np.eye(3)[0] * np.eye(3), "A": np.eye(3)})
    trace = pyro.poutine.trace(pyro.condition(model, {"x": x})).get_trace(y, u)
    posterior = scipy.stats.multivariate_normal(mean, spread).logpdf(x.ravel())
    assert trace.log_prob_sum().item() == pytest.approx(oracle.log_likelihood() + posterior)


def test_svi_moves_only_the_free_entries():
    model = emid.LinearModel(**PARAMS, fixed={"A": np.eye(3), "P0": True})
    svi = SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(3):
        svi.step(*(part.float() for part in data()))
    assert ((model.A.numpy() == PARAMS["A"]) == np.eye(3)).all()
    assert not np.allclose(model.Q.detach(), PARAMS["Q"])


def test_nuts_samples_the_parameters_with_priors():
    model = emid.LinearModel(**PARAMS, priors={"Q": WISHART})
    model.A = PyroSample(dist.Normal(0.0, 0.3))
    sampler = MCMC(NUTS(model, max_tree_depth=2), 3, 3, disable_progbar=True)
    sampler.run(*data())
    assert sampler.get_samples().keys() == {"x", model.prefix + "A", model.prefix + "Q"}
    assert_allclose(model.A, PARAMS["A"])


def test_the_covariance_bijection_has_the_right_jacobian():
    transform, x = torch.distributions.biject_to(covariance), torch.randn(6).double()
    jacobian = torch.func.jacrev(lambda x: from_triangle(transform(x)))(x)
    assert_allclose(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    assert_allclose(transform.inv(transform(x).clone()), x)


def test_blocks_stay_blocks():
    Q = PARAMS["Q"] * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    model = emid.LinearModel(**PARAMS | {"Q": Q}, covariance={"Q": [2, 1]})
    emid.KalmanEM(model).step(*data(40))
    assert ((model.Q.numpy() == Q) == (Q == 0)).all()


def test_a_prior_for_each_entry_skips_the_held_ones():
    centres = torch.arange(9.0).view(3, 3)
    model = emid.LinearModel(
        **PARAMS, fixed={"A": np.eye(3)}, priors={"A": dist.Normal(centres, 2)}
    )
    expected = scipy.stats.norm(centres, 2).logpdf(PARAMS["A"])[np.eye(3) == 0].sum()
    for each in (model, model.replace(), emid.LinearModel._from_config(model._config())):
        assert each._layout.log_prior(each._values()).item() == pytest.approx(expected)


@pytest.mark.parametrize("delays", [None, [2, 0, 1], [(0, 3), 1]])
def test_responses_match_scipy_and_the_free_run(delays):
    params = system(np.random.default_rng(2), states=3, inputs=3, radius=0.7)
    params = {name: params[name] for name in "ABCDQR"}
    model = emid.LinearModel(**params, delays=delays)
    exported = model.to_scipy(dt=0.5)
    assert exported.dt == 0.5
    impulse, step = (
        np.stack(f(exported, n=80)[1], 2) for f in (scipy.signal.dimpulse, scipy.signal.dstep)
    )
    assert_allclose(model.impulse_response(80), impulse, atol=1e-12)
    assert_allclose(model.step_response(80), step, atol=1e-12)
    assert_allclose(model.gains(), step[-1], atol=1e-9)
    assert_allclose(np.poly(model.poles().numpy()), np.poly(params["A"]), atol=1e-12)
    u = np.random.default_rng(3).normal(size=(20, step.shape[2])) * (np.arange(20) > 0)[:, None]
    run = emid.KalmanEM(model).evaluate(np.zeros((20, 2)), u).simulate()["y"]
    assert_allclose(run, scipy.signal.dlsim(exported, u)[1], atol=1e-12)


def test_responses_are_differentiable():
    model = emid.LinearModel(A=0.5, B=2.0, C=1.0, Q=1.0, R=1.0)
    params = model._public(model._values())
    slope = torch.func.grad(lambda A: model.step_response(4, params | {"A": A})[3].sum())
    assert slope(params["A"]).item() == pytest.approx(2 * (1 + 2 * 0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones((2, 1))}, r"B has shape \(2, 1\).*\(3, 1\)"),
        ({"R": np.eye(3)}, r"R has shape \(3, 3\).*\(2, 2\)"),
        ({"C": None}, "C is required"),
        ({"A": np.full((3, 3), np.nan)}, "A has entries that are not finite"),
        ({"x0": "abc"}, "x0 must be an array"),
        ({"Q": np.tril(PARAMS["Q"])}, "Q is not symmetric"),
        ({"Q": -1.0}, "Q is not positive"),
        ({"Q": 0.0}, "Q is singular"),
        ({"fixed": ("E",)}, "fixed names 'E'"),
        ({"fixed": {"A": PARAMS["A"]}}, "mask of shape"),
        ({"fixed": {"Q": np.tri(3)}}, "must be symmetric"),
        ({"covariance": {"Q": "diagonal"}}, "entries outside"),
        ({"covariance": {"Q": [2, 2]}}, "add up to 3"),
        ({"delays": [1, 2]}, "2 input terms"),
        ({"delays": -1}, "from 0 up"),
        ({"delays": [0.5]}, "whole number"),
        ({"priors": {"P0": WISHART}}, "held"),
        ({"priors": {"Q": dist.Gamma(1.0, 1.0)}}, "Wishart"),
        ({"priors": {"A": dist.Normal(torch.zeros(2), 1.0)}}, "shape"),
        ({"priors": {"A": dist.Uniform(5.0, 6.0)}}, "support"),
        (
            {"R": 1.0, "covariance": {"R": "diagonal"}, "priors": {"R": dist.Normal(0, 1)}},
            "negative",
        ),
    ],
)
def test_a_bad_model_is_named(change, message):
    with pytest.raises(emid.ModelError, match=message):
        emid.LinearModel(**PARAMS | change)


def test_held_values_change_only_in_a_new_model():
    model = emid.LinearModel(**PARAMS)
    with pytest.raises(emid.ModelError, match="replace"):
        model.P0 = 2.0
    assert_allclose(model.replace(P0=2.0).P0, 2 * np.eye(3))
    assert_allclose(model.P0, PARAMS["P0"])


def test_what_a_model_lacks_is_refused():
    walk = emid.LinearModel(A=1.0, B=1.0, C=1.0, Q=0.0, R=1.0, fixed=("Q", "P0"))
    with pytest.raises(emid.ModelError, match="integrates"):
        walk.gains()
    with pytest.raises(emid.ModelError, match="KalmanEM"):
        walk(torch.zeros(3), torch.zeros(3))
    with pytest.raises(emid.ModelError, match="no inputs"):
        walk.replace(B=None).step_response()
