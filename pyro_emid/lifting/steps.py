"""The densities of a lifted program: each row goes to the blocks that hold it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.lifting import questions
from pyro_emid.lifting.batching import common_shape
from pyro_emid.lifting.blocks import Block, Question, take
from pyro_emid.parameters import Values
from pyro_emid.smoothing.chain import Densities, Past, Step, standard_normal

if TYPE_CHECKING:
    from pyro_emid.lifting.chain import ProgramChain


class Part(NamedTuple):
    """A block's share of some rows.

    Attributes:
        positions: The rows' places in the block.
        lanes: Which of the rows are the block's, if it is run on those alone.
        keep: Which are, if it is run on all of them because that is quicker.
    """

    block: Block
    positions: Tensor
    lanes: Tensor | None = None
    keep: Tensor | None = None


class ProgramDensities(Densities):
    def __init__(self, chain: "ProgramChain", values: Values, batch_dims: int = 0) -> None:
        self.chain, self.layout, self.values = chain, chain.layout, values
        self._spread = (slice(None), *[None] * batch_dims)
        self._prepared: dict[tuple[Block, Question], Any] = {}

    def at(self, rows: Tensor | int) -> "ProgramStep":
        return RowStep(self, rows) if isinstance(rows, int) else ProgramStep(self, rows)

    def along(self, grid: Tensor) -> list[Step]:
        steps = [ProgramStep(self, rows) for rows in grid]
        for block in self.chain.blocks():
            positions = block.positions[grid]
            inside = positions >= 0
            counts = inside.flatten(1).sum(1).tolist()
            for step, *found in zip(steps, positions.clamp_min(0), inside, counts):
                step.found[block] = found
        return list(steps)

    def where(self, row: int) -> str:
        return self.chain.where(row)

    def prepared(self, block: Block, question: Question) -> tuple[Any, Any, Sequence[Tensor]]:
        """The last stage of a question, and the results of the first two."""
        if (found := self._prepared.get((block, question))) is None:
            compiled = block.compiled(question)
            # The cache may be filled under `no_grad` and used outside it.
            with torch.set_grad_enabled(any(v.requires_grad for v in self.values.values())):
                shared = compiled.on_parameters(*(self.values[n] for n in block.setting.values))
                tables = compiled.on_rows(shared, *(x[self._spread] for x in block.template.data))
            found = self._prepared[block, question] = compiled.on_states, shared, tables
        return found


class ProgramStep(Step):
    """A tensor of `rows` has one dimension, which unit ones may precede or follow."""

    def __init__(self, densities: ProgramDensities, rows: Tensor) -> None:
        self._densities, self._chain, self._rows = densities, densities.chain, rows
        self.found: dict[Block, Any] = {}
        self._parts: dict[tuple[Block, bool], Part | None] = {}
        self._tables: dict[tuple[Block, Question, bool], Sequence[Tensor]] = {}
        self._shape: tuple[int, ...] = tuple(rows.shape)
        sizes = [i for i, size in enumerate(rows.shape) if size != 1]
        self._axis = (sizes[0] if sizes else 0) - max(rows.dim(), 1)

    def draw(self, past: Past, noise: Tensor | None = None) -> Tensor:
        noise = standard_normal(past[0].shape, past[0]) if noise is None else noise
        return self._transition(questions.draw, *past, noise)

    def mean(self, past: Past) -> Tensor:
        return self._transition(questions.mean, *past)

    def carry(self, past: Past, state: Tensor) -> Tensor:
        if not self._chain.carries:
            return state
        return self._transition(questions.carry, *past, state)

    def log_transition(self, past: Past, state: Tensor) -> Tensor:
        blocks = [(block, questions.log_transition) for block in self._chain.transitions]
        return self._sum(blocks, (*past, state))

    def log_emission(self, past: Past, state: Tensor) -> Tensor:
        return self._sum(self._chain.terms, (*past, state))

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        past = self._no_past(questions.constrain)
        blocks = [(block, questions.constrain) for block in self._chain.transitions]
        jacobian = self._sum(blocks, (*past, free), output=1)
        return self._transition(questions.constrain, *past, free), jacobian

    def unconstrain(self, state: Tensor) -> Tensor:
        return self._transition(questions.unconstrain, *self._no_past(questions.constrain), state)

    def residuals(self, past: Past, state: Tensor) -> tuple[Tensor, Tensor]:
        latent = self._transition(questions.latent_residuals, *past, state)
        return latent, self.observed_residuals(past, state)

    def observed_residuals(self, past: Past, state: Tensor) -> Tensor:
        states = (*past, state)
        batch = self._batch(states)
        parts = [
            self._merge(blocks, questions.observed_residuals, states, batch, size)
            for blocks, size in self._chain.measurements
        ]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, -1) if parts else state.new_zeros((*batch, 0))

    def answers(
        self, block: Block, question: Question, past: Past, state: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
        """A block's answers at the rows that it holds, if any: lanes, positions, answers."""
        states = (*past, state)
        if (part := self._part(block, dense=False)) is not None:
            every = torch.arange(self._rows.numel(), device=state.device)
            lanes = every if part.lanes is None else part.lanes
            positions = block.positions[self._rows.reshape(-1)[lanes]]
            yield lanes, positions, self._call(part, question, states, self._batch(states))

    def _no_past(self, question: Question) -> list[Tensor]:
        setting = self._chain.setting
        for block in self._chain.transitions:
            try:
                moves = any(block.reads_states(question)[:-1])
            except (NotImplementedError, RuntimeError):
                moves = True
            if moves:
                raise ModelError(
                    f"The support of site {block.name(0)!r} is discrete, a simplex, or moves with "
                    "the state, so it has no map to the real line. Use ParticleEM."
                )
        return [setting.state] * setting.reach

    def _batch(self, states: Sequence[Tensor]) -> torch.Size:
        return common_shape(self._shape, *(x.shape[:-1] for x in states))

    def _part(self, block: Block, dense: bool) -> Part | None:
        rows = self._rows
        if (block, dense) not in self._parts:
            if block not in self.found:
                positions = block.positions[rows]
                self.found[block] = positions.clamp_min(0), positions >= 0, (positions >= 0).sum()
            positions, inside, count = self.found[block]
            part = None
            if count == rows.numel():
                part = Part(block, positions)
            elif dense and 2 * count > rows.numel():
                part = Part(block, positions, keep=inside)
            elif count:
                lanes = inside.reshape(-1).nonzero().squeeze(-1)
                part = Part(block, positions.index_select(self._axis, lanes), lanes)
            self._parts[block, dense] = part
        return self._parts[block, dense]

    def _call(
        self, part: Part, question: Question, states: Sequence[Tensor], batch: torch.Size
    ) -> tuple[Tensor, ...]:
        on_states, shared, tables = self._densities.prepared(part.block, question)
        key = (part.block, question, part.lanes is None)
        if key not in self._tables or torch.is_grad_enabled():
            flat = part.positions.reshape(-1)
            found = (table.index_select(0, flat) for table in tables)
            self._tables[key] = [x.view(part.positions.shape + x.shape[1:]) for x in found]
        if part.lanes is not None:
            states = [take(x, part.lanes, self._axis - 1) for x in states]
            batch = self._narrowed(batch, part.lanes)
        return on_states(shared, self._tables[key], batch, *states)

    def _narrowed(self, batch: torch.Size, lanes: Tensor) -> torch.Size:
        sizes = list(batch)
        sizes[self._axis] = len(lanes)
        return torch.Size(sizes)

    def _transition(self, question: Question, *states: Tensor) -> Tensor:
        width = self._chain.layout.width
        return self._merge(self._chain.transitions, question, states, self._batch(states), width)

    def _merge(
        self,
        blocks: Sequence[Block],
        question: Question,
        states: Sequence[Tensor],
        batch: torch.Size,
        size: int,
    ) -> Tensor:
        """Vectors from blocks that share no row, the largest first; zero where none has it."""
        shape, out = (*batch, size), None
        # Running a block at rows that are not its own could put NaN into a gradient.
        dense = not torch.is_grad_enabled()
        for block in blocks:
            if (part := self._part(block, dense and out is None)) is None:
                continue
            result = self._call(part, question, states, batch)[0]
            if part.lanes is not None:
                out = states[0].new_zeros(shape) if out is None else out
                result = result.expand(*self._narrowed(batch, part.lanes), size)
                out = out.index_copy(self._axis - 1, part.lanes, result)
                continue
            out = result if part.keep is None else torch.where(part.keep[..., None], result, 0.0)
            out = out if out.shape == shape else out.expand(shape)
            if part.keep is None:
                break
        return states[0].new_zeros(shape) if out is None else out

    def _sum(
        self, terms: Sequence[tuple[Block, Question]], states: Sequence[Tensor], output: int = 0
    ) -> Tensor:
        batch, total = self._batch(states), None
        dense = not torch.is_grad_enabled()
        for block, question in terms:
            if (part := self._part(block, dense)) is None:
                continue
            result = self._call(part, question, states, batch)[output]
            if part.lanes is not None:
                total = states[0].new_zeros(batch) if total is None else total
                result = result.expand(self._narrowed(batch, part.lanes))
                total = total.index_add(self._axis, part.lanes, result)
                continue
            result = result if part.keep is None else torch.where(part.keep, result, 0.0)
            total = result if total is None else total + result
            total = total if total.shape == batch else total.expand(batch)
        return states[0].new_zeros(batch) if total is None else total


