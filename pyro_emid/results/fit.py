"""`Fit`: the one result of every estimator."""

import operator
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch

from pyro_emid import randomness
from pyro_emid.data.records import as_records
from pyro_emid.parameters import Values
from pyro_emid.results.problem import Likelihood, Method, Problem, SoftSensor


class Fit:
    """Estimated parameters, and the model's inferences at them.

    A fit keeps its own copy of the parameters, whatever the param store holds later. Methods
    that take the model's arguments accept new data of any length, return a list when given
    `Experiments`, and use the fitted data when given nothing.

    Attributes:
        params: The estimates by name: float64, in the constrained space.
        log_likelihood: Of the observed values, with every constant, without the prior.
        log_likelihood_error: Its Monte Carlo standard error; 0 when it is not sampled.
        converged: Whether the gain still to be had was judged below `tol`.
        stop_reason: Why the fit ended, in words.
        history: A table with a row for each iteration.
    """

    def __init__(
        self,
        method: Method,
        problem: Problem,
        values: Values,
        likelihood: Likelihood,
        *,
        several: bool,
        seed: int,
        converged: bool,
        stop_reason: str,
        history: pd.DataFrame,
    ) -> None:
        self._method = method
        self._problem = problem
        self._values = {name: value.detach().clone() for name, value in values.items()}
        self._several = several
        self._seed = seed
        self.params = {name: v.detach().clone() for name, v in problem.public(values).items()}
        self.log_likelihood, self.log_likelihood_error = likelihood
        self.converged = converged
        self.stop_reason = stop_reason
        self.history = history

    def __repr__(self) -> str:
        error = f" ± {self.log_likelihood_error:.2g}" if self.log_likelihood_error else ""
        return (
            f"Fit(params={list(self.params)}, log_likelihood={self.log_likelihood:.6g}{error}, "
            f"converged={self.converged})"
        )

    def filter(self, *args: Any, **kwargs: Any) -> Any:
        """The marginals of each series given the measurements up to each row.

        Returns a mapping from series name to an object with `mean`, `std` and `quantile(p)`,
        time first. Sites `x_0, x_1, …` form the series `"x"`. The marginals of an observed
        series are those of a fresh measurement, noise included.
        """
        return self._ask(lambda problem, values: problem.filter(values), args, kwargs)

    def smooth(self, *args: Any, **kwargs: Any) -> Any:
        """As `filter`, given all the measurements."""
        return self._ask(lambda problem, values: problem.smooth(values), args, kwargs)

    def predict(self, *args: Any, horizon: int = 1, **kwargs: Any) -> Any:
        """As `filter`, where row `t` uses the measurements up to row `t - horizon`.

        To forecast, append rows of NaN to the outputs.
        """
        if not hasattr(horizon, "__index__") or operator.index(horizon) < 1:
            raise ValueError(
                f"horizon must be a whole number from 1 up, not {horizon!r}. For 0, use filter."
            )
        steps = operator.index(horizon)
        return self._ask(lambda problem, values: problem.predict(values, steps), args, kwargs)

    def simulate(self, *args: Any, **kwargs: Any) -> Any:
        """The noise-free run, driven by the inputs alone, as a tensor for each series.

        Every site takes its mean (its mode, if it is discrete), the initial state too.
        """
        return self._ask(lambda problem, values: problem.simulate(values), args, kwargs)

    def map_path(self, *args: Any, **kwargs: Any) -> Any:
        """The most probable state path, as a tensor for each latent series."""
        return self._ask(lambda problem, values: problem.map_path(values), args, kwargs)

    def soft_sensor(self) -> SoftSensor:
        """A filter for live use, starting from the model's initial state.

        Its `update(y, u)` takes one row and returns that row's marginals, as `filter` would, at
        constant cost and memory.
        """
        return self._problem.soft_sensor(self._values, randomness.derive(self._seed, "sensor"))

    def _ask(
        self,
        question: Callable[[Problem, Values], list[Any]],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> Any:
        problem, several = self._problem, self._several
        if args or kwargs:
            records, several = as_records(args, kwargs)
            problem = self._method.bind(records, self._values)
        values = {name: value.to(problem.device) for name, value in self._values.items()}
        with randomness.seeded(randomness.derive(self._seed, "ask"), problem.device):
            with torch.no_grad():
                answers = question(problem, values)
            return answers if several else answers[0]
