"""The jump conditions between materials, as read from the way in which the equations are written.

No derivative may make a delta function. So whatever is differentiated twice is continuous, and so is the normal
component of what each equation takes the divergence of. For div(k*grad(T)) those are T and k*T_n.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..errors import InputError, located
from ..geometry import Domain, Face, Shape
from ..language import GOLDEN, ONE, TIME_AXIS, ZERO, Deferred, Derivative, Expr, Field, Points, Scope, algebra
from ..language.algebra import BEYOND
from ..language.evaluation import evaluate_on
from .materials import POLICY, Partition, find_materials
from .roughness.bisection import jumps_between

Jumps = dict[Expr, tuple[bool, int | None]]
"""Conditions on an interface, each with whether it is on a flux, and the field that it is for."""


class Interfaces(NamedTuple):
    """The `materials` of a domain, the `faces` between them, and the `conditions` that hold across those.

    `equations` numbers, from 1, the equations in which a coefficient jumps. The default is a single material.
    """

    materials: Partition | None = None
    faces: tuple[Face, ...] = ()
    conditions: Jumps = {}  # noqa: RUF012
    equations: Sequence[int] = ()
    pairs: Points | None = None  # points on the two sides of the faces


class GivenInterface(NamedTuple):
    """A user's `conditions` under some `key`, between where a `first` test holds and where a `second` does.

    Each condition comes with whether it was written with `other`.
    """

    key: str
    first: Expr
    second: Expr
    conditions: Mapping[Expr, bool]


def pair_equations(equations: Sequence[Expr], lumped: Collection[int], dim: int) -> dict[int, int]:
    """The field for each equation in space: the one that it diffuses, or else the one whose rate or value it holds."""
    from scipy.optimize import linear_sum_assignment  # here, so that a saved solution loads without it

    fields = sorted({leaf.index for equation in equations for leaf in equation.fields} - set(lumped))
    numbers = [k for k, equation in enumerate(equations) if any(leaf.index in fields for leaf in equation.fields)]
    scores = np.zeros((len(numbers), len(fields)))
    for (row, number), (column, field) in product(enumerate(numbers), enumerate(fields)):
        own = [leaf.derivative for leaf in equations[number].fields if leaf.index == field]
        scores[row, column] = 10 * len(fields) * diffuses(own, dim) + bool(own) + any(each.time for each in own)
    return {numbers[row]: fields[k] for row, k in zip(*linear_sum_assignment(scores, maximize=True), strict=True)}


def diffuses(derivatives: Iterable[Derivative], dim: int) -> bool:
    """Whether some derivatives of a field include the second along every axis."""
    spatial = {derivative.spatial for derivative in derivatives}
    return algebra.LAPLACIAN in spatial or {Derivative((axis, axis)) for axis in range(dim)} <= spatial


def find_interfaces(
    written: Sequence[Expr], domain: Domain, scope: Scope, regions: Mapping[str, Shape], given: list[GivenInterface]
) -> Interfaces:
    """Where the coefficients of some equations, whose derivatives are deferred, jump inside a derivative."""
    equations, dim, time = list(map(time_first, written)), domain.dim, float(scope.variables.times(GOLDEN))
    for data in steps_within_fluxes(equations, dim):
        path = np.column_stack([domain.interior(POLICY.pairs, [12]).x, np.full(POLICY.pairs, time)])
        if jumps_between(data, [*map(algebra.coordinate, range(dim)), algebra.TIME], path):
            raise InputError("a flux holds the derivative of data that jump, which is infinite. Smooth the jump.")
    cuts = [(side, axis) for each in given for side in (each.first, each.second) for axis in range(dim)]
    if not (found := find_materials([*rough_operands(equations, dim), *cuts], domain, regions)):
        return Interfaces()
    materials, faces = found
    cut = [any(algebra.switches_in_space(part) for part, _ in rough_operands([each], dim)) for each in equations]
    numbers = [number for number, is_cut in enumerate(cut, start=1) if is_cut]
    pairs = domain.sample(faces, POLICY.pairs, [0])
    fields = pair_equations([algebra.expand(each, dim) for each in equations], scope.lumped, dim) if given else {}
    return Interfaces(materials, faces, jump_conditions(equations, pairs, time, scope.lumped, fields), numbers, pairs)


def habitat_of(condition: Expr, habitats: Mapping[int, Expr]) -> Expr:
    """The test for where all the fields of a condition live."""
    return algebra.product([habitats[index] for index in {n.index for n in condition.fields} & habitats.keys()])


def with_given(
    found: Interfaces, given: Sequence[GivenInterface], domain: Domain, scope: Scope, habitats: Mapping[int, Expr]
) -> list[Expr]:
    """The conditions on all the interfaces. Each of the user's replaces one on a value or on a flux."""
    shares, own, across = dict.fromkeys(found.conditions, ONE), [], scope.variables.across
    wanted: dict[tuple[str, int], Expr] = {}  # by key and field: where one that ends is coupled, and needs a condition
    backwards = {algebra.normal(axis): -algebra.normal(axis) for axis in range(domain.dim)}
    on_both_sides = {index: test * across(test) for index, test in habitats.items()}

    def size(expr: Expr) -> float:
        typical = algebra.substitute(expr, dict.fromkeys(expr.fields, ONE))
        return float(evaluate_on(typical, found.pairs).abs().nansum()) if found.pairs else 0.0

    def open_to(kinds: Iterable[tuple[bool, int]], near: Expr) -> Expr | None:
        alike = (jump for kind in kinds for jump in shares if found.conditions[jump] == kind)
        return next((jump for jump in alike if size(shares[jump] * near)), None)

    for key, first, second, conditions in given:
        near, far = first * across(second), second * across(first)
        with located(f"problem.interfaces.{key}"):
            if not size(near):
                raise InputError("there is no such interface inside the domain. Check the regions or the place.")
            ending = {index for index, test in on_both_sides.items() if size(near * (1 - test))}
            for condition, crosses in conditions.items():
                if not (replaced := open_to(_replaceable(condition, crosses, ending, near, size), near)):
                    raise InputError("too many conditions. Give a field at most one on its value, and one on its flux.")
                shares[replaced] -= near + far
                mine, theirs = ([n for n in condition.fields if (n.index >= BEYOND) == side] for side in (False, True))
                if any(set(algebra.partial(condition, leaf).fields) & set(mine) for leaf in theirs):
                    raise InputError("a term holds both sides. Solve for the jump, as in T - other(T) = asinh(T_n).")
                wanted |= {(key, leaf.index - BEYOND): near for leaf in theirs if leaf.index - BEYOND in ending}
                here, there = (algebra.substitute(condition, dict.fromkeys(some, ONE)) for some in (theirs, mine))
                there = algebra.substitute(there - algebra.substitute(here, dict.fromkeys(mine, ONE)), backwards)
                own.append(near * here + (far * across(there, -BEYOND) if theirs else ZERO))
    for jump in (jump for jump in shares if not any(leaf.derivative.order for leaf in jump.fields)):
        shares[jump] *= habitat_of(jump, on_both_sides)  # no value is continuous where its field ends
    for (key, index), near in wanted.items():
        if open_to([(True, index)], near):
            raise InputError(f"problem.interfaces.{key}: the field in other(...) ends here. Give it a condition too.")
    return [algebra.apply("where", share, share * condition, ZERO) for condition, share in shares.items()] + own


