"""Continuation for a steady problem, where Newton's method fails from the start that it is given.

This is Newton's homotopy: F(u) = (1 - s) F(u₀), which u₀ solves at s = 0. From rest it turns the sources and the
boundary values up together, so for a flow it raises the Reynolds number. It needs no parameter to be named.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...language import algebra
from ...language.algebra import VALUE
from ...language.evaluation import evaluate_on
from ...loss import Region, Term
from ...numerics.blocks import make_blocks
from ...numerics.newton import Minimum, Newton
from ...numerics.steady import SteadyNewton
from ...numerics.system import System
from ...problem import Scales
from ...schemes.scheme import STEADY
from ...spaces.basis import Basis
from ...spaces.expansion import Expansion
from ...spaces.trial import Query
from ..warm_start import WarmStart

_SHORTEST = 2.0**-12  # of a stage. One that still fails is at a fold, past which there is no solution on this branch
_MOST_STAGES = 60
_ON_THE_WAY = 1e-3  # Newton's tolerance before the last stage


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
        changes.append(Newton(system).minimise(0 * ones, one, 0.0, 1.0, math.inf).c)
    return ones * offsets + torch.cat(changes, dim=2)


def continued(system: System, start: Tensor, directions: Tensor, tolerance: float) -> tuple[Minimum, bool]:
    """The minimum of a steady system's loss that is reached from some coefficients, and whether it is isolated."""
    c, done, stride, best = start, 0.0, 1.0, None
    for _ in range(_MOST_STAGES):
        share = min(1.0, done + stride)
        system.shift(start, 1 - share)
        minimum = (newton := SteadyNewton(system)).minimise(
            c, directions, 0.0, 1.0, tolerance if share == 1 else max(tolerance, _ON_THE_WAY)
        )
        best = minimum if share == 1 else best
        if minimum.converged:
            c, done, stride = minimum.c, share, 2 * stride
        else:
            stride = (share - done) / 4
        if done == 1 or stride < _SHORTEST or system.linear:
            break
    system.shift(start, 0.0)
    assert best is not None
    return best, not best.converged or bool(system.base) or newton.is_isolated(best.c, directions)
