"""How good a solution is: its errors, and the histories of its monitored integrals."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from ..problem import Problem, algebra
from ..problem.shapes import Array
from .metrics import InvariantDrift, MaxError, RelativeL2Error
from .reference import Truth
from .solution import Solution

ERRORS = {
    "error": "‖u - right‖ / ‖right - mean‖",
    "relative_l2": "‖u - right‖ / ‖right‖",
    "final_relative_l2": "the same at the last time",
    "max_error": "max |u - right|",
}


def errors(solution: Solution, truth: Truth, rank: int = 0, ranks: int = 1) -> dict[str, float]:
    """Each of the `ERRORS` for the worst field, and as `name/field` for every field that is known.

    With several `ranks`, all of them must call this; each takes a share of the points.
    """
    count, rows = len(solution.fields), slice(rank % len(truth.x), None, ranks)
    t = truth.t[rows] if len(truth.t) > 1 else truth.t
    values = solution.table([algebra.field(index) for index in range(count)], truth.x[rows], t)
    right = truth.values[rows] if rank < len(truth.x) else np.full_like(values, np.nan)
    final = np.where((t == truth.t.max())[..., None], right, np.nan)
    shared = {"sync_on_compute": ranks > 1}
    metrics = {
        "error": (RelativeL2Error(count, centred=True, **shared), right),
        "relative_l2": (RelativeL2Error(count, **shared), right),
        "final_relative_l2": (RelativeL2Error(count, **shared), final),
        "max_error": (MaxError(count, **shared), right),
    }
    known = np.flatnonzero(np.isfinite(truth.values).any(axis=(0, 1)))
    result = {}
    for name, (metric, target) in metrics.items():
        metric.to(solution.device).update(*(torch.tensor(a, device=solution.device) for a in (values, target)))
        by_field = metric.compute().reshape(-1).cpu().numpy()
        result[name] = float(by_field[known].max())
        result.update({f"{name}/{solution.fields[i]}": float(by_field[i]) for i in known if count > 1})
    return result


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
    start = torch.tensor([[problem.start]], dtype=torch.float64)
    values = algebra.evaluate_at(algebra.substitute(expr, data), torch.tensor(rule.x), start)[:, 0].nan_to_num().numpy()
    return float(rule.weights @ values), float(rule.weights @ np.abs(values))


def histories(solution: Solution, points: int = 2**15, times: int = 41) -> dict[str, History]:
    """The history of each monitor, at equally spaced times and at the first ends of the intervals."""
    problem = solution.problem
    if not problem.monitors:
        return {}
    t = np.union1d(np.linspace(problem.start, problem.end, times), solution.grid.edges[: times // 8])
    rule = problem.domain.quadrature(points)
    values = solution.table(list(problem.monitors.values()), rule.x, t[None])
    result = {}
    for name, integrand in zip(problem.monitors, np.moveaxis(values, -1, 0), strict=True):
        history, moduli = rule.weights @ integrand, rule.weights @ np.abs(integrand)
        initial, modulus = _initial_integrals(problem, name) or (float(history[0]), float(moduli[0]))
        # An integral that starts near zero is measured against the size of its integrand.
        size = abs(initial) if abs(initial) > 1e-3 * modulus else float(moduli.max())
        drift = InvariantDrift(initial, size, sync_on_compute=False)
        drift.update(torch.tensor(history))
        result[name] = History(t, history, initial, float(drift.compute()))
    return result
