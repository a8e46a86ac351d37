"""ABEM's objective, Laplace's likelihood plus the log prior, with its gradient and curvature."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_emid.errors import ModelError
from pyro_emid.estimators.optimise import whitener
from pyro_emid.parameters import ParameterSpace
from pyro_emid.smoothing.banded import BandedGaussian, Blocks, windows
from pyro_emid.smoothing.chain import Chain
from pyro_emid.smoothing.laplace import Laplace, approximate
from pyro_emid.smoothing.laplace_gradient import likelihood_gradient
from pyro_emid.smoothing.laplace_search import best_mode
from pyro_emid.smoothing.laplace_terms import Expansion, Form, Terms

_TRIAL_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at `theta`, a vector in the coordinates of `space`."""

    chain: Chain
    space: ParameterSpace
    theta: Tensor
    laplace: Laplace
    log_likelihood: float
    value: float

    @classmethod
    @torch.no_grad()
    def at(
        cls,
        chain: Chain,
        space: ParameterSpace,
        theta: Tensor,
        path: Tensor | None = None,
        form: Form | None = None,
    ) -> "Point":
        """Search for the mode from `path`, or from nothing."""
        values = space.unpack(theta := theta.detach())
        if path is None:
            laplace = best_mode(chain.bind(values))
        else:
            laplace = approximate(chain.bind(values), path, iterations=_TRIAL_ITERATIONS, form=form)
        likelihood = laplace.log_likelihood()
        value = likelihood + float(chain.log_prior(values))
        return cls(chain, space, theta, laplace, likelihood, value)

    def near(self, theta: Tensor, afresh: bool = False) -> "Point | None":
        """The point at `theta`, searched for from this one's path; None if the model diverges."""
        start = () if afresh else (self.laplace.path, self.laplace.terms.form)
        try:
            point = Point.at(self.chain, self.space, theta, *start)
        except (ModelError, torch.linalg.LinAlgError):
            return None
        return point if math.isfinite(point.value) else None

    @cached_property
    @torch.enable_grad()
    def gradient(self) -> Tensor:
        """Of `value`, in `theta`."""
        theta = self.theta.clone().requires_grad_()
        values = self.space.unpack(theta)
        gradient = likelihood_gradient(self.laplace, self.chain.bind(values), theta)
        if (prior := self.chain.log_prior(values)).requires_grad:
            gradient = gradient + torch.autograd.grad(prior, theta)[0]
        return gradient

    @cached_property
    def gauss_newton(self) -> Tensor:
        """A cheap positive stand-in for minus the Hessian.

        It squares the residuals' sensitivities to `theta`, less what the path can absorb. For
        noise scales that is within a factor of two of the average information.
        """
        moved = self._sensitivities().nan_to_num(0.0, 0.0, 0.0)
        root, layout = self.laplace.root[:, : moved.shape[1]], self.chain.layout
        if not (terms := self.laplace.terms).all_normal:  # or one outlier would outweigh the rest
            discount = Expansion(terms, windows(self.laplace.path, layout.reach)).discount
            moved, root = moved * discount, root * discount
        absorbed = BandedGaussian(Blocks.from_root(root, layout.width)).solve(root.mT @ moved)
        left = moved - root @ windows(absorbed.permute(2, 0, 1), layout.reach).permute(1, 2, 0)
        prior = torch.autograd.functional.hessian(
            lambda theta: self.chain.log_prior(self.space.unpack(theta)) + 0 * theta.sum(),
            self.theta,
        )
        convex = prior.diagonal() < 0
        return left.flatten(0, 1).mT @ left.flatten(0, 1) - prior * convex * convex[:, None]

    @cached_property
    def scale(self) -> Tensor:
        """A move of each coordinate that changes its parameter by about its own size."""
        real = [_is_real(self.space.constraints[name]) for name in self.space.owners()]
        error = (10 * self.gauss_newton.diagonal().rsqrt()).nan_to_num(1.0, 1.0)
        size = torch.where(self.theta == 0, error, self.theta.abs().maximum(error.clamp_max(1)))
        return torch.where(torch.tensor(real, device=size.device), size, 1.0)

    def whiten(self, curvature: Tensor | None = None, reach: Tensor | float = 1.0) -> Tensor:
        """Directions of one standard error each, but no longer than `reach` times `scale`."""
        curvature = self.gauss_newton if curvature is None else curvature
        return whitener(curvature + torch.diag((reach * self.scale) ** -2), floor=1e-14)

    def curvature(self, step: float = 1e-3, sides: tuple[int, ...] = (1,)) -> Tensor:
        """Minus the Hessian, by differences of the gradient over `step` standard errors."""
        directions = self.whiten()
        columns = []
        for direction in directions.mT:
            ends = [(side, self.near(self.theta + side * step * direction)) for side in sides]
            slopes = [(self.gradient - end.gradient) / (side * step) for side, end in ends if end]
            columns.append(torch.stack(slopes).mean(0) if slopes else self.gauss_newton @ direction)
        whitened = directions.mT @ torch.stack(columns, dim=-1)
        back = torch.linalg.inv(directions)
        return back.mT @ (whitened + whitened.mT) / 2 @ back

    def information(self) -> Tensor:
        """Minus the Hessian; where clamps make the objective jagged, its average nearby."""
        forward, backward = self.curvature(sides=(1,)), self.curvature(sides=(-1,))
        directions = self.whiten()
        mean = directions.mT @ (forward + backward) @ directions / 2
        disagreement = directions.mT @ (forward - backward) @ directions
        if disagreement.abs().max() < 0.2 * mean.abs().max().clamp_min(1):
            return (forward + backward) / 2
        return self.curvature(step=1.0, sides=(1, -1))

    @torch.enable_grad()
    def _sensitivities(self) -> Tensor:
        """`(rows, residuals, size)`, by differentiating a backward pass."""
        theta, old = self.theta.clone().requires_grad_(), self.laplace.terms
        terms = Terms(self.chain.bind(self.space.unpack(theta)), old.form)
        residuals = torch.cat(terms.residuals(windows(self.laplace.path, old.layout.reach)), -1)
        if not residuals.requires_grad:
            return residuals.new_zeros(*residuals.shape, len(theta))
        weights = torch.zeros_like(residuals, requires_grad=True)
        (pulled,) = torch.autograd.grad(residuals, theta, weights, create_graph=True)
        columns = [torch.autograd.grad(entry, weights, retain_graph=True)[0] for entry in pulled]
        return torch.stack(columns, dim=-1)


def _is_real(constraint: constraints.Constraint) -> bool:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint is constraints.real
