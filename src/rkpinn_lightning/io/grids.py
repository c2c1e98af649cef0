"""Regular grids on a domain, or on a slice through it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import InputError
from ..geometry import lattice
from ..language import Array, Mask
from ..problem import Problem

MAX_GRID_POINTS = 2**24
_CORNERS: dict[int, list[tuple[int, ...]]] = {
    1: [(0,), (1,)],
    2: [(0, 0), (1, 0), (1, 1), (0, 1)],
    3: [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))],
}
"""The corners of a cell, in VTK's order."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The `ticks` along some `axes` of the bounding box. The other coordinates are those of `origin`."""

    problem: Problem
    axes: tuple[int, ...]
    ticks: tuple[Array, ...]
    origin: Array

    @classmethod
    def of(cls, problem: Problem, counts: Sequence[int], fixed: Mapping[int, float], most_axes: int) -> Self:
        """A grid along the first axes that are not `fixed`. The rest are cut in the middle."""
        bounds, origin = problem.domain.bounds, problem.domain.bounds.mean(axis=1)
        origin[list(fixed)] = list(fixed.values())
        axes = tuple(axis for axis in range(problem.dim) if axis not in fixed)[:most_axes]
        if not axes:
            raise InputError("--slice: every coordinate is fixed. Leave one free.")
        counts = list(counts) * len(axes) if len(counts) == 1 else counts
        if len(counts) != len(axes) or min(counts) < 2 or math.prod(counts) > MAX_GRID_POINTS:
            names = ", ".join(problem.coordinates[axis] for axis in axes)
            raise InputError(
                f"--grid: give one number of points, or one for each of {names}: at least 2, and at most"
                f" {MAX_GRID_POINTS} in all."
            )
        ticks = tuple(np.linspace(bounds[a, 0], bounds[a, 1], n) for a, n in zip(axes, counts, strict=True))
        return cls(problem, axes, ticks, origin)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of ticks along each axis."""
        return tuple(map(len, self.ticks))

    @property
    def names(self) -> list[str]:
        """The coordinates that vary."""
        return [self.problem.coordinates[axis] for axis in self.axes]

    @property
    def place(self) -> str:
        """Where the slice lies, in words. Empty if the grid spans the domain."""
        names = self.problem.coordinates
        cuts = [f"{name} = {self.origin[axis]:.4g}" for axis, name in enumerate(names) if axis not in self.axes]
        return ", ".join([*cuts[:6], "…"] if len(cuts) > 6 else cuts)

    def _placed(self, ticks: Sequence[Array]) -> Array:
        x = np.tile(self.origin, (math.prod(map(len, ticks)), 1))
        x[:, self.axes] = lattice(ticks)
        return x

    def _holds(self, ticks: Sequence[Array]) -> Mask:
        domain = self.problem.domain
        return domain.contains(self._placed(ticks), 1e-9 * domain.shortest)

    @cached_property
    def inside(self) -> Mask:
        """Which points of the whole lattice lie in the domain."""
        return self._holds(self.ticks)

    @cached_property
    def x(self) -> Array:
        """The points (points, dim) in the domain, the last axis fastest."""
        return np.asarray(self._placed(self.ticks)[self.inside])

    def filled(self, values: Array) -> Array:
        """Values (points, ...) at `x` as a table (*shape, ...), with NaN outside the domain."""
        table = np.full((len(self.inside), *values.shape[1:]), np.nan)
        table[self.inside] = values
        return table.reshape(*self.shape, *values.shape[1:])

    def cells(self) -> np.ndarray:
        """The cells whose corners and centre lie in the domain, as rows of indices into `x`."""
        number = np.where(self.inside, np.cumsum(self.inside) - 1, -1).reshape(self.shape)
        offsets = _CORNERS[len(self.axes)]
        windows = [tuple(slice(k, n - 1 + k) for k, n in zip(corner, self.shape, strict=True)) for corner in offsets]
        corners = np.column_stack([number[window].ravel() for window in windows])
        return np.asarray(corners[(corners >= 0).all(axis=1) & self._holds([(t[1:] + t[:-1]) / 2 for t in self.ticks])])
