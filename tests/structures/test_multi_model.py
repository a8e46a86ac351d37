import math

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.testing import assert_close

import pyro_emid as emid
from tests.structures.arx_cases import POINTS, TRUTH, prior, record, true_model


def test_the_program_has_the_estimators_likelihood():
    args, model = record(40), true_model()
    density = poutine.trace(model).get_trace(*args).log_prob_sum().item()
    assert density == pytest.approx(emid.MixtureEM(model).evaluate(*args).log_likelihood)


def test_a_record_that_the_program_draws_gives_back_its_parameters():
    _, u, z = record(1500)
    y = true_model()(None, u, z)
    fit = emid.MixtureEM(emid.MultiModelARX(POINTS, 2, 2)).fit(y, u, z)
    for name, value in TRUTH.items():
        assert_close(fit.params[name], torch.tensor(value).double(), atol=0.08, rtol=0)


def test_gaps_are_latent_sites_under_svi_and_predictive():
    y, u, z = record(30)
    y[[0, 10]] = math.nan
    model = emid.MultiModelARX(POINTS, 2, 2)
    guide = AutoNormal(model, init_loc_fn=pyro.infer.autoguide.init_to_sample)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    svi.step(y, u, z)
    before = model.a.detach().clone()
    svi.step(y, u, z)
    assert set(guide.median()) == {"y_0", "y_10"} and not model.a.equal(before)
    assert Predictive(model, num_samples=3)(y, u, z)["y_10"].std() > 0


def test_weights_follow_the_formula():
    z = record(20)[2]
    assert true_model().weights(z).numpy() == pytest.approx(prior(z))


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_weights_are_finite_however_far_the_schedule_is(z):
    assert true_model().weights([z]).sum().item() == pytest.approx(1.0)


def test_local_models_name_their_regressors():
    table = true_model(delay=2).local_models()
    assert table.loc[1.0, ["width", "y[t-2]", "u1[t-2]", "u1[t-3]"]].tolist() == pytest.approx(
        [0.5, 0.2, -0.5, 0.1]
    )


@pytest.mark.parametrize("points", [POINTS, [1.0]])
def test_config_rebuilds_the_model(points):
    args, model = record(200, 0.1), emid.MultiModelARX(points, 2, 1, delay=2)
    fit = emid.MixtureEM(model, seed=0).fit(*args)
    copy = emid.MultiModelARX._from_config(model._config())
    assert copy.prefix != model.prefix
    assert_close(emid.MixtureEM(copy).evaluate(*args).predict()["y"].mean, fit.predict()["y"].mean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"operating_points": [1.0, 1.0]}, "distinct"),
        ({"operating_points": []}, "distinct"),
        ({"operating_points": [0.0, math.nan]}, "distinct"),
        ({"na": -1}, "na must"),
        ({"delay": 0.5}, "delay must"),
        ({"width_bounds": (2.0, 1.0)}, "width_bounds"),
        ({"width_bounds": 1.0}, "width_bounds"),
        ({"widths": 9.0}, "'widths'.* inside"),
        ({"a": [1.0, 2.0, 3.0]}, "'a' has shape"),
    ],
)
def test_a_bad_model_is_refused(change, message):
    with pytest.raises(emid.ModelError, match=message):
        emid.MultiModelARX(**{"operating_points": POINTS, "na": 2, "nb": 2} | change)


def test_a_model_without_values_cannot_draw():
    with pytest.raises(emid.ModelError, match="no values"):
        emid.MultiModelARX(POINTS, 2, 2)(None, *record(10)[1:])
