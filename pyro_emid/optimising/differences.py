"""Curvature by differences of a gradient that is computed at many points at once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Gradients = Callable[[Tensor], Tensor]
"""From `(count, size)` moves to the gradients there; NaN where there is none."""

_SHORTEST, _AIM, _LONGEST = 1e-6, 1e-3, 0.1  # steps, in conditional standard errors
_RESCALINGS = 4


def coordinate_curvature(
    gradients: Gradients, here: Tensor, steps: Tensor, longest: Tensor
) -> Tensor:
    """Minus the Hessian, by forward differences whose `steps` are resized by what they find."""
    rows, pending = here.new_zeros(len(here), len(here)), torch.ones_like(here, dtype=torch.bool)
    for _ in range(_RESCALINGS):
        rows[pending] = (here - gradients(steps.diag()[pending])) / steps[pending, None]
        length = (steps * rows.diagonal().abs().sqrt()).nan_to_num(1e3 * _AIM, 1e3 * _AIM)
        pending = (length > _LONGEST) | ((length < _SHORTEST) & (steps < longest))
        if not pending.any():
            break
        resized = steps * (_AIM / length).clamp(1e-6, 1e6)
        steps = torch.where(pending, resized.minimum(longest), steps)
    rows = rows.nan_to_num(0.0, 0.0, 0.0)
    return (rows + rows.mT) / 2


def grouped_curvature(
    gradients: Gradients, here: Tensor, steps: Tensor, groups: Sequence[str]
) -> Tensor:
    """A diagonal stand-in, with one difference for each group of coordinates, such as a layer."""
    masks = here.new_tensor([[group == own for own in groups] for group in dict.fromkeys(groups)])
    signs = (torch.arange(len(here), device=here.device) ** 2 * 0.618 % 1 - 0.49).sign()
    lengths = masks @ steps / masks.sum(1)
    changes = (here - gradients(lengths[:, None] * masks * signs)).nan_to_num(0.0, 0.0, 0.0) * masks
    return ((changes.square().sum(1) / masks.sum(1)).sqrt() / lengths @ masks).diag()


def curvatures_along(gradients: Gradients, axes: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Minus the Hessian in the coordinates of `axes`, by forward and by backward differences."""
    moves = step * torch.stack([axes.mT, -axes.mT], 1).flatten(0, 1)
    found = gradients(torch.cat([moves, torch.zeros_like(moves[:1])])) @ axes
    forward, backward = (found[-1] - found[:-1:2]) / step, (found[1::2] - found[-1]) / step
    forward, backward = (
        a.where(a.isfinite(), b) for a, b in ((forward, backward), (backward, forward))
    )
    unit = torch.eye(len(axes), dtype=axes.dtype, device=axes.device)
    forward, backward = (side.where(side.isfinite(), unit) for side in (forward, backward))
    return (forward + forward.mT) / 2, (backward + backward.mT) / 2
