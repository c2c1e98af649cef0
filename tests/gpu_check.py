"""`make gpu-check`: run every way of training on the GPUs, compare each with the CPU, and print a report.

With no GPU it runs the main ways on the stand-in. The runs are those of `on_device.py`, in processes of their own.
"""

import json
import math
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from on_device import WAYS

WORKER = Path(__file__).with_name("on_device.py")
DEADLINE = 450  # seconds, which with this program's own imports keeps the command under eight minutes
PATIENCE = 150  # seconds for one way, after which it is taken to hang. A first torch.compile may need a minute

EVERY_COLLECTIVE = ["soap", "lbfgs", "plain_pinn", "inverse", "fp16", "levenberg", "direct_family"]
EVERY_COLLECTIVE += ["levenberg_own", "levenberg_losses", "warm_losses"]
"""The ways that between them make every kind of call across ranks."""
MAIN = ["soap", "adam", "lbfgs", "levenberg", "fp64", "bf16", "fp16"]
MAIN += ["direct_lattice", "direct_steady", "direct_inverse", "direct_family"]

AMPERE = 8  # the first compute capability with bfloat16
GPU_STEPS = 5  # before the break, and as many after

STAND_IN_TOLERANCE, STAND_IN_FLOOR = 1e-4, 1e-8
GPU_TOLERANCE, GPU_FLOOR = 1e-3, 0.1
"""A difference is relative to the CPU's number, or to the floor if that is larger. The solutions are of size 1.

Noise of two units in the last place of each product, sum and function, as from another order of summing, moved the
float32 and mixed ways by at most 1e-4, and L-BFGS by 1e-3. One step too few moves most of them by 2e-2.
"""
OWN_GPU_TOLERANCES = {"lbfgs": 1e-2}
OWN_GPU_TOLERANCES |= {way: 1e-5 for way in WAYS if way.startswith(("direct", "levenberg", "fp64"))}  # all in float64
OWN_GPU_TOLERANCES["levenberg_bf16"] = GPU_TOLERANCE
OWN_STAND_IN_FLOORS = {"levenberg_bf16": GPU_FLOOR}
"""Two ranks sum its float32 products in another order. That moves its values by 5e-7, and so too its small error."""

_LAUNCHERS = re.compile(r"SLURM_|TORCHELASTIC_|MASTER_|(LOCAL_|NODE_|GROUP_)?RANK$|WORLD_SIZE$")
"""Variables by which Lightning would take a worker for one task of a larger job."""


class Part(NamedTuple):
    """Some ways on one kind of device, under DDP unless there are no `ranks`."""

    kind: str
    ranks: int
    ways: list[str]

    @property
    def place(self):
        device = {"strict": "stand-in", "cuda": "GPU", "cpu": "CPU"}[self.kind]
        return f"DDP, {self.ranks} x {device}" if self.ranks else device


class Row(NamedTuple):
    """A line of the report. Its `fault` is empty if the way agrees with the CPU."""

    way: str
    place: str
    fault: str
    seconds: float = math.nan
    difference: float = math.nan
    tolerance: float = math.nan


def _launch(part, ways, steps, folder, log):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    local = dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), loopback) if os.name == "posix" else {}
    environment = {name: value for name, value in os.environ.items() if not _LAUNCHERS.match(name)}
    environment |= local | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1", "PYTHONUNBUFFERED": "1"}
    if part.kind != "cuda":
        environment["CUDA_VISIBLE_DEVICES"] = "-1"
    command = [sys.executable, WORKER, part.kind, str(part.ranks), str(steps), *ways]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True)


def _end(worker):
    """Kill a worker and the ranks that it has started."""
    with suppress(ProcessLookupError, PermissionError):  # macOS gives the second for a group that has ended
        os.killpg(worker.pid, signal.SIGKILL) if os.name == "posix" else worker.kill()
    worker.wait()


def _await(worker, paths, deadline):
    """Wait until a worker has written some files. Gives why it has not, or else nothing."""
    while True:
        status = worker.poll()
        if all(path.exists() for path in paths):
            return ""
        if status is not None:
            return f"its process ended with the status {status}"
        if time.monotonic() > deadline:
            return "it hung, or ran out of time"
        time.sleep(0.1)


def outcomes(part, steps, deadline, patience):
    """For each way, its name and what each rank found, or the text of a failure. After one, a new worker goes on."""
    waiting = list(part.ways)
    while waiting and time.monotonic() < deadline:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            with (log := Path(folder, "log")).open("ab") as stream:
                worker, fault = _launch(part, waiting, steps, folder, stream), ""
            try:
                while waiting and not fault:
                    way = waiting.pop(0)
                    paths = [Path(folder, f"{way}.{rank}.json") for rank in range(part.ranks or 1)]
                    fault = _await(worker, paths, min(deadline, time.monotonic() + patience))
                    if not (fault or waiting):
                        fault = _unclean_exit(worker, min(deadline, time.monotonic() + patience))
                    if fault:
                        yield way, "\n".join([fault, *log.read_text("utf-8", "replace").splitlines()[-40:]])
                    else:
                        yield way, [json.loads(path.read_text()) for path in paths]
            finally:
                _end(worker)
    for way in waiting:
        yield way, "there was no time left to run it"


