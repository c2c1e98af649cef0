"""Expressions as graphs: building and differentiating them.

Equal subexpressions are one object, so they are compared by identity and evaluated once.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, reduce
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np


class Derivative(NamedTuple):
    """Which derivative of a field is meant. The default is the value itself.

    The Laplacian is a derivative in its own right, because a network can carry it in one channel
    whatever the dimension. It is never combined with another derivative.
    """

    axes: tuple[int, ...] = ()
    time: int = 0
    laplacian: bool = False

    @property
    def order(self) -> int:
        """The order in space."""
        return 2 if self.laplacian else len(self.axes)

    @property
    def spatial(self) -> Derivative:
        """This derivative without its part in time."""
        return self._replace(time=0)

    def in_space(self, dim: int) -> bool:
        """Whether it is taken along any coordinate. Axes from `dim` on are those of parameters."""
        return self.laplacian or any(axis < dim for axis in self.axes)

    def size(self, wavenumbers: np.ndarray, duration: float) -> float:
        """This derivative of a wave of unit height, which changes in so long a time."""
        space = (wavenumbers**2).sum() if self.laplacian else math.prod(wavenumbers[list(self.axes)])
        return float(space / duration**self.time)


VALUE = Derivative()
LAPLACIAN = Derivative(laplacian=True)
TIME_AXIS = -1
JUMPS = ("<", "<=", "==", "sign", "floor", "ceil", "mod")
ADJUSTABLE = ("unknown", "parameter")
"""The leaves that have a present value, which may change."""


class Expr:
    """One node: an operation, its operands, and whatever else identifies it."""

    def __init__(self, op: str, args: tuple[Expr, ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)

    @cached_property
    def nodes(self) -> list[Expr]:
        """Every node under this one, operands before their users."""
        seen: dict[Expr, None] = {}

        def visit(node: Expr) -> None:
            if node not in seen:
                for arg in node.args:
                    visit(arg)
                seen[node] = None

        visit(self)
        return list(seen)

    @cached_property
    def fields(self) -> list[Expr]:
        """The leaves that stand for a field or one of its derivatives."""
        return [node for node in self.nodes if node.op == "field"]

    def uses(self, *ops: str) -> bool:
        """Whether any node has one of these operations."""
        return any(node.op in ops for node in self.nodes)

    def __add__(self, other: Expr | float) -> Expr:
        return add([self, _wrap(other)])

    def __sub__(self, other: Expr | float) -> Expr:
        return self + -_wrap(other)

    def __rsub__(self, other: float) -> Expr:
        return -self + other

    def __neg__(self) -> Expr:
        return self * -1.0

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, _wrap(other))

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, _wrap(other))

    def __rtruediv__(self, other: float) -> Expr:
        return constant(other) / self

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, _wrap(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must be the same node again, or comparison by identity would fail.
        return _node, (self.op, self.args, self.data)


_NODES: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


_ALLOWANCE: ContextVar[float] = ContextVar("allowance", default=math.inf)


class TooLarge(Exception):
    """Building an expression took more than its allowance."""


@contextmanager
def allowance(operands: int) -> Iterator[None]:
    """Limit the work of building expressions. Nested derivatives and sums can grow exponentially."""
    token = _ALLOWANCE.set(operands)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def _node(op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    _ALLOWANCE.set(left := _ALLOWANCE.get() - 1 - len(args))
    if left < 0:
        raise TooLarge
    key = (op, tuple(map(id, args)), data)
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Expr(op, args, data)
    return node


def constant(value: float) -> Expr:
    """A number."""
    return _node("constant", data=float(value))


def coordinate(axis: int) -> Expr:
    """One coordinate of the point."""
    return _node("coordinate", data=axis)


def normal(axis: int) -> Expr:
    """One component of the outward normal."""
    return _node("normal", data=axis)


def field(index: int, derivative: Derivative = VALUE) -> Expr:
    """A field, or one of its derivatives."""
    return _node("field", data=(index, derivative))


def unknown(index: int, value: float | np.ndarray) -> Expr:
    """A constant that is to be learnt, or a spline's coefficients. Unlike a number, it is never folded away."""
    return _node("unknown", data=(index, tuple(value.tolist()) if isinstance(value, np.ndarray) else float(value)))


