"""The adapters for named arrays, in NumPy's .npz and MATLAB's .mat. They may be columns, or values on a grid."""

import io
import math
import struct
import subprocess
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from ..errors import InputError, located
from . import matfile
from .cells import Column, Sheet
from .source import check_rows, check_size
from .titles import Wanted

_MAT_HEADER, _COMPRESSED = 128, 15  # from MathWorks' "MAT-File Format"


def read_npz(raw: bytes, wanted: Wanted) -> Sheet:
    """The arrays that numpy.savez wrote."""
    return sheet_of(npz_arrays(io.BytesIO(raw)), wanted, "C")


def npz_arrays(file: Path | io.BytesIO) -> dict[str, np.ndarray]:
    """The arrays in an archive. Arrays of Python objects are left out, since reading them would run code."""
    arrays = {}
    try:
        with np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                with suppress(ValueError):
                    arrays[name] = archive[name]
    except (OSError, ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise InputError("cannot read the file. Save one array of numbers a column with numpy.savez.") from None
    return arrays


def read_mat(raw: bytes, wanted: Wanted) -> Sheet:
    """The arrays that MATLAB or Octave saved, up to version 7."""
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("this is a MAT-file of version 7.3, which is HDF5. Save it with save(FILE, '-v7').")
    try:
        check_size(sum(_unpacked_sizes(raw)), " once unpacked")
        arrays = matfile.load(raw)
    except (struct.error, zlib.error, subprocess.CalledProcessError):
        raise InputError("this is not a MAT-file, or it is damaged. Save it with save(FILE, '-v7').") from None
    return sheet_of(arrays, wanted, "F")


def _unpacked_sizes(raw: bytes) -> Iterator[int]:
    """The bytes of each variable in a MAT-file. A compressed one starts by stating them."""
    tag, start = struct.Struct("<II" if raw[126:128] == b"IM" else ">II"), _MAT_HEADER
    while raw.startswith(b"MATLAB") and start < len(raw):
        kind, size = tag.unpack_from(raw, start)
        body, start = memoryview(raw)[start + tag.size :][:size], start + tag.size + size
        yield tag.unpack(zlib.decompressobj().decompress(body, tag.size))[1] if kind == _COMPRESSED else size


def _titled(values: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each array, without its axes of length 1. A complex one's parts are `u.re` and `u.im`."""
    for name, value in values.items():
        if (array := np.squeeze(value)).dtype.kind == "c":
            yield from ((f"{name}.re", array.real), (f"{name}.im", array.imag))
            yield from [] if array.imag.any() else [(name, array.real)]
        elif array.dtype.kind in "biufSUM":
            yield name, array


def sheet_of(values: Mapping[str, np.ndarray], wanted: Wanted, order: Literal["C", "F"]) -> Sheet:
    """The arrays as columns. `order` is how the program that wrote them flattens an array."""
    arrays = dict(_titled(values))
    if (layout := wanted.layout(titles := list(arrays))).lacking:
        raise wanted.missing(layout)
    used = {titles[k]: arrays[titles[k]] for k in layout.names}
    if len({array.size for array in used.values()} - {1}) > 1:
        variables = {name: titles[k] for k, name in layout.names.items() if name in wanted.required}
        with located("axes"):
            axes = [wanted.name_of(name) for name in wanted.source.axes]
        used = _on_a_grid(used, variables, axes, [array.shape for array in arrays.values()])
    if len({array.shape for array in used.values() if array.ndim > 1}) > 1:
        raise _mismatch(used)
    check_rows(count := max((array.size for array in used.values()), default=1))
    columns = {k: _column(np.broadcast_to(used[titles[k]].ravel(order), count)) for k in layout.names}
    columns |= {k: _column(a) for k, a in enumerate(arrays.values()) if k not in columns and a.shape == (count,)}
    return Sheet(layout, columns, np.arange(1.0, count + 1), np.broadcast_to(len(titles), count))


def _column(array: np.ndarray) -> Column:
    return array.astype(str).tolist() if array.dtype.kind in "SUM" else array


def _mismatch(arrays: Mapping[str, np.ndarray]) -> InputError:
    shapes = ", ".join(f"{title} is {' by '.join(map(str, array.shape or [1]))}" for title, array in arrays.items())
    return InputError(
        f"the arrays differ in length: {shapes}. Give each one value a row, or give values on a grid and a vector for"
        " each of its axes."
    )


def _on_a_grid(
    arrays: Mapping[str, np.ndarray], variables: Mapping[str, str], axes: list[str], shapes: list[tuple[int, ...]]
) -> dict[str, np.ndarray]:
    """The arrays, with each variable's vector spread along its axis of the others. Scattered points share an axis."""
    vectors = {name: arrays[title] for name, title in variables.items() if arrays[title].ndim == 1}
    shape = next((array.shape for array in arrays.values() if array.ndim > 1), ())
    if not shape and sorted(lengths := tuple(map(len, vectors.values()))) in map(sorted, shapes):
        shape, axes = lengths, list(vectors)  # only the points of a grid are asked for, so any order serves
    axes = [name for name in axes if name not in variables or arrays[variables[name]].size > 1]
    along, size = {}, " by ".join(map(str, shape))
    for name, vector in vectors.items():
        fitting = [k for k, n in enumerate(shape) if n == len(vector) and (name not in axes or k == axes.index(name))]
        if not fitting and name in axes and len(vector) in shape:
            raise InputError(f"axes: '{name}' has {len(vector)} values, and the grid is {size}. Change the order.")
        if len(fitting) > 1:
            raise InputError(
                f"the grid is {size}, so '{name}' may run along either of two axes. List the"
                f" variables in the arrays' order beside 'file', as 'axes: [{', '.join(vectors)}]' or"
                f" 'axes: [{', '.join(reversed(vectors))}]'. MATLAB's meshgrid(a, b) gives the order b, a."
            )
        if not fitting:
            raise _mismatch(arrays)
        along[variables[name]] = [-1 if k == fitting[0] else 1 for k in range(len(shape))]
    spare = [n for k, n in enumerate(shape) if all(form[k] == 1 for form in along.values())]
    if spare and all(arrays[title].ndim < 2 for title in variables.values()):
        raise InputError(
            f"the grid is {size}, and no variable runs along its axis of {spare[0]}. Give that one's vector, or save"
            " only a slice."
        )
    check_rows(math.prod(shape))
    spread = {title: np.broadcast_to(arrays[title].reshape(form), shape) for title, form in along.items()}
    if any(array.size not in (1, math.prod(shape)) for array in {**arrays, **spread}.values()):
        raise _mismatch(arrays)
    return {**arrays, **spread}
