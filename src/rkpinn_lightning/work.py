"""Counted work, which limits and steers a run in place of the clock.

Each kernel says what it has done by calling `spend`. A count depends only on the sizes of arrays, so a run makes the
same decisions however fast or busy its machine is. One unit of work is about a second on one current core.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# In units of work. `benchmarks/effort.py` compares the counts that they give with measured times.
_CALL = 4e-6  # the overhead of one operation on small arrays
_NUMBER = 1e-9  # reading, changing and writing one number
_PRODUCT = 5e-11  # one multiplication and addition in a product of dense matrices

OVERRUN = 1.15
"""The share of a budget by which the closing error estimate must end, so that a run ends within 1.2 times it."""

_LOOKS = 20  # at the clock within a time budget. One of them falls at `OVERRUN`
_TRUSTED_AFTER = 0.1  # of a time budget: the measured speed then outweighs the nominal one, of a unit a second


class OutOfWork(Exception):
    """The work that was allowed has been done."""


class Budget:
    """The work that a run may do, and the work that it has `spent`.

    A time budget is kept by turning it into work. Now and then the clock is read, and the work allowed becomes what the
    speed so far suggests will fit. Each such revision joins the `schedule`. No decision sees the clock in any other
    way, so a run that is given the same schedule repeats itself exactly.

    Args:
        ceiling: The most work, whatever the clock says.
        seconds: The time budget, if there is one.
        schedule: In place of the clock, pairs of the work spent and the work allowed from then on.

    Attributes:
        reserve: The work that is set aside for closing the run.
        elapsed: The seconds so far, in this run and in any that it resumes.
    """

    def __init__(
        self, ceiling: float = math.inf, seconds: float = math.inf, schedule: Sequence[Sequence[float]] = ()
    ) -> None:
        self.ceiling, self.seconds = ceiling, math.inf if schedule else seconds
        self.schedule = [list(pair) for pair in schedule] or [[0.0, seconds]]
        self.spent = self.reserve = self.elapsed = self._next_look = 0.0
        self._last_reading: float | None = None

    @property
    def allowed(self) -> float:
        """The work that the whole run may do, as far as is known now."""
        return min(self.ceiling, next((work for at, work in reversed(self.schedule) if at <= self.spent), math.inf))

    @property
    def left(self) -> float:
        """The work that remains, less the reserve."""
        return self.allowed - self.reserve - self.spent

    def start(self) -> None:
        """Count seconds from now."""
        self._last_reading = time.monotonic()

    def add(self, work: float) -> None:
        """Count some work as done."""
        self.spent += work
        if self._last_reading is not None:
            before, self._last_reading = self._last_reading, time.monotonic()
            self.elapsed += self._last_reading - before
            if self.seconds < math.inf and self.elapsed >= self._next_look:
                self._revise()

    def _revise(self) -> None:
        if self.elapsed < self.seconds:
            prior = _TRUSTED_AFTER * self.seconds
            allowed = self.spent + (self.seconds - self.elapsed) * (self.spent + prior) / (self.elapsed + prior)
        else:
            allowed = self.spent * self.seconds / self.elapsed
        self.schedule.append([self.spent, allowed])
        looks = math.floor(_LOOKS * self.elapsed / self.seconds) + 1
        self._next_look = looks * self.seconds / _LOOKS if self.elapsed < OVERRUN * self.seconds else math.inf

    @contextmanager
    def counting(self, share: float = 1.0) -> Iterator[None]:
        """Within this, work is added to the budget, and `check_work` raises once a share of it is spent."""
        token = _LIMITS.set(_LIMITS.get({}) | {self: share})
        try:
            yield
        finally:
            _LIMITS.reset(token)

    def remainder(self) -> tuple[float, float]:
        """The seconds and the work that are left for an estimate after the run. Before a run there is no limit."""
        if self._last_reading is None:
            return math.inf, math.inf
        return OVERRUN * self.seconds - self.elapsed, OVERRUN * self.ceiling - self.spent

    def agree(self, first: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        """Take the count of the `first` rank, so that all the ranks decide alike. They must call this together."""
        vars(self).update(first(self.state()))

    def state(self) -> dict[str, Any]:
        """What has been counted, as plain data."""
        return {"spent": self.spent, "reserve": self.reserve, "elapsed": self.elapsed, "schedule": list(self.schedule)}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Count on from a `state`, under this budget's own limits."""
        self.spent, self.reserve, self.elapsed = state["spent"], state["reserve"], state["elapsed"]
        if self.seconds < math.inf:
            self.schedule = list(state["schedule"])
            self._revise()


_LIMITS: ContextVar[dict[Budget, float]] = ContextVar("limits")  # each budget that is counting, with its share


def cost(calls: float = 0, numbers: float = 0, products: float = 0) -> float:
    """The work of so many operations on arrays, numbers that they go through, and multiplications in dense products."""
    return calls * _CALL + numbers * _NUMBER + products * _PRODUCT


def spend(calls: float = 0, numbers: float = 0, products: float = 0) -> None:
    """Add the `cost` of some work to every budget that is counting."""
    for budget in _LIMITS.get({}):
        budget.add(cost(calls, numbers, products))


def work_left() -> float:
    """The work that may be done before `check_work` raises."""
    return min((share * budget.allowed - budget.spent for budget, share in _LIMITS.get({}).items()), default=math.inf)


def check_work() -> None:
    """Raise OutOfWork if any budget that is counting is spent. Call it wherever it is safe to stop."""
    if work_left() <= 0:
        raise OutOfWork


@contextmanager
def limited(work: float, seconds: float = math.inf) -> Iterator[None]:
    """Within this, `check_work` raises after so much more work, or so many seconds."""
    budget = Budget(work, seconds) if seconds > 0 else Budget(0.0)
    budget.start()
    with budget.counting():
        yield
