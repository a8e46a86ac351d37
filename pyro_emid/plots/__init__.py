"""Plots of fits. Each draws on `ax`, or on a new figure without one, and returns the axes."""

from pyro_emid.plots.checks import convergence, correlation, profile
from pyro_emid.plots.series import (
    effective_sample_size,
    prediction,
    residuals,
    simulation,
    smoothed,
)
from pyro_emid.plots.structures import local_weights, singular_values, step_response

__all__ = [
    "convergence",
    "correlation",
    "effective_sample_size",
    "local_weights",
    "prediction",
    "profile",
    "residuals",
    "simulation",
    "singular_values",
    "smoothed",
    "step_response",
]
