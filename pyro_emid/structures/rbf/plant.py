"""A radial-basis model as plain tensors, in scaled units: its two equations and its first state."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_emid.structures.rbf.equation import Equation


class Plant(NamedTuple):
    """A model. Its first state is normal about `x0`, with unit covariance."""

    transition: Equation
    emission: Equation
    x0: Tensor

    def vector(self) -> Tensor:
        """All but the covariances."""
        return torch.cat([self.transition.vector(), self.emission.vector(), self.x0])

    def moved(self, vector: Tensor) -> "Plant":
        """The inverse of `vector`."""
        cut, n = len(self.transition.vector()), len(self.x0)
        return Plant(
            self.transition.moved(vector[:cut]), self.emission.moved(vector[cut:-n]), vector[-n:]
        )

    def with_noise(self, Q: Tensor, R: Tensor) -> "Plant":
        """With these covariances."""
        transition, emission, x0 = self
        return Plant(transition._replace(covariance=Q), emission._replace(covariance=R), x0)
