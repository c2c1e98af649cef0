"""Solving one time interval: the interface that a march sees, and least squares with its choice of linear solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from .banded import MAX_BAND_BYTES
from .gauss_newton import GaussNewton, InexactNewton, Minimum, QuasiNewton
from .inverses import Inverses, LinearisationPoint, NormalInverses
from .iterative import Accuracy, NormalInverse, can_iterate, solve_normal
from .sensitivity import IntervalDerivative, LeastSquaresDerivative, Unknowns
from .system import Interval, Squares, System

Kept = TypeVar("Kept", bound=Inverses[Any, Any])


class IntervalSolver(ABC):
    """Solves a `system` on one interval after another. Coefficients are (basis functions, nodes, states)."""

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def minimise(self, c: Tensor, interval: Interval, tolerance: float) -> Minimum:
        """Iterate from `c`, in the interval's directions only, until a step is within `tolerance`."""

    @abstractmethod
    def derivative(self, c: Tensor, interval: Interval, unknowns: Unknowns, columns: int) -> IntervalDerivative:
        """The derivative of the solution `c`, which is to be applied to so many `columns` at once."""

    def squares(self, c: Tensor, start: float, size: float) -> Squares:
        """The loss by its parts."""
        return self.system.squares(c, start, size)

    def state(self) -> dict[str, Any]:
        """What earlier intervals have left for later ones, as plain data."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Go on from such a state."""


@dataclass(frozen=True)
class LinearSolverPolicy:
    """The choice between conjugate gradients and factors. The values were chosen by trial on the gallery."""

    most_excess: float = 2  # factors take over once iterating has cost so many factorisations more than they would have
    most_iterations: int = 1000  # on one interval, where there is no room for a factor
    derivative_accuracy: float = 1e-6  # the relative error of a linear solve for a tangent or an adjoint
    response_accuracy: float = 1e-2  # the same for the response to a load, which is only compared between levels,
    response_iterations: int = 60  # and the most iterations for it
    most_iterated_columns: int = 16  # for more constants, or for a function, a fresh factor solves all columns at once


class Method(Protocol):
    """One run of an iteration on an interval, which counts its `iterations`."""

    iterations: int

    def minimise(self, c: Tensor) -> Minimum:
        """Iterate from some coefficients."""


class RentingSolver(IntervalSolver, Generic[Kept]):
    """Takes its steps by fast diagonalisation or by factors, which its `inverses` keep.

    If it `can_iterate` it starts with the first. `excess` counts the iterations that this has cost beyond what factors
    would have. Once that is infinite, factors take over. That is the rule for renting skis: it never costs much more
    than the better choice would have, and it needs no forecast of the number of iterations.
    """

    policy = LinearSolverPolicy()

    def __init__(self, inverses: Kept, can_iterate: bool) -> None:
        super().__init__(inverses.system)
        self.inverses, self.excess = inverses, 0.0 if can_iterate else math.inf

    @abstractmethod
    def _method(self, interval: Interval, tolerance: float, most: int | None) -> Method:
        """The iteration by fast diagonalisation, of at `most` so many steps, or by factors if that is None."""

    @abstractmethod
    def shift(self, c: Tensor, share: float) -> None:
        """From now on, take a share of a steady problem's residuals at `c` off all others."""

    @abstractmethod
    def response(self, c: Tensor, interval: Interval, load: Tensor) -> Tensor:
        """The change of a steady solution `c` that a `load` (basis functions, states) makes, to first order."""

    def _prepared(self, c: Tensor, interval: Interval) -> tuple[Tensor, Interval]:
        c, interval = c.to(self.system.device), interval._replace(directions=interval.directions.to(self.system.device))
        self.inverses.prepare(interval, c)
        return c, interval

    def minimise(self, c: Tensor, interval: Interval, tolerance: float) -> Minimum:
        c, interval = self._prepared(c, interval)
        if self.excess < math.inf:
            costs = self.inverses.band.costs(self.inverses.fill * len(interval.directions))
            credit = costs.interval + (limit := self.policy.most_excess * costs.factorisation) - self.excess
            if costs.modes < limit:  # which they are not along a very long axis
                most = math.ceil(min(max(credit, 1), self.policy.most_iterations))
                minimum = (method := self._method(interval, tolerance, most)).minimise(c)
                if minimum.converged or method.iterations < most or credit == math.inf:
                    self.excess = max(0.0, self.excess + method.iterations - costs.interval)
                    return minimum._replace(c=minimum.c.cpu())
                c = minimum.c
                del method
            self.excess = math.inf
            self.inverses.drop_modal()
        minimum = self._method(interval, tolerance, None).minimise(c)
        return minimum._replace(c=minimum.c.cpu())

    def state(self) -> dict[str, Any]:
        points = {size: (start, c.cpu()) for size, (start, c) in self.inverses.points.items()}
        return {"points": points, "excess": self.excess}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.inverses.points = {size: LinearisationPoint(*point) for size, point in state["points"].items()}
        self.excess = state.get("excess", self.excess)


