"""Measuring a level: its residual on fresh points, its change from the one before, and the error that these imply."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...language import Array
from ...loss import INITIAL, INTERIOR
from ...problem import Scales
from ...sampling import FRESH_POINTS, Sampler
from ...spaces import Reconstruction, Splines
from ..posedness import has_shorter_waves, ill_posedness
from ..survey import INSTANT_SHARE, Survey, instants, lasting, spread_of, state_sizes
from .continuation import gain_has_settled
from .march import March
from .stepping import EPSILON, SHORTFALL


@dataclass(frozen=True)
class LevelEstimatePolicy:
    """How the change between two levels becomes an estimate of the error.

    The falls were set on the gallery and on seeds below 200 of benchmarks/hard_problems.py, to cover 95% of the errors.
    The rest were chosen by trial on the gallery.
    """

    points: int = 2**13  # at which levels are compared
    least_spread: float = 1e-3  # of the amplitude
    least_real_spread: float = 1e-6  # of its own largest value, for a field on which two levels agree
    safety: float = 1.25  # on the errors in time and at the start, as in Roache's grid convergence index
    falls: tuple[float, float] = (0.02, 0.97)  # the range in which the fall of an error is believed
    fall_power: float = 0.8  # an error in space falls by this power of the fall of its signs
    negligible_residual: float = 1e-4  # of the change. In the gallery, errors in space are up to 300 residuals
    noise: float = 15  # the round-off of a steady problem is so many times ε times its gain,
    noise_limits: tuple[float, float] = (1e-12, 1e-9)  # but at least the first, and between the change and the second
    asymptotic: float = 1e-2  # after a larger change, the other signs say little
    strong: float = 0.5  # a singularity is strong if the change keeps this share from level to level
    ill_posed_levels: int = 3  # after so many, an ill-posed problem gets only one more
    falling: float = 0.9  # a residual or a change below this share of the last one is still falling
    slow: float = 0.25  # a change over this share of the last one has fallen at the second order or less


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
        peak: The error at the worst time, `peak_time`.
        reliable: Whether the residual bears the estimate out, and any unknowns have stopped moving.
        step_error: The largest error in time of any step, as the step controller sees it.
        time_error: On given intervals, the error in time by the error equation, once that has been solved.
        misfit: The relative error at the start, which is known.
        moved: The relative change after the start.
        order: The power of `functions` with which the error has just fallen, or 0 if nothing shows that it has.
        width: The width of a captured shock, as a share of the domain, or 0 if there is none.
        failed_at: The time from which Newton's method failed, if it did.
        local: On adaptive steps, the largest error of a polynomial in time, without what earlier steps have handed on.
        slow: Whether waves go undamped and the changes fall slowly, as where a kink travels.
        gain: The response of a steady solution to a fixed load. It is infinite if the solution is not isolated.
        mode: Where that response is largest, in words.
        final: Whether a finer level would be no better, through round-off or because the problem is ill-posed.
        thinnest: Whether some cell is as thin as a cell may be.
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
    peak: float = math.inf
    peak_time: float = 0.0
    reliable: bool = False
    step_error: float = 0.0
    time_error: float | None = None
    misfit: float = 0.0
    moved: float = math.inf
    order: float = 0.0
    width: float = 0.0
    failed_at: float | None = None
    local: float = 0.0
    slow: bool = False
    gain: float = 0.0
    mode: str = ""
    final: bool = False
    thinnest: bool = False
    loss: float = 0.0

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Level":
        """A level from its saved fields. Earlier releases had others too, and kept no gain."""
        own = {name: value for name, value in state.items() if name in cls.__dataclass_fields__}
        return cls(**own if state.get("isolated", True) else own | {"gain": math.inf})

    @property
    def isolated(self) -> bool:
        """Whether a steady solution has no others beside it, as far as round-off lets that be seen."""
        return self.gain < math.inf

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


def tail(fall: float) -> float:
    """Richardson's rule: the error that is left, as a multiple of the change, once the error has had some `fall`.

    A finer level takes away a part of the error and leaves the rest, as a projection does, so their squares add up.
    """
    share = float(np.clip(fall, *POLICY.falls))
    return share / math.sqrt(1 - share**2)


def _fall_in_space(march: March, level: Level, last: Level, change: float) -> float:
    """The fall of the error in space since the `last` level, by the indicator that has fallen least.

    An indicator counts only if it could explain the `change` between the two.
    """
    problem, in_space = march.posed[0].problem, [level.moved]
    if level.moved > min(POLICY.asymptotic, POLICY.slow * last.moved):  # only a fall of the change shows convergence
        in_space.append(level.moved / last.moved if 0 < last.moved < math.inf else 1.0)
    if problem.steady or (problem.dim and level.residual > POLICY.negligible_residual * change):
        # The error in space is a fairly steady multiple of the residual times the size of a cell.
        in_space.append(level.residual / (last.residual or 1) * (last.functions / level.functions) ** (1 / problem.dim))
    if problem.steady and problem.singularities:  # which leave an error that goes with the loss
        in_space.append(level.loss / (last.loss or math.inf))
    growth = march.plan.amplification.factors(problem.start).max()
    if growth > 1 and growth * last.misfit > change / 10:
        in_space.append(level.misfit / last.misfit)  # which may have grown to make the change
    if last.width:  # the squared error of a viscous front goes with its width
        in_space.append(math.sqrt(level.width / last.width))
    return float(max(in_space) ** POLICY.fall_power)


def _round_off(scales: Scales, survey: Survey) -> float:
    """The error that all levels share: in adding to a field's offset, and in the length of a pulse."""
    time, offsets = scales.problem.features.time, np.abs(scales.offsets[survey.judged])
    pulses = SHORTFALL + EPSILON * np.abs(time.limits).max() / np.diff(time.ends).min() if len(time.breaks) else 0
    return float(pulses + EPSILON * (1 + offsets / survey.spread).max())


