"""How long short commands take, against the import of PyTorch.

python benchmarks/startup.py
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import rkpinn_lightning as rk

ROUNDS = 9
PROGRAM = [sys.executable, "-m", "rkpinn_lightning"]
RUNS = {"plate_with_hole": [], "heat_radau": ["--model.steps=2"], "heat_10d": ["--model.steps=2"]}


def seconds(command: list[str], folder: str) -> float:
    began = time.perf_counter()
    status = subprocess.run(command, cwd=folder, capture_output=True).returncode
    assert status == 2 * ("mistake.yaml" in command), command
    return time.perf_counter() - began


def prediction(name: str, folder: str) -> list[str]:
    """Make a run and a table of ten points, and give the command that predicts there."""
    options = [*RUNS[name], "--model.compile=false", f"--trainer.default_root_dir={name}"]
    seconds([*PROGRAM, "fit", "--config", name, *options], folder)
    checkpoint = f"{name}/lightning_logs/version_0/checkpoints/last.ckpt"
    problem = rk.load(Path(folder, checkpoint)).problem
    rows = np.column_stack([np.linspace(problem.start, problem.end, 10), problem.domain.interior(10, [0]).x])
    header = ",".join(["t", *problem.coordinates])
    np.savetxt(Path(folder, f"{name}.csv"), rows, delimiter=",", header=header, comments="")
    return [*PROGRAM, "predict", "--ckpt_path", checkpoint, "--points", f"{name}.csv"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mistake.yaml").write_text("problem: {fields: [u]}")
        commands = {"import torch": [sys.executable, "-c", "import torch"]}
        for words in ("--help", "fit --help", "scheme radau", "fit --config mistake.yaml"):
            commands[words] = [*PROGRAM, *words.split()]
        commands |= {f"predict, {name}": prediction(name, folder) for name in RUNS}
        rounds = [[seconds(command, folder) for command in commands.values()] for _ in range(ROUNDS)]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    print("| Command | Seconds | Against `import torch` |\n|---|---|---|")
    for name, median in zip(commands, medians, strict=True):
        print(f"| {name} | {median:.2f} | {median / medians[0]:.2f} |")
