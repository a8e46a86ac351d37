"""Exact likelihoods of one-state models, by the forward algorithm on a grid."""

import numpy as np
from scipy import optimize, stats


def cosine_log_likelihood(params, y, u, step=0.1):
    """`params` are a, b, c and the two variances. The grid moves with the inputs' effect."""
    a, b, c, Q, R = params
    y, u = np.asarray(y), np.asarray(u)
    half = min(6 * max(1.0, np.sqrt(Q / max(1 - a * a, 0.02))), 15.0)
    step = min(step, 0.7 * np.sqrt(Q), 0.7 * np.sqrt(R) / abs(c))
    grid = np.arange(-half, half, max(step, half / 400))
    width = grid[1] - grid[0]
    kernel = stats.norm.pdf(grid[:, None], a * grid, max(np.sqrt(Q), 0.6 * width)) * width
    belief, drift, total = stats.norm.pdf(grid) * width, 0.0, 0.0
    for t in range(len(y)):
        if t:
            belief, drift = kernel @ belief, a * drift + b * u[t - 1]
        if not np.isnan(y[t]):
            belief = belief * np.exp(-0.5 * (y[t] - c * np.cos(grid + drift)) ** 2 / R)
            total += np.log(belief.sum() / np.sqrt(2 * np.pi * R) + 1e-300)
            belief /= belief.sum() + 1e-300
    return total


def cosine_maximum(y, u, *starts):
    """The highest likelihood reached from any of `starts`, and where."""

    def loss(z):
        return -cosine_log_likelihood([*z[:3], *np.exp(z[3:])], y, u)

    bounds = [(-1.05, 1.05), (None, None), (None, None), (-7, 2), (-7, 2)]
    found = [
        optimize.minimize(loss, [*s[:3], *np.log(s[3:])], method="L-BFGS-B", bounds=bounds)
        for s in starts
    ]
    best = min(found, key=lambda result: result.fun)
    return -best.fun, [*best.x[:3], *np.exp(best.x[3:])]


def volatility_log_likelihood(params, y, points=200):
    """x' = mean + phi (x − mean) + sigma noise, from N(0, 1); y has the scale exp(x / 2)."""
    mean, phi, sigma = params
    grid = np.linspace(-7, 6, points)
    width = grid[1] - grid[0]
    kernel = stats.norm.pdf(grid[:, None], mean + phi * (grid - mean), sigma) * width
    y = np.asarray(y)
    evidence = np.nan_to_num(stats.norm.pdf(y[:, None], 0, np.exp(grid / 2)), nan=1.0)
    return forward(stats.norm.pdf(grid) * width, kernel, evidence)


def growth_log_likelihood(params, y, u, points=400):
    """x' = a x + b x / (1 + x²) + c u + q noise, from N(0, 2²); y = d x² / 20 + r noise.

    The inputs shift the belief by its Fourier transform, so that one kernel serves every row.
    """
    a, b, c, d, q, r = params
    grid, width = np.linspace(-24, 24, points, retstep=True)
    grid, width = grid / np.sqrt(d), width / np.sqrt(d)
    kernel = stats.norm.pdf(grid[:, None], a * grid + b * grid / (1 + grid**2), q) * width
    shifts = np.exp(-2j * np.pi * np.outer(c * np.asarray(u), np.fft.rfftfreq(2 * points, width)))
    evidence = stats.norm.pdf(np.asarray(y)[:, None], d * grid**2 / 20, r)
    belief, total = stats.norm.pdf(grid, 0, 2) * width, 0.0
    for likelihood, shift in zip(np.nan_to_num(evidence, nan=1.0), shifts):
        belief = belief * likelihood
        total += np.log(belief.sum())
        moved = np.fft.rfft(kernel @ (belief / belief.sum()), 2 * points) * shift
        belief = np.fft.irfft(moved)[:points].clip(1e-30)
    return total


def forward(initial, kernel, evidence):
    """The forward algorithm; `kernel[j, i]` leads from `i` to `j`."""
    belief, total = initial, 0.0
    for t, likelihood in enumerate(evidence):
        belief = (kernel @ belief if t else belief) * likelihood
        total += np.log(belief.sum())
        belief = belief / belief.sum()
    return total
