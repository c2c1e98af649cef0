"""The independent variables of a solution: coordinates in space, parameters, and time if there is any."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import algebra
from .algebra import Expr

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Times = TypeVar("Times")

SLACK = 1e-5
"""A point may miss its range by this share, as one that was written with six digits does."""

GOLDEN = 0.618034
"""A fraction of the time span that falls on no regular grid, and so in no special phase of periodic data."""


def axis_names(dim: int) -> dict[str, int]:
    """Every name of a coordinate, with its axis. The usual ones come first."""
    return {name: i for i, name in enumerate("xyz"[:dim] * (dim <= 3))} | {f"x{i + 1}": i for i in range(dim)}


class Span(NamedTuple):
    """The range of time or of a parameter."""

    start: float
    end: float

    def misses(self, values: Array) -> Mask:
        """Which values lie outside it, or are NaN."""
        return np.asarray(~(np.abs(values - (self.start + self.end) / 2) <= (self.end - self.start) * (0.5 + SLACK)))


@dataclass(frozen=True, eq=False)
class Variables:
    """What a solution is a function of.

    Everywhere, `x` (points, columns) holds the `dim` coordinates and then the parameters. Time is passed apart, as
    `t`, because it alone has a grid. Without time there is the one instant t = 0, on which nothing depends.

    Args:
        space: The bounding box of the domain, (dim, 2).
        time: The time span.
        parameters: The range of each parameter.
        periodic: The axes whose ends are joined.
        backwards: Whether the values are given at the end. Expressions and solvers then have a time of their own, which
            runs through the same span the other way.
    """

    space: Array = field(default_factory=lambda: np.empty((0, 2)))
    time: Span | None = None
    parameters: Mapping[str, Span] = field(default_factory=dict)
    periodic: tuple[int, ...] = ()
    backwards: bool = False

    @property
    def dim(self) -> int:
        """The dimension of space: the axes over which gradients and Laplacians run."""
        return len(self.space)

    @property
    def columns(self) -> list[str]:
        """The name of each column of `x`."""
        return [*list(self.axes)[: self.dim], *self.parameters]

    @cached_property
    def axes(self) -> dict[str, int]:
        """Every name of a coordinate, with its axis."""
        return axis_names(self.dim)

    @cached_property
    def leaves(self) -> dict[str, Expr]:
        """What each variable's name stands for in an expression."""
        columns = self.axes | {name: self.dim + k for k, name in enumerate(self.parameters)}
        time = {"t": self.mirrored(algebra.TIME)} if self.time else {}
        return {name: algebra.coordinate(k) for name, k in columns.items()} | time

    def mirrored(self, t: Times) -> Times:
        """The solvers' times as the user's, or the user's as the solvers'."""
        return self.time.start + self.time.end - t if self.time and self.backwards else t  # type: ignore[operator, return-value]

    def after(self, t: float) -> str:
        """Words for what the solvers come to after one of their times, or none without time."""
        return f" {'before' if self.backwards else 'after'} t = {self.mirrored(t):.6g}" * bool(self.time)

    @property
    def bounds(self) -> Array:
        """The range of each column of `x`, and then that of time if there is any: (variables, 2)."""
        return np.vstack([self.space, *self.parameters.values(), *filter(None, [self.time])])

    @property
    def inputs(self) -> int:
        """The number of a network's inputs. A periodic coordinate takes two, its cosine and its sine."""
        return len(self.bounds) + len(self.periodic)

    @property
    def duration(self) -> float:
        """The unit of time: the length of the time span, or 1 without one."""
        return self.time.end - self.time.start if self.time else 1.0

    def times(self, fractions: ArrayLike) -> Array:
        """The times at some fractions of the time span. The ends are exact."""
        start, end = self.time or (0.0, 0.0)
        return np.where(np.equal(fractions, 1), end, start + (end - start) * np.asarray(fractions, dtype=float))

    def points_of(self, table: Mapping[str, Array]) -> tuple[Array, Array]:
        """The `x` (rows, columns) and `t` (rows,) in a table's columns."""
        t = table["t"] if self.time else np.zeros(len(table[self.columns[0]]))
        return np.reshape([table[name] for name in self.columns], (len(self.columns), len(t))).T.copy(), t

    def misses(self, x: Array, t: Array) -> Mask:
        """Which points have a parameter or a time out of range. Space is for the domain to judge."""
        spans = [*self.parameters.values(), *filter(None, [self.time])]
        return np.asarray(np.any([s.misses(v) for s, v in zip(spans, [*x.T[self.dim :], t], strict=False)], axis=0))
