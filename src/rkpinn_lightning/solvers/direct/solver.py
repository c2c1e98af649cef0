"""The refinement loop, as an optimiser that Lightning can step, save and restore."""

from __future__ import annotations

import math
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...analysis.solution import Solution
from ...errors import RunError
from ...loss import INITIAL, Loss
from ...problem import Problem, algebra
from ...problem.algebra import VALUE
from ...problem.evaluation import evaluate_at
from ...problem.scales import Scales
from ...problem.shapes import Array
from ...sampling import Sampler
from ...schemes import Facts
from ...spaces.expansion import Separable
from ...spaces.splines import Features, Modes, restore_features
from .linear import band_bytes
from .march import Control, March, fit_initial, kinematic_terms
from .refiner import candidates, lasting, refined, thinned

MAX_BAND_BYTES = 1.6 * 2**30
_FIRST_MISFIT = 3e-3
CHECK_TIMES = np.union1d(np.linspace(0, 1, 11), np.arange(1, 6) * 0.618034 % 1)
"""Where solutions are compared, as fractions of the time span. Some fall on no regular grid."""


def _first_control() -> Control:
    return Control(2e-3, base=8, depth=0, allowance=200)


def judged_fields(problem: Problem) -> list[int]:
    """The fields that have initial values. Any other may be fixed only up to a constant."""
    return [index for index in problem.initial if index < len(problem.fields)]


def judged_initial_values(problem: Problem, x: Array) -> Array:
    """The initial data of those fields at `x` (points, dim): (points, 1, fields)."""
    points, start = torch.tensor(x), torch.tensor([[problem.start]], dtype=torch.float64)
    data = [evaluate_at(problem.initial[index], points, start) for index in judged_fields(problem)]
    return torch.stack(data, dim=-1).numpy()


@dataclass(frozen=True)
class Level:
    """One complete pass through time. `change` is from the pass before, and `residual` on fresh points.

    `later` is the part of the `estimate` that holds after the start.
    """

    features: int
    intervals: int
    residual: float
    change: float
    estimate: float
    seconds: float
    later: float = math.inf

    def __str__(self) -> str:
        change = f", change {self.change:.1e}" if math.isfinite(self.change) else ""
        size = f"{self.features} features, {self.intervals} intervals"
        return f"{size}, residual {self.residual:.1e}{change}, {self.seconds:.1f} s"


