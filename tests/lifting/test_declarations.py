"""A param store that holds an older declaration, and shapes that would broadcast wrongly."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.nn import PyroModule, PyroParam

import pyro_emid as emid
from tests.results import cases

Y, U = cases.record(12)


def declaring(start, constraint=constraints.real):
    def model(y, u):
        cases.series(y, u, pyro.param("b", start, constraint=constraint).sum())

    return model


class Module(PyroModule):
    def __init__(self, start, constraint=constraints.real):
        super().__init__()
        self.b = PyroParam(start, constraint)

    def forward(self, y, u):
        cases.series(y, u, self.b.sum())


NEW = [
    (torch.tensor([0.1, 0.2]), constraints.real),
    (lambda: torch.tensor([0.1, 0.2]), constraints.real),
    (torch.tensor(0.3), constraints.interval(0.0, 0.5)),
]


@pytest.mark.parametrize("kind", [declaring, Module])
@pytest.mark.parametrize(("start", "constraint"), NEW)
def test_a_new_declaration_is_told_and_the_remedy_works(kind, start, constraint):
    start = start() if kind is Module and callable(start) else start
    pyro.param("b", torch.tensor(0.9))
    method = emid.ABEM(kind(start, constraint))
    for call in (method.fit, method.step, method.evaluate):
        with pytest.raises((emid.FitWarning, emid.ModelError), match=r"'b'.*clear_param_store"):
            call(Y, U)
    pyro.clear_param_store()
    assert method.evaluate(Y, U).params["b"].sum().item() == pytest.approx(0.3)


def test_an_equal_constraint_is_no_clash():
    pyro.param("b", torch.tensor(0.4), constraint=constraints.interval(torch.tensor(0.1), 0.7))
    fit = emid.ABEM(declaring(torch.tensor(0.2), constraints.interval(0.1, 0.7))).evaluate(Y, U)
    assert fit.params["b"].item() == pytest.approx(0.4)


def test_a_fit_answers_whatever_another_model_has_left_in_the_store():
    fit = emid.ABEM(declaring(torch.tensor([0.1, 0.2]))).evaluate(Y, U)
    other = pyro.param("b", torch.tensor(0.9))
    expected = cases.log_likelihood(Y[:8], U[:8], 0.7, 0.3, 0.5, 0.4)
    assert fit.evaluate(Y[:8], U[:8]).log_likelihood == pytest.approx(expected, abs=1e-5)
    assert pyro.param("b") is other


def measuring(observe, shape):
    def model(y):
        x = 0.0
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 1.0))
            observe(f"y_{t}", dist.Normal(x * torch.ones(shape), 0.3), y[t])

    return model


@pytest.mark.parametrize("observe", [emid.observe, lambda n, fn, y: pyro.sample(n, fn, obs=y)])
@pytest.mark.parametrize(("mean", "row"), [((2, 1), (2,)), ((2,), (2, 1)), ((2,), ()), (3, (2,))])
def test_shapes_that_would_broadcast_wrongly_are_named(observe, mean, row):
    with pytest.raises(emid.ModelError, match="Site 'y_0' has a distribution of shape"):
        emid.ParticleEM(measuring(observe, mean)).evaluate(torch.ones(6, *row))
