"""Standard errors, intervals and bands from the observed information."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import pandas as pd
import scipy
import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.results.channels import tails
from pyro_emid.results.curvature import curvature, prior_precision
from pyro_emid.results.marginals import GaussianMarginals
from pyro_emid.results.point import Point

_STEP = 1e-3  # of a conditional standard error
_POOR = 0.25  # relative error over which a positive estimate is called poorly determined
_PROBED = 0.05  # and over which the likelihood is probed,
_MOST_PROBES = 6  # for at most so many entries
_FAR = 5.0  # standard errors: twice the reach of a 99% interval,
_FALLEN = 3.32  # whose ends lie this many nats down


class Uncertainty:
    """What the curvature at `point` says of each entry of `Fit.params`."""

    def __init__(self, model: object, point: Point) -> None:
        self.point = point
        self.curvature = curvature(model, point)
        self.estimates = point.entries(point.theta).detach()
        self.slopes = point.jacobian @ self.curvature.axes
        self.errors = self.curvature.spread(self.slopes)
        self.fixed = ~point.jacobian.any(1)
        self.loose = self.errors.isinf()

    @property
    def redundant(self) -> Tensor:
        """The entries that can move without changing the model at all."""
        shares = self.slopes.square() / self.curvature.precision
        return self.loose & (2 * shares[:, self.curvature.redundant].sum(1) > shares.sum(1))

    def covariance(self) -> pd.DataFrame:
        """See `Fit.covariance`."""
        root, _ = self.curvature.loadings(self.slopes)
        matrix = (root @ root.T).masked_fill(self.loose | self.loose[:, None], math.nan)
        matrix.diagonal()[self.loose] = math.inf
        names = self.point.names
        return pd.DataFrame(matrix.cpu().numpy(), names, names)

    def intervals(self, level: float) -> pd.DataFrame:
        """See `Fit.intervals`."""
        z = float(scipy.special.ndtri(tails(level)[1]))
        rows = []
        for entry, (estimate, error) in enumerate(
            zip(self.estimates.tolist(), self.errors.tolist())
        ):
            ends = [estimate, estimate] if error == 0 else list(self.limits(entry))
            if 0 < error < math.inf:
                # Walking in the unconstrained coordinates keeps the ends inside the constraint.
                for side, sign in enumerate((-1, 1)):
                    end = float(self.point.entries(self.trace(entry, sign * z))[entry].detach())
                    if sign * (end - estimate) > 0:
                        ends[side] = end
            rows.append([estimate, error, *ends])
        titles = ["estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(rows, pd.Index(self.point.names, name="parameter"), titles)

    def limits(self, entry: int) -> tuple[float, float]:
        """The ends of the values that an entry's constraint allows."""
        positions = self.point.unflatten(torch.arange(len(self.errors), device=self.errors.device))
        name, here = next((n, at == entry) for n, at in positions.items() if (at == entry).any())
        constraint = self.point.problem.space.constraints.get(name)
        while hasattr(constraint, "base_constraint"):
            constraint = constraint.base_constraint  # type: ignore[union-attr]
        if constraint is torch.distributions.constraints.simplex:
            return 0.0, 1.0
        bounds = (
            getattr(constraint, "lower_bound", -math.inf),
            getattr(constraint, "upper_bound", math.inf),
        )
        lower, upper = (
            float(
                torch.as_tensor(b, dtype=torch.float64, device=here.device).expand(here.shape)[here]
            )
            for b in bounds
        )
        return lower, upper

    def trace(self, entry: int, z: float) -> Tensor:
        """The coordinates with an entry `z` standard errors away and the others at their best, to
        first order."""
        root, _ = self.curvature.loadings(self.slopes[entry])
        direction = self.curvature.axes @ (root / self.curvature.precision.sqrt())
        return self.point.theta + z * direction / self.errors[entry]

    def groups(self) -> list[list[int]]:
        """The undetermined entries, grouped where they trade off against each other."""
        entries = self.loose.nonzero()[:, 0]
        roots = (self.slopes / self.curvature.precision.sqrt())[entries][:, self.curvature.flat]
        roots = roots / roots.norm(dim=1, keepdim=True)
        count, labels = scipy.sparse.csgraph.connected_components(
            ((roots @ roots.T).abs() > 0.05).cpu().numpy()
        )
        return [entries.cpu().numpy()[labels == group].tolist() for group in range(count)]

    def bands(self, function: Callable[[Tensor], Tensor]) -> GaussianMarginals:
        """The delta method for a function of the coordinates."""
        point, axes = self.point, self.curvature.axes
        mean = function(point.theta)
        if not len(axes):
            return GaussianMarginals(mean, torch.zeros_like(mean))
        slopes = point.slopes(function, axes, _STEP)
        # Noise or a jump gives slopes that change with the step; a smooth function does not.
        mixed = axes.mean(1, keepdim=True)
        check = point.slopes(function, mixed, _STEP / 3)[..., 0] - slopes.mean(-1)
        size = slopes.norm(dim=-1).nan_to_num(0.0).norm()
        if check.nan_to_num(0.0).norm() > 0.02 * size + 1e-9 * mean.nan_to_num(0.0).norm():
            raise ModelError(
                "The function does not vary smoothly with the parameters, as a particle filter's "
                "output does not. Use `fit.bootstrap().bands(function)`."
            )
        return GaussianMarginals(mean, self.curvature.spread(slopes))

    @cached_property
    def notes(self) -> list[str]:
        """For each entry, why not to take its standard error at face value; empty if no reason."""
        relative = self.errors / self.estimates.abs()
        root = self.curvature.root
        pull = self.point.jacobian @ root @ root.T
        from_prior = ((pull @ prior_precision(self.point)) * pull).sum(1) > self.errors.square() / 2
        # A coefficient near zero has a large relative error, however well it is known.
        signed = relative > _POOR
        for entry in (signed & ~self.loose).nonzero()[:, 0].tolist():
            beyond = self.trace(entry, -1.1 * float(self.estimates[entry] / self.errors[entry]))
            signed[entry] = self.point.entries(beyond)[entry] * self.estimates[entry] <= 0
        poor = (relative > _POOR) & ~signed
        zero = signed & (relative > 1 / 1.96)
        doubtful = ((relative > _PROBED) & ~(poor | zero | from_prior | self.loose)).nonzero()[:, 0]
        for entry in doubtful[relative[doubtful].argsort(descending=True)][:_MOST_PROBES].tolist():
            poor[entry] = any(self._best(entry, z) > self._peak - _FALLEN for z in (_FAR, -_FAR))
        reasons = {
            "fixed": self.fixed,
            "not determined": self.loose,
            "set by its prior": from_prior,
            "poorly determined": poor,
            "may be zero": zero,
        }
        return [next((n for n, on in reasons.items() if on[i]), "") for i in range(len(poor))]

    def _best(self, entry: int, z: float) -> float:
        """A lower bound on the profile, `z` standard errors away.

        Where an entry's effect saturates, the others need to follow it only part of the way.
        """
        step = self.trace(entry, z) - self.point.theta
        others = step * (self.point.jacobian[entry] == 0)

        def height(share: float) -> float:
            return self._height(self.point.theta + step - (1 - share) * others)

        # Each height costs a pass over the data. The one half way usually settles it: by the
        # curvature, no other share can be higher by more than `slack`.
        half, curvature = height(0.5), self.curvature
        slack = float(torch.linalg.solve(curvature.axes, others).square() @ curvature.precision) / 8
        if -math.inf < half < self._peak - 2 * _FALLEN - slack or half > self._peak - _FALLEN:
            return half
        none, whole = height(0.0), height(1.0)
        bend = 2 * half - none - whole
        share = 0.5 + (whole - none) / (4 * bend) if 0 < bend < math.inf else 1.0
        heights = [none, half, whole, *([height(share)] if 0 < share < 1 else [])]
        return max((h for h in heights if not math.isnan(h)), default=-math.inf)

    @cached_property
    def _peak(self) -> float:
        return self._height(self.point.theta)

    def _height(self, theta: Tensor) -> float:
        problem = self.point.problem
        near = partial(problem.likelihood_near, anchor=self.point.values)
        try:
            with torch.no_grad():
                likelihood = self.point.ask(near, theta, "likelihood")
                return likelihood.value + float(problem.log_prior(self.point.at(theta)))
        except (ValueError, torch.linalg.LinAlgError):
            return -math.inf
