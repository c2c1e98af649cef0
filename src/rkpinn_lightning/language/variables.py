"""The independent variables of a solution: coordinates in space, parameters, and time if there is any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_names
from . import algebra
from .algebra import Expr, Parameter
from .arrays import SLACK, Array, Mask

Times = TypeVar("Times")

_ACROSS = 1e-10  # of the largest coordinate: a step over an interface, whose points lie a hundred times nearer to it
GOLDEN = 0.618034
"""A fraction of the time span that falls on no regular grid, and so in no special phase of periodic data."""


def axis_names(dim: int) -> dict[str, int]:
    """Every name of a coordinate, with its axis. The usual ones come first."""
    return {name: i for i, name in enumerate("xyz"[:dim] if dim <= 3 else "")} | {f"x{i + 1}": i for i in range(dim)}


class Span(NamedTuple):
    """The range of time or of a parameter."""

    start: float
    end: float

    def misses(self, values: Array) -> Mask:
        """Which values lie outside the range, or are NaN."""
        return np.asarray(~(np.abs(values - (self.start + self.end) / 2) <= (self.end - self.start) * (0.5 + SLACK)))


@dataclass(frozen=True, eq=False)
class Variables:
    """What a solution is a function of.

    Everywhere, `x` (points, columns) holds the `dim` coordinates and then the parameters. Time is passed apart, as
    `t`, because it alone has a grid. Without time there is the one instant t = 0, on which nothing depends.
    """

    space: Array = field(default_factory=lambda: np.empty((0, 2)))  # the bounding box of the domain, (dim, 2)
    time: Span | None = None  # the time span
    parameters: Mapping[str, Span] = field(default_factory=dict)  # the range of each parameter that varies
    periodic: tuple[int, ...] = ()  # the axes whose ends are joined
    # Whether the values are given at the end. Expressions and solvers then have a time of their own, which runs through
    # the same span the other way.
    backwards: bool = False
    # The parameters on whose logarithms a trial function depends. `x` still holds their own values.
    logarithmic: frozenset[str] = frozenset()
    axisymmetric: bool = False  # whether the domain is turned about the line on which the first coordinate is zero

    @property
    def dim(self) -> int:
        """The dimension of space: the axes over which gradients and Laplacians run."""
        return len(self.space)

    @property
    def columns(self) -> list[str]:
        """The name of each column of `x`."""
        return [*list(self.axes)[: self.dim], *self.parameters]

    @property
    def names(self) -> list[str]:
        """The name of each column of `x`, and then `t` if there is time."""
        return [*self.columns, "t"] if self.time else self.columns

    @cached_property
    def axes(self) -> dict[str, int]:
        """Every name of a coordinate, with its axis."""
        return axis_names(self.dim) | (dict(zip("rz", range(self.dim), strict=False)) if self.axisymmetric else {})

    def across(self, expr: Expr, offset: int = 0) -> Expr:
        """An expression a short way along the normal, with an `offset` added to the index of each state."""
        step, axes = _ACROSS * float(np.abs(self.space).max()), [algebra.coordinate(k) for k in range(self.dim)]
        moved: dict[Expr, Expr] = {x: x + step * algebra.normal(k) for k, x in enumerate(axes)}
        return algebra.substitute(expr, moved | {n: algebra.field(n.index + offset, n.derivative) for n in expr.fields})

    @property
    def metric(self) -> Expr:
        """The volume that a unit of the domain stands for."""
        return 2 * np.pi * algebra.coordinate(0) if self.axisymmetric else algebra.ONE

    @cached_property
    def leaves(self) -> dict[str, Expr]:
        """What each variable's name stands for in an expression."""
        # Whatever looks at one member of a family takes this one. In the middle, a symmetric range would give 0.
        parameters = self.parameter_leaves(self.parameters_at(np.full(len(self.parameters), GOLDEN)))
        time = {"t": self.mirrored(algebra.TIME)} if self.time else {}
        return {**{name: algebra.coordinate(k) for name, k in self.axes.items()}, **parameters, **time}

    def parameter_leaves(self, values: Array) -> dict[str, Parameter]:
        """The node for each parameter, at some values."""
        pairs = enumerate(zip(self.parameters, values, strict=True), start=self.dim)
        return {name: algebra.parameter(k, value, name in self.logarithmic) for k, (name, value) in pairs}

    @property
    def scaled_ranges(self) -> Array:
        """The range (parameters, 2) of each parameter, or of its logarithm if that is its scale."""
        ends = [np.log(span) if name in self.logarithmic else span for name, span in self.parameters.items()]
        return np.array(ends, dtype=float).reshape(-1, 2)

    def parameters_at(self, shares: Array) -> Array:
        """The parameters (..., parameters) at some shares of their ranges, each on its own scale."""
        (low, high), ends = self.scaled_ranges.T, np.reshape(list(self.parameters.values()), (-1, 2)).T
        scaled = low + (high - low) * shares
        values = np.exp(scaled, where=np.isin(list(self.parameters), list(self.logarithmic)), out=scaled)
        return np.where(shares == 0, ends[0], np.where(shares == 1, ends[1], values))

    def with_parameters(self, x: Array, shares: Array | float = 0.5) -> Array:
        """Points in space, with columns for the parameters at some shares of their ranges."""
        return np.column_stack([x, self.parameters_at(np.broadcast_to(shares, (len(x), len(self.parameters))))])

    def mirrored(self, t: Times) -> Times:
        """The solvers' times as the user's, or the user's as the solvers'."""
        return self.time.start + self.time.end - t if self.time and self.backwards else t  # type: ignore[operator, return-value]

    @property
    def start_key(self) -> str:
        """The section of a problem that gives the values from which a solve starts."""
        return "terminal" if self.backwards else "initial"

    def after(self, t: float) -> str:
        """The words " after t = ..." for one of the solvers' times, in the user's time. They are empty without time."""
        word = "before" if self.backwards else "after"
        return f" {word} t = {self.mirrored(t):.6g}" if self.time else ""

    @property
    def bounds(self) -> Array:
        """The range of each column of `x` on its own scale, and then the time span if there is one: (variables, 2)."""
        return np.vstack([self.space, self.scaled_ranges, *filter(None, [self.time])])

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

    def parameter_misses(self, name: str, values: Array) -> Mask:
        """Which values of a parameter are out of its range."""
        if name not in self.logarithmic:
            return self.parameters[name].misses(values)
        with np.errstate(all="ignore"):
            return Span(*np.log(self.parameters[name])).misses(np.log(values))

    def check_parameters(self, values: Mapping[str, ArrayLike]) -> None:
        """Refuse values that are not one for each parameter, or that are out of range."""
        if values and not self.parameters:
            raise InputError(f"'{next(iter(values))}' does not vary in this problem. List it under 'vary' and solve.")
        check_names(values, self.parameters, "parameter")
        for name, (low, high) in self.parameters.items():
            if name not in values:
                raise InputError(f"'{name}' varies, and needs a value. Give one from {low:g} to {high:g}.")
            if (missed := self.parameter_misses(name, given := np.asarray(values[name], dtype=float))).any():
                raise InputError(
                    f"{name} = {given[missed][0]:g} is outside its range, [{low:g}, {high:g}]. Choose a value within"
                    " it, or widen it under 'vary' and solve again."
                )

    def misses(self, x: Array, t: Array) -> Mask:
        """Which points have a parameter or a time out of range. Space is for the domain to judge."""
        missed = [self.parameter_misses(*pair) for pair in zip(self.parameters, x.T[self.dim :], strict=True)]
        return np.asarray(np.any(missed + ([self.time.misses(t)] if self.time else []), axis=0))


@dataclass(frozen=True)
class Points:
    """A quadrature rule: `x` and `normals` are (points, dim), and `weights` sum to about the measure.

    `spare` is one more Sobol coordinate for each point, from which its time can be chosen.
    """

    x: Array
    weights: Array
    spare: Array
    normals: Array | None = None

    @staticmethod
    def joined(rules: Sequence["Points"]) -> "Points":
        """The points of several rules as one rule. It has normals if they all do."""
        columns = zip(*((rule.x, rule.weights, rule.spare) for rule in rules), strict=True)
        x, weights, spare = map(np.concatenate, columns)
        normals = [rule.normals for rule in rules if rule.normals is not None]
        return Points(x, weights, spare, np.concatenate(normals) if len(normals) == len(rules) else None)