class LeastSquaresSolver(RentingSolver[NormalInverses]):
    """Minimises the loss by Gauss–Newton. The steps come from conjugate gradients or, `by_factors`, from a factor."""

    def __init__(self, system: System, by_factors: type[GaussNewton] = QuasiNewton) -> None:
        factors, self._by_factors = [form.term.factor for form in system.forms], by_factors
        iterates = can_iterate(system.blocks[0].domain, system.basis, factors, system.lumped)
        super().__init__(NormalInverses(system), iterates)

    def _method(self, interval: Interval, tolerance: float, most: int | None) -> GaussNewton:
        arguments = self.inverses, interval, tolerance
        return self._by_factors(*arguments) if most is None else InexactNewton(*arguments, most)

    def shift(self, c: Tensor, share: float) -> None:
        self.system.shift(c, share)

    def response(self, c: Tensor, interval: Interval, load: Tensor) -> Tensor:
        c, interval = self._prepared(c, interval)
        accuracy = Accuracy(0.0, self.policy.response_accuracy, self.policy.response_iterations)
        inverse = (self.inverses.modal if self.excess < math.inf else self.inverses.factor)(interval)
        jacobians = self.system.jacobians(c, 0.0, 1.0)
        solved = solve_normal(self.system, inverse, interval.directions, jacobians, load, accuracy)
        return (solved.x @ interval.directions.flatten(1)).view_as(c).cpu()

    def derivative(self, c: Tensor, interval: Interval, unknowns: Unknowns, columns: int) -> IntervalDerivative:
        c, interval = self._prepared(c, interval)
        jacobians = self.system.jacobians(c, interval.start, interval.size)
        many = columns > (1 if unknowns.has_functions else self.policy.most_iterated_columns)
        fits = self.inverses.band.bytes(len(interval.directions)) <= MAX_BAND_BYTES
        inverse: NormalInverse
        if self.excess == math.inf or (many and fits):
            if not self.system.constant_jacobian:
                self.inverses.renew(interval, c)
            inverse = self.inverses.factor(interval)
            if many:
                return LeastSquaresDerivative(c, interval, unknowns, jacobians, inverse.weights, inverse.solve_each)
        else:
            inverse = self.inverses.modal(interval)
            if not self.system.constant_jacobian:
                inverse.refresh(jacobians)
        accuracy = Accuracy(0.0, self.policy.derivative_accuracy, self.policy.most_iterations)
        solve = partial(solve_normal, self.system, inverse, interval.directions, jacobians, accuracy=accuracy)

        def solve_each(rights: Tensor) -> Tensor:
            """(JᵀJ)⁻¹ times each column, or NaN where that cannot be found."""
            return torch.stack([x if accurate else x * math.nan for x, _, accurate in map(solve, rights.unbind(1))], 1)

        return LeastSquaresDerivative(c, interval, unknowns, jacobians, inverse.weights, solve_each)
