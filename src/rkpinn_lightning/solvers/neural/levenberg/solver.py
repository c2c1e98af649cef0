"""The solver: a few iterations on each fresh batch, within a time budget, until the estimated error is small enough."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ....errors import InputError
from ....loss import INITIAL, Batch
from ....networks.windows import Window, Windows
from ....problem import Problem, Scales
from ....sampling import Sampler
from ....spaces.trial import Trial, checksum
from ....work import OVERRUN, cost
from ... import wording
from ...direct.correction import FAILURES, ErrorEquation
from ...estimate import estimate_from, estimate_over_range
from ...result import Estimate, Result, Status
from ...settings import OWN_NETWORK, Settings
from ...solver import Stage, Traits
from ...warm_start import WarmStart
from ..fronts import estimate_at_fronts
from ..layout import Layout, fixed_intervals
from ..solver import NetworkSolver
from .course import MOST_GROWN, Course
from .iteration import Iterate, iterate
from .moments import Moments
from .start import aim_units, first_length
from .sweeps import Action, Effort, Sweeps
from .system import LeastSquares

MOST_WEIGHTS = 8192  # JᵀJ and its factor then take 1 GB
_MOST_INPUTS = 26  # for it to be the default: the smallest network then has 2,500 weights. Not tuned
_OF_GRADIENTS = ("learning_rate", "schedule", "warmup")

# These were chosen by trial on the gallery.
_ITERATIONS = 5  # on one batch
_STARTING_ROWS = 4  # times the usual number, while only the initial points are used
_MOMENTS_ROWS = 2  # the same, for any moments to be accurate
_PACE = (0.2, 0.8)  # the shares of the budget by which the first sweep should leave the start, and reach the end
_LATER_PACE = (0.4, 1.0)  # the same for any other, of what was left when it began
_LATE, _MOST_HASTE = 0.03, 100.0  # each such share behind relaxes the target tenfold, up to a limit
_LEAP = 8.0  # the growth of windows on rough data, at that limit. By trial on the generator's problems
_HOPEFUL, _MARGIN = 1.0, 0.6  # the error over the root of the loss: the first guess, and a factor on what is measured
_DEPTHS = {1: 3, 2: 5, 3: 3}  # by dimension, and 2 in any higher. In a plane, depth gained far more than width
_CHOOSING_POINTS = 256
_WARM_DAMPING = 1e-6  # the first after a warm start. On the rod, 1e-4 and 1e-8 each left half as much error again


class LevenbergSolver(NetworkSolver):
    """Levenberg–Marquardt on one window's network at a time, in float64. Nothing here sees the exact solution.

    The clock decides only when to stop, and whether a sweep must hurry. Otherwise a run is reproducible.
    """

    traits = Traits("Levenberg–Marquardt", usual_work=160, uses_batches=True, steps_per_epoch=50, log_every=1)
    handover = 0.1  # on waves this left a third of the error of 1 or 0.01

    @staticmethod
    def obstacles(problem: Problem, network: str | None, given: Settings, start: WarmStart | None) -> list[str]:
        """The reasons not to take a run that names no optimiser. One that sets its size or length is for gradients."""
        named = ("width", "depth", "steps", "windows_together", *_OF_GRADIENTS)
        reasons = {f"model.{name} is set": getattr(given, name) is not None for name in named}
        reasons["the network is not a plain dgm"] = network != "dgm"
        reasons["model.scale is off"] = not given.scale
        reasons[f"the network has over {_MOST_INPUTS} inputs"] = problem.inputs > _MOST_INPUTS
        reasons["the problem has unknowns"] = bool(problem.functions or (problem.unknowns and problem.dim))
        reasons["the start's network is large"] = bool(start and start.sizes(network) and start.weights > MOST_GROWN)
        return [reason for reason, holds in reasons.items() if holds]

    @classmethod
    def complete_network(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        advice, problem = "Remove it, or set 'optimizer: soap'.", scales.problem
        for name in _OF_GRADIENTS:
            if getattr(given, name) is not None:
                raise InputError(f"{name}: {cls.traits.title} has no learning rate. {advice}")
        if network == "separable":
            raise InputError("network: Gauss–Newton on a separable function is the direct solve. Unset 'optimizer'.")
        if given.windows_together:
            raise InputError(f"windows_together: {cls.traits.title} trains one window at a time. {advice}")
        if not given.scale:
            raise InputError(f"scale: {cls.traits.title} judges a loss by its natural size. {advice}")
        if given.intervals is None and given.grading is not None:
            given = given.filled(intervals=fixed_intervals(problem, given))
        return network or "dgm", given.filled(
            windows=1 if network == OWN_NETWORK or problem.inverse else None,
            depth=_DEPTHS.get(problem.dim, 2),
        )

    def start(self, network: str | nn.Module) -> Trial:
        self.trial, settings, self._ours = super().start(network).double(), self.settings, isinstance(network, str)
        self.learnt.double()
        self._widens = self._ours and settings.width is None and not self.problem.inverse  # lest it fit their noise
        layout = Layout.of(self.problem, settings, self.given_grid.knots, graded=not self.scales.conservative)
        self.course = Course(Windows.within(self.trial), layout, self.scales, self.given_grid.scheme, self._agreed)
        if start := self.additions.start:
            self._take_up(start)
        else:
            self.course.window.knots = knots = layout.window(0, layout.knots[0], first_length(self.scales))
            if self._ours:
                aim_units(self.course.window.move(knots, "repeated"), self.scales)
                self.course.sweeps.starting = not self.problem.steady
        if (weights := self.course.weights) > MOST_WEIGHTS:
            raise InputError(
                f"optimizer: {self.traits.title} takes up to {MOST_WEIGHTS:,} weights, and this network has"
                f" {weights:,}. Lower 'width' or 'depth', or set 'optimizer: soap'."
            )
        self._error_per_loss, self._share_of_steps = _HOPEFUL, 0.0
        self._sweep_began = 0.0  # in seconds
        self._later_moments = Moments.of(self.scales)
        self._distance = math.inf  # from the scheme's own solution, at the last estimate
        self._estimated: Estimate | None = None  # if the present step has made one
        self._lines: list[str] = []
        self.result = Result()
        return self.trial

    def _take_up(self, start: WarmStart) -> None:
        """Begin with a warm start's windows, and aim for the tolerance in the first sweep through them."""
        course, layout, earlier = self.course, self.course.layout, [window.knots for window in start.windows]
        ends = [knots[-1] for knots in earlier if knots[-1] > layout.knots[0]] or layout.warp.ends[1:].tolist()
        course.windows.lay(layout.spans(ends, [len(knots) - 1 for knots in earlier[-len(ends) :]]))
        start.hand_over(self.trial, keep_widths=self._ours and self.settings.width is None)
        course.sweeps = Sweeps([Effort(_WARM_DAMPING) for _ in course.windows])
        aim = (self.settings.tolerance / _HOPEFUL) ** 2 / len(course.windows)
        course.sweeps.target = min(course.sweeps.target, aim)

    @property
    def result(self) -> Result:
        """What was last concluded, unless the weights have been changed since."""
        return self._result if self._judged == checksum(self.trial) else Result()

    @result.setter
    def result(self, result: Result) -> None:
        self._result, self._judged = result, checksum(self.trial)

    # A step

    @property
    def stage(self) -> Stage:
        sweeps = self.course.sweeps
        more = _STARTING_ROWS if sweeps.starting else _MOMENTS_ROWS if self._moments else 1
        rows = sweeps.effort.rows * self.course.weights * more
        return self.stage_on(self.course.window)._replace(rows=int(rows), new=True)

    def prepare(self, optimizer: object, done: int, total: int | None) -> dict[str, float]:
        self._share_of_steps, sweeps = (done + 1) / total if total else 0.0, self.course.sweeps
        figures = {"window": sweeps.index + 1, "weights": self.course.weights, "damping": sweeps.effort.damping}
        return {f"training/{name}": value for name, value in figures.items()}

    @torch.no_grad()
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Judge the window on these fresh points. Then train it on them, change it, or go on to the next."""
        course, sweeps, stage = self.course, self.course.sweeps, self.stage
        batch = {INITIAL: batch[INITIAL]} if sweeps.starting else batch
        terms = stage.loss(stage.trial, batch, self.learnt.leaves()) if sweeps.starting else self.terms(batch, stage)
        if self.finished or not math.isfinite(loss := self._agreed(float(sum(terms.values())))):
            return terms  # a Trainer's `min_steps` must not undo a verdict, and the driver reports a loss that is NaN
        sweeps.effort.leeway = course.leeway
        self._estimated = None
        splits = course.can_split and not self._far_behind
        match sweeps.judge(loss, self._haste(), splits, self._widens and course.can_widen):
            case Action.TRAIN:
                self._train(self._least_squares(batch))
            case Action.SPLIT if (
                course.after_a_change and self._rescaled()
            ):  # a lull says nothing of the pulse after it
                sweeps.effort.split_at = math.inf
                sweeps.enter(sweeps.index)
            case Action.SPLIT:
                course.split()
            case Action.WIDEN:
                course.widen(self.steps_done)
            case Action.LEAVE:
                self._leave()
        if self._out_of_time() and not self.finished:
            self._conclude(Status.OUT_OF_TIME, self._estimated or self._estimate())
        elif not self.finished:
            self._conclude(Status.UNFINISHED)
        return terms

    @property
    def _moments(self) -> Moments | None:
        """They make the fit stiffer, so the first sweep does without."""
        return self._later_moments if self.course.sweeps.totals else None

    def _least_squares(self, batch: Batch) -> LeastSquares:
        neural, around = self.course.window.neural, self.trial.around
        own = self._own_rows if self.additions.losses and not self.course.sweeps.starting else None
        return LeastSquares(self.stage.loss, around, neural, self.learnt, batch, self.ranks.average, self._moments, own)

    def _own_rows(self, trial: Trial) -> Tensor:
        return torch.cat(list(self.own_residuals(trial).values()))

    def _train(self, system: LeastSquares) -> None:
        sweeps, residual = self.course.sweeps, system.residual()
        now = Iterate(residual, system.size(residual), sweeps.effort.damping)
        for _ in range(_ITERATIONS):
            before, now = now, iterate(system, now, sweeps.goal)
            self.budget.add(cost(calls=3000, products=len(residual) * self.course.weights**2))
            if self._out_of_time() or now.loss == before.loss:
                break
        sweeps.effort.damping, sweeps.fitted = now.damping, now.loss
        if not (sweeps.totals or sweeps.starting):  # a new window's intervals may be far too long
            self.course.refine()

    def _rescaled(self) -> bool:
        """In the first sweep, correct any amplitudes that are far out. Says if it did."""
        return not self.course.sweeps.totals and self._ours and self.course.rescale(self.trial.around)

    def _leave(self) -> None:
        """Go on to the next window, unless this one needs a change first."""
        course, sweeps = self.course, self.course.sweeps
        if sweeps.starting:
            course.window.move(course.window.knots, "held")
            course.sweeps = Sweeps()
        elif self._rescaled() or course.refine():
            sweeps.enter(sweeps.index)
        elif sweeps.index + 1 < len(course.windows):
            sweeps.enter(sweeps.index + 1)
        elif course.reached < 1:
            course.open_next(self._loss_of, _LEAP * self._far_behind)
        else:
            self._close_sweep()

    def _loss_of(self, window: Window) -> float:
        stage, count = self.stage_on(window), _CHOOSING_POINTS
        points = Sampler(stage.loss, stage.grid, count, count, count).batch([self.steps_done])
        batch = {name: sample.to(self.function.device) for name, sample in points.items()}
        return float(sum(stage.loss(stage.trial, batch).values()))

    # Time

    def _out_of_time(self) -> bool:
        """Read the clock, and say whether the budget leaves no more than the closing estimate is likely to take."""
        self.budget.agree(self.ranks.first)
        return self.budget.left <= 0

    def _haste(self) -> float:
        """The factor by which to relax the target, if the sweep is behind the pace that would end it in time."""
        course, taken = self.course, self.budget.spent - self._sweep_began
        spent = taken / max(taken + self.budget.left, 1e-9)
        pace, spent = (_LATER_PACE, spent) if course.sweeps.totals else (_PACE, max(spent, self._share_of_steps))
        due = pace[0] / 2 if course.sweeps.starting else np.interp(course.share(course.window.knots[-1]), [0, 1], pace)
        return float(min(10 ** min(max(spent - due, 0) / _LATE, 10), _MOST_HASTE))

    @property
    def _far_behind(self) -> bool:
        """Whether to press on at any loss. At a jump, windows could be split for ever and never reach the end."""
        return bool(self.settings.follow_data) and not self.course.sweeps.totals and self._haste() == _MOST_HASTE

    # The whole

    def _close_sweep(self) -> None:
        """The estimate takes seconds, so it is made only if the loss suggests that the tolerance is met."""
        sweeps, windows = self.course.sweeps, self.course.windows
        sweeps.close()
        loss = sum(effort.loss for effort in sweeps.efforts)
        size, weights = math.sqrt(sweeps.totals[-1]), sum(weight.numel() for weight in windows.parameters())
        line = f"{len(windows)} window(s), {weights:,} weights, {len(self.grid.step_sizes)} intervals, loss {loss:.1e}"
        if sweeps.stalled or self._error_per_loss * size <= self.settings.tolerance:
            self._estimated = estimate = self._estimate()
            self._conclude(Status.STALLED if sweeps.stalled else Status.UNFINISHED, estimate)
            if size and math.isfinite(error := self._distance if self.course.layout.given else estimate.total):
                self._error_per_loss, line = _MARGIN * error / size, f"{line}, estimate {estimate.total:.1e}"
        self._lines.append(f"{line}, work {self.budget.spent:.0f}")
        self._sweep_began = self.budget.spent

    @np.errstate(all="ignore")
    def _estimate(self) -> Estimate:
        """That of the error equation. With unknowns it is left for later, to be made along with their errors."""
        estimate, distance = Estimate(), math.inf
        if self.problem.inverse:
            return estimate
        began = self.budget.spent
        with suppress(*FAILURES), self.budget.counting(OVERRUN):
            if self.problem.variables.parameters:
                distance = (estimate := estimate_over_range(self.function)).total
            elif at_fronts := estimate_at_fronts(self.function):
                estimate, distance = at_fronts, at_fronts.total
            else:
                equation = ErrorEquation(self.function, self.scales)
                estimate, distance = estimate_from(equation, equation.solve(), self.course.layout.given)
        self.budget.reserve, self._distance = self.budget.spent - began, self._agreed(distance)
        self.budget.agree(self.ranks.first)
        total, in_time, fit, later = map(self._agreed, (estimate.total, estimate.time, estimate.fit, estimate.later))
        worst = self._agreed(estimate.worst or math.inf) if self.problem.variables.parameters else None
        return Estimate(total, in_time, fit, later, worst=worst)

    def _conclude(self, status: Status, estimate: Estimate = Estimate()) -> None:  # noqa: B008  (it is frozen)
        """Take a status, unless an estimate gives a better. Noise, or a user's own term, sets a floor to the loss."""
        tolerance, whole = self.settings.tolerance, self.course.reached == 1
        only_in_time = self._distance <= tolerance < estimate.total - self._distance < math.inf
        if whole and estimate.total <= tolerance:
            status = Status.CONVERGED
        elif whole and self.course.layout.given and only_in_time:
            status = Status.INTERVALS_TOO_LONG
        elif (self.problem.inverse or self.additions.losses) and status is Status.STALLED:
            status = Status.TRAINED
        self.finished = status is not Status.UNFINISHED
        self.result = replace(Result.of(status, self.settings, estimate if self.finished else None), notes=self.notes)

    def describe(self, steps: int | None) -> str:
        goal = wording.goal(self.settings)
        windows = " in time windows" * (not self.problem.steady)
        in_time = wording.in_time(self.settings, self.grid)
        return f"Training {self.network_name}{self.origin} by {self.traits.title}{windows}; {in_time}; {goal}."

    def milestones(self) -> list[str]:
        return [f"sweep {number}: {line}" for number, line in enumerate(self._lines, start=1)]

    def advice(self, result: Result) -> str:
        more = "lower model.tolerance" if result.converged else f"raise {self.settings.limit_keys}"
        more = "raise model.width, or try the direct solve" if self.finished and self.course.sweeps.stalled else more
        return wording.advice(result, self.grid, more) if self.course.layout.given else more

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "sweeps": self.course.sweeps.state(),
            "error_per_loss": self._error_per_loss,
            "distance": self._distance,
            "sweep_began": self._sweep_began,
            "lines": list(self._lines),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a longer budget extends a finished run."""
        self.course.sweeps, self._lines = Sweeps.restore(state["sweeps"]), list(state["lines"])
        super().load_state_dict(state)
        self._error_per_loss, self._distance = state["error_per_loss"], state["distance"]
        self._sweep_began = state["sweep_began"]
        status = Status.OUT_OF_TIME if self.budget.left <= 0 else Status.UNFINISHED
        self._conclude(Status.STALLED if self.course.sweeps.stalled else status, self.result.estimate)
