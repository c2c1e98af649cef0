"""A shape less its holes: measures, and low-discrepancy points inside it and on its boundary."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from ..errors import InputError, check_names, located
from ..language.algebra import Expr
from ..language.expressions import Scope
from ..language.variables import Array, Mask, Points
from .shapes import Ball, Box, Face, Polygon, Shape, within
from .sobol import Seed, sobol
from .trimming import meets, trimmed_face, trimmed_solid

MAX_DIMENSION = 200
MAX_VERTICES = 1000
MAX_HOLES = 100
OPTIONS = {"cube": ("dim", "bounds"), "ball": ("center", "radius")}
SHAPES = ("box", "cube", "ball", "polygon")
_PILOT = 2**14
_ORDER = 4  # of a Gauss rule
_BESIDE = 1e-12  # of the largest coordinate: far enough from an interface for rounding not to cross it
_NUDGE = 1e-9  # of the shortest side: how far from a face its two sides are looked at
_MITRE = 5  # Shapely's limit: a polygon that is grown by a margin reaches at most so many margins further
_MOST_DRAWS = 2**23  # enough for the 256 points of `Scales` on a face of which the pilot sees a single point
_CHUNK = 2**16  # points that are tested at once. They stay in a core's cache, and on a lattice are near few holes
_SURVEY_CELLS = {1: 1000, 2: 80, 3: 18}


def accepted(count: int, dim: int, seed: Seed, keep: Callable[[Array], Mask]) -> tuple[Array, int]:
    """The first `count` Sobol variates that `keep` accepts, and how many were drawn to get them."""
    drawn, kept = count, np.zeros(0, dtype=bool)
    while drawn <= max(2**12 * count, _MOST_DRAWS):
        u = sobol(drawn, dim, seed)
        kept = np.append(kept, keep(u[len(kept) :]))
        chosen = np.flatnonzero(kept)[:count]
        if len(chosen) == count:
            return u[chosen], int(chosen[-1]) + 1
        drawn *= 2
    raise InputError("the domain fills almost none of its bounding box. Align it with the axes.")


@lru_cache(maxsize=4)
def _pilot(count: int, dim: int) -> Array:
    """The variates by which every hole or face is measured, stored by columns since they are used so."""
    return np.asfortranarray(sobol(count, dim, [0]))


def _inverted(face: Face, u: Array) -> tuple[Array, Array]:
    x, normals = face.place(u)
    return x, -normals


def _negated_level(face: Face) -> Expr:
    return -face.level


class Domain:
    """The region where a problem is posed. Holes may overlap each other and the outer boundary.

    Measures are exact unless they do; the part that is cut off is then found by quadrature, after trimming any hole
    that reaches far past the shape. For ordinary differential equations it is a box with no axes, which is one point.
    """

    periodic: tuple[int, ...] = ()

    def __init__(self, shape: Shape, holes: Mapping[str, Shape] | None = None) -> None:
        self.shape, self.holes = shape, dict(holes or {})
        self.bounds = shape.bounds
        self.dim = len(self.bounds)
        self.sides: Array = self.bounds[:, 1] - self.bounds[:, 0]
        self.shortest = float(self.sides.min()) if self.dim else 1.0
        self.is_box = isinstance(shape, Box) and not self.holes
        if not 1e-250 < shape.volume < 1e250:
            raise InputError("the domain's volume is beyond floating point. Use units that bring its sides nearer 1.")
        self._boxes = np.reshape([hole.bounds for hole in self.holes.values()], (len(self.holes), self.dim, 2))
        self.volume = shape.volume - sum(self._removed(name, trim=True) for name in self.holes)
        if self.volume <= 1e-3 * shape.volume:
            raise InputError("the holes leave the domain empty. Make them smaller.")
        owners: dict[Face, Shape] = dict.fromkeys(shape.faces, shape)
        for name, hole in self.holes.items():
            for face in hole.faces:
                owners[Face((name,), face.measure, partial(_inverted, face), partial(_negated_level, face))] = hole
        self._clear = {face for face, owner in owners.items() if self._is_clear(face, owner)}
        self._exposed, self._probes = dict.fromkeys(self._clear, 1.0), dict[tuple[object, ...], Points]()
        cut = ((face, owner) for face, owner in owners.items() if owner is not shape and face not in self._clear)
        self._trimmed = {face: trimmed_face(face, self.bounds, isinstance(owner, Ball)) for face, owner in cut}
        self.faces = [face for face in owners if self.measure([face]) > 0]

    def _holes_near(self, box: Array, reach: float = 0.0) -> list[Shape]:
        """The holes whose bounding boxes come within some reach of a box, in order."""
        near = meets(self._boxes, box + np.array([-1, 1]) * (reach + _NUDGE * self.shortest))
        return [hole for hole, is_near in zip(self.holes.values(), near.tolist(), strict=True) if is_near]

    def _is_clear(self, face: Face, owner: Shape) -> bool:
        """Whether bounding boxes alone show that no other shape cuts a face of its owner."""
        if not self.holes:
            return True
        ends = owner.bounds if isinstance(owner, Ball) else face.place(np.outer([0.0, 1.0], np.ones(self.dim)))[0].T
        box = np.sort(ends, axis=1) + np.array([-1, 1]) * _NUDGE * self.shortest
        return all(hole is owner for hole in self._holes_near(box)) and (owner is self.shape or self.shape.covers(box))

    def _removed(self, name: str, trim: bool) -> float:
        """The volume that a hole takes from the shape, and that no earlier hole took."""
        hole = self.holes[name]
        near = self._holes_near(hole.bounds)
        if not (earlier := near[: near.index(hole)]) and self.shape.covers(hole.bounds):
            return hole.volume
        region = trimmed_solid(hole, self.bounds) if trim else hole
        x = region.spread(_pilot(16 * _PILOT if self.dim <= 3 else _PILOT, self.dim + 1))
        in_hole = hole.contains(x)
        taken = in_hole & self.shape.contains(x)
        if trim and not taken.any():
            raise InputError(f"holes.{name}: the hole lies outside the domain. Move it or remove it.")
        for other in earlier:
            taken &= ~other.contains(x)
        return region.volume * float(taken.sum() / (in_hole.sum() if region is hole else len(x)))

    @cached_property
    def untrimmed(self) -> "Domain":
        """A copy that samples the whole of each hole, however little of it is in the body, for `Scales` to measure.

        A saved network's scaling is measured again when it is loaded, so these rougher numbers must never change. If
        they miss a face altogether, the domain itself is given.
        """
        whole = copy.copy(self)
        whole._trimmed, whole._probes = {}, {}
        whole._exposed = {face: share for face, share in self._exposed.items() if self._trimmed.get(face, face) is face}
        if any(trimmed_solid(hole, self.bounds) is not hole for hole in self.holes.values()):
            whole.volume = self.shape.volume - sum(self._removed(name, trim=False) for name in self.holes)
        return whole if whole.volume > 0 and all(whole.measure([face]) for face in self.faces) else self

    def exposed(self, face: Face, x: Array, normals: Array) -> Mask:
        """Which points of a face count: those with the domain behind them, and ahead too if the face is inner."""
        if not (self.holes or face.inner):
            return np.ones(len(x), dtype=bool)
        nudge = _NUDGE * self.shortest * normals
        behind, ahead = (self.wrapped(y) if face.inner else y for y in (x - nudge, x + nudge))
        return self.contains(behind) & (self.contains(ahead) == face.inner)

    def wrapped(self, x: Array) -> Array:
        """Points, with those past the end of a `periodic` axis brought in at its other end."""
        past = np.floor((x - self.bounds[:, 0]) / self.sides) * np.isin(range(self.dim), self.periodic)
        return np.asarray(x - past * self.sides)

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        """Which points lie in the domain, or within `margin` of it."""
        if self.holes and len(x) > _CHUNK:
            return np.concatenate([self.contains(x[k : k + _CHUNK], margin) for k in range(0, len(x), _CHUNK)])
        inside = self.shape.contains(x, margin)
        if self.holes and inside.any():
            columns, reach = x.T.copy(), _MITRE * abs(margin) + _NUDGE * self.shortest
            spanned = np.column_stack([np.nanmin(columns, axis=1), np.nanmax(columns, axis=1)])
            for hole in self._holes_near(spanned, reach):
                rows = np.flatnonzero(within(hole.bounds, columns.T, reach))
                inside[rows] &= ~hole.contains(x[rows], -margin)
        return inside

    def measure(self, faces: Sequence[Face]) -> float:
        """The length or area of some faces. A point counts as 1."""
        for face in (face for face in faces if face not in self._exposed):
            x, normals = self._trimmed.get(face, face).place(_pilot(_PILOT, self.dim))
            self._exposed[face] = float(self.exposed(face, x, normals).mean())
        return sum(self._trimmed.get(face, face).measure * self._exposed[face] for face in faces)

    def interior(self, count: int, seed: Seed) -> Points:
        """Uniformly spread points inside."""
        u, _ = accepted(count, self.dim + 2, seed, lambda u: self.contains(self.shape.spread(u)))
        spare = u[:, self.dim + isinstance(self.shape, Ball)]
        return Points(self.shape.spread(u), np.full(count, self.volume / count), spare)

    def boundary(self, faces: Sequence[Face], count: int, seed: Seed) -> Points:
        """Uniformly spread points on some faces, with their outward normals."""
        pieces = [self._trimmed.get(face, face) for face in faces]
        ends = np.cumsum([0.0, *(piece.measure for piece in pieces)])

        def place(u: Array) -> tuple[Array, Array]:
            # The first variate picks the face, and what is left of it runs along that face.
            along = u[:, 0] * ends[-1]
            which = np.searchsorted(ends, along, side="right") - 1
            u = np.column_stack([(along - ends[which]) / np.diff(ends)[which], u[:, 2:]])
            x, normals = np.empty((2, len(u), self.dim))
            order = np.argsort(which)
            for rows in np.split(order, 1 + np.flatnonzero(np.diff(which[order]))):
                x[rows], normals[rows] = pieces[which[rows[0]]].place(u[rows])
            return x, normals

        if not self._clear.issuperset(faces):
            u, _ = accepted(count, self.dim + 1, seed, lambda u: self.exposed(faces[0], *place(u)))
        else:
            u = sobol(count, self.dim + 1, seed)
        x, normals = place(u)
        return Points(x, np.full(count, self.measure(faces) / count), u[:, 1], normals)

    def sample(self, faces: Sequence[Face], count: int, seed: Seed) -> Points:
        """Uniformly spread points on some faces, or inside if none are given. Inner faces get as many pairs."""
        points = self.boundary(faces, count, seed) if faces else self.interior(count, seed)
        return self.both_sides(points) if faces and faces[0].inner else points

    def probes(self, faces: Sequence[Face], count: int) -> Points:
        """A small fixed sample, which is kept because a run measures its problem several times."""
        if (key := (count, *faces)) not in self._probes:
            self._probes[key] = self.sample(faces, count, [1])
        return self._probes[key]

    def quadrature(self, count: int, faces: Sequence[Face] = (), knots: Sequence[Array] | None = None) -> Points:
        """An accurate rule of about `count` points, inside or on some faces.

        It is composite Gauss on a box of few dimensions, where its cells also end at any `knots`, and along a curve.
        """
        if faces:
            rules = [self._along(face, max(1, count // len(faces)), knots) for face in faces]
            x, weights, normals = (
                np.concatenate([getattr(r, key) for r in rules]) for key in ("x", "weights", "normals")
            )
            return Points(x, weights, np.zeros(len(x)), normals)
        if not self.is_box or not 0 < self.dim <= 3:
            return self.interior(2 ** round(math.log2(count)) if self.dim else 1, [0])
        u, weights = self._gauss(range(self.dim), count, knots)
        return Points(self.shape.spread(u), weights * self.volume, np.zeros(len(u)))

    def _gauss(self, axes: Sequence[int], count: int, knots: Sequence[Array] | None) -> tuple[Array, Array]:
        """A composite rule in the unit cube that stands for some axes."""
        even = np.linspace(0, 1, 1 + max(1, round(count ** (1 / len(axes)) / _ORDER)))
        nodes, weights = np.polynomial.legendre.leggauss(_ORDER)
        lines = [np.union1d(even, (knots[k] - self.bounds[k, 0]) / self.sides[k]) if knots else even for k in axes]
        u = lattice([(line[:-1, None] + np.diff(line)[:, None] * (nodes + 1) / 2).ravel() for line in lines])
        return u, lattice([(np.diff(line)[:, None] * weights / 2).ravel() for line in lines]).prod(axis=1)

    def _along(self, face: Face, count: int, knots: Sequence[Array] | None) -> Points:
        flat = isinstance(self.shape, Box) and face in self.shape.faces
        if self.dim == 1 or self.dim > 3:
            return self.boundary([face], 2 ** round(math.log2(count)) if self.dim > 1 else 2 - flat, [0])
        across = self.shape.faces.index(face) // 2 if flat else self.dim - 1
        u, weights = self._gauss([k for k in range(self.dim) if k != across], count, knots if flat else None)
        face = self._trimmed.get(face, face)
        x, normals = face.place(np.pad(u, ((0, 0), (0, 1))))
        kept = self.exposed(face, x, normals)
        return Points(x[kept], face.measure * weights[kept], np.zeros(kept.sum()), normals[kept])

    def both_sides(self, points: Points) -> Points:
        """A pair of points for each one on an inner face, just behind it and just ahead, with their outward normals."""
        normals = np.stack([np.asarray(points.normals), -np.asarray(points.normals)], axis=1)
        x = self.wrapped(points.x[:, None] - _BESIDE * np.abs(self.bounds).max() * normals)
        return Points(
            x.reshape(-1, self.dim), points.weights.repeat(2) / 2, points.spare.repeat(2), normals.reshape(-1, self.dim)
        )

    def survey(self) -> Array:
        """Where solutions are compared: a cell-centred grid, or Sobol points above three dimensions."""
        if self.dim in _SURVEY_CELLS:
            x = self.cell_centres(_SURVEY_CELLS[self.dim])
            if (inside := self.contains(x)).mean() > 0.2:
                return np.asarray(x[inside])
        return self.interior(4096 if self.dim else 1, [2]).x

    def cell_centres(self, count: int) -> Array:
        """The centres of a regular grid on the bounding box, with `count` cells along each axis."""
        return self.bounds[:, 0] + self.sides * lattice([(np.arange(count) + 0.5) / count] * self.dim)


def lattice(axes: Sequence[Array]) -> Array:
    """Every combination of the values on each axis, the last axis fastest: (points, dim)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def read_domain(spec: object, scope: Scope) -> Domain:
    """The domain that a problem's `domain` key describes."""
    if spec is None:
        return Domain(Box(np.empty((0, 2))))
    if not isinstance(spec, Mapping):
        raise InputError("expected a shape, such as 'box: [[0, 1]]'.")
    check_names(spec, (*SHAPES, "holes"))
    shape = read_shape({key: value for key, value in spec.items() if key != "holes"}, scope)
    described = spec.get("holes") or {}
    if not isinstance(described, Mapping) or len(described) > MAX_HOLES:
        raise InputError(f"holes: give up to {MAX_HOLES} named shapes, such as 'pipe: {{ball: ...}}'.")
    holes = {}
    for name, hole in described.items():
        with located(f"holes.{name}"):
            if name == "all" or any(name in face.names for face in shape.faces):
                raise InputError("a part of the boundary has this name already. Choose another.")
            solid = read_shape(hole, scope, len(shape.bounds))
            if isinstance(solid, Box) and len(solid.bounds) == 2:  # a polygon's levels stop at its corners
                solid = Polygon(lattice(list(solid.bounds))[[0, 1, 3, 2]])
            holes[str(name)] = solid
    return Domain(shape, holes)


