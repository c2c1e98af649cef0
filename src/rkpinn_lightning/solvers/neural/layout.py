"""The time intervals of a network, and how they are shared out among its time windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

import numpy as np

from ...errors import InputError
from ...language import Array
from ...problem import Detail, Problem
from ...schemes import partition
from ...spaces import Warp
from ..construction import make_warp, time_detail
from ..settings import PAPER_INTERVALS, Settings


@dataclass(frozen=True)
class LayoutPolicy:
    """How many intervals a window gets, and how long it may be. The values were chosen by trial on the gallery."""

    window_intervals: int = 16  # in a new window. Each point takes one at random, so more cost training nothing
    segment_intervals: int = 8  # the fewest in each of several segments. Not tuned
    most_intervals: int = 1024  # a window with so many is not refined further
    grading: float = 2.0  # diffusion is fastest after a change, and shorter intervals there draw more of the points
    shortest: float = 1e-6  # the least length of a window, as a share of the warped time span
    sliver: float = 0.3  # a window grows by up to this share, rather than leave so little for another


POLICY = LayoutPolicy()


@dataclass(frozen=True)
class Layout:
    """The rule for the knots of each time window.

    Windows share out the `knots` if those are `given`. Otherwise the knots are only the ends of the time span.
    `count` is the number of windows, if that is given. If not, no window goes past the end of a segment of the `warp`.
    New intervals resolve the `detail` of the data, and have a `grading` from the start of each segment.
    """

    knots: Array
    given: bool
    count: int | None
    warp: Warp
    detail: Detail
    grading: float = 1.0

    @classmethod
    def of(cls, problem: Problem, settings: Settings, knots: Array, graded: bool = False) -> "Layout":
        """The layout that some settings describe."""
        if settings.intervals is not None and (settings.windows or 1) >= len(knots):
            raise InputError(f"windows: there are only {len(knots) - 1} intervals to share. Give fewer windows.")
        data = make_warp(problem, settings), time_detail(problem, settings)
        grading = settings.grading or (POLICY.grading if graded else 1.0)
        return cls(knots, settings.intervals is not None, settings.windows, *data, grading)

    def between(self, start: float, end: float, count: int = 0) -> Array:
        """The knots of about `count` intervals, or the usual number, and as many more as the data need.

        If the knots are given, it is those from the start to the one that is nearest to the end.
        """
        if self.given:
            knots = self.knots[self.knots >= start]
            return knots[: max(1, int(np.abs(knots - end).argmin())) + 1]
        warp, parts, count = self.warp, [], count or POLICY.window_intervals
        for first, last in pairwise([start, *warp.ends[(start < warp.ends) & (warp.ends < end)], end]):
            share = (warp.at(last) - warp.at(first)) / (warp.at(end) - warp.at(start))
            grading = self.grading if first in warp.ends else 1.0
            parts.append(partition(first, last, max(round(count * share), POLICY.segment_intervals), grading)[1:])
        return Detail(np.array([start, end]), np.concatenate(parts)[:-1], self.detail.patches).knots()

    def window(self, number: int, start: float, length: float = math.inf) -> Array:
        """The knots of a window that begins at `start`. It is about `length` long, unless their count is given."""
        knots, warp = self.knots[self.knots >= start], self.warp
        if self.count and self.given:
            return knots[: (len(knots) - 1) // (self.count - number) + 1]
        if self.count:
            stop, windows = self.knots[-1], self.count - number
            end = stop if windows == 1 else warp.inverse(warp.at(start) + (warp.at(stop) - warp.at(start)) / windows)
        else:
            stop = warp.ends[warp.ends > start][0]
            end = stop if stop - start <= (1 + POLICY.sliver) * length else start + length
        return self.between(start, end)

    def spans(self, ends: Sequence[float], intervals: Sequence[int] = ()) -> list[Array]:
        """The knots of every window at once.

        Unless their count is given, they have about these `ends`, and at least these numbers of `intervals`.
        """
        (start, stop), spans = self.knots[[0, -1]], list[Array]()
        for number in range(self.count or 0):
            spans.append(self.window(number, spans[-1][-1] if spans else start))
        for end, count in () if self.count else zip_longest(np.minimum(ends, stop), intervals, fillvalue=0):
            if end - start > POLICY.shortest * (stop - self.knots[0]):
                chosen = self.between(start, end, max(count, POLICY.window_intervals))
                spans, start = [*spans, chosen], chosen[-1]
        return spans

    def halves(self, knots: Array) -> tuple[Array, Array] | None:
        """The knots of two windows in place of one, unless it cannot be split."""
        middle, span = len(knots) // 2, self.knots[-1] - self.knots[0]
        too_short = self.warp.at(knots[middle]) - self.warp.at(knots[0]) < POLICY.shortest * span
        if self.count or len(knots) < 3 or too_short:
            return None
        first, second = knots[: middle + 1], knots[middle:]
        if self.given or middle >= POLICY.window_intervals:
            return first, second
        return self.between(first[0], first[-1]), self.between(second[0], second[-1])

    def finer(self, knots: Array) -> Array | None:
        """The knots with each interval halved, unless they are given or there would be too many."""
        if self.given or len(knots) > POLICY.most_intervals:
            return None
        return np.sort(np.concatenate([knots, (knots[1:] + knots[:-1]) / 2]))


def fixed_intervals(problem: Problem, settings: Settings, count: int = PAPER_INTERVALS) -> int | list[float]:
    """The setting `intervals` for a run in which they do not adapt: a `count`, or ends that the data decide."""
    if problem.steady:
        return 1
    detail = time_detail(problem, settings)
    layout = Layout(detail.limits, False, None, make_warp(problem, settings), detail, settings.grading or 1.0)
    knots = layout.between(problem.start, problem.end, count)
    even = len(layout.warp.ends) == 2 and len(knots) == count + 1
    return count if even else np.sort(problem.variables.mirrored(knots)).tolist()
