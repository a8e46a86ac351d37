"""Models whose exact likelihood is known, with simulated records to fit them to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import optimize, stats

import pyro_emid as emid
from models import cosine
from tests.oracles import quadrature

positive, unit = constraints.positive, constraints.interval(-1.0, 1.0)


@dataclass
class Case:
    """`exact` takes a dict of parameters; `bounds` are for a direct search from `truth`."""

    model: Callable
    args: tuple
    exact: Callable
    truth: dict
    bounds: dict

    def shortfall(self, fit):
        """The nats between the fit and the highest maximum near it or near the truth."""
        found = {name: fit.params[name].numpy() for name in self.truth}
        return max(self.maximum(start) for start in (found, self.truth)) - self.exact(found)

    def maximum(self, start):
        sizes = np.cumsum([np.size(value) for value in start.values()])[:-1]
        bounds = [self.bounds.get(n, (None, None)) for n, v in start.items() for _ in np.ravel(v)]

        def loss(z):
            parts = zip(start.items(), np.split(z, sizes))
            return -self.exact({name: part.reshape(np.shape(like)) for (name, like), part in parts})

        first = np.concatenate([np.ravel(value) for value in start.values()])
        return -optimize.minimize(loss, first, method="L-BFGS-B", bounds=bounds).fun


def param(name, value, constraint=constraints.real):
    return pyro.param(name, torch.tensor(value), constraint=constraint)


def with_gaps(y, share, rng):
    return torch.tensor(np.where(rng.random(y.shape) < share, math.nan, y))


def cosine_case(seed, rows=1000, missing=0.25):
    y, u, _ = cosine.simulate(rows, missing, seed)
    return Case(
        cosine.series_model,
        (y, u),
        lambda p: quadrature.cosine_log_likelihood([float(v) for v in p.values()], y, u),
        cosine.TRUTH,
        {"a": (-1.02, 1.02), "Q": (1e-4, 5), "R": (2e-3, 5)},
    )


def volatility(y):
    mean, phi, sigma = param("mean", 0.0), param("phi", 0.5, unit), param("sigma", 0.5, positive)
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in range(len(y)):
        if t > 0:
            x = pyro.sample(f"x_{t}", dist.Normal(mean + phi * (x - mean), sigma))
        emid.observe(f"y_{t}", dist.Normal(0.0, (x / 2).exp()), y[t])


def volatility_case(seed, rows=1000, phi=0.95, sigma=0.25):
    rng, x = np.random.default_rng(seed), [0.0]
    for noise in rng.normal(size=rows - 1):
        x.append(-1 + phi * (x[-1] + 1) + sigma * noise)
    y = with_gaps(np.exp(np.array(x) / 2) * rng.normal(size=rows), 0.1, rng)
    return Case(
        volatility,
        (y,),
        lambda p: quadrature.volatility_log_likelihood(list(p.values()), y),
        {"mean": -1.0, "phi": phi, "sigma": sigma},
        {"mean": (-4, 3), "phi": (-0.99, 0.999), "sigma": (0.05, 3)},
    )


def growth(y, u):
    """Kitagawa's benchmark. The sign of the state is hidden, and its scale nearly so."""
    a, b, c = param("a", 0.3), param("b", 18.0), param("c", 6.0)
    d, q, r = param("d", 1.6, positive), param("q", 2.0, positive), param("r", 2.0, positive)
    emid.state_space(
        dist.Normal(0.0, 2.0),
        lambda x, u: dist.Normal(a * x + b * x / (1 + x * x) + c * u, q),
        lambda x, u: dist.Normal(d * x * x / 20, r),
        y,
        u,
    )


def growth_case(seed, rows=500, r=0.5):
    rng, u = np.random.default_rng(seed), np.cos(1.2 * np.arange(rows))
    x = [2 * rng.normal()]
    for push in u[:-1]:
        x.append(x[-1] / 2 + 25 * x[-1] / (1 + x[-1] ** 2) + 8 * push + rng.normal())
    y = with_gaps(rng.normal(np.square(x) / 20, r), 0.2, rng)
    return Case(
        growth,
        (y, torch.tensor(u)),
        lambda p: quadrature.growth_log_likelihood([float(v) for v in p.values()], y, u),
        {"a": 0.5, "b": 25.0, "c": 8.0, "d": 1.0, "q": 1.0, "r": r},
        {"a": (0.3, 0.6), "d": (0.3, 4), "q": (0.4, 3), "r": (0.3, 3)},
    )


