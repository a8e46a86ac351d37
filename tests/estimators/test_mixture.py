import math

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from statsmodels.tsa.ar_model import AutoReg
from torch.testing import assert_close

import pyro_emid as emid
from pyro_emid.data.records import as_records
from tests.structures.arx_cases import (
    POINTS,
    TRUTH,
    drive,
    enumerate_labels,
    posterior_outputs,
    prior,
    record,
    true_model,
)


def at_truth(*args):
    return emid.MixtureEM(true_model(), seed=0).evaluate(*args)


def fresh_fit(*args, points=POINTS, **settings):
    return emid.MixtureEM(emid.MultiModelARX(points, 2, 2), seed=0, **settings).fit(*args)


def with_gaps(rows, gaps, seed=0):
    y, u, z = record(rows, seed=seed)
    y[list(gaps)] = math.nan
    return y, u, z


def bound(fit, *args):
    return fit._estimator.bind(as_records(args, {})[0])


@pytest.mark.parametrize("missing", [0.0, 0.25])
def test_recovers_the_parameters_within_their_standard_errors(missing):
    args = record(2000, missing)
    fit = fresh_fit(*args)
    problem = bound(fit, *args)
    truth = {name: torch.tensor(value, dtype=torch.float64) for name, value in TRUTH.items()}
    error = problem.space.pack(problem.start) - problem.space.pack(truth)
    wald = error @ problem.information(problem.start) @ error
    assert fit.converged
    assert 8 < wald < 55  # chi-squared with 25 degrees of freedom
    assert_close(fit.params["a"], truth["a"], atol=0.05, rtol=0)


def test_recovers_a_delay_and_outputs_that_are_never_adjacent():
    y, u, z = record(800, delay=3)
    y[1::2] = math.nan
    fit = emid.MixtureEM(emid.MultiModelARX(POINTS, 2, 2, delay=3), tol=1.0).fit(y, u, z)
    assert_close(fit.params["b"], torch.tensor(TRUTH["b"]).double(), atol=0.25, rtol=0)


def test_one_operating_point_is_least_squares():
    y, u, z = record(300)
    fit = emid.MixtureEM(emid.MultiModelARX([1.0], 2, 1, delay=0)).fit(y, u, z)
    oracle = AutoReg(y.numpy(), 2, exog=u.numpy()).fit()
    ours = torch.cat([fit.params[name].flatten() for name in ("intercept", "a", "b")])
    assert ours.numpy() == pytest.approx(oracle.params, abs=1e-7)
    assert fit.log_likelihood == pytest.approx(oracle.llf)
    assert "widths" not in fit.params


def test_a_step_is_the_papers_weighted_least_squares():
    y, u, z = record(200)
    x = np.c_[y[1:-1], y[:-2], u[1:-1], u[:-2], np.ones(198)]
    table = np.c_[TRUTH["a"], np.reshape(TRUTH["b"], (3, 4)), TRUTH["intercept"]]
    target = y[2:].numpy()
    shares = prior(z)[2:] * np.exp(-0.5 * ((target[:, None] - x @ table.T) / TRUTH["sigma"]) ** 2)
    shares /= shares.sum(1, keepdims=True)
    table = np.array([np.linalg.solve(x.T * s @ x, x.T * s @ target) for s in shares.T])
    variance = (shares * (target[:, None] - x @ table.T) ** 2).sum() / 198
    model = true_model()
    loss = emid.MixtureEM(model).step(y, u, z)
    assert model.local_models().to_numpy()[:, 1:] == pytest.approx(table)
    assert model.sigma.item() == pytest.approx(variance**0.5)
    choice = (shares * model.weights(z)[2:].log().numpy()).sum()
    assert loss == pytest.approx(99 * (math.log(2 * math.pi * variance) + 1) - choice)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_plain_steps_climb(missing):
    args = record(400, missing)
    estimator = emid.MixtureEM(emid.MultiModelARX(POINTS, 2, 2), seed=0)
    heights = []
    for _ in range(5):
        heights.append(estimator.evaluate(*args).log_likelihood)
        estimator.step(*args)
    assert (np.diff(heights) > 0).all()


