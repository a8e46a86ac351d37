"""The `Ascent` of estimators whose E-step gives the exact log-likelihood."""

import math

from pyro_emid.parameters import Values
from pyro_emid.quasi_newton.climber import QuasiNewton
from pyro_emid.results.problem import Report, State


class AcceleratedEM:
    """`advance` takes an iteration of `climber`, and `step` the plain EM iteration behind it."""

    def __init__(self, climber: QuasiNewton) -> None:
        self._climber, self.iterate = climber, climber.iterate

    def begin(self, values: Values) -> State:
        return self._climber.begin(values)

    def step(self, state: State) -> tuple[State, Report]:
        iteration = self.iterate(state["values"])
        return self.begin(iteration.updated), Report(iteration.updated, iteration.loss, math.inf)

    def advance(self, state: State) -> tuple[State, Report]:
        state, progress = self._climber.advance(state)
        return state, Report(*progress)
