"""Reducing a problem to a system in its states: the fields, their velocities and their integrals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..geometry import Geometry
from ..language import Expr, Field, Integral, Scope, algebra
from .conservation import Law, read_law
from .integrals import fold_integrals
from .sections.reading import first_order


@dataclass(frozen=True, eq=False)
class Reduction:
    """The map from expressions in the user's `fields` to expressions of first order in time, with no integrals."""

    fields: Sequence[str]
    velocities: Mapping[int, int]  # the state that is the velocity of each field of second order in time
    integrals: Mapping[Integral, Field]  # the state that stands for each integral
    domain: Geometry
    scope: Scope
    written: Sequence[Expr]  # the user's equations, with their derivatives deferred, which shows the fluxes in them

    def in_states(self, expr: Expr) -> Expr:
        """An expression in the fields, as one in the states."""
        return self._without_integrals(first_order(expr, self.fields, self.velocities))

    def _without_integrals(self, expr: Expr) -> Expr:
        """`expr` with a number or a state in place of each integral."""
        values = {}
        for leaf in expr.find(Integral):
            reduced = first_order(fold_integrals(leaf, self.domain), self.fields, self.velocities)
            values[leaf] = algebra.substitute(reduced, self.integrals)
        return self.scope.without_lumped_slopes(algebra.substitute(expr, values))

    @cached_property
    def laws(self) -> list[Law]:
        """The user's equations as conservation laws, with each unknown at its first guess."""
        return [read_law(equation, self.domain.dim).changed(self._without_integrals) for equation in self.written]
