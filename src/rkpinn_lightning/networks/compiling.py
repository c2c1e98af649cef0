"""torch.compile, where there is a compiler."""

import logging
import os
import shutil
import sys
import warnings
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .dense import Layer
from .jets import Jet, Plan, SparseJet

log = logging.getLogger(__name__)


class CompiledLayer:
    """One layer, compiled for each kind of input at its first use, and shared by all depths.

    Shapes are static, since every step has the same numbers of points. If compiling fails, the layer runs as it is.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self._run: Layer | None = None
        self._tried: set[Hashable] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {"layer": self.layer, "_run": None, "_tried": set()}

    def __call__(self, plan: Plan, weight: Tensor, state: Jet, y: SparseJet, low: torch.dtype | None) -> Jet:
        args = (plan, weight, state, y, low)
        layouts = tuple((channel.shape, channel.stride(), channel.requires_grad) for channel in state)
        kind = (plan, low, weight.dtype, weight.device, layouts)
        if self._run is not self.layer and kind not in self._tried:
            self._run = self._try_compiling(weight, args)
            self._tried.add(kind)
        assert self._run is not None
        return self._run(*args)

    def _try_compiling(self, weight: Tensor, args: tuple[Any, ...]) -> Layer:
        """The compiled layer if a trial pass forward and back works, which compiles both, and else the plain one."""
        compiler = os.environ.get("CXX") or {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
        if weight.is_cpu and not shutil.which(compiler):
            log.warning(f"No C++ compiler ({compiler}) was found, so training runs uncompiled, at about half speed.")
            return self.layer
        logging.getLogger("torch.utils.cpp_extension").addFilter(_not_about_cuda)
        try:
            with warnings.catch_warnings(action="ignore"):  # about torch's own internals
                # Pattern matching would merge additions into the products, at the price of a copy each.
                compiled = self._run or torch.compile(self.layer, dynamic=False, options={"pattern_matcher": False})
                total = torch.stack([channel.sum() for channel in compiled(*args)]).sum()
                if total.requires_grad:
                    leaves = [weight] if weight.requires_grad else [c for c in args[2] if c.requires_grad]
                    torch.autograd.grad(total, leaves, allow_unused=True)
        except Exception as error:  # a compiler can fail in many ways, and none should end the run
            log.warning(
                f"torch.compile failed ({type(error).__name__}), so training runs uncompiled, at about half speed."
            )
            return self.layer
        return compiled


def _not_about_cuda(record: logging.LogRecord) -> bool:
    """A CUDA build of PyTorch remarks on a missing GPU even as it compiles for the CPU."""
    return "No CUDA runtime is found" not in record.getMessage()
