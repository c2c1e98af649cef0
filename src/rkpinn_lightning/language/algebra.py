"""Expressions as graphs: building and differentiating them.

Equal subexpressions are one object, so they are compared by identity and evaluated once.
"""

from __future__ import annotations

import dataclasses
import inspect
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    from .cardinal import Cardinal
    from .interpolants import Interpolant

Node = TypeVar("Node", bound="Expr")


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
        """Whether this derivative is taken along any coordinate. Axes from `dim` on are those of parameters."""
        return self.laplacian or any(axis < dim for axis in self.axes)

    def summands(self, dim: int) -> list[tuple[int, ...]]:
        """The axes of each partial derivative in this one: one for each coordinate in a Laplacian, or else just one."""
        return [(axis, axis) for axis in range(dim)] if self.laplacian else [self.axes + (TIME_AXIS,) * self.time]

    def size(self, wavenumbers: np.ndarray, duration: float) -> float:
        """The size of this derivative for a wave of unit height, with some wavenumbers and a time scale."""
        space = (wavenumbers**2).sum() if self.laplacian else math.prod(wavenumbers[list(self.axes)])
        return float(space / duration**self.time)


VALUE = Derivative()
LAPLACIAN = Derivative(laplacian=True)
TIME_AXIS = -1
BEYOND = 1000  # is added to the index of a state, for its value on the other side of an interface
MAX_NODES = 50_000
JUMPS = ("<", "<=", "==", "sign", "floor", "ceil", "mod")
ADJUSTABLE = ("unknown", "parameter")
"""The operations of the leaves whose values may change during a run."""


@dataclass(eq=False, repr=False)
class Expr:
    """A node of an expression: the operation `op` on the operands `args`. Subclasses add what else identifies it.

    Nodes are shared, so they are made by this module's functions, such as `field` and `apply`, and never changed.
    """

    op: str
    args: tuple[Expr, ...]

    def __post_init__(self) -> None:
        self.depth: int = 1 + max((arg.depth for arg in self.args), default=0)

    @cached_property
    def attributes(self) -> tuple[Any, ...]:
        """The values of the fields that a subclass adds, in order."""
        return tuple(getattr(self, each.name) for each in dataclasses.fields(self)[2:])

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
    def fields(self) -> list[Field]:
        """The leaves that stand for a field or one of its derivatives."""
        return self.find(Field)

    def find(self, kind: type[Node]) -> list[Node]:
        """The nodes of one class, operands before their users. Integrals and deferred derivatives are not entered."""
        return [node for node in self.nodes if isinstance(node, kind)]

    def find_nested(self, kind: type[Node]) -> list[Node]:
        """The nodes of one class, beginning with those inside integrals and deferred derivatives."""
        inner = [node for nested in self.find(Nested) for node in nested.operand.find_nested(kind)]
        return list(dict.fromkeys(inner + self.find(kind)))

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
        return _node, (type(self), self.op, self.args, *self.attributes)


@dataclass(eq=False, repr=False)
class Constant(Expr):
    """A number."""

    value: float


@dataclass(eq=False, repr=False)
class Coordinate(Expr):
    """The point's coordinate along an `axis`."""

    axis: int


@dataclass(eq=False, repr=False)
class Normal(Expr):
    """The outward normal's component along an `axis`."""

    axis: int


@dataclass(eq=False, repr=False)
class Field(Expr):
    """A `derivative`, or the value, of the state with this `index`."""

    index: int
    derivative: Derivative


@dataclass(eq=False, repr=False)
class Unknown(Expr):
    """A constant that is to be learnt, or a spline's coefficients. Unlike a number, it is never folded away."""

    index: int
    value: float | tuple[float, ...]


@dataclass(eq=False, repr=False)
class Parameter(Expr):
    """A parameter that varies. It is a `column` of the points if they have that many, and otherwise has its `value`.

    If it is `logarithmic`, a derivative along that column is with respect to its logarithm.
    """

    column: int
    value: float
    logarithmic: bool


@dataclass(eq=False, repr=False)
class Spline(Expr):
    """A spline in a `basis`, differentiated by each operand in `taken`. The last operand is its coefficients."""

    basis: Cardinal
    taken: tuple[int, ...]

    @property
    def coefficients(self) -> Unknown:
        """The leaf that holds the coefficients."""
        assert isinstance(self.args[-1], Unknown)
        return self.args[-1]


@dataclass(eq=False, repr=False)
class Call(Expr):
    """A user's pointwise Python `function` of the operands, differentiated by each operand in `taken`."""

    function: Callable[..., Any]
    taken: tuple[int, ...]


