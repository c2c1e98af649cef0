"""Reading equations that differ from region to region, and the conditions on the interfaces between regions."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ...errors import InputError, check_names, located
from ...language import ONE, ZERO, Derivative, Expr, Field, algebra, apply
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
    for name in sorted(entries, key=lambda name: name not in reader.regions):
        check_names([name], [*reader.regions, REST], "region")
        with located(name):
            test = left * (reader.scope.scalar(name) if name in reader.regions else ONE)
            written = [time_first(e) for source in listed(entries[name]) for e in reader.deferring.equation(source)]
            held = [{n.index for n in algebra.expand(each, dim).fields} - set(reader.scope.lumped) for each in written]
            if sum(map(bool, held)) != len(set().union(*held)):
                raise InputError("a region needs one equation for each field that its equations hold. Change them.")
            pairs = pair_equations([algebra.expand(each, dim) for each in written], reader.scope.lumped, dim)
            scalar += [each for number, each in enumerate(written) if number not in pairs]
            for number, field in pairs.items():
                joined.setdefault(field, {})[test] = _oriented(reader, written[number], field)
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
            size = _leading(reader, whole[-1], field)[0]  # so that the equation is of one size everywhere
            whole[-1] += apply("where", reader.habitats[field], ZERO, size * algebra.field(field))
    return [*whole, *scalar]


def _leading(reader: Names, equation: Expr, field: int) -> tuple[float, Derivative]:
    """The size, with its sign, of a field's highest derivative in an equation, and that derivative."""
    whole = algebra.expand(equation, reader.domain.dim)
    own = [leaf for leaf in whole.fields if leaf.index == field] or whole.fields
    highest = max(own, key=lambda leaf: (leaf.derivative.order > 1, leaf.derivative.time))
    slope = algebra.partial(whole, highest)
    slope = algebra.substitute(slope, dict.fromkeys([*slope.fields, *slope.find(algebra.Integral)], ONE))
    mean = float(evaluate_on(slope, reader.domain.interior(1024, [0])).nanmean().nan_to_num()) or 1.0
    return mean * highest.derivative.size(1 / reader.domain.sides, reader.variables.duration), highest.derivative


def _oriented(reader: Names, equation: Expr, field: int) -> list[Expr]:
    """What stands outside the divergence, and then each part of the flux, with the signs of u_t - div(k*grad(u))."""
    dim, leaves = reader.domain.dim, derivatives_in_space(equation)
    inner = {each.operand for leaf in leaves for each in derivatives_in_space(leaf.operand)}
    factors = {leaf: algebra.partial(equation, leaf) for leaf in leaves if leaf.operand not in inner}
    if any(factor.uses("field", "deferred", "coordinate") for factor in factors.values()):
        raise InputError("a factor that varies stands outside a derivative. Write it as a flux, as in div(k*grad(T)).")
    flux = [algebra.add(f * leaf.operand for leaf, f in factors.items() if leaf.axis == axis) for axis in range(dim)]
    size, highest = _leading(reader, equation, field)
    sign = -1 if (size > 0) == (highest.order > 1) else 1
    return [sign * part for part in (algebra.substitute(equation, dict.fromkeys(factors, ZERO)), *flux)]


def read_interfaces(reader: Names) -> Iterator[GivenInterface]:
    """The user's conditions between two regions, as in `steel to rest`, or on a plane, as in `x == 0`."""
    entries, scope = dict(reader.entries("interfaces")), replace(reader.scope, two_sided=True)
    named = {word: scope.scalar(word) for key in entries for word in key.split() if word in reader.regions}
    named = {REST: algebra.product([1 - region for region in named.values()])} | named
    for key, entry in entries.items():
        with located(f"problem.interfaces.{key}"):
            if found := re.fullmatch(r"(\w+) +to +(\w+)", key):
                check_names(found.groups(), [*reader.regions, REST], "region")
                sides = [named[name] for name in found.groups()]
            elif key.count("==") == 1:
                sides = [scope.scalar(key.replace("==", sign)) for sign in ("<", ">")]
            else:
                raise InputError("name two regions, as in 'steel to rest', or a place, as in 'x == 0'.")
            conditions = [part for source in listed(entry) or [None] for part in scope.equation(source)]
            if any(each.uses("integral") or not each.find(Field) for each in conditions):
                raise InputError("each condition must hold a field, and no integral. Rewrite it.")
        yield GivenInterface(key, sides[0], sides[1], conditions)
