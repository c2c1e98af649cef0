"""Unknown functions: how well each kind is recovered, how often the band holds the truth, and what coefficients cost.

python benchmarks/functions.py kinds [NAME...] | coverage [NAME...] | cost

Every case has a closed form, which makes the measurements and is then only compared with.
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.geometry.domain import lattice
from rkpinn_lightning.problem.roughness.bisection import sample
from rkpinn_lightning.tables import Table

LINE, SQUARE = {"box": [[0, 1]]}, {"box": [[0, 1], [0, 1]]}


class Case(NamedTuple):
    """A problem with its `exact` solution, and the `noise` at some `points` (t, then the coordinates) or at so many."""

    spec: dict[str, Any]
    noise: float
    points: np.ndarray | int


def _case(equations: Any, unknowns: dict, exact: dict, noise: float, points: Any, **spec: Any) -> Case:
    fields = [name for name in exact if not any(key.partition("(")[0] == name for key in unknowns)]
    usual = {"fields": fields, "domain": LINE, "time": [0, 1], "initial": {name: exact[name] for name in fields}}
    spec = usual | {"equations": equations, "unknowns": unknowns, "exact": exact} | spec
    return Case({key: value for key, value in spec.items() if value is not None}, noise, points)


def _sensors(times: int, *places: float) -> np.ndarray:
    return lattice([np.arange(1, times + 1) / times, np.array(places)])


_POSITIVE = {"guess": 1, "bounds": [0, None]}
_HEATED = "1 + exp(-x)*sin(2*t - x)"
_BUMP = {"k": "1 + exp(-20*((x - 0.5)^2 + (y - 0.4)^2))", "u": "x + y^2 + sin(2*x + y)"}
CASES = {
    "speed": _case(
        "u_t + a*u_x = 0", {"a(x)": 1.2}, {"u": "sin(4*(log(1 + x) - t))", "a": "1 + x"}, 0.01,
        _sensors(20, *np.arange(1, 11) / 10), boundary={"x_min": "u = sin(-4*t)", "x_max": "free"},
    ),
    "source": _case(
        "u_t = 0.05*u_xx + f", {"f(x)": 0},
        {"u": "(1 - exp(-0.05*pi^2*t))*sin(pi*x) + 0.1*(1 - exp(-0.8*pi^2*t))*sin(4*pi*x)",
         "f": "0.05*pi^2*sin(pi*x) + 0.08*pi^2*sin(4*pi*x)"},
        0.005, 200, boundary={"all": "u = 0"},
    ),
    "initial value": _case(
        "u_t = 0.02*u_xx", {"f(x)": 0},
        {"u": "exp(-0.02*pi^2*t)*cos(pi*x) + 0.5*exp(-0.18*pi^2*t)*cos(3*pi*x)", "f": "cos(pi*x) + 0.5*cos(3*pi*x)"},
        0.01, 200, boundary={"all": "u_n = 0"}, initial={"u": "f"},
    ),
    "boundary flux": _case(
        "u_t = u_xx", {"q(t)": 0}, {"u": _HEATED, "q": "sin(2*t) + cos(2*t)"}, 0.002, _sensors(50, 0.1, 0.5),
        boundary={"x_min": "u_n = q", "x_max": f"u = {_HEATED}"},
    ),
    "reaction": _case(
        "u_t = 0.02*u_xx + r", {"r(u)": 0}, {"u": "1/(1 + exp(10*x - 2 - 4*t))", "r": "2*u*(1 - u)*(1 + 2*u)"},
        0.005, 200, boundary={"all": "u = 1/(1 + exp(10*x - 2 - 4*t))"},
    ),
    "conductivity k(u)": _case(
        "u_t = div(k*grad(u))", {"k(u)": _POSITIVE}, {"u": "(1 + x)^2/(8 - 6*t)", "k": "u"},
        0.001, 200, boundary={"all": "u = (1 + x)^2/(8 - 6*t)"},
    ),
    "contact rate": _case(
        "y_t = b*y*(1 - y)", {"b(t)": {"guess": 2, "bounds": [0, 20]}},
        {"y": "1/(1 + exp(2 - 4*t - sin(6*t)/3))", "b": "4 + 2*cos(6*t)"}, 0.003, 100, domain=None,
    ),
    "wave speed": _case(
        "u_tt = m*u_xx", {"m(x)": {"guess": 2, "bounds": [0, None]}},
        {"u": "sqrt(1 + x)*sin(5*log(1 + x))*cos(sqrt(25.25)*t)", "m": "(1 + x)^2"}, 0.01, 300,
        boundary={"all": "u = sqrt(1 + x)*sin(5*log(1 + x))*cos(sqrt(25.25)*t)"},
        initial={"u": "sqrt(1 + x)*sin(5*log(1 + x))", "u_t": 0},
    ),
    "source and constant": _case(
        "u_t = k*u_xx + f", {"k": 0.2, "f(x)": 0},
        {"u": "(1 - exp(-0.05*pi^2*t))*sin(pi*x) + exp(-0.2*pi^2*t)*sin(2*pi*x)", "f": "0.05*pi^2*sin(pi*x)"},
        0.005, 200, boundary={"all": "u = 0"},
    ),
    "steady map": _case(
        "div(k*grad(u)) = div(true*grad(held))", {"k(x, y)": _POSITIVE}, _BUMP, 0.001, 1000,
        domain=SQUARE, time=None, initial=None, define={"true": _BUMP["k"], "held": _BUMP["u"]},
        boundary={"x_max": "u = held", "y_max": "u = held", "all": "k*u_n = true*held_n"},
    ),
    "step": _case(
        "y_t = f - y", {"f(t)": 0}, {"y": "1 - exp(-max(t - 0.5, 0))", "f": "t > 0.5"}, 0.002, 200, domain=None,
    ),
    "free by a factor": _case(
        "div(k*grad(u)) = 0", {"k(x)": _POSITIVE}, {"u": "log(1 + x)", "k": "2*(1 + x)"}, 0.001, 100,
        time=None, initial=None, boundary={"all": "u = log(1 + x)"},
    ),
    "free by a flux": _case(
        "div(k*grad(u)) = 3 + 6*x + 6*x^2", {"k(x)": _POSITIVE}, {"u": "x + x^2", "k": "1 + x + x^2"}, 0.001, 100,
        time=None, initial=None, boundary={"all": "u = x + x^2"},
    ),
    "half seen": _case(
        "u_t + a*u_x = 0", {"a(x)": 1.2}, {"u": "sin(4*(log(1 + x) - t))", "a": "1 + x"}, 0.01,
        _sensors(40, 0.1, 0.2, 0.3, 0.4, 0.5), boundary={"x_min": "u = sin(-4*t)", "x_max": "free"},
    ),
}  # fmt: skip


def measured(case: Case, seed: int, **changes: Any) -> rk.Problem:
    """The case's problem, with measurements under one draw of the noise."""
    spec, random = case.spec | changes, np.random.default_rng(seed)
    names = ["t"] * ("time" in spec) + ["x", "y"][: len(spec.get("domain", {"box": []})["box"])]
    points = case.points if isinstance(case.points, np.ndarray) else random.random((case.points, len(names)))
    columns, (field,) = dict(zip(names, points.T, strict=True)), spec["fields"]
    draft = rk.Problem(**spec, observations=Table(columns | {field: points[:, 0]}, np.arange(len(points))))
    values = sample(draft.exact[field], [draft.variables.leaves[name] for name in names], points)
    columns[field] = values + case.noise * random.normal(size=len(points))
    return rk.Problem(**spec, observations=Table(columns, np.arange(len(points))))


