"""Reading a table of any size a piece at a time, for a caller that need not hold all of it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ..errors import InputError
from .arrays import npz_arrays, read_npz, sheet_of
from .cells import Sheet, has_decimal_commas
from .reader import adapter_for, clock_column, whole_sheet
from .source import MAX_BYTES
from .text import decoded_lines, read_lines, read_text
from .titles import Wanted

BLOCK_BYTES = 2**22  # a text that is shorter is read whole
PIECE_CELLS = 2**18  # about 20 MiB, as Python's strings


def sheets_in_pieces(wanted: Wanted) -> Iterator[Sheet]:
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
                yield from whole_sheet(wanted, head + stream.read(MAX_BYTES))
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None


def _has_dates(head: bytes, wanted: Wanted) -> bool:
    *whole_lines, _ = decoded_lines(head)
    sheet = next(read_lines(iter(whole_lines), wanted, cells=1))
    return len(sheet.rows) > 0 and clock_column(sheet, wanted.source) is not None


def _array_pieces(wanted: Wanted) -> Iterator[Sheet]:
    """An archive's columns are held whole, as compactly as in the file, and only their pieces are worked on."""
    arrays = npz_arrays(wanted.source.file)
    layout = wanted.layout(titles := list(arrays))
    used = {titles[k]: arrays[titles[k]] for k in layout.names}
    shapes, kinds = {array.squeeze().shape for array in used.values()}, {array.dtype.kind for array in used.values()}
    if layout.lacking or len(shapes) != 1 or kinds - set("iuf"):  # a grid, or dates
        yield from whole_sheet(wanted)
        return
    for start in range(0, max(1, math.prod(shapes.pop())), PIECE_CELLS):
        sheet = sheet_of({title: a.flat[start : start + PIECE_CELLS] for title, a in used.items()}, wanted, "C")
        yield replace(sheet, rows=sheet.rows + start)
