"""The search for a higher maximum. It only supplies a start, which the usual stages then climb.

A short record often has several maxima. Its likelihood is also cheap, so a population of parameter
values is evolved, and each generation is scored in one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.estimators.programs.e_steps.base import Likelihoods
from pyro_emid.estimators.programs.e_steps.filters import Filters
from pyro_emid.estimators.programs.e_steps.laplace import LaplaceEStep
from pyro_emid.estimators.programs.log_posterior import LogPosterior
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.lifting.structure import has_states
from pyro_emid.optimising.evolution import evolve
from pyro_emid.parameters import ParameterSpace
from pyro_emid.results.problem import Likelihood
from pyro_emid.smoothing.chain import lagged

_MOST_PARAMETERS = 12
_SHORT = 256  # rows
_ROWS = 128  # of the record, that a filter scores the candidates on
_PARTICLES = 32
_POPULATION, _FEWEST = 256, 24
_GENERATIONS = 12


class Search(NamedTuple):
    """`short` says whether the record is so short that other maxima are always looked for."""

    posterior: LogPosterior
    population: int
    short: bool

    @classmethod
    def of(
        cls, chain: ProgramChain, space: ParameterSpace, smooth: Likelihoods | None
    ) -> "Search | None":
        """None if it cannot be afforded. `smooth` is the E-step that the climb has used."""
        scorer: Likelihoods = Filters(chain, _PARTICLES, rows=_ROWS)
        population, short = _POPULATION, chain.layout.rows <= _SHORT
        if chain.carries and not has_states(chain):
            scorer, short = Filters(chain, 1, rows=_ROWS), True
        elif isinstance(smooth, LaplaceEStep):
            population //= 4
        elif smooth is not None:
            scorer, population, short = smooth, min(smooth.lanes // 4, population // 4), True
        if space.size > _MOST_PARAMETERS or population < _FEWEST:
            return None
        return cls(LogPosterior(chain, space, scorer), population, short)

    def other_start(
        self,
        theta: Tensor,
        start: Tensor,
        curvature: Tensor,
        measure: Callable[[Tensor], Likelihood],
        margin: float | None,
    ) -> Tensor | None:
        """A point that is higher than `theta`, or within `margin` of it and beyond a valley.

        Without a `margin` it is enough to leave a plateau: to find the foot of a hill, and of two
        that are equally high, as mirror images are, the nearer.

        Args:
            start: What the search spreads around. `curvature` gives it units.
            measure: The log posterior, more precisely than the search scores it.
        """
        here = measure(theta)
        for other in self._explore(start, curvature, roughly=margin is None):
            there = measure(other).value
            if there > here.value + 1 + 2 * here.error:
                return other
            near = margin is not None and there > here.value - margin
            if near and measure((theta + other) / 2).value < there - 1 - 2 * here.error:
                return other
        return None

    def _explore(self, start: Tensor, curvature: Tensor, roughly: bool) -> Tensor:
        chain, space = self.posterior.chain, self.posterior.space
        # One row's worth of standard error is a scale that owes nothing to units.
        scales = 1.5 * (curvature.diagonal().abs() / chain.layout.rows).rsqrt()
        scales = torch.minimum(scales.nan_to_num(1.0), 2 * start.abs().clamp_min(1))
        # Precise data makes that small, and its maxima many; so half spread by the values' sizes.
        sizes = (0.7 * torch.where(space.is_real(start.device), start.abs(), 1.0)).maximum(scales)
        points = start.new_empty((2, self.population, len(start))).normal_()
        points[1] *= sizes / scales

        def score(points: Tensor) -> Tensor:
            values = self.posterior.values(start + points * scales)
            return values - roughly * (points * scales / sizes).square().sum(1)

        settled = (1.5 if roughly else 0.25) * len(start)
        return start + evolve(score, points.flatten(0, 1), _GENERATIONS, settled)[0][:3] * scales


def on_plateau(chain: ProgramChain, space: ParameterSpace, theta: Tensor, paths: Tensor) -> bool:
    """Whether the measurements hardly tell states apart, as when noise explains them all."""
    layout = chain.layout
    step = chain.bind(space.unpack(theta)).at(torch.arange(layout.rows, device=theta.device))
    terms = step.log_emission(lagged(paths, layout.reach), paths)[:, layout.measured]
    return float(terms.var(0).mean()) < 0.05
