"""Relaxing the target for the loss when a sweep is late, so that it still reaches the end of the time span."""

from dataclasses import dataclass

import numpy as np

from .sweeps import Sweeps


@dataclass(frozen=True)
class SweepPacingPolicy:
    """The schedule of a sweep, in shares of the work that was left when it began. Chosen by trial on the gallery."""

    first: tuple[float, float] = (0.2, 0.8)  # by which the first sweep should leave the start, and reach the end
    later: tuple[float, float] = (0.4, 1.0)  # by which any later sweep should do so
    tenfold_delay: float = 0.03  # each such share behind the schedule relaxes the target tenfold,
    most_decades: float = 2.0  # up to so many times
    leap: float = 8.0  # the growth of windows on rough data, at that limit. By trial on the generator's problems


POLICY = SweepPacingPolicy()


def decades_behind(sweeps: Sweeps, used: float, reached: float) -> float:
    """The powers of ten by which to relax the target of a sweep that has `used` some share of its work.

    The present window ends at the share `reached` of the time span.
    """
    schedule = POLICY.first if sweeps.is_first else POLICY.later
    due = schedule[0] / 2 if sweeps.starting else np.interp(reached, [0, 1], schedule)
    return float(np.clip((used - due) / POLICY.tenfold_delay, 0, POLICY.most_decades))
