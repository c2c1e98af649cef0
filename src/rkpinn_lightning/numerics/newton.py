"""The Gauss–Newton iteration on one interval, and the choice of its linear solver."""

import math
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

from torch import Tensor

from ..work import check_time
from .banded import BandedCholesky, Factor
from .bordered import Bordered
from .iterative import ConjugateGradients, can_iterate
from .preconditioner import Axes
from .system import Linearisation, Squares, System

_MAX_ITERATIONS = 40
_STEP_LENGTHS = (1.0, 0.3, 0.05)  # of the line search
_ROUND_OFF = 1e-9  # a loss that rises by less than this share has not risen
_SLOW = 0.2  # a factor is renewed, once that would pay, if a step is over this share of the one before
_SPENT = 36  # iterations with an exact factor on a linear problem. Cells of 1e-6 need so many to mend its round-off
_FLAT, _LENIENCY = 1e-2, 100  # a step that would gain less than this share of the loss may be so many tolerances long
_NEARLY = 300  # an iteration that runs out has converged if its last step is within so many tolerances
_FORCING = 0.02  # the relative error that conjugate gradients may leave in a step, if another is to follow
_MOST_ITERATIONS = 1000  # of conjugate gradients on one interval, where there is no room for a factor
_PATIENCE = 2  # they give way to factors once they have cost more than those would have, by so many factorisations
_CACHE_BYTES = 2**30

Inverse = TypeVar("Inverse", bound=Factor | Bordered | ConjugateGradients)


class LinearisationPoint(NamedTuple):
    """Where the loss was linearised. A factor or a preconditioner is a pure function of this, so it is not saved."""

    start: float
    c: Tensor


class Minimum(NamedTuple):
    """Coefficients (basis functions, nodes, states) on the CPU, the loss by its parts, and success."""

    c: Tensor
    squares: Squares
    converged: bool


