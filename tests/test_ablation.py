"""A heuristic that the benchmark switches off must really be off."""

import ast
import dataclasses
import functools
import pkgutil
from pathlib import Path
from unittest import mock

import ablation
import numpy as np
import pytest
from helpers import rod

import rkpinn_lightning as rk
from rkpinn_lightning.spaces import Splines

SWITCHES = ablation.IN_TIME | ablation.STEADY


def late_reads(node):
    """The names that are looked up on each call: those in the body of a function that keeps no results."""
    if isinstance(node, ast.FunctionDef) and any("lru_cache" in ast.unparse(each) for each in node.decorator_list):
        return set()
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        body = node.body if isinstance(node.body, list) else [node.body]
        return {name for part in body for name in ast.walk(part)}
    return {name for child in ast.iter_child_nodes(node) for name in late_reads(child)}


@functools.cache
def attributes_read_late():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(rk.__file__).parent.rglob("*.py"))
    return {node.attr for tree in trees for node in late_reads(tree) if isinstance(node, ast.Attribute)}


@pytest.mark.parametrize("title", SWITCHES)
def test_every_switch_changes_something_that_is_looked_up_on_each_call(title):
    target, stand_in = SWITCHES[title]
    usual = pkgutil.resolve_name(target)
    assert usual != stand_in
    if dataclasses.is_dataclass(usual):
        changed = {name for name, value in vars(usual).items() if value != getattr(stand_in, name)}
        assert changed <= attributes_read_late()


def test_without_grading_the_first_cells_jump_in_size():
    def steepest():
        sizes = np.diff(Splines.guided(rod(), 3, 32, [np.eye(256)[128]]).knots[0])
        return np.abs(np.diff(np.log(sizes))).max()

    usual = steepest()
    with mock.patch(*SWITCHES["Graded cells"]):
        assert steepest() > 2 * usual