def parameter(column: int, value: float, logarithmic: bool) -> Expr:
    """A parameter that varies. It is a `column` of the points if they have that many, and otherwise has its `value`.

    A derivative along that column is one with respect to its logarithm, if it is `logarithmic`.
    """
    return _node("parameter", data=(column, float(value), logarithmic))


def spline(basis: Any, args: Sequence[Expr], coefficients: Expr) -> Expr:
    """A spline of other expressions, whose `coefficients` are unknown."""
    return _node("spline", (*args, coefficients), (basis, ()))


def call(function: Callable[..., Any], args: Sequence[Expr]) -> Expr:
    """A user's pointwise function of other expressions."""
    return _node("call", tuple(args), (function, ()))


def tabulated(function: Any, args: Sequence[Expr]) -> Expr:
    """An `Interpolant` of other expressions."""
    return _node("table", tuple(args), (function, ()))


def deferred(expr: Expr, axis: int) -> Expr:
    """A leaf that stands for a derivative which has not been carried out."""
    return _node("deferred", data=(expr, axis))


class Place(NamedTuple):
    """Where an integral is taken: over the domain, over its `faces` with some numbers, or at one `point`."""

    faces: tuple[int, ...] = ()
    point: tuple[float, ...] = ()


def integral(expr: Expr, place: Place) -> Expr:
    """A leaf that stands for an integral, or for the value at a point."""
    return ZERO if expr is ZERO else _node("integral", data=(expr, place))


def region(name: str, indicator: Expr) -> Expr:
    """A named shape: the same as its indicator, whose tests belong together."""
    return _node("region", (indicator,), name)


ZERO, ONE, TIME, IMAGINARY = constant(0), constant(1), _node("time"), _node("imaginary")
WEIGHT = _node("weight")  # a factor that a solver gives point by point


def _wrap(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else constant(value)


class Operation(NamedTuple):
    """An operation's partial derivative with respect to each operand."""

    partials: Callable[..., Sequence[Expr]]
    arity: int = 1


FUNCTIONS: dict[str, Operation] = {
    "sin": Operation(lambda a: [apply("cos", a)]),
    "cos": Operation(lambda a: [-apply("sin", a)]),
    "tan": Operation(lambda a: [1 + apply("tan", a) ** 2]),
    "asin": Operation(lambda a: [(1 - a**2) ** -0.5]),
    "acos": Operation(lambda a: [-((1 - a**2) ** -0.5)]),
    "atan": Operation(lambda a: [1 / (1 + a**2)]),
    "sinh": Operation(lambda a: [apply("cosh", a)]),
    "cosh": Operation(lambda a: [apply("sinh", a)]),
    "tanh": Operation(lambda a: [apply("sech", a) ** 2]),
    "sech": Operation(lambda a: [-apply("sech", a) * apply("tanh", a)]),
    "asinh": Operation(lambda a: [(a**2 + 1) ** -0.5]),
    "acosh": Operation(lambda a: [(a**2 - 1) ** -0.5]),
    "atanh": Operation(lambda a: [1 / (1 - a**2)]),
    "exp": Operation(lambda a: [apply("exp", a)]),
    "log": Operation(lambda a: [1 / a]),
    "log10": Operation(lambda a: [1 / (math.log(10) * a)]),
    "sqrt": Operation(lambda a: [0.5 / apply("sqrt", a)]),
    "erf": Operation(lambda a: [2 / math.sqrt(math.pi) * apply("exp", -(a**2))]),
    "erfc": Operation(lambda a: [-2 / math.sqrt(math.pi) * apply("exp", -(a**2))]),
    "abs": Operation(lambda a: [apply("sign", a)]),
    "sign": Operation(lambda a: [ZERO]),
    "floor": Operation(lambda a: [ZERO]),
    "ceil": Operation(lambda a: [ZERO]),
    "atan2": Operation(lambda a, b: [b / (a**2 + b**2), -a / (a**2 + b**2)], 2),
    "mod": Operation(lambda a, b: [ONE, -apply("floor", a / b)], 2),
    "min": Operation(lambda a, b: [apply("<=", a, b), apply("<", b, a)], 2),
    "max": Operation(lambda a, b: [apply("<=", b, a), apply("<", a, b)], 2),
    # `_derive` differentiates each branch by itself, so that NaN in the other one does no harm.
    "where": Operation(lambda *_: [], 3),
}
_OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    "add": Operation(lambda *terms: [ONE] * len(terms)),
    "mul": Operation(lambda a, b: [b, a]),
    "div": Operation(lambda a, b: [1 / b, -(a / b) / b]),
    "pow": Operation(lambda a, b: [b * a ** (b - 1), a**b * apply("log", a)]),
    "region": Operation(lambda a: [ZERO]),
    "<": Operation(lambda a, b: [ZERO, ZERO]),
    "<=": Operation(lambda a, b: [ZERO, ZERO]),
    "==": Operation(lambda a, b: [ZERO, ZERO]),
}
_ARRAY_NAMES = {"mul": "multiply", "div": "divide", "mod": "remainder", "min": "minimum", "max": "maximum"}
_TESTS = {"<": operator.lt, "<=": operator.le, "==": operator.eq}