class Newton:
    """Minimises a system's loss. It keeps a linearisation point for each step size, and what was made from it.

    On a lattice it starts with conjugate gradients. `debt` counts the iterations that those have cost beyond what
    factors would have. Once it is infinite, or off a lattice, factors take over. That is the rule for renting skis: it
    never costs much more than the better choice would have, and it needs no forecast of the number of iterations.
    """

    def __init__(self, system: System) -> None:
        factors = [form.term.factor for form in system.forms]
        self.system = system
        self.debt = 0.0 if can_iterate(system.blocks[0].domain, system.basis, factors, system.lumped) else math.inf
        self.points: dict[float, LinearisationPoint] = {}
        self._factors: dict[float, Factor | Bordered] = {}
        self._solvers: dict[float, ConjugateGradients] = {}

    @cached_property
    def _band(self) -> BandedCholesky:
        return BandedCholesky(self.system)

    @cached_property
    def _axes(self) -> Axes:
        return Axes(self.system)

    def _factor(self, size: float, directions: Tensor) -> Factor | Bordered:
        if size not in self._factors:
            _make_room(self._factors)
            start, c = self.points[size]
            make = partial(Bordered, self._band) if self.system.lumped else self._band.factorise
            self._factors[size] = make(self.system.jacobians(c, start, size), directions)
        return self._factors[size]

    def factor_at(self, c: Tensor, start: float, size: float, directions: Tensor) -> Factor | Bordered:
        """The factor of JᵀJ at some coefficients themselves, and not at an earlier linearisation point."""
        if self.system.switching or not self.system.constant_jacobian:
            self._factors.clear()
        self.points[size] = LinearisationPoint(start, c)
        return self._factor(size, directions)

    def _solver(self, size: float, directions: Tensor) -> ConjugateGradients:
        if size not in self._solvers:
            _make_room(self._solvers)
            start, c = self.points[size]
            jacobians = self.system.jacobians(c, start, size)
            self._solvers[size] = ConjugateGradients(self.system, self._axes, jacobians, directions)
        return self._solvers[size]

    def squares(self, c: Tensor, start: float, size: float) -> Squares:
        """The loss by its parts."""
        return self.system.squares(c, start, size)

    def minimise(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        """Iterate from `c`, along `directions` (directions, nodes, states) only, until a step is within `tolerance`."""
        c, directions = c.to(self.system.device), directions.to(self.system.device)
        if self.system.switching:  # a condition may have come or gone, and then an older factor is no guide at all
            self.points, self._factors, self._solvers = {}, {}, {}
        self.points.setdefault(size, LinearisationPoint(start, c))
        if self.debt < math.inf:
            costs = self._band.costs(len(directions))
            credit = costs.interval + _PATIENCE * costs.factorisation - self.debt
            if costs.modes < _PATIENCE * costs.factorisation:  # which they are not along a very long axis
                most = math.ceil(min(max(credit, 1), _MOST_ITERATIONS))
                minimum, spent = self._by_iteration(c, directions, start, size, tolerance, most)
                if minimum.converged or spent < most or credit == math.inf:
                    self.debt = max(0.0, self.debt + spent - costs.interval)
                    return minimum._replace(c=minimum.c.cpu())
                c = minimum.c
            self.debt = math.inf
            self._solvers.clear()
        minimum = self._by_factors(c, directions, start, size, tolerance)
        return minimum._replace(c=minimum.c.cpu())

    def _search(
        self, c: Tensor, change: Tensor, at: Linearisation, start: float, size: float, solver: Inverse
    ) -> tuple[float, Tensor, Linearisation]:
        """The first share of a change that does not raise the loss, or else 0, with where it leads."""
        for share in _STEP_LENGTHS:
            trial = self.system.linearise(moved := c + share * change, start, size, solver.weights)
            if trial.value <= at.value * (1 + _ROUND_OFF):
                return share, moved, trial
        return 0.0, c, at

    def _judge(self, change: Tensor, at: Linearisation, tolerance: float) -> tuple[float, float]:
        """The length of a change, and the most that it could be and still be the last."""
        length, gain = float(self.system.norms(change).max()), -float(change.flatten() @ at.gradient.flatten())
        # Where the basis leaves a residual, there is no point in polishing far below it.
        # But a linear problem that needs polish has a factor spoilt by round-off, which understates the gain.
        flat = gain < _FLAT * at.value and not self.system.constant_jacobian
        return length, tolerance * (_LENIENCY if flat else 1)

    def _by_iteration(
        self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float, most: int
    ) -> tuple[Minimum, int]:
        """Inexact Newton steps, by at `most` so many iterations of conjugate gradients. Also gives their number."""
        system, solver, spent = self.system, self._solver(size, directions), 0
        at, length, rate = system.linearise(c, start, size, solver.weights), math.inf, 1.0
        if not system.constant_jacobian:
            solver.refresh(at.jacobians)
        for _ in range(_MAX_ITERATIONS):
            check_time()
            step, count, accurate = solver.solve(at, tolerance, 0.0 if system.linear else _FORCING, most - spent)
            change, spent = (step @ solver.moves).view_as(c), spent + count
            if not system.linear:
                previous, (length, enough) = length, self._judge(change, at, tolerance)
                if length <= enough or not math.isfinite(length):
                    return Minimum(c + change, at.squares, accurate and length <= enough), spent
                rate = max(length / previous, _FORCING) if previous < math.inf else 1.0
            if system.linear or rate * length <= enough:  # the next step would only confirm this one
                return Minimum(c := c + change, system.squares(c, start, size), accurate), spent
            share, c, at = self._search(c, change, at, start, size, solver)
            if not share or (spent := spent + 1) >= most:
                break
        return Minimum(c, at.squares, accurate and length <= _NEARLY * tolerance), spent

    def _by_factors(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        """A factor from an earlier interval is used for as long as it serves, with L-BFGS updates for its age."""
        system, moves, patience = self.system, directions.flatten(1), self._band.patience(len(directions))
        factor, history, previous = None, [], math.inf  # type: ignore[var-annotated]
        for _ in range(_MAX_ITERATIONS):
            check_time()
            if factor is None:
                factor = self._factor(size, directions)
                at, history = system.linearise(c, start, size, factor.weights), []
                gradient = at.gradient @ moves.T
            step = -_quasi_newton(factor, history, gradient)
            length, enough = self._judge(change := (step @ moves).view_as(c), at, tolerance)
            if length <= enough or not math.isfinite(length):
                return Minimum(c + change, at.squares, length <= enough)
            share, c, at = self._search(c, change, at, start, size, factor)
            before, gradient = gradient, at.gradient @ moves.T
            if (curvature := float((step * (rise := gradient - before)).sum()) * share) > 0:
                history.append((share * step, rise, curvature))
            if system.constant_jacobian:
                if not share or len(history) > _SPENT:
                    return Minimum(c, at.squares, True)
            elif not share or (len(history) >= patience and length > _SLOW * previous):
                if self.points[size].c is c and self.points[size].start == start:  # a fresh factor has failed too
                    break
                self.points[size] = LinearisationPoint(start, c)
                del self._factors[size]
                factor = None
            previous = length
        return Minimum(c, at.squares, length <= _NEARLY * tolerance)


def _make_room(cache: dict[float, Inverse]) -> None:
    """Drop the oldest entries until another like them would fit."""
    while cache and (len(cache) + 1) * next(iter(cache.values())).bytes > _CACHE_BYTES:
        del cache[next(iter(cache))]


def _quasi_newton(factor: Factor | Bordered, history: list[tuple[Tensor, Tensor, float]], gradient: Tensor) -> Tensor:
    """The two-loop recursion of L-BFGS, starting from the factor."""
    shares = []
    for step, change, curvature in reversed(history):
        shares.append((step * gradient).sum() / curvature)
        gradient = gradient - shares[-1] * change
    direction = factor.solve(gradient)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - (change * direction).sum() / curvature) * step
    return direction
