"""Measuring a level: its residual on fresh points, its change from the one before, and the error that these imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...loss import INITIAL
from ...sampling import FRESH_POINTS, Sampler
from ...spaces.trial import Reconstruction
from ..survey import Survey, lasting, spread_of, state_sizes
from .march import March

_POINTS = 2**13
_LEAST_SPREAD = 1e-3  # of the amplitude
LEAST_TAIL, _MOST_TAIL = 0.2, 4.0  # the least and the most times its change that a level's error is taken to be
SAFETY = 1.25  # over Richardson's estimate, as in Roache's grid convergence index
_ASYMPTOTIC = 1e-2  # a larger change says little of the order of convergence
_COSTLY = 5e5  # coefficients in a pass, about half a second's work: below this, another level beats extrapolating
START_SHARE = 11**-0.5  # the start is one of the 11 times that the metric `error` looks at
_FALLING = 0.9  # a residual below this share of the last one is still falling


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

    def __str__(self) -> str:
        change = f", change {self.change:.1e}" if math.isfinite(self.change) else ""
        size = f"{self.functions} basis functions, {self.intervals} intervals"
        return f"{size}, residual {self.residual:.1e}{change}, {self.seconds:.1f} s"


def fresh_residual(march: March) -> float:
    """The mean size of a complete pass's residual, on points that it never saw and whatever the user's weights.

    A mean square would never fall where the data have a kink, or disagree at a corner.
    """
    expansion, total = march.expansion, 0.0
    batch = Sampler(march.loss, expansion.grid, *FRESH_POINTS).batch([6])
    if not march.loss.weighted:  # the fit to the initial data is then the best that the basis allows
        del batch[INITIAL]
    for term, residual in march.loss.residuals(expansion, batch):
        measure = batch[term.region].weights * batch[term.region].step_sizes[:, 0]
        total += float((measure / measure.sum()).sqrt() @ residual.flatten(1).norm(dim=1))
    return total


def tail(growth: float, order: float) -> float:
    """Richardson's rule: the error that is left, as a multiple of the change that some growth has made.

    A finer basis takes away a part of the error and leaves the rest, as a projection does, so their squares add up.
    """
    return 1 / math.sqrt(growth ** (2 * order) - 1) if growth**order > 1 else math.inf


def is_costly(march: March) -> bool:
    """Whether a complete pass was work enough for the next to be worth saving."""
    return march.expansion.coefficients.numel() > _COSTLY


def _later_error(march: March, level: Level, levels: Sequence[Level]) -> float:
    """The error after the start. The change from the level before is about the error of that one, not of this."""
    last = levels[-1]
    if len(levels) > 1 and level.order and level.moved < _ASYMPTOTIC and is_costly(march):
        factor = min(max(LEAST_TAIL, SAFETY * tail(level.functions / last.functions, level.order)), _MOST_TAIL)
        # That rule is for space. The steps may have made as much of the change as all their errors add up to.
        return max(factor * level.moved, min(level.moved, level.intervals * level.step_error))
    # If the changes or a large residual shrink slowly, the changes still to come add up to more than the last.
    slow = level.residual / (last.residual or math.inf) * (level.residual > level.change)
    ratio = min(max(level.moved / (last.moved or math.inf), slow), _MOST_TAIL / (1 + _MOST_TAIL))
    return max(1.0, ratio / (1 - ratio)) * level.moved


def measure(march: March, before: Reconstruction, levels: Sequence[Level], tolerance: float) -> tuple[Level, Tensor]:
    """The level that a complete pass makes, after some `levels` that ended in `before`, and the sizes of its states."""
    survey, basis = Survey(march.posed[0].problem, march.problem.domain.interior(_POINTS, [5, len(levels)]).x), march.plan.basis
    values, residual = survey.of(march.function()), fresh_residual(march)
    survey.spread = np.maximum(spread_of(values), _LEAST_SPREAD * march.scales.amplitudes[survey.judged])
    level = Level(basis.count, len(march.knots) - 1, residual, step_error=march.largest_error)
    level.misfit = survey.size(values[:, :1] - survey.start_of(march.problem))
    at_start = survey.size(values[:, :1] - survey.initial)  # which any layers add to
    if levels:
        last, difference = levels[-1], values - survey.of(before)
        level.change, level.moved = survey.size(difference), survey.size(difference[:, 1:])
        if 0 < residual < _FALLING * last.residual and level.moved < last.moved and level.functions > last.functions:
            # The error in space is a fairly steady multiple of the residual times the size of a cell.
            level.order = math.log(last.residual / residual, level.functions / last.functions) + 1 / march.problem.dim
        # Two wrong answers can agree, so the residual must be small or still falling.
        level.reliable = residual < max(_FALLING * last.residual * (not march.controller.gave_up), math.sqrt(tolerance))
        level.reliable &= residual < tolerance or all(march.loss.factors)  # no refinement lowers a term of no weight
        # Both levels may miss some detail of the initial data, which matters for as long as it lasts.
        missed = level.misfit * lasting(march.scales, basis)
        level.later = max(_later_error(march, level, levels), missed, 0.0 if level.reliable else residual)
        whole = math.hypot(SAFETY * START_SHARE * at_start, math.sqrt(1 - START_SHARE**2) * level.later)
        level.estimate = max(level.later, whole)
    return level, state_sizes(march.posed[1], survey.spread)
