"""The method of preconditioned conjugate gradients, for any operator, preconditioner and stopping test."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..work import check_work

Operator = Callable[[Tensor], Tensor]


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
