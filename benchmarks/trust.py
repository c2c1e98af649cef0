"""How far the direct solve's verdict can be trusted, on random problems with narrow pulses and known solutions.

python benchmarks/trust.py [FIRST [COUNT]]

The seeds below 3000 have been used to set constants. Each problem is solved with no settings.
"""

import statistics
import sys
import time
import warnings
from typing import NamedTuple

from generator import error, generate

import rkpinn_lightning as rk

FIRST, COUNT = 3000, 200


class Run(NamedTuple):
    status: str
    trusted: bool
    error: float
    estimate: float
    seconds: float

    @property
    def ratio(self) -> float:
        return self.estimate / self.error


def run(seed: int) -> Run:
    case, began = generate(seed), time.monotonic()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rk.RunWarning)
            solution = rk.solve(rk.Problem(**case.spec))
    except rk.RunError:
        found = Run("failed", False, float("nan"), float("nan"), time.monotonic() - began)
    else:
        result, seconds = solution.result, time.monotonic() - began
        found = Run(result.status.value, result.trusted, error(case, solution), result.estimate.total, seconds)
    figures = f"error {found.error:.1e} × {found.ratio:<7.2g} {found.seconds:5.1f} s"
    print(f"{seed} {found.status:<11} {'' if found.trusted else 'not'} trusted {figures} {case.label}", flush=True)
    return found


def main(first: int = FIRST, count: int = COUNT) -> None:
    runs = [run(seed) for seed in range(first, first + count)]
    answered, trusted = [r for r in runs if r.status != "failed"], [r for r in runs if r.trusted]
    rows = {
        "Converged": sum(r.status == "converged" for r in runs),
        "Trusted": len(trusted),
        "Failed with an error": len(runs) - len(answered),
        "The estimate covers the error": sum(r.ratio >= 1 for r in answered),
        "Median of estimate / error": f"{statistics.median(r.ratio for r in answered):.1f}",
        "Least estimate / error of a trusted run": f"{min(r.ratio for r in trusted):.2f}",
        "Median error": f"{statistics.median(r.error for r in answered):.1e}",
        "Median time": f"{statistics.median(r.seconds for r in runs):.1f} s",
        "Longest time": f"{max(r.seconds for r in runs):.0f} s",
    }
    print(f"\n| Of {count} runs | |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows.items()), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
