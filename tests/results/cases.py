"""Small models with known answers, and exact likelihoods that share no code with the library."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import optimize, signal
from statsmodels.tools.numdiff import approx_hess

import pyro_emid as emid

TRUTH = {"a": 0.8, "b": 0.5, "q": 0.4, "r": 0.3}


def record(rows=300, seed=0, missing=0.25, poles=(0.8,)):
    """From x' = a x + b u + q w, y = x + r v, or from a plant with other poles."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows)
    drive = TRUTH["b"] * u + TRUTH["q"] * rng.normal(size=rows)
    x = signal.lfilter([1], np.poly(poles), np.r_[rng.normal(), drive[:-1]])
    y = x + TRUTH["r"] * rng.normal(size=rows)
    y[rng.random(rows) < missing] = np.nan
    return torch.tensor(y), torch.tensor(u)


def structure(fixed=("C", "x0", "P0")):
    return emid.LinearModel(A=[[0.7]], B=[[0.4]], C=[[1.0]], Q=[[0.2]], R=[[0.1]], fixed=fixed)


def kalman_fit(*data, **settings):
    return emid.KalmanEM(structure(), **{"seed": 0, "tol": 1e-4} | settings).fit(*data)


def series(y, u, gain):
    a = pyro.param("a", torch.tensor(0.7))
    q = pyro.param("q", torch.tensor(0.5), constraint=constraints.positive)
    r = pyro.param("r", torch.tensor(0.4), constraint=constraints.positive)
    emid.state_space(
        dist.Normal(0.0, 1.0),
        lambda x, u: dist.Normal(a * x + gain * u, q),
        lambda x, u: dist.Normal(x, r),
        y,
        u,
    )


def program(y, u):
    series(y, u, pyro.param("b", torch.tensor(0.4)))


def redundant(y, u):
    series(y, u, pyro.param("b", torch.tensor(0.4)) * pyro.param("c", torch.tensor(1.5)))


def innovations(y, u, a, b, q, r):
    """The scalar Kalman filter's errors and their variances."""
    mean, variance, rows = 0.0, 1.0, []
    for measured, drive in zip(y.tolist(), u.tolist()):
        error, total = measured - mean, variance + r**2
        rows.append((error, total))
        if error == error:
            mean, variance = mean + variance / total * error, variance * r**2 / total
        mean, variance = a * mean + b * drive, a**2 * variance + q**2
    return np.array(rows).T


def log_likelihood(y, u, a, b, q, r):
    error, total = innovations(y, u, a, b, q, r)
    return -0.5 * np.nansum(error**2 / total + np.log(2 * np.pi * total))


def exact_covariance(function, at):
    return np.linalg.inv(-approx_hess(np.array(at, dtype=float), lambda p: function(*p)))


def exact_profile(y, u, name, value):
    """The highest log-likelihood with one of a, b, q and r held."""
    free = [key for key in TRUTH if key != name]

    def loss(p):
        return -log_likelihood(y, u, **dict(zip(free, p)), **{name: value})

    return -optimize.minimize(loss, [TRUTH[key] for key in free]).fun
