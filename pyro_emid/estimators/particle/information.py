"""The observed information of a particle fit."""

import math

import torch
from torch import Tensor

from pyro_emid.errors import DataError, ModelError, warn
from pyro_emid.estimators.particle import score
from pyro_emid.estimators.particle.laplace import trusted_point
from pyro_emid.estimators.particle.ridge import Walker, has_ridges
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.estimators.particle.surface import Surface, first_axes, meter_at
from pyro_emid.results.problem import Blur
from pyro_emid.smoothing.lookahead import from_laplace
from pyro_emid.smoothing.particle_filter import ParticleFilter
from pyro_emid.smoothing.proposals import Proposal

_PRECISION = 0.06  # of each curvature, so half that of its standard error
_MOST_WORK = 10**7  # paths times rows
_SWEEPS = 24


def observed_information(setup: Setup, theta: Tensor) -> tuple[Tensor, Blur]:
    """By Louis' identity, with its Monte Carlo error.

    Where nearly all of the information is missing, the identity is lost in noise. Along such an
    axis the curvature is measured instead, from the slopes one standard error to either side;
    or, where the process noise is so low that the path is nearly Gaussian, by Laplace's method.
    Along a ridge, and where the paths stick or are dear, it is measured from the likelihood itself.
    """
    layout, passes = setup.chain.layout, setup.passes(theta)
    hopeless = setup.hopeless(passes)
    if hopeless and (other := _by_laplace(setup, theta, None)) is not None:
        return other
    sampler = setup.first_sampler(passes)
    paths = sampler.begin(passes.filter())  # a pilot may slip a mode, where a path then sticks
    for _ in range(4):
        found, joint, _, renewed = setup.survey(theta, paths, sampler, 2, 3)
        paths = joint.paths[: len(paths)]
        sampler = sampler.retuned(layout, renewed, found.persistence)
    shape = score.pool([found], layout.rows)
    # Paths that stick agree with any parameters, which would pass for precise knowledge of them.
    stuck = renewed.share < 0.35 or found.persistence > 0.85
    flat = stuck or shape.curvature.min() < 0.1
    if (
        flat
        and not hopeless
        and (other := _by_laplace(setup, theta, None if stuck else paths)) is not None
    ):
        return other
    dear = hopeless or setup.chain.carries
    if (stuck or dear) and (other := _by_surface(setup, theta, shape)) is not None:
        return other
    if stuck:
        warn(
            "The smoothed paths mix slowly in this model, so the standard errors may be too "
            "small. Check them with `profile` or `bootstrap`."
        )
    cost = _SWEEPS * len(paths) * layout.rows * sampler.cost() * max(len(theta) / 6, 1)
    rounds = max(int(_MOST_WORK / cost), 4)

    def survey(at: Tensor, start: Tensor) -> tuple[score.Survey, Tensor]:
        found, joint, *_ = setup.survey(at, start, sampler, _SWEEPS // 3, _SWEEPS)
        return found, joint.paths[: len(start)]

    surveys = []
    for _ in range(min(rounds // 4, 4)):
        found, paths = survey(theta, paths)
        surveys.append(found)
    shape = score.pool(surveys, layout.rows)
    axes, curvature, variance = shape.axes, torch.diag(shape.curvature), shape.doubt.square()
    axes, unsettled = axes.clone(), torch.ones_like(shape.curvature)
    if has_ridges(setup, theta, shape, paths) and (
        walker := Walker.at(setup, theta, shape, sampler)
    ):
        for axis in walker.ridges:
            tangent, top = walker.bend(theta, axis)
            if math.isfinite(top.doubt):
                axes[:, axis] = tangent
                variance[axis] = variance[:, axis] = unsettled[axis] = 0.0
                curvature[axis, axis], variance[axis, axis] = top.curvature, top.doubt
    for _ in range(rounds // 2):
        errors = variance.diagonal().sqrt() * unsettled
        sizes = torch.maximum(curvature.diagonal(), errors).clamp_min(1e-12)
        worst = int((errors / sizes).argmax())
        if errors[worst] < _PRECISION * sizes[worst]:
            break
        length = min(float(sizes[worst].rsqrt()), 0.3 * layout.rows**0.5)
        low, high = (survey(theta + side * length * axes[:, worst], paths)[0] for side in (-1, 1))
        column = (low.slope - high.slope) @ axes / (2 * length)
        spread = (axes * ((low.noise + high.noise) @ axes)).sum(0).abs() / (2 * length) ** 2
        if not (column.isfinite().all() and spread.isfinite().all()):
            break
        share = variance[worst] / (variance[worst] + spread)
        curvature[worst] = curvature[:, worst] = torch.lerp(curvature[worst], column, share)
        variance[worst] = variance[:, worst] = variance[worst] * (1 - share)
    return _from_axes(axes, curvature, variance)


def _from_axes(axes: Tensor, curvature: Tensor, variance: Tensor) -> tuple[Tensor, Blur]:
    back = torch.linalg.inv(axes)
    return back.mT @ curvature @ back, Blur(back, variance)


def _by_surface(setup: Setup, theta: Tensor, shape: score.Quadratic) -> tuple[Tensor, Blur] | None:
    """From the likelihood itself around `theta`, if that can be afforded."""
    if (meter := meter_at(setup, theta)) is None:
        return None
    axes = first_axes(shape)
    for _ in range(4):
        found = [Surface.around(meter, theta, axes)]
        following, settled = found[0].rescaled(axes, shape.axes)
        if settled:
            break
        axes = following
    else:
        found = [Surface.around(meter, theta, axes)]
    while len(found) < 3 and found[0].doubt.max() > len(found) * (3 * _PRECISION) ** 2:
        found.append(Surface.around(meter, theta, axes))
    curvature = torch.stack([surface.curvature for surface in found]).mean(0)
    return _from_axes(axes, curvature, found[0].doubt / len(found))


def _by_laplace(setup: Setup, theta: Tensor, paths: Tensor | None) -> tuple[Tensor, Blur] | None:
    """Laplace's information, if a particle filter finds his likelihood nearly right."""
    if (point := trusted_point(setup, theta, paths)) is None:
        return None
    try:
        proposal = Proposal.guiding(setup.chain.layout, from_laplace(point.laplace))
        for count in (256, 2048):
            check = ParticleFilter(setup.passes(theta).densities, count, proposal, quiet=True).run()
            if check.variance < 0.5:
                break
    except (DataError, ModelError, torch.linalg.LinAlgError):
        return None
    allowed = 1 + 0.01 * int(setup.chain.layout.measured.sum())
    if abs(check.log_likelihood - point.log_likelihood) > allowed or check.variance > 0.5:
        return None
    information = point.information()
    return information, Blur.none(information)
