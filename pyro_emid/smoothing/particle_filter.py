"""The particle filter: log weights, systematic resampling and an unbiased likelihood.

All records run side by side; states are `(records, particles, width)`. The filter resamples after
every measured row, so that no decision waits for a value on the device.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_emid.errors import DataError, FitWarning, ModelError
from pyro_emid.smoothing.chain import Cloud, Densities, Past, Step, standard_normal
from pyro_emid.smoothing.lanes import blank, record_grid, steps_of
from pyro_emid.smoothing.proposals import Proposal
from pyro_emid.smoothing.resampling import never_nan, pick, resampler, systematic

_CHUNK_CELLS = 2**17
_WINDOW = 32  # rows over which the likelihood's variance is read from the genealogy
_GROUPS = 32
_TOLERATED_NAN = 0.01


class Row(NamedTuple):
    """The particles of one row of each record.

    Attributes:
        ancestors: Which particles of the row before `past` came from; None for the same ones.
        weights: `(records, particles)`, summing to one; None if they are equal.
    """

    past: Past
    state: Tensor
    ancestors: Tensor | None
    weights: Tensor | None


class _Front(NamedTuple):
    """What one row hands to the next: resampled particles, whose they were, their lookahead."""

    past: Past
    ancestors: Tensor | None
    twist: Tensor | None


class ParticleFilter:
    """One pass. Iterate over it for `(rows of the chain, their particles)` in chunks.

    Attributes:
        log_likelihood: Of the rows so far.
        variance: An estimate of its Monte Carlo variance.
        sample_sizes: The effective sample size at each row of the chain.
    """

    def __init__(self, densities: Densities, count: int, proposal: Proposal) -> None:
        self.densities, self.count, self.proposal = densities, count, proposal
        layout = densities.layout
        self.grid = record_grid(layout)
        self.log_likelihood = self.variance = 0.0
        self.sample_sizes = self.grid.new_full((layout.rows + 1,), count, dtype=torch.float64)
        self._warned = False

    def run(self) -> "ParticleFilter":
        """Go through all the rows, keeping nothing."""
        for _ in self:
            pass
        return self

    def __iter__(self) -> Iterator[tuple[Tensor, list[Row]]]:
        layout, count = self.densities.layout, self.count
        lanes = self.grid.shape[1]
        padded = torch.cat([layout.measured, layout.measured.new_zeros(1)])
        weighed = (padded[self.grid].any(1) | (self.proposal.lookahead is not None)).tolist()
        steps = steps_of(self.densities, self.grid)
        front = _Front([blank(layout, lanes, count)] * layout.reach, None, None)
        genealogy = _Genealogy(lanes, count, self.grid.device)
        size = max(1, min(_CHUNK_CELLS // (lanes * count * layout.width), 256))
        for first in range(0, len(self.grid), size):
            grid, flags = self.grid[first : first + size], weighed[first : first + size]
            rows = range(first, first + len(grid)) if lanes == 1 else grid[..., None]
            plan = list(zip(rows, flags, steps))
            with torch.no_grad():
                # NaN is rare, so it is looked for once in a chunk, which is then run again.
                for careful in (False, True):
                    moved, chunk, raw, lineage = self._advance(front, plan, careful)
                    peaks = torch.stack([x.amax(-1) for x in raw]) if raw else grid[:0]
                    if careful or peaks.isfinite().all():
                        break
                if raw:
                    self._account(grid[flags], [r for r, f in zip(chunk, flags) if f], raw, peaks)
                    genealogy.follow(lineage)
            front = moved
            yield grid, chunk
        self.variance += genealogy.variance()

    def _advance(
        self, front: _Front, plan: Sequence[tuple[Any, bool, Step]], careful: bool
    ) -> tuple[_Front, list[Row], list[Tensor], list[Tensor]]:
        """Go through some rows; also return the weighed ones' log weights and their survivors."""
        (past, ancestors, twist), proposal = front, self.proposal
        noises = standard_normal((len(plan), *past[0].shape), past[0])
        resample = resampler(len(plan), len(past[0]), self.count, past[0])
        chunk, raw, lineage = [], [], []
        for (rows, weighed, step), noise in zip(plan, noises):
            if not weighed:
                state = step.draw(past, noise)
                chunk.append(Row(past, state, ancestors, None))
                past, ancestors = [state, *past[:-1]], None
                continue
            state, log_weights = proposal.move(step, rows, past, noise)
            if proposal.lookahead is not None:
                log_weights = log_weights if twist is None else log_weights - twist
                twist = proposal.lookahead.log_value(rows, state)
                log_weights = log_weights + twist
            raw.append(log_weights)
            weights = (never_nan(log_weights) if careful else log_weights).softmax(-1)
            chunk.append(Row(past, state, ancestors, weights))
            lineage.append(ancestors := resample(weights))
            past = [pick(x, ancestors, 1) for x in (state, *past[:-1])]
            twist = twist if twist is None else twist.gather(1, ancestors)
        return _Front(past, ancestors, twist), chunk, raw, lineage

    def _account(self, rows: Tensor, chunk: list[Row], raw: list[Tensor], peaks: Tensor) -> None:
        if not peaks.isfinite().all():
            self._diagnose(rows, torch.stack(raw), chunk)
            raw = [never_nan(x) for x in raw]
            peaks = torch.stack([x.amax(-1) for x in raw])
        weights = torch.stack([row.weights for row in chunk if row.weights is not None])
        self.sample_sizes[rows] = sizes = torch.linalg.vector_norm(weights, dim=-1) ** -2
        self.log_likelihood += float((peaks - (weights.amax(-1) * self.count).log()).sum())
        if (collapsed := sizes < 2).any() and self.count > 1:
            # One particle has it all, and the genealogy cannot show by how much.
            best = torch.stack(raw)[collapsed].topk(min(self.count, 3)).values
            self.variance += float((best[:, 0] - best[:, -1]).nan_to_num(0, 3.0).square().sum())

    def _diagnose(self, rows: Tensor, log_weights: Tensor, chunk: Sequence[Row]) -> None:
        undefined = (~(log_weights < math.inf)).double().mean(-1)
        hopeless = ~log_weights.isfinite().any(-1)
        failed = (undefined > _TOLERATED_NAN) | hopeless
        t, lane = (failed if failed.any() else undefined > 0).nonzero()[0].tolist()
        place = self.densities.where(int(rows[t, lane]))
        if not failed.any():
            if not self._warned:
                message = f"The density is NaN for a few particles at {place}; they got no weight."
                warnings.warn(message, FitWarning, stacklevel=2)
            self._warned = True
        elif undefined[t, lane] > 0:
            culprit = "density" if chunk[t].state[lane].isfinite().all() else "state"
            raise ModelError(
                f"The {culprit} is NaN or infinite at or just before {place}. Look for a root, "
                "logarithm or scale of a value that can turn negative, and clamp it or constrain "
                "the parameter; if the dynamics blow up, start from other parameter values."
            )
        else:
            raise DataError(
                f"No particle can explain the value at {place}. Correct it or mark it as missing "
                "with NaN, or give the measurement a distribution with wider support."
            )


