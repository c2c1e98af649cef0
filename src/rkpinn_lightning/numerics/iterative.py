"""Preconditioned conjugate gradients, and their use on JᵀJ with fast diagonalisation or with a banded factor."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Domain
from ..loss import INTERIOR, Loss
from ..spaces import Basis, Splines
from ..work import check_work
from .banded import Bordered, Factor
from .blocks import has_lattice, make_lines
from .forms import Jacobian, normal_product, slopes
from .preconditioner import FastDiagonalisation
from .system import System

Operator = Callable[[Tensor], Tensor]
NormalInverse = Factor | Bordered | FastDiagonalisation
MAX_LATTICE_BYTES = 3.2 * 2**30  # so that a run fits in 4 GB
_VECTORS, _COPIES = 30, 3  # as measured: arrays of the unknowns in an iteration, and of the last level's solution
_LEFT = 0.01  # the iteration goes on while it could still take this share off the loss
_ROUND_OFF = 1e-26  # of the loss at the start


class Iterate(NamedTuple):
    """Where the iteration for Ax = b stands, with the residual r = b - Ax and the preconditioner M.

    Attributes:
        x: The solution so far.
        correction: M⁻¹r.
        product: rᵀM⁻¹r.
        longest: The largest step length so far. It approaches 1 / λ, for the least eigenvalue λ of M⁻¹A, so
            `longest` times `correction` estimates the error of `x`.
        gain: How far xᵀAx - 2bᵀx has fallen.
    """

    x: Tensor
    correction: Tensor
    product: float
    longest: float
    gain: float


class Solved(NamedTuple):
    """A solution `x`, the `iterations` that it took, and whether it is `accurate`."""

    x: Tensor
    iterations: int
    accurate: bool


def dot(a: Tensor, b: Tensor) -> float:
    """The sum of the products of two arrays' entries."""
    return float(a.flatten() @ b.flatten())


def conjugate_gradients(
    operator: Operator, precondition: Operator, right: Tensor, is_accurate: Callable[[Iterate], bool], most: int
) -> Solved:
    """Solve Ax = b from x = 0, in at `most` so many iterations. This overwrites `right`, which is b."""
    x, residual, direction = torch.zeros_like(right), right, precondition(right)
    product, longest, gain, count = dot(residual, direction), 0.0, 0.0, 0
    while count < most and product > 0:
        check_work()
        count, image = count + 1, operator(direction)
        if not (curvature := dot(direction, image)) > 0:
            break
        x.add_(direction, alpha=(length := product / curvature))
        gain, longest = gain + length * product, max(longest, length)
        correction = precondition(residual.sub_(image, alpha=length))
        before, product = product, dot(residual, correction)
        if is_accurate(Iterate(x, correction, product, longest, gain)):
            return Solved(x, count, True)
        direction = correction.add_(direction, alpha=product / before)
    return Solved(x if math.isfinite(product) else x * math.nan, count, product <= 0)


def can_iterate(domain: Domain, basis: Basis, factors: Iterable[float], lumped: Collection[int]) -> bool:
    """Whether this solver can serve. A term of no weight, among the user's `factors`, can leave JᵀJ singular."""
    return has_lattice(domain, basis) and all(factors) and not lumped


def lattice_bytes(loss: Loss, basis: Basis, directions: int, intervals: int) -> float:
    """About the memory of a march, with so many unknowns for each basis function, after one of so many `intervals`."""
    assert isinstance(basis, Splines)
    points = math.prod(line.x.size for line in make_lines(loss.problem.domain, loss.regions[INTERIOR], basis))
    parts = [term.parts[0] for term in loss.regions[INTERIOR].terms]
    found = [(slope, len(rule.at)) for expr, rule in parts for slope in slopes(expr)[1].values()]
    varying = sum(samples for slope, samples in found if slope.uses("field", "coordinate"))
    vectors = basis.count * (_VECTORS * directions + 2 * directions**2) + 2 * points * varying
    return 8.0 * vectors + solution_bytes(loss, basis, intervals)


def solution_bytes(loss: Loss, basis: Basis, intervals: int) -> float:
    """About the memory that the solution of a march takes, after one of so many `intervals`."""
    return 8.0 * _COPIES * basis.count * intervals * len(loss.scheme.nodes) * len(loss.problem.states)


class Accuracy(NamedTuple):
    """A solve ends once its error is within `absolute`, or `relative` to the solution, or after the `most` iterations.

    If the solution is a Gauss–Newton step, `loss` is the value that it lowers.
    """

    absolute: float
    relative: float
    most: int
    loss: float = math.inf


def solve_normal(
    system: System,
    inverse: NormalInverse,
    directions: Tensor,
    jacobians: Sequence[Jacobian],
    right: Tensor,
    accuracy: Accuracy,
) -> Solved:
    """Solve JᵀJ x = `right` (basis functions, directions) without a matrix, under the weights of an `inverse`.

    That inverse is inexact: it has mean coefficients, or is old, or is spoilt by round-off.
    """
    moves, (absolute, relative, most, loss) = directions.flatten(1), accuracy
    weighted = [jacobian.along(moves, inverse.weights[jacobian.form.term]) for jacobian in jacobians]

    def norm(x: Tensor) -> float:
        return float(system.norms((x @ moves).unflatten(1, directions.shape[1:])).max())

    def is_accurate(now: Iterate) -> bool:
        negligible = max(_LEFT * (2 * loss - now.gain), max(relative**2, _ROUND_OFF) * loss, absolute**2)
        if now.longest * now.product > negligible:  # which is about what the loss could still fall by
            return False
        return max(now.longest, 1) * norm(now.correction) <= max(absolute, relative and relative * norm(now.x))

    return conjugate_gradients(partial(normal_product, weighted), inverse.solve, right.clone(), is_accurate, most)
