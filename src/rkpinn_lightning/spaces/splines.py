"""Products of B-splines: a local basis for up to three dimensions, whose knots move to where they are needed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..geometry import Domain, Face, Seed, accepted
from ..language import Array, Derivative, Points
from ..problem import Detail, Part, Partition, Problem, initial_detail
from .basis import Basis, Design, Residuals
from .cells import CellRules, axis_rule

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FIRST_CELLS = {1: 32, 2: 8, 3: 4}
"""The uniform cells along an axis of the first level, for each dimension that splines serve. Chosen by trial."""


class Axis:
    """The B-splines of a `degree` on some `knots`, repeated by their multiplicity. They are clamped at both ends."""

    least_cells = 1

    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree

    @property
    def count(self) -> int:
        """The number of B-splines."""
        return len(self.knots) - 1 + self.degree

    @property
    def length(self) -> float:
        """How far apart the B-splines lie. Numbering the longest axis outermost gives the narrowest band."""
        return self.count

    def ranks(self) -> np.ndarray:
        """A number for each B-spline, such that those which overlap have near numbers."""
        return np.arange(self.count)

    def _extended(self) -> Array:
        """The knots, with `degree` more beyond each end."""
        return np.pad(self.knots, self.degree, mode="edge")

    def evaluate(self, x: Tensor, orders: Iterable[int]) -> tuple[Tensor, dict[int, Tensor]]:
        """The indices (points, degree + 1) of the B-splines that do not vanish at `x`, and derivatives by order."""
        p, cell = self.degree, torch.bucketize(x.contiguous(), x.new_tensor(self.knots[1:-1]), right=True)[:, None]
        near, x = x.new_tensor(self._extended())[cell + torch.arange(1, 2 * p + 1, device=x.device)], x[:, None]
        tables = {}
        for order in orders:
            basis = torch.full_like(x, order <= p)
            for k in range(1, p + 1):  # Cox and de Boor's recurrence, the last steps differentiating
                left, right = near[:, p - k : p], near[:, p : p + k]
                rising, falling = (k, -k) if k > p - order else (x - left, right - x)
                basis = basis / (right - left)
                basis = pad(basis * rising, (1, 0)) + pad(basis * falling, (0, 1))
            tables[order] = basis
        return (cell + torch.arange(p + 1, device=x.device)) % self.count, tables


class PeriodicAxis(Axis):
    """B-splines that wrap round. There are so many cells that none overlaps itself."""

    def __init__(self, knots: Array, degree: int) -> None:
        super().__init__(knots, degree)
        self.least_cells = degree + 1

    @property
    def count(self) -> int:
        return len(self.knots) - 1

    @property
    def length(self) -> float:
        return self.count / 2

    def ranks(self) -> np.ndarray:
        """The two halves of the circle are interleaved, so that its ends are numbered side by side."""
        rows = np.arange(self.count)
        return np.minimum(2 * rows, 2 * (self.count - rows) - 1)

    def _extended(self) -> Array:
        turns, which = np.divmod(np.arange(-self.degree, len(self.knots) + self.degree), self.count)
        return np.asarray(self.knots[which] + turns * (self.knots[-1] - self.knots[0]))


def make_axis(knots: Array, degree: int, periodic: bool) -> Axis:
    """The B-splines along an axis of either kind."""
    return PeriodicAxis(knots, degree) if periodic else Axis(knots, degree)


@dataclass(frozen=True)
class SplinePolicy:
    """Where knots are put, and how thin cells are weighted. Values with no reason were chosen by trial on the gallery.

    A triple has one value for each of one, two and three dimensions.
    """

    # The first level
    high_order_cells: int = 6  # the most cells of a steady problem above second order, whose JᵀJ is soon beyond float64
    density_share: float = 0.5  # the further cells for each given density of detail, as a share of the uniform ones
    max_aspect_ratio: float = 16  # a side that is n times the shortest gets √n times the cells, up to this n
    max_added_cells: tuple[int, ...] = (4000, 200, 40)  # that rough data may add on an axis before anything is solved
    hole_cell: float = 0.7  # the cells at a hole in a plane, over its width. Wider ones leave an error of order one
    steady_hole_cell: float = 0.15  # replaces `hole_cell` in a steady problem
    singular_cell: tuple[float, ...] = (1.0, 2e-3, 3e-2)  # the cells at a singularity, over the shortest side

    # The sizes of cells
    min_cell: float = 1e-7  # the smallest cell, over its side
    min_cells_between_breaks: int = 3  # one cell alone has more functions than points, and a march on it is unstable
    grading: float = 0.35  # neighbouring cells differ in size by at most about this share
    # The grading towards a singularity. A power of the distance looks alike at every scale, so few cells serve each.
    singular_grading: float = 0.7

    # The weight of the residual in a thin cell
    thin_cell: float = 0.05  # below this share of the largest cell it falls, in proportion to the cell's size
    very_thin_cell: float = 1e-4  # below this share of the side it falls again, lest round-off in JᵀJ hide smooth modes
    # Replaces `very_thin_cell` where there are singularities. 1e-2 slowed a checkerboard, and 1e-4 lost a cantilever.
    very_thin_singular_cell: float = 1e-3

    # Refining and coarsening
    # A cell split in n is taken to keep n^-order of its squared error. The order is low, as rough places matter most.
    error_order: int = 6
    split_range: tuple[float, float] = (1.05, 4)  # the least and the most cells that one cell becomes in a refinement
    singular_split: float = 5  # how many times smaller the cells at a singularity get, unless their residual is small
    coarsening: float = 0.8  # the cells that one cell becomes in a round of coarsening


POLICY = SplinePolicy()


@dataclass(frozen=True, eq=False)
class Splines(Basis):
    """Tensor products of B-splines, with the given `knots` along each axis. On a box they are applied axis by axis.

    The knots among an axis's `breaks` are where the data jump. They never move, and have the multiplicity `repeats`,
    which leaves the splines only as smooth there as the solution is. If the terms are to be `balanced`, `singular` has
    the places on each axis, if any, towards which the cells are graded steeply.
    """

    name = "splines"
    penalty = 1e3  # splines can meet a condition almost exactly
    by_parts = 0  # the derivatives that are moved on to the test functions, and so need not be continuous at a break

    knots: tuple[Array, ...]
    degree: int
    periodic: tuple[int, ...]
    breaks: tuple[Array, ...] = ()
    repeats: int = 1
    singular: tuple[Array, ...] = ()

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Self:
        if problem.dim not in FIRST_CELLS:
            raise InputError("splines are out of reach above three dimensions. Choose modes.")
        cells = FIRST_CELLS[problem.dim]
        if problem.steady and problem.order > 2:
            cells = min(cells, POLICY.high_order_cells)
        splines = cls.guided(problem, degree, cells, [initial_detail(problem)])
        return splines.resolving([_first_zones(problem, axis) for axis in range(problem.dim)])

    @classmethod
    def guided(cls, problem: Problem, degree: int, cells: float, densities: Sequence[Array]) -> Self:
        """Splines on about `cells` uniform cells along each axis, and more where gridded `densities` are large."""
        sides, knots = problem.domain.sides, []
        for axis, (low, high) in enumerate(problem.domain.bounds):
            marginals = [m.sum(axis=tuple(other for other in range(m.ndim) if other != axis)) for m in densities]
            stretch, size = min(sides[axis] / sides.min(), POLICY.max_aspect_ratio) ** 0.5, len(marginals[0])
            counts = cells * stretch * (1 / size + sum(POLICY.density_share * m / (m.sum() or 1) for m in marginals))
            grid = make_axis(np.linspace(low, high, size + 1), degree, axis in problem.periodic)
            knots.append(_equidistribute(grid.knots, counts, grid.least_cells, (), POLICY.grading))
        places = ([each[axis] for each in problem.singularities if axis in each] for axis in range(problem.dim))
        singular = tuple(map(np.unique, places))
        plain = problem.dim > 2 or (problem.dim == 2 and problem.domain.is_box and len(problem.states) == 1)
        balanced = bool(problem.singularities or problem.materials) or (problem.steady and not plain)
        repeats = degree + 1 - max(1, problem.order - cls.by_parts)
        splines = cls(tuple(knots), degree, problem.periodic, (), repeats, singular if balanced else ())
        size = POLICY.singular_cell[problem.dim - 1] * sides.min()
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
        return POLICY.singular_grading if self._graded else POLICY.grading

    def resolving(self, details: Sequence[Detail]) -> Self:
        knots, breaks, most = list[Array](), list[Array](), POLICY.max_added_cells[len(self.knots) - 1]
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
        """Splines with the finer cells of two bases, and only the breaks that both have."""
        if not isinstance(other, Splines):
            return super().joined(other)
        breaks = [np.intersect1d(self._breaks(axis), other._breaks(axis)) for axis in range(len(self.knots))]
        knots = (_finer(*each, self._grading) for each in zip(self.knots, other.knots, breaks, strict=True))
        return replace(self, knots=tuple(knots), breaks=tuple(breaks))

    def _breaks(self, axis: int) -> Array:
        return self.breaks[axis] if self.breaks else np.empty(0)

    @cached_property
    def _axes(self) -> list[Axis]:
        """The B-splines along each axis."""
        knots = (np.sort(np.append(k, self._breaks(a).repeat(self.repeats - 1))) for a, k in enumerate(self.knots))
        return [make_axis(repeated, self.degree, axis in self.periodic) for axis, repeated in enumerate(knots)]

    def _split(self, counts: Iterable[Array]) -> Splines:
        """A copy in which each cell along each axis has become about `counts` cells."""
        knots = (
            _equidistribute(self.knots[axis], each, self._axes[axis].least_cells, self._breaks(axis), self._grading)
            for axis, each in enumerate(counts)
        )
        return replace(self, knots=tuple(knots))

    @cached_property
    def shape(self) -> list[int]:
        """The number of splines along each axis."""
        return [axis.count for axis in self._axes]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def numbering(self) -> np.ndarray:
        """The number of each function, as a table of `shape`, chosen so that neighbours have near numbers."""
        outer = int(np.argmax([axis.length for axis in self._axes]))
        others = [n for axis, n in enumerate(self.shape) if axis != outer]
        return np.moveaxis(np.arange(self.count).reshape(-1, *others)[self._axes[outer].ranks()], 0, outer)

    def ones(self) -> Tensor:
        return torch.ones(self.count, dtype=torch.float64)

    def tables(self, axis: int, x: Array, orders: Iterable[int]) -> tuple[np.ndarray, dict[int, csr_array]]:
        """The indices of an axis's functions that are not zero at some rising `x`, and a sparse table for each order.

        A table is (points, indices). An index may come twice, if that keeps the tables banded.
        """
        from scipy.sparse import csr_array  # here, so that a saved solution loads without it

        positions, evaluated = self._axes[axis].evaluate(torch.tensor(x), orders)
        cells, local = positions[:, :1].numpy(), {order: values.numpy() for order, values in evaluated.items()}
        # At the end of an axis only a few splines are not zero.
        alive = np.flatnonzero(np.any([values.any(axis=0) for values in local.values()], axis=0))
        places = cells + alive  # not wrapped round on a periodic axis, so that the tables stay banded
        layout = (places.ravel() - places.min(), len(alive) * np.arange(len(x) + 1))
        tables = {order: csr_array((values[:, alive].ravel(), *layout)) for order, values in local.items()}
        return np.arange(places.min(), places.max() + 1) % self.shape[axis], tables

    def dense(self, axis: int, x: Array, order: int) -> Array:
        """One derivative of all of an axis's functions at some rising `x`, as a dense matrix (points, functions)."""
        positions, tables = self.tables(axis, x, [order])
        return np.asarray(tables[order] @ np.eye(self.shape[axis])[positions])

    def rule(self, axis: int, fine: bool, least: int = 0) -> tuple[Array, Array]:
        """Gauss points and weights along an axis, each (cells, points in each), as for `quadrature`.

        Rough data ask for some `least` number in a cell. None is then at its middle, where symmetry may put a pole.
        """
        return axis_rule(self.knots, axis, self.degree, self.shape[axis], fine, least)

    def axis_weights(self, axis: int, x: Array) -> Array:
        """A factor, up to 1, for the weights of a residual at some places on an axis.

        Derivatives are huge on thin cells, where they would leave the rest of JᵀJ below round-off. And where a solution
        is singular, its residual there would pull all of it away. Weighing by a cell's size prevents both.
        """
        sizes = np.diff(knots := self.knots[axis])
        thin = POLICY.thin_cell * sizes.max()
        very_thin = (POLICY.very_thin_singular_cell if self._graded else POLICY.very_thin_cell) * sizes.sum()
        return (np.minimum(1, sizes / thin) * np.minimum(1, sizes / very_thin))[np.searchsorted(knots[1:-1], x)]

    def probes(self, domain: Domain, count: int, seed: Seed) -> Points:
        """Sobol points, half of whose density is shared equally among the cells, so that thin cells are sampled."""
        ranks = [(np.linspace(0, 1, len(k)) + (k - k[0]) / np.ptp(k)) / 2 for k in self.knots]

        def placed(u: Array) -> Array:
            return np.column_stack([np.interp(*each) for each in zip(u.T, ranks, self.knots, strict=False)])

        u, drawn = accepted(count, domain.dim + 1, seed, lambda u: domain.contains(placed(u)))
        each = zip(u.T, ranks, self.knots, strict=False)
        sizes = [(np.diff(knots) / np.diff(rank))[np.searchsorted(rank[1:-1], v)] for v, rank, knots in each]
        return Points(placed(u), np.prod(sizes, axis=0) / drawn, u[:, -1])

    def thin_cell_weights(self, x: Array) -> Array:
        return np.prod([self.axis_weights(axis, x[:, axis]) for axis in range(len(self.knots))], axis=0)

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        axes = range(len(self.knots))
        terms = {d: d.summands(len(axes)) for d in derivatives}
        orders = [{term.count(axis) for row in terms.values() for term in row} for axis in axes]
        positions, tables = zip(*(self._axes[k].evaluate(x[:, k], orders[k]) for k in axes), strict=True)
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
        return CellRules(domain, self.knots, self.degree, self.axis_weights, pieces)

    def growth(self, fitting: bool) -> float:
        return 1.7 + 0.1 * len(self.knots)

    @property
    def at_its_thinnest(self) -> bool:
        """Whether some cell could not be halved."""
        return any(np.diff(knots).min() < 2 * POLICY.min_cell * np.ptp(knots) for knots in self.knots)

    def resolution(self, domain: Domain) -> Array:
        return np.array([np.diff(knots).max() for knots in self.knots])

    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Splines:
        weighted = self.balanced or self._graded
        shares = self._roughness(c) if problem.domain.is_box and not weighted else np.ones(problem.dim)
        needs, patches = [], [list[list[float]]() for _ in self.knots]
        for axis, knots in enumerate(self.knots):
            error = np.zeros(len(knots) - 1)
            for x, squares in residuals:
                cells = np.searchsorted(knots[1:-1], x[:, axis].numpy(), side="right")
                error += np.bincount(cells, squares.numpy(), len(error))
            # The error that a residual leaves is smaller by the cell's size, or by its square under second derivatives.
            if not weighted:  # where the residual has been weighted for that already
                error /= self.axis_weights(axis, (knots[1:] + knots[:-1]) / 2)
                error = error * np.diff(knots) ** (2 if self._order(problem) < 2 else 4)
            error += 1e-300
            needs.append((shares[axis] * error / error.sum()) ** (1 / (POLICY.error_order + 1)))
            for place in self.singular[axis] if self.singular else ():
                tips = np.abs((knots[1:] + knots[:-1]) / 2 - place) <= np.diff(knots)
                if error[tips].max() > np.median(error):
                    patches[axis].append([place, place, np.diff(knots)[tips].min() / POLICY.singular_split])

        def split(level: float) -> Splines:
            splines = self._split(np.clip(level * need, *POLICY.split_range) for need in needs)
            details = [Detail(k[[0, -1]]).joined((), each) for k, each in zip(self.knots, patches, strict=True)]
            return splines.resolving(details) if any(patches) else splines

        low, high = 1e-2, 1e8
        for _ in range(20):  # bisection
            middle = math.sqrt(low * high)
            low, high = (middle, high) if split(middle).count < growth * self.count else (low, middle)
        return split(high)

    def _order(self, problem: Problem) -> int:
        """The derivatives that lie between the residual and the error."""
        return problem.order

    def _roughness(self, c: Tensor) -> Array:
        """The squared error due to each axis, judged by the jumps of the highest derivative along it."""
        table, p, totals = c[torch.tensor(self.numbering)], self.degree, []
        for axis, knots in enumerate(self.knots):
            index, basis = self._axes[axis].evaluate(torch.tensor((knots[1:] + knots[:-1]) / 2), [p])
            lines, sizes = table.movedim(axis, 0).flatten(1), (knots[2:] - knots[:-2]) / 2
            highest = torch.stack([basis[p][:, k, None] * lines[index[:, k]] for k in range(p + 1)]).sum(dim=0)
            jumps = highest.diff(dim=0).square().mean(dim=1).numpy()
            jumps[np.isin(knots[1:-1], self._breaks(axis))] = 0
            totals.append(float((jumps * sizes ** (2 * p + 1)).sum() / sizes.sum()))
        return np.array(totals) / (max(totals) or 1) + 1e-12

    def coarsened(self, count: int) -> Splines:
        if self.count <= count:
            return self
        fewer = self._split(np.full(len(knots) - 1, POLICY.coarsening) for knots in self.knots)
        return fewer.coarsened(count) if fewer.count < self.count else self


