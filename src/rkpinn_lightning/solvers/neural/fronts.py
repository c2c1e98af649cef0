"""What a network borrows from the direct solve where shocks can form: the warning, and a yardstick for its error.

Training alone would not show a shock. It would round the front off, and move it at whatever speed lowers the loss.
"""

import math
from dataclasses import replace
from functools import lru_cache

from ...problem import Problem, Scales
from ...problem.roughness.shocks import Characteristics
from ...problem.transforms.regularisation import Regularisation
from ...spaces.trial import Reconstruction
from ...work import work_left
from ..direct.solver import DirectSolver
from ..result import Estimate
from ..settings import DIRECT, Settings
from ..survey import Survey

WIDTH = 1 / 400  # of the domain: a front like that of the gallery's Burgers equation, which a small network learns
_SECONDS = 15.0  # for the yardstick, whose fronts are then about as thin in one dimension
_SETTINGS = Settings(optimizer=DIRECT, scheme="radau", stages=2, degree=4, effort=math.inf)  # fronts gain no more


@lru_cache(maxsize=2)
def _first_level(problem: Problem) -> DirectSolver | None:
    """A direct solve that has made its first march, and so has met any shock."""
    if Characteristics.of(problem) is None or problem.dim > 2 or problem.inverse:
        return None
    solver = DirectSolver(Scales(problem), "separable", _SETTINGS)
    while not (solver.forward.levels or solver.finished):
        solver.step({})
    return solver


def viscous_form(problem: Problem) -> Regularisation:
    """That on which to train a network. Raises RunError for a shock whose speed the equations do not fix."""
    forms = [
        scout.forward.regularisation for scout in map(_first_level, problem.corner_members() or [problem]) if scout
    ]
    found = max(forms, key=lambda form: form.speed, default=Regularisation())
    return replace(found, width=WIDTH) if found.speed else Regularisation()


def estimate_at_fronts(solution: Reconstruction) -> Estimate | None:
    """The distance from a direct solve plus that solve's error, if there are fronts. The error equation fails there."""
    if (scout := _first_level(solution.problem)) is None or not scout.forward.regularisation.speed:
        return None
    scout.budget.ceiling = min(_SECONDS, scout.budget.spent + work_left() / 2)
    scout.load_state_dict(scout.state_dict())  # which goes on if an earlier call had less time
    while not scout.finished:
        scout.step({})
    survey = Survey(solution.problem, solution.problem.domain.survey())
    survey.measure_against(yardstick := survey.of(scout.function), scout.scales)
    total = survey.size(survey.of(solution) - yardstick) + scout.result.estimate.total
    return Estimate(total, 0.0, total, total) if math.isfinite(total) else Estimate()
