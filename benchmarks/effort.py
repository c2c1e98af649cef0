"""Counted work against measured seconds, and whether a run is the same when it is paused two thirds of the time.

python benchmarks/effort.py [--paused] CONFIG ... [--any option of fit]
"""

import itertools
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch

RUNNING, PAUSED = 0.1, 0.2  # seconds, in turn


def fit(config: str, options: list[str], paused: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary of a run, and the weights or coefficients of its answer."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rkpinn_lightning", "fit", "--config", config, *options]
        process = subprocess.Popen([*command, "--trainer.default_root_dir", folder], stdout=subprocess.DEVNULL)
        while paused and process.poll() is None:
            for number, seconds in ((signal.SIGSTOP, PAUSED), (signal.SIGCONT, RUNNING)):
                process.send_signal(number)
                time.sleep(seconds)
        if process.wait():
            sys.exit(f"{config} failed.")
        run = Path(folder, "lightning_logs/version_0")
        return json.loads((run / "summary.json").read_text()), torch.load(run / "checkpoints/last.ckpt")["state_dict"]


def identical(one: Any, other: Any) -> bool:
    """Whether two nests of plain data and tensors agree in every bit."""
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(identical(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(identical, one, other))
    return torch.equal(one, other) if isinstance(one, torch.Tensor) else bool(one == other)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--paused"]
    configs = list(itertools.takewhile(lambda word: not word.startswith("-"), words))
    print("| Config | Status | Error | Work | Seconds | Seconds when paused | Identical |\n" + "|---" * 7 + "|")
    for config in configs:
        (summary, state), more = fit(config, words[len(configs) :], paused=False), " | "
        seconds = summary.pop("seconds")
        if "--paused" in sys.argv:
            again = fit(config, words[len(configs) :], paused=True)
            more = f"{again[0].pop('seconds'):.0f} | {'yes' if identical((summary, state), again) else 'NO'}"
        figures = f"{summary.get('error', float('nan')):.1e} | {summary['work']:.0f} | {seconds:.0f}"
        print(f"| {Path(config).stem} | {summary['status']} | {figures} | {more} |", flush=True)
