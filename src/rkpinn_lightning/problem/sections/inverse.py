"""The two halves of an inverse problem: constants to be learnt, and the measurements that fix them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...errors import InputError, check_names
from ...language import Array, Scope
from ...tables import Table

MAX_UNKNOWNS = 50
OPTIONS = ("guess", "bounds")
_DEVIATION = ("sigma", "std", "sd")


@dataclass(frozen=True)
class Unknown:
    """A constant's first guess, and the bounds that it must stay within."""

    guess: float
    low: float = -math.inf
    high: float = math.inf


def bounds_of(unknowns: Mapping[str, Unknown]) -> Array:
    """The lower and the upper bounds of some unknown constants: (2, unknowns)."""
    return np.array([[unknown.low, unknown.high] for unknown in unknowns.values()]).reshape(-1, 2).T


def read_bounds(bounds: object, scope: Scope) -> tuple[float, float]:
    """Read `[low, high]`. A bound may be `null` or `inf`."""
    if not isinstance(bounds, list) or len(bounds) != 2:
        raise InputError("give a guess and two bounds, as in '{guess: 1, bounds: [0, 5]}'.")
    low, high = (
        sign * math.inf if bound is None or str(bound).lstrip("+-") == "inf" else scope.number(bound)
        for sign, bound in zip((-1, 1), bounds, strict=True)
    )
    return low, high


def read_unknown(entry: object, scope: Scope) -> Unknown:
    """Read a first guess, or `{guess: 1, bounds: [0, 5]}`."""
    if not isinstance(entry, Mapping):
        if isinstance(entry, list):
            raise InputError("give a first guess, or bounds too as in '{guess: 1, bounds: [0, 5]}'.")
        return Unknown(scope.number(entry))
    check_names(entry, OPTIONS)
    low, high = read_bounds(entry.get("bounds", [None, None]) if "guess" in entry else None, scope)
    unknown = Unknown(scope.number(entry["guess"]), low, high)
    if not (low < high and low <= unknown.guess <= high):
        raise InputError(f"the guess {unknown.guess:g} must lie in [low, high], here [{low:g}, {high:g}]. Fix one.")
    return unknown


def deviation_columns(fields: Sequence[str]) -> dict[str, list[str]]:
    """The columns that may hold standard deviations, for one field or for all, with their spellings."""
    columns = {f"{name}_sigma": [s for w in _DEVIATION for s in (f"{name}_{w}", f"{w}_{name}")] for name in fields}
    shared = [word for word in _DEVIATION if word not in fields]
    return columns | {shared[0]: shared} if shared else columns


@dataclass(frozen=True, eq=False)
class Observations:
    """Measured `values` (rows, fields) at `x` (rows, dim) and `t` (rows,). NaN means not measured.

    `deviations` (rows, fields) is NaN throughout for a field whose noise is not stated.
    """

    x: Array
    t: Array
    values: Array
    deviations: Array

    @classmethod
    def of(cls, table: Table, x: Array, t: Array, fields: Sequence[str]) -> Self:
        """The measurements in a table, less the rows that have none."""
        absent = np.full(len(t), np.nan)
        values = np.column_stack([table.columns.get(name, absent) for name in fields])
        deviations = np.full_like(values, np.nan)
        shared = [word for word in _DEVIATION if word not in fields]
        for index, name in enumerate(fields):
            column = next((c for c in (f"{name}_sigma", *shared) if c in table.columns), None)
            if column is not None and np.isfinite(table.columns[column]).any():
                deviations[:, index] = table.columns[column]
                if (bad := np.isfinite(values[:, index]) & ~(deviations[:, index] > 0)).any():
                    raise InputError(
                        f"row {table.rows[bad][0]:.0f}, column '{column}': give a standard deviation above 0"
                        f" for every measurement of {name}, or for none."
                    )
        kept = np.isfinite(values).any(axis=1)
        return cls(x[kept], t[kept], values[kept], deviations[kept])

    def earliest(self, share: float, least: int) -> Self:
        """A copy in which only the earliest `share` of the rows, and at least `least` rows, count as measured."""
        last = np.sort(self.t)[min(len(self.t), max(least, math.ceil(share * len(self.t)))) - 1]
        return replace(self, values=np.where((self.t <= last)[:, None], self.values, np.nan))

    @property
    def measured(self) -> np.ndarray:
        """Which cells of `values` hold a measurement."""
        return np.isfinite(self.values)
