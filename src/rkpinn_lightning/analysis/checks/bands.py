"""Narrow bands of a field's values in which an equation changes, as it does with a latent heat.

When and where a field is in such a band is known only afterwards. A solve that has met one shortens its steps there, or
fails to converge. One that has stepped over it shows no sign.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ...language import Array, Expr, Span, algebra
from ...language.intervals import Interval, enclose
from ...problem import NARROW, Problem
from ...problem.roughness.bisection import sample
from ...problem.roughness.features import segment_ends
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
