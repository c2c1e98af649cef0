"""Unknown functions: a first guess, changed by a cubic spline whose coefficients are to be learnt."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ...errors import InputError, check_names, located
from ...geometry.sobol import sobol
from ...language import Array, Expr, Field, Scope, Span, algebra
from ...language.cardinal import Cardinal
from ..roughness.bisection import sample
from .inverse import read_bounds
from .tabulated import check_signature

OPTIONS = ("guess", "bounds", "cells", "range")
MAX_COEFFICIENTS = 2500  # of all functions. Their covariance is a dense matrix
_CELLS = (64, 16, 6)  # by default, along each of 1, 2 or 3 arguments. They give a few hundred coefficients at most
_OFF_BOUND = 1e-2  # a guess on a bound moves in by this share of high - low, or else of max(|guess|, 1). Not tuned


class Argument(NamedTuple):
    """An argument of an unknown function. A field may leave its `span`, so it is `squeezed` by an arctangent."""

    name: str
    expr: Expr
    span: Span
    squeezed: bool

    def place(self, value: Expr) -> Expr:
        """Where a value lies on the spline, from 0 to 1. A field's span takes the middle half."""
        share = (value - self.span.start) / (self.span.end - self.span.start)
        return 0.5 + algebra.apply("atan", 2 * share - 1) / math.pi if self.squeezed else share


@dataclass(frozen=True, eq=False)
class UnknownFunction:
    """A function of some `arguments`, which is its `guess` where the coefficients of its `spline` are zero.

    The spline is added to the guess. With one bound it is added to the logarithm of the distance from that, and with
    two to the logit. So the function keeps within them, whatever the coefficients. `number` is its place among the
    problem's unknowns.
    """

    name: str
    number: int
    arguments: tuple[Argument, ...]
    guess: Expr
    low: float
    high: float
    spline: Cardinal

    @property
    def bounded(self) -> bool:
        """Whether the function has either bound."""
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def signature(self) -> str:
        """The function's name with its arguments, as in `k(x, T)`."""
        return f"{self.name}({', '.join(argument.name for argument in self.arguments)})"

    @property
    def leaf(self) -> algebra.Unknown:
        """The node that holds the spline's coefficients, which are zero at the first guess."""
        return algebra.unknown(self.number, np.zeros(self.spline.count))

    @property
    def expr(self) -> Expr:
        """The expression that the function's name stands for."""
        places = [argument.place(argument.expr) for argument in self.arguments]
        return self._changed(self.guess, algebra.spline(self.spline, places, self.leaf))

    def _changed(self, guess: Expr, change: Expr) -> Expr:
        low, high = self.low, self.high
        if math.isfinite(high - low):
            logit = algebra.apply("atanh", 2 * (guess - low) / (high - low) - 1) + change / 2
            return low + (high - low) / 2 * (1 + algebra.apply("tanh", logit))
        bound = low if math.isfinite(low) else high
        return bound + (guess - bound) * algebra.apply("exp", change) if self.bounded else guess + change

    def places(self, points: Array) -> Array:
        """Where some values (points, arguments) of the arguments lie on the spline."""
        pairs = zip(self.arguments, points.T, strict=True)
        return np.column_stack([sample(each.place(algebra.TIME), [algebra.TIME], v[:, None]) for each, v in pairs])

    def of_arguments(self, expr: Expr) -> tuple[Expr, list[Expr]] | None:
        """An expression in terms of a leaf for each argument's value, and those leaves, unless it needs more."""
        stand_ins: list[Expr] = [algebra.coordinate(-1 - k) for k in range(len(self.arguments))]
        # Mirrored time is its own inverse, so each argument gives its leaf in terms of its value.
        leaves = {
            (leaf := _leaf_of(argument.expr)): algebra.substitute(argument.expr, {leaf: stand_in})
            for argument, stand_in in zip(self.arguments, stand_ins, strict=True)
        }
        needed = {node for node in expr.nodes if not node.args and node.op not in ("constant", "unknown")}
        return (algebra.substitute(expr, leaves), stand_ins) if needed <= set(leaves) else None

    def values(self, points: Array, changes: Array) -> Array:
        """The function at some values (points, arguments) of its arguments, given the spline's values (points,)."""
        guess, leaves = cast(tuple[Expr, list[Expr]], self.of_arguments(self.guess))
        changed = self._changed(guess, algebra.WEIGHT)
        return sample(changed, [*leaves, algebra.WEIGHT], np.column_stack([points, changes]))


