"""Deciding when a time window has been trained enough, and what to try when its loss stops falling.

A sweep trains the windows in turn, each until its loss on fresh points meets a target. The first sweep also lays them
out. Each later one has a lower target, so there is an answer early, and it improves for as long as the budget lasts.
A sweep that is late relaxes its target, so that it still reaches the end of the time span.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from . import iteration


@dataclass(frozen=True)
class SweepPolicy:
    """Targets for the loss, and the response to a stall. Chosen by trial on the gallery's waves, in many windows."""

    first_target: float = 1e-6  # for each window's loss in the first sweep
    target_fall: float = 8.0  # the factor by which the target falls from one sweep to the next
    initial_fit: float = 0.03  # of the initial misfit. A jump that is fitted much better gets too sharp to evolve
    stall: tuple[int, float] = (3, 0.7)  # a loss has stalled if so many steps, or sweeps, leave this share of it
    stall_before_split: tuple[int, float] = (2, 0.4)  # a stricter test, since a split soon gains more than training
    first_adaptations: int = 5  # the most splits and widenings of a window in the first sweep. Later sweeps allow one
    split_gain: float = 6.0  # a split that lowers the loss by less is not repeated. Halving the time alone gives 2
    width_gain: float = 1.5  # if widening lowers the loss by less, the window is as good as it will get
    lost: float = 100.0  # a new window that stalls at so many times its target has not found the solution, and is split
    rows: float = 2.0  # the residuals for each weight, at first
    overfit: float = 3.0  # more rows are drawn if fresh points have so many times the loss of the fitted ones,
    row_growth: float = 1.3  # by this factor,
    most_rows: float = 12.0  # up to so many for each weight
    usual_steps: int = 5  # a window that takes fewer steps is followed by a longer one, and otherwise by a shorter
    length_ratios: tuple[float, float] = (math.sqrt(0.5), 2.0)  # the limits of a new window's length over the last's

    # The schedule of a sweep, in shares of the work that was left when it began. Chosen by trial on the gallery.
    first_schedule: tuple[float, float] = (0.2, 0.8)  # by which the first should leave the start, and reach the end
    later_schedule: tuple[float, float] = (0.4, 1.0)  # by which any later sweep should do so
    tenfold_delay: float = 0.03  # each such share behind the schedule relaxes the target tenfold,
    most_decades: float = 2.0  # up to so many times


POLICY = SweepPolicy()


class Action(Enum):
    """What to do with the present window."""

    TRAIN = auto()
    LEAVE = auto()
    SPLIT = auto()
    WIDEN = auto()


@dataclass
class WindowState:
    """How one time window is trained, and how that has gone.

    Attributes:
        damping: The damping for the window's next iteration.
        rows: The residuals for each weight.
        loss: The window's last loss on fresh points.
        split_at: The loss at which the window stalled, if it was then split.
        widened_at: The loss at which the window stalled, if its network was then widened.
        floor: A loss that is accepted since widening has not helped, as at a jump in the data.
        adaptations: The number of splits and widenings in this sweep.
        target_scale: The window's target over the sweep's. It is small if the window's errors will grow.
    """

    damping: float = field(default_factory=lambda: iteration.POLICY.first_damping)
    rows: float = field(default_factory=lambda: POLICY.rows)
    loss: float = math.inf
    split_at: float = math.inf
    widened_at: float = math.inf
    floor: float = 0.0
    adaptations: int = 0
    target_scale: float = 1.0

    def successor(self, loss: float) -> "WindowState":
        """The state of a new window that follows this one, and starts with some loss."""
        return WindowState(min(iteration.POLICY.first_damping, loss), math.sqrt(self.rows * POLICY.rows))


def _reduction(losses: list[float], steps: int) -> float:
    """The share of the loss that the last few steps have left, or 0 if there have been too few."""
    earlier = min(losses[:-steps], default=math.inf)
    return min(losses[-steps:], default=0.0) / earlier if earlier else 1.0


