"""Measuring a level: its residual on fresh points, its change from the one before, and the error that these imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...loss import INITIAL, INTERIOR
from ...problem import Scales
from ...sampling import FRESH_POINTS, Sampler
from ...spaces.trial import Reconstruction
from ..survey import Survey, lasting, spread_of, state_sizes
from .march import March
from .stepping import SHORTFALL, AdaptiveSteps

_POINTS = 2**13
_LEAST_SPREAD = 1e-3  # of the amplitude
LEAST_TAIL, _MOST_TAIL = 0.2, 4.0  # the least and the most times its change that a level's error is taken to be
SAFETY = 1.25  # over Richardson's estimate, as in Roache's grid convergence index
_ASYMPTOTIC = 1e-2  # a larger change says little of the order of convergence
_COSTLY = 5e5  # coefficients in a pass, about half a second's work: below this, another level beats extrapolating
START_SHARE = 11**-0.5  # the start is one of the 11 times that the metric `error` looks at
_EPSILON = 1e-15  # a few units in the last place
_FALLING = 0.9  # a residual below this share of the last one is still falling
_STUCK = 0.95  # the same for a loss, beyond which it is not extrapolated
_SLOW = 0.25  # and a change over this share of the last one has fallen at the second order or less
# These were set on seeds below 3000 of benchmarks/generator.py, to cover 97% of the errors.
_SLOW_MARGIN, _UNDAMPED_MARGIN, _STEP_MARGIN = 2.0, 1.5, 2.0
_LEAST_FALL, _MOST_RISE = 0.02, 1.5  # of the signs of an error, from one level to the next
_FALL_POWER = 0.8  # the error itself falls by this power of that


@dataclass
class Level:
    """One complete pass through time.

    Attributes:
        functions: The number of basis functions.
        intervals: The number of time intervals.
        residual: The mean residual on fresh points.
        change: The relative change from the level before.
        estimate: The error that those imply.
        seconds: The time taken.
        later: The part of the estimate that holds after the start.
        reliable: Whether the residual bears the estimate out, and any unknowns have stopped moving.
        step_error: The largest error in time of any step, as the step controller sees it.
        time_error: On given intervals, the error in time by the error equation, once that has been solved.
        misfit: The relative error at the start, which is known.
        moved: The relative change after the start.
        order: The power of `functions` with which the error has just fallen, or 0 if nothing shows that it has.
        width: That of a captured shock, as a share of the domain, or 0 if there is none.
        failed_at: The time from which Newton's method failed, if it did.
        local: On adaptive steps, the error of the polynomials in time, without what earlier steps have handed on.
        likely: A closer estimate than `later`, for a run that has converged. The decision to stop does not rest on it.
        at_start: The misfit to the initial data as they were posed.
        slow: Whether waves go undamped and the changes fall slowly, as where a kink travels.
        isolated: Whether a steady solution has no others beside it, as far as round-off lets that be seen.
        final: Whether a finer level has been tried, and lost to round-off.
        loss: That on the pass's own points.
    """

    functions: int
    intervals: int
    residual: float
    change: float = math.inf
    estimate: float = math.inf
    seconds: float = 0.0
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
        return max(later, math.hypot(SAFETY * START_SHARE * self.at_start, math.sqrt(1 - START_SHARE**2) * later))

    def __str__(self) -> str:
        change = f", change {self.change:.1e}" if math.isfinite(self.change) else ""
        counts = {"basis functions": self.functions, "intervals": self.intervals}
        size = ", ".join(f"{count} {name}" for name, count in counts.items() if count > 1) or "1 interval"
        return f"{size}, residual {self.residual:.1e}{change}, {self.seconds:.1f} s"


def fresh_residual(march: March) -> float:
    """The mean size of a complete pass's residual, on points that it never saw and whatever the user's weights.

    A mean square would never fall where the data have a kink, or disagree at a corner.
    """
    expansion, total = march.expansion, 0.0
    batch = (sampler := Sampler(march.loss, expansion.grid, *FRESH_POINTS)).batch([6])
    if expansion.basis.balanced:
        batch[INTERIOR] = sampler.in_time(expansion.basis.probes(march.problem.domain, _POINTS, [6]))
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
    """Whether a complete pass was work enough for the next to be worth saving."""
    return march.expansion.coefficients.numel() > _COSTLY


def _extrapolated(march: March, level: Level, levels: Sequence[Level]) -> float | None:
    """The error after the start by Richardson's rule, if its order is known and another level is worth saving."""
    last = levels[-1]
    if 0 < level.width < last.width:  # the squared error of a viscous front goes with its width
        return SAFETY * level.moved * math.sqrt(thinning := last.width / level.width) / (thinning - 1)
    if not (last.reliable and level.order and level.moved < _ASYMPTOTIC and is_costly(march)):
        return None
    factor = min(max(LEAST_TAIL, SAFETY * tail(level.functions / last.functions, level.order)), _MOST_TAIL)
    # That rule is for space. The steps may have made as much of the change as all their errors add up to.
    return max(factor * level.moved, min(level.moved, level.intervals * level.step_error), level.local)


