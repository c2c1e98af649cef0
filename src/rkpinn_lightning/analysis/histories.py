"""The histories of a solution's monitored integrals."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..problem import Array, Problem, algebra
from ..problem.evaluation import evaluate_on
from .solution import Solution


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
    if any(leaf.data[1].time or leaf.data[0] not in problem.initial for leaf in expr.fields):
        return None
    data = {leaf: algebra.take(problem.initial[leaf.data[0]], leaf.data[1], problem.dim) for leaf in expr.fields}
    rule = problem.domain.interior(2**20 if problem.dim <= 3 else 2**14, [0])  # Sobol copes best with jumps
    values = evaluate_on(algebra.substitute(expr, data), rule, problem.variables.times([0]))[:, 0].nan_to_num().numpy()
    return float(rule.weights @ values), float(rule.weights @ np.abs(values))


def histories(solution: Solution, points: int = 2**15, times: int = 41) -> dict[str, History]:
    """The history of each monitor, at equally spaced times and at the first ends of the intervals."""
    problem = solution.problem
    if not problem.monitors:
        return {}
    t = np.union1d(problem.variables.times(np.linspace(0, 1, times)), solution.grid.knots[: times // 8])
    rule = problem.domain.quadrature(points)
    values = solution.table(list(problem.monitors.values()), rule.x, t[None])
    result = {}
    for name, integrand in zip(problem.monitors, np.moveaxis(values, -1, 0), strict=True):
        history, moduli = rule.weights @ integrand, rule.weights @ np.abs(integrand)
        initial, modulus = _initial_integrals(problem, name) or (float(history[0]), float(moduli[0]))
        # An integral that starts near zero is measured against the size of its integrand.
        size = abs(initial) if abs(initial) > 1e-3 * modulus else float(moduli.max())
        result[name] = History(t, history, initial, float(np.abs(history - initial).max()) / (size or 1.0))
    return result