@dataclass
class Sweeps:
    """Where the training of all the time windows stands.

    Attributes:
        states: The state of each window.
        index: The number of the window that is being trained.
        target: The loss at which a window is left, before its `target_scale`.
        losses: The present window's losses on fresh points, since it was entered or last changed.
        fitted: The present window's loss on the points that it was last trained on.
        totals: The sum of the windows' losses, each over its `target_scale`, after each complete sweep.
        starting: Whether the first network is still being fitted to the initial data alone.
    """

    states: list[WindowState] = field(default_factory=lambda: [WindowState()])
    index: int = 0
    target: float = field(default_factory=lambda: POLICY.first_target)
    losses: list[float] = field(default_factory=list)
    fitted: float = math.inf
    totals: list[float] = field(default_factory=list)
    starting: bool = False

    @property
    def present(self) -> WindowState:
        """The state of the window that is being trained."""
        return self.states[self.index]

    @property
    def is_first(self) -> bool:
        """Whether no sweep is complete yet."""
        return not self.totals

    @property
    def window_target(self) -> float:
        """The target for the present window's loss."""
        return self.target * self.present.target_scale

    def decades_behind(self, used: float, reached: float) -> float:
        """The powers of ten by which to relax the target of a sweep that has `used` some share of its work.

        The present window ends at the share `reached` of the time span.
        """
        schedule = POLICY.first_schedule if self.is_first else POLICY.later_schedule
        due = schedule[0] / 2 if self.starting else np.interp(reached, [0, 1], schedule)
        return float(np.clip((used - due) / POLICY.tenfold_delay, 0, POLICY.most_decades))

    def judge(self, loss: float, target_multiplier: float, can_split: bool, can_widen: bool) -> Action:
        """The action that a loss on fresh points calls for. A sweep that is late has a `target_multiplier` above 1."""
        state, losses, can_split = self.present, self.losses, can_split and not self.starting
        state.loss = loss
        losses.append(loss)
        target = max(self.window_target * target_multiplier, state.floor)
        if self.starting:
            target = max(target, POLICY.initial_fit * losses[0])
        if loss <= target:
            return Action.LEAVE
        if loss > POLICY.overfit * self.fitted and loss > losses[-2] / POLICY.overfit:
            state.rows = min(state.rows * POLICY.row_growth, POLICY.most_rows)
        steps, share = POLICY.stall_before_split if can_split else POLICY.stall
        reduction, best = _reduction(losses, steps), min(losses)
        if reduction < share or (reduction < POLICY.stall[1] and best * reduction <= target):
            return Action.TRAIN
        lost, on_time = self.is_first and best > POLICY.lost * target, target_multiplier == 1
        return self._adaptation(best, can_split and (on_time or lost), can_widen and on_time, lost)

    def _adaptation(self, loss: float, can_split: bool, can_widen: bool, lost: bool) -> Action:
        """Split a stalled window while that pays. If halving its time did little, it lacks detail in space."""
        state, action = self.present, Action.LEAVE
        can_widen = can_widen and (self.starting or not self.is_first)  # the first sweep must be quick
        if loss > state.widened_at / POLICY.width_gain:
            state.floor = POLICY.width_gain * loss
        elif state.adaptations < (POLICY.first_adaptations if self.is_first else 1):
            if can_split and (lost or loss < state.split_at / POLICY.split_gain or not (self.is_first or can_widen)):
                action, state.split_at = Action.SPLIT, loss
            elif can_widen:
                action, state.split_at = Action.WIDEN, math.inf
        state.widened_at = loss if action is Action.WIDEN and not self.starting else math.inf
        if action is not Action.LEAVE:
            state.adaptations += 1
        return action

    def length_ratio(self) -> float:
        """The length of the next window over that of the present one, by the steps that this one took."""
        least, most = POLICY.length_ratios
        ratio = min(max(math.sqrt(POLICY.usual_steps / len(self.losses)), least), most)
        return 1.0 if self.present.adaptations else ratio

    def enter(self, index: int) -> None:
        """Go to a window, or start afresh on one that has been changed."""
        self.index, self.losses, self.fitted = index, [], math.inf

    def close(self) -> None:
        """End a sweep, and aim lower in the next."""
        losses = [state.loss / state.target_scale for state in self.states]
        self.totals.append(sum(losses))
        self.target = min(self.target, max(losses)) / POLICY.target_fall
        for state in self.states:
            state.adaptations = 0
        self.enter(0)

    @property
    def stalled(self) -> bool:
        """Whether the last few sweeps have gained next to nothing."""
        sweeps, share = POLICY.stall
        return _reduction(self.totals, sweeps) >= share

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """The sweeps that a saved `state`, as `asdict` gives it, describes."""
        states = [WindowState(**each) for each in state["states"]]
        return cls(**{**state, "states": states, "index": range(len(states)).index(state["index"])})
