"""Gradient optimisers and learning-rate schedules."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from .settings import Settings
from .soap import SOAP

LBFGS_ITERATIONS = 20
"""L-BFGS needs one objective for a while, so a step makes this many iterations on the same points."""

_DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "exponential": lambda done: 1e-3**done,
}


def learning_rate(settings: Settings, step: int, steps: int) -> float:
    """The rate at a step. It has no state, so a resumed or extended run needs none restored."""
    assert settings.learning_rate is not None
    warmup = min(settings.warmup or 0, steps // 5)
    return (
        settings.learning_rate
        * min(1, (step + 1) / (warmup + 1))
        * _DECAYS[str(settings.schedule)](min(step / steps, 1))
    )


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


def make_optimizer(settings: Settings, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    """The gradient optimiser that the settings name."""
    rate = settings.learning_rate or 0.0
    if settings.optimizer == "adam":
        return torch.optim.Adam(parameters, rate)
    if settings.optimizer == "soap":
        return SOAP(parameters, rate)
    return _LBFGS(parameters, rate, LBFGS_ITERATIONS, history_size=50, line_search_fn="strong_wolfe")


def restart(optimizer: torch.optim.Optimizer) -> None:
    """Have an optimiser forget the gradients so far."""
    optimizer.state.clear()
    for group in optimizer.param_groups:
        group.update({"step": 0} if "step" in group else {})
