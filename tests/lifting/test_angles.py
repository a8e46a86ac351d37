"""Angles are averaged on the circle, so nothing depends on where it is cut."""

import math

import pyro.distributions as dist
import pytest
import torch

import pyro_emid as emid
from pyro_emid.modelling.angles import wrapped


@pytest.mark.parametrize("estimator", [emid.ABEM, emid.ParticleEM])
def test_sharp_bearings_across_the_cut_are_nearly_normal(estimator):
    def model(y):
        heading = dist.Normal(math.pi, 0.1)
        emid.state_space(heading, lambda x, u: heading, bearing, y)

    def bearing(x, u):
        return dist.VonMises(torch.atan2(x.sin(), x.cos()), 100.0)

    errors, std = torch.tensor([-0.2, 0.1, 0.25, -0.05]).double(), math.sqrt(0.02)
    fit = estimator(model, seed=0).evaluate(wrapped(math.pi + errors))
    exact = dist.Normal(0.0, std).log_prob(errors).sum().item()
    assert fit.log_likelihood == pytest.approx(exact, abs=0.05)
    found = fit.predict()["y"]
    assert wrapped(found.mean - math.pi).abs().max() < 0.01
    assert (found.std / std - 1).abs().max() < 0.03
    assert ((found.quantile(0.975) - found.mean) / std - 1.96).abs().max() < 0.25
    assert fit.residuals().values["y"].to_numpy() == pytest.approx(errors.numpy() / std, abs=0.06)
