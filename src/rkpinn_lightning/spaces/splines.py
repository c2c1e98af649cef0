"""Frozen spatial features φ_j(x): local splines in few dimensions, global modes in many."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..problem.algebra import Derivative
from ..problem.shapes import Array
from ..schemes.nodes import legendre


class Design(NamedTuple):
    """The features that do not vanish at each point: their `numbers` and `values`, both (points, local).

    If every feature counts everywhere, `numbers` has a single row.
    """

    numbers: Tensor
    values: dict[Derivative, Tensor]


@dataclass(frozen=True, eq=False)
class Splines:
    """Products of B-splines, one factor an axis, on cells with the given `edges`.

    A B-spline is a short sum of the units max(0, x - b)^degree, so these are a shallow network whose
    biases are the knots, combined so that each feature is local.
    """

    edges: tuple[Array, ...]
    degree: int
    periodic: tuple[int, ...]

    @cached_property
    def shape(self) -> list[int]:
        """The number of splines along each axis."""
        return [len(e) - 1 + (axis not in self.periodic) * self.degree for axis, e in enumerate(self.edges)]

    @property
    def count(self) -> int:
        """The number of features."""
        return math.prod(self.shape)

    @cached_property
    def numbering(self) -> Tensor:
        """The number of each feature, as a table of `shape`, chosen so that neighbours have near numbers."""
        axes = range(len(self.shape))
        outer = max(axes, key=lambda axis: self.shape[axis] / (1 + (axis in self.periodic)))
        size = self.shape[outer]
        rows = torch.arange(size)
        if outer in self.periodic:  # fold the ring, so that its ends are numbered side by side
            rows = torch.minimum(2 * rows, 2 * (size - rows) - 1)
        others = [n for axis, n in enumerate(self.shape) if axis != outer]
        return torch.arange(self.count).reshape(size, *others)[rows].movedim(0, outer)

    @property
    def bandwidth(self) -> int:
        """About the largest difference between the numbers of two features that overlap."""
        reach = min((1 + (axis in self.periodic)) * self.count // n for axis, n in enumerate(self.shape))
        return min(self.count, reach * (self.degree + 1))

    def ones(self) -> Tensor:
        """The coefficients of the function 1."""
        return torch.ones(self.count, dtype=torch.float64)

    def along(self, axis: int, x: Tensor, orders: Iterable[int]) -> tuple[Tensor, dict[int, Tensor]]:
        """The positions on one axis of the splines that are alive at `x`, and their derivatives."""
        edges, p = self.edges[axis], self.degree
        if axis in self.periodic:
            turns, which = np.divmod(np.arange(-p, len(edges) + p), len(edges) - 1)
            knots = x.new_tensor(edges[which] + turns * (edges[-1] - edges[0]))
        else:
            knots = x.new_tensor(np.pad(edges, p, mode="edge"))
        cell = torch.bucketize(x.contiguous(), x.new_tensor(edges[1:-1]), right=True)[:, None]
        near, x = knots[cell + torch.arange(1, 2 * p + 1, device=x.device)], x[:, None]
        tables = {}
        for order in orders:
            basis = torch.full_like(x, order <= p)
            for k in range(1, p + 1):  # Cox and de Boor's recurrence, the last steps differentiating
                left, right = near[:, p - k : p], near[:, p : p + k]
                rising, falling = (k, -k) if k > p - order else (x - left, right - x)
                basis = basis / (right - left)
                basis = pad(basis * rising, (1, 0)) + pad(basis * falling, (0, 1))
            tables[order] = basis
        return (cell + torch.arange(p + 1, device=x.device)) % self.shape[axis], tables

    def design(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        """The features and their derivatives at `x` (points, dim)."""
        axes = range(len(self.edges))
        terms = {d: [(axis, axis) for axis in axes] if d.laplacian else [d.axes] for d in derivatives}
        orders = [{term.count(axis) for row in terms.values() for term in row} for axis in axes]
        positions, tables = zip(*(self.along(axis, x[:, axis], orders[axis]) for axis in axes), strict=True)
        flat = positions[0]
        for axis in axes[1:]:
            flat = (flat[:, :, None] * self.shape[axis] + positions[axis][:, None]).flatten(1)

        def product(term: tuple[int, ...]) -> Tensor:
            factors = [tables[axis][term.count(axis)] for axis in axes]
            return reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), factors)

        values = {d: reduce(torch.add, map(product, row)) for d, row in terms.items()}
        return Design(self.numbering.to(x.device).flatten()[flat], values)

    def state(self) -> dict[str, Any]:
        """These features as plain data."""
        return {"edges": [torch.tensor(e) for e in self.edges], "degree": self.degree, "periodic": list(self.periodic)}


@dataclass(frozen=True, eq=False)
class Modes:
    """A chosen few products of Legendre polynomials, or of sines and cosines on periodic axes.

    Row j of `degrees` (features, axes) says which factor feature j has on each axis. Row 0 is all zero.
    After the coordinates come slanted axes, along each of the `ridges`. `bounds` is (axes, 2).
    """

    bounds: Array
    degrees: NDArray[np.int64]
    periodic: tuple[int, ...]
    ridges: tuple[Array, ...] = ()

    @property
    def count(self) -> int:
        """The number of features."""
        return len(self.degrees)

    @property
    def bandwidth(self) -> int:
        """All features overlap."""
        return self.count

    def ones(self) -> Tensor:
        """The coefficients of the function 1."""
        return (torch.arange(self.count) == 0).double()

    def _along(self, axis: int, x: Array, order: int) -> Array:
        low, high = self.bounds[axis]
        u, k = (x - low) / (high - low), np.arange(self.degrees.max() + 1)
        if axis not in self.periodic:
            return legendre(u, len(k), order) / (high - low) ** order  # type: ignore[no-any-return]
        rate = 2 * np.pi * ((k + 1) // 2)
        wave = np.cos(rate * u[:, None] + (order - k % 2) * np.pi / 2)
        return np.where(k, np.sqrt(2), 1) * (rate / (high - low)) ** order * wave  # type: ignore[no-any-return]

    def design(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        """The features and their derivatives at `x` (points, dim)."""
        directions = np.vstack([np.eye(x.shape[1]), *self.ridges])
        points, size = x.cpu().numpy() @ directions.T, self.degrees.max() + 1
        # Most factors are 1, so each feature lists only the axes on which its own is not.
        slots = max(1, (self.degrees > 0).sum(axis=1).max())
        active = np.argsort(self.degrees == 0, axis=1, kind="stable")[:, :slots]
        columns = torch.tensor(active * size + np.take_along_axis(self.degrees, active, 1))
        plain = x.new_tensor(np.vstack([self._along(a, points[:, a], 0).T for a in range(len(directions))]))

        def chain_rule(derivative: Derivative) -> dict[tuple[int, ...], float]:
            terms: dict[tuple[int, ...], float] = defaultdict(float)
            for term in [(a, a) for a in range(x.shape[1])] if derivative.laplacian else [derivative.axes]:
                for axes in itertools.product(*(np.flatnonzero(directions[:, a]).tolist() for a in term)):
                    terms[tuple(sorted(axes))] += float(directions[list(axes), list(term)].prod())
            return terms

        values = {}
        for derivative in derivatives:
            result, table = x.new_zeros(self.count, len(x)), plain.clone()
            for term, factor in chain_rule(derivative).items():
                if not (alive := torch.tensor((self.degrees[:, list(term)] > 0).all(axis=1))).any():
                    continue
                rows = {a: slice(a * size, (a + 1) * size) for a in term}
                for a, own in rows.items():
                    table[own] = x.new_tensor(self._along(a, points[:, a], term.count(a)).T)
                result[alive] += factor * reduce(torch.mul, (table[column] for column in columns[alive].T))
                for own in rows.values():
                    table[own] = plain[own]
            values[derivative] = result.T
        return Design(torch.arange(self.count, device=x.device)[None], values)

    def state(self) -> dict[str, Any]:
        """These features as plain data."""
        return {
            "bounds": torch.tensor(self.bounds),
            "degrees": torch.tensor(self.degrees),
            "periodic": list(self.periodic),
            "ridges": [torch.tensor(ridge) for ridge in self.ridges],
        }


Features = Splines | Modes


def restore_features(state: dict[str, Any]) -> Features:
    """The features whose `state` this is."""
    if "edges" in state:
        return Splines(tuple(e.cpu().numpy() for e in state["edges"]), state["degree"], tuple(state["periodic"]))
    ridges = tuple(ridge.cpu().numpy() for ridge in state.get("ridges", ()))
    return Modes(state["bounds"].cpu().numpy(), state["degrees"].cpu().numpy(), tuple(state["periodic"]), ridges)
