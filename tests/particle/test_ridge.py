"""The walk along a ridge, on known profiles and on a model that has one."""

import math

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro_emid.estimators.particle.stations import Station, between, crest, walk

import pyro_emid as emid
from tests.oracles import cases


def walked(height):
    """The stations on the curve (place, place² / 100)."""

    def visit(place, guess):
        return Station(place, torch.tensor([place, place**2 / 100]).double(), height(place), 0.01)

    return walk(visit, visit(0.0, None), torch.tensor([1.0, 0.0]).double())


@given(st.floats(-8, 8), st.floats(0.1, 30))
def test_the_top_of_a_parabola_is_found(top, curvature):
    stations = walked(lambda place: -curvature * (place - top) ** 2 / 2)
    found = crest(stations)
    assert curvature * (found.place - top) ** 2 / 2 < 1e-6 or found.left == math.inf
    assert between(stations, found.place)[0].item() == pytest.approx(found.place)
    if curvature < 3:
        assert found.left < 0.1 and found.curvature == pytest.approx(curvature)


def test_a_level_ridge_is_left_where_it_was_entered():
    found = crest(walked(lambda place: 0.05 * math.sin(7 * place)))
    assert found.place == 0 and found.left < 0.1


def test_a_ridge_that_still_rises_is_not_called_climbed():
    found = crest(walked(lambda place: -place))
    assert found.place < -10 and found.left == math.inf


def test_a_ridge_ends_where_the_model_fails():
    found = crest(walked(lambda place: -((place - 2) ** 2) / 2 if place < 6 else -math.inf))
    assert found.place == pytest.approx(2)


def test_the_growth_model_is_climbed_along_its_hidden_scale():
    case = cases.growth_case(0, rows=120, r=1.0)
    fit = emid.ParticleEM(case.model, seed=0).fit(*case.args)
    assert fit.converged and case.shortfall(fit) < 0.5
    assert fit.history["sweeps"].isna().iloc[-1]


def test_a_ridge_that_q_has_too_is_not_given_an_error():
    def model(y, u):
        b, c = cases.param("b", 0.9), cases.param("c", 1.2)
        emid.state_space(
            dist.Normal(0.0, 1.0),
            lambda x, u: dist.StudentT(3.0, 0.9 * x + b * c * u, 0.2),
            lambda x, u: dist.Normal(x.cos(), 0.3),
            y,
            u,
        )

    fit = emid.ParticleEM(model, seed=0).fit(*cases.cosine_case(2, rows=300).args)
    assert fit.undetermined == [("b", "c")]
