"""A problem's equations and conditions in terms of its states: the fields, their velocities and their integrals."""

import numpy as np

from ..errors import InputError, located
from ..language import algebra
from ..language.algebra import Expr, Place
from ..language.variables import GOLDEN
from .conservation import Law, read_law
from .integrals import Integrals, fold_integrals
from .interfaces import jump_conditions, rough_operands, steps_within_fluxes, time_first
from .materials import Partition, find_materials
from .parts import Part
from .roughness.bisection import jumps_between
from .sections.naming import listed
from .sections.reading import Reader, first_order, kinematic_equations

_PAIRS = 1024  # of points on the interfaces, at which a factor is seen to jump or not


class States:
    """Those of the `equations` and the `boundary` that a reader has read.

    Attributes:
        names: The name of each state.
        lumped: The states that do not vary in space.
        floating: The fields that are fixed only up to a constant. They are given a mean of zero.
        equations: Those of the user, any for the means, and then those that say what each velocity is.
        integrals: The part that defines each state that is an integral.
        materials: The pieces of the domain, if a coefficient jumps inside a derivative.
        interfaces: The part that joins those, if there are any.
        conserving: The numbers of the equations that have such a jump.
    """

    def __init__(self, reader: Reader, equations: list[Expr], boundary: list[Part]) -> None:
        self._reader, fields, lumped = reader, reader.fields, reader.scope.lumped
        conditions = [condition for part in boundary for condition in part.conditions]
        reader.find_orders(equations, conditions)
        held = {leaf for expr in equations + conditions for leaf in expr.find_nested(algebra.Field)}
        self.floating = [k for k in range(len(fields)) if not reader.variables.time and algebra.field(k) not in held]
        equations = equations + [algebra.integral(algebra.field(index), Place()) for index in self.floating]
        self.names = fields + [f"{fields[index]}_t" for index in reader.velocities]
        with located("problem.boundary"):
            written = [first_order(expr, fields, reader.velocities) for expr in equations + conditions]
        self._integrals = Integrals(written, reader.domain, count := len(self.names))
        self.integrals = self._integrals.parts
        self.names += [f"integral_{part.name}" for part in self.integrals]
        self.lumped = [*sorted(lumped), *(v for u, v in reader.velocities.items() if u in lumped)]
        self.lumped += range(count, len(self.names))
        self.equations = [*map(self._in_states, equations), *kinematic_equations(reader.velocities)]
        self.boundary = [part.changed(self._in_states) for part in boundary]
        self.materials: Partition | None = None
        self.interfaces, self.conserving = list[Part](), list[int]()
        with located("problem.equations"):
            self._find_materials()

    def is_distributed(self, expr: Expr) -> bool:
        """Whether an expression holds a state that varies in space."""
        return any(leaf.index not in self.lumped for leaf in expr.fields)

    def _in_states(self, expr: Expr) -> Expr:
        return self._settled(first_order(expr, self._reader.fields, self._reader.velocities))

    def _settled(self, expr: Expr) -> Expr:
        """`expr` with numbers or states for its integrals."""
        reader, leaves = self._reader, expr.find(algebra.Integral)
        values = (first_order(fold_integrals(leaf, reader.domain), reader.fields, reader.velocities) for leaf in leaves)
        expr = algebra.substitute(expr, dict(zip(leaves, map(self._integrals.replaced, values), strict=True)))
        return reader.scope.without_lumped_slopes(expr)

    def _as_written(self) -> list[Expr]:
        """The user's equations, with their derivatives deferred."""
        scope = self._reader.deferring()
        return [part for source in listed(self._reader.spec["equations"]) for part in scope.equation(source)]

    def laws(self) -> list[Law]:
        """The user's equations, as conservation laws."""
        return [read_law(equation, self._reader.domain.dim).changed(self._settled) for equation in self._as_written()]

    def _find_materials(self) -> None:
        reader, domain, written = self._reader, self._reader.domain, list(map(time_first, self._as_written()))
        variables = [*map(algebra.coordinate, range(domain.dim)), algebra.TIME]
        for data in steps_within_fluxes(written, domain.dim):
            path = domain.interior(_PAIRS, [12]).x
            if jumps_between(data, variables, np.column_stack([path, reader.variables.times([GOLDEN] * len(path))])):
                raise InputError("a flux holds the derivative of data that jump, which is infinite. Smooth the jump.")
        if not (found := find_materials(rough_operands(written, domain.dim), domain, reader.regions)):
            return
        self.materials, faces = found
        for number, equation in enumerate(written, start=1):
            inside = (operand for operand, _ in rough_operands([equation], domain.dim))
            self.conserving += [number] * any(map(algebra.switches_in_space, inside))
        pairs, time = domain.sample(faces, _PAIRS, [0]), float(reader.variables.times(GOLDEN))
        jumps = map(self._in_states, jump_conditions(written, pairs, time, reader.scope.lumped))
        self.interfaces = [Part("interface", faces, tuple(filter(self.is_distributed, jumps)))]
