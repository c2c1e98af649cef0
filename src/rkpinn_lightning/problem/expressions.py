"""Reading expressions from text. Python only parses it: nothing in it is ever executed."""

from __future__ import annotations

import ast
import inspect
import keyword
import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

from ..errors import InputError, suggest
from . import algebra
from .algebra import FUNCTIONS, TIME, TIME_AXIS, Expr, apply, constant
from .variables import Variables

MAX_CHARACTERS = 10_000
MAX_NESTING = 60
MAX_DEPTH = 200
MAX_NODES = 50_000
MAX_ORDER = 4

Value = Expr | tuple[Expr, ...]
"""A scalar, or a vector with one component a coordinate."""

_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_OPERATORS = {"laplace": 1, "grad": 1, "div": 1, "dot": 2}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00d7": "*", "·": "*", "π": "pi", "²": "^2", "³": "^3"})
# Python's keywords make good names for constants (`lambda`), so the parser sees them disguised.
_KEYWORDS = re.compile(rf"\b({'|'.join(sorted(set(keyword.kwlist) - {'and', 'or', 'not'}))})\b")
_DISGUISE = "__word_"
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_BINARY: dict[type[ast.operator], str] = {ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow", ast.Mod: "mod"}
_COMPARISONS: dict[type[ast.cmpop], Callable[[Expr, Expr], Expr]] = {
    ast.Lt: lambda a, b: apply("<", a, b),
    ast.LtE: lambda a, b: apply("<=", a, b),
    ast.Gt: lambda a, b: apply("<", b, a),
    ast.GtE: lambda a, b: apply("<=", b, a),
    ast.Eq: lambda a, b: apply("==", a, b),
    ast.NotEq: lambda a, b: 1 - apply("==", a, b),
}
COMMA_ADVICE = "Inside YAML's { } or [ ] a comma ends the value: put the expression in quotes."


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use, besides those of the variables and the built-in ones.

    While it is `deferring`, the outermost derivatives of the fields are left as they were written.
    """

    variables: Variables = field(default_factory=Variables)
    names: Mapping[str, Value] = field(default_factory=dict)
    deferring: bool = False

    def define(self, name: object, value: Value) -> Scope:
        """This scope with one more name."""
        if not isinstance(name, str) or not name.isidentifier() or name in ("and", "or", "not"):
            raise InputError(f"'{name}' is not a name. Use letters and digits, starting with a letter.")
        name = unicodedata.normalize("NFKC", name)
        base, _, subscript = name.rpartition("_")
        is_derivative = base in self.names and _scalars(self.names[base])[0].fields and self.directions(subscript)
        if is_derivative or name in (*self.names, *self.variables.leaves, "pi"):
            raise InputError(f"the name '{name}' is already in use. Choose another.")
        return replace(self, names={**self.names, name: value})

    def directions(self, subscript: str) -> list[str] | None:
        """The directions in a subscript such as `xxt`, or None if it is not one."""
        parts = re.findall(r"x\d+|.", subscript)
        return parts if all(part in (*self.variables.leaves, "n") for part in parts) else None

    def value(self, source: object) -> Value:
        """Read a scalar or a vector from a number, a text, a list or a Python callable."""
        if isinstance(source, numbers.Real) and not isinstance(source, bool):
            source = repr(source) if isinstance(source, int) else repr(float(source))
        if isinstance(source, list | tuple) and self.variables.dim and not any(isinstance(s, list) for s in source):
            return _Reader(self).vector([self.scalar(part) for part in source])
        if callable(source):
            return self._function(source)
        if not isinstance(source, str) or not source.strip():
            found = "nothing" if source in (None, "") else f"a {type(source).__name__}"
            raise InputError(f"expected a number or an expression, found {found}.")
        try:
            with algebra.allowance(20 * MAX_NODES):
                result = _Reader(self).read(_parse(source))
        except algebra.TooLarge:
            raise InputError(f"written out, it has over {MAX_NODES} operations. Simplify it.") from None
        for part in _scalars(result):
            _check_size(part)
            if any(node.op == "constant" and not math.isfinite(node.data) for node in part.nodes):
                raise InputError(f"'{_short(source)}' is NaN or infinite. Look for a zero divisor or an overflow.")
        return result

    def scalar(self, source: object) -> Expr:
        """Read an expression that is not a vector."""
        return _scalar(self.value(source))

    def number(self, source: object) -> float:
        """Read a constant expression."""
        expr = self.scalar(source)
        if expr.op != "constant":
            raise InputError(f"'{_short(source)}' is not a constant. Use numbers and parameters only.")
        return float(expr.data)

    def equation(self, source: object) -> Expr:
        """Read `left = right` as left - right. A callable gives that difference itself."""
        if callable(source):
            return self.scalar(source)
        if not isinstance(source, str):
            raise InputError("expected an equation such as 'u = 0'.")
        _check_brackets(source)
        sides = _EQUALS.split(source)
        if len(sides) != 2:
            raise InputError(f"'{_short(source)}' needs exactly one '=', as in 'u_t = u_xx' or 'u = 0'.")
        return self.scalar(sides[0]) - self.scalar(sides[1])

    def _function(self, function: Callable[..., Any]) -> Expr:
        """A callable gets what its arguments' names stand for, and `*x` gets every coordinate."""
        try:
            arguments = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError("wrap the callable in a function with named arguments: lambda x: ...") from None
        args: list[Expr] = []
        for argument in arguments:
            if argument.kind is argument.VAR_POSITIONAL:
                args += [algebra.coordinate(i) for i in range(self.variables.dim)]
            elif argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD:
                args.append(self.scalar(argument.name))
        return algebra.call(function, args)


def _short(source: object) -> str:
    text = " ".join(str(source).split())
    return text if len(text) <= 60 else text[:57] + "..."


def _scalars(value: Value) -> tuple[Expr, ...]:
    return value if isinstance(value, tuple) else (value,)


def _scalar(value: Value) -> Expr:
    if isinstance(value, tuple):
        raise InputError("a vector stands where a scalar is needed. Use div(...) or dot(..., ...).")
    return value


def _check_brackets(text: str) -> None:
    if text.count("(") != text.count(")") or text.count("[") != text.count("]"):
        raise InputError(f"the brackets in '{_short(text)}' do not match. {COMMA_ADVICE}")


def _check_size(expr: Expr) -> Expr:
    if expr.depth > MAX_DEPTH or len(expr.nodes) > MAX_NODES:
        raise InputError(f"written out, it has over {MAX_NODES} operations or {MAX_DEPTH} levels. Simplify it.")
    if any(leaf.data[1].order > MAX_ORDER or leaf.data[1].time > 2 for leaf in expr.fields):
        raise InputError(f"derivatives go up to order {MAX_ORDER} in space and 2 in time. Add a field for the rest.")
    return expr


def _check_smooth(expr: Expr, variables: list[Expr]) -> None:
    """Differentiating piece by piece would silently drop the flux condition where a coefficient jumps."""
    if _check_size(expr).fields and algebra.switches_along(expr, *variables):
        raise InputError(
            "a coefficient that may jump stands inside a derivative. Smooth the jump, as in"
            " 1 + 3*(1 + tanh((x - 0.5)/0.001))/2, or write a kink with min, max or abs."
        )


def _parse(source: str) -> ast.expr:
    if len(source) > MAX_CHARACTERS:
        raise InputError(f"the expression is over {MAX_CHARACTERS} characters long. Name its parts under 'define'.")
    _check_brackets(source)
    text = " ".join(source.translate(_TYPOGRAPHY).replace("^", "**").split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(_KEYWORDS.sub(rf"{_DISGUISE}\1", text), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(f"the expression is nested over {MAX_NESTING} deep. Simplify it.") from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"cannot read '{_short(source)}'. Write every product with *, as in 2*x, and nest at most"
            f" {MAX_NESTING} deep."
        ) from None


class _Reader:
    """Turns a syntax tree into a value. A kind of node that is not handled here is refused."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.dim = scope, scope.variables.dim
        self.leaves = scope.variables.leaves
        self.index: int | None = None  # the axis that `i` stands for, inside sum or prod
        self.nesting = self.visits = 0

    def read(self, node: ast.expr) -> Value:
        self.nesting += 1
        self.visits += 1
        if self.nesting > MAX_NESTING or self.visits > MAX_NODES:
            raise InputError(f"it is nested over {MAX_NESTING} deep or has over {MAX_NODES} operations. Simplify it.")
        value = self._dispatch(node)
        self.nesting -= 1
        return value

    def scalar(self, node: ast.expr) -> Expr:
        return _scalar(self.read(node))

    def vector(self, value: Value | list[Expr]) -> tuple[Expr, ...]:
        parts = (value,) if isinstance(value, Expr) else tuple(value)
        if len(parts) != self.dim:
            raise InputError(f"a vector of {self.dim} components is needed here, such as grad(u) or [a, b].")
        return parts

    def _dispatch(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return constant(number if abs(number) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name.removeprefix(_DISGUISE))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.read(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._combine("mul", self.read(operand), constant(-1))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return apply("==", self.scalar(operand), algebra.ZERO)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = list(self._terms(node))[::-1]
                if all(isinstance(term, Expr) for term in terms):
                    return algebra.add(map(_scalar, terms))
                return tuple(map(algebra.add, zip(*map(self.vector, terms), strict=True)))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _BINARY:
                return self._combine(_BINARY[type(op)], self.read(left), self.read(right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                return apply("min" if isinstance(op, ast.BitAnd) else "max", self.scalar(left), self.scalar(right))
            case ast.BoolOp(op=logic, values=values):
                name = "min" if isinstance(logic, ast.And) else "max"
                return reduce(lambda a, b: apply(name, a, b), map(self.scalar, values))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self.scalar(side) for side in (left, *rest)]
                return algebra.product([_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)])
            case ast.List(elts=parts):
                return self.vector([self.scalar(part) for part in parts])
            case ast.Subscript(value=base, slice=index):
                return self._component(base, index)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(_ALIASES.get(name, name), args)
            case ast.Tuple():
                raise InputError("a comma stands outside a function. Write decimals with a point, as in 0.5.")
        raise InputError("only numbers, names, arithmetic, comparisons and the listed functions are allowed.")

    def _terms(self, node: ast.expr) -> Iterator[Value]:
        """The terms of a sum from right to left. A long sum is not a deep one."""
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            yield self._combine("mul", self.read(node.right), constant(-1 if isinstance(node.op, ast.Sub) else 1))
            node = node.left
        yield self.read(node)

    def _combine(self, op: str, a: Value, b: Value) -> Value:
        if isinstance(a, Expr) and isinstance(b, Expr):
            return apply(op, a, b)
        if op == "mul" and isinstance(a, Expr):
            a, b = b, a
        return tuple(apply(op, part, _scalar(b)) for part in self.vector(a))

    def _name(self, name: str) -> Value:
        if name == "i" and self.index is not None:
            return constant(self.index + 1)
        if name in self.scope.names:
            return self.scope.names[name]
        if name in self.leaves:
            return self.leaves[name]
        normal = tuple(algebra.normal(i) for i in range(self.dim))
        built_in: dict[str, Value] = {"pi": constant(math.pi), "e": constant(math.e), "normal": normal}
        if name in built_in:
            return built_in[name]
        base, _, subscript = name.rpartition("_")
        directions = self.scope.directions(subscript)
        if base in self.scope.names and directions:
            return self._derivative(_scalar(self.scope.names[base]), directions)
        have = ", ".join(self.scope.variables.columns[: min(self.dim, 12)])
        if self.dim and re.fullmatch(r"[xyz]|x\d+", name):
            raise InputError(f"the domain has no coordinate '{name}'. Its coordinates are {have}.")
        if base in self.scope.names and re.fullmatch(r"([xyztn]|x\d+)+", subscript):
            raise InputError(f"'{name}' names a coordinate that the domain lacks. Its coordinates are {have}.")
        known = [*self.scope.names, *self.scope.variables.columns, *self.leaves.keys() & {"t"}, "pi"]
        raise InputError(f"unknown name '{name}'. Give it under 'parameters' or 'define'. {suggest(name, known)}")

    def _derivative(self, expr: Expr, directions: list[str]) -> Expr:
        if len(directions) > MAX_ORDER + 2:
            raise InputError(f"derivatives go up to order {MAX_ORDER} in space and 2 in time.")
        for direction in directions:
            if direction == "n":
                expr = algebra.add(algebra.normal(i) * self._along(expr, i) for i in range(self.dim))
            else:
                expr = self._along(expr, TIME_AXIS if direction == "t" else self.leaves[direction].data)
        return expr

    def _along(self, expr: Expr, axis: int) -> Expr:
        if self.scope.deferring and (expr := algebra.expand(expr, self.dim)).fields:
            return algebra.deferred(expr, axis)
        _check_smooth(expr, [TIME if axis == TIME_AXIS else algebra.coordinate(axis)])
        return _check_size(algebra.differentiate(expr, axis, self.dim))

    def _component(self, base: ast.expr, index: ast.expr) -> Expr:
        """`x[i]`, `u_x[i]`, `u_xx[i]` or a component of a vector, counted from 1."""
        if isinstance(index, ast.Name) and index.id == "i" and self.index is None:
            raise InputError("[i] has a meaning only inside sum(...) or prod(...).")
        number = self.scalar(index)
        if number.op != "constant" or number.data not in range(1, self.dim + 1):
            raise InputError(f"an index must be i or a whole number from 1 to {self.dim}.")
        axis = int(number.data) - 1
        name = base.id if isinstance(base, ast.Name) and base.id not in self.scope.names else ""
        if name == "x":
            return algebra.coordinate(axis)
        if found := re.fullmatch(r"(.+)_(x+)", name):
            return self._derivative(_scalar(self._name(found[1])), [f"x{axis + 1}"] * len(found[2]))
        return self.vector(self.read(base))[axis]

    def _call(self, name: str, args: list[ast.expr]) -> Value:
        arities = {name: f.arity for name, f in FUNCTIONS.items()} | _OPERATORS | {"sum": 1, "prod": 1, "diff": 2}
        if name not in arities:
            raise InputError(f"unknown function '{name.removeprefix(_DISGUISE)}'. {suggest(name, arities)}")
        if len(args) != arities[name]:
            raise InputError(f"{name}(...) takes {arities[name]} argument(s), not {len(args)}.")
        if name in FUNCTIONS:
            return apply(name, *map(self.scalar, args))
        if name in ("sum", "prod"):
            outer, parts = self.index, []
            for axis in range(self.dim):
                self.index = axis
                parts.append(self.scalar(args[0]))
            self.index = outer
            return algebra.add(parts) if name == "sum" else algebra.product(parts)
        if name == "diff":
            variable = self.scalar(args[1])
            if variable.op not in ("coordinate", "time"):
                raise InputError("the second argument of diff must be a coordinate or t, as in diff(u^2/2, x).")
            return self._along(self.scalar(args[0]), TIME_AXIS if variable is TIME else variable.data)
        if name == "laplace":
            operand = self.scalar(args[0])
            if self.scope.deferring:
                return algebra.add(self._along(self._along(operand, i), i) for i in range(self.dim))
            _check_smooth(operand, [algebra.coordinate(axis) for axis in range(self.dim)])
            return _check_size(algebra.laplace(operand, self.dim))
        if name == "grad":
            operand = self.scalar(args[0])
            return tuple(self._along(operand, i) for i in range(self.dim))
        vectors = [self.vector(self.read(arg)) for arg in args]
        if name == "div":
            return algebra.add(self._along(part, i) for i, part in enumerate(vectors[0]))
        return algebra.add(a * b for a, b in zip(*vectors, strict=True))
