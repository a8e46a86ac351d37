"""A multi-model ARX with known values, and oracles that share no code with the library."""

import itertools

import numpy as np
import torch
from scipy import special, stats

import pyro_emid as emid

POINTS = [0.0, 1.0, 2.0]
TRUTH = {
    "a": [[0.9, -0.2], [0.5, 0.2], [1.2, -0.5]],
    "b": [[[1.0, 0.0], [0.2, 0.3]], [[0.4, -0.5], [0.0, 0.1]], [[-0.6, 0.3], [0.5, 0.0]]],
    "intercept": [0.0, 0.6, -0.4],
    "sigma": 0.3,
    "widths": [0.35, 0.5, 0.4],
}


def true_model(delay=1):
    return emid.MultiModelARX(POINTS, 2, 2, delay=delay, **TRUTH)


def prior(z):
    logits = -0.5 * ((np.asarray(z)[:, None] - POINTS) / TRUTH["widths"]) ** 2
    return special.softmax(logits, axis=1)


def drive(u, t, i, delay=1):
    return sum(np.dot(TRUTH["b"][i][k], u[t - delay - k]) for k in range(2)) + TRUTH["intercept"][i]


def record(rows, missing=0.0, seed=0, delay=1):
    rng = np.random.default_rng(seed)
    u, z = rng.normal(size=(rows, 2)), rng.uniform(-0.3, 2.3, rows)
    labels = (prior(z).cumsum(1) < rng.uniform(size=(rows, 1))).sum(1)
    y = rng.normal(size=rows) * TRUTH["sigma"]
    for t in range(max(2, delay + 1), rows):
        a = TRUTH["a"][labels[t]]
        y[t] += a[0] * y[t - 1] + a[1] * y[t - 2] + drive(u, t, labels[t], delay)
    y[3:][rng.uniform(size=rows - 3) < missing] = np.nan
    return torch.tensor(y), torch.tensor(u), torch.tensor(z)


def enumerate_labels(y, u, z):
    """Every label sequence of the rows from 2 on, given the first two outputs.

    Returns the sequences, their log joint densities with the measurements, and under each the
    posterior means and variances of the outputs, from one dense Gaussian.
    """
    y, u, weights = y.numpy(), u.numpy(), prior(z)
    rows, seen = len(y), ~np.isnan(y[2:])
    results = []
    for labels in itertools.product(range(3), repeat=rows - 2):
        system, offset = np.eye(rows), np.r_[y[:2], np.zeros(rows - 2)]
        for t, i in enumerate(labels, 2):
            system[t, [t - 1, t - 2]] = -np.array(TRUTH["a"][i])
            offset[t] = drive(u, t, i)
        response = np.linalg.inv(system)
        mean, root = (response @ offset)[2:], response[2:, 2:] * TRUTH["sigma"]
        covariance = root @ root.T
        inner = covariance[np.ix_(seen, seen)]
        joint = np.log(weights[np.arange(2, rows), labels]).sum()
        joint += (
            stats.multivariate_normal.logpdf(y[2:][seen], mean[seen], inner) if seen.any() else 0
        )
        gain = covariance[:, seen] @ np.linalg.inv(inner)
        variance = np.diag(covariance - gain @ covariance[seen])
        results.append((labels, joint, mean + gain @ (y[2:] - mean)[seen], variance))
    return tuple(map(np.array, zip(*results)))


def posterior_outputs(y, u, z):
    """The exact mean and standard deviation of the outputs from row 2 on."""
    _, joint, means, variances = enumerate_labels(y, u, z)
    weights = special.softmax(joint)
    mean = weights @ means
    return mean, np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 0))
