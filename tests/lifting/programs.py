"""Programs that use everything that a plain loop may. Each takes `(y, u)`."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyro_emid as emid


def param(name, value, **kwargs):
    return pyro.param(name, torch.tensor(value, dtype=torch.float64), **kwargs)


def scale(name, value):
    return param(name, value, constraint=constraints.positive)


def cosine(y, u):
    a, b, q = param("a", 0.5), pyro.sample("b", dist.Normal(1.0, 0.5)), scale("q", 0.2)
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in pyro.markov(range(len(y))):
        if t > 0:
            x = pyro.sample(f"x_{t}", dist.Normal(a * x + b * u[t - 1], q))
        emid.observe(f"y_{t}", dist.Normal(x.cos(), 0.3), y[t])


def clock_and_regime(y, u):
    a, season = param("a", [0.5, 0.8]), param("season", [0.1, 0.2, 0.3])
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in range(len(y)):
        if t > 0:
            mean = a[int(t >= 9)] * x + 8 * math.cos(1.2 * t) + season[t % 3] / (1 + t)
            x = pyro.sample(f"x_{t}", dist.StudentT(4.0, mean.clamp(-20, 3.0 + t), 1.0))
        if not y[t].isnan():
            pyro.sample(f"y_{t}", dist.Laplace(x**2 / 20 if t < 12 else x, 1.0), obs=y[t])


def vector(y, u):
    A, k = pyro.param("A", 0.5 * torch.eye(2)), pyro.param("k", torch.tensor(0.3))
    L = pyro.param("L", torch.eye(2), constraint=constraints.lower_cholesky)
    x = pyro.sample("x_0", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    for t in range(len(y)):
        if t > 0:
            push = torch.stack([x[1].sin() * k, u[t - 1].to(x)])
            x = pyro.sample(f"x_{t}", dist.MultivariateNormal(A @ x + push, scale_tril=L))
        emid.observe(f"y_{t}", dist.Normal(x.sum(), 0.3), y[t])


def in_place(y, u):
    a = param("a", 0.5)
    A = torch.zeros(2, 2, dtype=torch.float64)
    A[0, 0], A[1, 0] = a, 0.3
    xs = torch.zeros(len(y), 2, dtype=torch.float64)
    for t in range(len(y)):
        mean = A @ xs[max(t - 1, 0)]
        mean[1] += u[t]
        mean[mean < -1] = -1.0
        xs[t] = pyro.sample(f"x_{t}", dist.Normal(mean, 1.0).to_event(1))
        emid.observe(f"y_{t}", dist.Normal(xs[t, 1], 0.3), y[t])


def switching(y, u):
    P = param("P", [[0.9, 0.1], [0.2, 0.8]], constraint=constraints.simplex)
    level, a = param("level", [-1.0, 1.0]), param("a", 0.5)
    z, x = 0, torch.tensor(0.0)
    for t in range(len(y)):
        z = pyro.sample(f"z_{t}", dist.Categorical(P[z]))
        x = pyro.sample(f"x_{t}", dist.Normal(a * x + level[z], 0.5))
        emid.observe(f"y_{t}", dist.Normal(x, torch.tensor([0.3, 0.5]).double()[z]), y[t])


def long_reach(y, u):
    a, xs = param("a", [0.5, -0.3]), []
    for t in range(len(y)):
        mean = a[0] * xs[-1] + a[1] * xs[-3].tanh() if t >= 3 else torch.tensor(0.0)
        xs.append(pyro.sample(f"x_{t}", dist.Normal(mean, 1.0)))
        emid.observe(f"y_{t}", dist.Normal(xs[-1] + xs[max(t - 2, 0)], 0.3), y[t])


def carried(y, u):
    drag, gain = param("drag", 0.9), param("gain", 0.4)
    position = pyro.sample("start", dist.Normal(0.0, 1.0))
    v = torch.tensor(0.0)
    for t in range(len(y)):
        v = pyro.sample(f"v_{t}", dist.Normal(drag * v, 0.3))
        position = position + gain * v
        pyro.deterministic(f"position_{t}", position)
        if not y[t].isnan():
            pyro.sample(f"y_{t}", dist.Normal(position, 0.5), obs=y[t])


def charged(y, u):
    capacity, gains = scale("capacity", 8.0), param("gains", [0.2, -0.1])
    charge = pyro.sample("start", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    for t in range(len(y)):
        v = pyro.sample(f"v_{t}", dist.Normal(0.0, 0.3))
        charge = charge - u[t] / capacity + gains * u[t]
        emid.observe(f"y_{t}", dist.Normal(charge.sum() + v, 0.5), y[t])


def thermostat(y, u):
    level, x, on = param("level", 0.3), torch.tensor(0.0), torch.tensor(False)
    for t in range(len(y)):
        on = (x < level - 0.5) | (on & (x < level + 0.5))
        x = pyro.sample(f"x_{t}", dist.Normal(0.5 * (x + level) + on, 0.5))
        emid.observe(f"y_{t}", dist.Normal(x, 0.5), y[t])


def handlers(y, u):
    k1, k2 = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("k1", "k2"))
    units, x = pyro.plate("units", 3), torch.zeros(3)
    for t in range(len(y)):
        with units:
            x = pyro.sample(f"x_{t}", dist.Normal(x / (1 + k1), k2))
            with poutine.scale(scale=0.5), poutine.mask(mask=~y[t].isnan()):
                pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t].nan_to_num().expand(3))
        pyro.factor(f"pull_{t}", -0.1 * x.square().sum())


def odd_distributions(y, u):
    k = scale("k", 2.0)
    angle, count = torch.tensor(0.0), torch.tensor(3.0)
    for t in range(len(y)):
        angle = pyro.sample(f"angle_{t}", dist.VonMises(angle.double(), k))
        rate = pyro.sample(f"rate_{t}", dist.Gamma(1 + count.double(), k))
        count = pyro.sample(f"count_{t}", dist.Poisson(rate))
        on = pyro.sample(f"on_{t}", dist.Bernoulli(logits=angle))
        emid.observe(f"y_{t}", dist.Cauchy(count * on, 1.0), y[t])


def two_loops(y, u):
    a, xs = param("a", 0.5), [torch.tensor(0.0)]
    for t in range(len(y)):
        xs.append(pyro.sample(f"x_{t}", dist.Normal(a * xs[-1], 1.0)))
    path = torch.stack(xs[1:])
    for t in pyro.plate("time", len(y)):
        emid.observe(f"y_{t}", dist.Normal(path[t], 0.5), y[t])


class Recurrent(PyroModule):
    def __init__(self):
        super().__init__()
        self.cell = torch.nn.GRUCell(1, 3)

    def forward(self, y, u):
        hidden = torch.zeros(3)
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(hidden[0], 1.0))
            hidden = self.cell(x[None], hidden)
            emid.observe(f"y_{t}", dist.Normal(x, 0.5), y[t])


class Neural(PyroModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(
            torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
        )
        self.q = PyroParam(torch.tensor(0.3), constraint=constraints.positive)
        self.r = PyroSample(dist.LogNormal(-1.0, 1.0))
        self.c = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, y, u):
        x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
        for t in range(len(y)):
            if t > 0:
                mean = self.net(torch.stack([x, u[t - 1].to(x)]).to(self.c)).squeeze(-1)
                x = pyro.sample(f"x_{t}", dist.Normal(mean, self.q))
            emid.observe(f"y_{t}", dist.Normal(self.c * x, self.r), y[t])


def series(y, u):
    a, offset = param("a", 0.5), param("offset", 0.1)
    emid.state_space(
        dist.Normal(0.0, 1.0),
        lambda x, u: dist.Normal(a * x + u, 0.3),
        lambda x, u: dist.Normal(x.cos() + u, 0.3),
        y,
        u - offset,
    )


def record(rows=20, seed=0):
    generator = torch.Generator().manual_seed(seed)
    y, u = torch.randn(2, rows, generator=generator, dtype=torch.float64)
    y[torch.rand(rows, generator=generator) < 0.3] = math.nan
    return y, u
