"""A program bound to its records, with every question answered by particles."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_emid.data.records import Record
from pyro_emid.errors import ModelError
from pyro_emid.estimators.particle.expectation import Expectation, Joint
from pyro_emid.estimators.particle.information import observed_information
from pyro_emid.estimators.particle.plan import ParticleAscent
from pyro_emid.estimators.particle.sampler import blocked_paths
from pyro_emid.estimators.particle.setup import Setup
from pyro_emid.estimators.program import ProgramProblem
from pyro_emid.parameters import Values
from pyro_emid.results.marginals import Marginals
from pyro_emid.results.problem import Blur, Likelihood
from pyro_emid.smoothing.clouds import filtered, of_paths, predicted
from pyro_emid.smoothing.compiled import Scanner
from pyro_emid.smoothing.pairs import all_pairs
from pyro_emid.smoothing.passes import Passes, check_memory
from pyro_emid.smoothing.viterbi import polished, viterbi

_PATH_CELLS = 2 * 10**7  # held at once, over draws, rows and columns
_PREDICTED = 5 * 10**6  # moves by default, over particles, rows and the horizon
_PAIRS = 2 * 10**8  # weighed by default in a pass that is quadratic in the particles


class ParticleProblem(ProgramProblem):
    """`method` is the `ParticleEM` whose settings hold."""

    method = "particle smoother"

    def __init__(self, method: Any, records: Sequence[Record], values: Values | None) -> None:
        super().__init__(
            method.model,
            records,
            values,
            init=method.init,
            parameters=method.parameters,
            per_experiment=method.per_experiment,
        )
        self.particles, self._smoother = method.num_particles, method.smoother
        self._optim = method.optim
        self._information: tuple[Tensor, Tensor, Blur] | None = None
        self.chain.scanner = Scanner() if method.compile else None
        layout = self.chain.layout
        check_memory(layout, self.particles)
        if self._smoother != "auto" and any(layout.carried):
            raise ModelError(
                f"smoother={self._smoother!r} needs a density for every state, and the model "
                "carries a value from row to row without sampling it. Use smoother='auto'."
            )
        if self._smoother == "marginal" and layout.reach > 1:
            raise ModelError(
                f"smoother='marginal' weighs pairs of neighbouring rows, and the model reads "
                f"{layout.reach} rows back. Use smoother='backward' or 'auto'."
            )

    def ascent(self, tol: float) -> ParticleAscent:
        self.check_fittable()
        whole = self._smoother in ("backward", "marginal") or self.chain.carries
        check_memory(self.chain.layout, self.particles, stored=whole)
        return ParticleAscent(self._setup(tol))

    def likelihood(self, values: Values) -> Likelihood:
        self.check_observed()
        result = self._passes(values).likelihood()
        error = math.sqrt(result.variance) if self.chain.layout.sampled.any() else 0.0
        return Likelihood(result.log_likelihood, error)

    def likelihood_near(self, values: Values, anchor: Values) -> Likelihood:
        result = self._passes(values).rough_likelihood()
        return Likelihood(result.log_likelihood, math.sqrt(result.variance))

    def filter(self, values: Values) -> list[dict[str, Marginals]]:
        passes = self._passes(values)
        return self.readout.marginals(passes.densities, filtered(passes.filter()))

    def predict(self, values: Values, horizon: int) -> list[dict[str, Marginals]]:
        self.check_horizon(horizon)
        passes = self._passes(values)
        keep = self.particles or max(_PREDICTED // (self.chain.layout.rows * horizon), 400)
        return self.readout.marginals(passes.densities, predicted(passes.filter(), horizon, keep))

    def smooth(self, values: Values) -> list[dict[str, Marginals]]:
        passes, layout = self._passes(values), self.chain.layout
        if self._smoother == "marginal":
            check_memory(layout, self.particles, stored=True)
            clouds = all_pairs(passes.filter(most=self._pair_count()))
        else:
            clouds = of_paths(self._paths(passes, self.particles or 4000), layout.reach)
        return self.readout.marginals(passes.densities, clouds)

    def best_chain(self, values: Values) -> Tensor:
        passes = self._passes(values)
        count = min(self.particles or 1000, self._pair_count())
        return polished(passes.densities, viterbi(passes.densities, self._paths(passes, count)))

    def effective_sample_size(self, values: Values) -> list[Tensor]:
        sizes = self._passes(values).filter().run().sample_sizes[:-1]
        return self.chain.places.per_record(sizes)

    def information(self, values: Values) -> Tensor:
        theta = self.space.pack(values)
        self._information = theta, *observed_information(self._setup(0.1), theta)
        return self._information[1]

    def information_error(self, values: Values) -> Blur:
        if self._information is None or not torch.equal(
            self._information[0], self.space.pack(values)
        ):
            self.information(values)
        assert self._information is not None
        return self._information[2]

    def _passes(self, values: Values) -> Passes:
        return Passes(self.chain.bind(values), self.particles)

    def _setup(self, tol: float) -> Setup:
        own = self._own_m_step if hasattr(self.model, "m_step") else None
        return Setup(self.chain, self.space, tol, self._smoother, self.particles, self._optim, own)

    def _pair_count(self) -> int:
        return max(math.isqrt(_PAIRS // self.chain.layout.rows), 32)

    def _paths(self, passes: Passes, count: int) -> Tensor:
        layout = self.chain.layout
        check_memory(layout, self.particles, stored=True)
        count = max(min(count, _PATH_CELLS // (layout.rows * layout.width)), 16)
        if self._smoother == "blocked":
            return blocked_paths(passes, count)
        return passes.smoothed_paths(count)

    def _own_m_step(self, values: Values, paths: Tensor) -> Values:
        expectation = Expectation(
            args=[_positional(self.model, record) for record in self.records],
            paths=self.readout.states(paths),
            weights=paths.new_full(paths.shape[:1], 1 / len(paths)),
            q=Joint(self.chain, self.space, paths).q,
            map_path=lambda: self.readout.path(viterbi(self.chain.bind(values), paths)),
        )
        changed = self.model.m_step(dict(values), expectation)
        if unknown := [name for name in changed if name not in values]:
            raise ModelError(f"m_step returned {unknown}; the parameters are {list(values)}.")
        return {**values, **{name: value.detach() for name, value in changed.items()}}


def _positional(model: Any, record: Record) -> tuple[Any, ...]:
    signature = inspect.signature(getattr(model, "forward", model))
    return signature.bind(*record.args, **record.kwargs).args
