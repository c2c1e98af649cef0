"""Which fields are the components of a vector, by the way in which the equations use them."""

from collections.abc import Iterator, Sequence
from itertools import count

from ..language import Expr, algebra, components
from .problem import Problem


def vector_fields(problem: Problem) -> dict[str, tuple[Expr, ...]]:
    """A problem's vector fields by name: any that `define` names, as in `U: [u, v]`, and any other velocity.

    A velocity is a set of fields whose divergence an equation holds, or which carry a field along.
    """
    fields = [algebra.field(index) for index in range(len(problem.fields))]
    found: dict[tuple[Expr, ...], str] = {}
    for name, value in problem.scope.names.items():
        if isinstance(value, tuple) and set(value) <= set(fields):
            found.setdefault(tuple(components(value)), name)
    taken = {*problem.scope.names, *problem.quantities}
    names = (name for k in count(1) if (name := f"velocity{k if k > 1 else ''}") not in taken)
    for equation in problem.equations if problem.dim > 1 else ():
        for velocity in _velocities(equation, fields, problem.dim):
            if not any(set(velocity) & set(other) for other in found):
                found[velocity] = next(names)
    return {name: vector for vector, name in found.items()}


def _velocities(equation: Expr, fields: Sequence[Expr], dim: int) -> Iterator[tuple[Expr, ...]]:
    # The coefficient of each first derivative in space, by field and axis.
    gradients = {field: [algebra.differentiate(field, axis, dim) for axis in range(dim)] for field in fields}
    factors = {field: [algebra.partial(equation, slope) for slope in slopes] for field, slopes in gradients.items()}
    # In a divergence each component is differentiated along its own axis alone.
    along_one = {field: row for field, row in factors.items() if row.count(algebra.ZERO) == dim - 1}
    yield from _alike(along_one, dim)
    for carried in factors.values():
        yield from _alike({field: [algebra.partial(factor, field) for factor in carried] for field in fields}, dim)


def _alike(factors: dict[Expr, list[Expr]], dim: int) -> Iterator[tuple[Expr, ...]]:
    """Sets of fields, one for each axis, that have the same coefficient there. In a curl the signs differ."""
    for factor in dict.fromkeys(row[0] for row in factors.values() if row[0] is not algebra.ZERO):
        axes = [[field for field, row in factors.items() if row[axis] is factor] for axis in range(dim)]
        if all(len(found) == 1 for found in axes) and len(vector := tuple(dict.fromkeys(f for (f,) in axes))) == dim:
            yield vector
