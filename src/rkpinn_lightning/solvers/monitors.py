"""The values of a solution's monitors, and their errors. A flux or a stress is often the answer that is wanted."""

import math

import numpy as np

from ..language import Array, Expr, Place
from ..language.evaluation import evaluate_on
from ..problem import Problem, part_of
from ..spaces import Reconstruction

_ROUND_OFF = 1e-13  # of the integral of a monitor's modulus
# A monitor that still changes by such a share of itself may have no limit, as at a corner. Past that, it is all noise.
_UNSETTLED = (0.1, 0.6)


def is_scalar(problem: Problem, expr: Expr) -> bool:
    """Whether a monitor is one number at each time already, which is then not integrated."""
    varies = problem.is_distributed(expr) or expr.uses("coordinate")
    return not problem.dim or (expr.uses("field", "integral") and not varies)


def monitored(solution: Reconstruction, t: Array, points: int) -> dict[str, tuple[Array, Array]]:
    """For each monitor, its integral at some times and that of its modulus, on about so many points."""
    problem, domain, found = solution.problem, solution.problem.domain, {}
    rule = domain.quadrature(points)
    if problem.materials or problem.steady:
        rule = solution.trial.integration(domain, part_of(Place(), domain), [d.ends for d in problem.features.space])
    metric = evaluate_on(problem.variables.metric, rule)[:, 0].numpy()
    values = solution.table(list(problem.monitors.values()), rule.x, t[None])
    for (name, expr), integrand in zip(problem.monitors.items(), np.moveaxis(values, -1, 0), strict=True):
        weights = rule.weights / rule.weights.sum() if is_scalar(problem, expr) else rule.weights * metric
        found[name] = weights @ integrand, weights @ np.abs(integrand)
    return found


def monitor_errors(solution: Reconstruction, other: Reconstruction, safety: float = 1.0) -> dict[str, float]:
    """For each monitor, a multiple of the most that it differs after the start from that of an `other` solution.

    A derivative or a peak converges more slowly than the solution, so the difference is not scaled down. The two are
    integrated on different points, which adds the error of that.
    """
    if not (problem := solution.problem).monitors:
        return {}
    t = np.unique(problem.variables.times(np.linspace(0.1, 1, 10 if problem.dim else 100)))
    own, others = monitored(solution, t, 2**15), monitored(other, t, 2**14)
    errors = {}
    for name, (values, moduli) in own.items():
        error = float((safety * np.abs(values - others[name][0]) + _ROUND_OFF * moduli).max())
        errors[name] = math.inf if _UNSETTLED[0] * moduli.max() < error < _UNSETTLED[1] * moduli.max() else error
    return errors
