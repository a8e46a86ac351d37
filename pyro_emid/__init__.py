"""Identify state-space models, written as Pyro programs, from records with gaps."""

import importlib
from typing import Any

_HOMES = {
    "data.records": "Experiments",
    "data.align": "align merge_times",
    "data.fill": "fill_inputs",
    "errors": "ConvergenceWarning DataError FitWarning ModelError",
    "results.fit": "Fit",
    "results.scores": "percent_fit relative_error rmse",
    "results.comparison": "compare",
    "storage": "load",
    "bridge": "init_to_fit",
    "results.step_check": "check_step",
    "modelling.observe": "observe",
    "modelling.series": "state_space",
    "modelling.sde": "sde",
    "modelling.integrators": "runge_kutta",
    "estimators.particle": "ParticleEM",
    "estimators.abem": "ABEM",
    "estimators.kalman": "KalmanEM",
    "estimators.mixture": "MixtureEM",
    "structures.linear": "LinearModel",
    "structures.rbf": "RBFModel",
    "structures.multi_model": "MultiModelARX",
    "structures.jump": "MarkovJumpModel",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("pyro_emid.plots")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"pyro_emid.{home}"), name)
    raise AttributeError(name)
