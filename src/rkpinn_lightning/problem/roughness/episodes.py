"""The stretches of a variable in which the data keep one pace."""

import numpy as np

from ...language.variables import Array
from .features import NARROW, Detail

_FLANK = 4 * NARROW  # of the range. Cells up to this size belong to a narrow peak that they touch. Not tuned
_SLIVER = 0.1  # of a peak's length: it has no end of its own so near to a break


def episode_ends(detail: Detail) -> Array:
    """The limits, the breaks, and either side of each narrow peak."""
    span = np.ptp(detail.limits)
    low, high, size = detail.patches[detail.patches[:, 2] < _FLANK * span].T
    order = np.argsort(low - size)
    low, reached, size = (low - size)[order], np.maximum.accumulate((high + size)[order]), size[order]
    first = np.flatnonzero(low > np.append(-np.inf, reached[:-1]))
    peaks = np.column_stack([low[first], reached[np.roll(first, -1) - 1]])
    peaks = peaks[np.minimum.reduceat(size, first) < NARROW * span].clip(*detail.limits)
    apart = np.abs(peaks[..., None] - detail.ends).min(axis=2) > _SLIVER * np.diff(peaks)
    return np.union1d(detail.ends, peaks[apart])
