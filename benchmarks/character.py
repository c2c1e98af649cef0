"""A wave goes once round a ring in a few intervals. Has the DGM network the amplitude that its scheme predicts?

python benchmarks/character.py
"""

import time

import common  # noqa: F401  (it silences the warning that the intervals are too long)
import numpy as np

import rkpinn_lightning as rk

RING = {
    "fields": ["u"],
    "domain": {"box": [[0, 1]]},
    "time": [0, 1],
    "equations": ["u_t + u_x = 0"],
    "initial": {"u": "sin(2*pi*x)"},
    "boundary": {"x": "periodic"},
}
CASES = [(1, 8), (2, 3), (3, 2)]  # stages and intervals


def row(scheme: str, stages: int, intervals: int) -> str:
    began, x = time.perf_counter(), np.arange(32) / 32
    solution = rk.solve(rk.Problem.from_dict(RING), network="dgm", scheme=scheme, stages=stages, intervals=intervals)
    found = 2j * np.mean(solution(x, 1.0)[:, 0] * np.exp(-2j * np.pi * x))
    predicted = rk.scheme_facts(scheme, stages).stability_function(-2j * np.pi / intervals) ** intervals
    numbers = f"{abs(found):.4f} | {abs(predicted):.4f} | {abs(found - predicted):.0e} | {abs(found - 1):.2f}"
    return f"| {scheme} | {stages} | {intervals} | {numbers} | {time.perf_counter() - began:.0f} |"


if __name__ == "__main__":
    print("| Scheme | Stages | Intervals | Amplitude | Predicted | From the prediction | From the truth | Seconds |")
    print("|---" * 8 + "|")
    for name in ("gauss", "radau"):
        for case in CASES:
            print(row(name, *case), flush=True)
