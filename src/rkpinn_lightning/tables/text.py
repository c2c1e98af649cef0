"""The adapter for text: CSV, TSV, columns between spaces, and COMSOL's export.

The csv module splits the cells. pandas is not used, since a message must name a bad cell's row in the file.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from ..errors import InputError
from ..text_files import PADDING, decoded
from .cells import COMMENT, HEADER_WITHIN, Cell, Header, Row, Sheet, find_header, gather, is_comment, may_be_label
from .source import check_size
from .titles import UNIT, Wanted

_DELIMITERS = ("\t", ";", ",", "|")
_SETTINGS = r"\s*@\s*(?:\d+:\s*)?[^\s=]+=[^\s,;]+(?:(?: [^\s=@,;]+)?[,;]\s*[^\s=]+=[^\s,;]+)*(?: [a-z]+(?=\s\s|\s*$))?"
_TAIL = rf"(?:{UNIT})*(?:{_SETTINGS})?(?!\S)"
"""What belongs to a title although spaces part them: its unit, and COMSOL's settings, as in `T (K) @ t=0.1, nu=2`."""


def read_text(raw: bytes, wanted: Wanted) -> Sheet:
    """The cells of a text file, however it was encoded and whatever separates them."""
    return next(read_lines(decoded_lines(raw), wanted))


def read_lines(lines: Iterator[str], wanted: Wanted, cells: int | None = None) -> Iterator[Sheet]:
    """The rows below the header, as sheets of about so many `cells`, or as one. The first sheet may be empty."""
    top, given, marked = list(islice(lines, HEADER_WITHIN)), wanted.given_titles, list[int]()
    rows = (Row(_titles(line, given), None if COMMENT.match(line) else partial(_cells, line)) for line in top)
    header = find_header(rows, wanted)
    records = _body(chain(top[header.row :], lines), header, wanted.required, marked)
    size = cells and max(cells // len(header.layout.titles), HEADER_WITHIN)
    sheet = gather(islice(records, size), header.layout)
    if length := re.search(r"^% Length unit[:,]\s*(\S+)", "\n".join(top[: header.row]), re.MULTILINE):  # COMSOL's
        sheet.units["the coordinates"] = length[1]
    while True:
        yield replace(sheet, decimal_commas=header.delimiter == ";", marked=marked.copy())
        marked.clear()
        if not len((sheet := gather(islice(records, size), header.layout, at_top=False)).rows):
            return


def decoded_lines(head: bytes, rest: Iterable[bytes] = ()) -> Iterator[str]:
    """The lines of a text that comes in blocks of bytes."""
    last = ""
    for text in decoded(head, rest):
        *lines, last = (last + text).split("\n")
        check_size(len(last), " in one line")
        yield from lines
    yield last.rstrip(PADDING)


def _records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The cells of each record. A quoted cell may hold the delimiter, or run over several lines."""
    if delimiter == " ":
        lines = (" ".join(line.lstrip().lstrip("#%").split()) for line in lines)
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        raise InputError("this is not a table of text, or a quote is left open. Save it as CSV.") from None


def _titles(line: str, given: Sequence[str]) -> dict[str, Sequence[str]]:
    """The titles in a line, by each delimiter that it may have. Those `given` in the config may hold spaces."""
    found: dict[str, Sequence[str]] = {}
    for delimiter in _DELIMITERS:
        if delimiter in line and not (delimiter == "\t" and "\t\t" in line.strip()):  # such tabs only align
            found[delimiter] = titles = list[str]()
            for cell in next(_records([line], delimiter), []):
                further = titles and "@" in titles[-1] and re.match(r"\s*[\w.]+=", cell)  # a setting of the same title
                titles.append(f"{titles.pop()}, {cell}" if further else cell)
    stems = "|".join([*map(re.escape, sorted(given, key=len, reverse=True)), r"[^\s(\[@]+"])
    spaced = re.findall(rf'"[^"]*"|(?:{stems}){_TAIL}|\S+', line.lstrip().lstrip("#%"))
    if not found and len(spaced) == 1:  # one column, whose cells may hold spaces
        return {"\t": next(_records([line], "\t"), [])}
    return found | {" ": [title.strip('"') for title in spaced]}


def _cells(line: str, header: Header) -> list[str]:
    return _fitted(next(_records([line], header.delimiter), []), header)


def _fitted(cells: list[str], header: Header) -> list[str]:
    """A row's cells, with a date and its clock time joined if only a space parts them and they have one title."""
    while header.delimiter == " " and len(cells) > len(header.layout.titles):
        pairs = (k for k in range(1, len(cells)) if re.fullmatch(r"\d+:\d\d\S*|[AP]M", cells[k]))
        if (k := max(pairs, default=None)) is None:
            break
        cells[k - 1 : k + 1] = [f"{cells[k - 1]} {cells[k]}"]
    return cells


def _body(
    lines: Iterable[str], header: Header, required: Sequence[str], marked: list[int]
) -> Iterator[tuple[int, list[Cell]]]:
    """The number and the cells of each record below the header. Rows of values that start with # go into `marked`."""
    consumed, width = list[int](), len(header.layout.titles)

    def filled() -> Iterator[str]:
        for number, line in enumerate(lines, start=header.row + 1):
            if "#" in line and may_be_label(line, header.layout) and header.heads(_cells(line, header), required):
                marked.append(number)
            if (line.strip(' \t,;|"') and not is_comment(line, header.layout)) or (consumed and '"' in line):
                consumed.append(number)
                yield line
        if consumed:
            raise InputError(f"row {consumed[0]} opens a quote that never ends. Close it.")

    for record in _records(filled(), header.delimiter):
        number, cells = consumed[0], _fitted(record, header)
        consumed.clear()
        if len(cells) != width and (header.delimiter == " " or any(cell.strip() for cell in cells[width:])):
            raise InputError(f"row {number} has {len(cells)} cells and the header {width}. Make them agree.")
        yield number, list(cells)
