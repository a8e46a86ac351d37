"""Each of Pyro's handlers is honoured as Pyro honours it, or refused by name."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import DiscreteCosineReparam, LocScaleReparam

import pyro_emid as emid
from tests.lifting.programs import param
from tests.oracles.joint_gaussian import integrated

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:pyro.module data did not find"),
]
Y, OTHER = torch.linspace(-1, 1, 6).double(), torch.linspace(2, 0, 6).double().cos()


def unknowns():
    return param("a", 0.7), pyro.sample("b", dist.Normal(0.2, 1.0))


def loop(y):
    (a, b), x = unknowns(), 0.0
    for t in pyro.markov(range(len(y))):
        x = pyro.sample(f"x_{t}", dist.Normal(a * x + b, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.7), obs=y[t])


def series(y):
    a, b = unknowns()
    move, measure = (lambda x, u: dist.Normal(a * x + b, 0.5)), (lambda x, u: dist.Normal(x, 0.7))
    emid.state_space(dist.Normal(b, 0.5), move, measure, y)


def continuous(y):
    a, b = unknowns()
    first, measure = dist.Normal(b, 0.5), lambda x, u: dist.Normal(x, 0.7)
    emid.sde(first, lambda x, u: b - a * x, 0.5, measure, y, times=torch.arange(len(y)))


def earlier():
    trace = poutine.Trace()
    for name, value in (("x", OTHER), ("x_2", OTHER[2])):
        trace.add_node(name, type="sample", is_observed=False, value=value, infer={})
    return trace


ANYWHERE = {
    "broadcast": poutine.broadcast,
    "condition": lambda m: poutine.condition(m, {"b": torch.tensor(1.0)}),
    "condition a state": lambda m: poutine.condition(m, {"x": OTHER, "x_2": OTHER[2]}),
    "condition the outputs": lambda m: poutine.condition(m, {"y": OTHER, "y_2": OTHER[2]}),
    "do": lambda m: poutine.do(m, {"b": torch.tensor(1.0)}),
    "do a state": lambda m: poutine.do(m, {"x": OTHER, "x_2": OTHER[2]}),
    "do the outputs": lambda m: poutine.do(m, {"y": OTHER, "y_2": OTHER[2]}),
    "block a parameter": lambda m: poutine.block(m, hide=["a"]),
    "block nothing": lambda m: poutine.block(m, expose_fn=lambda msg: msg["name"] is not None),
    "infer_config": lambda m: poutine.infer_config(m, lambda msg: {"note": 1}),
    "lift": lambda m: poutine.lift(m, {"a": dist.Normal(0.4, 1.0)}),
    "mask": lambda m: poutine.mask(m, True),
    "replay": lambda m: poutine.replay(m, earlier()),
    "reparam": lambda m: poutine.reparam(m, {"x_2": LocScaleReparam(0.0)}),
    "scale": lambda m: poutine.scale(m, 0.5),
    "seed": lambda m: poutine.seed(m, 1),
    "substitute": lambda m: poutine.substitute(m, {"a": torch.tensor(0.1)}),
    "trace": poutine.trace,
}


@pytest.mark.parametrize("model", [loop, series, continuous])
@pytest.mark.parametrize("name", ANYWHERE)
def test_honoured(name, model):
    handled = ANYWHERE[name](model)
    fit = emid.ABEM(handled).evaluate(Y)
    values = fit.params | ({"b": torch.tensor(0.0)} if name == "do" else {})
    assert ("b" in fit.params) == (name not in ("condition", "do"))
    if name == "replay":  # the oracle can tell a given site only if it is marked as observed
        handled = ANYWHERE["condition a state"](model)
    assert fit.log_likelihood == pytest.approx(integrated(handled, (Y,), values)[0], abs=1e-5)


def test_equalize_and_a_blocked_measurement():
    for handled in (poutine.equalize(loop, ["x_1", "x_4"]), poutine.block(loop, hide=["y_3"])):
        fit = emid.ABEM(handled).evaluate(Y)
        assert fit.log_likelihood == pytest.approx(integrated(handled, (Y,), fit.params)[0])


@pytest.mark.parametrize(
    ("handled", "match"),
    [
        (poutine.block(loop, hide=["x_2"]), "'x_2'.*poutine.block"),
        (poutine.block(series, hide=["x"]), "poutine.block.*'x'"),
        (poutine.block(continuous, hide=["y"]), "poutine.block.*'y'"),
        (poutine.reparam(series, {"x": DiscreteCosineReparam()}), "poutine.reparam.*'x'"),
        (poutine.reparam(series, {"x": LocScaleReparam(0.0)}), "poutine.reparam.*'x'"),
        (poutine.uncondition(series), "poutine.uncondition.*'y'"),
        (poutine.mask(series, False), "'x'.*mask"),
        (poutine.enum(loop, first_available_dim=-1), "poutine.enum"),
        (poutine.escape(loop, lambda msg: False), "poutine.escape"),
        (lambda y: pyro.plate("rows", 6, subsample=torch.arange(3)), "'rows' subsamples"),
        (lambda y: pyro.plate("rows", 6, subsample_size=3), "'rows' subsamples"),
    ],
)
def test_refused(handled, match):
    with pytest.raises(emid.ModelError, match=match):
        emid.ABEM(handled).evaluate(Y)
