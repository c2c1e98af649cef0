"""The histories of a solution's monitored integrals."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..language import Array, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem
from ..solvers.survey import is_scalar, monitored
from .solution import Solution

_ODE_TIMES = 401  # of a history where there is no domain, and times are cheap


class History(NamedTuple):
    """A monitored integral over time, the value that the initial data give it, and its drift from that."""

    times: Array
    values: Array
    initial: float
    drift: float


@lru_cache(maxsize=16)
def _initial_integrals(problem: Problem, name: str) -> tuple[float, float] | None:
    """The integral of a monitor on the initial data and that of its modulus, if the data determine them."""
    expr = problem.monitors[name]
    unknown = any(leaf.derivative.time or leaf.index not in problem.initial for leaf in expr.fields)
    if unknown or expr.uses("integral") or is_scalar(problem, expr):
        return None
    data = {leaf: algebra.take(problem.initial[leaf.index], leaf.derivative, problem.dim) for leaf in expr.fields}
    rule = problem.domain.interior(2**20 if problem.dim <= 3 else 2**14, [0])  # Sobol copes best with jumps
    integrand = algebra.substitute(expr, data) * problem.variables.metric
    values = evaluate_on(integrand, rule, problem.variables.times([0]))[:, 0].nan_to_num().numpy()
    return float(rule.weights @ values), float(rule.weights @ np.abs(values))


def steady_values(solution: Solution) -> dict[str, float]:
    """The single numbers of a steady solution: each field that does not vary in space, and each monitor."""
    problem, x = solution.problem, solution.problem.domain.interior(1, [0]).x
    values = zip(problem.fields, solution.values(x, np.zeros((1, 1)))[0, 0].tolist(), strict=True)
    lumped = {name: value for index, (name, value) in enumerate(values) if index in problem.lumped}
    return lumped | {name: float(history.values[0]) for name, history in histories(solution).items()}


def histories(solution: Solution, points: int = 2**15, times: int = 41) -> dict[str, History]:
    """The history of each monitor, at equally spaced times and at the first ends of the intervals.

    A steady problem's history has one value.
    """
    problem = solution.problem
    if not problem.monitors:
        return {}
    variables, result = problem.variables, {}
    early = np.empty(0) if problem.steady else variables.mirrored(solution.grid.knots[: times // 8])
    t = np.union1d(variables.times(np.linspace(0, 1, times if problem.dim else _ODE_TIMES)), early)
    first = variables.mirrored(t).argmin()  # the time at which the data are given
    for name, (history, moduli) in monitored(solution, t, points).items():
        initial, modulus = _initial_integrals(problem, name) or (float(history[first]), float(moduli[first]))
        modulus = float(moduli.max()) if is_scalar(problem, problem.monitors[name]) else modulus
        # An integral that starts near zero is measured against the size of its integrand.
        size = abs(initial) if abs(initial) > 1e-3 * modulus else float(moduli.max())
        result[name] = History(t, history, initial, float(np.abs(history - initial).max()) / (size or 1.0))
    return result
