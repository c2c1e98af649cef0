"""The Gauss–Newton iteration for a steady problem.

No rate holds its smooth modes, so JᵀJ is far worse conditioned than in a step of time. On graded cells, or in a slender
body, round-off makes a factor understate a few of those modes a thousandfold. So the factor only preconditions
conjugate gradients, which apply J itself and find each such mode in an iteration or two.
"""

import math

import torch
from torch import Tensor

from ..work import check_time
from .banded import Factor
from .bordered import Bordered
from .iterative import ConjugateGradients
from .newton import LinearisationPoint, Minimum, Newton
from .system import Linearisation

_MOST_STEPS, _MOST_ITERATIONS = 25, 60  # of Newton's method, and of conjugate gradients in one step
_REFINEMENTS = 3  # further steps of a linear problem, which remove round-off. On a line they cost next to nothing
_FORCING = 1e-2  # the relative error that those may leave in a step of a nonlinear problem
_RECOVERED = 0.05  # the share of a change that may be lost in solving for it
_POLISH = 0.03  # of the residual: a shorter step that gains next to nothing is the last
_UNDERSTATED = 100  # the least factor by which the preconditioned residual is suspected of being too small


class SteadyNewton(Newton):
    """Where there is a lattice, it starts with fast diagonalisation as any other does."""

    def _judge(self, change: Tensor, at: Linearisation, tolerance: float) -> tuple[float, float]:
        """Where a coarse basis leaves a large residual, the steps shrink slowly and soon mean nothing."""
        length, enough = super()._judge(change, at, tolerance)
        return length, max(enough, _POLISH * math.sqrt(at.value)) if enough > tolerance else enough

    def _by_factors(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        system, moves, patience = self.system, directions.flatten(1), 2 * self._band.patience(len(directions))
        at = system.linearise(c, start, size, (factor := self._factor(size, directions)).weights)
        for step in range(_MOST_STEPS):
            fresh = system.linear or self.points[size].c is c
            forcing, most = 0.0 if system.linear else _FORCING, _MOST_ITERATIONS if fresh else 2 * patience
            change, count = self._step(factor, at, moves, tolerance, forcing, most)
            length, enough = self._judge(change := change.view_as(c), at, tolerance)
            if system.linear and length > tolerance and step < _REFINEMENTS and system.blocks[0].domain.dim == 1:
                at = system.linearise(c := c + change, start, size, factor.weights)
                continue
            if system.linear or not length > enough:
                return Minimum(c + change, system.squares(c + change, start, size), math.isfinite(length))
            share, c, at = self._search(c, change, at, start, size, factor)
            if not share and fresh:
                break
            if not share or count > patience:
                self.points[size] = LinearisationPoint(start, c)
                del self._factors[size], factor
                at = system.linearise(c, start, size, (factor := self._factor(size, directions)).weights)
        return Minimum(c, at.squares, False)

    def is_isolated(self, c: Tensor, directions: Tensor) -> bool:
        """Whether a constant that is added to each field at a minimum can be told from what it does to the residual."""
        system, moves = self.system, directions.to(self.system.device).flatten(1)
        solver = self._solver(1.0, directions) if self.debt < math.inf else self._factor(1.0, directions)
        sizes = system.sizes.nan_to_num(posinf=0) * torch.linspace(1, 0.5, len(system.sizes), device=system.device)
        nudge, at = system.basis.ones().to(sizes)[:, None] * sizes, system.linearise(c, 0.0, 1.0, solver.weights)
        gradient = torch.zeros_like(nudge)
        for jacobian in at.jacobians:
            jacobian.along(torch.eye(len(sizes)).to(sizes), solver.weights[jacobian.form.term]).add_normal(
                nudge, gradient
            )
        at = at._replace(gradient=gradient, value=float((nudge * gradient).sum()) / 2)
        if isinstance(solver, ConjugateGradients):
            back = solver.solve(at, _RECOVERED / _UNDERSTATED, 0.0, 10 * _MOST_ITERATIONS).step @ moves
        else:
            back = self._step(solver, at, moves, _RECOVERED / _UNDERSTATED, 0.0, _MOST_ITERATIONS)[0]
        return bool(system.norms((nudge + back)[:, None]) <= _RECOVERED)

    def _step(
        self, factor: Factor | Bordered, at: Linearisation, moves: Tensor, tolerance: float, forcing: float, most: int
    ) -> tuple[Tensor, int]:
        """The Gauss–Newton step (basis functions, states), and the number of iterations that it took."""
        system, jacobians = self.system, [j.along(moves, factor.weights[j.form.term]) for j in at.jacobians]

        def norm(vector: Tensor) -> float:
            return float(system.norms((vector @ moves)[:, None]))

        residual = at.gradient @ -moves.T
        x, direction = torch.zeros_like(residual), factor.solve(residual)
        product, longest, count = float((residual * direction).sum()), 1.0, 0
        while count < most and product > 0:
            check_time()
            count, image = count + 1, torch.zeros_like(x)
            for jacobian in jacobians:
                jacobian.add_normal(direction, image)
            if not (curvature := float((direction * image).sum())) > 0:
                break
            x.add_(direction, alpha=(stride := product / curvature))
            ahead, longest = factor.solve(residual.sub_(image, alpha=stride)), max(longest, stride)
            if longest * norm(ahead) <= max(tolerance / _UNDERSTATED, forcing * norm(x)):
                break
            before, product = product, float((residual * ahead).sum())
            direction = ahead.add_(direction, alpha=product / before)
        return (x if math.isfinite(product) else x * math.nan) @ moves, count
