"""The members of a plate are chains of their own, and the answers keep the plate's shape."""

import itertools
import math
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from pyro.ops.indexing import Vindex

import pyro_emid as emid
from pyro_emid.data.records import Record
from pyro_emid.lifting.lift import lift
from tests.lifting.programs import param, scale
from tests.oracles.joint_gaussian import integrated

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:pyro.module data did not find"),
]


def panel(y, u):
    gains, q = param("gains", [0.3, 0.6, 0.9]), scale("q", 0.5)
    push = param("b", 0.4) * u
    with pyro.plate("units", 3):
        x = torch.zeros(3)
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(gains * x + push[t], q))
            emid.observe(f"y_{t}", dist.Normal(x, 0.4), y[t])


def vectors(y, u):
    """As many members as states, so that the shapes do not tell the axes apart."""
    A, position = pyro.param("A", 0.3 * torch.rand(3, 3)), torch.zeros(3)
    tril = torch.eye(3) + 0.2 * torch.ones(3, 3).tril()
    x, units = torch.zeros(3, 3), pyro.plate("units", 3)
    for t in range(len(y)):
        with units:
            x = pyro.sample(f"x_{t}", dist.MultivariateNormal(x @ A.T, scale_tril=tril))
            position = position + x[:, 0] + u[t]
            emid.observe(f"y_{t}", dist.Normal(position + x.sum(-1), 0.4), y[t])


def coupled(y, u):
    a, units, x = param("a", 0.5), pyro.plate("units", 3), torch.zeros(3)
    for t in range(len(y)):
        with units:
            x = pyro.sample(f"x_{t}", dist.Normal(a * x + 0.3 * x.roll(1), 1.0))
            emid.observe(f"y_{t}", dist.Normal(x, 0.4), y[t])


def nested(y, u):
    a, x = param("a", [[0.2], [0.7]]), torch.zeros(2, 3)
    with pyro.plate("regions", 2, dim=-2), pyro.plate("units", 3, dim=-1):
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(a * x + u[t], 1.0))
            emid.observe(f"y_{t}", dist.Normal(x, 0.4), torch.stack([y[t], 1 - y[t]]))
    pyro.sample("guess", dist.Normal(a.sum(), 1.0), obs=u[0, 0])


def stacked(y, u):
    a, x, path = param("a", 0.5), torch.zeros(3), []
    with pyro.plate("units", 3):
        for t in range(len(y)):
            path.append(x := pyro.sample(f"x_{t}", dist.Normal(a * x, 1.0)))
        with pyro.plate("time", len(y)):
            emid.observe("y", dist.Normal(torch.stack(path) + a * u, 0.4), y)


def table(rows=9):
    y, u = torch.randn(2, rows, 3)
    y[2, 1] = y[4] = math.nan
    return y, u


@pytest.mark.parametrize(
    ("model", "chains"), [(panel, 3), (vectors, 3), (coupled, 1), (nested, 7), (stacked, 3)]
)
def test_gaussian_members_against_one_dense_gaussian(model, chains):
    args = table()
    fit = emid.ABEM(model).evaluate(*args)
    exact, means, stds = integrated(model, args, fit.params)
    assert len(lift(model, [Record(args)]).chain.layout.lengths) == chains
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6)
    found = fit.smooth()
    for ours, theirs in ((found["x"].mean, means), (found["x"].std, stds)):
        torch.testing.assert_close(ours, torch.stack(list(theirs.values())), atol=1e-5, rtol=0)
    assert found["y"].mean.shape == found["x"].mean.shape[: 2 + (model is nested)]


def test_a_fit_of_a_plate_answers_all_that_a_fit_does():
    y, u = (part / 3 for part in table())
    fit = emid.ParticleEM(panel, seed=0, num_particles=2000).evaluate(y, u)
    exact = emid.ABEM(panel).evaluate(y, u).filter()["x"].mean
    torch.testing.assert_close(fit.filter()["x"].mean, exact, atol=0.1, rtol=0)
    assert fit.effective_sample_size().shape == (9,)
    assert fit.simulate()["y"].shape == fit.free_run()["y"].shape == (9, 3)
    sensor = fit.soft_sensor()
    live = torch.stack([sensor.update(y[t], u[t])["x"].mean for t in range(3)])
    torch.testing.assert_close(live, exact[:3], atol=0.2, rtol=0)
    start = emid.init_to_fit(emid.ABEM(panel).evaluate(y, u))
    found = start({"name": "x_8", "fn": dist.Normal(torch.zeros(3), 1.0)})
    torch.testing.assert_close(found, exact[8], atol=1e-5, rtol=0)


def in_turn(y, lengths):
    a, spread = param("a", 0.5), scale("spread", 0.7)
    for i in pyro.plate("units", len(y)):
        level, x = pyro.sample(f"level_{i}", dist.Normal(0.0, spread)), 0.0
        for t in range(lengths[i]):
            x = pyro.sample(f"x_{i}_{t}", dist.Normal(a * x, 1.0))
            emid.observe(f"y_{i}_{t}", dist.Normal(x + level, 0.4), y[i, t])


