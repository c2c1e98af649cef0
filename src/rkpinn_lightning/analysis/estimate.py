"""An estimate of a solution's error, split between the time scheme and the fit in space."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..errors import RunError
from ..loss import INTERIOR, Loss
from ..problem import algebra
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..sampling import Sampler
from ..schemes import TimeGrid, make_scheme
from ..solvers.direct.correction import Correction, ErrorEquation
from ..solvers.direct.refiner import lasting
from ..solvers.direct.solver import CHECK_TIMES, judged_fields, judged_initial_values
from ..solvers.inference import Inference
from ..spaces.expansion import Separable
from ..threads import shared_cores
from .parabolic import error_bound
from .reference import survey_points
from .solution import Solution

UNTRUSTED = 0.1
"""An estimate above this leaves no digit certain."""

_SAFETY = 1.5
_START = 0.35
"""The weight of the initial error, which is known exactly. In the metric `error` it is one time in eleven."""

_LEAST_EXPLAINED = 0.4
_FAILURES = (RunError, MemoryError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Estimate:
    """Errors relative to the spread of the solution, for the worst field that has an initial value.

    `total` is an indicator. `time` is what the scheme would leave if the loss were zero, and `fit` the
    rest. `later` leaves out the start, where a jump in the data can spoil an answer that is soon right.
    `bound` is None unless the theory gives one. `inference` reports on any unknowns.
    """

    total: float
    time: float
    fit: float
    later: float
    bound: float | None = None
    inference: dict[str, Any] = field(default_factory=dict)

    @property
    def improve(self) -> str:
        """Which part is the larger: time or fit."""
        return "time" if self.time >= self.fit else "fit"


class _Survey:
    """The judged fields on a grid of points and times, and sizes relative to their spread."""

    def __init__(self, solution: Solution, scales: Scales) -> None:
        problem = solution.problem
        self.judged, self.x = judged_fields(problem), survey_points(problem)
        self.times = problem.start + problem.duration * CHECK_TIMES
        self.least = 1e-6 * scales.amplitudes[self.judged]
        self.values = self.of(solution)
        self.measure_against(self.values)
        self.initial = judged_initial_values(problem, self.x)

    def of(self, solution: Solution) -> Array:
        return solution.table([algebra.field(index) for index in self.judged], self.x, self.times[None])

    def measure_against(self, values: Array) -> None:
        # The metric `error` is taken at even times, which a periodic solution may always meet in one phase.
        even = values[:, np.isin(CHECK_TIMES, np.linspace(0, 1, 11))]
        self.spread = np.maximum(np.minimum(values.std(axis=(0, 1)), even.std(axis=(0, 1))), self.least)

    def size(self, difference: Array) -> float:
        size = float((np.sqrt(np.square(difference).mean(axis=(0, 1))) / self.spread).max())
        return size if math.isfinite(size) else math.inf


@shared_cores()
@torch.inference_mode(False)  # `test` runs in inference mode, and the error equation is solved with autograd
@torch.no_grad()
def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a solution. The problem's `exact` and `reference` play no part."""
    scales = Scales(solution.problem)
    verdict = getattr(solution.trial, "verdict", {})
    refined = math.isfinite(verdict.get("estimated_error/fit", math.inf))
    with np.errstate(all="ignore"):
        survey = _Survey(solution, scales)
        try:
            estimate = _from_levels(solution, scales, survey, verdict) if refined else _afresh(solution, scales, survey)
        except _FAILURES:
            estimate = Estimate(math.inf, math.inf, math.inf, math.inf)
        return replace(estimate, bound=_bound(solution, survey))


def _from_levels(solution: Solution, scales: Scales, survey: _Survey, verdict: dict[str, Any]) -> Estimate:
    """The direct solve has compared two levels, which no rough solve can beat. Given intervals add their error."""
    fit = verdict["estimated_error/fit"]
    later = verdict.get("later", fit)
    if verdict.get("adaptive"):
        return Estimate(fit, verdict["estimated_error/time"], fit, later)
    equation = ErrorEquation.in_time(solution, scales)
    better = survey.of(equation.solve().corrected())
    survey.measure_against(better)
    time = _SAFETY * survey.size(better - survey.of(equation.solution))
    return Estimate(fit + time, time, fit, later + time)


def _afresh(solution: Solution, scales: Scales, survey: _Survey) -> Estimate:
    """The estimate from the error equation, with standard errors for any unknowns that gradients trained."""
    equation = ErrorEquation(solution, scales)
    estimate = _from_correction(equation, correction := equation.solve(), survey)
    if solution.problem.unknowns and not isinstance(solution.trial, Separable):
        return replace(estimate, inference=_infer(equation, correction))
    return estimate


def _from_correction(equation: ErrorEquation, correction: Correction, survey: _Survey) -> Estimate:
    solution, better = equation.solution, survey.of(correction.corrected())
    survey.measure_against(np.concatenate([survey.initial, better[:, 1:]], axis=1))
    # The residual that the features miss is taken to be as harmful as the part that they explain.
    later = _SAFETY * survey.size((better - survey.values)[:, 1:]) / max(correction.explained, _LEAST_EXPLAINED)
    # They may miss some of the initial error too, or fit it and then fail to carry it forward.
    missed, initial = (survey.size(values[:, :1] - survey.initial) for values in (better, survey.values))
    later += lasting(equation.scales, equation.features) * max(missed, (1 - correction.explained) * initial)
    total = math.hypot(_START * initial, later)
    if not solution.grid.scheme.reconstructs:
        fit = total * _share_on_the_grid(solution, equation.scales)
        return Estimate(total, total - fit, fit, later)
    try:
        discrete = survey.of(equation.solve(solution.grid.scheme, solution.grid.edges).corrected())
    except _FAILURES:  # an unstable scheme
        return Estimate(total, total, total, later)
    time = min(total, _SAFETY * survey.size(better - discrete))
    return Estimate(total, time, min(total, max(_SAFETY * survey.size(discrete - survey.values), total - time)), later)


def _share_on_the_grid(solution: Solution, scales: Scales) -> float:
    """A plain PINN's residual at the times that it was trained on, as a share of that at any time."""
    sizes = []
    for grid in (solution.grid, TimeGrid(make_scheme("sobol"), solution.grid.edges)):
        loss = Loss(solution.problem, grid.scheme, scales)
        sample = Sampler(loss, grid, 4096, 1, 1).batch([7])[INTERIOR].to(solution.device)
        sizes.append(float(sum(loss(solution.trial, {INTERIOR: sample}).values())))
    return min(1.0, math.sqrt(sizes[0] / sizes[1])) if sizes[1] else 1.0


def _infer(equation: ErrorEquation, correction: Correction) -> dict[str, Any]:
    """Standard errors for unknowns that were trained by gradients.

    The corrected solution gives the slopes, and so also how far training has left each from the best fit.
    """
    problem = equation.solution.problem
    inference = Inference(Scales(problem.given(np.array([unknown.guess for unknown in problem.unknowns.values()]))))
    values, predicted = problem.values, correction.corrected().observed()
    slopes = inference.sensitivities(
        lambda near: equation.solve(edges=np.array(correction.edges), values=near).corrected().observed(), values
    )
    return inference.report(values, predicted, slopes, inference.step(values, predicted, slopes) - values)


def _bound(solution: Solution, survey: _Survey) -> float | None:
    """The bound, relative to the least spread that the right answer can then have."""
    if (bounds := error_bound(solution, survey.times)) is None:
        return None
    size = float(np.sqrt(np.square(bounds).mean()))
    least = float(survey.values.std()) - size
    return size / least if least > 0 else math.inf
