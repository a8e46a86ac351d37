"""Drawing particles by their weights."""

import torch
from torch import Tensor


def systematic(weights: Tensor, count: int, offset: Tensor | None = None) -> Tensor:
    """Systematic resampling: `count` ascending indices for each row of `(lanes, particles)`.

    Weights need not sum to one. `offset` is uniform, `(lanes, 1)`. Counting how many points fall
    under each cumulative weight takes linear time, where a search would not.
    """
    edges = weights.cumsum(-1)
    offset = torch.rand_like(edges[:, :1]) if offset is None else offset
    ends = torch.addcdiv(offset, edges, edges[:, -1:], value=count).long().clamp_(0, count)
    starts = ends.new_zeros((len(ends), count + 1))
    starts.scatter_add_(1, ends[:, :-1], ends.new_ones(()).expand(len(ends), ends.shape[1] - 1))
    return starts[:, :count].cumsum(-1)


def categorical(weights: Tensor, levels: Tensor) -> Tensor:
    """Independent draws, for few particles: `(particles, lanes)` weights, `(draws, lanes)` levels.

    `levels` are uniform. Comparing each with every edge beats a search at this size.
    """
    edges = weights.cumsum(0)
    below = edges[:-1, None] <= levels * edges[-1]
    return below.view(torch.uint8).sum(0, dtype=torch.uint8).long()
