"""What a problem needs of the region on which it is posed, however that region is described."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..language import Array, Mask, Points
from .shapes import Face
from .sobol import Seed


@dataclass(frozen=True)
class GeometryPolicy:
    """How a geometry is probed, measured and integrated. No tuning is recorded for these."""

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


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """A bounded region with a boundary of named faces. The two ends of each `periodic` axis are joined.

    A subclass writes the abstract members. Points are arrays (points, dim). Where a method takes faces, they are the
    geometry's own `faces` or inner faces, which lie between two materials.
    """

    periodic: tuple[int, ...] = field(default=(), kw_only=True)
    _probes: dict[tuple[object, ...], Points] = field(default_factory=dict, init=False, repr=False)

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """The bounding box, (dim, 2)."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The length, area or volume of the interior."""

    @property
    @abstractmethod
    def faces(self) -> list[Face]:
        """The smooth pieces of the boundary. They are the same objects in a copy that differs only in `periodic`."""

    @abstractmethod
    def contains(self, x: Array, margin: float = 0.0) -> Mask:
        """Which points lie in the region, or within `margin` of it."""

    @abstractmethod
    def measure(self, faces: Sequence[Face]) -> float:
        """The length or area of some faces. A point counts as 1."""

    @abstractmethod
    def interior(self, count: int, seed: Seed) -> Points:
        """Uniformly spread points inside, whose weights sum to the volume."""

    @abstractmethod
    def boundary(self, faces: Sequence[Face], count: int, seed: Seed) -> Points:
        """Uniformly spread points on some faces, with their outward normals."""

    @abstractmethod
    def quadrature(self, count: int, faces: Sequence[Face] = (), knots: Sequence[Array] | None = None) -> Points:
        """An accurate rule of about `count` points, inside or on some faces. Its cells may end at `knots`, by axis."""

    @property
    def is_box(self) -> bool:
        """Whether the region is the whole of its bounding box, so that tensor products of 1-D rules fit it."""
        return False

    @property
    def untrimmed(self) -> "Geometry":
        """The geometry on which a problem's scales are measured. It is this one, unless old checkpoints forbid that."""
        return self

    def reentrant_edges(self) -> Iterator[Mapping[int, float]]:
        """The known re-entrant edges of a solid that run along an axis, each as its two fixed coordinates."""
        return iter(())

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
        """How many of `count` interior points can differ: all of them, or one if the region is a point."""
        return count if self.dim else 1

    def part(self, name: str) -> list[Face]:
        """The faces that have a name. `all` names the whole boundary."""
        return [face for face in self.faces if name == "all" or name in face.names]

    def wrapped(self, x: Array) -> Array:
        """Points, with those past the end of a periodic axis brought in at its other end."""
        past = np.floor((x - self.bounds[:, 0]) / self.sides) * np.isin(range(self.dim), self.periodic)
        return np.asarray(x - past * self.sides)

    def exposed(self, face: Face, x: Array, normals: Array) -> Mask:
        """Which points of a face count: those with the region behind them, and ahead too if the face is inner."""
        nudge = POLICY.nudge * self.shortest * normals
        behind, ahead = (self.wrapped(y) if face.inner else y for y in (x - nudge, x + nudge))
        return self.contains(behind) & (self.contains(ahead) == face.inner)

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
