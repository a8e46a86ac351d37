"""Builds api.md from the docstrings: `python docs/reference.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyro_emid as emid
from pyro_emid.data.align import Aligned
from pyro_emid.estimators.base import Estimator
from pyro_emid.estimators.programs.m_step import Expectation
from pyro_emid.results.bootstrap import Bootstrap
from pyro_emid.results.channels import Answer
from pyro_emid.results.fits import Fits
from pyro_emid.results.marginals import Marginals
from pyro_emid.results.profile import Profile
from pyro_emid.results.residuals import Residuals
from pyro_emid.results.sensor import SoftSensor
from pyro_emid.results.step_check import StepCheck
from pyro_emid.results.summary import Summary
from pyro_emid.structures.base import Structure

PAGE = Path(__file__).with_name("api.md")
CHAPTERS = {
    "Inside a model": ["observe", "Censored", "state_space", "sde", "runge_kutta"],
    "Estimators": [
        "identify",
        Estimator,
        "ParticleEM",
        "ABEM",
        "KalmanEM",
        "MixtureEM",
        Expectation,
    ],
    "Structures": [Structure, "LinearModel", "RBFModel", "MultiModelARX", "MarkovJumpModel"],
    "Data": ["Experiments", "align", "merge_times", Aligned, "fill_inputs"],
    "Fits": ["Fit", Answer, Marginals, SoftSensor, Fits, "load", "init_to_fit"],
    "Checking": [Summary, Profile, Bootstrap, Residuals, "compare", "check_step", StepCheck],
    "Scores": ["percent_fit", "relative_error", "rmse"],
    "Plots": [f"plots.{name}" for name in emid.plots.__all__],
    "Errors and warnings": ["DataError", "ModelError", "FitWarning", "ConvergenceWarning"],
}
"""Exported names as text, and as classes those that users are handed or inherit from."""

_NOT_CONSTRUCTED = (emid.Fit, emid.RBFModel, Exception)
_PREFACE = """# API reference

Built from the docstrings. [What is public](architecture.md#what-is-public) is on this page. Names
that begin with `emid.` are exported; the other classes are handed to you, or shared by those that
are."""


def signature(item: Any) -> str:
    given = inspect.signature(item).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in given if p.name not in ("self", "unknown")]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))


def entries(chapter: str) -> Iterator[tuple[str, Any, str]]:
    """Each public thing's name, the thing, and its signature if users call it."""
    for entry in CHAPTERS[chapter]:
        if isinstance(entry, str):
            module, _, short = entry.rpartition(".")
            name, item = f"emid.{entry}", getattr(emid.plots if module else emid, short)
            called = not (isinstance(item, type) and issubclass(item, _NOT_CONSTRUCTED))
        else:
            name, item, called = entry.__name__, entry, entry is Estimator
        yield name, item, signature(item) if called else ""
        for member, value in vars(item).items() if isinstance(item, type) else ():
            getter = getattr(value, "fget", None) or getattr(value, "func", None)
            if member.startswith("_") or not (getter or inspect.isroutine(value)):
                continue
            method = getter or getattr(item, member)
            if method.__doc__ or not hasattr(item.__base__, member):  # not a mere override
                yield f"{item.__name__}.{member}", method, "" if getter else signature(method)


def text(item: Any) -> str:
    """A docstring as Markdown: its `Args:` and like sections become lists."""
    lines, listing = [], False
    for line in inspect.cleandoc(item.__doc__ or "").splitlines():
        if re.fullmatch(r"(Args|Attributes|Returns|Raises):", line):
            lines, listing = [*lines, f"*{line}*", ""], True
        elif listing and (entry := re.match(r"    (\*{0,2}\w[\w, ]*): (.*)", line)):
            lines.append(f"- `{entry[1]}`: {entry[2]}")
        elif listing and line.startswith("    "):
            lines.append("  " + line.strip())
        else:
            lines.append(line.removesuffix(":") if line.endswith("::") else line)
            listing = listing and not line
    return "\n".join(lines)


def page() -> str:
    links = (f"[{title}](#{title.lower().replace(' ', '-')})" for title in CHAPTERS)
    parts = [_PREFACE, " · ".join(links)]
    for title in CHAPTERS:
        parts.append(f"## {title}")
        parts += [text(emid.plots)] if title == "Plots" else []
        for name, item, call in entries(title):
            if name.startswith("emid.") or isinstance(item, type):
                parts += [f"### `{name}`", call and f"`{name.rpartition('.')[2]}{call}`"]
            else:
                parts.append(f"#### `{name}{call}`")
            parts.append(text(item))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