@dataclass(eq=False, repr=False)
class Tabulated(Expr):
    """A table's interpolating `function` of the operands, differentiated by each operand in `taken`."""

    function: Interpolant
    taken: tuple[int, ...]


@dataclass(eq=False, repr=False)
class Indicator(Expr):
    """The region with this `name`. The one operand is 1 inside it and 0 outside."""

    name: str


@dataclass(eq=False, repr=False)
class Nested(Expr):
    """A leaf that holds a whole expression, its `operand`, which is not among the `nodes` of the outer one."""

    operand: Expr


@dataclass(eq=False, repr=False)
class Deferred(Nested):
    """The operand's derivative along an `axis`, which has not been carried out."""

    axis: int


class Place(NamedTuple):
    """Where an integral is taken: over the domain, over its `faces` with some numbers, or at one `point`."""

    faces: tuple[int, ...] = ()
    point: tuple[float, ...] = ()
    maximum: bool = False  # whether the greatest value there is meant, and not the integral


@dataclass(eq=False, repr=False)
class Integral(Nested):
    """The operand's integral over a `place`, or its value there if that is a point."""

    place: Place


VALUED = (Constant, Unknown, Parameter)
"""The leaves that carry their own `value`."""

_NODES: WeakValueDictionary[tuple[Any, ...], Any] = WeakValueDictionary()
_ALLOWANCE: ContextVar[float] = ContextVar("allowance", default=math.inf)


@contextmanager
def limited() -> Iterator[None]:
    """A context in which building too large an expression is refused. Nested derivatives can grow exponentially."""
    token = _ALLOWANCE.set(20 * MAX_NODES)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def _node(kind: type[Node], op: str, args: tuple[Expr, ...] = (), *attributes: Any) -> Node:
    """The one node with this operation, these operands and these attributes. It is made if it does not exist."""
    _ALLOWANCE.set(left := _ALLOWANCE.get() - 1 - len(args))
    if left < 0:
        raise InputError(f"written out, it has over {MAX_NODES} operations. Simplify it.")
    key = (op, tuple(map(id, args)), attributes)
    node: Node | None = _NODES.get(key)
    if node is None:
        node = _NODES[key] = kind(op, args, *attributes)
    return node


def constant(value: float) -> Constant:
    """The node for a number."""
    return _node(Constant, "constant", (), float(value))


def coordinate(axis: int) -> Coordinate:
    """The node for one coordinate of the point."""
    return _node(Coordinate, "coordinate", (), axis)


def normal(axis: int) -> Normal:
    """The node for one component of the outward normal."""
    return _node(Normal, "normal", (), axis)


def field(index: int, derivative: Derivative = VALUE) -> Field:
    """The node for a field, or for one of its derivatives."""
    return _node(Field, "field", (), index, derivative)


def unknown(index: int, value: float | np.ndarray) -> Unknown:
    """The node for an unknown constant, or for a spline's coefficients, at its current value."""
    held = tuple(value.tolist()) if isinstance(value, np.ndarray) else float(value)
    return _node(Unknown, "unknown", (), index, held)


def parameter(column: int, value: float, logarithmic: bool) -> Parameter:
    """The node for a parameter that varies."""
    return _node(Parameter, "parameter", (), column, float(value), logarithmic)


def spline(basis: Cardinal, args: Sequence[Expr], coefficients: Unknown) -> Spline:
    """The node for a spline of other expressions, whose `coefficients` are unknown."""
    return _node(Spline, "spline", (*args, coefficients), basis, ())


def call(function: Callable[..., Any], args: Sequence[Expr]) -> Call:
    """The node for a user's pointwise function of other expressions."""
    return _node(Call, "call", tuple(args), function, ())


def tabulated(function: Interpolant, args: Sequence[Expr]) -> Tabulated:
    """The node for a table's interpolant of other expressions."""
    return _node(Tabulated, "table", tuple(args), function, ())


def deferred(expr: Expr, axis: int) -> Deferred:
    """The leaf for a derivative that has not been carried out."""
    return _node(Deferred, "deferred", (), expr, axis)


def integral(expr: Expr, place: Place) -> Expr:
    """The leaf for an integral, or for the value at a point."""
    return ZERO if expr is ZERO else _node(Integral, "integral", (), expr, place)


def region(name: str, indicator: Expr) -> Indicator:
    """The node for a named shape. It equals its `indicator`, and marks the tests in that as belonging together."""
    return _node(Indicator, "region", (indicator,), name)


ZERO: Expr = constant(0)
ONE: Expr = constant(1)
TIME, IMAGINARY = _node(Expr, "time"), _node(Expr, "imaginary")
WEIGHT = _node(Expr, "weight")  # a factor that a solver gives point by point


