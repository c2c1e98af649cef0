"""Every way of training, on the stand-in for a GPU and on the CPU, which must agree.

python tests/on_device.py RANKS WAY ...
"""

import gc
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import QUICK, SMALL, rod, trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from strict_device import DEVICE, Rules, StrictAccelerator
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.problem.tables import Table
from rkpinn_lightning.solvers import batches, optimizers
from rkpinn_lightning.solvers.direct import kronecker
from rkpinn_lightning.solvers.direct.newton import Newton
from rkpinn_lightning.solvers.levenberg import solver
from rkpinn_lightning.spaces import trial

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
WAYS = {
    "soap": ({}, SMALL),
    "adam": (RING, SMALL | {"network": "mlp", "optimizer": "adam", "scheme": "cg", "initial_norm": "h1"}),
    "lbfgs": ({}, SMALL | {"optimizer": "lbfgs", "exact_dirichlet": True}),
    "separable": ({}, SMALL | {"network": "separable"}),
    "plain_pinn": ({}, SMALL | {"scheme": "sobol", "derivatives": "autograd"}),
    "own_code": (CALLABLES, {"network": nn.Sequential, "intervals": 4}),
    "many_dimensions": (CUBE, SMALL | {"network": "mlp"}),
    "inverse": (INVERSE, SMALL),
    "materials": (LAYERS, SMALL),
    "bf16": ({}, SMALL),
    "fp16": ({}, SMALL),
    "levenberg": ({}, SMALL | {"optimizer": "levenberg_marquardt", "width": 2, "time_budget": 1e4}),
    "direct": (CALLABLES, QUICK | {"intervals": 4}),
    "direct_lattice": (PLATE, {"stages": 1, "degree": 3, "intervals": 2, "tolerance": 0.9}),
    "direct_modes": (CUBE, {"stages": 1}),
    "direct_inverse": (INVERSE, QUICK),
    "direct_family": (FAMILY, {"stages": 1, "degree": 3, "intervals": 2, "tolerance": 0.9}),
    "family": (FAMILY, SMALL),
    "function": (INVERSE | {"unknowns": {"k(x)": {"guess": 0.2, "cells": 2}}}, SMALL),
}
SUMMARISED = ("plain_pinn", "inverse", "direct", "direct_inverse")
"""One for each way in which the error is estimated."""


def life_of_a_run(way, device, options):
    """Fit, resume, test and predict. Gives some values of the solution, and its error."""
    changes, settings = WAYS[way]
    root, steps = Path(way, device.type), 12 if "direct" in way else 6 if way == "levenberg" else 1

    def make():
        torch.manual_seed(0)
        own = {"network": nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))} if way == "own_code" else {}
        return rk.RKPINN(rod(**{"monitor": {"mass": "u"}} | changes), **settings | own)

    def runner(max_steps, *callbacks, **more):
        more |= {
            "enable_checkpointing": True,
            "num_sanity_val_steps": 0,
            "default_root_dir": root,
            "max_steps": max_steps,
        }
        if precision := {"bf16": "bf16-mixed", "fp16": "16-mixed"}.get(way):
            scaler = torch.amp.GradScaler(device.type, 64.0) if way == "fp16" else None
            more["plugins"] = MixedPrecision(precision, device.type, scaler)
        return trainer(callbacks=[rk.Checkpoints(), *callbacks], **more, **options())

    runner(steps, limit_val_batches=0).fit(make(), rk.SobolDataModule(32))
    model, last = make(), runner(-1 if "direct" in way else 2 * steps, limit_val_batches=1)
    with mock.patch.object(Newton, "minimise", autospec=True, side_effect=Newton.minimise) as minimise:
        last.fit(model, rk.SobolDataModule(32), ckpt_path="last")
    if way == "direct_lattice":
        assert {call.args[0].system.device for call in minimise.call_args_list} >= {device}
    summarised = way in SUMMARISED and device == DEVICE
    tester = runner(1, *[rk.MonitorHistory(), rk.Summary()] * summarised)
    (metrics,) = tester.test(model, verbose=False)
    x, t = torch.full((3, model.problem.dim), 0.3), torch.tensor([0.1, 0.5, 1.0])
    values = model.to(device)(x.to(device), t.to(device), **dict.fromkeys(model.problem.variables.parameters, 0.1))
    assert values.device == device and model.solver.device == device
    if summarised and tester.is_global_zero:
        assert json.loads((root / "summary.json").read_text())["estimated_error"] > 0
    return [*values.flatten().tolist(), metrics["test/error"]]


def the_rules_hold(device, ranks):
    """The device must refuse what it is here to find."""
    here, there = torch.ones(2), torch.ones(2, device=device)
    for mistake in (lambda: here + there, lambda: torch.stack([here[0], there[0]]), lambda: here[there.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mistake()
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(there)
    assert (here[0] * there[here.long()]).tolist() == [1, 1]
    if ranks > 1:
        with pytest.raises(RuntimeError, match="No backend"):
            torch.distributed.all_reduce(here)
        torch.distributed.all_reduce(there)
        assert there.tolist() == [ranks, ranks]


def main(ranks, ways):
    def on_cpu():
        return {"devices": ranks, "strategy": DDPStrategy() if ranks > 1 else "auto", "use_distributed_sampler": False}

    def on_device():
        strategy = Parallel(process_group_backend="gloo") if ranks > 1 else SingleDeviceStrategy(DEVICE)
        return on_cpu() | {"accelerator": StrictAccelerator(), "strategy": strategy}

    solver._ITERATIONS = 1
    batches.REFOCUS_EVERY = 1  # so that a short run maps its residual too
    kronecker._LEAST_WORK = 3e4  # so that even a small lattice is cut into tiles
    optimizers.LBFGS_ITERATIONS, trial._CHUNK = 3, 2**21  # each operation on the device is slow
    expected = {way: life_of_a_run(way, torch.device("cpu"), on_cpu) for way in ways}

    class Parallel(DDPStrategy):
        def determine_ddp_device_ids(self):
            return None  # there are no streams to move the inputs on

    with Rules():
        for way in ways:
            found = life_of_a_run(way, DEVICE, on_device)
            assert found == pytest.approx(expected[way], rel=1e-4), way
            print(f"<{way} agrees>", flush=True)
        the_rules_hold(DEVICE, ranks)


if __name__ == "__main__":
    gc.freeze()
    main(int(sys.argv[1]), sys.argv[2:])
