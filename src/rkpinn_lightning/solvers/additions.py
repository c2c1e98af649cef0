"""What a run is given as Python objects beside its settings, which a checkpoint therefore cannot hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError, located
from ..spaces import DifferentiableSolution
from .warm_start import WarmStart

MakeOptimizer = Callable[[list[nn.Parameter]], Optimizer]
Residuals = Callable[[DifferentiableSolution], Tensor]


@dataclass(frozen=True)
class Additions:
    """Further terms of the loss, an earlier solution to start from, and what makes the user's own optimiser.

    Each of the `losses` is a function of the differentiable solution, which a user writes in Python. It gives
    residuals, whose mean square times its entry in `weights` is a term.
    """

    losses: Mapping[str, Residuals] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    start: WarmStart | None = None
    optimizer: MakeOptimizer | None = None

    def residuals(self, solution: DifferentiableSolution, seed: int) -> dict[str, Tensor]:
        """For each of the losses, a vector whose sum of squares is the term.

        The `seed` fixes whatever the functions draw from torch's generators. A line search then compares like with
        like, all ranks agree, and a resumed run goes on as an unbroken one does.
        """
        gpus, found = [solution.device] if solution.device.type == "cuda" else [], {}
        with torch.random.fork_rng(gpus):
            for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu.index] for gpu in gpus)):
                generator.manual_seed(seed)
            for name, function in self.losses.items():
                with located(f"losses.{name}"):
                    if not isinstance(values := function(solution), Tensor):
                        raise InputError(f"it gave a {type(values).__name__}. Return a tensor of residuals.")
                parts = torch.view_as_real(values) if values.is_complex() else values
                scale = (self.weights[name] / max(1, values.numel())) ** 0.5
                found[name] = parts.flatten().to(solution.device, torch.float64) * scale
        return found


NO_ADDITIONS = Additions()
