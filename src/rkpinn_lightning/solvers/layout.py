"""Which intervals each time window gets."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..problem import Array
from ..schemes import partition
from .settings import Settings

INTERVALS = 40  # the paper's number, for a run whose intervals do not adapt
_WINDOW_INTERVALS = 16  # in a new window. Each point takes one at random, so more of them cost training nothing
_MOST_INTERVALS = 1024
_FIRST_GRADING = 2.0  # diffusion is fastest at the start, and shorter intervals there draw more of the points
_SHORTEST = 1e-6  # of the time span
_SLIVER = 0.3  # a window grows by up to this share, rather than leave so little for another


@dataclass(frozen=True)
class Layout:
    """Windows share out the `knots` if those are `given`. Otherwise the knots are only the ends of the time span.

    `count` is the number of windows, if that is given. With `graded`, intervals are shorter at the start.
    """

    knots: Array
    given: bool
    count: int | None
    graded: bool = False

    @classmethod
    def of(cls, settings: Settings, knots: Array, graded: bool = False) -> "Layout":
        """The layout that some settings describe."""
        if settings.intervals is not None and (settings.windows or 1) >= len(knots):
            raise InputError(f"windows: there are only {len(knots) - 1} intervals to share. Give fewer windows.")
        return cls(knots, settings.intervals is not None, settings.windows, graded)

    def _even(self, start: float, end: float) -> Array:
        return partition(
            start, end, _WINDOW_INTERVALS, _FIRST_GRADING if self.graded and start == self.knots[0] else 1.0
        )

    def window(self, number: int, start: float, length: float = np.inf) -> Array:
        """The knots of a window that begins at `start`. It is about `length` long, unless their count is given."""
        knots, left = self.knots[self.knots >= start], self.knots[-1] - start
        if self.count and self.given:
            return knots[: (len(knots) - 1) // (self.count - number) + 1]
        length = left / (self.count - number) if self.count else length
        end = self.knots[-1] if left <= (1 + _SLIVER) * length else start + length
        return knots[: max(1, int(np.abs(knots - end).argmin())) + 1] if self.given else self._even(start, end)

    def halves(self, knots: Array) -> tuple[Array, Array] | None:
        """The knots of two windows in place of one, unless it cannot be split."""
        middle, span = len(knots) // 2, self.knots[-1] - self.knots[0]
        if self.count or len(knots) < 3 or knots[middle] - knots[0] < _SHORTEST * span:
            return None
        first, second = knots[: middle + 1], knots[middle:]
        if self.given or middle >= _WINDOW_INTERVALS:
            return first, second
        return self._even(first[0], first[-1]), self._even(second[0], second[-1])

    def finer(self, knots: Array) -> Array | None:
        """The knots with each interval halved, unless they are given or there would be too many."""
        if self.given or len(knots) > _MOST_INTERVALS:
            return None
        return np.sort(np.concatenate([knots, (knots[1:] + knots[:-1]) / 2]))
