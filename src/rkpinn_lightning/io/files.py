"""Writing results so that a failure never leaves half a file."""

import csv
import errno
import glob
import io
import os
import re
import shutil
import tempfile
import time
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from ..errors import RunError, warn
from ..language import Array

_PAUSES = (0, 0.05, 0.2)
"""The seconds before each attempt to replace a file. A virus scanner lets go of one within a moment."""

_FORMULA_SIGNS = ("=", "+", "-", "@")
_STARTED = time.time()


def file_name(name: str, among: Iterable[str] = ()) -> str:
    """A user's name, made safe to use in a file's, and distinct from the names that it is `among` on any system.

    Windows and macOS ignore letter case. Of the names that would share a file there, all but the first in sorted order
    get ~2, ~3 and so on, which no other name can end with.
    """

    def safe(text: str) -> str:
        return re.sub(r"[^\w-]", "_", text)

    def folded(text: str) -> str:
        return unicodedata.normalize("NFD", safe(text)).casefold()

    place = sorted(other for other in {name, *among} if folded(other) == folded(name)).index(name)
    return f"{safe(name)}~{place + 1}" if place else safe(name)


class FileInUse(RunError):
    """A file could not be replaced, as on Windows while another program has it open."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make the folder for `path`, and report a failure to write it in a few words."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise RunError(
            f"cannot write {path}: {error.strerror}. {'Free some space' if full else 'Check the path and permissions'},"
            " or choose another folder. Any earlier version of the file is untouched."
        ) from None


def replace(new: Path, path: Path) -> None:
    """Rename `new` to `path`, in place of any file there."""
    for pause in _PAUSES:
        time.sleep(pause)
        with suppress(PermissionError):
            new.replace(path)
            return
    raise FileInUse(f"cannot replace {path}: it is read-only, or open in another program. Close it there.")


def _remove_abandoned(path: Path) -> None:
    """Remove what killed writers of `path` have left. A file that has grown since this process began may be in use."""
    with suppress(OSError):
        for partial in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
            if partial.stat().st_mtime < _STARTED:
                partial.unlink()


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on disk."""
    if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device
        with path.open("wb") as stream:
            yield stream
        return
    _remove_abandoned(path)
    # Beside the target, because a rename is atomic only within one file system.
    partial = path.parent / f".{path.name}.{os.urandom(4).hex()}.partial"
    try:
        with writing(path):
            with partial.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_or_spare(path: Path, write: Callable[[Path], None]) -> None:
    """Write one of a run's own files. While it is in use, warn and write NAME.new.SUFFIX."""
    spare = path.with_stem(f"{path.stem}.new")
    try:
        write(path)
    except FileInUse as error:
        warn(f"{error} Meanwhile the newer version is {spare.name}.")
        with suppress(FileInUse):
            write(spare)
    else:
        with suppress(OSError):
            spare.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    """Write a file whole or not at all."""
    with atomic(path) as stream:
        stream.write(content)


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Write named columns as CSV with every digit, or as TSV or .npz if the name ends so."""
    write_chunks(path, [columns])


def write_chunks(path: Path, chunks: Iterable[Mapping[str, Array]]) -> None:
    """Write a table whose rows come in chunks, as CSV, TSV or .npz. Only one chunk is in memory at a time."""
    with atomic(path) as stream:
        if path.suffix.lower() == ".npz":
            _write_arrays(stream, chunks, path.parent)
            return
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        for number, chunk in enumerate(chunks):
            if number == 0:
                stream.write(csv_text([list(chunk)], delimiter))
            stream.write(_joined(np.column_stack(list(chunk.values())).tolist(), delimiter))


def csv_text(rows: Iterable[Sequence[Any]], delimiter: str = ",") -> bytes:
    """Rows as CSV. A number keeps every digit. Text that a spreadsheet would take for a formula is put in brackets."""

    def inert(cell: Any) -> Any:
        return f"({cell})" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_SIGNS) else cell

    return _joined(([inert(cell) for cell in row] for row in rows), delimiter)


def _joined(rows: Iterable[Sequence[Any]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _write_arrays(stream: BinaryIO, chunks: Iterable[Mapping[str, Array]], folder: Path) -> None:
    """Write a .npz. It holds one whole column after another, so each is first collected in a temporary file."""
    with ExitStack() as stack, zipfile.ZipFile(stream, "w") as archive:
        spools: dict[str, IO[bytes]] = {}
        for chunk in chunks:
            for name, column in chunk.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                spools[name].write(np.asarray(column, dtype="<f8").tobytes())
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (spool.tell() // 8,)}
                np.lib.format.write_array_header_1_0(member, header)
                spool.seek(0)
                shutil.copyfileobj(spool, member)
