"""Stochastic EM with averaging, for models with an M-step of their own or many parameters.

There is no curvature to say how far the maximum is. So the iterates of each period are averaged,
and the fit ends when the likelihood at that average gains no more on the period before.
"""

import math

import torch
from torch import Tensor

from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.estimators.particle.expectation import Joint
from pyro_emid.estimators.particle.sampler import Sampler, renewal
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.results.problem import Report, State

_FIRST_PERIOD = 8
_FEW_CELLS = 4000  # paths times rows
_DENSE = 64  # parameters up to which Q's whole curvature is computed
_FALL = 10.0  # nats, or times `tol` if that is more
_UNSTEADY = (
    "the likelihood stays well below its best so far, whose values are kept; give the parameters "
    "priors, or ask for more particles with num_particles"
)


class DriftAscent:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def begin(self, state: State) -> State:
        period = {"total": torch.zeros_like(state["theta"]), "count": 0, "period": _FIRST_PERIOD}
        return {**state, **period, "height": -math.inf, "best": None, "falls": 0}

    def step(self, state: State) -> tuple[State, Report]:
        """One sweep and one M-step."""
        setup, theta = self._setup, state["theta"]
        layout, sampler = setup.chain.layout, Sampler(**state["sampler"])
        values = setup.space.unpack(theta)
        densities = setup.chain.bind(values)
        drawn = sampler.kernel(densities, state["paths"]).sweep(densities, state["paths"])
        joint = setup.joint(drawn.flatten(0, 1))
        if setup.own_m_step is None:
            if len(theta) > _DENSE:  # such a Q is dear, and averaging makes up for few paths
                joint = setup.joint(joint.paths[: max(_FEW_CELLS // layout.rows, 4)])
            scales = self._scales(joint, theta)
            theta, height = maximise(joint.at, theta, scales, optim=setup.optim, tol=1e-3)
        else:
            theta = setup.space.pack(setup.own_m_step(values, joint.paths))
            height = float(joint.at(theta))
        if not math.isfinite(height):
            return state, Report(values, math.nan, math.inf, abort="the M-step found no finite Q")
        renewed = renewal(layout, state["paths"], drawn[0])
        moved = {
            "theta": theta,
            "paths": drawn[0],
            "sampler": sampler.retuned(layout, renewed, 0.0).state(),
        }
        report = Report(
            setup.space.unpack(theta), -height, math.inf, diagnostics={"renewal": renewed.share}
        )
        return {**state, **moved}, report

    def advance(self, state: State) -> tuple[State, Report]:
        setup = self._setup
        state, report = self.step(state)
        total, count = state["total"] + state["theta"], state["count"] + 1
        if count < state["period"] or report.abort:
            return {**state, "total": total, "count": count}, report
        mean = total / count
        values = setup.space.unpack(mean)
        prior = float(setup.chain.log_prior(values))
        likelihood = self._likelihood(mean, state["height"] - prior)
        height = likelihood + prior
        gain, abort = max(height - state["height"], 0.0), None
        # A clear fall shows unsteady steps, and says nothing of the distance left.
        if not height > state["height"] - max(_FALL, _FALL * setup.tol):
            gain, state = math.inf, {**state, "falls": state["falls"] + 1}
            abort = _UNSTEADY if state["falls"] > 1 else None
        if height < state["height"]:
            values, likelihood = setup.space.unpack(state["best"][0]), state["best"][1]
        else:
            state = {**state, "height": height, "best": (mean, likelihood)}
        period = {"total": torch.zeros_like(total), "count": 0, "period": math.ceil(1.5 * count)}
        return {**state, **period}, Report(
            values, report.loss, gain, likelihood, abort, report.diagnostics
        )

    def _likelihood(self, theta: Tensor, last: float) -> float:
        """By the pilot alone where its error is under `tol`, or cannot hide the gain on `last`."""
        passes = self._setup.passes(theta)
        pilot = passes.choose(look_ahead=False)
        gain = pilot.log_likelihood - last if math.isfinite(last) else 0.0
        if 2 * math.sqrt(pilot.variance) < max(self._setup.tol, gain / 2):
            return pilot.log_likelihood
        return passes.filter(most=2000).run().log_likelihood

    def _scales(self, joint: Joint, theta: Tensor) -> Tensor:
        if len(theta) <= _DENSE:
            return whitener(joint.curvature(theta))
        few = self._setup.joint(joint.paths[:2])
        power = few.scores(theta, min(64, joint.paths.shape[1])).square().sum(1).mean(0)
        # A weight that has no effect yet must not be given a huge step.
        return torch.diag((power + theta.abs().clamp_min(1) ** -2).rsqrt())
