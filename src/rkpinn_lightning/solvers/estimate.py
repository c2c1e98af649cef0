"""A solution's error from its error equation, split between the time scheme and the fit in space."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..language import Array
from ..loss import INTERIOR, Loss
from ..problem import Scales
from ..sampling import Sampler
from ..schemes import TimeGrid, make_scheme
from ..spaces import Reconstruction
from ..work import OutOfWork
from .direct.correction import FAILURES, POLICY as ERROR_EQUATION, Correction, ErrorEquation
from .neural.fronts import DirectReference
from .result import Estimate
from .survey import INSTANT_SHARE, Survey, instants, lasting, members_of, monitor_errors


@dataclass(frozen=True)
class EstimatePolicy:
    """How a solution of the error equation becomes an estimate. Set on the problems of benchmarks/estimate.py."""

    initial_weight: float = 0.35  # of the initial error, which the metric `error` takes at one time in eleven
    least_explained: tuple[float, float] = (0.4, 0.05)  # the share of the residual that a correction is credited with,
    large: float = 1e-2  # and that for a steady problem's correction of over this size
    least_members: int = 4  # of a family, for an estimate over its range


POLICY = EstimatePolicy()


def estimate_from(
    equation: ErrorEquation, correction: Correction, repeat: bool = True, least_spread: Array | float = 0.0
) -> tuple[Estimate, float]:
    """The estimate that a solution of the error equation gives, and the distance from the scheme's own solution.

    With `repeat`, the scheme's own solution is found by solving again on every interval. Otherwise, or if the budget
    runs out, the gap between û and the network stands for the error in time. That suits intervals that were halved
    until û followed the network.
    """
    solution, corrected, problem = equation.solution, correction.corrected(), equation.solution.problem
    survey = Survey(problem, problem.domain.survey())
    values, better = survey.of(solution), survey.of(corrected)
    exact_start = better[:, :1] - survey.misfit(better)
    survey.measure_against(np.concatenate([exact_start, better[:, 1:]], axis=1), equation.scales)
    survey.spread = np.maximum(survey.spread, least_spread)
    # The residual that the basis misses is taken to be as harmful as the part that it explains.
    safety, size = ERROR_EQUATION.safety, survey.size((better - values)[:, 1:])
    unexplained = problem.steady and size > POLICY.large  # a correction that is large and of no use shows nothing
    later = size * (factor := safety / max(correction.explained, POLICY.least_explained[unexplained]))
    # The basis may miss some of the initial error too, or fit it and then fail to carry it forward.
    missed, initial = (survey.size(survey.misfit(v)) for v in (better, values))
    later += lasting(equation.scales, equation.basis) * max(missed, (1 - correction.explained) * initial)
    known = Estimate(monitors=monitor_errors(solution, corrected, factor))
    if problem.steady:
        return replace(known, total=later, time=0.0, fit=later, later=later), later
    times, errors, settled = instants(corrected, solution, equation.scales, survey.spread)
    peak, worst = max(later, factor * float(errors.max())), problem.variables.mirrored(float(times[errors.argmax()]))
    later = max(later, INSTANT_SHARE * factor * float(errors[settled].max()), 0 if problem.dim else initial)
    total = math.hypot(POLICY.initial_weight * initial, later)
    known, grid = replace(known, total=total, fit=total, later=later, peak=peak, peak_time=worst), solution.grid
    if not grid.scheme.reconstructs:
        fit = total * _share_on_the_grid(solution, equation.scales)
        return replace(known, time=total - fit, fit=fit), fit
    try:
        discrete = survey.of(equation.solve(grid.scheme, grid.knots.tolist()).corrected()) if repeat else None
    except OutOfWork:
        discrete = None
    except FAILURES:  # an unstable scheme
        return replace(known, time=total), total
    if discrete is None:
        network = Reconstruction(problem, solution.trial, TimeGrid(make_scheme("sobol"), grid.knots), solution.device)
        return replace(known, time=min(total, safety * survey.size(survey.of(network) - values))), total
    time, distance = min(total, safety * survey.size(better - discrete)), safety * survey.size(discrete - values)
    return replace(known, time=time, fit=min(total, max(distance, total - time))), distance


def estimate_over_range(family: Reconstruction) -> Estimate:
    """The error of a network's family, from the error equations of as many members as the budget allows."""
    found, (members, _, least) = [], members_of(family)
    with suppress(OutOfWork):
        for member in members:
            if (estimate := DirectReference(member.problem).estimate(member)) is None:
                equation = ErrorEquation(member, Scales(member.problem))
                lost = (correction := equation.solve()).failed_at is not None and member.problem.steady
                estimate = Estimate() if lost else estimate_from(equation, correction, False, least)[0]
            found.append([estimate.total, estimate.time, estimate.fit, estimate.later])
    if len(found) < POLICY.least_members:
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
