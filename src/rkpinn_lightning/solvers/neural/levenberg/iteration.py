"""One iteration of Levenberg–Marquardt, with the geodesic acceleration of Transtrum and Sethna (2012)."""

from typing import NamedTuple

import torch
from torch import Tensor

from .system import LeastSquares

FIRST_DAMPING = 1e-2
_FACTOR = 3.0  # by which the damping falls after a success, and rises after a failure
_LEAST_DAMPING, _MOST_DAMPING = 1e-15, 1e12  # the loss is scaled, so JᵀJ is of order one
_PROBE = 0.1  # the share of the step at which its curvature is measured, as those authors advise
_TRIES = 12
_DECAY = 2.0  # the penalty on the weights over the loss. By trial on waves that take dozens of windows


class Iterate(NamedTuple):
    """The residual at the present weights, its sum of squares, and the damping to try next."""

    residual: Tensor
    loss: float
    damping: float


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    """As `cholesky_solve`, which spends most of its time copying the factor."""
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]  # type: ignore[no-any-return]


def _decay(system: LeastSquares, loss: float) -> Tensor:
    """The factor on the square of each weight in a penalty of about the size of `loss`. The unknowns have none."""
    decayed = system.is_weight.to(system.weights)
    squares = float(decayed @ system.weights.square())
    return decayed * (_DECAY * loss / squares if squares else 0.0)


@torch.no_grad()
def iterate(system: LeastSquares, now: Iterate, goal: float) -> Iterate:
    """Lower the loss plus a penalty on the weights, or else leave them as they are.

    Without the penalty the weights grow from one window to the next, until the units saturate and stop learning.
    It is in proportion to the loss or its `goal`, whichever is less, so it sets no floor and cannot outweigh the data.
    """
    weights, gram, damping = system.weights, system.linearise(), now.damping
    decay = _decay(system, min(now.loss, goal))
    gradient, diagonal = system.gradient(now.residual) + decay * weights, gram.diagonal() + decay
    for _ in range(_TRIES):
        gram.diagonal().copy_(diagonal + damping)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not system.average(failed.to(gram.dtype)):
            velocity = -_solve(factor, gradient)
            system.weights = weights + _PROBE * velocity
            # Jᵀ times half the residual's second derivative along the step. The equations for v give JᵀJ v.
            change = system.gradient(system.residual() - now.residual)
            curvature = (change + _PROBE * (gradient + (damping + decay) * velocity)) / _PROBE**2
            # All ranks take the same step, even if their processors round differently.
            velocity, correction = system.average(torch.stack([velocity, -_solve(factor, curvature)]))
            if correction.norm() <= velocity.norm():
                system.weights = weights + velocity + correction
                loss = system.size(residual := system.residual())
                if loss + decay @ (system.weights.square() - weights.square()) < now.loss:
                    return Iterate(residual, loss, max(damping / _FACTOR, _LEAST_DAMPING))
        damping = min(damping * _FACTOR, _MOST_DAMPING)
    system.weights = weights
    return Iterate(system.residual(), now.loss, damping)
