"""EM cannot move a parameter that sets where a distribution's support ends."""

import torch

from pyro_emid.errors import ModelError
from pyro_emid.lifting import questions, sites
from pyro_emid.lifting.lift import Program
from pyro_emid.lifting.templates import Template
from pyro_emid.parameters import Values


def check_fixed_supports(program: Program) -> None:
    """The smoothed paths lie inside the present support, so Q forbids nearly every move of it."""
    start, trial = program.start, program.trial
    for block in program.chain.blocks():
        if all(site.normal or site.role == "factor" for site in block.template.sites()):
            continue
        states = block.states_of(trial.path)
        before = block.ask(questions.bounds, start, states)
        for name in block.reads_parameters(questions.bounds):
            after = block.ask(questions.bounds, {**start, name: trial.values[name]}, states)
            for site, (a, b) in enumerate(zip(before, after)):
                if not torch.allclose(a, b, 1e-12, 0, equal_nan=True):
                    raise _moving(name, block.name(0, site))
    _check_priors(program)


def _check_priors(program: Program) -> None:
    start, trial = program.start, program.trial
    for template in program.chain.priors:
        before = _prior_bounds(template, start)
        for name in start if any(before.values()) else ():
            for site, ends in _prior_bounds(template, {**start, name: trial.values[name]}).items():
                if not all(map(torch.equal, ends, before[site])):
                    raise _moving(name, site)


def _prior_bounds(template: Template, values: Values) -> dict[str, list[torch.Tensor]]:
    found = {}

    def visit(site: sites.Site) -> torch.Tensor:
        found[site.key] = sites.bounds(site.fn)
        return values[site.key]

    row = [column[0] for column in template.data]
    questions.Frame(template, {}, values, row, []).run(visit)
    return found


def _moving(parameter: str, site: str) -> ModelError:
    return ModelError(
        f"Parameter {parameter!r} moves the support of site {site!r}, where EM would stall. Use a "
        "distribution whose support is fixed, sample a noise with fixed bounds and compute the "
        "value from it, or hold the parameter fixed; `evaluate` works as it is."
    )
