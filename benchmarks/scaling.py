"""How time and memory grow, and what lower precision costs.

python benchmarks/scaling.py [dimensions] [intervals] [length] [ranks] [precision] [predict]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import StepTimer, from_config, isolated, peak_megabytes, quiet_trainer

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.files import write_table


def _step_in(dim: int) -> str:
    spec = from_config("heat_10d.yaml")[0].problem.spec | {"domain": {"cube": {"dim": dim, "bounds": [0, 1]}}}
    model, timer = rk.RKPINN(rk.Problem(**spec), "dgm", compile=False), StepTimer()
    before = peak_megabytes()
    quiet_trainer(max_steps=4, callbacks=[timer]).fit(model, rk.SobolDataModule(focus=0))
    return (
        f"{dim:>4} dimensions: {timer.step:.3f} s a step, {peak_megabytes() - before:.0f} MB more than before training"
    )


def dimensions() -> None:
    """A DGM step on the heat equation, uncompiled, with the default 512 points."""
    for dim in (2, 10, 50, 100):
        print(isolated(_step_in, dim), flush=True)


def _first_level(count: int) -> str:
    model, _ = from_config("burgers.yaml", intervals=count)
    began, before = time.perf_counter(), peak_megabytes()
    quiet_trainer(max_epochs=1).fit(model)
    return f"{count:>5} intervals: {time.perf_counter() - began:.1f} s, {peak_megabytes() - before:.0f} MB more"


def intervals() -> None:
    """One march of the direct solve on Burgers' equation, with the same features."""
    for count in (100, 1000):
        print(isolated(_first_level, count), flush=True)


def _run_for(steps: int) -> str:
    small = {"network": "dgm", "width": 8, "depth": 1, "compile": False, "steps": steps}
    quiet_trainer(limit_val_batches=1).fit(from_config("beam.yaml", **small)[0], rk.SobolDataModule(32))
    return f"{steps:>6} steps: peak {peak_megabytes():.0f} MB"


def length() -> None:
    """Peak memory over the default number of steps, and over ten times as many."""
    for steps in (2000, 20_000):
        print(isolated(_run_for, steps), flush=True)


def _step_on(devices: int) -> None:
    torch.set_num_threads(1)
    timer = StepTimer()
    trainer = quiet_trainer(max_steps=12, callbacks=[timer], devices=devices)
    trainer.fit(*from_config("paper/heat.yaml", compile=False))
    if trainer.is_global_zero:
        print(timer.step)


def ranks() -> None:
    """A step of paper/heat.yaml on one and on two single-threaded ranks."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    commands = [[sys.executable, str(Path(__file__)), f"--devices={devices}"] for devices in (1, 2)]
    one, two = (
        float(subprocess.check_output(c, env=environment, stderr=subprocess.DEVNULL).split()[-1]) for c in commands
    )
    print(f"One rank {one:.3f} s a step, two ranks {two:.3f} s: {one / two:.2f} times as fast")


def precision() -> None:
    """The error of a small DGM network on steel_plate.yaml, from the same weights and points."""
    for kind in ("64-true", "32-true", "bf16-mixed"):
        torch.manual_seed(0)
        model, _ = from_config("steel_plate.yaml", network="dgm", width=12, depth=2, steps=600, compile=False)
        quiet_trainer(precision=kind).fit(model, rk.SobolDataModule(128))
        print(f"{kind:>10}: error {errors(model.solution, model.reference.truth)['error']:.1e}", flush=True)


def _predicted(folder: Path, rows: int) -> str:
    files = {"--ckpt_path": "model.ckpt", "--points": f"{rows}.csv", "--output": "out.csv"}
    began = time.perf_counter()
    assert main(["predict", *(f"{flag}={folder / name}" for flag, name in files.items())]) == 0
    return f"{time.perf_counter() - began:.1f} s, peak {peak_megabytes():.0f} MB"


def predict() -> None:
    """`predict` from CSV to CSV, after imports, at random points and times of the paper's heat problem."""
    with tempfile.TemporaryDirectory() as name:
        folder, sizes = Path(name), (100_000, 1_000_000)
        for rows in sizes:
            write_table(
                folder / f"{rows}.csv", dict(zip("txy", np.random.default_rng(0).random((3, rows)), strict=True))
            )
        for config, steps in (("heat_fast.yaml", 10), ("heat_radau.yaml", 1)):
            (trainer := quiet_trainer(max_steps=steps)).fit(*from_config(config, compile=False))
            trainer.save_checkpoint(folder / "model.ckpt")
            for rows in sizes:
                print(f"{config}, {rows} rows: {isolated(_predicted, folder, rows)}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (dimensions, intervals, length, ranks, precision, predict)}
    for word in sys.argv[1:] or studies:
        if word.startswith("--devices="):
            _step_on(int(word.split("=")[1]))
        else:
            studies[word]()
