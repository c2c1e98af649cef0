"""Dates and clock times, as the time that has passed.

Parsers such as dateutil's guess at each cell by itself. Here the whole column is read in every order of day, month and
year that fits it, and is refused if two of them give different times.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from ..errors import InputError, located
from ..language import Array
from .source import DATE_ORDERS, SECONDS, Source

_DAY = SECONDS["day"]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{1,4}\.?[-/ ][a-z]{3,9}[-/., ]+\d{1,4}|[a-z]{3,9}[-/. ]+\d\d?[-/, ]+\d{2,4}"
_CLOCK = r"(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?|(?P<region>[a-z]{2,3}t))?"
_TIME = re.compile(
    rf"(?:{_WEEKDAY}(?P<date>{_DATE}|\d{{8}}(?=[t ]\d))(?:$|t|,? +))?(?:{_CLOCK}\s*{_ZONE})?", re.IGNORECASE
)
_DAYS = ((25_000, 60_000), (719_000, 754_000))  # about 1970 to 2060, as Excel and MATLAB count them
_MONTH = 31  # days. Times that start so late and span less are seldom seconds
_LONGEST = 64  # characters
_NAMED = ["%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%b %d %y", "%Y %b %d", "%Y %m %d", "%Y%m%d"]
_FORMATS = {"dmy": ["%d %m %Y", "%d %m %y"], "mdy": ["%m %d %Y", "%m %d %y"], "ymd": ["%y %m %d"]}
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class _Time(NamedTuple):
    """A date as it was written, or none; the seconds into that day, less its zone's offset; the kind of that zone."""

    date: str
    seconds: float
    zone: str


def _parts(text: str) -> re.Match[str] | None:
    return _TIME.fullmatch(text) if 0 < len(text := text.strip()) <= _LONGEST else None


def is_time(cell: object) -> bool:
    """Whether a cell looks like a date, a clock time or both."""
    return isinstance(cell, str) and bool(_parts(cell))


def day_numbers(values: Array, title: str) -> Iterator[str]:
    """A warning of numbers that seem to be dates without their format, as Excel's 45730.5 or MATLAB's 739690.5."""
    dated = re.search("date|stamp", title, re.IGNORECASE) or 0 < np.ptp(values) < _MONTH
    if dated and any(a < values.min() <= values.max() < b for a, b in _DAYS):
        yield f"column '{title}' seems to count days, but is taken as t itself. Write its dates out."


def steps_back(times: Array, rows: Array, title: str) -> Iterator[str]:
    """A warning of the first row that goes back in time, in a log that otherwise goes forward."""
    if (steps := np.diff(times)).min(initial=0) < 0 < steps.max():
        yield (
            f"row {rows[np.argmax(steps < 0) + 1]:.0f}, column '{title}' goes back in time. Check the dates, AM and PM,"
            " and any change from summer time."
        )


def joined(times: Sequence[str], other: Sequence[str]) -> list[str] | None:
    """Clock times with the dates that the `other` column has for them, or dates with its clock times."""
    own, beside = _parts(times[0]), _parts(other[0])
    # Dates that cannot be read must be refused, and not left out, if they change.
    if own and not own["date"] and (beside["date"] if beside else len(set(other)) > 1):
        dates, clocks = other, times
    elif own and not own["hour"] and beside and not beside["date"]:
        dates, clocks = times, other
    else:
        return None
    days = (found["date"] or cell if (found := _parts(cell)) else cell.removesuffix(".0") for cell in dates)
    return [f"{day.strip()} {clock.strip() or '?'}" for day, clock in zip(days, clocks, strict=True)]


def _read(text: str) -> _Time:
    if found := _parts(text):
        hour, half = int(found["hour"] or 0), (found["half"] or "").lower()
        # A timer's hours go on past 24. With no seconds beside them they might be minutes.
        if hour <= (12 if half else 24) or (found["second"] and not half and not found["date"]):
            hour = {"": hour, "a": hour % 12, "p": hour % 12 + 12}[half]
            offset = int(f"{found['sign'] or '+'}1") * (60 * int(found["hours"] or 0) + int(found["minutes"] or 0))
            minutes = 60 * hour + int(found["minute"] or 0) - offset
            seconds = 60 * minutes + float((found["second"] or "0").replace(",", "."))
            return _Time(found["date"] or "", seconds, found["region"] or ("offset" if found["zone"] else ""))
    raise InputError(f"'{text[:40]}' is not a date or a clock time. Write it as in 2024-03-31 23:59:00.")


