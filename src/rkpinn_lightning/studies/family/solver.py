"""The solver: scouts choose a discretisation, and rounds of passes in it feed a polynomial until that foresees them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ...geometry.sobol import sobol
from ...language.variables import Array
from ...loss import Batch
from ...problem.sections.families import corners
from ...schemes import TimeGrid
from ...solvers.direct import wording
from ...solvers.direct.solver import ExpansionSolver, as_tensors
from ...solvers.ranks import Ranks
from ...solvers.result import Estimate, Result, Status
from ...solvers.solver import Traits
from ...spaces.family import FamilyExpansion
from ...work import OutOfWork
from .members import Discretisation, Members, Scout, Snapshot
from .samples import Samples

Found = TypeVar("Found")

_SCOUT_SHARES = (1 / 16, 1 / 32, 1 / 64, 1 / 128)  # of the budget for one scout, by the number of parameters
_SCOUTING = 0.25  # of the budget: no more corners are scouted after this,
_STARTING_AGAIN = 0.5  # and no samples are given up after this
_ROUND_GROWTH, _LEAST_ROUND = 0.25, 4  # the new samples in a round, as a share of those so far and as a number
_JUDGED, _LEAST_JUDGED = 8, 3  # the fit's error is that on the last round, or on so many samples if that is more
_MOST_SAMPLES, _MOST_NUMBERS = 2000, 2**26  # a fit then takes half a minute; the shapes then take 512 MB
_NEGLIGIBLE = 1 / 30  # of the error aimed at: what the shapes may leave of a snapshot
_ROUGHEST = 1e-2  # the most that is aimed at, however poor the scouts are
_OUTWEIGHED = 1 / 3  # of the discretisation's error: a better fit than this gains nothing
_HARDER = 2.0  # a sample whose signs of an error are so many times those of any that was checked is checked too
_CORNER_SLACK = 10  # the error at a corner is usually two to five times that over the range
_STALL_ROUNDS, _STALL_AFTER = 6, 300  # the fit has stalled if so many rounds gain nothing, after so many samples
_NO_SAMPLE = "NO SOLUTION: the budget ran out before the first sample. Raise {} and resume."


@dataclass
class _Progress:
    """Where the work in the present discretisation stands. All of it is plain data."""

    goal: int  # the samples that are to have been drawn when this round ends
    began: float = 0.0  # in seconds
    drawn: int = 0
    fresh: int = 0  # the samples in this round
    published: int = 0  # the shapes that the trial function has
    suspect: tuple[list[float], Tensor, list[float]] | None = None  # the shares, values and signs of one to be checked
    checked: list[float] = field(default_factory=lambda: [0.0, 0.0])  # the largest signs of any that has been
    errors: list[float] = field(default_factory=list)  # that the discretisation leaves in each of those
    fits: list[float] = field(default_factory=list)  # the error of the fit, after each round
    worst: float = math.inf
    worst_at: Tensor | None = None  # in shares of the ranges
    swept: float = 1.0  # the error of the fit when its residual was last searched
    fit_work: float = 0.0


class FamilyStudy(ExpansionSolver):
    """Each sample is foreseen by the fit before it joins that, which gives an honest estimate over the whole range.

    The samples are Sobol points that crowd towards the ends of the ranges, as Chebyshev's do. The ranks share out all
    the solves, and each keeps the whole state. Nothing here sees the problem's exact solution.
    """

    traits = Traits("the direct solve", usual_work=240, shares_solves=True, log_every=1)  # within five minutes
    trial: FamilyExpansion

    def start(self, network: str | nn.Module) -> FamilyExpansion:
        self._count, self._lines, self._terms = len(self.problem.variables.parameters), list[str](), dict[str, float]()
        self._scout_afresh(self.budget.allowed * _SCOUT_SHARES[min(self._count, len(_SCOUT_SHARES)) - 1])
        self.trial = FamilyExpansion(self.problem.variables, self.given_grid, self.scales.offsets)
        self.result = Result.of(Status.NO_SOLUTION, self.settings)
        return self.trial

    def _scout_afresh(self, allowance: float) -> None:
        self._allowance, self._tolerance, self._scouts = allowance, self.settings.tolerance, list[Scout]()
        self._sample_afresh(None)

    def _sample_afresh(self, shared: Discretisation | None) -> None:
        self._shared, self._samples = shared, Samples()
        self._progress = _Progress(self._count + _LEAST_ROUND, self.budget.spent)

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        super().begin(ranks)
        self._members = Members(self.loss, self.settings, self.additions.start)

    def _spent(self) -> float:
        self.budget.agree(self.ranks.first)
        return self.budget.spent

    # A step

    @torch.no_grad()
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Scout some members, check one, or make a pass. After the last of a round, fit and judge."""
        progress = self._progress
        try:
            with self.budget.counting(1 - 2 * progress.fit_work / self.budget.allowed):
                if self._shared is None:
                    self._scout()
                elif progress.drawn < progress.goal:
                    self._sample(self._shared)
                elif progress.suspect:
                    self._check()
                else:
                    self._close_round()
        except OutOfWork:
            if progress.fresh:
                self._close_round(in_time=False)
            self._conclude(self._status() or Status.OUT_OF_TIME)
        self._spent()
        terms = self._terms or dict.fromkeys(self.loss.names, 0.0)
        return as_tensors(terms, self.ranks.device)

    def _each(self, solve: Callable[[Array], Found | Exception], points: Sequence[Array]) -> list[Found]:
        found = self.ranks.map(solve, points)
        for failure in (each for each in found if isinstance(each, Exception)):
            raise failure
        return [each for each in found if not isinstance(each, Exception)]

    def _scouts_at(self, points: Sequence[Array]) -> list[Scout]:
        return self._each(lambda shares: self._members.scout(shares, self._allowance), points)

    def _scout(self) -> None:
        """The middle comes first, and then corners in opposite pairs, for the hardest member is seldom elsewhere."""
        points = [np.full(self._count, 0.5), *corners(self._count)]
        self._scouts += self._scouts_at(points[len(self._scouts) :][: self.ranks.count])
        late = self._spent() - self._progress.began > _SCOUTING * (self.budget.allowed - self._progress.began)
        if len(self._scouts) == len(points) or (late and len(self._scouts) >= min(3, len(points))):
            self._sample_afresh(self._members.shared(self._scouts))

    def _sample(self, shared: Discretisation) -> None:
        """One pass on each rank."""
        progress, samples, members = self._progress, self._samples, self._members
        last, amplitudes = min(progress.goal, progress.drawn + self.ranks.count), torch.tensor(self.scales.amplitudes)
        points = list((1 - np.cos(np.pi * sobol(last, self._count, [16])[progress.drawn :])) / 2)
        snapshots: list[Snapshot] = self._each(lambda shares: members.snapshot(shares, shared), points)
        aim = max(self.settings.tolerance, min(_ROUGHEST, *(scout.estimate for scout in self._scouts)))
        for shares, snapshot in zip(points, snapshots, strict=True):
            if self._is_suspect(snapshot.signs):
                progress.suspect = shares.tolist(), snapshot.values, list(snapshot.signs)
            if snapshot.coefficients is not None:
                if progress.published:
                    samples.misses.append(members.distance(self._foreseen(shares), snapshot.values))
                size = float((snapshot.spread / amplitudes[members.survey.judged]).min())
                samples.add(shares, snapshot.coefficients / amplitudes, snapshot.spread, _NEGLIGIBLE * aim * size)
                progress.fresh, self._terms = progress.fresh + 1, snapshot.terms
        progress.drawn = last

    def _is_suspect(self, signs: Sequence[float]) -> bool:
        """Whether a sample is the hardest of its round so far, and far harder than any that has been checked."""
        progress, floor = self._progress, _NEGLIGIBLE**2 * self.settings.tolerance

        def hardness(signs: Sequence[float]) -> float:
            pairs = zip(signs, progress.checked, strict=True)
            return max(sign / max(seen, floor) if seen < math.inf else 0.0 for sign, seen in pairs)

        if progress.suspect:
            return hardness(signs) > hardness(progress.suspect[2])
        return hardness(signs) > _HARDER or not progress.errors

    def _foreseen(self, shares: Array) -> Tensor:
        member = self.function.at_parameters(self.problem.variables.parameters_at(shares))
        return torch.tensor(self._members.survey.of(member))

    def _check(self) -> None:
        """Solve the hardest sample in full. If the shared discretisation fails it, start again in one that does not."""
        progress = self._progress
        assert progress.suspect
        shares, values, signs = progress.suspect
        (scout,) = self._scouts_at([np.array(shares)])
        gap = self._gap(values, scout) if values.numel() else math.inf
        self._scouts.append(scout)
        progress.errors.append(max(gap, scout.estimate))
        progress.checked, progress.suspect = list(map(max, progress.checked, signs)), None
        helps = gap > max(self.settings.tolerance, _HARDER * scout.estimate)
        if helps and self._spent() < _STARTING_AGAIN * self.budget.allowed:
            finer = self._members.shared(self._scouts)
            if self._shared and finer.size != self._shared.size:
                self._sample_afresh(finer)

    def _gap(self, values: Tensor, scout: Scout) -> float:
        """The relative distance of some values from a scout's."""
        return self.ranks.first(
            float(self._samples.relative(self._members.distance(values, scout.values), scout.spread))
        )

    # The fit

    def _close_round(self, in_time: bool = True) -> None:
        progress, samples, shared = self._progress, self._samples, self._shared
        assert shared
        began, judged = self._spent(), min(max(progress.fresh, _JUDGED), len(samples.misses))
        progress.goal, progress.fresh = progress.drawn + max(_LEAST_ROUND, int(_ROUND_GROWTH * progress.drawn)), 0
        if not samples:
            return
        grid = TimeGrid(self.given_grid.scheme, shared.knots)
        self.trial.set_extra_state(samples.fit(shared.basis, grid, self.scales.amplitudes))
        progress.published, progress.fit_work = len(samples.shapes), self._spent() - began
        errors = self.ranks.first(samples.errors(judged) if judged >= _LEAST_JUDGED else np.full(1, math.inf))
        typical = float(np.sqrt(np.square(errors).mean()))
        # The samples may all have missed what happens in a corner, or in a narrow part of a range.
        if in_time and typical <= max(self.settings.tolerance, _ROUGHEST * progress.swept):
            worst = self.ranks.first(self._members.worst_residual(self.trial, grid, len(samples)))
            with suppress(OutOfWork):
                self._scouts, progress.swept = self._scouts + self._scouts_at([worst]), typical
        gaps = np.array([self._gap(self._foreseen(scout.shares.numpy()), scout) for scout in self._scouts])
        own = np.array([scout.estimate for scout in self._scouts])
        progress.fits.append(max(typical, float(np.nan_to_num(gaps - own).max()) / _CORNER_SLACK))
        places = [*(scout.shares for scout in self._scouts), *samples.shares[-len(errors) :]]
        progress.worst, progress.worst_at = float((seen := np.append(gaps + own, errors)).max()), places[seen.argmax()]
        size = f"{len(samples)} samples, {len(self.trial.degrees)} terms, {shared.basis.count} basis functions"
        self._lines.append(f"{size}, fit {progress.fits[-1]:.1e}, work {self.budget.spent:.0f}")
        self._decide()

    @property
    def _left_by_discretisation(self) -> float:
        progress = self._progress
        unchecked_failure = progress.suspect is not None and math.inf in progress.suspect[2]
        return math.inf if unchecked_failure else max(progress.errors, default=math.inf)

    def _status(self) -> Status | None:
        """Why no more samples in this discretisation are of use, if that is so."""
        fits, shapes, rest = self._progress.fits, self._samples.shapes, self._left_by_discretisation
        if not fits:
            return None
        if math.hypot(fits[-1], rest) <= self.settings.tolerance:
            return Status.CONVERGED
        if len(self._samples) >= _MOST_SAMPLES or (1 + _ROUND_GROWTH) * len(shapes) * shapes[0].numel() > _MOST_NUMBERS:
            return Status.OUT_OF_MEMORY
        earlier, recent = fits[:-_STALL_ROUNDS], fits[-_STALL_ROUNDS:]
        stuck = len(self._samples) > _STALL_AFTER and min(recent) > min(earlier, default=math.inf)
        return Status.STALLED if stuck or fits[-1] <= _OUTWEIGHED * rest < math.inf else None

    def _decide(self) -> None:
        """Go on or stop. If the discretisation limits the accuracy, the worst scout says why. More time may help."""
        status, left = self._status(), self.budget.allowed - self.budget.spent
        if status is Status.STALLED and self._progress.fits[-1] < self._left_by_discretisation:
            worst = max(self._scouts, key=lambda scout: scout.estimate)
            status = status if worst.status == Status.CONVERGED else Status(worst.status)
        affordable = left / max(self.budget.spent, 1e-9) / _HARDER
        self._conclude(status or Status.UNFINISHED)
        if status is Status.OUT_OF_TIME and affordable > 2 and self._allowance < left:
            self._start_again(self._allowance * affordable)

    def _start_again(self, allowance: float) -> None:
        """The present answer stands until there is a better."""
        self._scout_afresh(allowance)
        self._conclude(Status.UNFINISHED)

    def _conclude(self, status: Status) -> None:
        progress, self.finished = self._progress, status is not Status.UNFINISHED
        if not progress.fits:  # any answer is that of an earlier discretisation
            if self.result.status is not Status.NO_SOLUTION:
                self.result = replace(self.result, status=status, message=Result.of(status, self.settings).message)
            elif self.finished:
                self.result = replace(self.result, message=_NO_SAMPLE.format(self.settings.limit_keys))
            return
        total = math.hypot(progress.fits[-1], self._left_by_discretisation)
        estimate = Estimate(total, 0.0, total, total, worst=max(progress.worst, total))
        notes = next((scout.notes for scout in self._scouts if scout.notes), [])
        result = replace(Result.of(status, self.settings, estimate), notes=notes, unresolved=total == math.inf)
        warnings = next((scout.warnings for scout in self._scouts if scout.warnings), [])
        if self.finished and not (result.trusted or warnings) and progress.worst_at is not None:
            hardest = self.problem.member_at(progress.worst_at.numpy())
            warnings = [f"the largest error that was seen is with {hardest.setting}."]
        self.result = replace(result, warnings=warnings)

    # Reports and state

    def describe(self, steps: int | None) -> str:
        names = ", ".join(self.problem.variables.parameters)
        return wording.description(self, f"Direct solves (Gauss-Newton) and a sparse polynomial in {names}")

    def milestones(self) -> list[str]:
        return [f"round {number}: {line}" for number, line in enumerate(self._lines, start=1)]

    def advice(self, result: Result) -> str:
        if result.converged:
            return "lower model.tolerance"
        if result.status in (Status.INTERVALS_TOO_LONG, Status.UNSTABLE):
            return "raise model.intervals, or unset it"
        more = f"raise {self.settings.limit_keys} or trainer.devices, " * (
            result.status in (Status.OUT_OF_TIME, Status.UNFINISHED)
        )
        return f"{more}narrow the ranges under problem.vary, or try model.network: dgm"

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "scouting": [self._allowance, self._tolerance],
            "scouts": [list(scout) for scout in self._scouts],
            "shared": self._shared and self._shared.state(),
            "samples": self._samples.state(self._progress.published),
            "progress": asdict(self._progress),
            "lines": list(self._lines),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state. A tighter tolerance or a longer budget extends a finished run."""
        super().load_state_dict(state)
        self._allowance, self._tolerance = state["scouting"]
        self._scouts, self._lines = [Scout(*scout) for scout in state["scouts"]], list(state["lines"])
        self._shared = state["shared"] and Discretisation.restore(state["shared"])
        self._progress, self.finished = _Progress(**state["progress"]), False
        shapes = self.trial.coefficients.unflatten(2, (-1, len(self.problem.states))) / torch.tensor(
            self.scales.amplitudes
        )
        self._samples = Samples.restore(state["samples"], shapes[:, :, : self._progress.published])
        reachable = _HARDER * max(_NEGLIGIBLE * self._tolerance, min(self._tolerance, self._left_by_discretisation))
        if self.settings.tolerance < min(self._tolerance, reachable) and self.budget.spent < self.budget.allowed:
            self._start_again(self._allowance)
        elif self._progress.fits and not self._progress.fresh:
            self._decide()
        if not self.finished and self.budget.spent + 2 * self._progress.fit_work >= self.budget.allowed:
            self._conclude(Status.OUT_OF_TIME)
