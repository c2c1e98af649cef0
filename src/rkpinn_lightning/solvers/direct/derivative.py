"""The tangent and the adjoint of a march: how its values at some points move with its unknowns, and with its states.

The tangent goes forwards in time with a column for each constant and each coefficient of a function, and gives the
whole Jacobian. The adjoint goes backwards with one column, and gives the gradient of one number by the states at the
start of each interval. Neither keeps a tape: each interval is linearised again from the solution, so the memory beyond
the march's own is that of one interval.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...language import Array, algebra
from ...language.algebra import VALUE, Call, Unknown
from ...numerics.interval import LeastSquaresSolver
from ...numerics.sensitivity import IntervalDerivative, Unknowns, chunks
from ...problem import Regularisation
from ...spaces import lagrange_weights
from ...work import spend
from .march import March, initial_system
from .stepping import GivenSteps


def differentiable(march: March) -> np.ndarray:
    """For each unknown, whether differentiating the equations term by term gives all of its effect.

    That is not so for a constant that moves a jump, enters a Python function, or fixes a kinematic equation. Nor is it
    for any constant if a jump moves with the solution, or if the problem was regularised, which uses their values.
    A function has too many coefficients for differences, so it always counts. Its derivative leaves such effects out.
    """
    problem, terms = march.problem, [term for region in march.loss.regions.values() for term in region.terms]
    exprs = [expr for term in terms for expr, _ in term.parts]
    jumps = [test for expr in exprs for test in algebra.tests_in(expr)]
    opaque = [*jumps, *(call for expr in exprs for call in expr.find(Call))]
    opaque += [expr for term in march.system.kinematic for expr, _ in term.parts]
    hidden, found = {leaf.index for expr in opaque for leaf in expr.find(Unknown)}, np.ones(len(problem.values), bool)
    smooth = not any(jump.fields for jump in jumps) and march.plan.regularisation == Regularisation()
    found[: len(problem.unknowns)] = [smooth and index not in hidden for index in range(len(problem.unknowns))]
    return found


class MarchDerivative:
    """The derivative of a complete march's states, at points `x` (rows, dim) and the solvers' times `t` (rows,)."""

    def __init__(self, march: March, x: Array, t: Array) -> None:
        self._march, self._unknowns, self._t = march, Unknowns(march.problem), t
        numbers, design = march.plan.basis.evaluate(torch.tensor(x), [VALUE])
        self._numbers, self._design = numbers.expand(len(t), -1), design[VALUE]
        self._interval_of = np.searchsorted(march.knots[1:-1], t)
        self._steps = GivenSteps(march.plan.controller.target, march.knots).start(march.loss)

    def tangent(self) -> Array:
        """The Jacobian (rows, states, unknowns).

        It is NaN by a constant that is not `differentiable` or has no finite slope. The caller must take differences.
        """
        march, count = self._march, self._unknowns.count
        functions, nodes, states = march.pieces[1].shape
        end = torch.zeros(functions, count, states, dtype=torch.float64)
        if any(value.find(Unknown) for value in march.problem.initial.values()):  # which moves their fit
            system, interval = initial_system(march.loss, march.scales, march.plan.basis, march.system.base)
            end = LeastSquaresSolver(system).derivative(march.pieces[0], interval, self._unknowns, count).tangent(end)
        found = end.new_zeros(len(self._t), states, count)
        for number in range(1 + self._interval_of.max()):
            derivative, projection = self._on_interval(number, count)
            changes = derivative.tangent(end.repeat(1, 1, nodes) @ projection).unflatten(2, (nodes, states))
            for rows, in_time in self._rows_in(number, changes[0].numel()):
                at_nodes = torch.einsum("pj,pjkns->pkns", self._design[rows], changes[self._numbers[rows]])
                found[rows] = torch.einsum("pn,pkns->psk", in_time, at_nodes)
            end = changes[:, :, -1]
        return np.asarray(found.numpy() + np.where(differentiable(march), 0, np.nan))

    def adjoint(self, weights: Array) -> Iterator[Tensor]:
        """The gradient (basis functions, states) of a sum by the start of each interval, from the last to the first.

        It is the sum of the states times some `weights` (rows, states).
        """
        functions, nodes, states = self._march.pieces[1].shape
        by_end = torch.zeros(functions, states, dtype=torch.float64)
        for number in reversed(range(1 + self._interval_of.max())):
            load = by_end.new_zeros(functions, nodes, states)
            load[:, -1] = by_end
            for rows, in_time in self._rows_in(number, nodes * states):
                parts = torch.einsum("pj,pn,ps->pjns", self._design[rows], in_time, torch.tensor(weights[rows]))
                load.index_add_(0, self._numbers[rows].flatten(), parts.flatten(0, 1))
            derivative, projection = self._on_interval(number, 1)
            by_end = (derivative.adjoint(load.flatten(1)) @ projection.T).view_as(load).sum(dim=1)
            yield by_end

    def _on_interval(self, number: int, columns: int) -> tuple[IntervalDerivative, Tensor]:
        """The derivative of one interval's solution, and the projection that makes h from the last one's end."""
        march = self._march
        solver, interval, projection = march.interval(number, self._steps.size_of(number))
        return solver.derivative(march.pieces[1 + number], interval, self._unknowns, columns), projection

    def _rows_in(self, number: int, each: int) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The rows in an interval, some at a time, with the weights (rows, nodes) that interpolate to their times."""
        within, march = np.flatnonzero(self._interval_of == number), self._march
        for rows in (within[part] for part in chunks(len(within), each * self._numbers.shape[1])):
            spend(calls=200, numbers=2 * len(rows) * each * self._numbers.shape[1])
            shares = (self._t[rows] - march.knots[number]) / self._steps.size_of(number)
            yield rows, lagrange_weights(march.scheme.nodes, torch.tensor(shares))