@given(st.sets(st.integers(2, 4)), st.integers(0, 100))
def test_short_gaps_equal_enumeration(gaps, seed):
    args = with_gaps(5, gaps, seed)
    labels, joint, _, _ = enumerate_labels(*args)
    fit = at_truth(*args)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint), abs=1e-9)
    assert fit.log_likelihood_error < 1e-12
    assert fit.map_path()["x"][2:].tolist() == labels[joint.argmax()].tolist()
    smoothed, missing = fit.smooth(), args[0][2:].isnan().numpy()
    probs = np.einsum("s,sti->ti", special.softmax(joint), np.eye(3)[labels])
    assert smoothed["x"].probs[2:].numpy() == pytest.approx(probs, abs=1e-9)
    for ours, exact in zip((smoothed["y"].mean, smoothed["y"].std), posterior_outputs(*args)):
        assert ours[2:].numpy()[missing] == pytest.approx(exact[missing])


def test_a_long_gap_is_within_its_monte_carlo_error():
    y, u, z = with_gaps(9, [2, 3, 4, 5, 7])
    z = torch.full_like(z, 0.45)
    exact = special.logsumexp(enumerate_labels(y, u, z)[1])
    fits = [emid.MixtureEM(true_model(), seed=seed).evaluate(y, u, z) for seed in range(30)]
    errors = np.array([fit.log_likelihood - exact for fit in fits])
    claimed = np.mean([fit.log_likelihood_error**2 for fit in fits]) ** 0.5
    assert abs(errors.mean()) < 4 * claimed / 30**0.5
    assert 0.6 < errors.std() / claimed < 1.6


def test_a_fresh_measurement_is_alike_from_the_filter_and_the_smoother_at_the_end():
    z = torch.full((6,), -5.0)  # one local model, so that merging loses nothing
    model = emid.MultiModelARX(
        [0.0], 2, 2, **{k: TRUTH[k][:1] for k in ("a", "b", "intercept")}, sigma=0.3
    )
    fit = emid.MixtureEM(model).evaluate(*with_gaps(6, [4])[:2], z)
    filtered, smoothed = fit.filter()["y"], fit.smooth()["y"]
    assert_close((filtered.mean[-1], filtered.std[-1]), (smoothed.mean[-1], smoothed.std[-1]))
    assert filtered.std[-1] > 0.3


@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_predictions_have_the_exact_moments(horizon):
    y, u, z = record(7)
    predicted = at_truth(y, u, z).predict(horizon=horizon)["y"]
    y[7 - horizon :] = math.nan
    mean, std = posterior_outputs(y, u, z)
    assert (predicted.mean[-1].item(), predicted.std[-1].item()) == pytest.approx(
        (mean[-1], std[-1])
    )


@given(st.integers(1, 45), st.integers(0, 39), st.sets(st.integers(0, 39)))
def test_later_measurements_do_not_leak_into_predictions(horizon, row, gaps):
    y, u, z = with_gaps(40, gaps)
    fit = at_truth(*record(40))
    changed = y.clone()
    changed[row:] += 5.0
    before, after = (fit.predict(v, u, z, horizon=horizon)["y"] for v in (y, changed))
    assert_close(before.mean[: row + horizon], after.mean[: row + horizon])
    assert_close(before.std[: row + horizon], after.std[: row + horizon])


def test_quantiles_are_those_of_the_mixture():
    y, u, z = record(30)
    predicted = at_truth(y, u, z).predict()
    quantile = predicted["y"].quantile([0.1, 0.8])[:, -1].numpy()
    means = [np.dot(TRUTH["a"][i], [y[-2], y[-3]]) + drive(u.numpy(), 29, i) for i in range(3)]
    assert special.ndtr((quantile[:, None] - means) / 0.3) @ prior(z)[-1] == pytest.approx(
        [0.1, 0.8]
    )
    assert predicted["x"].quantile(0.5).tolist() == (prior(z).cumsum(1) < 0.5).sum(1).tolist()


def test_the_free_run_blends_the_local_models_from_the_first_outputs():
    y, u, z = record(600, 0.3)
    expected, weights = y[:2].tolist(), prior(z)
    for t in range(2, 600):
        local = [np.dot(TRUTH["a"][i], expected[:-3:-1]) + drive(u.numpy(), t, i) for i in range(3)]
        expected.append(weights[t] @ local)
    fit = at_truth(y, u, z)
    assert fit.simulate()["y"].tolist() == pytest.approx(expected)
    y[0] = math.nan
    assert fit.simulate(y, u, z)["y"][:2].tolist() == [y[1], y[1]]


