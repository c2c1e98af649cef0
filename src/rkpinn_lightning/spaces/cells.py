"""Quadratures that follow the cells between some knots, where a boundary or an interface may cut them.

Each gives its points, and the size of the groups in which they come. The points of a group lie in one cell and in one
material, so they see the same basis functions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..geometry import Domain, Face, lattice
from ..language import Array, Points
from ..problem import Part, Partition
from ..schemes import gauss, gauss_weights


@dataclass(frozen=True)
class QuadraturePolicy:
    """The sizes of the rules on cells. A fine rule is for rough data. All were chosen by trial on the gallery.

    A triple has one value for each of one, two and three dimensions.
    """

    fine_order: int = 32  # the most Gauss points along an axis of a cell in a fine rule
    fine_points: int = 2**18  # the most points of a fine rule that is a product of one for each axis
    fine_values: int = 2**23  # the most pairs of a point and a basis function in any other fine rule
    face_points: int = 2**12  # the points for an integral over faces
    # For an integral, a cut cell is split into so many parts along each axis. In a plane that leaves an error of 1e-5.
    cut_cell_parts: tuple[int, ...] = (2, 8, 2)
    material_probes: tuple[int, ...] = (4, 16, 6)  # points along each axis of a cell that show which materials it holds


POLICY = QuadraturePolicy()


def cells_between(knots: Sequence[Array]) -> tuple[Array, Array]:
    """The lowest corner and the sides of every cell, each (cells, dim)."""
    return lattice([k[:-1] for k in knots]), lattice([np.diff(k) for k in knots])


def _probes(low: Array, size: Array, count: int) -> Array:
    """A lattice (cells, points, dim) with `count` points along each axis, from just inside each cell's walls."""
    return np.asarray(low[:, None] + lattice([np.linspace(1e-6, 1 - 1e-6, count)] * low.shape[1]) * size[:, None])


