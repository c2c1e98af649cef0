"""The failures that are reported to the user as a short message, without a traceback."""

import signal
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """A problem, setting, table or checkpoint that the user has to fix."""


class RunError(RuntimeError):
    """A run that cannot go on, such as one whose loss is NaN or whose disk is full."""


class Stopped(SystemExit):
    """The run was stopped by a signal, and saved. The exit status is 128 plus the signal's number."""

    def __init__(self, number: int, path: Path) -> None:
        super().__init__(128 + number)
        self.signal, self.path = signal.Signals(number), path


class RunWarning(UserWarning):
    """Something that the user should know of, although the run goes on."""


class UnstableSchemeWarning(RunWarning):
    """The time scheme is stable only on short enough intervals, or on none."""


def warn(message: str) -> None:
    """Give a RunWarning, as coming from the line that calls this."""
    warnings.warn(message, RunWarning, stacklevel=2)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_case = {option.lower(): option for option in known}
    near = get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{by_case[near[0]]}'?"
    options = list(by_case.values())
    return f"Choose from: {', '.join(options[:16])}{', ...' if len(options) > 16 else '.'}"


def check_names(names: Iterable[object], known: Iterable[str], what: str = "key") -> None:
    """Refuse the first of `names` that is not known."""
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(f"unknown {what} '{name}'. {suggest(name, known)}")


def check_range(key: str, value: float | None, low: float, high: float) -> None:
    """Refuse a setting that is given and lies outside [low, high]."""
    if value is not None and not low <= value <= high:
        raise InputError(f"{key}: {value} is out of range. Give a value from {low:g} to {high:g}.")
