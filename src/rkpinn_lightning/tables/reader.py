"""From a file's cells to named columns of numbers, with one row for each point and time."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InputError, located, warn
from ..language import Array
from ..text_files import read_bytes
from . import doubts
from .arrays import npz_arrays, read_mat, read_npz, sheet_of
from .cells import Sheet, has_decimal_commas, numbers
from .source import MAX_BYTES, TIME_KEYS, Source, check_rows, check_size
from .text import decoded_lines, read_lines, read_text
from .times import day_numbers, elapsed, is_time, joined, steps_back
from .titles import COMPANION, Wanted
from .workbook import read_workbook

_OLD_EXCEL, _ZIP, _MAT = bytes.fromhex("d0cf11e0"), b"PK\3\4", (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")


BLOCK_BYTES = 2**22  # a text that is shorter is read whole
PIECE_CELLS = 2**18  # about 20 MiB, as Python's strings


@dataclass(frozen=True)
class Table:
    """Named columns of numbers, in the file's order. `rows` holds each row's number in the file.

    If the times were dates or clock times, `origin` says what t counts, as in "s from 23:59". `doubts` are the
    warnings that its file may have been misread, and `notes` say what else was taken for granted.
    """

    columns: dict[str, Array]
    rows: Array
    path: str = ""
    origin: str = ""
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def read_tables(wanted: Wanted, in_pieces: bool = False) -> Iterator[Table]:
    """Read the `wanted` columns of a file in any of the formats, as one table or, at any size, a piece at a time.

    An empty cell of an optional column becomes NaN. A warning about one piece is not repeated for the later ones.
    """
    advised = set[str]()
    with located(wanted.source.file):
        for sheet in _sheets_in_pieces(wanted) if in_pieces else _whole_sheet(wanted):
            table = _table(sheet, wanted)
            advice = {doubt: doubt.rpartition(". ")[2] for doubt in table.doubts}
            for doubt in (doubt for doubt in advice if advice[doubt] not in advised):
                warn(doubt)
            advised.update(advice.values())
            yield table


def _whole_sheet(wanted: Wanted, raw: bytes | None = None) -> Iterator[Sheet]:
    """All of a file as one sheet. `raw` is its content, if that has been read."""
    source = wanted.source
    check_size(source.file.stat().st_size if source.file.is_file() else 0)
    raw = read_bytes(source.file, MAX_BYTES + 1) if raw is None else raw
    check_size(len(raw))  # a pipe has no size until it is read
    adapter = adapter_for(raw, source)
    if raw.startswith(_ZIP):
        members = []
        with suppress(zipfile.BadZipFile, NotImplementedError, ValueError):  # the adapter reports it
            members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        check_size(sum(member.file_size for member in members), " once unpacked")
    yield adapter(raw, wanted)


def _sheets_in_pieces(wanted: Wanted) -> Iterator[Sheet]:
    """Text and NumPy's columns as several sheets. Other forms come whole, as do dates, which only all rows settle."""
    source = wanted.source
    try:
        with source.file.open("rb") as stream:
            head = stream.read(BLOCK_BYTES)
            adapter = adapter_for(head, source)
            if adapter is read_npz and stream.seekable():
                yield from _array_pieces(wanted)
            elif adapter is read_text and len(head) == BLOCK_BYTES and not _has_dates(head, wanted):
                blocks, commas = iter(partial(stream.read, BLOCK_BYTES), b""), False
                for sheet in read_lines(decoded_lines(head, blocks), wanted, PIECE_CELLS):
                    commas = commas or has_decimal_commas([sheet.columns[k] for k in sheet.layout.names], False)
                    yield replace(sheet, decimal_commas=sheet.decimal_commas or commas)
            else:
                yield from _whole_sheet(wanted, head + stream.read(MAX_BYTES))
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None


def _has_dates(head: bytes, wanted: Wanted) -> bool:
    *whole_lines, _ = decoded_lines(head)
    sheet = next(read_lines(iter(whole_lines), wanted, cells=1))
    return len(sheet.rows) > 0 and _clock_column(sheet, wanted.source) is not None


def _array_pieces(wanted: Wanted) -> Iterator[Sheet]:
    """An archive's columns are held whole, as compactly as in the file, and only their pieces are worked on."""
    arrays = npz_arrays(wanted.source.file)
    layout = wanted.layout(titles := list(arrays))
    used = {titles[k]: arrays[titles[k]] for k in layout.names}
    shapes, kinds = {array.squeeze().shape for array in used.values()}, {array.dtype.kind for array in used.values()}
    if layout.lacking or len(shapes) != 1 or kinds - set("iuf"):  # a grid, or dates
        yield from _whole_sheet(wanted)
        return
    for start in range(0, max(1, math.prod(shapes.pop())), PIECE_CELLS):
        sheet = sheet_of({title: a.flat[start : start + PIECE_CELLS] for title, a in used.items()}, wanted, "C")
        yield replace(sheet, rows=sheet.rows + start)


