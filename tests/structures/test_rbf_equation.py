import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal
from torch.func import jacrev, vmap
from torch.testing import assert_close

from pyro_emid.structures.rbf.data import ScaledData
from pyro_emid.structures.rbf.equation import Equation, Prior, WeightedRows, maximise
from pyro_emid.structures.rbf.levenberg_marquardt import levenberg_marquardt, path_mode
from pyro_emid.structures.rbf.plant import Plant


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def equation(targets=2, columns=3, count=4):
    root = normal(targets, targets)
    covariance = 0.01 * (root @ root.T + torch.eye(targets))
    widths = 1 + normal(columns).abs()
    parts = normal(targets, columns + 1), normal(targets, count), normal(count, columns)
    return Equation(0.3 * parts[0], 0.5 * parts[1], parts[2], widths, covariance)


def prior_about(start, precision=1.0, floor=1e-8):
    return Prior(start.vector(), torch.full_like(start.vector(), precision), floor)


def sample_of(truth, rows, missing=0.0):
    s = normal(rows, 3)
    target = MultivariateNormal(truth.mean(s), truth.covariance).sample()
    target[torch.rand(target.shape) < missing] = math.nan
    return WeightedRows(s, target, 0.5 + torch.rand(rows).double())


def height(found, prior, sample):
    """The log-likelihood of the measured values plus the log prior, by torch's distributions."""
    total, mean = -prior.penalty(found), found.mean(sample.s)
    for seen in (~sample.target.isnan()).unique(dim=0):
        if seen.any():
            rows = (~sample.target.isnan() == seen).all(1)
            density = MultivariateNormal(mean[rows][:, seen], found.covariance[seen][:, seen])
            total = total + sample.weight[rows] @ density.log_prob(sample.target[rows][:, seen])
    return total


def test_the_mean_and_its_derivatives():
    e, s = equation(), normal(5, 3)
    bumps = (-0.5 * ((s[:, None] - e.centres) / e.widths).square().sum(-1)).exp()
    assert_close(e.mean(s), s @ e.linear[:, :3].T + e.linear[:, 3] + bumps @ e.weights.T)
    assert_close(e.slope(s), vmap(jacrev(e.mean))(s))
    assert_close(e.jacobian(s), jacrev(lambda vector: e.moved(vector).mean(s))(e.vector()))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3]))
def test_a_step_never_lowers_q_even_along_a_misleading_path(seed, missing):
    torch.manual_seed(seed)
    start, draws, path = equation(), sample_of(equation(), 60, missing), sample_of(equation(), 60)
    prior = prior_about(start)
    for _ in range(3):
        start, before = maximise(start, prior, draws, path), height(start, prior, draws)
        assert height(start, prior, draws) >= before - 1e-9


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_steps_end_where_q_is_level(missing):
    truth = equation()
    draws = sample_of(truth, 400, missing)._replace(weight=torch.ones(400).double())
    found = truth._replace(centres=truth.centres + 0.2 * normal(4, 3), weights=0.5 * truth.weights)
    prior = prior_about(found)
    for _ in range(150):
        found = maximise(found, prior, draws, draws)
    leaves = [leaf.clone().requires_grad_() for leaf in (found.vector(), found.covariance)]
    at = found.moved(leaves[0])._replace(covariance=leaves[1])
    slopes = torch.autograd.grad(height(at, prior, draws), leaves)
    assert max(slope.abs().max() for slope in slopes) < 0.05


def test_the_covariance_keeps_above_its_floor():
    truth = equation()
    draws = sample_of(truth, 100)
    found = maximise(truth, prior_about(truth, floor=1.0), draws, draws)
    assert torch.linalg.eigvalsh(found.covariance).tolist() == pytest.approx([1, 1], abs=0.01)


def linear_plant_and_rows(length):
    f, g = (e._replace(weights=0 * e.weights) for e in (equation(), equation()))
    y = normal(length, 2)
    y[1, 0] = y[3, 0] = y[3, 1] = math.nan
    return Plant(f, g, normal(2)), ScaledData(y, normal(length, 1), torch.arange(length) % 6 == 0)


def dense_likelihood(plant, rows):
    f, g, x0 = plant
    total = 0.0
    for y, u in zip(rows.y.split(6), rows.u.split(6)):
        lag = torch.eye(12) - torch.kron(torch.ones(5).diag(-1), f.linear[:, :2].contiguous())
        response = torch.block_diag(*[g.linear[:, :2]] * 6) @ lag.inverse()
        push = torch.cat([x0, (u[:-1] * f.linear[:, 2] + f.linear[:, 3]).flatten()])
        mean = response @ push + (u * g.linear[:, 2] + g.linear[:, 3]).flatten()
        covariance = response @ torch.block_diag(torch.eye(2), *[f.covariance] * 5) @ response.T
        covariance = covariance + torch.block_diag(*[g.covariance] * 6)
        seen = ~y.isnan().flatten()
        density = MultivariateNormal(mean[seen], covariance[seen][:, seen])
        total = (
            total + density.log_prob(y.flatten()[seen]) + seen.sum() * 0.5 * math.log(2 * math.pi)
        )
    return total


def test_the_laplace_likelihood_of_a_linear_plant_is_exact():
    plant, rows = linear_plant_and_rows(12)
    exact = dense_likelihood(plant, rows).item()
    assert path_mode(plant, rows, normal(12, 2)).log_likelihood == pytest.approx(exact)


def test_the_climb_ends_at_the_maximum_of_a_linear_plant():
    plant, rows = linear_plant_and_rows(60)
    plant = plant.with_noise(0.3 * torch.eye(2).double(), 0.5 * torch.eye(2).double())
    priors = []
    for e in plant[:2]:
        stiff = e._replace(linear=e.linear + 1).vector() == e.vector()
        priors.append(Prior(e.vector(), 10 + 1e12 * stiff.double(), 0.0))
    here = path_mode(plant, rows, normal(60, 2))
    for _ in range(30):  # each call ends once its steps gain under a nat
        here = levenberg_marquardt(here, priors, rows, 60)
    found = here.plant
    leaves = [e.linear.clone().requires_grad_() for e in found[:2]]
    moved = [e._replace(linear=leaf) for e, leaf in zip(found[:2], leaves)]
    total = dense_likelihood(Plant(*moved, found.x0), rows)
    total = total - sum(prior.penalty(e) for prior, e in zip(priors, moved))
    assert max(slope.abs().max() for slope in torch.autograd.grad(total, leaves)) < 0.02


def test_a_polynomial_basis_has_every_monomial_and_the_right_derivatives():
    torch.manual_seed(0)
    linear, weights, s = (torch.randn(*shape).double() for shape in ((2, 3), (2, 7), (5, 2)))
    equation = Equation(linear, weights, s[:0], s[0, :0], torch.eye(2).double())
    a, b = s.T
    expected = torch.stack([a * a, a * b, b * b, a**3, a * a * b, a * b * b, b**3], 1)
    torch.testing.assert_close(equation.basis(s), expected)
    slope = torch.func.vmap(torch.func.jacrev(equation.mean))(s)
    torch.testing.assert_close(equation.slope(s), slope)
    jacobian = torch.func.jacrev(lambda vector: equation.moved(vector).mean(s))(equation.vector())
    torch.testing.assert_close(equation.jacobian(s), jacobian)
