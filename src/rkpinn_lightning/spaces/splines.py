"""Products of B-splines: a local basis for up to three dimensions, whose knots move to where they are needed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..geometry.domain import Domain, accepted
from ..geometry.shapes import Face
from ..geometry.sobol import Seed
from ..language.algebra import Derivative
from ..language.variables import Array, Points
from ..problem import Problem
from ..problem.focus import initial_detail
from ..problem.materials import Partition
from ..problem.parts import Part
from ..problem.roughness.features import Detail
from ..schemes.nodes import gauss, gauss_weights
from .basis import Basis, Design, ProductBasis, Residuals
from .cells import FINE_ORDER, CellRules

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Those that a comment does not derive were chosen by trial on the gallery.
FIRST_CELLS = {1: 32, 2: 8, 3: 4}  # even cells along an axis, by dimension
_BEAM_CELLS = 6  # the same for a steady problem of a high order, whose JᵀJ is soon beyond float64
_INTEREST = 0.5  # further cells for each map of interest, as a share of the even ones
_MOST_STRETCH = 16  # a side that is n times the shortest gets √n times the cells, up to this n
_GRADING = 0.35  # neighbouring cells differ in size by at most about this share
_SMALLEST_CELL = 1e-7  # of the side
_BETWEEN_BREAKS = 3  # cells. One alone has more functions than points, and a march on it is unstable
_MOST_CELLS = {1: 4000, 2: 200, 3: 40}  # that the data may add along an axis before anything is solved
_AROUND_HOLES = {False: 0.7, True: 0.15}
"""The first cells at a hole in a plane over its width, in time and steady. Wider ones leave an error of order one."""

_THIN = 0.05  # of the largest cell. The residual in a thinner one weighs less, in proportion
_VERY_THIN = 1e-4  # of the side. Below this it does so twice over, or round-off in JᵀJ would hide the smooth modes
_THIN_STRIP = 1e-3  # the same for strips from a singularity: 1e-2 slowed a checkerboard, and 1e-4 lost a cantilever
_SPLIT_ORDER = 6  # a cell split in n keeps n^-6 of its squared error: a low order, since rough places matter most
_SPLITS = (1.05, 4)  # the least and the most cells that one becomes in a refinement
_THINNING = 0.8  # and in a round of coarsening
_FINE_POINTS = 2**18  # in a fine rule that is the product of one for each axis
_SINGULAR_CELL = {1: 1.0, 2: 2e-3, 3: 3e-2}  # of the shortest side: the first cells at a singularity, by dimension
_STEEP = 0.7  # the grading there. A power of the distance looks alike at every scale, so few cells serve each
_DEEPER = 5  # how many times smaller they get in a refinement, unless their residual is small already


@dataclass(frozen=True, eq=False)
class Splines(ProductBasis):
    """One B-spline an axis, with the given `knots` along each.

    The knots among an axis's `breaks` are where the data jump. They stay put, and count so many `repeats`, which leaves
    the splines only as smooth there as the solution is. If the terms are to be `balanced`, `singular` has the places on
    each axis, if any, towards which the cells shrink steeply.
    """

    name = "splines"
    penalty = 1e3  # splines can meet a condition almost exactly

    knots: tuple[Array, ...]
    degree: int
    periodic: tuple[int, ...]
    breaks: tuple[Array, ...] = ()
    repeats: int = 1
    singular: tuple[Array, ...] = ()

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Splines:
        if problem.dim not in FIRST_CELLS:
            raise InputError("splines are out of reach above three dimensions. Choose modes.")
        cells = _BEAM_CELLS if problem.steady and problem.order > 2 else FIRST_CELLS[problem.dim]
        splines = cls.guided(problem, degree, min(cells, FIRST_CELLS[problem.dim]), [initial_detail(problem)])
        holes = [hole.bounds for hole in problem.domain.holes.values()] if problem.dim == 2 else []
        around = [
            [[*hole[axis], _AROUND_HOLES[problem.steady] * np.ptp(hole[axis])] for hole in holes]
            for axis in range(problem.dim)
        ]
        if problem.features.initial_jumps:  # a narrow piece spreads through every size
            for patches, detail in zip(around, problem.features.space, strict=True):
                patches += [[low, high, high - low] for low, high in itertools.pairwise(detail.ends)]
        return splines.resolving(
            [Detail(limits).joined((), each) for limits, each in zip(problem.domain.bounds, around, strict=True)]
        )

    @classmethod
    def guided(cls, problem: Problem, degree: int, cells: float, interests: Sequence[Array]) -> Splines:
        """Splines on about `cells` even cells along each axis, and more where the maps of interest are large."""
        sides, knots = problem.domain.sides, []
        for axis, (low, high) in enumerate(problem.domain.bounds):
            marginals = [m.sum(axis=tuple(other for other in range(m.ndim) if other != axis)) for m in interests]
            stretch, size = min(sides[axis] / sides.min(), _MOST_STRETCH) ** 0.5, len(marginals[0])
            counts = cells * stretch * (1 / size + sum(_INTEREST * m / (m.sum() or 1) for m in marginals))
            least = degree + 1 if axis in problem.periodic else 1
            knots.append(_equidistribute(np.linspace(low, high, size + 1), counts, least, (), _GRADING))
        singular = tuple(
            np.unique([each[k] for each in problem.singularities if k in each]) for k in range(problem.dim)
        )
        plain = problem.dim > 2 or (problem.dim == 2 and problem.domain.is_box and len(problem.states) == 1)
        balanced = bool(problem.singularities or problem.materials) or (problem.steady and not plain)
        splines = cls(
            tuple(knots), degree, problem.periodic, (), degree + 1 - max(1, problem.order), singular * balanced
        )
        size = _SINGULAR_CELL[problem.dim] * sides.min()
        pairs = zip(problem.features.space, singular, strict=True)
        return splines.resolving([detail.joined(at, [[a, a, size] for a in at]) for detail, at in pairs])

    @property
    def balanced(self) -> bool:
        return bool(self.singular)

    @property
    def _graded(self) -> bool:
        return any(map(len, self.singular))

    @property
    def _grading(self) -> float:
        return _STEEP if self._graded else _GRADING

    def resolving(self, details: Sequence[Detail]) -> Splines:
        knots, breaks, most = list[Array](), list[Array](), _MOST_CELLS[len(self.knots)]
        for axis, (own, detail) in enumerate(zip(self.knots, details, strict=True)):
            if len(detail.breaks) * self.repeats > most:  # too many to follow, as the check of the balance will show
                detail = replace(detail, breaks=np.empty(0))
            detail, new = detail.joined(self._breaks(axis)), None
            while new is None or (len(new) > len(own) + most and len(detail.patches)):
                new = _resolving(own, detail, self._grading)
                detail = replace(detail, patches=detail.patches * [1, 1, 2]).joined()
            knots, breaks = [*knots, new], [*breaks, detail.breaks]
        return replace(self, knots=tuple(knots), breaks=tuple(breaks))

    def joined(self, other: Basis) -> Basis:
        """The finer cells of the two. A break that only one has is where the data of others do not jump."""
        if not isinstance(other, Splines):
            return super().joined(other)
        breaks = [np.intersect1d(self._breaks(axis), other._breaks(axis)) for axis in range(len(self.knots))]
        knots = (_finer(*each, self._grading) for each in zip(self.knots, other.knots, breaks, strict=True))
        return replace(self, knots=tuple(knots), breaks=tuple(breaks))

    def _breaks(self, axis: int) -> Array:
        return self.breaks[axis] if self.breaks else np.empty(0)

    @cached_property
    def _repeated(self) -> list[Array]:
        """The knots along each axis, each as often as it counts."""
        return [np.sort(np.append(k, self._breaks(a).repeat(self.repeats - 1))) for a, k in enumerate(self.knots)]

    def _split(self, counts: Iterable[Array]) -> Splines:
        """These splines, with about so many cells in each cell along each axis."""
        knots = [
            _equidistribute(
                self.knots[axis],
                each,
                self.degree + 1 if axis in self.periodic else 1,
                self._breaks(axis),
                self._grading,
            )
            for axis, each in enumerate(counts)
        ]
        return replace(self, knots=tuple(knots))

    @cached_property
    def shape(self) -> list[int]:
        """The number of splines along each axis."""
        return [len(k) - 1 + (axis not in self.periodic) * self.degree for axis, k in enumerate(self._repeated)]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def numbering(self) -> np.ndarray:
        """The number of each function, as a table of `shape`, chosen so that neighbours have near numbers."""
        outer = max(range(len(self.shape)), key=lambda axis: self.shape[axis] / (1 + (axis in self.periodic)))
        size = self.shape[outer]
        rows = np.arange(size)
        if outer in self.periodic:  # fold the ring, so that its ends are numbered side by side
            rows = np.minimum(2 * rows, 2 * (size - rows) - 1)
        others = [n for axis, n in enumerate(self.shape) if axis != outer]
        return np.moveaxis(np.arange(self.count).reshape(size, *others)[rows], 0, outer)

    def ones(self) -> Tensor:
        return torch.ones(self.count, dtype=torch.float64)

    def along(self, axis: int, x: Tensor, orders: Iterable[int]) -> tuple[Tensor, dict[int, Tensor]]:
        """The positions on one axis of the splines that are alive at `x`, and their derivatives."""
        knots, p = self._repeated[axis], self.degree
        if axis in self.periodic:
            turns, which = np.divmod(np.arange(-p, len(knots) + p), len(knots) - 1)
            extended = x.new_tensor(knots[which] + turns * (knots[-1] - knots[0]))
        else:
            extended = x.new_tensor(np.pad(knots, p, mode="edge"))
        cell = torch.bucketize(x.contiguous(), x.new_tensor(knots[1:-1]), right=True)[:, None]
        near, x = extended[cell + torch.arange(1, 2 * p + 1, device=x.device)], x[:, None]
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

    @cached_property
    def _local(self) -> dict[tuple[int, bytes, int], tuple[Array, Array]]:
        """What `along` has given for `tables`. The faces of a box ask for the same as its inside."""
        return {}

    def tables(self, axis: int, x: Array, orders: Iterable[int]) -> tuple[np.ndarray, dict[int, csr_array]]:
        from scipy.sparse import csr_array  # here, so that a saved solution loads without it

        local = {}
        for order in orders:
            if (key := (axis, x.tobytes(), order)) not in self._local:
                positions, values = self.along(axis, torch.tensor(x), [order])
                self._local[key] = positions[:, :1].numpy(), values[order].numpy()
            cells, local[order] = self._local[key]
        alive = np.flatnonzero(np.any([values.any(axis=0) for values in local.values()], axis=0))  # few, at an end
        places = cells + alive  # a ring is left open
        layout = (places.ravel() - places.min(), len(alive) * np.arange(len(x) + 1))
        tables = {order: csr_array((values[:, alive].ravel(), *layout)) for order, values in local.items()}
        return np.arange(places.min(), places.max() + 1) % self.shape[axis], tables

    def rule(self, axis: int, fine: bool, least: int = 0) -> tuple[Array, Array]:
        knots, cells = self.knots[axis], math.prod(len(knots) - 1 for knots in self.knots)
        # Each function is integrated exactly, which keeps mass, and an axis has twice as many points as functions.
        order = max(least, self.degree // 2 + 1, math.ceil(2 * self.shape[axis] / (len(knots) - 1)))
        order = max(order, self.degree + 1) if len(self.knots) == 1 else order  # where points are cheap
        if fine:
            order = max(order, min(FINE_ORDER, int((_FINE_POINTS / cells) ** (1 / len(self.knots))) // 2 * 2))
        order += order % 2 * bool(least)
        sizes = np.diff(knots)[:, None]
        return knots[:-1, None] + sizes * gauss(order), sizes * gauss_weights(order)

    def emphasis(self, axis: int, x: Array) -> Array:
        sizes, very_thin = np.diff(knots := self.knots[axis]), _THIN_STRIP if self._graded else _VERY_THIN
        weights = np.minimum(1, sizes / (_THIN * sizes.max())) * np.minimum(1, sizes / (very_thin * sizes.sum()))
        return weights[np.searchsorted(knots[1:-1], x)]

    def probes(self, domain: Domain, count: int, seed: Seed) -> Points:
        """Half of the places along each axis go to the cells equally, so that a residual in thin ones is seen."""
        ranks = [(np.linspace(0, 1, len(k)) + (k - k[0]) / np.ptp(k)) / 2 for k in self.knots]

        def placed(u: Array) -> Array:
            return np.column_stack([np.interp(*each) for each in zip(u.T, ranks, self.knots, strict=False)])

        u, drawn = accepted(count, domain.dim + 1, seed, lambda u: domain.contains(placed(u)))
        each = zip(u.T, ranks, self.knots, strict=False)
        sizes = [(np.diff(knots) / np.diff(rank))[np.searchsorted(rank[1:-1], v)] for v, rank, knots in each]
        return Points(placed(u), np.prod(sizes, axis=0) / drawn, u[:, -1])

    def thinness(self, x: Array) -> Array:
        return np.prod([self.emphasis(axis, x[:, axis]) for axis in range(len(self.knots))], axis=0)

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        axes = range(len(self.knots))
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
        return Design(torch.tensor(self.numbering.ravel(), device=x.device)[flat], values)

    def quadrature(self, domain: Domain, faces: Sequence[Face], fine: bool) -> tuple[Points, int]:
        return self.rules(domain).on_faces(faces) if faces else self.rules(domain).in_cells(fine)

    def integration(self, domain: Domain, part: Part) -> tuple[Points, int]:
        return self.rules(domain).integration(part)

    def rules(self, domain: Domain, pieces: Partition | None = None) -> CellRules:
        """The quadratures that follow these cells, and any pieces that cut them."""
        return CellRules(domain, self.knots, self.degree, self.emphasis, pieces)

    def growth(self, fitting: bool) -> float:
        return 1.7 + 0.1 * len(self.knots)

    def resolution(self, domain: Domain) -> Array:
        return np.array([np.diff(knots).max() for knots in self.knots])

    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Splines:
        shares = self._roughness(c) if problem.domain.is_box and not self.balanced else np.ones(problem.dim)
        needs, patches = [], [list[list[float]]() for _ in self.knots]
        for axis, knots in enumerate(self.knots):
            error = np.zeros(len(knots) - 1)
            for x, squares in residuals:
                cells = np.searchsorted(knots[1:-1], x[:, axis].numpy(), side="right")
                error += np.bincount(cells, squares.numpy(), len(error))
            # The error that a residual leaves is smaller by the cell's size, or by its square under second derivatives.
            if not self.balanced:  # where the residual has been weighted for that already
                error /= self.emphasis(axis, (knots[1:] + knots[:-1]) / 2)
                error = error * np.diff(knots) ** (2 if problem.order < 2 else 4)
            error += 1e-300
            needs.append((shares[axis] * error / error.sum()) ** (1 / (_SPLIT_ORDER + 1)))
            for place in self.singular[axis] if self.singular else ():
                tips = np.abs((knots[1:] + knots[:-1]) / 2 - place) <= np.diff(knots)
                if error[tips].max() > np.median(error):
                    patches[axis].append([place, place, np.diff(knots)[tips].min() / _DEEPER])

        def split(level: float) -> Splines:
            splines = self._split(np.clip(level * need, *_SPLITS) for need in needs)
            details = [Detail(k[[0, -1]]).joined((), each) for k, each in zip(self.knots, patches, strict=True)]
            return splines.resolving(details) if any(patches) else splines

        low, high = 1e-2, 1e8
        for _ in range(20):  # bisection
            middle = math.sqrt(low * high)
            low, high = (middle, high) if split(middle).count < growth * self.count else (low, middle)
        return split(high)

    def _roughness(self, c: Tensor) -> Array:
        """The squared error due to each axis, judged by the jumps of the highest derivative along it."""
        table, p, totals = c[torch.tensor(self.numbering)], self.degree, []
        for axis, knots in enumerate(self.knots):
            index, basis = self.along(axis, torch.tensor((knots[1:] + knots[:-1]) / 2), [p])
            lines, sizes = table.movedim(axis, 0).flatten(1), (knots[2:] - knots[:-2]) / 2
            highest = torch.stack([basis[p][:, k, None] * lines[index[:, k]] for k in range(p + 1)]).sum(dim=0)
            jumps = highest.diff(dim=0).square().mean(dim=1).numpy()
            jumps[np.isin(knots[1:-1], self._breaks(axis))] = 0
            totals.append(float((jumps * sizes ** (2 * p + 1)).sum() / sizes.sum()))
        return np.array(totals) / (max(totals) or 1) + 1e-12

    def coarsened(self, count: int) -> Splines:
        if self.count <= count:
            return self
        fewer = self._split(np.full(len(knots) - 1, _THINNING) for knots in self.knots)
        return fewer.coarsened(count) if fewer.count < self.count else self


def _resolving(knots: Array, detail: Detail, grading: float) -> Array:
    """Knots that are as fine as some given ones, and that follow a detail too."""
    own = detail.knots()
    if np.isin(detail.breaks, knots).all() and all(map(detail.allows, knots[:-1], knots[1:])):
        return knots
    return _finer(knots, own, detail.breaks, grading)


def _finer(knots: Array, others: Array, breaks: Array, grading: float) -> Array:
    """Knots that are everywhere as fine as the finer of two sets."""
    both = np.union1d(knots, others)
    middles = (both[1:] + both[:-1]) / 2
    sizes = np.minimum(*(np.diff(each)[np.searchsorted(each[1:-1], middles)] for each in (knots, others)))
    return _equidistribute(both, np.diff(both) / sizes, 1, breaks, grading)


def _equidistribute(knots: Array, counts: Array, least: int, breaks: ArrayLike, grading: float) -> Array:
    """New knots, with about `counts` cells in each old cell, at least `least` in all, and sizes that vary gently.

    The old knots at some `breaks` are kept.
    """
    sizes, middles = np.diff(knots), (knots[1:] + knots[:-1]) / 2
    wanted, ramp = np.maximum(sizes / counts, _SMALLEST_CELL * sizes.sum()), grading * (middles - knots[0])
    rightwards = np.minimum.accumulate(wanted - ramp) + ramp
    leftwards = np.minimum.accumulate((wanted + ramp)[::-1])[::-1] - ramp
    total = np.append(0, np.cumsum(sizes / np.minimum(rightwards, leftwards)))
    kept = [0, *np.searchsorted(knots, breaks), len(sizes)]
    parts, least = [knots[:1]], max(math.ceil(least / (len(kept) - 1)), _BETWEEN_BREAKS * (len(kept) > 2))
    for first, last in itertools.pairwise(kept):
        cells = max(least, math.ceil(total[last] - total[first]))
        parts += [np.interp(np.linspace(total[first], total[last], cells + 1)[1:-1], total, knots), knots[last, None]]
    return np.concatenate(parts)
