"""Which ascent a particle fit uses, and when it changes to another."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError
from pyro_emid.estimators.particle.ascent import NewtonAscent, Setup
from pyro_emid.estimators.particle.drift import DriftAscent
from pyro_emid.estimators.particle.laplace import CorrectedAscent, laplace_gain, laplace_start
from pyro_emid.estimators.particle.passes import collapses
from pyro_emid.estimators.particle.search import explore
from pyro_emid.parameters import Values
from pyro_emid.results.problem import Report, State
from pyro_emid.smoothing.chain import lagged

_FEW_PARAMETERS = 64
_SEARCHED_PARAMETERS = 12
_SHORT = 256  # rows
_SLOW, _MANY = 200, 30  # the sweeps, or iterations, after which EM is taken to crawl
_FLAT = 0.92  # a rate of EM
_EARLY = 5  # the iteration at which a plateau is looked for
_MOST = 4000  # sweeps
_CRAWLING = (
    "EM crawls: the last third of its work gained {:.1f} ± {:.1f} nats. A noise scale may be "
    "heading for zero, or the data may say little about some parameter; give that one a prior or "
    "hold it fixed"
)


class ParticleAscent:
    """EM; from the Laplace maximum if the start is hopeless, or once EM is seen to crawl.

    Where a local maximum is likely, a search for a higher one follows, and EM climbs that too.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._drift, self._corrected = DriftAscent(setup), CorrectedAscent(setup)
        self._small = setup.own_m_step is None and setup.space.size <= _FEW_PARAMETERS
        self._em = NewtonAscent(setup) if self._small else self._drift

    def begin(self, values: Values) -> State:
        setup, theta = self._setup, self._setup.space.pack(values)
        passes = setup.passes(theta)
        state = self._em.begin(setup.first_state(theta, passes))
        lost = self._small and collapses(passes.on_track())
        searches = self._small and setup.space.size <= _SEARCHED_PARAMETERS
        around = (theta, setup.joint(state["paths"][:8]).curvature(theta)) if searches else None
        plan = {"lost": lost, "tried": not self._small, "iterations": 0, "mark": None}
        return {**state, **plan, "rival": None, "around": around}

    def step(self, state: State) -> tuple[State, Report]:
        return self._drift.step(state)

    def advance(self, state: State) -> tuple[State, Report]:
        state = {**state, "iterations": state["iterations"] + 1}
        if (
            state["iterations"] == _EARLY
            and state["around"] is not None
            and self._says_little(state)
        ):
            other = self._other_hill(state, beyond_valley=False)  # EM takes ages off a plateau
            state = state if other is None else {**state, **self._begin_at(other)}
        if not state["tried"] and (state["lost"] or _crawls(state)):
            state = self._restart(state)
        if "mode" in state:
            state, report = self._corrected.advance(state)
        else:
            state, report = self._em.advance(state)
            if self._small and report.gain >= self._setup.tol and report.abort is None:
                state, report = self._watch(state, report)
        if report.gain >= self._setup.tol and report.abort is None:
            return state, report
        if not state["tried"] and report.diagnostics.get("em_rate", 0) > _FLAT:
            # So flat a direction can hide a gain from the scores, as when a noise heads for zero.
            state = {**state, "tried": True}
            if laplace_gain(self._setup, state["theta"], state["paths"]) > self._setup.tol / 3:
                return self._restart(state), dataclasses.replace(report, gain=math.inf, abort=None)
        if state["rival"] is not None:
            return state, self._better(state, report)
        if state["around"] is not None and (other := self._other_hill(state)) is not None:
            fresh = self._begin_at(other)
            rival = state["theta"], report.gain, report.abort
            plan = {"lost": False, "tried": False, "iterations": 0}
            state = {**fresh, **plan, "around": None, "rival": rival}
            return state, dataclasses.replace(report, gain=math.inf, abort=None)
        return state, report

    def _begin_at(self, theta: Tensor) -> State:
        state = self._em.begin(self._setup.first_state(theta, self._setup.passes(theta)))
        return {**state, "mark": None}

    def _watch(self, state: State, report: Report) -> tuple[State, Report]:
        """In a long fit the scores are too noisy to judge by; the likelihood itself is asked."""
        setup, mark, spent = self._setup, state["mark"], state["spent"]
        if spent < (_SLOW if mark is None else 1.5 * mark["spent"]):
            return state, report
        result = (
            setup.passes(state["theta"]).filter(look_ahead=True, most=2000, moments=False).run()
        )
        height = result.log_likelihood + self._log_prior(state["theta"])
        here = {
            "spent": spent,
            "theta": state["theta"],
            "height": height,
            "variance": result.variance,
        }
        report = dataclasses.replace(report, log_likelihood=result.log_likelihood)
        if mark is None:
            return {**state, "mark": here}, report
        gained, error = height - mark["height"], math.sqrt(result.variance + mark["variance"])
        change: dict[str, Any] = {}
        if gained < -2 * error:
            state = {**state, "theta": mark["theta"]}
            change = {"values": setup.space.unpack(mark["theta"]), "log_likelihood": None}
        if max(gained, 0.0) + error / 2 < setup.tol:
            change["gain"] = max(gained, 0.0) + error / 2
        elif (gained < error and error > 2 * setup.tol) or spent > _MOST:
            change["abort"] = _CRAWLING.format(gained, error)
        return {**state, "mark": here}, dataclasses.replace(report, **change)

    def _other_hill(self, state: State, beyond_valley: bool = True) -> Tensor | None:
        """A point that is higher than this maximum, or nearly as high and beyond a valley."""
        setup, theta = self._setup, state["theta"]
        if "mode" in state and state["lost"]:  # small filters can see nothing in such a model
            return None
        if setup.chain.layout.rows > _SHORT and not self._says_little(state):
            return None
        height, error = self._height(theta)
        for other in explore(setup.chain, setup.space, *state["around"]):
            there, _ = self._height(other)
            if there > height + 1 + 2 * error:
                return other
            near = beyond_valley and there > height - 3
            if near and self._height((theta + other) / 2)[0] < there - 1 - 2 * error:
                return other
        return None

    def _says_little(self, state: State) -> bool:
        """Whether the measurements hardly tell states apart, as when noise explains them all."""
        setup = self._setup
        if "mode" in state:
            return False
        step = setup.chain.bind(setup.space.unpack(state["theta"])).at(
            torch.arange(setup.chain.layout.rows, device=state["theta"].device)
        )
        past = lagged(state["paths"], setup.chain.layout.reach)
        terms = step.log_emission(past, state["paths"])[:, setup.chain.layout.measured]
        return float(terms.var(0).mean()) < 0.05

    def _better(self, state: State, report: Report) -> Report:
        """The second maximum only if it is clearly higher: the first is nearer to the start."""
        setup, (theta, gain, abort) = self._setup, state["rival"]
        first, second = (
            setup.passes(at).likelihood().log_likelihood + self._log_prior(at)
            for at in (theta, state["theta"])
        )
        if second > first + 0.25:
            return report
        values = setup.space.unpack(theta)
        return dataclasses.replace(
            report, values=values, gain=gain, abort=abort, log_likelihood=None
        )

    def _restart(self, state: State) -> State:
        setup = self._setup
        state = {**state, "tried": True}
        if (point := laplace_start(setup, state["theta"])) is None:
            return state
        height, error = self._height(state["theta"])
        # The user's own smoother or optimiser is for EM to use.
        if setup.smoother == "auto" and setup.optim is None:
            corrected = self._corrected.begin(point, height - 2 * error - 2)
            if corrected is not None:
                return {**state, **corrected}
        if self._height(point.theta)[0] < height + (0 if state["lost"] else 2 * error):
            return state
        return {**state, **self._begin_at(point.theta)}

    def _height(self, theta: Tensor) -> tuple[float, float]:
        """Log-likelihood plus log prior by a small filter, and its error."""
        try:
            pilot = self._setup.passes(theta).choose(look_ahead=True)
        except (DataError, ModelError):
            return -math.inf, 0.0
        return pilot.log_likelihood + self._log_prior(theta), min(math.sqrt(pilot.variance), 5.0)

    def _log_prior(self, theta: Tensor) -> float:
        return float(self._setup.chain.log_prior(self._setup.space.unpack(theta)))


def _crawls(state: State) -> bool:
    sharp = state["sampler"]["kind"] != "bootstrap"
    long = state["spent"] > _SLOW or state["iterations"] > _MANY
    return sharp or (long and state["rate"] > 0.96) or state["spent"] > 3 * _SLOW
