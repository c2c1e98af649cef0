import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from helpers import summary

from rkpinn_lightning.cli import PROGRAM, main

README = (Path(__file__).parents[1] / "README.md").read_text("utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)```", README, re.DOTALL)[1]


def test_the_yaml_example():
    Path("shock.yaml").write_text(block("yaml"))
    Path("points.csv").write_text("t,x\n0,0.25\n")
    for line in block("sh").splitlines():
        if line.startswith(PROGRAM):
            assert main(shlex.split(line.removeprefix(PROGRAM))) == 0
    assert summary()["converged"]
    assert np.genfromtxt("values.csv", delimiter=",", names=True)["u"] == pytest.approx(-(0.5**0.5), abs=1e-6)


def test_the_python_example():
    assert len(block("python").splitlines()) <= 20
    Path("example.py").write_text(block("python"))
    assert runpy.run_path("example.py")["model"].solution(0.5, 1.0) == pytest.approx(0.3727, abs=5e-3)