def switching(y):
    stay = param("stay", [0.7, 0.7], constraints.unit_interval)
    level, spread = param("level", [-0.3, 0.3]), param("spread", [1.0, 1.0], positive)
    moves = torch.stack([torch.stack([stay[0], 1 - stay[0]]), torch.stack([1 - stay[1], stay[1]])])
    for t in range(len(y)):
        z = pyro.sample(f"z_{t}", dist.Categorical(moves[z] if t else torch.ones(2)))  # noqa: F821
        emid.observe(f"y_{t}", dist.Normal(level[z], spread[z]), y[t])


def switching_case(seed, rows=500):
    truth = {"stay": [0.97, 0.9], "level": [-0.5, 1.0], "spread": [0.6, 1.0]}
    truth = {name: np.array(value) for name, value in truth.items()}
    rng, z = np.random.default_rng(seed), [0]
    for level in rng.random(rows - 1):
        z.append(z[-1] if level < truth["stay"][z[-1]] else 1 - z[-1])
    y = with_gaps(rng.normal(truth["level"][z], truth["spread"][z]), 0.25, rng)

    def exact(p):
        kernel = np.array([[p["stay"][0], 1 - p["stay"][1]], [1 - p["stay"][0], p["stay"][1]]])
        evidence = stats.norm.pdf(y.numpy()[:, None], p["level"], p["spread"])
        return quadrature.forward(np.full(2, 0.5), kernel, np.nan_to_num(evidence, nan=1.0) + 1e-99)

    return Case(switching, (y,), exact, truth, {"stay": (0.01, 0.999), "spread": (0.1, 5)})


def kalman_log_likelihood(A, B, C, Q, R, mean, covariance, y, u):
    total = 0.0
    for t, row in enumerate(np.asarray(y).reshape(len(y), -1)):
        if t:
            mean, covariance = A @ mean + B * float(u[t - 1]), A @ covariance @ A.T + Q
        if (seen := ~np.isnan(row)).any():
            H, error = C[seen], row[seen] - C[seen] @ mean
            S = H @ covariance @ H.T + R[np.ix_(seen, seen)]
            gain = np.linalg.solve(S, H @ covariance).T
            total -= (error @ np.linalg.solve(S, error) + np.log(np.linalg.det(2 * np.pi * S))) / 2
            mean, covariance = mean + gain @ error, covariance - gain @ S @ gain.T
    return total


def first_order(y, u):
    a, b = param("a", 0.5), param("b", 0.5)
    q, r = param("q", 0.5, positive), param("r", 0.5, positive)
    emid.state_space(
        dist.Normal(0.0, 1.0),
        lambda x, u: dist.Normal(a * x + b * u, q),
        lambda x, u: dist.Normal(x, r),
        y,
        u,
    )


def first_order_case(seed, rows=300, a=0.9, q=0.3, r=0.5, missing=0.25):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=rows), [rng.normal()]
    for push in u[:-1]:
        x.append(a * x[-1] + push + q * rng.normal())
    y = with_gaps(rng.normal(x, r), missing, rng)

    def exact(p):
        a, b, q, r = (float(p[name]) for name in "abqr")
        mean, variance, total = 0.0, 1.0, 0.0
        for value, push in zip(y.tolist(), u.tolist()):
            if not math.isnan(value):
                spread, error = variance + r * r, value - mean
                total -= (error * error / spread + math.log(2 * math.pi * spread)) / 2
                mean, variance = mean + variance / spread * error, variance * r * r / spread
            mean, variance = a * mean + b * push, a * a * variance + q * q
        return total

    bounds = {"a": (-1.1, 1.1), "q": (1e-5, 9), "r": (1e-5, 9)}
    return Case(
        first_order, (y, torch.tensor(u)), exact, {"a": a, "b": 1.0, "q": q, "r": r}, bounds
    )


