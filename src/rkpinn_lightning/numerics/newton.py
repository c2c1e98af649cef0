"""Newton's method, for every nonlinear solve and fit in the package.

A variant is a `LinearSolver`, which turns a point into a step, and a step rule, which says what to try when that step
is too bold. Gauss–Newton and Levenberg–Marquardt differ only in those two. A rule's `trials` are pairs of a damping and
the share of the step to take, in the order in which to try them. `accept` tells it that the last of them succeeded.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..work import check_work

Point = TypeVar("Point")
Change = TypeVar("Change")


class Step(NamedTuple, Generic[Change]):
    """The `change` that the linearised problem calls for. A `final` one ends the iteration, and is not tried."""

    change: Change
    final: bool = False


class Outcome(NamedTuple, Generic[Point, Change]):
    """The last point that was accepted, and the last step that was worked out."""

    at: Point
    step: Step[Change]


class LinearSolver(ABC, Generic[Point, Change]):
    """Solves the problem that is linearised at a point."""

    @abstractmethod
    def solve(self, at: Point, damping: float) -> Step[Change]:
        """The step from a point, with a multiple of the identity added to JᵀJ."""

    def update(self, at: Point, share: float) -> Point | None:
        """The point to go on from, or None to give up. A `share` of the last step led to `at`: 0 if it was rejected."""
        return at if share else None


@dataclass(frozen=True)
class LineSearch:
    """Backtracking: some `shares` of the undamped step are tried in turn. By default only the whole step is."""

    shares: tuple[float, ...] = (1.0,)

    def trials(self) -> Iterator[tuple[float, float]]:
        """Each share, with no damping."""
        return ((0.0, share) for share in self.shares)

    def accept(self) -> None:
        """Every search starts from the whole step."""


@dataclass
class Damping:
    """The rule of Levenberg and Marquardt: the damping's `value` rises after a failure, and falls after a success."""

    value: float
    rise: float
    fall: float
    least: float
    most: float = math.inf
    tries: int = 100

    def trials(self) -> Iterator[tuple[float, float]]:
        """The whole step, with ever more damping."""
        for _ in range(self.tries):
            yield self.value, 1.0
            self.value = min(self.value * self.rise, self.most)

    def accept(self) -> None:
        """Lower the damping for the next step."""
        self.value = max(self.value / self.fall, self.least)


def newton(
    at: Point,
    solver: LinearSolver[Point, Change],
    move: Callable[[Point, Change, float], Point | None],
    rule: LineSearch | Damping,
    most: int,
) -> Outcome[Point, Change]:
    """Take at `most` so many steps from a point, until the `solver` calls one final or gives up.

    `move` gives the point that a share of a change leads to, or None if that point is no better.
    """
    for _ in range(most):
        check_work()
        solved_for, taken = None, 0.0
        for damping, share in rule.trials():
            if damping != solved_for:
                step, solved_for = solver.solve(at, damping), damping
            if step.final:
                return Outcome(at, step)
            if (moved := move(at, step.change, share)) is not None:
                at, taken = moved, share
                rule.accept()
                break
        if (ready := solver.update(at, taken)) is None:
            break
        at = ready
    return Outcome(at, step)
