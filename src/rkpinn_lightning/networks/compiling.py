"""torch.compile, where there is a compiler."""

from __future__ import annotations

import logging
import os
import shutil
import sys
import warnings
from typing import Any

import torch

from .dense import Layer

log = logging.getLogger(__name__)


class CompiledLayer:
    """One layer, compiled at its first use and shared by all depths. If that fails it runs as it is.

    Shapes are static, since every step has the same numbers of points.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self._run: Layer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"layer": self.layer, "_run": None}

    def __call__(self, *args: Any) -> Any:
        if self._run is not None:
            return self._run(*args)
        self._run = self.layer
        compiler = os.environ.get("CXX") or {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
        if args[1].device.type == "cpu" and not shutil.which(compiler):
            log.warning(f"No C++ compiler ({compiler}) was found, so training runs uncompiled, at about half speed.")
            return self.layer(*args)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about torch's own internals
                # Pattern matching would merge additions into the products, at the price of a copy each.
                compiled = torch.compile(self.layer, dynamic=False, options={"pattern_matcher": False})
                result = compiled(*args)
        except Exception as error:  # a compiler can fail in many ways, and none should end the run
            log.warning(
                f"torch.compile failed ({type(error).__name__}), so training runs uncompiled, at about half speed."
            )
            return self.layer(*args)
        self._run = compiled
        return result
