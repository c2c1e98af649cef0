"""Measuring a level: its residual on fresh points, its change from the one before, and the error that these imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...loss import INITIAL, INTERIOR
from ...problem import Scales
from ...sampling import FRESH_POINTS, Sampler
from ...spaces import Reconstruction
from ..survey import Survey, lasting, spread_of, state_sizes
from .march import March
from .stepping import SHORTFALL, AdaptiveSteps

START_SHARE = 11**-0.5  # the start is one of the 11 times that the metric `error` looks at
_EPSILON = 1e-15  # a few units in the last place


@dataclass(frozen=True)
class LevelEstimatePolicy:
    """How the change between two levels becomes an estimate of the error.

    The margins and the falls were set on seeds below 3000 of benchmarks/generator.py, to cover 97% of the errors. The
    rest were chosen by trial on the gallery.
    """

    points: int = 2**13  # at which levels are compared
    least_spread: float = 1e-3  # of the amplitude
    least_tail: float = 0.2  # the least that a level's error is taken to be, as a multiple of its change,
    most_tail: float = 4.0  # and the most
    safety: float = 1.25  # over Richardson's estimate, as in Roache's grid convergence index
    asymptotic: float = 1e-2  # a larger change says little of the order of convergence
    costly: float = 5e5  # coefficients in a march, about half a unit of work: below this, another level is cheaper
    falling: float = 0.9  # a residual below this share of the last one is still falling
    stuck: float = 0.95  # a loss that falls by less is not extrapolated any further
    slow: float = 0.25  # a change over this share of the last one has fallen at the second order or less
    slow_margin: float = 2.0  # on the change, if it has
    undamped_margin: float = 1.5  # where nothing damps an error
    step_margin: float = 2.0  # on the fall of the largest error of a step
    falls: tuple[float, float] = (0.02, 1.5)  # the range in which the fall of a sign of an error is believed
    fall_power: float = 0.8  # the error itself falls by this power of that


POLICY = LevelEstimatePolicy()


@dataclass
class Level:
    """One complete march through time.

    Attributes:
        functions: The number of basis functions.
        intervals: The number of time intervals.
        residual: The mean residual on fresh points.
        change: The relative change from the level before.
        estimate: The error that those imply.
        work: The work that it took.
        work_again: In a study, the work that another level like it should take.
        later: The part of the estimate that holds after the start.
        reliable: Whether the residual bears the estimate out, and any unknowns have stopped moving.
        step_error: The largest error in time of any step, as the step controller sees it.
        time_error: On given intervals, the error in time by the error equation, once that has been solved.
        misfit: The relative error at the start, which is known.
        moved: The relative change after the start.
        order: The power of `functions` with which the error has just fallen, or 0 if nothing shows that it has.
        width: The width of a captured shock, as a share of the domain, or 0 if there is none.
        failed_at: The time from which Newton's method failed, if it did.
        local: On adaptive steps, the error of the polynomials in time, without what earlier steps have handed on.
        likely: A closer estimate than `later`, for a run that has converged. The decision to stop does not rest on it.
        at_start: The misfit to the initial data as they were posed.
        slow: Whether waves go undamped and the changes fall slowly, as where a kink travels.
        isolated: Whether a steady solution has no others beside it, as far as round-off lets that be seen.
        final: Whether a finer level has been tried, and lost to round-off.
        loss: The loss on the march's own points.
    """

    functions: int
    intervals: int
    residual: float
    change: float = math.inf
    estimate: float = math.inf
    work: float = 0.0
    work_again: float | None = None
    later: float = math.inf
    reliable: bool = False
    step_error: float = 0.0
    time_error: float | None = None
    misfit: float = 0.0
    moved: float = math.inf
    order: float = 0.0
    width: float = 0.0
    failed_at: float | None = None
    local: float = 0.0
    likely: float = math.inf
    at_start: float = 0.0
    slow: bool = False
    isolated: bool = True
    final: bool = False
    loss: float = 0.0

    def with_start(self, later: float) -> float:
        """An error after the start, combined with that at the start."""
        combined = math.hypot(POLICY.safety * START_SHARE * self.at_start, math.sqrt(1 - START_SHARE**2) * later)
        return max(later, combined)

    def __str__(self) -> str:
        change = f", change {self.change:.1e}" if math.isfinite(self.change) else ""
        counts = {"basis functions": self.functions, "intervals": self.intervals}
        size = ", ".join(f"{count} {name}" for name, count in counts.items() if count > 1) or "1 interval"
        return f"{size}, residual {self.residual:.1e}{change}, work {self.work:.1f}"


def fresh_residual(march: March) -> float:
    """The mean size of a complete march's residual, on points that it never saw and whatever the user's weights.

    A mean square would never fall where the data have a kink, or disagree at a corner.
    """
    expansion, total = march.expansion, 0.0
    batch = (sampler := Sampler(march.loss, expansion.grid, *FRESH_POINTS)).batch([6])
    if expansion.basis.balanced:
        batch[INTERIOR] = sampler.in_time(expansion.basis.probes(march.problem.domain, POLICY.points, [6]))
    if not march.loss.weighted:  # the fit to the initial data is then the best that the basis allows
        batch.pop(INITIAL, None)
    batch = {name: sample for name, sample in batch.items() if not march.loss.regions[name].integral}  # too coarse
    for term, residual in march.loss.residuals(expansion, batch):
        summed = march.loss.regions[term.region].summed
        measure = summed(batch[term.region].weights * batch[term.region].step_sizes[:, 0])
        total += float((measure / measure.sum()).sqrt() @ summed(residual).flatten(1).norm(dim=1))
    return total


def tail(growth: float, order: float) -> float:
    """Richardson's rule: the error that is left, as a multiple of the change that some growth has made.

    A finer basis takes away a part of the error and leaves the rest, as a projection does, so their squares add up.
    """
    return 1 / math.sqrt(growth ** (2 * order) - 1) if growth**order > 1 else math.inf


def is_costly(march: March) -> bool:
    """Whether a complete march was work enough for the next to be worth saving."""
    return march.expansion.coefficients.numel() > POLICY.costly


def _extrapolated(march: March, level: Level, levels: Sequence[Level]) -> float | None:
    """The error after the start by Richardson's rule, if its order is known and another level is worth saving."""
    last = levels[-1]
    if 0 < level.width < last.width:  # the squared error of a viscous front goes with its width
        return POLICY.safety * level.moved * math.sqrt(thinning := last.width / level.width) / (thinning - 1)
    if not (last.reliable and level.order and level.moved < POLICY.asymptotic and is_costly(march)):
        return None
    left = POLICY.safety * tail(level.functions / last.functions, level.order)
    factor = min(max(POLICY.least_tail, left), POLICY.most_tail)
    # That rule is for space. The steps may have made as much of the change as all their errors add up to.
    return max(factor * level.moved, min(level.moved, level.intervals * level.step_error), level.local)