def adapter_for(head: bytes, source: Source) -> Callable[[bytes, Wanted], Sheet]:
    """The adapter for a file's first bytes. Its name may mislead: loggers give their text the suffix .xls."""
    if head.startswith(_OLD_EXCEL):
        raise InputError("this is an old .xls workbook, or one with a password. Save it as .xlsx or as CSV.")
    by_suffix = {".mat": read_mat, ".npz": read_npz}.get(source.file.suffix.lower())
    by_content = read_workbook if head.startswith(_ZIP) else read_text
    adapter = read_mat if head.startswith(_MAT) else by_suffix or by_content
    for key, owners in (("sheet", [read_workbook]), ("axes", [read_mat, read_npz])):
        if getattr(source, key) and adapter not in owners:
            raise InputError(f"'{key}' does not apply to a file of this format. Remove it.")
    return adapter


def _table(sheet: Sheet, wanted: Wanted) -> Table:
    layout, rows, source = sheet.layout, sheet.rows, wanted.source
    if not len(rows):
        raise InputError(f"the table has no rows: {next(doubts.marked_rows(sheet), 'add some below the header.')}")
    check_rows(len(rows) * len(layout.groups))
    clocked = _clock_column(sheet, source)
    names = {k: name for k, name in layout.names.items() if name != COMPANION and k != clocked}
    commas = has_decimal_commas([sheet.columns[k] for k in names], sheet.decimal_commas)
    values, found, origin = dict[int, Array](), list(sheet.doubts), ""
    for k, name in names.items():
        values[k] = numbers(sheet.columns[k], rows, title := sheet.title(k), commas)
        if (bad := ~np.isfinite(values[k]) if name in wanted.required else np.isinf(values[k])).any():
            raise InputError(f"row {rows[bad][0]:.0f}, column '{title}': give a finite number.")
        if name == "t":
            found += day_numbers(values[k], title)
    measured = {k: values[k] for k, name in names.items() if name not in wanted.required}
    # With t last, sorted points run through time at one place after another.
    points = [values[k] for k in sorted(names.keys() - measured.keys(), key=lambda k: names[k] == "t")]
    summaries, summed = doubts.summary_rows(sheet, values) if measured else (np.zeros(len(rows), dtype=bool), [])
    found += [*summed, *doubts.grouped_digits(sheet, values, commas), *doubts.missing_codes(sheet, measured)]
    if clocked is not None:
        times, title = _times(sheet, clocked, source), sheet.title(clocked)
        values[clocked], origin = elapsed(times, rows, title, source, np.reshape(points, (-1, len(rows))).T)
        found += [] if points else steps_back(values[clocked], rows, title)
        points.append(values[clocked])
    scaled, notes = doubts.stated_units(sheet, names, measured)
    found += [*doubts.merged_runs(sheet, points, measured), *doubts.marked_rows(sheet), *doubts.short_rows(sheet)]
    warned, noted = (tuple(f"{source.file}: {text}" for text in texts) for texts in (found + scaled, notes))
    columns: dict[str, Array] = {}
    groups, rows = layout.groups, rows[~summaries]
    for number, group in enumerate(groups):
        held: dict[str, Array | float] = {
            name: values[k][~summaries] for name, k in group.columns.items() if k in values
        }
        for name, column in {**held, **group.constants}.items():
            if name not in columns:
                columns[name] = np.full(len(rows) * len(groups), np.nan)
            columns[name][number :: len(groups)] = column
    return Table(columns, rows.repeat(len(groups)), str(source.file.resolve()), origin, warned, noted)


def _clock_column(sheet: Sheet, source: Source) -> int | None:
    """The position of the column of t, if it holds dates or clock times."""
    for position, name in sheet.layout.names.items():
        if name == "t" and (is_time(first := sheet.columns[position][0]) or ":" in str(first)):
            return position
    idle = [key for key in TIME_KEYS if getattr(source, key)]
    if idle or source.paired:
        option = idle[0] if idle else "a second title"
        raise InputError(f"{option} is for dates and clock times, and no column of t starts with one. Remove it.")
    return None


def _times(sheet: Sheet, position: int, source: Source) -> list[str]:
    """The cells of t, with the dates or the clock times that another column has for them."""
    cells = list(map(str, sheet.columns[position]))
    others = [list(map(str, sheet.columns[k])) for k, name in sheet.layout.names.items() if name == COMPANION]
    if not (both := joined(cells, others[0]) if others else None) and source.paired:
        raise InputError("of the two columns of t, one must hold dates and the other clock times. Give the right ones.")
    return both or cells
