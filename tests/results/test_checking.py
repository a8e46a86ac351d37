import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_emid as emid
from tests.results import cases

Y, U = cases.record()
INDEX = pd.date_range("2024-03-31", periods=len(Y), freq="min", tz="Europe/Berlin")
NAME = "<b>level</b> & $x$"
LEVEL, PUMP = pd.Series(Y.numpy(), INDEX, name=NAME), pd.DataFrame({"pump": U.numpy()}, INDEX)


@pytest.fixture(scope="module")
def fit():
    return cases.kalman_fit(LEVEL, PUMP)


def true_fit(y, u):
    model = emid.LinearModel(A=[[0.8]], B=[[0.5]], C=[[1.0]], Q=[[0.16]], R=[[0.09]])
    return emid.KalmanEM(model).evaluate(y, u)


def test_residuals_are_the_standardised_innovations():
    error, variance = cases.innovations(Y, U, **cases.TRUTH)
    values = true_fit(LEVEL, PUMP).residuals().values
    assert list(values) == [NAME] and values.index.equals(INDEX)
    np.testing.assert_allclose(values[NAME], error / variance**0.5, atol=1e-9)


@pytest.mark.parametrize("pattern", ["random", "every tenth row"])
def test_the_p_values_of_a_right_model_are_uniform(pattern):
    p_values, truth = [], true_fit(Y, U)
    for seed in range(120):
        y, u = cases.record(400 if pattern == "random" else 1500, seed, missing=0.3)
        if pattern != "random":
            y[np.arange(len(y)) % 10 > 0] = np.nan
        p_values.append(truth.residuals(y, u).tests()["p_value"])
    for column in np.transpose(p_values):
        assert stats.kstest(column, "uniform").pvalue > 0.005


def test_fitting_costs_the_tests_degrees_of_freedom_and_new_data_does_not(fit):
    # a and b shape the response to the input; nothing else does.
    assert fit.residuals().tests()["dof"][1] == pytest.approx(18.5, abs=0.6)
    pd.testing.assert_frame_equal(
        fit.residuals(Y, U).tests().iloc[:, 2:], fit.residuals().tests().iloc[:, 2:]
    )
    y, u = cases.record(seed=1)
    allowed = fit.residuals(y, u).tests()["p_value"]
    assert (allowed > fit.evaluate(y, u).residuals().tests()["p_value"]).all()


def test_a_missing_state_fails_both_tests():
    y, u = cases.record(600, poles=(0.7 + 0.5j, 0.7 - 0.5j))
    residuals = cases.kalman_fit(y, u, tol=0.1).residuals()
    assert residuals.tests()["test"].tolist() == ["whiteness", "input u"]
    assert not residuals.tests(alpha=1e-4)["passed"].any()
    values = residuals.values["y"].dropna()
    assert residuals.correlation("y")["correlation"][2] == pytest.approx(
        values.autocorr(2), abs=0.01
    )


def test_what_cannot_be_tested_neither_passes_nor_fails():
    assert true_fit(Y[:8], U[:8]).residuals().tests()["passed"].isna().all()
    assert true_fit(Y, 0 * U + 0.1).residuals().tests()["passed"].isna().tolist() == [False, True]


def test_experiments_are_pooled(fit):
    parts = emid.Experiments([(Y[:100], U[:100]), (Y[100:], U[100:])])
    residuals = fit.residuals(parts)
    assert len(residuals.values.loc[1]) == 200
    assert set(residuals.tests()["samples"]) == {int((~Y.isnan()).sum())}


def test_the_summary_has_the_figures_and_keeps_names_as_text(fit):
    summary, observed = fit.summary(), int((~Y.isnan()).sum())
    assert fit.aic == pytest.approx(8 - 2 * fit.log_likelihood)
    assert fit.bic == pytest.approx(4 * np.log(observed) - 2 * fit.log_likelihood)
    for text in (NAME, f"{1 - observed / len(Y):.1%} missing", f"{fit.aic:.1f}", "yes", "fixed"):
        assert text in repr(summary)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;level" in summary._repr_html_()
    assert pickle.loads(pickle.dumps(summary)).table.equals(summary.table)
    assert "not known to be at one" in true_fit(Y, U).summary()


def test_answers_become_tables_under_the_data_s_labels(fit):
    smoothed = fit.smooth(LEVEL, PUMP)
    table = smoothed.to_frame(0.5)
    assert table.index.equals(INDEX) and set(table.columns.levels[0]) == {"x[0]", NAME}
    np.testing.assert_array_equal(table[NAME, "upper"], smoothed["y"].quantile(0.75))
    np.testing.assert_array_equal(fit.simulate().to_frame()[NAME], fit.simulate()["y"])


def test_columns_in_another_order_are_refused():
    u = PUMP.assign(valve=U.flip(0).numpy())
    model = emid.LinearModel(A=[[0.8]], B=[[0.5, 0]], C=[[1.0]], Q=[[0.16]], R=[[0.09]])
    with pytest.raises(emid.DataError, match=r"\['valve', 'pump'\], where the fit had"):
        emid.KalmanEM(model).evaluate(LEVEL, u).predict(LEVEL, u[["valve", "pump"]])


