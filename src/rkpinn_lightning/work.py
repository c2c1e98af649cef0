"""A deadline that reaches the innermost iterations, so that a time budget holds even within one step."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within this, `check_time` raises after so many seconds, or sooner if an outer limit says so."""
    token = _DEADLINE.set(min(_DEADLINE.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def time_left() -> float:
    """The seconds until the deadline."""
    return _DEADLINE.get() - time.monotonic()


def check_time() -> None:
    """Raise OutOfTime if the deadline has passed."""
    if time_left() < 0:
        raise OutOfTime
