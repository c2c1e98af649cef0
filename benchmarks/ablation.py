"""What each heuristic of the direct solve is worth: some problems are solved with it switched off.

python benchmarks/ablation.py {time,steady} [--only WORD ...] [--problems NAME ...]

Each cell is the range, over the problems, of the ratio to the usual figure. Work is counted, so the figures repeat
exactly. The default problems are quick ones. Before removing a heuristic, try it on the kind that it is for.
"""

import argparse
import math
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from common import from_config

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.numerics.gauss_newton import QuasiNewton
from rkpinn_lightning.work import Budget

Switch = tuple[str, Any]
"""The arguments of `mock.patch`."""


def patched(target: str, stand_in: Any) -> Switch:
    """The switch that replaces something in the package."""
    return f"rkpinn_lightning.{target}", stand_in


def policy(target: str, **changes: Any) -> Switch:
    """The switch that changes some fields of a policy."""
    return patched(target, replace(pkgutil.resolve_name(f"rkpinn_lightning.{target}"), **changes))


NEWTON, MARCH = "numerics.gauss_newton.GaussNewton.policy", "solvers.direct.march.March.policy"
STEPS, REFINER = "solvers.direct.stepping.POLICY", "solvers.direct.refiner.POLICY"
SPLINES, MODES, PENALTIES = "spaces.splines.POLICY", "spaces.modes.POLICY", "numerics.system.PENALTIES"

IN_TIME = {
    "L-BFGS updates": patched("numerics.gauss_newton.QuasiNewton._two_loops", lambda self, g: self.inverse.solve(g)),
    "Line search": policy(NEWTON, shares=(1.0,)),
    "Less polish on a flat loss": policy(NEWTON, flat_tolerance=1),
    "Accepting a near miss": policy(NEWTON, near_miss=1),
    "Stopping a linear solve at round-off": policy(NEWTON, most_refinements=10**9),
    "Keeping a factor that still converges": policy(NEWTON, slow_contraction=0),
    "Inexact Newton steps": policy(NEWTON, forcing=1e-6),
    "Keeping a wide factor longer": policy("numerics.banded.COSTS", diagonals_per_solve=10**9),
    "Penalty on the boundary": patched("spaces.splines.Splines.penalty", 1.0),
    "Extrapolated first guess": policy(MARCH, extrapolates=False),
    "Discounting damped errors": policy(MARCH, forgetting=math.inf),
    "Rescaling a grown solution": policy(MARCH, usual_size=math.inf),
    "Several halvings at once": policy(STEPS, halvings_at_once=1),
    "Margin before doubling": policy(STEPS, doubling_margin=1),
    "Giving up on failures": policy(STEPS, most_failures=math.inf),
    "Other steps on each level": policy(STEPS, bases=(8,)),
    "Allowance of steps": policy(STEPS, allowance=10**9),
    "Refining on the initial data": policy(REFINER, first_misfit=1e100),
    "Negligible errors in time": policy(REFINER, time_share=0),
    "Planning from the order so far": patched("solvers.direct.refiner.Refiner._refinements", lambda *_: 1.0),
    "Refining time alone": patched("solvers.direct.refiner.Refiner._limited_by_time", lambda *_: False),
    "Refining on the misfit alone": patched("solvers.direct.refiner.Refiner._fitted", lambda *args: args[3]),
    "Richardson's rule": patched("solvers.direct.levels.tail", lambda fall: 1.0),
    "Knots near the initial detail": policy(SPLINES, density_share=0),
    "More cells along a long side": policy(SPLINES, max_aspect_ratio=1),
    "Graded cells": policy(SPLINES, grading=1e3),
    "Fine rule for the initial data": policy("spaces.cells.POLICY", fine_order=0),
    "Refining the rougher axis": patched("spaces.splines.Splines._roughness", lambda self, c: np.ones(len(self.knots))),
    "Modes: ridges": policy(MODES, ridge_share=math.inf),
    "Modes: more points for ridges": policy(MODES, ridge_points=1024),
    "Modes: fewer axes first": policy(MODES, decay_per_axis=1),
    "Modes: lone neighbours": policy(MODES, lone_neighbour=0),
}
STEADY = {
    "Conjugate gradients around the factor": patched("solvers.direct.march.SteadyNewton", QuasiNewton),
    "Refining a linear solve on a line": policy(NEWTON, steady_refinements=0),
    "A tighter tolerance for Newton's method": policy(MARCH, steady_share=3e-3),
    "Continuation": policy("solvers.direct.continuation.POLICY", most_stages=1),
    "Cells for thin boundary layers": policy(REFINER, thin_layer=0),
    "Dropping a level that round-off spoils": patched(
        "solvers.direct.forward.ForwardSolve._lost_to_round_off", lambda *_: False
    ),
    "Weights point by point": patched("numerics.system.point_weights", lambda *_: {}),
    "A lighter penalty on a constraint inside": policy(PENALTIES, balanced_inside=1e2),
    "Penalty on scalar equations": policy(PENALTIES, scalar=1),
    "Raising that penalty with the stiffness": patched(
        "numerics.banded.Bordered._with_scalar_weights", lambda self, *_: self._factor.weights
    ),
}