def test_a_sequential_plate_of_loops():
    args = torch.randn(4, 6), torch.tensor([6, 4, 5, 6])
    fit = emid.ABEM(in_turn).evaluate(*args)
    exact, means, _ = integrated(in_turn, args, {n: fit.params[n] for n in ("a", "spread")})
    assert lift(in_turn, [Record(args)]).chain.layout.lengths == (6, 4, 5, 6)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6)
    assert fit.params["level_2"].item() == pytest.approx(means["level_2"].item(), abs=1e-5)
    theirs = torch.stack([means[f"x_1_{t}"] for t in range(4)])
    torch.testing.assert_close(fit.smooth()["x_1"].mean, theirs, atol=1e-5, rtol=0)


def simplex(name, *shape):
    start = torch.rand(shape, generator=torch.Generator().manual_seed(len(name))) + 0.2
    return pyro.param(name, start / start.sum(-1, True), constraint=dist.constraints.simplex)


def ragged(kind):
    @config_enumerate
    def model(y, lengths):
        move, other, emit = simplex("move", 2, 2, 2), simplex("other", 2, 2), simplex("e", 2, 2, 2)
        channels = pyro.plate("channels", 2, dim=-1)
        with pyro.plate("sequences", len(y), dim=-2) as batch:
            z = w = before = torch.tensor(0)
            for t in pyro.markov(range(y.shape[1]), history=2):
                with poutine.mask(mask=(t < lengths[batch]).unsqueeze(-1)):
                    if kind == "factorial":
                        w = pyro.sample(f"w_{t}", dist.Categorical(other[w]))
                    chances = Vindex(move)[before if kind == "second order" else w, z]
                    before, z = z, pyro.sample(f"z_{t}", dist.Categorical(chances))
                    with channels as c:
                        pyro.sample(f"y_{t}", dist.Bernoulli(emit[w, z, c]), obs=y[batch, t])

    return model


@pytest.mark.parametrize("kind", ["plain", "factorial", "second order"])
def test_discrete_members_against_pyros_enumeration(kind):
    model, args = ragged(kind), (torch.rand(5, 6, 2).round(), torch.tensor([6, 3, 5, 1, 6]))
    exact = -TraceEnum_ELBO(max_plate_nesting=2).loss(model, lambda *_: None, *args)
    layout = lift(model, [Record(args)]).chain.layout
    assert layout.lengths == (6,) * 5 and layout.width == 1 + (kind == "factorial")
    assert emid.ParticleEM(model).evaluate(*args).log_likelihood == pytest.approx(exact)


def test_a_discrete_series_that_is_masked_throughout_only_lists_its_values():
    def model(y):
        for t in range(len(y)):
            with poutine.mask(mask=False):
                z = pyro.sample(f"z_{t}", dist.Binomial(3, 0.5))
            pyro.sample(f"y_{t}", dist.Normal(z, scale("noise", 1.0)), obs=y[t])

    y = torch.randn(5)
    exact = dist.Normal(torch.arange(4.0)[:, None], 1.0).log_prob(y).logsumexp(0).sum()
    assert emid.ParticleEM(model).evaluate(y).log_likelihood == pytest.approx(exact)


def test_rates_for_each_year_that_many_discrete_members_share_are_parameters():
    def model(y, prior=lambda: 2.0):
        z, animals = torch.ones(y.shape[1]), pyro.plate("animals", y.shape[1])
        for t in range(len(y)):
            rate = pyro.sample(f"rate_{t}", dist.Beta(prior(), 2.0))
            with animals:
                z = pyro.sample(f"z_{t}", dist.Bernoulli(rate * z))
                pyro.sample(f"y_{t}", dist.Bernoulli(0.1 + 0.8 * z), obs=y[t])

    program = lift(model, [Record((torch.rand(4, 20).round(),))])
    assert list(program.start) == [f"rate_{t}" for t in range(4)]
    assert program.chain.layout.lengths == (4,) * 20

    def estimated():
        return scale("k", 2.0)

    with pytest.warns(emid.FitWarning) as caught:
        emid.ParticleEM(model, max_iters=1, seed=0).fit(torch.ones(3, 9), estimated)
    assert any("9 discrete chains" in str(warning.message) for warning in caught)
    y = (torch.rand(200) < 0.8 ** torch.arange(1, 5)[:, None]).double()
    with pytest.raises(emid.ModelError, match=r"loses track.*200 discrete.*'rate' a fixed prior"):
        emid.ParticleEM(model).fit(y, estimated)
    fit = emid.ParticleEM(model).fit(y)
    assert fit.converged and fit.method == "forward-backward (exact)"