def _at_most(level: Level, last: Level) -> float:
    """The change, which is about the last level's error. If changes shrink slowly, those to come add up to more."""
    slow = level.residual / (last.residual or math.inf) if level.residual > level.change else 0.0
    ratio = min(max(level.moved / (last.moved or math.inf), slow), POLICY.most_tail / (1 + POLICY.most_tail))
    return max(POLICY.slow_margin if level.slow else 1.0, ratio / (1 - ratio)) * level.moved


def _scaled_down(march: March, level: Level, last: Level) -> float:
    """The error of the last level, times the least that any sign of an error has fallen by since.

    Two levels with the same steps make the same error in time, which no change shows. So its local part is added.
    """
    steps = POLICY.step_margin * level.step_error / (last.step_error or math.inf)
    in_time = max(level.local / (last.local or math.inf), steps)
    fall = max(min(in_time, POLICY.falls[1]), min(level.residual / (last.residual or math.inf), 1.0), POLICY.falls[0])
    margin = POLICY.undamped_margin if march.scales.conservative else 1.0
    return math.hypot(level.local, margin * fall**POLICY.fall_power * level.moved)


def _round_off(scales: Scales, survey: Survey) -> float:
    """The error that all levels share: in adding to a field's offset, and in the length of a pulse."""
    time, offsets = scales.problem.features.time, np.abs(scales.offsets[survey.judged])
    pulses = SHORTFALL + _EPSILON * np.abs(time.limits).max() / np.diff(time.ends).min() if len(time.breaks) else 0
    return float(pulses + _EPSILON * (1 + offsets / survey.spread).max())