def _replaceable(
    condition: Expr, crosses: bool, ending: Collection[int], near: Expr, size: Callable[[Expr], float]
) -> list[tuple[bool, int]]:
    """The kinds of jump condition that a user's may replace, the likeliest first. Some fields are `ending` here.

    A condition that `crosses` the interface is on a value, unless it takes only slopes from beyond or a field ends.
    """

    def is_normal(leaf: Field) -> bool:
        normals = algebra.add(map(algebra.normal, leaf.derivative.axes))
        return bool(size(near * normals * algebra.partial(condition, leaf)))

    ranks = {n: (not is_normal(n), n.index % BEYOND not in ending, n.index >= BEYOND) for n in condition.fields}
    leaves = sorted(ranks, key=ranks.__getitem__)
    theirs = [leaf for leaf in leaves if leaf.index >= BEYOND]
    only_slopes = theirs and all(leaf.derivative.order for leaf in theirs)
    on_flux = bool(not crosses or only_slopes or any(leaf.index % BEYOND in ending for leaf in leaves))
    return [(on_flux, leaf.index % BEYOND) for leaf in (leaves if on_flux else theirs or leaves)]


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


def jump_conditions(
    equations: Sequence[Expr], pairs: Points, time: float, lumped: Collection[int], fields: Mapping[int, int]
) -> Jumps:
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
    conditions: Jumps = {side * operand: (False, next((n.index for n in operand.fields), None)) for operand in inner}
    for number, equation in enumerate(equations):
        leaves = [leaf for leaf in derivatives_in_space(equation) if not is_continuous(leaf.operand)]
        factors = [algebra.expand(algebra.partial(equation, leaf), dim) for leaf in leaves]
        if any(_jumps(factor, pairs, time) for factor in factors):  # as a heat capacity that divides it all does
            factors = [factor / factors[0] for factor in factors]
        if any(_jumps(factor, pairs, time) for factor in factors):
            conditions |= {side * leaf.operand: (True, fields.get(number)) for leaf in leaves}
        elif leaves:
            terms = zip(factors, leaves, strict=True)
            flux = algebra.add(algebra.normal(leaf.axis) * f * leaf.operand for f, leaf in terms)
            conditions[flux] = True, fields.get(number)
    return {algebra.expand(condition, dim): kind for condition, kind in conditions.items()}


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
