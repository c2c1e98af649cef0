"""Levenberg–Marquardt on a user's network, on a large one, on two ranks, and for as many digits as it can get.

python benchmarks/networks.py sines [EXAMPLE ...] | examples | large | ranks | digits [EXAMPLE ...] | remedies

An example with no exact solution is measured against a direct solve to a tolerance of 1e-9.
"""

import os
import subprocess
import sys
import time
from itertools import pairwise
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import StepTimer, from_config, peak_megabytes, quiet_trainer
from torch import Tensor, nn

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.io.config import read_config
from rkpinn_lightning.language import algebra
from rkpinn_lightning.networks import Windows
from rkpinn_lightning.networks.wrappers import Formula
from rkpinn_lightning.solvers.construction import make_network

SMOOTH = ["bratu", "double_well", "soliton", "inflow", "rod_ramp", "beam", "burgers", "nagumo_front"]
DIGITS = {"burgers": (1e-7, 300), "heat_radau": (1e-4, 180), "wave_gauss": (1e-3, 300)}  # the tolerance and the seconds


class Sine(nn.Module):
    def forward(self, y: Tensor) -> Tensor:
        return torch.sin(y)


def sine_network(problem: rk.Problem, width: int) -> nn.Module:
    """Three hidden layers of sines, with PyTorch's own first weights."""
    torch.manual_seed(0)
    hidden = (part for sizes in pairwise([problem.inputs, *3 * [width]]) for part in (nn.Linear(*sizes), Sine()))
    return nn.Sequential(*hidden, nn.Linear(width, problem.outputs))


def error_of(solution: rk.Solution) -> float:
    if (truth := rk.RKPINN(problem := solution.problem).reference.truth) is not None:
        return errors(solution, truth)["error"]
    x, t = (each.ravel() for each in np.meshgrid(np.linspace(*problem.domain.bounds[0], 1001), np.linspace(0, 1, 11)))
    right, found = (each(x, problem.variables.times(t)) for each in (rk.solve(problem, tolerance=1e-9), solution))
    return float((np.sqrt(np.square(found - right).mean(axis=0)) / right.std(axis=0)).max())


def report(name: str, network: str | int, **settings: Any) -> None:
    """Solve an example by a named network, or by a user's sines of some width."""
    problem, began = rk.Problem.from_dict(read_config(f"{name}.yaml")["problem"]), time.monotonic()
    solution = rk.solve(problem, network if isinstance(network, str) else sine_network(problem, network), **settings)
    result, seconds, gigabytes = solution.result, time.monotonic() - began, peak_megabytes() / 1024
    cells = f"{error_of(solution):.1e}", f"{result.estimate.total:.1e}", result.status, f"{seconds:.0f} s"
    print("", name, network, *cells, f"{gigabytes:.1f} GB |", sep=" | ", flush=True)


class TwoStages(nn.Module):
    """A frozen network, plus a new one that is scaled to the size of its error."""

    def __init__(self, first: nn.Module, second: nn.Module, size: float) -> None:
        super().__init__()
        self.first, self.second, self.size = first.requires_grad_(False), second, size

    def forward(self, y: Tensor) -> Tensor:
        return self.first(y) + self.size * self.second(y)


def with_exact_start(scales: Any, *others: Any) -> Formula:
    """The trial function u(x, 0) + t · network, with t as a share of the time span."""
    problem, inner = scales.problem, make_network(scales, *others)
    share = problem.expression(f"(t - {problem.start})/{problem.duration}")
    return Formula([problem.initial[0] + share * algebra.field(0)], problem.dim, inner)


def remedies(name: str) -> None:
    """Two published ways to more digits, each in one window and with the same work in all."""
    problem = rk.Problem.from_dict(read_config(f"{name}.yaml")["problem"])
    settings = {"optimizer": "levenberg_marquardt", "windows": 1, "tolerance": 1e-10}
    solutions = {"plain": rk.solve(problem, "dgm", effort=0.2, **settings)}
    with mock.patch("rkpinn_lightning.solvers.neural.solver.make_network", with_exact_start):
        solutions["exact start"] = rk.solve(problem, "dgm", effort=0.2, **settings)
    first = rk.solve(problem, "dgm", effort=0.1, **settings)
    neural = (window := Windows.within(first.trial)[0]).neural
    second = rk.DGM(problem.inputs, problem.outputs, neural.network.width, len(neural.network.hidden)).double()
    stages = TwoStages(neural.network, second, min(1.0, first.result.estimate.total))
    with mock.patch("rkpinn_lightning.networks.scaling.Scaling.of", lambda *_: neural.scaling):
        solutions["second stage"] = rk.solve(problem, stages, effort=0.1, intervals=window.knots.tolist(), **settings)
    print("", name, *(f"{way} {error_of(each):.1e}" for way, each in solutions.items()), "", sep=" | ", flush=True)


def steps_on(devices: int) -> None:
    """Print the seconds of some steps on heat_radau.yaml, at the width that a large GPU starts with, and a value."""
    torch.manual_seed(0)
    model, data = from_config("heat_radau.yaml", optimizer="levenberg_marquardt", width=12, windows=1)
    model.solver.adapter.sweeps.starting, timer = False, StepTimer()
    data = rk.SobolDataModule(16_384, seed=data.sampling.seed)  # as in multi_gpu.yaml
    (trainer := quiet_trainer(max_steps=2, devices=devices, callbacks=[timer])).fit(model, data)
    if trainer.is_global_zero:
        print(timer.ends[1] - timer.ends[0], model.solution([[0.6, 0.7]], 0.1).item())


def ranks() -> None:
    commands = ([sys.executable, __file__, "steps_on", str(devices)] for devices in (1, 2))
    outputs = (subprocess.check_output(each, env=os.environ | {"OMP_NUM_THREADS": "1"}) for each in commands)
    (one, first), (two, second) = (map(float, output.split()[-2:]) for output in outputs)
    print(f"One rank {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast. They differ by {first - second:.0e}.")


if __name__ == "__main__":
    study, *names = sys.argv[1:]
    if study == "sines":
        for name in names or SMOOTH:
            report(name, 32)
    elif study == "examples":
        for network in ("dgm", "siren", "fourier", "piratenet"):
            report("burgers", network)
    elif study == "large":
        report("soliton", 157)  # 50,241 weights
    elif study == "digits":
        for name in names or DIGITS:
            given, (tolerance, seconds) = read_config(f"{name}.yaml").get("model", {}), DIGITS[name]
            settings = {key: given[key] for key in given.keys() & {"scheme", "exact_dirichlet"}}
            report(name, "dgm", tolerance=tolerance, time_budget=0.95 * seconds, **settings)
    elif study == "remedies":
        for name in names or ("burgers", "allen_cahn", "heat_radau"):
            remedies(name)
    else:
        ranks() if study == "ranks" else steps_on(int(names[0]))
