"""Writing results so that a failure never leaves half a file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import RunError
from ..problem.shapes import Array


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on disk."""
    if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or a device
        with path.open("wb") as stream:
            yield stream
        return
    # Beside the target, because a rename is atomic only within one file system.
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Free some space or choose another folder. Any earlier"
            " version of the file is untouched."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_table(path: Path, columns: Mapping[str, Array]) -> None:
    """Write named columns as CSV, with every digit, or as .npz if the name ends so."""
    with atomic(path) as stream:
        if path.suffix.lower() == ".npz":
            np.savez(stream, **columns)  # type: ignore[arg-type]
            return
        stream.write((",".join(columns) + "\n").encode())
        table = np.column_stack(list(columns.values()))
        for first in range(0, len(table), 10_000):
            stream.write(
                "".join(",".join(map(repr, row)) + "\n" for row in table[first : first + 10_000].tolist()).encode()
            )
