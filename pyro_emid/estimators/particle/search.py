"""A search for a higher maximum than the one that EM has reached.

A short record often has several. Its likelihood is also cheap, so a population of parameter
values is evolved, each scored by a small filter, all of them in one pass.
"""

import math

import torch
from torch import Tensor

from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.parameters import ParameterSpace
from pyro_emid.smoothing.lanes import blank
from pyro_emid.smoothing.resampling import never_nan, pick, systematic

_POPULATION = 256
_PARTICLES = 32
_GENERATIONS = 12
_ROWS = 128  # of the record, that the candidates are scored on


def explore(chain: ProgramChain, space: ParameterSpace, start: Tensor, curvature: Tensor) -> Tensor:
    """The best few values found around `start`, where Q has this `curvature`: `(few, size)`."""
    # One row's worth of standard error is a scale that owes nothing to units.
    scales = 1.5 * (curvature.diagonal().abs() / chain.layout.rows).rsqrt()
    scales = torch.minimum(scales.nan_to_num(1.0), 2 * start.abs().clamp_min(1))

    def heights(points: Tensor) -> Tensor:
        return _heights(chain, space, start + points * scales)

    points = torch.randn((2 * _POPULATION, len(start)), dtype=start.dtype, device=start.device)
    scores = heights(points)
    for _ in range(_GENERATIONS):
        scores, order = scores.topk(_POPULATION // 4)
        points = points[order]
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
    past = [blank(layout, len(thetas), _PARTICLES)] * layout.reach
    total = chain.log_prior(values).expand(len(thetas), 1)
    for row, measured in enumerate(layout.measured[:_ROWS].tolist()):
        step = densities.at(row)
        state = step.draw(past)
        if measured:
            log_weights = never_nan(step.log_emission(past, state))
            peak = log_weights.amax(-1, keepdim=True)
            weights = (log_weights - peak).exp_()
            total = total + peak + weights.mean(-1, keepdim=True).log()
            ancestors = systematic(weights.nan_to_num_(1.0), _PARTICLES)
            past = [pick(x, ancestors, 1) for x in (state, *past[:-1])]
        else:
            past = [state, *past[:-1]]
    return total[:, 0].nan_to_num(-math.inf, -math.inf, -math.inf)
