"""Linear Gaussian programs, each beside a simulator from which a dense oracle is built."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

import pyro_emid as emid

NAN = torch.nan


def tensor(value):
    return torch.as_tensor(value, dtype=torch.float64)


def positive(name, value):
    return pyro.param(name, tensor(value), constraint=constraints.positive)


class Dense:
    """The joint Gaussian of all series that `run` makes, linearly, from standard normal noise."""

    def __init__(self, run, size, y):
        zero = torch.zeros(size, dtype=torch.float64)
        self.means, self.maps, self.y = run(zero), torch.func.jacfwd(run)(zero), y

    def _measured(self, last):
        seen = ~self.y.isnan()
        seen[max(last + 1, 0) :] = False
        return (self.y - self.means["y"])[seen], self.maps["y"][seen]

    def log_likelihood(self):
        error, H = self._measured(len(self.y))
        return dist.MultivariateNormal(0 * error, H @ H.T).log_prob(error)

    def marginals(self, name, horizon=None):
        """Given all rows, or those up to `horizon` before each."""
        means, stds = [], []
        for t, (mean, G) in enumerate(zip(self.means[name], self.maps[name])):
            error, H = self._measured(len(self.y) if horizon is None else t - horizon)
            gain = torch.linalg.solve(H @ H.T, H).T
            means.append(mean + G @ gain @ error)
            stds.append((G - G @ gain @ H).square().sum(-1).sqrt())
        return torch.stack(means), torch.stack(stds)


def gappy(*shape):
    y = torch.randn(shape, dtype=torch.float64)
    y[torch.rand(shape) < 0.3] = NAN
    y[0] = y[-1] = NAN
    return y


A = tensor([[0.8, 0.3], [-0.2, 0.7]])
Q = tensor([[0.5, 0.0], [0.2, 0.3]])
R = tensor([[0.4, 0.0], [-0.3, 0.6]])


def vector_model(y, u):
    b = pyro.param("b", tensor(0.5))
    emid.state_space(
        dist.Normal(tensor([1.0, -1.0]), 2.0).to_event(1),
        lambda x, u: dist.MultivariateNormal(A @ x + b * u, scale_tril=Q),
        lambda x, u: dist.MultivariateNormal(A.T @ x + u, scale_tril=R),
        y,
        u,
    )


def vector_case(rows=12):
    y, u = gappy(rows, 2), torch.randn(rows, dtype=torch.float64)

    def run(noise):
        w, v, fresh = noise.reshape(3, rows, 2)
        x = [tensor([1.0, -1.0]) + 2 * w[0]]
        for t in range(1, rows):
            x.append(A @ x[-1] + 0.5 * u[t - 1] + Q @ w[t])
        x = torch.stack(x)
        clean = x @ A + u[:, None]
        return {"x": x, "y": clean + v @ R.T, "fresh": clean + fresh @ R.T}

    return vector_model, (y, u), Dense(run, 6 * rows, y)


def two_back_model(y):
    a = pyro.param("a", tensor(0.9))
    x = [0.0, 0.0]
    for t in range(len(y)):
        x.append(pyro.sample(f"x_{t}", dist.Normal(a * x[-1] - 0.5 * x[-2], 0.5)))
        emid.observe(f"y_{t}", dist.Normal(x[-1] + 0.25 * x[-2], 0.25), y[t])


def two_back_case(rows=12):
    y = gappy(rows)

    def run(noise):
        w, v, fresh = noise.reshape(3, rows)
        x = [tensor(0.0)] * 2
        for t in range(rows):
            x.append(0.9 * x[-1] - 0.5 * x[-2] + 0.5 * w[t])
        x = torch.stack(x)
        clean = x[2:] + 0.25 * x[1:-1]
        return {"x": x[2:], "y": clean + 0.25 * v, "fresh": clean + 0.25 * fresh}

    return two_back_model, (y,), Dense(run, 3 * rows, y)


def carried_model(y):
    gain, q = pyro.param("gain", tensor(0.5)), positive("q", 0.5)
    position, x = tensor(1.0), tensor(0.0)
    for t in range(len(y)):
        position = 0.9 * position + gain * x
        x = pyro.sample(f"x_{t}", dist.Normal(0.75 * x, q))
        emid.observe(f"y_{t}", dist.Normal(position, 0.25), y[t])


def carried_dense(y, gain=0.5, q=0.5):
    def run(noise):
        w, v, fresh = noise.reshape(3, len(y))
        position, x = [tensor(1.0)], [tensor(0.0)]
        for t in range(len(y)):
            position.append(0.9 * position[-1] + gain * x[-1])
            x.append(0.75 * x[-1] + q * w[t])
        clean = torch.stack(position[1:])
        return {"x": torch.stack(x[1:]), "y": clean + 0.25 * v, "fresh": clean + 0.25 * fresh}

    return Dense(run, 3 * len(y), y)


def carried_case(rows=24):
    y = gappy(rows)
    return carried_model, (y,), carried_dense(y)


def ou_model(y, times, **options):
    rate, level, scale = positive("rate", 1.0), pyro.param("level", tensor(0.5)), positive("s", 1.0)
    r = positive("r", 0.5)
    return emid.sde(
        dist.Normal(0.0, 1.0),
        lambda x, u: rate * (level - x),
        scale,
        lambda x, u: dist.Normal(x, r),
        y,
        times=times,
        **options,
    )


def ou_law(times, rate=1.0, level=0.5, s=1.0):
    """The mean and covariance of the process at `times`, in closed form."""
    decay = torch.exp(-rate * (times - times[0]))
    stationary = s**2 / (2 * rate)
    covariance = stationary * torch.exp(-rate * (times[:, None] - times).abs())
    return level * (1 - decay), covariance + (1 - stationary) * decay[:, None] * decay


def ou_log_likelihood(y, times, r, **values):
    mean, covariance = ou_law(times, **values)
    seen = ~y.isnan()
    noisy = (covariance + r**2 * torch.eye(len(y)))[seen][:, seen]
    return dist.MultivariateNormal(mean[seen], noisy).log_prob(y[seen])


def ou_record(rows=150):
    times = dist.Exponential(tensor(2.0)).sample((rows,)).cumsum(0)
    mean, covariance = ou_law(times, rate=0.7, level=2.0, s=1.2)
    y = dist.MultivariateNormal(mean, covariance + 0.09 * torch.eye(rows)).sample()
    y[torch.rand(rows) < 0.1] = NAN
    return y, times


def ou_case():
    times = tensor([0, 0.1, 0.1, 0.3, 0.35, 4.0, 4.2, 4.2, 4.2, 4.5, 5.5, 5.6])
    y, (mean, covariance) = gappy(len(times)), ou_law(times)
    values, vectors = torch.linalg.eigh(covariance)

    def run(noise):
        w, v, fresh = noise.reshape(3, len(times))
        x = mean + vectors @ (values.clamp_min(0).sqrt() * w)
        return {"x": x, "y": x + 0.5 * v, "fresh": x + 0.5 * fresh}

    return ou_model, (y, times), Dense(run, 3 * len(times), y)


def maximum(function, start, free=()):
    """The maximum of `function(**values)` and where it is; values are positive unless `free`."""
    z = tensor([v if name in free else tensor(v).log() for name, v in start.items()])
    z.requires_grad_()
    optimiser = torch.optim.LBFGS([z], max_iter=200, line_search_fn="strong_wolfe")

    def values():
        return {name: v if name in free else v.exp() for name, v in zip(start, z)}

    def closure():
        optimiser.zero_grad()
        loss = -function(**values())
        loss.backward()
        return loss

    optimiser.step(closure)
    return -closure().item(), {name: v.detach() for name, v in values().items()}
