"""What a warm start saves: python benchmarks/warm_start.py [networks] [direct]

Each run is at a new value of one parameter. The fresh run begins from nothing, and the warm one from a run at the old.
"""

import sys
import time
from typing import Any

from common import quiet_trainer
from lightning.pytorch import seed_everything

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.io.config import read_config

ROD = {
    "fields": ["u"],
    "domain": {"box": [[0, 1]]},
    "time": [0, 1],
    "equations": ["u_t = k*u_xx"],
    "initial": {"u": "sin(pi*x)"},
    "boundary": {"all": "u = 0"},
    "exact": {"u": "sin(pi*x)*exp(-k*pi^2*t)"},
}
RUNS = {
    "networks": [
        ("rod", "k", 0.1, 0.12, {"network": "dgm"}),
        ("rod", "k", 0.1, 0.12, {"network": "dgm", "optimizer": "soap", "steps": 2000}),
        ("rod", "k", 0.1, 0.12, {"network": "dgm", "optimizer": "adam", "steps": 2000}),
        ("heat_radau", "k", 0.02, 0.024, {"network": "dgm", "tolerance": 1e-3}),
    ],
    "direct": [("heat_fast", "k", 0.02, 0.024, {"tolerance": tolerance}) for tolerance in (1e-4, 1e-5)],
}


def run(name: str, parameter: str, value: float, settings: dict[str, Any]) -> tuple[rk.RKPINN, str]:
    """A fitted model, and its steps, seconds of processor time and error as cells of a table."""
    spec, began = ROD if name == "rod" else read_config(name)["problem"], time.process_time()
    problem = rk.Problem.from_dict(spec | {"parameters": spec.get("parameters", {}) | {parameter: value}})
    quiet_trainer().fit(model := rk.RKPINN(problem, **settings, time_budget=None if "steps" in settings else 1e4))
    seconds, error = time.process_time() - began, errors(model.solution, model.reference.truth)["error"]
    return model, f"{model.steps_done} | {seconds:.0f} | {error:.1e}"


if __name__ == "__main__":
    print("| Problem | Optimiser | Fresh: steps | Seconds | Error | Warm: steps | Seconds | Error |")
    for name, parameter, old, new, settings in (each for kind in sys.argv[1:] or RUNS for each in RUNS[kind]):
        seed_everything(0, verbose=False)
        (start, _), (_, fresh) = (run(name, parameter, value, settings) for value in (old, new))
        shorter = {"steps": settings["steps"] // 3} if "steps" in settings else {}
        model, warm = run(name, parameter, new, settings | shorter | {"start": start.solution})
        print(f"| {name}, {parameter} = {old} to {new} | {model.settings.optimizer} | {fresh} | {warm} |", flush=True)