def _read_alike(cells: Sequence[str], place: Callable[[int], str]) -> list[_Time]:
    """Read some times, of which all or none must have a date, and all the same kind of zone."""
    times: list[_Time] = []
    try:
        for cell in cells:
            time = _read(cell)
            if times and (bool(time.date), time.zone) != (bool(times[0].date), times[0].zone):
                what = "time zone" if time.zone != times[0].zone else "date"
                raise InputError(f"'{cell}' and '{cells[0]}' do not give their {what} alike. Write them in one way.")
            times.append(time)
    except InputError as error:
        raise InputError(f"{place(len(times))}: {error}") from None
    return times


def _day(date: str, order: str) -> float:
    """A date's number in one order of its parts, or NaN. A full year in front, or a month's name, fits any order."""
    words = " ".join(re.split(r"[-/., ]+", re.sub(r"(?i)sept\b", "sep", date)))
    for form in (*_FORMATS[order], *_NAMED):
        with suppress(ValueError):
            return datetime.strptime(words, form).toordinal()
    return np.nan


def elapsed(cells: Sequence[str], rows: Array, title: str, source: Source, points: Array) -> tuple[Array, str]:
    """The time of each row, and what it is counted from. `points` (rows, columns) holds the rows' other variables."""

    def place(k: int) -> str:
        return f"row {rows[k]:.0f}, column '{title}'" if k < len(rows) else "start"

    times = _read_alike(cells := [*cells, *filter(None, [source.start])], place)
    seconds, first_day = np.array([time.seconds for time in times]), None
    if times[0].date:
        days, first_day = _days([time.date for time in times], place, source)
    else:
        days = _midnights(seconds[: len(rows)], place, cells, points)
        days = np.append(days, np.where(seconds[len(rows) :] - seconds[0] > _DAY / 2, -1, 0))  # a start comes first
    origin = -1 if source.start else int(np.argmin(days * _DAY + seconds))
    # To the nanosecond, so that 59.9 less 59.7 is 0.2.
    passed = np.round((days - days[origin]) * _DAY + (seconds - seconds[origin]), 9)[: len(rows)]
    name = cells[origin].strip()
    with suppress(OverflowError):
        name = str(first_day + timedelta(float(days[origin]), float(seconds[origin]))) if first_day else name
    return passed / SECONDS[source.time_unit or "s"], f"{source.time_unit or 's'} from {name}"


def _days(dates: Sequence[str], place: Callable[[int], str], source: Source) -> tuple[Array, datetime | None]:
    """The day of each date, counted from the first; and that day, if there is no doubt of it."""
    # Dates with dots have the day first wherever they are in use.
    orders = [source.date_order] if source.date_order else ["dmy"] if re.match(r"\d+\.", dates[0]) else DATE_ORDERS
    distinct, index = np.unique(dates, return_inverse=True)
    readings = {order: np.array([_day(str(date), order) for date in distinct])[index] for order in orders}
    if not (fitting := {order: days - days[0] for order, days in readings.items() if np.isfinite(days).all()}):
        bad, order = max((int(np.isnan(days).argmax()), order) for order, days in readings.items())
        with located(place(bad)):
            manner = f" with the {_WORDS[order]}" if bad or len(readings) == 1 else ""
            raise InputError(f"'{dates[bad]}' is not a date{manner}. Fix the cell, or check 'date_order'.")
    (first, days), *others = fitting.items()
    for order, other in others:
        if len(differing := np.flatnonzero(other != days)):
            k = differing[0]
            raise InputError(
                f"{place(k)}: the dates are ambiguous. '{dates[k]}' is {days[k]:.0f} day(s) after '{dates[0]}' with"
                f" the {_WORDS[first]}, and {other[k]:.0f} with the {_WORDS[order]}. Add 'date_order: {first}' or"
                f" 'date_order: {order}' beside 'file'."
            )
    starts = {int(readings[order][0]) for order in fitting}
    return days, datetime.fromordinal(starts.pop()) if len(starts) == 1 else None


def _midnights(seconds: Array, place: Callable[[int], str], cells: Sequence[str], points: Array) -> Array:
    """The midnights that clock times have passed. Where they pass one, each row must follow within half a day."""
    steps = np.diff(seconds)
    days, doubtful = np.append(0.0, np.cumsum(steps < 0)), (steps % _DAY >= _DAY / 2) | (seconds[:-1] > _DAY)
    if points.size and days[-1] * _DAY + seconds[-1] - seconds[0] >= _DAY:
        # The clock may be starting again for the next point.
        doubtful |= (steps < 0) & (len(np.unique(np.column_stack([points, seconds]), axis=0)) == len(seconds))
    if days[-1] and doubtful.any():
        k = int(doubtful.argmax()) + 1
        raise InputError(
            f"{place(k)}: the clock times are ambiguous. '{cells[k]}' follows '{cells[k - 1]}', and may be before it"
            " or after it. Add the dates, or sort the rows by time."
        )
    return days
