"""Particle EM: an E-step on chains of paths, an M-step on their Q, and over-relaxation.

Plain EM goes only a share of the way to the maximum, and that share differs by direction. Each
step is therefore stretched, direction by direction, towards the Newton step of `score.pool`. A
stretched step that loses likelihood is replaced by the plain one, as in the paper.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.estimators.optimise import maximise, whitener
from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.expectation import Joint
from pyro_emid.estimators.particle.sampler import Sampler
from pyro_emid.estimators.particle.score import Quadratic, Survey
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.results.problem import Report, State

_REMEMBERED = 16
_MOST_SWEEPS = 48
_PATIENCE = 10  # iterations at the most sweeps, before the noise is called too large
_FINEST = 0.1  # the share of `tol` that is aimed at first
_CHEAP = 600  # sweeps, over which the aim relaxes to all of it
_STALE = 0.3  # standard errors for each row, that the parameters move before paths are drawn anew


class NewtonAscent:
    """For models with few enough parameters that Q's curvature is cheap."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._layout = setup, setup.chain.layout

    def begin(self, state: State) -> State:
        fresh: State = {
            "surveys": [],
            "plain": None,
            "spent": 0,
            "rate": 0.0,
            "pace": tuple(_Pace()),
        }
        return {**state, **fresh, "origin": state["theta"], "stale": _STALE}

    def advance(self, state: State) -> tuple[State, Report]:
        setup, layout, theta = self._setup, self._layout, state["theta"]
        sampler, pace = Sampler(**state["sampler"]), _Pace(*state["pace"])
        here, joint, own_slope, renewed = setup.survey(
            theta, state["paths"], sampler, pace.burn, pace.sweeps
        )
        surveys = [Survey(*kept) for kept in state["surveys"]]
        boost, lost = _judge(surveys[-1], here, pace.boost) if surveys else (pace.boost, False)
        state = {**state, "spent": state["spent"] + sampler.cost() * (pace.burn + pace.sweeps)}
        if state["plain"] is not None and (lost or not _is_finite(here)):
            theta, paths, loss = state["plain"]
            pace = pace._replace(boost=max(boost / 2, 1.0))
            back = {"theta": theta, "paths": paths, "plain": None, "pace": tuple(pace)}
            return {**state, **back}, Report(setup.space.unpack(theta), loss, math.inf)
        if not _is_finite(here):
            return state, Report(setup.space.unpack(theta), math.nan, math.inf, abort=_NO_GRADIENT)

        surveys = [*surveys[1 - _REMEMBERED :], here]
        shape = score.pool(surveys, layout.rows)
        plain, height = maximise(joint.at, theta, shape.axes, optim=setup.optim, tol=0.02)
        stretch = 0.25 + 0.75 * shape.stretch()  # short, since paths that lag make steps overshoot
        move = stretch.clamp_max(boost) * shape.slope - own_slope @ shape.axes
        theta = plain + _within_reach(move, shape, plain, height, joint, layout.rows)
        signal, noise = shape.gain()
        gain = signal + noise if pace.sweeps >= 8 else math.inf
        if setup.tol * max(state["spent"] / _CHEAP, _FINEST) < gain < setup.tol:
            gain = math.inf  # go on while precision is cheap
        far = _is_far(here)
        following = pace.following(boost, stretch.max().item(), signal, noise, here, far)
        paths, origin = joint.paths[: len(state["paths"])], state["origin"]
        fallback = (plain, paths, -height) if boost > 1 else None
        travelled = torch.linalg.solve(shape.axes, theta - origin).norm()
        stale = state["stale"]
        if travelled > stale * layout.rows**0.5 and not far and len(surveys) > 2:
            # Blocks cannot free a long stretch of path from a mode that the old values favoured.
            fresh, origin = setup.fresh_paths(here.theta, sampler), theta
            if setup.joint(fresh).at(here.theta) > joint.at(here.theta):
                paths, surveys, gain = fresh, [], math.inf
                following = following._replace(burn=max(following.burn, 2))
            else:
                stale *= 3
        if (retuned := sampler.retuned(layout, renewed, here.persistence)) != sampler:
            gain = math.inf  # paths that stick agree with any parameters
        moved = {
            "theta": theta,
            "paths": paths,
            "origin": origin,
            "stale": stale,
            "plain": fallback,
            "surveys": [tuple(kept) for kept in surveys],
            "sampler": retuned.state(),
            "pace": tuple(following),
            "rate": (state["rate"] + 1 - shape.curvature.abs().min().item()) / 2,
        }
        diagnostics = {
            "sweeps": pace.burn + pace.sweeps,
            "over_relaxation": min(boost, stretch.max().item()),
            "em_rate": 1 - shape.curvature.abs().min().item(),
            "noise": noise,
            "renewal": renewed.share,
            "persistence": following.persistence,
            "block": sampler.block or max(layout.lengths),
            "particles": sampler.particles,
        }
        hopeless = following.stalled > _PATIENCE and gain >= setup.tol
        abort = _TOO_NOISY.format(signal + noise) if hopeless else None
        report = Report(setup.space.unpack(theta), -height, gain, None, abort, diagnostics)
        return {**state, **moved}, report


