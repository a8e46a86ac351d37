"""Identify state-space models, written as Pyro programs, from records with gaps."""

from pyro_emid.data.records import Experiments
from pyro_emid.errors import ConvergenceWarning, DataError, FitWarning, ModelError
from pyro_emid.results.fit import Fit

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Experiments",
    "Fit",
    "FitWarning",
    "ModelError",
]
