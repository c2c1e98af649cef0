"""Telling a solution that blows up from one that only changes quickly, and from a solve that has failed."""

from collections.abc import Sequence

import numpy as np

from ...errors import RunError

STEPS = 9  # that a trend must last
_OUTGROWN = 10  # amplitudes
_IMMINENT = 1e-7  # of the time span. The narrowest pulses that are promised grow ten times more slowly


class Breakdown(RunError):
    """A pass cannot go on."""


def runs_away(times: Sequence[float], peaks: Sequence[float], duration: float, broken: bool) -> bool:
    """Whether the latest `peaks` of a solution, in amplitudes, head for infinity in a finite time.

    They must grow ever faster. A pulse or an exponential does not, so the time in which they would double must have
    fallen at every step, and almost to nothing unless the solve has `broken` down first.
    """
    if len(peaks) < STEPS or peaks[-1] < _OUTGROWN or (np.diff(peaks) <= 0).any():
        return False
    doubling = np.diff(times) / np.diff(np.log2(np.maximum(peaks, 1e-300)))
    falling = (np.diff(doubling) < 0).all() and doubling[-1] < doubling[0] / 2
    return bool(falling and (broken or doubling[-1] < _IMMINENT * duration))


def blow_up(state: str, t: float) -> Breakdown:
    """The error for a state that runs away."""
    return Breakdown(
        f"'{state}' grows without bound, and ever faster, near t = {t:.6g}. The solution seems to blow up there:"
        " shorten problem.time, or check the signs."
    )


def failure(term: str, t: float, a_stable: bool) -> Breakdown:
    """The error for a term that has no value, with no sign of a blow-up."""
    scheme = "" if a_stable else " The scheme may be unstable: add intervals, or choose 'radau'."
    return Breakdown(
        f"the loss term '{term}' is not finite after t = {t:.6g}. Look for a root, logarithm or divisor that breaks"
        f" there, or for growth past 1e150.{scheme}"
    )
