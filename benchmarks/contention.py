"""Whole commands on a quiet machine, and beside one busy process for each core.

python benchmarks/contention.py CONFIG ... [--any option of fit]

`unguarded` is the quiet run with the libraries' own behaviour: threads that always spin, and a thread of BLAS a core.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

CORES = len(os.sched_getaffinity(0))
UNGUARDED = {"GOMP_SPINCOUNT": "300000", "OPENBLAS_NUM_THREADS": str(CORES)}  # their defaults, written out


def seconds(config: str, options: list[str], busy: int = 0, **variables: str) -> float:
    with ExitStack() as stack:
        for _ in range(busy):
            stack.callback(subprocess.Popen([sys.executable, "-c", "while True: pass"]).kill)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        command = [sys.executable, "-m", "rkpinn_lightning", "fit", "--config", config, *options]
        began = time.perf_counter()
        subprocess.run(
            [*command, "--trainer.default_root_dir", folder],
            env=os.environ | variables,
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - began


if __name__ == "__main__":
    configs = list(itertools.takewhile(lambda word: not word.startswith("-"), sys.argv[1:]))
    options = sys.argv[1 + len(configs) :]
    print("| Config | Unguarded | Quiet | Quiet / unguarded | Busy | Busy / quiet |\n" + "|---" * 6 + "|")
    for name in configs:
        seconds(name, [*options, "--trainer.max_steps", "2"])  # so that the network is compiled
        # In this order, a drift in the machine's speed falls on both alike.
        times = [seconds(name, options, **variables) for variables in (UNGUARDED, {}, {}, UNGUARDED)]
        unguarded, quiet, busy = (times[0] + times[3]) / 2, (times[1] + times[2]) / 2, seconds(name, options, CORES)
        cells = f"{unguarded:.0f} s | {quiet:.0f} s | {quiet / unguarded:.2f} | {busy:.0f} s | {busy / quiet:.1f}"
        print(f"| {Path(name).stem} | {cells} |", flush=True)
