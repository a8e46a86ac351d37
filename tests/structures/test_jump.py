import itertools
import math

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import special, stats
from torch.testing import assert_close

import pyro_emid as emid

A, B, TRANSITION = [0.3, 0.9], [1.0, -0.5], [[0.9, 0.1], [0.3, 0.7]]
LONG_RUN = [0.75, 0.25]


def system(noise=0.0):
    return emid.MarkovJumpModel(A, B, TRANSITION, z0=1.0, noise=noise)


def test_the_program_follows_its_modes():
    u = torch.randn(3000).double()
    trace = poutine.trace(system()).get_trace(None, u)
    z = trace.nodes["_RETURN"]["value"]
    modes = np.array([trace.nodes[f"r_{t}"]["value"].item() for t in range(3000)])
    expected = np.take(A, modes[1:]) * z[:-1].numpy() + np.take(B, modes[1:]) * u[:-1].numpy()
    assert z[0] == 1.0 and z[1:].numpy() == pytest.approx(expected)
    stays = modes[1:][modes[:-1] == 1]
    assert abs(stays.mean() - 0.7) < 4 * (0.21 / len(stays)) ** 0.5


def test_filling_equals_enumeration():
    u, model = torch.randn(6).double(), system(noise=0.4)
    z = model(None, u)
    z[[2, 3, 5]] = math.nan
    seen, joints, means = ~z[1:].isnan().numpy(), [], []
    for modes in itertools.product(range(2), repeat=5):
        response = np.linalg.inv(np.eye(6) - np.diag(np.take(A, modes), -1))
        mean = (response @ np.r_[1.0, np.take(B, modes) * u[:-1].numpy()])[1:]
        covariance = 0.16 * response[1:, 1:] @ response[1:, 1:].T
        inner, error = covariance[np.ix_(seen, seen)], (z[1:].numpy() - mean)[seen]
        chance = LONG_RUN[modes[0]] * math.prod(
            TRANSITION[i][j] for i, j in itertools.pairwise(modes)
        )
        joints.append(math.log(chance) + stats.multivariate_normal.logpdf(error, cov=inner))
        means.append(mean + covariance[:, seen] @ np.linalg.solve(inner, error))
    assert model.fill(z, u)[1:].numpy() == pytest.approx(special.softmax(joints) @ means)


def test_an_exact_system_gives_back_what_a_short_gap_hid():
    u, model = torch.randn(300).double(), system()
    z = model(None, u)
    gappy = z.clone()
    gappy[[0, 5, 6, 7, 100, 102, 250, 251]] = math.nan
    stream = torch.get_rng_state()
    with torch.device("meta"):
        filled = model.fill(gappy, u)
    assert_close(filled, z, atol=1e-4, rtol=0)
    assert torch.get_rng_state().equal(stream)
    assert model.fill(z, u).equal(z)


def test_long_gaps_are_filled_better_than_by_interpolation():
    u, model = torch.randn(1000).double(), system(noise=0.05)
    z, rows = model(None, u), np.arange(1000)
    seen = rows % 100 < 50
    filled = model.fill(z.masked_fill(torch.tensor(~seen), math.nan), u)
    assert emid.rmse(z, filled) < 0.75 * emid.rmse(z, np.interp(rows, rows[seen], z[seen]))


def test_config_rebuilds_the_model():
    config = system(0.1)._config()
    assert_close(emid.MarkovJumpModel._from_config(config)._config(), config)


def test_bad_input_is_named():
    with pytest.raises(emid.ModelError, match="add up to 1"):
        emid.MarkovJumpModel(A, B, [[0.5, 0.4], [0.5, 0.5]], 0.0)
    with pytest.raises(emid.ModelError, match="B must have shape"):
        emid.MarkovJumpModel(A, [1.0], TRANSITION, 0.0)
    with pytest.raises(emid.ModelError, match="no density"):
        system()(torch.ones(3), torch.ones(3))
    with pytest.raises(emid.DataError, match="u is nan at row 1"):
        system().fill([1.0, 2.0], [0.0, math.nan])
