"""Continuation for a steady problem, where Newton's method fails from the start that it is given.

This is Newton's homotopy: F(u) = (1 - s) F(u₀), which u₀ solves at s = 0. From rest it turns the sources and the
boundary values up together, so for a flow it raises the Reynolds number. It needs no parameter to be named.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...language import VALUE, algebra
from ...language.evaluation import evaluate_on
from ...loss import Region, Term
from ...numerics.blocks import Block, make_blocks
from ...numerics.gauss_newton import Minimum
from ...numerics.interval import LeastSquaresSolver, RentingSolver
from ...numerics.system import Interval, System
from ...problem import Scales
from ...schemes import STEADY
from ...spaces import Basis, Expansion, Query
from ..warm_start import WarmStart


@dataclass(frozen=True)
class ContinuationPolicy:
    """The stages of the homotopy, and the test that a solution is isolated. Chosen by trial on steady flows."""

    most_stages: int = 60
    shortest_stage: float = 2.0**-12  # one that still fails is at a fold, past which this branch has no solution
    tolerance_on_the_way: float = 1e-3  # of Newton's method before the last stage
    nudges: tuple[float, ...] = (1e-2, 1e-4)  # of each field: it is isolated if Newton's method comes back from one,
    lost_change: float = 5e-3  # to within this share of the way


POLICY = ContinuationPolicy()


def starting_point(scales: Scales, basis: Basis, earlier: Expansion | WarmStart | None) -> Tensor:
    """The coefficients of a projection of an `earlier` solution, or else of the guess. Any other state is at rest."""
    problem, offsets, ones = scales.problem, torch.tensor(scales.offsets), basis.ones()[:, None, None]
    if earlier is None and not problem.guess:
        return ones * offsets
    mass = Term("mass", "mass", ((algebra.field(0), STEADY.operator),), 1.0)
    (block,) = make_blocks(problem.domain, Region(STEADY.nodes, (mass,)), basis)

    @cache
    def departures(slab: Block) -> Tensor:
        x, values = slab.points.x, offsets.repeat(len(slab.points.x), 1)
        if earlier is None:
            for index, guess in problem.guess.items():
                values[:, index] = evaluate_on(guess, x)[:, 0]
            return values - offsets
        if isinstance(earlier, WarmStart):
            found = torch.tensor(earlier.values(x, np.zeros(len(x))))
        else:
            found = earlier.answer(Query(torch.tensor(x), values.new_zeros(1, 1), frozenset([VALUE])))[VALUE][:, 0]
        values[:, : found.shape[1]] = found
        return (values - offsets).nan_to_num(0, 0, 0)

    changes, one = [], torch.ones(1, 1, 1, dtype=torch.float64)
    for k in range(len(offsets)):
        if k in problem.lumped or not any(departures(slab)[:, k].any() for slab in block.slabs):
            changes.append(ones * departures(block.slabs[0])[0, k])
            continue
        system = System(basis, [block], one.view(1), lambda slab, *_, k=k: {VALUE: -departures(slab)[:, k, None, None]})  # type: ignore[misc]
        changes.append(LeastSquaresSolver(system).minimise(0 * ones, Interval(0.0, 1.0, one), math.inf).c)
    return ones * offsets + torch.cat(changes, dim=2)


def continued(
    new_solver: Callable[[], RentingSolver[Any]], start: Tensor, interval: Interval, tolerance: float
) -> tuple[Minimum, RentingSolver[Any], bool]:
    """The steady solution that is reached from some coefficients, its solver, and whether it is isolated."""
    c, done, length, best = start, 0.0, 1.0, None
    for _ in range(POLICY.most_stages):
        share, solver = min(1.0, done + length), new_solver()
        solver.shift(start, 1 - share)
        minimum = solver.minimise(c, interval, tolerance if share == 1 else max(tolerance, POLICY.tolerance_on_the_way))
        best = minimum if share == 1 else best
        if minimum.converged:
            c, done, length = minimum.c, share, 2 * length
        else:
            length = (share - done) / 4
        if done == 1 or length < POLICY.shortest_stage or solver.system.linear:
            break
    solver.shift(start, 0.0)
    assert best is not None
    returns = (_comes_back(solver, best.c, interval, nudge) for nudge in POLICY.nudges)
    return best, solver, not best.converged or bool(solver.system.base) or any(returns)


def _comes_back(solver: RentingSolver[Any], c: Tensor, interval: Interval, nudge: float) -> bool:
    """Whether a solution `c` is found again after a small constant has been added to each field."""
    system, allowed = solver.system, POLICY.lost_change * nudge
    sizes = system.sizes.cpu().nan_to_num(posinf=0) * torch.linspace(1, 0.5, len(system.sizes))
    found = solver.minimise(c + nudge * system.basis.ones()[:, None, None] * sizes, interval, allowed / 10).c
    return bool(system.norms(found - c) <= allowed)
