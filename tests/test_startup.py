"""A command imports only what it needs. `benchmarks/startup.py` has the times."""

import inspect
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import finish, write_config
from lightning.pytorch import Trainer
from packaging.requirements import Requirement
from released.make import flags
from scipy.stats import qmc

import rkpinn_lightning as rk
from rkpinn_lightning.cli.request import TRAINER_NAMES
from rkpinn_lightning.geometry.sobol import _digits
from rkpinn_lightning.solvers.settings import DATA_NAMES

CASES = Path(__file__).parent / "released/format_1"
PROGRAM = """
import json, sys
import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

statuses = []
for command in json.loads(sys.argv[1]):
    try:
        statuses.append(int(not rk.load(command[1])) if command[0] == "load" else main(command))
    except SystemExit as stop:
        statuses.append(stop.code)
print(json.dumps([statuses, sorted({name.partition(".")[0] for name in sys.modules})]))
"""


def imported_by(start, commands, status=0):
    output = finish(start(json.dumps(commands), program=("-c", PROGRAM)))
    statuses, modules = json.loads(output.splitlines()[-1])
    assert statuses == [status] * len(commands), output
    return set(modules)


def test_help_examples_and_scheme_import_neither_torch_nor_lightning(start):
    commands = [[name, "--help"] for name in ("fit", "test", "validate", "predict", "plot", "compare", "scheme")]
    commands += [
        ["--help"],
        ["examples"],
        ["examples", "cooling_fin"],
        ["scheme", "lobatto"],
        ["scheme", "[1/2 - sqrt(3)/6, 1/2 + sqrt(3)/6]"],
    ]
    assert not imported_by(start, commands) & {"torch", "lightning", "scipy"}


def test_predict_and_load_import_nothing_slow_but_torch(start):
    commands = [["predict", "--ckpt_path", str(path), "--grid", "3"] for path in CASES.glob("*/last.ckpt")]
    commands.append(["load", str(CASES / "soap/last.ckpt")])
    slow = {"lightning", "torchmetrics", "scipy", "matplotlib", "jsonargparse", "shapely", "sympy"}
    assert not imported_by(start, commands) & slow


def test_plot_and_predict_with_a_config_do_not_import_lightning(start):
    checkpoint = ["--ckpt_path", str(CASES / "adam/last.ckpt")]
    config = ["--config", str(CASES / "adam/saved.yaml"), "--model.compile=true"]
    commands = [["plot", *checkpoint, "--output", "here"], ["predict", *checkpoint, *config, "--grid", "3"]]
    assert not imported_by(start, commands) & {"lightning", "torchmetrics"}


def test_mistakes_in_a_config_are_reported_before_lightning_is_imported(start):
    configs = [
        write_config("name.yaml", {"equations": ["u_t = q*u_xx"]}),
        write_config("series.yaml", {"equations": ["u_t = u^2"], "exact": None, "reference": "series"}),
        write_config("range.yaml", model={"stages": 0}),
        write_config("key.yaml", trainer={"max_step": 3}),
    ]
    commands = [[command, "--config", config] for config in configs for command in ("fit", "compare")]
    assert "lightning" not in imported_by(start, commands, status=2)


def test_the_lists_that_stand_in_for_slow_imports_are_whole():
    assert list(TRAINER_NAMES) == list(inspect.signature(Trainer).parameters)
    assert list(DATA_NAMES) == list(inspect.signature(rk.SobolDataModule).parameters)
    settings = {flag for flag in flags("fit", "--trainer.help") if flag.count(".") == 1}
    assert settings <= set(flags("fit")) and len(settings) > 25
    assert set(rk.__all__) <= set(dir(rk)) and not hasattr(rk, "nothing")


@pytest.mark.parametrize(("power", "dim"), [(0, 1), (5, 2), (12, 3), (9, 13), (4, 202)])
def test_the_sobol_points_are_scipys(power, dim):
    right = qmc.Sobol(dim, bits=30, rng=np.random.default_rng(dim)).random_base2(power)
    np.testing.assert_array_equal(_digits(power, dim) / 2**30, right)


def test_releases_that_are_unsafe_or_do_not_import_are_ruled_out():
    declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["dependencies"]
    ranges = {requirement.name: requirement.specifier for requirement in map(Requirement, declared)}
    assert "2.9.1" not in ranges["torch"]  # its weights_only can be got round
    assert "2.0.0" not in ranges["shapely"]  # it is built for NumPy 1
