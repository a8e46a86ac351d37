"""Plots of fits. Each draws on `ax`, or on a new figure without one, and returns the axes.

Those with several panels make their own figure, and return an array of axes.
"""

from pyro_emid.plots.checks import convergence, correlation, profile
from pyro_emid.plots.dynamics import bode, pole_zero, responses
from pyro_emid.plots.posterior import forecast, marginals
from pyro_emid.plots.series import (
    effective_sample_size,
    prediction,
    report,
    residuals,
    simulation,
    smoothed,
)
from pyro_emid.plots.structures import local_weights, singular_values, step_response

__all__ = [
    "bode",
    "convergence",
    "correlation",
    "effective_sample_size",
    "forecast",
    "local_weights",
    "marginals",
    "pole_zero",
    "prediction",
    "profile",
    "report",
    "residuals",
    "responses",
    "simulation",
    "singular_values",
    "smoothed",
    "step_response",
]
