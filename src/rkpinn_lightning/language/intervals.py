"""Interval arithmetic: bounds on the values that an expression takes over a box, however narrow a peak in it is.

Nothing is rounded outwards, so the bounds hold to round-off. What is not known is bounded by the infinities.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
import torch

from .algebra import VALUED, Expr, Tabulated, compute
from .interpolants import Interpolant
from .variables import Array

_RISING = ("atan", "sinh", "tanh", "asinh", "exp", "erf", "sign", "floor", "ceil")
_LIMITS = {"asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1), "acosh": (1, None)}
_LIMITS |= dict.fromkeys(("log", "log10", "sqrt"), (0, None))


class Interval(NamedTuple):
    """The least and the greatest value on each of some boxes."""

    low: Array
    high: Array

    @property
    def width(self) -> Array:
        """high - low. It is 0 for a value that has overflowed all over a box."""
        with np.errstate(invalid="ignore"):
            return np.where(self.low == self.high, 0.0, self.high - self.low)

    def holds(self, value: float) -> np.ndarray:
        """Which intervals hold a value."""
        return (self.low <= value) & (value <= self.high)


def enclose(expr: Expr, leaves: Mapping[Expr, Interval]) -> Interval:
    """Bounds on `expr`, given those on the variables in it."""
    found: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for node in expr.nodes:
            low, high = leaves[node] if node in leaves else _bounds(node, [found[arg] for arg in node.args])
            found[node] = Interval(np.fmax(low, -math.inf), np.fmin(high, math.inf))  # NaN is not known
    shape = next(iter(leaves.values())).low.shape
    return Interval(*(np.broadcast_to(end, shape) for end in found[expr]))


def _bounds(node: Expr, args: list[Interval]) -> tuple[Array | float, Array | float]:
    op = node.op
    if isinstance(node, VALUED):
        return cast(float, node.value), cast(float, node.value)
    if isinstance(node, Tabulated):
        return _tabulated(node.function, node.taken, args)
    if op in ("add", "region"):
        return sum(a.low for a in args), sum(a.high for a in args)
    if op in ("min", "max"):
        return compute(np, op, [a.low for a in args]), compute(np, op, [a.high for a in args])
    if op == "mul" and node.args[0] is node.args[1]:
        return _power(args[0], Interval(*np.full(2, 2.0)))
    if op in (*_RISING, *_LIMITS, "erfc"):
        return _monotone(op, Interval(*(np.clip(end, *_LIMITS.get(op, (-math.inf, None))) for end in args[0])))
    if op in ("cosh", "sech"):
        return _monotone(op, _magnitude(args[0]))
    return _RULES[op](*args) if op in _RULES else (-math.inf, math.inf)


def _hull(*values: Array) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _unless(doubt: np.ndarray, bounds: Interval, low: Array | float, high: Array | float) -> Interval:
    return Interval(np.where(doubt, low, bounds.low), np.where(doubt, high, bounds.high))


def _monotone(op: str, a: Interval) -> Interval:
    if op in ("erf", "erfc"):  # which NumPy lacks
        return _hull(*(compute(torch, op, [torch.tensor(end)]).numpy() for end in a))
    return _hull(*(compute(np, op, [end]) for end in a))


def _magnitude(a: Interval) -> Interval:
    ends = _hull(np.abs(a.low), np.abs(a.high))
    return _unless(a.holds(0), ends, 0.0, ends.high)


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    through = (a.low < 0) & (a.high > 0)
    ends = Interval(np.where(a.high == 0, -math.inf, 1 / a.high), np.where(a.low == 0, math.inf, 1 / a.low))
    return _unless(through, ends, -math.inf, math.inf)


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) or b.low != b.high or b.low % 1:
        return _hull(*(np.maximum(x, 0) ** y for x in a for y in b))
    whole = _hull(*(end ** abs(b.low) for end in (a if b.low % 2 else _magnitude(a))))
    return _reciprocal(whole) if b.low < 0 else whole


def _reaches(a: Interval, phase: float, period: float) -> np.ndarray:
    return np.asarray(np.ceil((a.low - phase) / period) <= (a.high - phase) / period)


def _cosine(a: Interval) -> Interval:
    low, high = _monotone("cos", a)
    return Interval(np.where(_reaches(a, np.pi, 2 * np.pi), -1, low), np.where(_reaches(a, 0, 2 * np.pi), 1, high))


def _remainder(a: Interval, b: Interval) -> Interval:
    turns = _monotone("floor", _product(a, _reciprocal(b)))
    ends = [np.remainder(x, y) for x in a for y in b]
    wraps = (turns.width > 0) | ((b.width == 0) & (ends[0] > ends[-1]))  # the second can differ by round-off
    return _unless(wraps, _hull(*ends), np.minimum(b.low, 0), np.maximum(b.high, 0))


def _angle(y: Interval, x: Interval) -> Interval:
    return _unless(y.holds(0) & (x.low <= 0), _hull(*(np.arctan2(a, b) for a in y for b in x)), -np.pi, np.pi)


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    return _unless(~test.holds(0), _unless(test.width == 0, _hull(*a, *b), *b), *a)


def _equality(a: Interval, b: Interval) -> Interval:
    possible = (a.low <= b.high) & (b.low <= a.high)
    return Interval((possible & (a.width + b.width == 0)).astype(float), possible.astype(float))


def _tabulated(function: Interpolant, taken: tuple[int, ...], args: list[Interval]) -> Interval:
    """Bounds on a table, from a box's corners and the ticks within it. A cubic may overshoot them a little."""
    ends = np.array(np.broadcast_arrays(*(np.atleast_1d(end) for a in args for end in a))).reshape(len(args), 2, -1)
    corners = [function(list(map(torch.tensor, corner)), taken).numpy() for corner in itertools.product(*ends)]
    (low, high), grid = map(np.array, _hull(*corners)), function.on_grid(taken)
    spans = np.array([np.searchsorted(ticks, e, "right") for ticks, e in zip(function.axes, ends, strict=True)])
    ticked = (spans[:, 0] < spans[:, 1]).any(axis=0)
    if len(args) == 1:  # all boxes at once, since a long table is searched in tens of thousands
        order = np.flatnonzero(ticked)[np.argsort(spans[0, 0, ticked])]
        runs, padded = spans[0].T[order].ravel(), np.append(grid, 0)
        for bound, extreme in ((low, np.minimum), (high, np.maximum)):
            bound[order] = extreme(bound[order], extreme.reduceat(padded, runs)[::2])
        return Interval(low, high)
    for box in np.flatnonzero(ticked):
        inside = grid[tuple(slice(a, b) if a < b else slice(max(a - 1, 0), a + 1) for a, b in spans[..., box])]
        low[box], high[box] = min(low[box], inside.min()), max(high[box], inside.max())
    return Interval(low, high)


_RULES: dict[str, Callable[..., tuple[Array, Array]]] = {
    "mul": _product,
    "div": lambda a, b: _product(a, _reciprocal(b)),
    "pow": _power,
    "abs": _magnitude,
    "cos": _cosine,
    "sin": lambda a: _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2)),
    "tan": lambda a: _unless(_reaches(a, np.pi / 2, np.pi), _monotone("tan", a), -math.inf, math.inf),
    "mod": _remainder,
    "atan2": _angle,
    "where": _choice,
    "<": lambda a, b: (np.where(a.high < b.low, 1.0, 0.0), np.where(a.low < b.high, 1.0, 0.0)),
    "<=": lambda a, b: (np.where(a.high <= b.low, 1.0, 0.0), np.where(a.low <= b.high, 1.0, 0.0)),
    "==": _equality,
}
