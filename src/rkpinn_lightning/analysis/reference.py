"""The exact or reference solution, where a problem has one. It feeds metrics and pictures, and never training."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..language import Array, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem
from ..problem.sections.families import spread_over
from ..tables import SERIES, Table
from .series import Series

_ERROR_TIMES = (1001, 11)  # at which errors are measured: without a domain, and with one
_FAMILY_POINTS = (256, 4096)  # each with parameters of its own: without a domain, and with one


class Truth(NamedTuple):
    """Known `values` (points, times, quantities), NaN where unknown, at `x` and `t` (points or 1, times)."""

    x: Array
    t: Array
    values: Array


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
        """The fields and then any unknown functions (points, times, quantities), if they are known `everywhere`.

        A function of a field is left out, for it is compared at the solution's own values.
        """
        problem = self.problem
        if self._series is not None:
            return self._series(x, problem.variables.mirrored(times))
        unknown = algebra.constant(np.nan)
        exprs = [unknown if (e := problem.exact.get(name, unknown)).fields else e for name in problem.quantities]
        return torch.stack([evaluate_on(e, x, problem.variables.mirrored(times)) for e in exprs], -1).numpy()

    @cached_property
    def truth(self) -> Truth | None:
        """The values against which errors are measured."""
        problem = self.problem
        if isinstance(table := problem.reference, Table):
            x, t = problem.variables.points_of(table.columns)
            columns = [table.columns.get(name, np.full(len(t), np.nan)) for name in problem.quantities]
            return Truth(x, t[:, None], np.stack(columns, axis=-1)[:, None])
        if not self.everywhere:
            return None
        x, has_domain = problem.domain.survey(), problem.dim > 0
        if problem.variables.parameters:
            x = spread_over(problem.variables, problem.domain.interior(_FAMILY_POINTS[has_domain], [2]).x)
        times = np.unique(problem.variables.times(np.linspace(0, 1, _ERROR_TIMES[has_domain])))  # one, if steady
        return Truth(x, times[None], self(x, times))
