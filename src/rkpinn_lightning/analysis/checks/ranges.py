"""Seeing, once the fields are known, whether they have stayed within the tables that they are arguments of."""

from functools import partial

import numpy as np

from ...language import algebra
from ...problem.integrals import places_of
from ...problem.sections.tabulated import out_of_range
from ...spaces.trial import Reconstruction
from .policy import POLICY


def tables_out_of_range(solution: Reconstruction, error: float) -> list[str]:
    """A sentence for each condition that uses a table past its range, by more than the solution's `error` explains."""
    problem, knots = solution.problem, solution.grid.knots
    later = knots[knots > problem.start + POLICY.settling_time * problem.duration]
    times = np.union1d(
        problem.variables.times(np.linspace(0.02, 1, 50)), later[:: len(later) // POLICY.table_times + 1]
    )
    parts = [part for part in (*problem.boundary, *problem.integrals) if not part.point]
    places = [(expr, ()) for expr in (*problem.equations, *problem.initial.values(), *problem.monitors.values())]
    found, margin = [], float(np.clip(3 * error, *POLICY.table_margin))
    for expr, faces in places + [(condition, part.faces) for part in parts for condition in part.conditions]:
        if not expr.find_nested(algebra.Tabulated):
            continue
        for whole, points in places_of(expr, problem.domain, faces, rim=True):
            values = partial(solution.at_points, points=points, times=times)
            if fault := out_of_range(whole, values, fields=True, slack=margin):
                found.append(f"problem.tables: {fault} Its last values were held.")
    return found
