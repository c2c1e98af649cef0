"""Cutting a variable's range into segments, each of which is smooth and slow, or is one narrow peak."""

import numpy as np

from ...language import Array
from .features import NARROW, POLICY, Detail


def segment_ends(detail: Detail) -> Array:
    """The ends of the segments: the limits, the breaks, and either side of each narrow peak."""
    span = np.ptp(detail.limits)
    low, high, size = detail.patches[detail.patches[:, 2] < POLICY.flank * span].T
    order = np.argsort(low - size)
    low, reached, size = (low - size)[order], np.maximum.accumulate((high + size)[order]), size[order]
    first = np.flatnonzero(low > np.append(-np.inf, reached[:-1]))
    peaks = np.column_stack([low[first], reached[np.roll(first, -1) - 1]])
    peaks = peaks[np.minimum.reduceat(size, first) < NARROW * span].clip(*detail.limits)
    apart = np.abs(peaks[..., None] - detail.ends).min(axis=2) > POLICY.sliver * np.diff(peaks)
    return np.union1d(detail.ends, peaks[apart])
