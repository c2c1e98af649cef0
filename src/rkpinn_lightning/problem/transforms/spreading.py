"""Thin sources, spread out until a small network can follow them.

A thin source gives the solution a kink, which a smooth network finds only if it is rounded. Spreading keeps the
source's integral and its centre, so the solution changes only nearby, as in an immersed boundary method.
"""

import copy
import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from ...language import algebra
from ...language.algebra import Expr
from ...language.evaluation import evaluate_on
from ...language.variables import Array
from ..problem import Problem
from ..roughness.episodes import episode_ends
from ..roughness.features import NARROW, ROUND_OFF, Detail, Features

SPREAD = 0.01
"""The kernel's width, as a share of the domain's. A point source in a rod is then out by 4e-4, and at 0.03 by 4e-3."""

_AT_A_SINGULARITY = 2e-3  # of the shortest side: the least cells among which points are shared
_LONGEST = 10  # in those widths. A longer stretch of narrow data is a pattern or a path, and not a thin source
_REACH = 2  # the same, on either side of a source: 96% of the kernel, and where the points go
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)  # in each cell that resolves the source
_MOST_POINTS, _MOST_TERMS = 2**21, 2**9  # of the quadrature, and of one that stays an expression. Each takes 0.2 s

Stretches = Mapping[int, list[Array]]
"""For some axes, the knots of each stretch in which a source is thin."""


def spread_sources(problem: Problem) -> Problem:
    """The problem with its thin sources spread, or the problem itself if it has none."""
    if all(detail.finest >= NARROW for detail in problem.features.space):
        return problem
    other, features = copy.copy(problem), copy.copy(problem.features)
    other.equations, other.features, features.details = [], features, list(features.details)
    for equation in problem.equations:
        operator, source = algebra.split_source(equation)
        # With no derivative in space, the solution is as thin as its source.
        stretches = _stretches(problem, source) if any(leaf.derivative.order for leaf in equation.fields) else {}
        spread = _spread(problem, source, stretches)
        other.equations.append(equation if spread is source else operator + spread)
        for axis, runs in stretches.items():
            width = SPREAD * problem.domain.sides[axis]
            patches = [[run[0] - _REACH * width, run[-1] + _REACH * width, width / 2] for run in runs]
            features.details[axis] = features.details[axis].joined(patches=patches)
    return problem if other.equations == problem.equations else other


def near_singularities(problem: Problem) -> Problem:
    """The same problem, with features that draw a network's points towards its singularities too."""
    if not problem.singularities:
        return problem
    other, features = copy.copy(problem), copy.copy(problem.features)
    other.features, features.details = features, list(features.details)
    for axis, place in (fixed for each in problem.singularities for fixed in each.items()):
        size = _AT_A_SINGULARITY * problem.domain.shortest
        features.details[axis] = features.details[axis].joined(patches=[[place, place, size]])
    return other


def _stretches(problem: Problem, source: Expr) -> Stretches:
    """Those of a source. A callable cannot be taken apart, and an unknown or a parameter may move it."""
    if source.uses("call", *algebra.ADJUSTABLE):
        return {}
    alone = copy.copy(problem)
    alone.equations, alone.initial, alone.boundary, alone.integrals = [source], {}, [], []
    return {axis: runs for axis, detail in enumerate(Features(alone).space) if (runs := _thin_runs(detail))}


def _thin_runs(detail: Detail) -> list[Array]:
    """The knots of each run of short episodes that holds narrow data."""
    ends, knots, width = episode_ends(detail), detail.knots(), SPREAD * np.ptp(detail.limits)
    lulls = np.flatnonzero(np.diff(ends) > _LONGEST * width / 2)
    runs = zip(ends[np.append(0, lulls + 1)], ends[np.append(lulls, -1)], strict=True)
    found = [np.union1d([a, b], knots[(a < knots) & (knots < b)]) for a, b in runs if a < b]
    return [run for run in found if np.diff(run).min() < width and np.ptp(run) <= _LONGEST * width]


def _spread(problem: Problem, source: Expr, stretches: Stretches) -> Expr:
    """Terms, and factors in different variables, are spread one by one."""

    def thin_axes(expr: Expr) -> list[int]:
        return [axis for axis in stretches if algebra.coordinate(axis) in expr.nodes]

    if not (axes := thin_axes(source)):
        return source
    apart = sum(len(thin_axes(arg)) for arg in source.args) == len(axes)
    if source.op == "add" or (source.op == "mul" and apart) or (source.op == "div" and not thin_axes(source.args[1])):
        return algebra.apply(source.op, *(_spread(problem, arg, stretches) for arg in source.args))
    points = math.prod(len(_NODES) * sum(len(run) - 1 for run in stretches[axis]) for axis in axes)
    if points > (_MOST_TERMS if _varies_besides(source, axes) else _MOST_POINTS):
        return source
    rest, lumps = source, []
    for runs in product(*(stretches[axis] for axis in axes)):
        box = [_Side(axis, run, problem.domain.bounds[axis]) for axis, run in zip(axes, runs, strict=True)]
        # Only what stands out from the value beside the box is spread.
        background = algebra.substitute(source, {side.x: algebra.constant(side.beside) for side in box})
        rest = algebra.apply("where", algebra.product([side.inside for side in box]), background, rest)
        kernels = map(algebra.product, product(*(side.kernels for side in box)))
        masses = _masses(source - background, box, problem.dim)
        lumps += [mass * kernel for mass, kernel in zip(masses, kernels, strict=True)]
    return algebra.add([rest, *lumps])


class _Side:
    """A stretch along one axis, with a quadrature, and `kernels` of unit integral that are centred across it.

    `shares` (kernels, places) divides each weight between the two nearest kernels, which keeps the first moment.
    """

    def __init__(self, axis: int, knots: Array, limits: Array) -> None:
        x, width, gap = algebra.coordinate(axis), SPREAD * np.ptp(limits), ROUND_OFF * np.abs(limits).max()
        low, high, halves = knots[0] - gap, knots[-1] + gap, np.diff(knots)[:, None] / 2
        self.axis, self.x, self.beside = axis, x, low if low > limits[0] else high
        self.inside = algebra.apply("<", algebra.constant(low), x) * algebra.apply("<", x, algebra.constant(high))
        self.places = (knots[:-1, None] + halves * (1 + _NODES)).ravel()
        centres, weights = np.linspace(low, high, int((high - low) / width) + 2), (halves * _WEIGHTS).ravel()
        self.shares = np.array([weights * np.interp(self.places, centres, hat) for hat in np.eye(len(centres))])
        self.kernels = [
            algebra.apply("sech", (x - centre) / width) ** 2 / (width * np.ptp(np.tanh((limits - centre) / width)))
            for centre in centres
        ]


def _masses(source: Expr, box: list[_Side], dim: int) -> list[Expr]:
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
