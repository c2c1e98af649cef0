"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

The usual implementations take their first basis from a single gradient, whose null space round-off
decides, and factorise in float32. Two runs that differ only in the order of a sum, as with another
number of ranks, then part ways at once. Here the basis starts as the identity and moves smoothly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_RIDGE = 1e-6
"""Directions with less than this share of the statistics are left where they are."""


class SOAP(torch.optim.Optimizer):
    """The optimiser SOAP. Its moving averages share a `decay`. The bases get a power iteration `every` few steps."""

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, decay: float = 0.92, every: int = 5) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay, "every": every, "step": 0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Take one step."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            group["step"] += 1
            decay, refresh = group["decay"], group["step"] % group["every"] == 0
            rate = group["lr"] / (1 - decay ** group["step"]) ** 0.5  # with Adam's two bias corrections
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = torch.atleast_2d(parameter.grad).flatten(1)
                    direction = _direction(self.state[parameter], gradient, decay, refresh)
                    parameter.sub_(direction.view_as(parameter), alpha=rate)
        return loss


def _direction(state: dict[str, Any], gradient: Tensor, decay: float, refresh: bool) -> Tensor:
    """Adam's direction for one matrix, taken in the eigenbases. Updates its `state`, and on a `refresh` the bases."""
    if not state:
        state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        state["bases"] = [torch.eye(n, dtype=gradient.dtype, device=gradient.device) for n in gradient.shape]
        state["statistics"] = [torch.zeros_like(basis) for basis in state["bases"]]
    left, right = state["bases"]
    state["mean"].lerp_(gradient, 1 - decay)
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - decay)
    direction = left @ (left.T @ state["mean"] @ right / (state["square"].sqrt() + 1e-12)) @ right.T
    for side, factor in enumerate((gradient, gradient.T)):
        statistics = state["statistics"][side].lerp_(factor @ factor.T, 1 - decay)
        if refresh:
            basis = state["bases"][side]
            moved = statistics / (statistics.trace() + 1e-36) @ basis + _RIDGE * basis
            order = (basis * moved).sum(dim=0).argsort(descending=True, stable=True)
            state["bases"][side] = torch.linalg.qr(moved[:, order]).Q.contiguous()
            state["square"] = state["square"].index_select(side, order)
    return direction  # type: ignore[no-any-return]
