"""Runs that are driven by the inputs alone: `Fit.simulate` and `Fit.free_run`."""

from torch import Tensor

from pyro_emid.parameters import Values
from pyro_emid.results.problem import Problem


def simulate(problem: Problem, values: Values) -> list[dict[str, Tensor]]:
    """See `Fit.simulate`."""
    return problem.simulate(values)


def free_run(problem: Problem, values: Values, warmup: int | None) -> list[dict[str, Tensor]]:
    """See `Fit.free_run`."""
    raise NotImplementedError
