"""The weighted particles of each row, from a filter or from whole paths."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_emid.smoothing.chain import Cloud, Past
from pyro_emid.smoothing.lanes import blank, steps_of
from pyro_emid.smoothing.particle_filter import Chunk, ParticleFilter
from pyro_emid.smoothing.resampling import pick, systematic


def as_cloud(grid: Tensor, past: Past, states: Tensor, weights: Tensor, rows: int) -> Cloud:
    """From tensors that lead with `(times, records, particles)`, without the padding."""
    inside = (grid.reshape(-1) < rows).nonzero()[:, 0]

    def joined(values: Tensor) -> Tensor:
        values = values.flatten(0, 1)
        whole = len(inside) == len(values)
        return (values if whole else values.index_select(0, inside)).transpose(0, 1)

    return Cloud(grid.reshape(-1)[inside], list(map(joined, past)), joined(states), joined(weights))


def past_of(chunk: Chunk) -> Past:
    """What each particle of a chunk read."""
    past = [chunk.states]
    for first in chunk.before:
        past.append(torch.cat([first[None], pick(past[-1][:-1], chunk.survivors[:-1], 2)]))
    return past[1:]


def thinned(cloud: Cloud, count: int) -> Cloud:
    """`count` equally weighted particles at each row."""
    # Where one weight serves all, so does one choice of particles.
    weights = cloud.weights[:, :1] if cloud.weights.stride() == (0, 0) else cloud.weights
    chosen = systematic(weights.mT, count).expand(len(cloud.rows), -1)
    parts = (pick(x.transpose(0, 1), chosen, 1) for x in (*cloud.past, cloud.state))
    *past, state = (x.transpose(0, 1) for x in parts)
    return Cloud(cloud.rows, past, state, state.new_full((), 1 / count).expand(state.shape[:2]))


def filtered(particle_filter: ParticleFilter) -> Iterator[Cloud]:
    """The particles of each row, given the measurements up to it."""
    rows = particle_filter.densities.layout.rows
    for chunk in particle_filter:
        yield as_cloud(chunk.rows, past_of(chunk), chunk.states, chunk.weights, rows)


def predicted(particle_filter: ParticleFilter, horizon: int, keep: int) -> Iterator[Cloud]:
    """The particles of each row, given the measurements up to `horizon` rows before it.

    At most `keep` of the filter's particles are moved on.
    """
    densities, grid, count = particle_filter.densities, particle_filter.grid, particle_filter.count
    layout = densities.layout
    past: Past = [blank(layout, grid.shape[1], count)] * layout.reach
    equal = past[0].new_full((1, grid.shape[1], count), 1 / count)
    for rows, step in zip(grid[:horizon], steps_of(densities, grid)):
        state = step.draw(past)
        yield as_cloud(rows[None], [x[None] for x in past], state[None], equal, layout.rows)
        past = [state, *past[:-1]]
    lengths = grid.new_tensor(layout.lengths)
    ends = lengths.cumsum(0).repeat_interleave(lengths)
    for rows, past, state, weights in filtered(particle_filter):
        if not (inside := rows + horizon < ends[rows]).any():
            continue
        cloud = Cloud(
            rows[inside], [x[:, inside] for x in past], state[:, inside], weights[:, inside]
        )
        rows, past, state, weights = thinned(cloud, keep) if keep < len(state) else cloud
        for _ in range(horizon):
            rows, past = rows + 1, [state, *past[:-1]]
            state = densities.at(rows).draw(past)
        yield Cloud(rows, past, state, weights)


def of_paths(paths: Tensor, reach: int) -> Iterator[Cloud]:
    """Equally weighted `(draws, rows, width)` paths."""
    count, length, _ = paths.shape
    size, rows = max(2**17 // count, 1), torch.arange(length, device=paths.device)
    for first in range(0, length, size):
        own = rows[first : first + size]
        past = [
            paths.narrow(1, first - lag, len(own))
            if lag <= first
            else paths[:, (own - lag) % length]
            for lag in range(1, reach + 1)
        ]
        weights = paths.new_full((), 1 / count).expand(count, len(own))
        yield Cloud(own, past, paths.narrow(1, first, len(own)), weights)
