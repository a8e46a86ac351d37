"""Angles, whose values a whole turn apart are the same."""

import math

import torch
from torch import Tensor


def wrapped(angles: Tensor) -> Tensor:
    """Between minus and plus pi."""
    return (angles + math.pi).remainder(math.tau) - math.pi


def gathered(angles: Tensor, weights: Tensor | float = 1.0, centre: Tensor | None = None) -> Tensor:
    """Each within half a turn of `centre`, by default the mean direction over the first axis."""
    if centre is None:
        sine, cosine = ((weights * part).nansum(0) for part in (angles.sin(), angles.cos()))
        centre = torch.atan2(sine, cosine)
    return centre + wrapped(angles - centre)
