"""Telling users where their own code holds something trainable that the run will not train."""

import warnings
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ..errors import InputError, RunWarning
from ..problem import Problem
from ..problem.probing import called_values


def _sources(tensor: Tensor) -> list[Tensor]:
    """The tensors at which a backward pass from a tensor would end."""
    nodes, seen = [tensor.clone().grad_fn], set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


@torch.enable_grad()
def check_callables(problem: Problem, trained: Iterable[Tensor], device: torch.device | str) -> None:
    """Warn if a callable in the problem holds a tensor that requires a gradient, and that is not `trained`."""
    known, called = set(map(id, trained)), called_values(problem, torch.Generator().manual_seed(0), device)
    if any(id(source) not in known for values in called for source in _sources(values)):
        warnings.warn(
            "problem: a callable holds a network or a tensor that requires a gradient, which this run does not train."
            " List what is to be learnt under 'unknowns', or freeze it with requires_grad_(False).",
            RunWarning,
            stacklevel=1,
        )


def check_losses(residuals: Mapping[str, Tensor], trained: Iterable[Tensor]) -> None:
    """Refuse residuals that no gradient leads back from, and warn of parameters in them that are not `trained`."""
    known = set(map(id, trained))
    for name, residual in residuals.items():
        sources = _sources(residual)
        if not any(id(source) in known for source in sources):
            raise InputError(
                f"losses.{name}: no gradient leads from its residuals to the weights. Compute them from its argument"
                " with torch, and do not detach them."
            )
        if any(isinstance(source, torch.nn.Parameter) and id(source) not in known for source in sources):
            message = f"losses.{name}: it holds parameters that this run does not train. Freeze them to silence this."
            warnings.warn(message, RunWarning, stacklevel=1)
