"""The same work on a GPU or on the CPU, at several sizes. Run it once for each, and compare.

python benchmarks/devices.py cuda|cpu [gradients] [compiled] [levenberg] [marches]
"""

import statistics
import sys
import time
from functools import partial
from itertools import pairwise
from unittest import mock

import torch
from common import StepTimer, from_config, quiet_trainer
from marches import heat_in_a_cube

import rkpinn_lightning as rk
from rkpinn_lightning.solvers.neural.levenberg.system import LeastSquares

SIZES = ((20, 512), (20, 16_384), (128, 16_384), (256, 65_536))  # the width of DGM, and the interior points
LARGEST_ON_A_CPU = 128


def _peak(device: str) -> str:
    """The GPU's peak memory since it was last asked for."""
    if device == "cpu":
        return ""
    peak = torch.cuda.max_memory_allocated() / 2**30
    torch.cuda.reset_peak_memory_stats()
    return f", {peak:.1f} GB"


def gradients(device: str, compile: bool = False) -> None:
    """A whole step of SOAP on the paper's heat problem. The CPU has its fused kernel either way."""
    on_cpu = device == "cpu"
    for width, points in SIZES:
        if on_cpu and width > LARGEST_ON_A_CPU:
            continue
        for precision in ("32-true",) if on_cpu else ("32-true", "bf16-mixed"):
            torch.compiler.reset()
            model, _ = from_config("heat_radau.yaml", optimizer="soap", width=width, compile=compile or on_cpu)
            timer, began = StepTimer(), time.perf_counter()
            trainer = quiet_trainer(max_steps=12, callbacks=[timer], accelerator=device, precision=precision)
            trainer.fit(model, rk.SobolDataModule(points))
            mean, first = (timer.ends[-1] - timer.ends[1]) / 10, timer.ends[0] - began  # SOAP repeats every five steps
            case = f"SOAP, width {width}, {points:,} points, {precision}{', compiled' if compile else ''}"
            print(f"{case}: {1e3 * mean:.0f} ms a step, {first:.0f} s for the first{_peak(device)}", flush=True)


def levenberg(device: str) -> None:
    """An iteration of Levenberg–Marquardt on the paper's heat problem, from one Jacobian to the next."""
    for width in (6, 12, 18):
        model, _ = from_config("heat_radau.yaml", optimizer="levenberg_marquardt", width=width)
        model.solver.adapter.sweeps.starting, times = False, []

        def timed(system: LeastSquares, linearise=LeastSquares.linearise, times=times) -> None:
            times.append(time.perf_counter())
            linearise(system)

        with mock.patch.object(LeastSquares, "linearise", timed):
            quiet_trainer(max_steps=1, accelerator=device).fit(model)
        seconds = statistics.median(later - earlier for earlier, later in pairwise(times[1:]))
        weights = model.solver.adapter.weights
        print(f"Levenberg–Marquardt, {weights:,} weights: {seconds:.2g} s an iteration{_peak(device)}", flush=True)


def marches(device: str) -> None:
    """One march of the direct solve on the heat equation in a cube."""
    heat_in_a_cube(1e3, device)  # which warms up
    for functions in (1e4, 1e5, 1e6):
        count, seconds, _, error = heat_in_a_cube(functions, device)
        print(f"A march, {count:,} functions: {seconds:.2g} s, error {error:.2e}{_peak(device)}", flush=True)


if __name__ == "__main__":
    studies = {"gradients": gradients, "compiled": partial(gradients, compile=True)}
    studies |= {"levenberg": levenberg, "marches": marches}
    where = sys.argv[1]
    print(f"{torch.get_num_threads()} threads" if where == "cpu" else torch.cuda.get_device_name())
    for word in sys.argv[2:] or [name for name in studies if name != "compiled" or where != "cpu"]:
        studies[word](where)
