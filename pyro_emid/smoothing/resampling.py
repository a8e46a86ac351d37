"""Drawing particles by their weights. Weights need not sum to one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_SEARCHED = 600  # up to this many draws, one search costs less than counting
_COMPARED = 32  # up to this many particles, comparing with every edge costs less than a search


def systematic(weights: Tensor, count: int, offset: Tensor | None = None) -> Tensor:
    """Systematic resampling: `count` ascending indices for each row of `(lanes, particles)`.

    `offset` is uniform, `(lanes, 1)`: draw `i` lies at the level `(i + offset) / count`.
    """
    edges = weights.cumsum(-1)
    offset = torch.rand_like(edges[:, :1]) if offset is None else offset
    return systematic_from(edges, count, offset)


def systematic_from(edges: Tensor, count: int, offset: Tensor) -> Tensor:
    """`systematic`, from cumulative weights."""
    return _count_below(torch.addcdiv(-offset, edges, edges[:, -1:], value=count), count)


def _count_below(ends: Tensor, count: int) -> Tensor:
    """For each `i` below `count`, how many of the ascending `ends` are at most `i`; linear time."""
    below = ends[:, :-1].ceil().long().clamp_(0, count)
    starts = below.new_zeros((len(below), count + 1))
    return starts.scatter_add_(1, below, below.new_ones(()).expand_as(below))[:, :count].cumsum(-1)


def resampler(rows: int, lanes: int, count: int, like: Tensor) -> Callable[[Tensor], Tensor]:
    """`systematic` for up to `rows` calls on normalised weights, its randomness drawn at once."""
    offsets = torch.rand((rows, lanes, 1), dtype=like.dtype, device=like.device)
    if lanes * count > _SEARCHED:
        shifts = iter(-offsets)
        return lambda w: _count_below(torch.add(next(shifts), w.cumsum(-1), alpha=count), count)
    levels = iter((torch.arange(count, device=like.device) + offsets) / count)
    return lambda w: torch.searchsorted(w.cumsum(-1), next(levels)).clamp_max_(count - 1)


def never_nan(log_weights: Tensor) -> Tensor:
    """A particle whose weight is not a number has gone astray, and gets none."""
    return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)


def categorical(weights: Tensor, levels: Tensor) -> Tensor:
    """Independent draws by `(particles, lanes)` weights, at uniform `(draws, lanes)` levels."""
    edges = weights.cumsum(0)
    points = levels * edges[-1]
    if len(weights) > _COMPARED and len(levels) > 1:
        return torch.searchsorted(edges[:-1].mT.contiguous(), points.mT.contiguous(), right=True).mT
    if len(levels) == 1:
        return (edges[:-1] <= points).sum(0, keepdim=True)
    # In floats throughout, because torch's comparisons into booleans are not vectorised.
    return (points - edges[:-1, None]).sign_().clamp_min_(0).sum(0).long()


def pick(states: Tensor, index: Tensor, dim: int) -> Tensor:
    """Gather `states` along the leading `dim`, keeping each column contiguous."""
    if states.shape[-1] == 1:
        return states.gather(dim, index.unsqueeze(-1))
    columns = states.movedim(-1, 0)
    return columns.gather(dim + 1, index.expand(len(columns), *index.shape)).movedim(0, -1)
