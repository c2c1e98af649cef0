"""What the names, operators and functions in an expression stand for."""

from __future__ import annotations

import ast
import inspect
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..errors import InputError, suggest
from . import algebra, complex_parts, tensors
from .algebra import ONE, TIME_AXIS, ZERO, Constant, Coordinate, Expr, Parameter, Place, apply, constant, number_in
from .syntax import DISGUISE, MAX_NESTING, MAX_NODES, MAX_ORDER, check_brackets, check_size, parse, short
from .tensors import Value, components, each, rank
from .variables import Variables

if TYPE_CHECKING:
    from .interpolants import Interpolant

_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_OVER_A_PART = ("integral", "mean", "maximum", "minimum")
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


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use, besides those of the variables and the built-in ones."""

    variables: Variables = field(default_factory=Variables)  # the coordinates and time
    names: Mapping[str, Value] = field(default_factory=dict)  # what each name stands for
    # If derivatives of the fields are to be left as they were written, the scope that carries them out.
    deferring: Scope | None = None
    # The tabulated functions, which may also be given other arguments than their own.
    tables: Mapping[str, Interpolant] = field(default_factory=dict)
    # The arguments of each unknown function, which may be written out.
    functions: Mapping[str, Sequence[Expr]] = field(default_factory=dict)
    faces: Sequence[Sequence[str]] = ()  # the names of each face of the boundary
    lumped: frozenset[int] = frozenset()  # the states that do not vary in space
    imaginary: bool = False  # whether `i` is the imaginary unit
    flux_mark: Expr = ONE  # a factor that `div` gives to a field that is its own flux
    two_sided: bool = False  # whether this is on an interface, where `other` gives the values beyond it

    def define(self, name: object, value: Value) -> Scope:
        """This scope with one more name."""
        if not isinstance(name, str) or not name.isidentifier() or name in ("and", "or", "not"):
            raise InputError(f"'{name}' is not a name. Use letters and digits, starting with a letter.")
        name = unicodedata.normalize("NFKC", name)
        base, _, subscript = name.rpartition("_")
        is_derivative = base in self.names and components(self.names[base])[0].fields and self.directions(subscript)
        if is_derivative or name in (*self.names, *self.variables.leaves, "pi"):
            raise InputError(f"the name '{name}' is already in use. Choose another.")
        return replace(self, names={**self.names, name: value})

    def directions(self, subscript: str) -> list[str] | None:
        """The directions in a subscript such as `xxt`, or None if it is not one."""
        longest_first = sorted(self.variables.parameters, key=len, reverse=True)
        parts = re.findall("|".join([*longest_first, r"x\d+|."]), subscript)
        return parts if all(part in (*self.variables.leaves, "n") for part in parts) else None

    def value(self, source: object) -> Value:
        """Read a scalar or a vector from a number, a text, a list or a Python callable."""
        if isinstance(source, numbers.Real) and not isinstance(source, bool):
            source = repr(source) if isinstance(source, int) else repr(float(source))
        if isinstance(source, list | tuple) and self.variables.dim and not _is_deeply_nested(source):
            return _Reader(self).listed([self.value(part) for part in source])
        if callable(source):
            return self._function(source)
        if not isinstance(source, str) or not source.strip():
            found = "nothing" if source in (None, "") else f"a {type(source).__name__}"
            raise InputError(f"expected a number or an expression, found {found}.")
        with algebra.limited():
            result = _Reader(self).read(parse(source))
        for part in components(result):
            check_size(part)
            if not all(math.isfinite(node.value) for node in part.find(Constant)):
                raise InputError(f"'{short(source)}' is NaN or infinite. Look for a zero divisor or an overflow.")
        return result

    def scalar(self, source: object) -> Expr:
        """Read an expression that is not a vector."""
        return _scalar(self.value(source))

    def parts(self, source: object) -> list[Expr]:
        """Read a scalar, as itself if it is real and otherwise as its two parts."""
        return _parts(self.scalar(source))

    def part_of_boundary(self, source: str) -> dict[int, Expr]:
        """Read a test such as `y_min and x < 0.5`: what it comes to on each face where it can hold."""
        with algebra.limited():
            return _Reader(self).part_of_boundary(parse(source))

    def number(self, source: object) -> float:
        """Read a constant expression."""
        expr = complex_parts.real(self.scalar(source))
        if not isinstance(expr, Constant):
            raise InputError(f"'{short(source)}' is not a constant. Use numbers and parameters only.")
        return expr.value

    def equation(self, source: object) -> list[Expr]:
        """Read `left = right` as left - right, or as its components or two parts. A callable gives that difference."""
        if callable(source):
            return self.parts(source)
        if not isinstance(source, str):
            raise InputError("expected an equation such as 'u = 0'.")
        check_brackets(source)
        sides = _EQUALS.split(source)
        if len(sides) != 2:
            raise InputError(f"'{short(source)}' needs exactly one '=', as in 'u_t = u_xx' or 'u = 0'.")
        difference = each(Expr.__sub__, *tensors.alike(list(map(self.value, sides))))
        return [part for component in components(difference) for part in _parts(component)]

    def _function(self, function: Callable[..., Any]) -> Expr:
        """The node for a callable. It gets what its arguments' names stand for, and `*x` gets every coordinate."""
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

    def without_lumped_slopes(self, expr: Expr) -> Expr:
        """`expr` with zero for each derivative in space of a state that does not vary there."""
        flat = [n for n in expr.fields if n.index in self.lumped and n.derivative.in_space(self.variables.dim)]
        return algebra.substitute(expr, dict.fromkeys(flat, ZERO)) if flat else expr


