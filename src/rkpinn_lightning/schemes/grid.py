"""A scheme laid over a partition of the time span."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, check_range
from .nodes import Array
from .scheme import Scheme

MAX_INTERVALS = 100_000


def partition(start: float, end: float, intervals: int | Sequence[float], grading: float = 1.0) -> Array:
    """The ends of the intervals: the given ones, or t_n = start + (end - start) (n/N)^grading."""
    check_range("grading", grading, 0.1, 10)
    if isinstance(intervals, int):
        check_range("intervals", intervals, 1, MAX_INTERVALS)
        knots = start + (end - start) * np.linspace(0, 1, intervals + 1) ** grading
    else:
        knots = np.array(intervals, dtype=float)
        count_fits = 2 <= len(knots) <= MAX_INTERVALS + 1
        if not (count_fits and (abs(knots[[0, -1]] - [start, end]) <= 1e-5 * (end - start)).all()):
            raise InputError(f"intervals: list up to {MAX_INTERVALS + 1} times from {start:g} to {end:g}.")
    knots[[0, -1]] = start, end
    if not (np.diff(knots) > 0).all():
        raise InputError("intervals: the times must increase. Sort them, or lower the grading.")
    return knots


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """N intervals between the `knots`, with q + 1 nodes each. Neighbours share a node, so there are Nq + 1 times."""

    scheme: Scheme
    knots: Array

    @property
    def step_sizes(self) -> Array:
        """The length of each interval."""
        return np.diff(self.knots)

    edges, widths = property(lambda self: self.knots), step_sizes  # released names

    @property
    def times(self) -> Array:
        """Every node, once."""
        inner = self.knots[:-1, None] + self.step_sizes[:, None] * self.scheme.nodes[:-1]
        return np.append(inner.ravel(), self.knots[-1])
