"""The one reader for users' tables of points, reference values and measurements."""

from __future__ import annotations

import csv
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, located
from .files import read_text
from .shapes import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # a spreadsheet's #DIV/0! is a bad cell, not a comment
_HEADER_WITHIN = 200
_NOT_MEASURED = ("", "nan", "na", "n/a", "#n/a")


@dataclass(frozen=True)
class Table:
    """Named columns of numbers, in the file's order. `rows` holds each row's number in the file."""

    columns: dict[str, Array]
    rows: Array


def read_table(path: Path, required: Mapping[str, Sequence[str]], optional: Sequence[str] = ()) -> Table:
    """Read CSV, TSV, whitespace-separated text or .npz, ignoring the columns that are not asked for.

    `required` maps each column that must be there, with no empty cell, to its accepted spellings.
    An empty cell of an `optional` column becomes NaN.
    """
    spellings = {**required, **{name: [name] for name in optional}}
    with located(path):
        reader = _read_arrays if path.suffix.lower() == ".npz" else _read_cells
        table = reader(path, spellings, list(required))
        if not len(table.rows):
            raise InputError("the table has no rows. Add some below the header.")
        for name, column in table.columns.items():
            bad = ~np.isfinite(column) if name in required else np.isinf(column)
            if bad.any():
                raise InputError(f"row {table.rows[bad][0]:.0f}, column '{name}': give a finite number.")
        return table


def _match(header: Sequence[str], spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The position of each wanted column. Letter case counts only where it tells two names apart."""
    exact = {spelling: name for name, options in spellings.items() for spelling in options}
    titles = [re.sub(r"\s*[(\[].*[)\]]$", "", title.strip().lstrip("#%").strip()) for title in header]
    present = {exact[title] for title in titles if title in exact}
    found: dict[str, int] = {}
    for position, title in enumerate(titles):
        loose = {name for spelling, name in exact.items() if spelling.lower() == title.lower()} - present
        names = {exact[title]} if title in exact else loose
        if len(names) > 1 or names & set(found):
            raise InputError(f"column {position + 1}, '{title}', is repeated or ambiguous. Rename or remove it.")
        found.update(dict.fromkeys(names, position))
    return found


def _missing(required: Sequence[str], found: Mapping[str, int]) -> InputError:
    lacking = ", ".join(f"'{name}'" for name in required if name not in found)
    return InputError(f"no column {lacking}. The header must name {', '.join(required)}.")


def _read_arrays(path: Path, spellings: Mapping[str, Sequence[str]], required: Sequence[str]) -> Table:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            found = _match(arrays.files, spellings)
            columns = {name: arrays[arrays.files[i]].astype(float).ravel() for name, i in found.items()}
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError("cannot read the file. Save one array of numbers a column with numpy.savez.") from None
    if any(name not in found for name in required):
        raise _missing(required, found)
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("the arrays differ in length. Give each one value a row.")
    return Table(columns, np.arange(1.0, len(columns[required[0]]) + 1))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.strip().lstrip("#%").split()]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise InputError("this is not a table of text. Save it as CSV.") from None


def _read_cells(path: Path, spellings: Mapping[str, Sequence[str]], required: Sequence[str]) -> Table:
    lines = read_text(path).split("\n")
    best: dict[str, int] = {}
    headers: list[tuple[int, str, dict[str, int], int]] = []
    for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
        if headers and re.match(r"\W*\d", line):
            break
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            found = _match(cells, spellings)
            best = max(best, found, key=len)
            if all(name in found for name in required):
                headers.append((number, delimiter, found, len(cells)))
                break
    if not headers:
        raise _missing(required, best)
    # A title above the header may mention the columns too.
    start, delimiter, found, width = max(headers, key=lambda header: (len(header[2]), header[0]))
    rows: list[int] = []
    values = np.empty((len(lines), len(found)))
    for number, line in enumerate(lines[start:], start=start + 1):
        if not line.strip(' \t,;|"') or _COMMENT.match(line):
            continue
        cells = _split(line, delimiter)
        if any(cell.strip() for cell in cells[width:]) or (delimiter == " " and len(cells) != width):
            raise InputError(f"row {number} has {len(cells)} cells and the header {width}. Make them agree.")
        cells += [""] * (width - len(cells))
        values[len(rows)] = [_number(cells[i], delimiter, number, name) for name, i in found.items()]
        rows.append(number)
    return Table({name: values[: len(rows), i] for i, name in enumerate(found)}, np.array(rows, dtype=float))


def _number(cell: str, delimiter: str, row: int, column: str) -> float:
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _NOT_MEASURED:
        return math.nan
    if delimiter != ";" and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"row {row}, column '{column}': '{text}' can be read two ways. Use a decimal point.")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"row {row}, column '{column}': '{cell[:30]}' is not a number. Mend the cell.") from None
