"""Points away from a seeming maximum, where more may be gained than its derivatives show."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_emid.estimators.programs.log_posterior import Evaluation

_RUNGS = 20


def promise(here: Evaluation, axes: Tensor) -> float:
    """The gain of a Newton step, with unit curvature along `axes`."""
    return here.quadratic(axes).gain()[0]


def poll(here: Evaluation) -> Iterator[Evaluation]:
    """Along the Newton step and along each axis, far enough to clear a kink."""
    axes = here.axes()
    newton = axes @ here.quadratic(axes).step()
    moves = [length * newton for length in (1.0, 0.5, 2.0, 0.2)]
    for axis in axes.mT:
        uphill = axis * (axis @ here.gradient).sign()
        moves += [uphill, 0.3 * uphill, -0.5 * uphill]
    return (found for move in moves if (found := here.near(here.theta + move)))


def off_saddle(here: Evaluation, curvature: Tensor) -> Iterator[Evaluation]:
    """Along a direction that curves upwards, as from a start at which two regimes are alike."""
    axes = here.axes()
    values, vectors = torch.linalg.eigh((axes.mT @ curvature @ axes).nan_to_num(0.0, 0.0, 0.0))
    for length in (1.0, -1.0, 0.3, -0.3) if values[0] < -0.05 else ():
        if found := here.near(here.theta + length * axes @ vectors[:, 0]):
            yield found


def probe(here: Evaluation, j: int, start: Tensor, tol: float) -> Evaluation | None:
    """A promising point far along flat coordinate `j`, if there is one.

    A noise scale near zero, a probability near one, or a gain far under the data's units has
    almost no slope even where much is to be gained. So walk both ways until the log posterior
    falls or levels off, and back to where the fit started.
    """
    axis, own = torch.zeros_like(here.theta), float(here.theta[j])
    axis[j] = 1
    if here.posterior.space.is_real(axis.device)[j]:
        ladder = [float(here.scale[j]) * 4.0**k for k in range(_RUNGS)]
    else:
        ladder = [1.0, *(2.0 * k for k in range(1, _RUNGS))]
    walks = [ladder, [-length for length in ladder]]
    if abs(own) > ladder[-1]:  # so far out that only its middle range has any effect
        walks.append([math.copysign(size, own) - own for size in (16, 12, 8, 6, 4, 2, 1, 0)])
    if abs(way := float(start) - own) > 0.3 * here.scale[j]:
        walks.append([way * share for share in (0.5, 0.75, 1.0)])
    # The others may have to follow, so count what they would gain.
    others = here.axes(reach=1 - axis * (1 - 1e-9))
    best, record = None, here.value + promise(here, others) + tol
    for walk in walks:
        slope = abs(float(here.gradient[j])) * (abs(float(here.gradient[j])) > 1e-9)
        for move in walk:
            found = here.near(here.theta + move * axis)
            value = found.value + promise(found, others) if found else -math.inf
            if value > record:
                best, record = found, value
            elif not (found and value > record - 1) or abs(found.gradient[j]) < slope / 10:
                break
    return best
