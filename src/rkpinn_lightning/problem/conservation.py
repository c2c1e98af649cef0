"""Equations as conservation laws, in the form in which the user wrote them.

The chain rule makes u_t + diff(u^2/2, x) and u_t + u*u_x one expression. Across a shock only the first has a meaning.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..language import TIME, TIME_AXIS, VALUE, Deferred, Expr, algebra


class Law(NamedTuple):
    """The equation ∂density/∂t + div(flux) + rest = 0."""

    density: Expr
    flux: tuple[Expr, ...]
    rest: Expr

    def changed(self, change: Callable[[Expr], Expr]) -> "Law":
        """This law with a change made to each of its expressions."""
        return Law(change(self.density), tuple(map(change, self.flux)), change(self.rest))

    @property
    def conservative(self) -> bool:
        """Whether every derivative of a field stands inside the divergence, or is the density's rate."""
        return all(leaf.derivative == VALUE for leaf in (*self.density.fields, *self.rest.fields))


def read_law(equation: Expr, dim: int) -> Law:
    """The conservation law in an equation whose derivatives have been deferred."""
    inside: dict[int, list[Expr]] = {axis: [] for axis in (TIME_AXIS, *range(dim))}
    taken, rest = {}, []
    for leaf in equation.find(Deferred):
        operand, axis, factor = algebra.expand(leaf.operand, dim), leaf.axis, algebra.partial(equation, leaf)
        variable = TIME if axis == TIME_AXIS else algebra.coordinate(axis)
        jumps = algebra.switches_along(factor, variable)
        if not (jumps or factor.uses("field", "deferred")):  # then a·f' = (a·f)' - a'·f
            inside[axis].append(factor * operand)
            rest.append(-algebra.differentiate(factor, axis, dim) * operand)
            taken[leaf] = algebra.ZERO
    density, *flux = map(algebra.add, inside.values())
    return Law(density, tuple(flux), algebra.add([*rest, algebra.expand(algebra.substitute(equation, taken), dim)]))
