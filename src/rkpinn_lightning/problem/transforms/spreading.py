"""Thin sources, spread out until a small network can follow them.

A thin source gives the solution a kink, which a smooth network finds only if it is rounded. Spreading keeps the
source's integral and its centre, so the solution changes only nearby, as in an immersed boundary method.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...language import Array, Expr, algebra
from ...language.evaluation import evaluate_on
from ..problem import Problem
from ..roughness.features import ROUND_OFF, Detail, segment_ends
from .substitution import isolate, modified

SPREAD = 0.01
"""The kernel's width, as a share of the domain's. A point source in a rod is then out by 4e-4, and at 0.03 by 4e-3."""


@dataclass(frozen=True)
class SpreadingPolicy:
    """Which sources are spread, and where a network's points then go. Widths are in units of the kernel's."""

    # A longer stretch of narrow data is a pattern or a path, and not a thin source. No tuning is recorded.
    longest: float = 10
    reach: float = 2  # how far on either side of a source the points go. It holds 96% of the kernel
    gauss_points: int = 6  # the quadrature points in each cell that resolves a source. No tuning is recorded
    most_points: int = 2**21  # the most points of a quadrature that gives numbers. They take 0.2 s
    most_terms: int = 2**9  # the most points of a quadrature that stays an expression, which take as long
    # The smallest cells among which points are shared at a singularity, as a share of the domain's shortest side. No
    # tuning is recorded.
    singular_cell: float = 2e-3


POLICY = SpreadingPolicy()

Stretches = Mapping[int, list[Array]]
"""For some axes, the knots of each stretch in which a source is thin."""


def spread_sources(problem: Problem) -> Problem:
    """The problem with its thin sources spread, or the problem itself if it has none."""
    if not problem.features.narrow_in_space:
        return problem
    equations, features = [], problem.features
    for equation in problem.equations:
        operator, source = algebra.split_source(equation)
        # With no derivative in space, the solution is as thin as its source.
        stretches = _stretches(problem, source) if any(leaf.derivative.order for leaf in equation.fields) else {}
        spread = _spread(problem, source, stretches)
        equations.append(equation if spread is source else operator + spread)
        for axis, runs in stretches.items():
            width = SPREAD * problem.domain.sides[axis]
            patches = [[run[0] - POLICY.reach * width, run[-1] + POLICY.reach * width, width / 2] for run in runs]
            features = features.with_patches(axis, patches)
    return problem if equations == problem.equations else modified(problem, equations=equations, features=features)


def near_singularities(problem: Problem) -> Problem:
    """A problem whose features also draw a network's points towards its singularities, if it has any."""
    features, size = problem.features, POLICY.singular_cell * problem.domain.shortest
    for axis, place in (fixed for each in problem.singularities for fixed in each.items()):
        features = features.with_patches(axis, [[place, place, size]])
    return problem if features is problem.features else modified(problem, features=features)


def _stretches(problem: Problem, source: Expr) -> Stretches:
    """Where a source is thin. A callable cannot be taken apart, and an unknown or a parameter may move a source."""
    if source.uses("call", *algebra.ADJUSTABLE):
        return {}
    details = isolate(problem, source).features.space
    return {axis: runs for axis, detail in enumerate(details) if (runs := _thin_runs(detail))}


def _thin_runs(detail: Detail) -> list[Array]:
    """The knots of each run of short segments that holds narrow data."""
    ends, knots, width = segment_ends(detail), detail.knots(), SPREAD * np.ptp(detail.limits)
    gaps = np.flatnonzero(np.diff(ends) > POLICY.longest * width / 2)
    runs = zip(ends[np.append(0, gaps + 1)], ends[np.append(gaps, -1)], strict=True)
    found = [np.union1d([a, b], knots[(a < knots) & (knots < b)]) for a, b in runs if a < b]
    return [run for run in found if np.diff(run).min() < width and np.ptp(run) <= POLICY.longest * width]


