"""A family as a `Solver`: a reduced basis, with a polynomial in the parameters that is fitted to snapshots.

Pilot solves choose one discretisation for all members. Rounds of marches in it then add snapshots, until the polynomial
predicts the new ones well enough.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...geometry.sobol import sobol
from ...language import Array
from ...loss import Batch
from ...problem.sections.families import corners
from ...schemes import TimeGrid
from ...solvers import Estimate, Ranks, Result, Status
from ...solvers.direct.solver import ExpansionSolver, as_tensors
from ...solvers.solver import Traits
from ...spaces.expansion import FamilyExpansion
from ...work import OutOfWork, spend
from .members import Discretisation, Members, Pilot
from .samples import Samples

_NO_SAMPLE = "NO SOLUTION: the budget ran out before the first sample. Raise {} and resume."


@dataclass(frozen=True)
class FamilyPolicy:
    """How the budget is shared out, and when sampling ends. Chosen by trial on the gallery's families."""

    pilot_shares: tuple[float, ...] = (1 / 16, 1 / 32, 1 / 64, 1 / 128)  # of the budget for one pilot, by parameters
    piloting_share: float = 0.25  # of the budget: no more corners get a pilot solve after this,
    least_pilots: int = 3  # once there are so many
    restart_share: float = 0.5  # of the budget: after this, the samples are not given up for a finer discretisation
    restart_gain: float = 2.0  # the pilots are repeated if they can have so many times the work, with half to spare
    round_growth: float = 0.25  # the new samples in a round, as a share of those so far,
    least_round: int = 4  # and at least so many
    judged: int = 8  # the fit's error is taken on the last round, or on so many samples if that is more,
    least_judged: int = 3  # and is unknown on fewer than this
    most_samples: int = 2000  # a fit to so many takes half a minute
    most_numbers: int = 2**26  # in the shapes, which then take 512 MB
    negligible: float = 1 / 30  # of the error aimed at: what the shapes may leave of a snapshot
    roughest: float = 1e-2  # the largest error that is aimed at, however poor the pilot solves are
    search_gain: float = 1e-2  # the worst residual is sought whenever the fit's error has fallen to this share
    outweighed: float = 1 / 3  # of the discretisation's error: a better fit than this gains nothing
    harder: float = 2.0  # a sample gets a pilot solve if its indicators are so many times those of any that had one
    corner_slack: float = 10  # the error that a corner may have, over that in the range. It is usually two to five
    stall_rounds: int = 6  # the fit has stalled if so many rounds gain nothing,
    stall_after: int = 300  # after so many samples


POLICY = FamilyPolicy()


@dataclass
class _Progress:
    """Where the work in the present discretisation stands. All of it is plain data."""

    goal: int  # the samples that are to have been drawn when this round ends
    began: float = 0.0  # the work that had been done when this discretisation was chosen
    drawn: int = 0
    fresh: int = 0  # the samples in this round
    published: int = 0  # the shapes that the trial function has
    hardest: tuple[list[float], Tensor, list[float]] | None = None  # a sample to check: shares, values and indicators
    checked: list[float] = field(default_factory=lambda: [0.0, 0.0])  # the largest indicators of any checked sample
    errors: list[float] = field(default_factory=list)  # the discretisation's error in each checked sample
    fits: list[float] = field(default_factory=list)  # the error of the fit, after each round
    worst: float = math.inf  # the largest error that the last round saw,
    worst_at: Tensor | None = None  # and where, in shares of the ranges
    searched_at: float = 1.0  # the error of the fit when its worst residual was last sought
    fit_work: float = 0.0  # the work of the last fit


def _towards_the_ends(shares: Array) -> Array:
    """Even shares of a range, moved so that they have the density of Chebyshev's points."""
    return (1 - np.cos(np.pi * shares)) / 2