def _at_most(level: Level, last: Level) -> float:
    """The change, which is about the last level's error. If changes shrink slowly, those to come add up to more."""
    slow = level.residual / (last.residual or math.inf) * (level.residual > level.change)
    ratio = min(max(level.moved / (last.moved or math.inf), slow), _MOST_TAIL / (1 + _MOST_TAIL))
    return max(_SLOW_MARGIN if level.slow else 1.0, ratio / (1 - ratio)) * level.moved


def _scaled_down(march: March, level: Level, last: Level) -> float:
    """The error of the last level, times the least that any sign of an error has fallen by since.

    Two levels with the same steps make the same error in time, which no change shows. So its local part is added.
    """
    steps = _STEP_MARGIN * level.step_error / (last.step_error or math.inf)
    in_time = max(level.local / (last.local or math.inf), steps)
    fall = max(min(in_time, _MOST_RISE), min(level.residual / (last.residual or math.inf), 1.0), _LEAST_FALL)
    margin = _UNDAMPED_MARGIN if march.scales.conservative else 1.0
    return math.hypot(level.local, margin * fall**_FALL_POWER * level.moved)


def _round_off(scales: Scales, survey: Survey) -> float:
    """The error that all levels share: in adding to a field's offset, and in the length of a pulse."""
    time, offsets = scales.problem.features.time, np.abs(scales.offsets[survey.judged])
    pulses = SHORTFALL + _EPSILON * np.abs(time.limits).max() / np.diff(time.ends).min() if len(time.breaks) else 0
    return float(pulses + _EPSILON * (1 + offsets / survey.spread).max())


def measure(march: March, before: Reconstruction, levels: Sequence[Level], tolerance: float) -> tuple[Level, Tensor]:
    """The level that a complete pass makes, after some `levels` that ended in `before`, and the sizes of its states."""
    (loss, scales), basis, regularisation = march.posed, march.plan.basis, march.plan.regularisation
    survey = Survey(loss.problem, march.problem.domain.interior(_POINTS, [5, len(levels)]).x)
    values, residual = survey.of(march.function()), fresh_residual(march)
    survey.spread = np.maximum(spread_of(values), survey.floor(values, scales, _LEAST_SPREAD))
    sizes = state_sizes(scales, survey.spread)
    level = Level(basis.count, len(march.knots) - 1, residual, step_error=march.largest_error, isolated=march.isolated)
    level.loss = sum(march.totals.values())
    level.width, level.failed_at = regularisation.width * bool(regularisation.speed), march.failed_at
    # Fitting a jump takes cells so thin that round-off spoils the later steps, and the answer does not use that fit.
    fitted = ~np.isin(survey.judged, loss.problem.features.initial_jumps)
    level.misfit = survey.size(fitted * survey.misfit(values, march.problem))
    level.local = march.local_error(survey.times[1:], sizes) if isinstance(march.controller, AdaptiveSteps) else 0.0
    if levels:
        last, difference = levels[-1], values - survey.of(before)
        difference[:, 0] *= fitted
        level.change, level.moved = survey.size(difference), survey.size(difference[:, 1:])
        undamped = march.scales.conservative or loss.problem.steady
        level.slow = undamped and level.moved > _SLOW * last.moved
        if 0 < residual < _FALLING * last.residual and level.moved < last.moved and level.functions > last.functions:
            # The error in space is a fairly steady multiple of the residual times the size of a cell.
            level.order = math.log(last.residual / residual, level.functions / last.functions) + 1 / march.problem.dim
        # Two wrong answers can agree, so the residual must be small or still falling.
        # Where nothing damps it, a residual that is stuck leaves an error of its own size.
        falling = _FALLING * min(each.residual for each in levels[0 if undamped else -1 :]) * (march.failed_at is None)
        # At a singularity a small one that is stuck can leave any error.
        small = tolerance**2 if loss.problem.singularities else tolerance if undamped else math.sqrt(tolerance)
        level.reliable = residual < max(falling, small)
        level.reliable &= residual < tolerance or all(march.loss.factors)  # no refinement lowers a term of no weight
        if loss.problem.steady:  # Newton's method must have ended, and the changes at any singularity must be shrinking
            level.reliable &= march.failed_at is None
            level.reliable &= not loss.problem.singularities or level.moved < max(_FALLING * last.moved, tolerance)
        # Both levels may miss some detail of the initial data, which matters for as long as it lasts.
        least = max(level.misfit * lasting(march.scales, basis), 0.0 if level.reliable else residual)
        if loss.problem.steady and not level.reliable:  # there may be no solution at all
            least = math.inf
        if loss.problem.steady and loss.problem.singularities:  # which leave an error that goes with the loss
            fall = min(level.loss / (last.loss or math.inf), _STUCK)
            least = max(least, level.moved * fall / (1 - fall))
        least = max(least, _round_off(scales, survey), regularisation.least_error)
        known = _extrapolated(march, level, levels)
        likely = known or (_scaled_down(march, level, last) if level.local else _at_most(level, last))
        level.likely, level.later = max(likely, least), max(likely, least, known or _at_most(level, last))
        level.at_start = survey.size(fitted * survey.misfit(values))  # which any layers add to
        level.estimate = level.with_start(level.later)
    return level, sizes
