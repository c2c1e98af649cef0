"""A scheme laid over a partition of the time span."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, check_range
from .nodes import Array, lagrange
from .scheme import Scheme

MAX_INTERVALS = 100_000


def partition(start: float, end: float, intervals: int | Sequence[float], grading: float = 1.0) -> Array:
    """The ends of the intervals: the given ones, or t_n = start + (end - start) (n/N)^grading."""
    check_range("grading", grading, 0.1, 10)
    if isinstance(intervals, int):
        check_range("intervals", intervals, 1, MAX_INTERVALS)
        edges = start + (end - start) * np.linspace(0, 1, intervals + 1) ** grading
    else:
        edges = np.array(intervals, dtype=float)
        if (
            not 2 <= len(edges) <= MAX_INTERVALS + 1
            or not (abs(edges[[0, -1]] - [start, end]) <= 1e-5 * (end - start)).all()
        ):
            raise InputError(f"intervals: list up to {MAX_INTERVALS + 1} times from {start:g} to {end:g}.")
    edges[[0, -1]] = start, end
    if not (np.diff(edges) > 0).all():
        raise InputError("intervals: the times must increase. Sort them, or lower the grading.")
    return edges


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """N intervals with q + 1 nodes each. Neighbours share a node, so there are Nq + 1 times."""

    scheme: Scheme
    edges: Array

    @property
    def widths(self) -> Array:
        """The width of each interval."""
        return np.diff(self.edges)

    @property
    def times(self) -> Array:
        """Every node, once."""
        inner = self.edges[:-1, None] + self.widths[:, None] * self.scheme.nodes[:-1]
        return np.append(inner.ravel(), self.edges[-1])

    def interpolation(self, t: Array, derivative: int = 0) -> tuple[NDArray[np.intp], Array]:
        """The indices into `times` and the weights, each (..., q + 1), that give û or its rate at `t`."""
        q = self.scheme.stages
        interval = np.clip(np.searchsorted(self.edges, t) - 1, 0, len(self.edges) - 2)
        width = self.widths[interval]
        weights = lagrange(self.scheme.nodes, (t - self.edges[interval]) / width, derivative)
        return interval[..., None] * q + np.arange(q + 1), weights / width[..., None] ** derivative