class RowStep(ProgramStep):
    """One row, which each block either holds or does not. A filter makes one for every row."""

    def __init__(self, densities: ProgramDensities, row: int) -> None:
        self._densities, self._chain, self._row = densities, densities.chain, row

    def _batch(self, states: Sequence[Tensor]) -> torch.Size:
        shape = states[0].shape
        if len(states) == 2 and shape == states[1].shape:
            return shape[:-1]
        return common_shape(*(x.shape[:-1] for x in states))

    def _answer(
        self, block: Block, question: Question, states: Sequence[Tensor], batch: Any
    ) -> Any:
        if (position := block.host_positions[self._row]) < 0:
            return None
        on_states, shared, tables = self._densities.prepared(block, question)
        return on_states(shared, [table[position] for table in tables], batch, *states)

    def _merge(
        self,
        blocks: Sequence[Block],
        question: Question,
        states: Sequence[Tensor],
        batch: torch.Size,
        size: int,
    ) -> Tensor:
        for block in blocks:
            if (found := self._answer(block, question, states, batch)) is not None:
                return found[0] if found[0].shape[:-1] == batch else found[0].expand(*batch, size)
        return states[0].new_zeros((*batch, size))

    def _sum(
        self, terms: Sequence[tuple[Block, Question]], states: Sequence[Tensor], output: int = 0
    ) -> Tensor:
        batch, total = self._batch(states), None
        for block, question in terms:
            if (found := self._answer(block, question, states, batch)) is not None:
                total = found[output] if total is None else total + found[output]
        if total is None:
            return states[0].new_zeros(batch)
        return total if total.shape == batch else total.expand(batch)
