"""Points away from a seeming maximum, where more may be gained than its derivatives show."""

import math
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_emid.estimators.programs.log_posterior import MOST_FOR_HESSIAN, Evaluation
from pyro_emid.optimising.maximise import whitener

_DOUBLINGS = 6
_TRIES = 12
_WORTH = 5.0  # nats of likelihood
_HOPELESS = 100.0  # nats
_UNFELT = 0.01  # nats of likelihood, over a move that costs the log posterior half a nat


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


def flat_coordinates(here: Evaluation, curvature: Tensor) -> list[int]:
    """Those on which the data has no hold here, whether or not a prior has."""
    own = here.rough_curvature.diagonal().abs() * here.scale**2
    steps = here.scale * own.clamp_min(1).rsqrt()  # a standard error, given the others
    if len(own) > MOST_FOR_HESSIAN:
        # The curvature is a guess. Scales are seldom in the large sites, so try the small ones.
        owners = here.posterior.space.owners()
        sizes = Counter(owners)
        up_to = {size: sum(n for n in sizes.values() if n <= size) for size in set(sizes.values())}
        small = [j for j, name in enumerate(owners) if up_to[sizes[name]] <= MOST_FOR_HESSIAN]
        return _unfelt(here, steps, small)
    errors = torch.linalg.vector_norm(whitener(curvature, floor=1e-14), dim=-1)
    # One that only trades off with others lies on a ridge, where the slope tells the truth.
    flat = ((errors > 3 * here.scale) & (own < 100)) | (own < 0.1)
    # A prior may have a maximum of its own on the plateau. It then falls to both sides.
    moves = torch.cat([steps.diag(), -steps.diag()])
    moved = here.posterior.log_priors(here.theta + moves).view(2, -1)
    held = moved.amax(0) < here.value - here.log_likelihood - 10 * _UNFELT
    others = _unfelt(here, steps, (held & ~flat).nonzero()[:, 0].tolist())
    return flat.nonzero()[:, 0].tolist() + others


def _unfelt(here: Evaluation, steps: Tensor, among: list[int]) -> list[int]:
    """The coordinates whose step leaves the likelihood as it is."""
    if not among:
        return []
    thetas = here.theta.repeat(len(among), 1)
    thetas[range(len(among)), among] += steps[among]
    likelihoods = here.posterior.values(thetas, here.found) - here.posterior.log_priors(thetas)
    changes = (likelihoods - here.log_likelihood).abs().tolist()
    return [j for j, change in zip(among, changes) if change < _UNFELT]


def _likelihood_slope(here: Evaluation, move: Tensor) -> float:
    """What the likelihood would gain over a short `move`, to first order."""
    before, after = here.posterior.log_priors(here.theta + torch.stack([-move, move]) / 2)
    return float(here.gradient @ move - (after - before))


def probe(here: Evaluation, j: int, start: Tensor, tol: float) -> Evaluation | None:
    """A promising point far along flat coordinate `j`, if there is one.

    A noise scale near zero, a probability near one, or a gain far under the data's units has
    almost no slope even where much is to be gained. So go both ways, by doubling and halving, to
    where the log posterior begins to change; and go back to where the fit started.
    """
    axis, own, slope = torch.zeros_like(here.theta), float(here.theta[j]), float(here.gradient[j])
    axis[j], real = 1, bool(here.posterior.space.is_real(axis.device)[j])
    # The others may have to follow, so count what they would gain.
    others = here.axes(reach=1 - axis * (1 - 1e-9))
    base, seen = promise(here, others), list[tuple[float, Evaluation]]()
    finest = 1 / 16 if real else 1  # a plain value may be a logarithm too

    def distance(reach: float) -> float:
        return float(here.scale[j]) * math.expm1(reach / 2) if real else reach

    def change(move: float, onward: float = 0.0) -> float:
        if (found := here.near(here.theta + move * axis)) is None:
            return -math.inf
        gained, of_likelihood = found.value - here.value, found.log_likelihood - here.log_likelihood
        beyond = False
        if tol / 3 < abs(gained) < _HOPELESS:
            # Where a noise all but vanishes, so do the gradient's digits.
            gained += min(promise(found, others) - base, 3 * abs(gained))
            # The far side of a hill may be level with the plateau, but it falls.
            beyond = of_likelihood + _likelihood_slope(found, onward * axis) < -1
        seen.append((gained, found))
        if beyond and gained <= 1 and of_likelihood > -1:
            return -math.inf
        # A prior may fall across the whole plateau, and still be outweighed beyond it.
        return gained if gained > 1 else max(gained, min(of_likelihood, 0.0))

    for sign in (1.0, -1.0) if slope >= 0 else (-1.0, 1.0):
        # A logarithm or logit may be saturated by hundreds; a plain value moves by factors.
        furthest = 2.0**_DOUBLINGS + (0 if real or sign * own > 0 else abs(own))
        flat, fallen, reach = 0.0, math.inf, 2.0
        for _ in range(_TRIES + int(furthest).bit_length()):
            move = sign * distance(reach)
            gained = change(move, sign * distance(reach + finest) - move)
            if gained > 1:
                return seen[-1][1]
            if gained > -1 and reach >= furthest:
                break
            if 1e-9 < gained < sign * slope * reach / 2 and not real:
                break  # it levels off, towards a maximum on the boundary
            flat, fallen = (reach, fallen) if gained > -1 else (flat, reach)
            if fallen - flat <= finest:
                break
            reach = min(2 * reach, furthest) if fallen == math.inf else (flat + fallen) / 2
    if abs(way := float(start) - own) > 0.3 * here.scale[j]:
        change(way)
    gained, best = max(seen, key=lambda pair: pair[0], default=(0.0, None))
    if gained > 2 * tol:
        return best
    # What the prior takes may be won back once the others have followed.
    likeliest = max((found for _, found in seen), key=lambda at: at.log_likelihood, default=here)
    return likeliest if likeliest.log_likelihood > here.log_likelihood + _WORTH else None
