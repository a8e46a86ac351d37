"""Which ascent a particle fit uses, and when it changes to another."""

import dataclasses
import math

from pyro_emid.estimators.particle.ascent import NewtonAscent
from pyro_emid.estimators.particle.drift import DriftAscent
from pyro_emid.estimators.particle.laplace import CorrectedAscent, laplace_gain, laplace_start
from pyro_emid.estimators.particle.ridge import RidgeAscent
from pyro_emid.estimators.particle.sampler import Sampler
from pyro_emid.estimators.particle.score import Survey
from pyro_emid.estimators.particle.search import other_hill, says_little
from pyro_emid.estimators.particle.setup import Height, Setup
from pyro_emid.estimators.particle.surface import SurfaceAscent
from pyro_emid.estimators.particle.watch import SLOW, watch
from pyro_emid.parameters import Values
from pyro_emid.results.problem import Report, State

_FEW_PARAMETERS = 64
_LAPLACE_PARAMETERS = 24  # beyond these, its maximum is dearer than a slow EM
_SEARCHED_PARAMETERS = 12
_SHORT = 256  # rows
_MANY = 30  # the iterations after which EM is taken to crawl
_DEAR = 4  # times the cost of the first sweeps
_FLAT = 0.92  # a rate of EM
_EARLY = 5  # the iteration at which a plateau is looked for


