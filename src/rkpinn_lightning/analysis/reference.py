"""The right answer, where a problem has one. It feeds metrics and pictures, and never training."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..problem import Problem, algebra
from ..problem.evaluation import evaluate_at
from ..problem.problem import SERIES
from ..problem.shapes import Array
from ..problem.tables import Table
from .series import Series

_CELLS = {1: 1000, 2: 80, 3: 18}
_TIMES = 11


class Truth(NamedTuple):
    """Known `values` (points, times, fields), NaN where unknown, at `x` and `t` (points or 1, times)."""

    x: Array
    t: Array
    values: Array


def survey_points(problem: Problem) -> Array:
    """Where solutions are compared: a cell-centred grid, or Sobol points above three dimensions."""
    domain = problem.domain
    if problem.dim in _CELLS:
        x = domain.cell_centres(_CELLS[problem.dim])
        if (inside := domain.contains(x)).mean() > 0.2:
            return np.asarray(x[inside])
    return domain.interior(4096, [2]).x


class Reference:
    """A problem's `exact` or `reference`, whichever it has."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._series = Series(problem) if problem.reference == SERIES else None
        self.everywhere = bool(problem.exact) or self._series is not None

    def covers(self, field: str) -> bool:
        """Whether a field is known at any point and time."""
        return field in self.problem.exact or self._series is not None

    def __call__(self, x: Array, times: Array) -> Array:
        """The fields (points, times, fields), if they are known `everywhere`."""
        problem = self.problem
        if self._series is not None:
            return np.stack([self._series(x, t)[:, : len(problem.fields)] for t in times], axis=1)
        exprs = [problem.exact.get(name, algebra.constant(np.nan)) for name in problem.fields]
        return torch.stack([evaluate_at(e, torch.tensor(x), torch.tensor(times)[None]) for e in exprs], -1).numpy()

    @cached_property
    def truth(self) -> Truth | None:
        """The values against which errors are measured."""
        problem = self.problem
        if isinstance(table := problem.reference, Table):
            x, t = problem.points_of(table)
            columns = [table.columns.get(name, np.full(len(t), np.nan)) for name in problem.fields]
            return Truth(x, t[:, None], np.stack(columns, axis=-1)[:, None])
        if not self.everywhere:
            return None
        x, times = survey_points(problem), np.linspace(problem.start, problem.end, _TIMES)
        return Truth(x, times[None], self(x, times))