def test_a_fit_does_not_change_with_its_model_or_its_data():
    model, y = cases.structure(), Y.clone()
    fit = emid.KalmanEM(model).evaluate(y, U)
    before = fit.simulate(y, U)["y"]
    model.B = [[5.0]]
    fit.model.A = [[0.0]]
    y.zero_()
    assert fit.simulate(Y, U)["y"].equal(before) and fit.model.A.item() == 0.7
    assert pickle.loads(pickle.dumps(fit)).evaluate().log_likelihood == fit.log_likelihood


def test_the_model_of_a_program_s_fit_runs_at_the_estimates():
    fit = emid.ABEM(cases.program, init={"a": 0.25}).evaluate(Y, U)
    path = pyro.poutine.trace(fit.model).get_trace(Y[:2], U[:2]).nodes["x"]["fn"]
    assert path.transition(torch.ones(()), torch.zeros(())).mean == 0.25


def test_effective_sample_size_dips_at_an_outlier(fit):
    y = LEVEL.copy()
    y.iloc[100] = 12.0
    sizes = emid.ParticleEM(cases.program, seed=0, num_particles=200).evaluate(LEVEL, PUMP)
    sizes = sizes.effective_sample_size(y, PUMP)
    assert sizes.index.equals(INDEX) and sizes.between(1, 200 + 1e-6).all()
    assert sizes.idxmin() in INDEX[100:103]
    with pytest.raises(emid.ModelError, match="no particles"):
        fit.effective_sample_size()


def test_compare_ranks_fits_of_the_same_outputs(fit):
    deaf = cases.structure().replace(B=[[0.0]], fixed=("B",))
    y, u = cases.record(seed=1)
    table = emid.compare({"input": fit, "none": emid.KalmanEM(deaf).fit(Y, U)}, y, u)
    assert table["parameters"].tolist() == [4, 3]
    assert table["delta_aic"]["input"] == 0 and table["delta_bic"]["none"] > 50
    a, b, q, r = (fit.params[name].item() for name in "ABQR")
    assert table["held_out"]["input"] == pytest.approx(
        cases.log_likelihood(y, u, a, b, q**0.5, r**0.5)
    )
    with pytest.raises(emid.DataError, match="different outputs"):
        emid.compare([fit, fit.evaluate(y, u)])


def test_new_data_with_dropped_rows_warns_at_the_user_s_line(fit):
    kept = LEVEL.notna()
    with pytest.warns(emid.FitWarning, match="time index is uneven") as caught:
        fit.predict(LEVEL[kept], PUMP[kept])
    assert caught[0].filename == __file__


def test_a_fit_of_other_data_keeps_its_own_copy(fit):
    y = Y.clone()
    other = fit.evaluate(y, U)
    y.zero_()
    assert other.smooth()["y"].mean.equal(fit.smooth()["y"].mean)


def test_named_arguments_in_the_wrong_order_are_refused(fit):
    with pytest.raises(emid.DataError, match="'pump', which the fit had in argument 1"):
        fit.predict(PUMP, LEVEL.fillna(0.0))


def test_results_that_took_long_can_be_pickled():
    fit = emid.ABEM(cases.program, tol=0.5).fit(Y[:40], U[:40])
    boot, residuals = fit.bootstrap(2), fit.residuals()
    boot_again, residuals_again = pickle.loads(pickle.dumps((boot, residuals)))
    assert boot_again.intervals().equals(boot.intervals())
    assert boot_again.bands(lambda f: f.params["a"]).std == pytest.approx(boot.std_errors["a"])
    assert residuals_again.tests().equals(residuals.tests())


def test_a_program_s_fit_answers_at_its_own_values_wherever_it_is_asked():
    def model(y, u):
        cases.series(y, u, pyro.sample("b", dist.Normal(0.0, 1.0)))

    values = {"a": 0.6, "b": 0.5, "q": 0.3, "r": 0.2}
    fit = emid.ABEM(model, init=values).evaluate(Y[:40], U[:40])
    exact = pytest.approx(cases.log_likelihood(Y[:40], U[:40], **values))
    assert emid.ABEM(fit.model).evaluate(Y[:40], U[:40]).log_likelihood == exact
    with torch.inference_mode():
        assert fit.evaluate(Y[:40] + 0, U[:40] + 0).log_likelihood == exact
        assert fit.smooth(Y[:40] + 0, U[:40])["x"].mean.allclose(fit.smooth()["x"].mean)


def test_the_program_is_read_again_only_for_other_arguments():
    calls = []

    def model(y, u, gain):
        calls.append(None)
        cases.series(y, u, gain if isinstance(gain, float) else gain[0])

    y, u, gains = LEVEL[:20], PUMP["pump"][:20], [0.5]
    fit = emid.ABEM(model).evaluate(y, u, 0.5)
    calls.clear()
    fit.smooth(y.copy(), u.copy(), 0.5)
    assert not calls
    assert "other" in fit.smooth(y.rename("other"), u, 0.5).to_frame() and calls
    fit = emid.ABEM(model).evaluate(y, u, gains)
    gains[0] = 5.0
    assert fit.evaluate(y, u, gains).log_likelihood < fit.log_likelihood - 10
