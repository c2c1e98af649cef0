"""What is assumed of an unknown function before the data: that its spline is a Gaussian process."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ..language import Coordinate
from ..problem import Problem
from ..problem.sections.functions import UnknownFunction

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
"""Matérn's: only continuous, once differentiable, twice, and analytic. The first widens the band of a jump."""

_JITTER = 1e-10


def _correlation(distance: Tensor, smoothness: float) -> Tensor:
    if smoothness == math.inf:
        return (-distance.square() / 2).exp()
    r = math.sqrt(2 * smoothness) * distance
    return (1 + r * (smoothness > 1) + r.square() / 3 * (smoothness > 2)) * (-r).exp()


def correlation_root(
    problem: Problem, function: UnknownFunction, lengths: Sequence[Tensor | float], smoothness: float = 2.5
) -> Tensor:
    """A matrix L for which L Lᵀ is the correlation of a function's coefficients. `lengths` are shares of its ranges."""
    roots = []
    for argument, centres, length in zip(function.arguments, function.spline.centres, lengths, strict=True):
        distance = torch.tensor(abs(centres[:, None] - centres))
        if isinstance(argument.expr, Coordinate) and argument.expr.axis in problem.periodic:
            distance = (math.pi * distance).sin().abs() / math.pi
        correlation = _correlation(distance / length, smoothness)
        roots.append(torch.linalg.cholesky(correlation + _JITTER * torch.eye(len(centres))).contiguous())
    return reduce(torch.kron, roots)
