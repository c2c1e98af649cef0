"""Every way of training, and the life of a run on one kind of device. `gpu_check.py` starts it, and compares devices.

python tests/on_device.py DEVICE RANKS STEPS WAY ...

DEVICE is cpu, cuda, or strict for the stand-in. RANKS is the number under DDP, or 0 for no DDP. Each rank writes what
it finds to WAY.RANK.json. The first failure ends the process, since it may leave CUDA unusable or other ranks waiting.
"""

import gc
import json
import logging
import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from helpers import QUICK, SMALL, rod, trainer
from lightning.pytorch.plugins import MixedPrecision
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.io.files import atomic
from rkpinn_lightning.networks import neural as neural_module, replay
from rkpinn_lightning.numerics import kronecker
from rkpinn_lightning.numerics.interval import RentingSolver
from rkpinn_lightning.solvers import batches
from rkpinn_lightning.solvers.neural import optimizers
from rkpinn_lightning.solvers.neural.levenberg import iteration
from rkpinn_lightning.spaces import trial
from rkpinn_lightning.tables import Table


class Way(NamedTuple):
    """Changes to the rod, the model's settings and the Trainer's precision. A `summarised` way estimates its error."""

    problem: dict
    settings: dict
    precision: str = "32-true"
    summarised: bool = False


SENSORS = str(Path(__file__).parent / "released/format_1/sensors.csv")
INVERSE = {"equations": "u_t = k*u_xx", "unknowns": {"k": 0.2}, "observations": SENSORS}
FAMILY = {"equations": "u_t = k*u_xx", "vary": {"k": [0.02, 0.2]}}
CALLABLES = {
    "parameters": {"k": 0.1},
    "equations": lambda u_t, u_xx, k: u_t - k * u_xx,
    "initial": {"u": lambda x, pi: torch.sin(pi * x)},
    "monitor": {"heat": lambda u, k: k * u},
}
RING = {
    "domain": {"box": [[0, 2]]},
    "equations": "u_tt + u_t = max(0.1, 0.2*x)*u_xx + where(t < 0.5, 1, 0) - 2^u",
    "initial": {"u": "sin(pi*x)", "u_t": 0},
    "boundary": {"x": "periodic"},
}
CUBE = {
    "domain": {"cube": {"dim": 4, "bounds": [0, 1]}},
    "equations": "u_t = laplace(u)",
    "initial": {"u": "x1^2"},
    "boundary": {"all": "u_n = 2*x1*normal[1]"},
    "exact": {"u": "x1^2 + 2*t"},
}
PLATE = {
    "domain": {"box": [[0, 1], [0, 1]]},
    "equations": "u_t = 0.1*laplace(u) - 0.1*u^2 + t*y",
    "initial": {"u": "x*y"},
    "boundary": {"all": "u = x*y"},
    "exact": {"u": "x*y"},  # it is not, but any yardstick serves to compare two devices
}
LAYERS = {
    "equations": "u_t = diff(where(x < 0.5, 0.1, 0.3)*u_x, x) + f*integral(u)",
    "tables": {"f(t)": Table({"t": np.array([0.0, 1]), "f": np.array([1.0, 2])}, np.ones(2))},
}
STEADY = PLATE | {"time": None, "initial": None, "equations": "laplace(u) + y = u^2"}
SOLID = STEADY | {
    "vectors": ["u"],
    "equations": "div(where(y < 0.5, 1, 2)*sym(grad(u))) = [0, 1]",
    "boundary": {"x_min": "u = [0, 0]", "all": "dot(sym(grad(u)), normal) = [0, 0]"},
    "exact": {"u": "[x, y]"},
    "monitor": {},
}
LOSSES = {"own": lambda u: u.evaluate("u_x - integral(u)", torch.rand(2), 0.3)}
WINDOWS = Path(__file__).parent / "released/format_2/levenberg_windows/last.ckpt"
COARSE = {"degree": 3, "tolerance": 0.9}
TWO_STEPS = COARSE | {"stages": 1, "intervals": 2}
WAYS = {
    "soap": Way({}, SMALL, summarised=True),
    "adam": Way(RING, SMALL | {"network": "mlp", "optimizer": "adam", "scheme": "cg", "initial_norm": "h1"}),
    "lbfgs": Way({}, SMALL | {"optimizer": "lbfgs", "exact_dirichlet": True}),
    "separable": Way({}, SMALL | {"network": "separable"}),
    "plain_pinn": Way({}, SMALL | {"scheme": "sobol", "derivatives": "autograd"}, summarised=True),
    "own_code": Way(CALLABLES, {"network": nn.Sequential, "intervals": 4}),
    "many_dimensions": Way(CUBE, SMALL | {"network": "mlp"}),
    "inverse": Way(INVERSE, SMALL, summarised=True),
    "materials": Way(LAYERS, SMALL),
    "family": Way(FAMILY, SMALL),
    "function": Way(INVERSE | {"unknowns": {"k(x)": {"guess": 0.2, "cells": 2}}}, SMALL),
    "fp64": Way({}, SMALL, "64-true"),
    "bf16": Way({}, SMALL, "bf16-mixed"),
    "fp16": Way({}, SMALL, "16-mixed"),
    "levenberg": Way({}, SMALL | {"optimizer": "levenberg_marquardt", "width": 2}),
    "levenberg_own": Way({}, {"network": "siren", "optimizer": "levenberg_marquardt", "width": 16, "depth": 2}),
    "levenberg_bf16": Way({}, SMALL | {"optimizer": "levenberg_marquardt", "width": 2}, "bf16-mixed"),
    "levenberg_losses": Way({}, SMALL | {"optimizer": "levenberg_marquardt", "width": 2, "losses": LOSSES}),
    "warm_losses": Way({}, {"start": WINDOWS, "losses": LOSSES, "compile": False}),
    "direct": Way(CALLABLES, QUICK | {"intervals": 4}, summarised=True),
    "direct_lattice": Way(PLATE, TWO_STEPS),
    "direct_steady": Way(STEADY, COARSE),
    "direct_squares": Way(PLATE, TWO_STEPS | {"form": "least_squares"}),
    "direct_solid": Way(SOLID, COARSE),
    "direct_modes": Way(CUBE, {"stages": 2}),
    "direct_inverse": Way(INVERSE, QUICK, summarised=True),
    "direct_family": Way(FAMILY, TWO_STEPS),
    "compiled": Way({}, SMALL | {"compile": True}),
}
"""All but the last run on the stand-in, which has no compiler."""
_OWN_STEPS = {
    "direct": 12,
    "direct_steady": 1,
    "direct_solid": 1,
    "levenberg": 6,
}  # before the break, by a way's name or its first word


