"""Keeping a GPU busy: constants stay on the device, and a network's passes are replayed as CUDA graphs."""

import logging
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Pass = Callable[..., Tensor]

_MOST_PASSES, _MOST_CONSTANTS = 6, 2000  # an iteration has up to five passes, and a graph holds the memory of its own

log = logging.getLogger(__name__)


class Replaying(TorchFunctionMode):
    """A context that caches tensors made from host data, and the CUDA graphs that `replayed` records."""

    active: ContextVar["Replaying | None"] = ContextVar("replaying", default=None)

    def __init__(self) -> None:
        super().__init__()
        self.constants: dict[Hashable, Tensor] = {}
        self.passes: dict[tuple[Any, ...], Pass | None] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replaying, ()

    def __enter__(self) -> Any:
        if len(self.constants) > _MOST_CONSTANTS:  # a graph may read any of them
            self.constants, self.passes = {}, {}
        self._token = self.active.set(self)
        return super().__enter__()  # type: ignore[no-untyped-call]

    def __exit__(self, *error: Any) -> None:
        self.active.reset(self._token)
        super().__exit__(*error)  # type: ignore[no-untyped-call]

    def __torch_function__(self, function: Any, types: Any, args: Sequence[Any] = (), options: Any = None) -> Any:
        makes = function in (torch.tensor, Tensor.new_tensor) and isinstance(args[-1], np.ndarray | float | list)
        if not makes or torch._C._are_functorch_transforms_active():  # whose tensors must not outlive them
            return function(*args, **options or {})
        like = [(each.dtype, each.device) for each in args[:-1]]
        key = ((data := np.asarray(args[-1])).tobytes(), data.shape, data.dtype, *like, *(options or {}).items())
        if key not in self.constants or self.constants[key]._version:  # which counts changes in place
            self.constants[key] = function(*args, **options or {})
        return self.constants[key]


def replayed(function: Pass, network: nn.Module, kind: Hashable, *tensors: Tensor) -> Tensor:
    """Run a pass through a network. Under `Replaying`, one of a repeated `kind` and shape is a CUDA graph."""
    if (mode := Replaying.active.get()) is None or torch.is_grad_enabled():
        return function(*tensors)
    key = (network, kind, *(each.shape for each in tensors), *(weight.data_ptr() for weight in network.parameters()))
    known = (mode.passes.pop(key) or record(function, tensors)) if key in mode.passes else None
    others = [(other, each) for other, each in mode.passes.items() if other[0] is network]
    mode.passes = dict([*others, (key, known)][-_MOST_PASSES:])
    return (known or function)(*tensors)


def record(function: Pass, tensors: Sequence[Tensor]) -> Pass:
    """A function as a CUDA graph, if that can be captured and gives the same result. Otherwise the function itself."""
    if not tensors[0].is_cuda:
        return function
    graph, inputs, expected = torch.cuda.CUDAGraph(), [each.clone() for each in tensors], function(*tensors)

    def replay(*tensors: Tensor, kept: Pass = function) -> Tensor:  # the graph reads tensors that only it holds
        for own, given in zip(inputs, tensors, strict=True):
            own.copy_(given)
        graph.replay()
        return output.clone()

    try:
        with torch.cuda.graph(graph, capture_error_mode="thread_local"):  # NCCL has a thread of its own
            output = function(*inputs)
        torch.testing.assert_close(replay(*tensors), expected, equal_nan=True)
    except (RuntimeError, AssertionError) as error:
        log.warning(f"A CUDA graph could not be captured ({type(error).__name__}), so the GPU will often be idle.")
        return function
    return replay
