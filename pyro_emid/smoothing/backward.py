"""Smoothing after a filter pass: backward simulation, and the all-pairs weights."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid.smoothing.chain import Cloud, Densities, Layout, Past, Step
from pyro_emid.smoothing.lanes import by_row, steps_of
from pyro_emid.smoothing.particle_filter import ParticleFilter, Row, as_cloud
from pyro_emid.smoothing.resampling import never_nan, pick, systematic

PAIR_CELLS = 2**18
"""The most pairs of particles that are held at once."""


def log_future(
    layout: Layout, steps: Sequence[Step], future: Sequence[Tensor], history: Past
) -> Tensor:
    """The density of the `future` states, at their `steps`, as far as it depends on `history`."""
    total = None
    for step, state in zip(steps, future):
        term = step.log_transition(history, state)
        if layout.emission_looks_back:
            term = term + step.log_emission(history, state)
        total = term if total is None else total + term
        history = [state, *history[:-1]]
    assert total is not None
    return total


def backward_paths(particle_filter: ParticleFilter, count: int) -> tuple[Tensor, float]:
    """Run the filter, then draw `(count, rows, width)` paths; also return their effective number.

    Each backward draw starts at the particle's own ancestor and takes one Metropolis step, so
    the cost is linear in the particles (Bunch and Godsill, 2013). A carried value pins a particle
    to its ancestor, so with one the paths are those of the genealogy.
    """
    densities, grid = particle_filter.densities, particle_filter.grid
    layout, lookahead = densities.layout, particle_filter.proposal.lookahead
    states, lineage = [], []
    for _, chunk in particle_filter:
        states += [row.state for row in chunk]
        lineage += [row.ancestors for row in chunk]
    weights = chunk[-1].weights
    index = systematic(
        states[-1].new_ones(states[-1].shape[:-1]) if weights is None else weights, count
    )

    def parents(t: int, index: Tensor) -> Tensor:
        ancestors = lineage[t]
        return index if ancestors is None else ancestors.gather(1, index)

    carried, lanes = any(layout.carried), len(index)
    steps: deque[Step] = deque(maxlen=layout.reach)
    chances = _chances(lanes, count, particle_filter.count, index.device)
    path, spreads = [pick(states[-1], index, 1)], []
    for t, step in zip(range(len(grid) - 1, 0, -1), steps_of(densities, grid, backwards=True)):
        if carried:
            index = parents(t, index)
        else:
            # A uniform draw among the resampled particles is a draw by weight.
            other, threshold = next(chances)
            both = older = parents(t, torch.cat([index, other], 1))
            history = [pick(states[t - 1], both, 1)]
            for back in range(t - 1, t - layout.reach, -1):
                older = parents(max(back, 0), older)
                history.append(pick(states[max(back - 1, 0)], older, 1))
            steps.appendleft(step)
            future = [torch.cat([x, x], 1) for x in path[: -layout.reach - 1 : -1]]
            density = log_future(layout, steps, future, history)
            if lookahead is not None:
                density = density - lookahead.log_value(grid[t - 1, :, None], history[0])
            (own, offered), (index, other) = density.chunk(2, 1), both.chunk(2, 1)
            index = torch.where(offered - own > threshold, other, index)
        path.append(pick(states[t - 1], index, 1))
        if t % 16 == 1:
            spreads.append(_effective_count(index, particle_filter.count))
    effective = float(torch.stack(spreads).quantile(0.1)) if spreads else count
    return by_row(torch.stack(path[::-1]), grid, layout), effective


def _chances(lanes: int, count: int, particles: int, device: Any) -> Iterator[tuple[Tensor, ...]]:
    """For each row, proposals and the logs of uniform levels; drawn for many rows at once."""
    shape = (max(2**16 // (lanes * count), 1), lanes, count)
    while True:
        spots, levels = torch.rand((2, *shape), dtype=torch.float32, device=device)
        yield from zip((spots.double() * particles).long(), levels.log().double())


def _effective_count(index: Tensor, particles: int) -> Tensor:
    ones = torch.ones_like(index, dtype=torch.float64)
    shares = ones.new_zeros((len(index), particles)).scatter_add_(1, index, ones) / index.shape[1]
    return 1 / shares.square().sum(-1).max()


def all_pairs(particle_filter: ParticleFilter) -> Iterator[Cloud]:
    """Run the filter, then reweigh its particles by all the measurements, last row first.

    This is the forward-backward smoother, for steps that read one row back. The denominator of a
    pair's weight holds the later particle of that pair.
    """
    densities, grid = particle_filter.densities, particle_filter.grid
    rows = [row for _, chunk in particle_filter for row in chunk]
    flat = rows[0].state.new_ones(rows[0].state.shape[:-1])
    filtered = [flat if row.weights is None else row.weights for row in rows]
    smoothed = filtered[-1] / filtered[-1].sum(-1, keepdim=True)
    done: list[Row] = []
    for t, step in zip(range(len(grid) - 1, -1, -1), steps_of(densities, grid, backwards=True)):
        state, past = rows[t].state, rows[t].past
        earlier = smoothed
        if t:
            earlier, parents = _reweigh(
                densities, step, rows[t - 1].state, filtered[t - 1], state, smoothed
            )
            past = [pick(rows[t - 1].state, parents, 1)]
        done.append(Row(past, state, None, smoothed))
        smoothed = earlier
        if t % 64 == 0:
            yield as_cloud(grid[t : t + len(done)], done[::-1], densities.layout.rows)
            done = []


def _reweigh(
    densities: Densities,
    step: Step,
    before: Tensor,
    filtered: Tensor,
    after: Tensor,
    smoothed: Tensor,
) -> tuple[Tensor, Tensor]:
    """The smoothed weights of `before`, and a parent for each of `after` drawn by pair weight."""
    log_weights, total, parents = filtered.log(), torch.zeros_like(filtered), []
    size = max(1, PAIR_CELLS // filtered.numel())
    for later, weights in zip(after.split(size, 1), smoothed.split(size, 1)):
        pairs = log_future(densities.layout, [step], [later.transpose(0, 1)[:, :, None]], [before])
        kernel = never_nan(pairs + log_weights).softmax(-1)
        kernel = kernel.nan_to_num_(0.0)
        total += torch.einsum("jli,lj->li", kernel, weights)
        levels = torch.rand_like(kernel[..., :1])
        parents.append(torch.searchsorted(kernel.cumsum(-1), levels)[..., 0].mT)
    return total / total.sum(-1, keepdim=True), torch.cat(parents, 1).clamp_max(before.shape[1] - 1)