def measure(march: March, before: Reconstruction, levels: Sequence[Level], tolerance: float) -> tuple[Level, Tensor]:
    """The level that a complete march makes, after `levels` that ended in `before`, and the sizes of its states."""
    (loss, scales), basis, regularisation = march.posed, march.plan.basis, march.plan.regularisation
    survey = Survey(loss.problem, march.problem.domain.interior(POLICY.points, [5, len(levels)]).x)
    values, residual = survey.of(march.function()), fresh_residual(march)
    survey.spread = np.maximum(spread_of(values), survey.floor(values, scales, POLICY.least_spread))
    sizes = state_sizes(scales, survey.spread)
    level = Level(basis.count, len(march.knots) - 1, residual, step_error=march.largest_error, isolated=march.isolated)
    level.loss = sum(march.totals.values())
    level.width, level.failed_at = regularisation.width if regularisation.speed else 0.0, march.failed_at
    # Fitting a jump takes cells so thin that round-off spoils the later steps, and the answer does not use that fit.
    fitted = ~np.isin(survey.judged, loss.problem.features.initial_jumps)
    level.misfit = survey.size(fitted * survey.misfit(values, march.problem))
    level.local = march.local_error(survey.times[1:], sizes) if isinstance(march.controller, AdaptiveSteps) else 0.0
    if levels:
        difference = values - survey.of(before)
        difference[:, 0] *= fitted
        level.change, level.moved = survey.size(difference), survey.size(difference[:, 1:])
        level.at_start = survey.size(fitted * survey.misfit(values))  # which any layers add to
        # A residual is relative to the amplitudes, which a thin body's slow change can far outgrow.
        grown = 1.0 if loss.problem.steady else max(1.0, (survey.spread / scales.amplitudes[survey.judged]).min())
        _estimate(march, level, levels, tolerance * grown, max(_round_off(scales, survey), regularisation.least_error))
    return level, sizes


def _estimate(march: March, level: Level, levels: Sequence[Level], tolerance: float, floor: float) -> None:
    """Fill in the order and the error of a level whose change is known. No estimate is below a `floor`."""
    last, problem, residual = levels[-1], march.posed[0].problem, level.residual
    undamped = march.scales.conservative or problem.steady
    level.slow = undamped and level.moved > POLICY.slow * last.moved
    if 0 < residual < POLICY.falling * last.residual and level.moved < last.moved and level.functions > last.functions:
        # The error in space is a fairly steady multiple of the residual times the size of a cell.
        level.order = math.log(last.residual / residual, level.functions / last.functions) + 1 / problem.dim
    level.reliable = _is_reliable(march, level, levels, tolerance, undamped)
    # Both levels may miss some detail of the initial data, which matters for as long as it lasts.
    least = max(floor, level.misfit * lasting(march.scales, march.plan.basis))
    if not level.reliable:  # a steady problem may then have no solution at all
        least = math.inf if problem.steady else max(least, residual)
    if problem.steady and problem.singularities:  # which leave an error that goes with the loss
        fall = min(level.loss / (last.loss or math.inf), POLICY.stuck)
        least = max(least, level.moved * fall / (1 - fall))
    known = _extrapolated(march, level, levels)
    likely = known or (_scaled_down(march, level, last) if level.local else _at_most(level, last))
    level.likely, level.later = max(likely, least), max(likely, least, known or _at_most(level, last))
    level.estimate = level.with_start(level.later)


def _is_reliable(march: March, level: Level, levels: Sequence[Level], tolerance: float, undamped: bool) -> bool:
    """Two wrong answers can agree, so the residual must be small or still falling."""
    problem, residual, failed = march.posed[0].problem, level.residual, march.failed_at is not None
    # Where nothing damps it, a residual that is stuck leaves an error of its own size. At a singularity, any error.
    falling = 0.0 if failed else POLICY.falling * min(each.residual for each in levels[0 if undamped else -1 :])
    small = tolerance**2 if problem.singularities else tolerance if undamped else math.sqrt(tolerance)
    if not (residual < max(falling, small) and (residual < tolerance or all(march.loss.factors))):
        return False  # no refinement lowers a term of no weight
    shrinking = not problem.singularities or level.moved < max(POLICY.falling * levels[-1].moved, tolerance)
    # One level may pass the test of uniqueness by chance.
    return not problem.steady or (shrinking and not failed and (levels[-1].isolated or not level.isolated))
