"""Levenberg–Marquardt on one batch, with the geodesic acceleration of Transtrum and Sethna (2012)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.newton import Damping, LinearSolver, Step, newton
from ....work import spend
from .system import LeastSquares


@dataclass(frozen=True)
class IterationPolicy:
    """The damping and the weight decay. The values were chosen by trial on the gallery, above all on its waves."""

    iterations: int = 5  # on one batch
    first_damping: float = 1e-2  # of a new network. The loss is scaled, so JᵀJ is of order one
    warm_damping: float = 1e-6  # after a warm start. On the rod, 1e-4 and 1e-8 each left half as much error again
    damping_factor: float = 3.0  # by which the damping falls after a success, and rises after a failure
    damping_limits: tuple[float, float] = (1e-15, 1e12)  # the least damping and the most
    tries: int = 12  # the most dampings that one iteration tries
    probe: float = 0.1  # the share of a step at which its curvature is measured, as Transtrum and Sethna advise
    weight_decay: float = 2.0  # the penalty on the weights, as a multiple of the loss


POLICY = IterationPolicy()


class Iterate(NamedTuple):
    """Some weights, the residual there, and the residual's sum of squares over all ranks."""

    weights: Tensor
    residual: Tensor
    loss: float

    @classmethod
    def of(cls, system: LeastSquares) -> "Iterate":
        """The iterate at a system's present weights."""
        residual = system.residual()
        return cls(system.weights, residual, system.size(residual))


class NormalEquations(LinearSolver[Iterate, Tensor | None]):
    """Solves (JᵀJ + D + λI) v = -(Jᵀr + Dw) by Cholesky's method, where wᵀDw is a penalty on the weights w.

    Without the penalty the weights grow from one window to the next, until the units saturate and stop learning.
    It is in proportion to the loss or its `target`, whichever is less, so it sets no floor and cannot outweigh the
    data. The iteration ends early if `interrupted` says so.
    """

    def __init__(self, system: LeastSquares, target: float, interrupted: Callable[[], bool]) -> None:
        self._system, self._target, self._interrupted = system, target, interrupted
        self._linearised_at: Iterate | None = None

    def _linearise(self, at: Iterate) -> None:
        system = self._system
        penalised = system.is_weight.to(at.weights)  # and not the problem's unknowns
        squares, penalty = float(penalised @ at.weights.square()), POLICY.weight_decay * min(at.loss, self._target)
        self._decay = penalised * (penalty / squares if squares else 0.0)
        self._linearised_at, self._gram = at, system.linearise()
        self._gradient = system.gradient(at.residual) + self._decay * at.weights
        self._diagonal = self._gram.diagonal() + self._decay

    def solve(self, at: Iterate, damping: float) -> Step[Tensor | None]:
        """The step. Its change is None if the matrix is not positive definite, or the path is too curved."""
        if at is not self._linearised_at:
            self._linearise(at)
        spend(calls=150, numbers=12 * len(at.weights) ** 2, products=len(at.weights) ** 3 / 6)
        self._gram.diagonal().copy_(self._diagonal + damping)
        factor, failed = torch.linalg.cholesky_ex(self._gram)
        if self._system.average(failed.to(factor.dtype)):
            return Step(None)
        velocity = -torch.cholesky_solve(self._gradient[:, None], factor)[:, 0]
        correction = -torch.cholesky_solve(self._curvature(at, velocity, damping)[:, None], factor)[:, 0]
        # All ranks take the same step, even if their processors round differently.
        velocity, correction = self._system.average(torch.stack([velocity, correction]))
        return Step(torch.stack([velocity, correction]) if correction.norm() <= velocity.norm() else None)

    def _curvature(self, at: Iterate, velocity: Tensor, damping: float) -> Tensor:
        """Jᵀ times half the residual's second derivative along v, by differences. The equations for v give JᵀJ v."""
        system, probe = self._system, POLICY.probe
        system.weights = at.weights + probe * velocity
        change = system.gradient(system.residual() - at.residual)
        return (change + probe * (self._gradient + (damping + self._decay) * velocity)) / probe**2

    def move(self, at: Iterate, change: Tensor | None, share: float) -> Iterate | None:
        """The iterate at w + s v + s² a for a `share` s of a `change` (v, a), if that lowers the penalised loss."""
        if change is None:
            return None
        self._system.weights = at.weights + share * change[0] + share**2 * change[1]
        moved = Iterate.of(self._system)
        return moved if moved.loss + self._decay @ (moved.weights.square() - at.weights.square()) < at.loss else None

    def update(self, at: Iterate, share: float) -> Iterate | None:
        return at if share and not self._interrupted() else None


@torch.no_grad()
def minimise(
    system: LeastSquares, damping: float, target: float, interrupted: Callable[[], bool] = lambda: False
) -> tuple[float, float]:
    """Lower a system's loss by a few iterations. Gives the loss that remains, and the damping to try next."""
    solver, factor = NormalEquations(system, target, interrupted), POLICY.damping_factor
    rule = Damping(damping, factor, factor, *POLICY.damping_limits, POLICY.tries)
    best = newton(Iterate.of(system), solver, solver.move, rule, POLICY.iterations).at
    system.weights = best.weights
    return best.loss, rule.value
