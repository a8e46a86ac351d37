"""The likelihood near a point, by a filter of a size that many passes can afford."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.proposals import Proposal

NOISIEST = 2.0
"""The largest variance of one pass that is put up with."""

_FEWEST = 256
_MOST_WORK = 10**8  # over the passes of one round


@dataclass(frozen=True)
class Meter:
    """Measures the log-likelihood plus the log prior."""

    setup: Setup
    proposal: Proposal
    count: int

    @classmethod
    def at(
        cls, setup: Setup, theta: Tensor, passes: int, variance: float, insist: bool = False
    ) -> "Meter | None":
        """For so many `passes` near `theta`, each with this `variance` if that can be afforded.

        None if they would be too noisy to use, unless we `insist`.
        """
        layout = setup.chain.layout

        def affordable(guided: bool) -> int:
            # Calling torch at a row costs as much as a thousand numbers. Guiding costs sixfold.
            work = _MOST_WORK // (passes * (6 if guided else 1))
            return min((work - 1000 * max(layout.lengths)) // (layout.rows * layout.width), 20_000)

        if affordable(False) < _FEWEST:
            return None
        try:
            pilot = setup.passes(theta).choose(look_ahead=True, passes=8)
        except (DataError, ModelError):
            return None
        most, spread = affordable(bool(pilot.proposal.guided)), pilot.count * pilot.variance

        def enough() -> "Meter":
            count = max(min(max(math.ceil(spread / variance), 1000), most), _FEWEST)
            return cls(setup, pilot.proposal, setup.particles or count)

        if not insist and (most < _FEWEST or spread > 10 * NOISIEST * enough().count):
            return None
        # A small pilot may miss the rare particles that matter, and so misjudge its error.
        larger = enough().count * enough()(theta)[1]
        spread = max(spread, larger)
        return enough() if insist or larger < NOISIEST * enough().count else None

    def filter(self, theta: Tensor) -> ParticleFilter:
        densities = self.setup.chain.bind(self.setup.space.unpack(theta))
        return ParticleFilter(densities, self.count, self.proposal, quiet=True)

    def __call__(self, theta: Tensor) -> tuple[float, float]:
        """The height and its variance."""
        try:
            result = self.filter(theta).run()
        except (DataError, ModelError, torch.linalg.LinAlgError):
            return -math.inf, 1.0
        # The log of an unbiased estimate is low by half its variance.
        bias = min(result.variance, NOISIEST) / 2
        return result.log_likelihood + bias + self.setup.log_prior(theta), result.variance + 1e-6
