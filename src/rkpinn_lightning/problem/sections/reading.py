"""Reading and checking the expressions in a problem's sections, and putting its equations in first-order form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, check_names, located
from ...geometry import Domain, Face
from ...geometry.sobol import sobol
from ...language import ONE, TIME, ZERO, Array, Expr, Points, Variables, algebra, complex_parts
from ...language.evaluation import evaluate_on
from ...language.tensors import alike, components, each, rank
from ...tables import SERIES, Table, long_form, with_tables
from ..parts import fold_integrals, places_of
from .by_region import joined_by_region
from .data import read_values
from .inverse import Observations, deviation_columns
from .naming import Names, listed
from .tabulated import out_of_range


class Reader(Names):
    """Reads the sections of a `spec` that use its names. `observations` stands for the table of measurements."""

    def __init__(self, spec: dict[str, Any], observations: object) -> None:
        self._observations = observations
        try:
            super().__init__(spec)
        except InputError as error:
            # An unknown function may be the first to need the measurements, but their faults are not its own.
            _, key, fault = str(error).partition("problem.observations: ")
            raise (type(error)(key + fault) if key else error) from None
        self.spec |= with_tables(self.spec, lambda key, given: given.path if isinstance(given, Table) else given)

    def equations(self) -> list[Expr]:
        """The equations as they were written, a complex one or a vector as its parts."""
        if isinstance(self.spec["equations"], dict):
            with located("problem.equations"):
                return [self.condition(interior(algebra.expand(own, self.domain.dim))) for own in self.written]
        equations = []
        for number, source in enumerate(listed(self.spec.get("equations")), start=1):
            with located(f"problem.equations[{number}]"):
                for part in self.scope.equation(source):
                    equations.append(self.condition(interior(part)))
                    if not is_distributed(equations[-1], self.scope.lumped) and equations[-1].uses("coordinate"):
                        raise InputError(
                            "it varies in space, but none of its fields does. Use integral(...) or at(...)."
                        )
        return equations

    @cached_property
    def written(self) -> list[Expr]:
        """The equations with their derivatives deferred. Those of several regions are joined, field by field."""
        if isinstance(self.spec["equations"], dict):
            return joined_by_region(self, self.spec["equations"])
        return [part for source in listed(self.spec["equations"]) for part in self.deferring.equation(source)]

    def orders_in_time(self, equations: Sequence[Expr], conditions: Sequence[Expr]) -> list[int]:
        """The order in time of each field, after checking that there are enough equations.

        A field of time alone may have its equation among the boundary's `conditions`.
        """
        fields, lumped = self.fields, self.scope.lumped
        leaves = [leaf for equation in equations for leaf in equation.find_nested(algebra.Field)]
        leaves += [leaf for condition in conditions for leaf in condition.fields if leaf.index in lumped]
        orders = [max((n.derivative.time for n in leaves if n.index == f), default=-1) for f in range(len(fields))]
        needed, given = len(fields) - len(lumped), sum(is_distributed(equation, lumped) for equation in equations)
        with located("problem.equations"):
            if -1 in orders:
                raise InputError(f"no equation holds '{fields[orders.index(-1)]}'. Add one for it.")
            if not needed:
                raise InputError("no field varies in space. Leave out 'domain' and 'boundary'.")
            tied = sum(any(leaf.index in lumped for leaf in c.fields) for c in conditions)
            if given > needed and len(equations) - given + tied < len(lumped):
                raise InputError(
                    "a field of time alone needs an equation that does not vary in space. Put the other fields in it"
                    " within at(...) or integral(...)."
                )
            real = [name for name, indices in self.parts.items() if len(indices) == 1]
            if real and len(equations) > len(fields) >= len(listed(self.spec["equations"])) and given > needed:
                raise InputError(f"the equation for '{real[0]}' seems to be complex. List it under 'complex'.")
            if given < needed:
                more = ", and a scalar condition is none" if given < len(equations) else ""
                raise InputError(f"{needed} fields need as many equations, not {given}{more}. Add more.")
            if len(equations) + tied < len(fields):
                raise InputError(f"{len(fields)} fields need as many equations, not {len(equations)}. Add more.")
            if self.variables.time and not any(orders):
                raise InputError(
                    f"no equation has a time derivative. Add one, such as {next(iter(self.parts))}_t. For a steady"
                    f" problem, leave out 'time' and '{self.variables.start_key}'."
                )
        return orders

    def initial(self, orders: Sequence[int], velocities: Mapping[int, int]) -> dict[int, Expr]:
        """The initial value of each state that has one."""
        names, key = dict(self.parts), self.variables.start_key
        for name, indices in self.parts.items():
            if all(index in velocities for index in indices):
                names[f"{name}_t"] = [velocities[index] for index in indices]
        given = self.functions(key, names, [0])
        for name, indices in names.items():
            if indices[0] not in given and (name not in self.parts or any(orders[index] for index in indices)):
                raise InputError(f"problem.{key}: '{name}' has no {key} value. Add one, as in '{name}: 0'.")
        backwards = self.variables.backwards
        return {index: -v if backwards and index >= len(self.fields) else v for index, v in given.items()}

    def monitors(self, velocities: Mapping[int, int]) -> dict[str, Expr]:
        """The expressions that are followed in time, a complex one as its two parts."""
        monitors: dict[str, Expr] = {}
        for name, source in self.entries("monitor"):
            with located(f"problem.monitor.{name}"):
                given = self.scope.parts(source)
                parts = [observable(part, self.domain, self.variables, self.fields, velocities) for part in given]
                for part in parts:
                    self.check_tables(part)
                monitors |= zip([f"{name}.re", f"{name}.im"] if parts[1:] else [name], parts, strict=True)
        return monitors

    def reference(self, source: object, has_exact: bool) -> Table | str | None:
        """The table of reference values, or `series`, or None if there is no `source`."""
        if source is None:
            return None
        with located("problem.reference"):
            if has_exact:
                raise InputError("give either 'exact' or 'reference', not both.")
            if not (isinstance(source, str) and source == SERIES):
                self.tables["reference"] = read_values(self, "reference", source, {}, list(self.unknown_functions))
                return self.tables["reference"]
            if self.variables.parameters:
                raise InputError("a series is for one problem, and not for a family. Give 'exact' or a table.")
        self.spec["reference"] = SERIES
        return SERIES

    def observations(self) -> Observations | None:
        """The measurements, or None if there is nothing to learn."""
        if self.unknowns or self.unknown_functions:
            return self._measurements()
        if self._observations is not None:
            raise InputError(
                "problem.observations: there is nothing to learn. Add 'unknowns', or give the table as 'reference' to"
                " compare."
            )
        return None

    def measured(self, field: algebra.Field) -> Array:
        values = self._measurements().values[:, field.index]
        return np.asarray(values[np.isfinite(values)])

    def _measurements(self) -> Observations:
        with located("problem.observations"):
            if (source := self.tables.get("observations", self._observations)) is None:
                raise InputError("the unknowns need measurements. Add 'observations: FILE.csv'.")
            table = read_values(self, "observations", source, deviation_columns(self.fields))
            self.tables["observations"], (x, t) = table, self.variables.points_of(table.columns)
            with located(long_form(self.spec.get("observations", "table"))["file"]):
                return Observations.of(table, x, self.variables.mirrored(t), self.fields)

    def exact(self) -> dict[str, Expr]:
        """The exact solution, for any fields and unknown functions. Such a function's may use its arguments."""
        functions, given = self.unknown_functions, dict(self.entries("exact"))
        fields = self.functions("exact", self.parts, [0, 0.25, 0.5, 0.75, 1], skipped=functions)
        exact = {self.fields[index]: value for index, value in fields.items()}
        for name in (name for name in functions if name in given):
            with located(f"problem.exact.{name}"):
                exact[name] = value = complex_parts.real(interior(self.scope.scalar(given[name])))
                if value.uses("integral") or not set(value.fields) <= set(functions[name].expr.fields):
                    raise InputError(f"give it in terms of its own arguments, as in {functions[name].signature}.")
        return exact

    def functions(
        self, key: str, names: Mapping[str, list[int]], fractions: Sequence[float], skipped: Collection[str] = ()
    ) -> dict[int, Expr]:
        """A section that gives some states as functions of the variables, finite at these fractions of the time.

        With a single fraction they are taken at that time.
        """
        functions, instant = {}, {TIME: algebra.constant(float(self.variables.times(fractions[0])))}
        for name, source in (entry for entry in self.entries(key) if entry[0] not in skipped):
            with located(f"problem.{key}.{name}"):
                check_names([name], names, "field")
                for index, part in zip(names[name], self._parts_of(name, source, len(names[name])), strict=True):
                    if interior(part).find_nested(algebra.Field):
                        raise InputError("this cannot depend on a field. Use coordinates, t and parameters.")
                    if len(fractions) == 1:
                        part = algebra.throughout(part, partial(algebra.substitute, replacements=instant))
                    lives = self.habitats.get(index, ONE)
                    functions[index] = part = algebra.apply("where", lives, fold_integrals(part, self.domain), ZERO)
                    if part.uses("integral"):
                        raise InputError(
                            "an integral here may not depend on t, on an unknown or on a parameter that varies. Work it"
                            " out by hand."
                        )
                    if part.uses("coordinate") and self.parts[name.removesuffix("_t")][0] in self.scope.lumped:
                        raise InputError("this field does not vary in space. Give a value without coordinates.")
                    self._check_finite(part, self.domain.interior(1024, [0]), fractions)
                    self.check_tables(part)
        return functions

    def _parts_of(self, name: str, source: object, count: int) -> Sequence[Expr]:
        """The real expressions that a value gives the parts of a field, or of its velocity."""
        if not rank(field := self.scope.names[name.removesuffix("_t")]):
            value = self.scope.scalar(source)
            return complex_parts.split(value) if count == 2 else [complex_parts.real(value)]
        return components(each(lambda _, part: complex_parts.real(part), *alike([field, self.scope.value(source)])))

    def condition(self, expr: Expr, faces: Sequence[Face] = ()) -> Expr:
        """An equation in the interior or on some faces, checked, and with its integrals of data worked out."""
        if not (leaves := expr.find_nested(algebra.Field)):
            raise InputError(f"the equation holds no field. Write it in terms of {', '.join(self.parts)}.")
        if any(leaf.place.maximum for leaf in expr.find_nested(algebra.Integral)):
            raise InputError("a maximum or a minimum is known only after the solve. Give it under 'monitor'.")
        if any(axis >= self.domain.dim for leaf in leaves for axis in leaf.derivative.axes):
            raise InputError("a field's derivative by a parameter is known only after the solve. Remove it here.")
        self.check_tables(expr, faces)
        for whole, points in places_of(expr := fold_integrals(expr, self.domain), self.domain, faces):
            for data in algebra.data_in(whole):
                self._check_finite(data, points, np.linspace(0.01, 1, 7))
        return expr

    def _over_the_range(self, points: Points) -> Points:
        """Some points with values for any parameters, half of which are at the ends of their ranges."""
        shares = sobol(len(points.x), len(self.variables.parameters) + 1, [15])[:, 1:]
        return replace(points, x=self.variables.with_parameters(points.x, np.clip(2 * shares - 0.5, 0, 1)))

    def _check_finite(self, expr: Expr, points: Points, fractions: ArrayLike) -> None:
        times, points = self.variables.times(fractions), self._over_the_range(points)
        if (bad := ~evaluate_on(expr, points, times).isfinite()).any():
            point, time = bad.nonzero()[0].tolist()
            place = list(zip(self.variables.columns, points.x[point], strict=True))
            del place[4 : self.domain.dim]
            if self.variables.time:
                place.append(("t", self.variables.mirrored(times[time])))
            raise InputError(
                f"this is NaN or infinite at {', '.join(f'{name} = {value:.4g}' for name, value in place)}."
                " Check roots, logarithms and divisors, or guard them with where(...)."
            )

    def check_tables(self, expr: Expr, faces: Sequence[Face] = ()) -> None:
        """Refuse an expression that needs a table beyond its range of time or position."""
        times = self.variables.times(np.linspace(0, 1, 33))
        for whole, points in places_of(expr, self.domain, faces, rim=True) if self.scope.tables else ():
            points = self._over_the_range(points)

            def values(exprs: list[Expr], points: Points = points) -> np.ndarray:
                return np.stack([evaluate_on(own, points, times).numpy() for own in exprs], axis=-1)

            if fault := out_of_range(whole, values, fields=False):
                raise InputError(fault)


