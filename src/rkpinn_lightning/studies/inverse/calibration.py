"""The search for unknown constants: Levenberg–Marquardt, with other attempts at a false minimum or a second fit."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any, cast

import numpy as np
from scipy.optimize import least_squares

from ...errors import RunError
from ...geometry.sobol import sobol
from ...language import Array
from ...numerics.newton import Damping, Step, newton
from ...solvers.direct.march import March
from ...solvers.direct.stepping import AdaptiveSteps, GivenSteps
from ...work import OutOfWork, limited, work_left
from .inference import LEAST_DAMPING, POLICY as INFERENCE, Inference
from .search import Attempt, Marches, Search, SearchPolicy, tangent_at_measurements


@dataclass(frozen=True)
class CalibrationPolicy(SearchPolicy):
    """The damping, and the further attempts. Chosen by trial on cases such as those of benchmarks/inverse.py."""

    first_damping: float = 0.1
    damping_rise: float = 4
    damping_fall: float = 10
    short_step: float = 3e-3  # a shorter one keeps the Jacobian, and ends a preliminary fit
    suspect_misfit: float = 0.1  # a misfit above this share of the spread may be a false minimum
    attempts_share: float = 0.5  # of the budget: no new attempt starts after this
    steps_per_attempt: int = 8  # without space, after which a fit that is still suspect is given up
    earliest_share: float = 2**-5  # of the measurements, with which the second attempt starts
    screened_guesses: int = 128  # are drawn without space, where a march is cheap,
    screened_range: float = 10.0  # within this factor of the user's guess,
    followed_guesses: int = 3  # and so many are followed up, for each of two scores
    screening_target: float = 1e-2  # the error in time of a march that only screens a guess
    screening_steps: int = 40  # and its allowance of steps


class Calibration(Search):
    """A change is the values that a step leads to, since a leap over orders of magnitude is not a sum."""

    policy: CalibrationPolicy = CalibrationPolicy()

    def __init__(self, marches: Marches) -> None:
        super().__init__(marches, self.policy.first_damping)
        self.marches_per_level = 3 + 2 * len(self.problem.unknowns)  # a few steps, and the Jacobian before and after

    @property
    def negligible(self) -> float:
        return self.policy.short_step if self.state.preliminary else super().negligible

    def misfit(self, march: March) -> Array:
        misfit = super().misfit(march)
        return self._cumulative(misfit) if self.state.summed else misfit

    def _cumulative(self, misfit: Array) -> Array:
        """The running sums in time, over the number of rows. Fitting these avoids cycle skipping."""
        order, sums = np.argsort(self.marches.loss.measurements.data.t, kind="stable"), np.empty_like(misfit)
        sums[order] = np.nancumsum(misfit[order], axis=0) / np.maximum(np.isfinite(misfit).sum(axis=0), 1)
        return sums + 0 * misfit

    # One step

    def step(self, march: March) -> March | None:
        state, inference, policy = self.state, self.inference, self.policy
        values, misfit, cut_short = march.problem.values, self.misfit(march), self.must_stop(march)
        # Where there are other guesses to try, one that is getting nowhere is soon given up.
        lost = not (self.problem.dim or state.found) and state.iterations >= policy.steps_per_attempt
        if lost and (state.preliminary or self._is_suspect(misfit)) and (other := self._next_attempt(march, misfit)):
            return other
        self._misfit, self._local = misfit, self.jacobian
        if self._local is None or not self.solve(march, LEAST_DAMPING).final:
            self._linearise(march, rough=state.far and not cut_short)
        if not cut_short:
            rule = Damping(state.damping, policy.damping_rise, policy.damping_fall, LEAST_DAMPING)
            better, state.damping = newton(march, self, self._move, rule, most=1).at, rule.value
            if better is not march:
                state.iterations += 1
                self.jacobian = self.jacobian if self._length < policy.short_step else None
                return better
        if not state.found and (state.rival or not cut_short) and (other := self._next_attempt(march, misfit)):
            return other
        state.far, state.found = cut_short, state.found or not cut_short
        state.damping = policy.first_damping if cut_short else LEAST_DAMPING
        if self.jacobian is None:
            return march  # standard errors need accurate derivatives, which the next step takes
        unsettled = np.abs(inference.step(values, misfit, self.jacobian) - values)
        if state.report:
            unsettled += np.abs(values - list(state.report["unknowns"].values()))
        report, self.settled = inference.report(values, misfit, self.jacobian, unsettled), not cut_short
        if self.settled and state.second is None:
            state.second = second_fit(march, inference, report)
        state.report = with_second_fit(report, state.second or [])
        self.jacobian = self.jacobian if self.settled else None
        return None

    def _linearise(self, march: March, rough: bool) -> None:
        """Find the Jacobian. A `rough` one may have one-sided differences and secants, and is then not kept."""
        marches, inference, (loss, scales) = self.marches, self.inference, march.posed
        columns = [column + 0 * self._misfit for column in np.moveaxis(tangent_at_measurements(march), 2, 0)]
        tables = map(self._cumulative, columns) if self.state.summed else columns
        known = np.array([table[inference.data.measured] for table in tables]).T
        marches.count += np.isfinite(known).all(axis=0).sum().item()  # a column costs about as much as a march

        def misfit_at(near: Array) -> Array:
            return self.misfit(marches.again(march, marches.loss.given(near, loss.scales), scales))

        self._local = inference.jacobian(misfit_at, march.problem.values, self._misfit if rough else None, known)
        self.jacobian = self._local if not rough or np.array_equal(self._local, known) else None

    def solve(self, at: March, damping: float) -> Step[Array]:
        jacobian, values = cast(Array, self._local), at.problem.values
        target = self.inference.step(values, self._misfit, jacobian, damping)
        self._length = self.inference.relative(jacobian @ (target - values))
        return Step(target, final=self._length <= self.negligible)

    def _move(self, at: March, target: Array, share: float) -> March | None:
        self.state.far, objective = self._length > self.policy.long_step, self.inference.objective
        trial = self.marches.at(at, target, adapt=self.state.far)
        return trial if trial and objective(self.misfit(trial)) < objective(self._misfit) else None

    # Other attempts

    @property
    def _may_attempt(self) -> bool:
        return self.budget.spent < self.policy.attempts_share * self.budget.allowed

    def _is_suspect(self, misfit: Array) -> bool:
        return bool(self.inference.faults(misfit, self.policy.suspect_misfit))

    def _next_attempt(self, march: March, misfit: Array) -> March | None:
        """The march from which another fit starts, if this one is preliminary or may be a false minimum.

        A wave that is out by half a period pulls the wrong way, and it is least out early on. So the second attempt
        fits the earliest measurements, then twice as many, and so on. Where a march is cheap, further attempts fit the
        cumulative misfit and start from other guesses. The best attempt stands.
        """
        state, marches = self.state, self.marches
        if state.preliminary:
            state.share, state.summed = min(1.0, 2 * state.share) if self._may_attempt else 1.0, False
        elif (values := self._next_guess(march, misfit)) is not None:
            posed = (marches.loss, marches.scales) if values == self.problem.values.tolist() else marches.pose(values)
            march = marches.again(march, *posed, adapt=True)
        else:
            return None
        state.damping, state.iterations, state.far, state.residual = self.policy.first_damping, 0, True, math.inf
        self.inference, self.jacobian = Inference(marches.scales, state.share), None
        return march

    def _next_guess(self, march: March, misfit: Array) -> list[float] | None:
        """The start of the next attempt; after the last, the best fit if that was an earlier one."""
        state, own = self.state, self.problem.values.tolist()
        present = march.problem.values.tolist(), self.inference.objective(misfit)
        if self._may_attempt and self._is_suspect(misfit):
            if state.rival is None:
                state.attempts = [] if self.problem.dim else [(own, 1.0, True)]
                state.attempts.append((own, self.policy.earliest_share, False))
            elif not (state.attempts or state.screened or self.problem.dim):
                state.attempts, state.screened = self._screened(march), True
            if state.attempts:
                state.rival = min(state.rival or present, present, key=lambda fit: fit[1])
                values, state.share, state.summed = state.attempts.pop(0)
                return values
        if state.rival is None or state.rival[1] >= present[1]:
            return None
        state.rival, state.attempts, state.screened = (state.rival[0], math.inf), [], True
        return state.rival[0]

    def _screened(self, march: March) -> list[Attempt]:
        """Attempts from the best few of many guesses around the user's, by their plain and their cumulative misfit."""
        guess, (low, high), policy = self.problem.values, self.inference.bounds, self.policy
        loss, scales, reach = self.marches.loss, self.marches.scales, policy.screened_range
        plain, summed = list[tuple[float, list[float]]](), list[tuple[float, list[float]]]()
        shares = sobol(policy.screened_guesses, len(guess), [14])
        around = np.where(guess != 0, guess * reach ** (2 * shares - 1), scales.units * reach * (2 * shares - 1))
        with np.errstate(invalid="ignore"):
            within = np.where(np.isfinite(high - low), low + (high - low) * shares, np.clip(around, low, high))
        plan = march.plan._replace(controller=AdaptiveSteps(policy.screening_target, allowance=policy.screening_steps))
        for values in np.where((low < around) & (around < high), around, within):
            if not self._may_attempt:
                break
            with suppress(RunError, np.linalg.LinAlgError):
                misfit = self.misfit(March(loss.given(values, loss.scales), scales, plan).begin().finish())
                for scores, table in ((plain, misfit), (summed, self._cumulative(misfit))):
                    scores.append((np.nan_to_num(self.inference.objective(table), nan=np.inf), values.tolist()))
        pairs = zip(sorted(summed), sorted(plain)[: policy.followed_guesses], strict=False)
        return [attempt for (_, a), (_, b) in pairs for attempt in ((a, 1.0, True), (b, 1.0, False))]


