"""Measuring a level: its residual on fresh points, its change from the one before, and the error that these imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...loss import INITIAL
from ...sampling import FRESH_POINTS, Sampler
from ...spaces.trial import Reconstruction
from ..survey import Survey, lasting, state_sizes
from .march import March

_POINTS = 2**13
_LEAST_SPREAD = 1e-3  # of the amplitude
_SLOWEST = 0.8  # the ratio of successive changes is taken to be at most this, so the estimate is at most 4 changes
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


def measure(march: March, before: Reconstruction, levels: Sequence[Level], tolerance: float) -> tuple[Level, Tensor]:
    """The level that a complete pass makes, after some `levels` that ended in `before`, and the sizes of its states."""
    survey, basis = Survey(march.problem, march.problem.domain.interior(_POINTS, [5, len(levels)]).x), march.plan.basis
    values, residual = survey.of(march.function()), fresh_residual(march)
    survey.spread = np.maximum(values.std(axis=(0, 1)), _LEAST_SPREAD * march.scales.amplitudes[survey.judged])
    level = Level(basis.count, len(march.knots) - 1, residual, step_error=march.largest_error)
    if levels:
        last, difference, misfit = levels[-1], values - survey.of(before), survey.size(values[:, :1] - survey.initial)
        change = survey.size(difference)
        # If the changes or a large residual shrink slowly, the changes still to come add up to more than the last.
        ratio = max(change / (last.change or math.inf), residual / (last.residual or math.inf) * (residual > change))
        factor = max(1.0, 1 / (1 - min(ratio, _SLOWEST)) - 1)
        # Two wrong answers can agree, so the residual must be small or still falling.
        reliable = residual < max(_FALLING * last.residual, math.sqrt(tolerance))
        reliable &= residual < tolerance or all(march.loss.factors)  # no refinement lowers a term of no weight
        least = 0.0 if reliable else residual
        estimate = max(factor * change, misfit / math.sqrt(len(survey.times)), least)
        # Both levels may miss some detail of the initial data, which matters for as long as it lasts.
        later = max(factor * survey.size(difference[:, 1:]), misfit * lasting(march.scales, basis), least)
        level.change, level.estimate, level.later, level.reliable = change, estimate, min(later, estimate), reliable
    return level, state_sizes(march.scales, survey.spread)
