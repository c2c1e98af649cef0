"""What a solver reports: how it ended, how large the error is likely to be, and what it learnt."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum, auto
from typing import Any

from .settings import Settings

UNTRUSTED = 0.1
"""An estimate above this leaves no digit certain."""


class Status(StrEnum):
    """How a run ended. Each is equal to its name in lower case, as `summary.json` has it.

    Attributes:
        CONVERGED: The estimated error is within the tolerance.
        TRAINED: The solver has no test of convergence. Judge the answer by its estimate.
        NO_SOLUTION: The run was stopped before its first solve was complete.
        UNFINISHED: The run was stopped early, and can be resumed.
        OUT_OF_TIME: The work that `effort` or `time_budget` allows is done, or too little is left for another level.
        OUT_OF_MEMORY: A finer basis would not fit in memory.
        STALLED: Refining has stopped helping.
        UNSTABLE: The scheme is unstable in a finer basis. The answer is that of the last level that was stable, if any.
        DIVERGED: The scheme is stable, yet the residual is too large to guide any refinement.
        INTERVALS_TOO_LONG: Space is resolved, but the given intervals leave too large an error.
        INCONSISTENT: The residual of a steady problem does not fall, so there may be no solution.
        TOO_SENSITIVE: The problem amplifies round-off past the tolerance.
    """

    CONVERGED = auto()
    TRAINED = auto()
    NO_SOLUTION = auto()
    UNFINISHED = auto()
    OUT_OF_TIME = auto()
    OUT_OF_MEMORY = auto()
    STALLED = auto()
    UNSTABLE = auto()
    DIVERGED = auto()
    INTERVALS_TOO_LONG = auto()
    INCONSISTENT = auto()
    TOO_SENSITIVE = auto()


_FAILED = (Status.NO_SOLUTION, Status.DIVERGED, Status.INCONSISTENT)
_MISSED = "NOT CONVERGED to the tolerance {s.tolerance:g}"
_MESSAGES = {
    Status.CONVERGED: "Converged to the tolerance {s.tolerance:g}.",
    Status.TRAINED: "",
    Status.NO_SOLUTION: "NO SOLUTION: stopped before the first solve was complete. Resume it, with enough effort.",
    Status.UNFINISHED: _MISSED + ": the run was stopped early. Resume it.",
    Status.OUT_OF_TIME: _MISSED + " within {s.limit}. Raise {s.limit_keys} and resume.",
    Status.OUT_OF_MEMORY: _MISSED + ": a finer basis would not fit in memory. The solution may have a singularity.",
    Status.STALLED: _MISSED + ": refining has stopped helping, through round-off or a singularity.",
    Status.UNSTABLE: _MISSED + ": the scheme is unstable in a finer basis. Add intervals, or choose 'radau'.",
    Status.DIVERGED: _MISSED + ": the residual grows without bound. Check the signs and the boundary conditions.",
    Status.INTERVALS_TOO_LONG: _MISSED + ": the given intervals are too long. Add more, or unset them.",
    Status.TOO_SENSITIVE: _MISSED + ": the problem amplifies errors too strongly.",
    Status.INCONSISTENT: "NOT CONVERGED: the residual does not fall as the basis is refined. The conditions may"
    " contradict each other, or there may be no steady state near the guess.",
}


@dataclass(frozen=True)
class Estimate:
    """Errors relative to the spread of the solution, for the worst field. A pressure in time is left out.

    Each is infinite if it is not known.

    Attributes:
        total: An indicator of the error, and not a bound.
        time: What the scheme would leave if the loss were zero.
        fit: The rest.
        later: The total without the start, where a jump in the data can spoil an answer that is soon right.
        bound: A true bound, if the theory gives one.
        inference: What `Result` says of any unknowns, by name, if they were assessed along with the error.
        data: For unknown functions, what the measurements leave open of the worst. It is part of the total.
        worst: For a family, the largest error of any member that was looked at. The others are over the whole range.
        peak: The error at the worst time, which is `peak_time`.
        monitors: For each monitor, the largest error of its value, in its own units.
    """

    total: float = math.inf
    time: float = math.inf
    fit: float = math.inf
    later: float = math.inf
    bound: float | None = None
    inference: dict[str, Any] = field(default_factory=dict)
    data: float | None = None
    worst: float | None = None
    peak: float | None = field(default=None, repr=False)
    peak_time: float | None = field(default=None, repr=False)
    monitors: dict[str, float] = field(default_factory=dict, repr=False)

    def of_a_member(self) -> Estimate:
        """What a family's estimate says of any one member."""
        worst = self.worst
        return self if worst is None else replace(self, total=worst, fit=worst, later=worst, worst=None)

    @property
    def improve(self) -> str:
        """Which part is the largest: time, fit or data."""
        if self.data is not None and self.data > max(self.time, self.fit):
            return "data"
        return "time" if self.time >= self.fit else "fit"