def compute(library: ModuleType, op: str, args: Sequence[Any]) -> Any:
    """An operation's value, by torch on tensors or by NumPy on numbers."""
    if op in ("add", "region"):
        return reduce(operator.add, args)
    if op == "where":
        return library.where(args[0] != 0, *args[1:])
    if op == "sech":
        return 1 / library.cosh(*args)
    if op in _TESTS:
        return library.asarray(_TESTS[op](*args), dtype=library.float64)
    name = _ARRAY_NAMES.get(op, op)
    return getattr(library if hasattr(library, name) else math, name)(*args)  # NumPy has no erf


def add(terms: Iterable[Expr]) -> Expr:
    """The sum of any number of terms, as one node."""
    flat = [part for term in terms for part in (term.args if term.op == "add" else [term])]
    number = sum(term.data for term in flat if term.op == "constant")
    rest = [term for term in flat if term.op != "constant"]
    if number != 0 or not rest:
        rest.append(constant(number))
    return rest[0] if len(rest) == 1 else _node("add", tuple(rest))


def product(factors: Sequence[Expr]) -> Expr:
    """The product of any number of factors, as a balanced tree."""
    if len(factors) <= 1:
        return factors[0] if factors else ONE
    middle = len(factors) // 2
    return product(factors[:middle]) * product(factors[middle:])


