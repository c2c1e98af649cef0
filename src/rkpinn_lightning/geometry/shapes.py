"""Boxes, balls and polygons, each described by maps from the unit cube."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import torch

from ..errors import InputError
from ..language import Expr, algebra
from ..language.algebra import apply, coordinate
from ..language.variables import Array, Mask, axis_names

_ROUNDING = 1e-15  # of the largest coordinate


class Side(NamedTuple):
    """A side of a box: the `axis` across it, and the `end` of that axis, 0 for the lower and 1 for the upper."""

    axis: int
    end: int


@dataclass(frozen=True, eq=False)
class Face:
    """A smooth piece of a boundary.

    `place` maps uniform variates (points, dim) to uniformly spread points and their outward
    normals. An `inner` face lies between two materials. A face that is a whole `side` of the bounding box says which.
    """

    names: tuple[str, ...]
    measure: float
    place: Callable[[Array], tuple[Array, Array]]
    make_level: Callable[[], Expr]
    inner: bool = False
    side: Side | None = None

    def as_interface(self) -> "Face":
        """A copy of the face that is marked as an interface between materials, and lies on no side of the box."""
        return replace(self, inner=True, side=None)

    @cached_property
    def level(self) -> Expr:
        """A function that vanishes on the face, with a slope of one, and nowhere inside the domain."""
        return self.make_level()


class Shape(Protocol):
    """A solid region. `bounds` is (dim, 2)."""

    bounds: Array
    volume: float
    faces: list[Face]

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        """Which points lie in the shape, grown by `margin`."""

    def covers(self, box: Array) -> bool:
        """Whether a box (dim, 2) lies wholly in the shape."""

    def spread(self, u: Array) -> Array:
        """Map uniform variates (points, dim + 1) to uniform points of a region that covers the shape."""
        return _fill(self.bounds, u)

    def indicator(self) -> Expr:
        """1 in the shape and 0 outside it."""


def plane(normal: Array, offset: float, bounds: Array) -> Face:
    """The inner face on which normal · x = offset, as far as it lies over a side of a box."""
    axis, length = int(np.abs(normal).argmax()), float(np.linalg.norm(normal))
    measure = float(np.delete(np.ptp(bounds, axis=1), axis).prod()) * length / abs(normal[axis])
    level = partial(_height, normal / length, offset / length)
    return Face((), measure, partial(_on_plane, normal / length, offset / length, bounds, axis), level, True)


def _height(normal: Array, offset: float) -> Expr:
    return algebra.add(coordinate(k) * n for k, n in enumerate(normal)) - offset


def _on_plane(normal: Array, offset: float, bounds: Array, axis: int, u: Array) -> tuple[Array, Array]:
    x = _fill(bounds, np.insert(u, axis, 0, axis=1))
    x[:, axis] = 0
    x[:, axis] = (offset - x @ normal) / normal[axis]
    return x, np.tile(normal, (len(x), 1))


def _at_most(a: Expr | float, b: Expr | float) -> Expr:
    return apply("<=", algebra.ZERO + a, algebra.ZERO + b)


def _side_names(dim: int, axis: int, side: int) -> tuple[str, ...]:
    return tuple(f"{name}_{('min', 'max')[side]}" for name, i in axis_names(dim).items() if i == axis)


def _fill(bounds: Array, u: Array) -> Array:
    return bounds[:, 0] + u[:, : len(bounds)] * (bounds[:, 1] - bounds[:, 0])


def within(bounds: Array, x: Array, margin: float) -> Mask:
    """Which points lie in a box (dim, 2), grown by `margin`."""
    inside = np.ones(len(x), dtype=bool)
    for column, (low, high) in zip(x.T, bounds, strict=True):
        inside &= (column >= low - margin) & (column <= high + margin)
    return inside


class Box(Shape):
    """A product of intervals."""

    def __init__(self, bounds: Array) -> None:
        sides = bounds[:, 1] - bounds[:, 0]
        if (sides <= 0).any():
            raise InputError("the box is empty. Give each axis as [low, high] with low < high.")
        self.bounds, self.volume = bounds, math.prod(sides.tolist())
        self.faces = [
            Face(
                _side_names(len(bounds), axis, side),
                self.volume / sides[axis],
                partial(self._place, axis, side),
                partial(self._level, axis, side),
                side=Side(axis, side),
            )
            for axis in range(len(bounds))
            for side in (0, 1)
        ]

    def _level(self, axis: int, side: int) -> Expr:
        return (coordinate(axis) - self.bounds[axis, side]) * (1 - 2 * side)

    def _place(self, axis: int, side: int, u: Array) -> tuple[Array, Array]:
        x = _fill(self.bounds, np.insert(u, axis, 0, axis=1))
        x[:, axis] = self.bounds[axis, side]
        normals = np.zeros_like(x)
        normals[:, axis] = 2 * side - 1
        return x, normals

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        return within(self.bounds, x, margin)

    def covers(self, box: Array) -> bool:
        return bool(self.contains(box.T).all())

    def indicator(self) -> Expr:
        sides = enumerate(self.bounds.tolist())
        return algebra.product([_at_most(a, coordinate(k)) * _at_most(coordinate(k), b) for k, (a, b) in sides])


class Ball(Shape):
    """The points within `radius` of `center`."""

    def __init__(self, center: Array, radius: float) -> None:
        if radius <= 0:
            raise InputError("the ball is empty. Give a radius above 0.")
        dim = len(center)
        self.center, self.radius = center, radius
        self.bounds = np.stack([center - radius, center + radius], axis=1)
        self.volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * math.prod([radius] * dim)
        self.faces = [Face((), self.volume * dim / radius, self._place, self._level)]

    def _level(self) -> Expr:
        square = algebra.add((coordinate(i) - c) ** 2 for i, c in enumerate(self.center))
        return (self.radius * self.radius - square) / (2 * self.radius)

    def _place(self, u: Array) -> tuple[Array, Array]:
        dim = len(self.center)
        if dim in (2, 3):  # area-preserving maps, which keep the discrepancy low
            height = 2 * u[:, 1] - 1 if dim == 3 else np.zeros(len(u))
            ring, angle = np.sqrt(1 - height**2), 2 * np.pi * u[:, 0]
            normals = np.stack([ring * np.cos(angle), ring * np.sin(angle), height], axis=1)[:, :dim]
        else:
            normals = torch.special.ndtri(torch.tensor(u[:, :dim].clip(1e-12, 1 - 1e-12))).numpy() + 1e-100
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return self.center + self.radius * normals, normals

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        return np.asarray(np.linalg.norm(x - self.center, axis=1) <= self.radius + margin)

    def covers(self, box: Array) -> bool:
        return bool(np.linalg.norm(np.abs(box.T - self.center).max(axis=0)) <= self.radius)

    def spread(self, u: Array) -> Array:
        directions = self._place(u[:, 1:])[1]
        return np.asarray(self.center + self.radius * u[:, :1] ** (1 / len(self.center)) * directions)

    def indicator(self) -> Expr:
        return _at_most(0, self.faces[0].level)


class Polygon(Shape):
    """A simple polygon, convex or not. Edge k runs from the k-th vertex to the next."""

    def __init__(self, vertices: Array) -> None:
        import shapely  # here, so that other shapes start without it

        if len(vertices) < 3 or not (outline := shapely.Polygon(vertices)).is_valid or outline.area == 0:
            raise InputError("the polygon is empty or crosses itself. List 3 or more vertices in order around it.")
        shapely.prepare(outline)
        self.outline, self.volume = outline, float(outline.area)
        self.bounds = np.stack([vertices.min(axis=0), vertices.max(axis=0)], axis=1)
        edges = zip(vertices, np.roll(vertices, -1, axis=0), strict=True)
        self.faces = [self._edge(number, a, b) for number, (a, b) in enumerate(edges, start=1) if (a != b).any()]

    def _edge(self, number: int, a: Array, b: Array) -> Face:
        length = float(np.linalg.norm(b - a))
        outward = np.array([b[1] - a[1], a[0] - b[0]]) / length * (1 if self.outline.exterior.is_ccw else -1)
        names = [f"edge{number}"]
        for axis, side in np.argwhere((self.bounds == a[:, None]) & (self.bounds == b[:, None])):
            names += _side_names(2, axis, side)
        return Face(tuple(names), length, partial(self._place, a, b, outward), partial(self._level, a, b, outward))

    @staticmethod
    def _level(a: Array, b: Array, outward: Array) -> Expr:
        """An approximate distance from an edge: that from its line, trimmed to the edge by an R-function (Rvachev)."""
        length = float(np.linalg.norm(b - a))
        line = algebra.add((coordinate(i) - a[i]) * -outward[i] for i in range(2))
        trim = (length**2 / 4 - algebra.add((coordinate(i) - (a[i] + b[i]) / 2) ** 2 for i in range(2))) / length
        overhang = (apply("sqrt", trim**2 + line**4 / length**2) - trim) / 2
        return apply("sqrt", line**2 + overhang**2)

    @staticmethod
    def _place(a: Array, b: Array, outward: Array, u: Array) -> tuple[Array, Array]:
        return a + u[:, :1] * (b - a), np.tile(outward, (len(u), 1))

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        import shapely

        outline = self.outline.buffer(margin, join_style="mitre") if margin else self.outline
        return np.asarray(shapely.intersects_xy(outline, x[:, 0], x[:, 1]))

    def covers(self, box: Array) -> bool:
        import shapely

        return bool(self.outline.covers(shapely.box(*box.T.ravel())))

    def indicator(self) -> Expr:
        """The winding number: the edges that pass to the right of the point, counted by their direction."""
        ahead = np.concatenate([face.place(np.zeros((1, 2)))[1] for face in self.faces])
        behind, corners = np.roll(ahead, 1, axis=0), np.concatenate([f.place(np.zeros((1, 2)))[0] for f in self.faces])
        outwards = (ahead + behind) / (1 + (ahead * behind).sum(axis=1, keepdims=True))
        grown = corners + _ROUNDING * np.abs(self.bounds).max() * outwards  # so that its edges count as inside
        x, y, crossings = coordinate(0), coordinate(1), []
        for (a, b), (c, d) in zip(grown.tolist(), np.roll(grown, -1, axis=0).tolist(), strict=True):
            if b != d:
                crossings.append((_at_most(b, y) - _at_most(d, y)) * _at_most(x, a + (y - b) * ((c - a) / (d - b))))
        return algebra.add(crossings) * (1 if self.outline.exterior.is_ccw else -1)
