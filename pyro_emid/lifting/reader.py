"""Run a Pyro program once, under the tape, and keep its sites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_emid.data.records import Record
from pyro_emid.errors import DataError, ModelError
from pyro_emid.lifting import graph
from pyro_emid.lifting.graph import Const, Node
from pyro_emid.lifting.handler import Handler
from pyro_emid.lifting.objects import take_apart
from pyro_emid.lifting.sites import is_discrete
from pyro_emid.lifting.tape import Escape, Tape
from pyro_emid.modelling import gaps
from pyro_emid.modelling.gaussians import is_gaussian
from pyro_emid.modelling.observe import check_shape
from pyro_emid.modelling.paths import covers, refuse_shape
from pyro_emid.modelling.series import Series

Role = Literal["latent", "observed", "factor", "deterministic"]
Operand = Node | Const


@dataclass(eq=False, slots=True)
class Statement:
    """One `pyro.sample` statement, in terms of the graph."""

    name: str
    role: Role
    form: Any
    leaves: tuple[Operand, ...]
    value: Any
    """A leaf for a latent site; otherwise a node or a constant."""
    mask: Operand | None = None
    scale: Operand | None = None
    gappy: bool = False
    discrete: bool = False
    normal: bool = False
    order: int = field(default_factory=graph.now)

    def inputs(self) -> list[Operand]:
        """All that the site reads."""
        found = list(self.leaves) if self.role == "latent" else [*self.leaves, self.value]
        if self.mask is not None or self.scale is not None:
            found += [x for x in (self.mask, self.scale) if x is not None]
        return found


@dataclass(frozen=True)
class Column:
    """The label of a leaf that stands for one row of `data`."""

    data: Tensor

    def __str__(self) -> str:
        return "the input u"


@dataclass(frozen=True)
class SeriesStatement:
    """A `state_space` or `sde` call, with each function read once."""

    series: Series
    initial: Statement
    before: Node
    transition: Statement | None
    state: Node
    emission: Statement


@dataclass
class Run:
    """One call of the model."""

    record: Record
    statements: list[Statement] = field(default_factory=list)
    params: dict[Node, str] = field(default_factory=dict)
    series: SeriesStatement | None = None
    mixed: bool = False
    strays: list[Tensor] = field(default_factory=list)


class Reader(Handler):
    """Records a `Run`."""

    def __init__(self, values: Mapping[str, Tensor], prefix: str, device: torch.device) -> None:
        super().__init__(values, prefix, device, Tape())
        self._names: set[str] = set()

    def read(self, model: Callable[..., Any], record: Record) -> Run:
        assert self.tape is not None
        self._run = Run(record)
        try:
            self.call(model, record)
        except Escape as error:
            last = self._run.statements[-1].name if self._run.statements else None
            place = f"After site {last!r}: " if last and not self._run.series else ""
            raise ModelError(f"{place}{error}").with_traceback(error.__traceback__) from None
        except IndexError as error:
            raise self._unequal(record, error) from error
        self._run.params, self._run.mixed = self.params, self.tape.mixed
        self._run.strays = self.tape.strays
        return self._run

    def _unequal(self, record: Record, error: IndexError) -> Exception:
        lengths = [len(tensor) for tensor in record.tensors().values() if tensor.dim()]
        if len(set(lengths)) < 2:
            return error
        last = f" after site {self._run.statements[-1].name!r}" if self._run.statements else ""
        return DataError(
            f"The model ran out of data{last} ({error}). Its arguments have {lengths} rows; give "
            "them the same length."
        )

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"].removeprefix(self.prefix), msg["fn"]
        if site_is_subsample(msg):
            if fn.subsample_size not in (None, fn.size):
                raise ModelError(f"Plate {name!r} subsamples, which EM cannot. Drop the option.")
            return
        if name in self._names:
            raise ModelError(
                f"Site {name!r} occurs twice. Put the row in the name, as in f'{name}_{{t}}'."
            )
        self._names.add(name)
        if not msg["is_observed"] and type(gaps.unwrap(fn)[0]) is dist.Delta:
            msg["value"], msg["infer"]["_deterministic"] = fn.sample(), True
        statement = self._statement(name, fn, msg["value"], msg)
        if statement.role == "observed":
            check_shape(name, fn, msg)
        if statement.role == "latent":
            msg["value"] = statement.value.value
        self._run.statements.append(statement)

    def _statement(self, name: str, fn: Any, value: Any, msg: Any) -> Statement:
        tape = self.tape
        assert tape is not None
        if not hasattr(fn, "log_prob"):
            raise ModelError(f"Site {name!r} is given a {type(fn).__name__}, not a distribution.")
        if msg.get("infer") and msg["infer"].get("_deterministic"):
            with tape.paused():
                return Statement(name, "deterministic", None, (), tape.read(value))
        inner, mask, gappy = gaps.unwrap(fn)
        if msg["mask"] is not None:
            mask = gaps.both(mask, gaps.per_entry(msg["mask"], fn))
        scale = gaps.term_scale(msg["scale"], fn)
        role: Role = "latent" if value is None else "observed"
        if type(inner) is dist.Unit:
            role, value, inner = "factor", inner.log_factor, None
        with tape.paused():
            tensors: list[Tensor] = []
            form = take_apart(inner, tensors)
            leaves = tuple(map(tape.read, tensors))
            masked = None if mask is True else self._operand(mask)
            scaled = None if not isinstance(scale, Tensor) and scale == 1 else self._operand(scale)
            held = (
                self._operand(value) if value is not None else tape.leaf(self.draw(name, fn), name)
            )
            discrete = role == "latent" and is_discrete(inner)
        normal = is_gaussian(inner)
        return Statement(name, role, form, leaves, held, masked, scaled, gappy, discrete, normal)

    def _operand(self, value: Any) -> Operand:
        assert self.tape is not None
        if isinstance(value, Tensor):
            return self.tape.read(value)
        dtype = torch.bool if isinstance(value, bool) else torch.float64
        return Const(torch.as_tensor(value, dtype=dtype, device=self.device))

    def _pyro_emid_series(self, msg: Any) -> None:
        tape, series = self.tape, msg["args"][0]
        assert tape is not None
        if self._run.series is not None or msg["cond_indep_stack"] or msg["mask"] is not None:
            raise ModelError(
                "A model may call state_space or sde once, outside any plate or mask. Mark gaps "
                "with NaN, and pass several records as emid.Experiments."
            )
        initial = self._statement("x", series.initial, None, msg)
        example = initial.value.value

        def state() -> Node:
            with tape.paused():
                return tape.leaf(example.clone(), "x")

        before, transition = state(), None
        if series.length > 1:
            fn = series.transition(before.value, *map(self._row, series.transition_inputs))
            transition = self._statement("x", fn, None, msg)
            if transition.value.value.numel() != example.numel():
                shape = transition.value.value.shape
                raise refuse_shape("transition", shape, "the initial state", example.shape)
        current = state()
        fn = series.emission(current.value, *map(self._row, series.emission_inputs))
        shape = getattr(fn, "batch_shape", ()) + getattr(fn, "event_shape", ())
        if not covers(series.y.shape[1:], shape):
            raise refuse_shape("emission", shape, "a row of y", series.y.shape[1:])
        emission = self._statement("y", fn, self._row(series.y), msg)
        emission.gappy = True
        self._run.series = SeriesStatement(series, initial, before, transition, current, emission)
        msg["value"] = True

    def _row(self, data: Tensor | None) -> Tensor | None:
        """A tracked stand-in for any row of `data`."""
        tape = self.tape
        assert tape is not None
        if data is None:
            return None
        with tape.paused():
            source = tape.read(data)
            if isinstance(source, Const):
                return tape.leaf(source.value[0].clone(), Column(source.value)).value
            rows = torch.arange(len(data), device=self.device)
            index = tape.leaf(rows[:1].clone(), Column(rows[:, None])).value
        return data.index_select(0, index).squeeze(0)
