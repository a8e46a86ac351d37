"""Which ascent a particle fit uses, and when it changes to another."""

import math

from torch import Tensor

from pyro_emid.estimators.particle_ascent import NewtonAscent, Setup
from pyro_emid.estimators.particle_drift import DriftAscent
from pyro_emid.estimators.particle_laplace import CorrectedAscent, laplace_start
from pyro_emid.estimators.particle_passes import Passes
from pyro_emid.parameters import Values
from pyro_emid.results.problem import Report, State

_FEW_PARAMETERS = 64
_LOST = 0.1  # the share of measured rows at which a filter that has lost track collapses
_SLOW = 150  # sweeps that EM would still need


class ParticleAscent:
    """EM; from the Laplace maximum if the start is hopeless, or once EM is seen to crawl."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._drift, self._corrected = DriftAscent(setup), CorrectedAscent(setup)
        self._small = setup.own_m_step is None and setup.space.size <= _FEW_PARAMETERS
        self._em = NewtonAscent(setup) if self._small else self._drift

    def begin(self, values: Values) -> State:
        theta = self._setup.space.pack(values)
        passes = self._setup.passes(theta)
        return self._em.begin(self._setup.first_state(theta, passes)) | {
            "lost": self._small and _is_lost(passes),
            "tried": not self._small,
        }

    def step(self, state: State) -> tuple[State, Report]:
        return self._drift.step(state)

    def advance(self, state: State) -> tuple[State, Report]:
        if not state["tried"] and (state["lost"] or self._crawls(state)):
            state = self._restart(state)
        return (self._corrected if "mode" in state else self._em).advance(state)

    def _crawls(self, state: State) -> bool:
        return state["needed"] > _SLOW or state["iterations"] > 60 or state["persistence"] > 0.9

    def _restart(self, state: State) -> State:
        setup = self._setup
        state = {**state, "tried": True}
        if (point := laplace_start(setup, state["theta"])) is None:
            return state
        height, error = self._height(state["theta"], setup.passes(state["theta"]))
        # The user's own smoother or optimiser is for EM to use.
        if setup.smoother == "auto" and setup.optim is None:
            corrected = self._corrected.begin(point, height - 2 * error - 2)
            if corrected is not None:
                return {**corrected, "tried": True}
        passes = setup.passes(point.theta)
        if self._height(point.theta, passes)[0] < height + (0 if state["lost"] else 2 * error):
            return state
        return {**state, **self._em.begin(setup.first_state(point.theta, passes))}

    def _height(self, theta: Tensor, passes: Passes) -> tuple[float, float]:
        try:
            pilot = passes.choose(look_ahead=True)
        except ValueError:
            return -math.inf, 0.0
        prior = float(self._setup.chain.log_prior(self._setup.space.unpack(theta)))
        return pilot.log_likelihood + prior, min(math.sqrt(pilot.variance), 5.0)


def _is_lost(passes: Passes) -> bool:
    pilot = passes.choose(look_ahead=False)
    measured = passes.layout.measured
    return float((pilot.sample_sizes[:-1][measured] < 2).double().mean()) > _LOST
