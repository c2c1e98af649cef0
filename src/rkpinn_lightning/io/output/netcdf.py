"""A solution's values as NetCDF. SciPy writes the classic format, which xarray opens with nothing else installed."""

import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...analysis.solution import Solution
from ...errors import InputError
from ...language import Array
from ..files import write_bytes

SUFFIX = ".nc"
MAX_VALUES = 2**26  # SciPy holds the whole file in memory, about three times over

Coordinates = dict[str, tuple[tuple[str, ...], Array]]
"""For each coordinate, its dimensions and its values. A coordinate that is fixed has no dimension."""


def check_size(path: Path, shape: Sequence[int], columns: int) -> None:
    """Refuse a file that would be too large, before any of it is computed."""
    if (count := math.prod(shape) * columns) > MAX_VALUES:
        raise InputError(
            f"--output {path}: NetCDF holds up to {MAX_VALUES:,} values here, not {count:,}. Ask for fewer, or write"
            " a .npz or a .pvd."
        )


def write_netcdf(
    solution: Solution, path: Path, sizes: Mapping[str, int], places: Coordinates, values: Mapping[str, Array]
) -> None:
    """Write `values` on the dimensions in `sizes`, with a family member's parameters and what the solver reported."""
    from scipy.io import netcdf_file  # it takes a while to import, and only this needs it

    coordinates = places | {name: ((), np.array(leaf.value)) for name, leaf in solution.problem.fixed.items()}
    result = solution.reported
    with netcdf_file(stream := io.BytesIO(), "w", version=2) as dataset:

        def add(title: str, dimensions: Iterable[str], array: Array, **notes: str) -> None:
            name = _name(title)
            while name in dataset.variables:
                name += "_"
            variable = dataset.createVariable(name, "d", tuple(dimensions))
            variable.data[...] = array
            for key, text in ({"long_name": title} | notes).items():
                setattr(variable, key, text.encode())

        for dimension, size in sizes.items():
            dataset.createDimension(dimension, size)
        for title, (dimensions, array) in coordinates.items():
            add(title, dimensions, array)
        others = " ".join(_name(title) for title in coordinates if title not in sizes)
        for title, array in values.items():
            add(title, sizes, array, **({"coordinates": others} if others else {}))
        dataset.source, dataset.status = b"rkpinn_lightning", result.status.value.encode()
        if math.isfinite(result.estimate.total):
            dataset.estimated_error = np.float64(result.estimate.total)
        if result.known_doubts:
            dataset.warnings = "\n".join(result.known_doubts).encode()
        dataset.flush()
        with stream.getbuffer() as whole:
            write_bytes(path, whole)


def _name(title: str) -> str:
    """A title as a variable's name, which starts with a letter and has no slash. SciPy reads no UTF-8 in it."""
    name = "".join(c if c.isascii() else f"u{ord(c):04x}" for c in title.replace("/", "_over_"))
    return name if re.match(r"\w", name) else f"value{name}"
