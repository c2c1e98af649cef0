"""The jump conditions between materials, as read from the way in which the equations are written.

No derivative may make a delta function. So whatever is differentiated twice is continuous, and so is the normal
component of what each equation takes the divergence of. For div(k*grad(T)) those are T and k*T_n.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.interface import Geometry
from ..geometry.shapes import Face, Shape
from ..language import algebra
from ..language.algebra import TIME_AXIS, Deferred, Expr, Field
from ..language.evaluation import evaluate_on
from ..language.expressions import Scope
from ..language.variables import GOLDEN, Points
from .materials import POLICY, Partition, find_materials
from .roughness.bisection import jumps_between


class Interfaces(NamedTuple):
    """The `materials` of a domain, the `faces` between them, and the `conditions` that hold across those.

    `equations` numbers, from 1, the equations in which a coefficient jumps. The default is a single material.
    """

    materials: Partition | None = None
    faces: tuple[Face, ...] = ()
    conditions: Sequence[Expr] = ()
    equations: Sequence[int] = ()


def find_interfaces(
    written: Sequence[Expr], domain: Geometry, scope: Scope, regions: Mapping[str, Shape]
) -> Interfaces:
    """Where the coefficients of some equations, whose derivatives are deferred, jump inside a derivative."""
    equations, dim, time = list(map(time_first, written)), domain.dim, float(scope.variables.times(GOLDEN))
    for data in steps_within_fluxes(equations, dim):
        path = np.column_stack([domain.interior(POLICY.pairs, [12]).x, np.full(POLICY.pairs, time)])
        if jumps_between(data, [*map(algebra.coordinate, range(dim)), algebra.TIME], path):
            raise InputError("a flux holds the derivative of data that jump, which is infinite. Smooth the jump.")
    if not (found := find_materials(rough_operands(equations, dim), domain, regions)):
        return Interfaces()
    materials, faces = found
    numbers = [
        number
        for number, equation in enumerate(equations, start=1)
        if any(algebra.switches_in_space(operand) for operand, _ in rough_operands([equation], dim))
    ]
    pairs = domain.sample(faces, POLICY.pairs, [0])
    return Interfaces(materials, faces, jump_conditions(equations, pairs, time, scope.lumped), numbers)


def derivatives_in_space(expr: Expr) -> list[Deferred]:
    """The outermost deferred derivatives along the coordinates."""
    return [node for node in expr.find(Deferred) if node.axis != TIME_AXIS]


def time_first(expr: Expr) -> Expr:
    """`expr` with each derivative in time taken before those in space that it was written after."""

    def swapped(leaf: Deferred) -> Deferred:
        inner = leaf.operand
        if leaf.axis == TIME_AXIS and isinstance(inner, Deferred) and inner.axis != TIME_AXIS:
            return algebra.deferred(swapped(algebra.deferred(inner.operand, TIME_AXIS)), inner.axis)
        return leaf

    return algebra.throughout(expr, lambda e: algebra.substitute(e, {n: swapped(n) for n in e.find(Deferred)}))


def rough_operands(equations: Sequence[Expr], dim: int) -> list[tuple[Expr, int]]:
    """Each operand with a field that is differentiated in space, with its axis. There are none if none can jump."""
    leaves = [(leaf.operand, leaf.axis) for equation in equations for leaf in equation.find_nested(Deferred)]
    rough = any(operand.uses(*algebra.JUMPS, "abs", "min", "max", "table") for operand, _ in leaves)
    operands = [(algebra.expand(operand, dim), axis) for operand, axis in leaves if rough and axis != TIME_AXIS]
    return [(operand, axis) for operand, axis in operands if operand.fields]


def steps_within_fluxes(equations: Sequence[Expr], dim: int) -> list[Expr]:
    """The data with switches that are differentiated inside a flux, where a jump would make that infinite."""
    outer = (leaf.operand for equation in equations for leaf in derivatives_in_space(equation))
    inner = (algebra.expand(each, dim) for flux in outer if flux.find_nested(Field) for each in _nested(flux))
    return [operand for operand in inner if not operand.uses("field", "integral")]


def jump_conditions(equations: Sequence[Expr], pairs: Points, time: float, lumped: Collection[int]) -> list[Expr]:
    """Expressions whose sums over the two sides of an interface must vanish. `pairs` are points on those sides."""
    dim = pairs.x.shape[1]
    outer = [leaf for equation in equations for leaf in derivatives_in_space(equation)]
    inner = list(dict.fromkeys(operand for leaf in outer for operand in _nested(leaf.operand)))
    if dim > 1 and any(map(derivatives_in_space, inner)):
        raise InputError(
            "materials in an equation of an order over 2 are supported in one dimension only. Add a field, such as"
            " m = D*laplace(u), to make a system of second order."
        )

    def is_continuous(operand: Expr) -> bool:
        smooth = not (derivatives_in_space(operand) or algebra.switches_in_space(operand))
        states = (leaf.index for leaf in operand.find_nested(Field))
        return operand in inner or (smooth and all(k in lumped or algebra.field(k) in inner for k in states))

    side = algebra.apply("sign", algebra.add(algebra.normal(axis) * POLICY.aslant**axis for axis in range(dim)))
    conditions = [side * operand for operand in inner]
    for equation in equations:
        leaves = [leaf for leaf in derivatives_in_space(equation) if not is_continuous(leaf.operand)]
        factors = [algebra.expand(algebra.partial(equation, leaf), dim) for leaf in leaves]
        if any(_jumps(factor, pairs, time) for factor in factors):  # as a heat capacity that divides it all does
            factors = [factor / factors[0] for factor in factors]
        if any(_jumps(factor, pairs, time) for factor in factors):
            conditions += [side * leaf.operand for leaf in leaves]
        elif leaves:
            terms = zip(factors, leaves, strict=True)
            conditions.append(algebra.add(algebra.normal(leaf.axis) * f * leaf.operand for f, leaf in terms))
    return list(dict.fromkeys(algebra.expand(condition, dim) for condition in conditions))


def _nested(expr: Expr) -> Iterator[Expr]:
    """The operand of each deferred derivative in space, at any depth."""
    for leaf in derivatives_in_space(expr):
        yield leaf.operand
        yield from _nested(leaf.operand)


def _jumps(factor: Expr, pairs: Points, time: float) -> bool:
    """Whether a factor differs between the two sides of an interface, at an arbitrary value of the fields."""
    leaves = [node for node in factor.nodes if node.op in ("field", "integral")]
    frozen = algebra.substitute(factor, dict.fromkeys(leaves, algebra.constant(0.6)))
    values = evaluate_on(frozen, pairs, [time]).numpy()
    return bool((np.abs(values[::2] - values[1::2]) > POLICY.least_jump * np.nanmax(np.abs(values), initial=0)).any())
