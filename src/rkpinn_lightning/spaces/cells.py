"""Quadratures that follow the cells between some knots, where a boundary or an interface may cut them.

Each gives its points, and the size of the groups in which they come. The points of a group lie in one cell and in one
material, so they see the same basis functions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..geometry.domain import Domain, lattice
from ..geometry.shapes import Face
from ..language.variables import Array, Points
from ..problem.materials import Partition
from ..problem.parts import Part
from ..schemes.nodes import gauss, gauss_weights

FINE_ORDER = 32  # the highest of a fine rule
_FINE_VALUES = 2**23  # the most pairs of point and function in one
_ALONG_FACES = 2**12  # points for an integral over faces
_SPLITS = {1: 2, 2: 8, 3: 2}  # of a cell that is cut, along each axis, for an integral. In a plane that leaves 1e-5


@dataclass(frozen=True)
class CellRules:
    """Those for splines of a `degree`. `emphasis` is theirs."""

    domain: Domain
    knots: Sequence[Array]
    degree: int
    emphasis: Callable[[int, Array], Array]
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
        low, size = lattice([k[:-1] for k in self.knots]), lattice([np.diff(k) for k in self.knots])
        # Each cell adds one function, so a rule of half the degree already has many points for each.
        order = {1: degree + 1, 2: degree // 2 + 2}.get(dim, degree // 2 + 1)
        if fine:
            order = max(order, min(FINE_ORDER, int((_FINE_VALUES / len(low)) ** (1 / dim) / (degree + 1))))
        probes = self._labels(low[:, None] + lattice([np.linspace(1e-6, 1 - 1e-6, 2 * order)] * dim) * size[:, None])
        cut, split = (probes != probes[:, :1]).any(axis=1), _SPLITS[dim] if for_integral else 2
        whole = ~cut & (probes[:, 0] >= 0)
        parts = low[cut, None] + lattice([np.arange(split) / split] * dim) * size[cut, None]  # for a sliver's sake
        low = np.vstack([low[whole], *parts])
        size = np.vstack([size[whole], size[cut].repeat(split**dim, axis=0) / split])
        x = low[:, None] + lattice([gauss(order)] * dim) * size[:, None]
        weights = size.prod(axis=1)[:, None] * lattice([gauss_weights(order)] * dim).prod(axis=1)
        weights *= 1 if fine or for_integral else math.prod(self.emphasis(axis, x[..., axis]) for axis in range(dim))
        labels, count = self._labels(x), len(self.pieces or [0])
        cells, own = np.divmod(np.unique((np.arange(len(x))[:, None] * count + labels)[labels >= 0]), count)
        x, kept = x[cells], labels[cells] == own[:, None]
        # The data may be undefined outside, so a dropped point sits on one that is kept, with no weight.
        x = np.where(kept[..., None], x, x[np.arange(len(x)), kept.argmax(axis=1), None])
        return Points(x.reshape(-1, dim), (weights[cells] * kept).ravel(), np.empty(0)), order**dim

    def _places(self, x: Array) -> np.ndarray:
        """A number for each point's cell and material."""
        along = [np.searchsorted(k[1:-1], x[:, axis], side="right") for axis, k in enumerate(self.knots)]
        return np.asarray(np.ravel_multi_index(along, [len(k) - 1 for k in self.knots])) * len(
            self.pieces or [0]
        ) + self._pieces(x)

    def on_faces(self, faces: Sequence[Face]) -> tuple[Points, int]:
        """The same number of Sobol points in each cell that the faces cross, repeated if there are too few.

        On inner faces those are pairs, whose first points see the same functions, as do their second ones.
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
        """An accurate rule on a part."""
        if part.faces or part.point:
            return part.quadrature(self.domain, _ALONG_FACES, list(self.knots)), 1
        return self.in_cells(fine=False, for_integral=True)
