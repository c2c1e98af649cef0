"""The seconds of a run, shared between the solver and the closing error estimate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..problem import Problem
from ..problem.sections.families import looked_at

_LATEST = 1.15  # of the budget: the estimate is then given up, so that the run still ends within 1.2 times it
_ESTIMATE_SECONDS = (0.75, 3.0)  # for each episode, in one dimension and in more. Usual on one core, for the generator
_MOST_KEPT = 0.2  # of the budget, for an estimate that has not been timed


@dataclass
class Budget:
    """`agreed` gives the ranks' mean of a number, so that they all read the same time.

    Attributes:
        total: The setting `time_budget`, or infinity.
        kept: The seconds that the closing estimate is expected to take.
        seconds: Those spent so far, in this run and in any that it resumes.
    """

    total: float
    kept: float = 0.0
    agreed: Callable[[float], float] = float
    seconds: float = 0.0
    _clock: float | None = None

    @classmethod
    def of(cls, problem: Problem, total: float | None, episodes: int, agreed: Callable[[float], float]) -> "Budget":
        """That of a new network. The estimate takes short steps at the start of each of the data's `episodes`."""
        total = total or math.inf
        members = len(looked_at(problem.variables)) if problem.variables.parameters else 1
        return cls(total, min(_ESTIMATE_SECONDS[problem.dim > 1] * episodes * members, _MOST_KEPT * total), agreed)

    def start(self) -> None:
        """Count from now."""
        self._clock = time.monotonic()

    def read(self) -> float:
        """Count the seconds since the last reading, and give them. All ranks must do this together."""
        before, self._clock = self._clock, time.monotonic()
        self.seconds += (passed := self.agreed(0.0 if before is None else self._clock - before))
        return passed

    def spent(self) -> float:
        """The seconds up to now."""
        self.read()
        return self.seconds

    @property
    def for_training(self) -> float:
        """The seconds that are left for it."""
        return self.total - self.kept - self.seconds

    @property
    def for_estimate(self) -> float:
        """The seconds that an estimate may take. There is no limit unless a run has started."""
        return math.inf if self._clock is None else _LATEST * self.total - self.seconds
