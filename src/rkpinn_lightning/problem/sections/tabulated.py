"""The section `tables`: reading tabulated functions, finding their kinks, and seeing that they are used in range."""

import heapq
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...errors import InputError, check_names, located
from ...language import SLACK, Array, Expr, Variables, algebra
from ...language.interpolants import DEGREES, Gridded, Interpolant, interpolate
from ...tables import Source, Table, Wanted, long_form, read_tables
from ...tables.source import KEYS

MAX_ROWS, MAX_ARGUMENTS = 10**6, 4
_SIGNATURE = re.compile(r"\s*(\w+)\s*\(([^()]*)\)\s*")
_ROUND_OFF = 1e-12  # a bend below this share of the range of a table's values is no kink
# Where only n kinks can be followed, a bend below _CURVATURE/n² of that range is left out, since a smooth curve would
# bend as much between n points. Not tuned.
_CURVATURE = 4.0


def signature(key: str) -> tuple[str, list[str]] | None:
    """The name and the arguments in text such as `k(x, T)`."""
    if not (found := _SIGNATURE.fullmatch(key)):
        return None
    return found[1], [part.strip() for part in found[2].split(",")] if found[2].strip() else []


def check_signature(name: str, arguments: Sequence[str], most: int, example: str) -> None:
    """Refuse a function that has no arguments or too many, or that repeats a name."""
    if not 1 <= len(arguments) <= most or len({name, *arguments}) <= len(arguments):
        raise InputError(
            f"name the function and 1 to {most} different arguments, as in '{example}'. Inside YAML's {{ }}, quote a"
            " name that holds a comma."
        )


def read_function(
    key: str, entry: object, variables: Variables, fields: Sequence[str], number: Callable[[Any], float]
) -> tuple[Interpolant, list[str], Table]:
    """The function that one entry describes, the names of its arguments, and the table that it interpolates."""
    name, arguments = signature(key) or (key, [])
    check_signature(name, arguments, MAX_ARGUMENTS, "air(t): air.csv")
    options = long_form(entry)
    check_names(arguments, [*variables.leaves, *fields], "argument")
    check_names(options, (*KEYS, "interpolation"))
    check_names([kind := str(options.pop("interpolation", None) or "linear")], DEGREES, "interpolation")
    if not isinstance(table := options.get("file"), Table):
        table = _read(Source.of(options, number), arguments, name)
    with located(table.path or "table"):
        known = np.isfinite(table.columns[name])
        rows = np.column_stack([table.columns[column][known] for column in (*arguments, name)])
        rows, first = np.unique(rows, axis=0, return_index=True)
        if (twice := (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1)).any():
            a, b = sorted(table.rows[known][first[twice.argmax() :][:2]])
            raise InputError(
                f"rows {a:.0f} and {b:.0f} give two values at one place. Keep one. For steps, use 'interpolation:"
                " previous'."
            )
        if len(rows) < 2 or not np.ptp(rows[:, :-1], axis=0).all():
            raise InputError(f"each argument needs two different values at which '{name}' is given. Add rows.")
        return interpolate(name, rows[:, :-1], rows[:, -1].copy(), DEGREES[kind]), arguments, table


def _read(source: Source, arguments: list[str], name: str) -> Table:
    required = {each: ["t", "time"] if each == "t" else [each] for each in arguments}
    table = next(read_tables(Wanted(required, [name], (), source)))
    if name not in table.columns:
        raise InputError(f"{source.file}: no column '{name}'. Name it so, or give its title in 'columns'.")
    if len(table.rows) > MAX_ROWS:
        raise InputError(f"{source.file}: the table has over {MAX_ROWS:,} rows. Thin it out.")
    return table


def tables_in(exprs: Iterable[Expr]) -> list[algebra.Tabulated]:
    """Each use of a table in some expressions."""
    nodes = (node for expr in exprs for node in expr.find(algebra.Tabulated))
    return list(dict.fromkeys(algebra.tabulated(node.function, node.args) for node in nodes))


def in_use(expr: Expr, use: Expr) -> Expr:
    """A test that holds wherever a table's value counts: not in the idle branch of a `where`."""
    tests: dict[Expr, Expr] = {}
    for node in expr.nodes:
        inner = [tests[arg] for arg in node.args]
        if node.op == "table" and tables_in([node])[-1] is use:
            tests[node] = algebra.ONE
        elif node.op == "where":
            tests[node] = inner[0] + algebra.apply("where", node.args[0], *inner[1:])
        else:
            tests[node] = algebra.add(inner)
    return tests[expr]


def out_of_range(expr: Expr, values: Callable[[list[Expr]], Array], fields: bool, slack: float = SLACK) -> str | None:
    """A sentence on the first table that is used outside its range, among those with `fields` for arguments or without.

    `values` gives some expressions (..., expressions) wherever `expr` is used.
    """
    for use in tables_in([expr]):
        if fields != use.uses("field", "unknown", "integral"):
            continue
        function, test = use.function, in_use(expr, use)
        known = fields or not test.uses("field", "integral")
        rows = values([*use.args, test if known else algebra.ONE]).reshape(-1, 1 + len(use.args))
        points = rows[rows[:, -1] != 0, :-1]
        if len(missed := points[function.misses(points, slack)]):
            low, high = np.array([ticks[[0, -1]] for ticks in function.axes]).T
            worst = missed[(np.abs(missed - (low + high) / 2) / (high - low)).max(axis=1).argmax()]
            covered = " by ".join(f"[{a:g}, {b:g}]" for a, b in zip(low, high, strict=True))
            return (
                f"{function.name}({', '.join(f'{value:.6g}' for value in worst)}) is needed, but its table covers"
                f" {covered if function.gridded else 'the convex hull of its points'} only. Add rows to the table."
            )
    return None


@lru_cache(maxsize=64)
def kinks(function: Interpolant, axis: int, most: int) -> Array:
    """The ticks of one argument at which a table bends or jumps, or at `most` so many that matter most.

    They are chosen by the Douglas–Peucker algorithm, so a spike among a million rows is found.
    """
    ticks, values = function.axes[axis], np.moveaxis(function.on_grid(), axis, 0).reshape(len(function.axes[axis]), -1)
    span = np.ptp(values)
    if function.degree == 0:
        rises = np.abs(np.diff(values, axis=0)).max(axis=1)
        return np.sort(ticks[1:][np.argsort(-rises, kind="stable")[: min(most, np.count_nonzero(rises))]])

    def farthest(first: int, last: int) -> tuple[float, int, int, int]:
        shares = (ticks[first:last, None] - ticks[first]) / (ticks[last] - ticks[first])
        gaps = np.abs(values[first:last] - values[first] - shares * (values[last] - values[first])).max(axis=1)
        return -float(gaps.max()), first + int(gaps.argmax()), first, last

    least = span * (_ROUND_OFF if len(ticks) <= most + 2 else _CURVATURE / most**2)
    pending, kept = [farthest(0, len(ticks) - 1)], list[int]()
    while len(kept) < most and -pending[0][0] > least:
        _, middle, first, last = heapq.heappop(pending)
        kept.append(middle)
        heapq.heappush(pending, farthest(first, middle))
        heapq.heappush(pending, farthest(middle, last))
    return np.sort(ticks[kept])


def staircase(argument: Expr, places: Array) -> Expr:
    """An expression that steps up as an argument reaches each of some places."""
    ticks = np.append(places[0] - max(1.0, abs(places[0])), places)
    return algebra.tabulated(Gridded("", [ticks], np.arange(len(ticks), dtype=float), 0), [argument])
