"""Imports run downwards through the layers of docs/architecture.md, and never in a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = "rkpinn_lightning"
ROWS = re.findall(r"^\| \d+ \| ([^|]+) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
LAYERS = {name.removesuffix(".py"): k for k, row in enumerate(ROWS) for name in re.findall(r"`([\w.]+)/?`", row)}


def sources(folder, pattern):
    """The text of each module under a folder, by its dotted name."""
    paths = {path: path.relative_to(folder).with_suffix("") for path in folder.glob(pattern)}
    return {".".join(name.parts): path.read_text("utf-8") for path, name in paths.items()}


def imports(modules):
    """What each module imports, wherever in it: other modules in full, and third parties by their first name."""
    graph = {module: set() for module in modules}
    for module, text in modules.items():
        for node in ast.walk(ast.parse(text)):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            if isinstance(node, ast.ImportFrom):
                base = [*module.split(".")[: -node.level or 0], *filter(None, [node.module])]
                names = [".".join([*base, name]) for name in names]
            for name in names:
                parent = name.rpartition(".")[0]
                candidates = (name, f"{name}.__init__", parent, f"{parent}.__init__")
                graph[module].add(next((found for found in candidates if found in modules), name.split(".")[0]))
    return graph


def faults(modules):
    graph, found = imports(modules), []
    for module, targets in graph.items():
        own = module.split(".")[1]
        for target in targets:
            other = target.split(".")[1] if target in modules else own
            if other != own and LAYERS[other] <= LAYERS[own] and LAYERS[own] not in (0, len(ROWS) - 1):
                found.append(f"{module} imports {target}, which is not below it")
            if LAYERS[other] < LAYERS[own] == len(ROWS) - 1:
                found.append(f"{module} imports {target}, which is above it")
            if target == "lightning" and own not in ("cli", "training"):
                found.append(f"{module} imports Lightning")
    return found


def test_imports_run_downwards():
    modules = sources(ROOT / "src", f"{PACKAGE}/**/*.py")
    assert {module.split(".")[1] for module in modules} == set(LAYERS)
    assert not faults(modules)


@pytest.mark.parametrize(("folder", "pattern"), [("src", f"{PACKAGE}/**/*.py"), ("benchmarks", "*.py")])
def test_no_module_imports_itself_in_a_circle(folder, pattern):
    graph = imports(sources(ROOT / folder, pattern))
    assert set(TopologicalSorter(graph).static_order()) > graph.keys()


@pytest.mark.parametrize(
    ("module", "line", "fault"),
    [
        ("solvers.a", "from ..analysis.b import c", "not below"),
        ("solvers.a", "def f():\n    from ..analysis import b", "not below"),
        ("errors", f"import {PACKAGE}.analysis.b", "above"),
        ("io.a", "from lightning.pytorch import Trainer", "Lightning"),
    ],
)
def test_the_check_finds_a_fault(module, line, fault):
    (found,) = faults({f"{PACKAGE}.{module}": line, f"{PACKAGE}.analysis.b": ""})
    assert fault in found


def test_the_check_finds_a_circle_that_only_types_make():
    graph = imports({"p.a": "from .b import B", "p.b": "if TYPE_CHECKING:\n    from .a import A"})
    with pytest.raises(CycleError):
        TopologicalSorter(graph).prepare()
