"""What the particle ascents of one fit share, and the E-step that they all take."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.expectation import Joint
from pyro_emid.estimators.particle.sampler import Renewal, Sampler, renewal
from pyro_emid.estimators.particle.score import Survey
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.results.problem import State
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.passes import Passes, collapses, proposal_of
from pyro_emid.smoothing.proposals import Proposal


class Height(NamedTuple):
    """The log-likelihood plus the log prior at `theta`, and the `passes` that measured it."""

    theta: Tensor
    value: float
    error: float
    passes: Passes


@dataclass(frozen=True)
class Setup:
    chain: ProgramChain
    space: ParameterSpace
    tol: float
    smoother: str
    particles: int | None
    optim: Any
    own_m_step: Callable[[Values, Tensor], Values] | None = None

    def passes(self, theta: Tensor) -> Passes:
        return Passes(self.chain.bind(self.space.unpack(theta)), self.particles)

    def joint(self, paths: Tensor) -> Joint:
        return Joint(self.chain, self.space, paths)

    def log_prior(self, theta: Tensor) -> float:
        return float(self.chain.log_prior(self.space.unpack(theta)))

    def height(self, theta: Tensor) -> Height:
        """By a small filter."""
        passes = self.passes(theta)
        try:
            pilot = passes.choose(look_ahead=True)
        except (DataError, ModelError):
            return Height(theta, -math.inf, 0.0, passes)
        value = pilot.log_likelihood + self.log_prior(theta)
        return Height(theta, value, min(math.sqrt(pilot.variance), 5.0), passes)

    def hopeless(self, passes: Passes) -> bool:
        """Whether nearly all the information is missing, so that EM would hardly move.

        So it is where the filter loses track, and where the fine steps of an `sde` pin its noise.
        """
        stepped = any(steps is not None for steps in self.chain.places.steps)
        return stepped or collapses(passes.on_track())

    def first_sampler(self, passes: Passes) -> Sampler:
        sampler = Sampler.first(self.chain.layout, self.smoother, self.particles)
        guided = passes.on_track().proposal.guided
        return dataclasses.replace(sampler, kind="guided") if guided else sampler

    def first_state(self, theta: Tensor, passes: Passes) -> State:
        sampler = self.first_sampler(passes)
        paths = sampler.begin(passes.on_track())
        return {"theta": theta, "paths": paths, "sampler": sampler.state()}

    def fresh_paths(self, theta: Tensor, sampler: Sampler) -> Tensor:
        densities = self.chain.bind(self.space.unpack(theta))
        proposal = proposal_of(sampler.kind, densities) or Proposal()
        return sampler.begin(ParticleFilter(densities, 1024, proposal))

    def survey(
        self, theta: Tensor, paths: Tensor, sampler: Sampler, burn: int, sweeps: int
    ) -> tuple[Survey, Joint, Tensor, Renewal]:
        """Sweep at `theta`; also return the last paths' Q and its slope, and the renewal."""
        layout, densities = self.chain.layout, self.chain.bind(self.space.unpack(theta))
        kernel, scores, kept = sampler.kernel(densities, paths), [], []
        for sweep in range(burn + sweeps):
            before, drawn = paths, kernel.sweep(densities, paths)
            paths = drawn[0]
            if sweep >= burn:
                joint = self.joint(drawn.flatten(0, 1))
                scores.append(
                    joint.scores(theta, sampler.windows(layout)).unflatten(0, drawn.shape[:2])
                )
                kept += (
                    [joint.paths] if (burn + sweeps - 1 - sweep) % max(4, sweeps // 4) == 0 else []
                )
        prior, some = joint.prior_score(theta), self.joint(torch.cat(kept))
        terms = len(some.paths) // sampler.draws * layout.rows
        complete = some.curvature(theta)
        found = score.survey(theta, torch.cat(scores), prior, complete, terms, sampler.draws)
        slope = scores[-1].mean((0, 1)).sum(0) + prior
        return found, joint, slope, renewal(layout, before, paths)
