"""Step controllers: how a march through time chooses its intervals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ...language import Array
from ...loss import Loss
from ...problem import ROUND_OFF

_MOST_HALVINGS = 64  # of the first step. Chemical kinetics, and a span far longer than a decay, need so many
_LEAST_STEP = 1e-12  # of the time itself: a shorter step would be lost in rounding
EPSILON = 1e-15  # a few units in the last place
SHORTFALL = 2e-11  # of a step that ends at a break: the most that rounding its size takes off it


@dataclass(frozen=True)
class StepPolicy:
    """How adaptive steps are halved and doubled. The values were chosen by trial on the gallery."""

    halvings_at_once: int = 3
    doubling_margin: float = 0.7  # a step is doubled if its error would still be within this share of the target
    most_failures: float = 20  # of Newton's method in a march, after which shorter steps are taken not to help it
    bases: tuple[int, ...] = (8, 10, 12)  # of the number of steps, so that one level's differ from the last one's
    least_shortening: float = 4 / 3  # of the steps from level to level, so that their change shows the error in time
    allowance: int = 200  # the least number of steps after which the target gives way
    allowance_growth: int = 3  # the allowance of a later level, as a multiple of the last one's steps
    steps_per_feature: int = 30  # further steps for each jump or peak: about those that it takes to double up again
    stretch: float = 1e-3  # a step grows by up to this share, rather than leave so little before a break


POLICY = StepPolicy()


class Amplification(NamedTuple):
    """What became of errors in a march, at each of its `knots`. By default, none grew.

    Attributes:
        logarithms: For each state, the logarithms of the factors by which its errors are weighted.
        rates: The modulus |λ| of the rate of the fastest growing mode, which a long step would damp.
        round_off: The error that round-off grows to.
        since: The time from which the amplified round-off exceeds the tolerance, if it does.
    """

    knots: Sequence[float] = (0.0,)
    logarithms: Sequence[Sequence[float]] = ((0.0,),)
    rates: Sequence[float] = (0.0,)
    round_off: float = 0.0
    since: float | None = None

    def factors(self, t: float) -> Array:
        """By how much more the error of each state counts at a time."""
        return np.exp([np.interp(t, self.knots, each) for each in self.logarithms])

    def growth(self, start: float, size: float) -> float:
        """About |λk|, for a step k and the rate λ of the fastest growing mode."""
        return size * float(np.interp(start + size * np.array([0.2, 0.8]), self.knots, self.rates).mean())


@dataclass
class StepController(ABC):
    """Chooses each step, given the `knots` so far. `target` is the error in time that a step aims at."""

    target: float
    failures = 0  # of Newton's method, that made it shorten a step

    @abstractmethod
    def start(self, loss: Loss) -> Self:
        """Get ready for a march on a loss."""

    @abstractmethod
    def propose(self, knots: Sequence[float]) -> float:
        """The step size to try."""

    @abstractmethod
    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float | None:
        """The end of the step that was tried, or None if another is to be tried."""

    def restarted(self) -> Self:
        """The controller for another march like this one."""
        return replace(self)

    def following(self, target: float, steps: int, fewest: float) -> Self:
        """The controller for the next level, after a march of so many `steps`. It takes at least the `fewest`."""
        return replace(self, target=target)


@dataclass
class GivenSteps(StepController):
    """Takes the steps between given `knots`."""

    knots: list[float]

    def start(self, loss: Loss) -> Self:
        # Sizes that differ by round-off are made equal, so that they share a factor.
        sizes, which = np.unique(np.diff(self.knots), return_inverse=True)
        distinct = np.append(True, np.diff(sizes) > 1e-11 * sizes[1:])
        self._sizes = sizes[distinct][np.cumsum(distinct) - 1][which]
        return self

    def size_of(self, number: int) -> float:
        """The size of the interval with some number."""
        return float(self._sizes[number])

    def propose(self, knots: Sequence[float]) -> float:
        return self.size_of(len(knots) - 1)

    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float:
        return self.knots[len(knots)]


@dataclass
class AdaptiveSteps(StepController):
    """Halves and doubles the step, which is the time span over `base` · 2^`depth`: few sizes, so few factors.

    Past `allowance` steps the target gives way, so that a march in too coarse a basis still ends soon. `ticks` counts
    the time in the shortest possible steps, of the depth `finest`, so it is exact. The count starts again wherever the
    data jump, which is always the end of a step.
    """

    base: int = POLICY.bases[0]
    depth: int = 0
    allowance: int = field(default_factory=lambda: POLICY.allowance)  # read late, so that a benchmark can change it
    ticks: int = 0
    first_depth: int = 0
    failures: int = 0
    least_depth: int = 0
    origin: float | None = None
    finest: int = _MOST_HALVINGS

    def start(self, loss: Loss) -> Self:
        self._time, self._order = loss.problem.features.time, loss.scheme.stages + 1
        self._duration, self.origin = loss.problem.duration, loss.problem.start if self.origin is None else self.origin
        self._in_a_row = 0
        self._most = self.allowance + POLICY.steps_per_feature * (len(self._time.knots()) - 2)
        return self

    def _may_shorten(self, knots: Sequence[float]) -> bool:
        seen = self._next(knots)[0] > _LEAST_STEP * abs(knots[-1])
        return self.depth < self.finest and len(knots) < 2 * self._most and seen

    def _next(self, knots: Sequence[float]) -> tuple[float, float]:
        """The size and the end of a step at the present depth."""
        ends, size = self._time.ends, self._duration / (self.base << self.depth)
        ticks, stop = self.ticks + (1 << (self.finest - self.depth)), ends[np.searchsorted(ends, knots[-1], "right")]
        end = cast(float, self.origin) + self._duration * (ticks / (self.base << self.finest))
        if end < stop - POLICY.stretch * size:
            return size, end
        # What is left before a break is rounded, so that pulses which repeat share their factors. It is rounded down,
        # or the last node would see the data beyond the break.
        left = float(stop - knots[-1])
        whole = abs(left - size) < ROUND_OFF / 4 * np.abs(self._time.limits).max()
        return size if whole else float(f"{left * (1 - SHORTFALL / 2):.11e}"), float(stop)

    def propose(self, knots: Sequence[float]) -> float:
        while self.depth < self.finest and not self._time.allows(knots[-1], self._next(knots)[1]):
            self.depth += 1
        return self._next(knots)[0]

    def judge(self, knots: Sequence[float], error: float, converged: bool) -> float | None:
        order, (size, end) = self._order, self._next(knots)
        target = self.target * max(1.0, len(knots) / self._most) ** (2 * order)
        if self._may_shorten(knots) and not (error <= target and (converged or self.failures > POLICY.most_failures)):
            self.failures, self._in_a_row = (self.failures, 0) if converged else (self.failures + 1, self._in_a_row + 1)
            halvings = math.ceil(math.log2(error / target) / order) if target < error < math.inf else 1
            halvings = max(halvings, self._in_a_row)
            # A step that was cut short counts as deeper.
            tried = math.floor(math.log2(self._duration / self.base / size) + POLICY.stretch)
            self.depth = min(self.finest, max(self.depth, tried) + min(halvings, POLICY.halvings_at_once))
            return None
        self._in_a_row = 0
        self.first_depth = self.first_depth if len(knots) > 1 else self.depth
        self.ticks += (ticks := 1 << (self.finest - self.depth))
        if end in self._time.breaks:
            self.ticks, self.origin = 0, end
        roomy = error * 2**order < POLICY.doubling_margin * target
        if roomy and self.depth > self.least_depth and self.ticks % (2 * ticks) == 0:
            self.depth -= 1
        return end

    def restarted(self) -> Self:
        return replace(self, depth=self.first_depth, ticks=0, first_depth=0, failures=0, origin=None)

    def following(self, target: float, steps: int, fewest: float) -> Self:
        wanted = (fewest or self.base * POLICY.least_shortening) * (1 - 1e-9)
        base = min(POLICY.bases, key=lambda base: math.log2(base / wanted) % 1)
        least = max(0, math.ceil(math.log2(wanted / base))) if fewest else 0
        depth = max(least, self.first_depth - (base > self.base))
        allowance = max(self.allowance, POLICY.allowance_growth * steps)
        return type(self)(target, base, depth, allowance, least_depth=least, finest=self.finest)


def restore_controller(state: Mapping[str, Any]) -> StepController:
    """The controller whose fields these are."""
    return GivenSteps(**state) if "knots" in state else AdaptiveSteps(**state)
