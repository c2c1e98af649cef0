"""The histories of a solution's monitored integrals."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..language import Array, Expr, Place, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem, part_of
from .solution import Solution

_ODE_TIMES = 401  # of a history where there is no domain, and times are cheap


class History(NamedTuple):
    """A monitored integral over time, the value that the initial data give it, and its drift from that."""

    times: Array
    values: Array
    initial: float
    drift: float


def _is_scalar(problem: Problem, expr: Expr) -> bool:
    """Whether a monitor is one number at each time already, which is then not integrated."""
    varies = problem.is_distributed(expr) or expr.uses("coordinate")
    return not problem.dim or (expr.uses("field", "integral") and not varies)


@lru_cache(maxsize=16)
def _initial_integrals(problem: Problem, name: str) -> tuple[float, float] | None:
    """The integral of a monitor on the initial data and that of its modulus, if the data determine them."""
    expr = problem.monitors[name]
    unknown = any(leaf.derivative.time or leaf.index not in problem.initial for leaf in expr.fields)
    if unknown or expr.uses("integral") or _is_scalar(problem, expr):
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
    variables, domain = problem.variables, problem.domain
    early = np.empty(0) if problem.steady else variables.mirrored(solution.grid.knots[: times // 8])
    t = np.union1d(variables.times(np.linspace(0, 1, times if problem.dim else _ODE_TIMES)), early)
    first = variables.mirrored(t).argmin()  # the time at which the data are given
    rule = domain.quadrature(points)
    if problem.materials or problem.steady:
        rule = solution.trial.integration(domain, part_of(Place(), domain), [d.ends for d in problem.features.space])
    values = solution.table(list(problem.monitors.values()), rule.x, t[None])
    result, metric = {}, evaluate_on(variables.metric, rule)[:, 0].numpy()
    for (name, expr), integrand in zip(problem.monitors.items(), np.moveaxis(values, -1, 0), strict=True):
        weights = rule.weights / rule.weights.sum() if _is_scalar(problem, expr) else rule.weights * metric
        history, moduli = weights @ integrand, weights @ np.abs(integrand)
        initial, modulus = _initial_integrals(problem, name) or (float(history[first]), float(moduli[first]))
        modulus = float(moduli.max()) if _is_scalar(problem, expr) else modulus
        # An integral that starts near zero is measured against the size of its integrand.
        size = abs(initial) if abs(initial) > 1e-3 * modulus else float(moduli.max())
        result[name] = History(t, history, initial, float(np.abs(history - initial).max()) / (size or 1.0))
    return result
