"""Gradient optimisers and learning-rate schedules."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import InputError
from ..settings import OWN_OPTIMIZER, Settings
from ..solver import MakeOptimizer

LBFGS_ITERATIONS = 20
"""L-BFGS needs one objective for a while, so a step makes this many iterations on the same points."""

_FROM_TORCH = "Adam AdamW Adadelta Adafactor Adagrad Adamax ASGD NAdam RAdam RMSprop Rprop SGD".split()  # noqa: SIM905
TORCH_OPTIMIZERS = {name.lower(): getattr(torch.optim, name) for name in [*_FROM_TORCH, "LBFGS"]}
"""The classes of torch.optim that the setting `optimizer` can name."""

_DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "exponential": lambda done: 1e-3**done,
}

_RIDGE = 1e-6
"""In SOAP, directions with less than this share of the statistics are left where they are."""


def set_learning_rate(optimizer: torch.optim.Optimizer, settings: Settings, step: int, steps: int) -> None:
    """Set the rate of each group for a step. The schedule has no state, so a resumed run needs none restored.

    A group's peak is the rate that it was made with. The setting `learning_rate` overrides the first group's.
    """
    warmup = min(settings.warmup or 0, steps // 5)
    rise, decay = min(1, (step + 1) / (warmup + 1)), _DECAYS[str(settings.schedule)](min(step / steps, 1))
    for group in optimizer.param_groups:
        given = settings.learning_rate if group is optimizer.param_groups[0] else None
        group["lr"] = (group.setdefault("initial_lr", group["lr"]) if given is None else given) * rise * decay


class SOAP(torch.optim.Optimizer):
    """SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

    Its moving averages share a `decay`. The bases get a power iteration `every` few steps.

    The usual implementations take their first basis from a single gradient, whose null space round-off decides, and
    factorise in float32. Two runs that differ only in the order of a sum, as with another number of ranks, then part
    ways at once. Here the basis starts as the identity and moves smoothly.
    """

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
                    direction = _soap_direction(self.state[parameter], gradient, decay, refresh)
                    parameter.sub_(direction.view_as(parameter), alpha=rate)
        return loss


def _soap_direction(state: dict[str, Any], gradient: Tensor, decay: float, refresh: bool) -> Tensor:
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


class _LBFGS(torch.optim.LBFGS):
    """L-BFGS on a magnified loss, because torch drops curvature pairs below a fixed size."""

    MAGNIFICATION = 2.0**30

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        def magnified() -> Any:
            loss = closure()
            for parameter in self.param_groups[0]["params"]:
                if parameter.grad is not None:
                    parameter.grad *= self.MAGNIFICATION
            return loss * self.MAGNIFICATION

        return super().step(magnified) / self.MAGNIFICATION  # type: ignore[no-untyped-call]


def make_optimizer(
    settings: Settings, parameters: Iterable[nn.Parameter], own: MakeOptimizer | None = None
) -> torch.optim.Optimizer:
    """The gradient optimiser that the settings name, or the user's `own`."""
    name, rate = str(settings.optimizer), settings.learning_rate
    if name == OWN_OPTIMIZER:
        if own is None:
            raise InputError("optimizer: a user's own optimiser is not stored. Give it again, as optimizer=...")
        if not isinstance(made := own(list(parameters)), torch.optim.Optimizer):
            raise InputError("optimizer: give a name, or a class or function that makes an optimiser from parameters.")
        return made
    if name == "soap":
        return SOAP(parameters, rate or 0.0)
    if name == "lbfgs":
        return _LBFGS(parameters, rate or 0.0, LBFGS_ITERATIONS, history_size=50, line_search_fn="strong_wolfe")
    return TORCH_OPTIMIZERS[name](parameters, **({} if rate is None else {"lr": rate}))


def restart(optimizer: torch.optim.Optimizer) -> None:
    """Have an optimiser forget the gradients so far."""
    optimizer.state.clear()
    if isinstance(optimizer, torch.optim.Adagrad):  # whose state only the constructor makes, in PyTorch 2.11
        optimizer.state.update(torch.optim.Adagrad(optimizer.param_groups, **optimizer.defaults).state)
    for group in optimizer.param_groups:
        group.update({"step": 0} if "step" in group else {})
