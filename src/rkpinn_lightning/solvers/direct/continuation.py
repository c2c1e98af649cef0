"""Continuation for a steady problem, where Newton's method fails from the start that it is given.

This is Newton's homotopy: F(u) = (1 - s) F(u₀), which u₀ solves at s = 0. From rest it turns the sources and the
boundary values up together, so for a flow it raises the Reynolds number. It needs no parameter to be named.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...language import algebra
from ...language.algebra import VALUE
from ...language.evaluation import evaluate_on
from ...loss import Region, Term
from ...numerics.blocks import make_blocks
from ...numerics.forms import normal_product
from ...numerics.gauss_newton import Minimum, SteadyNewton
from ...numerics.interval import LeastSquaresSolver
from ...numerics.iterative import Accuracy
from ...numerics.system import Interval, System
from ...problem import Scales
from ...schemes.scheme import STEADY
from ...spaces.basis import Basis
from ...spaces.expansion import Expansion
from ...spaces.trial import Query
from ..warm_start import WarmStart


@dataclass(frozen=True)
class ContinuationPolicy:
    """The stages of the homotopy, and the test that a solution is isolated. Chosen by trial on steady flows."""

    most_stages: int = 60
    shortest_stage: float = 2.0**-12  # one that still fails is at a fold, past which this branch has no solution
    tolerance_on_the_way: float = 1e-3  # of Newton's method before the last stage
    lost_change: float = 0.05  # a solution is isolated if solving for a known change loses less than this share of it


POLICY = ContinuationPolicy()


def starting_point(scales: Scales, basis: Basis, earlier: Expansion | WarmStart | None) -> Tensor:
    """The coefficients of a projection of an `earlier` solution, or else of the guess. Any other state is at rest."""
    problem, offsets, ones = scales.problem, torch.tensor(scales.offsets), basis.ones()[:, None, None]
    if earlier is None and not problem.guess:
        return ones * offsets
    mass = Term("mass", "mass", ((algebra.field(0), STEADY.operator),), 1.0)
    (block,) = make_blocks(problem.domain, Region(STEADY.nodes, (mass,)), basis)
    values = offsets.repeat(len(block.points.x), 1)
    if earlier is None:
        for index, guess in problem.guess.items():
            values[:, index] = evaluate_on(guess, block.points)[:, 0]
    elif isinstance(earlier, WarmStart):
        found = torch.tensor(earlier.values(block.points.x, np.zeros(len(block.points.x))))
        values[:, : found.shape[1]] = found.where(found.isfinite(), offsets[: found.shape[1]])
    else:
        x = torch.tensor(block.points.x)
        found = earlier.answer(Query(x, x.new_zeros(1, 1), frozenset([VALUE])))[VALUE][:, 0]
        values[:, : found.shape[1]] = found
    changes, one = [], torch.ones(1, 1, 1, dtype=torch.float64)
    for index, column in enumerate((values - offsets).T):
        if index in problem.lumped or not column.any():
            changes.append(ones * column[0])
            continue
        target = {VALUE: -column.view(-1, 1, 1)}
        system = System(basis, [block], one.view(1), lambda *_, target=target: target)  # type: ignore[misc]
        changes.append(LeastSquaresSolver(system).minimise(0 * ones, Interval(0.0, 1.0, one), math.inf).c)
    return ones * offsets + torch.cat(changes, dim=2)


def continued(
    system: System, start: Tensor, interval: Interval, tolerance: float
) -> tuple[Minimum, LeastSquaresSolver, bool]:
    """The minimum of a steady loss that is reached from some coefficients, its solver, and whether it is isolated."""
    c, done, length, best = start, 0.0, 1.0, None
    for _ in range(POLICY.most_stages):
        share, solver = min(1.0, done + length), LeastSquaresSolver(system, SteadyNewton)
        system.shift(start, 1 - share)
        minimum = solver.minimise(c, interval, tolerance if share == 1 else max(tolerance, POLICY.tolerance_on_the_way))
        best = minimum if share == 1 else best
        if minimum.converged:
            c, done, length = minimum.c, share, 2 * length
        else:
            length = (share - done) / 4
        if done == 1 or length < POLICY.shortest_stage or system.linear:
            break
    system.shift(start, 0.0)
    assert best is not None
    return best, solver, not best.converged or bool(system.base) or _is_isolated(solver, best.c, interval)


def _is_isolated(solver: LeastSquaresSolver, c: Tensor, interval: Interval) -> bool:
    """Whether a constant δ that is added to each field can be found again from JᵀJ δ, at a minimum `c`."""
    system, interval = solver.system, interval._replace(directions=interval.directions.to(solver.system.device))
    iteration, moves = solver.iteration(interval), interval.directions.flatten(1)
    sizes = system.sizes.nan_to_num(posinf=0) * torch.linspace(1, 0.5, len(system.sizes), device=system.device)
    change, jacobians = system.basis.ones().to(sizes)[:, None] * sizes, system.jacobians(c, 0.0, 1.0)
    weighted = [j.along(torch.eye(len(sizes)).to(sizes), iteration.weights[j.form.term]) for j in jacobians]
    gradient = normal_product(weighted, change)
    most = SteadyNewton.policy.steady_iterations * (10 if solver.excess < math.inf else 1)  # modes need far more
    accuracy = Accuracy(POLICY.lost_change / 100, 0.0, most, float((change * gradient).sum()) / 2)
    found = iteration.solve(jacobians, gradient @ moves.T, accuracy).x @ moves
    return bool(system.norms((change - found)[:, None]) <= POLICY.lost_change)
