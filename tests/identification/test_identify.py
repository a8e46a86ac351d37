import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import pyro_emid as emid
from pyro_emid.identification import search
from pyro_emid.identification.holdout import errors_of, held_out, without
from pyro_emid.structures.linear.dead_times import find_onsets
from pyro_emid.structures.linear.rows import Rows


@pytest.fixture(autouse=True)
def low_orders(monkeypatch):
    monkeypatch.setattr(search, "_ORDERS", (1, 2))


def lag(u, pole, delay, gain=1.0):
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u)


def late_plant(rows=400, delay=9, missing=0.3, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], rows // 2).repeat(2)
    y = lag(u, 0.8, delay, 2.0) + 0.05 * rng.normal(size=rows)
    return np.where(rng.random(rows) < missing, np.nan, y), u


@pytest.mark.parametrize("seed", range(8))
def test_each_dead_time_is_found_through_gaps(seed):
    rng = np.random.default_rng(seed)
    delays, poles = rng.integers(0, 25, (2, 2)), rng.uniform(0.3, 0.9, (2, 2))
    u = rng.normal(size=(900, 2))
    y = np.array([sum(map(lag, u.T, p, d)) for p, d in zip(poles, delays)]).T
    y = np.where(rng.random(y.shape) < 0.3, np.nan, y + 0.02 * rng.normal(size=y.shape))
    rows = Rows.join([(torch.tensor(y), torch.tensor(u))], ((0,), (0,)))
    assert find_onsets(rows).lags.tolist() == (delays + 1).tolist()
    unrelated = torch.tensor(rng.normal(size=(900, 2)).cumsum(0) / 20)
    assert (
        find_onsets(Rows.join([(torch.tensor(y), unrelated)], ((0,), (0,)))).delays == ((0,),) * 2
    )


def test_a_dead_time_is_identified_in_the_users_units_and_saved(tmp_path):
    y, u = late_plant()
    index = pd.date_range("2024", periods=400, freq="min")
    y, u = pd.Series(300 + 1e3 * y, index, name="T"), pd.Series(5 + u / 100, index, name="valve")
    fit = emid.identify(y, u)
    model = fit.model
    assert fit.converged and model.delays == ((9,),) and model.D is None
    assert model.poles().real.tolist() == pytest.approx([0.8], abs=0.005)
    assert model.gains().item() == pytest.approx(2e5, rel=0.02)
    assert emid.percent_fit(y, fit.free_run(y, u)["y"]) > 93
    assert fit.smooth().to_frame().index.equals(index)
    assert model.candidates.query("chosen").delays.tolist() == ["[9]"]
    fit.save(tmp_path / "fit")
    loaded = emid.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.model.candidates, model.candidates)
    assert loaded.model._layout.shrinkage == model._layout.shrinkage > 0


def test_a_direct_term_and_a_drift_are_found_in_several_experiments():
    rng, records = np.random.default_rng(0), []
    for rows in (200, 300):
        u, drift = rng.normal(size=rows), 0.04 * rng.normal(size=rows).cumsum()
        records.append((lfilter([0.5], [1, -0.7], u) + drift + 0.05 * rng.normal(size=rows), u))
    model = emid.identify(emid.Experiments(records)).model
    assert model.candidates.query("chosen").drift.item()
    response = model.impulse_response(6).detach().flatten()
    np.testing.assert_allclose(response, 0.5 * 0.7 ** np.arange(6), atol=0.02)


def test_a_record_that_opens_with_a_gap_leaves_a_sane_start_for_new_records():
    y, u = late_plant(400, delay=0, missing=0.0)
    fitted = y[:200].copy()
    fitted[:40], fitted[40] = np.nan, y[40] + 0.3
    fit = emid.identify(fitted, u[:200], order=1, delays=[0], feedthrough=False, tol=1e-3)
    first = fit.predict(y[200:], u[200:])["y"].mean[0]
    assert abs(first) < np.abs(y).max()


def test_what_the_user_fixes_is_kept():
    fixed = {"order": 2, "delays": [3], "feedthrough": True, "drift": False, "shrinkage": 0.5}
    model = emid.identify(*late_plant(200, delay=4), **fixed).model
    assert len(model.A) == 2 and model.delays == ((3,),) and model.B.all() and model.D.all()
    assert set(model.candidates.shrinkage) == {0.5}


