"""Solving the Galerkin equations of one interval, and the derivative of that solution."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...work import spend
from ..gauss_newton import Minimum, NewtonPolicy
from ..interval import RentingSolver
from ..iterative import dot
from ..newton import LinearSolver, LineSearch, Step, newton
from ..sensitivity import IntervalDerivative, Sources, Unknowns, chunks
from ..system import Interval
from .inverses import Diagonalised, SparseFactor, WeakInverses
from .system import WeakSystem

_LINEAR = 1e-4  # of a state's size: a response so small is linear in its load


@dataclass(frozen=True)
class AndersonPolicy(NewtonPolicy):
    """What the iteration adds to the limits of Gauss–Newton. The values were chosen by trial on the gallery."""

    memory: int = 20  # the steps that are mixed, between two restarts
    modal_rise: float = 3.0  # by which a step may raise the correction, if the inverse is only approximate
    probe_margin: float = 100  # on the error that an inverse is seen to make, before one step is taken to be enough
    steady_reduction: float = 1e-5  # of the first correction, which a 500:1 cantilever needs to show its bending
    round_off: float = 1e-13


class Iterate(NamedTuple):
    """Coefficients, their residual, and the `correction` (basis functions, directions) that the inverse makes of it."""

    c: Tensor
    residual: Tensor
    correction: Tensor
    size: float


class Anderson(LinearSolver[Iterate, Tensor]):
    """Newton's method with an inverse that may be old or approximate, which Anderson's mixing makes up for.

    On a linear problem this is GMRES. Progress is measured by the correction, so the scaling of the equations does not
    matter (Deuflhard's natural monotonicity test).
    """

    policy = AndersonPolicy()
    _inverse: SparseFactor | Diagonalised

    def __init__(self, inverses: WeakInverses, interval: Interval, tolerance: float, most: int | None = None) -> None:
        self._inverses, self._system, self._interval, self._tolerance = inverses, inverses.system, interval, tolerance
        self._modal, self._most, self._moves = most is not None, most, interval.directions.flatten(1)
        self._to_norms = (interval.directions / self._system.sizes).flatten(1)
        self.iterations, self._error, self._contraction, self._aim = 0, math.inf, 1.0, tolerance

    def minimise(self, c: Tensor) -> Minimum:
        """Iterate from some coefficients."""
        most = self._most or self.policy.most_steps
        with suppress(np.linalg.LinAlgError):  # a singular Jacobian
            at = self._begin(c)
            if self._modal and c.shape[1] == 1:  # with no mass matrix to bound them, soft modes show only as a plateau
                relative = max(self.policy.steady_reduction * self._norm(at.correction), self.policy.round_off)
                self._aim = min(self._aim, relative)
            at, step = newton(at, self, self._move, LineSearch(self.policy.shares), most)
            c = at.c + (step.change @ self._moves).view_as(c) if step.final else at.c
        converged = self._error <= self._tolerance * (1 if self._modal else self.policy.near_miss)
        return Minimum(c, self._system.squares(c, self._interval.start, self._interval.size), converged)

    def _begin(self, c: Tensor) -> Iterate:
        self._inverse = (self._inverses.modal if self._modal else self._inverses.factor)(self._interval)
        self._history, self._length, self._amplification = list[tuple[Tensor, Tensor]](), math.inf, 1.0
        return self._at(c)

    def _at(self, c: Tensor) -> Iterate:
        self.iterations += 1
        residual = self._inverses.weak.residual(c, self._interval.start, self._interval.size)
        correction = -self._inverse.solve(residual)
        return Iterate(c, residual, correction, math.sqrt(dot(correction, correction)))

    def _norm(self, step: Tensor) -> float:
        """A bound on `System.norms` at its largest, by the lumped mass matrix."""
        squares = (step.T @ (step * self._inverses.weak.volumes) @ self._to_norms * self._to_norms).sum(dim=0)
        return math.sqrt(abs(squares.max()))

    def solve(self, at: Iterate, damping: float) -> Step[Tensor]:
        spend(calls=10 + 8 * len(self._history), numbers=(4 + 8 * len(self._history)) * at.correction.numel())
        if self._system.constant_jacobian:
            # Fast diagonalisation leaves out what a change on the boundary does inside.
            unmet, margin = self._inverses.weak.unmet(at.residual) if self._modal else 0.0, self.policy.probe_margin
            share = margin * self._inexactness(at)
            if share < 1 / margin and share * self._norm(at.correction) + margin * unmet <= self._tolerance:
                self._error = 0.0
                return Step(at.correction, final=True)
        step, self._from = at.correction.clone(), at
        for change, move in self._history:
            step.sub_(move, alpha=dot(change, at.correction))
        if len(self._history) == self.policy.memory:  # a restart, from the best mixture and with no new correction
            return Step(step - at.correction + sum(dot(change, at.correction) * change for change, _ in self._history))
        before, self._step = self._length, step
        self._length = self._norm(step)
        self._contraction = min(self._length / before, 1.0) if before < math.inf else 1.0
        self._error = self._length * self._contraction
        if self._modal:  # which may understate an error many times, as it does the bending of a slender body
            self._error = self._amplification * max(self._length, self._norm(at.correction))
        return Step(step, not self._error > self._aim)

    def _inexactness(self, at: Iterate) -> float:
        """The share of a random change that the inverse fails to find again. It is measured once for each inverse."""
        if (inverse := self._inverse).inexactness is None:
            weak, (start, size, _) = self._inverses.weak, self._interval
            change = at.c.new_tensor(np.random.default_rng(0).random(weak.held.shape)) * ~weak.held
            moved, still = (weak.residual((k * change @ self._moves).view_as(at.c), start, size) for k in (1, 0))
            inverse.inexactness = float((inverse.solve(moved - still) - change).abs().max())
        return inverse.inexactness

    def _move(self, at: Iterate, change: Tensor, share: float) -> Iterate | None:
        moved = self._at(at.c + share * (change @ self._moves).view_as(at.c))
        rise = math.inf if self._system.linear else self.policy.modal_rise if self._modal else 1.0
        return moved if moved.size < rise * at.size else None

    def update(self, at: Iterate, share: float) -> Iterate | None:
        inverses, interval, policy = self._inverses, self._interval, self.policy
        pays = len(self._history) >= (policy.memory if self._modal else inverses.band.break_even(len(self._moves)))
        slow = share < 1 or (pays and self._contraction > policy.slow_contraction)
        if slow and not (self._system.constant_jacobian or inverses.is_fresh(interval, at.c)):
            del self._inverse  # which frees its memory for the next
            inverses.renew(interval, at.c)
            return self._begin(at.c)
        if share and len(self._history) == policy.memory:
            self._history = []
            return at
        change = at.correction - self._from.correction
        move = change + share * self._step
        for other, its_move in self._history:  # Gram-Schmidt
            change, move = change - (part := dot(other, change)) * other, move - part * its_move
        if not (share and (size := math.sqrt(dot(change, change)))):
            return None
        self._history = [*self._history, (change / size, move / size)]
        self._amplification = max(self._amplification, math.sqrt(dot(move, move)) / size)
        return at


class GalerkinSolver(RentingSolver[WeakInverses]):
    """Solves the equations of a `weak` system."""

    def __init__(self, weak: WeakSystem) -> None:
        super().__init__(inverses := WeakInverses(weak), inverses.can_diagonalise)

    def _method(self, interval: Interval, tolerance: float, most: int | None) -> Anderson:
        return Anderson(self.inverses, interval, tolerance, most)

    def shift(self, c: Tensor, share: float) -> None:
        weak = self.inverses.weak
        weak.shift = torch.zeros(())
        weak.shift = share * weak.residual(c.to(self.system.device), 0.0, 1.0) if share else weak.shift

    def response(self, c: Tensor, interval: Interval, load: Tensor) -> Tensor:
        weak, (at, prepared) = self.inverses.weak, self._prepared(c, interval)
        load = load[:, [weak.form.states[number] for number in weak.rows]] * weak.row_sizes * ~weak.held
        inverse = (self.inverses.modal if self.excess < math.inf else self.inverses.factor)(prepared)
        share = _LINEAR / float(self.system.norms((inverse.solve(load) @ prepared.directions[:, 0])[:, None]))
        weak.shift = weak.residual(at, 0.0, 1.0) + share * load
        found, weak.shift = self.minimise(c, interval, self.policy.response_accuracy * _LINEAR).c, torch.zeros(())
        return (found - c) / share

    def derivative(self, c: Tensor, interval: Interval, unknowns: Unknowns, columns: int) -> IntervalDerivative:
        c, interval = self._prepared(c, interval)
        if not self.system.constant_jacobian:
            self.inverses.renew(interval, c)
        return GalerkinDerivative(self.inverses, c, interval, unknowns)


class GalerkinDerivative(IntervalDerivative):
    """δc = h - Mᵀ(J Mᵀ)⁻¹(J h + R δθ), in the notation of `sensitivity.py`, where J is that of the weak residual."""

    def __init__(self, inverses: WeakInverses, c: Tensor, interval: Interval, unknowns: Unknowns) -> None:
        self._weak, self._c, self._interval, self._unknowns = inverses.weak, c, interval, unknowns
        self._factor, self._moves = inverses.factor(interval), interval.directions.flatten(1).cpu()
        self._matrix = inverses.whole_matrix(interval, c)

    def tangent(self, held: Tensor) -> Tensor:
        (count, height), columns = self._weak.held.shape, held.shape[1]
        rights = torch.from_numpy(self._matrix @ held.mT.reshape(-1, columns).numpy()).view(count, height, columns)
        for form, test, rows, project, essential in self._weak.terms:
            for slab in form.block.slabs:
                sources = Sources(form, slab, self._c, self._interval, self._unknowns)
                own = self._weak.held[slab.index, rows.start, None] == essential  # the functions with a row for it
                for some in chunks(columns, math.prod(sources.shape)) if sources else ():
                    moments = slab.moments(sources.columns(some).flatten(0, 1), [test])[test] * own
                    projected = project @ moments.unflatten(1, (-1, sources.shape[0])).mT
                    rights[:, rows, some].index_add_(0, slab.index.cpu(), projected.cpu())
        solved = torch.from_numpy(self._factor.solve_each(rights.flatten(0, 1).numpy()))
        return held - solved.reshape(count, height, columns).mT @ self._moves

    def adjoint(self, load: Tensor) -> Tensor:
        solved = self._factor.solve_each((load @ self._moves.T).reshape(-1, 1).numpy(), transposed=True)
        return load - torch.from_numpy(self._matrix.T @ solved).view_as(load)
