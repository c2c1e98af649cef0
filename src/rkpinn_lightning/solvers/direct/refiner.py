"""Placing features: first from the initial data, then where the residual stays large."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...problem import Problem
from ...problem.focus import initial_features
from ...problem.scales import Scales
from ...problem.shapes import Array
from ...spaces.modes import low_modes, more_modes
from ...spaces.splines import Features, Modes, Splines

Residuals = Sequence[tuple[Tensor, Tensor]]
"""Points (points, dim) with the squared residual at each, for each region."""

_FIRST_CELLS = {1: 32, 2: 8, 3: 4}
_GRADING = 0.35
"""Neighbouring cells differ in width by at most about this fraction."""

_SMALLEST = 1e-6


def candidates(problem: Problem, degree: int) -> list[Features]:
    """Coarse features of each kind that suits the problem, in order of preference.

    Splines are cheap in one or two dimensions and out of reach above three. In three, modes are far
    cheaper if the solution is smooth, which holes or featureless initial data leave in doubt.
    """
    dim, varied = problem.dim, any(value.uses("coordinate") for value in problem.initial.values())
    if dim not in _FIRST_CELLS:
        return [low_modes(problem, 150)]
    splines = guided_splines(problem, degree, _FIRST_CELLS[dim], [initial_features(problem)])
    return [low_modes(problem, 150), splines] if dim == 3 and varied and not problem.domain.holes else [splines]


def guided_splines(problem: Problem, degree: int, cells: float, interests: Sequence[Array]) -> Splines:
    """Splines on about `cells` even cells along each axis, and half as many again for each map of interest."""
    domain, dim, edges = problem.domain, problem.dim, []
    for axis, (low, high) in enumerate(domain.bounds):
        marginals = [interest.sum(axis=tuple(other for other in range(dim) if other != axis)) for interest in interests]
        stretch, size = min(domain.sides[axis] / domain.sides.min(), 16) ** 0.5, len(marginals[0])
        counts = cells * stretch * (1 / size + sum(0.5 * marginal / (marginal.sum() or 1) for marginal in marginals))
        least = degree + 1 if axis in problem.periodic else 1
        edges.append(_equidistribute(np.linspace(low, high, size + 1), counts, least))
    return Splines(tuple(edges), degree, problem.periodic)


def refined(problem: Problem, features: Features, c: Tensor, residuals: Residuals, growth: float) -> Features:
    """About `growth` times as many features. `c` (features, functions) is the scaled solution at some times."""
    if isinstance(features, Modes):
        return more_modes(problem, features, c, growth)
    shares = _roughness(features, c) if problem.domain.is_box else np.ones(problem.dim)
    needs = []
    for axis, edges in enumerate(features.edges):
        widths, error = np.diff(edges), np.zeros(len(edges) - 1)
        for x, squares in residuals:
            cells = np.searchsorted(edges[1:-1], x[:, axis].numpy(), side="right")
            error += np.bincount(cells, squares.numpy(), len(error))
        # The error that a residual leaves is smaller by a factor of the cell's width, at least.
        error = error * widths**2 + 1e-300
        # A cell split in n has n^-6 of the squared error: a low order, since the rough places matter most.
        needs.append((shares[axis] * error / error.sum()) ** (1 / 7))

    def split(level: float) -> Splines:
        edges = [
            _equidistribute(e, np.clip(level * need, 1.05, 4)) for e, need in zip(features.edges, needs, strict=True)
        ]
        return replace(features, edges=tuple(edges))

    low, high = 1e-2, 1e8
    for _ in range(20):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if split(middle).count < growth * features.count else (low, middle)
    return split(high)


def thinned(features: Features, count: int) -> Features:
    """At most about `count` features, placed like these. Modes are in the order in which they were needed."""
    if isinstance(features, Modes):
        return replace(features, degrees=features.degrees[:count])
    while features.count > count:
        edges = [
            _equidistribute(e, np.full(len(e) - 1, 0.8), features.degree + 1 if axis in features.periodic else 1)
            for axis, e in enumerate(features.edges)
        ]
        if (fewer := replace(features, edges=tuple(edges))).count >= features.count:
            break
        features = fewer
    return features


def lasting(scales: Scales, features: Features) -> float:
    """How much is left of detail too fine for the features, a tenth of the way through the time span."""
    problem = scales.problem
    cells = [np.diff(e).max() for e in features.edges] if isinstance(features, Splines) else problem.domain.sides / 2
    rates = scales.growth_rates(np.pi / np.array(cells) / np.sqrt(problem.dim)).real
    # The rates are those of mean coefficients, so total decay is never counted on.
    return float(np.exp(np.clip(0.1 * problem.duration * rates.max(), -3, 0))) if len(rates) else 1.0


def _equidistribute(edges: Array, counts: Array, least: int = 1) -> Array:
    """New edges, with about `counts` cells in each old cell and widths that vary gently."""
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    wanted, slope = np.maximum(widths / counts, _SMALLEST * widths.sum()), _GRADING * (middles - edges[0])
    rightwards = np.minimum.accumulate(wanted - slope) + slope
    leftwards = np.minimum.accumulate((wanted + slope)[::-1])[::-1] - slope
    total = np.append(0, np.cumsum(widths / np.minimum(rightwards, leftwards)))
    return np.asarray(np.interp(np.linspace(0, total[-1], max(least, math.ceil(total[-1])) + 1), total, edges))


def _roughness(features: Splines, c: Tensor) -> Array:
    """The squared error due to each axis, judged by the jumps of the highest derivative along it."""
    table, p, totals = c[features.numbering], features.degree, []
    for axis, edges in enumerate(features.edges):
        index, basis = features.along(axis, torch.tensor((edges[1:] + edges[:-1]) / 2), [p])
        lines = table.movedim(axis, 0).flatten(1)
        highest = torch.stack([basis[p][:, k, None] * lines[index[:, k]] for k in range(p + 1)]).sum(dim=0)
        widths = (edges[2:] - edges[:-2]) / 2
        totals.append(
            float((highest.diff(dim=0).square().mean(dim=1).numpy() * widths ** (2 * p + 1)).sum() / widths.sum())
        )
    return np.array(totals) / (max(totals) or 1) + 1e-12