def apply(op: str, *args: Expr) -> Expr:
    """The node for an operation, with constants, zeros and ones folded away."""
    if op == "add":
        return add(args)
    if op == "mul" and ZERO in args:
        return ZERO
    if op in ("mul", "div", "pow") and args[1] is ONE:
        return args[0]
    if op == "mul" and args[0] is ONE:
        return args[1]
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(compute(np, op, [arg.data for arg in args]))
    if op == "div" and args[0] is ZERO:
        return ZERO
    if op == "pow" and args[1] is ZERO:
        return ONE
    if op == "where" and (args[0].op == "constant" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    return _node(op, args)


def substitute(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """`expr` with some of its leaves replaced."""
    done: dict[Expr, Expr] = {}
    for node in expr.nodes:
        args = tuple(done[arg] for arg in node.args)
        done[node] = replacements.get(node, node) if args == node.args else with_operands(node, args)
    return done[expr]


def throughout(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """`expr` with a change made to it, and within each of its integrals and deferred derivatives."""
    nested = [node for node in expr.nodes if node.op in ("integral", "deferred")]
    inner = {node: _node(node.op, data=(throughout(node.data[0], change), node.data[1])) for node in nested}
    return change(substitute(expr, inner) if inner else expr)


def leaves_within(expr: Expr, op: str) -> list[Expr]:
    """The leaves of one kind, those within integrals and deferred derivatives first."""
    nested = (node.data[0] for node in expr.nodes if node.op in ("integral", "deferred"))
    found = [leaf for inner in nested for leaf in leaves_within(inner, op)]
    return list(dict.fromkeys(found + [node for node in expr.nodes if node.op == op]))


def with_operands(node: Expr, args: Sequence[Expr]) -> Expr:
    """The same operation on other operands."""
    return apply(node.op, *args) if node.data is None else _node(node.op, tuple(args), node.data)


def dump(expr: Expr) -> list[list[Any]]:
    """An expression in the coordinates as plain data: each node's operation, operands and data."""
    numbers = {node: number for number, node in enumerate(expr.nodes)}
    return [[node.op, [numbers[arg] for arg in node.args], node.data] for node in expr.nodes]


def restore(rows: Iterable[Sequence[Any]]) -> Expr:
    """The expression that was dumped. Any other operation is a KeyError."""
    nodes: list[Expr] = []
    for op, args, data in rows:
        if op not in (*_OPERATIONS, "constant", "coordinate"):
            raise KeyError(op)
        nodes.append(_node(op, tuple(nodes[arg] for arg in args), data))
    return nodes[-1]


def at_first_guesses(expr: Expr) -> Expr:
    """`expr` with each unknown function as it was guessed."""
    return substitute(expr, {node: ZERO for node in expr.nodes if node.op == "spline"})


def without_fields(expr: Expr) -> Expr:
    """What is left of `expr` where every field is zero: its source, if it is an equation."""
    return substitute(expr, dict.fromkeys(expr.fields, ZERO))


def _derive(expr: Expr, of_leaf: Callable[[Expr], Expr]) -> Expr:
    """The chain rule, given the derivative of each leaf."""
    done: dict[Expr, Expr] = {}
    for node in expr.nodes:
        inner = [done[arg] for arg in node.args]
        if not inner:
            done[node] = of_leaf(node)
        elif all(part is ZERO for part in inner):
            done[node] = ZERO
        elif node.op == "where":
            done[node] = apply("where", node.args[0], *inner[1:])
        else:
            done[node] = add(outer * part for outer, part in zip(_partials(node), inner, strict=True))
    return done[expr]


def _partials(node: Expr) -> Sequence[Expr]:
    if node.op == "spline":  # the last is for the same change in every coefficient
        basis, taken = node.data
        by_arguments = [_node(node.op, node.args, (basis, tuple(sorted((*taken, i))))) for i in range(len(basis.cells))]
        return [*by_arguments, ZERO if taken else ONE]
    if node.op in ("call", "table"):
        function, taken = node.data
        if node.op == "table" and len(taken) >= function.degree and len(node.args) == 1:
            return [ZERO]
        return [_node(node.op, node.args, (function, (*taken, i))) for i in range(len(node.args))]
    (first, *others), base = _OPERATIONS[node.op].partials(*node.args), node.args[0]
    root = node.op == "sqrt" or (node.op == "pow" and node.args[1].op == "constant" and 0 < node.args[1].data < 1)
    if root and base.fields and base.uses("min", "max"):  # where the base rests at 0, the chain rule gives ∞ · 0
        first = apply("where", base, first, ZERO)
    return [first, *others]


def partial(expr: Expr, leaf: Expr) -> Expr:
    """The derivative with respect to one leaf, all the others held fixed."""
    return _derive(expr, lambda node: ONE if node is leaf else ZERO)


def differentiate(expr: Expr, axis: int, dim: int) -> Expr:
    """The total derivative along a coordinate, a parameter's column or `TIME_AXIS`, in `dim` dimensions."""
    variable = TIME if axis == TIME_AXIS else coordinate(axis)

    def of_leaf(node: Expr) -> Expr:
        if node.op == "parameter" and node.data[0] == axis:
            return node if node.data[2] else ONE
        if node.op != "field":
            return ONE if node is variable else ZERO
        index, derivative = node.data
        parts = [Derivative((i, i)) for i in range(dim)] if derivative.laplacian else [derivative]
        if axis == TIME_AXIS:
            return add(field(index, part._replace(time=part.time + 1)) for part in parts)
        return add(field(index, part._replace(axes=tuple(sorted((*part.axes, axis))))) for part in parts)

    return _derive(expr, of_leaf)


def expand(expr: Expr, dim: int) -> Expr:
    """`expr` with its deferred derivatives carried out."""
    leaves = (node for node in expr.nodes if node.op == "deferred")
    return substitute(expr, {n: differentiate(expand(n.data[0], dim), n.data[1], dim) for n in leaves})


def laplace(expr: Expr, dim: int) -> Expr:
    """The Laplacian, kept as one derivative of a field wherever sums and products allow."""
    if dim > 1 and expr.op == "field" and expr.data[1] == VALUE:
        return field(expr.data[0], LAPLACIAN)
    if expr.op == "add" and expr.fields:
        return add(laplace(term, dim) for term in expr.args)
    if expr.op == "mul" and bool(expr.args[0].fields) != bool(expr.args[1].fields):
        a, b = expr.args
        cross = add(differentiate(a, i, dim) * differentiate(b, i, dim) for i in range(dim))
        return a * laplace(b, dim) + 2 * cross + b * laplace(a, dim)
    return add(differentiate(differentiate(expr, i, dim), i, dim) for i in range(dim))


def take(expr: Expr, derivative: Derivative, dim: int) -> Expr:
    """The given derivative of `expr`."""
    if derivative.laplacian:
        return laplace(expr, dim)
    for axis in (*derivative.axes, *[TIME_AXIS] * derivative.time):
        expr = differentiate(expr, axis, dim)
    return expr


def jumps(node: Expr) -> bool:
    """Whether a node's own operation can jump. A table's does once it has been differentiated often enough."""
    return node.op in JUMPS or (node.op == "table" and len(node.data[1]) >= node.data[0].degree)


def switches_along(expr: Expr, *variables: Expr) -> list[Expr]:
    """The nodes of an expression that may jump as any of some variables changes."""
    return [node for node in expr.nodes if jumps(node) and not set(variables).isdisjoint(node.nodes)]


def switches_in_space(expr: Expr) -> bool:
    """Whether an expression has a switch that depends on position."""
    return bool(switches_along(expr, *(node for node in expr.nodes if node.op == "coordinate")))


def is_linear(expr: Expr) -> bool:
    """Whether `expr` is a linear function of the fields, plus a source."""
    switches = list(filter(jumps, expr.nodes))
    partials = [partial(expr, leaf) for leaf in expr.fields]
    return not any(part.fields for part in switches + partials)


def may_be_rough(expr: Expr) -> bool:
    """Whether anything in it could jump or have a pole at some place in space."""
    placed: set[Expr] = set()
    for node in expr.nodes:
        if node.op == "coordinate" or not placed.isdisjoint(node.args):
            placed.add(node)
            last = node.args[-1] if node.args else ZERO
            pole = last in placed if node.op == "div" else node.op == "pow" and last.op == "constant" and last.data < 0
            if pole or node.op in (*JUMPS, "log", "call", "table"):
                return True
    return False


def data_in(expr: Expr, guarded: bool = False) -> list[Expr]:
    """The coefficients and sources: the largest parts that hold no field. Those `guarded` by a `where` are optional."""
    with_field, found = set(expr.fields), []
    for node in expr.nodes:
        if any(arg in with_field for arg in node.args):
            with_field.add(node)
            args = node.args[:1] if node.op == "where" and not guarded else node.args
            found += [arg for arg in args if arg not in with_field]
    return [part for part in dict.fromkeys(found) if part.op not in ("constant", "unknown")] if with_field else [expr]


def split_source(expr: Expr) -> tuple[Expr, Expr]:
    """`expr` as the terms that hold a field plus the terms that hold none."""
    if not expr.fields:
        return ZERO, expr
    if expr.op == "add":
        operators, sources = zip(*map(split_source, expr.args), strict=True)
        return add(operators), add(sources)
    if expr.op in ("mul", "div") and not expr.args[1].fields:
        operator, source = split_source(expr.args[0])
        return apply(expr.op, operator, expr.args[1]), apply(expr.op, source, expr.args[1])
    if expr.op == "mul" and not expr.args[0].fields:
        return split_source(expr.args[1] * expr.args[0])
    return expr, ZERO
