"""More models with exact likelihoods, so that every E-step has some."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import special, stats

import pyro_emid as emid
from tests.oracles.cases import Case, param, positive, unit, with_gaps
from tests.oracles.quadrature import forward

share = constraints.unit_interval


def autoregression(rng, rows, a, q):
    x = [rng.normal()]
    for noise in rng.normal(size=rows - 1):
        x.append(a * x[-1] + q * noise)
    return np.array(x)


def on_a_grid(a, q, evidence, points=241):
    """x' = a x + q noise, from N(0, 1). `evidence` takes the grid, and is NaN at a gap."""
    grid, width = np.linspace(-6, 6, points, retstep=True)
    kernel = stats.norm.pdf(grid[:, None], a * grid, max(q, 0.6 * width)) * width
    return forward(stats.norm.pdf(grid) * width, kernel, np.nan_to_num(evidence(grid), nan=1.0))


def latent_ar(emission, y):
    a, q = param("a", 0.5, unit), param("q", 0.5, positive)
    emid.state_space(dist.Normal(0.0, 1.0), lambda x, u: dist.Normal(a * x, q), emission, y)


def counts(y):
    level = param("level", 0.0)
    latent_ar(lambda x, u: dist.Poisson((level + x).exp()), y)


def counts_case(seed, rows=300):
    rng = np.random.default_rng(seed)
    y = with_gaps(rng.poisson(np.exp(1 + autoregression(rng, rows, 0.8, 0.4))), 0.2, rng)

    def exact(p):
        rate, seen = np.exp(p["level"]), y.numpy()[:, None]
        return on_a_grid(p["a"], p["q"], lambda x: stats.poisson.pmf(seen, rate * np.exp(x)))

    truth = {"level": 1.0, "a": 0.8, "q": 0.4}
    return Case(counts, (y,), exact, truth, {"a": (-0.99, 0.99), "q": (0.03, 3)})


def outliers(y):
    r = param("r", 0.5, positive)
    latent_ar(lambda x, u: dist.StudentT(3.0, x, r), y)


def outliers_case(seed, rows=300):
    rng = np.random.default_rng(seed)
    y = with_gaps(autoregression(rng, rows, 0.9, 0.3) + 0.4 * rng.standard_t(3, rows), 0.2, rng)

    def exact(p):
        return on_a_grid(p["a"], p["q"], lambda x: stats.t.pdf(y.numpy()[:, None], 3, x, p["r"]))

    bounds = {"a": (-0.99, 0.99), "q": (0.03, 3), "r": (0.05, 3)}
    return Case(outliers, (y,), exact, {"r": 0.4, "a": 0.9, "q": 0.3}, bounds)


def garch(y):
    floor, news = param("floor", 0.5, positive), param("news", 0.1, share)
    memory, variance = param("memory", 0.4, share), torch.tensor(1.0)
    for t in range(len(y)):
        pyro.sample(f"y_{t}", dist.Normal(0.0, variance.sqrt()), obs=y[t])
        variance = floor + news * y[t] ** 2 + memory * variance


def garch_case(seed, rows=1000):
    rng, y, variance = np.random.default_rng(seed), [], 1.0
    for noise in rng.normal(size=rows):
        y.append(variance**0.5 * noise)
        variance = 0.1 + 0.25 * y[-1] ** 2 + 0.65 * variance

    def exact(p):
        variances = [1.0]
        for value in y[:-1]:
            variances.append(float(p["floor"] + p["news"] * value**2 + p["memory"] * variances[-1]))
        return stats.norm.logpdf(y, 0, np.sqrt(variances)).sum()

    bounds = {"floor": (1e-4, 5), "news": (0, 1), "memory": (0, 1)}
    truth = {"floor": 0.1, "news": 0.25, "memory": 0.65}
    return Case(garch, (torch.tensor(y),), exact, truth, bounds)


