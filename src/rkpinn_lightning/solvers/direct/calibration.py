"""The direct solve of an inverse problem: on each level, Levenberg–Marquardt on the unknowns.

The solution is eliminated, since for any values of the unknowns a pass through time gives it. So the
equations hold to the solver's accuracy, and no weight trades them against the measurements.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ...analysis.solution import Solution
from ...errors import RunError
from ...loss import OBSERVATIONS, Loss
from ...problem.scales import Scales
from ...problem.shapes import Array
from ..inference import LEAST_DAMPING, Inference
from .march import March
from .solver import GaussNewton

_MAX_ITERATIONS = 40
_FAR = 0.03
"""A step that changes the measured values by more than this share of their spread gets new intervals."""

_SUSPECT = 0.1
"""A misfit above this share of the measurements' spread may be a false minimum."""

_FIRST_SHARE = 2**-5
_UNRESOLVED = 3e-3
"""A residual that has grown tenfold on one level, and past this, calls for finer features before any further step."""


@dataclass
class _Search:
    """Where the search for the unknowns stands. All of it is plain data."""

    damping: float = 0.1
    iterations: int = 0
    far: bool = True
    share: float = 1.0  # of the measurements that are being fitted
    rival: tuple[list[float], float] | None = None  # a suspect fit, and its objective
    found: bool = False  # whether the search has come to rest on some level
    residual: float = math.inf  # as this level began
    passes: int = 1  # through time, on this level
    pass_seconds: float = 0.0  # on the last level
    report: dict[str, Any] = field(default_factory=dict)


