"""A fit follows slopes, so it cannot move a parameter that acts only by jumps."""

import torch
from torch import Tensor

from pyro_emid.errors import ModelError
from pyro_emid.lifting import questions
from pyro_emid.lifting.lift import Program
from pyro_emid.parameters import Values, entry_names

# Times the way from the start to the trial values. The trial path may lie far from a threshold.
_REACHES = (1.0, -1.0, 10.0, -10.0, 100.0, -100.0, 1e4, -1e4)
_HALVINGS = 40


def check_no_jumps(program: Program) -> None:
    """Refuse an entry that changes the density and yet has no slope."""
    before, level = _probe(program, program.start)
    for name, entries in level.items():
        if entries.any() and _jumps(program, name, entries, before):
            entry = entry_names(name, entries.shape)[int(entries.flatten().byte().argmax())]
            raise ModelError(
                f"Parameter {entry!r} acts only by jumps, as in a comparison or a rounding, so a "
                "fit has no slope to follow. Smooth the jump, as with torch.sigmoid((x - c) / "
                "width), or hold the parameter fixed and compare fits at several values; "
                "`evaluate` works as it is."
            )


def _jumps(program: Program, name: str, entries: Tensor, before: Tensor) -> bool:
    """Move `entries` until the density changes, and close in on the place: a ramp has a slope."""
    start = program.start
    way = torch.where(entries, program.trial.values[name] - start[name], 0.0)

    def look(reach: float) -> tuple[bool, bool]:
        after, level = _probe(program, {**start, name: start[name] + reach * way})
        moved = after.isfinite() & before.isfinite() & ~after.isclose(before, 1e-9, 1e-12)
        return bool(moved.any()), not level[name][entries].all()

    near, far = 0.0, next((reach for reach in _REACHES if look(reach)[0]), None)
    if far is None:
        return False
    for _ in range(_HALVINGS):
        changed, sloped = look(middle := (near + far) / 2)
        if sloped:
            return False
        near, far = (near, middle) if changed else (middle, far)
    return True


@torch.enable_grad()
def _probe(program: Program, values: Values) -> tuple[Tensor, dict[str, Tensor]]:
    """The densities and carried values along the trial path, and the entries with no slope."""
    chain = program.chain
    carries = [(block, questions.carry) for block in chain.transitions if chain.carries]
    values = {name: value.detach().requires_grad_() for name, value in values.items()}
    parts = [
        block.ask(question, values, block.states_of(program.trial.path))[0].flatten()
        for block, question in (*chain.wiring.moves, *chain.terms, *carries)
    ]
    answers = torch.cat(parts)
    slopes = [torch.zeros_like(value) for value in values.values()]
    if answers.requires_grad:
        # Unequal weights, so that slopes cannot cancel by symmetry.
        weights = torch.linspace(1, 2, len(answers), dtype=answers.dtype, device=answers.device)
        leaves = list(values.values())
        slopes = list(torch.autograd.grad(answers, leaves, weights, materialize_grads=True))
    return answers.detach(), {name: slope == 0 for name, slope in zip(values, slopes)}
