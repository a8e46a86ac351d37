"""The particle E-step: chains of smoothed paths, and the kernel that keeps them moving."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_emid.estimators.particle_passes import Passes, proposal_of, storable
from pyro_emid.smoothing.backward import backward_paths
from pyro_emid.smoothing.chain import Densities, Layout
from pyro_emid.smoothing.conditional import Kernel
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.proposals import Proposal, can_guide

_PATH_CELLS = 16_000  # chains times rows: enough that arithmetic outweighs the cost of a call
_BLOCK = 16
_MOST_PARTICLES = 64
_MOST_TRACED = 1024  # without backward sampling
_PAIR_DRAWS = 4


@dataclass(frozen=True)
class Sampler:
    """The settings of the kernel. They only grow, as the chains are seen to stick.

    Attributes:
        block: None for whole records.
        kind: The proposal.
        free: Whether the block length may still change.
    """

    particles: int
    block: int | None
    kind: str = "bootstrap"
    draws: int = 1
    free: bool = True

    @classmethod
    def first(cls, layout: Layout, smoother: str, particles: int | None) -> "Sampler":
        longest = max(layout.lengths)
        if any(layout.carried):
            enough = min(max(longest // 2, 64), _MOST_TRACED) if layout.sampled.any() else 2
            return cls(max(particles or enough, 2), None, draws=_PAIR_DRAWS, free=False)
        if smoother in ("backward", "marginal"):
            draws = _PAIR_DRAWS if smoother == "marginal" else 1
            return cls(max(particles or 32, 2), None, draws=draws, free=False)
        return cls(8, max(_BLOCK, 4 * layout.reach))

    def state(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def chains(self, layout: Layout) -> int:
        count = _PATH_CELLS // layout.rows
        return min(max(count, 4), 128, max(4, 2**14 // self.particles))

    def windows(self, layout: Layout) -> int:
        """Runs of rows long enough that only neighbours depend on each other."""
        if any(layout.carried):
            return 1
        return min(max(layout.rows // (self.block or 4 * _BLOCK), 1), 128)

    def begin(self, densities: Densities, proposal: Proposal, particles: int) -> Tensor:
        """Paths to start the chains from, by backward simulation."""
        first = ParticleFilter(densities, min(particles, storable(densities.layout)), proposal)
        paths = backward_paths(first, self.chains(densities.layout))[0]
        return paths.movedim(-1, 0).contiguous().movedim(0, -1)

    def kernel(self, densities: Densities, paths: Tensor) -> Kernel:
        proposal = proposal_of(self.kind, densities, paths.median(0).values)
        proposal = proposal or proposal_of("guided", densities) or Proposal()
        return Kernel(self.particles, self.block, proposal, self.draws)

    def retuned(self, layout: Layout, renewal: float, persistence: float) -> "Sampler":
        """Stronger settings if a sweep replaces few states, or leaves the scores much the same."""
        change: dict[str, Any] = {}
        if (
            renewal < 0.4
            and self.kind == "bootstrap"
            and self.particles >= 16
            and can_guide(layout)
        ):
            change = {"kind": "guided"}
        elif renewal < 0.5 and self.particles < (
            _MOST_TRACED if any(layout.carried) else _MOST_PARTICLES
        ):
            change = {"particles": 2 * self.particles}
        elif persistence > 0.7 and self.free and self.block and self.block < max(layout.lengths):
            change = {"block": 2 * self.block}
        return dataclasses.replace(self, **change)


def renewal(layout: Layout, before: Tensor, after: Tensor) -> float:
    """The share of rows whose continuous states a sweep replaced; 1 if there are none."""
    counted = layout.sampled & ~torch.tensor(layout.discrete, device=before.device)
    rows = counted.any(-1).sum()
    return (
        float(((before != after) & counted).any(-1).sum() / (rows * len(before))) if rows else 1.0
    )


def blocked_paths(passes: Passes, count: int) -> Tensor:
    """About `count` smoothed paths, from several sweeps of several chains."""
    densities, layout = passes.densities, passes.layout
    sampler = Sampler.first(layout, "blocked", None)
    paths = passes.smoothed_paths(-(-count // 16))
    kept = []
    for sweep in range(48):
        drawn = sampler.kernel(densities, paths).sweep(densities, paths)[0]
        if sweep < 16:
            sampler = sampler.retuned(layout, renewal(layout, paths, drawn), 0.0)
        elif sweep % 2:
            kept.append(drawn)
        paths = drawn
    return torch.cat(kept)
