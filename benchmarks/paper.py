"""The paper's recipes, run to their ends, and a table of what the paper draws.

python benchmarks/paper.py [FOLDER]

Each run takes about 45 minutes on two cores. Calling this again resumes them, and skips those that are done.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import rkpinn_lightning as rk

STEPS = 20_000
RUNS = {
    "heat_radau": ["paper/heat.yaml"],
    "heat_uniform": ["paper/heat.yaml", "--model.scheme", "uniform"],
    "disc_radau": ["paper/heat_discontinuous.yaml"],
    "disc_gauss": ["paper/heat_discontinuous.yaml", "--model.scheme", "gauss"],
    "wave": ["paper/wave.yaml", "--model.steps", str(STEPS)],
}


def finished(root: Path, arguments: list[str]) -> Path:
    """The folder of a run, which is trained first unless it has been."""
    folder = root / "lightning_logs/version_0"
    summary = folder / "summary.json"
    if not summary.is_file() or json.loads(summary.read_text())["steps"] < STEPS:
        command = [sys.executable, "-m", "rkpinn_lightning", "fit", "--config", *arguments, "--ckpt_path", "auto"]
        subprocess.run([*command, "--trainer.default_root_dir", str(root)], check=True, stdout=sys.stderr)
    return folder


def row(name: str, folder: Path) -> str:
    """The peak is that of u at the start. Ringing would show as a rise of it over one of the first ten intervals."""
    summary, solution = json.loads((folder / "summary.json").read_text()), rk.load(folder / "checkpoints/last.ckpt")
    centres = (np.arange(100) + 0.5) / 100
    x = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    peaks = [solution(x, t)[:, 0].max() for t in solution.grid.knots[:11]]
    history = np.loadtxt(next((folder / "histories").glob("*.csv")), delimiter=",", skiprows=1)[:, 1]
    errors = " | ".join(f"{summary[key]:.1e}" for key in ("relative_l2", "final_relative_l2", "estimated_error/time"))
    falls = "yes" if (np.diff(peaks) < 0).all() else "no"
    return f"| {name} | {errors} | {peaks[0]:.2f} | {falls} | {history[-1] / history[0] - 1:+.1%} |"


if __name__ == "__main__":
    output = Path(sys.argv[1] if sys.argv[1:] else "lightning_logs/paper")
    print("| Run | Error | At the end | From time | Peak | It only falls | Mass or energy |\n" + "|---" * 7 + "|")
    for name, arguments in RUNS.items():
        print(row(name, finished(output / name, arguments)), flush=True)
