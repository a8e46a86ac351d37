"""Smoothing after a filter pass: backward simulation, and the all-pairs weights."""

from collections import deque
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_emid.smoothing.chain import Cloud, Densities, Layout, Past, Step
from pyro_emid.smoothing.clouds import as_cloud
from pyro_emid.smoothing.lanes import blank, by_row, steps_of
from pyro_emid.smoothing.particle_filter import ParticleFilter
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
    states: list[Tensor] = []
    survivors: list[Tensor] = []
    for chunk in particle_filter:
        states += chunk.states
        survivors += chunk.survivors
    index = systematic(chunk.weights[-1], count)
    carried, times = any(layout.carried), range(len(grid) - 1, 0, -1)
    paths = blank(layout, len(grid), len(index), count)
    steps: deque[Step] = deque(maxlen=layout.reach)
    future: deque[Tensor] = deque(maxlen=layout.reach)
    chances = _chances(len(grid), len(index), count, particle_filter.count, index.device)
    spreads = []
    with torch.inference_mode():
        for t, step, out in zip(times, steps_of(densities, grid, times), paths.unbind()[::-1]):
            state = pick(states[t], index, 1, out)
            if carried:
                index = survivors[t - 1].gather(1, index)
            else:
                # A uniform draw among the resampled particles is a draw by weight.
                other, threshold = next(chances)
                both = older = survivors[t - 1].gather(1, torch.cat([index, other], 1))
                history = [pick(states[t - 1], both, 1)]
                for back in range(t - 2, t - 1 - layout.reach, -1):
                    older = survivors[back].gather(1, older) if back >= 0 else older
                    history.append(pick(states[max(back, 0)], older, 1))
                steps.appendleft(step)
                future.appendleft(torch.cat([state, state], 1))
                density = log_future(layout, steps, future, history)
                if lookahead is not None:
                    density = density - lookahead.log_value(grid[t - 1, :, None], history[0])
                (own, offered), (index, other) = density.chunk(2, 1), both.chunk(2, 1)
                index = torch.where(offered - own > threshold, other, index)
            if t % 16 == 1:
                spreads.append(_effective_count(index, particle_filter.count))
        pick(states[0], index, 1, paths[0])
    effective = float(torch.stack(spreads).quantile(0.1)) if spreads else count
    return by_row(paths, grid, layout), effective


def _chances(
    rows: int, lanes: int, count: int, particles: int, device: torch.device
) -> Iterator[tuple[Tensor, ...]]:
    """For each row, uniform proposals and the logs of uniform levels.

    The proposals are a random run of one shuffled deck, which costs nothing and spreads them out.
    """
    size = -(-count // particles) * particles
    deck = (torch.randperm(size, device=device) % particles).repeat(lanes, 2)
    block = min(max(2**16 // (lanes * count), 1), rows, 256)
    while True:
        cuts = torch.randint(size, (block,), device=device).tolist()
        levels = torch.rand((block, lanes, count), dtype=torch.float32, device=device)
        yield from zip((deck.narrow(1, cut, count) for cut in cuts), levels.log_().double())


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
    chunks = list(particle_filter)
    states = [state for chunk in chunks for state in chunk.states]
    filtered = [weights for chunk in chunks for weights in chunk.weights]
    smoothed, past, times = filtered[-1], chunks[0].before[0], range(len(grid) - 1, -1, -1)
    done: list[tuple[Tensor, Tensor, Tensor]] = []
    for t, step in zip(times, steps_of(densities, grid, times)):
        weights = smoothed
        if t:
            smoothed, parents = _reweigh(
                densities, step, states[t - 1], filtered[t - 1], states[t], weights
            )
        done.append((pick(states[t - 1], parents, 1) if t else past, states[t], weights))
        if t % 64 == 0:
            before, after, weights = map(torch.stack, zip(*reversed(done)))
            yield as_cloud(grid[t : t + len(done)], [before], after, weights, densities.layout.rows)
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