def tracker(y):
    drag, q, r = param("drag", 0.5), param("q", 0.5, positive), param("r", 1.0, positive)
    v, position = pyro.sample("v_0", dist.Normal(0.0, 1.0)), 0.0
    for t in range(len(y)):
        if t > 0:
            position = position + 0.5 * v
            v = pyro.sample(f"v_{t}", dist.Normal(drag * v, q))
        emid.observe(f"y_{t}", dist.Normal(position, r), y[t])


def tracker_case(seed, rows=150):
    rng, v = np.random.default_rng(seed), [0.5]
    for noise in rng.normal(size=rows - 1):
        v.append(0.8 * v[-1] + 0.4 * noise)
    y = with_gaps(0.5 * (np.cumsum(v) - v) + 0.5 * rng.normal(size=rows), 0.2, rng)

    def exact(p):
        A, Q = np.array([[1, 0.5], [0, p["drag"]]]), np.diag([0, p["q"] ** 2])
        C, R, start = np.eye(1, 2), p["r"] ** 2 * np.eye(1), np.diag([0.0, 1.0])
        return kalman_log_likelihood(A, 0, C, Q, R, np.zeros(2), start, y, np.zeros(rows))

    bounds = {"drag": (-1, 1), "q": (0.01, 5), "r": (0.01, 5)}
    return Case(tracker, (y,), exact, {"drag": 0.8, "q": 0.4, "r": 0.5}, bounds)


def seals(y):
    x, drift = param("start", 6.0), param("drift", 0.0)
    offsets = torch.cat([torch.zeros(1), param("offsets", [0.0] * 4)])
    q, r = param("q", 0.05, positive), param("r", 0.05, positive)
    for t in range(len(y)):
        x = pyro.sample(f"x_{t}", dist.Normal(x + drift, q.sqrt()))
        emid.observe(f"y_{t}", dist.Normal(x + offsets, r.sqrt()).to_event(1), y[t])


def seals_case(path):
    y = torch.tensor(np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:])

    def exact(p):
        one, centred = np.eye(1), y.numpy() - np.append(0, p["offsets"])
        Q, R, mean = p["q"] * one, p["r"] * np.eye(5), np.array([p["start"] + p["drift"]])
        return kalman_log_likelihood(
            one, p["drift"], np.ones((5, 1)), Q, R, mean, Q, centred, np.ones(len(y))
        )

    truth = {"start": 6.4, "drift": 0.05, "offsets": np.zeros(4), "q": 0.004, "r": 0.045}
    return Case(seals, (y,), exact, truth, {"q": (1e-5, 1), "r": (1e-3, 1)})


def pendulums(y, u, start=(0.5, 0.1, 0.1, 0.2, 0.3)):
    """Two coupled pendulums: four states, of which the angles are measured."""
    names = ("gravity", "coupling", "damping", "q", "r")
    gravity, coupling, damping, q, r = (param(n, v, positive) for n, v in zip(names, start))

    def transition(x, u):
        angle, speed = x[:2], x[2:]
        pull = coupling * (angle.flip(0) - angle) - gravity * angle.sin() - damping * speed
        speed = speed + 0.2 * (pull + torch.stack([u, 0 * u]))
        return dist.Normal(torch.cat([angle + 0.2 * speed, speed]), q).to_event(1)

    return emid.state_space(
        dist.Normal(torch.zeros(4), 0.3).to_event(1),
        transition,
        lambda x, u: dist.Normal(x[:2], r).to_event(1),
        y,
        u,
    )


PENDULUM_TRUTH = {"gravity": 2.0, "coupling": 0.6, "damping": 0.4, "q": 0.05, "r": 0.1}


def pendulum_record(seed, rows=400):
    rng = np.random.default_rng(seed)
    u = torch.tensor(np.repeat(rng.normal(0, 0.6, size=rows // 5), 5))
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(seed)
        y = pendulums(torch.full((rows, 2), math.nan), u, tuple(PENDULUM_TRUTH.values()))
    return with_gaps(y.detach().numpy(), 0.25, rng), u
