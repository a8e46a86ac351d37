"""`lift`: from a Pyro program and its records to a checked chain."""

import dataclasses
import gc
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_emid import randomness
from pyro_emid.data.records import Record, device_of
from pyro_emid.errors import ModelError, warn
from pyro_emid.lifting import sites
from pyro_emid.lifting.assembly import Assembly, SeriesIndex, reach_of
from pyro_emid.lifting.blocks import Block, Setting
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.lifting.data_checks import check_inputs, check_masked_states, measured_blocks
from pyro_emid.lifting.objects import widened
from pyro_emid.lifting.questions import Frame
from pyro_emid.lifting.reader import Reader, Run
from pyro_emid.lifting.replay import Trial, compare, replay
from pyro_emid.lifting.store import Slot, store_untouched
from pyro_emid.lifting.templates import Key, Template
from pyro_emid.lifting.timeline import Layouter, Timeline
from pyro_emid.parameters import Values, override, starting_value


@dataclass(frozen=True)
class Program:
    """A program, read.

    Attributes:
        outputs: The observed and deterministic sites, also where nothing is measured.
        series: Where each series lies.
        start: The parameters' values.
        supports: Their constraints.
        slots: Where those without a prior are kept.
        trial: Arbitrary values at which the chain agreed with Pyro.
        mixed: Whether the program needs a tape to run in float64.
        whole: Whether it is a `state_space` or an `sde`, and not a loop.
        latent: For each record, the key and the chain row of each latent site of a loop.
    """

    chain: ProgramChain
    outputs: Sequence[Block]
    series: Mapping[str, SeriesIndex]
    start: Values
    supports: dict[str, constraints.Constraint]
    slots: Mapping[str, Slot]
    trial: Trial
    mixed: bool
    whole: bool
    latent: Sequence[Mapping[str, tuple[Key, int]]]


def lift(
    model: Callable[..., Any],
    records: Sequence[Record],
    *,
    values: Values | None = None,
    init: Mapping[str, Any] | None = None,
    parameters: Collection[str] = (),
    prefix: str = "",
) -> Program:
    """Read `model` once for each record. The param store and the random stream stay as they were.

    Args:
        values: If given, exactly these are the parameters, at these values.
        init: Otherwise, starting values that override the model's.
        parameters: Latent sites to take as parameters.
        prefix: What to take off the sites' names.
    """
    with store_untouched(), randomness.seeded(0, device_of(records)), _no_collection():
        program, runs = _read(model, records, values, init or {}, parameters, prefix)
        trial = replay(model, runs, program.latent, program.chain, program.supports, prefix)
        check_inputs(program.chain, trial, records)
        compare(program.chain, program.outputs, trial)
        check_masked_states(runs)
    _warn_of_strays(runs)
    return dataclasses.replace(program, trial=trial)


def lift_again(
    model: Callable[..., Any], record: Record, values: Values, prefix: str, cache: dict[Any, Any]
) -> Program:
    """A quick, unchecked `lift` of a model that has passed before; `cache` keeps compiled code."""
    with store_untouched(), randomness.seeded(0, device_of([record])):
        return _read(model, [record], values, {}, (), prefix, cache)[0]


