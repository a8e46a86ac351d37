"""The part of a linear model's M-step that has no closed form."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from pyro_emid.derivatives import hessian
from pyro_emid.optimising.maximise import maximise, whitener
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.structures.linear.layout import Layout
from pyro_emid.structures.linear.steps import numerical_sites


def optimise(layout: Layout, optim: Any, q: Callable[[Values], Tensor], values: Values) -> Values:
    """`values`, with the numerical sites moved up `q`."""
    space = ParameterSpace(values, {k: layout.supports[k] for k in numerical_sites(layout)})

    def height(theta: Tensor) -> Tensor:
        return q(values | space.unpack(theta))

    theta = space.pack(values)
    curvature = -hessian(height, theta)
    theta, _ = maximise(height, theta, whitener(curvature), optim=optim, tol=1e-12)
    return values | space.unpack(theta)
