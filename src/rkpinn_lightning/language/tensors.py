"""Vectors and tensors of the second order, as nested tuples of expressions, and their algebra.

On a body of revolution a tensor is 3 × 3, and its third index is the hoop direction. A vector has no such component.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from ..errors import InputError
from . import algebra
from .algebra import ONE, ZERO, Expr

Value: TypeAlias = "Expr | tuple[Value, ...]"
"""A scalar, a vector with one component for each coordinate, or a tensor as its rows."""

KINDS = ("a scalar", "a vector", "a tensor")
_EXAMPLES = (
    "u[1], div(u), trace(s) or dot(a, b)",
    "grad(T), [a, b] or a field under 'vectors'",
    "grad(u) or a*identity",
)


def rank(value: Value) -> int:
    """The number of indices."""
    return 1 + rank(value[0]) if isinstance(value, tuple) else 0


def of_rank(value: Value, wanted: int) -> Any:
    """A value, which is refused unless it has so many indices."""
    if rank(value) != wanted:
        raise InputError(f"{KINDS[rank(value)]} stands where {KINDS[wanted]} is needed, such as {_EXAMPLES[wanted]}.")
    return value


def components(value: Value) -> list[Expr]:
    """Every scalar in a value, row by row."""
    return [each for part in value for each in components(part)] if isinstance(value, tuple) else [value]


def each(function: Callable[..., Expr], *values: Value) -> Value:
    """A function of scalars, applied component by component. A scalar is the same for all the components."""
    if not (sized := [value for value in values if isinstance(value, tuple)]):
        return function(*values)
    parts = ((value[k] if isinstance(value, tuple) else value for value in values) for k in range(len(sized[0])))
    return tuple(each(function, *part) for part in parts)


def alike(values: list[Value]) -> list[Value]:
    """Values that are to be added or compared. A lone 0 has any shape, and so has a scalar on a line."""
    ranks = sorted({rank(value) for value in values if value is not ZERO})
    if ranks[1:] and any(len(components(value)) > 1 for value in values):
        by = "identity" if ranks[-1] == 2 else "a direction, such as normal"
        fix = "Give each term the same number of indices." if ranks[0] else f"Multiply the scalar by {by}."
        raise InputError(f"{KINDS[ranks[0]]} and {KINDS[ranks[-1]]} cannot be added or set equal. {fix}")
    return values


def total(values: list[Value]) -> Value:
    """The sum of values of one shape."""
    return each(lambda *terms: algebra.add(terms), *alike(values))


def square(size: int, entry: Callable[[int, int], Expr]) -> Value:
    """The tensor with some entries, by row and column."""
    return tuple(tuple(entry(i, j) for j in range(size)) for i in range(size))


def identity(size: int) -> Value:
    """The unit tensor."""
    return square(size, lambda i, j: ONE if i == j else ZERO)


def transpose(a: Value) -> Value:
    """aᵀ."""
    return tuple(zip(*of_rank(a, 2), strict=True))


def trace(a: Value) -> Expr:
    """The sum of the diagonal."""
    return algebra.add(row[i] for i, row in enumerate(of_rank(a, 2)))


def dot(a: Any, b: Any) -> Value:
    """The sum over the last index of one value and the first of another."""
    if rank(a) == 2:
        return tuple(dot(row, b) for row in a)
    return total([each(Expr.__mul__, x, y) for x, y in zip(a, b, strict=False)])


def cross(a: Any, b: Any, product: Callable[[Any, Expr], Expr] = Expr.__mul__) -> Value:
    """a × b, which in a plane is a scalar."""
    if len(a) not in (2, 3):
        raise InputError("cross and curl need two or three dimensions. Write the components out.")
    parts = tuple(product(a[i], b[j]) - product(a[j], b[i]) for i, j in ((1, 2), (2, 0), (0, 1)) if max(i, j) < len(a))
    return parts if parts[1:] else parts[0]


FUNCTIONS: dict[str, tuple[int, Callable[..., Value]]] = {
    "transpose": (1, transpose),
    "sym": (1, lambda a: each(lambda x, y: x if x is y else (x + y) / 2, a, transpose(a))),
    "trace": (1, trace),
    "ddot": (2, lambda a, b: trace(dot(transpose(a), of_rank(b, 2)))),
}
"""The functions of tensors alone, each with its number of arguments."""
