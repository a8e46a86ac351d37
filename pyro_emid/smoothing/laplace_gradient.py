"""The gradient of Laplace's likelihood in the parameters.

The likelihood is the joint density at the mode, less half the log determinant of the curvature.
Fisher's identity would give only part of its gradient, because the curvature moves with the mode.
One more banded solve carries that back to the parameters, by the implicit function theorem.
"""

import torch
from torch import Tensor

from pyro_emid.smoothing.banded import BandedGaussian, windows
from pyro_emid.smoothing.chain import Densities
from pyro_emid.smoothing.laplace import Laplace
from pyro_emid.smoothing.laplace_terms import Expansion, Terms

_ACCURACY = 0.03  # of the term that the curvature's movement adds, itself a correction


@torch.enable_grad()
def likelihood_gradient(laplace: Laplace, densities: Densities, theta: Tensor) -> Tensor:
    """The gradient in `theta`, from which `densities` was computed at the mode's parameters."""
    terms = Terms(densities, laplace.terms.form)
    reach, gaussian = terms.layout.reach, laplace.gaussian
    here = Expansion(terms, windows(laplace.path, reach), graph=True)

    # Has the first derivatives of the likelihood, the window being held still. The weights are
    # slopes @ covariance, formed in local coordinates, where nothing cancels.
    blocks, count = gaussian.blocks, here.slopes.shape[-2]
    weights = blocks.root[:, :count] @ gaussian.local_covariance @ blocks.basis.mT
    surrogate = terms.log_density(here.window).sum()
    surrogate = surrogate - (weights * here.slopes * here.normal[..., None]).sum()
    if here.general_curvature is not None:
        surrogate = surrogate - (gaussian.covariance() * here.general_curvature).sum() / 2
    direct, pull = _gradients(surrogate, theta, here.window)

    pull = pull.nan_to_num(0.0, 0.0, 0.0)
    response = (laplace.pinned or gaussian).step(pull)
    indirect, undone = _gradients((response * here.gradient).sum(), theta, here.window)
    # The solve calls for the Hessian. Form it only if the curvature at hand leaves much undone.
    left = (pull + undone).nan_to_num(0.0, 0.0, 0.0)
    rough = (gaussian.step(left) * left).sum() > _ACCURACY**2 * (response * pull).sum() + 1e-12
    if rough and not laplace.pinned and (exact := BandedGaussian(here.exact())).positive:
        (indirect,) = _gradients((exact.step(pull) * here.gradient).sum(), theta)
    return direct + indirect


def _gradients(total: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
