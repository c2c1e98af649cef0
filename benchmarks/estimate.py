"""The error estimate against the true error, on the linear problems that have a known answer.

python benchmarks/estimate.py [CONFIG ...]

Each is solved four ways. Checkpoints go to benchmarks/results/, and one that is there already is used again.
"""

import statistics
import sys
from pathlib import Path

import numpy as np
from common import quiet_trainer
from lightning.pytorch import seed_everything
from scipy.optimize import brentq

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.io.config import read_config

RESULTS = Path(__file__).parent / "results"
CONFIGS = [
    "ball_3d",
    "beam",
    "dopant",
    "fast_transport",
    "heat_10d",
    "inflow",
    "periodic_drift",
    "plate_with_hole",
    "rod_ramp",
    "rod_robin",
    "room_3d",
    "steel_plate",
    "string_struck",
    "wave_packet",
    "heat_fast",
    "wave_fast",
]
NETWORK = {"network": "mlp", "width": 32, "depth": 3, "compile": False}
WAYS = {
    "Direct": {"time_budget": 60},
    "Direct, 4 intervals of 2 stages": {"intervals": 4, "stages": 2, "tolerance": 1e-2, "time_budget": 20},
    "MLP, 1000 steps": NETWORK | {"steps": 1000},
    "MLP, 60 steps": NETWORK | {"steps": 60},
}


def _rod_ramp() -> str:
    rates = 0.1 * (np.pi * np.arange(1, 61)) ** 2
    terms = [
        f"{0.1 * (-1) ** n / (n * np.pi * r):+.12e}*(1 - exp(-{r}*t))*sin({n}*pi*x)" for n, r in enumerate(rates, 1)
    ]
    # The terms that are left out have settled, and the closed form of their sum is added.
    settled = "".join(f"{-0.1 * (-1) ** n / (n * np.pi * r):+.12e}*sin({n}*pi*x)" for n, r in enumerate(rates, 1))
    return f"where(t > 0, 0.05*t*x {''.join(terms)} {settled} + (x^3 - x)/12, 0)"


def _rod_robin() -> str:
    roots = [brentq(lambda m: m * np.tan(m) - 2, n * np.pi, (n + 0.499) * np.pi, xtol=1e-15) for n in range(20)]
    terms = [f"{4 * np.sin(m) / (2 * m + np.sin(2 * m)):+.15e}*exp(-{m**2}*t)*cos({m}*x)" for m in roots]
    return f"where(t > 0, {''.join(terms)}, 1)"


SERIES = {"rod_ramp": _rod_ramp, "rod_robin": _rod_robin}


def trained(name: str, number: int) -> rk.RKPINN:
    if not (path := RESULTS / f"estimate_{name}_{number}.ckpt").exists():
        seed_everything(0, verbose=False)
        spec = read_config(name)["problem"] | ({"exact": {"u": SERIES[name]()}} if name in SERIES else {})
        trainer = quiet_trainer()
        trainer.fit(rk.RKPINN(rk.Problem(**spec), **list(WAYS.values())[number]), rk.SobolDataModule(256))
        trainer.save_checkpoint(path)
    return rk.RKPINN.load_from_checkpoint(path)


def main() -> None:
    print(f"| Problem | {' | '.join(WAYS)} |\n" + "|---" * (len(WAYS) + 1) + "|")
    ratios = []
    for name in sys.argv[1:] or CONFIGS:
        cells = []
        for number in range(len(WAYS)):
            model = trained(name, number)
            error = errors(model.solution, model.reference.truth)["error"]
            ratios.append(rk.estimate_error(model.solution).total / error)
            cells.append(f"{error:.1e} × {ratios[-1]:.1f}")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    within = sum(ratio <= 10 for ratio in ratios)
    print(f"\nLeast {min(ratios):.2f}, median {statistics.median(ratios):.1f}; {within} of {len(ratios)} within 10.")


if __name__ == "__main__":
    main()
