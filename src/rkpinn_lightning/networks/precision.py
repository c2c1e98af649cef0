"""Keeping float32 matrix products at full precision."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


@contextmanager
def full_float32() -> Iterator[None]:
    """Suspend TF32 and the like, which Lightning advises on recent GPUs.

    They keep three digits of each factor. A network's values are differenced in time and divided by the step size,
    which turns that rounding into a residual that no training removes.
    """
    chosen = [backend.fp32_precision for backend in _BACKENDS]
    if set(chosen) <= {"ieee", "none"}:
        yield
        return
    overall = "highest"
    with suppress(RuntimeError):  # PyTorch has two ways to choose, and refuses to answer for the other one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, chosen, strict=True):
            backend.fp32_precision = precision