@dataclass(frozen=True)
class RivalPolicy:
    """How far the search goes. Chosen by trial on chains of decay, and on the cases of benchmarks/inverse.py."""

    starts: int = 2  # for each constant, and as many more
    reach: float = 10  # the factor around the fit, within which they lie
    steps: int = 25  # from each
    work: tuple[float, float] = (10, 0.2)  # the most for all, and the most as a share of what is left
    least_noise: float = 2e-4  # of the spread: a coarse march cannot tell fits apart by less
    distinct: float = 0.03  # the change of a logarithm that makes another fit


RIVALS = RivalPolicy()


def with_second_fit(report: dict[str, Any], second: Sequence[float]) -> dict[str, Any]:
    """A report that says so if a `second` set of constants fits as well. Their errors then reach to it."""
    if not second:
        return report
    others = dict(zip(report["unknowns"], second, strict=True))
    gaps = {name: abs(others[name] - value) for name, value in report["unknowns"].items()}
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in others.items())
    return report | {
        "standard_errors": {name: max(error, gaps[name]) for name, error in report["standard_errors"].items()},
        "undetermined": [name for name, gap in gaps.items() if gap > RIVALS.distinct / 2 * abs(others[name])],
        "warnings": [*report["warnings"], f"{listed} fit the data as well. Bounds can choose between the two fits."],
    }


