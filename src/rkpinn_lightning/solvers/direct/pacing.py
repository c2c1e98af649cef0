"""Forecasting the work of the next level, so that a run uses its budget and does not overrun it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...numerics.blocks import has_lattice
from ...problem import Problem
from ...spaces import Basis
from ...work import Budget
from .levels import Level
from .march import Plan


@dataclass(frozen=True)
class PacingPolicy:
    """How the last levels are fitted to the budget. The values were chosen by trial on the gallery."""

    planned_share: float = 0.85  # of the work that is left, for one level, since a basis grows by whole cells
    spare_share: float = 0.3  # of the budget: with more left, a level is begun even if it may not fit
    most_work_ratio: float = 4  # of one level to the one before, a refinement apart
    least_refinements: float = 0.6  # a level that is less refined than this tells too little to be worth its work
    last_refinements: float = 0.35  # unless it only uses up work that is to spare


@dataclass(frozen=True)
class Pacing:
    """The forecast after some `levels`, the last of which is in a `basis`.

    Growth is counted in refinements. One is the usual growth of the basis from a level to the next.
    """

    problem: Problem
    basis: Basis
    levels: Sequence[Level]
    budget: Budget

    policy: ClassVar[PacingPolicy] = PacingPolicy()

    def _refinements(self, before: Level, functions: int, width: float) -> float:
        """The refinements from a level to one with so many functions, and with shocks of a width."""
        growth = max(functions / before.functions, (before.width / width) ** self.problem.dim if before.width else 1)
        return math.log(growth) / math.log(self.basis.growth(fitting=False))

    @property
    def _least_ratio(self) -> float:
        """The least factor by which a refinement raises the work of a level."""
        dim = self.problem.dim
        if has_lattice(self.problem.domain, self.basis):  # more functions, and more steps as the cells shrink
            return float(self.basis.growth(fitting=False) ** (1 + 1 / dim))
        return min(1 + max(dim, 1) + any(level.width for level in self.levels), self.policy.most_work_ratio - 1)

    @property
    def _forecast(self) -> tuple[float, float]:
        """The work of another level like the last, and the factor by which each refinement raises that."""
        before, last = self.levels[-min(2, len(self.levels))], self.levels[-1]
        if last.work_again is not None:  # the levels of a study differ in their number of marches, so show no trend
            return last.work_again, self._least_ratio
        refinements = max(self._refinements(before, last.functions, last.width), self.policy.least_refinements)
        ratio = (last.work / before.work) ** (1 / refinements)
        return last.work, min(max(ratio, self._least_ratio), self.policy.most_work_ratio)

    @property
    def _worth_trying(self) -> bool:
        """Whether to begin a level that may not fit: there is no estimate yet, or there is much work to spare."""
        left, spare = self.budget.left, self.policy.spare_share * self.budget.allowed
        return left > 0 and (len(self.levels) < 2 or left > max(spare, self._forecast[0]))

    def affordable(self) -> float:
        """The refinements that fit the budget. If too few do, the run ends, and the plan is for one that resumes it."""
        if not 0 < self.budget.left < math.inf:
            return math.inf
        work, ratio = self._forecast
        refinements = math.log(self.policy.planned_share * self.budget.left / work, ratio)
        if self._worth_trying:
            return max(refinements, self.policy.last_refinements)
        return refinements if refinements >= self.policy.least_refinements else math.inf

    def allows(self, plan: Plan) -> bool:
        """Whether to begin the level with a plan."""
        work, ratio = self._forecast
        refinements = self._refinements(self.levels[-1], plan.basis.count, plan.regularisation.width)
        return bool(self._worth_trying or work * ratio**refinements <= self.budget.left)
