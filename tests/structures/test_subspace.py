"""`LinearModel.from_data`."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import pyro_emid as emid
from pyro_emid.structures.linear.rows import Rows
from pyro_emid.structures.linear.subspace import Realisation
from tests.structures.linear_oracle import draw, statsmodels_smoother, system


def plant(A, B, q, r):
    """The first state is measured."""
    A = np.atleast_2d(A)
    unit = np.eye(len(A))
    params = {"A": A, "C": unit[:1], "Q": q * unit, "R": [[r]], "x0": 0 * unit[0], "P0": unit}
    return params if B is None else params | {"B": np.reshape(B, (len(A), -1))}


def height(model, *data):
    return emid.KalmanEM(model).evaluate(*data).log_likelihood


def test_the_hankel_matrix_gives_back_a_clean_system():
    rng = np.random.default_rng(0)
    params = system(rng, 3, 2, 2, radius=0.6, extras=False)
    params |= {"Q": np.zeros((3, 3)), "R": 1e-8 * np.eye(2), "P0": np.zeros((3, 3))}
    y, u = draw(rng, params | {"x0": np.zeros(3)}, 600, u=np.tril(rng.normal(size=(600, 2)), -1))
    rows = Rows.join([(torch.tensor(y), torch.tensor(u))], ((0,), (0,)))
    method = Realisation(rows, 3, feedthrough=False)
    assert method.singular_values[3] < 1e-2 * method.singular_values[2]
    found, true = (
        emid.LinearModel(**method.model(3)),
        emid.LinearModel(**params, fixed=list(params)),
    )
    assert_allclose(found.impulse_response(), true.impulse_response(), atol=1e-3)


@pytest.mark.parametrize(
    ("params", "rows", "missing"),
    [
        pytest.param(plant([[1.5, -0.8], [1, 0]], None, 0.1, 0.1), 400, 0.3, id="no inputs"),
        pytest.param(plant(0.997, 0.05, 1e-5, 0.01), 1000, 0.5, id="slow"),
        pytest.param(plant(1.0, 0.1, 1e-4, 0.1), 600, 0.3, id="integrating"),
        pytest.param(plant(0.8, [1, -1, 0.5], 0.01, 0.01), 300, 0.85, id="few measurements"),
    ],
)
def test_it_finds_the_order_and_a_start_as_likely_as_the_truth(params, rows, missing):
    y, u = draw(np.random.default_rng(1), params, rows, missing)
    model = emid.LinearModel.from_data(y, u)
    assert len(model.A) == len(params["A"])
    # The start does not know the initial state as the truth does, which costs a few nats.
    assert height(model, y, u) > statsmodels_smoother(params, y, u).loglike() - 3
    assert (model.B is None) == (model.u_offset is None) == (u is None)


def test_units_and_offsets_do_not_change_the_answer():
    rng = np.random.default_rng(2)
    y, u = draw(rng, system(rng, 2, 2, 2, extras=False), 200)
    scale, level = np.array([1e5, 1e-4]), np.array([3e7, 0.2])
    records = [(y, u), (y * scale + level, u * [1e-3, 50] + [7, -1e4])]
    plain, scaled = (
        emid.KalmanEM(emid.LinearModel.from_data(*record, 2)).fit(*record) for record in records
    )
    shift = (np.isfinite(y).sum(0) * np.log(scale)).sum()
    assert scaled.log_likelihood + shift == pytest.approx(plain.log_likelihood, abs=1e-3)
    assert_allclose(
        (scaled.simulate()["y"].numpy() - level) / scale, plain.simulate()["y"], atol=1e-3
    )


def test_delays_lagged_inputs_and_feedthrough():
    rng = np.random.default_rng(3)
    u = np.tril(rng.normal(size=(300, 2)), -1)
    terms = np.stack(
        [np.r_[np.zeros(lag), u[: 300 - lag, i]] for i, lag in ((0, 0), (0, 45), (1, 6))], 1
    )
    params = plant(0.7, [1.0, 0.4, -1.0], 1e-3, 1e-3) | {"D": [[0.5, 0, 0]]}
    y, _ = draw(rng, params, 300, u=terms)
    delays = [(0, 45), 6]
    model = emid.LinearModel.from_data(y[:, 0], u, 1, delays=delays, feedthrough=True)
    true = emid.LinearModel(**params, delays=delays)
    assert_allclose(model.impulse_response(60), true.impulse_response(60), atol=0.02)


def test_experiments_sensors_that_never_meet_and_a_diagonal_q():
    rng = np.random.default_rng(4)
    params = system(rng, extras=False)
    records = [draw(rng, params, rows, 0) for rows in (1, 150, 7)]
    for y, _ in records:
        y[::2, 0] = y[1::2, 1] = np.nan
    data = emid.Experiments(records)
    model = emid.LinearModel.from_data(data, order=2, covariance={"Q": "diagonal"})
    fit = emid.KalmanEM(model, tol=0.1).fit(data)
    assert fit.params["R"][0, 1] == fit.params["Q"][0, 1] == 0
    assert fit.log_likelihood > height(emid.LinearModel(**params), data) - 3


def test_doubtful_data_warns_and_names_the_cause():
    y, u = draw(np.random.default_rng(5), plant(0.8, 1.0, 0.1, 0.1), 120)
    with pytest.warns(emid.FitWarning, match="Order 4 is too high.*order 1"):
        emid.LinearModel.from_data(y, u, 4)
    for extra, cause in ((0 * u + 0.1, "never moves"), (2 * u, "duplicates")):
        inputs = pd.DataFrame(np.c_[u, extra], columns=["flow", "spare"])
        with pytest.warns(emid.FitWarning, match=f"{cause}.*'spare'"):
            model = emid.LinearModel.from_data(y, inputs, 1)
        assert model.step_response().isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 30}, "Order 30 is too high"),
        ({"order": 1.5}, "whole number"),
        ({"delays": [1, 2]}, "2 items"),
        ({"u": None, "feedthrough": True}, "needs inputs"),
        ({"y": np.ones(50)}, "constant"),
        ({"y": np.ones(49)}, "49 rows"),
        ({"covariance": {"S": "full"}}, "'S'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    y, u = draw(np.random.default_rng(6), plant(0.8, 1.0, 0.1, 0.1), 50)
    with pytest.raises(ValueError, match=message):
        emid.LinearModel.from_data(**{"y": y, "u": u, "order": 1} | change)
