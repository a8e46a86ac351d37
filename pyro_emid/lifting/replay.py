"""Check a lift: at fresh values, the chain must score every site as Pyro does."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from pyro_emid.data.records import Record
from pyro_emid.errors import ModelError
from pyro_emid.lifting import questions
from pyro_emid.lifting.blocks import Block, Question
from pyro_emid.lifting.chain import ProgramChain
from pyro_emid.lifting.handler import Handler
from pyro_emid.lifting.reader import Run
from pyro_emid.lifting.scores import Scorer
from pyro_emid.lifting.tape import Tape
from pyro_emid.lifting.templates import Key
from pyro_emid.modelling import gaps
from pyro_emid.modelling.paths import row_of
from pyro_emid.parameters import ParameterSpace, Values
from pyro_emid.smoothing.carried import recompute

_SERIES_ROWS = 8  # a series is one function, so a few rows check it


class Replayer(Handler):
    """Runs a program and keeps the density of each site, or the value of a deterministic one.

    The sites of a series are kept by name and row. Observed sites are scored at the values in
    `instead`, where it has them.
    """

    def __init__(self, values: Values, prefix: str, device: torch.device, mixed: bool) -> None:
        super().__init__(values, prefix, device, Tape() if mixed else None)
        self.latent: dict[str, Tensor] = {}
        self.observed: dict[str, Tensor] = {}
        self.instead: Mapping[str, Tensor] = {}
        self._scorer = Scorer(device, self.tape)
        self.scores = self._scorer.scores

    def call(self, model: Callable[..., Any], record: Record) -> None:
        super().call(model, record)
        with torch.no_grad(), pyro.validation_enabled(False):
            self._scorer.finish()

    def _latent(self, name: str, fn: Any) -> Tensor:
        with self.paused():
            value = self.draw(name, fn)
            return value if self.tape is None else self.tape.leaf(value, name).value

    def _exact(self, value: Tensor) -> Tensor:
        with self.paused():
            return self._scorer.exact(value)

    def _score(self, key: Any, fn: Any, value: Tensor, scale: Any = 1.0, mask: Any = None) -> None:
        with self.paused():
            self._scorer.add(key, fn, value, scale, mask)

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"].removeprefix(self.prefix), msg["fn"]
        if site_is_subsample(msg):
            return
        inner = gaps.unwrap(fn)[0]
        if not msg["is_observed"] and type(inner) is dist.Delta:
            msg["value"], msg["infer"]["_deterministic"] = fn.sample(), True
        if msg["infer"].get("_deterministic"):
            if f"{name}_observed" in self.scores:  # `obs_mask` makes three sites of one
                self.scores[name] = self.scores[f"{name}_observed"]
            else:
                self.scores[name] = self._exact(msg["value"])
        elif msg["value"] is None:
            msg["value"] = value = self._latent(name, fn)
            self.latent[name] = self._exact(value)
            scale = gaps.term_scale(msg["scale"], fn)
            self._score(name, inner, value, scale)
        else:
            self._score(name, fn, self._observe(name, msg["value"]), msg["scale"], msg["mask"])

    def _observe(self, name: str, value: Any) -> Tensor:
        is_tensor = isinstance(value, Tensor)
        self.observed[name] = value if is_tensor else torch.as_tensor(value, device=self.device)
        return self.instead.get(name, self.observed[name])

    def _pyro_emid_series(self, msg: Any) -> None:
        series, scale = msg["args"][0], msg["scale"]
        first = self._latent("x", series.initial)
        self._score(("x", 0), series.initial, first, scale)
        length, count = series.length, len(series.y)
        y, pool = self._observe("y", series.y), [first]
        for t in range(min(length - 1, 2)):
            fn = series.transition(pool[-1], *row_of(series.transition_inputs, t))
            pool.append(self._latent("x", fn).reshape(first.shape))
        for t in range(1, length, -(-length // _SERIES_ROWS)):
            fn = series.transition(pool[(t - 1) % 3], *row_of(series.transition_inputs, t - 1))
            self._score(("x", t), fn, pool[t % 3], scale)
        with self.paused():
            measured = (~y.isnan()).reshape(count, -1).any(-1).nonzero().squeeze(-1).tolist()
        for t in measured[:: -(-count // _SERIES_ROWS)]:
            step = t if series.steps is None else int(series.steps[t])
            fn = series.emission(pool[step % 3], *row_of(series.emission_inputs, t))
            if series.steps is None or int((series.steps == step).sum()) == 1:
                self._score(("y", step), gaps.Gappy(fn, "y"), y[t], scale)
        states = [self._exact(state) for state in pool]
        with self.paused():
            cycle = torch.arange(length, device=self.device) % 3
            self.latent["x"] = torch.stack(states)[cycle].reshape(length, -1)
        msg["value"] = True


@dataclass(frozen=True)
class Trial:
    """Arbitrary parameter values and a path, and how Pyro scored each record there."""

    values: Values
    path: Tensor
    scores: Sequence[Mapping[Any, Tensor]]


def replay(
    model: Callable[..., Any],
    runs: Sequence[Run],
    latent: Sequence[Mapping[str, tuple[Key, int]]],
    chain: ProgramChain,
    supports: Mapping[str, constraints.Constraint],
    prefix: str,
) -> Trial:
    """Run the program again, at values other than those it was read at."""
    setting = chain.setting
    device = setting.state.device
    values = _nudged(setting.values, supports)
    path = setting.state.repeat(setting.rows, 1)
    scores, offset = [], 0
    for run, places, length in zip(runs, latent, chain.layout.lengths):
        replayer = Replayer(values, prefix, device, run.mixed)
        replayer.call(model, run.record)
        if missing := places.keys() - replayer.latent.keys():
            raise _misread(min(missing))
        for key in {key for key, _ in places.values()}:
            own = [(row, replayer.latent[name]) for name, (k, row) in places.items() if k == key]
            stacked = _flat_stack([value for _, value in own]).to(path)
            path[[row for row, _ in own], setting.columns[key]] = stacked
        if run.series is not None:
            path[offset : offset + length] = replayer.latent.pop("x").to(path)
        offset += length
        scores.append(replayer.scores)
    with torch.no_grad():
        path = recompute(chain.bind(values), path[None])[0]
    return Trial(values, path, scores)


def _flat_stack(values: Sequence[Tensor]) -> Tensor:
    if len({value.shape for value in values}) > 1:
        values = [value.reshape(-1) for value in values]
    return torch.stack(list(values)).reshape(len(values), -1)


def _nudged(values: Values, supports: Mapping[str, constraints.Constraint]) -> Values:
    nudged = {}
    for name, value in values.items():
        space = ParameterSpace(values, {name: supports[name]})
        theta = space.pack(values)
        size = torch.where(theta == 0, 1.0, theta.abs())
        size = size if supports[name] is constraints.real else size.clamp(0.1, 1.0)
        moved = space.unpack(theta + 0.03 * size * torch.randn_like(theta))[name]
        nudged[name] = moved if moved.isfinite().all() else value
    return nudged


def compare(chain: ProgramChain, outputs: Sequence[Block], trial: Trial) -> None:
    """Raise unless the chain gives every site of the trial the score that Pyro gave it."""
    derived = [block for block in outputs if block.template.sites()[0].role == "deterministic"]
    for block in chain.blocks():
        _compare(chain, block, questions.log_terms, trial)
    for block in derived:
        _compare(chain, block, questions.output_typical, trial)


def _compare(chain: ProgramChain, block: Block, question: Question, trial: Trial) -> None:
    with torch.no_grad():
        answers = block.ask(question, trial.values, block.states_of(trial.path))
    rows, offset = block.rows.cpu(), 0
    for scores, length in zip(trial.scores, chain.layout.lengths):
        low, high = torch.searchsorted(rows, rows.new_tensor([offset, offset + length])).tolist()
        for site, (answer, header) in enumerate(zip(answers, block.template.sites())):
            name = block.name(0, site)
            found: list[tuple[int, Any]]
            if len(block.template.names) == 1 and name not in scores:
                sampled = [key for key in scores if isinstance(key, tuple) and key[0] == name]
                found = [(int(block.host_positions[offset + key[1]]), key) for key in sampled]
                found = [(position, key) for position, key in found if position >= 0]
            else:
                found = [(position, block.name(position, site)) for position in range(low, high)]
            if absent := [key for _, key in found if key not in scores]:
                raise _misread(absent[0])
            if not found:
                continue
            theirs = torch.stack([scores[key] for _, key in found]).to(trial.path)
            event = header.shape if header.role == "deterministic" else ()
            ours = answer.expand(len(rows), *event)[[position for position, _ in found]]
            close = torch.isclose(ours, theirs, rtol=2e-6, atol=2e-6)
            close |= ~ours.isfinite() & ~theirs.isfinite()
            if not close.all():
                raise _misread(found[int((~close).nonzero()[0, 0])][1])
        offset += length


def _misread(key: Any) -> ModelError:
    site = f"{key[0]!r} at row {key[1]}" if isinstance(key, tuple) else repr(key)
    return ModelError(
        f"Site {site} does something that cannot be read: run again, the program scores it "
        "otherwise than its record does. A state or parameter may have left torch, as in "
        "`torch.tensor([a, b])` (use `torch.stack`), `.tolist()` or `.numpy()`; or the model draws "
        "random numbers outside pyro.sample (dropout too), or keeps state between calls."
    )
