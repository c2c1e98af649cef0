"""The answer, as a function of x and t."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..errors import InputError
from ..networks.windows import Windows
from ..problem import VALUE, Array, Expr, Problem, algebra
from ..problem.data import outside
from ..schemes import TimeGrid
from ..solvers.clock import time_limit
from ..solvers.result import Estimate, Result, Status
from ..spaces.trial import GivenStart, Query, Reconstruction, Trial, Values

Given = ArrayLike | Tensor | None


def _qualified(result: Result, problem: Problem, trial: Trial, grid: TimeGrid) -> Result:
    """A result that says so if the time windows do not reach the end, whatever trained or loaded them."""
    end = min((part[-1].knots[-1] for part in trial.modules() if isinstance(part, Windows)), default=np.inf)
    if end >= grid.knots[-1]:
        return result
    if result.status is Status.TRAINED:
        result = replace(result, status=Status.UNFINISHED, message="UNFINISHED: resume the run, or give it more steps.")
    return result.ending_at(problem.variables.mirrored(float(end)))


class Solution(Reconstruction):
    """The answer û, in the user's units. `solve`, `load` and `RKPINN.solution` give one.

    Between the time nodes this is the scheme's polynomial, of which the theory speaks, and not the
    raw network, which nothing constrains there.

    Args:
        problem: The problem, with any unknowns at their learnt values.
        trial: The network or the expansion.
        grid: The scheme and its time intervals.
        device: Where the trial function is evaluated.
        reported: What its solver said of it.
        seconds: What is left of its run's time budget for `result`. `estimate_error` has no such limit.

    Example:
        >>> solution = solve(rod)
        >>> solution(0.5, [0, 1]).round(3)
        array([[1.   ],
               [0.373]])
    """

    def __init__(
        self,
        problem: Problem,
        trial: Trial,
        grid: TimeGrid,
        device: torch.device | str = "cpu",
        reported: Result | None = None,
        seconds: float = math.inf,
    ) -> None:
        super().__init__(problem, trial, grid, device)
        self.reported, self._seconds = _qualified(reported or Result(), problem, trial, grid), seconds

    @cached_property
    def _start(self) -> GivenStart:
        return GivenStart(self.problem)

    def answer(self, query: Query) -> Values:
        """The values for one query, with any initial values that jump as they were given."""
        values = super().answer(query)
        return self._start.apply(query, values) if (query.t <= self._start.start).any() else values

    def table(self, exprs: list[Expr], x: Array, t: Array) -> Array:
        """Expressions at `x` (points, columns) and the user's `t` (points or 1, times): (points, times, exprs)."""
        return self._table(exprs, x, self.problem.variables.mirrored(t))

    @property
    def fields(self) -> list[str]:
        """The name of each field, in the order of the last axis of the values."""
        return self.problem.fields

    @property
    def unknowns(self) -> dict[str, float]:
        """The learnt value of each unknown."""
        return dict(zip(self.problem.unknowns, self.problem.values.tolist(), strict=True))

    @cached_property
    def result(self) -> Result:
        """The status, the error estimate and the learnt values, as they stand when this is first read.

        For a network that takes some seconds, and each `RKPINN.solution` is a new solution, so keep the one.
        """
        with time_limit(self._seconds):
            return self._assessed()

    def _assessed(self) -> Result:
        from .estimate import assess  # here, so that a saved solution loads without the solvers

        # The error equation starts from the fit's own error, which the initial values as given would hide.
        fitted = Reconstruction(self.problem, self.trial, self.grid, self.device)
        return assess(fitted, replace(self.reported, unknowns=self.unknowns))

    def __call__(self, x: Given = None, t: Given = None) -> Any:
        """The fields at points and times, which broadcast together and must lie in the domain and the time span.

        Args:
            x: Points, (..., dim). In one dimension the last axis may be left out. With no domain, give only the times.
            t: Times, (...), unless the problem is steady.

        Returns:
            Values, (..., fields): a tensor if it is given one, and otherwise an array. For gradients, use `to_module`.
        """
        return self._at([algebra.field(index) for index in range(len(self.fields))], x, t)

    def evaluate(self, expression: str, x: Given = None, t: Given = None) -> Any:
        """Any expression in the solution.

        Args:
            expression: Text such as `u_x`, `laplace(u)` or `integral(u_n, x_max)`.
            x: Points, as for a call. What does not vary in space needs none.
            t: Times, as for a call.

        Returns:
            Values, (...), which are complex if the expression is.

        Example:
            >>> print(solve(rod).evaluate("u_x", 0, 0).round(3))
            3.142
        """
        values = self._at(self.problem.expressions(expression), x, t)
        return values[..., 0] if values.shape[-1] == 1 else values[..., 0] + 1j * values[..., 1]

    def to_module(self) -> nn.Module:
        """A copy of this solution in pure torch, which autograd can differentiate in x and t, to any order.

        It does not check their range. Outside the domain or the time span its values mean nothing.

        Returns:
            A module from `x` (points, dim) and `t` (points,) to the fields (points, fields). It computes as this
            solution does, and answers in the floating-point type of `x`. A steady one takes `x` alone, and one with no
            domain `t` alone.

        Example:
            >>> module = solve(rod).to_module()
            >>> x = torch.zeros(1, 1, requires_grad=True)
            >>> (u_x,) = torch.autograd.grad(module(x, torch.zeros(1)).sum(), x)
            >>> round(u_x.item(), 3)
            3.142
        """
        return _Module(self).requires_grad_(False).eval()

    def _at(self, exprs: list[Expr], x: Given, t: Given) -> Any:
        problem, columns = self.problem, len(self.problem.variables.columns)
        like = t if x is None or (not columns and t is not None) else x
        if not columns:
            x, t = np.empty(0), x if t is None else t
        elif x is None and not any(problem.is_distributed(e) or e.uses("coordinate") for e in exprs):
            x = problem.domain.interior(1, [0]).x[0]
        if x is None or (t is None and not problem.steady):
            raise InputError(f"give the {'points x' if x is None else 'times t'} at which to evaluate the solution.")
        t = 0.0 if t is None else t
        points, times = (np.asarray(a.detach().cpu() if isinstance(a, Tensor) else a, dtype=float) for a in (x, t))
        if columns == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (columns,):
            raise InputError(f"x must have the shape (..., {columns}), not {points.shape}.")
        if points.ndim == times.ndim == 2 and times.shape == (len(points), 1):
            times = times[:, 0]  # a column of times, one for each point
        shape = np.broadcast_shapes(points.shape[:-1], times.shape)
        points = np.broadcast_to(points, (*shape, columns)).reshape(math.prod(shape), columns)
        column = np.broadcast_to(times, shape).reshape(-1, 1)
        if (missed := outside(problem.domain, problem.variables, points, column[:, 0])).any():
            where = f"x = {points[missed][0].tolist()}, t = {column[missed][0, 0]:g}"
            raise InputError(f"{missed.sum()} point(s) lie outside the domain or the time span, such as {where}.")
        values = self.table(exprs, points, column[:1] if times.size == 1 else column).reshape(*shape, len(exprs))
        return torch.as_tensor(values, device=like.device) if isinstance(like, Tensor) else values