def test_a_diverging_free_run_says_so():
    model = emid.MultiModelARX(POINTS, 2, 2, **TRUTH | {"a": [1.1, 0.0]})
    fit = emid.MixtureEM(model).evaluate(*record(300))
    with pytest.warns(emid.FitWarning, match="diverges: at row"):
        fit.simulate()


def test_the_soft_sensor_equals_the_filter():
    y, u, z = record(40, 0.4, delay=2)
    y[0] = math.nan
    fit = emid.MixtureEM(true_model(delay=2)).evaluate(y, u, z)
    sensor, filtered = fit.soft_sensor(), fit.filter()["y"]
    rows = [sensor.update(*row)["y"] for row in zip(y.tolist(), u, z)]
    assert_close(torch.stack([row.mean for row in rows]), filtered.mean)
    assert_close(torch.stack([row.std for row in rows]), filtered.std)


def test_experiments_add_up_and_keep_their_shapes():
    (y, u, z), second = record(50, 0.1), record(30, seed=1)
    fit = at_truth(emid.Experiments([(y[:, None], u, z), second]))
    apart = at_truth(y, u, z).log_likelihood + at_truth(*second).log_likelihood
    assert fit.log_likelihood == pytest.approx(apart, abs=1e-3)
    assert [m["y"].mean.shape for m in fit.smooth()] == [(50, 1), (30,)]


def test_resampled_records_keep_their_gaps_and_follow_the_model():
    args = record(3000, 0.1)
    fit = at_truth(*args)
    problem = bound(fit, *args)
    (drawn,) = problem.resample(problem.start)
    assert drawn.args[0].isnan().equal(args[0].isnan())
    assert not drawn.args[0].nan_to_num().equal(args[0].nan_to_num())
    assert abs(at_truth(*drawn.args).log_likelihood - fit.log_likelihood) < 4 * 3000**0.5


def test_units_do_not_change_the_fit():
    y, u, z = record(500, 0.1)
    plain = fresh_fit(y, u, z)
    points = [1e3 + 50 * point for point in POINTS]
    scaled = fresh_fit(1e-4 * y + 0.1, 1e3 * u + 1e5, 1e3 + 50 * z, points=points)
    assert_close(scaled.params["a"], plain.params["a"], atol=2e-3, rtol=0)


def test_widths_keep_to_their_bounds():
    args = record(1000)
    model = emid.MultiModelARX(POINTS, 2, 2, width_bounds=(0.7, 2.0))
    widths = emid.MixtureEM(model).fit(*args).params["widths"]
    assert widths.min() >= 0.7 and widths.min() == pytest.approx(0.7, abs=1e-3)
    model = emid.MultiModelARX(POINTS, 2, 2, width_bounds=(0.4, 0.4))
    assert emid.MixtureEM(model).fit(*args).params["widths"].tolist() == [0.4] * 3


def test_a_fit_updates_the_model_and_the_store_and_keeps_its_own_copy():
    args, model = record(300), emid.MultiModelARX(POINTS, 2, 2)
    fit = emid.MixtureEM(model).fit(*args)
    assert_close(pyro.param(model.prefix + "a"), fit.params["a"])
    before = fit.predict(*args)["y"].mean
    emid.MixtureEM(model).fit(*record(300, seed=5))
    assert_close(fit.predict(*args)["y"].mean, before)


def test_an_unvisited_point_is_named():
    with pytest.warns(emid.FitWarning, match="never visits the operating point 40"):
        fit = fresh_fit(*record(500, 0.1), points=[*POINTS, 40.0])
    assert fit.converged and all(value.isfinite().all() for value in fit.params.values())


