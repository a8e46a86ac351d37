"""Draws from a fit's covariance, held in where the likelihood falls faster than a normal's.

The logarithm of a noise near zero has a vast standard error, though the data rules out large
values. So each principal axis is checked to either side, and shortened to where the likelihood has
fallen as far as a normal's would (after Geweke's split normal, 1989).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_emid.results.posterior.proposal import sobol

_KNOTS = 3  # standard errors
_SLACK = 1.0  # nats, by which a fall may exceed a normal's; a filter's noise is within it
_HALVINGS = 8


def split_normal(falls: Callable[[Tensor], Tensor], root: Tensor, count: int) -> Tensor:
    """`(count, size)` moves from the peak, given how far the log density `falls` over any."""
    knots = torch.arange(1, _KNOTS + 1).to(root)
    sides = torch.stack([root.mT, -root.mT], 1)
    moves = (sides[:, :, None] * knots[:, None]).flatten(0, 2)
    normal = (knots.square() / 2).repeat(2 * len(sides))
    shares = torch.ones_like(normal)
    if (steep := falls(moves) > normal + _SLACK).any():
        low, high = 0 * shares[steep], shares[steep]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            within = falls(middle[:, None] * moves[steep]) <= normal[steep]
            low, high = torch.where(within, middle, low), torch.where(within, high, middle)
        shares[steep] = low
    lengths = (shares.view(-1, 2, _KNOTS) * knots).flip(-1).cummin(-1).values.flip(-1)
    lengths = torch.nn.functional.pad(lengths, (1, 0))
    noise = torch.special.ndtri(sobol(count, len(sides))).to(root)
    axis, side = torch.arange(len(sides), device=root.device), (noise < 0).long()
    below = noise.abs().floor().clamp_max(_KNOTS - 1).long()
    ends = lengths[axis, side, below], lengths[axis, side, below + 1]
    return (noise.sign() * torch.lerp(*ends, noise.abs() - below)) @ root.mT
