"""Put all the sites of a program that is no Markov chain into one row, for dense Laplace."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch

from pyro_emid.lifting.recording.flattening import can_stack, flatten, unflatten
from pyro_emid.lifting.recording.graph import Const, Node, Operand, emit, reshaped
from pyro_emid.lifting.recording.statements import Run, Statement
from pyro_emid.lifting.recording.tape import kind
from pyro_emid.lifting.rolling import axes
from pyro_emid.lifting.rolling.timeline import Timeline

aten = torch.ops.aten

_DEPTH = 16  # operations behind a site that are vectorised; a recursion would go on for ever


def as_one_row(run: Run, timeline: Timeline) -> tuple[Run, Timeline]:
    """All sites in one row, with those of each measured series joined into one."""
    series: dict[Any, list[Statement]] = defaultdict(list)
    for site in timeline.rows:
        series[site if site.role == "latent" else site.stamp.series].append(site)
    statements, joined = [], {}
    for sites in series.values():
        if len(sites) > 1 and _alike(sites):
            sites.sort(key=lambda site: site.stamp.time or 0)
            statements.append(_joined(sites))
            joined[sites[0].name] = [(s.name, timeline.rows[s]) for s in sites], timeline.length
        else:
            statements += sites
    rows = dict.fromkeys(statements, 0)
    folded = dataclasses.replace(
        timeline, length=1, rows=rows, carried={}, static=set(), effects=[]
    )
    return dataclasses.replace(run, joined=joined), folded


def _alike(sites: Sequence[Statement]) -> bool:
    def kind_of(site: Statement) -> Any:
        shapes = tuple(x.value.shape for x in site.inputs())
        return site.role, site.form, site.gappy, site.mask is None, site.scale is None, shapes

    first = sites[0]
    if first.cuts or len(set(map(kind_of, sites))) > 1:
        return False
    shapes = [leaf.value.shape for leaf in first.leaves]
    return first.form is None or can_stack(first.form, shapes, first.value.value.shape)


def _joined(sites: Sequence[Statement]) -> Statement:
    first, rank = sites[0], sites[0].value.value.dim()
    leaves = tuple(_stacked(column) for column in zip(*(site.leaves for site in sites)))
    built = unflatten(first.form, [leaf.value for leaf in leaves], (len(sites),))
    return dataclasses.replace(
        first,
        form=flatten(built, []),
        leaves=leaves,
        value=_stacked([site.value for site in sites]),
        mask=first.mask and _ranked([s.mask for s in sites], rank + (first.role == "factor")),
        scale=first.scale and _ranked([s.scale for s in sites], rank - first.event_dim),
    )


def _ranked(parts: Sequence[Any], rank: int, depth: int = _DEPTH) -> Operand:
    """`parts` stacked, each with unit dimensions in front up to `rank`."""
    whole, own = _stacked(parts, depth), parts[0].value.shape
    shape = torch.Size((len(parts), *[1] * (rank - len(own)), *own))
    return Const(whole.value.reshape(shape)) if isinstance(whole, Const) else reshaped(whole, shape)


def _stacked(parts: Sequence[Any], depth: int = _DEPTH) -> Operand:
    """`stack(parts)`, in a few operations if the parts were computed alike."""
    first, count = parts[0], len(parts)
    if all(type(part) is Const for part in parts):
        return Const(torch.stack([part.value for part in parts]))
    if all(part is first for part in parts):
        return emit(aten.expand.default, (first, (count, *first.value.shape)))
    if depth and all(type(p) is Node and p.op is first.op and p.like(first) for p in parts):
        name = axes.name_of(first)
        if name == "select" and all(part.args[:2] == first.args[:2] for part in parts):
            source, dim = first.args[0], first.args[1] % first.args[0].value.dim()
            index = torch.tensor([part.args[2] for part in parts], device=first.value.device)
            taken = emit(
                aten.index_select.default, (source, dim, Const(index % source.value.shape[dim]))
            )
            order = (dim, *(d for d in range(source.value.dim()) if d != dim))
            return emit(aten.permute.default, (taken, order))
        if name and kind(first.op).pointwise and len(set(map(_signature, parts))) == 1:
            columns = zip(*(part.tensors() for part in parts))
            tensors = [_ranked(column, first.value.dim(), depth - 1) for column in columns]
            return emit(first.op, *axes.with_operands(first, tensors))
    return emit(aten.stack.default, (tuple(parts),))


def _signature(node: Node) -> str:
    return repr(axes.with_operands(node, [(x.value.shape, x.value.dtype) for x in node.tensors()]))
