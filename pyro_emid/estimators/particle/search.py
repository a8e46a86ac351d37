"""A search for a higher maximum than the one that EM has reached.

A short record often has several. Its likelihood is also cheap, so a population of parameter
values is evolved, each scored by a small filter, all of them in one pass.
"""

import math

import torch
from torch import Tensor

from pyro_emid.estimators.particle.setup import Height, Setup
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.parameters import ParameterSpace
from pyro_emid.smoothing.chain import lagged
from pyro_emid.smoothing.filter_rows import Front, filter_rows
from pyro_emid.smoothing.lanes import blank
from pyro_emid.smoothing.proposals import Proposal
from pyro_emid.smoothing.resampling import never_nan

_POPULATION = 256
_PARTICLES = 32
_GENERATIONS = 12
_CHUNK = 8
_ROWS = 128  # of the record, that the candidates are scored on


def says_little(setup: Setup, theta: Tensor, paths: Tensor) -> bool:
    """Whether the measurements hardly tell states apart, as when noise explains them all."""
    layout = setup.chain.layout
    rows = torch.arange(layout.rows, device=theta.device)
    step = setup.chain.bind(setup.space.unpack(theta)).at(rows)
    terms = step.log_emission(lagged(paths, layout.reach), paths)[:, layout.measured]
    return float(terms.var(0).mean()) < 0.05


def other_hill(
    setup: Setup, theta: Tensor, around: tuple[Tensor, Tensor], beyond_valley: bool
) -> Height | None:
    """A point that is higher than `theta`, or nearly as high and `beyond_valley`."""
    here = setup.height(theta)
    for other in _explore(setup.chain, setup.space, *around, roughly=not beyond_valley):
        there = setup.height(other)
        if there.value > here.value + 1 + 2 * here.error:
            return there
        near = beyond_valley and there.value > here.value - 3
        if near and setup.height((theta + other) / 2).value < there.value - 1 - 2 * here.error:
            return there
    return None


def _explore(
    chain: ProgramChain, space: ParameterSpace, start: Tensor, curvature: Tensor, roughly: bool
) -> Tensor:
    """The best few values found around `start`, where Q has this `curvature`: `(few, size)`.

    To leave a plateau it is enough to search `roughly`: for the foot of a hill, and of two that
    are equally high, as mirror images are, for the nearer.
    """
    # One row's worth of standard error is a scale that owes nothing to units.
    scales = 1.5 * (curvature.diagonal().abs() / chain.layout.rows).rsqrt()
    scales = torch.minimum(scales.nan_to_num(1.0), 2 * start.abs().clamp_min(1))

    def heights(points: Tensor) -> Tensor:
        return _heights(chain, space, start + points * scales) - roughly * points.square().sum(1)

    points = torch.randn((2 * _POPULATION, len(start)), dtype=start.dtype, device=start.device)
    scores = heights(points)
    for _ in range(_GENERATIONS):
        scores, order = scores.topk(_POPULATION // 4)
        points = points[order]
        if roughly and scores[0] - scores[-1] < 1.5 * len(start):
            break
        # Differences between survivors have the shape and size of the hills that they are on.
        parent, a, b = points[torch.randint(len(points), (3, _POPULATION), device=start.device)]
        size = torch.rand_like(parent[:, :1])
        children = parent + size * (a - b) + 0.1 * torch.randn_like(parent)
        points, scores = torch.cat([points, children]), torch.cat([scores, heights(children)])
    return start + points[scores.topk(3).indices] * scales


@torch.no_grad()
def _heights(chain: ProgramChain, space: ParameterSpace, thetas: Tensor) -> Tensor:
    """Log-likelihood plus log prior of each of `(count, size)`; minus infinity if it fails."""
    values = space.unpack(thetas[:, None])
    densities, layout = chain.bind_each(values), chain.layout
    front = Front([blank(layout, len(thetas), _PARTICLES)] * layout.reach)
    total = chain.log_prior(values).expand(len(thetas), 1)[:, 0]
    plan = [(t, flag, densities.at(t)) for t, flag in enumerate(layout.measured[:_ROWS].tolist())]
    for first in range(0, len(plan), _CHUNK):
        front, found = filter_rows(Proposal(), plan[first : first + _CHUNK], front, careful=True)
        peaks = never_nan(found.log_weights).amax(-1)
        total = total + (peaks - (found.weights.amax(-1) * _PARTICLES).log()).sum(0)
    return total.nan_to_num(-math.inf, -math.inf, -math.inf)