def number_in(expr: Expr) -> float:
    """The value of an expression that is a number. For any other it is NaN, which fails every comparison."""
    return expr.value if isinstance(expr, Constant) else math.nan


def _wrap(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else constant(value)


Operation = Callable[..., Sequence[Expr]]
"""From an operation's operands, its partial derivative with respect to each."""

FUNCTIONS: dict[str, Operation] = {
    "sin": lambda a: [apply("cos", a)],
    "cos": lambda a: [-apply("sin", a)],
    "tan": lambda a: [1 + apply("tan", a) ** 2],
    "asin": lambda a: [(1 - a**2) ** -0.5],
    "acos": lambda a: [-((1 - a**2) ** -0.5)],
    "atan": lambda a: [1 / (1 + a**2)],
    "sinh": lambda a: [apply("cosh", a)],
    "cosh": lambda a: [apply("sinh", a)],
    "tanh": lambda a: [apply("sech", a) ** 2],
    "sech": lambda a: [-apply("sech", a) * apply("tanh", a)],
    "asinh": lambda a: [(a**2 + 1) ** -0.5],
    "acosh": lambda a: [(a**2 - 1) ** -0.5],
    "atanh": lambda a: [1 / (1 - a**2)],
    "exp": lambda a: [apply("exp", a)],
    "log": lambda a: [1 / a],
    "log10": lambda a: [1 / (math.log(10) * a)],
    "sqrt": lambda a: [0.5 / apply("sqrt", a)],
    "erf": lambda a: [2 / math.sqrt(math.pi) * apply("exp", -(a**2))],
    "erfc": lambda a: [-2 / math.sqrt(math.pi) * apply("exp", -(a**2))],
    "abs": lambda a: [apply("sign", a)],
    "sign": lambda a: [ZERO],
    "floor": lambda a: [ZERO],
    "ceil": lambda a: [ZERO],
    "atan2": lambda a, b: [b / (a**2 + b**2), -a / (a**2 + b**2)],
    "mod": lambda a, b: [ONE, -apply("floor", a / b)],
    "min": lambda a, b: [apply("<=", a, b), apply("<", b, a)],
    "max": lambda a, b: [apply("<=", b, a), apply("<", a, b)],
    # `_derive` differentiates each branch by itself, so that NaN in the other one does no harm.
    "where": lambda test, a, b: [],
}
ARITIES = {name: len(inspect.signature(partials).parameters) for name, partials in FUNCTIONS.items()}
_OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    "add": lambda *terms: [ONE] * len(terms),
    "mul": lambda a, b: [b, a],
    "div": lambda a, b: [1 / b, -(a / b) / b],
    "pow": lambda a, b: [b * a ** (b - 1), a**b * apply("log", a)],
    "region": lambda a: [ZERO],
    "<": lambda a, b: [ZERO, ZERO],
    "<=": lambda a, b: [ZERO, ZERO],
    "==": lambda a, b: [ZERO, ZERO],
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
    number = sum(term.value for term in flat if isinstance(term, Constant))
    rest = [term for term in flat if term.op != "constant"]
    if number != 0 or not rest:
        rest.append(constant(number))
    return rest[0] if len(rest) == 1 else _node(Expr, "add", tuple(rest))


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
    if args[0].op == "constant" and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(compute(np, op, list(map(number_in, args))))
    if op == "div" and args[0] is ZERO:
        return ZERO
    if op == "pow" and args[1] is ZERO:
        return ONE
    if op == "where" and (args[0].op == "constant" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    return _node(Expr, op, args)


def substitute(expr: Expr, replacements: Mapping[Any, Expr]) -> Expr:
    """`expr` with some of its leaves replaced."""
    done: dict[Expr, Expr] = {}
    for node in expr.nodes:
        args = tuple(done[arg] for arg in node.args)
        done[node] = replacements.get(node, node) if args == node.args else with_operands(node, args)
    return done[expr]


def throughout(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """`expr` with a change made to it, and within each of its integrals and deferred derivatives."""
    inner: dict[Expr, Expr] = {
        node: _node(type(node), node.op, (), throughout(node.operand, change), *node.attributes[1:])
        for node in expr.find(Nested)
    }
    return change(substitute(expr, inner) if inner else expr)


def with_operands(node: Expr, args: Sequence[Expr]) -> Expr:
    """A node's operation on other operands."""
    return apply(node.op, *args) if type(node) is Expr else _node(type(node), node.op, tuple(args), *node.attributes)


_STORED: dict[str, type[Expr]] = {"constant": Constant, "coordinate": Coordinate, "region": Indicator}
"""The classes with one attribute that a checkpoint may hold, besides plain operations."""


def dump(expr: Expr) -> list[list[Any]]:
    """An expression in the coordinates as plain data: each node's operation, operands, and attribute or None."""
    numbers = {node: number for number, node in enumerate(expr.nodes)}
    return [[node.op, [numbers[arg] for arg in node.args], *(node.attributes or [None])] for node in expr.nodes]


def restore(rows: Iterable[Sequence[Any]]) -> Expr:
    """The expression that `dump` gave as some rows. An operation that it cannot have held is a KeyError."""
    nodes: list[Expr] = []
    for op, numbers, attribute in rows:
        if op not in _OPERATIONS | _STORED:
            raise KeyError(op)
        args = tuple(nodes[number] for number in numbers)
        nodes.append(_node(_STORED[op], op, args, attribute) if op in _STORED else _node(Expr, op, args))
    return nodes[-1]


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
    """The derivative of a node with respect to each of its operands."""
    if isinstance(node, Spline):  # the last is for the same change in every coefficient
        taken = (tuple(sorted((*node.taken, i))) for i in range(len(node.basis.cells)))
        return [*(_node(Spline, node.op, node.args, node.basis, each) for each in taken), ZERO if node.taken else ONE]
    if isinstance(node, Tabulated) and jumps(node) and len(node.args) == 1:
        return [ZERO]
    if isinstance(node, Call | Tabulated):
        return [_node(type(node), node.op, node.args, node.function, (*node.taken, i)) for i in range(len(node.args))]
    (first, *others), base = _OPERATIONS[node.op](*node.args), node.args[0]
    root = node.op == "sqrt" or (node.op == "pow" and 0 < number_in(node.args[1]) < 1)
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
        if isinstance(node, Parameter) and node.column == axis:
            return node if node.logarithmic else ONE
        if not isinstance(node, Field):
            return ONE if node is variable else ZERO
        index, derivative = node.index, node.derivative
        parts = [Derivative(axes) for axes in derivative.summands(dim)] if derivative.laplacian else [derivative]
        if axis == TIME_AXIS:
            return add(field(index, part._replace(time=part.time + 1)) for part in parts)
        return add(field(index, part._replace(axes=tuple(sorted((*part.axes, axis))))) for part in parts)

    return _derive(expr, of_leaf)


def expand(expr: Expr, dim: int) -> Expr:
    """`expr` with its deferred derivatives carried out."""
    return substitute(expr, {n: differentiate(expand(n.operand, dim), n.axis, dim) for n in expr.find(Deferred)})


def laplace(expr: Expr, dim: int) -> Expr:
    """The Laplacian, kept as one derivative of a field wherever sums and products allow."""
    if dim > 1 and isinstance(expr, Field) and expr.derivative == VALUE:
        return field(expr.index, LAPLACIAN)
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
    return node.op in JUMPS or (isinstance(node, Tabulated) and len(node.taken) >= node.function.degree)


def tests_in(expr: Expr) -> list[Expr]:
    """The test of each `where` in an expression, and each node that can jump."""
    return [node.args[0] if node.op == "where" else node for node in expr.nodes if node.op == "where" or jumps(node)]


def switches_along(expr: Expr, *variables: Expr) -> list[Expr]:
    """The nodes of an expression that may jump as any of some variables changes."""
    return [node for node in expr.nodes if jumps(node) and not set(variables).isdisjoint(node.nodes)]


def switches_in_space(expr: Expr) -> bool:
    """Whether an expression has a switch that depends on position."""
    return bool(switches_along(expr, *expr.find(Coordinate)))


def is_linear(expr: Expr) -> bool:
    """Whether `expr` is a linear function of the fields, plus a source."""
    switches = list(filter(jumps, expr.nodes))
    partials = [partial(expr, leaf) for leaf in expr.fields]
    return not any(part.fields for part in switches + partials)


def may_be_rough(expr: Expr) -> bool:
    """Whether anything in an expression could jump or have a pole at some place in space."""
    placed: set[Expr] = set()
    for node in expr.nodes:
        if node.op == "coordinate" or not placed.isdisjoint(node.args):
            placed.add(node)
            last = node.args[-1] if node.args else ZERO
            pole = last in placed if node.op == "div" else node.op == "pow" and number_in(last) < 0
            if pole or node.op in (*JUMPS, "log", "call", "table"):
                return True
    return False


def data_in(expr: Expr, guarded: bool = False) -> list[Expr]:
    """The largest parts of `expr` that hold no field. Those in a branch of a `where` count only if `guarded`."""
    with_field, found = set[Expr](expr.fields), []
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
