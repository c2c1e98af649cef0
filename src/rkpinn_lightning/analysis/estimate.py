"""An estimate of a solution's error, split between the time scheme and the fit in space."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..loss import INTERIOR, Loss
from ..problem import Array, Scales
from ..sampling import Sampler
from ..schemes import TimeGrid, make_scheme
from ..solvers.direct.correction import FAILURES, SAFETY, Correction, ErrorEquation
from ..solvers.inference import Inference
from ..solvers.result import Estimate, Result
from ..solvers.survey import Survey, lasting
from ..spaces.trial import Reconstruction
from ..threads import shared_cores
from .parabolic import error_bound

_START = 0.35
"""The weight of the initial error, which is known exactly. In the metric `error` it is one time in eleven."""

_LEAST_EXPLAINED = 0.4  # set on the problems of benchmarks/estimate.py


@shared_cores()
@torch.inference_mode(False)  # `test` runs in inference mode, and the error equation is solved with autograd
@torch.no_grad()
@np.errstate(all="ignore")
def assess(solution: Reconstruction, result: Result) -> Result:
    """A solver's result, with what it left open: the estimate, a bound and standard errors. The status stands."""
    problem = solution.problem
    survey = Survey(problem, problem.domain.survey())
    values = survey.of(solution)
    if not math.isfinite(result.estimate.fit):
        with suppress(*FAILURES):
            correction = (equation := ErrorEquation(solution, Scales(problem))).solve()
            estimate = _from_correction(equation, correction, survey, values)
            report = _infer(equation, correction) if problem.unknowns and not result.standard_errors else {}
            result = replace(result, estimate=replace(estimate, inference=report), **report)
    return replace(result, estimate=replace(result.estimate, bound=_bound(solution, survey, values)))


def _from_correction(equation: ErrorEquation, correction: Correction, survey: Survey, values: Array) -> Estimate:
    solution, better = equation.solution, survey.of(correction.corrected())
    survey.measure_against(np.concatenate([survey.initial, better[:, 1:]], axis=1), equation.scales)
    # The residual that the basis misses is taken to be as harmful as the part that it explains.
    later = SAFETY * survey.size((better - values)[:, 1:]) / max(correction.explained, _LEAST_EXPLAINED)
    # It may miss some of the initial error too, or fit it and then fail to carry it forward.
    missed, initial = (survey.size(v[:, :1] - survey.initial) for v in (better, values))
    later += lasting(equation.scales, equation.basis) * max(missed, (1 - correction.explained) * initial)
    total = math.hypot(_START * initial, later)
    if not solution.grid.scheme.reconstructs:
        fit = total * _share_on_the_grid(solution, equation.scales)
        return Estimate(total, total - fit, fit, later)
    try:
        discrete = survey.of(equation.solve(solution.grid.scheme, solution.grid.knots.tolist()).corrected())
    except FAILURES:  # an unstable scheme
        return Estimate(total, total, total, later)
    time = min(total, SAFETY * survey.size(better - discrete))
    return Estimate(total, time, min(total, max(SAFETY * survey.size(discrete - values), total - time)), later)


def _share_on_the_grid(solution: Reconstruction, scales: Scales) -> float:
    """A plain PINN's residual at the times that it was trained on, as a share of that at any time."""
    sizes = []
    for grid in (solution.grid, TimeGrid(make_scheme("sobol"), solution.grid.knots)):
        loss = Loss(solution.problem, grid.scheme, scales)
        sample = Sampler(loss, grid, 4096, 1, 1).batch([7])[INTERIOR].to(solution.device)
        sizes.append(float(sum(loss(solution.trial, {INTERIOR: sample}).values())))
    return min(1.0, math.sqrt(sizes[0] / sizes[1])) if sizes[1] else 1.0


def _infer(equation: ErrorEquation, correction: Correction) -> dict[str, Any]:
    """Standard errors for unknowns that were trained by gradients.

    The corrected solution gives the sensitivities, and so also how far training has left each from the best fit.
    """
    problem, measurements = equation.solution.problem, correction.loss.measurements
    inference = Inference(Scales(problem.given(np.array([unknown.guess for unknown in problem.unknowns.values()]))))
    values, misfit = problem.values, measurements.misfit(correction.corrected())
    sensitivities = inference.sensitivities(
        lambda near: measurements.misfit(equation.solve(knots=correction.knots, values=near).corrected()), values
    )
    return inference.report(values, misfit, sensitivities, inference.step(values, misfit, sensitivities) - values)


def _bound(solution: Reconstruction, survey: Survey, values: Array) -> float | None:
    """The bound, relative to the least spread that the exact solution can then have."""
    if (bounds := error_bound(solution, survey.times)) is None:
        return None
    size = float(np.sqrt(np.square(bounds).mean()))
    least = float(values.std()) - size
    return size / least if least > 0 else math.inf