def materials_in_cells(knots: Sequence[Array], pieces: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the material of each pair in which the one holds some of the other."""
    probes = _probes(*cells_between(knots), POLICY.material_probes[len(knots) - 1])
    held = pieces(torch.tensor(probes.reshape(-1, len(knots)))).view(len(probes), -1).numpy()
    return np.divmod(np.unique(np.arange(len(probes))[:, None] * len(pieces) + held), len(pieces))


def axis_rule(
    knots: Sequence[Array], axis: int, degree: int, count: int, fine: bool, least: int
) -> tuple[Array, Array]:
    """Gauss points and weights (cells, points in each) along one axis, which has `count` splines of a `degree`."""
    dim, sizes = len(knots), np.diff(knots[axis])[:, None]
    # Each function is integrated exactly, which keeps mass, and an axis has twice as many points as functions.
    order = max(least, degree + 1 if dim == 1 else degree // 2 + 1, math.ceil(2 * count / len(sizes)))
    if fine:
        cells = math.prod(len(each) - 1 for each in knots)
        order = max(order, min(POLICY.fine_order, int((POLICY.fine_points / cells) ** (1 / dim)) // 2 * 2))
    if least:  # an even rule has no point in the middle of a cell
        order += order % 2
    return knots[axis][:-1, None] + sizes * gauss(order), sizes * gauss_weights(order)


@dataclass(frozen=True)
class CellRules:
    """Cut-cell quadrature for splines of a given `degree`, on a domain that any `pieces` divide into materials.

    `axis_weights` gives the factor by which a residual weighs less in thin cells, for an axis and places along it.
    """

    domain: Domain
    knots: Sequence[Array]
    degree: int
    axis_weights: Callable[[int, Array], Array]
    pieces: Partition | None

    def _labels(self, x: Array) -> np.ndarray:
        """The material at each point (..., dim), or -1 outside the domain."""
        flat = x.reshape(-1, x.shape[-1])
        return np.where(self.domain.contains(flat), self._pieces(flat), -1).reshape(x.shape[:-1])

    def _pieces(self, x: Array) -> np.ndarray:
        return self.pieces(torch.tensor(x)).numpy() if self.pieces else np.zeros(len(x), dtype=int)

    def in_cells(self, fine: bool, for_integral: bool = False) -> tuple[Points, int]:
        """A Gauss rule in each cell, less the points outside the domain. A cell that is cut is split."""
        dim, degree = self.domain.dim, self.degree
        low, size = cells_between(self.knots)
        # Each cell adds one function, so a rule of half the degree already has many points for each.
        order = {1: degree + 1, 2: degree // 2 + 2}.get(dim, degree // 2 + 1)
        if fine:
            order = max(order, min(POLICY.fine_order, int((POLICY.fine_values / len(low)) ** (1 / dim) / (degree + 1))))
        probes = self._labels(_probes(low, size, 2 * order))
        cut, split = (probes != probes[:, :1]).any(axis=1), POLICY.cut_cell_parts[dim - 1] if for_integral else 2
        whole = ~cut & (probes[:, 0] >= 0)
        parts = low[cut, None] + lattice([np.arange(split) / split] * dim) * size[cut, None]  # lest a sliver be missed
        low = np.vstack([low[whole], *parts])
        size = np.vstack([size[whole], size[cut].repeat(split**dim, axis=0) / split])
        x = low[:, None] + lattice([gauss(order)] * dim) * size[:, None]
        weights = size.prod(axis=1)[:, None] * lattice([gauss_weights(order)] * dim).prod(axis=1)
        if not (fine or for_integral):
            weights *= math.prod(self.axis_weights(axis, x[..., axis]) for axis in range(dim))
        labels, count = self._labels(x), len(self.pieces or [0])
        cells, own = np.divmod(np.unique((np.arange(len(x))[:, None] * count + labels)[labels >= 0]), count)
        x, kept = x[cells], labels[cells] == own[:, None]
        # The data may be undefined outside, so a dropped point sits on one that is kept, with no weight.
        x = np.where(kept[..., None], x, x[np.arange(len(x)), kept.argmax(axis=1), None])
        return Points(x.reshape(-1, dim), (weights[cells] * kept).ravel(), np.empty(0)), order**dim

    def _places(self, x: Array) -> np.ndarray:
        """A number for each point's cell and material."""
        along = [np.searchsorted(k[1:-1], x[:, axis], side="right") for axis, k in enumerate(self.knots)]
        cells = np.asarray(np.ravel_multi_index(along, [len(k) - 1 for k in self.knots]))
        return cells * len(self.pieces or [0]) + self._pieces(x)

    def on_faces(self, faces: Sequence[Face]) -> tuple[Points, int]:
        """Equally many Sobol points in each cell that the faces cross, repeated if there are too few.

        On an interface the points come in pairs, one on each side. In a group, those of a side see the same functions.
        """
        domain, sides = self.domain, 2 if faces[0].inner else 1
        size = 1 if domain.dim == 1 else 3 * (self.degree + 1) ** (domain.dim - 1) // (domain.dim - 1)
        smallest = sorted(float(np.diff(knots).min()) for knots in self.knots)
        wanted = 4 * size * domain.measure(faces) / math.prod(smallest[:-1])  # enough to fill the smallest cell
        pilot = domain.sample(faces, 2 ** math.ceil(math.log2(min(max(wanted, 64), 2**18))), [3])
        assert pilot.normals is not None
        places = self._places(pilot.x).reshape(-1, sides)
        cells = places[:, 0] * (1 + places[:, -1].max()) + places[:, -1]
        order = np.argsort(cells, kind="stable")
        _, first, counts = np.unique(cells[order], return_index=True, return_counts=True)
        chosen = (sides * order[first[:, None] + np.arange(size) % counts[:, None], None] + np.arange(sides)).ravel()
        weights = np.repeat(counts * pilot.weights[0] / size, size * sides)
        return Points(pilot.x[chosen], weights, np.empty(0), pilot.normals[chosen]), size * sides

    def integration(self, part: Part) -> tuple[Points, int]:
        """An accurate rule for an integral over a part of the domain or of its boundary."""
        if part.faces or part.point:
            return part.quadrature(self.domain, POLICY.face_points, list(self.knots)), 1
        return self.in_cells(fine=False, for_integral=True)
