"""A solution's error from its error equation, split between the time scheme and the fit in space."""

import math
from contextlib import suppress

import numpy as np

from ..language.variables import Array
from ..loss import INTERIOR, Loss
from ..problem import Scales
from ..sampling import Sampler
from ..schemes import TimeGrid, make_scheme
from ..spaces.trial import Reconstruction
from ..work import OutOfWork
from .direct.correction import FAILURES, POLICY, Correction, ErrorEquation
from .neural.fronts import estimate_at_fronts
from .result import Estimate
from .survey import Survey, lasting, members_of

_START = 0.35
"""The weight of the initial error, which is known exactly. In the metric `error` it is one time in eleven."""

_LEAST_MEMBERS = 4
_LEAST_EXPLAINED = 0.4  # set on the problems of benchmarks/estimate.py


def estimate_from(
    equation: ErrorEquation, correction: Correction, repeat: bool = True, least_spread: Array | float = 0.0
) -> tuple[Estimate, float]:
    """The estimate that a solution of the error equation gives, and the distance from the scheme's own solution.

    Finding that solution is to `repeat` the solve on every interval. Where intervals are many, and were halved until û
    followed the network, the gap between those two stands for the error in time. So it does if time runs out.
    """
    solution = equation.solution
    survey = Survey(solution.problem, solution.problem.domain.survey())
    values, better = survey.of(solution), survey.of(correction.corrected())
    survey.measure_against(
        np.concatenate([better[:, :1] - survey.misfit(better), better[:, 1:]], axis=1), equation.scales
    )
    survey.spread = np.maximum(survey.spread, least_spread)
    # The residual that the basis misses is taken to be as harmful as the part that it explains.
    later = POLICY.safety * survey.size((better - values)[:, 1:]) / max(correction.explained, _LEAST_EXPLAINED)
    # It may miss some of the initial error too, or fit it and then fail to carry it forward.
    missed, initial = (survey.size(survey.misfit(v)) for v in (better, values))
    later += lasting(equation.scales, equation.basis) * max(missed, (1 - correction.explained) * initial)
    total = math.hypot(_START * initial, later)
    if solution.problem.steady:
        return Estimate(total, 0.0, total, total), total
    if not solution.grid.scheme.reconstructs:
        fit = total * _share_on_the_grid(solution, equation.scales)
        return Estimate(total, total - fit, fit, later), fit
    grid = solution.grid
    try:
        discrete = survey.of(equation.solve(grid.scheme, grid.knots.tolist()).corrected()) if repeat else None
    except OutOfWork:
        discrete = None
    except FAILURES:  # an unstable scheme
        return Estimate(total, total, total, later), total
    if discrete is None:
        plain = TimeGrid(make_scheme("sobol"), grid.knots)
        network = Reconstruction(solution.problem, solution.trial, plain, solution.device)
        return Estimate(
            total, min(total, POLICY.safety * survey.size(survey.of(network) - values)), total, later
        ), total
    time, distance = (
        min(total, POLICY.safety * survey.size(better - discrete)),
        POLICY.safety * survey.size(discrete - values),
    )
    return Estimate(total, time, min(total, max(distance, total - time)), later), distance


def estimate_over_range(family: Reconstruction) -> Estimate:
    """The error of a network's family, from the error equations of as many members as the budget allows."""
    found, (members, _, least) = [], members_of(family)
    with suppress(OutOfWork):
        for member in members:
            if (estimate := estimate_at_fronts(member)) is None:
                equation = ErrorEquation(member, Scales(member.problem))
                lost = (correction := equation.solve()).failed_at is not None and member.problem.steady
                estimate = Estimate() if lost else estimate_from(equation, correction, False, least)[0]
            found.append([estimate.total, estimate.time, estimate.fit, estimate.later])
    if len(found) < _LEAST_MEMBERS:
        raise OutOfWork
    total, time, fit, later = np.sqrt(np.square(found).mean(axis=0)).tolist()
    return Estimate(total, time, fit, later, worst=max(each[0] for each in found))


def _share_on_the_grid(solution: Reconstruction, scales: Scales) -> float:
    """A plain PINN's residual at the times that it was trained on, as a share of that at any time."""
    sizes = []
    for grid in (solution.grid, TimeGrid(make_scheme("sobol"), solution.grid.knots)):
        loss = Loss(solution.problem, grid.scheme, scales)
        sample = Sampler(loss, grid, 4096, 1, 1).batch([7])[INTERIOR].to(solution.device)
        sizes.append(float(sum(loss(solution.trial, {INTERIOR: sample}).values())))
    return min(1.0, math.sqrt(sizes[0] / sizes[1])) if sizes[1] else 1.0
