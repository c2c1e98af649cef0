"""The cells below a header, and the numbers in them."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..language import Array
from .times import is_time
from .titles import COMPANION, Layout, Wanted

Cell = str | float
Column = Sequence[Cell] | Array

COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]-?\d))")  # a spreadsheet's #DIV/0! or ### is a bad cell
GROUPED = {mark: re.compile(rf"\s*[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*") for mark in ",."}
_UNIT = re.compile(r"\s*(-|1/.+|(?!nan|inf)[^\d\s#.,+\u2212-].*)\s*", re.IGNORECASE | re.DOTALL)
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[\d.,]*([de][-+]?\d+)?\s*", re.IGNORECASE)
_COMPLEX = re.compile(r"\s*\(?[-+\d.][-+\d.eE ]*[ij]\)?\s*")  # COMSOL's 1.5-2i, or NumPy's (1.5-2j)
_NOT_MEASURED = ("", "nan", "na", "n/a", "#n/a")

HEADER_WITHIN = 200  # the rows at the top of a file among which the header must be
_UNIT_ROWS = 3  # the most rows of units below it. A logger may add one that says how it averaged
_SPARE_COLUMNS = 32  # at either end, which are kept although not asked for, as they may hold labels


@dataclass(frozen=True)
class Sheet:
    """An adapter's result: columns by position, and each row's number in the file and its count of cells.

    The columns are those that the `layout` uses, and some others. `marked` numbers the rows of values that start
    with #, whether or not they are read. `units` are those stated apart from the titles, by what they are for.
    """

    layout: Layout
    columns: dict[int, Column]
    rows: Array
    lengths: Array
    decimal_commas: bool = False
    marked: Sequence[int] = ()
    units: dict[str, str] = field(default_factory=dict)
    doubts: Sequence[str] = ()

    @property
    def unused(self) -> dict[int, Column]:
        """The columns that the layout does not use."""
        return {k: column for k, column in self.columns.items() if k not in self.layout.names}

    def title(self, position: int) -> str:
        """A column's title, short enough for a message."""
        return self.layout.titles[position][:40]


class Header(NamedTuple):
    """A row that names every required column, if it is split at a `delimiter`."""

    row: int
    delimiter: str
    layout: Layout

    def heads(self, cells: Sequence[Cell], required: Sequence[str]) -> bool:
        """Whether some cells are a row of numbers under this header."""
        names = self.layout.names
        placing = [k for k, name in names.items() if name in required]
        tests = [k < len(cells) and _is_value(cells[k]) for k in placing or names]
        aligned = self.delimiter != " " or len(cells) == len(self.layout.titles)
        return aligned and (all if placing else any)(tests)


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number, or text that looks like one."""
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_time(cell)


class Row(NamedTuple):
    """A row in which the header may be: the titles that each delimiter would give it, and the cells."""

    titles: dict[str, Sequence[str]]
    cells: Callable[[Header], Sequence[Cell]] | None


def find_header(rows: Iterable[Row], wanted: Wanted) -> Header:
    """The header: the row of titles that the first row of numbers fits. Comments may mention the columns too."""
    nearest, headers, doubt = wanted.layout([]), list[Header](), None

    def merit(layout: Layout) -> tuple[int, int, int]:
        return -len(layout.lacking), len(layout.names), sum(not _is_value(title) for title in layout.titles if title)

    above: dict[str, Sequence[str]] = {}
    for number, row in enumerate(islice(rows, HEADER_WITHIN), start=1):
        if row.cells and (fitting := [each for each in headers if each.heads(row.cells(each), wanted.required)]):
            headers = fitting
            break
        for delimiter, titles in row.titles.items():
            try:
                layout = _layout(titles, above.get(delimiter), wanted)
            except InputError as error:
                doubt = error
                continue
            nearest = max(nearest, layout, key=merit)
            if not layout.lacking:
                headers.append(Header(number, delimiter, layout))
                break
        above = row.titles
    if not headers:
        raise doubt or wanted.missing(nearest)
    return max(headers, key=lambda header: (len(header.layout.names), header.row))


def _layout(titles: Sequence[str], above: Sequence[str] | None, wanted: Wanted) -> Layout:
    """The layout of a row. If it lacks titles, its empty cells take those `above`, as a title may span two rows."""
    layout = wanted.layout(titles)
    if not layout.lacking or above is None or all(map(_is_value, filter(None, titles))):
        return layout
    return wanted.layout([own.strip() or upper for own, upper in zip_longest(titles, above, fillvalue="")])


def is_comment(start: str, layout: Layout) -> bool:
    """Whether a row below the header that starts so is a comment, and not a label such as #1."""
    return bool(COMMENT.match(start)) and (0 in layout.names or not re.match(r"#\d", start))


