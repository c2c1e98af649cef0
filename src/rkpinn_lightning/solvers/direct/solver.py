"""The direct solver: pass after pass through time, each finer than the last, and the decision to stop."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import InputError, check_names, located
from ...loss import OBSERVATIONS, Batch, Loss
from ...numerics.blocks import has_lattice
from ...problem import Problem, Scales
from ...problem.transforms.regularisation import Regularisation
from ...schemes import Facts
from ...schemes.scheme import BASELINES
from ...spaces import Splines
from ...spaces.basis import BASES
from ...spaces.expansion import Expansion
from ...spaces.piecewise import Piecewise
from ...spaces.trial import has_rate
from ...work import OutOfTime, time_limit
from ..neural.layout import INTERVALS
from ..result import Estimate, Result, Status
from ..settings import DIRECT, Settings
from ..solver import Solver
from ..warm_start import WarmStart
from .breakdown import NOT_ISOLATED, Breakdown, newton_failure
from .correction import error_in_time
from .levels import Level, measure
from .march import March, Plan
from .recovery import Recovery
from .refiner import BLOWN_UP, LEAST_STRIDES, SHORTEST_STRIDE, Refiner

_SPARE = 0.3  # of the budget: with more left, even a short stride is taken
_PLANNED = 0.85  # the share of the time left that a level is planned to take, since a basis grows by whole cells
_INSTABILITY = 10  # a level whose residual is so many times the last one's, or over this on the first, has blown up
_FAR_OUT = 1e-2  # above this error, a run that gains nothing may yet have to resolve the solution
_STALL_LEVELS, _STALL_AFTER = 4, 6  # refining has stalled if so many levels gain nothing, after so many in all
_INCONSISTENT = 3  # levels
_WORSE = 2  # times the residual of the level before
_MOST_COST_RATIO = 4  # of one level's time to the last one's
_STEP_ERROR_SLACK, _TIME_ERROR_SLACK = 10, 2  # the most tolerances that each may be, on given intervals
_DEFAULTS = {0: (2, 5), 1: (7, 5), 2: (5, 3), 3: (4, 3)}
"""The degree and the stages by dimension. Cost grows with the cube of the stages, and faster with the degree."""

_ON_A_LATTICE = {False: (5, 3), True: (5, 5)}
"""The same for splines on a box, where higher orders cost little. The key says whether short waves go undamped."""

_BUDGET = 110.0  # so that a whole command ends in about two minutes
_GRADIENTS_ONLY = (
    "windows",
    "windows_together",
    "width",
    "depth",
    "steps",
    "learning_rate",
    "schedule",
    "warmup",
    "input_range",
    "exact_dirichlet",
)


def _lost_to_round_off(level: Level, levels: Sequence[Level]) -> bool:
    """Whether a level is worse than a sound one before it, as happens once the cells at a singularity are too thin."""
    sound = bool(levels) and levels[-1].reliable and levels[-1].isolated
    return sound and (not level.isolated or level.residual > _WORSE * levels[-1].residual)


def _has_no_solution(levels: Sequence[Level]) -> bool:
    """Whether the last few levels agree on a function that leaves a residual."""
    recent = levels[-_INCONSISTENT:]
    return len(levels) > len(recent) and all(not level.reliable and level.change < level.residual for level in recent)


def _what_limits(problem: Problem, status: Status) -> str:
    """Advice for a solve that more time would not help. It names only what the problem is known to have."""
    if problem.singularities:
        where = ", ".join(f"{problem.coordinates[axis]} = {at:g}" for axis, at in problem.singularities[0].items())
        return f"the solution may be singular at {where}: round the shape or blend the conditions there"
    if any(len(detail.breaks) for detail in (*problem.features.space, problem.features.time)):
        return "smooth the jumps and kinks in the data, or try another model.degree"
    limit = "memory" if status is Status.OUT_OF_MEMORY else "round-off"
    return f"{limit} may limit the accuracy: raise model.tolerance, or try another model.degree"


class ExpansionSolver(Solver):
    """A solver whose trial function is an expansion, which it replaces whole."""

    title = "the direct solve"
    trial: Expansion

    @property
    def result(self) -> Result:
        """What was last concluded, unless other weights have been loaded since."""
        return self._result if self._judged is self.trial.coefficients else Result()

    @result.setter
    def result(self, result: Result) -> None:
        self._result, self._judged = result, self.trial.coefficients

    @property
    def origin(self) -> str:
        """Words for any warm start."""
        return ", from a warm start" if self.additions.start else ""


class DirectSolver(ExpansionSolver):
    """Solves in ever finer bases and on ever shorter steps, until the answer stops changing or time runs out.

    A level is one pass through time, made in an epoch of steps. `trial` holds the last complete one. Nothing here
    sees the problem's exact solution.
    """

    names = (DIRECT,)
    steps_per_epoch, log_every = 10, 1

    @staticmethod
    def obstacles(problem: Problem, network: str | None, given: Settings) -> list[str]:
        """The choices that need training by gradients."""
        found = [name for name in _GRADIENTS_ONLY if getattr(given, name) not in (None, False)]
        found += ["network"] * (network not in (None, "separable")) + ["scheme"] * (given.scheme in BASELINES)
        # With no condition at the stages within a step, nothing would fix the solution there.
        thinned = any(not has_rate(part.conditions) for part in problem.boundary)
        return found + ["boundary_times"] * (given.boundary_times == "ends" and given.stages != 1 and thinned)

    @staticmethod
    def orders(scales: Scales, lattice: bool) -> dict[str, int]:
        """The default `degree` and `stages`, on a lattice or off one."""
        problem = scales.problem
        degree, stages = _ON_A_LATTICE[scales.conservative] if lattice else _DEFAULTS[min(problem.dim, max(_DEFAULTS))]
        return {"degree": max(degree, problem.order + 2), "stages": stages}

    @classmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        problem, advice = scales.problem, "Remove it, or set 'optimizer: soap'."
        if obstacles := cls.obstacles(problem, network, given):
            raise InputError(f"{obstacles[0]}: this choice needs training by gradients. {advice}")
        if given.degree is not None and given.degree <= problem.order:
            raise InputError(f"degree: the equations are of order {problem.order}. Give {problem.order + 1} or more.")
        if problem.materials and (problem.dim > 3 or given.basis not in (None, Splines.name, Piecewise.name)):
            raise InputError("basis: materials need splines, which serve up to three dimensions. Try 'network: dgm'.")
        lattice = problem.domain.is_box and problem.dim in (2, 3) and given.basis in (None, Splines.name)
        lattice = lattice and not (problem.materials or problem.lumped)
        orders = cls.orders(scales, lattice)
        if given.basis is not None and problem.dim:
            with located("basis"):
                check_names([given.basis], BASES, "basis")
                BASES[given.basis].coarsest(problem, orders["degree"])  # which refuses a problem that it cannot serve
        intervals = None if given.grading is None else INTERVALS
        if given.weights.get(OBSERVATIONS, 1) != 1:
            given = replace(given, weights={name: w for name, w in given.weights.items() if name != OBSERVATIONS})
        return "separable", given.filled(**orders, intervals=intervals, time_budget=_BUDGET)

    def start(self, network: str | nn.Module) -> Expansion:
        steady = self.problem.steady
        self.adaptive = self.settings.intervals is None or steady
        knots = None if self.adaptive and not steady else self.given_grid.knots
        self.refiner = Refiner(self.settings, knots, self.additions.start)
        self._a_stable = steady or Facts.of(self.given_grid.scheme).a_stable
        self.levels: list[Level] = []
        self._level_began, self._part = 0.0, 0
        self._recovery, self._notes = Recovery(self.problem), list[str]()
        self._march: March | None = None
        self._plan: Plan | None = None
        self._terms: dict[str, float] = {}
        self.trial = Expansion.constant(self.given_grid, self.scales.offsets)
        self.result = Result.of(Status.NO_SOLUTION, self.settings)
        return self.trial

    @property
    def posed(self) -> tuple[Loss, Scales]:
        """The loss that a pass minimises, and its scales."""
        return self.loss, self.scales

    @property
    def regularisation(self) -> Regularisation:
        """That of the next pass."""
        return self._plan.regularisation if self._plan else Regularisation()

    def begin(self, average: Callable[[Tensor], Tensor] | None = None) -> None:
        super().begin(average)
        if self._march and self.refiner.device != self.device:
            self._march = March.restore(self._march.state(), *self.posed, self.device)
        self.refiner.device = self.device

    @torch.no_grad()
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """March through the next part of the time span. After the last part, judge the level."""
        try:
            with (
                time_limit(self.budget.total - self.budget.spent()),
                np.errstate(over="ignore", invalid="ignore"),
            ):
                self._advance()
        except OutOfTime:
            self._stop_short()
        self.budget.read()
        terms = self._terms or dict.fromkeys(self.loss.names, 0.0)
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in terms.items()}

    def _advance(self) -> None:
        if self._march is None:
            self._level_began = self.budget.seconds
            plan = self._plan or self.refiner.first(*self.posed)
            self._march = March(*self.posed, plan, device=self.device).begin(self._last_solved)
        march, part = self._march, min(self._part + 1, self.steps_per_epoch)
        try:
            while march.progress < part / self.steps_per_epoch:
                self._terms = dict(march.totals)
                if remedy := self._recovery.remedy(march, first=not self.levels):
                    return self._start_again(remedy)
                march.attempt()
            self._part, self._terms = part, dict(march.totals)
            if part == self.steps_per_epoch:
                self._close_level(march)
        except Breakdown:
            if not self._back_off(march):
                raise

    @property
    def _last_solved(self) -> Expansion | WarmStart | None:
        """The last level's solution. If there is none, or it has not found one, any warm start."""
        return self.trial if self.levels and self.levels[-1].failed_at is None else self.additions.start

    def _start_again(self, regularisation: Regularisation) -> None:
        """Drop the levels so far, which the problem in its new form cannot be compared with."""
        self._plan = self.refiner.first(*self.posed, regularisation)
        self._march, self._part, self.levels = None, 0, []
        self.result = Result.of(Status.NO_SOLUTION, self.settings)

    def _stop_short(self) -> None:
        """End at the deadline, with the last complete level or else with as much of the first as there is."""
        if self.levels:
            return self._conclude(Status.OUT_OF_TIME)
        if self.problem.steady:
            self.finished, self.result = True, Result.of(Status.NO_SOLUTION, self.settings)
            return None
        if self._march:
            self._keep(self._march)
        reached, self.finished = self._march.knots[-1] if self._march else self.problem.start, True
        result = Result.of(Status.OUT_OF_TIME, self.settings)
        result = result.ending_at(self.problem.variables.mirrored(reached)) if reached < self.problem.end else result
        self.result = replace(result, notes=self._notes)

    def _keep(self, march: March) -> None:
        """Make a pass the answer."""
        self.trial.set_extra_state(march.function().trial.get_extra_state())
        self.learnt.values, self._notes = march.problem.values, march.plan.regularisation.notes(self.problem)

    def _back_off(self, march: March) -> bool:
        """A scheme that is not A-stable blows up in too fine a basis. Keep the last level, or start more coarsely."""
        plan = None if self._a_stable or self.levels else self.refiner.coarser(march.plan)
        if self._a_stable or not (self.levels or plan):
            return False
        self._march, self._part, self._plan = None, 0, plan
        if self.levels:
            self._decide()
        return True

    def _close_level(self, march: March, settled: bool = True) -> None:
        """Judge a complete pass and plan the next. `settled` says that any unknowns have stopped moving."""
        self._march, self._part = None, 0
        level, sizes = measure(march, self.function, self.levels, self.settings.tolerance)
        stable = level.residual < _INSTABILITY * (self.levels[-1].residual if self.levels else 1)
        if not stable and self._back_off(march):
            return
        if self.problem.steady and self.problem.singularities and _lost_to_round_off(level, self.levels):
            self._plan, self.levels[-1].final = None, True
            return self._decide()
        level.seconds, level.reliable = self.budget.spent() - self._level_began, level.reliable and settled
        self.levels.append(level)
        self._keep(march)
        self._plan = self.refiner.finer(march, self.levels, sizes, self._affordable())
        self._decide()

    @property
    def _least_cost_ratio(self) -> float:
        """Of one level's time to the last one's, a stride apart."""
        basis, dim = self.trial.basis, self.problem.dim
        if has_lattice(self.problem.domain, basis):  # more functions, and more steps as the cells shrink
            return float(basis.growth(fitting=False) ** (1 + 1 / dim))
        return min(1 + max(dim, 1) + any(level.width for level in self.levels), _MOST_COST_RATIO - 1)

    def _strides(self, before: Level, functions: int, width: float) -> float:
        """Those from a level to one with so many functions, and with shocks of a width."""
        growth = max(functions / before.functions, (before.width / width) ** self.problem.dim if before.width else 1)
        return math.log(growth) / math.log(self.trial.basis.growth(fitting=False))

    def _forecast(self) -> tuple[float, float]:
        """How long the next level would take if it were like the last, and by what factor each stride raises that."""
        before, last = self.levels[-min(2, len(self.levels))], self.levels[-1]
        strides = max(self._strides(before, last.functions, last.width), LEAST_STRIDES)
        ratio = (last.seconds / before.seconds) ** (1 / strides)
        return last.seconds, min(max(ratio, self._least_cost_ratio), _MOST_COST_RATIO)

    def _worth_trying(self) -> bool:
        """Whether to start a level that may not fit: there is no estimate yet, or there is much time to spare."""
        left = self.budget.total - self.budget.seconds
        return left > 0 and (len(self.levels) < 2 or left > max(_SPARE * self.budget.total, self._forecast()[0]))

    def _affordable(self) -> float:
        """The strides that fit the budget. If too few do, the run ends, and the plan is for one that resumes it."""
        if self.budget.seconds >= self.budget.total:
            return math.inf
        seconds, ratio = self._forecast()
        strides = math.log(_PLANNED * (self.budget.total - self.budget.seconds) / seconds, ratio)
        if self._worth_trying():
            return max(strides, SHORTEST_STRIDE)
        return strides if strides >= LEAST_STRIDES else math.inf

    def _fits(self, plan: Plan) -> bool:
        (seconds, ratio), strides = (
            self._forecast(),
            self._strides(self.levels[-1], plan.basis.count, plan.regularisation.width),
        )
        return bool(self.budget.seconds + seconds * ratio**strides <= self.budget.total)

    def _decide(self) -> None:
        """Go on or stop, by the present tolerance and budget."""
        last, figures = self.levels[-1], np.array([(level.estimate, level.change) for level in self.levels])
        recent, earlier = figures[-_STALL_LEVELS:], figures[:-_STALL_LEVELS]
        stalled = len(figures) > _STALL_AFTER and (recent.min(axis=0) > earlier.min(axis=0)).all()
        if last.estimate <= self.settings.tolerance and last.reliable:
            self._conclude(self._status_in_time() if last.isolated else Status.STALLED)
        elif self.problem.steady and _has_no_solution(self.levels):
            self._conclude(Status.INCONSISTENT)
        elif last.final or (not any(level.isolated for level in self.levels[-_INCONSISTENT:]) and len(self.levels) > 2):
            self._conclude(Status.STALLED)
        elif self._plan is None:
            stuck = Status.OUT_OF_MEMORY if last.residual < BLOWN_UP else Status.DIVERGED
            self._conclude(stuck if self._a_stable else Status.UNSTABLE)
        elif stalled and last.estimate < _FAR_OUT:
            self._conclude(Status.STALLED)
        elif not (self._worth_trying() or self._fits(self._plan)):
            self._conclude(Status.OUT_OF_TIME)
        else:
            self._conclude(Status.UNFINISHED)

    def shorten(self, seconds: float) -> None:
        """Between two levels, lower the budget."""
        self.budget.total = min(self.budget.total, seconds)
        self._decide()

    def _status_in_time(self) -> Status:
        """That of a run whose levels agree. On given intervals they differ only in space, and say nothing of time."""
        tolerance = self.settings.tolerance
        each_step = self.levels[-1].step_error <= _STEP_ERROR_SLACK * tolerance
        if self.adaptive or (each_step and self._time_error() <= _TIME_ERROR_SLACK * tolerance):
            return Status.CONVERGED
        return Status.OUT_OF_TIME if each_step and self.levels[-1].time_error is None else Status.INTERVALS_TOO_LONG

    def _time_error(self) -> float:
        """That of the last level. If the deadline cuts this short, it is unknown, and a resumed run tries again."""
        if (last := self.levels[-1]).time_error is not None:
            return last.time_error
        self.budget.read()
        with time_limit(self.budget.for_estimate):
            error = error_in_time(self.function, self.trial.basis)
        last.time_error = error if math.isfinite(error) or self.budget.spent() < self.budget.total else None
        return error

    def _conclude(self, status: Status) -> None:
        """Two levels give an estimate that no rough solve can beat. Given intervals add their error to it."""
        last, estimate, self.finished = self.levels[-1], Estimate(), status is not Status.UNFINISHED
        if math.isfinite(fit := last.estimate) and self.adaptive:
            closer = status is Status.CONVERGED and last.likely < last.later
            fit, later = (last.with_start(last.likely), last.likely) if closer else (fit, last.later)
            estimate = Estimate(fit, min(last.step_error, fit), fit, later)
        elif math.isfinite(fit) and self.finished:
            estimate = Estimate(fit + self._time_error(), self._time_error(), fit, last.later + self._time_error())
        failed = last.failed_at is not None and status is not Status.CONVERGED
        warnings = [newton_failure(self.problem, last.failed_at or 0.0)] if failed else []
        warnings += [NOT_ISOLATED] * (not last.isolated)
        unresolved = self.problem.steady and (bool(warnings) or (len(self.levels) > 1 and not last.reliable))
        result = Result.of(status, self.settings, Estimate() if unresolved else estimate)
        self.result = replace(result, warnings=warnings, notes=self._notes, unresolved=unresolved)

    def describe(self, steps: int | None) -> str:
        goal = f"tolerance {self.settings.tolerance:g} within {self.budget.total:g} s"
        return f"Direct solve (Gauss-Newton) in a separable expansion{self.origin}; {self.in_time}; {goal}."

    def milestones(self) -> list[str]:
        return [f"level {number}: {level}" for number, level in enumerate(self.levels, start=1)]

    def advice(self, result: Result) -> str:
        if not self.levels and result.status in (Status.OUT_OF_TIME, Status.NO_SOLUTION):
            return "raise model.time_budget" if self.finished else "resume the run"
        if result.status is Status.DIVERGED:
            return "check the signs, the conditions and the time span"
        if result.status is Status.INCONSISTENT:
            return "check the conditions, or give another problem.guess"
        if self.adaptive and self.levels and not (result.converged and result.estimate.improve == "data"):
            more = "lower model.tolerance" if result.converged else "raise model.time_budget"
            refined = ["space"] * bool(self.problem.dim) + ["time"] * (not self.problem.steady)
            advice = f"{more}, which refines {' and '.join(refined)}"
            if result.status in (Status.STALLED, Status.OUT_OF_MEMORY):  # more time would change nothing
                advice = _what_limits(self.problem, result.status)
        else:
            advice = self._advice(result, "lower model.tolerance or raise model.time_budget")
        hopeless = self.problem.dim > 3 and result.estimate.later > _FAR_OUT
        return advice + "; if few modes cannot describe the solution, try model.network: mlp" * hopeless

    def state_dict(self) -> dict[str, Any]:
        state = {"seconds": self.budget.seconds, "level_began": self._level_began, "part": self._part}
        passes = {"march": self._march and self._march.state(), "plan": self._plan and self._plan.state()}
        return {"levels": [asdict(level) for level in self.levels], **state, **passes}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a longer budget extends a finished run."""
        self.levels, self.finished = [Level(**level) for level in state["levels"]], False
        self._notes = self.result.notes
        self.budget.seconds, self._level_began, self._part = state["seconds"], state["level_began"], state["part"]
        self._plan = state["plan"] and Plan.restore(state["plan"])
        self._march = state["march"] and March.restore(state["march"], *self.posed, self.refiner.device)
        if self.levels and not self._march:
            self._decide()