def life_of_a_run(name, kind, steps, options):
    """Fit, resume, test and predict. Gives the rank, and some values of the solution with its error and any estimate.

    A run by gradients takes some `steps` before the break, and as many after. `options` gives a Trainer's devices.
    """
    way, root, direct = WAYS[name], Path(name), name.startswith("direct")
    steps = _OWN_STEPS.get(name) or _OWN_STEPS.get(name.split("_")[0], steps)

    def make():
        torch.manual_seed(0)
        own = {"network": nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))} if name == "own_code" else {}
        return rk.RKPINN(rod(**{"monitor": {"mass": "u"}} | way.problem), **way.settings | own | {"time_budget": 1e4})

    def runner(max_steps, *callbacks, **more):
        more |= {"enable_checkpointing": True, "num_sanity_val_steps": 0, "limit_val_batches": 1}
        more |= {"default_root_dir": root, "max_steps": max_steps, "use_distributed_sampler": False}
        if "mixed" in way.precision:
            # From its usual first scale a scaler would skip all the steps of so short a run.
            scaler = torch.amp.GradScaler(kind, 64.0) if way.precision == "16-mixed" else None
            more["plugins"] = MixedPrecision(way.precision, kind, scaler)
        else:
            more["precision"] = way.precision
        return trainer(callbacks=[rk.Checkpoints(), *callbacks], **more, **options())

    runner(steps).fit(make(), rk.SobolDataModule(32))
    model, last = make(), runner(-1 if direct else 2 * steps, rk.MonitorHistory(0))
    with mock.patch.object(RentingSolver, "minimise", autospec=True, side_effect=RentingSolver.minimise) as minimise:
        last.fit(model, rk.SobolDataModule(32), ckpt_path="last")
    device = last.strategy.root_device
    assert device.type == kind and last.ckpt_path, "the run did not resume on the device"
    if name in ("direct_lattice", "direct_steady", "direct_squares", "direct_solid"):
        assert device in {call.args[0].system.device for call in minimise.call_args_list}, "it solved on the CPU"
    tester = runner(1, rk.MonitorHistory(), *([rk.Summary()] if way.summarised else []))
    (metrics,) = tester.test(model, verbose=False)
    t = torch.tensor([0.1, 0.5, 1.0], dtype=torch.float64).to(device)
    x = t.new_full((3, model.problem.dim), 0.3)
    parameters = dict.fromkeys(model.problem.variables.parameters, 0.1)
    values = model.to(device)(x, None if model.problem.steady else t, **parameters)
    assert values.device == device and model.solver.ranks.device == device, "the solution is not on the device"
    found = {"values": values.flatten().tolist(), "error": [metrics["test/error"]]}
    if way.summarised and tester.is_global_zero:
        found["estimate"] = [json.loads((root / "summary.json").read_text())["estimated_error"]]
        assert found["estimate"][0] > 0
    return last.global_rank, found


class Refuse(logging.Handler):
    """Turns a warning in a log into a failure."""

    def emit(self, record):
        raise AssertionError(record.getMessage())


def main(kind, ranks, steps, names):
    def options():
        if kind == "strict":
            return strict_device.trainer_options(ranks)
        return {"accelerator": kind, "devices": ranks or 1, "strategy": "ddp" if ranks else "auto"}

    if kind == "strict":
        import strict_device  # which takes the place of any real accelerator, for good

    # A large GPU would make fewer corrections than the CPU, and so take other steps.
    iteration.POLICY = replace(iteration.POLICY, iterations=1, corrections=(4, 4), least_gain=0)
    batches.POLICY = replace(batches.POLICY, refocus_every=1)  # so that a short run maps its residual too
    kronecker._CALL, kronecker._NARROWEST = 6e3, 4  # so that even a small lattice is cut into tiles
    optimizers.LBFGS_ITERATIONS, trial._BATCH_VALUES = 3, 2**21  # each operation on the stand-in is slow
    for module in (neural_module, replay):  # or a failure of torch.compile or of a CUDA graph would pass unseen
        module.log.addHandler(Refuse())
    with strict_device.Rules() if kind == "strict" else nullcontext():
        for name in names:
            started = time.monotonic()
            rank, found = life_of_a_run(name, kind, steps, options)
            if kind == "strict":
                strict_device.the_rules_hold(ranks)
            if kind == "cuda" and ranks:
                assert torch.distributed.get_backend() == "nccl", "the ranks did not use NCCL"
            with atomic(Path(f"{name}.{rank}.json")) as stream:
                stream.write(json.dumps({"numbers": found, "seconds": time.monotonic() - started}).encode())


if __name__ == "__main__":
    gc.freeze()
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
