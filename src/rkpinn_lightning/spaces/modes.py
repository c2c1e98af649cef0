"""A sparse set of Legendre and Fourier modes: a global basis for three dimensions and more."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..language import GOLDEN, Array, Derivative, algebra
from ..language.evaluation import evaluate_at
from ..problem import Problem
from .basis import Basis, Design, Residuals


@dataclass(frozen=True)
class ModePolicy:
    """Which modes are chosen. The values were found by trial on the gallery's problems in 3 to 12 dimensions.

    A ridge is a slanted direction along which the data vary, as a plane wave does along its wave vector.
    """

    first_count: int = 150  # the most modes of the first level, besides those along ridges
    ridge_degree: int = 9  # the first total degree along ridges
    ridge_points: int = 8192  # the least quadrature points with ridges, whose high degrees peak where few points fall
    ridge_share: float = 0.15  # a ridge holds at least this share of the data's variation,
    ridge_excess: float = 1.25  # and at least this many times the share of an average direction, 1 / dim
    max_alignment: float = 0.99  # a unit vector with a larger component along an axis is no ridge
    assumed_decay: float = 0.1  # of a coefficient with each degree, where the actual ones say little
    decay_per_axis: float = 0.7  # a new mode's expected size over its neighbours' has this factor for each axis it uses
    lone_neighbour: float = 1e-6  # the expected size of a mode relative to its largest neighbour, if the others vanish
    max_candidates: int = 20_000  # the most new modes that are ranked in a refinement


POLICY = ModePolicy()


@dataclass(frozen=True, eq=False)
class Modes(Basis):
    """A chosen few products of Legendre polynomials, or of sines and cosines on periodic axes.

    Row j of `degrees` (count, axes) says which factor function j has on each axis. Row 0 is all zero, and the rest are
    in the order in which they were needed. After the coordinates come slanted axes, along each of the `ridges`.
    `bounds` is (axes, 2).
    """

    name = "modes"

    bounds: Array
    degrees: NDArray[np.int64]
    periodic: tuple[int, ...]
    ridges: tuple[Array, ...] = ()

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Self:
        return cls.lowest(problem, POLICY.first_count)

    @classmethod
    def lowest(cls, problem: Problem, count: int) -> Self:
        """Every mode up to the highest total degree that `count` allows, at least 2, and higher ones along ridges."""
        dim, bounds = problem.dim, problem.domain.bounds
        if math.comb(dim + 2, 2) > 4 * count:  # too many products even so: each coordinate by itself
            total, once = 1, np.eye(dim, dtype=np.int64)
            degrees = np.vstack([0 * once[:1], once, 2 * once])
        else:
            degrees = _up_to(total := max(k for k in range(2, 16) if k == 2 or math.comb(dim + k, k) <= count), dim)
        if not len(ridges := _find_ridges(problem)):
            return cls(bounds, degrees, problem.periodic)
        # In many dimensions nearly all of the domain lies in a small part of a ridge's full range.
        along, slanted = problem.domain.interior(2**12, [4]).x @ ridges.T, _up_to(POLICY.ridge_degree, len(ridges))
        bounds = np.vstack([bounds, np.column_stack([along.min(axis=0), along.max(axis=0)])])
        slanted = np.pad(slanted[slanted.sum(axis=1) > total], ((0, 0), (dim, 0)))
        return cls(bounds, np.vstack([np.pad(degrees, ((0, 0), (0, len(ridges)))), slanted]), (), tuple(ridges))

    @property
    def count(self) -> int:
        return len(self.degrees)

    @property
    def least_points(self) -> int:  # type: ignore[override]
        return POLICY.ridge_points if self.ridges else super().least_points

    def _factors(self, u: Tensor, order: int) -> Tensor:
        """A derivative of each orthonormal factor (axes, degrees, points), at `u` (axes, points) scaled to [0, 1]."""
        k, s = np.arange(self.degrees.max() + 1), 2 * u - 1
        polynomials = [torch.ones_like(s), s]
        for n in range(1, len(k) - 1):  # Bonnet's recurrence
            polynomials.append(((2 * n + 1) * s * polynomials[n] - n * polynomials[n - 1]) / (n + 1))
        series = np.polynomial.legendre.legder(np.diag(np.sqrt(2 * k + 1)), order, scl=2)
        table = u.new_tensor(series.T) @ torch.stack(polynomials[: len(series)], dim=1)
        if self.periodic:
            rate, axes = 2 * np.pi * ((k + 1) // 2), torch.tensor(self.periodic, device=u.device)
            phase = u.new_tensor(rate[:, None]) * u[axes, None] + u.new_tensor((order - k[:, None] % 2) * np.pi / 2)
            table = table.index_copy(0, axes, u.new_tensor(np.where(k, 2**0.5, 1) * rate**order)[:, None] * phase.cos())
        return table / u.new_tensor(np.diff(self.bounds)[..., None] ** order)

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        directions, size = np.vstack([np.eye(x.shape[1]), *self.ridges]), self.degrees.max() + 1
        u = (x.new_tensor(directions) @ x.T - x.new_tensor(self.bounds[:, :1])) / x.new_tensor(np.diff(self.bounds))
        terms = {derivative: _chain_rule(derivative, directions) for derivative in derivatives}
        orders = 1 + max((derivative.order for derivative in terms), default=0)
        table = torch.stack([self._factors(u, order) for order in range(orders)], dim=1).flatten(0, 2)
        # Most factors are 1, so each function lists only the axes on which its own is not.
        active = np.argsort(self.degrees == 0, axis=1, kind="stable")[:, : max(1, (self.degrees > 0).sum(axis=1).max())]
        degrees, values = np.take_along_axis(self.degrees, active, 1), {}
        for derivative, pairs in terms.items():
            result = x.new_zeros(self.count, x.shape[0])
            for axes, factor in pairs.items():
                alive = np.flatnonzero((self.degrees[:, list(axes)] > 0).all(axis=1))
                taken = np.bincount(np.array(axes, dtype=int), minlength=len(directions))[active]
                rows = torch.tensor(((active * orders + taken) * size + degrees)[alive].T, device=x.device)
                product = reduce(torch.mul, (table[row] for row in rows))
                result.index_add_(0, torch.tensor(alive, device=x.device), product, alpha=factor)
            values[derivative] = result.T
        return Design(torch.arange(self.count, device=x.device)[None], values)

    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Self:
        """Add the missing modes whose lower neighbours are largest, and more along ridges.

        Neighbours are one or two degrees away, because symmetry often makes every other coefficient zero.
        """
        degrees, axes, dim = self.degrees, len(self.bounds), problem.dim
        # Off a box the modes are far from orthogonal and their coefficients say little: go by degree.
        total = degrees[:, :dim].sum(axis=1) + degrees[:, dim:].sum(axis=1) / POLICY.ridge_degree
        sizes = c.square().mean(dim=1).sqrt().numpy() if problem.domain.is_box else POLICY.assumed_decay**total
        size_of = {tuple(row): size for row, size in zip(degrees.tolist(), sizes, strict=True)}
        size_of[(0,) * axes] = sizes[1:].max()
        steps = np.vstack([k * np.eye(axes, dtype=np.int64) for k in (1, 2)])

        def missing(rows: NDArray[np.int64], moves: NDArray[np.int64]) -> set[tuple[int, ...]]:
            return {tuple(row) for row in (rows[:, None] + moves).reshape(-1, axes).tolist()} - size_of.keys()

        def expected_size(mode: tuple[int, ...]) -> float:
            splits = [(mode[:axis], degree, mode[axis + 1 :]) for axis, degree in enumerate(mode) if degree]
            below = [max(size_of.get((*head, degree - k, *rest), 0.0) for k in (1, 2)) for head, degree, rest in splits]
            lone = POLICY.lone_neighbour * max(below) / 2 ** sum(mode)
            return float(min(below) * POLICY.decay_per_axis ** len(below) + lone)

        slanted = degrees[:, dim:].any(axis=1) & ~degrees[:, :dim].any(axis=1)
        forced = missing(degrees[slanted], steps[steps[:, dim:].any(axis=1)])
        # Only the largest modes can have a large neighbour, and in many dimensions each has hundreds.
        largest = degrees[np.union1d(0, np.argsort(-sizes, kind="stable")[: POLICY.max_candidates // axes])]
        others = sorted(mode for mode in missing(largest, steps) if any(mode[:dim]))
        best = sorted(others, key=expected_size, reverse=True)[: math.ceil((growth - 1) * self.count)]
        return replace(self, degrees=np.vstack([degrees, *sorted(forced), *best]))

    def joined(self, other: Basis) -> Basis:
        if not isinstance(other, Modes) or not np.array_equal(self.ridges, other.ridges):
            return super().joined(other)
        return replace(self, degrees=np.array(list(dict.fromkeys(map(tuple, [*self.degrees, *other.degrees])))))

    def coarsened(self, count: int) -> Self:
        return replace(self, degrees=self.degrees[:count])


def _chain_rule(derivative: Derivative, directions: Array) -> dict[tuple[int, ...], float]:
    """A derivative along the coordinates, as a weighted sum of derivatives along `directions` (axes, dim)."""
    terms: dict[tuple[int, ...], float] = defaultdict(float)
    for term in derivative.spatial.summands(directions.shape[1]):
        for axes in itertools.product(*(np.flatnonzero(directions[:, a]).tolist() for a in term)):
            terms[tuple(sorted(axes))] += float(directions[list(axes), list(term)].prod())
    return terms


def _up_to(total: int, axes: int) -> NDArray[np.int64]:
    """Every choice of degrees (choices, axes) with at most this sum."""
    choices = itertools.combinations_with_replacement(range(axes + 1), total)
    return np.array([np.bincount(choice, minlength=axes + 1)[1:] for choice in choices])


@torch.enable_grad()
def _find_ridges(problem: Problem) -> Array:
    """Up to two slanted directions (ridges, dim) along which the data vary most, a quadratic aside.

    A plane wave needs countless products of the coordinates' modes, and a dozen along its own direction.
    """
    sources = map(algebra.without_fields, problem.conditions)
    data = [expr for expr in sources if expr.uses("coordinate") and not expr.uses("normal")]
    points, sides, remainders = problem.domain.interior(2**11, [4]).x, problem.domain.sides, []
    x, t = torch.tensor(points, requires_grad=True), torch.tensor(problem.variables.times([[GOLDEN]]))
    affine, _ = np.linalg.qr(np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / sides]))
    for expr in [] if problem.periodic else data:
        if (values := evaluate_at(expr, x, t)).requires_grad:
            (gradient,) = torch.autograd.grad(values.sum(), x, materialize_grads=True)
            scaled = gradient.nan_to_num(0, 0, 0).numpy() * sides
            rest = scaled - affine @ (affine.T @ scaled)
            remainders += [rest / size] if (size := np.linalg.norm(rest)) > 1e-8 * np.linalg.norm(scaled) else []
    if not remainders:
        return np.empty((0, problem.dim))
    _, strengths, directions = np.linalg.svd(np.vstack(remainders), full_matrices=False)
    strong = strengths**2 > max(POLICY.ridge_share, POLICY.ridge_excess / problem.dim) * np.square(strengths).sum()
    slanted = np.abs(directions).max(axis=1) < POLICY.max_alignment
    return np.asarray(directions[strong & slanted][:2] / sides)
