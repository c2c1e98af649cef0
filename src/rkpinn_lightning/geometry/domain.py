"""The geometry that a problem's `domain` describes: a box, ball or polygon, less any holes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np

from ..errors import InputError, check_names, located
from ..language import Array, Expr, Mask, Points, Scope
from .shapes import Ball, Box, Face, Polygon, Shape, within
from .sobol import Seed, accepted, sobol

MAX_DIMENSION = 200
MAX_VERTICES = 1000
MAX_HOLES = 100
OPTIONS = {"cube": ("dim", "bounds"), "ball": ("center", "radius")}
SHAPES = ("box", "cube", "ball", "polygon")
_MITRE = 5  # Shapely's limit: a polygon that is grown by a margin reaches at most so many margins further

# A hole that is drawn far past the body is trimmed, so that points which are spread over it seldom miss the body.
_WORTHWHILE = 1 / 8  # what would keep a larger share of itself is left whole, and costs at most 8 draws for each point
_CELLS = 8  # along each variate, among which a face's window is narrowed in one round
_ROUNDS = 16  # at most. With those cells they are enough to reach 1e-9 of a face


@dataclass(frozen=True)
class GeometryPolicy:
    """How a domain is probed, measured and integrated. No tuning is recorded for these."""

    # How far from a face its two sides are tested, as a share of the shortest side of the bounding box.
    nudge: float = 1e-9
    # How far from an interface its pairs of points lie, as a share of the largest coordinate. It is a few thousand
    # times round-off, so that rounding cannot move a point across.
    beside: float = 1e-12
    # The cells along each axis of the grid on which solutions are compared, in 1, 2 and 3 dimensions.
    survey_cells: tuple[int, ...] = (1000, 80, 18)
    survey_fill: float = 0.2  # the least share of that grid which must lie in the domain
    survey_points: int = 4096  # the Sobol points that are used where there is no such grid
    # The Sobol points that measure a face which a hole cuts. A hole's volume gets 16 times as many, in up to three
    # dimensions. The scales of old checkpoints depend on it.
    pilot: int = 2**14
    gauss_points: int = 4  # the points along each axis of a cell of a composite Gauss rule
    # The points tested against the holes at once: they stay in cache, and on a lattice are near few holes.
    chunk: int = 2**16


POLICY = GeometryPolicy()


@lru_cache(maxsize=4)
def _pilot(count: int, dim: int) -> Array:
    """The variates by which every hole or face is measured, stored by columns since they are used so."""
    return np.asfortranarray(sobol(count, dim, [0]))


def _inverted(face: Face, u: Array) -> tuple[Array, Array]:
    x, normals = face.place(u)
    return x, -normals


def _negated_level(face: Face) -> Expr:
    return -face.level


@dataclass(frozen=True, eq=False)
class Domain:
    """A `shape` less its `holes`, which may overlap each other and the outer boundary. `Domain.of` makes one.

    Measures are exact unless they do overlap; the part that is cut off is then found by quadrature. For ordinary
    differential equations the shape is a box with no axes, which is one point. Points are arrays (points, dim). Where a
    method takes faces, they are the domain's own `faces` or inner faces, which lie between two materials.
    """

    shape: Shape
    holes: Mapping[str, Shape]
    # The shape or the hole of every face, even of one that is wholly cut away. Normals point into the holes.
    owners: Mapping[Face, Shape]
    trim: bool = True  # whether a hole that reaches far past the shape is trimmed to it before it is sampled
    periodic: tuple[int, ...] = ()  # the axes whose two ends are joined
    _probes: dict[tuple[object, ...], Points] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, shape: Shape, holes: Mapping[str, Shape] | None = None) -> Self:
        """A shape less some named holes. It is refused if too little is left."""
        if not 1e-250 < shape.volume < 1e250:
            raise InputError("the domain's volume is beyond floating point. Use units that bring its sides nearer 1.")
        owners, holes = dict.fromkeys(shape.faces, shape), dict(holes or {})
        for name, hole in holes.items():
            for face in hole.faces:
                owners[Face((name,), face.measure, partial(_inverted, face), partial(_negated_level, face))] = hole
        if (domain := cls(shape, holes, owners)).volume <= 1e-3 * shape.volume:
            raise InputError("the holes leave the domain empty. Make them smaller.")
        return domain

    @property
    def bounds(self) -> Array:
        """The bounding box, (dim, 2)."""
        return self.shape.bounds

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the interior."""
        return self.shape.volume - sum(map(self._removed, self.holes))

    @cached_property
    def faces(self) -> list[Face]:
        """The smooth pieces of the boundary. They are the same objects in a copy that differs only in `periodic`."""
        return [face for face in self.owners if self.measure([face]) > 0]

    @cached_property
    def is_box(self) -> bool:
        """Whether the domain is the whole of its bounding box, so that tensor products of 1-D rules fit it."""
        return isinstance(self.shape, Box) and not self.holes

    @cached_property
    def dim(self) -> int:
        """The dimension of space. It is 0 for ordinary differential equations, whose domain is one point."""
        return len(self.bounds)

    @cached_property
    def sides(self) -> Array:
        """The length of each side of the bounding box."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @cached_property
    def shortest(self) -> float:
        """The shortest side of the bounding box, or 1 for a point."""
        return float(min(self.sides, default=1.0))

    def distinct(self, count: int) -> int:
        """How many of `count` interior points can differ: all of them, or one if the domain is a point."""
        return count if self.dim else 1

    def part(self, name: str) -> list[Face]:
        """The faces that have a name. `all` names the whole boundary."""
        return [face for face in self.faces if name == "all" or name in face.names]

    def wrapped(self, x: Array) -> Array:
        """Points, with those past the end of a periodic axis brought in at its other end."""
        past = np.floor((x - self.bounds[:, 0]) / self.sides) * np.isin(range(self.dim), self.periodic)
        return np.asarray(x - past * self.sides)

    @cached_property
    def untrimmed(self) -> Self:
        """A copy that samples the whole of each hole, however little of it is in the body, for `Scales` to measure.

        The scaling of a network in an old checkpoint is measured again when it is loaded, so these rougher numbers must
        never change. If they miss a face altogether, the domain itself is given.
        """
        solids_whole = all(_trimmed_solid(hole, self.bounds) is hole for hole in self.holes.values())
        if solids_whole and all(patch is face for face, patch in self._patches.items()):
            return self
        whole = replace(self, trim=False)
        return whole if whole.volume > 0 and all(whole.measure([face]) for face in self.faces) else self

    @cached_property
    def _hole_bounds(self) -> Array:
        return np.reshape([hole.bounds for hole in self.holes.values()], (len(self.holes), self.dim, 2))

    @cached_property
    def _uncut(self) -> set[Face]:
        """The faces that no other shape cuts, as far as bounding boxes show."""
        return {face for face, owner in self.owners.items() if not self.holes or self._is_uncut(face, owner)}

    @cached_property
    def _patches(self) -> dict[Face, Face]:
        """For each face of a hole that may be cut, the patch of it over which points are spread."""
        cut = (pair for pair in self.owners.items() if pair[1] is not self.shape and pair[0] not in self._uncut)
        return {face: _trimmed_face(face, self.bounds, isinstance(hole, Ball)) for face, hole in cut if self.trim}

    @cached_property
    def _exposed_shares(self) -> dict[Face, float]:
        """A cache of the share of each face's patch that bounds the domain."""
        return dict.fromkeys(self._uncut, 1.0)

    def _holes_near(self, box: Array, reach: float = 0.0) -> list[Shape]:
        """The holes whose bounding boxes come within some reach of a box, in order."""
        near = _meets(self._hole_bounds, box + np.array([-1, 1]) * (reach + POLICY.nudge * self.shortest))
        return list(itertools.compress(self.holes.values(), near.tolist()))

    def _is_uncut(self, face: Face, owner: Shape) -> bool:
        ends = owner.bounds if isinstance(owner, Ball) else face.place(np.outer([0.0, 1.0], np.ones(self.dim)))[0].T
        box = np.sort(ends, axis=1) + np.array([-1, 1]) * POLICY.nudge * self.shortest
        return all(hole is owner for hole in self._holes_near(box)) and (owner is self.shape or self.shape.covers(box))

    def _removed(self, name: str) -> float:
        """The volume that a hole takes from the shape, and that no earlier hole took."""
        hole = self.holes[name]
        near = self._holes_near(hole.bounds)
        if not (earlier := near[: near.index(hole)]) and self.shape.covers(hole.bounds):
            return hole.volume
        region = _trimmed_solid(hole, self.bounds) if self.trim else hole
        x = region.spread(_pilot(16 * POLICY.pilot if self.dim <= 3 else POLICY.pilot, self.dim + 1))
        in_hole = hole.contains(x)
        taken = in_hole & self.shape.contains(x)
        if self.trim and not taken.any():
            raise InputError(f"holes.{name}: the hole lies outside the domain. Move it or remove it.")
        for other in earlier:
            taken &= ~other.contains(x)
        return region.volume * float(taken.sum() / (in_hole.sum() if region is hole else len(x)))

    def exposed(self, face: Face, x: Array, normals: Array) -> Mask:
        """Which points of a face count: those with the domain behind them, and ahead too if the face is inner."""
        if not (self.holes or face.inner):
            return np.ones(len(x), dtype=bool)
        nudge = POLICY.nudge * self.shortest * normals
        behind, ahead = (self.wrapped(y) if face.inner else y for y in (x - nudge, x + nudge))
        return self.contains(behind) & (self.contains(ahead) == face.inner)

    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        """Which points lie in the domain, or within `margin` of it."""
        if self.holes and len(x) > (chunk := POLICY.chunk):
            return np.concatenate([self.contains(x[k : k + chunk], margin) for k in range(0, len(x), chunk)])
        inside = self.shape.contains(x, margin)
        if self.holes and inside.any():
            columns, reach = x.T.copy(), _MITRE * abs(margin) + POLICY.nudge * self.shortest
            spanned = np.column_stack([np.nanmin(columns, axis=1), np.nanmax(columns, axis=1)])
            for hole in self._holes_near(spanned, reach):
                rows = np.flatnonzero(within(hole.bounds, columns.T, reach))
                inside[rows] &= ~hole.contains(x[rows], -margin)
        return inside

    def reentrant_edges(self) -> Iterator[Mapping[int, float]]:
        """The edges of any boxes that are cut from a box, each as its two fixed coordinates."""
        for hole in (each for each in self.holes.values() if isinstance(each, Box) and isinstance(self.shape, Box)):
            by_axis = zip(hole.bounds, self.bounds, strict=True)
            inner = [ends[(low < ends) & (ends < high)] for ends, (low, high) in by_axis]
            for a, b in itertools.combinations(range(self.dim), 2):
                yield from ({a: first, b: second} for first in inner[a] for second in inner[b])

    def measure(self, faces: Sequence[Face]) -> float:
        """The length or area of some faces. A point counts as 1."""
        shares = self._exposed_shares
        for face in (face for face in faces if face not in shares):
            x, normals = self._patches.get(face, face).place(_pilot(POLICY.pilot, self.dim))
            shares[face] = float(self.exposed(face, x, normals).mean())
        return sum(self._patches.get(face, face).measure * shares[face] for face in faces)

    def interior(self, count: int, seed: Seed) -> Points:
        """Uniformly spread points inside, whose weights sum to the volume."""
        u, _ = accepted(count, self.dim + 2, seed, lambda u: self.contains(self.shape.spread(u)))
        spare = u[:, self.dim + isinstance(self.shape, Ball)]
        return Points(self.shape.spread(u), np.full(count, self.volume / count), spare)

    def boundary(self, faces: Sequence[Face], count: int, seed: Seed) -> Points:
        """Uniformly spread points on some faces, with their outward normals."""
        pieces = [self._patches.get(face, face) for face in faces]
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

        if not self._uncut.issuperset(faces):
            u, _ = accepted(count, self.dim + 1, seed, lambda u: self.exposed(faces[0], *place(u)))
        else:
            u = sobol(count, self.dim + 1, seed)
        x, normals = place(u)
        return Points(x, np.full(count, self.measure(faces) / count), u[:, 1], normals)

    def quadrature(self, count: int, faces: Sequence[Face] = (), knots: Sequence[Array] | None = None) -> Points:
        """An accurate rule of about `count` points, inside or on some faces. Its cells may end at `knots`, by axis.

        It is a composite Gauss rule in a box and on faces, in up to three dimensions, and Sobol points elsewhere.
        """
        if faces:
            rule = Points.joined([self._on_face(face, max(1, count // len(faces)), knots) for face in faces])
            return replace(rule, spare=np.zeros(len(rule.x)))
        if not self.is_box or not 0 < self.dim <= 3:
            return self.interior(self.distinct(2 ** round(math.log2(count))), [0])
        u, weights = self._gauss(range(self.dim), count, knots)
        return Points(self.shape.spread(u), weights * self.volume, np.zeros(len(u)))

    def _gauss(self, axes: Sequence[int], count: int, knots: Sequence[Array] | None) -> tuple[Array, Array]:
        """The nodes and weights of a composite Gauss rule in the unit cube, which stands for some axes."""
        even = np.linspace(0, 1, 1 + max(1, round(count ** (1 / len(axes)) / POLICY.gauss_points)))
        nodes, weights = np.polynomial.legendre.leggauss(POLICY.gauss_points)
        lines = [np.union1d(even, (knots[k] - self.bounds[k, 0]) / self.sides[k]) if knots else even for k in axes]
        u = lattice([(line[:-1, None] + np.diff(line)[:, None] * (nodes + 1) / 2).ravel() for line in lines])
        return u, lattice([(np.diff(line)[:, None] * weights / 2).ravel() for line in lines]).prod(axis=1)

    def _on_face(self, face: Face, count: int, knots: Sequence[Array] | None) -> Points:
        if self.dim == 1:  # the one face of a ball is two points
            return self.boundary([face], 1 if face.side else 2, [0])
        if self.dim > 3:
            return self.boundary([face], 2 ** round(math.log2(count)), [0])
        across, knots = (face.side.axis, knots) if face.side else (self.dim - 1, None)
        u, weights = self._gauss([k for k in range(self.dim) if k != across], count, knots)
        face = self._patches.get(face, face)
        x, normals = face.place(np.pad(u, ((0, 0), (0, 1))))
        kept = self.exposed(face, x, normals)
        return Points(x[kept], face.measure * weights[kept], np.zeros(kept.sum()), normals[kept])

    def both_sides(self, points: Points) -> Points:
        """A pair of points for each one on an inner face, just behind it and just ahead, with their outward normals."""
        normals = np.stack([np.asarray(points.normals), -np.asarray(points.normals)], axis=1)
        x = self.wrapped(points.x[:, None] - POLICY.beside * np.abs(self.bounds).max() * normals)
        weights, spare = points.weights.repeat(2) / 2, points.spare.repeat(2)
        return Points(x.reshape(-1, self.dim), weights, spare, normals.reshape(-1, self.dim))

    def sample(self, faces: Sequence[Face], count: int, seed: Seed) -> Points:
        """Uniformly spread points on some faces, or inside if none are given. Inner faces get as many pairs."""
        points = self.boundary(faces, count, seed) if faces else self.interior(count, seed)
        return self.both_sides(points) if faces and faces[0].inner else points

    def probes(self, faces: Sequence[Face], count: int) -> Points:
        """A small fixed sample, which is cached because a run measures its problem several times."""
        if (key := (count, *faces)) not in self._probes:
            self._probes[key] = self.sample(faces, count, [1])
        return self._probes[key]

    def survey(self) -> Array:
        """The points at which solutions are compared: a cell-centred grid, or else Sobol points."""
        if 0 < self.dim <= len(POLICY.survey_cells):
            x = self.cell_centres(POLICY.survey_cells[self.dim - 1])
            if (inside := self.contains(x)).mean() > POLICY.survey_fill:
                return np.asarray(x[inside])
        return self.interior(self.distinct(POLICY.survey_points), [2]).x

    def cell_centres(self, count: int) -> Array:
        """The centres of a regular grid on the bounding box, with `count` cells along each axis."""
        return self.bounds[:, 0] + self.sides * lattice([(np.arange(count) + 0.5) / count] * self.dim)


def lattice(axes: Sequence[Array]) -> Array:
    """Every combination of the values on each axis, the last axis fastest: (points, dim)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _meets(boxes: Array, box: Array) -> Mask:
    """Which of some boxes (boxes, dim, 2) touch another (dim, 2)."""
    return np.asarray(((boxes[..., 0] <= box[:, 1]) & (boxes[..., 1] >= box[:, 0])).all(axis=-1))


def _trimmed_solid(hole: Shape, bounds: Array) -> Shape:
    """The box that a hole's bounding box shares with some bounds, or the hole itself unless that is far smaller."""
    common = np.clip(hole.bounds, bounds[:, :1], bounds[:, 1:])
    return Box(common) if 0 < np.ptp(common, axis=1).prod() < _WORTHWHILE * hole.volume else hole


def _trimmed_face(face: Face, bounds: Array, closed: bool) -> Face:
    """A patch of a face that holds all of it within some bounds, or the face itself unless that is far smaller.

    A `closed` face goes round with its first variate, so the patch may lie across the seam.
    """
    if len(bounds) not in (2, 3):
        return face
    windows = (_window(face, bounds, start) for start in ((0.0, 0.5) if closed else (0.0,)))
    low, size = min(windows, key=lambda window: window[1].prod())
    if not 0 < size.prod() < _WORTHWHILE:
        return face
    return replace(face, measure=face.measure * size.prod(), place=partial(_in_window, face, low, size))


def _in_window(face: Face, low: Array, size: Array, u: Array) -> tuple[Array, Array]:
    return face.place(np.pad(low + size * u[:, : len(low)], ((0, 0), (0, 1))))


def _window(face: Face, bounds: Array, start: float) -> tuple[Array, Array]:
    """The lowest corner and the sides of a box of variates, outside which a face lies beyond some bounds."""
    count = len(bounds) - 1
    low, size = start * np.eye(count)[0], np.ones(count)
    cells = np.indices([_CELLS] * count).reshape(count, -1).T
    probes = (cells[:, None] + list(itertools.product([0, 0.5, 1], repeat=count))) / _CELLS
    for _ in range(_ROUNDS):
        x = _in_window(face, low, size, probes.reshape(-1, count))[0].reshape(len(cells), -1, len(bounds))
        bulge = np.ptp(x, axis=1) / 4  # the most by which a sphere passes its probes
        kept = cells[_meets(np.stack([x.min(axis=1) - bulge, x.max(axis=1) + bulge], axis=-1), bounds)]
        if not len(kept):
            return low, 0 * size
        shares = (np.ptp(kept, axis=0) + 1) / _CELLS
        low, size = low + size * kept.min(axis=0) / _CELLS, size * shares
        if shares.min() > 0.5:
            break
    return low, size


def read_domain(spec: object, scope: Scope) -> Domain:
    """The domain that a problem's `domain` key describes."""
    if spec is None:
        return Domain.of(Box(np.empty((0, 2))))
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
    return Domain.of(shape, holes)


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