class _Pace(NamedTuple):
    """How much the next iteration samples, and how far it may stretch its step.

    Attributes:
        burn: Sweeps that are discarded, for the paths to forget the last parameters.
        stalled: The iterations so far at the most sweeps.
    """

    boost: float = 1.0
    burn: int = 0
    sweeps: int = 1
    persistence: float = 0.4
    stalled: int = 0

    def following(
        self, boost: float, stretch: float, signal: float, noise: float, found: Survey, far: bool
    ) -> "_Pace":
        persistence = self.persistence if math.isnan(found.persistence) else found.persistence
        sweeps = self.sweeps
        if not far and noise > signal / 3:
            sweeps = min(2 * sweeps, _MOST_SWEEPS)
        elif noise < signal / 30:
            sweeps = max(sweeps // 2, 1 if far else 2)
        # What the paths remember of the last parameters is stretched along with the step.
        amplified = min(boost, stretch) * (1 if far else 2)
        burn = math.log(amplified) / -math.log(min(max(persistence, 0.2), 0.9))
        stalled = self.stalled + (sweeps == _MOST_SWEEPS)
        return _Pace(min(boost, stretch), min(int(burn), 16), sweeps, persistence, stalled)


_NO_GRADIENT = (
    "Q has no finite gradient on the smoothed paths; look for a root or a power at exactly zero, "
    "and clamp its argument to a small positive number"
)
_TOO_NOISY = (
    "Monte Carlo noise hides the last {:.2g} nats, because the data says little about some "
    "parameter; raise tol, give that parameter a prior, or hold it fixed"
)


def _is_finite(found: Survey) -> bool:
    return bool(found.slope.isfinite().all() and found.missing.isfinite().all())


def _judge(last: Survey, here: Survey, boost: float) -> tuple[float, bool]:
    """The next limit on over-relaxation, and whether the last step lost likelihood."""
    move = here.theta - last.theta
    before, after = float(last.slope @ move), float(here.slope @ move)
    error = abs(float(move @ (last.noise + here.noise) @ move)) ** 0.5
    if before + after < -(1 + 2 * error):
        return max(boost / 2, 1.0), True
    if after < -0.5 * abs(before) - error:
        return max(boost / 2, 1.0), False
    # Far off, the chains still trail the parameters, and long steps would strand them.
    return boost * (1.15 if _is_far(here) else 2.0), False


def _is_far(found: Survey) -> bool:
    """Whether a plain EM step still gains several nats."""
    return float((found.slope @ whitener(found.complete)).square().sum()) / 2 > 2


def _within_reach(
    extra: Tensor, shape: Quadratic, plain: Tensor, height: float, joint: Joint, rows: int
) -> Tensor:
    """Shorten the stretch to where Q, whose `height` at `plain` is known, is about quadratic."""
    extra = extra * (0.5 * rows**0.5 / extra.norm()).clamp_max(1).nan_to_num(0.0)
    for _ in range(12):
        # Twice the fall of the quadratic, and a little.
        if height - joint.at(plain + shape.axes @ extra) < extra.square().sum() + 1:
            return shape.axes @ extra
        extra = extra / 2
    return 0 * plain
