"""The present values of a problem's unknown constants, as a module, so that they are saved with the weights."""

import numpy as np
import torch
from torch import Tensor, nn

from ..loss import Unknowns
from ..problem import Array, Problem, Scales
from ..problem.inverse import bounds_of

_KNEE = 0.03  # of a first guess, chosen by trial


class Learnt(nn.Module):
    """Called, it gives the unknowns as a float64 tensor. `values` has them as numbers."""

    values: Array

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def leaves(self) -> Unknowns:
        """The unknowns, for the loss."""
        return dict(zip(self.problem.leaves, self().unbind(), strict=True))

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
    magnitude. Unlike an exponential, it can still change sign.
    """

    def __init__(self, scales: Scales) -> None:
        super().__init__(problem := scales.problem)
        self._knees = scales.units * [_KNEE if unknown.guess else 1.0 for unknown in problem.unknowns.values()]
        self._bounds = bounds_of(problem.unknowns)
        self._start = np.arcsinh(problem.values / self._knees)
        self.change = nn.Parameter(torch.zeros(len(problem.unknowns)))

    def forward(self) -> Tensor:
        p = self.change.double()
        return (p + p.new_tensor(self._start)).sinh() * p.new_tensor(self._knees)

    @property
    def values(self) -> Array:  # type: ignore[override]
        return np.asarray(np.clip(self().detach().cpu().numpy(), *self._bounds))

    @torch.no_grad()
    def project(self) -> None:
        self.change.clamp_(*self.change.new_tensor(np.arcsinh(self._bounds / self._knees) - self._start))
