"""The parts of a domain where conditions hold, and the integrals and point values that are taken over them.

In an equation or a condition, each integral or point value becomes a state that does not vary in space, so that all
else stays local. Only the condition that defines that state sums over points.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import Domain, Face
from ..language import ONE, SLACK, VALUE, Array, Expr, Field, Integral, Place, Points, algebra
from ..language.evaluation import evaluate_on

MAX_INTEGRALS = 50
_POINTS = 2**16  # for an integral of the data alone, which is worked out once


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

    def measure(self, domain: Domain) -> float:
        """The part's length, area or volume. A point counts as 1."""
        return 1.0 if self.point else domain.measure(self.faces) if self.faces else domain.volume

    def quadrature(self, domain: Domain, count: int, knots: list[Array] | None = None) -> Points:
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


def part_of(place: Place, domain: Domain, name: str = "") -> Part:
    """The part over which an integral is taken, with no conditions."""
    return Part(name, tuple(domain.faces[number] for number in place.faces), (), point=place.point)


def places_of(expr: Expr, domain: Domain, faces: Sequence[Face], rim: bool = False) -> Iterator[tuple[Expr, Points]]:
    """An expression and each of its integrands, with points at which to check it. Any state stands for an integral.

    With `rim`, an expression for the interior also gets points on the boundary, where a table's argument may peak.
    """
    inner = [(leaf.operand, part_of(leaf.place, domain)) for leaf in expr.find_nested(Integral)]
    for whole, part in [(expr, Part("", tuple(faces), ())), *inner]:
        whole = algebra.substitute(whole, dict.fromkeys(whole.find(Integral), algebra.field(0)))
        if part.point:
            yield whole, part.quadrature(domain, 1)
            continue
        yield whole, domain.sample(part.faces, 256 if part.faces else 1024, [0])
        if rim and domain.dim and not part.faces:
            yield whole, domain.sample(domain.faces, 256, [0])


def fold_integrals(expr: Expr, domain: Domain) -> Expr:
    """`expr` with each integral and point value worked out that holds no field, no time and nothing adjustable."""

    def folded(integrand: Expr, place: Place) -> Expr:
        if place.point and not domain.contains(np.array([place.point]), SLACK * domain.shortest)[0]:
            where = ", ".join(f"{value:g}" for value in place.point)
            raise InputError(f"the point of at(..., {where}) is outside the domain. Move it.")
        if place.point and not integrand.uses("field", "integral"):
            coordinates = {algebra.coordinate(k): algebra.constant(value) for k, value in enumerate(place.point)}
            return algebra.substitute(integrand, coordinates)
        if place.maximum or integrand.uses("field", "integral", "time", *algebra.ADJUSTABLE):
            return algebra.integral(integrand, place)
        rule = part_of(place, domain).quadrature(domain, _POINTS)
        return algebra.constant(rule.weights @ evaluate_on(integrand, rule)[:, 0].numpy())

    return algebra.throughout(
        expr, lambda part: algebra.substitute(part, {n: folded(n.operand, n.place) for n in part.find(Integral)})
    )


def integral_states(exprs: Iterable[Expr], first: int) -> dict[Integral, Field]:
    """A state for each integral in some expressions, numbered from a `first`. Inner integrals come first."""
    leaves = dict.fromkeys(leaf for expr in exprs for leaf in expr.find_nested(Integral))
    if len(leaves) > MAX_INTEGRALS:
        raise InputError(f"problem.equations: there are over {MAX_INTEGRALS} integrals and point values. Join some.")
    return {leaf: algebra.field(index) for index, leaf in enumerate(leaves, start=first)}


def defining_parts(states: Mapping[Integral, Field], domain: Domain) -> Iterator[Part]:
    """For each state q that stands for the integral of f over a part P, the condition ∫_P (f - q/|P|) = 0."""
    for number, (leaf, state) in enumerate(states.items(), start=1):
        part = part_of(leaf.place, domain, str(number))
        yield part._replace(conditions=(algebra.substitute(leaf.operand, states) - state / part.measure(domain),))
