"""The likelihood of a linear Gaussian program, from Pyro's own joint density."""

import math

import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample


def integrated(model, args, values):
    """The log-likelihood, and the mean and standard deviation of each other latent site.

    The log joint is quadratic in the latent values, so its Gaussian integral is exact. The priors
    of the sites in `values` are left out.
    """

    def trace(given):
        held = poutine.substitute(poutine.condition(model, {**values, **given}), values)
        return poutine.trace(held).get_trace(*args)

    shapes = {
        name: site["value"].shape
        for name, site in trace({}).nodes.items()
        if site["type"] == "sample" and not (site["is_observed"] or site_is_subsample(site))
    }
    sizes = [shape.numel() for shape in shapes.values()]

    def named(flat):
        return {
            n: x.reshape(shape) for (n, shape), x in zip(shapes.items(), flat.split(sizes or 1))
        }

    def log_joint(flat):
        return trace(named(flat)).log_prob_sum(lambda name, _: name not in values)

    if not sizes:
        return log_joint(torch.zeros(0)).item(), {}, {}
    zero = torch.zeros(sum(sizes), dtype=torch.float64)
    slope = torch.autograd.functional.jacobian(log_joint, zero)
    precision = -torch.autograd.functional.hessian(log_joint, zero, vectorize=True)
    mean = torch.linalg.solve(precision, slope)
    total = log_joint(mean) + (len(zero) * math.log(2 * math.pi) - precision.logdet()) / 2
    return total.item(), named(mean), named(precision.inverse().diagonal().sqrt())
