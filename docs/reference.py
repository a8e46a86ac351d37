"""Builds api.md from the docstrings: `python docs/reference.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyro_emid as emid
from pyro_emid.estimators.base import Estimator
from pyro_emid.estimators.particle.expectation import Expectation
from pyro_emid.results.marginals import Marginals

PAGE = Path(__file__).with_name("api.md")
_INTERNAL = {"bind", "refit", "settings", "config", "from_config", "public", "sites", "current"}
_INTERNAL |= {"load", "forward", "check_run", "prefix", "m_step"}


def signature(item: Any) -> str:
    try:
        given = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return ""
    plain = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))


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


def section(name: str, item: Any, call: bool = True) -> Iterator[str]:
    yield f"## `{name}`"
    if call and not (isinstance(item, type) and issubclass(item, Exception)):
        yield f"`{name}{signature(item)}`"
    yield text(item)
    for member, value in vars(item).items() if isinstance(item, type) else ():
        value = (
            getattr(value, "fget", None) or getattr(value, "func", None) or getattr(item, member)
        )
        if member.startswith("_") or member in _INTERNAL or not inspect.isroutine(value):
            continue
        called = inspect.isroutine(getattr(item, member)) and callable(getattr(item, member))
        if value.__doc__:
            yield f"### `{name}.{member}{signature(value) if called else ''}`"
            yield text(value)


def page() -> str:
    parts = ["# API reference", "Built from the docstrings. Only these names are public."]
    for name in emid.__all__:
        if name != "plots":
            parts += section(name, getattr(emid, name), call=name != "Fit")
    for name in emid.plots.__all__:
        parts += section(f"plots.{name}", getattr(emid.plots, name))
    parts.append("# What you are handed")
    for item in (Estimator, Marginals, Expectation):
        parts += section(item.__name__, item, call=False)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
