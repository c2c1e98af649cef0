"""What a network borrows from the direct solve: a viscosity for shocks, and a reference for its error.

Training alone would not show a shock. It would round the front off, and move it at whatever speed lowers the loss. Nor
would it, or a rough solve of its error equation, follow a solution that falls below their errors and then grows back.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...language import GOLDEN
from ...loss import Loss
from ...problem import Problem, Regularisation, Scales
from ...problem.roughness.shocks import Characteristics
from ...spaces import Reconstruction
from ...work import Budget, OutOfWork, work_left
from ..construction import make_grid
from ..direct.amplification import growth_rates
from ..direct.forward import ForwardSolve
from ..result import Estimate, Status
from ..settings import DIRECT, Settings
from ..survey import Survey, monitor_errors


@dataclass(frozen=True)
class FrontsPolicy:
    """How thin a network's fronts are, and what their reference may cost. Chosen by trial on Burgers' equation."""

    width: float = 1 / 400  # of the domain: a front like the gallery's Burgers front, which a small network learns
    reference_work: float = 15.0  # for the reference solve, whose fronts are then about as thin in one dimension
    reference_share: float = 0.5  # of the work that is left, if that allows less
    growth: float = 7.0  # the logarithm of the amplification past which the error equation is not relied on


POLICY = FrontsPolicy()
_FOR_FRONTS = Settings(optimizer=DIRECT, scheme="radau", stages=2, degree=4)  # which gain nothing from higher orders
_FOR_GROWTH = Settings(optimizer=DIRECT, scheme="radau", stages=4, degree=6, tolerance=1e-5)


def _pilot_solve(problem: Problem, settings: Settings) -> ForwardSolve:
    """A direct solve after its first march."""
    scales, grid = Scales(problem), make_grid(problem, settings)
    pilot = ForwardSolve(Loss(problem, grid.scheme, scales), scales, settings, grid, Budget(), None)
    while not (pilot.levels or pilot.finished):
        pilot.step()
    if not pilot.levels and pilot.result.status is Status.OUT_OF_TIME:
        raise OutOfWork
    return pilot


def _with_shocks(problem: Problem) -> ForwardSolve | None:
    """A direct solve after its first march, if that has met a shock."""
    if Characteristics.of(problem) is None or problem.dim > 2 or problem.inverse:
        return None
    return pilot if (pilot := _pilot_solve(problem, _FOR_FRONTS)).regularisation.speed else None


def viscous_form(problem: Problem) -> Regularisation:
    """The viscosity with which to train a network. Raises RunError for a shock whose speed the equations do not fix."""
    pilots = filter(None, map(_with_shocks, problem.corner_members() or [problem]))
    fastest = max((pilot.regularisation for pilot in pilots), key=lambda form: form.speed, default=None)
    return replace(fastest, width=POLICY.width) if fastest else Regularisation()


class DirectReference:
    """A direct solve of a problem on which the error equation fails. A run keeps one for all its estimates."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _for_shocks(self) -> ForwardSolve | None:
        return _with_shocks(self.problem)

    @cached_property
    def _for_growth(self) -> ForwardSolve | None:
        pilot = _pilot_solve(self.problem, _FOR_GROWTH)
        grows = np.max(pilot.amplification.logarithms) > POLICY.growth or any(pilot.amplification.rates)
        return pilot if grows or not pilot.levels else None

    def _may_grow(self, solution: Reconstruction) -> bool:
        problem, times = self.problem, self.problem.variables.times(np.arange(1, 64) * GOLDEN % 1)
        if problem.steady or problem.inverse or problem.dim > 3:
            return False
        return bool(growth_rates(solution, Scales(problem), times)[1].mean() * problem.duration > POLICY.growth)

    def estimate(self, solution: Reconstruction) -> Estimate | None:
        """A solution's distance from the direct solve, plus that solve's own error. None with no shock or growth."""
        if (solve := self._for_shocks or (self._for_growth if self._may_grow(solution) else None)) is None:
            return None
        solve.budget.ceiling = min(POLICY.reference_work, solve.budget.spent + POLICY.reference_share * work_left())
        if solve.levels:
            solve.restore(solve.state(), solve.result)  # which goes on if an earlier call had less work left
        while not solve.finished:
            solve.step()
        survey = Survey(self.problem, self.problem.domain.survey())
        survey.measure_against(reference := survey.of(solve.function), Scales(self.problem))
        total = survey.size(survey.of(solution) - reference) + solve.result.estimate.total
        monitors = monitor_errors(solution, solve.function)
        return Estimate(total, 0.0, total, total, monitors=monitors) if math.isfinite(total) else Estimate()