def _first_zones(problem: Problem, axis: int) -> Detail:
    """Refinement zones along an axis, each as [start, end, cell size]: at holes, and between jumps of initial data."""
    zones = []
    if problem.dim == 2:
        share = POLICY.steady_hole_cell if problem.steady else POLICY.hole_cell
        zones += [[*hole.bounds[axis], share * np.ptp(hole.bounds[axis])] for hole in problem.domain.holes.values()]
    if problem.features.initial_jumps:  # a narrow piece spreads through every size
        zones += [[low, high, high - low] for low, high in itertools.pairwise(problem.features.space[axis].ends)]
    return Detail(problem.domain.bounds[axis]).joined((), zones)


def _resolving(knots: Array, detail: Detail, grading: float) -> Array:
    """Knots that are as fine as some given ones, and that also have the breaks and refinement zones of a `detail`."""
    if np.isin(detail.breaks, knots).all() and all(map(detail.allows, knots[:-1], knots[1:])):
        return knots
    return _finer(knots, detail.knots(), detail.breaks, grading)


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
    wanted, ramp = np.maximum(sizes / counts, POLICY.min_cell * sizes.sum()), grading * (middles - knots[0])
    rightwards = np.minimum.accumulate(wanted - ramp) + ramp
    leftwards = np.minimum.accumulate((wanted + ramp)[::-1])[::-1] - ramp
    total = np.append(0, np.cumsum(sizes / np.minimum(rightwards, leftwards)))
    kept = [0, *np.searchsorted(knots, breaks), len(sizes)]
    if len(kept) > 2:
        least = max(math.ceil(least / (len(kept) - 1)), POLICY.min_cells_between_breaks)
    parts = [knots[:1]]
    for first, last in itertools.pairwise(kept):
        cells = max(least, math.ceil(total[last] - total[first]))
        parts += [np.interp(np.linspace(total[first], total[last], cells + 1)[1:-1], total, knots), knots[last, None]]
    return np.concatenate(parts)