@pytest.mark.parametrize("own_mask", [False, True])
def test_a_masked_discrete_state(own_mask):
    """Under `poutine.mask` it keeps its distribution; under its own mask, it has none."""

    def model(y):
        p, z = param("p", 0.3), 0.0
        for t in range(3):
            fn = dist.Bernoulli(p + 0.4 * z)
            with poutine.mask(mask=own_mask or t > 0):
                z = pyro.sample(f"z_{t}", fn.mask(t > 0) if own_mask else fn)
            pyro.sample(f"y_{t}", dist.Normal(z, 1.0), obs=y[t])

    y, total = torch.tensor([0.2, 1.1, -0.3]), 0.0
    for path in map(torch.tensor, itertools.product([0.0, 1.0], repeat=3)):
        moves = dist.Bernoulli(0.3 + 0.4 * torch.cat([torch.zeros(1), path[:-1]])).log_prob(path)
        total += (moves[int(own_mask) :].sum() + dist.Normal(path, 1.0).log_prob(y).sum()).exp()
    with nullcontext() if own_mask else pytest.warns(emid.FitWarning, match="'z_0' is masked"):
        fit = emid.ParticleEM(model, seed=0).evaluate(y)
    assert abs(fit.log_likelihood - total.log()) < 4 * fit.log_likelihood_error + 1e-6


@pytest.mark.parametrize("name", ["{}_{i}_{t}", "{}_{t}_{i}", "{}{i}[{t}]"])
@pytest.mark.parametrize("units", [2, 12])
def test_a_sequential_plate_around_the_loop_over_time(name, units):
    def model(y):
        q = pyro.param("q", torch.tensor(0.5))
        for i in pyro.plate("units", len(y)):
            x = pyro.sample(f"start_{i}", dist.Normal(0.0, 1.0))
            for t in range(y.shape[1]):
                x = pyro.sample(name.format("x", i=i, t=t), dist.Normal(x, q))
                pyro.sample(name.format("y", i=i, t=t), dist.Normal(x, 0.4), obs=y[i, t])

    y = torch.randn(units, 15).cumsum(1)
    rows = torch.arange(1.0, 16)
    covariance = 1 + 0.25 * torch.minimum(rows, rows[:, None]) + 0.16 * torch.eye(15)
    exact = dist.MultivariateNormal(torch.zeros(15), covariance).log_prob(y).sum().item()
    ahead = y[1, :-1] @ torch.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    fit = emid.ABEM(model, seed=0).evaluate(y)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-4)
    predicted = fit.predict()["y1" if "[" in name else "y_1"].mean
    assert len(predicted) == 15 and predicted[-1].item() == pytest.approx(ahead.item(), abs=0.05)
    assert {len(path) for path in fit.free_run().values()} <= {1, 15}


def test_discrete_chains_in_a_sequential_plate_are_summed_apart():
    moves, levels = torch.tensor([[0.9, 0.1], [0.3, 0.7]]), torch.tensor([0.0, 2.0])

    def model(sequences):
        for i in pyro.plate("sequences", len(sequences)):
            y, z = sequences[i], 0
            for t in range(len(y)):
                z = pyro.sample(f"z_{i}_{t}", dist.Categorical(moves[z]))
                pyro.sample(f"y_{i}_{t}", dist.Normal(levels[z], 0.7), obs=y[t])

    sequences = [1 + torch.randn(5 + i % 4) for i in range(20)]
    hmm = dist.DiscreteHMM(torch.tensor([1.0, 0.0]).log(), moves.log(), dist.Normal(levels, 0.7))
    exact = sum(hmm.log_prob(y).item() for y in sequences)
    fit = emid.ParticleEM(model, seed=0).evaluate(sequences)
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-4)


def test_a_bare_loop_over_units_is_taken_for_time_and_says_so():
    def model(y):
        q = pyro.param("q", torch.tensor(0.5))
        for i in range(len(y)):
            x = pyro.sample(f"level_{i}", dist.Normal(0.0, 1.0))
            for t in range(y.shape[1]):
                x = pyro.sample(f"x_{i}_{t}", dist.Normal(x, q))
                pyro.sample(f"y_{i}_{t}", dist.Normal(x, 0.4), obs=y[i, t])

    y, rows = torch.randn(3, 5), torch.arange(1.0, 6)
    covariance = 1 + 0.25 * torch.minimum(rows, rows[:, None]) + 0.16 * torch.eye(5)
    exact = dist.MultivariateNormal(torch.zeros(5), covariance).log_prob(y).sum().item()
    with pytest.warns(emid.FitWarning, match="'x_0_0' to 'x_0_4'.*pyro.plate"):
        fit = emid.ABEM(model).fit(y)
    assert list(fit.params) == ["q"] and fit.smooth()["x_4"].mean.shape == (3,)
    at_start = emid.ABEM(model, init={"q": 0.5}).evaluate(y)
    assert at_start.log_likelihood == pytest.approx(exact, abs=1e-4)