class FamilyStudy(ExpansionSolver):
    """Solves a family. Each sample is predicted before it is fitted, which gives an honest estimate over the range.

    The samples are Sobol points that crowd towards the ends of the ranges, as Chebyshev's do. The ranks share out all
    the solves, and each keeps the whole state. Nothing here sees the problem's exact solution.
    """

    traits = Traits("the direct solve", usual_work=270, shares_solves=True, log_every=1)  # about five minutes
    trial: FamilyExpansion

    def start(self, network: str | nn.Module) -> FamilyExpansion:
        self._count, self._lines, self._terms = len(self.problem.variables.parameters), list[str](), dict[str, float]()
        self._pilot_afresh(self.budget.allowed * POLICY.pilot_shares[: self._count][-1])
        self.trial = FamilyExpansion(self.problem.variables, self.given_grid, self.scales.offsets)
        self.result = Result.of(Status.NO_SOLUTION, self.settings)
        return self.trial

    def _pilot_afresh(self, pilot_work: float) -> None:
        """Drop all pilot solves and samples. Each new pilot solve gets so much work."""
        self._pilot_work, self._tolerance, self._pilots = pilot_work, self.settings.tolerance, list[Pilot]()
        self._sample_afresh(None)

    def _sample_afresh(self, shared: Discretisation | None) -> None:
        self._shared, self._samples = shared, Samples()
        self._progress = _Progress(self._count + POLICY.least_round, self.budget.spent)

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        super().begin(ranks)
        self._members = Members(self.loss, self.settings, self.additions.start)

    def _spent(self) -> float:
        """The work so far, by the first rank's count, which all ranks then take. They call this together."""
        self.budget.agree(self.ranks.first)
        return self.budget.spent

    # One step

    @torch.no_grad()
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Make some pilot solves, check a sample, or add one. After the last sample of a round, fit and judge."""
        progress = self._progress
        try:
            with self.budget.counting(1 - 2 * progress.fit_work / self.budget.allowed):
                if self._shared is None:
                    self._add_pilots()
                elif progress.drawn < progress.goal:
                    self._sample(self._shared)
                elif progress.hardest:
                    self._check()
                else:
                    self._close_round()
        except OutOfWork:
            if progress.fresh:
                with self.budget.counting(math.inf):
                    self._close_round(search=False)
            self._conclude(self._status() or Status.OUT_OF_TIME)
        self._spent()
        terms = self._terms or dict.fromkeys(self.loss.names, 0.0)
        return as_tensors(terms, self.ranks.device)

    def _pilots_at(self, points: Sequence[Array]) -> list[Pilot]:
        return self.ranks.map(lambda shares: self._members.pilot(shares, self._pilot_work), points)

    def _add_pilots(self) -> None:
        """One pilot solve on each rank: the middle, then opposite corners. The hardest member is seldom elsewhere."""
        points = [np.full(self._count, 0.5), *corners(self._count)]
        self._pilots += self._pilots_at(points[len(self._pilots) :][: self.ranks.count])
        taken = self._spent() - self._progress.began
        late = taken > POLICY.piloting_share * (self.budget.allowed - self._progress.began)
        if len(self._pilots) == len(points) or (late and len(self._pilots) >= min(POLICY.least_pilots, len(points))):
            self._sample_afresh(self._members.shared(self._pilots))

    def _sample(self, shared: Discretisation) -> None:
        """Add one snapshot from each rank."""
        progress, samples, members = self._progress, self._samples, self._members
        last, amplitudes = min(progress.goal, progress.drawn + self.ranks.count), torch.tensor(self.scales.amplitudes)
        points = list(_towards_the_ends(sobol(last, self._count, [16])[progress.drawn :]))
        snapshots = self.ranks.map(lambda shares: members.snapshot(shares, shared), points)
        aim = max(self.settings.tolerance, min(POLICY.roughest, *(pilot.estimate for pilot in self._pilots)))
        for shares, snapshot in zip(points, snapshots, strict=True):
            if self._is_hardest(snapshot.indicators):
                progress.hardest = shares.tolist(), snapshot.values, list(snapshot.indicators)
            if snapshot.coefficients is not None:
                if progress.published:
                    samples.prediction_errors.append(members.distance(self._predicted(shares), snapshot.values))
                size = float((snapshot.spread / amplitudes[members.survey.judged]).min())
                samples.add(shares, snapshot.coefficients / amplitudes, snapshot.spread, POLICY.negligible * aim * size)
                progress.fresh, self._terms = progress.fresh + 1, snapshot.terms
        progress.drawn = last

    def _is_hardest(self, indicators: Sequence[float]) -> bool:
        """Whether a sample is the hardest of its round so far, and far harder than any that has been checked."""
        progress, floor = self._progress, POLICY.negligible**2 * self.settings.tolerance

        def hardness(indicators: Sequence[float]) -> float:
            pairs = zip(indicators, progress.checked, strict=True)
            return max(new / max(seen, floor) if seen < math.inf else 0.0 for new, seen in pairs)

        if progress.hardest:
            return hardness(indicators) > hardness(progress.hardest[2])
        return hardness(indicators) > POLICY.harder or not progress.errors

    def _predicted(self, shares: Array) -> Tensor:
        """The fit's values for the member at some shares of the ranges."""
        spend(calls=1000, numbers=self.trial.coefficients.numel())
        member = self.function.at_parameters(self.problem.variables.parameters_at(shares))
        return torch.tensor(self._members.survey.of(member))

    def _check(self) -> None:
        """Give the hardest sample a pilot solve. If the shared discretisation fails it, start again in a finer one."""
        progress = self._progress
        assert progress.hardest
        shares, values, indicators = progress.hardest
        (pilot,) = self._pilots_at([np.array(shares)])
        gap = self._gap(values, pilot) if values.numel() else math.inf
        self._pilots.append(pilot)
        progress.errors.append(max(gap, pilot.estimate))
        progress.checked, progress.hardest = list(map(max, progress.checked, indicators)), None
        helps = gap > max(self.settings.tolerance, POLICY.harder * pilot.estimate)
        if helps and self._spent() < POLICY.restart_share * self.budget.allowed:
            finer = self._members.shared(self._pilots)
            if self._shared and finer.size != self._shared.size:
                self._sample_afresh(finer)

    def _gap(self, values: Tensor, pilot: Pilot) -> float:
        """The relative distance of some values from those of a pilot solve."""
        distance = self._members.distance(values, pilot.values)
        return self.ranks.first(float(self._samples.relative(distance, pilot.spread)))

    # The fit

    def _close_round(self, search: bool = True) -> None:
        """Fit the samples and judge the fit. A `search` for its worst residual may add a pilot solve."""
        progress, samples, shared = self._progress, self._samples, self._shared
        assert shared
        began, judged = self._spent(), min(max(progress.fresh, POLICY.judged), len(samples.prediction_errors))
        progress.goal = progress.drawn + max(POLICY.least_round, int(POLICY.round_growth * progress.drawn))
        progress.fresh = 0
        if not samples:
            return
        grid = TimeGrid(self.given_grid.scheme, shared.knots)
        self.trial.set_extra_state(samples.fit(shared.basis, grid, self.scales.amplitudes))
        progress.published, progress.fit_work = len(samples.shapes), self._spent() - began
        errors = self.ranks.first(samples.errors(judged) if judged >= POLICY.least_judged else np.full(1, math.inf))
        typical = float(np.sqrt(np.square(errors).mean()))
        # The samples may all have missed what happens in a corner, or in a narrow part of a range.
        if search and typical <= max(self.settings.tolerance, POLICY.search_gain * progress.searched_at):
            worst = self.ranks.first(self._members.worst_residual(self.trial, grid, len(samples)))
            with suppress(OutOfWork):
                self._pilots, progress.searched_at = self._pilots + self._pilots_at([worst]), typical
        gaps = np.array([self._gap(self._predicted(pilot.shares.numpy()), pilot) for pilot in self._pilots])
        own = np.array([pilot.estimate for pilot in self._pilots])
        progress.fits.append(max(typical, float(np.nan_to_num(gaps - own).max()) / POLICY.corner_slack))
        places = [*(pilot.shares for pilot in self._pilots), *samples.shares[-len(errors) :]]
        progress.worst, progress.worst_at = float((seen := np.append(gaps + own, errors)).max()), places[seen.argmax()]
        size = f"{len(samples)} samples, {len(self.trial.degrees)} terms, {shared.basis.count} basis functions"
        self._lines.append(f"{size}, fit {progress.fits[-1]:.1e}, work {self._spent():.0f}")
        self._decide()

    @property
    def _discretisation_error(self) -> float:
        """The largest error of the shared discretisation in any checked sample. Infinite if a march has failed."""
        progress = self._progress
        unchecked_failure = progress.hardest is not None and math.inf in progress.hardest[2]
        return math.inf if unchecked_failure else max(progress.errors, default=math.inf)

    def _status(self) -> Status | None:
        """Why no more samples in this discretisation are of use, if that is so."""
        fits, shapes, rest = self._progress.fits, self._samples.shapes, self._discretisation_error
        if not fits:
            return None
        if math.hypot(fits[-1], rest) <= self.settings.tolerance:
            return Status.CONVERGED
        numbers = (1 + POLICY.round_growth) * len(shapes) * shapes[0].numel()
        if len(self._samples) >= POLICY.most_samples or numbers > POLICY.most_numbers:
            return Status.OUT_OF_MEMORY
        earlier, recent = fits[: -POLICY.stall_rounds], fits[-POLICY.stall_rounds :]
        stuck = len(self._samples) > POLICY.stall_after and min(recent) > min(earlier, default=math.inf)
        return Status.STALLED if stuck or fits[-1] <= POLICY.outweighed * rest < math.inf else None

    def _decide(self) -> None:
        """Go on or stop. If the discretisation limits the accuracy, the worst pilot says why. More work may help."""
        status, left = self._status(), self.budget.allowed - self.budget.spent
        if status is Status.STALLED and self._progress.fits[-1] < self._discretisation_error:
            worst = max(self._pilots, key=lambda pilot: pilot.estimate)
            status = status if worst.status == Status.CONVERGED else Status(worst.status)
        affordable = left / max(self.budget.spent, 1e-9) / 2
        self._conclude(status or Status.UNFINISHED)
        if status is Status.OUT_OF_TIME and affordable > POLICY.restart_gain and self._pilot_work < left:
            self._start_again(self._pilot_work * affordable)

    def _start_again(self, pilot_work: float) -> None:
        """Begin with new pilot solves. The present answer stands until there is a better."""
        self._pilot_afresh(pilot_work)
        self._conclude(Status.UNFINISHED)

    def _conclude(self, status: Status) -> None:
        progress, self.finished = self._progress, status is not Status.UNFINISHED
        if not progress.fits:  # any answer is that of an earlier discretisation
            if self.result.status is not Status.NO_SOLUTION:
                self.result = replace(self.result, status=status, message=Result.of(status, self.settings).message)
            elif self.finished:
                self.result = replace(self.result, message=_NO_SAMPLE.format(self.settings.limit_keys))
            return
        total = math.hypot(progress.fits[-1], self._discretisation_error)
        estimate = Estimate(total, 0.0, total, total, worst=max(progress.worst, total))
        notes = next((pilot.notes for pilot in self._pilots if pilot.notes), [])
        result = replace(Result.of(status, self.settings, estimate), notes=notes, unresolved=total == math.inf)
        warnings = next((pilot.warnings for pilot in self._pilots if pilot.warnings), [])
        if self.finished and not (result.trusted or warnings) and progress.worst_at is not None:
            hardest = self.problem.member_at(progress.worst_at.numpy())
            warnings = [f"the largest error that was seen is with {hardest.setting}."]
        self.result = replace(result, warnings=warnings)

    # Reports and state

    def describe(self, steps: int | None) -> str:
        names = ", ".join(self.problem.variables.parameters)
        return self._description(f"Direct solves (Gauss-Newton) and a sparse polynomial in {names}")

    def milestones(self) -> list[str]:
        return [f"round {number}: {line}" for number, line in enumerate(self._lines, start=1)]

    def advice(self, result: Result) -> str:
        if result.converged:
            return "lower model.tolerance"
        if result.status in (Status.INTERVALS_TOO_LONG, Status.UNSTABLE):
            return "raise model.intervals, or unset it"
        short_of_work = result.status in (Status.OUT_OF_TIME, Status.UNFINISHED)
        more = f"raise {self.settings.limit_keys} or trainer.devices, " if short_of_work else ""
        return f"{more}narrow the ranges under problem.vary, or try model.network: dgm"

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "pilot_work": self._pilot_work,
            "tolerance": self._tolerance,
            "pilots": [list(pilot) for pilot in self._pilots],
            "shared": self._shared and self._shared.state(),
            "samples": self._samples.state(self._progress.published),
            "progress": asdict(self._progress),
            "lines": list(self._lines),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a larger budget extends a finished run."""
        super().load_state_dict(state)
        self._pilot_work, self._tolerance = state["pilot_work"], state["tolerance"]
        self._pilots, self._lines = [Pilot(*pilot) for pilot in state["pilots"]], list(state["lines"])
        self._shared = state["shared"] and Discretisation.restore(state["shared"])
        self._progress, self.finished = _Progress(**state["progress"]), False
        amplitudes = torch.tensor(self.scales.amplitudes)
        shapes = self.trial.coefficients.unflatten(2, (-1, len(amplitudes))) / amplitudes
        self._samples = Samples.restore(state["samples"], shapes[:, :, : self._progress.published])
        # A new tolerance that the discretisation does not leave room for needs new pilot solves.
        error = max(POLICY.negligible * self._tolerance, min(self._tolerance, self._discretisation_error))
        if self.settings.tolerance < min(self._tolerance, 2 * error) and self.budget.spent < self.budget.allowed:
            self._start_again(self._pilot_work)
        elif self._progress.fits and not self._progress.fresh:
            self._decide()
        if not self.finished and self.budget.spent + 2 * self._progress.fit_work >= self.budget.allowed:
            self._conclude(Status.OUT_OF_TIME)