def may_be_label(start: str, layout: Layout) -> bool:
    """Whether a row starts with a # that may belong to a label, in a first column that is not read."""
    return 0 not in layout.names and bool(re.match(r"\s*#[^\s#]", start))


def gather(records: Iterable[tuple[int, list[Cell]]], layout: Layout, at_top: bool = True) -> Sheet:
    """The records below a header, as columns. `at_top`, rows of units may come first, and are set apart."""
    width, telling = len(layout.titles), [k for k, name in layout.names.items() if name != COMPANION]
    unused = [k for k in range(width) if k not in layout.names]
    spare = unused[:_SPARE_COLUMNS] + unused[-_SPARE_COLUMNS:]
    columns: dict[int, list[Cell]] = {k: [] for k in (*layout.names, *spare)}
    rows, lengths, units = list[int](), list[int](), dict[str, str]()
    for count, (number, cells) in enumerate(records):
        length = min(len(cells), width)
        cells += [""] * (width - length)
        if at_top and not rows and count < _UNIT_ROWS and _are_units([cells[k] for k in telling], cells):
            units = units or {f"column '{layout.titles[k][:40]}'": str(cells[k]) for k in telling if cells[k]}
            continue
        rows.append(number)
        lengths.append(length)
        for position, column in columns.items():
            column.append(cells[position])
    return Sheet(layout, dict(columns), np.array(rows, dtype=float), np.array(lengths), units=units)


def _are_units(used: Sequence[Cell], whole: Sequence[Cell]) -> bool:
    """Whether a row holds units, by the cells that are `used` or, if those are empty, by all."""
    filled = [cell for cell in used if str(cell).strip()] or [cell for cell in whole if str(cell).strip()]
    named = [cell for cell in filled if cell not in ("1", 1)]  # which is the unit of a pure number
    return bool(named) and all(not _is_value(cell) and _UNIT.fullmatch(str(cell)) for cell in named)


def has_decimal_commas(columns: Sequence[Column], likely: bool) -> bool:
    """Whether commas are decimal marks. A cell such as 0,25 settles it. If all are like 1,234, `likely` does."""

    def texts() -> Iterator[str]:
        return (cell for each in columns if not isinstance(each, np.ndarray) for cell in each if isinstance(cell, str))

    commas = [cell for cell in texts() if "," in cell and _NUMBER.fullmatch(cell)]
    if not all(map(GROUPED[","].fullmatch, commas)):
        return True
    return bool(commas) and likely and all(GROUPED["."].fullmatch(cell) for cell in texts() if "." in cell)


def numbers(cells: Column, rows: Array, title: str, decimal_commas: bool) -> Array:
    """A column as numbers, with NaN for what was not measured."""
    if not decimal_commas or isinstance(cells, np.ndarray):
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    values, doubtful = np.empty(len(cells)), GROUPED["." if decimal_commas else ","]
    for k, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[k] = cell
            continue
        text = cell.strip().lower().replace("\u2212", "-")
        if doubtful.fullmatch(text):
            raise InputError(f"row {rows[k]:.0f}, column '{title}': '{text}' can be read two ways. Use decimal points.")
        try:
            # Fortran writes 1.5d-3.
            values[k] = math.nan if text in _NOT_MEASURED else float(text.replace(",", ".").replace("d", "e"))
        except ValueError:
            fault = "is not a number. Fix the cell, or remove the row."
            if _COMPLEX.fullmatch(cell):
                fault = "is complex. Export each part as a column: a complex field u takes them as u.re and u.im."
            elif re.match(r"[-+]?\d{1,3}[,.' \u202f]\d{3}(?![^,.' \u202f])", text):
                fault = "is not a plain number. Save the numbers with nothing between their thousands."
            raise InputError(f"row {rows[k]:.0f}, column '{title}': '{cell[:30]}' {fault}") from None
    return values
