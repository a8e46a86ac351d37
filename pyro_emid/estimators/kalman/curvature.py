"""The second derivatives of a linear model's objective."""

import torch
from torch import Tensor

from pyro_emid.quasi_newton.surface import Coordinates
from pyro_emid.structures.linear.moments import Moments

_BATCH_NUMBERS = 2**21  # rows × states² × rows of the Hessian that are worked out at once


def information(moments: Moments, space: Coordinates, theta: Tensor) -> Tensor:
    """Minus the Hessian of log-likelihood plus log prior: the derivative of the exact score."""
    layout = moments.layout
    if not len(theta):
        return theta.new_zeros(0, 0)
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        values = space.unpack(theta)
        params = layout.public(values)
        score = moments.score(moments.expect(params))
        pairs = [(p, score[name]) for name, p in params.items() if p.requires_grad]
        if layout.priors:
            pairs.append((layout.log_prior(values), theta.new_ones(())))
        outputs, slopes = zip(*pairs)
        (gradient,) = torch.autograd.grad(outputs, theta, slopes, create_graph=True)
        unit = torch.eye(len(theta), dtype=theta.dtype, device=theta.device)
        batch = max(1, _BATCH_NUMBERS // (len(moments.rows.y) * layout.states**2))
        rows = [
            torch.autograd.grad(gradient, theta, part, retain_graph=True, is_grads_batched=True)[0]
            for part in unit.split(batch)
        ]
    hessian = torch.cat(rows)
    return -(hessian + hessian.mT) / 2


def complete_information(moments: Moments, space: Coordinates, theta: Tensor) -> Tensor:
    """Minus the Hessian of Q with the prior: the curvature that plain EM goes by."""
    layout = moments.layout
    at = moments.expect(layout.public(space.unpack(theta)))

    def height(theta: Tensor) -> Tensor:
        values = space.unpack(theta)
        return moments.q(at, layout.public(values)) + layout.log_prior(values)

    return -torch.autograd.functional.hessian(height, theta, vectorize=True)
