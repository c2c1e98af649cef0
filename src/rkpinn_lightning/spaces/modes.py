"""Choosing a sparse set of modes, for three dimensions and more."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..problem import Problem, algebra
from ..problem.evaluation import evaluate_at
from ..problem.shapes import Array
from .splines import Modes

_RIDGE_DEGREE = 9
_LEAST_SHARE = 0.15


def _up_to(total: int, axes: int) -> NDArray[np.int64]:
    """Every choice of degrees (choices, axes) with at most this sum."""
    choices = itertools.combinations_with_replacement(range(axes + 1), total)
    return np.array([np.bincount(choice, minlength=axes + 1)[1:] for choice in choices])


def low_modes(problem: Problem, count: int) -> Modes:
    """Every mode up to the highest total degree that `count` allows, at least 2, and higher ones along any ridges."""
    dim, bounds = problem.dim, problem.domain.bounds
    if math.comb(dim + 2, 2) > 4 * count:  # too many products even so: each coordinate by itself
        total, once = 1, np.eye(dim, dtype=np.int64)
        degrees = np.vstack([0 * once[:1], once, 2 * once])
    else:
        degrees = _up_to(total := max(k for k in range(2, 16) if k == 2 or math.comb(dim + k, k) <= count), dim)
    if not len(ridges := find_ridges(problem)):
        return Modes(bounds, degrees, problem.periodic)
    # In many dimensions nearly all of the domain lies in a small part of a ridge's full range.
    along, slanted = problem.domain.interior(2**12, [4]).x @ ridges.T, _up_to(_RIDGE_DEGREE, len(ridges))
    bounds = np.vstack([bounds, np.column_stack([along.min(axis=0), along.max(axis=0)])])
    slanted = np.pad(slanted[slanted.sum(axis=1) > total], ((0, 0), (dim, 0)))
    return Modes(bounds, np.vstack([np.pad(degrees, ((0, 0), (0, len(ridges)))), slanted]), (), tuple(ridges))


@torch.enable_grad()
def find_ridges(problem: Problem) -> Array:
    """Up to two slanted directions (ridges, dim) along which the data vary most, a quadratic aside.

    A plane wave needs countless products of the coordinates' modes, and a dozen along its own direction.
    """
    drives = map(algebra.without_fields, problem.conditions)
    data = [expr for expr in drives if expr.uses("coordinate") and not expr.uses("normal")]
    if problem.periodic or not data:
        return np.empty((0, problem.dim))
    points, sides = problem.domain.interior(2**11, [4]).x, problem.domain.sides
    x, t = torch.tensor(points, requires_grad=True), torch.tensor([[problem.start + 0.618 * problem.duration]])
    affine, _ = np.linalg.qr(np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / sides]))
    remainders = []
    for expr in data:
        if (values := evaluate_at(expr, x, t.double())).requires_grad:
            slopes = torch.autograd.grad(values.sum(), x, materialize_grads=True)[0].nan_to_num(0, 0, 0).numpy() * sides
            rest = slopes - affine @ (affine.T @ slopes)
            remainders += [rest / size] if (size := np.linalg.norm(rest)) > 1e-8 * np.linalg.norm(slopes) else []
    if not remainders:
        return np.empty((0, problem.dim))
    _, strengths, directions = np.linalg.svd(np.vstack(remainders), full_matrices=False)
    # Data with no preferred direction give each about an equal share.
    strong = strengths**2 > max(_LEAST_SHARE, 1.25 / problem.dim) * np.square(strengths).sum()
    return np.asarray(directions[strong & (np.abs(directions).max(axis=1) < 0.99)][:2] / sides)


def more_modes(problem: Problem, features: Modes, c: Tensor, growth: float) -> Modes:
    """Add the missing modes whose lower neighbours in `c` (features, functions) are largest, and more along ridges.

    Neighbours are one or two degrees away, because symmetry often makes every other coefficient zero.
    """
    degrees, axes = features.degrees, len(features.bounds)
    # Off a box the modes are far from orthogonal and their coefficients say little: go by degree.
    by_degree = 0.1 ** (degrees[:, : problem.dim].sum(axis=1) + degrees[:, problem.dim :].sum(axis=1) / _RIDGE_DEGREE)
    sizes = c.square().mean(dim=1).sqrt().numpy() if problem.domain.is_box else by_degree
    size_of = {tuple(row): size for row, size in zip(degrees.tolist(), sizes, strict=True)}
    size_of[(0,) * axes] = sizes[1:].max()
    steps = np.vstack([k * np.eye(axes, dtype=np.int64) for k in (1, 2)])

    def missing(rows: NDArray[np.int64], moves: NDArray[np.int64]) -> set[tuple[int, ...]]:
        return {tuple(row) for row in (rows[:, None] + moves).reshape(-1, axes).tolist()} - size_of.keys()

    def promise(mode: tuple[int, ...]) -> float:
        below = [
            max(size_of.get((*mode[:axis], degree - k, *mode[axis + 1 :]), 0.0) for k in (1, 2))
            for axis, degree in enumerate(mode)
            if degree
        ]
        return float(min(below) * 0.7 ** len(below) + 1e-6 * max(below) * 0.5 ** sum(mode))

    slanted = degrees[:, problem.dim :].any(axis=1) & ~degrees[:, : problem.dim].any(axis=1)
    forced = missing(degrees[slanted], steps[steps[:, problem.dim :].any(axis=1)])
    # Only the largest modes can have a promising neighbour, and in many dimensions each has hundreds.
    largest = degrees[np.union1d(0, np.argsort(-sizes, kind="stable")[: 20_000 // axes])]
    others = sorted(mode for mode in missing(largest, steps) if any(mode[: problem.dim]))
    best = sorted(others, key=promise, reverse=True)[: math.ceil((growth - 1) * features.count)]
    return replace(features, degrees=np.vstack([degrees, *sorted(forced), *best]))