class _Genealogy:
    """Estimates the variance of the log-likelihood from how fast groups of particles die out.

    Systematic resampling keeps the order, so a group stays a run of neighbours.
    """

    def __init__(self, lanes: int, count: int, device: torch.device) -> None:
        groups = min(max(count // 64, 4), _GROUPS, count)  # rounding blurs a small one
        self._start = (torch.arange(groups + 1, device=device) * count // groups).repeat(lanes, 1)
        self._bounds, self._age, self._count = self._start, 0, count
        self._ends: list[Tensor] = []

    def follow(self, lineage: Sequence[Tensor]) -> None:
        for ancestors in lineage:
            self._bounds = torch.searchsorted(ancestors, self._bounds)
            self._age += 1
            if self._age == _WINDOW:
                self._ends.append(self._bounds)
                self._bounds, self._age = self._start, 0

    def variance(self) -> float:
        def diversity(bounds: Tensor) -> Tensor:
            return 1 - (bounds.diff().double() / self._count).square().sum(-1)

        left = diversity(torch.stack([*self._ends, self._bounds])) / diversity(self._start)
        return float(-left.nan_to_num(0.0).clamp(1e-3, 1).log().sum())


def as_cloud(grid: Tensor, chunk: Sequence[Row], rows: int) -> Cloud:
    """A chunk without its padding."""
    inside = (grid < rows).reshape(-1)

    def joined(parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))[inside].transpose(0, 1)

    flat = chunk[0].state.new_ones(chunk[0].state.shape[:-1])
    weights = joined([flat if row.weights is None else row.weights for row in chunk])
    past = [joined(lag) for lag in zip(*(row.past for row in chunk))]
    state = joined([row.state for row in chunk])
    return Cloud(grid.reshape(-1)[inside], past, state, weights / weights.sum(0))


def filtered(particle_filter: ParticleFilter) -> Iterator[Cloud]:
    """The particles of each row, given the measurements up to it."""
    for grid, chunk in particle_filter:
        yield as_cloud(grid, chunk, particle_filter.densities.layout.rows)


def predicted(particle_filter: ParticleFilter, horizon: int, keep: int) -> Iterator[Cloud]:
    """The particles of each row, given the measurements up to `horizon` rows before it.

    At most `keep` of the filter's particles are moved on.
    """
    densities, grid = particle_filter.densities, particle_filter.grid
    layout = densities.layout
    past: Past = [blank(layout, grid.shape[1], particle_filter.count)] * layout.reach
    for rows, step in zip(grid[:horizon], steps_of(densities, grid)):
        state = step.draw(past)
        yield as_cloud(rows[None], [Row(past, state, None, None)], layout.rows)
        past = [state, *past[:-1]]
    lengths = grid.new_tensor(layout.lengths)
    ends = lengths.cumsum(0).repeat_interleave(lengths)
    for part, chunk in particle_filter:
        rows, past, state, weights = as_cloud(part, chunk, layout.rows)
        if not (inside := rows + horizon < ends[rows]).any():
            continue
        rows, weights, state = rows[inside], weights[:, inside], state[:, inside]
        past = [x[:, inside] for x in past]
        if keep < len(state):
            chosen = systematic(weights.mT, keep).mT
            *past, state = (pick(x, chosen, 0) for x in (*past, state))
            weights = torch.full_like(weights[:keep], 1 / keep)
        for _ in range(horizon):
            rows, past = rows + 1, [state, *past[:-1]]
            state = densities.at(rows).draw(past)
        yield Cloud(rows, past, state, weights)
