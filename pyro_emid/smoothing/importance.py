"""Importance sampling of paths from Laplace's approximation (Durbin and Koopman, 1997).

The mean weight is the likelihood over Laplace's. With the same noise at every parameter value the
paths move with the parameters, so that ratio is smooth. Time is linear in draws times rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.smoothing.banded import times, windows
from pyro_emid.smoothing.chain import Layout, standard_normal
from pyro_emid.smoothing.laplace import Laplace
from pyro_emid.smoothing.laplace_terms import Expansion

_CELLS = 2**20  # of the windows of all draws that are held at once
_BENDS = 16
_SETTLED = 0.02  # standard deviations
_BLOCK = 256  # rows


class Draws(NamedTuple):
    """Unconstrained paths, `(draws, rows, width)`, and each row's share of their log weights."""

    paths: Tensor
    log_weights: Tensor


def antithetic_noise(layout: Layout, pairs: int) -> Tensor:
    """`(2 * pairs, rows, width)`, each draw followed by its negative."""
    like = layout.measured.new_zeros((), dtype=torch.float64)
    noise = standard_normal((pairs, layout.rows, layout.width), like)
    return torch.stack([noise, -noise], 1).flatten(0, 1)


@torch.no_grad()
def draw(laplace: Laplace, noise: Tensor) -> Draws:
    """A path for each `(rows, width)` standard normal `noise`."""
    mode = windows(laplace.path, laplace.terms.layout.reach)
    here = Expansion(laplace.terms, mode)
    size = max(_CELLS // mode.numel(), 2)
    parts = [_draw(laplace, here, part) for part in noise.split(size)]
    paths, log_weights = (torch.cat(part) for part in zip(*parts))
    return Draws(paths, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf))


def _draw(laplace: Laplace, here: Expansion, noise: Tensor) -> Draws:
    terms, gaussian, d = laplace.terms, laplace.gaussian, noise.shape[-1]
    reach, mode = terms.layout.reach, here.window.detach()
    innovations = gaussian.innovations(noise)
    straight = windows(gaussian.run(innovations), reach)
    path, settled = _bent(laplace, here, innovations, straight)
    window = mode + windows(path, reach)
    log_weights = terms.log_density(window) - terms.log_density(mode)
    if not terms.sampled.all():  # a tie is no part of the model, and is held to its Gaussian
        aimed = here.residuals[:, :d] + times(here.slopes[:, :d], straight)
        excess = terms.residuals(window)[0].square() - aimed.square()
        log_weights = log_weights + torch.where(terms.sampled, 0.0, excess).sum(-1) / 2
    # Each row is set against its own quadratic, so that the weights of distant rows are unrelated.
    slope = laplace.gradient.clone()
    slope[:, :d] -= sum(part.roll(-lag, 0) for lag, part in enumerate(slope.split(d, -1)))
    quadratic = gaussian.squares(innovations, straight[..., d:]) / 2 - (slope * straight).sum(-1)
    return Draws(laplace.path + path, (log_weights + quadratic).masked_fill(~settled, -math.inf))


def _bent(
    laplace: Laplace, here: Expansion, innovations: Tensor, straight: Tensor
) -> tuple[Tensor, Tensor]:
    """The deviations from the mode, bent to follow nonlinear dynamics; and where that settled.

    With little process noise, a straight draw falls off the ridge that the dynamics leave. So each
    state is shifted for what its transition adds to the linearised one. The shift depends on the
    past alone, so the density of the draw is unchanged. All rows are shifted at once, in turns.
    """
    terms, gaussian, d = laplace.terms, laplace.gaussian, innovations.shape[-1]
    mode, slopes = here.window.detach(), here.slopes[:, :d].detach()
    origin = terms.residuals(mode)[0]
    carries = any(terms.layout.carried)
    # A tie's unit is far below the noise that reaches its column.
    unit = torch.where(terms.sampled, _SETTLED, 1e3 * _SETTLED)

    def remainder(window: Tensor) -> Tensor:
        return terms.residuals(mode + window)[0] - origin - times(slopes, window)

    window, last = straight, torch.zeros_like(innovations)
    for _ in range(_BENDS):
        past = window[..., d:]
        extra = remainder(torch.cat([times(gaussian.feedback(), past), past], -1))
        extra = torch.where(terms.sampled, extra, remainder(window)) if carries else extra
        extra = extra.nan_to_num(0.0, 0.0, 0.0).clamp(-1e12, 1e12)
        settled = ((extra - last).abs() < unit).all(-1)
        if settled.all():
            break
        shifted = innovations - gaussian.response(extra)
        window, last = windows(gaussian.run(shifted), terms.layout.reach), extra
    return window[..., :d], settled


class Correction(NamedTuple):
    """For each record or lane: the log of the mean weight, its variance, and the effective draws
    as a share of all, in its worst block."""

    value: Tensor
    variance: Tensor
    efficiency: Tensor


def correction(log_weights: Tensor, lengths: tuple[int, ...], whole: bool) -> Correction:
    """From `(draws, rows)` antithetic log weights.

    Weights on `whole` records are unbiased, but fade with their length. Otherwise a long record is
    cut into blocks, of which only neighbours are taken to depend on each other.
    """
    sums, owners, signs = [], [], []
    first = 0
    for record, length in enumerate(lengths):
        count = 1 if whole else max(length // _BLOCK, 1)
        ends = [first + length * i // count for i in range(count + 1)]
        spans = [(*pair, 1.0) for pair in zip(ends, ends[2:])] or [(*ends, 1.0)]
        spans += [(*pair, -1.0) for pair in zip(ends[1:-2], ends[2:-1])]
        sums += [span[:2] for span in spans]
        signs += [span[2] for span in spans]
        owners += [record] * len(spans)
        first += length
    device, draws = log_weights.device, len(log_weights)
    low, high = torch.tensor(sums, device=device).mT
    totals = torch.nn.functional.pad(log_weights.clamp_min(-1e4).cumsum(1), (1, 0))
    blocks, sign = totals[:, high] - totals[:, low], log_weights.new_tensor(signs)
    weights, owner = blocks.softmax(0), torch.tensor(owners, device=device)

    def by_record(parts: Tensor) -> Tensor:
        return parts.new_zeros((*parts.shape[:-1], len(lengths))).index_add_(-1, owner, parts)

    influence = by_record((weights.unflatten(0, (-1, 2)).sum(1) - 2 / draws) * sign)
    efficiency = 1 / (draws * weights.square().sum(0))
    efficiency = efficiency.masked_fill(blocks.amax(0) <= -1e3, 0.0)
    worst = efficiency.new_ones(len(lengths)).scatter_reduce(0, owner, efficiency, "amin")
    value = by_record((blocks.logsumexp(0) - math.log(draws)) * sign)
    return Correction(value, influence.square().sum(0), worst)
