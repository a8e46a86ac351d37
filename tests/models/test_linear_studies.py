import numpy as np
from numpy.testing import assert_allclose

import pyro_emid as emid
from models import debutanizer, underdamped
from models.datasets import read_debutanizer, read_dryer


def test_the_underdamped_example():
    y, u, clean = underdamped.simulate()
    assert y.isnan().sum() == 2333
    model, true = emid.LinearModel.from_data(y, u), underdamped.true_model()
    fit = emid.KalmanEM(model).fit(y, u)
    assert len(model.A) == 3
    assert model.singular_values[2] > 3 * model.singular_values[3]
    assert fit.log_likelihood > emid.KalmanEM(true).evaluate(y, u).log_likelihood
    assert_allclose(model.step_response()[:, 0], true.step_response()[:, 0], atol=0.02)
    assert len(underdamped.plot(model, fit, y, clean).axes) == 4


def test_the_debutanizer(public_data):
    _, test = debutanizer.identify(read_debutanizer(public_data("debutanizer.txt")))
    assert test.index[0] == 1197
    assert emid.rmse(test["true"], test["predicted"]) < 0.039
    assert len(debutanizer.plot(test).axes[0].lines) == 3


def test_the_hair_dryer_with_half_its_outputs(public_data):
    table = read_dryer(public_data("daisy_dryer.dat"))
    y, u = table["y"][:500].mask(np.random.default_rng(0).permutation(500) < 250), table["u"]
    fit = emid.KalmanEM(emid.LinearModel.from_data(y, u[:500])).fit(y, u[:500])
    free_run = fit.simulate(table["y"] * np.nan, u)["y"]
    assert emid.percent_fit(table["y"].to_numpy()[500:], free_run[500:]) > 85
