"""Reading the sections of a problem that give names: its variables, fields, constants, regions and tables."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...errors import InputError, check_names, located
from ...geometry import Face, Shape
from ...geometry.domain import MAX_HOLES, Domain, read_domain, read_shape
from ...language import Array, Expr, Scope, Span, Variables, algebra, complex_parts
from ...language.syntax import COMMA_ADVICE
from ...tables import Table
from .families import MAX_PARAMETERS, read_range
from .functions import MAX_COEFFICIENTS, UnknownFunction, read_unknown_function
from .inverse import MAX_UNKNOWNS, Unknown, read_unknown
from .tabulated import read_function, signature

MAX_FIELDS = 50
_MOVING = (
    "it depends on '{}', and a moving boundary is not supported. Change to a coordinate in which it stays put, such as"
    " x/s(t)."
)


class Names(ABC):
    """Reads the sections of a `spec` that define names, into a `scope` for its other sections.

    Attributes:
        fields: The name of each real field. A complex one or a vector has several, as in `psi.re` and `u.x`.
        parts: The fields that each of the user's names stands for.
        unknowns: The constants that are to be learnt.
        unknown_functions: The functions that are to be learnt.
        tables: Every table that has been read, by its key in the `spec`.
        habitats: For each field that has equations in some regions only, the test that holds there.
    """

    def __init__(self, spec: dict[str, Any]) -> None:
        self.spec, constants = spec, Scope(imaginary=bool(spec.get("complex")))
        varied = dict(self.entries("vary"))
        for name, source in ((name, source) for name, source in self.entries("parameters") if name not in varied):
            with located(f"problem.parameters.{name}"), self._fixed("Give this under 'define'."):
                if not complex_parts.is_complex(value := constants.scalar(source)):
                    constants.number(source)  # which refuses anything but a constant
                constants = constants.define(name, complex_parts.joined(*complex_parts.split(value)))
        changing = ["t", *(str(name).partition("(")[0] for name in listed(spec.get("fields")))]
        fixed = self._fixed("Change to a coordinate in which the domain is fixed, as x/L.")
        with located("problem.domain"), fixed, _explaining(changing, _MOVING):
            self.domain = read_domain(spec.get("domain"), constants)
        with located("problem.time"), self._fixed("Give the longest time span."):
            span = None if spec.get("time") is None else _read_span(spec["time"], constants)
        revolved = spec.get("axisymmetric", False)
        revolves = self.domain.dim in (1, 2) and self.domain.bounds[0, 0] >= 0
        if not isinstance(revolved, bool) or (revolved and not revolves):
            raise InputError("problem.axisymmetric: give true or false. It needs one or two dimensions, with x >= 0.")
        variables = Variables(self.domain.bounds, span, backwards="terminal" in spec, axisymmetric=revolved)
        self.variables = self._varying(variables, constants)
        self.fields: list[str] = []
        self.parts: dict[str, list[int]] = {}
        self.unknowns: dict[str, Unknown] = {}
        self.unknown_functions: dict[str, UnknownFunction] = {}
        self.regions: dict[str, Shape] = {}
        self.tables: dict[str, Table] = {}
        self.habitats: dict[int, Expr] = {}
        scope = Scope(self.variables, faces=list(map(self.names_of, self.domain.faces)), imaginary=constants.imaginary)
        self._given = self._tables(self._regions(self._constants(self._fields(scope), constants), constants))
        self.scope = self._defined(self._given)

    @abstractmethod
    def measured(self, field: algebra.Field) -> Array:
        """The measured values of a field, from which an unknown function of it takes its range."""

    def entries(self, key: str) -> list[tuple[str, Any]]:
        """The names and values in a section."""
        section = self.spec.get(key) or {}
        if not isinstance(section, dict):
            raise InputError(f"problem.{key}: expected names and values, as in 'name: value'.")
        for name, value in section.items():
            if value is None and not name.isidentifier():
                raise InputError(f"problem.{key}: an expression was cut before '{name}'. {COMMA_ADVICE}")
        return list(section.items())

    def names_of(self, face: Face) -> list[str]:
        """The names of a face of the boundary. On a body of revolution, r and z name the sides as x and y do."""
        sides = [name for name in face.names if self.variables.axisymmetric and name[:2] in ("x_", "y_")]
        return [*face.names, *({"x": "r", "y": "z"}[name[0]] + name[1:] for name in sides)]

    @cached_property
    def deferring(self) -> Scope:
        """The scope that defers derivatives, so that an equation stays in the form in which it was written."""
        by_region = isinstance(self.spec["equations"], dict)  # where div(u) must be told from u_x
        mark = algebra.WEIGHT if by_region else algebra.ONE
        return self._defined(replace(self._given, deferring=self.scope, flux_mark=mark))

    def _fixed(self, fix: str) -> AbstractContextManager[None]:
        """A context in which only constants are known. It explains the refusal of a parameter that varies."""
        return _explaining(dict(self.entries("vary")), "it must be constant, but '{}' varies. " + fix)

    def _varying(self, variables: Variables, constants: Scope) -> Variables:
        ranges, scope = dict[str, tuple[Span, bool]](), Scope(variables)
        for name, entry in self.entries("vary"):
            with located(f"problem.vary.{name}"), self._fixed("Give numbers."):
                if len(ranges) >= MAX_PARAMETERS:
                    raise InputError(f"at most {MAX_PARAMETERS} parameters can vary. Fix some under 'parameters'.")
                if name in ("x", "t"):
                    raise InputError(
                        "a solution is called with x and t, so no parameter can have this name. Rename it."
                    )
                scope = scope.define(name, algebra.ZERO)  # which refuses a name that will not do
                ranges[list(scope.names)[-1]] = read_range(entry, constants)
        logarithmic = frozenset(name for name, (_, log) in ranges.items() if log)
        parameters = {name: span for name, (span, _) in ranges.items()}
        return replace(variables, parameters=parameters, logarithmic=logarithmic)

    def _fields(self, scope: Scope) -> Scope:
        entries, lumped = listed(self.spec.get("fields")), set[int]()
        with located("problem.fields"):
            if not 1 <= len(entries) <= MAX_FIELDS:
                raise InputError(f"name 1 to {MAX_FIELDS} fields, as in [u].")
            declared = list(map(self._field, entries))
        with located("problem.complex"):
            check_names(paired := listed(self.spec.get("complex")), [name for name, _ in declared], "field")
        with located("problem.vectors"):
            real = [name for name, _ in declared if name not in paired and self.domain.dim]
            check_names(vectors := listed(self.spec.get("vectors")), real, "real field")
        with located("problem.fields"):
            for name, uniform in declared:
                suffixes = self.variables.columns[: self.domain.dim] if name in vectors else ["re", "im"]
                names = [f"{name}.{suffix}" for suffix in suffixes] if name in (*paired, *vectors) else [name]
                indices = list(range(len(self.fields), len(self.fields) + len(names)))
                leaves = tuple(map(algebra.field, indices))
                scope = scope.define(name, leaves if name in vectors else complex_parts.joined(*leaves))
                self.fields, self.parts[name] = self.fields + names, indices
                lumped.update(indices if uniform else ())
        return replace(scope, lumped=frozenset(lumped))

    def _field(self, entry: object) -> tuple[str, bool]:
        """A field's name, and whether it is the same all over the domain."""
        variables, time = self.variables, ["t"] if self.variables.time else []
        coordinates = variables.columns[: variables.dim]
        name, arguments = signature(str(entry)) or (entry, [*coordinates, *time])
        if "_" in str(name):
            raise InputError(f"'{name}' holds an underscore, which marks a derivative. Rename it.")
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"'{entry}' is not a name. Write u, or w(t) for a field of time alone.")
        if "t" in arguments and not time:
            raise InputError(f"'{entry}' needs time, but 'time' is missing. Add it, or write {name}() for a number.")
        if set(arguments) not in ({*coordinates, *time}, set(time)):
            raise InputError(
                f"'{entry}' depends on only some of the variables, which is not supported. Write {name}, or"
                f" {name}({''.join(time)}) if it does not vary in space."
            )
        return name, arguments == time and variables.dim > 0

    def _constants(self, scope: Scope, constants: Scope) -> Scope:
        for name, value in constants.names.items():
            with located(f"problem.parameters.{name}"):
                scope = scope.define(name, value)
        for index, (name, entry) in enumerate(pair for pair in self.entries("unknowns") if not signature(pair[0])):
            with located(f"problem.unknowns.{name}"):
                if index >= MAX_UNKNOWNS:
                    raise InputError(f"at most {MAX_UNKNOWNS} constants can be learnt. Fix some as parameters.")
                self.unknowns[name] = read_unknown(entry, constants)
                scope = scope.define(name, algebra.unknown(index, self.unknowns[name].guess))
        return self._functions(scope)

    def _functions(self, known: Scope) -> Scope:
        scope, functions = known, self.unknown_functions
        self.scope = known  # for reading the measurements
        for key, entry in self.entries("unknowns"):
            if found := signature(key):
                with located(f"problem.unknowns.{key}"):
                    number = len(self.unknowns) + len(functions)
                    function = read_unknown_function(*found, number, entry, known, self.measured)
                    scope, functions[function.name] = scope.define(function.name, function.expr), function
                    if sum(each.spline.count for each in functions.values()) > MAX_COEFFICIENTS:
                        raise InputError(
                            f"the functions have over {MAX_COEFFICIENTS} coefficients. Give fewer 'cells'."
                        )
        return replace(scope, functions={name: [a.expr for a in each.arguments] for name, each in functions.items()})

    def _regions(self, scope: Scope, constants: Scope) -> Scope:
        for name, entry in self.entries("regions"):
            with located(f"problem.regions.{name}"), self._fixed("Write it as a test under 'define'."):
                if len(self.regions) >= MAX_HOLES or not self.domain.dim:
                    raise InputError(f"a problem with a 'domain' may have up to {MAX_HOLES} regions. Remove this one.")
                self.regions[name] = shape = read_shape(entry, constants, self.domain.dim)
                x = Domain.of(shape).interior(1024, [0]).x
                if not (self.domain.contains(x).any() or shape.contains(self.domain.interior(1024, [0]).x).any()):
                    raise InputError("the region lies outside the domain. Move it or remove it.")
                scope = scope.define(name, algebra.region(name, shape.indicator()))
        return scope

    def _tables(self, scope: Scope) -> Scope:
        real = [name for name, indices in self.parts.items() if len(indices) == 1]
        for key, entry in self.entries("tables"):
            with located(f"problem.tables.{key}"):
                function, arguments, table = read_function(key, entry, self.variables, real, scope.number)
                self.tables[f"tables.{key}"] = table
                scope = scope.define(function.name, algebra.tabulated(function, list(map(scope.scalar, arguments))))
                scope = replace(scope, tables={**scope.tables, function.name: function})
        return scope

    def _defined(self, scope: Scope) -> Scope:
        for name, source in self.entries("define"):
            with located(f"problem.define.{name}"):
                scope = scope.define(name, scope.value(source))
        return scope


@contextmanager
def _explaining(names: Collection[str], message: str) -> Iterator[None]:
    """A context that replaces the error for an unknown name, if it is one of some `names`, by a `message` about it."""
    try:
        yield
    except InputError as error:
        if (found := re.search(r"unknown name '(\w+)'", str(error))) and found[1] in names:
            raise InputError(message.format(found[1])) from None
        raise


def _read_span(span: object, constants: Scope) -> Span:
    if not isinstance(span, list) or len(span) != 2:
        raise InputError("give the start and the end, as in [0, 1].")
    start, end = map(constants.number, span)
    if end <= start:
        raise InputError(
            f"the end, {end:g}, must come after the start, {start:g}. Give [start, end]. To go back in time from"
            " values at the end, give those as 'terminal'."
        )
    return Span(start, end)


def listed(value: Any) -> list[Any]:
    """A list, which may be given as its one item."""
    return value if isinstance(value, list) else [] if value is None else [value]
