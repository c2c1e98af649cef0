"""What can be said of a solution afterwards: an estimate of its error, a bound, and standard errors."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..language import Array
from ..networks import Windows
from ..problem import Problem, Scales
from ..solvers import Estimate, Result, Survey
from ..solvers.direct.breakdown import not_isolated
from ..solvers.direct.correction import FAILURES, Correction, ErrorEquation
from ..solvers.direct.march import March
from ..solvers.direct.stepping import GivenSteps
from ..solvers.estimate import estimate_from, estimate_over_range
from ..solvers.neural.fronts import DirectReference
from ..spaces import Expansion, Reconstruction
from ..studies.inverse.bands import report
from ..studies.inverse.calibration import second_fit, with_second_fit
from ..studies.inverse.inference import Inference
from ..studies.inverse.posterior import Posterior
from ..studies.inverse.search import jacobian_by_functions, tangent_at_measurements
from ..threads import shared_cores
from ..work import OutOfWork, check_work
from .checks import checked, checked_over_range
from .parabolic import error_bound

_FEW_KNOTS = 65  # on these the error equation takes seconds at most
_NEWTON_TARGET = 1e-4  # of the march that is differentiated by unknown functions, or tried at other constants
_AT_THE_GUESS = "the run ended with the unknowns still at their first guess, so none is reported. Resume it."
_NO_TIME = (
    "the effort or the time budget ended before the error was estimated. Raise model.effort or model.time_budget, or"
    " run the command test."
)


@shared_cores()
@torch.inference_mode(False)  # `test` runs in inference mode, and the error equation is solved with autograd
@torch.no_grad()
@np.errstate(all="ignore")
def assess(solution: Reconstruction, result: Result) -> Result:
    """A solver's result, with what it left open: the estimate, a bound and standard errors. The status stands."""
    late, problem = False, solution.problem
    if _has_not_moved(problem, result):
        return replace(result, estimate=Estimate(), unknowns={}, faults=[*result.faults, _AT_THE_GUESS])
    try:
        if not (math.isfinite(result.estimate.fit) or result.failed or result.unresolved):
            check_work()
            result = _estimated(solution, result)
        unchecked = problem.steady and not (isinstance(solution.trial, Expansion) or problem.variables.parameters)
        if unchecked and result.trusted and (mode := ErrorEquation(solution, Scales(problem)).open_mode()):
            result = replace(result, faults=[*result.faults, not_isolated(mode)])
    except OutOfWork:
        late = True
    except FAILURES:
        result = replace(result, estimate=Estimate())
    if problem.variables.parameters:
        result = checked_over_range(solution, result)
    else:
        with suppress(OutOfWork):
            check_work()
            result = replace(result, estimate=replace(result.estimate, bound=_bound(solution)))
        result = checked(solution, result)
    return replace(result, faults=[*result.faults, _NO_TIME]) if late else result


def _guesses(problem: Problem) -> Array:
    """The values at which a problem's unknowns start. The coefficients of a function start at zero."""
    constants = [unknown.guess for unknown in problem.unknowns.values()]
    return np.pad(constants, (0, len(problem.values) - len(constants)))


def _has_not_moved(problem: Problem, result: Result) -> bool:
    """Whether an inverse problem's run ended before it had looked at the measurements."""
    cut_short = problem.inverse and result.converged is False and result.data_misfit is None
    return cut_short and np.allclose(problem.values, _guesses(problem), rtol=1e-12, atol=0)


def _estimated(solution: Reconstruction, result: Result) -> Result:
    problem = solution.problem
    if problem.variables.parameters:
        return replace(result, estimate=estimate_over_range(solution))
    if estimate := DirectReference(problem).estimate(solution):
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
    inference = Inference(scales := Scales(problem.given(_guesses(problem))))
    values, misfit = problem.values, measurements.misfit(correction.corrected())
    plan = correction.plan._replace(controller=GivenSteps(_NEWTON_TARGET, correction.knots))
    march = March(correction.loss, equation.scales, plan).begin().finish()
    if problem.functions:
        posterior = Posterior(inference, scales, values, misfit, jacobian_by_functions(march, inference))
        return report(equation.solution, posterior, posterior.choose(None), misfit)

    def misfit_at(near: Array) -> Array:
        return measurements.misfit(equation.solve(knots=correction.knots, values=near).corrected())

    jacobian = inference.jacobian(misfit_at, values, known=tangent_at_measurements(correction)[inference.data.measured])
    entries = inference.report(values, misfit, jacobian, inference.step(values, misfit, jacobian) - values)
    return with_second_fit(entries, second_fit(march, inference, entries))


def _bound(solution: Reconstruction) -> float | None:
    """The energy estimate's bound on the error, relative to the least spread that the exact solution can then have."""
    survey = Survey(solution.problem, solution.problem.domain.survey())
    if (bounds := error_bound(solution, survey.times)) is None:
        return None
    size = float(np.sqrt(np.square(bounds).mean()))
    least = float(survey.of(solution).std()) - size
    return size / least if least > 0 else math.inf
