"""One model fitted to each of many units."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pyro_emid.results.fit import Fit
from pyro_emid.results.point import with_entries


class Fits(Mapping[Any, Fit]):
    """The `Fit` of each unit that could be fitted.

    Attributes:
        failures: What went wrong with each of the others.
    """

    def __init__(self, fits: dict[Any, Fit], failures: dict[Any, str]) -> None:
        self._fits = fits
        self.failures = failures

    def __getitem__(self, unit: Any) -> Fit:
        return self._fits[unit]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        failed = "".join(f"\n{unit!r} failed: {cause}" for unit, cause in self.failures.items())
        return f"{self.to_frame()}{failed}"

    def to_frame(self) -> pd.DataFrame:
        """A row for each unit: its likelihood, whether it converged, and its estimates."""
        rows = [
            with_entries({"log_likelihood": f.log_likelihood, "converged": f.converged}, f.params)
            for f in self.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self), name="unit", tupleize_cols=False))
