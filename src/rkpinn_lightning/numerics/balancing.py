"""Weights that balance each condition against the equations beside it, point by point.

One penalty for a whole term serves while cells and coefficients are of one size. Towards a singularity, or from one
material to the next, the equations' hold on a basis function changes by many powers of ten, and so must the penalty.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..language import GOLDEN, VALUE, algebra
from ..language.evaluation import evaluate_on
from ..loss import Term
from ..problem import Scales
from ..spaces import Basis
from ..work import check_work, spend
from .blocks import Block, Scattered

_TYPICAL = 0.6  # of its amplitude: how far from its offset a state is taken to be, in a coefficient


def point_weights(blocks: Sequence[Block], leading: Sequence[Term], scales: Scales, basis: Basis) -> dict[Term, Tensor]:
    """A factor (1, groups, points) for the residual of each term that holds at points, inside or on faces."""
    inner, problem, factors = blocks[0].scattered, scales.problem, {}
    equations = torch.zeros(basis.count, dtype=torch.float64)
    for term in leading:
        # Thin cells weigh less, and so do points near a singularity. Where both hold, the lesser weight is enough.
        near = evaluate_on(scales.singularity_weight(term.parts[0][0]), inner.points)[:, 0].numpy()
        lesser = 1 / np.maximum(near, np.sqrt(basis.thin_cell_weights(inner.points.x)))
        factors[term] = torch.tensor(lesser).view(1, *inner.shape)
        equations += _diagonal(inner, _holds(term, inner, scales) * factors[term][0, ..., None] ** 2, basis.count)
    for block in (block.scattered for block in blocks if not block.region.integral):
        for term in (t for t in block.region.terms if t not in leading and problem.is_distributed(t.parts[0][0])):
            holds = _holds(term, block, scales)
            ratios = (_diagonal(block, holds, basis.count) / equations).nan_to_num(0, 0, 0)[block.numbers]
            total, relative = block.averaged(torch.stack([holds.sum(dim=2), (holds * ratios[:, None]).sum(dim=2)]))
            known = relative > 0
            usual = (total / relative)[known].median() if known.any() else 1.0
            factors[term] = torch.where(known, total / relative, usual).sqrt()[None]
    return factors


def _holds(term: Term, block: Scattered, scales: Scales) -> Tensor:
    """How strongly a term holds each basis function at each point: (groups, points, local)."""
    expr, problem, holds = term.parts[0][0], scales.problem, torch.zeros_like(block.design[VALUE])
    typical, time = scales.offsets + _TYPICAL * scales.amplitudes, problem.variables.times([GOLDEN])
    frozen = {leaf: algebra.constant(typical[leaf.index] * (leaf.derivative == VALUE)) for leaf in expr.fields}
    for leaf in (leaf for leaf in expr.fields if leaf.index not in problem.lumped):
        check_work()
        spend(calls=50, numbers=6 * holds.numel())
        state, derivative = leaf.index, leaf.derivative
        coefficient = algebra.substitute(algebra.partial(expr, leaf), frozen)
        slope = evaluate_on(coefficient, block.points, time).nan_to_num(0, 0, 0)
        size = scales.amplitudes[state] / scales.duration**derivative.time
        holds += (size * slope.reshape(*block.shape, 1) * block.design[derivative.spatial]).square_()
    return holds.mul_(term.weight)


def _diagonal(block: Scattered, holds: Tensor, count: int) -> Tensor:
    check_work()
    local = (holds * block.roots[..., None] ** 2).sum(dim=1).flatten()
    return holds.new_zeros(count).index_add_(0, block.index, local)
