"""What can be said of a solution afterwards: an estimate of its error, a bound, and standard errors."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..networks.windows import Windows
from ..problem import Scales
from ..solvers.bands import report
from ..solvers.clock import OutOfTime, check_time
from ..solvers.direct.correction import FAILURES, Correction, ErrorEquation
from ..solvers.direct.identification import jacobian_of
from ..solvers.direct.march import March
from ..solvers.direct.stepping import GivenSteps
from ..solvers.estimate import estimate_from, estimate_over_range
from ..solvers.fronts import estimate_at_fronts
from ..solvers.inference import Inference
from ..solvers.posterior import Posterior
from ..solvers.result import Result
from ..solvers.survey import Survey
from ..spaces.trial import Reconstruction
from ..threads import shared_cores
from .checks import checked, checked_over_range
from .parabolic import error_bound

_FEW_KNOTS = 65  # on these the error equation takes seconds at most
_NEWTON_TARGET = 1e-4  # of the pass that is differentiated by unknown functions
_NO_TIME = "the time budget ended before the error was estimated. Raise model.time_budget, or run the command test."


@shared_cores()
@torch.inference_mode(False)  # `test` runs in inference mode, and the error equation is solved with autograd
@torch.no_grad()
@np.errstate(all="ignore")
def assess(solution: Reconstruction, result: Result) -> Result:
    """A solver's result, with what it left open: the estimate, a bound and standard errors. The status stands."""
    late = False
    if not math.isfinite(result.estimate.fit) and result.reached is None and not result.unresolved:
        try:
            check_time()
            result = _estimated(solution, result)
        except OutOfTime:
            late = True
        except FAILURES:
            pass
    if solution.problem.variables.parameters:
        result = checked_over_range(solution, result)
    else:
        with suppress(OutOfTime):
            check_time()
            result = replace(result, estimate=replace(result.estimate, bound=_bound(solution)))
        result = checked(solution, result)
    return replace(result, faults=result.faults + [_NO_TIME] * late)


def _estimated(solution: Reconstruction, result: Result) -> Result:
    problem = solution.problem
    if problem.variables.parameters:
        return replace(result, estimate=estimate_over_range(solution))
    if estimate := estimate_at_fronts(solution):
        return replace(result, estimate=estimate)
    correction = (equation := ErrorEquation(solution, Scales(problem))).solve()
    windowed = any(isinstance(part, Windows) for part in solution.trial.modules())
    estimate, _ = estimate_from(equation, correction, not windowed or len(solution.grid.knots) <= _FEW_KNOTS)
    entries = _infer(equation, correction) if problem.inverse and result.data_misfit is None else {}
    return replace(result, estimate=replace(estimate, inference=entries)).with_unknowns(entries)


def _infer(equation: ErrorEquation, correction: Correction) -> dict[str, Any]:
    """Standard errors for unknowns that were trained by gradients.

    The corrected solution gives the sensitivities, and so also how far training has left each from the best fit.
    """
    problem, measurements = equation.solution.problem, correction.loss.measurements
    guesses = [unknown.guess for unknown in problem.unknowns.values()]
    inference = Inference(scales := Scales(problem.given(np.pad(guesses, (0, len(problem.values) - len(guesses))))))
    values, misfit = problem.values, measurements.misfit(correction.corrected())
    if problem.functions:
        plan = correction.plan._replace(controller=GivenSteps(_NEWTON_TARGET, correction.knots))
        march = March(correction.loss, equation.scales, plan).begin().finish()
        posterior = Posterior(inference, scales, values, misfit, jacobian_of(march, inference))
        return report(equation.solution, posterior, posterior.choose(None), misfit)
    sensitivities = inference.sensitivities(
        lambda near: measurements.misfit(equation.solve(knots=correction.knots, values=near).corrected()), values
    )
    return inference.report(values, misfit, sensitivities, inference.step(values, misfit, sensitivities) - values)


def _bound(solution: Reconstruction) -> float | None:
    """The bound, relative to the least spread that the exact solution can then have."""
    survey = Survey(solution.problem, solution.problem.domain.survey())
    if (bounds := error_bound(solution, survey.times)) is None:
        return None
    size = float(np.sqrt(np.square(bounds).mean()))
    least = float(survey.of(solution).std()) - size
    return size / least if least > 0 else math.inf
