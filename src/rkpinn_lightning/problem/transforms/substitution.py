"""The basic transforms, from which the others are built: copies with other parts, expressions or values."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from ...language import Expr, Span, Variables, algebra
from ..statement import Statement

Posed = TypeVar("Posed", bound=Statement)


def modified(problem: Posed, **changes: Any) -> Posed:
    """A copy of a problem with other values for some fields of its `Statement`, or for its `features`.

    Cached properties are worked out afresh. Only `singularities` that have been found are kept, since they belong to
    the problem as it was posed, and a new form of its equations could suggest corners that are not singular.
    """
    kind = type(problem)
    if unknown := [name for name in changes if name not in vars(problem) and not hasattr(kind, name)]:
        raise TypeError(f"a problem has no '{unknown[0]}'")
    cached = {name for name in vars(problem) if isinstance(getattr(kind, name, None), cached_property)}
    stale = cached - {"singularities"}
    other = object.__new__(kind)
    vars(other).update({name: value for name, value in vars(problem).items() if name not in stale}, **changes)
    return other


def map_expressions(problem: Posed, change: Callable[[Expr], Expr], **changes: Any) -> Posed:
    """A problem with a change made to every equation, condition, start, monitor and exact solution."""
    changes["equations"] = list(map(change, problem.equations))
    for name in ("boundary", "interfaces", "integrals"):
        changes[name] = [part.changed(change) for part in getattr(problem, name)]
    for name in ("initial", "guess", "monitors", "exact"):
        changes[name] = {key: change(expr) for key, expr in getattr(problem, name).items()}
    return modified(problem, **changes)


def with_leaves(problem: Posed, **changes: Any) -> Posed:
    """A problem with other `leaves` or `fixed` throughout. Features that were found are kept, unless they may move."""
    data = (part for condition in problem.conditions for part in algebra.data_in(condition, guarded=True))
    may_move = (part.uses(*algebra.ADJUSTABLE) and part.uses("coordinate", "time") for part in data)
    if "features" in vars(problem) and not any(may_move):
        changes["features"] = vars(problem)["features"]
    return map_expressions(problem, modified(problem, **changes).at_current_values, **changes)


def isolate(problem: Posed, expr: Expr, time: Span | None = None) -> Posed:
    """A problem whose only data are one expression, so that its `features` are that expression's. It cannot be solved.

    `time` gives the range of t, if that is not the problem's own.
    """
    variables = Variables(problem.domain.bounds, time) if time else problem.variables
    return modified(problem, variables=variables, equations=[expr], initial={}, boundary=[], integrals=[])
