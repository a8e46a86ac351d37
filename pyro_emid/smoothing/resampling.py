"""Drawing particles by their weights. Weights need not sum to one."""

import torch
from torch import Tensor

_SEARCHED = 400  # up to this many draws, one search costs less than counting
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
    ends = torch.addcdiv(offset.neg(), edges[:, :-1], edges[:, -1:], value=count)
    if len(edges) * count <= _SEARCHED:
        draws = torch.arange(count, dtype=ends.dtype, device=ends.device)
        return torch.searchsorted(
            ends, draws.repeat(len(ends), 1) if len(ends) > 1 else draws[None], right=True
        )
    # Count the draws under each edge, which takes linear time.
    below = ends.ceil_().long().clamp_(0, count)
    starts = below.new_zeros((len(below), count + 1))
    return starts.scatter_add_(1, below, below.new_ones(()).expand_as(below))[:, :count].cumsum(-1)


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