def _unclean_exit(worker, deadline):
    """Wait for a worker that has done its last way. Gives what was wrong with its exit, or else nothing."""
    while worker.poll() is None and time.monotonic() < deadline:
        time.sleep(0.1)
    return {0: "", None: "its process did not exit"}.get(worker.poll(), f"it exited with the status {worker.poll()}")


def difference(found, expected, floor):
    """The largest relative difference of any number that any rank found. A NaN stays one."""
    pairs = [(np.array(numbers), np.array(expected[name])) for rank in found for name, numbers in rank.items()]
    return float(np.max([(abs(mine - right) / np.maximum(abs(right), floor)).max() for mine, right in pairs]))


def judged(way, part, ranks, reference):
    """The row for what some `ranks` found, against the `reference` of the CPU. Either may be a failure."""
    if isinstance(ranks, str):
        return Row(way, part.place, ranks)
    if isinstance(reference, str):
        return Row(way, part.place, f"it failed on the CPU: {reference}", ranks[0]["seconds"])
    found, expected = [rank["numbers"] for rank in ranks], reference[0]["numbers"]
    on_gpu = part.kind == "cuda"
    gap = difference(found, expected, GPU_FLOOR if on_gpu else OWN_STAND_IN_FLOORS.get(way, STAND_IN_FLOOR))
    tolerance = OWN_GPU_TOLERANCES.get(way, GPU_TOLERANCE) if on_gpu else STAND_IN_TOLERANCE
    fault = "" if gap <= tolerance else f"it differs from the CPU\nfound {found}\nthe CPU has {expected}"
    return Row(way, part.place, fault, ranks[0]["seconds"], gap, tolerance)


def check(parts, steps, seconds=math.inf, patience=math.inf):
    """A row for each way of each part, as it ends. All are compared with one process on the CPU."""
    deadline = time.monotonic() + seconds
    on_cpu = Part("cpu", 0, list(dict.fromkeys(way for part in parts for way in part.ways)))
    references = dict(outcomes(on_cpu, steps, deadline, patience))
    for part in parts:
        for way, ranks in outcomes(part, steps, deadline, patience):
            yield judged(way, part, ranks, references[way])


def plan():
    """The parts for this machine, their steps, and what they leave out."""
    if not torch.cuda.is_available():
        parts = [Part("strict", 0, MAIN), Part("strict", 2, ["soap", "levenberg", "direct_family"])]
        return parts, 1, ["NO GPU WAS USED. PyTorch finds none, so this ran on a stand-in that computes on the CPU."]
    gpus, ways, notes = torch.cuda.device_count(), [way for way in WAYS if way != "compiled"], []
    if min(torch.cuda.get_device_properties(index).major for index in range(gpus)) < AMPERE:
        ways = [way for way in ways if not way.endswith("bf16")]
        notes.append("bf16-mixed was left out: cards older than Ampere lack it.")
    parts = [Part("cuda", 0, ways)]
    if torch.distributed.is_available() and torch.distributed.is_nccl_available():
        parts.append(Part("cuda", gpus, [way for way in ways if way in EVERY_COLLECTIVE or way == "bf16"]))
        if gpus == 1:
            notes.append("There is one GPU, so NCCL had one rank, and nothing passed between GPUs.")
    else:
        notes.append("DDP was left out: this PyTorch has no NCCL.")
    return [*parts, Part("cuda", 0, ["compiled"])], GPU_STEPS, notes  # last, since it may take the longest


def describe():
    """The versions and the devices."""
    yield f"Python {platform.python_version()} on {platform.platform()}, {os.cpu_count()} cores"
    yield ", ".join(f"{name} {version(name)}" for name in ("rkpinn-lightning", "torch", "lightning", "numpy", "scipy"))
    yield f"PyTorch is built for CUDA {torch.version.cuda}" if torch.version.cuda else "PyTorch is built without CUDA"
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        yield f"GPU {index}: {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, capability {gpu.major}.{gpu.minor}"


def line(way, place, precision, seconds, gap, tolerance, verdict):
    return f"{way:<16} {place:<18} {precision:<11} {seconds:>7} {gap:>10} {tolerance:>9}  {verdict}"


def table(rows):
    yield line("way", "where", "precision", "seconds", "difference", "tolerance", "result")
    for row in rows:
        figures = zip((row.seconds, row.difference, row.tolerance), (".1f", ".1e", ".0e"), strict=True)
        cells = ["-" if math.isnan(number) else format(number, style) for number, style in figures]
        yield line(row.way, row.place, WAYS[row.way].precision, *cells, "FAILED" if row.fault else "ok")


def main():
    """Print the report, and give the exit status."""
    started, rows = time.monotonic(), []
    parts, steps, notes = plan()
    print(*describe(), *notes, "", "Each way is fitted, resumed, tested and evaluated, first on the CPU.", sep="\n")
    sys.stdout.flush()
    for row in check(parts, steps, DEADLINE, PATIENCE):
        rows.append(row)
        print(f"{row.way} ({row.place}): {f'FAILED: {row.fault}' if row.fault else 'ok'}", flush=True)
    failed = sum(bool(row.fault) for row in rows)
    total = f"{len(rows) - failed} passed and {failed} failed, in {time.monotonic() - started:.0f} s."
    print("", *table(rows), "", total, *notes, sep="\n")
    return 1 if failed else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the workers are ended too
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
