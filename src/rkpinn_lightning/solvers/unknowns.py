"""The present values of a problem's unknowns, as a module, so that they are saved with the weights."""

import numpy as np
import torch
from torch import Tensor, nn

from ..language.variables import Array
from ..loss import Unknowns
from ..problem import Problem, Scales
from ..problem.sections.inverse import bounds_of
from .prior import correlation_root

_KNEE = 0.03  # of a first guess, chosen by trial
_LEAST_DEVIATION = 1e-3  # of the largest in the prior: finer detail is left out of values that are given. Not tuned
_LENGTH = 0.5  # of a function's correlation, as a share of each range


class Learnt(nn.Module):
    """Called, it gives the unknowns as a float64 tensor. `values` has them as numbers."""

    values: Array

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def leaves(self) -> Unknowns:
        """The unknowns, for the loss."""
        return dict(zip(self.problem.leaves, map(self().__getitem__, self.problem.places), strict=True))

    def project(self) -> None:
        """Put each unknown back within its bounds, after a step of an optimiser."""


class Assigned(Learnt):
    """Values that a solver sets."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.values = problem.values

    def forward(self) -> Tensor:
        return torch.tensor(self.values, dtype=torch.float64, device="cpu")

    def get_extra_state(self) -> list[float]:
        return list(self.values.tolist())

    def set_extra_state(self, state: list[float]) -> None:
        self.values = np.array(state, dtype=float)


class Trainable(Learnt):
    """Values that gradients train. Each is knee · sinh(p) for a parameter p.

    Far above the knee a step of p changes it by a share of itself, so a guess may be out by orders of
    magnitude. Unlike an exponential, it can still change sign. A function's coefficients are a sample of a smooth
    prior, whose parameters are independent. So training brings in its coarse detail first.
    """

    def __init__(self, scales: Scales) -> None:
        super().__init__(problem := scales.problem)
        self._knees = scales.units[: (count := len(problem.unknowns))] * [
            _KNEE if unknown.guess else 1.0 for unknown in problem.unknowns.values()
        ]
        self._bounds = bounds_of(problem.unknowns)
        self._start = np.arcsinh(problem.values[:count] / self._knees)
        pairs = zip(problem.functions.values(), scales.units[count:], strict=True)
        roots = [unit * correlation_root(problem, f, [_LENGTH] * len(f.arguments)) for f, unit in pairs]
        self._root = torch.block_diag(torch.zeros(0, 0, dtype=torch.float64), *roots).numpy()  # type: ignore[no-untyped-call]
        self.change = nn.Parameter(torch.zeros(len(problem.values)))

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
        smooth = np.linalg.lstsq(self._root, rest, rcond=_LEAST_DEVIATION)[0] if len(rest) else rest
        self.change.data.copy_(torch.tensor(np.append(np.arcsinh(constants / self._knees) - self._start, smooth)))

    @torch.no_grad()
    def project(self) -> None:
        self.change[: len(self._knees)].clamp_(
            *self.change.new_tensor(np.arcsinh(self._bounds / self._knees) - self._start)
        )
