"""The Gauss–Newton iteration on one interval."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import Term
from .assembly import System
from .linear import BandedCholesky, Factor

_MAX_ITERATIONS = 40
_STEP_LENGTHS = (1.0, 0.3, 0.05)  # of the line search
_ROUND_OFF = 1e-9  # a loss that rises by less than this share has not risen
_SLOW = 0.2  # a factor is renewed, once that would pay, if a step is over this share of the one before
_SPENT = 12  # with an exact factor, a linear problem that takes more iterations has only round-off left
_FLAT, _LENIENCY = 1e-2, 100  # a step that would gain less than this share of the loss may be so many tolerances long
_NEARLY = 300  # an iteration that runs out has converged if its last step is within so many tolerances
_CACHE_BYTES = 2**30


class LinearisationPoint(NamedTuple):
    """Where the loss was linearised. A factor is a pure function of this, so it need not be saved."""

    start: float
    c: Tensor


class Minimum(NamedTuple):
    """Coefficients (basis functions, nodes, states), the squared residual of each term at each point, and success."""

    c: Tensor
    squares: dict[Term, Tensor]
    converged: bool


class Newton:
    """Minimises a system's loss. It keeps a linearisation point and its factor for each step size.

    A factor from an earlier interval is used for as long as it serves, with L-BFGS updates to make up for its age.
    """

    def __init__(self, system: System) -> None:
        self.system, self.linear_solver = system, BandedCholesky(system)
        self.points: dict[float, LinearisationPoint] = {}
        self._factors: dict[float, tuple[Factor, dict[Term, float]]] = {}

    def _factor(self, size: float, directions: Tensor) -> tuple[Factor, dict[Term, float]]:
        """The factor for a step size, and the weight that it gives each term."""
        if size not in self._factors:
            while self._factors and (len(self._factors) + 1) * self.linear_solver.bytes(len(directions)) > _CACHE_BYTES:
                del self._factors[next(iter(self._factors))]
            start, c = self.points[size]
            weights = self.system.weights(jacobians := self.system.jacobians(c, start, size, directions))
            self._factors[size] = self.linear_solver.factorise(jacobians, weights), weights
        return self._factors[size]

    def minimise(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        """Iterate from `c`, along `directions` (directions, nodes, states) only, until a step is within `tolerance`."""
        system, moves, patience = self.system, directions.flatten(1), self.linear_solver.cost(len(directions))
        self.points.setdefault(size, LinearisationPoint(start, c))

        def objective(c: Tensor) -> tuple[float, Tensor, dict[Term, Tensor]]:
            with torch.enable_grad():
                squares = system.squares(c := c.detach().requires_grad_(), start, size)
                half = torch.stack([weights[term] * square.sum() for term, square in squares.items()]).sum() / 2
                (gradient,) = torch.autograd.grad(half, c)
            return half.item(), gradient.flatten(1) @ moves.T, {t: s.detach() for t, s in squares.items()}

        factor, history, previous = None, [], math.inf  # type: ignore[var-annotated]
        for _ in range(_MAX_ITERATIONS):
            if factor is None:
                factor, weights = self._factor(size, directions)
                (value, gradient, squares), history = objective(c), []
            step = -_quasi_newton(factor, history, gradient)
            change = (step @ moves).view_as(c)
            length = float(system.norms(change).max())
            # Where the basis leaves a residual, there is no point in polishing far below it.
            done = length <= tolerance * (_LENIENCY if -float((step * gradient).sum()) < _FLAT * value else 1)
            if done or not math.isfinite(length):
                return Minimum(c + change, squares, done)
            for share in _STEP_LENGTHS:
                trial = objective(c + share * change)
                if improved := trial[0] <= value * (1 + _ROUND_OFF):
                    if (curvature := float((step * (trial[1] - gradient)).sum()) * share) > 0:
                        history.append((share * step, trial[1] - gradient, curvature))
                    c, (value, gradient, squares) = c + share * change, trial
                    break
            if system.constant_jacobian:
                if not improved or len(history) > _SPENT:
                    return Minimum(c, squares, True)
            elif not improved or (len(history) >= patience and length > _SLOW * previous):
                if self.points[size].c is c and self.points[size].start == start:  # a fresh factor has failed too
                    break
                self.points[size] = LinearisationPoint(start, c)
                del self._factors[size]
                factor = None
            previous = length
        return Minimum(c, squares, length <= _NEARLY * tolerance)


def _quasi_newton(factor: Factor, history: list[tuple[Tensor, Tensor, float]], gradient: Tensor) -> Tensor:
    """The two-loop recursion of L-BFGS, starting from the factor."""
    shares = []
    for step, change, curvature in reversed(history):
        shares.append((step * gradient).sum() / curvature)
        gradient = gradient - shares[-1] * change
    direction = factor.solve(gradient)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - (change * direction).sum() / curvature) * step
    return direction
