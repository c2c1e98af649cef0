"""Small problems and shortcuts that several test files share."""

import json
import socket
import warnings
from pathlib import Path

import numpy as np
import torch
import yaml
from lightning.pytorch import Trainer

from rkpinn_lightning import RunWarning, solve
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.io.config import find_config
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.evaluation import evaluate_at
from rkpinn_lightning.networks.wrappers import Formula
from rkpinn_lightning.problem import Problem
from rkpinn_lightning.sampling import Sampler
from rkpinn_lightning.schemes import TimeGrid
from rkpinn_lightning.solvers.neural.levenberg.solver import LevenbergSolver
from rkpinn_lightning.training.module import RKPINN

ROD = {
    "fields": ["u"],
    "domain": {"box": [[0, 1]]},
    "time": [0, 1],
    "equations": ["u_t = 0.1*u_xx"],
    "initial": {"u": "sin(pi*x)"},
    "boundary": {"all": "u = 0"},
    "exact": {"u": "sin(pi*x)*exp(-0.1*pi^2*t)"},
}
SMALL = {"network": "dgm", "width": 8, "depth": 1, "intervals": 4, "stages": 2, "compile": False}
QUICK = {"stages": 2, "degree": 4, "tolerance": 1e-2, "time_budget": 1e4}
"""A direct solve of twenty steps."""
LAST = "lightning_logs/version_0/checkpoints/last.ckpt"


def rod(**changes):
    return Problem(**(ROD | changes))


def shipped(name):
    return Problem.from_file(find_config(name))


def write_config(path="rod.yaml", problem=None, **sections):
    Path(path).write_text(yaml.safe_dump({"problem": ROD | (problem or {}), **sections}))
    return str(path)


def write_problem(spec, **sections):
    Path("problem.yaml").write_text(yaml.safe_dump({"problem": spec, **sections}, sort_keys=False))
    return "problem.yaml"


def quietly(problem, **settings):
    """A solve whose warnings the test reads from its result."""
    with warnings.catch_warnings(action="ignore", category=RunWarning):
        return solve(problem, **settings)


def error_in(solution):
    return errors(solution, Reference(solution.problem).truth)["error"]


def summary(version=0, folder=""):
    return json.loads(Path(f"lightning_logs/version_{version}", folder, "summary.json").read_text())


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "max_epochs": -1}
    return Trainer(**(quiet | {"enable_model_summary": False, "accelerator": "cpu", "limit_val_batches": 0} | options))


def solved(problem, **settings):
    model = RKPINN(problem, **{"time_budget": 1e4} | settings)
    trainer().fit(model)
    return model


def error_of(model):
    return errors(model.solution, model.reference.truth)["error"]


def formula(problem, *sources):
    """A trial function from an expression for each field."""
    fields = [problem.scope.scalar(source) for source in sources]
    rates = [algebra.differentiate(fields[index], algebra.TIME_AXIS, problem.dim) for index in problem.velocities]
    return Formula(fields + rates, problem.dim, inner=lambda queries: [{} for _ in queries])


def full_batch(loss, edges, points=64):
    """Points that each get every interval."""
    grid = TimeGrid(loss.scheme, np.asarray(edges, dtype=float))
    return Sampler(loss, grid, points, points, points, all_intervals=True).batch([0])


def at(expr, x, t=0.0):
    x = torch.tensor(np.atleast_2d(x), dtype=torch.float64)
    return evaluate_at(expr, x, torch.tensor([[t]], dtype=torch.float64))[:, 0].numpy()


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    return output


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def files(folder="."):
    """The contents of every file under a folder."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def at_step(monkeypatch, step, action):
    """Do something as any model begins a step, counted from 1."""
    begin = RKPINN.on_train_batch_start

    def hook(model, *args):
        if model.steps_done + 1 == step:
            action()
        return begin(model, *args)

    monkeypatch.setattr(RKPINN, "on_train_batch_start", hook)


def effort(work):
    """The effort that allows Levenberg–Marquardt so much work."""
    return work / LevenbergSolver.traits.usual_work
