"""The forward solve: march after march through time, each finer than the last, and the decision to stop."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from ...loss import Loss
from ...numerics.blocks import CPU
from ...problem import Regularisation, Scales
from ...schemes import Facts, TimeGrid
from ...spaces import Expansion, Reconstruction
from ...work import OVERRUN, Budget, OutOfWork
from ..posedness import ill_posedness
from ..result import Estimate, Result, Status
from ..settings import Settings
from ..survey import monitor_errors
from ..warm_start import WarmStart
from .amplification import amplification, before_breakdown
from .breakdown import Breakdown, newton_failure, not_isolated, too_sensitive
from .continuation import POLICY as GAINS
from .correction import error_in_time
from .form import Recovery
from .levels import Level, measure
from .march import March, Plan
from .refiner import BLOWN_UP, Pacing, Refiner
from .stepping import Amplification

PARTS = 10
"""A march is made in so many parts, after each of which a run can be logged, saved or stopped."""


@dataclass(frozen=True)
class StoppingPolicy:
    """When levels show that refining is of no more use. The values were chosen by trial on the gallery."""

    blow_up: float = 10  # a level has blown up if its residual is so many times the last one's, or this on the first
    stall_levels: int = 4  # refining has stalled if so many levels gain nothing,
    stall_after: int = 6  # after so many in all,
    unresolved: float = 1e-2  # unless the error is above this, when the basis may yet have to resolve the solution
    failed_levels: int = 3  # so many in a row show that there is no solution, or no isolated one
    round_off_rise: float = 2  # of the residual at a singularity, by which a level shows that round-off has won
    near_round_off: float = 10  # an estimate within this factor of the amplified round-off cannot be bettered
    weak_gain: float = 1e4  # a steady problem with more is badly conditioned, which may feign a conflict
    early_work: float = 3  # up to which a wave may still start again by least squares
    step_error_slack: float = 10  # on given intervals: the most tolerances that the error of one step may be,
    time_error_slack: float = 2  # and that the whole error in time may be


class ForwardSolve:
    """Solves in ever finer bases and on ever shorter steps, until the answer stops changing or the budget is spent.

    A level is one march through time. Call `step` until `finished`. A study may instead take each complete march from
    `advance`, `adopt` others with other unknowns, and have the last of them judged, all within `guarded`. Nothing here
    sees the problem's exact solution.

    Attributes:
        posed: The loss that a march minimises, and its scales.
        trial: The solution of the last complete level.
        values: The unknowns in that solution.
        terms: The value of each term of the loss, so far in the present march.
        adaptive: Whether the solve chooses its own intervals.
    """

    policy = StoppingPolicy()

    def __init__(
        self, loss: Loss, scales: Scales, settings: Settings, grid: TimeGrid, budget: Budget, start: WarmStart | None
    ) -> None:
        self.problem, self.posed, self.settings, self.budget = loss.problem, (loss, scales), settings, budget
        self.adaptive = settings.intervals is None or self.problem.steady
        self._refiner = Refiner(settings, None if self.adaptive and not self.problem.steady else grid.knots, start)
        self._a_stable = self.problem.steady or Facts.of(grid.scheme).a_stable
        self._recovery, self._start, self.device = Recovery(self.problem), start, CPU
        self.trial, self.values = Expansion.constant(grid, scales.offsets), self.problem.values
        self.terms, self.levels, self._notes = dict.fromkeys(loss.names, 0.0), list[Level](), list[str]()
        self.result, self.finished = Result.of(Status.NO_SOLUTION, settings), False
        self._level_began, self._part = 0.0, 0
        self._march: March | None = None
        self._plan: Plan | None = None
        self._before: Reconstruction | None = None  # the solution of the last level but one

    @property
    def function(self) -> Reconstruction:
        """The solution of the last complete level, ready to be evaluated."""
        return Reconstruction(self.problem.given(self.values), self.trial, self.trial.grid)

    @property
    def regularisation(self) -> Regularisation:
        """The regularisation of the next march."""
        return self._plan.regularisation if self._plan else Regularisation()

    @property
    def amplification(self) -> Amplification:
        """What became of errors in the last march."""
        return self._plan.amplification if self._plan else Amplification()

    def to(self, device: torch.device) -> None:
        """Work on a device from now on."""
        if self._march and device != self.device:
            self._march = March.restore(self._march.state(), *self.posed, device)
        self.device = self._refiner.device = device

    # Marching

    def step(self) -> None:
        """March through the next part of the time span. After the last part, judge the level."""
        with self.guarded():
            if march := self.advance():
                self.judge(march)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Count the work within this, and end the solve in good order if that runs out or an unstable scheme fails."""
        try:
            with self.budget.counting(), torch.no_grad(), np.errstate(over="ignore", invalid="ignore"):
                try:
                    yield
                except Breakdown:
                    remedies = self._back_off, self._explain, self._leave_galerkin
                    if not any(self._march and remedy(self._march) for remedy in remedies):
                        raise
        except OutOfWork:
            self._stop_short()

    def advance(self) -> March | None:
        """March through the next part of the time span, and give the march if it is then complete."""
        if self._march is None:
            self._level_began, plan = self.budget.spent, self._plan or self._refiner.first(*self.posed)
            earlier = self.trial if self.levels and self.levels[-1].failed_at is None else self._start
            self._march = March(*self.posed, plan, device=self.device).begin(earlier)
        march, part = self._march, min(self._part + 1, PARTS)
        while march.progress < part / PARTS:
            if remedy := self._recovery.remedy(march, first=not self.levels):
                self._start_again(remedy, bool(march.weak))
                return None
            march.attempt()
            self.terms = dict(march.totals)
        self._part, self.terms = part, dict(march.totals)
        return march if part == PARTS else None

    def adopt(self, march: March) -> None:
        """Put another complete march in place of the present one, and take its unknowns for the levels to come."""
        self._march, self.posed = march, march.posed

    def _start_again(self, regularisation: Regularisation, weak: bool) -> None:
        """Drop the levels so far, which the problem in its new form cannot be compared with."""
        self._plan = self._refiner.first(*self.posed, regularisation, weak)
        self._march, self._part, self.levels = None, 0, []
        self.result = Result.of(Status.NO_SOLUTION, self.settings)

    def _leave_galerkin(self, march: March) -> bool:
        """After a failure, start again by least squares, unless the Galerkin form was asked for or has been working."""
        if leaves := bool(march.weak) and self.settings.form is None and not any(each.reliable for each in self.levels):
            self._start_again(march.plan.regularisation, weak=False)
        return leaves

    def _back_off(self, march: March) -> bool:
        """A scheme that is not A-stable blows up in too fine a basis. Keep the last level, or start more coarsely."""
        plan = None if self._a_stable or self.levels else self._refiner.coarser(march.plan)
        if self._a_stable or not (self.levels or plan):
            return False
        self._march, self._part, self._plan = None, 0, plan
        if self.levels:
            self.decide()
        return True

    def _explain(self, march: March) -> bool:
        """Deal with a breakdown that comes from an ill-posed problem or from amplified errors."""
        if self.problem.steady or march.scales.ill_posed:
            return False
        if ill_posedness(self.function if self.levels else march.function(), self.posed[1]):
            self._stop_short(Status.DIVERGED)
            return True
        if (growth := before_breakdown(march, self.settings.tolerance)) is None:
            return False
        if growth.round_off < self.settings.tolerance and (plan := self._refiner.after_breakdown(march)):
            self._march, self._part, self._plan = None, 0, plan._replace(amplification=growth)
        else:
            self.levels, since = [], march.knots[-1] if growth.since is None else growth.since
            self._stop_short(Status.TOO_SENSITIVE)
            self.result = replace(self.result, warnings=[too_sensitive(self.problem, since)])
        return True

    def _keep(self, march: March) -> None:
        """Make a march the answer."""
        self._before = Reconstruction(self.function.problem, copy(self.trial), self.trial.grid)
        self.trial.set_extra_state(march.function().trial.get_extra_state())
        self.values, self._notes = march.problem.values, march.plan.regularisation.notes(self.problem)

    # Judging

    def judge(self, march: March, settled: bool = True, share_again: float | None = None) -> None:
        """Make a complete march a level, and plan the next.

        A study says whether its unknowns have `settled`, and what share of this level's work it would need again.
        """
        self._march, self._part, levels = None, 0, self.levels
        level, sizes = measure(march, self.function, levels, self.settings.tolerance)
        if self.problem.steady and march.failed_at is not None and self._leave_galerkin(march):
            return
        stable = level.residual < self.policy.blow_up * (levels[-1].residual if levels else 1)
        if not stable and self._back_off(march):
            return
        level.work, level.reliable = self.budget.spent - self._level_began, level.reliable and settled
        level.work_again, growth = share_again and share_again * level.work, march.plan.amplification
        if self.problem.steady and self.problem.singularities and self._lost_to_round_off(level):
            self._plan, levels[-1].final = None, True
        else:
            levels.append(level)
            self._keep(march)
            plan = self._refiner.finer(march, levels, sizes, self._pacing.affordable())
            if level.moved > self.policy.unresolved or np.any(growth.logarithms):
                growth = amplification(march, sizes, self.settings.tolerance)
            self._plan = plan and plan._replace(amplification=growth)
        # The Galerkin form keeps the short waves of a kink, which leave a residual that vouches for nothing.
        rings = march.scales.conservative and len(levels) > 1 and settled and not level.reliable
        if march.weak and self.settings.form is None and rings and self.budget.spent < self.policy.early_work:
            self._start_again(march.plan.regularisation, weak=False)
        elif not (march.weak and self._status(levels) is Status.INCONSISTENT and self._leave_galerkin(march)):
            self.decide()

    @property
    def _pacing(self) -> Pacing:
        return Pacing(self.problem, self.trial.basis, self.levels, self.budget)

    def _lost_to_round_off(self, level: Level) -> bool:
        """Whether a level is worse than a sound one before it, as it is once cells at a singularity are too thin."""
        if not (self.levels and (last := self.levels[-1]).reliable and last.isolated):
            return False
        return not level.isolated or level.residual > self.policy.round_off_rise * last.residual

    def decide(self) -> None:
        """Between two levels, go on or stop, by the present tolerance and budget."""
        self._conclude(self._status(self.levels))

    def _status(self, levels: Sequence[Level]) -> Status:
        policy, last, recent = self.policy, levels[-1], levels[-self.policy.failed_levels :]
        if max(last.estimate, self.amplification.round_off) <= self.settings.tolerance and last.reliable:
            return self._status_in_time() if last.isolated else Status.STALLED
        if max(self.settings.tolerance, last.estimate / policy.near_round_off) < self.amplification.round_off:
            return Status.TOO_SENSITIVE
        agree_on_a_residual = all(not level.reliable and level.change < level.residual for level in recent)
        settled = last.failed_at is not None or last.change < policy.unresolved
        if self.problem.steady and len(levels) > len(recent) and agree_on_a_residual and settled:
            # A conflict holds the residual up. Round-off makes it rise, and a weak problem has a large gain.
            held_up = last.residual < policy.blow_up * min(level.residual for level in levels[1:])
            firm = max(level.gain for level in levels) <= policy.weak_gain and (held_up or not last.gain)
            return Status.INCONSISTENT if firm else Status.STALLED
        if last.final or (len(recent) == policy.failed_levels and not any(level.isolated for level in recent)):
            return Status.STALLED
        if self._plan is None:
            stuck = Status.OUT_OF_MEMORY if last.residual < BLOWN_UP else Status.DIVERGED
            return stuck if self._a_stable else Status.UNSTABLE
        if len(levels) > policy.stall_after and last.estimate < policy.unresolved:
            history = np.array([(each.estimate, each.change) for each in levels])
            earlier, later = np.split(history, [-policy.stall_levels])
            if (later.min(axis=0) > earlier.min(axis=0)).all():
                return Status.STALLED
        return Status.UNFINISHED if self._pacing.allows(self._plan) else Status.OUT_OF_TIME

    def _status_in_time(self) -> Status:
        """The status once levels agree. On given intervals they differ only in space, and say nothing of time."""
        tolerance, last = self.settings.tolerance, self.levels[-1]
        each_step = last.step_error <= self.policy.step_error_slack * tolerance
        if self.adaptive or (each_step and self._time_error() <= self.policy.time_error_slack * tolerance):
            return Status.CONVERGED
        return Status.OUT_OF_TIME if each_step and last.time_error is None else Status.INTERVALS_TOO_LONG

    def _time_error(self) -> float:
        """The last level's error in time. If the budget cuts this short it is infinite, until a resumed run."""
        if (last := self.levels[-1]).time_error is not None:
            return last.time_error
        with self.budget.counting(OVERRUN):
            error = error_in_time(self.function, self.trial.basis)
        last.time_error = error if math.isfinite(error) or self.budget.left > 0 else None
        return error

    def _estimate(self) -> Estimate:
        """The estimate of the levels. Given intervals add their error in time to it."""
        last = self.levels[-1]
        fit, later = (max(error, self.amplification.round_off) for error in (last.estimate, last.later))
        if not (math.isfinite(fit) and (self.adaptive or self.finished)):
            return Estimate()
        monitors = monitor_errors(self.function, self._before) if self.finished and self._before else {}
        if not self.adaptive:
            return Estimate(fit + (in_time := self._time_error()), in_time, fit, later + in_time, monitors=monitors)
        estimate = Estimate(fit, min(last.step_error, fit), fit, later, monitors=monitors)
        if self.problem.steady or last.peak == math.inf:
            return estimate
        return replace(estimate, peak=last.peak, peak_time=self.problem.variables.mirrored(last.peak_time))

    def _conclude(self, status: Status) -> None:
        """Report a status."""
        last, warnings, self.finished = self.levels[-1], [], status is not Status.UNFINISHED
        if last.failed_at is not None and last.isolated and status is not Status.CONVERGED:
            warnings.append(newton_failure(self.problem, last.failed_at))
        if self.amplification.since is not None and self.finished:
            warnings.append(too_sensitive(self.problem, self.amplification.since))
        if not last.isolated or (last.gain > GAINS.huge_gain and not last.reliable):
            warnings.append(not_isolated(last.mode or "some change"))
        unsound = len(self.levels) > 1 and not (last.reliable and last.estimate < math.inf)
        unresolved = self.problem.steady and (bool(warnings) or unsound)
        result = Result.of(status, self.settings, Estimate() if unresolved else self._estimate())
        self.result = replace(result, warnings=warnings, notes=self._notes, unresolved=unresolved)

    def _stop_short(self, status: Status = Status.OUT_OF_TIME) -> None:
        """End early, with the last complete level or else with as much of the first as there is."""
        if self.levels:
            self._conclude(status)
        elif self.problem.steady:
            self.finished, self.result = True, Result.of(Status.NO_SOLUTION, self.settings)
        else:
            if self._march:
                self._keep(self._march)
            reached, self.finished = self._march.knots[-1] if self._march else self.problem.start, True
            self.result = replace(Result.of(status, self.settings), notes=self._notes)
            if reached < self.problem.end:
                self.result = self.result.ending_at(self.problem.variables.mirrored(reached))

    # Saving

    def state(self) -> dict[str, Any]:
        """What resuming needs besides the trial function and the result, as plain data."""
        marches = {"march": self._march and self._march.state(), "plan": self._plan and self._plan.state()}
        progress = {"level_began": self._level_began, "part": self._part}
        return {"levels": list(map(asdict, self.levels))} | progress | marches

    def restore(self, state: Mapping[str, Any], result: Result) -> None:
        """Go on from a `state` and its `result`. A tighter tolerance or a larger budget extends a finished solve."""
        self.levels, self.finished = list(map(Level.restore, state["levels"])), False
        self.result, self._notes = result, result.notes
        self._level_began, self._part = state["level_began"], state["part"]
        self._plan = state["plan"] and Plan.restore(state["plan"])
        self._march = state["march"] and March.restore(state["march"], *self.posed, self.device)
        if self.levels and not self._march:
            self.decide()
            estimate = replace(self.result.estimate, monitors=result.estimate.monitors)  # which took two solutions
            self.result = replace(self.result, estimate=estimate)
