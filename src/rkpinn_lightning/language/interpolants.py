"""Functions that interpolate a table. SciPy fits them, and torch evaluates them, so that autograd can see through.

Past a table's range its last values hold. That only keeps an iteration going: `tabulated.py` reports any such use.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .arrays import SLACK, Array, Mask

DEGREES = {"previous": 0, "linear": 1, "cubic": 3}
MOST_RADIAL = 4000  # rows of a scattered cubic table, whose fit takes a dense matrix
_TICKS = {2: 160, 3: 32}  # along each axis of the grid that stands in for a scattered table of 2 or 3 arguments
_TOLERANCE = 1e-2  # the most by which a spline on that grid may miss the table's values, as a share of their range


class Interpolant(ABC):
    """A function with a `name`, of piecewise polynomials of a `degree`. `axes` holds ticks that cover its range."""

    name: str
    degree: int
    axes: list[Array]
    gridded: bool

    @abstractmethod
    def _inside(self, args: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        """A derivative at points that lie within the range of each argument."""

    def __call__(self, args: Sequence[Tensor], taken: Sequence[int] = ()) -> Tensor:
        """The function, differentiated once with respect to each argument in `taken`."""
        held = [arg.clamp(ticks[0], ticks[-1]) for arg, ticks in zip(args, self.axes, strict=True)]
        values = self._inside([arg.nan_to_num() for arg in held], [taken.count(k) for k in range(len(args))])
        for k in set(taken):
            values = torch.where((held[k] - args[k]).abs() <= SLACK * np.ptp(self.axes[k]), values, 0.0)
        return reduce(torch.add, (0 * arg for arg in held), values)  # NaN stays NaN

    def misses(self, points: Array, slack: float = SLACK) -> Mask:
        """Which points (..., arguments) lie outside the range, by more than a share of it."""
        low, high = np.array([ticks[[0, -1]] for ticks in self.axes]).T
        return np.asarray((np.abs(points - (low + high) / 2) > (high - low) * (0.5 + slack)).any(axis=-1))

    def on_grid(self, taken: tuple[int, ...] = ()) -> Array:
        """A derivative at every combination of the ticks."""
        if taken not in self._grids:
            self._grids[taken] = self(torch.meshgrid(*map(torch.tensor, self.axes), indexing="ij"), taken).numpy()
        return self._grids[taken]

    @cached_property
    def _grids(self) -> dict[tuple[int, ...], Array]:
        return {}


class Gridded(Interpolant):
    """A product of splines through `values` at every combination of the ticks on some `axes`."""

    gridded = True

    def __init__(self, name: str, axes: list[Array], values: Array, degree: int) -> None:
        self.name, self.axes, self.degree = name, axes, degree
        self._values: dict[tuple[int, ...], Array] = {(): values}
        if degree == 3:  # Hermite's form needs the derivatives at the ticks, along every set of axes
            from scipy.interpolate import CubicSpline

            for k, ticks in enumerate(axes):
                slopes = {(*key, k): CubicSpline(ticks, v, axis=k)(ticks, 1) for key, v in self._values.items()}
                self._values.update(slopes)

    def _inside(self, args: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        factors, total = [self._factors(*each) for each in zip(self.axes, args, orders, strict=True)], 0 * args[0]
        for terms in itertools.product(*factors):
            indices, slopes, weights = zip(*terms, strict=True)
            table = torch.as_tensor(self._values[tuple(np.flatnonzero(slopes).tolist())], device=total.device)
            total = total + reduce(torch.mul, weights, table[indices])
        return total

    def _factors(self, ticks: Array, x: Tensor, order: int) -> list[tuple[Tensor, bool, Tensor]]:
        """Along one axis: the ticks that count, whether it is their derivative that does, and their weights."""
        places = torch.as_tensor(ticks, device=x.device)
        if self.degree == 0:
            return [(torch.bucketize(x.contiguous(), places[1:], right=True), False, 0 * x + (order == 0))]
        cell = torch.bucketize(x.contiguous(), places[1:-1], right=True)
        size = places[cell + 1] - places[cell]
        s, found = (x - places[cell]) / size, []
        for end, slope, series in _SHAPES[self.degree]:
            powers = np.polynomial.polynomial.polyder(series, order).tolist()
            weight = reduce(lambda total, c: total * s + c, reversed(powers), 0 * s)
            found.append((cell + end, slope, weight * size ** (slope - order)))
        return found


_SHAPES = {
    1: [(0, False, [1, -1]), (1, False, [0, 1])],
    3: [(0, False, [1, 0, -3, 2]), (0, True, [0, 1, -2, 1]), (1, False, [0, 0, 3, -2]), (1, True, [0, 0, -1, 1])],
}
"""For each degree: an end of a cell, whether its derivative is meant, and the power series of its weight."""


class Scattered(Interpolant):
    """`values` at any `points` (rows, arguments). Its range is their convex hull.

    It is linear on Delaunay's triangles. Or it is the smoothest cubic spline through the points, tabulated on a grid
    since that is a thousand times faster. Each argument is measured in shares of its own range.
    """

    gridded = False

    def __init__(self, name: str, points: Array, values: Array, degree: int) -> None:
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

        self.name, self.degree, self._low, self._sides = name, degree, points.min(axis=0), np.ptp(points, axis=0)
        self.axes = [np.linspace(a.min(), a.max(), _TICKS[points.shape[1]]) for a in points.T]
        unit = (points - self._low) / self._sides
        try:
            self._hull = ConvexHull(unit).equations
        except QhullError:
            raise InputError("the points lie on a line or in a plane. Tabulate it against fewer arguments.") from None
        if degree == 1:
            self._mesh, self._nearest = Delaunay(unit), KDTree(unit)
            corners, affine = self._mesh.simplices, np.column_stack([unit, np.ones(len(unit))])
            planes = (np.linalg.pinv(affine[corners]) @ values[corners, None])[..., 0]
            self._planes = np.vstack([planes, np.column_stack([0 * unit, values])])  # then those outside the hull
            return
        grid = (np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1) - self._low) / self._sides
        smooth = RBFInterpolator(unit, values, kernel="cubic")(grid.reshape(-1, unit.shape[1]))
        self._spline = Gridded(name, self.axes, smooth.reshape(grid.shape[:-1]), degree)
        if np.abs(self._spline(list(torch.tensor(points.T))).numpy() - values).max() > _TOLERANCE * np.ptp(values):
            raise InputError("the values are too rough or too crowded for a smooth surface. Use 'linear'.")

    def misses(self, points: Array, slack: float = SLACK) -> Mask:
        unit = (points - self._low) / self._sides
        return np.asarray((unit @ self._hull[:, :-1].T + self._hull[:, -1] > slack).any(axis=-1))

    def _inside(self, args: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        if self.degree == 3:
            return self._spline._inside(args, orders)
        x = torch.stack(list(args), dim=-1).reshape(-1, len(args))
        x = (x - x.new_tensor(self._low)) / x.new_tensor(self._sides)
        places = x.detach().cpu().numpy()
        if (outside := (which := self._mesh.find_simplex(places)) < 0).any():
            which[outside] = len(self._mesh.simplices) + self._nearest.query(places[outside])[1]
        planes, axis = x.new_tensor(self._planes[which]), int(np.argmax(orders))
        if sum(orders):
            slopes = (planes[:, axis] / self._sides[axis]).view(args[0].shape)
            return slopes if sum(orders) == 1 else torch.zeros_like(slopes)
        return ((x * planes[:, :-1]).sum(dim=1) + planes[:, -1]).view(args[0].shape)


def interpolate(name: str, points: Array, values: Array, degree: int) -> Interpolant:
    """The function through some `values` at distinct `points` (rows, arguments), which may be in any order."""
    axes, where = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
    if math.prod(shape := tuple(map(len, axes))) == len(values):
        grid = np.empty(shape)
        grid[where] = values
        return Gridded(name, list(axes), grid, degree)
    if degree == 0 or len(axes) not in _TICKS:
        why = "'previous' needs a full grid" if degree == 0 else "scattered points may have at most 3 arguments"
        raise InputError(f"{why}. Give a row for every combination of the arguments' values.")
    if degree == 3 and len(values) > MOST_RADIAL:
        raise InputError(f"a scattered cubic table may have {MOST_RADIAL} rows. Use 'linear', or a full grid.")
    return Scattered(name, points, values, degree)