@pytest.mark.parametrize("column", [lambda u: 2 * u[:, 0], lambda u: 0 * u[:, 0] + 3])
def test_collinear_regressors_are_named(column):
    y, u, z = record(500)
    table = pd.DataFrame({"feed": u[:, 0], "steam": u[:, 1], "spare": column(u)})
    with pytest.warns(emid.FitWarning, match=r"spare\[t-1\].* collinear") as caught:
        fit = fresh_fit(y, table, z)
    assert "steam" not in str(caught[0].message)
    assert fit.log_likelihood == pytest.approx(fresh_fit(y, u, z).log_likelihood, abs=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, u, z: (y, u, z.index_fill(0, torch.tensor(7), math.nan)), "z is nan at row 7"),
        (lambda y, u, z: (y, u.index_fill(0, torch.tensor(3), math.nan), z), "u is nan at row 3"),
        (lambda y, u, z: (y.index_fill(0, torch.tensor(4), math.inf), u, z), "y is inf at row 4"),
        (lambda y, u, z: (y[1:], u, z), "y has 49 rows"),
        (lambda y, u, z: (u, u, z), "one MultiModelARX for each output"),
        (lambda y, u, z: (y, None, z), "nb=0"),
        (lambda y, u, z: (y, u), "three arguments"),
        (lambda y, u, z: (y[:8], u[:8], z[:8]), "too few"),
        (lambda y, u, z: (0 * y + 0.1, u, z), "never changes"),
    ],
)
def test_bad_data_is_named_and_changes_nothing(spoil, message):
    model = emid.MultiModelARX(POINTS, 2, 2)
    with pytest.raises(emid.DataError, match=message):
        emid.MixtureEM(model).fit(*spoil(*record(50)))
    assert not hasattr(model, "b") and not list(pyro.get_param_store().keys())


def test_settings_that_do_not_apply_are_refused():
    with pytest.raises(TypeError, match="num_particles"):
        emid.MixtureEM(true_model(), num_particles=10)
    with pytest.raises(emid.ModelError, match="'q' is not free"):
        emid.MixtureEM(true_model(), init={"q": 1.0}).fit(*record(50))
    with pytest.raises(emid.ModelError, match="MultiModelARX"):
        emid.MixtureEM(lambda y: None)


@pytest.mark.parametrize(("na", "nb"), [(0, 2), (2, 0)])
def test_an_order_may_be_zero(na, nb):
    y, u, z = record(400, 0.1)
    fit = emid.MixtureEM(emid.MultiModelARX(POINTS, na, nb)).fit(y, u if nb else None, z)
    assert ("a" in fit.params, "b" in fit.params) == (na > 0, nb > 0)
    assert fit.converged and fit.smooth()["y"].mean.isfinite().all()


def test_nothing_is_made_off_the_datas_device():
    args = record(200, 0.1)
    with torch.device("meta"):
        fit = fresh_fit(*args, tol=1.0)
        answers = [fit.smooth()["y"].quantile(0.3), fit.predict(horizon=3)["y"].std]
        answers += [fit.simulate()["y"], fit.map_path()["x"], fit.filter()["x"].mean]
        answers += [fit.soft_sensor().update(0.1, [0.0, 1.0], 0.5)["y"].mean]
        assert "sigma" in str(fit.summary())
    assert all(answer.isfinite().all() for answer in answers)


def test_the_filter_keeps_the_branches_of_a_gap_apart():
    y, u, z = with_gaps(5, [2])
    labels, joint, _, _ = enumerate_labels(y, u, z)
    exact = special.softmax(joint) @ np.eye(3)[labels[:, -1]]
    assert at_truth(y, u, z).filter()["x"].probs[-1].numpy() == pytest.approx(exact, abs=1e-6)


def test_gaps_do_not_bias_the_start_where_complete_rows_are_plenty():
    _, u, z = record(600)
    truth = emid.MultiModelARX([0.0], 1, 1, a=[[0.8]], b=[[[1.0, -1.0]]], intercept=0.0, sigma=1e-4)
    y = truth(None, u, z).detach()
    y[3::4] = math.nan
    start = emid.MixtureEM(emid.MultiModelARX([0.0], 1, 1)).evaluate(y, u, z)
    assert start.params["a"].item() == pytest.approx(0.8, abs=1e-4)
    assert start.params["sigma"].item() == pytest.approx(1e-4, rel=0.2)


def test_gaps_in_data_with_little_noise_are_climbed_on_a_fine_enough_filter():
    _, u, z = record(300)
    y = emid.MultiModelARX(POINTS, 2, 2, **TRUTH | {"sigma": 0.01})(None, u, z).detach()
    y[5::7] = math.nan
    fit = emid.MixtureEM(emid.MultiModelARX(POINTS, 2, 2, **TRUTH), seed=0).fit(y, u, z)
    assert fit.history["log_likelihood"].iloc[-1] == pytest.approx(fit.log_likelihood, abs=2)
    assert fit.params["sigma"].item() == pytest.approx(0.01, rel=0.2)
