"""Integrals and point values.

In an equation or a condition, each becomes a state that does not vary in space, so that all else stays local. Only the
condition that defines that state sums over points.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..geometry import Face, Geometry
from ..language import SLACK, Expr, Field, Integral, Place, Points, algebra
from ..language.evaluation import evaluate_on
from .parts import Part

MAX_INTEGRALS = 50
_POINTS = 2**16  # for an integral of the data alone, which is worked out once


def part_of(place: Place, domain: Geometry, name: str = "") -> Part:
    """The part over which an integral is taken, with no conditions."""
    return Part(name, tuple(domain.faces[number] for number in place.faces), (), point=place.point)


def places_of(expr: Expr, domain: Geometry, faces: Sequence[Face], rim: bool = False) -> Iterator[tuple[Expr, Points]]:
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


def fold_integrals(expr: Expr, domain: Geometry) -> Expr:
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


def defining_parts(states: Mapping[Integral, Field], domain: Geometry) -> Iterator[Part]:
    """For each state q that stands for the integral of f over a part P, the condition ∫_P (f - q/|P|) = 0."""
    for number, (leaf, state) in enumerate(states.items(), start=1):
        part = part_of(leaf.place, domain, str(number))
        yield part._replace(conditions=(algebra.substitute(leaf.operand, states) - state / part.measure(domain),))
