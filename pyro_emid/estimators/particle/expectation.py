"""Q and its derivatives on sampled paths, and what a model's own M-step is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_emid.lifting import questions
from pyro_emid.lifting.blocks import Block, Question, take
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.smoothing.carried import Sensitivity, recompute


@dataclass(frozen=True)
class Expectation:
    """The result of an E-step, for a model that has a method `m_step(params, expectation)`.

    That method takes the present parameters by name and returns ones that do not lower `q`.

    Attributes:
        args: The model's arguments, for each record.
        paths: For each record, draws of each latent series, `(draws, T, ...)`.
        weights: `(draws,)`, summing to one.
        q: Q plus the log prior on these draws, as a differentiable function of the parameters.
        map_path: Computes the most probable path through the draws, for each record.
    """

    args: list[tuple[Any, ...]]
    paths: list[dict[str, Tensor]]
    weights: Tensor
    q: Callable[[Values], Tensor]
    map_path: Callable[[], list[dict[str, Tensor]]]


class Joint:
    """The density of `(draws, rows, width)` paths and the data, as a function of the parameters."""

    def __init__(self, chain: ProgramChain, space: ParameterSpace, paths: Tensor) -> None:
        self._chain, self._space, self.paths = chain, space, paths
        self._terms = [*chain.wiring.moves, *chain.wiring.terms]
        self._moving = chain.carries and any(
            block.reads_parameters(questions.carry) for block in chain.transitions
        )
        self._states: dict[Block, list[Tensor]] = {}

    def q(self, values: Values, order: int = 1) -> Tensor:
        """The mean over the paths, plus the log prior; differentiable `order` times."""
        total = self._chain.log_prior(values)
        for term in self._answers(values, order):
            total = total + term.sum() / len(self.paths)
        return total

    def at(self, theta: Tensor) -> Tensor:
        return self.q(self._space.unpack(theta))

    def curvature(self, theta: Tensor) -> Tensor:
        """Minus the Hessian of `q`: the information if the paths had been measured."""
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            height = self.q(self._space.unpack(theta), order=2)
            slope = _gradient(height, theta, create_graph=True)
            rows = [_gradient(entry, theta) for entry in slope]
        return -(torch.stack(rows) + torch.stack(rows).mT) / 2

    def scores(self, theta: Tensor, windows: int) -> Tensor:
        """The gradient of each path's density, split over runs of rows: `(draws, windows, size)`.

        Each run of each path gets a copy of the parameters, so one backward pass gives them all.
        """
        draws = len(self.paths)
        with torch.enable_grad():
            if self._moving:  # an early row's parameters then reach all later rows
                copies = theta.detach().expand(draws, 1, 1, -1).clone().requires_grad_()
                terms = self._answers(self._space.unpack(copies[:, 0]), 1, theta)
                return _gradient(sum(term.sum() for term in terms), copies)[:, 0]
            copies = theta.detach().expand(draws, windows, 1, -1).clone().requires_grad_()
            total = copies.new_zeros(())
            for block, question in self._terms:
                if block.reads_parameters(question):
                    total = total + self._windowed(block, question, copies)
            return _gradient(total, copies)[:, :, 0]

    def prior_score(self, theta: Tensor) -> Tensor:
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            return _gradient(self._chain.log_prior(self._space.unpack(theta)), theta)

    def _answers(self, values: Values, order: int, theta: Tensor | None = None) -> Iterator[Tensor]:
        paths = self.paths
        if self._moving:
            plain = values if theta is None else self._space.unpack(theta)
            fixed = self._chain.bind({name: value.detach() for name, value in plain.items()})
            paths, self._states = recompute(fixed, paths), {}
            if any(value.requires_grad for value in values.values()):
                paths = Sensitivity(fixed, paths).attach(self._chain.bind(values), order)
        for block, question in self._terms:
            if block not in self._states:
                self._states[block] = block.states_of(paths)
            answer = block.ask(question, values, self._states[block])[0]
            yield answer.expand(len(paths), len(block.rows))

    def _windowed(self, block: Block, question: Question, copies: Tensor) -> Tensor:
        used, rows, data, counts = block.windows(copies.shape[1])
        lags = (*range(1, block.setting.reach + 1), 0)
        size = self.paths.shape[1]
        states = [
            take(self.paths, (rows.reshape(-1) - lag).remainder(size), -2).unflatten(1, rows.shape)
            if read
            else block.setting.state
            for lag, read in zip(lags, block.reads_states(question))
        ]
        values = self._space.unpack(copies if used is None else copies[:, used])
        answer = block.ask(question, values, states, data)[0]
        return (answer * counts).sum()


def _gradient(value: Any, wrt: Tensor, create_graph: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(wrt)
    return torch.autograd.grad(value, wrt, None, True, create_graph, materialize_grads=True)[0]
