"""The direct solve of an inverse problem: on each level, Levenberg–Marquardt on the unknowns.

The solution is eliminated, since for any values of the unknowns a pass through time gives it. So the
equations hold to the solver's accuracy, and no weight trades them against the measurements.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..errors import RunError
from ..loss import Loss
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..results import Solution
from ..results.inference import LEAST_DAMPING, Inference
from .march import March
from .solver import GaussNewton

_MAX_ITERATIONS = 40
_FAR = 0.03
"""A step that changes the measured values by more than this share of their spread gets new intervals."""

_SUSPECT = 0.1
"""A misfit above this share of the measurements' spread may be a false minimum."""

_FIRST_SHARE = 2**-5


class Calibration(GaussNewton):
    """After each level's pass through time, further steps move the unknowns until the measurements are fitted."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._first, self.inference = (self.loss, self.scales), Inference(self.scales)
        self._share = 1.0  # of the measurements that are being fitted
        self._rival: tuple[list[float], float] | None = None  # a suspect fit, and its objective
        self._damping, self._iterations, self._far = 0.1, 0, True
        self._slopes: Array | None = None  # kept only while they are accurate and near the present values
        self._report: dict[str, Any] = {}

    def _pose(self, values: Array) -> tuple[Loss, Scales]:
        scales = Scales(self.problem.given(values))
        return self.loss.given(values, self.loss.scales and scales), scales

    def _adopt(self, loss: Loss, scales: Scales) -> None:
        self.loss, self.scales, self.problem = loss, scales, loss.problem

    def _again(self, march: March, loss: Loss, scales: Scales, adapt: bool = False) -> March:
        """A pass like `march` under another loss, on the same intervals unless it may `adapt` them."""
        control = replace(
            march.control, depth=march.control.first_depth, ticks=0, failures=0, largest_error=0.0, totals={}
        )
        edges = self.edges if adapt else np.array(march.edges)
        return March(loss, scales, march.features, march.system.sizes, control, edges).begin().finish()

    def _predicted(self, march: March) -> Array:
        trial = march.result()
        return Solution(march.problem, trial, trial.grid).observed()

    def _complete(self, march: March) -> None:
        """Take one step of the unknowns. If none is needed, judge the level."""
        values, inference, predicted = self.problem.values, self.inference, self._predicted(march)
        self.terms["observations"] = inference.relative_misfit(predicted) ** 2

        def predict(near: Array) -> Array:
            return self._predicted(self._again(march, self.loss.given(near, self.loss.scales), self.scales))

        def reach(target: Array) -> float:
            assert slopes is not None
            return inference.relative(slopes @ (target - values))

        negligible = 0.1 * min(self.tolerance, 1e-3) if self._share == 1 else 0.1 * _FAR
        cut_short = self._iterations >= _MAX_ITERATIONS or self._elapsed() > self.budget
        slopes = self._slopes
        if slopes is None or reach(inference.step(values, predicted, slopes)) > negligible:
            rough = self._far and not cut_short
            slopes = inference.sensitivities(predict, values, predicted if rough else None)
            self._slopes = None if rough else slopes
        while not cut_short and reach(target := inference.step(values, predicted, slopes, self._damping)) > negligible:
            self._far = reach(target) > _FAR
            if better := self._try(march, target, inference.objective(predicted)):
                self._march, self._iterations = better, self._iterations + 1
                self._damping = max(self._damping / 10, LEAST_DAMPING)
                self._slopes = self._slopes if reach(target) < 0.1 * _FAR else None
                self._adopt(better.loss, better.scales)
                return
            self._damping *= 4
        if not self.levels and self._look_further(march, predicted):
            self._damping, self._iterations, self._far, self._slopes = 0.1, 0, True, None
            self.inference = Inference(self._first[1], self._share)
            return
        self._far, self._damping = False, LEAST_DAMPING
        if self._slopes is None:
            return  # standard errors need accurate slopes, which the next step takes
        unsettled = np.abs(inference.step(values, predicted, slopes) - values)
        if self._report:
            unsettled += np.abs(values - list(self._report["unknowns"].values()))
        self._report, self._iterations = inference.report(values, predicted, slopes, unsettled), 0
        self._settled = not cut_short
        super()._complete(march)

    def _look_further(self, march: March, predicted: Array) -> bool:
        """Set up another fit if this one may be a false minimum.

        A wave that is out by half a period pulls the wrong way, and it is least out early on. So the second
        attempt fits the earliest measurements, then twice as many, and so on. The better attempt stands.
        """
        objective, in_time = self.inference.objective(predicted), self.seconds < self.budget / 2
        if self._share < 1:
            self._share = 2 * self._share if in_time else 1.0
            return True
        if self._rival is None and in_time and not self.inference.fits(predicted, _SUSPECT):
            self._rival, self._share, posed = (self.problem.values.tolist(), objective), _FIRST_SHARE, self._first
        elif self._rival is not None and self._rival[1] < objective:
            self._rival, posed = (self._rival[0], math.inf), self._pose(np.array(self._rival[0]))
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
            trial = self._again(march, loss, scales, adapt=self._far)
        except (RunError, np.linalg.LinAlgError):
            return None
        return trial if self.inference.objective(self._predicted(trial)) < objective else None

    def _conclude(self, reason: str) -> None:
        super()._conclude(reason)
        self.trial.verdict |= self._report

    def state_dict(self) -> dict[str, Any]:
        """As for a forward problem, with the state of the unknowns."""
        slopes = None if self._slopes is None else torch.tensor(self._slopes)
        own = (self.problem.values.tolist(), slopes, self._damping, self._iterations, self._far, self._report)
        return super().state_dict() | {"calibration": own, "attempt": (self._share, self._rival)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state."""
        values, slopes, self._damping, self._iterations, self._far, self._report = state_dict["calibration"]
        self._share, self._rival = state_dict["attempt"]
        self._slopes = None if slopes is None else slopes.numpy()
        self.inference = Inference(self._first[1], self._share)
        self._adopt(*self._pose(np.array(values)))
        super().load_state_dict(state_dict)
