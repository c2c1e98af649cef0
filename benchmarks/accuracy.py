"""Run configs through the command line, and tabulate their errors and wall times.

python benchmarks/accuracy.py heat_radau.yaml wave_fast.yaml ... [--any option of fit]
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def row(config: str, options: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rkpinn_lightning", "fit", "--config", config, *options]
        began = time.perf_counter()
        with Path(folder, "output").open("w") as output:
            process = subprocess.Popen([*command, "--trainer.default_root_dir", folder], stdout=output, stderr=output)
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            return f"| {Path(config).stem} | failed: {Path(folder, 'output').read_text()[-300:]} |"
        summary = json.loads(Path(folder, "lightning_logs/version_0/summary.json").read_text())
    drift = next((value for key, value in summary.items() if key.startswith("drift/")), None)
    numbers = [summary.get(key) for key in ("error", "final_relative_l2", "estimated_error")] + [drift]
    cells = ["" if number is None else f"{number:.1e}" for number in numbers]
    met = {True: "yes", False: "no", None: ""}[summary.get("converged")]
    return f"| {Path(config).stem} | {' | '.join(cells)} | {met} | {seconds:.0f} | {usage.ru_maxrss / 2**20:.1f} |"


if __name__ == "__main__":
    configs = list(itertools.takewhile(lambda word: not word.startswith("-"), sys.argv[1:]))
    print("| Config | Error | At the end | Estimate | Drift | Converged | Seconds | GB |\n" + "|---" * 8 + "|")
    for name in configs:
        print(row(name, sys.argv[1 + len(configs) :]), flush=True)
