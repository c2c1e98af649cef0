"""What each heuristic of the direct solve is worth: the gallery is solved with it switched off.

python benchmarks/ablation.py [--only WORD ...] [--together] [--problems NAME ...]

Each cell is the range, over the problems, of the ratio to the usual figure.
The default problems are the quick ones of the gallery. Before removing a heuristic, try it on all.
"""

import argparse
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import from_config

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.assessment import errors
from rkpinn_lightning.numerics.banded import BandedCholesky
from rkpinn_lightning.numerics.iterative import ConjugateGradients
from rkpinn_lightning.numerics.system import System

QUICK = """
    allen_cahn beam burgers cooling_fin dopant heat_10d heat_fast inflow kuramoto_sivashinsky plate_with_hole
    porous_medium rod_ramp rod_robin room_3d steel_plate string_struck taylor_green wave_packet
""".split()  # noqa: SIM905
DIRECT, NUMERICS = "rkpinn_lightning.solvers.direct.", "rkpinn_lightning.numerics."
SPLINES, MODES = "rkpinn_lightning.spaces.splines.", "rkpinn_lightning.spaces.modes."
CELLS = "rkpinn_lightning.spaces.cells."


def last_value(scheme: Any, ratio: float) -> torch.Tensor:
    """The matrix that starts each node of an interval from the end of the one before."""
    return torch.eye(len(scheme.nodes), dtype=torch.float64)[[-1] * len(scheme.nodes)]


OFF = {
    "L-BFGS updates": (NUMERICS + "newton._quasi_newton", lambda factor, _, gradient: factor.solve(gradient)),
    "Line search": (NUMERICS + "newton._STEP_LENGTHS", (1.0,)),
    "Less polish on a flat loss": (NUMERICS + "newton._LENIENCY", 1),
    "Accepting a near miss": (NUMERICS + "newton._NEARLY", 1),
    "Stopping a linear solve at round-off": (NUMERICS + "newton._SPENT", math.inf),
    "Keeping a factor that still converges": (NUMERICS + "newton._SLOW", 0),
    "Keeping a wide factor longer": (NUMERICS + "banded._SOLVES_PER_BAND", 10**9),
    "Penalty on the boundary": (SPLINES + "Splines.penalty", 1.0),
    "Extrapolated first guess": (DIRECT + "march._extrapolation", last_value),
    "Discounting damped errors": (DIRECT + "march._FORGETTING", math.inf),
    "Rescaling a grown solution": (DIRECT + "march._USUAL_SIZE", math.inf),
    "Several halvings at once": (DIRECT + "stepping._HALVINGS_AT_ONCE", 1),
    "Margin before doubling": (DIRECT + "stepping._DOUBLING_MARGIN", 1),
    "Giving up on failures": (DIRECT + "stepping._MOST_FAILURES", math.inf),
    "Other steps on each level": (DIRECT + "stepping._BASES", (8,)),
    "Allowance of steps": (DIRECT + "stepping._ALLOWANCE", 10**9),
    "Refining on the initial data": (DIRECT + "refiner._FIRST_MISFIT", 1e100),
    "Negligible errors in time": (DIRECT + "refiner._TIME_SHARE", 0),
    "Planning from the order so far": (DIRECT + "refiner.Refiner._strides", lambda *_: (1.0, True)),
    "Refining time alone": (DIRECT + "refiner.Refiner._limited_by_time", lambda *_: False),
    "Refining on the misfit alone": (DIRECT + "refiner.Refiner._fitted", lambda self, march, level, basis, _: basis),
    "Richardson's rule": (DIRECT + "levels._COSTLY", math.inf),
    "Inexact Newton steps": (NUMERICS + "newton._FORCING", 1e-6),
    "Knots near the initial detail": (SPLINES + "_INTEREST", 0),
    "More cells along a long side": (SPLINES + "_MOST_STRETCH", 1),
    "Graded cells": (SPLINES + "_GRADING", 1e3),
    "Fine rule for the initial data": (SPLINES + "FINE_ORDER", 0),
    "Fine rule for the initial data, off a lattice": (CELLS + "FINE_ORDER", 0),
    "Refining the rougher axis": (SPLINES + "Splines._roughness", lambda self, c: np.ones(len(self.knots))),
    "Modes: ridges": (MODES + "_RIDGE_SHARE", math.inf),
    "Modes: more points for ridges": (MODES + "_RIDGE_POINTS", 1024),
    "Modes: fewer axes first": (MODES + "_PER_AXIS", 1),
    "Modes: lone neighbours": (MODES + "_LONE_NEIGHBOUR", 0),
}


def run(name: str) -> tuple[float, float, float, bool]:
    """The error, or its estimate if there is no exact solution; two measures of the work; and whether it converged.

    Work is counted, not timed, so that a small change shows: passes over the basis by its size, and factors by bytes.
    A pass is a residual, or an iteration of conjugate gradients.
    """
    model, work = from_config(name)[0], [0, 1]

    def counted(owner: type, method: str, kind: int, amount: Callable[[Any, Any], int]) -> Any:
        original = getattr(owner, method)

        def call(self: Any, *args: Any) -> Any:
            result = original(self, *args)
            work[kind] += amount(self, result)
            return result

        return mock.patch.object(owner, method, call)

    with (
        counted(System, "squares", 0, lambda system, _: system.basis.count),
        counted(System, "linearise", 0, lambda system, _: system.basis.count),
        counted(ConjugateGradients, "solve", 0, lambda solver, solved: solver.system.basis.count * solved.iterations),
        counted(BandedCholesky, "factorise", 1, lambda _, factor: factor.bytes),
    ):
        try:
            solution = rk.solve(model.problem, tolerance=model.settings.tolerance, time_budget=200)
        except rk.RunError:
            return math.inf, *work, False
    result, truth = solution.result, model.reference.truth
    return errors(solution, truth)["error"] if truth else result.estimate.total, *work, bool(result.converged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--problems", nargs="+", default=QUICK)
    parser.add_argument("--together", action="store_true")
    options = parser.parse_args()
    names = np.array(options.problems)
    usual = np.array([run(name) for name in names])
    print("| Without | Problems changed | Error | Passes | Factors | No longer converged |\n" + "|---" * 6 + "|")
    chosen = [title for title in OFF if any(word in title for word in options.only)]
    for titles in [chosen] if options.together else [[title] for title in chosen]:
        with ExitStack() as patches:
            for title in titles:
                patches.enter_context(mock.patch(*OFF[title]))
            found = np.array([run(name) for name in names])
        ratios, lost = found[:, :3] / usual[:, :3], " ".join(names[found[:, 3] < usual[:, 3]])
        changed = (np.abs(ratios - 1) > 0.01).any(axis=1).sum()
        cells = [f"{r.min():.2g} to {r.max():.2g}" + f" ({names[r.argmax()]})" * int(r.max() > 1.05) for r in ratios.T]
        print(f"| {', '.join(titles)} | {changed} | {' | '.join(cells)} | {lost} |", flush=True)


if __name__ == "__main__":
    main()
