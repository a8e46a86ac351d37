"""The end of a long particle fit: the scores are too noisy, so the likelihood itself is asked."""

import dataclasses
import math
from typing import Any

from pyro_emid.estimators.particle.score import Survey
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.results.problem import Report, State

SLOW = 200
"""The sweeps after which a fit counts as long."""

_MOST = 4000  # sweeps
_CRAWLING = (
    "EM crawls: the last third of its work changed the likelihood by {:+.1f} ± {:.1f} nats. A "
    "noise scale may be heading for zero, or the data may say little about some parameter; give "
    "that one a prior or hold it fixed"
)


def watch(setup: Setup, state: State, report: Report) -> tuple[State, Report]:
    """Each time the work has grown by half, judge the gain by what it bought since the `mark`."""
    mark, spent = state["mark"], state["spent"]
    if spent < (SLOW if mark is None else 1.5 * mark["spent"]) or not state["surveys"]:
        return state, report
    # Not the newest point: the next iteration may yet take back the step to it.
    theta = Survey(*state["surveys"][-1]).theta
    result = setup.passes(theta).filter(look_ahead=True, most=2000, moments=False).run()
    height = result.log_likelihood + setup.log_prior(theta)
    here = {"spent": spent, "theta": theta, "height": height, "variance": result.variance}
    values = setup.space.unpack(theta)
    report = dataclasses.replace(report, values=values, log_likelihood=result.log_likelihood)
    if mark is None:
        return {**state, "mark": here}, report
    gained, error = height - mark["height"], math.sqrt(result.variance + mark["variance"])
    change: dict[str, Any] = {}
    if gained < -2 * error:
        here, state = {**mark, "spent": spent}, {**state, "theta": mark["theta"]}
        change = {"values": setup.space.unpack(mark["theta"]), "log_likelihood": None}
    # A fall well beyond the error shows unsteady steps, and says nothing of the distance left.
    left = max(gained, -gained - 2 * error - setup.tol, 0.0) + error / 2
    if left < setup.tol:
        change["gain"] = left
    elif (gained < error and error > 2 * setup.tol) or spent > _MOST:
        change["abort"] = _CRAWLING.format(gained, error)
    return {**state, "mark": here}, dataclasses.replace(report, **change)