def read_shape(spec: object, scope: Scope, dim: int | None = None) -> Shape:
    """One shape, of a given dimension if that is known."""
    shape = _read_shape(spec, scope)
    if dim not in (None, len(shape.bounds)):
        raise InputError(f"give the shape {dim} dimension(s), like the domain.")
    return shape


def _read_shape(spec: object, scope: Scope) -> Shape:
    if not isinstance(spec, Mapping) or len(spec) != 1:
        raise InputError(f"give exactly one shape: {', '.join(SHAPES)}.")
    check_names(spec, SHAPES, "shape")
    ((kind, value),) = spec.items()
    with located(kind):
        if kind == "box":
            flat = isinstance(value, list) and not any(isinstance(row, list) for row in value)
            return Box(_pairs([value] if flat else value, scope, MAX_DIMENSION, "[low, high]"))
        if kind == "polygon":
            return Polygon(_pairs(value, scope, MAX_VERTICES, "[x, y]"))
        keys = OPTIONS[kind]
        if isinstance(value, Mapping):
            check_names(value, keys)
        if not isinstance(value, Mapping) or len(value) != 2:
            raise InputError(f"give both '{keys[0]}' and '{keys[1]}'.")
        if kind == "cube":
            dim = scope.number(value["dim"])
            if dim not in range(1, MAX_DIMENSION + 1):
                raise InputError(f"dim: give a whole number from 1 to {MAX_DIMENSION}.")
            return Box(np.repeat(_pairs([value["bounds"]], scope, 1, "[low, high]"), int(dim), axis=0))
        if not isinstance(value["center"], list) or not 1 <= len(value["center"]) <= MAX_DIMENSION:
            raise InputError(f"center: give a list of 1 to {MAX_DIMENSION} coordinates.")
        return Ball(np.array([scope.number(c) for c in value["center"]]), scope.number(value["radius"]))


def _pairs(rows: object, scope: Scope, limit: int, form: str) -> Array:
    if not isinstance(rows, list) or not 1 <= len(rows) <= limit:
        raise InputError(f"give a list of 1 to {limit} pairs {form}.")
    if not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise InputError(f"each entry must be a pair {form}.")
    return np.array([[scope.number(value) for value in row] for row in rows])
