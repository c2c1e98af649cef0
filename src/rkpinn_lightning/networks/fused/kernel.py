"""Calling a compiled kernel from PyTorch."""

import ctypes
import logging
import math
import os
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from ..dense import DGM, MLP, JetNetwork
from ..jets import Jet, Plan, Rules
from ..scaling import Scaling
from .build import BuildError, Terms, kernel_source, load_library

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KernelPolicy:
    """When the kernel is used, and how its work is divided. Tasks never depend on the threads, so neither do results.

    Attributes:
        max_width: At a width of 128 the kernel was 1.3 times as fast as PyTorch's matrix products, and at 256 slower.
        task_points: The least points in a task. It ends by adding up its gradient, which costs as much as six points.
        max_tasks: The most tasks in a call.
        max_gradient_values: The most numbers in the tasks' gradients together, which bounds their memory.
    """

    max_width: int = 192
    task_points: int = 256
    max_tasks: int = 128
    max_gradient_values: int = 2**24


POLICY = KernelPolicy()


class _Job(ctypes.Structure):
    """`Job` in kernel.cpp."""

    _POINTERS = ("weights", "inputs", "factors", "seeds", "results", "scratch")
    _COUNTS = ("width", "depth", "size", "points", "run", "seed_count", "summed", "next_task", "next_thread")
    _fields_ = [(name, ctypes.c_void_p) for name in _POINTERS] + [(name, ctypes.c_longlong) for name in _COUNTS]


@lru_cache(maxsize=1)
def _parallel() -> Any:
    """The entry to PyTorch's own OpenMP threads, if it has any. Threads of ours would compete with them."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


@lru_cache(maxsize=256)
def _library(compiler: str | None, *specification: Any) -> ctypes.CDLL | None:
    try:
        library = load_library(kernel_source(*specification))
    except BuildError as error:
        _warn_once(f"{error}, so training runs uncompiled, several times slower.", compiler)
        return None
    library.tasks.restype = library.scratch_vectors.restype = ctypes.c_longlong
    return library


@lru_cache(maxsize=16)
def _warn_once(message: str, compiler: str | None) -> None:
    log.warning(message)


class Kernel:
    """The jet (points, channels, outputs) of one network at inputs (points, inputs), and its gradients."""

    def __init__(self, library: ctypes.CDLL, network: JetNetwork, factors: list[float], channels: int) -> None:
        self._library, self._lanes, self._shape = library, library.lanes(), (channels, len(network.last))
        self._weights = torch.cat([weight.flatten() for weight in network.matrices])
        self._factors = self._weights.new_tensor(factors)
        self._sizes = {"width": network.width, "depth": len(network.hidden), "size": len(self._weights)}

    def __call__(self, inputs: Tensor) -> Tensor:
        """The jet, which autograd can differentiate once with respect to the weights."""
        if self._weights.requires_grad:
            return _Function.apply(self._weights, inputs, self)  # type: ignore[no-any-return]
        return self.jet(inputs)

    def jet(self, inputs: Tensor) -> Tensor:
        """The jet, outside autograd."""
        return self._work(self._job(inputs), inputs.new_empty(len(inputs), *self._shape), inputs=inputs)

    def gradient(self, inputs: Tensor, seed: Tensor) -> Tensor:
        """The gradient (weights,) of the sum of the jet times a seed. The forward pass is made again, in cache."""
        job = self._job(inputs, seed_count=1, summed=True)
        parts = inputs.new_empty(self._library.tasks(ctypes.byref(job)), job.size)
        return self._work(job, parts, inputs=inputs, seeds=seed).sum(dim=0)

    def jacobian(self, inputs: Tensor, seeds: Tensor, run: int) -> Tensor:
        """Gradients (runs, seeds, weights) of the jet times each seed, summed over each `run` of adjacent points."""
        job = self._job(inputs, run=run, seed_count=len(seeds))
        return self._work(job, inputs.new_empty(len(inputs) // run, len(seeds), job.size), inputs=inputs, seeds=seeds)

    def _job(self, inputs: Tensor, **counts: int) -> _Job:
        """The sizes of a call. By default its runs of points have an even length, and make an even number of tasks."""
        tasks = min(len(inputs) / POLICY.task_points, POLICY.max_tasks, POLICY.max_gradient_values / len(self._weights))
        run = 2 * max(1, math.ceil(len(inputs) / (4 * max(1, round(tasks / 2)) * self._lanes)))
        return _Job(**self._sizes | {"points": len(inputs), "run": run} | counts)

    def _work(self, job: _Job, results: Tensor, **given: Tensor) -> Tensor:
        library, pointer = self._library, ctypes.byref(job)
        threads = max(1, min(torch.get_num_threads(), library.tasks(pointer))) if _parallel() else 1
        # PyTorch aligns its memory to 64 bytes, which suits the widest vectors.
        scratch = results.new_empty(threads, library.scratch_vectors(pointer), self._lanes)
        given |= {"weights": self._weights, "factors": self._factors, "results": results, "scratch": scratch}
        tensors = {name: tensor.contiguous() for name, tensor in given.items()}
        for name, tensor in tensors.items():
            setattr(job, name, tensor.data_ptr())
        if threads > 1:
            _parallel()(library.work, pointer, threads, 0)
        else:
            library.work(pointer)
        return results


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weights: Tensor, inputs: Tensor, kernel: Kernel) -> Tensor:
        context.kernel = kernel
        context.save_for_backward(inputs)
        return kernel.jet(inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, seed: Tensor) -> tuple[Tensor, None, None]:
        return context.kernel.gradient(context.saved_tensors[0], seed), None, None


def has_kernel(network: nn.Module) -> TypeGuard[JetNetwork]:
    """Whether the kernel serves a network. A subclass may compute something else."""
    if type(network) is not DGM and type(network) is not MLP:
        return False
    first = network.first
    return first.is_cpu and first.dtype in (torch.float32, torch.float64) and network.width <= POLICY.max_width


@lru_cache(maxsize=256)
def _input_terms(scaling: Scaling, plan: Plan) -> tuple[Terms, list[float]]:
    """The inputs' jet as terms (channel, input, source) and factors. Each entry is a multiple of an input, or of 1."""
    two_points = np.random.default_rng(0).random((2, len(scaling.units)))  # the true ratio is the same at both
    at = torch.from_numpy(two_points / (scaling.stretch * scaling.units))
    jet = scaling.inputs(Jet.of_variables(at, Rules.of(plan, at))).stack.numpy()
    first, second = (jet[:, k, :, None] / np.append(jet[0, k], 1) for k in range(2))
    holds = np.isclose(first, second, rtol=1e-9, atol=0) & (first != 0)
    return tuple(zip(*np.argwhere(holds).T.tolist(), strict=True)), first[holds].tolist()


def find_kernel(network: JetNetwork, plan: Plan, scaling: Scaling) -> Kernel | None:
    """The kernel for a network that `has_kernel`, with its present weights, unless it cannot be compiled."""
    sizes = (network.first.shape[1] - 1, len(network.last), type(network) is DGM, network.first.dtype == torch.float64)
    terms, factors = _input_terms(scaling, plan)
    library = _library(os.environ.get("CXX"), plan, terms, *sizes)
    return None if library is None else Kernel(library, network, factors, plan.channels)