class Calibration(GaussNewton):
    """After each level's pass through time, further steps move the unknowns until the measurements are fitted."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._first, self._search = (self.loss, self.scales), _Search()
        self.inference = Inference(self.scales)
        self._slopes: Array | None = None  # kept only while they are accurate and near the present values

    def _pose(self, values: Array) -> tuple[Loss, Scales]:
        scales = Scales(self.problem.given(values))
        return self.loss.given(values, self.loss.scales and scales), scales

    def _adopt(self, loss: Loss, scales: Scales) -> None:
        self.loss, self.scales, self.problem = loss, scales, loss.problem

    def _again(self, march: March, loss: Loss, scales: Scales, adapt: bool = False) -> March:
        """A pass like `march` under another loss, on the same intervals unless it may `adapt` them."""
        self._search.passes += 1
        control = replace(
            march.control, depth=march.control.first_depth, ticks=0, failures=0, largest_error=0.0, totals={}
        )
        edges = self.edges if adapt else np.array(march.edges)
        return March(loss, scales, march.features, march.system.sizes, control, edges).begin().finish()

    def _predicted(self, march: March) -> Array:
        trial = march.result()
        return Solution(march.problem, trial, trial.grid).observed()

    def _outgrown(self, march: March) -> bool:
        """Whether the unknowns have moved to where the features fail. They would go on to make up for that failure."""
        if self._search.share < 1:
            return False
        search, residual = self._search, self._fresh_residual(march.result())
        search.residual = min(search.residual, residual)
        return residual > max(10 * search.residual, _UNRESOLVED)

    def _complete(self, march: March) -> None:
        """Take one step of the unknowns. If none is needed, judge the level."""
        search, inference = self._search, self.inference
        values, predicted = self.problem.values, self._predicted(march)
        self.terms[OBSERVATIONS] = inference.relative_misfit(predicted) ** 2

        def predict(near: Array) -> Array:
            return self._predicted(self._again(march, self.loss.given(near, self.loss.scales), self.scales))

        def reach(target: Array) -> float:
            assert slopes is not None
            return inference.relative(slopes @ (target - values))

        negligible = 0.1 * min(self.tolerance, 1e-3) if search.share == 1 else 0.1 * _FAR
        cut_short = self._outgrown(march) or search.iterations >= _MAX_ITERATIONS or self._elapsed() > self.budget
        slopes = self._slopes
        if slopes is None or reach(inference.step(values, predicted, slopes)) > negligible:
            rough = search.far and not cut_short
            slopes = inference.sensitivities(predict, values, predicted if rough else None)
            self._slopes = None if rough else slopes
        while not cut_short and reach(target := inference.step(values, predicted, slopes, search.damping)) > negligible:
            search.far = reach(target) > _FAR
            if better := self._try(march, target, inference.objective(predicted)):
                self._march, search.iterations = better, search.iterations + 1
                search.damping = max(search.damping / 10, LEAST_DAMPING)
                self._slopes = self._slopes if reach(target) < 0.1 * _FAR else None
                self._adopt(better.loss, better.scales)
                return
            search.damping *= 4
        if not search.found and (search.rival or not cut_short) and self._look_further(march, predicted):
            search.damping, search.iterations, search.far, search.residual = 0.1, 0, True, math.inf
            self.inference, self._slopes = Inference(self._first[1], search.share), None
            return
        search.far, search.found = cut_short, search.found or not cut_short
        search.damping = 0.1 if cut_short else LEAST_DAMPING
        if self._slopes is None:
            return  # standard errors need accurate slopes, which the next step takes
        unsettled = np.abs(inference.step(values, predicted, slopes) - values)
        if search.report:
            unsettled += np.abs(values - list(search.report["unknowns"].values()))
        search.report = inference.report(values, predicted, slopes, unsettled)
        search.pass_seconds = (self._elapsed() - self._level_began) / search.passes
        search.iterations, search.passes, search.residual = 0, 1, math.inf
        self._settled, self._slopes = not cut_short, None if cut_short else self._slopes
        super()._complete(march)

    def _look_further(self, march: March, predicted: Array) -> bool:
        """Set up another fit if this one may be a false minimum.

        A wave that is out by half a period pulls the wrong way, and it is least out early on. So the second
        attempt fits the earliest measurements, then twice as many, and so on. The better attempt stands.
        """
        search, objective, in_time = self._search, self.inference.objective(predicted), self.seconds < self.budget / 2
        if search.share < 1:
            search.share = 2 * search.share if in_time else 1.0
            return True
        if search.rival is None and in_time and self.inference.faults(predicted, _SUSPECT):
            search.rival, search.share, posed = (self.problem.values.tolist(), objective), _FIRST_SHARE, self._first
        elif search.rival is not None and search.rival[1] < objective:
            search.rival, posed = (search.rival[0], math.inf), self._pose(np.array(search.rival[0]))
        else:
            return False
        self._march = self._again(march, *posed, adapt=True)
        self._adopt(*posed)
        return True

    def _try(self, march: March, values: Array, objective: float) -> March | None:
        """The pass at other values, if it fits the measurements better."""
        try:
            loss, scales = self._pose(values)
            if scales.ill_posed and not self.scales.ill_posed:
                return None
            trial = self._again(march, loss, scales, adapt=self._search.far)
        except (RunError, np.linalg.LinAlgError):
            return None
        return trial if self.inference.objective(self._predicted(trial)) < objective else None

    def _next_seconds(self) -> float:
        """A level's time says little of the next one's, which should need few steps."""
        return self._search.pass_seconds * min(1 + self.problem.dim, 3) * (3 + 2 * len(self.problem.unknowns))

    def _conclude(self, reason: str) -> None:
        super()._conclude(reason)
        self.trial.verdict |= self._search.report

    def state_dict(self) -> dict[str, Any]:
        """As for a forward problem, with the state of the unknowns."""
        slopes = None if self._slopes is None else torch.tensor(self._slopes)
        return super().state_dict() | {"calibration": (self.problem.values.tolist(), slopes, asdict(self._search))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state."""
        values, slopes, search = state_dict["calibration"]
        self._slopes, self._search = None if slopes is None else slopes.numpy(), _Search(**search)
        self.inference = Inference(self._first[1], self._search.share)
        self._adopt(*self._pose(np.array(values)))
        super().load_state_dict(state_dict)