def measure(march: March, before: Reconstruction, levels: Sequence[Level], tolerance: float) -> tuple[Level, Tensor]:
    """The level that a complete march makes, after `levels` that ended in `before`, and the sizes of its states."""
    (loss, scales), basis, regularisation = march.posed, march.plan.basis, march.plan.regularisation
    survey = Survey(loss.problem, march.problem.domain.interior(POLICY.points, [5, len(levels)]).x)
    values, residual = survey.of(march.function()), fresh_residual(march)
    # A field that is far smaller than its amplitude may be all noise, until two levels agree on it.
    difference, spread = values - survey.of(before), spread_of(values)
    real = np.sqrt(np.square(difference).mean(axis=(0, 1))) < POLICY.asymptotic * spread
    floor = np.where(real, POLICY.least_real_spread * np.abs(values).max(axis=(0, 1)), np.inf)
    survey.spread = np.maximum(spread, np.minimum(floor, survey.floor(values, scales, POLICY.least_spread)))
    sizes = state_sizes(scales, survey.spread)
    level = Level(basis.count, len(march.knots) - 1, residual, step_error=march.largest_error)
    level.loss, level.thinnest = sum(march.totals.values()), isinstance(basis, Splines) and basis.at_its_thinnest
    level.width, level.failed_at = regularisation.width if regularisation.speed else 0.0, march.failed_at
    # Fitting a jump takes cells so thin that round-off spoils the later steps, and the answer does not use that fit.
    fitted = ~np.isin(survey.judged, loss.problem.features.initial_jumps)
    level.misfit = survey.size(fitted * survey.misfit(values, march.problem))
    if not march.problem.steady:
        times, changes, settled = instants(march.function(), before, scales, survey.spread)
        local = march.local_errors(times, sizes)
        level.local = float(local[settled].max())
    if march.problem.steady and march.failed_at is None:
        level.gain, level.mode = march.weakest_mode()
    elif march.problem.steady and march.system.linear:  # on which Newton's method fails only if it is singular
        level.gain, level.mode = math.inf, levels[-1].mode if levels else ""
    if not levels:
        return level, sizes

    last, problem = levels[-1], loss.problem
    difference[:, 0] *= fitted
    level.change, level.moved = survey.size(difference), survey.size(difference[:, 1:])
    undamped = march.scales.conservative or problem.steady
    level.slow = undamped and level.moved > POLICY.slow * last.moved
    if 0 < residual < POLICY.falling * last.residual and level.moved < last.moved and level.functions > last.functions:
        level.order = math.log(last.residual / residual, level.functions / last.functions) + 1 / problem.dim
    # A residual is relative to the amplitudes, which a thin body's slow change can far outgrow.
    grown = 1.0 if problem.steady else max(1.0, (survey.spread / scales.amplitudes[survey.judged]).min())
    level.reliable = _is_reliable(march, level, levels, tolerance * grown, undamped)

    # What the two levels share, no change shows: round-off, layers, and detail of the initial data while it lasts.
    shared = [_round_off(scales, survey), march.plan.amplification.round_off, regularisation.least_error]
    least, most = POLICY.noise_limits
    shared += [least, np.median([POLICY.noise * EPSILON * level.gain, level.moved, most])]
    shared.append(level.misfit * lasting(march.scales, basis))
    if not level.reliable:  # a steady problem may then have no solution at all
        shared.append(math.inf if problem.steady else residual)
    level.final = len(levels) == POLICY.ill_posed_levels and bool(ill_posedness(march.function(), scales))
    free = [each for each in levels if not each.thinnest]
    if problem.steady and level.thinnest and len(free) > 2 and free[-1].moved > POLICY.strong * free[-2].moved:
        shared.append(free[-1].later)  # the changes stop only because a strong singularity can get no thinner cells
        level.final |= level.moved < POLICY.slow * free[-1].later
    change = level.moved if problem.steady else max(level.moved, INSTANT_SHARE * float(changes[settled].max()))
    in_space, in_time = tail(_fall_in_space(march, level, last, change)), tail(level.local / (last.local or math.inf))

    def error(change: Array | float, local: Array | float) -> Array:
        from_steps = np.minimum(in_time * change, level.intervals * level.step_error)  # they can add up to no more
        changed = np.maximum(in_space * change, POLICY.safety * from_steps)
        return np.maximum(np.hypot(POLICY.safety * local, changed), max(shared))

    usual = np.sqrt(np.mean(march.local_errors(survey.times[1:], sizes) ** 2))
    level.estimate = level.later = float(error(level.moved, usual))
    if problem.steady:
        return level, sizes
    # A field with no initial value is extrapolated to the start, where only its change shows its error.
    extrapolated = max(in_space, in_time) * ~np.isin(survey.judged, [*problem.initial])
    at_start = survey.size(fitted * survey.misfit(values) + extrapolated * difference[:, :1])
    errors = np.append(error(changes, local), at_start)
    level.peak, level.peak_time = float(errors.max()), float(np.append(times, problem.start)[errors.argmax()])
    level.later = max(level.later, INSTANT_SHARE * float(errors[:-1][settled].max()))
    start = POLICY.safety * INSTANT_SHARE * at_start
    level.estimate = max(level.later, math.hypot(start, math.sqrt(1 - INSTANT_SHARE**2) * level.later))
    return level, sizes


