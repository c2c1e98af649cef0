"""Reading and checking the expressions in a problem's sections, and putting its equations in first-order form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_names, located
from . import algebra
from .algebra import TIME, Derivative, Expr
from .domain import Points, read_domain
from .evaluation import evaluate_on
from .expressions import COMMA_ADVICE, Scope
from .inverse import MAX_UNKNOWNS, Unknown, read_unknown
from .shapes import Face
from .variables import Span, Variables

MAX_FIELDS = 50


class Reader:
    """Reads the sections of `spec`. Making it reads those that give names, which the others then use."""

    def __init__(self, spec: dict[str, Any], deferring: bool = False) -> None:
        self.spec, constants = spec, Scope()
        for name, source in self.entries("parameters"):
            with located(f"problem.parameters.{name}"):
                constants = constants.define(name, algebra.constant(constants.number(source)))
        with located("problem.domain"):
            self.domain = read_domain(spec.get("domain"), constants)
        with located("problem.time"):
            self.variables = Variables(self.domain.bounds, _read_span(spec.get("time"), constants))
        self.fields: list[str] = listed(spec.get("fields"))
        self.unknowns: dict[str, Unknown] = {}
        self.scope = self._names(constants, deferring)
        self.velocities: dict[int, int] = {}

    def entries(self, key: str) -> list[tuple[str, Any]]:
        """The names and values in a section."""
        section = self.spec.get(key) or {}
        if not isinstance(section, dict):
            raise InputError(f"problem.{key}: expected names and values, as in 'name: value'.")
        for name, value in section.items():
            if value is None and not name.isidentifier():
                raise InputError(f"problem.{key}: an expression was cut before '{name}'. {COMMA_ADVICE}")
        return list(section.items())

    def _names(self, constants: Scope, deferring: bool) -> Scope:
        scope = Scope(self.variables, deferring=deferring)
        with located("problem.fields"):
            if not 1 <= len(self.fields) <= MAX_FIELDS:
                raise InputError(f"name 1 to {MAX_FIELDS} fields, as in [u].")
            for index, name in enumerate(self.fields):
                if "_" in str(name):
                    raise InputError(f"'{name}' holds an underscore, which marks a derivative. Rename it.")
                scope = scope.define(name, algebra.field(index))
        for name, value in constants.names.items():
            with located(f"problem.parameters.{name}"):
                scope = scope.define(name, value)
        for index, (name, entry) in enumerate(self.entries("unknowns")):
            with located(f"problem.unknowns.{name}"):
                if index >= MAX_UNKNOWNS:
                    raise InputError(f"at most {MAX_UNKNOWNS} constants can be learnt. Fix some as parameters.")
                self.unknowns[name] = read_unknown(entry, constants)
                scope = scope.define(name, algebra.unknown(index, self.unknowns[name].guess))
        for name, source in self.entries("define"):
            with located(f"problem.define.{name}"):
                scope = scope.define(name, scope.value(source))
        return scope

    def equations(self) -> list[Expr]:
        """The equations, of first order in time. This sets the state that is each second-order field's velocity."""
        equations, fields = [], self.fields
        for number, source in enumerate(listed(self.spec.get("equations")), start=1):
            with located(f"problem.equations[{number}]"):
                equations.append(self.condition(interior(self.scope.equation(source))))
        leaves = [leaf.data for equation in equations for leaf in equation.fields]
        self._orders = orders = [max((d.time for i, d in leaves if i == f), default=-1) for f in range(len(fields))]
        with located("problem.equations"):
            if -1 in orders:
                raise InputError(f"no equation holds '{fields[orders.index(-1)]}'. Add one for it.")
            if len(equations) < len(fields):
                raise InputError(f"{len(fields)} fields need as many equations, not {len(equations)}. Add more.")
            if not any(orders):
                raise InputError(f"no equation has a time derivative. Add one, such as {fields[0]}_t.")
        second = [index for index, order in enumerate(orders) if order == 2]
        self.velocities = {index: len(fields) + k for k, index in enumerate(second)}
        return [first_order(equation, fields, self.velocities) for equation in equations] + [
            algebra.field(u, Derivative(time=1)) - algebra.field(v) for u, v in self.velocities.items()
        ]

    def initial(self, states: list[str]) -> dict[int, Expr]:
        """The initial value of each state that has one."""
        start = {TIME: algebra.constant(float(self.variables.times(0)))}
        given = self.functions("initial", states, [0])
        for index, name in enumerate(states):
            if name not in given and (index >= len(self.fields) or self._orders[index]):
                raise InputError(f"problem.initial: '{name}' has no initial value. Add one, as in '{name}: 0'.")
        return {states.index(name): algebra.substitute(value, start) for name, value in given.items()}

    def functions(self, key: str, names: list[str], fractions: ArrayLike) -> dict[str, Expr]:
        """A section that gives some of `names` as functions of the variables, finite at these fractions of the time."""
        functions = {}
        for name, source in self.entries(key):
            with located(f"problem.{key}.{name}"):
                check_names([name], names, "field")
                functions[name] = interior(self.scope.scalar(source))
                if functions[name].fields:
                    raise InputError("this cannot depend on a field. Use coordinates, t and parameters.")
                self._check_finite(functions[name], self.domain.interior(1024, [0]), fractions)
        return functions

    def condition(self, expr: Expr, faces: Sequence[Face] = ()) -> Expr:
        """Check an equation, in the interior or on some faces."""
        if not expr.fields:
            raise InputError(f"the equation holds no field. Write it in terms of {', '.join(self.fields)}.")
        points = self.domain.sample(faces, 256 if faces else 1024, [0])
        for data in algebra.data_in(expr):
            self._check_finite(data, points, np.linspace(0.01, 1, 7))
        return expr

    def _check_finite(self, expr: Expr, points: Points, fractions: ArrayLike) -> None:
        times = self.variables.times(fractions)
        if (bad := ~evaluate_on(expr, points, times).isfinite()).any():
            point, time = bad.nonzero()[0].tolist()
            place = zip(self.variables.columns[:4], points.x[point], strict=False)
            raise InputError(
                f"this is NaN or infinite at {', '.join(f'{name} = {value:.4g}' for name, value in place)},"
                f" t = {times[time]:.4g}. Check roots, logarithms and divisors, or guard them with where(...)."
            )


def _read_span(span: object, constants: Scope) -> Span:
    if not isinstance(span, list) or len(span) != 2:
        raise InputError("give the start and the end, as in [0, 1].")
    start, end = map(constants.number, span)
    if end <= start:
        raise InputError(f"the end, {end:g}, must come after the start, {start:g}. Give [start, end].")
    return Span(start, end)


def first_order(expr: Expr, fields: Sequence[str], velocities: Mapping[int, int]) -> Expr:
    """`expr` with each velocity in place of a time derivative."""
    replacements = {}
    for leaf in expr.fields:
        index, derivative = leaf.data
        if derivative.time and index in velocities:
            replacements[leaf] = algebra.field(velocities[index], derivative._replace(time=derivative.time - 1))
        elif derivative.time > 1:
            raise InputError(f"no equation is of second order in '{fields[index]}'. Use one t at most.")
    return algebra.substitute(expr, replacements)


def interior(expr: Expr) -> Expr:
    """Refuse an expression that has a meaning only on the boundary."""
    if expr.uses("normal"):
        raise InputError("the normal exists only on the boundary. Use a derivative along a coordinate.")
    return expr


def listed(value: Any) -> list[Any]:
    """A list, which may be given as its one item."""
    return value if isinstance(value, list) else [] if value is None else [value]