def second_fit(march: March, inference: Inference, report: dict[str, Any]) -> list[float]:
    """Any other constants, of the same signs, that fit as well as those of a march do, with a worse fit in between."""
    if report["undetermined"] or not report["fits_data"]:
        return []
    (loss, scales), values = march.posed, march.problem.values
    plan = march.plan._replace(controller=GivenSteps(RIVALS.least_noise, march.knots))
    misfit, noise = inference.with_noise(loss.measurements.misfit(march.function()))
    noise = np.maximum(noise, RIVALS.least_noise * inference.spread)

    def residuals(logarithms: Array) -> Array:
        other = loss.given(np.clip(values * np.exp(logarithms), *inference.bounds), loss.scales)
        with suppress(RunError, np.linalg.LinAlgError):
            table = loss.measurements.misfit(March(other, scales, plan).begin(march.expansion).finish().function())
            return np.asarray(np.clip(table[inference.data.measured] / noise, -1e20, 1e20))
        return np.full(len(noise), 1e20)

    good = np.square(misfit / noise).sum() + INFERENCE.significant
    starts = np.log(RIVALS.reach) * (2 * sobol(RIVALS.starts * (1 + len(values)), len(values), [21]) - 1)
    for i, j in combinations(np.flatnonzero(values), 2):  # rates often fit as well with their places exchanged
        starts = np.vstack([np.log(abs(values[j] / values[i])) * np.subtract(*np.eye(len(values))[[i, j]]), starts])
    with suppress(OutOfWork), limited(min(RIVALS.work[0], RIVALS.work[1] * work_left())):
        for start in starts:
            fit = least_squares(residuals, start, diff_step=1e-3, xtol=1e-3, ftol=1e-3, max_nfev=RIVALS.steps)
            other = 2 * fit.cost < good and np.abs(fit.x).max() > RIVALS.distinct
            if other and np.square(residuals(fit.x / 2)).sum() > good:
                return np.clip(values * np.exp(fit.x), *inference.bounds).tolist()  # type: ignore[no-any-return]
    return []
