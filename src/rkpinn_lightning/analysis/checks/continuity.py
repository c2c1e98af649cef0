"""Seeing whether something that an equation differentiates jumps, other than between materials.

The solvers differentiate piece by piece, and so lose the delta function at such a jump: a latent heat, a flux between
two phases, or the impulse of a step in the data. Its place may be known only afterwards, or be hidden in a callable.
"""

import numpy as np
import torch

from ...language import TIME_AXIS, Array, Expr, algebra
from ...problem.roughness.bisection import halvings
from ...problem.sections.reading import first_order
from ...spaces import Reconstruction
from .policy import POLICY


def lost_impulses(solution: Reconstruction) -> list[str]:
    """A sentence for each equation whose density jumps in time, or whose flux jumps along its own axis."""
    problem, found = solution.problem, []
    for number, law in enumerate(problem.laws, start=1):
        for axis, expr in [(TIME_AXIS, law.density), *enumerate(law.flux)]:
            rough = expr.uses(*algebra.JUMPS, "abs", "call", "table")
            if rough and (place := _jump(solution, first_order(expr, problem.fields, problem.velocities), axis)):
                found.append(
                    f"equation {number} differentiates something that jumps near {place}, and the impulse there is"
                    " lost. A moving interface is not supported. Smooth the jump with a tanh, or for materials write"
                    " it with where(...) inside the flux."
                )
    return found


def _jump(solution: Reconstruction, expr: Expr, axis: int) -> str | None:
    """Where an expression jumps along a variable, in words."""
    problem, early, count = solution.problem, POLICY.settling_time, POLICY.jump_segments
    points = problem.domain.interior(POLICY.jump_lines, [9])
    times = problem.variables.times(early + (1 - early) * points.spare)
    low, high = problem.variables.times([early, 1]) if axis == TIME_AXIS else problem.domain.bounds[axis]
    lines = np.column_stack([points.x, times]).repeat(count, axis=0)
    ends = np.tile(low + (high - low) * np.linspace(1e-9, 1 - 1e-9, count + 1), (POLICY.jump_lines, 1))
    first, last = lines, lines.copy()
    first[:, axis], last[:, axis] = ends[:, :-1].ravel(), ends[:, 1:].ravel()

    def values(rows: Array, of: Expr = expr) -> Array:
        return np.nan_to_num(solution.table([of], rows[:, :-1], rows[:, -1:])[:, 0, 0])

    inside = problem.domain.contains(first[:, :-1])
    parts = [expr, *(algebra.partial(expr, leaf) * leaf for leaf in expr.fields)]  # which may cancel to round-off
    terms = algebra.add(algebra.apply("abs", part) for part in parts)
    least, segments = POLICY.least_jump * values(first, terms)[inside].max(initial=0), halvings(values, first, last)
    for _ in range(POLICY.jump_bisections):
        first, last, changes = next(segments)
        if not (changes > least)[inside].any():
            return None
    jumps = (changes > least) & problem.domain.contains(first[:, :-1])
    for field in expr.fields:  # a derivative that is all round-off jumps everywhere, and its flux with it
        before, after = values(first, field), values(last, field)
        jumps &= np.abs(after - before) <= POLICY.continuous_change * np.abs(before).max()
    if problem.materials:
        jumps &= np.equal(*(problem.materials(torch.tensor(each[:, :-1])).numpy() for each in (first, last)))
    if not jumps.any():
        return None
    place = first[jumps.argmax(), axis]
    if axis == TIME_AXIS:
        return f"t = {problem.variables.mirrored(place):.4g}"
    return f"{problem.coordinates[axis]} = {place:.4g}"
