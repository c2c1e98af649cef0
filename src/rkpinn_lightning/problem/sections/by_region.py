"""Reading equations that differ from region to region, and the conditions on the interfaces between regions."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...errors import InputError, check_names, located
from ...language import ONE, ZERO, Derivative, Expr, Field, algebra
from ...language.algebra import apply
from ...language.evaluation import evaluate_on
from ..interfaces import GivenInterface, derivatives_in_space, pair_equations, time_first
from .naming import Names, listed

REST = "rest"


def joined_by_region(reader: Names, entries: Mapping[str, Any]) -> list[Expr]:
    """One equation for each field, whose derivatives are deferred. Its flux is that of each region in turn.

    So the fluxes, as they are written, are continuous. Where regions overlap, the first that is listed holds. A field
    is zero where it has no equation, and the reader learns its `habitats`.
    """
    dim, left, scalar, joined = reader.domain.dim, ONE, list[Expr](), dict[int, dict[Expr, list[Expr]]]()
    check_names(entries, [*reader.regions, REST], "region")
    equations = {name: _read(reader, name, entries[name]) for name in sorted(entries, key=lambda name: name == REST)}
    outer = (leaf for written in equations.values() for each in written for leaf in derivatives_in_space(each))
    diffused = {inner.operand for leaf in outer for inner in derivatives_in_space(leaf.operand)}
    for name, written in equations.items():
        test = left * (reader.scope.scalar(name) if name in reader.regions else ONE)
        pairs = pair_equations([algebra.expand(each, dim) for each in written], reader.scope.lumped, dim)
        scalar += [_unmarked(each) for number, each in enumerate(written) if number not in pairs]
        for number, field in pairs.items():
            with located(name):
                joined.setdefault(field, {})[test] = _rest_and_flux(reader, written[number], field, diffused)
        left = left - test
    if evaluate_on(left, reader.domain.interior(2**14, [0])).any():
        raise InputError(f"some of the domain has no equation. Add '{REST}'.")
    whole = []
    for field, regions in joined.items():
        own = ([apply("where", test, part, ZERO) for part in parts] for test, parts in regions.items())
        rest, *flux = map(algebra.add, zip(*own, strict=True))
        whole.append(algebra.add([rest, *(algebra.deferred(f, k) for k, f in enumerate(flux) if f is not ZERO)]))
        if len(regions) < len(entries):
            reader.habitats[field] = algebra.add(regions)
            whole[-1] += apply("where", reader.habitats[field], ZERO, _size(reader, whole[-1]) * algebra.field(field))
    return [*whole, *scalar]


def _read(reader: Names, name: str, entry: object) -> list[Expr]:
    """The equations of one region. In them a weight marks div(u), which unlike u_x is a flux."""
    with located(name):
        written = [time_first(part) for source in listed(entry) or [None] for part in reader.deferring.equation(source)]
        leaves = [algebra.expand(each, reader.domain.dim).fields for each in written]
        held = [{leaf.index for leaf in own} - set(reader.scope.lumped) for own in leaves]
        if sum(map(bool, held)) != len(set().union(*held)):
            raise InputError("a region needs one equation for each field that its equations hold. Change them.")
        if reader.spec.get("complex") or any(leaf.derivative.order > 2 for own in leaves for leaf in own):
            raise InputError("equations by region must be real and of order 2 at most. Write one, with where(...).")
    return written


def _unmarked(expr: Expr) -> Expr:
    return algebra.throughout(expr, lambda part: algebra.substitute(part, {algebra.WEIGHT: ONE}))


def _rest_and_flux(reader: Names, equation: Expr, field: int, diffused: Collection[Expr]) -> list[Expr]:
    """What stands outside the divergence, and then each part of the flux, with the signs of u_t - div(k*grad(u)).

    A plain slope such as u_x is no flux, unless it is a pressure's: that of a field that is not `diffused`, in an
    equation of second order.
    """
    dim, leaves = reader.domain.dim, derivatives_in_space(equation)
    second_order = any(derivatives_in_space(leaf.operand) for leaf in leaves)
    leaves = [n for n in leaves if not isinstance(n.operand, Field) or (second_order and n.operand not in diffused)]
    factors = {leaf: algebra.partial(equation, leaf) for leaf in leaves}
    if any(factor.uses("field", "deferred", "coordinate") for factor in factors.values()):
        raise InputError("a factor that varies stands outside a derivative. Write it as a flux, as in div(k*grad(T)).")
    flux = [algebra.add(f * leaf.operand for leaf, f in factors.items() if leaf.axis == axis) for axis in range(dim)]
    whole = algebra.expand(_unmarked(equation), dim)
    rates = [algebra.partial(whole, algebra.field(field, Derivative(time=order))) for order in (2, 1)]
    diffusivity = -algebra.add(algebra.partial(whole, algebra.field(field, Derivative((k, k)))) for k in range(dim))
    sign = _sign(reader, [*rates, diffusivity, *([] if second_order else factors.values())])
    return [sign * _unmarked(part) for part in (algebra.substitute(equation, dict.fromkeys(factors, ZERO)), *flux)]


def _sign(reader: Names, coefficients: Sequence[Expr]) -> Expr:
    """The sign of the first coefficient that has one sign whatever the solution, or else that of the first as it is."""
    coefficients = [each for each in coefficients if each is not ZERO] or [ONE]
    for each in (each for each in coefficients if not each.uses("field", "integral")):
        signs = evaluate_on(each, reader.domain.interior(1024, [0]), reader.variables.times([0, 0.5, 1])).sign()
        if abs(sign := float(signs.min() + signs.max())) >= 1:
            return algebra.constant(math.copysign(1, sign))
    return coefficients[0] / apply("sqrt", coefficients[0] ** 2)  # `sign` would be taken for a moving interface


def _size(reader: Names, equation: Expr) -> float:
    """About the largest coefficient of an equation, with each derivative taken over the whole domain or time span."""
    whole, sizes = algebra.expand(equation, reader.domain.dim), [0.0]
    ones = dict.fromkeys([*whole.fields, *whole.find(algebra.Integral)], ONE)
    for leaf in whole.fields:
        slope = algebra.substitute(algebra.partial(whole, leaf), ones)
        mean = float(evaluate_on(slope, reader.domain.interior(256, [0])).abs().nanmean())
        sizes.append(mean * leaf.derivative.size(1 / reader.domain.sides, reader.variables.duration))
    return max(sizes) or 1.0


def read_interfaces(reader: Names) -> Iterator[GivenInterface]:
    """The user's conditions between two regions, as in `steel to rest`, or on a plane, as in `x == 0`."""
    entries, scope = dict(reader.entries("interfaces")), replace(reader.scope, two_sided=True)
    own = reader.spec["equations"] if isinstance(reader.spec["equations"], dict) else reader.regions
    named = {name: scope.scalar(name) for name in reader.regions}
    named = {REST: algebra.product([1 - named[name] for name in own if name in named])} | named
    for key, entry in entries.items():
        with located(f"problem.interfaces.{key}"):
            if found := re.fullmatch(r"(\w+) +to +(\w+)", key):
                check_names(found.groups(), [*reader.regions, REST], "region")
                sides = [named[name] for name in found.groups()]
            elif key.count("==") == 1:
                sides = [scope.scalar(key.replace("==", sign)) for sign in ("<", ">")]
            else:
                raise InputError("name two regions, as in 'steel to rest', or a place, as in 'x == 0'.")
            sources = listed(entry) or [None]  # the text is asked, since a factor of 0 would hide an `other`
            conditions = {part: bool(re.search(r"\bother *\(", str(s))) for s in sources for part in scope.equation(s)}
            if any(each.uses("integral") or not each.find(Field) for each in conditions):
                raise InputError("each condition must hold a field, and no integral. Rewrite it.")
        yield GivenInterface(key, sides[0], sides[1], conditions)
