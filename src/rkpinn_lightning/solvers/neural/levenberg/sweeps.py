"""The policy: when a window has had enough, and what to try when it stops improving.

A sweep trains the windows in turn, each until its loss on fresh points meets a target. The first sweep also lays them
out. Each later one has a lower target, so there is an answer early, and it improves for as long as there is time.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from typing import Any

from .iteration import FIRST_DAMPING

# These were chosen by trial on the gallery's waves, which need the most windows.
_FIRST_TARGET = 1e-6
_FALL = 8.0  # of the target from one sweep to the next
_IMPATIENT = (2, 0.4)  # a window has stalled if so many steps leave this share of its loss; a split soon gains more
_PATIENT = (3, 0.7)  # the same if it cannot be split, and for whole sweeps
_FIRST_REMEDIES = 5  # for one window in the first sweep; it gets one in any other
_SPLIT_GAIN = 6.0  # a split that gains less is not repeated. Halving the time alone gives 2
_LOST = 100.0  # a new window that stalls so far above the target has not found the solution, and is split regardless
_WIDTH_GAIN = 1.5  # if widening gains less, the window is as good as it will get
_ROWS, _MORE_ROWS, _MOST_ROWS = 2.0, 1.3, 12.0  # residuals for each weight: at first, their growth, and at most
_OVERFIT = 3.0  # they grow if fresh points have so many times the loss of those that were fitted
_STARTED = 0.03  # of the initial misfit. To fit a jump much better, with no equation, makes it too sharp to evolve
_USUAL_STEPS = 5  # a window that takes fewer is followed by a longer one


class Action(Enum):
    """What to do with the present window."""

    TRAIN = auto()
    LEAVE = auto()
    SPLIT = auto()
    WIDEN = auto()


@dataclass
class Effort:
    """How a window is trained, and how that has gone.

    Attributes:
        damping: That of its next iteration.
        rows: The residuals for each weight.
        loss: Its last loss on fresh points.
        split_at: The loss at which it stalled, if the last remedy was to split it.
        widened_at: The same if it was to widen it.
        floor: A loss that is enough for it, if neither has helped, as at a jump in the data.
        remedies: How many it has had in this sweep.
        leeway: Its target over that of the sweep. This is small if what it gets wrong will grow.
    """

    damping: float = FIRST_DAMPING
    rows: float = _ROWS
    loss: float = math.inf
    split_at: float = math.inf
    widened_at: float = math.inf
    floor: float = 0.0
    remedies: int = 0
    leeway: float = 1.0

    def successor(self, loss: float) -> Effort:
        """The effort for a new window after this one, which starts with some loss."""
        return Effort(min(FIRST_DAMPING, loss), math.sqrt(self.rows * _ROWS))


def _gain(losses: list[float], steps: int) -> float:
    """The share of the loss that the last few steps have left, or 0 if there have been too few."""
    earlier = min(losses[:-steps], default=math.inf)
    return min(losses[-steps:], default=0.0) / earlier if earlier else 1.0


@dataclass
class Sweeps:
    """Where training stands.

    Attributes:
        efforts: One for each window.
        index: The window that is being trained.
        target: The loss at which it is left, but for its leeway.
        losses: Its losses on fresh points, since it was entered or last changed.
        fitted: Its loss on the points that it was last trained on.
        totals: The sum of the windows' losses, each over its leeway, after each complete sweep.
        starting: Whether the first network is still being fitted to the initial data alone.
    """

    efforts: list[Effort] = field(default_factory=lambda: [Effort()])
    index: int = 0
    target: float = _FIRST_TARGET
    losses: list[float] = field(default_factory=list)
    fitted: float = math.inf
    totals: list[float] = field(default_factory=list)
    starting: bool = False

    @property
    def effort(self) -> Effort:
        """That of the present window."""
        return self.efforts[self.index]

    @property
    def goal(self) -> float:
        """The present window's own target."""
        return self.target * self.effort.leeway

    def judge(self, loss: float, haste: float, splits: bool, widens: bool) -> Action:
        """What a loss on fresh points calls for. `haste` multiplies the target, and the rest say what is possible."""
        effort, losses, splits = self.effort, self.losses, splits and not self.starting
        effort.loss = loss
        losses.append(loss)
        target = max(self.goal * haste, effort.floor, _STARTED * losses[0] * self.starting)
        if loss <= target:
            return Action.LEAVE
        if loss > _OVERFIT * self.fitted and loss > losses[-2] / _OVERFIT:
            effort.rows = min(effort.rows * _MORE_ROWS, _MOST_ROWS)
        steps, share = _IMPATIENT if splits else _PATIENT
        gain = _gain(losses, steps)
        if gain < share or (gain < _PATIENT[1] and min(losses) * gain <= target):
            return Action.TRAIN
        lost = not self.totals and min(losses) > _LOST * target
        return self._remedy(min(losses), splits and (haste == 1 or lost), widens and haste == 1, lost)

    def _remedy(self, loss: float, splits: bool, widens: bool, lost: bool) -> Action:
        """Split while that pays. If halving the window's time did little, what it lacks is detail in space."""
        effort, action = self.effort, Action.LEAVE
        if loss > effort.widened_at / _WIDTH_GAIN:
            effort.floor = _WIDTH_GAIN * loss
        elif effort.remedies < (1 if self.totals else _FIRST_REMEDIES):
            if splits and (lost or loss < effort.split_at / _SPLIT_GAIN or (self.totals and not widens)):
                action, effort.split_at = Action.SPLIT, loss
            elif widens and (self.totals or self.starting):  # the first sweep must be quick
                action, effort.split_at = Action.WIDEN, math.inf
        effort.widened_at = loss if action is Action.WIDEN and not self.starting else math.inf
        effort.remedies += action is not Action.LEAVE
        return action

    def growth(self) -> float:
        """How much longer than the present window the next should be, by the steps that it took."""
        return 1.0 if self.effort.remedies else min(math.sqrt(max(_USUAL_STEPS / len(self.losses), 0.5)), 2.0)

    def enter(self, index: int) -> None:
        """Go to a window, or start afresh on one that has been changed."""
        self.index, self.losses, self.fitted = index, [], math.inf

    def close(self) -> None:
        """End a sweep, and aim lower in the next."""
        losses = [effort.loss / effort.leeway for effort in self.efforts]
        self.totals.append(sum(losses))
        self.target = min(self.target, max(losses)) / _FALL
        for effort in self.efforts:
            effort.remedies = 0
        self.enter(0)

    @property
    def stalled(self) -> bool:
        """Whether the last few sweeps have gained next to nothing."""
        return _gain(self.totals, _PATIENT[0]) >= _PATIENT[1]

    def state(self) -> dict[str, Any]:
        """All this as plain data."""
        return asdict(self)

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Sweeps:
        """The sweeps whose `state` this is."""
        efforts = [Effort(**effort) for effort in state["efforts"]]
        return cls(**{**state, "efforts": efforts, "index": range(len(efforts)).index(state["index"])})
