"""The one reader for users' tables of points, reference values and measurements.

The csv module splits the cells. pandas is not used, since a message must name a bad cell's row in the file.
"""

import csv
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, located
from .files import read_text
from .variables import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # a spreadsheet's #DIV/0! is a bad cell, not a comment
_GROUPED = {mark: re.compile(rf"\s*[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*") for mark in ",."}
_BRACKETED = re.compile(r"\s*(\[[^]]*]|\([^)]*\))")
_UNIT = re.compile(r"\s*(-|1/.+|(?!nan|inf)[^\d\s#.,+\u2212-].*)\s*", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[\d.,]*([de][-+]?\d+)?\s*", re.IGNORECASE)
_IGNORED = ""  # stands for the columns with reserved names
_HEADER_WITHIN = 200
_NOT_MEASURED = ("", "nan", "na", "n/a", "#n/a")


@dataclass(frozen=True)
class Table:
    """Named columns of numbers, in the file's order. `rows` holds each row's number in the file."""

    columns: dict[str, Array]
    rows: Array
    path: str = ""


def read_table(
    path: Path,
    required: Mapping[str, Sequence[str]],
    optional: Sequence[str] | Mapping[str, Sequence[str]] = (),
    reserved: Sequence[str] = (),
) -> Table:
    """Read CSV, TSV, whitespace-separated text or .npz, ignoring the columns that are not asked for.

    `required` maps each column that must be there, with no empty cell, to its accepted spellings.
    `optional` columns may have spellings too, and an empty cell of one becomes NaN. A column with a
    `reserved` name is never taken for another in a different letter case.
    """
    spellings = {**required, **(optional if isinstance(optional, Mapping) else {name: [name] for name in optional})}
    spellings[_IGNORED] = [name for name in reserved if name not in spellings]
    with located(path):
        reader = _read_arrays if path.suffix.lower() == ".npz" else _read_cells
        table = reader(path, spellings, list(required))
        if not len(table.rows):
            raise InputError("the table has no rows. Add some below the header.")
        for name, column in table.columns.items():
            bad = ~np.isfinite(column) if name in required else np.isinf(column)
            if bad.any():
                raise InputError(f"row {table.rows[bad][0]:.0f}, column '{name}': give a finite number.")
        return replace(table, path=str(path.resolve()))


def _match(header: Sequence[str], spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """The position of each wanted column. Letter case counts only where it tells two names apart."""
    exact = {spelling: name for name, options in spellings.items() for spelling in options}
    titles = [re.sub(r"\s*[(\[].*[)\]]$", "", title.strip().lstrip("#%").strip()) for title in header]
    present = {exact[title] for title in titles if title in exact}
    found: dict[str, int] = {}
    for position, title in enumerate(titles):
        loose = {name for spelling, name in exact.items() if spelling.lower() == title.lower()} - present
        names = ({exact[title]} if title in exact else loose) - {_IGNORED}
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


def _records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each record. A quoted cell may hold the delimiter, or run over several lines."""
    if delimiter == " ":
        lines = (" ".join(line.lstrip().lstrip("#%").split()) for line in lines)
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        raise InputError("this is not a table of text, or a quote is left open. Save it as CSV.") from None


class _Header(NamedTuple):
    """The header's line, the delimiter, the position of each wanted column, and the number of columns."""

    line: int
    delimiter: str
    found: dict[str, int]
    width: int

    def heads(self, line: str, required: Sequence[str]) -> bool:
        """Whether a line is a row of numbers under this header."""
        cells = next(_records([line], self.delimiter), [])
        wanted = [cells[self.found[name]] if self.found[name] < len(cells) else "" for name in required]
        return (self.delimiter != " " or len(cells) == self.width) and all(map(_NUMBER.fullmatch, wanted))


def _find_header(lines: Sequence[str], spellings: Mapping[str, Sequence[str]], required: Sequence[str]) -> _Header:
    """Titles and comments may mention the columns too. The header is the line that the first row of numbers fits."""
    best: dict[str, int] = {}
    headers: list[_Header] = []
    doubt = None
    for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
        if not _COMMENT.match(line) and (fitting := [header for header in headers if header.heads(line, required)]):
            headers = fitting
            break
        for delimiter in _DELIMITERS:
            if delimiter == "\t" and "\t\t" in line.strip():  # these tabs only align the columns
                continue
            cells = next(_records([_BRACKETED.sub("", line) if delimiter == " " else line], delimiter), [])
            try:
                found = _match(cells, spellings)
            except InputError as error:
                doubt = error
                continue
            best = max(best, found, key=len)
            if all(name in found for name in required):
                headers.append(_Header(number, delimiter, found, len(cells)))
                break
    if not headers:
        raise doubt or _missing(required, best)
    return max(headers, key=lambda header: (len(header.found), header.line))


def _read_cells(path: Path, spellings: Mapping[str, Sequence[str]], required: Sequence[str]) -> Table:
    lines = read_text(path).split("\n")
    start, delimiter, found, width = _find_header(lines, spellings, required)
    consumed: list[int] = []

    def comment(line: str) -> bool:
        numbered = 0 not in found.values() and re.match(r"#\d", line)  # a label such as #1, in a column of labels
        return bool(_COMMENT.match(line)) and not numbered

    def body() -> Iterator[str]:
        for number, line in enumerate(lines[start:], start=start + 1):
            if (line.strip(' \t,;|"') and not comment(line)) or (consumed and '"' in line):
                consumed.append(number)
                yield line
        if consumed:
            raise InputError(f"row {consumed[0]} opens a quote that never ends. Close it.")

    rows: list[int] = []
    columns: dict[str, list[str]] = {name: [] for name in found}
    for count, cells in enumerate(_records(body(), delimiter)):
        rows.append(consumed[0])
        consumed.clear()
        if count == 0 and len(cells) == width and all(_UNIT.fullmatch(cells[k]) for k in found.values()):
            rows.pop()  # a row of units
            continue
        if len(cells) != width:
            if any(cell.strip() for cell in cells[width:]) or delimiter == " ":
                raise InputError(f"row {rows[-1]} has {len(cells)} cells and the header {width}. Make them agree.")
            cells += [""] * (width - len(cells))
        for name, position in found.items():
            columns[name].append(cells[position])
    # 1,234 may hold a decimal comma or a thousands separator. Semicolons or a cell such as 0,25 settle which.
    commas = [cell for cells in columns.values() for cell in cells if "," in cell]
    decimal_commas = bool(commas) and (delimiter == ";" or not all(_GROUPED[","].fullmatch(c) for c in commas))
    numbers = {name: _numbers(cells, rows, name, decimal_commas) for name, cells in columns.items()}
    return Table(numbers, np.array(rows, dtype=float))


def _numbers(cells: list[str], rows: Sequence[int], column: str, decimal_commas: bool) -> Array:
    if not decimal_commas:
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    values, doubtful = np.empty(len(cells)), _GROUPED["." if decimal_commas else ","]
    for k, cell in enumerate(cells):
        text = cell.strip().lower().replace("\u2212", "-")
        if doubtful.fullmatch(text):
            raise InputError(f"row {rows[k]}, column '{column}': '{text}' can be read two ways. Use decimal points.")
        try:
            # Fortran writes 1.5d-3.
            values[k] = math.nan if text in _NOT_MEASURED else float(text.replace(",", ".").replace("d", "e"))
        except ValueError:
            raise InputError(
                f"row {rows[k]}, column '{column}': '{cell[:30]}' is not a number. Fix the cell."
            ) from None
    return values
