"""Telling apart runs that differ only in Python code, which a checkpoint does not hold, by what that code computes."""

import copy
import itertools
from contextlib import suppress

import torch
from torch import Tensor, nn

from ...problem import Problem
from ...problem.probing import POINTS, called_values


@torch.no_grad()
def probe(problem: Problem, network: object) -> list[float]:
    """The values of a problem's callables and of a user's own network, at fixed inputs and with fixed weights."""
    random = torch.Generator().manual_seed(0)

    def drawn(*shape: int) -> Tensor:
        return torch.rand(shape, generator=random, dtype=torch.float64, device="cpu")

    results = called_values(problem, random)
    if isinstance(network, nn.Module):
        # A network that cannot be copied, or run in float64, is told from others by its weights' shapes alone.
        with suppress(Exception), torch.random.fork_rng([]):
            twin = copy.deepcopy(network).to("cpu", torch.float64).eval()
            for tensor in itertools.chain(twin.parameters(), twin.buffers()):
                if tensor.is_floating_point():
                    tensor.copy_((2 * drawn(*tensor.shape) - 1) / max(tensor.shape, default=1) ** 0.5)
            results.append(twin(drawn(POINTS, problem.inputs)))
    return [value for result in results for value in result.flatten().tolist()]
