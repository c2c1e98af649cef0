"""How far the verdict can be trusted, on random problems that have known solutions or are ill-posed.

python benchmarks/trust.py [FIRST [COUNT]] [--pulses] [--network NAME] [--effort EFFORT]

Each problem is solved with no other setting. They are those of hard_problems.py, whose seeds below 9000 have been used
to set constants, or with `--pulses` those of generator.py, whose seeds below 3200 have.
"""

import argparse
import math
import statistics
import time
import warnings
from typing import Any, NamedTuple

import hard_problems

import rkpinn_lightning as rk
from rkpinn_lightning.solvers.survey import INSTANT_SHARE

GOOD = 1e-3


class Run(NamedTuple):
    """The outcome of a solve, with its true `error` and the `peak` of that in time."""

    well_posed: bool
    status: str = "failed"
    trusted: bool = False
    error: float = math.nan
    peak: float = math.nan
    estimate: float = math.nan
    estimated_peak: float = math.nan
    seconds: float = math.nan


def run(seed: int, pulses: bool, settings: dict[str, Any]) -> Run:
    case, began = (hard_problems.pulse if pulses else hard_problems.generate)(seed), time.monotonic()
    found = Run(case.exact is not None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rk.RunWarning)
            solution = rk.solve(rk.Problem(**case.spec), **settings)
    except rk.RunError:
        pass
    else:
        result, seconds = solution.result, time.monotonic() - began
        errors = hard_problems.errors(case, solution) if found.well_posed else (math.nan, math.nan)
        estimates = result.estimate.total, result.estimate.peak or result.estimate.total
        found = Run(found.well_posed, result.status.value, result.trusted, *errors, *estimates, seconds)
    figures = " ".join(f"{name} {value:.1e}" for name, value in zip(Run._fields[3:], found[3:], strict=True))
    print(f"{seed} {found.status:<13} {'' if found.trusted else 'not'} trusted {figures} {case.label}", flush=True)
    return found


def table(runs: list[Run]) -> dict[str, object]:
    ill, trusted = [r for r in runs if not r.well_posed], [r for r in runs if r.well_posed and r.trusted]
    good = [r for r in runs if r.error <= GOOD]
    ratios = {
        "estimate / error": [r.estimate / r.error for r in trusted],
        "the same with the worst time as one of the eleven": [
            r.estimate / max(r.error, INSTANT_SHARE * r.peak) for r in trusted
        ],
        "the same at the worst time": [r.estimated_peak / r.peak for r in trusted],
    }
    return {
        "Ill-posed, and trusted": f"{sum(r.trusted for r in ill)} of {len(ill)}",
        "Well-posed, and converged": f"{sum(r.status == 'converged' for r in trusted)} of {len(runs) - len(ill)}",
        "Within 1e-3, and trusted": f"{sum(r.trusted for r in good)} of {len(good)}",
        **{
            f"Trusted runs: {name}": f"median {statistics.median(each):.1f}, least {min(each):.2g},"
            f" {sum(ratio < 1 / 3 for ratio in each)} below 1/3"
            for name, each in ratios.items()
            if each
        },
        "Median time": f"{statistics.median(r.seconds for r in runs if r.status != 'failed'):.1f} s",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", nargs="?", type=int, default=9000)
    parser.add_argument("count", nargs="?", type=int, default=300)
    parser.add_argument("--pulses", action="store_true")
    parser.add_argument("--network")
    parser.add_argument("--effort", type=float)
    options = parser.parse_args()
    settings = {name: value for name in ("network", "effort") if (value := getattr(options, name))}
    runs = [run(seed, options.pulses, settings) for seed in range(options.first, options.first + options.count)]
    rows = (f"| {name} | {value} |" for name, value in table(runs).items())
    print(f"\n| Of {len(runs)} runs | |\n|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
