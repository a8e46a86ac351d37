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

        def trial(proposal: Proposal, spread: float) -> tuple[float, float, "Meter"]:
            """The height, the variance and the meter, if one particle's variance is `spread`."""
            most = affordable(bool(proposal.guided))

            def enough(spread: float) -> int:
                needed = max(math.ceil(spread / variance), 1000)
                return setup.particles or max(min(needed, most), _FEWEST)

            if most < _FEWEST and not insist:
                return -math.inf, math.inf, cls(setup, proposal, _FEWEST)
            # A small pilot may miss the rare particles that matter, and so misjudge its error.
            height, found = cls(setup, proposal, count := enough(spread))(theta)
            more = enough(max(spread, count * found))
            return height, found * count / more, cls(setup, proposal, more)

        height, found, meter = trial(pilot.proposal, pilot.count * pilot.variance)
        if pilot.proposal.guided and found > 2 * variance:
            # A guide looks at one mode. Where there are several, more particles may do better.
            other = trial(Proposal(), variance * affordable(False))
            if other[1] < found and other[0] > height - 3:
                height, found, meter = other
        return meter if insist or (found < NOISIEST and height > -math.inf) else None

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