def _is_reliable(march: March, level: Level, levels: Sequence[Level], tolerance: float, undamped: bool) -> bool:
    """Two wrong answers can agree, so the residual must be small or still falling."""
    problem, residual, failed = march.posed[0].problem, level.residual, march.failed_at is not None
    # Where nothing damps it, a residual that is stuck leaves an error of its own size. At a singularity, any error.
    falling = 0.0 if failed else POLICY.falling * min(each.residual for each in levels[0 if undamped else -1 :])
    small = tolerance**2 if problem.singularities else tolerance if undamped else math.sqrt(tolerance)
    if not (residual < max(falling, small) and (residual < tolerance or all(march.loss.factors))):
        return False  # no refinement lowers a term of no weight
    shrinking = not problem.singularities or level.moved < max(POLICY.falling * levels[-1].moved, tolerance)
    unique = not level.isolated or gain_has_settled([each.gain for each in (*levels, level)])
    if not (problem.steady and shrinking and unique) or failed:
        return not problem.steady
    # A basis that cannot hold a wave would not show that it resonates.
    finest = np.pi / 2 * march.plan.basis.count ** (1 / problem.dim) / problem.domain.sides / math.sqrt(problem.dim)
    return problem.dim > 3 or not has_shorter_waves(march.function(), march.posed[1], finest)
