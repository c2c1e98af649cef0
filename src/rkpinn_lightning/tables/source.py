"""What a config says about a table, which is its file and how to read it, and where a `problem:` section says that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..errors import InputError, check_names, located
from ..plain import plain

MAX_BYTES = 2**28  # text takes about ten times its size in memory while it is read
MAX_ROWS = 2**24
SERIES = "series"
TABLES = ("reference", "observations")
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86400}


class Sensor(NamedTuple):
    """The field that one column measures, and the values that hold all down it: its place, and perhaps its `sigma`."""

    field: str
    constants: dict[str, float]


@dataclass(frozen=True)
class Source:
    """A table, as a config describes it."""

    file: Path  # CSV or other text, .xlsx, .mat or .npz
    sheet: str | None = None  # the name of a workbook's sheet. By default, the one that has the columns
    # The file's title for each of our names, where they differ. For t it may be two: date and clock time.
    columns: dict[str, list[str]] = field(default_factory=dict)
    # For each title, the field that its column measures and the coordinates of its place.
    sensors: dict[str, Sensor] = field(default_factory=dict)
    # The variables along the axes of gridded arrays, in order, where their lengths do not tell.
    axes: list[str] = field(default_factory=list)
    date_order: str | None = None  # the order of day, month and year, where the dates do not tell
    start: str | None = None  # the date or clock time at which t is 0. By default, that of the earliest row
    time_unit: str | None = None  # the unit of t, for dates and clock times. By default, seconds

    @property
    def paired(self) -> bool:
        """Whether t is given two titles, of a date and a clock time."""
        return len(self.columns.get("t", ())) == 2

    @classmethod
    def of(cls, entry: object, number: Callable[[Any], float]) -> Self:
        """Read a path, or a mapping with its `file`. `number` reads a constant expression."""
        given = {key: value for key, value in long_form(plain(entry)).items() if value is not None}
        check_names(given, KEYS)
        if not isinstance(given.get("file"), str):
            raise InputError("give the path of a table, alone or as in '{file: run.xlsx, columns: {t: Timestamp}}'.")
        for key, choices in (("date_order", DATE_ORDERS), ("time_unit", SECONDS)):
            with located(key):
                check_names([given[key]] if key in given else [], choices, "choice")
        with located("columns"):
            columns = {name: _titles(name, titles) for name, titles in _entries(given.get("columns"), "{t: Timestamp}")}
        with located("sensors"):
            entries = _entries(given.get("sensors"), "{TC1: {field: T, x: 0.02}}")
        sensors = {}
        for title, sensor in entries:
            with located(f"sensors.{title}"):
                sensors[title.strip()] = _sensor(sensor, number)
        if not isinstance(axes := given.get("axes", []), list):
            raise InputError("axes: list the variables in the order of the arrays' axes, as in [x, t].")
        words: dict[str, Any] = {key: str(given[key]) for key in ("sheet", *TIME_KEYS) if key in given}
        return cls(Path(given["file"]), columns=columns, sensors=sensors, axes=list(map(str, axes)), **words)


KEYS = [option.name for option in fields(Source)]
TIME_KEYS = ("date_order", "start", "time_unit")


def long_form(entry: Any) -> dict[str, Any]:
    """Whatever stands for a table, as a mapping with its `file`."""
    return dict(entry) if isinstance(entry, Mapping) else {"file": entry}


def with_tables(spec: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """A `problem:` section with each table changed, whatever stands for it. `change` is given its key too."""
    result = dict(spec)
    for key in TABLES:
        if spec.get(key) is not None and not (isinstance(spec[key], str) and (key, spec[key]) == ("reference", SERIES)):
            result[key] = change(key, spec[key])
    if isinstance(section := spec.get("tables"), Mapping):
        result["tables"] = entries = dict(section)
        for key, entry in ((key, long_form(entry)) for key, entry in section.items()):
            if entry.get("file") is not None:
                entries[key] = entry | {"file": change(f"tables.{key}", entry["file"])}
    return result


def resolve_paths(spec: Any, folder: Path) -> Any:
    """A `problem:` section whose tables, given relative to `folder`, can be found from anywhere."""
    if not isinstance(spec, dict):
        return spec

    def resolved(key: str, entry: Any) -> Any:
        if isinstance(entry, dict) and "file" in entry:
            return entry | {"file": resolved(key, entry["file"])}
        return str((folder / Path(entry).expanduser()).resolve()) if isinstance(entry, str) else entry

    return with_tables(spec, resolved)


def table_files(spec: Mapping[str, Any]) -> list[str]:
    """The file of each table, as it is written."""
    files: list[str] = []
    with_tables(spec, lambda _, entry: files.append(long_form(entry)["file"]))
    return files


def check_size(size: int, state: str = "") -> None:
    """Refuse a file that has too many bytes, in some `state`."""
    if size > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES >> 20} MiB{state}. Thin it out.")


def check_rows(count: int) -> None:
    """Refuse a table that would have too many rows, with one for each point and time."""
    if count > MAX_ROWS:
        raise InputError(f"it has {count:,} points and times, over the limit of {MAX_ROWS:,}. Thin it out.")


def _entries(section: object, example: str) -> list[tuple[str, Any]]:
    if not isinstance(section := section or {}, Mapping):
        raise InputError(f"expected names and values, as in '{example}'.")
    return list(section.items())


def _titles(name: str, given: object) -> list[str]:
    titles = given if isinstance(given, list) else [given]
    if not 1 <= len(titles) <= 1 + (name == "t") or not all(isinstance(title, str | int | float) for title in titles):
        raise InputError(f"give '{name}' one title, in quotes if it holds brackets or a comma.")
    return [str(title).strip() for title in titles]


def _sensor(entry: object, number: Callable[[Any], float]) -> Sensor:
    if not isinstance(entry, Mapping) or not isinstance(entry.get("field"), str):
        raise InputError("give its field and its place, as in '{field: T, x: 0.02}'.")
    return Sensor(entry["field"], {name: number(value) for name, value in entry.items() if name != "field"})