def _leaf_of(argument: Expr) -> Expr:
    return next(node for node in argument.nodes if node.op in ("coordinate", "time", "field"))


def read_unknown_function(
    name: str, names: Sequence[str], number: int, entry: object, scope: Scope, measured: Callable[[Field], Array]
) -> UnknownFunction:
    """Read a first guess, or one with `bounds`, `cells` and `range`. `measured` gives a field's measurements."""
    check_signature(name, names, len(_CELLS), "a(x): 1")
    options = dict(entry) if isinstance(entry, Mapping) else {"guess": entry}
    check_names(options, OPTIONS)
    if options.get("guess") is None or isinstance(options["guess"], list):
        raise InputError("give a first guess, or bounds too as in '{guess: 1, bounds: [0, 5]}'.")
    fields = [key for key, value in scope.names.items() if isinstance(value, Field)]
    check_names(names, [*scope.variables.leaves, *fields], "argument")
    ranges = options.get("range") or {}
    with located("range"):
        if not isinstance(ranges, Mapping):
            raise InputError(f"give an argument with its range, as in '{{{names[0]}: [0, 1]}}'.")
        check_names(ranges, [each for each in names if each in fields], "field among the arguments")
    arguments = tuple(_argument(each, ranges.get(each), scope, measured) for each in names)
    if len({argument.expr for argument in arguments}) < len(arguments):
        raise InputError("two of its arguments are the same coordinate. Remove one.")
    guess, (low, high) = scope.scalar(options["guess"]), read_bounds(options.get("bounds", [None, None]), scope)
    if isinstance(guess, algebra.Constant) and guess.value in (low, high) and low < high:
        room = high - low if math.isfinite(high - low) else max(abs(guess.value), 1.0)
        guess = guess + _OFF_BOUND * room * (1 if guess.value == low else -1)
    spline = Cardinal(_cells(options.get("cells", _CELLS[len(names) - 1]), len(names), scope))
    function = UnknownFunction(name, number, arguments, guess, low, high, spline)
    if guess.uses("unknown") or function.of_arguments(guess) is None:
        raise InputError(f"the guess may use only {', '.join(names)} and parameters. Remove the rest.")
    _check_guess(function)
    return function


def _argument(name: str, given: object, scope: Scope, measured: Callable[[Field], Array]) -> Argument:
    expr, variables = scope.scalar(name), scope.variables
    if not isinstance(expr, Field):
        return Argument(name, expr, Span(*variables.bounds[variables.axes.get(name, -1)]), False)
    with located("range"):
        ends = np.array(read_bounds(given, scope)) if given is not None else measured(expr)
        if not (len(ends) and 0 < np.ptp(ends) < math.inf):
            raise InputError(f"say what values {name} takes, as in 'range: {{{name}: [0, 1]}}'.")
    return Argument(name, expr, Span(float(ends.min()), float(ends.max())), True)


def _cells(given: object, arguments: int, scope: Scope) -> tuple[int, ...]:
    with located("cells"):
        counts = [scope.number(each) for each in (given if isinstance(given, list) else [given] * arguments)]
        whole = len(counts) == arguments and all(count >= 1 and count % 1 == 0 for count in counts)
        if not whole or math.prod(count + 3 for count in counts) > MAX_COEFFICIENTS:
            raise InputError(
                f"give a whole number, or one for each argument, for at most {MAX_COEFFICIENTS} coefficients in all."
            )
    return tuple(map(int, counts))


def _check_guess(function: UnknownFunction) -> None:
    low, high = np.array([argument.span for argument in function.arguments]).T
    shares = np.vstack([sobol(256, len(low), [15]), list(itertools.product((0, 1), repeat=len(low)))])
    free = replace(function, low=-math.inf, high=math.inf)
    values = free.values(low + shares * (high - low), np.zeros(len(shares)))
    if not ((function.low < values) & (values < function.high)).all():
        raise InputError(
            f"the guess must be finite and lie within the bounds, here ({function.low:g}, {function.high:g}). Fix one."
        )
