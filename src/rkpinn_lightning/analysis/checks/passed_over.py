"""What a solver can pass over with no sign, since its place is known only afterwards.

An equation may change in a narrow band of a field's values, as it does with a latent heat. A solve that has met one
shortens its steps there, or fails to converge, but one may also step over it.

And the solvers differentiate piece by piece, and so lose the delta function at a jump, other than between materials:
a latent heat, a flux between two phases, or the impulse of a step in the data, which may be hidden in a callable.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from ...language import TIME_AXIS, Array, Expr, Span, algebra
from ...language.intervals import Interval, enclose
from ...problem import NARROW, Problem
from ...problem.roughness.bisection import halvings, sample
from ...problem.roughness.features import segment_ends
from ...problem.sections.reading import first_order
from ...problem.transforms.substitution import isolate
from ...spaces import Reconstruction
from .policy import POLICY


def skipped_bands(solution: Reconstruction) -> Iterator[tuple[str, float]]:
    """The field and its value, for each band that the solution has crossed between its time nodes."""
    problem, times = solution.problem, solution.grid.times
    for index, name in enumerate(problem.fields):
        laws = dict.fromkeys(law for c in problem.conditions for law in _functions_of(algebra.field(index), c))
        if laws and 1 < len(times) <= POLICY.band_max_times:
            values = solution.values(problem.domain.interior(POLICY.band_points, [9]).x, times[None])[..., index]
            for low, high in (band for law in laws for band in _bands(problem, law, values)):
                if ((low < values) & (values < high)).any(axis=0).sum() < POLICY.band_nodes:
                    yield name, (low + high) / 2


def _functions_of(field: Expr, expr: Expr) -> Iterator[Expr]:
    """The largest parts of an expression that are nonlinear in a field, and hold nothing else, with t in its place."""
    if expr.fields == [field] and not expr.uses("time", "coordinate", "normal"):
        if not algebra.is_linear(expr):
            yield algebra.substitute(expr, {field: algebra.TIME})
    elif field in expr.fields:
        yield from (part for arg in expr.args for part in _functions_of(field, arg))


def _bands(problem: Problem, law: Expr, values: Array) -> Iterator[tuple[float, float]]:
    """The intervals, within the range of some `values`, in which a `law` that is written in t has a narrow peak.

    A pole, as a soil has at saturation, is none. It reaches far to its side, where the steps do meet it.
    """
    if not 0 < np.ptp(values) < np.inf:
        return
    detail = isolate(problem, law, Span(values.min(), values.max())).features.time
    ends, knots = segment_ends(detail), detail.knots()
    for low, high in itertools.pairwise(ends[1:-1]):
        if high - low >= NARROW * np.ptp(values):
            continue
        around = np.array([[1.5 * low - high / 2], [1.5 * high - low / 2]])
        if np.isfinite(enclose(law, {algebra.TIME: Interval(*around)}).width).all():
            places = np.union1d([low, high], knots[(low < knots) & (knots < high)])
            inside = sample(law, [algebra.TIME], (places[1:] + places[:-1])[:, None] / 2)
            beside = sample(law, [algebra.TIME], around)
            margin = POLICY.band_prominence * np.abs(beside).max()
            if inside.max() > beside.max() + margin or inside.min() < beside.min() - margin:
                yield low, high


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
