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


class Iterate(NamedTuple):
    """The residual at the present weights, its sum of squares, and the damping to try next."""

    residual: Tensor
    loss: float
    damping: float


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    """As `cholesky_solve`, which spends most of its time copying the factor."""
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]  # type: ignore[no-any-return]


@torch.no_grad()
def iterate(system: LeastSquares, now: Iterate) -> Iterate:
    """Lower the loss, or else leave the weights as they are."""
    weights, gram, damping = system.weights, system.linearise(), now.damping
    gradient, diagonal = system.gradient(now.residual), gram.diagonal().clone()
    for _ in range(_TRIES):
        gram.diagonal().copy_(diagonal + damping)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not system.average(failed.to(gram.dtype)):
            velocity = -_solve(factor, gradient)
            system.weights = weights + _PROBE * velocity
            # Jᵀ times half the residual's second derivative along the step. JᵀJ v is -(gradient + damping v).
            change = system.gradient(system.residual() - now.residual)
            curvature = (change + _PROBE * (gradient + damping * velocity)) / _PROBE**2
            # All ranks take the same step, even if their processors round differently.
            velocity, correction = system.average(torch.stack([velocity, -_solve(factor, curvature)]))
            if correction.norm() <= velocity.norm():
                system.weights = weights + velocity + correction
                if (loss := system.size(residual := system.residual())) < now.loss:
                    return Iterate(residual, loss, max(damping / _FACTOR, _LEAST_DAMPING))
        damping = min(damping * _FACTOR, _MOST_DAMPING)
    system.weights = weights
    return Iterate(system.residual(), now.loss, damping)
