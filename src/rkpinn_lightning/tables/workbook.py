"""The adapter for Excel's .xlsx, which openpyxl reads. No formula is computed: Excel stores its value beside it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice, repeat
from typing import Any

from ..errors import InputError, check_names, located
from .cells import COMMENT, Cell, Header, Row, Sheet, find_header, gather, is_comment, may_be_label
from .titles import COMPANION, Wanted

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_NEVER_COMPUTED = re.compile(rb"fullCalcOnLoad=.(1|true)")  # as scripts set it. openpyxl gives True if it is absent
_RECOMPUTE = "Open the file in Excel and save it again, or in LibreOffice after Recalculate Hard."


def read_workbook(raw: bytes, wanted: Wanted) -> Sheet:
    """The cells of the sheet that the config names, or else of the only one that has the columns."""
    import openpyxl  # it takes a while to import, and only this needs it

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            name, header = _choose({sheet.title: sheet for sheet in book.worksheets}, wanted)
            with located(f"sheet '{name}'"):
                formulas = None
                if _holds(raw, "xl/worksheets/", _FORMULA):
                    formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, keep_links=False)[name]
                return _sheet(book[name], formulas, header, wanted, _holds(raw, "xl/workbook.xml", _NEVER_COMPUTED))
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged file can fail anywhere in the library
        raise InputError("this is not a workbook, or it is damaged. Save it again as .xlsx or as CSV.") from None


def _holds(raw: bytes, prefix: str, pattern: re.Pattern[bytes]) -> bool:
    """Whether a pattern is in any part of the workbook whose name starts with a prefix."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    return any(pattern.search(archive.read(name)) for name in archive.namelist() if name.startswith(prefix))


def _choose(sheets: dict[str, Any], wanted: Wanted) -> tuple[str, Header]:
    if wanted.source.sheet is not None:
        check_names([wanted.source.sheet], sheets, "sheet")
        sheets = {wanted.source.sheet: sheets[wanted.source.sheet]}
    headers, faults = {}, []
    for name, sheet in sheets.items():
        try:
            with located(f"sheet '{name}'"):
                headers[name] = find_header(map(_row, _rows(sheet)), wanted)
        except InputError as error:
            faults.append(error)
    if not headers:
        # The fewer columns a complaint lacks, the nearer its sheet came.
        raise min(faults, key=lambda fault: re.split(r"\. | among ", str(fault))[0].count("'"))
    placing = {*wanted.required, COMPANION}
    names = [name for name, header in headers.items() if set(header.layout.names.values()) - placing] or list(headers)
    if len(names) > 1:
        raise InputError(f"several sheets have the columns: {', '.join(names)}. Choose one, as in 'sheet: {names[0]}'.")
    return names[0], headers[names[0]]


def _rows(sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # which some programs state wrongly
    return (list(map(_cell, row)) for row in sheet.iter_rows(values_only=True))


def _row(cells: Sequence[Cell]) -> Row:
    titles = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
    return Row({"": titles}, None if COMMENT.match("".join(titles[:1])) else lambda _: cells)


def _cell(value: object) -> Cell:
    """A number, or else text. Dates and times are written out, and read as they are in any other format."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime) and value.year in (1900, 1904):  # a clock time that has run on past midnight
        value -= datetime(1899, 12, 31) if value.year == 1900 else datetime(1904, 1, 1)  # type: ignore[assignment]
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)


def _sheet(values: Any, formulas: Any, header: Header, wanted: Wanted, never_computed: bool) -> Sheet:
    """The rows below the header. A script that writes a formula stores no value beside it, or else 0."""
    layout, marked = header.layout, list[int]()
    zeros, computed = dict[int, int](), set[int]()  # columns: the first row whose formula gives 0; any other result

    def records() -> Iterator[tuple[int, list[Cell]]]:
        if formulas:
            formulas.reset_dimensions()
        pairs = zip(values.iter_rows(), formulas.iter_rows() if formulas else repeat(()), strict=False)
        for number, (row, sources) in islice(enumerate(pairs, start=1), header.row, None):
            for k in (k for k in layout.names if k < len(sources) and sources[k].data_type == "f"):
                if row[k].value is None and row[k].data_type == "n":  # one that gave "" has the type of text
                    raise InputError(f"row {number} has a formula with no value. {_RECOMPUTE}")
                if row[k].value == 0:
                    zeros.setdefault(k, number)
                else:
                    computed.add(k)
            cells = [_cell(cell.value) for cell in row] + [""] * (len(layout.titles) - len(row))
            if may_be_label(str(cells[0]), layout) and header.heads(cells, wanted.required):
                marked.append(number)
            if any(str(cell).strip() for cell in cells) and not is_comment(str(cells[0]), layout):
                yield number, cells

    sheet = gather(records(), layout)
    doubts = [
        f"row {number}, column '{sheet.title(k)}': every formula in the column holds 0, as if it was never computed."
        f" {_RECOMPUTE}"
        for k, number in zeros.items()
        if k not in computed and (never_computed or layout.names[k] not in wanted.required)
    ]
    if doubts and never_computed and not computed:
        raise InputError(doubts[0])
    return replace(sheet, marked=marked, doubts=doubts[:1])
