import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "pyro_emid"
LAYERS = [
    {"isolation"},
    {"derivatives", "errors", "memory", "randomness"},
    {"archive", "data", "parameters", "variables", "workers"},
    {"modelling", "optimising", "quasi_newton", "smoothing"},
    {"structures"},
    {"results"},
    {"lifting"},
    {"estimators"},
    {"identification"},
    {"bridge", "integration", "plots", "storage"},
    {"__init__"},
]
"""Each imports only from those before it, as docs/architecture.md says."""
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def imported(path):
    """The dotted names in a file's import statements, also those inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(name):
    parts = tuple(name.split(".")[1:])
    for length in range(len(parts), -1, -1):
        for module in (parts[:length], (*parts[:length], "__init__")):
            if module in MODULES:
                return module


@pytest.fixture(scope="module")
def imports():
    return [(module, name) for module, path in MODULES.items() for name in imported(path)]


@pytest.fixture(scope="module")
def edges(imports):
    return {(a, module_of(name)) for a, name in imports if name.split(".")[0] == "pyro_emid"}


def test_imports_only_go_down_the_layers(edges):
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    assert level.keys() == {module[0] for module in MODULES}
    assert not [(a, b) for a, b in edges if a[0] != b[0] and level[a[0]] <= level[b[0]]]


@pytest.mark.parametrize("depth", [2, 3, 4], ids=["layers", "folders", "files"])
def test_there_is_no_cycle(edges, depth):
    graph = defaultdict(set)
    for a, b in edges:
        if a[:depth] != b[:depth]:
            graph[a[:depth]].add(b[:depth])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 20


def test_the_kernels_know_neither_pyro_nor_pandas(imports):
    foreign = {name.split(".")[0] for module, name in imports if module[0] == "smoothing"}
    assert "torch" in foreign and not foreign & {"pyro", "pandas"}