def _steady(equations: Any, boundary: Mapping[str, Any], exact: str | None, dim: int = 1, **more: Any) -> rk.Problem:
    given = {"fields": "u", "domain": {"box": [[0, 1]] * dim}, "exact": exact and {"u": exact}} | more
    return rk.Problem(**given, equations=equations, boundary=boundary)


OWN_PROBLEMS = {
    "boundary_layer": lambda: _steady("1e-5*u_xx + 1 = u_x", {"all": "u = 0"}, "x - exp((x - 1)*1e5)"),
    "small_biot": lambda: _steady("u_xx = 0", {"x_min": "u_n = 0.1", "x_max": "-u_n = 1e-3*(u - 300)"}, "400.1 - x/10"),
    "radiation": lambda: _steady(
        "u_xx = 0", {"x_min": "u_n = 250", "x_max": "-u_n = 2.5e-9*u^4"}, "1e11^0.25 + 250*(1 - x)"
    ),
    "viscous_shock": lambda: _steady("0.02*u_xx = u*u_x", {"x_min": "u = tanh(12.5)", "x_max": "u = 0"}, None),
    "cubic": lambda: _steady("laplace(u) = 400*(u^3 - 20*x*y)", {"all": "u = 0"}, None, 2),
    "cavity": lambda: _steady(
        [
            *(f"u*{w}_x + v*{w}_y + p_{axis} = laplace({w})/100" for w, axis in ("ux", "vy")),
            "u_x + v_y = 0",
            "at(p, 0, 0) = 0",
        ],
        {"y_max": ["u = 4*x*(1 - x)", "v = 0"], "all": ["u = 0", "v = 0"]},
        None,
        2,
        fields=["u", "v", "p"],
    ),
    "eigenvalue": lambda: _steady(
        ["u_xx + k*u = 0", "integral(u^2) = 0.5"],
        {"all": "u = 0"},
        "sin(pi*x)",
        fields=["u", "k()"],
        guess={"u": "x*(1 - x)", "k": 5},
    ),
}
SUITES = {
    "time": (
        IN_TIME,
        """allen_cahn beam burgers cooling_fin dopant heat_10d heat_fast inflow kuramoto_sivashinsky plate_with_hole
        porous_medium rod_ramp rod_robin room_3d steel_plate string_struck taylor_green wave_packet""".split(),  # noqa: SIM905
    ),
    "steady": (
        STEADY,
        [*OWN_PROBLEMS, "bratu", "double_well", "furnace_lining", "half_grounded_edge", "l_shape", "round_inclusion"],
    ),
}


def run(name: str) -> tuple[float, float, bool]:
    """The error, or its estimate if there is no exact solution; the work; and whether the solve converged."""
    model = rk.RKPINN(OWN_PROBLEMS[name]()) if name in OWN_PROBLEMS else from_config(name)[0]
    with (budget := Budget()).counting():
        try:
            solution = rk.solve(model.problem, tolerance=model.settings.tolerance, effort=0.2)
        except rk.RunError:
            return math.inf, budget.spent, False
    result, truth = solution.result, Reference(model.problem).truth
    error = errors(solution, truth)["error"] if truth else result.estimate.total
    return max(error, 1e-9), budget.spent, bool(result.converged)  # the ratio of two round-off errors means nothing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--problems", nargs="+")
    options = parser.parse_args()
    switches, names = SUITES[options.suite]
    names = np.array(options.problems or names)
    usual = np.array([run(name) for name in names])
    print("Not converged as it is:", *names[usual[:, 2] == 0])
    print("| Without | Problems changed | Error | Work | No longer converged |\n" + "|---" * 5 + "|")
    for title in (title for title in switches if any(word in title for word in options.only)):
        with mock.patch(*switches[title]):
            found = np.array([run(name) for name in names])
        ratios, lost = found[:, :2] / usual[:, :2], " ".join(names[found[:, 2] < usual[:, 2]])
        changed = (np.abs(ratios - 1) > 0.01).any(axis=1).sum()
        cells = [
            f"{r.min():.2g} to {r.max():.2g}" + (f" ({names[r.argmax()]})" if r.max() > 1.05 else "") for r in ratios.T
        ]
        print(f"| {title} | {changed} | {' | '.join(cells)} | {lost} |", flush=True)


if __name__ == "__main__":
    main()
