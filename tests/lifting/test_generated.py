"""Small programs put together from Pyro's idioms, against a dense Gaussian or an enumeration."""

import itertools
import math
from contextlib import nullcontext
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import pyro_emid as emid
from tests.lifting.programs import param, scale
from tests.oracles.joint_gaussian import integrated

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:pyro.module data did not find"),
]
once_for_all = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


class Recipe(NamedTuple):
    rows: int
    members: int
    path: str
    lags: int
    effect: str
    sites: str
    gaps: str
    handler: str


def recipes(rows, paths, effects, handlers):
    choices = (
        (0, 2, 3) if rows[-1] > 4 else (0, 2),
        paths,
        (1, 2),
        effects,
        ("in the loop", "stacked", "factor"),
        ("none", "nan", "mask"),
        ("none", "condition", "do", "substitute", "scale", *handlers),
    )
    return st.builds(Recipe, st.sampled_from(rows), *map(st.sampled_from, choices))


def states(recipe, a, b, shape):
    past = [torch.zeros(shape)] * 2
    if recipe.path in ("noises", "cumsum"):
        fn = dist.Normal(0.0, 1.0).expand([*shape, recipe.rows]).to_event(1)
        noises = scale("q", 0.6) * pyro.sample("e", fn)
    if recipe.path == "cumsum":
        return (b + noises.cumsum(-1)).unbind(-1)
    for t in range(recipe.rows):
        mean = a * past[-1] + b - (0.3 * past[-2] if recipe.lags > 1 else 0)
        if recipe.path == "noises":
            past.append(mean + noises[..., t])
        else:
            fn = dist.Bernoulli(logits=mean) if recipe.path == "flips" else dist.Normal(mean, 0.6)
            past.append(pyro.sample(f"x_{t}", fn))
    return past[2:]


def build(recipe):
    def measure(name, mean, y):
        fn, seen = dist.Normal(mean, 0.7), ~y.isnan()
        if recipe.sites == "factor":
            pyro.factor(name, torch.where(seen, fn.log_prob(y.nan_to_num()), 0.0))
        elif recipe.gaps == "mask":
            with poutine.mask(mask=seen):
                pyro.sample(name, fn, obs=y.nan_to_num())
        else:
            emid.observe(name, fn, y)

    def model(y):
        a, b, level = param("a", 0.6), pyro.sample("b", dist.Normal(0.3, 1.0)), 0.0
        with pyro.plate("units", recipe.members) if recipe.members else nullcontext():
            if recipe.effect == "centred":
                level = pyro.sample("level", dist.Normal(0.0, scale("spread", 0.8)))
            if recipe.effect == "standardised" and recipe.members:
                level = scale("spread", 0.8) * pyro.sample("level", dist.Normal(0.0, 1.0))
            path = states(recipe, a, b, y.shape[1:])
            if recipe.sites == "in the loop":
                for t in pyro.markov(range(len(y))):
                    measure(f"y_{t}", path[t] + level + b, y[t])
                return
            with pyro.plate("time", len(y)):
                measure("y", torch.stack(path) + level + b, y)

    one = torch.ones(recipe.members) if recipe.members else torch.tensor(1.0)
    return {
        "none": model,
        "condition": poutine.condition(model, {"x_1": one}),
        "do": poutine.do(model, {"b": torch.tensor(-0.4)}),
        "substitute": poutine.substitute(model, {"a": torch.tensor(-0.5)}),
        "scale": poutine.scale(model, 0.7),
        "reparam": poutine.reparam(model, {"x_1": LocScaleReparam(0.0)}),
    }[recipe.handler]


def evaluated(estimator, recipe):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    model, y = build(recipe), torch.randn(recipe.rows, *[recipe.members] * bool(recipe.members))
    if recipe.gaps != "none":
        y.view(-1)[1::3] = math.nan
    fit = estimator(model, seed=0).evaluate(y)
    given = {"b": torch.tensor(0.0)} | fit.params
    values = {name: given[name] for name in ("a", "b", "q", "spread") if name in given}
    return fit, model, y, values


@settings(once_for_all, max_examples=15)
@given(
    recipes(
        (5, 10), ("sampled", "noises", "cumsum"), ("none", "centred", "standardised"), ["reparam"]
    )
)
def test_continuous_programs(recipe):
    fit, model, y, values = evaluated(emid.ABEM, recipe)
    assert fit.log_likelihood == pytest.approx(integrated(model, (y,), values)[0], abs=1e-6)


@settings(once_for_all, max_examples=4)
@given(recipes((4,), ["flips"], ["none"], []))
def test_discrete_programs(recipe):
    fit, model, y, values = evaluated(emid.ParticleEM, recipe)
    free = [t for t in range(recipe.rows) if (t, recipe.handler) != (1, "condition")]
    terms = []
    for flips in itertools.product((0.0, 1.0), repeat=len(free) * y[0].numel()):
        path = torch.tensor(flips).reshape(-1, *y.shape[1:])
        given = values | {f"x_{t}": x for t, x in zip(free, path)}
        trace = poutine.trace(poutine.condition(model, given)).get_trace(y)
        terms.append(trace.log_prob_sum(lambda name, _: name != "b").detach())
    exact = torch.stack(terms).logsumexp(0).item()
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6)