def oscillator(y):
    """A damped oscillation, seen over many periods from a start that is well off."""
    turn, decay = param("turn", 0.35, positive), param("decay", 0.9, share)
    x, r = param("first", [1.0, 0.0]), param("r", 1.0, positive)
    for t in range(len(y)):
        emid.observe(f"y_{t}", dist.Normal(x[0], r), y[t])
        c, s = turn.cos(), turn.sin()
        x = decay * torch.stack([c * x[0] - s * x[1], s * x[0] + c * x[1]])


def oscillator_case(seed, rows=80):
    rng, t = np.random.default_rng(seed), np.arange(rows)

    def run(p):
        angle = p["turn"] * t
        return p["decay"] ** t * (p["first"][0] * np.cos(angle) - p["first"][1] * np.sin(angle))

    truth = {"turn": 0.6, "decay": 0.98, "first": np.array([1.0, 1.5]), "r": 0.3}
    y = with_gaps(run(truth) + 0.3 * rng.normal(size=rows), 0.2, rng)

    def exact(p):
        return np.nansum(stats.norm.logpdf(y.numpy(), run(p), p["r"]))

    return Case(oscillator, (y,), exact, truth, {"decay": (0.5, 1), "r": (0.01, 5)})


def trials(y, dose):
    """Successes out of four, with a random intercept for each unit."""
    level, slope, spread = param("level", 0.0), param("slope", 0.0), param("spread", 1.0, positive)
    for i in range(len(y)):
        own = pyro.sample(f"own_{i}", dist.Normal(0.0, spread))
        emid.observe(
            f"y_{i}", dist.Binomial(4, logits=level + own + slope * dose).to_event(1), y[i]
        )


def trials_case(seed, units=100):
    rng, dose = np.random.default_rng(seed), np.array([-1.0, 0.0, 1.0])
    y = rng.binomial(4, special.expit(0.5 + 1.2 * rng.normal(size=(units, 1)) + 0.8 * dose))
    nodes, weights = special.roots_hermitenorm(60)

    def exact(p):
        odds = special.expit(p["level"] + p["spread"] * nodes[:, None, None] + p["slope"] * dose)
        return np.log(weights @ stats.binom.pmf(y, 4, odds).prod(-1) / weights.sum()).sum()

    truth = {"level": 0.5, "slope": 0.8, "spread": 1.2}
    args = torch.tensor(y).double(), torch.tensor(dose)
    return Case(trials, args, exact, truth, {"spread": (1e-3, 5)})


def herd(y):
    """Survivors and newcomers, of which a known share is counted."""
    survival, arrivals = param("survival", 0.5, share), param("arrivals", 6.0, positive)
    size = torch.tensor(15.0)
    for t in range(len(y)):
        size = pyro.sample(f"left_{t}", dist.Binomial(size, survival))
        size = size + pyro.sample(f"new_{t}", dist.Poisson(arrivals))
        emid.observe(f"y_{t}", dist.Poisson(2 * size + 1e-6), y[t])


def herd_case(seed, rows=100):
    rng, sizes, n = np.random.default_rng(seed), [15], np.arange(50)
    for _ in range(rows):
        sizes.append(rng.binomial(sizes[-1], 0.7) + rng.poisson(4))
    y = with_gaps(rng.poisson(2 * np.array(sizes[1:])), 0.1, rng)
    evidence = np.nan_to_num(stats.poisson.pmf(y.numpy()[:, None], 2 * n + 1e-6), nan=1.0)

    def exact(p):
        kernel = stats.poisson.pmf(n[:, None] - n, p["arrivals"])
        kernel = kernel @ stats.binom.pmf(n[:, None], n, p["survival"])
        return forward(kernel[:, 15], kernel, evidence)

    bounds = {"survival": (1e-3, 0.999), "arrivals": (0.05, 25)}
    return Case(herd, (y,), exact, {"survival": 0.7, "arrivals": 4.0}, bounds)
