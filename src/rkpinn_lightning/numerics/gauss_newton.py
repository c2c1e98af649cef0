"""Gauss–Newton on one interval: the three ways in which Newton's method gets its step from JᵀJ δ = -Jᵀr."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .inverses import NormalInverses
from .iterative import Accuracy, NormalInverse, Solved, dot, solve_normal
from .newton import LinearSolver, LineSearch, Step, newton
from .preconditioner import FastDiagonalisation
from .system import Interval, Linearisation, Squares

_ROUND_OFF = 1e-9  # a loss that rises by less than this share has not risen


@dataclass(frozen=True)
class NewtonPolicy:
    """When Gauss–Newton stops, and when it renews a factor. The values were chosen by trial on the gallery."""

    most_steps: int = 40
    shares: tuple[float, ...] = (1.0, 0.3, 0.05)  # of a step, which the line search tries in turn
    forcing: float = 0.02  # the relative error that conjugate gradients may leave in a step of a nonlinear problem
    flat_gain: float = 1e-2  # the loss is flat if a step would gain less than this share of it
    flat_tolerance: float = 100  # the last step on a flat loss may be so many tolerances long
    near_miss: float = 300  # an iteration that runs out has converged if its last step is within so many tolerances
    slow_contraction: float = 0.2  # a factor is renewed, once that pays, if a step is over this share of the last
    most_refinements: int = 36  # of a linear problem with an exact factor. Cells of 1e-6 need so many for round-off
    steady_iterations: int = 60  # the most iterations of conjugate gradients in one step of a steady problem
    understated: float = 100  # the least factor by which round-off in its factor is suspected of understating an error
    steady_refinements: int = 3  # further steps of a linear steady problem on a line, which remove round-off


class Minimum(NamedTuple):
    """Coefficients (basis functions, nodes, states), the loss by its parts, and whether the iteration converged."""

    c: Tensor
    squares: Squares
    converged: bool


class GaussNewton(LinearSolver[Linearisation, Tensor]):
    """One minimisation of an interval's loss, until a step is within a `tolerance`.

    `converged` says whether the iteration would count as converged if it ended now. `negligible` says that the last
    step is too short to change the loss, which then need not be evaluated again.
    """

    policy = NewtonPolicy()

    def __init__(self, inverses: NormalInverses, interval: Interval, tolerance: float) -> None:
        self.inverses, self.system, self.interval, self.tolerance = inverses, inverses.system, interval, tolerance
        self.moves = interval.directions.flatten(1)
        self.converged = self.negligible = False
        self.length, self.iterations = math.inf, 0

    @property
    def inverse(self) -> NormalInverse:
        """The inverse that gives the steps, and that has fixed the weight of each term. By default it is a factor."""
        return self.inverses.factor(self.interval)

    def linearise(self, c: Tensor) -> Linearisation:
        """The loss, its gradient and its Jacobians at some coefficients."""
        return self.system.linearise(c, self.interval.start, self.interval.size, self.inverse.weights)

    def begin(self, c: Tensor) -> Linearisation:
        """The point from which the iteration starts."""
        return self.linearise(c)

    def minimise(self, c: Tensor) -> Minimum:
        """Iterate from some coefficients."""
        at, step = newton(self.begin(c), self, self.move, LineSearch(self.policy.shares), self.policy.most_steps)
        c = at.c + step.change if step.final else at.c
        if step.final and not self.negligible:
            return Minimum(c, self.system.squares(c, self.interval.start, self.interval.size), self.converged)
        return Minimum(c, at.squares, self.converged)

    def move(self, at: Linearisation, change: Tensor, share: float) -> Linearisation | None:
        """The point that a share of a change leads to, unless the loss is higher there."""
        trial = self.linearise(at.c + share * change)
        return trial if trial.value <= at.value * (1 + _ROUND_OFF) else None

    def iterate(self, at: Linearisation, accuracy: Accuracy) -> Solved:
        """The step from a point by conjugate gradients, which the `inverse` preconditions."""
        right = at.gradient @ -self.moves.T
        return solve_normal(self.system, self.inverse, self.interval.directions, at.jacobians, right, accuracy)

    def short_enough(self, at: Linearisation, change: Tensor) -> float:
        """Measure the `length` of a change, and give the most that it could be and still be the last."""
        self.length = float(self.system.norms(change).max())
        # Where the basis leaves a residual, there is no point in polishing far below it.
        # But a linear problem that needs polish has a factor spoilt by round-off, which understates the gain.
        if -dot(change, at.gradient) < self.policy.flat_gain * at.value and not self.system.constant_jacobian:
            return self.policy.flat_tolerance * self.tolerance
        return self.tolerance

    def judge(self, limit: float) -> None:
        """Say how the iteration stands, given the length within which a step is the last."""
        self.negligible = not limit < self.length < math.inf
        self.converged = self.length <= max(limit, self.policy.near_miss * self.tolerance)


class QuasiNewton(GaussNewton):
    """Steps by a banded factor, which may be from an earlier interval. L-BFGS updates make up for its age."""

    def begin(self, c: Tensor) -> Linearisation:
        self._history = list[tuple[Tensor, Tensor, float]]()
        return self.linearise(c)

    def solve(self, at: Linearisation, damping: float) -> Step[Tensor]:
        self._gradient, self._length_before = at.gradient @ self.moves.T, self.length
        self._step = -self._two_loops(self._gradient)
        self.judge(self.short_enough(at, change := (self._step @ self.moves).view_as(at.c)))
        return Step(change, self.negligible)

    def _two_loops(self, gradient: Tensor) -> Tensor:
        """The inverse Hessian of L-BFGS times a gradient, with the factor as its first estimate."""
        shares = []
        for step, rise, curvature in reversed(self._history):
            shares.append((step * gradient).sum() / curvature)
            gradient = gradient - shares[-1] * rise
        direction = self.inverse.solve(gradient)
        for (step, rise, curvature), share in zip(self._history, reversed(shares), strict=True):
            direction = direction + (share - (rise * direction).sum() / curvature) * step
        return direction

    def update(self, at: Linearisation, share: float) -> Linearisation | None:
        rise, policy = at.gradient @ self.moves.T - self._gradient, self.policy
        if (curvature := float((self._step * rise).sum()) * share) > 0:
            self._history.append((share * self._step, rise, curvature))
        if self.system.constant_jacobian:  # the factor is exact, so only round-off is left
            if share and len(self._history) <= policy.most_refinements:
                return at
            self.converged = True
            return None
        pays = len(self._history) >= self.inverses.band.break_even(len(self.moves))
        if share and not (pays and self.length > policy.slow_contraction * self._length_before):
            return at
        if self.inverses.is_fresh(self.interval, at.c):
            return None
        self.inverses.renew(self.interval, at.c)
        return self.begin(at.c)


class InexactNewton(GaussNewton):
    """Steps by conjugate gradients with fast diagonalisation, which take at `most` so many `iterations` in all."""

    def __init__(self, inverses: NormalInverses, interval: Interval, tolerance: float, most: int) -> None:
        super().__init__(inverses, interval, tolerance)
        self._most = most

    @property
    def inverse(self) -> FastDiagonalisation:
        return self.inverses.modal(self.interval)

    def begin(self, c: Tensor) -> Linearisation:
        at = self.linearise(c)
        if not self.system.constant_jacobian:
            self.inverse.refresh(at.jacobians)
        return at

    def solve(self, at: Linearisation, damping: float) -> Step[Tensor]:
        forcing = 0.0 if self.system.linear else self.policy.forcing
        accuracy = Accuracy(self.tolerance, forcing, self._most - self.iterations, at.value)
        step, count, accurate = self.iterate(at, accuracy)
        change, before, self.iterations = (step @ self.moves).view_as(at.c), self.length, self.iterations + count
        if self.system.linear:
            self.converged = accurate
            return Step(change, final=True)
        self.judge(limit := self.short_enough(at, change))
        contraction = max(self.length / before, forcing) if before < math.inf else 1.0
        foreseen = contraction * self.length <= limit  # the next step would only confirm this one
        self.converged = accurate and (self.converged or foreseen)
        return Step(change, self.negligible or foreseen)

    def update(self, at: Linearisation, share: float) -> Linearisation | None:
        if not share:
            return None
        self.iterations += 1  # a linearisation costs about as much as an iteration
        return at if self.iterations < self._most else None


class SteadyNewton(GaussNewton):
    """Steps by conjugate gradients that a banded factor preconditions.

    No time derivative holds a steady problem's smooth modes, so JᵀJ is far worse conditioned than in a time step. On
    graded cells, or in a slender body, round-off makes a factor understate a few of those modes a thousandfold.
    Conjugate gradients apply J itself, and find each such mode in an iteration or two.
    """

    def __init__(self, inverses: NormalInverses, interval: Interval, tolerance: float) -> None:
        super().__init__(inverses, interval, tolerance)
        self._break_even = 2 * inverses.band.break_even(len(self.moves))
        self._refinements = self.policy.steady_refinements if self.system.blocks[0].domain.dim == 1 else 0

    def solve(self, at: Linearisation, damping: float) -> Step[Tensor]:
        linear, policy = self.system.linear, self.policy
        self._fresh = linear or self.inverses.is_fresh(self.interval, at.c)
        most = policy.steady_iterations if self._fresh else 2 * self._break_even
        accuracy = Accuracy(self.tolerance / policy.understated, 0.0 if linear else policy.forcing, most)
        step, self._iterations, _ = self.iterate(at, accuracy)
        limit = self.short_enough(at, change := (step @ self.moves).view_as(at.c))
        final = not self.length > limit or (linear and not self._refinements)
        self.converged = final and math.isfinite(self.length)
        return Step(change, final)

    def move(self, at: Linearisation, change: Tensor, share: float) -> Linearisation | None:
        return self.linearise(at.c + change) if self.system.linear else super().move(at, change, share)

    def update(self, at: Linearisation, share: float) -> Linearisation | None:
        self._refinements -= 1
        if self.system.linear or (share and self._iterations <= self._break_even):
            return at
        if self._fresh and not share:
            return None
        self.inverses.renew(self.interval, at.c)
        return self.linearise(at.c)