@contextmanager
def _no_collection() -> Iterator[None]:
    """Reading makes many objects and frees none, so Python's collector would only cost time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _read(
    model: Callable[..., Any],
    records: Sequence[Record],
    values: Values | None,
    init: Mapping[str, Any],
    parameters: Collection[str],
    prefix: str,
    cache: dict[Any, Any] | None = None,
) -> tuple[Program, list[Run]]:
    device = device_of(records)
    given = {name: value.to(device) for name, value in (values or {}).items()}
    readers = [Reader(given, prefix, device) for _ in records]
    runs = [reader.read(model, record) for reader, record in zip(readers, records)]
    slots = {name: slot for reader in readers for name, slot in reader.slots.items()}
    assembly = Assembly(len(records), device, as_data=cache is not None)
    for run, timeline in zip(runs, _timelines(runs, set(parameters), values)):
        assembly.add(run, timeline)
    transitions, outputs, priors = assembly.templates()
    start = {name: node.value for run in runs for node, name in run.params.items()}
    supports = {name: slot.constraint for name, slot in slots.items()}
    _start_parameters(start, supports, priors, given, dict(init), device)
    if values is not None and (missing := [name for name in start if name not in values]):
        raise ModelError(
            f"On this data the model has the parameters {missing}, which the fit does not. "
            "Use the model that was fitted."
        )
    places = assembly.places
    columns, state = _columns(assembly.examples, device)
    weights = {
        name: slot.leaf
        for name, slot in slots.items()
        if isinstance(slot.leaf, torch.nn.Parameter) and slot.constraint is constraints.real
    }
    reach = reach_of([*transitions, *outputs], places.lengths)
    setting = Setting(sum(places.lengths), reach, columns, state, start, weights, cache)
    shown = [Block(layer, setting) for template in outputs for layer in _layers(template)]
    moves = [Block(template, setting) for template in transitions]
    chain = ProgramChain(setting, places, moves, measured_blocks(shown, places), priors)
    flags = any(run.mixed for run in runs), any(run.series for run in runs)
    unchecked = Trial(start, state.expand(setting.rows, -1), ())
    program = Program(
        chain, shown, assembly.series, start, supports, slots, unchecked, *flags, assembly.latent
    )
    return program, runs


def _timelines(runs: Sequence[Run], named: set[str], values: Values | None) -> list[Timeline]:
    latent = {s.name for run in runs for s in run.statements if s.role == "latent"}
    declared = {name for run in runs for name in run.params.values()}
    if values is None and (unknown := named - latent - declared):
        raise ModelError(
            f"`parameters` names {sorted(unknown)}, which the model does not sample. Give the "
            "names of pyro.sample sites; in state_space, let `initial` depend on a parameter."
        )
    if values is not None:
        return [Layouter(run, set(values), only=True).timeline() for run in runs]
    if any(run.series for run in runs):
        named = latent  # all time is inside the series
    timelines = [Layouter(run, named, only=False).timeline() for run in runs]
    for timeline in timelines:
        _check_sampled(timeline, named)
    # A short record may not show that a site is read for ever.
    found = {s.name for timeline in timelines for s in timeline.parameters}
    return [
        Layouter(run, found, only=True).timeline()
        if any(s.name in found for s in timeline.rows if s.role == "latent")
        else timeline
        for run, timeline in zip(runs, timelines)
    ]


def _check_sampled(timeline: Timeline, named: Collection[str]) -> None:
    for site in timeline.parameters:
        if site.discrete:
            raise ModelError(
                f"Site {site.name!r} is discrete and stays fixed over time, so gradient steps "
                "cannot estimate it. Fix it, and compare the fits for its values."
            )
        shape = site.value.value.shape
        per_row = timeline.length > 8 and {timeline.length, timeline.length - 1} & set(shape[:1])
        if per_row and site.name not in named:
            raise ModelError(
                f"Site {site.name!r} has an entry for each row, and would be estimated as a "
                f"parameter. Sample one row at a time inside the loop, as f'{site.name}_{{t}}', "
                "or name it in `parameters` if that is meant."
            )


def _start_parameters(
    start: Values,
    supports: dict[str, constraints.Constraint],
    priors: Sequence[Template],
    given: Values,
    init: dict[str, Any],
    device: torch.device,
) -> None:
    """Complete `start` and `supports` with the sampled parameters, in the program's order."""
    start.update(override(start, supports, {n: init.pop(n) for n in list(init) if n in start}))

    def visit(site: sites.Site) -> Tensor:
        name, like = site.key, torch.zeros(site.shape, dtype=torch.float64, device=device)
        supports[name] = widened(sites.support(site.fn), device)
        value = given.get(name, init.pop(name, None))
        value = sites.centre(site.fn, like) if value is None else value
        start[name] = value if name in given else starting_value(name, value, like, supports[name])
        return start[name]

    for template in priors:
        Frame(template, {}, start, [column[0] for column in template.data], []).run(visit)
    override(start, supports, init)  # refuses the names that are left


def _columns(
    examples: Mapping[Key, Tensor], device: torch.device
) -> tuple[dict[Key, slice], Tensor]:
    """Where each key lies in the state, and a valid state. It is never empty."""
    examples = examples or {(("none", 0), 1): torch.zeros(1, device=device)}
    columns, width = {}, 0
    for key in examples:
        columns[key] = slice(width, width := width + key[1])
    parts = [value.to(device, torch.float64).reshape(-1) for value in examples.values()]
    return columns, torch.cat(parts).nan_to_num(1.0, 1.0, 1.0)


def _layers(template: Template) -> list[Template]:
    """Split a template that holds a row more than once."""
    rows = template.rows
    repeat = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    if not repeat.any():
        return [template]
    return [template.at((repeat == k).nonzero().squeeze(-1)) for k in range(int(repeat.max()) + 1)]


def _warn_of_strays(runs: Sequence[Run]) -> None:
    if any(run.strays for run in runs):
        warn(
            "The model uses the weights of an nn.Module that Pyro does not know, so they are held "
            "fixed. Register it with pyro.module(name, module) to fit them, or freeze it with "
            "requires_grad_(False)."
        )