def covered(solution: rk.Solution) -> float:
    """The share of the places where the band holds the exact function."""
    ((name, function),) = solution.problem.functions.items()
    ranges = solution.result.functions[name]["ranges"]
    points = lattice([np.linspace(*span, 101) for span in ranges])
    exact, band = sample(*function.of_arguments(solution.problem.exact[name]), points), solution.band(name, *points.T)
    return float(((band.low <= exact) & (exact <= band.high)).mean())


def kinds(*names: str) -> None:
    print("| Unknown | Error | Estimate | In the band | Uninformed | Trusted | Seconds |")
    for name in names or CASES:
        began, solution = time.perf_counter(), rk.solve(measured(CASES[name], 0))
        seconds, result, ((key, report),) = (
            time.perf_counter() - began,
            solution.result,
            solution.result.functions.items(),
        )
        error = errors(solution, Reference(solution.problem).truth)[f"error/{key}"]
        figures = f"{error:.1e} | {result.estimate.total:.1e} | {covered(solution):.0%} | {report['uninformed']:.0%}"
        constants = "".join(f" {k} = {v:.4g} ± {result.standard_errors[k]:.1g}" for k, v in result.unknowns.items())
        print(
            f"| {name} | {figures} | {'yes' if result.trusted else 'no'} | {seconds:.0f} |{constants}",
            result.status,
            flush=True,
        )


def coverage(*names: str, draws: int = 20) -> None:
    for name in names or ["speed"]:
        shares = [covered(rk.solve(measured(CASES[name], seed))) for seed in range(draws)]
        error = np.std(shares, ddof=1) / draws**0.5
        print(
            f"{name}: the 95% band holds {np.mean(shares):.1%} ± {error:.1%}, and {min(shares):.0%} at worst",
            flush=True,
        )


def cost() -> None:
    for cells in (13, 61, 253, 1021):
        problem = measured(CASES["speed"], 0, unknowns={"a(x)": {"guess": 1.2, "cells": cells}})
        began, _ = time.perf_counter(), rk.solve(problem)
        print(f"{cells + 3} coefficients: {time.perf_counter() - began:.1f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rk.RunWarning)
    word, *rest = sys.argv[1:] or ["kinds"]
    {"kinds": kinds, "coverage": coverage, "cost": cost}[word](*rest)
