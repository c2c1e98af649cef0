"""A problem's unknowns as a module that is saved with the weights, and the Gaussian prior of an unknown function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from ..language import Array, Coordinate
from ..loss import Unknowns
from ..networks.measured import Measured, Measurements
from ..problem import Problem, Scales, bounds_of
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
    """L with L Lᵀ the correlation of a function's coefficients, a priori. `lengths` are shares of its ranges."""
    roots = []
    for argument, centres, length in zip(function.arguments, function.spline.centres, lengths, strict=True):
        distance = torch.tensor(abs(centres[:, None] - centres))
        if isinstance(argument.expr, Coordinate) and argument.expr.axis in problem.periodic:
            distance = (math.pi * distance).sin().abs() / math.pi
        correlation = _correlation(distance / length, smoothness)
        roots.append(torch.linalg.cholesky(correlation + _JITTER * torch.eye(len(centres))).contiguous())
    return reduce(torch.kron, roots)


@dataclass(frozen=True)
class UnknownsPolicy:
    """How unknowns are parametrised for training by gradients.

    Attributes:
        knee: The share of a first guess below which a constant changes by steps and not by factors. Chosen by trial.
        correlation_length: Of a function's prior, as a share of each argument's range.
        least_deviation: Modes of the prior below this share of the largest are left out of given values. Not tuned.
    """

    knee: float = 0.03
    correlation_length: float = 0.5
    least_deviation: float = 1e-3


POLICY = UnknownsPolicy()


class Learnt(nn.Module):
    """Called, it gives the unknowns as a float64 tensor. `values` has them as numbers."""

    values: Array

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def leaves(self) -> Unknowns:
        """A tensor for each unknown, by the leaf that stands for it in the loss."""
        return dict(zip(self.problem.leaves, map(self().__getitem__, self.problem.places), strict=True))

    def project(self) -> None:
        """Put each unknown back within its bounds, after a step of an optimiser."""


class Assigned(Learnt):
    """Unknowns that a solver sets, and that no gradient trains."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.values = problem.values

    def forward(self) -> Tensor:
        return torch.tensor(self.values, dtype=torch.float64, device="cpu")

    def get_extra_state(self) -> list[float]:
        return list(self.values.tolist())

    def set_extra_state(self, state: list[float]) -> None:
        self.values = np.array(state, dtype=float)


class Parametrised(Learnt, Measured):
    """Values as a function of weights p, which start at zero. Its sizes come from a checkpoint or from `Trainable`.

    A constant is knee · sinh(start + p). Far above the knee a step of p changes it by a share of itself, so a guess may
    be out by orders of magnitude. Unlike an exponential, it can still change sign. The functions' coefficients are L p,
    where L Lᵀ is the covariance of a smooth prior, so training brings in their coarse detail first.
    """

    _knees: Array
    _start: Array
    _root: Array

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        count, self._bounds = len(problem.unknowns), bounds_of(problem.unknowns)
        self._knees, self._start, self._root = np.ones(count), np.zeros(count), np.eye(len(problem.values) - count)
        self.change = nn.Parameter(torch.zeros(len(problem.values)))

    def measurements(self) -> Measurements:
        return {"knees": self._knees, "start": self._start, "root": self._root}

    def set_measurements(self, saved: Measurements) -> None:
        self._knees, self._start, self._root = (saved[k].reshape(own.shape) for k, own in self.measurements().items())

    def forward(self) -> Tensor:
        p, rest = self.change.double().tensor_split([len(self._knees)])
        constants = (p + p.new_tensor(self._start)).sinh() * p.new_tensor(self._knees)
        return torch.cat([constants, p.new_tensor(self._root) @ rest]) if len(rest) else constants

    @property
    def values(self) -> Array:  # type: ignore[override]
        constants, rest = np.split(self().detach().cpu().numpy(), [len(self._knees)])
        return np.append(np.clip(constants, *self._bounds), rest)

    @values.setter
    def values(self, values: Array) -> None:
        constants, rest = np.split(values, [len(self._knees)])
        smooth = np.linalg.lstsq(self._root, rest, rcond=POLICY.least_deviation)[0] if len(rest) else rest
        self.change.data.copy_(torch.tensor(np.append(np.arcsinh(constants / self._knees) - self._start, smooth)))

    @torch.no_grad()
    def project(self) -> None:
        low, high = self.change.new_tensor(np.arcsinh(self._bounds / self._knees) - self._start)
        self.change[: len(self._knees)].clamp_(low, high)


class Trainable(Parametrised):
    """Values that gradients train, starting from the problem's own, in the natural units of some `scales`."""

    def __init__(self, scales: Scales) -> None:
        super().__init__(problem := scales.problem)
        count = len(problem.unknowns)
        self._knees = scales.units[:count] * [POLICY.knee if each.guess else 1.0 for each in problem.unknowns.values()]
        self._start = np.arcsinh(problem.values[:count] / self._knees)
        roots = [
            unit * correlation_root(problem, function, [POLICY.correlation_length] * len(function.arguments))
            for function, unit in zip(problem.functions.values(), scales.units[count:], strict=True)
        ]
        self._root = torch.block_diag(torch.zeros(0, 0, dtype=torch.float64), *roots).numpy()  # type: ignore[no-untyped-call]
