import math
from functools import partial

import pytest

import pyro_emid as emid
from benchmarks.reactor import kalman_log_likelihood, kalman_maximum
from models import cascaded_tanks, cstr, cstr_sde


def test_the_reactor_reaches_the_extended_kalman_maximum_from_the_papers_start():
    y, u = cstr.simulate(missing=0.5, seed=1)
    top, fit = kalman_maximum(y, u), emid.ABEM(cstr.model).fit(y, u)
    assert kalman_log_likelihood(y, u, cstr.START) < top - 50_000
    assert kalman_log_likelihood(y, u, fit.params) == pytest.approx(top, abs=0.05)
    assert fit.log_likelihood == pytest.approx(top, abs=0.05)


def test_the_sde_reactor_recovers_the_constants_of_the_daisy_file(public_data, tmp_path):
    data = cstr_sde.read_daisy(public_data("daisy_cstr.dat"), rows=150)
    fit = cstr_sde.fit_daisy(data)
    assert fit.params["rate"] * math.exp(1e4 / cstr_sde.REFERENCE) == pytest.approx(
        7.2e10, rel=0.05
    )
    assert fit.params["heat"] == pytest.approx(200, rel=0.05)
    cstr_sde.plot(fit, data, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size


def test_the_tanks_run_free_with_a_small_noise_prior(public_data):
    training, test = cascaded_tanks.read(public_data("cascaded_tanks.csv"))
    assert training[0].isnan().sum() == 256
    fit = emid.ABEM(partial(cascaded_tanks.model, small_noise=True), tol=0.1).fit(*training)
    assert cascaded_tanks.score(fit, *test)["free run"][1] < 0.3