def _parts(expr: Expr) -> list[Expr]:
    if not complex_parts.is_complex(expr):
        return [expr]
    with algebra.limited():
        real, imaginary = complex_parts.split(expr)
    return [real] if imaginary is ZERO else [real, imaginary]


def _is_deeply_nested(rows: Sequence[Any]) -> bool:
    return any(isinstance(entry, list) for row in rows if isinstance(row, list) for entry in row)


def _scalar(value: Value) -> Expr:
    return cast(Expr, tensors.of_rank(value, 0))


def _check_no_jump_in_time(expr: Expr) -> None:
    """Refuse a time derivative of a field times a coefficient that jumps in time, which would lose a delta."""
    if expr.fields and algebra.switches_along(expr, algebra.TIME):
        raise InputError(
            "a coefficient that may jump in time stands inside a time derivative. Smooth the jump, as in"
            " 1 + 3*(1 + tanh((t - 0.5)/0.001))/2, or write a kink with min, max or abs."
        )


class _Reader:
    """Turns a syntax tree into a value. A kind of node that is not handled here is refused."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.dim = scope, scope.variables.dim
        self.leaves, self.revolved = scope.variables.leaves, scope.variables.axisymmetric
        self.size = 3 if self.revolved else self.dim  # of a tensor
        self.index: int | None = None  # the axis that `i` stands for, inside sum or prod
        self.nesting = self.visits = 0
        self.on_face: dict[str, Expr] = {}  # whether each name of a part holds, while a part is being read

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

    def indexed(self, value: Value) -> Any:
        """A vector or a tensor. On a line a scalar serves as a vector."""
        return value if rank(value) else (value,) if self.dim == 1 else tensors.of_rank(value, 1)

    def listed(self, parts: list[Value]) -> Value:
        """The vector with some components, or the tensor with some rows."""
        shapes = {(rank(part), len(components(part))) for part in parts}
        if (len(parts), shapes) not in ((self.dim, {(0, 1)}), (self.size, {(1, self.size)}), (self.size, {(0, 1)})):
            needed = f"a vector of {self.dim} components, or {self.size} rows of {self.size},"
            raise InputError(f"{needed} is needed here, such as grad(u) or [a, b].")
        return tuple(parts)

    def _dispatch(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return constant(number if abs(number) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name.removeprefix(DISGUISE))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.read(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._combine("mul", self.read(operand), constant(-1))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return apply("==", self.scalar(operand), algebra.ZERO)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return tensors.total(list(self._terms(node))[::-1])
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _BINARY:
                return self._combine(_BINARY[type(op)], self.read(left), self.read(right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                return apply("min" if isinstance(op, ast.BitAnd) else "max", self.scalar(left), self.scalar(right))
            case ast.BoolOp(op=logic, values=values):
                return self._logic(isinstance(logic, ast.And), list(map(self.scalar, values)))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = [self.scalar(side) for side in (left, *rest)]
                return algebra.product([_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)])
            case ast.List(elts=parts):
                return self.listed(list(map(self.read, parts)))
            case ast.Subscript(value=base, slice=index):
                return self._component(base, index)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name.removeprefix(DISGUISE), args)
            case ast.Constant(value=complex()):
                raise InputError("write the imaginary unit as i, as in 2*i, and list the complex fields as 'complex'.")
            case ast.Attribute(attr="x" | "y" | "z" | "r"):
                raise InputError("in an expression a component has an index. Write u[1] for u.x.")
            case ast.Tuple():
                raise InputError("a comma stands outside a function. Write decimals with a point, as in 0.5.")
        raise InputError("only numbers, names, arithmetic, comparisons and the listed functions are allowed.")

    def _logic(self, both: bool, tests: list[Expr]) -> Expr:
        if self.on_face:  # where the faces' names settle most of it
            decisive, idle = (ZERO, ONE) if both else (ONE, ZERO)
            tests = [decisive] if decisive in tests else [test for test in tests if test is not idle] or [idle]
        return reduce(lambda a, b: apply("min" if both else "max", a, b), tests)

    def part_of_boundary(self, node: ast.expr) -> dict[int, Expr]:
        every, tests, outer = {name for names in self.scope.faces for name in names}, {}, self.on_face
        for number, names in enumerate(self.scope.faces):
            self.on_face, self.visits = {name: constant(name in names) for name in every} | {"all": ONE}, 0
            tests[number] = complex_parts.real(self.scalar(node))
        self.on_face = outer
        if any(test.uses("parameter") for test in tests.values()):
            raise InputError("a part cannot depend on a parameter that varies. Use where(...) in one condition.")
        if any(test.uses("field", "integral", "unknown") for test in tests.values()):
            raise InputError("a part that follows a field or an unknown is a free boundary, which is not supported.")
        return {number: test for number, test in tests.items() if test is not ZERO}

    def _terms(self, node: ast.expr) -> Iterator[Value]:
        """The terms of a sum from right to left. A long sum is not a deep one."""
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            yield self._combine("mul", self.read(node.right), constant(-1 if isinstance(node.op, ast.Sub) else 1))
            node = node.left
        yield self.read(node)

    def _combine(self, op: str, a: Value, b: Value) -> Value:
        if isinstance(a, Expr) and isinstance(b, Expr):
            return complex_parts.power(a, b) if op == "pow" else apply(op, a, b)
        if op == "mul" and isinstance(a, Expr):
            a, b = b, a
        return each(partial(apply, op), a, _scalar(b))

    def _name(self, name: str) -> Value:
        if name == "i" and self.index is not None:
            return constant(self.index + 1)
        if name in self.on_face:
            return self.on_face[name]
        if name in self.scope.names:
            return self.scope.names[name]
        if name == "i" and self.scope.imaginary:
            return algebra.IMAGINARY
        if name in self.leaves:
            return self.leaves[name]
        normal = tuple(algebra.normal(i) for i in range(self.dim))
        built_in: dict[str, Value] = {"pi": constant(math.pi), "e": constant(math.e), "normal": normal}
        if name == "identity" and self.dim:
            return tensors.identity(self.size)
        if name in built_in:
            return built_in[name]
        base, _, subscript = name.rpartition("_")
        directions = self.scope.directions(subscript)
        if base in self.scope.names and directions:
            return each(partial(self._derivative, directions=directions), self.scope.names[base])
        self._explain_missing_variable(name, base, subscript)
        have = ", ".join(self.scope.variables.columns[: min(self.dim, 12)])
        if self.dim and re.fullmatch(r"[xyz]|x\d+", name):
            raise InputError(f"the domain has no coordinate '{name}'. Its coordinates are {have}.")
        if base in self.scope.names and re.fullmatch(r"([xyztn]|x\d+)+", subscript):
            raise InputError(f"'{name}' names a coordinate that the domain lacks. Its coordinates are {have}.")
        if self.on_face:
            raise InputError(f"unknown part or name '{name}'. {suggest(name, [*self.on_face, *self.scope.names])}")
        known = [*self.scope.names, *self.scope.variables.columns, *self.leaves.keys() & {"t"}, "pi", "identity"]
        raise InputError(f"unknown name '{name}'. Give it under 'parameters' or 'define'. {suggest(name, known)}")

    def _explain_missing_variable(self, name: str, base: str, subscript: str) -> None:
        """Refuse a name that would have a meaning if the problem had a further key."""
        variables, taken = self.scope.variables, subscript if base in self.scope.names else ""
        if variables.dim and not variables.time and (name == "t" or re.fullmatch("[xyzn]*t[xyztn]*", taken)):
            raise InputError(
                f"'{name}' needs time, but 'time' is missing. Add it, as in 'time: [0, 1]', and 'initial'."
            )
        if variables.time and not variables.dim and re.fullmatch("t*[xyzn][xyztn]*", taken or name.replace("n", "_")):
            raise InputError(f"'{name}' needs space, but 'domain' is missing. Add it, and 'boundary'.")
        if name in ("i", "j") and (variables.dim or variables.time):
            raise InputError(
                f"unknown name '{name}'. Give it under 'parameters'. Or, for the imaginary unit, write i and list the"
                " complex fields, as in 'complex: [psi]'."
            )

    def _derivative(self, expr: Expr, directions: list[str]) -> Expr:
        if len(directions) > MAX_ORDER + 2:
            raise InputError(f"derivatives go up to order {MAX_ORDER} in space and 2 in time.")
        for direction in directions:
            if direction == "n" and (self.dim or "n" not in self.leaves):
                expr = algebra.add(algebra.normal(i) * self._along(expr, i) for i in range(self.dim))
            else:
                expr = self._by_variable(expr, self.leaves[direction])
        return expr

    def _by_variable(self, expr: Expr, variable: Expr) -> Expr:
        """The derivative with respect to a parameter, a coordinate or time."""
        if isinstance(variable, Parameter):
            return self._along(expr, variable.column) / (variable if variable.logarithmic else ONE)
        return self._along(expr, variable.axis if isinstance(variable, Coordinate) else TIME_AXIS)

    def _along(self, expr: Expr, axis: int) -> Expr:
        if axis == TIME_AXIS:
            _check_no_jump_in_time(expr)
        variable = algebra.TIME if axis == TIME_AXIS else algebra.coordinate(axis)
        if self.scope.deferring and (expr.uses("field", "deferred") or algebra.switches_along(expr, variable)):
            derivative: Expr = algebra.deferred(expr, axis)
        else:
            derivative = self.scope.without_lumped_slopes(algebra.differentiate(check_size(expr), axis, self.dim))
        for leaf in expr.find(algebra.Integral) if axis not in range(self.dim) else ():
            if leaf.place.maximum:
                raise InputError("a maximum or a minimum cannot be differentiated. Follow it as a monitor instead.")
            rate = algebra.integral(algebra.differentiate(leaf.operand, axis, self.dim), leaf.place)
            derivative += algebra.partial(expr, leaf) * rate if derivative.op != "deferred" else ZERO
        return check_size(-derivative if axis == TIME_AXIS and self.scope.variables.backwards else derivative)

    def _over_a_part(self, name: str, args: list[ast.expr]) -> Value:
        """An integral, a mean or an extreme, over the domain or a part of its boundary."""
        if len(args) not in (1, 2):
            raise InputError(f"write {name}(u) for the domain, or {name}(u, x_min) for a part of the boundary.")
        places, inner = self._places(args) if args[1:] else {Place(): ONE}, self._integrand(args[0])
        if name in ("maximum", "minimum"):
            sign, lowest = 1 if name == "maximum" else -1, constant(-np.finfo(float).max)
            signed = sign * complex_parts.real(_scalar(inner))
            within = {place: apply("where", test, signed, lowest) for place, test in places.items()}
            extremes = (algebra.integral(part, place._replace(maximum=True)) for place, part in within.items())
            return sign * reduce(partial(apply, "max"), extremes)
        integral = partial(self._nonlocal, places=places, weight=self.scope.variables.metric)
        return each(lambda part: integral(part) / (integral(ONE) if name == "mean" else ONE), inner)

    def _places(self, args: list[ast.expr]) -> dict[Place, Expr]:
        if isinstance(args[1], ast.Name) and args[1].id in self.leaves:
            raise InputError(
                f"an integral along {args[1].id} alone is not supported. Write integral(u) for the whole domain, or add"
                f" a field whose derivative along {args[1].id} is the integrand."
            )
        tests = self.part_of_boundary(args[1])
        names = {node.id for node in ast.walk(args[1]) if isinstance(node, ast.Name)}
        if names <= {*self.scope.names, *self.leaves}:
            raise InputError("name a part of the boundary, as in integral(u, x_min). For a region, integral(u*name).")
        return {Place(tuple(face for face in tests if tests[face] is test)): test for test in tests.values()}

    def _at(self, args: list[ast.expr]) -> Value:
        point = [self.scalar(arg) for arg in args[1:]]
        if len(point) != self.dim:
            raise InputError(
                f"at(...) takes an expression and {self.dim} coordinate(s), as in at(u{', 0' * min(self.dim, 3)})."
                " A value at another time, as in a delay, is not supported."
            )
        if any(part.op != "constant" for part in point):
            raise InputError("at(...) needs a fixed point, and one that moves is not supported. Give constants.")
        place = Place(point=tuple(map(number_in, point)))
        return each(partial(self._nonlocal, places={place: ONE}), self._integrand(args[0]))

    def _integrand(self, node: ast.expr) -> Value:
        if not self.dim:
            raise InputError("integral(...) and at(...) need a 'domain'. For one over time, add a field: q_t = u.")
        outer, self.scope = self.scope, self.scope.deferring or self.scope
        inner, self.scope = self.read(node), outer
        return inner

    def _nonlocal(self, inner: Expr, places: Mapping[Place, Expr], weight: Expr = ONE) -> Expr:
        """The sum of an expression's weighted integrals over some places, each where its test holds."""
        if inner.uses("normal") and not all(place.faces for place in places):
            raise InputError("the normal exists only on the boundary. Name a part, as in integral(u_n, x_min).")
        real, imaginary = (
            algebra.add(algebra.integral(apply("where", test, part, ZERO), place) for place, test in places.items())
            for part in complex_parts.split(inner * weight)
        )
        return complex_parts.joined(real, imaginary)

    def _component(self, base: ast.expr, index: ast.expr) -> Value:
        """`x[i]`, `u_x[i]` or `u_xx[i]` of a scalar, or a component such as `v[1]` or `s[1, 2]`, counted from 1."""
        name = base.id if isinstance(base, ast.Name) and base.id not in self.scope.names else ""
        if (found := re.fullmatch(r"(.+)_(x+)", name)) and not rank(scalar := self._name(found[1])):
            return self._derivative(_scalar(scalar), [f"x{self._axis(index, self.dim) + 1}"] * len(found[2]))
        value = tuple(map(algebra.coordinate, range(self.dim))) if name == "x" else self.read(base)
        for own in index.elts if isinstance(index, ast.Tuple) else [index]:
            value = self.indexed(value)[self._axis(own, len(self.indexed(value)))]
        return value[: self.dim] if isinstance(value, tuple) else value

    def _axis(self, index: ast.expr, count: int) -> int:
        if isinstance(index, ast.Name) and index.id == "i" and self.index is None:
            raise InputError("[i] has a meaning only inside sum(...) or prod(...).")
        if (number := number_in(self.scalar(index))) not in range(1, count + 1):
            raise InputError(f"an index must be i or a whole number from 1 to {count}.")
        return int(number) - 1

    def _call(self, name: str, args: list[ast.expr]) -> Value:
        name = name if name in (*self.scope.tables, *self.scope.functions) else _ALIASES.get(name, name)
        arities = algebra.ARITIES | {name: n for name, (n, _) in (_OPERATORS | tensors.FUNCTIONS).items()}
        arities |= dict.fromkeys(complex_parts.FUNCTIONS, 1) | {n: len(f.axes) for n, f in self.scope.tables.items()}
        if name in self.scope.functions:
            if list(map(self.scalar, args)) != list(self.scope.functions[name]):
                raise InputError(
                    f"an unknown function takes only the arguments that it was declared with. Write {name}."
                )
            return self.scope.names[name]
        if name not in arities:
            if name in _OVER_A_PART or name == "at":
                return self._at(args) if name == "at" else self._over_a_part(name, args)
            if name in self.scope.names and components(self.scope.names[name])[0].fields:
                raise InputError(
                    f"'{name}' takes no arguments, and delays are not supported. Write {name} alone, or"
                    f" at({name}, ...) for its value at a fixed point."
                )
            raise InputError(f"unknown function '{name}'. {suggest(name, [*arities, *_OVER_A_PART, 'at'])}")
        if len(args) != arities[name]:
            extreme = f" Over the domain, write {name}imum(...)." if name in ("min", "max") else ""
            raise InputError(f"{name}(...) takes {arities[name]} argument(s), not {len(args)}.{extreme}")
        if name in self.scope.tables:
            return algebra.tabulated(self.scope.tables[name], list(map(self.scalar, args)))
        if name in complex_parts.FUNCTIONS:
            return complex_parts.FUNCTIONS[name](self.scalar(args[0]))
        if name in _OPERATORS:
            return _OPERATORS[name][1](self, *args)
        if name in tensors.FUNCTIONS:
            return tensors.FUNCTIONS[name][1](*map(self.read, args))
        if name == "where":
            return each(partial(apply, name, self.scalar(args[0])), *tensors.alike(list(map(self.read, args[1:]))))
        operands = list(map(self.scalar, args))
        modulus = name == "abs" and complex_parts.is_complex(operands[0])
        return complex_parts.modulus(*operands) if modulus else apply(name, *operands)

    def over_axes(self, node: ast.expr) -> list[Expr]:
        """An expression once for each axis, which `i` stands for."""
        outer, parts = self.index, []
        for axis in range(self.dim):
            self.index = axis
            parts.append(self.scalar(node))
        self.index = outer
        return parts

    def diff(self, node: ast.expr, by: ast.expr) -> Value:
        variable = self.scalar(by)
        if not isinstance(variable, Coordinate | Parameter) and variable is not self.leaves.get("t"):
            raise InputError("the second argument of diff must be a variable such as x or t, as in diff(u^2/2, x).")
        return each(partial(self._by_variable, variable=variable), self.read(node))

    def laplace(self, node: ast.expr) -> Value:
        if self.revolved or self.scope.deferring:
            return self.div(self.grad(self.read(node)))
        laplacians = each(lambda part: algebra.laplace(check_size(part), self.dim), self.read(node))
        return each(lambda part: check_size(self.scope.without_lumped_slopes(part)), laplacians)

    def grad(self, value: Any) -> Value:
        if not rank(value):
            return tuple(self._along(value, axis) for axis in range(self.dim))
        hoop = {(2, 2): tensors.of_rank(value, 1)[0] / algebra.coordinate(0)} if self.revolved else {}
        slopes = {(i, j): self._along(value[i], j) for i in range(self.dim) for j in range(self.dim)} | hoop
        return tensors.square(self.size, lambda i, j: slopes.get((i, j), ZERO))

    def div(self, value: Value) -> Value:
        rows, radius = self.indexed(value), algebra.coordinate(0)
        if rank(rows) == 2:
            hoop = [rows[2][2] / radius if self.revolved and not axis else ZERO for axis in range(self.dim)]
            return tuple(_scalar(self.div(row)) - own for row, own in zip(rows, hoop, strict=False))
        spreading = rows[0] / radius if self.revolved else ZERO
        fluxes = (row * self.scope.flux_mark if isinstance(row, algebra.Field) else row for row in rows[: self.dim])
        return algebra.add([*map(self._along, fluxes, range(self.dim)), spreading])

    def dot(self, *nodes: ast.expr) -> Value:
        product: Any = tensors.dot(*(self.indexed(self.read(node)) for node in nodes))
        return product[: self.dim] if rank(product) == 1 else product  # type: ignore[no-any-return]

    def other(self, node: ast.expr) -> Value:
        if not self.scope.two_sided:
            raise InputError("other(...) has a meaning only under 'interfaces'. Move the condition there.")
        inner = self.read(node)
        if any(leaf.index >= algebra.BEYOND for part in components(inner) for leaf in part.fields):
            raise InputError("other(...) stands inside another. Remove one.")
        return each(lambda part: self.scope.variables.across(part, algebra.BEYOND), inner)

    def cross(self, *nodes: ast.expr) -> Value:
        """The cross product of two vectors, or the curl of one."""
        if self.revolved:
            raise InputError("cross and curl are not supported on a body of revolution. Write the components out.")
        vectors = [tensors.of_rank(self.read(node), 1) for node in nodes]
        if len(vectors) == 2:
            return tensors.cross(*vectors)
        return tensors.cross(range(self.dim), vectors[0], lambda axis, part: self._along(part, axis))


_OPERATORS: dict[str, tuple[int, Callable[..., Value]]] = {
    "laplace": (1, _Reader.laplace),
    "grad": (1, lambda reader, node: reader.grad(reader.read(node))),
    "div": (1, lambda reader, node: reader.div(reader.read(node))),
    "other": (1, _Reader.other),
    "curl": (1, _Reader.cross),
    "cross": (2, _Reader.cross),
    "dot": (2, _Reader.dot),
    "sum": (1, lambda reader, node: algebra.add(reader.over_axes(node))),
    "prod": (1, lambda reader, node: algebra.product(reader.over_axes(node))),
    "diff": (2, _Reader.diff),
}
"""The functions that are not pointwise: each one's number of arguments, and how it reads their syntax trees."""
