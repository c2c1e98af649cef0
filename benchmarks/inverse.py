"""Inverse problems: how often the standard errors cover the truth, and Burgers' viscosity from noisy samples.

python benchmarks/inverse.py [coverage] [burgers]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from race_problems import NU, cole_hopf

import rkpinn_lightning as rk
from rkpinn_lightning.io.config import read_config
from rkpinn_lightning.io.files import write_table


def learn(spec: dict, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> rk.Result:
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "data.csv"), {"t": t, "x": x, "u": u})
        return rk.solve(rk.Problem(**spec | {"observations": path})).result


def coverage(draws: int = 20) -> None:
    """A drifting, decaying sine wave: 60 measurements with noise of 0.02, and both constants unknown."""
    spec, truth = read_config("rod_ramp")["problem"], {"k": 0.05, "c": 0.7}
    spec |= {"equations": "u_t + c*u_x = k*u_xx", "initial": {"u": "sin(2*pi*x)"}, "boundary": {"x": "periodic"}}
    scores = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        t, x = rng.random((2, 60))
        u = np.exp(-4 * np.pi**2 * truth["k"] * t) * np.sin(2 * np.pi * (x - truth["c"] * t))
        found = learn(spec | {"unknowns": {"k": 0.2, "c": 0.5}}, t, x, u + 0.02 * rng.normal(size=60))
        scores += [(found.unknowns[name] - value) / found.standard_errors[name] for name, value in truth.items()]
    print(f"{(np.abs(scores) < 2).sum()} of {len(scores)} intervals of two standard errors cover the truth.")
    print(f"In standard errors, the misses have a root mean square of {np.sqrt(np.mean(np.square(scores))):.2f}.")


def burgers(draws: int = 3) -> None:
    """The shock at ν = 0.01/π: 200 samples anywhere, noise of 1% of their spread, and a guess 30 times too large."""
    spec = read_config("burgers")["problem"] | {"parameters": None, "unknowns": {"nu": 0.1}}
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        t, x = rng.uniform(0.01, 1, 200), rng.uniform(-1, 1, 200)
        u = np.concatenate([cole_hopf(np.array([place]), moment) for place, moment in zip(x, t, strict=True)])
        began, found = time.perf_counter(), learn(spec, t, x, u + 0.01 * u.std() * rng.normal(size=200))
        miss, error = found.unknowns["nu"] / NU - 1, found.standard_errors["nu"] / NU
        print(f"ν is out by {miss:+.2%}, with a standard error of {error:.2%}, in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    for word in sys.argv[1:] or ("coverage", "burgers"):
        {"coverage": coverage, "burgers": burgers}[word]()
