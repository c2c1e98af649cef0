"""Levenberg–Marquardt on one batch, with the geodesic acceleration of Transtrum and Sethna (2012)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.newton import Damping, LinearSolver, Step, newton
from .normal import NormalMatrix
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
    # The least damping at which JᵀJ may be formed in float32 or TF32. With it, one correction left under 1% of a step
    # on Burgers' equation and on a wave. With a tenth of it, the matrix was seldom positive definite.
    rounded_damping: float = 3e-5
    rounded_products: float = 1e9  # the fewest multiplications in JᵀJ for float32 to be used without mixed precision


POLICY = IterationPolicy()


class Iterate(NamedTuple):
    """Some weights, the residual there, and the residual's sum of squares over all ranks."""

    weights: Tensor
    residual: Tensor
    loss: float


class NormalEquations(LinearSolver[Iterate, Tensor | None]):
    """Solves (JᵀJ + D + λI) v = -(Jᵀr + Dw), where wᵀDw is a penalty on the weights w.

    Without the penalty the weights grow from one window to the next, until the units saturate and stop learning.
    It is in proportion to the loss or its `target`, whichever is less, so it sets no floor and cannot outweigh the
    data. The iteration ends early if `interrupted` says so. It waits for the device once in `solve` and once in `move`.
    """

    def __init__(self, system: LeastSquares, target: float, interrupted: Callable[[], bool], mixed: bool) -> None:
        self._system, self._target, self._interrupted, self._mixed = system, target, interrupted, mixed
        self._linearised_at: Iterate | None = None

    def _linearise(self, at: Iterate, damping: float) -> None:
        system, weights = self._system, len(at.weights)
        penalised = system.is_weight.to(at.weights)  # and not the problem's unknowns
        squares, penalty = penalised @ at.weights.square(), POLICY.weight_decay * min(at.loss, self._target)
        self._decay, self._linearised_at = penalised * torch.where(squares > 0, penalty / squares, 0.0), at
        vars(self).pop("_matrix", None)  # so that two are never in memory
        system.linearise()
        large = system.rows * weights * min(system.rows, weights) / 2 >= POLICY.rounded_products
        rounded = "high" if self._mixed else "highest" if large else None
        self._matrix = NormalMatrix(system, at.residual, rounded if damping >= POLICY.rounded_damping else None)

    def solve(self, at: Iterate, damping: float) -> Step[Tensor | None]:
        """The step. Its change is None if the matrix is not positive definite, or the path is too curved."""
        if at is not self._linearised_at:
            self._linearise(at, damping)
        system, matrix = self._system, self._matrix
        failed = matrix.factorise(self._decay + damping)
        velocity = -matrix.solve(matrix.gradient + self._decay * at.weights).nan_to_num(0, 0, 0) * (failed == 0)
        correction = -matrix.solve(self._curvature(at, velocity))
        # All ranks take the same step, even if their processors round differently.
        change = system.ranks.average(torch.stack([velocity, correction.masked_fill(failed != 0, torch.nan)]))
        return Step(change if change[1].norm() <= change[0].norm() else None)

    def _curvature(self, at: Iterate, velocity: Tensor) -> Tensor:
        """Jᵀ times half the residual's second derivative along v, by differences."""
        self._system.weights = at.weights + (probe := POLICY.probe * velocity)
        return self._matrix.transposed(self._system.residual() - at.residual, probe) / POLICY.probe**2

    def move(self, at: Iterate, change: Tensor | None, share: float) -> Iterate | None:
        """The iterate at w + s v + s² a for a `share` s of a `change` (v, a), if that lowers the penalised loss."""
        if change is None:
            return None
        self._system.weights = at.weights + share * change[0] + share**2 * change[1]
        weights, residual = self._system.weights, self._system.residual()
        rise = self._decay @ (weights.square() - at.weights.square())
        loss, penalty = torch.stack([self._system.size(residual), rise]).tolist()
        return Iterate(weights, residual, loss) if loss + penalty < at.loss else None

    def update(self, at: Iterate, share: float) -> Iterate | None:
        return at if share and not self._interrupted() else None


@torch.no_grad()
def minimise(
    system: LeastSquares,
    damping: float,
    target: float,
    interrupted: Callable[[], bool] = lambda: False,
    mixed: bool = False,
) -> tuple[float, float]:
    """Lower a system's loss by a few iterations. Gives the loss that remains, and the damping to try next."""
    solver, factor = NormalEquations(system, target, interrupted, mixed), POLICY.damping_factor
    rule = Damping(damping, factor, factor, *POLICY.damping_limits, POLICY.tries)
    first = Iterate(system.weights, residual := system.residual(), float(system.size(residual)))
    best = newton(first, solver, solver.move, rule, POLICY.iterations).at
    system.weights = best.weights
    return best.loss, rule.value
