"""A heuristic that the benchmark switches off must really be off."""

import ast
import importlib
import inspect
from unittest import mock

import ablation
import numpy as np
import pytest
from helpers import rod

from rkpinn_lightning.spaces import Splines

TARGETS = [target for target, _ in ablation.OFF.values()]
GLOBALS = [target for target in TARGETS if target.split(".")[-2].islower()]


def late_reads(node):
    """The names that are looked up on each call: those in the body of a function that keeps no results."""
    if isinstance(node, ast.FunctionDef) and any("lru_cache" in ast.unparse(each) for each in node.decorator_list):
        return set()
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        body = node.body if isinstance(node.body, list) else [node.body]
        return {name for part in body for name in ast.walk(part)}
    return {name for child in ast.iter_child_nodes(node) for name in late_reads(child)}


@pytest.mark.parametrize("target", GLOBALS)
def test_every_use_of_a_patched_name_sees_the_patch(target):
    module, name = target.rsplit(".", 1)
    tree = ast.parse(inspect.getsource(importlib.import_module(module)))
    reads = {n for n in ast.walk(tree) if isinstance(n, ast.Name) and n.id == name and isinstance(n.ctx, ast.Load)}
    assert reads and reads <= late_reads(tree)
    for node in (n for n in tree.body if isinstance(n, ast.ImportFrom) and name in [a.name for a in n.names]):
        assert f"{module.rsplit('.', node.level)[0]}.{node.module}.{name}" in TARGETS


def test_without_grading_the_first_cells_jump_in_size():
    def steepest():
        sizes = np.diff(Splines.guided(rod(), 3, 32, [np.eye(256)[128]]).knots[0])
        return np.abs(np.diff(np.log(sizes))).max()

    usual = steepest()
    with mock.patch(*ablation.OFF["Graded cells"]):
        assert steepest() > 2 * usual
