"""The places, other than the whole domain, where conditions hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import Face, Geometry
from ..language import ONE, VALUE, Array, Expr, Points, algebra


class Part(NamedTuple):
    """Some named `faces`, and the expressions that must vanish on them, which are zero wherever the `test` fails.

    On inner faces it is their sums over the two sides that must vanish. For an integral it is their integrals, over the
    domain if there are no faces, unless there is a `point`.
    """

    name: str
    faces: tuple[Face, ...]
    conditions: tuple[Expr, ...]
    test: Expr = ONE
    point: tuple[float, ...] = ()

    def changed(self, change: Callable[[Expr], Expr]) -> "Part":
        """This part with a change made to each condition."""
        return self._replace(conditions=tuple(map(change, self.conditions)))

    def measure(self, domain: Geometry) -> float:
        """The part's length, area or volume. A point counts as 1."""
        return 1.0 if self.point else domain.measure(self.faces) if self.faces else domain.volume

    def quadrature(self, domain: Geometry, count: int, knots: list[Array] | None = None) -> Points:
        """An accurate rule of about `count` points, whose cells end at any `knots`."""
        if self.point:
            return Points(np.array([self.point]), np.ones(1), np.zeros(1))
        return domain.quadrature(count, self.faces, knots)


def dirichlet_value(condition: Expr) -> tuple[int, Expr] | None:
    """The state and its prescribed value, if `condition` is a Dirichlet condition with a known value."""
    leaf, *others = condition.fields
    if others or leaf.derivative != VALUE or condition.uses("normal", "unknown") or not algebra.is_linear(condition):
        return None
    return leaf.index, -algebra.substitute(condition, {leaf: algebra.ZERO}) / algebra.partial(condition, leaf)
