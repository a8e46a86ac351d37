"""A program bound to records, answered by Laplace passes."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from pyro.distributions import AsymmetricLaplace
from torch import Tensor

from pyro_emid.data.records import Record
from pyro_emid.errors import ModelError, warn
from pyro_emid.estimators.abem.ascent import LaplaceAscent
from pyro_emid.estimators.abem.marginals import marginals
from pyro_emid.estimators.abem.objective import Point
from pyro_emid.estimators.program import ProgramProblem
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.lifting.lift import Program
from pyro_emid.parameters import Values
from pyro_emid.results.marginals import Marginals
from pyro_emid.results.problem import Likelihood, Problem
from pyro_emid.smoothing import laplace_filter
from pyro_emid.smoothing.laplace import most_probable
from pyro_emid.smoothing.laplace_check import doubt
from pyro_emid.smoothing.laplace_start import check_continuous

_POINTED = (torch.distributions.Laplace, AsymmetricLaplace)


class LaplaceProblem(ProgramProblem):
    """Every answer starts its search for the path afresh, so it depends on the values alone."""

    method = "Laplace approximation"

    _last: Point | None
    _ascent: LaplaceAscent | None

    def __init__(
        self,
        model: Any,
        records: Sequence[Record],
        values: Values | None,
        init: Mapping[str, Any] | None = None,
        parameters: Collection[str] = (),
        optim: Any = None,
        per_experiment: Collection[str] = (),
    ) -> None:
        super().__init__(
            model, records, values, init=init, parameters=parameters, per_experiment=per_experiment
        )
        check_continuous(self.chain.layout)
        _check_curved(self.chain)
        self._optim = optim

    def ascent(self, tol: float) -> LaplaceAscent:
        self.check_fittable()
        self._ascent = LaplaceAscent(self.chain, self.space, tol, self._optim)
        return self._ascent

    def likelihood(self, values: Values) -> Likelihood:
        point = self._point(values)
        reason = doubt(point.laplace)
        climbed = self._ascent and self._ascent.latest
        if climbed and _same(climbed, point.theta) and climbed.value > point.value + 1:
            reason = (
                "the path has several modes, and the answers rest on one that is "
                f"{climbed.value - point.value:.3g} nats below that which the fit followed"
            )
        if reason is not None:
            warn(
                f"Laplace's approximation is poor for this model: {reason}. The estimates may be "
                "biased. Fit with ParticleEM, starting from them, and compare."
            )
        return Likelihood(point.log_likelihood)

    def likelihood_near(self, values: Values, anchor: Values) -> Likelihood:
        theta = self.space.pack(values).to(self.device)
        point = self._point(anchor).near(theta)
        if point is None or point.laplace.decrement > 1:
            point = Point.at(self.chain, self.space, theta)
        return Likelihood(point.log_likelihood)

    def follow(self, coarse: Problem, values: Values) -> None:
        assert isinstance(coarse, LaplaceProblem)
        known = coarse._point(values)
        parts = [
            torch.stack([path, path.lerp(path.roll(-1, 0), 0.5)], dim=1).flatten(0, 1)[:-1]
            for path in known.laplace.path.split(coarse.chain.layout.lengths)
        ]
        if tuple(map(len, parts)) == self.chain.layout.lengths:
            with suppress(ModelError, torch.linalg.LinAlgError):
                point = Point.at(self.chain, self.space, known.theta, torch.cat(parts))
                self._last = point if point.laplace.decrement < 1 else None

    def filter(self, values: Values) -> list[dict[str, Marginals]]:
        return self.predict(values, 0)

    def smooth(self, values: Values) -> list[dict[str, Marginals]]:
        laplace = self._point(values).laplace
        return marginals(self.readout, laplace.terms, laplace_filter.smoothed(laplace))

    def predict(self, values: Values, horizon: int) -> list[dict[str, Marginals]]:
        if horizon:
            self.check_horizon(horizon)
        laplace = self._point(values).laplace
        belief = laplace_filter.predicted(laplace, self.chain.layout.unseen(horizon))
        return marginals(self.readout, laplace.terms, belief)

    def best_chain(self, values: Values) -> Tensor:
        return most_probable(self._point(values).laplace)

    def information(self, values: Values) -> Tensor:
        return self._point(values).information()

    def _adopt(self, program: Program) -> None:
        super()._adopt(program)
        self._last = self._ascent = None

    def _point(self, values: Values) -> Point:
        theta = self.space.pack(values).to(self.device)
        for known in (self._last, self._ascent and self._ascent.fresh):
            if known and _same(known, theta):
                return known
        self._last = Point.at(self.chain, self.space, theta)
        return self._last


def _same(point: Point, theta: Tensor) -> bool:
    return torch.allclose(point.theta, theta, rtol=1e-14, atol=1e-15)


def _check_curved(chain: ProgramChain) -> None:
    """Refuse noise whose log density is two straight lines. One such initial state is harmless."""
    for block in chain.blocks():
        for site, (_, form, *_) in enumerate(block.template.instructions("site")):
            if (
                form
                and issubclass(form[0], _POINTED)
                and len(block.rows) > len(chain.layout.lengths)
            ):
                raise ModelError(
                    f"Site {block.name(0, site)!r} has double exponential noise "
                    f"({form[0].__name__}), whose density has a corner at its peak, and ABEM "
                    "needs a curvature there. Use ParticleEM, or StudentT noise, which resists "
                    "outliers too."
                )