def test_a_series_without_inputs_is_identified():
    y = lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=400))
    poles = emid.identify(y).model.poles().detach()
    assert (poles - np.roots([1, -1.2, 0.7])[0]).abs().min() < 0.08


def test_the_data_can_insist_on_an_unstable_plant():
    rng, (y, u) = np.random.default_rng(0), np.zeros((2, 400))
    for t in range(399):
        u[t] = -0.5 * y[t] + rng.normal()
        y[t + 1] = 1.2 * y[t] + u[t] + 0.1 * rng.normal()
    assert emid.identify(y, u).model.poles()[0].real.item() == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 0}, "order"),
        ({"order": 1, "drift": True}, "drifts alone"),
        ({"delays": [1, 2]}, "delays has 2"),
        ({"feedthrough": "yes"}, "feedthrough"),
        ({"shrinkage": -1}, "shrinkage"),
        ({"init": {}}, "init"),
        ({"max_iter": 3}, "max_iters"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        emid.identify(*late_plant(), **settings)


def test_the_only_step_of_a_record_is_never_held_out():
    for at in (5, 100, 140, 290):
        u = (torch.arange(360) >= at).double()[:, None]
        rows = Rows.join([(torch.zeros_like(u), u)], ((0,),))
        for held in held_out(rows):
            assert not held[at] and held.sum() == 120 == 360 - len(without(rows, held).y)


def test_held_out_errors_are_those_of_the_predictions():
    y, u = late_plant(delay=0)
    model = emid.LinearModel(A=0.7, B=0.4, C=1.0, Q=0.01, R=0.01)
    rows = Rows.join([(torch.tensor(y)[:, None], torch.tensor(u)[:, None])], ((0,),))
    held = held_out(rows)[0]
    predicted = emid.KalmanEM(model).evaluate(y, u).predict()["y"].mean
    errors = errors_of(model._params(), rows, held)
    assert errors.one_step == pytest.approx(float(emid.rmse(y[held], predicted[held])))
    assert errors.free_run > 1.5 * errors.one_step


def test_from_data_names_what_its_model_lacks():
    y, u = late_plant(delay=15)
    with pytest.warns(emid.FitWarning, match=r"delays=\[15\]"):
        emid.LinearModel.from_data(y, u, order=1)
    emid.LinearModel.from_data(y, u, order=1, delays=[15])
    with pytest.warns(emid.FitWarning, match="feedthrough=True"):
        emid.LinearModel.from_data(y[16:], u[:-16], order=1)
    emid.LinearModel.from_data(y[16:], u[:-16], order=1, feedthrough=True)


def test_shrinkage_is_the_stated_prior():
    rng = np.random.default_rng(0)
    u = rng.normal(size=40)
    y = lag(u + 0.5 * rng.normal(size=40), 0.5, 0) + 0.3 * u + 0.2 * rng.normal(size=40)
    F = np.tril(0.5 ** np.subtract.outer(np.arange(40), np.arange(40)))

    def loss(theta):
        (b, d), (q, r) = theta[:2], np.exp(theta[2:])
        covariance = F * np.r_[1, np.full(39, q)] @ F.T + r * np.eye(40)
        mean = F @ np.r_[0, b * u[:-1]] + d * u
        return 3 * (b * b / q + d * d / r) / 2 - multivariate_normal(mean, covariance).logpdf(y)

    best = minimize(loss, [0.5, 0.3, -2, -2]).x
    model = emid.LinearModel(0.5, 1, 1, 1, 1, D=0.0, fixed=("A", "C", "x0", "P0"), shrinkage=3)
    params = emid.KalmanEM(model, tol=1e-7).fit(y, u).params
    found = [params[name].item() for name in "BDQR"]
    np.testing.assert_allclose(found, [*best[:2], *np.exp(best[2:])], rtol=1e-3)
    emid.KalmanEM(model).step(y, u)  # a plain step stays there
    np.testing.assert_allclose([getattr(model, name).item() for name in "BDQR"], found, rtol=1e-3)
    trace = pyro.poutine.trace(model).get_trace(y, u)
    penalty = 3 * (found[0] ** 2 / found[2] + found[1] ** 2 / found[3]) / 2
    factor = trace.nodes[model.prefix + "shrinkage"]
    assert factor["fn"].log_prob(factor["value"]).item() == pytest.approx(-penalty, rel=1e-2)