class GaussNewton(torch.optim.Optimizer):
    """Solves on ever finer features and steps, until the answer stops changing or time runs out.

    A level is one pass through time, made in `STEPS_PER_LEVEL` steps. `trial` holds the best
    complete one. `edges` fixes the intervals. Nothing here sees the problem's right answer.
    """

    STEPS_PER_LEVEL = 10

    def __init__(
        self,
        trial: Separable,
        loss: Loss,
        scales: Scales,
        degree: int,
        edges: Array | None,
        tolerance: float,
        budget: float,
    ) -> None:
        super().__init__([torch.zeros(1)], {"lr": 1.0})  # a whole Gauss–Newton step, for callbacks that ask
        self.trial, self.loss, self.scales, self.problem = trial, loss, scales, loss.problem
        self.degree, self.edges, self.tolerance, self.budget = degree, edges, tolerance, budget
        self.levels: list[Level] = []
        self.terms: dict[str, float] = {}
        self.finished = False
        self.seconds = self._level_began = 0.0
        self._steps, self._trusted, self._time_error = 0, False, 0.0
        self._settled = True  # whether any unknowns have stopped moving
        self._march: March | None = None
        self._next: tuple[Features, Tensor, Control] | None = None
        self._judged, self._a_stable = judged_fields(self.problem), Facts.of(loss.scheme).a_stable
        self._unknowns = loss.scheme.stages * (len(self.problem.states) - len(kinematic_terms(loss)))

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """March through the next part of the time span. After the last part, judge the level."""
        if closure is not None:
            closure()
        self._clock = time.monotonic()
        march = self._march = self._march or self._begin()
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # a blow-up is reported in its own words
                self._advance(march)
        except RunError:
            if not self._back_off(march):
                raise
        self._elapsed()

    def _advance(self, march: March) -> None:
        steps = min(self._steps + 1, self.STEPS_PER_LEVEL)
        while march.progress < steps / self.STEPS_PER_LEVEL:
            march.step()
            if self.levels and self._elapsed() > 1.15 * self.budget:
                self._conclude("time")
                break
        else:
            self._steps = steps
        self.terms = dict(march.control.totals)
        if self._steps == self.STEPS_PER_LEVEL:
            self._complete(march)

    def _back_off(self, march: March) -> bool:
        """A scheme that is not A-stable blows up on too fine features. Keep the last level, or start on fewer."""
        if self._a_stable:
            return False
        if self.levels:
            self._next = None
            self._decide()
        elif (fewer := thinned(march.features, 2 * march.features.count // 3)).count < march.features.count:
            self._next = (fewer, march.system.sizes, _first_control())
        else:
            return False
        self._march, self._steps = None, 0
        return True

    def _complete(self, march: March) -> None:
        """Close a level whose pass has reached the end."""
        self._march, self._steps = None, 0
        self._judge(march)

    def _elapsed(self) -> float:
        before, self._clock = self._clock, time.monotonic()
        self.seconds += self._clock - before
        return self.seconds

    def _sizes(self, spreads: Array) -> Tensor:
        """What counts as a large change of each state, given the spread of each judged one."""
        sizes = np.full(len(self.problem.states), np.inf)
        sizes[self._judged] = np.maximum(spreads, 1e-3 * self.scales.amplitudes[self._judged])
        return torch.tensor(sizes)

    def _band_bytes(self, features: Features) -> float:
        dense = 4 if features.bandwidth == features.count else 1  # the points' tables are as large again
        return dense * band_bytes(features, self._unknowns)

    def _scaled(self, features: Features, c: Tensor) -> Tensor:
        """Coefficients (features, times, states), centred and relative to the amplitudes: (features, -1)."""
        centred = c - features.ones()[:, None, None] * torch.tensor(self.scales.offsets)
        return (centred / torch.tensor(self.scales.amplitudes)).flatten(1)

    def _begin(self) -> March:
        """Start a level."""
        self._level_began = self.seconds
        if self._next is None:
            features, sizes = self._first_features(), self._sizes(0.2 * self.scales.amplitudes[self._judged])
            self._next = (features, sizes, _first_control())
        return March(self.loss, self.scales, *self._next, self.edges).begin()

    def _first_features(self) -> Features:
        """Refine on the initial data alone, which is cheap. The first kind of features to resolve them wins."""
        for features in candidates(self.problem, self.degree):
            for _ in range(24):
                fit, block = fit_initial(self.loss, self.scales, features)
                squares, scaled = torch.stack(list(fit.squares.values())).sum(dim=0), self._scaled(features, fit.c)
                values, weights = block.values(scaled[..., None], [VALUE])[VALUE], block.points.weights
                spread = weights @ values.square().sum(dim=(1, 2)) / weights.sum()
                if squares.sum() <= _FIRST_MISFIT**2 * spread + 1e-20:
                    return features
                # Modes come in small batches, because each batch shows which to try next.
                growth = 1.25 if isinstance(features, Modes) else self._growth(features)
                finer = refined(self.problem, features, scaled, [(block.points.x, squares)], growth)
                if self._band_bytes(finer) > MAX_BAND_BYTES / 12 or finer.count > 400 * self.problem.dim**2:
                    break
                features = finer
        return features

    def _growth(self, features: Features) -> float:
        """The factor in the number of features that makes a level two or three times as dear."""
        return 1.6 if isinstance(features, Modes) else 1.7 + 0.1 * self.problem.dim

    def _judge(self, march: March) -> None:
        """Compare a finished level with the one before, and plan the next."""
        problem, new, control = self.problem, march.result(), march.control
        x = problem.domain.interior(2**13, [5, len(self.levels)]).x
        t = (problem.start + problem.duration * CHECK_TIMES)[None]
        fields = [algebra.field(index) for index in self._judged]
        values, before = (Solution(problem, trial, trial.grid).table(fields, x, t) for trial in (new, self.trial))
        sizes = self._sizes(values.std(axis=(0, 1)))

        def relative(difference: Array) -> float:
            return float((np.sqrt(np.square(difference).mean(axis=(0, 1))) / sizes[self._judged].numpy()).max())

        misfit, residual = relative(values[:, :1] - judged_initial_values(problem, x)), self._fresh_residual(new)
        if not residual < 10 * (self.levels[-1].residual if self.levels else 1) and self._back_off(march):
            return
        change = estimate = later = math.inf
        trusted = False
        if self.levels:
            last, change = self.levels[-1], relative(values - before)
            # If the changes or a large residual shrink slowly, the changes still to come add up to more than the last.
            ratio = max(
                change / (last.change or math.inf), residual / (last.residual or math.inf) * (residual > change)
            )
            factor = max(1.0, 1 / (1 - min(ratio, 0.8)) - 1)
            # Two wrong answers can agree, so the residual must be small or still falling.
            trusted = residual < max(0.9 * last.residual, math.sqrt(self.tolerance))
            least = 0.0 if trusted else residual
            estimate = max(factor * change, misfit / math.sqrt(len(CHECK_TIMES)), least)
            # Both levels may miss some detail of the initial data, which matters for as long as it lasts.
            later = max(factor * relative((values - before)[:, 1:]), misfit * lasting(self.scales, new.features), least)
        seconds = self._elapsed() - self._level_began
        self.levels.append(Level(new.features.count, len(new.grid.widths), residual, change, estimate, seconds, later))
        self.trial.set_extra_state(new.get_extra_state())

        c = new.coefficients[:: max(1, len(new.coefficients) // 40)].transpose(0, 1)
        growth = self._growth(new.features) if residual < 1e30 else 1  # what has blown up cannot guide refinement
        while growth > 1.2:
            features = refined(problem, new.features, self._scaled(new.features, c), march.residuals(), growth)
            if self._band_bytes(features) <= MAX_BAND_BYTES:
                break
            growth **= 0.75
        # The error in time must fall too, unless it is negligible already.
        lower = min(control.target, max(control.largest_error, 0.03 * self.tolerance)) / 2
        target = max(min(lower, max(3e-2 * estimate, self.tolerance)), 1e-13)
        # Each level has other widths than the last, so that the change shows the error in time too.
        depth = max(0, control.first_depth - (control.base == 8))
        following = Control(target, 20 - control.base, depth, max(200, 3 * len(new.grid.widths)))
        self._next = (features, sizes, following) if growth > 1.2 else None
        self._trusted, self._time_error = trusted and self._settled, control.largest_error
        self._decide()

    def _fresh_residual(self, trial: Separable) -> float:
        """The mean size of the residual on points that the solve never saw.

        A mean square would never fall where the data have a kink, or disagree at a corner.
        """
        batch = Sampler(self.loss, trial.grid, 2048, 1, 256).batch([6])
        del batch[INITIAL]
        total = 0.0
        for term, residual in self.loss.residuals(trial, batch):
            measure = batch[term.region].weights * batch[term.region].widths[:, 0]
            total += float((measure / measure.sum()).sqrt() @ residual.flatten(1).norm(dim=1))
        return total

    def _next_seconds(self) -> float:
        """How long the next level is likely to take."""
        before, last = (level.seconds for level in self.levels[-2:])
        return last * min(max(last / before, min(1 + self.problem.dim, 3)), 4)

    def _decide(self) -> None:
        """Go on or stop, by the present tolerance and budget."""
        last = self.levels[-1]
        if last.estimate <= self.tolerance and self._trusted:
            self._conclude("intervals" if self.edges is not None and self._time_error > 10 * self.tolerance else "met")
        elif self._next is None:
            self._conclude("memory" if self._a_stable and last.residual < 1e30 else "unstable")
        elif (
            len(self.levels) > 6
            and min(level.estimate for level in self.levels[-4:]) > min(level.estimate for level in self.levels[:-4])
            and last.estimate < 1e-2
        ):
            self._conclude("stalled")
        elif len(self.levels) > 1 and self.seconds + self._next_seconds() > self.budget:
            self._conclude("time")
        else:
            self._conclude("unfinished")

    def _conclude(self, reason: str) -> None:
        missed = f"NOT CONVERGED to the tolerance {self.tolerance:g}"
        verdict = {
            "met": f"Converged to the tolerance {self.tolerance:g}.",
            "intervals": f"{missed}: the given intervals may be too long. Add more, or unset them.",
            "memory": f"{missed}: finer features would not fit in memory. The solution may have a singularity.",
            "unstable": f"{missed}: the scheme is unstable on finer features. Add intervals, or choose 'radau'.",
            "stalled": f"{missed}: refining has stopped helping, through round-off or a singularity.",
            "time": f"{missed} within {self.budget:g} s. Raise model.time_budget and resume.",
            "unfinished": f"{missed}: the run was stopped early. Resume it.",
        }[reason]
        estimate = self.levels[-1].estimate
        # On given intervals the levels differ only in space, so their change says nothing of time.
        in_time = min(self._time_error, estimate) if self.edges is None else self._time_error
        self.finished = reason != "unfinished"
        self.trial.verdict = {
            "converged": reason == "met",
            "verdict": verdict,
            "adaptive": self.edges is None,
            "estimated_error": estimate if reason == "met" else max(estimate, in_time),
            "estimated_error/time": in_time,
            "estimated_error/fit": estimate,
            "later": min(estimate, self.levels[-1].later),
        }

    def state_dict(self) -> dict[str, Any]:
        """The levels so far and the pass in progress, as plain data."""
        planned = None if self._next is None else (self._next[0].state(), self._next[1], asdict(self._next[2]))
        return {
            "levels": [asdict(level) for level in self.levels],
            "march": None if self._march is None else self._march.state(),
            "next": planned,
            "counters": (self.seconds, self._level_began, self._steps, self._trusted, self._time_error),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a longer budget extends a finished run."""
        self.levels = [Level(**level) for level in state_dict["levels"]]
        self.seconds, self._level_began, self._steps, self._trusted, self._time_error = state_dict["counters"]
        if (planned := state_dict["next"]) is not None:
            self._next = (restore_features(planned[0]), planned[1], Control(**planned[2]))
        if state_dict["march"] is not None:
            self._march = March.restore(state_dict["march"], self.loss, self.scales, self.edges)
        elif self.levels:
            self._decide()