@dataclass(frozen=True)
class Result:
    """What can be said of a solution without the exact one. Every solution has one, as `solution.result`.

    Attributes:
        status: How the run ended.
        message: The status in words, with what to do about it.
        estimate: The estimated error.
        unknowns: The learnt value of each unknown.
        standard_errors: The standard error of each.
        undetermined: The unknowns that the measurements cannot determine.
        fits_data: Whether noise can explain the misfit to the measurements.
        data_misfit: That misfit, relative to the spread of the measurements.
        warnings: What is doubtful about the unknowns, the equations or the data.
        notes: What was done beyond solving the problem as it stands, such as capturing a shock.
        faults: What the checks that are independent of the solver have found wrong. Any of these ends all trust.
        reached: The time past which there is no answer, if the run did not get to the end.
        unresolved: Whether the residual has stopped falling, so that the error equation would be no guide either.
        functions: For each unknown function its relative `uncertainty`, the share of the places where it is used that
            are `uninformed`, and the tables behind `Solution.band`.

    Example:
        >>> result = solve(rod).result
        >>> result.status == "converged", result.trusted, result.estimate.total < 1e-4
        (True, True, True)
    """

    status: Status = Status.TRAINED
    message: str = ""
    estimate: Estimate = Estimate()
    unknowns: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    undetermined: list[str] = field(default_factory=list)
    fits_data: bool = True
    data_misfit: float | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    reached: float | None = None
    unresolved: bool = False
    functions: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, status: Status, settings: Settings, estimate: Estimate | None = None) -> Result:
        """The result with a status, and its message under these settings."""
        return cls(status, _MESSAGES[status].format(s=settings), estimate or Estimate())

    def with_unknowns(self, entries: Mapping[str, Any]) -> Result:
        """This result with what was inferred. An unknown function is part of the answer, and so is its error."""
        result, estimate = replace(self, **entries), self.estimate
        if not result.functions:
            return result
        data = max(each["uncertainty"] for each in result.functions.values())
        total, later = (math.hypot(error, data) for error in (estimate.total, estimate.later))
        return replace(result, estimate=replace(estimate, total=total, later=later, data=data))

    def ending_at(self, t: float) -> Result:
        """This result, for a run that got no further than a time."""
        return replace(self, message=f"{self.message} There is no answer past t = {t:g}.", reached=t)

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met. None if the solver does not test that."""
        return None if self.status is Status.TRAINED else self.status is Status.CONVERGED

    @property
    def failed(self) -> bool:
        """Whether the solver broke down or did not reach the end, so that no estimate can vouch for its answer."""
        return self.status in _FAILED or self.reached is not None

    @property
    def trusted(self) -> bool:
        """Whether the solve and all checks held, the estimate after the start is within 0.1, and unknowns are found."""
        sure = not self.failed and self.estimate.later <= UNTRUSTED and (self.estimate.worst or 0) <= UNTRUSTED
        return sure and self.fits_data and not (self.undetermined or self.faults)

    def doubts(self, loss: float = math.inf) -> list[str]:
        """The `warnings`, and those that the estimate calls for. A small `loss` is named, lest it reassure."""
        total, later = self.estimate.total, self.estimate.later
        if self.faults:
            return [*self.warnings, *(f"DO NOT TRUST this answer: {fault}" for fault in self.faults)]
        if not later <= UNTRUSTED:
            small = "the loss is small, yet " if loss < min(UNTRUSTED, total / 5) ** 2 else ""
            return [*self.warnings, f"DO NOT TRUST this answer: {small}its error may be over {UNTRUSTED:.0%}."]
        if self.failed:
            return [*self.warnings, "DO NOT TRUST this answer: the solve failed, whatever the estimate says."]
        if (self.estimate.worst or 0) > UNTRUSTED:
            doubt = f"DO NOT TRUST this answer: at some parameters its error may be over {UNTRUSTED:.0%}."
            return [*self.warnings, doubt]
        start = f"the initial data are poorly fitted. After the start the estimate is {later:.1e}."
        return [*self.warnings, start] if total > UNTRUSTED else list(self.warnings)

    @property
    def known_doubts(self) -> list[str]:
        """The doubts about a solver's own result, which may have left the estimate for later."""
        return self.doubts() if math.isfinite(self.estimate.total) or self.unresolved or self.failed else self.warnings

    def state(self) -> dict[str, Any]:
        """This result as plain data."""
        return asdict(self) | {"status": self.status.value}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Result:
        """The result whose `state` this is."""
        return replace(cls(**state), status=Status(state["status"]), estimate=Estimate(**state["estimate"]))
