"""What a run is given as Python objects beside its settings, which a checkpoint therefore cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn
from torch.optim import Optimizer

from .own_losses import OwnLosses
from .warm_start import WarmStart

MakeOptimizer = Callable[[list[nn.Parameter]], Optimizer]


@dataclass(frozen=True)
class Additions:
    """Further terms of the loss, an earlier solution to start from, and what makes the user's own optimiser."""

    losses: OwnLosses = OwnLosses()  # noqa: RUF009  (it is frozen)
    start: WarmStart | None = None
    optimizer: MakeOptimizer | None = None


NO_ADDITIONS = Additions()
