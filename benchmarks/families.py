"""Families: error and time against the number of parameters, and when one training beats solving each case.

python benchmarks/families.py [--network dgm] [--tolerance 1e-3] [COUNT...]

The problem is u_t + c u_x = k u_xx - r u + q on a ring, from three waves. The first COUNT of its ten parameters vary.
"""

import argparse
import time
import warnings

import numpy as np

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference

RANGES = {"k": [0.01, 0.1], "c": [0, 0.5], "a1": [0.5, 1], "r": [0.1, 1], "p1": [0, 1]}
RANGES |= {"a2": [0, 0.5], "q": [0, 1], "p2": [0, 1], "a3": [0, 0.2], "p3": [0, 1]}
WAVES = " + ".join(f"a{n}*exp(-(r + k*({n}*pi)^2)*t)*sin({n}*pi*(x - c*t) + p{n})" for n in (1, 2, 3))
SPEC = {
    "fields": ["u"],
    "domain": {"box": [[0, 2]]},
    "time": [0, 1],
    "equations": "u_t + c*u_x = k*u_xx - r*u + q",
    "define": {"whole": f"{WAVES} + q*(1 - exp(-r*t))/r"},
    "initial": {"u": "whole"},
    "boundary": {"x": "periodic"},
    "exact": {"u": "whole"},
}
MIDDLE = {name: np.mean(ends) for name, ends in RANGES.items()}
QUERIES = 16


def row(count: int, network: str | None, tolerance: float) -> str:
    """A query is the solution at 101 places and 11 times. A single case is solved to the family's tolerance."""
    vary, x, t = dict(list(RANGES.items())[:count]), np.linspace(0, 2, 101)[:, None, None], np.linspace(0, 1, 11)
    began = time.perf_counter()
    family = rk.solve(rk.Problem(**SPEC, parameters=MIDDLE, vary=vary), network, tolerance=tolerance)
    training, random, query, single = time.perf_counter() - began, np.random.default_rng(0), [], []
    for case in ({name: random.uniform(*ends) for name, ends in vary.items()} for _ in range(QUERIES)):
        began, _ = time.perf_counter(), family(x, t, **case)
        query.append(time.perf_counter() - began)
        began, _ = (
            time.perf_counter(),
            rk.solve(rk.Problem(**SPEC, parameters=MIDDLE | case), tolerance=tolerance)(x, t),
        )
        single.append(time.perf_counter() - began)
    error, estimate = errors(family, Reference(family.problem).truth)["error"], family.result.estimate
    accuracy = f"{error:.1e} | {estimate.total:.1e} | {estimate.worst:.1e}"
    even = training / (np.median(single) - np.median(query))
    times = f"{training:.0f} | {1e3 * np.median(query):.0f} | {np.median(single):.2f}"
    return f"| {count} | {accuracy} | {times} | {even:.0f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="*", default=range(1, len(RANGES) + 1))
    parser.add_argument("--network")
    parser.add_argument("--tolerance", type=float, default=1e-3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rk.RunWarning)
    print("| Parameters | Error | Estimate | Worst member | Training, s | Query, ms | One solve, s | Even after |")
    for number in options.counts:
        print(row(number, options.network, options.tolerance), flush=True)
