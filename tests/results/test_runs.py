import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.optimize import least_squares
from scipy.signal import dlsim, lfilter

import pyro_emid as emid

A, B, C = (
    np.array([[0.95, 0.2], [-0.1, 0.8]]),
    np.array([[0.1], [0.3]]),
    np.array([[1, 0], [9, 30]]),
)


def linear_run(u, start):
    return dlsim((A, B, C, np.zeros((2, 1)), 1), u, x0=start)[1]


def record(start, rows=60, seed=0, missing=0.2):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows)
    y = linear_run(u, start) + [0.02, 0.5] * rng.normal(size=(rows, 2))
    return np.where(rng.random(y.shape) < missing, np.nan, y), u


def linear(estimator=emid.KalmanEM):
    model = emid.LinearModel(A=A, B=B, C=C, Q=1e-5, R=[0.02**2, 0.5**2])
    return estimator(model, seed=0).evaluate(*record([0, 0]))


@pytest.mark.parametrize("estimator", [emid.KalmanEM, emid.ABEM, emid.ParticleEM])
def test_the_run_is_the_least_squares_one_in_each_experiment(estimator):
    records = [record([8, -5], seed=1), record([-3, 1], rows=45, seed=2)]
    for (y, u), run in zip(records, linear(estimator).free_run(emid.Experiments(records))):

        def errors(start, y=y, u=u):
            return np.nan_to_num((y - linear_run(u, start)) / np.nanstd(y, 0)).ravel()

        best = least_squares(errors, [0.0, 0.0]).x
        np.testing.assert_allclose(run["y"], linear_run(u, best), atol=1e-4)
        np.testing.assert_allclose(run["x"][0], best, atol=1e-5)


@pytest.mark.parametrize("estimator", [emid.KalmanEM, emid.ABEM])
def test_a_warmup_reads_no_later_output(estimator):
    fit, (y, u) = linear(estimator), record([8, -5], seed=1)
    run = fit.free_run(y, u, warmup=8)
    y[8:] = 3 * y[8:] + 1
    assert torch.equal(run["y"], fit.free_run(y, u, warmup=8)["y"])
    np.testing.assert_allclose(run["x"][0], [8, -5], atol=0.05)


def test_a_mode_that_dies_in_an_early_gap_is_not_made_from_noise():
    model = emid.LinearModel(A=np.diag([0.97, 0.5]), C=[[1.0, 1.0]], Q=1e-6, R=0.01)
    y = 5 * 0.97 ** np.arange(100) + 0.1 * np.random.default_rng(0).normal(size=100)
    y[:20] = np.nan
    assert abs(emid.KalmanEM(model).evaluate(y).free_run()["y"][0] - 5) < 0.3


def test_a_nonlinear_run_starts_inside_the_support_and_far_from_the_prior():
    def growth(y):
        rate = pyro.param("rate", torch.tensor(0.3, dtype=torch.float64))
        x = pyro.sample("x_0", dist.LogNormal(0.0, 0.2))
        for t in range(len(y)):
            if t:
                x = pyro.sample(f"x_{t}", dist.Normal(x + rate * x * (1 - x / 10), 0.01))
            emid.observe(f"y_{t}", dist.Normal(x, 0.05), y[t])

    y = [0.01]
    for _ in range(39):
        y.append(y[-1] + 0.3 * y[-1] * (1 - y[-1] / 10))
    fit = emid.ABEM(growth).evaluate(np.array([1.0, 1.3, 1.6]))
    np.testing.assert_allclose(fit.free_run(np.array(y))["y"], y, rtol=1e-3)
    with pytest.warns(emid.FitWarning, match="free_run"):
        fit.simulate(np.array(y)[20:])


def test_a_multi_model_run_does_not_lean_on_its_noisy_first_output():
    rng = np.random.default_rng(0)
    u, z = rng.normal(size=200), np.zeros(200)
    y = lfilter([0, 0.5], [1, -0.9], u + 0.01 * rng.normal(size=200))
    fit = emid.MixtureEM(emid.MultiModelARX([0.0], na=1, nb=1)).fit(y, u, z)
    y[0] += 1.0
    error = fit.simulate()["y"].numpy() - y
    slope = float(fit.params["a"]) ** np.arange(200)
    best = error - slope * (slope @ error) / (slope @ slope)
    np.testing.assert_allclose(fit.free_run(y, u, z)["y"].numpy() - y, best, atol=1e-8)
    assert float(fit.free_run(y, u, z, warmup=1)["y"][0]) == pytest.approx(y[0])


def test_simulate_names_free_run_only_where_the_start_is_wrong():
    fit = linear()
    fit.simulate(*record([0, 0], seed=3))
    fit.simulate(np.full((60, 2), np.nan), np.ones(60))
    with pytest.warns(emid.FitWarning, match="free_run"):
        fit.simulate(*record([8, -5]))


@pytest.mark.parametrize("estimator", [emid.KalmanEM, emid.ABEM])
def test_a_run_that_diverges_warns(estimator):
    y, u = np.random.default_rng(0).normal(size=(2, 150))
    fit = estimator(emid.LinearModel(A=1.1, B=1.0, C=1.0, Q=1.0, R=1.0)).evaluate(y, u)
    for data in ((), (np.full(150, np.nan), u)):
        with pytest.warns(emid.FitWarning, match="diverges: at row"):
            fit.simulate(*data)


def test_a_run_needs_a_measurement_to_start_from():
    fit, (y, u) = linear(), record([0, 0])
    y[:5] = np.nan
    with pytest.raises(emid.DataError, match="first 5 rows"):
        fit.free_run(y, u, warmup=5)
    with pytest.raises(ValueError, match="warmup"):
        fit.free_run(y, u, warmup=0)


def test_the_inputs_from_before_a_record_are_part_of_its_start():
    u = np.random.default_rng(0).normal(size=80)
    y = lfilter([0, 0.5, 0, 0, 0, 0, 0, 0.3], [1, -0.7], u)
    model = emid.LinearModel(A=0.7, B=[[0.5, 0.3]], C=1.0, Q=1e-4, R=1e-4, delays=[(0, 6)])
    run = emid.KalmanEM(model).evaluate(y[20:], u[20:]).free_run()
    np.testing.assert_allclose(run["y"], y[20:], atol=1e-9)
