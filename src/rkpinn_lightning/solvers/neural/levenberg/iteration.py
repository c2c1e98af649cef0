"""Levenberg–Marquardt on one batch. Each step is corrected several times for the curvature of the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ....numerics.newton import Damping, LinearSolver, Step, newton
from .normal import NormalMatrix, Woodbury
from .system import LeastSquares


@dataclass(frozen=True)
class IterationPolicy:
    """The damping, the corrections and the weight decay. The values were chosen by trial on the gallery."""

    iterations: int = 5  # on one batch
    first_damping: float = 1e-2  # of a new network. The loss is scaled, so JᵀJ is of order one
    warm_damping: float = 1e-6  # after a warm start. On the rod, 1e-4 and 1e-8 each left half as much error again
    damping_factors: tuple[float, float] = (3.0, 1.7)  # by which it rises after a failure, and falls after a success
    damping_limits: tuple[float, float] = (1e-15, 1e12)  # the least damping and the most
    tries: int = 12  # the most dampings that one iteration tries
    corrections: tuple[int, int] = (8, 1)  # the most of a step, and on a large GPU, where a new Jacobian is cheap
    least_gain: float = 0.1  # a correction that brings a smaller share of the step's gain is the last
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


@dataclass
class NormalEquations(LinearSolver[Iterate, Tensor]):
    """Solves Jᵀr(w + s) + D(w + s) + λSs = 0 for a step s, with J fixed at w. wᵀDw is a penalty on the weights.

    Without the penalty the weights grow from one window to the next, until the units saturate and stop learning.
    It is in proportion to the loss or its `target`, whichever is less, so it sets no floor and cannot outweigh the
    data. The iteration ends early if `interrupted` says so. It waits for the device once for each residual.
    """

    system: LeastSquares
    target: float
    interrupted: Callable[[], bool]
    mixed: bool
    corrections: int
    _matrix: NormalMatrix | None = None  # at the present iterate

    def _linearise(self, at: Iterate, damping: float) -> NormalMatrix:
        system, weights = self.system, len(at.weights)
        penalised = system.is_weight.to(at.weights)  # and not the problem's unknowns
        squares, penalty = penalised @ at.weights.square(), POLICY.weight_decay * min(at.loss, self.target)
        self._decay = penalised * torch.where(squares > 0, penalty / squares, 0.0)
        system.linearise()
        large = (rows := sum(system.rows)) * weights * min(rows, weights) / 2 >= POLICY.rounded_products
        rounded = "high" if self.mixed else "highest" if large else None
        kind = Woodbury if rows < weights else NormalMatrix
        return kind(system, at.residual, rounded if damping >= POLICY.rounded_damping else None)

    def solve(self, at: Iterate, damping: float) -> Step[Tensor]:
        """The step for a residual that is linear in the weights."""
        self._matrix = matrix = self._matrix or self._linearise(at, damping)
        self._failed = matrix.factorise(self._decay, damping) != 0
        return Step(-matrix.solve(matrix.gradient + self._decay * at.weights).nan_to_num(0, 0, 0) * ~self._failed)

    def _trial(self, at: Iterate, step: Tensor) -> tuple[Iterate, float]:
        """The iterate after a step, and the change in the penalised loss: infinite if any rank's factor has failed."""
        self.system.weights = at.weights + step
        weights, residual = self.system.weights, self.system.residual()
        rise = (self._decay @ (weights.square() - at.weights.square())).masked_fill(self._failed, math.inf)
        loss, penalty = self.system.ranks.average(torch.stack([residual @ residual, rise])).tolist()
        return Iterate(weights, residual, loss), loss + penalty - at.loss

    def move(self, at: Iterate, step: Tensor, share: float) -> Iterate | None:
        """The iterate after a step and its corrections by the chord method, if that lowers the penalised loss.

        The first correction is the geodesic acceleration of Transtrum and Sethna (2012), and undoes rounding.
        """
        matrix = cast(NormalMatrix, self._matrix)
        (best, change), history = self._trial(at, step), list[tuple[Tensor, Tensor]]()
        while len(history) < self.corrections and math.isfinite(change):
            slope = matrix.transposed(best.residual) + self._decay * at.weights + matrix.shift * step
            history.append((step, -matrix.solve(slope).nan_to_num(0, 0, 0)))
            trial, lower = self._trial(at, step := _anderson(history))
            if not lower < change:
                return self._trial(at, history[-1][0])[0] if change < 0 else None  # which the system must be left at
            best, change, gain = trial, lower, change - lower
            if gain < -POLICY.least_gain * change:
                break
        return best if change < 0 else None

    def update(self, at: Iterate, share: float) -> Iterate | None:
        self._matrix = None
        return at if share and not self.interrupted() else None


def _anderson(history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The mixture of some steps, each with its correction added, for which the mixed correction is least."""
    if len(history) == 1:
        return torch.add(*history[0])
    steps, corrections = map(torch.stack, zip(*history, strict=True))
    mixture = corrections[-1:] @ torch.linalg.pinv(corrections[-1] - corrections[:-1])
    return (ends := steps + corrections)[-1] - (mixture @ (ends[-1] - ends[:-1]))[0]  # type: ignore[no-any-return]


@torch.no_grad()
def minimise(solver: NormalEquations, damping: float) -> tuple[float, float]:
    """Lower a system's loss by a few iterations. Gives the loss that remains, and the damping to try next."""
    system, rule = solver.system, Damping(damping, *POLICY.damping_factors, *POLICY.damping_limits, POLICY.tries)
    first = Iterate(system.weights, residual := system.residual(), float(system.ranks.average(residual @ residual)))
    best = newton(first, solver, solver.move, rule, POLICY.iterations).at
    system.weights = system.ranks.average(best.weights)  # since their processors may round differently
    return best.loss, rule.value
