"""SciPy's reader of MAT-files, run as a process of its own, because a damaged file can make it crash."""

import io
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_MEMORY = 2**32  # bytes: sixteen times the largest file. A damaged size could otherwise ask for all that there is


def load(raw: bytes) -> dict[str, np.ndarray]:
    """The arrays in a MAT-file, by name. Raises a CalledProcessError if the reader fails or crashes."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__]
    child = subprocess.run(command, input=raw, env=environment, capture_output=True, check=True)
    stream = io.BytesIO(child.stdout)
    return {name: np.load(stream) for name in np.load(stream).tolist()}


def _members(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Each array of numbers or text, with its name. A struct's members are named as in `run.x`."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _members(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | np.generic | int | float | complex) and not np.array(value).dtype.hasobject:
            yield prefix + name, np.asarray(value)


if __name__ == "__main__":
    from scipy.io import loadmat

    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and a cluster may set a lower one
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    arrays, output = {name: array for name, array in _members(variables) if not name.startswith("__")}, io.BytesIO()
    for array in (np.array(list(arrays), dtype=str), *arrays.values()):
        np.save(output, array)
    sys.stdout.buffer.write(output.getbuffer())
