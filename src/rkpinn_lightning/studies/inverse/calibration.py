"""The direct solve of an inverse problem: on each level, Levenberg–Marquardt on the unknowns.

The solution is eliminated, since for any values of the unknowns a pass through time gives it. So the
equations hold to the solver's accuracy, and no weight trades them against the measurements.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import RunError
from ...geometry.sobol import sobol
from ...language.variables import Array
from ...loss import OBSERVATIONS, Loss
from ...problem import Problem, Scales
from ...solvers.direct.levels import fresh_residual
from ...solvers.direct.march import March
from ...solvers.direct.solver import DirectSolver
from ...solvers.direct.stepping import AdaptiveSteps, GivenSteps
from ...solvers.result import Status
from ...spaces.expansion import Expansion
from .inference import LEAST_DAMPING, Inference

# These were chosen by trial on cases such as those of benchmarks/inverse.py. Shares are of the data's spread.
_MAX_ITERATIONS, _PATIENCE = 40, 8
_FIRST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 0.1, 10, 4
FAR = 0.03  # a step that changes the measured values by more than this share gets new intervals
_NEAR = 0.1 * FAR  # and one within this keeps its sensitivities
_NEGLIGIBLE, _LOOSEST = 0.1, 1e-3  # a step within this share of the tolerance, or of the loosest one, is not taken
_SEARCHING = 0.85  # of the time budget. The rest is for the standard errors
_ATTEMPTING = 0.5  # and no new attempt starts after this share
_SUSPECT = 0.1  # a misfit above this share may be a false minimum
_FIRST_SHARE = 2**-5  # of the measurements, with which the second attempt starts
_SCREENED, _REACH = 128, 10.0  # other guesses for ordinary differential equations, and their factor to either side
_RESTARTS = 3  # of those that are followed up, for each of two scores
_ROUGH_TARGET, _ROUGH_STEPS = 1e-2, 40  # of a pass that only screens a guess
_RESIDUAL_GROWTH, _UNRESOLVED = 10, 3e-3  # a residual that grows so much on a level, and past this, needs a finer basis


Attempt = tuple[list[float], float, bool]
"""A first guess, the share of the measurements that it starts on, and whether it starts on their running means."""


@dataclass
class _Search:
    """Where the search for the unknowns stands. All of it is plain data."""

    damping: float = _FIRST_DAMPING
    iterations: int = 0
    far: bool = True
    share: float = 1.0  # of the measurements that are being fitted
    summed: bool = False  # whether it is their running sums that are
    rival: tuple[list[float], float] | None = None  # a suspect fit, and its objective
    attempts: list[Attempt] = field(default_factory=list)  # that are yet to be made
    screened: bool = False  # whether other first guesses have been drawn
    found: bool = False  # whether the search has come to rest on some level
    residual: float = math.inf  # as this level began
    passes: int = 1  # through time, on this level
    pass_seconds: float = 0.0  # on the last level
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def preliminary(self) -> bool:
        """Whether the present fit only leads up to that of all the measurements."""
        return self.share < 1 or self.summed


class Calibration(DirectSolver):
    """After each level's pass through time, further steps move the unknowns until the measurements are fitted."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return bool(problem.unknowns)

    def start(self, network: str | nn.Module) -> Expansion:
        self._search, self.inference = _Search(), Inference(self.scales)
        self._posed: tuple[Loss, Scales] | None = None
        self._sensitivities: Array | None = None  # kept only while they are accurate and near the present values
        return super().start(network)

    def begin(self, average: Callable[[Tensor], Tensor] | None = None) -> None:
        if self.additions.start and self._posed is None:
            self._posed = self._pose(self.additions.start.unknowns)
        super().begin(average)

    @property
    def posed(self) -> tuple[Loss, Scales]:
        return self._posed or super().posed

    def _pose(self, values: Array) -> tuple[Loss, Scales]:
        scales = Scales(self.problem.given(values))
        return self.loss.given(values, self.loss.scales and scales), scales

    def _adopt(self, march: March) -> None:
        self._march, self._posed = march, march.posed

    def _again(self, march: March, loss: Loss, scales: Scales, adapt: bool = False) -> March:
        """A pass like `march` under another loss, on the same intervals unless it may `adapt` them."""
        self._search.passes += 1
        chooser = march.plan.controller
        knots, (old, new) = march.knots, (each.problem.features.time.ends for each in (march.posed[0], loss))
        if self.adaptive and len(old) == len(new) and (old != new).any():  # an unknown has moved a switch
            knots = np.interp(knots, old, new).tolist()
        controller = chooser.restarted() if adapt else GivenSteps(chooser.target, knots)
        again = March(loss, scales, march.plan._replace(controller=controller), device=self.device)
        again.begin(march.expansion if march.failed_at is None else None).finish()
        again.plan = again.plan if adapt else march.plan  # later passes and levels follow the one that chose the steps
        return again

    def _misfit(self, march: March) -> Array:
        misfit = self.loss.measurements.misfit(march.function())
        return self._running(misfit) if self._search.summed else misfit

    def _running(self, misfit: Array) -> Array:
        """Running means in time. By those, a peak at the wrong time is better than none, and is drawn into place."""
        order, sums = np.argsort(self.loss.measurements.data.t, kind="stable"), np.empty_like(misfit)
        sums[order] = np.nancumsum(misfit[order], axis=0) / np.maximum(np.isfinite(misfit).sum(axis=0), 1)
        return sums + 0 * misfit

    def _outgrown(self, march: March) -> bool:
        """Whether the unknowns have moved to where the basis fails. They would go on to make up for that failure."""
        if self._search.share < 1 or not self.problem.dim:
            return False
        search, residual = self._search, fresh_residual(march)
        search.residual = min(search.residual, residual)
        return residual > max(_RESIDUAL_GROWTH * search.residual, _UNRESOLVED)

    @property
    def _negligible(self) -> float:
        """The change in the measured values that is not worth a step."""
        return _NEAR if self._search.preliminary else _NEGLIGIBLE * min(self.settings.tolerance, _LOOSEST)

    @property
    def _exhausted(self) -> bool:
        """Whether the search has had all its steps on this level, or all its time."""
        return self._search.iterations >= _MAX_ITERATIONS or self.budget.spent() > _SEARCHING * self.budget.total

    def _logged_misfit(self, march: March) -> Array:
        misfit = self._misfit(march)
        self._terms[OBSERVATIONS] = float(np.nansum(self.loss.measurements.precision * misfit**2))
        return misfit

    def _judge_level(self, march: March, settled: bool) -> None:
        """End the search on this level, and judge it as any other."""
        search = self._search
        search.pass_seconds = (self.budget.spent() - self._level_began) / search.passes
        search.iterations, search.passes, search.residual = 0, 1, math.inf
        super()._close_level(march, settled=settled)

    def _close_level(self, march: March, settled: bool = True) -> None:
        """Take one step of the unknowns. If none is needed, judge the level."""
        search, inference, sensitivities = self._search, self.inference, self._sensitivities
        values, misfit = march.problem.values, self._logged_misfit(march)

        def misfit_at(near: Array) -> Array:
            return self._misfit(self._again(march, self.loss.given(near, march.posed[0].scales), march.posed[1]))

        def reach(target: Array) -> float:
            return inference.relative(cast(Array, sensitivities) @ (target - values))

        negligible, exhausted = self._negligible, self._exhausted
        cut_short = self._outgrown(march) or exhausted
        # Where there are other guesses to try, one that is getting nowhere is soon given up.
        lost = not (self.problem.dim or search.found) and search.iterations >= _PATIENCE
        if lost and (search.preliminary or self._is_suspect(misfit)) and self._look_further(march, misfit):
            return self._start_afresh()
        if sensitivities is None or reach(inference.step(values, misfit, sensitivities)) > negligible:
            rough = search.far and not cut_short
            sensitivities = inference.sensitivities(misfit_at, values, misfit if rough else None)
            self._sensitivities = None if rough else sensitivities
        while not cut_short:
            target = inference.step(values, misfit, sensitivities, search.damping)
            if (distance := reach(target)) <= negligible:
                break
            search.far = distance > FAR
            better = self._pass_at(march, target)
            if better and inference.objective(self._misfit(better)) < inference.objective(misfit):
                search.damping = max(search.damping / _DAMPING_FALL, LEAST_DAMPING)
                search.iterations += 1
                self._sensitivities = self._sensitivities if distance < _NEAR else None
                return self._adopt(better)
            search.damping *= _DAMPING_RISE
        if not search.found and (search.rival or not cut_short) and self._look_further(march, misfit):
            return self._start_afresh()
        search.far, search.found = cut_short, search.found or not cut_short
        search.damping = _FIRST_DAMPING if cut_short else LEAST_DAMPING
        if self._sensitivities is None:
            return None  # standard errors need accurate ones, which the next step takes
        unsettled = np.abs(inference.step(values, misfit, sensitivities) - values)
        if search.report:
            unsettled += np.abs(values - list(search.report["unknowns"].values()))
        search.report = inference.report(values, misfit, sensitivities, unsettled)
        self._sensitivities = None if cut_short else self._sensitivities
        return self._judge_level(march, settled=not cut_short)

    def _start_afresh(self) -> None:
        search = self._search
        search.damping, search.iterations, search.far, search.residual = _FIRST_DAMPING, 0, True, math.inf
        self.inference, self._sensitivities = Inference(self.scales, search.share), None

    def _look_further(self, march: March, misfit: Array) -> bool:
        """Set up another fit if this one may be a false minimum.

        A wave that is out by half a period pulls the wrong way, and it is least out early on. So the second
        attempt fits the earliest measurements, then twice as many, and so on. Where a pass is cheap, further attempts
        fit running means and start from other guesses. The best attempt stands.
        """
        search, objective, in_time = (
            self._search,
            self.inference.objective(misfit),
            self.budget.seconds < self.budget.total * _ATTEMPTING,
        )
        if search.preliminary:
            search.share, search.summed = min(1.0, 2 * search.share) if in_time else 1.0, False
            return True
        present, suspect = (march.problem.values.tolist(), objective), in_time and self._is_suspect(misfit)
        if suspect and search.rival is None:
            own = self.problem.values.tolist()
            search.attempts = [(own, 1.0, True)] * (not self.problem.dim) + [(own, _FIRST_SHARE, False)]
        elif suspect and not (search.attempts or search.screened or self.problem.dim):
            search.attempts, search.screened = self._screened(march), True
        if suspect and search.attempts:
            search.rival = min(search.rival or present, present, key=lambda fit: fit[1])
            values, search.share, search.summed = search.attempts.pop(0)
        elif search.rival is not None and search.rival[1] < objective:
            values, search.rival = search.rival[0], (search.rival[0], math.inf)
            search.attempts, search.screened = [], True
        else:
            return False
        first = values == self.problem.values.tolist()
        self._adopt(
            self._again(march, *((self.loss, self.scales) if first else self._pose(np.array(values))), adapt=True)
        )
        return True

    def _is_suspect(self, misfit: Array) -> bool:
        return bool(self.inference.faults(misfit, _SUSPECT))

    def _screened(self, march: March) -> list[Attempt]:
        """Attempts from the best few of many guesses around the user's, by their misfit and by its running means."""
        guess, (low, high) = self.problem.values, self.inference.bounds
        plain, summed = list[tuple[float, list[float]]](), list[tuple[float, list[float]]]()
        shares = sobol(_SCREENED, len(guess), [14])
        around = np.where(guess != 0, guess * _REACH ** (2 * shares - 1), self.scales.units * _REACH * (2 * shares - 1))
        with np.errstate(invalid="ignore"):
            within = np.where(np.isfinite(high - low), low + (high - low) * shares, np.clip(around, low, high))
        plan = march.plan._replace(controller=AdaptiveSteps(_ROUGH_TARGET, allowance=_ROUGH_STEPS))
        for values in np.where((low < around) & (around < high), around, within):
            if self.budget.spent() > _ATTEMPTING * self.budget.total:
                break
            with suppress(RunError, np.linalg.LinAlgError):
                misfit = self._misfit(
                    March(self.loss.given(values, self.loss.scales), self.scales, plan).begin().finish()
                )
                for scores, table in ((plain, misfit), (summed, self._running(misfit))):
                    scores.append((np.nan_to_num(self.inference.objective(table), nan=np.inf), values.tolist()))
        pairs = zip(sorted(summed), sorted(plain)[:_RESTARTS], strict=False)
        return [attempt for (_, a), (_, b) in pairs for attempt in ((a, 1.0, True), (b, 1.0, False))]

    def _pass_at(self, march: March, values: Array) -> March | None:
        """The pass at other values, unless it fails."""
        try:
            loss, scales = self._pose(values)
            if scales.ill_posed and not march.scales.ill_posed:
                return None
            return self._again(march, loss, scales, adapt=self._search.far)
        except (RunError, np.linalg.LinAlgError):
            return None

    def _forecast(self) -> tuple[float, float]:
        """A level's time says little of the next one's, which should need three passes and two for each unknown."""
        return self._search.pass_seconds * (3 + 2 * len(self.problem.unknowns)), self._least_cost_ratio

    def _conclude(self, status: Status) -> None:
        super()._conclude(status)
        warnings = self.result.warnings + self._search.report.get("warnings", [])
        self.result = self.result.with_unknowns(self._search.report | {"warnings": warnings})

    def logged_unknowns(self) -> Array:
        return self.posed[0].problem.values

    def state_dict(self) -> dict[str, Any]:
        sensitivities = None if self._sensitivities is None else torch.tensor(self._sensitivities)
        more = {"values": self.logged_unknowns().tolist(), "sensitivities": sensitivities}
        return super().state_dict() | more | {"search": asdict(self._search)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._sensitivities = None if state["sensitivities"] is None else state["sensitivities"].numpy()
        self._search, self._posed = _Search(**state["search"]), self._pose(np.array(state["values"]))
        self.inference = Inference(self.scales, self._search.share)
        super().load_state_dict(state)
