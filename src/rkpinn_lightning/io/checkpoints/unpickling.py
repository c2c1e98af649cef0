"""Reading a checkpoint's file as plain data and tensors, without running anything that it names."""

import os
import warnings
from typing import IO, Any

import numpy as np
import torch

Source = str | os.PathLike[str] | IO[bytes]


class _Type:
    """Stands in for a NumPy dtype."""

    def __init__(self, code: str, *flags: bool) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code  # the order of the bytes

    def read(self, raw: bytes) -> Any:
        return np.frombuffer(raw, self.code)  # which refuses to make objects


class _Array(list[Any]):
    """Stands in for a NumPy array, as a list."""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, kind, _, raw = state
        self[:] = kind.read(raw).reshape(shape or 1).tolist()


# Format 1 may hold settings as the NumPy values that they were given as. NumPy's own unpicklers are not safe to
# allow, so these read the numbers instead.
_NUMPY: list[Any] = [
    (_Type, "numpy.dtype"),
    (_Array, "numpy.ndarray"),
    (lambda kind, raw: kind.read(raw).item(), "numpy._core.multiarray.scalar"),
    (lambda *_: _Array(), "numpy._core.multiarray._reconstruct"),
]


def unpickle(source: Source) -> Any:
    """What a file holds, on the CPU."""
    with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals(_NUMPY):
        return torch.load(source, map_location="cpu", weights_only=True)
