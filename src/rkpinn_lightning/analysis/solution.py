"""The answer, as a function of x and t."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from ..problem import Problem, algebra
from ..problem.algebra import Expr
from ..problem.evaluation import evaluate_at
from ..problem.shapes import Array
from ..schemes import TimeGrid
from ..spaces.trial import Query, Trial, derivatives_in

_CHUNK = 2**15


class Solution:
    """The reconstruction û of a trained network, in the user's units.

    Between the time nodes this is the scheme's polynomial, of which the theory speaks, and not the
    raw network, which nothing constrains there.
    """

    def __init__(self, problem: Problem, trial: Trial, grid: TimeGrid, device: torch.device | str = "cpu") -> None:
        self.problem, self.trial, self.grid, self.device = problem, trial, grid, device

    @property
    def fields(self) -> list[str]:
        """The name of each field, in the order of the last axis of a result."""
        return self.problem.fields

    def __call__(self, x: ArrayLike | Tensor, t: ArrayLike | Tensor) -> Any:
        """The fields (..., fields) at points `x` (..., dim) and times `t`, which broadcast together.

        In one dimension `x` may lack its last axis. A tensor `x` gives a tensor; anything else, an array.
        """
        return self._at([algebra.field(index) for index in range(len(self.fields))], x, t)

    def evaluate(self, expression: str, x: ArrayLike | Tensor, t: ArrayLike | Tensor) -> Any:
        """Any expression in the solution, such as `u_x` or `laplace(u)`, at points and times: (...)."""
        return self._at([self.problem.expression(expression)], x, t)[..., 0]

    @property
    def unknowns(self) -> dict[str, float]:
        """The learnt value of each unknown."""
        return dict(zip(self.problem.unknowns, self.problem.values.tolist(), strict=True))

    def observed(self) -> Array:
        """The fields (rows, fields) where the problem's observations were made."""
        data = self.problem.observations
        assert data is not None
        return self.table([algebra.field(index) for index in range(len(self.fields))], data.x, data.t[:, None])[:, 0]

    def _at(self, exprs: list[Expr], x: ArrayLike | Tensor, t: ArrayLike | Tensor) -> Any:
        problem = self.problem
        points, times = (np.asarray(a.detach().cpu() if isinstance(a, Tensor) else a, dtype=float) for a in (x, t))
        if problem.dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (problem.dim,):
            raise InputError(f"x must have the shape (..., {problem.dim}), not {points.shape}.")
        if points.ndim == times.ndim == 2 and times.shape == (len(points), 1):
            times = times[:, 0]  # a column of times, one for each point
        shape = np.broadcast_shapes(points.shape[:-1], times.shape)
        points = np.broadcast_to(points, (*shape, problem.dim)).reshape(-1, problem.dim)
        column = np.broadcast_to(times, shape).reshape(-1, 1)
        if (outside := problem.outside(points, column[:, 0])).any():
            where = f"x = {points[outside][0].tolist()}, t = {column[outside][0, 0]:g}"
            raise InputError(f"{outside.sum()} point(s) lie outside the domain or the time span, such as {where}.")
        values = self.table(exprs, points, column[:1] if times.size == 1 else column).reshape(*shape, len(exprs))
        return torch.as_tensor(values, device=x.device) if isinstance(x, Tensor) else values

    @torch.no_grad()
    def table(self, exprs: list[Expr], x: Array, t: Array) -> Array:
        """Expressions at `x` (points, dim) and `t` (points or 1, times), unchecked: (points, times, exprs)."""
        result = np.empty((len(x), t.shape[1], len(exprs)))
        derivatives = derivatives_in(exprs) or frozenset([algebra.VALUE])
        size = max(1, _CHUNK // (t.shape[1] * max(len(derivatives), self.problem.dim)))
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            points, times = (torch.tensor(a, device=self.device) for a in (x[rows], t[rows] if len(t) > 1 else t))
            values = self.trial.reconstruct(Query(points, times, derivatives), self.grid)
            result[rows] = torch.stack([evaluate_at(e, points, times, values) for e in exprs], dim=-1).cpu().numpy()
        return result
