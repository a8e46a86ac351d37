"""Particle filters at many parameter values side by side, for a model that can only be run."""

import math

from pyro_emid.estimators.programs.e_steps.base import Pass
from pyro_emid.lifting.compiling.chain import ProgramChain
from pyro_emid.parameters import Values
from pyro_emid.smoothing.lanes import blank
from pyro_emid.smoothing.particle.filter_rows import Front, filter_rows
from pyro_emid.smoothing.particle.proposals import Proposal
from pyro_emid.smoothing.particle.resampling import never_nan

_CELLS = 2**17  # lanes times particles times columns: a step that stays in the cache
_CHUNK = 8


class Filters:
    """Estimates of the likelihood of the first `rows`, by default of all.

    The log of an unbiased estimate is low by half its variance, which would draw a fit towards
    noisy sensors. So unless it must be `unbiased`, half of each row's variance is added back. A
    lane whose filter fails gets minus infinity, and leaves the others alone.
    """

    def __init__(
        self,
        chain: ProgramChain,
        particles: int,
        proposal: Proposal | None = None,
        rows: int | None = None,
        unbiased: bool = False,
    ) -> None:
        self._chain, self._particles, self._proposal = chain, particles, proposal or Proposal()
        self._measured, self._unbiased = chain.layout.measured[:rows].tolist(), unbiased
        self.lanes = max(_CELLS // (particles * max(chain.layout.width, 1)), 1)

    def run(self, values: Values, lanes: int, near: Pass | None) -> Pass:
        chain, layout = self._chain, self._chain.layout
        densities = chain.bind_each(values) if lanes > 1 else chain.bind(values)
        front = Front([blank(layout, lanes, self._particles)] * layout.reach)
        total = chain.setting.state.new_zeros(lanes)
        plan = [(t, flag, densities.at(t)) for t, flag in enumerate(self._measured)]
        for first in range(0, len(plan), _CHUNK):
            front, found = filter_rows(self._proposal, plan[first : first + _CHUNK], front, True)
            peaks = never_nan(found.log_weights).amax(-1)
            total = total + (peaks - (found.weights.amax(-1) * self._particles).log()).sum(0)
            if not self._unbiased:
                total = total + (found.weights.square().sum(-1) - 1 / self._particles).sum(0) / 2
        return Pass(total.nan_to_num(-math.inf, -math.inf, -math.inf))