class _Module(nn.Module):
    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.trial, self.grid, self.start = copy.deepcopy(solution.trial), solution.grid, solution._start
        self.columns, self.fields = len(solution.problem.variables.columns), len(solution.fields)
        self.variables = solution.problem.variables
        for part in self.trial.modules():
            if isinstance(part, Trial):
                part.traceable = True

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, even within a module that is trained."""
        return super().train(False)

    def forward(self, x: Tensor | None = None, t: Tensor | None = None) -> Tensor:
        if not self.columns and (t := x if t is None else t) is not None:
            x = t.new_zeros(t.shape[0], 0)
        if x is None or (t is None and self.variables.time):
            raise InputError("give the points x and the times t, as far as the problem has them.")
        t = x.new_zeros(1) if t is None else self.variables.mirrored(t.double())
        if x.shape[1:] != (self.columns,):
            raise InputError(f"x must have the shape (points, {self.columns}), not {tuple(x.shape)}.")
        query = Query(x.double(), t.double().reshape(-1, 1).expand(x.shape[0], 1), frozenset([VALUE]))
        values = self.start.apply(query, self.trial.reconstruct(query, self.grid))[VALUE][:, 0, : self.fields]
        return values.to(x.dtype) if x.is_floating_point() else values


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a solution. The problem's `exact` and `reference` play no part.

    Args:
        solution: From `solve`, `load` or `RKPINN.solution`.

    Returns:
        The estimate, as in `solution.result`, but for the present weights if training has gone on since.

    Example:
        >>> estimate_error(solve(rod)).total < 1e-4
        True
    """
    return solution._assessed().estimate
