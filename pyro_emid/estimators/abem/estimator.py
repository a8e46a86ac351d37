"""`ABEM`: estimation with no sampling, for programs whose states are continuous."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid.data.records import Record
from pyro_emid.errors import FitWarning
from pyro_emid.estimators.abem.ascent import LaplaceAscent
from pyro_emid.estimators.abem.marginals import marginals
from pyro_emid.estimators.abem.objective import Point
from pyro_emid.estimators.base import Estimator
from pyro_emid.estimators.optimise import check_optim
from pyro_emid.estimators.program import ProgramProblem, site_names
from pyro_emid.modelling.sde import refined
from pyro_emid.parameters import Values
from pyro_emid.results.fit import Fit
from pyro_emid.results.marginals import Marginals
from pyro_emid.results.problem import Likelihood
from pyro_emid.results.step_check import check_step
from pyro_emid.smoothing import laplace_filter
from pyro_emid.smoothing.laplace import most_probable
from pyro_emid.smoothing.laplace_check import doubt
from pyro_emid.smoothing.laplace_start import check_continuous


class ABEM(Estimator):
    """Approximate Bayesian EM: maximise Laplace's marginal likelihood plus the log prior.

    The E-step finds the most probable path and its curvature, in time linear in the rows. It is
    exact for linear Gaussian programs, and close wherever the path is well determined, as with
    small noise. Where it is not, a `FitWarning` says so. Without priors this is AEM.

    Args:
        model: A Pyro program with continuous states.
        parameters: Latent sites to estimate, in place of integrating them out.
        optim: A function from tensors to a `torch.optim` optimiser, or a Pyro optimiser; by
            default L-BFGS. It moves coordinates in which one unit is about a standard error.
        settings: Those of every estimator: `max_iters`, `tol`, `init`, `seed`, `progress`,
            `num_starts`, `n_jobs` and `checkpoint`.
    """

    _default_max_iters = 200
    _default_tol = 1e-3

    def __init__(
        self,
        model: Any,
        *,
        parameters: Collection[str] | str | None = None,
        optim: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__(model, **settings)
        check_optim(optim)
        self.parameters, self.optim = site_names(parameters), optim

    def _bind(self, records: Sequence[Record], values: Values | None = None) -> "LaplaceProblem":
        return LaplaceProblem(self, records, values)

    def fit(self, *args: Any, **kwargs: Any) -> Fit:
        """Iterate until converged, and leave the estimates in the param store.

        Ctrl-C returns the fit so far. It warns if the fit did not converge, if the approximation
        is poor, or if the steps of an `sde` are too long.
        """
        with refined(1) as seen:
            fit = super().fit(*args, **kwargs)
        if any(seen.steps) and fit.converged and not (check := check_step(fit)).small_enough:
            warnings.warn(str(check), FitWarning, stacklevel=2)
        return fit


class LaplaceProblem(ProgramProblem):
    """A program bound to records, answered by Laplace passes.

    Every answer starts its search for the path afresh, so it depends on the values alone.
    """

    def __init__(self, method: ABEM, records: Sequence[Record], values: Values | None) -> None:
        super().__init__(
            method.model, records, values, init=method.init, parameters=method.parameters
        )
        check_continuous(self.chain.layout)
        self._method = method
        self._last: Point | None = None
        self._ascent: LaplaceAscent | None = None

    def ascent(self, tol: float) -> LaplaceAscent:
        self.check_fittable()
        self._ascent = LaplaceAscent(self.chain, self.space, tol, self._method.optim)
        return self._ascent

    def likelihood(self, values: Values) -> Likelihood:
        point = self._point(values)
        if (reason := doubt(point.laplace)) is not None:
            warnings.warn(
                f"Laplace's approximation is poor for this model: {reason}. The estimates may be "
                "biased. Fit with ParticleEM, starting from them, and compare.",
                FitWarning,
                stacklevel=2,
            )
        return Likelihood(point.log_likelihood)

    def filter(self, values: Values) -> list[dict[str, Marginals]]:
        return self.predict(values, 0)

    def smooth(self, values: Values) -> list[dict[str, Marginals]]:
        laplace = self._point(values).laplace
        return marginals(self.readout, laplace.terms, laplace_filter.smoothed(laplace))

    def predict(self, values: Values, horizon: int) -> list[dict[str, Marginals]]:
        if any(s is not None and (s.diff() == 0).any() for s in self.chain.places.steps):
            with refined(1, apart=True):  # or a row would see the later ones at its time
                return self._method._bind(self.records, values).predict(values, horizon)
        if horizon:
            self.check_horizon(horizon)
        laplace = self._point(values).laplace
        belief = laplace_filter.predicted(laplace, self._unseen(horizon))
        return marginals(self.readout, laplace.terms, belief)

    def best_chain(self, values: Values) -> Tensor:
        return most_probable(self._point(values).laplace)

    def information(self, values: Values) -> Tensor:
        return self._point(values).information()

    def _unseen(self, horizon: int) -> Tensor:
        """For each row of the chain, how many of its rows span the last `horizon` of the data."""
        places, parts = self.chain.places, []
        for length, steps in zip(places.lengths, places.steps):
            rows = torch.arange(length, device=self.device)
            steps = rows if steps is None else steps
            seen = torch.cat([steps.new_full((min(horizon, len(steps)),), -1), steps])
            parts.append(torch.zeros_like(rows).index_put((steps,), steps - seen[: len(steps)]))
        return torch.cat(parts)

    def _point(self, values: Values) -> Point:
        theta = self.space.pack(values).to(self.device)
        for known in (self._last, self._ascent and self._ascent.fresh):
            if known and torch.allclose(known.theta, theta, rtol=1e-14, atol=1e-15):
                return known
        self._last = Point.at(self.chain, self.space, theta)
        return self._last