def first_order(expr: Expr, fields: Sequence[str], velocities: Mapping[int, int]) -> Expr:
    """`expr` with each velocity in place of a time derivative."""

    def change(part: Expr) -> Expr:
        replacements = {}
        for leaf in part.fields:
            index, derivative = leaf.index, leaf.derivative
            if derivative.time and index in velocities:
                replacements[leaf] = algebra.field(velocities[index], derivative._replace(time=derivative.time - 1))
            elif derivative.time > 1:
                raise InputError(f"no equation is of second order in '{fields[index]}'. Use one t at most.")
        return algebra.substitute(part, replacements)

    return algebra.throughout(expr, change)


def observable(
    expr: Expr, domain: Domain, variables: Variables, fields: Sequence[str], velocities: Mapping[int, int]
) -> Expr:
    """A user's expression in the solution, made ready to evaluate inside the domain. Integrals of fields remain."""

    def on_the_axis(whole: Expr) -> Expr:  # l'Hôpital's rule for f/r
        ratios = (node for node in whole.nodes if node.op == "div" and node.args[1] is radius)
        limits = {n: algebra.apply("where", radius, n, algebra.differentiate(n.args[0], 0, domain.dim)) for n in ratios}
        return algebra.substitute(whole, limits)

    expr, radius = fold_integrals(interior(expr), domain), algebra.coordinate(0)
    return first_order(algebra.throughout(expr, on_the_axis) if variables.axisymmetric else expr, fields, velocities)


def is_distributed(expr: Expr, lumped: Collection[int]) -> bool:
    """Whether an expression holds, outside any integral, a state that varies in space, unlike the `lumped` ones."""
    return any(leaf.index not in lumped for leaf in expr.fields)


def interior(expr: Expr) -> Expr:
    """Refuse an expression that has a meaning only on the boundary."""
    if expr.uses("normal"):
        raise InputError("the normal exists only on the boundary. Use a derivative along a coordinate.")
    return expr
