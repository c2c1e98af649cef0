"""Tracing a module in operations that ONNX has, and that its runtimes have in float64."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_FLOAT32_ONLY = {"tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc"}
_WITH_NUMBERS = {"add", "sub", "rsub", "mul", "div", "truediv", "pow", "where", "clamp", "lt", "le", "gt", "ge"}


def _bucketize(values: Tensor, boundaries: Tensor, right: bool = False) -> Tensor:
    """A binary search, with the same number of steps for every value."""
    steps, found = boundaries.shape[0].bit_length(), torch.zeros_like(values, dtype=torch.int64)
    padded = torch.cat([boundaries, boundaries.new_tensor([math.nan] * 2**steps)])  # which no value passes
    for step in (2**power for power in reversed(range(steps))):
        boundary = padded[found + (step - 1)]
        found = found + step * (boundary <= values if right else boundary < values).long()
    return found


class _Rewriting(TorchFunctionMode):
    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", "").strip("_"), kwargs or {}
        if name == "bucketize":
            return _bucketize(*args, **kwargs)
        if not any(isinstance(arg, Tensor) and arg.dtype == torch.float64 for arg in args):
            return func(*args, **kwargs)
        if name == "cos":
            return torch.sin(args[0] + _exact(math.pi / 2))
        if name in _FLOAT32_ONLY:
            return func(*(arg.float() for arg in args)).double()
        if name in _WITH_NUMBERS and any(isinstance(value, float) for value in (*args, *kwargs.values())):
            return func(*map(_exact, args), **{key: _exact(value) for key, value in kwargs.items()})
        return func(*args, **kwargs)


def _exact(value: Any) -> Any:
    """A number as a float64 tensor. The exporter would round it to float32, which loses whole seconds of a date."""
    return torch.tensor(value, dtype=torch.float64) if isinstance(value, int | float) else value


class InOrder(nn.Module):
    """A module that takes its inputs in the order of their `names`.

    If it is to be `portable`, the rarer functions in a user's data have only the digits of float32.
    """

    def __init__(self, module: nn.Module, names: Sequence[str], portable: bool) -> None:
        super().__init__()
        self.module, self.names, self.portable = module, names, portable

    def forward(self, *inputs: Tensor) -> Tensor:
        with _Rewriting() if self.portable else nullcontext():
            return self.module(**dict(zip(self.names, inputs, strict=True)))  # type: ignore[no-any-return]
