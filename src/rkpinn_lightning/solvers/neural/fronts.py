"""What a network borrows from the direct solve where shocks can form: the viscosity, and a reference for its error.

Training alone would not show a shock. It would round the front off, and move it at whatever speed lowers the loss.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ...loss import Loss
from ...problem import Problem, Regularisation, Scales
from ...problem.roughness.shocks import Characteristics
from ...spaces import Reconstruction
from ...work import Budget, OutOfWork, work_left
from ..construction import make_grid
from ..direct.forward import ForwardSolve
from ..result import Estimate
from ..settings import DIRECT, Settings
from ..survey import Survey


@dataclass(frozen=True)
class FrontsPolicy:
    """How thin a network's fronts are, and what their reference may cost. Chosen by trial on Burgers' equation."""

    width: float = 1 / 400  # of the domain: a front like the gallery's Burgers front, which a small network learns
    reference_work: float = 15.0  # for the reference solve, whose fronts are then about as thin in one dimension
    reference_share: float = 0.5  # of the work that is left, if that allows less


POLICY = FrontsPolicy()
_SETTINGS = Settings(optimizer=DIRECT, scheme="radau", stages=2, degree=4)  # fronts gain nothing from higher orders


def _pilot_solve(problem: Problem) -> ForwardSolve | None:
    """A direct solve after its first march, if that has met a shock."""
    if Characteristics.of(problem) is None or problem.dim > 2 or problem.inverse:
        return None
    scales, grid = Scales(problem), make_grid(problem, _SETTINGS)
    pilot = ForwardSolve(Loss(problem, grid.scheme, scales), scales, _SETTINGS, grid, Budget(), None)
    while not (pilot.levels or pilot.finished):
        pilot.step()
    if not pilot.levels:
        raise OutOfWork
    return pilot if pilot.regularisation.speed else None


def viscous_form(problem: Problem) -> Regularisation:
    """The viscosity with which to train a network. Raises RunError for a shock whose speed the equations do not fix."""
    pilots = filter(None, map(_pilot_solve, problem.corner_members() or [problem]))
    fastest = max((pilot.regularisation for pilot in pilots), key=lambda form: form.speed, default=None)
    return replace(fastest, width=POLICY.width) if fastest else Regularisation()


class ShockReference:
    """A direct solve of a problem with shocks, at which the error equation fails. A run keeps one for all estimates."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _solve(self) -> ForwardSolve | None:
        return _pilot_solve(self.problem)

    def estimate(self, solution: Reconstruction) -> Estimate | None:
        """A solution's distance from the direct solve, plus that solve's own error. None if there is no shock."""
        if (solve := self._solve) is None:
            return None
        solve.budget.ceiling = min(POLICY.reference_work, solve.budget.spent + POLICY.reference_share * work_left())
        solve.restore(solve.state(), solve.result)  # which goes on if an earlier call had less work left
        while not solve.finished:
            solve.step()
        survey = Survey(self.problem, self.problem.domain.survey())
        survey.measure_against(reference := survey.of(solve.function), Scales(self.problem))
        total = survey.size(survey.of(solution) - reference) + solve.result.estimate.total
        return Estimate(total, 0.0, total, total) if math.isfinite(total) else Estimate()


def estimate_at_fronts(solution: Reconstruction) -> Estimate | None:
    """The error of a solution that has shocks, by a new `ShockReference`. None if there is no shock."""
    return ShockReference(solution.problem).estimate(solution)
