"""Quadrature points for a set of features, grouped so that each group sees the same few features."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...loss import INITIAL, INTERIOR, Loss, Region, Sample
from ...problem.algebra import VALUE, Derivative
from ...problem.domain import Domain, Points, lattice
from ...problem.shapes import Array, Face
from ...schemes.nodes import gauss, gauss_weights
from ...spaces.splines import Features, Modes, Splines
from ...spaces.trial import Values

_INITIAL_VALUES = 2**23
"""The initial data may be rough, so they get a finer rule: up to this many (point, feature) pairs."""


@dataclass(frozen=True, eq=False)
class Block:
    """One region's points. `index` is (groups, local) and each of `design` is (groups, points, local)."""

    region: Region
    points: Sample
    index: Tensor
    design: dict[Derivative, Tensor]

    def during(self, start: float, width: float) -> Sample:
        """The points with one time interval."""
        x = self.points.x
        return self.points._replace(starts=x.new_full((1, 1), start), widths=x.new_full((1, 1), width))

    def values(self, c: Tensor, derivatives: Iterable[Derivative] | None = None) -> Values:
        """The function with coefficients `c` (features, nodes, states) at the points."""
        local = c.flatten(1).index_select(0, self.index.flatten()).unflatten(0, self.index.shape)
        wanted = sorted(self.region.derivatives if derivatives is None else derivatives)
        return {d: torch.bmm(self.design[d], local).reshape(-1, *c.shape[1:]) for d in wanted}

    def by_feature(self, local: Tensor, count: int) -> Tensor:
        """Sum numbers (groups, local) into one for each of `count` features."""
        return local.new_zeros(count).index_add_(0, self.index.flatten(), local.flatten())


def make_block(loss: Loss, name: str, features: Features) -> Block:
    """Points for one region of the loss, dense enough to pin down every feature."""
    domain, region = loss.problem.domain, loss.regions[name]
    if isinstance(features, Modes):
        # High degrees along a ridge are large only in its thinly sampled tails, where they would grow unseen.
        size = max(
            8192 if features.ridges else 1024, 2 ** math.ceil(math.log2(features.count * (2 if region.faces else 4)))
        )
        points = domain.boundary(region.faces, size, [3]) if region.faces else domain.interior(size, [3])
    elif name in (INTERIOR, INITIAL):
        points, size = _in_cells(domain, features, fine=name == INITIAL)
    else:
        points, size = _on_faces(domain, features, region.faces)
    sample = Sample.of(points, np.zeros(1), np.ones(1))
    index, values = features.design(sample.x, region.derivatives | {VALUE})
    return Block(region, sample, index[::size].clone(), {d: v.unflatten(0, (-1, size)) for d, v in values.items()})


def cell_of(features: Splines, x: Array) -> np.ndarray:
    """The number of the cell that holds each point."""
    along = [np.searchsorted(edges[1:-1], x[:, axis], side="right") for axis, edges in enumerate(features.edges)]
    return np.asarray(np.ravel_multi_index(along, [len(edges) - 1 for edges in features.edges]))


def _pilot(domain: Domain, features: Splines, faces: tuple[Face, ...], per_cell: int) -> Points:
    """Enough points on some faces to put about `per_cell` in the smallest cell."""
    smallest = sorted(float(np.diff(edges).min()) for edges in features.edges)
    wanted = 4 * per_cell * domain.measure(faces) / math.prod(smallest[:-1])
    return domain.boundary(faces, 2 ** math.ceil(math.log2(min(max(wanted, 64), 2**18))), [3])


def _in_cells(domain: Domain, features: Splines, fine: bool) -> tuple[Points, int]:
    """A Gauss rule in each cell, less the points outside the domain, and the number of points in a cell."""
    dim, degree = domain.dim, features.degree
    low, size = lattice([edges[:-1] for edges in features.edges]), lattice([np.diff(edges) for edges in features.edges])
    order = {1: degree + 1, 2: degree // 2 + 2}.get(dim, degree // 2 + 1)
    order += 0 if domain.is_box else {2: 4}.get(dim, 2)  # so that a sliver of a cell gets points too
    if fine:
        order = max(order, min(32, int((_INITIAL_VALUES / len(low)) ** (1 / dim) / (degree + 1))))
    x = low[:, None] + lattice([gauss(order)] * dim) * size[:, None]
    weights = size.prod(axis=1)[:, None] * lattice([gauss_weights(order)] * dim).prod(axis=1)
    inside = domain.contains(x.reshape(-1, dim)).reshape(weights.shape)
    # The data may be undefined outside, so a dropped point sits on one that is kept, with no weight.
    x = np.where(inside[..., None], x, x[np.arange(len(x)), inside.argmax(axis=1), None])
    x, weights = x[inside.any(axis=1)], (weights * inside)[inside.any(axis=1)]
    return Points(x.reshape(-1, dim), weights.ravel(), np.empty(0)), order**dim


def _on_faces(domain: Domain, features: Splines, faces: tuple[Face, ...]) -> tuple[Points, int]:
    """The same number of Sobol points in each cell that the faces cross, repeated if there are too few."""
    size = 1 if domain.dim == 1 else 3 * (features.degree + 1) ** (domain.dim - 1) // (domain.dim - 1)
    pilot = _pilot(domain, features, faces, size)
    assert pilot.normals is not None
    cells = cell_of(features, pilot.x)
    order = np.argsort(cells, kind="stable")
    _, first, counts = np.unique(cells[order], return_index=True, return_counts=True)
    chosen = order[(first[:, None] + np.arange(size) % counts[:, None]).ravel()]
    weights = np.repeat(counts * pilot.weights[0] / size, size)
    return Points(pilot.x[chosen], weights, np.empty(0), pilot.normals[chosen]), size