def _spread(problem: Problem, source: Expr, stretches: Stretches) -> Expr:
    """A source convolved with the kernel where it is thin. Terms, and factors in different variables, go singly."""

    def thin_axes(expr: Expr) -> list[int]:
        return [axis for axis in stretches if algebra.coordinate(axis) in expr.nodes]

    if not (axes := thin_axes(source)):
        return source
    apart = sum(len(thin_axes(arg)) for arg in source.args) == len(axes)
    if source.op == "add" or (source.op == "mul" and apart) or (source.op == "div" and not thin_axes(source.args[1])):
        return algebra.apply(source.op, *(_spread(problem, arg, stretches) for arg in source.args))
    points = math.prod(POLICY.gauss_points * sum(len(run) - 1 for run in stretches[axis]) for axis in axes)
    if points > (POLICY.most_terms if _varies_besides(source, axes) else POLICY.most_points):
        return source
    rest, lumps = source, []
    for runs in product(*(stretches[axis] for axis in axes)):
        box = [_Stretch(axis, run, problem.domain.bounds[axis]) for axis, run in zip(axes, runs, strict=True)]
        # Only what stands out from the value beside the box is spread.
        background = algebra.substitute(source, {side.x: algebra.constant(side.beside) for side in box})
        rest = algebra.apply("where", algebra.product([side.inside for side in box]), background, rest)
        kernels = map(algebra.product, product(*(side.kernels for side in box)))
        masses = _masses(source - background, box, problem.dim)
        lumps += [mass * kernel for mass, kernel in zip(masses, kernels, strict=True)]
    return algebra.add([rest, *lumps])


class _Stretch:
    """A stretch along one axis, with a quadrature, and `kernels` of unit integral that are centred across it.

    `shares` (kernels, places) divides each weight between the two nearest kernels, which keeps the first moment.
    """

    def __init__(self, axis: int, knots: Array, limits: Array) -> None:
        x, width, gap = algebra.coordinate(axis), SPREAD * np.ptp(limits), ROUND_OFF * np.abs(limits).max()
        low, high, halves = knots[0] - gap, knots[-1] + gap, np.diff(knots)[:, None] / 2
        self.axis, self.x, self.beside = axis, x, low if low > limits[0] else high
        self.inside = algebra.apply("<", algebra.constant(low), x) * algebra.apply("<", x, algebra.constant(high))
        nodes, weights = np.polynomial.legendre.leggauss(POLICY.gauss_points)
        self.places = (knots[:-1, None] + halves * (1 + nodes)).ravel()
        centres, weights = np.linspace(low, high, int((high - low) / width) + 2), (halves * weights).ravel()
        self.shares = np.array([weights * np.interp(self.places, centres, hat) for hat in np.eye(len(centres))])
        integrals = {centre: width * np.ptp(np.tanh((limits - centre) / width)) for centre in centres}
        self.kernels = [algebra.apply("sech", (x - c) / width) ** 2 / integral for c, integral in integrals.items()]


def _masses(source: Expr, box: list[_Stretch], dim: int) -> list[Expr]:
    """The integral of a source that falls to each product of kernels."""
    axes, grids = [side.axis for side in box], np.meshgrid(*(side.places for side in box), indexing="ij")
    x = np.zeros((grids[0].size, dim))
    x[:, axes] = np.column_stack([grid.ravel() for grid in grids])
    if _varies_besides(source, axes):
        at = [algebra.substitute(source, {side.x: algebra.constant(row[side.axis]) for side in box}) for row in x]
        values = np.array(at, dtype=object)
    else:
        values = evaluate_on(source, x).numpy()
    masses = values.reshape(grids[0].shape)
    for side in box:
        masses = np.tensordot(masses, side.shares, (0, 1))
    return [algebra.ZERO + mass for mass in masses.flat]


def _varies_besides(source: Expr, axes: list[int]) -> bool:
    return source.uses("time") or sum(node.op == "coordinate" for node in source.nodes) > len(axes)