class ParticleAscent:
    """EM, until it is seen to be lost or to crawl. Then the Laplace maximum is corrected, or
    failing that a ridge or the surface of the likelihood is climbed, if that can be afforded.

    Where a local maximum is likely, a search for a higher one follows, and EM climbs that too.
    Beside the entries of the ascent in use, the state holds:

    - `lost`: whether EM is hopeless from the start, as when the filter loses track;
    - `route`: which ascent that is;
    - `tried`: whether the Laplace maximum has been tried;
    - `around`: where to search, while a search may still come;
    - `rival`: the first maximum, while a second is climbed.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._drift, self._corrected = DriftAscent(setup), CorrectedAscent(setup)
        self._surface, self._ridge = SurfaceAscent(setup), RidgeAscent(setup)
        # The user's own smoother or optimiser is for EM to use.
        self._free = setup.smoother == "auto" and setup.optim is None
        self._small = setup.own_m_step is None and setup.space.size <= _FEW_PARAMETERS
        self._em = NewtonAscent(setup) if self._small else self._drift

    def begin(self, values: Values) -> State:
        setup, theta = self._setup, self._setup.space.pack(values)
        passes = setup.passes(theta)
        state = self._em.begin(setup.first_state(theta, passes))
        lost = self._small and setup.hopeless(passes)
        searches = self._small and setup.space.size <= _SEARCHED_PARAMETERS
        around = (theta, setup.joint(state["paths"][:8]).curvature(theta)) if searches else None
        plan = {"lost": lost, "tried": not self._small, "iterations": 0, "mark": None}
        return {**state, **plan, "route": "em", "rival": None, "around": around}

    def step(self, state: State) -> tuple[State, Report]:
        return self._drift.step(state)

    def advance(self, state: State) -> tuple[State, Report]:
        state, report = self._climb(self._change_route(state))
        if report.gain < self._setup.tol or report.abort is not None:
            if (further := self._further(state, report)) is None:
                return state, report if state["rival"] is None else self._better(state, report)
            state, report = further, dataclasses.replace(report, gain=math.inf, abort=None)
        if state["rival"] is not None:  # a fit that is stopped now must not lose the first maximum
            values = self._setup.space.unpack(state["rival"][0])
            report = dataclasses.replace(report, values=values, log_likelihood=None)
        return state, report

    def _change_route(self, state: State) -> State:
        """Leave a plateau, which takes EM ages; or leave EM, where it is lost or crawls."""
        state = {**state, "iterations": state["iterations"] + 1}
        if state["iterations"] == _EARLY and state["around"] is not None and self._flat(state):
            other = other_hill(self._setup, state["theta"], state["around"], beyond_valley=False)
            state = state if other is None else {**state, **self._begin_at(other)}
        if not state["tried"] and (state["lost"] or self._crawls(state)):
            state = self._from_laplace(state)
        if self._small and self._free and state["route"] == "em" and self._labours(state):
            if (onward := self._along_ridge(state)) is not None:
                return onward
            surveys = [Survey(*kept) for kept in state["surveys"]]
            begun = self._surface.begin(state["theta"], surveys)
            state = (
                state if begun is None else {**state, **begun, "route": "surface", "tried": True}
            )
        return state

    def _crawls(self, state: State) -> bool:
        carried = self._setup.chain.carries and state["iterations"] > 2
        slow = carried or state["sampler"]["kind"] != "bootstrap" or _slow(state)
        return slow and self._setup.space.size <= _LAPLACE_PARAMETERS

    def _labours(self, state: State) -> bool:
        """Whether sweeps have become dear or many; asked only now and then, as it costs a pass."""
        due = state["iterations"] % _EARLY == 1 and len(state["surveys"]) > 1
        return due and (self._dear(state) or _slow(state))

    def _dear(self, state: State) -> bool:
        return self._setup.chain.carries or Sampler(**state["sampler"]).cost() >= _DEAR

    def _along_ridge(self, state: State) -> State | None:
        if not (self._small and self._free and state["route"] == "em") or self._dear(state):
            return None
        begun = self._ridge.begin(state, _slow(state)) if state["surveys"] else None
        return None if begun is None else {**state, **begun, "route": "ridge", "tried": True}

    def _climb(self, state: State) -> tuple[State, Report]:
        if state["route"] == "corrected":
            return self._corrected.advance(state)
        if state["route"] == "ridge":
            return self._ridge.advance(state)
        if state["route"] == "surface":
            return self._surface.advance(state)
        state, report = self._em.advance(state)
        if self._small and report.gain >= self._setup.tol and report.abort is None:
            return watch(self._setup, state, report)
        return state, report

    def _further(self, state: State, report: Report) -> State | None:
        """Where to go on from a climb that has ended, if anywhere."""
        setup, theta = self._setup, state["theta"]
        # So flat a direction can hide a gain from the scores, as when a noise heads for zero.
        few = setup.space.size <= _LAPLACE_PARAMETERS
        flat = few and not state["tried"] and report.diagnostics.get("em_rate", 0) > _FLAT
        gain = laplace_gain(setup, theta, state["paths"]) if flat else None
        if gain is not None and gain > setup.tol / 3:
            return self._from_laplace(state)
        if gain is None and (onward := self._along_ridge(state)) is not None:
            return onward
        # Where the bootstrap proposal is no use, the search's small filters can see nothing.
        sharp = state["lost"] or state["sampler"]["kind"] != "bootstrap"
        if state["around"] is None or (sharp and state["route"] != "em"):
            return None
        if setup.chain.layout.rows > _SHORT and not self._flat(state):
            return None
        if (other := other_hill(setup, theta, state["around"], beyond_valley=True)) is None:
            return None
        plan = {"lost": False, "tried": False, "iterations": 0, "around": None}
        return {**self._begin_at(other), **plan, "rival": (theta, report.gain, report.abort)}

    def _flat(self, state: State) -> bool:
        return state["route"] == "em" and says_little(self._setup, state["theta"], state["paths"])

    def _begin_at(self, point: Height) -> State:
        state = self._em.begin(self._setup.first_state(point.theta, point.passes))
        return {**state, "route": "em", "mark": None}

    def _better(self, state: State, report: Report) -> Report:
        """The second maximum only if it is clearly higher: the first is nearer to the start."""
        setup, (theta, gain, abort) = self._setup, state["rival"]
        first, second = (
            setup.passes(at).likelihood().log_likelihood + setup.log_prior(at)
            for at in (theta, state["theta"])
        )
        if second > first + 0.25:
            return report
        values = setup.space.unpack(theta)
        return dataclasses.replace(
            report, values=values, gain=gain, abort=abort, log_likelihood=None
        )

    def _from_laplace(self, state: State) -> State:
        setup = self._setup
        state = {**state, "tried": True}
        here = setup.height(state["theta"])
        if (point := laplace_start(setup, state["theta"], None if state["lost"] else here)) is None:
            return state
        if self._free:
            corrected = self._corrected.begin(point, here.value - 2 * here.error - 2)
            if corrected is not None:
                return {**state, **corrected, "route": "corrected"}
        there = setup.height(point.theta)
        if there.value < here.value + (0 if state["lost"] else 2 * here.error):
            return state
        return {**state, **self._begin_at(there)}


def _slow(state: State) -> bool:
    long = state["spent"] > SLOW or state["iterations"] > _MANY
    return (long and state["rate"] > 0.96) or state["spent"] > 3 * SLOW
