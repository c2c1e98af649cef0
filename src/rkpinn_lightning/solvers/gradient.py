"""Training a network by gradients of the loss, on fresh points at every step."""

import math
from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError
from ..loss import Batch
from ..problem import Scales
from ..schemes.scheme import BASELINES
from ..spaces.trial import Trial
from .construction import make_network
from .optimizers import learning_rate, make_optimizer
from .settings import OWN_NETWORK, Settings
from .solver import Solver
from .unknowns import Trainable

# The defaults here were chosen by trial on the paper's problems and the gallery.
_LEARNING_RATES = {"soap": 1.5e-2, "adam": 2e-3, "lbfgs": 1.0}
_CONDITION_WEIGHTS = {"initial": 3.0, "boundary": 3.0}  # for a scaled loss


class GradientSolver(Solver):
    """SOAP, Adam or L-BFGS on the weights of a network, and on any unknowns."""

    names = tuple(_LEARNING_RATES)
    uses_batches = uses_gradients = True

    @classmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        problem = scales.problem
        if network == "separable" and given.scheme in BASELINES:
            raise InputError("scheme: a separable network needs a Runge–Kutta scheme. Choose one, or 'network: dgm'.")
        if given.basis is not None:
            raise InputError("basis: only the direct solve has one. Remove it, or what asks for training by gradients.")
        # Every dimension adds a channel to each product, and DGM's gates are full of products.
        network = network or ("dgm" if problem.dim <= 3 else "mlp")
        # The finer the initial data, the wider the range of inputs, so that the first layer can resolve them.
        detail = float((scales.wavenumbers * problem.domain.sides).max()) / 2
        settings = given.filled(
            stages=3,
            intervals=40,
            # Diffusion is fastest at the start, and shorter intervals there draw more of the points.
            grading=1.0 if scales.conservative or given.intervals is not None else 2.0,
            width=20 if network == "dgm" else 64,
            depth=4,
            steps=2000 if problem.dim <= 3 else 1000,
            learning_rate=_LEARNING_RATES.get(str(given.optimizer)),
            schedule="constant" if given.optimizer == "lbfgs" else "linear",
            input_range=round(min(max(math.sqrt(detail), 1), 4), 1),
        )
        settings = settings.filled(warmup=0 if settings.schedule == "constant" else 100)
        return network, replace(settings, weights=_CONDITION_WEIGHTS | settings.weights) if settings.scale else settings

    def start(self, network: str | nn.Module) -> Trial:
        self.network_name = network if isinstance(network, str) else OWN_NETWORK
        if self.problem.unknowns:
            self.learnt = Trainable(self.scales)
        return make_network(self.scales, network, self.settings)

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer:
        return make_optimizer(self.settings, parameters)

    def prepare(self, optimizer: Optimizer | None, done: int, total: int | None) -> dict[str, float]:
        assert optimizer is not None
        rate = optimizer.param_groups[0]["lr"] = learning_rate(self.settings, done, total or 1)
        return {"learning_rate": rate}

    def step(self, batch: Batch) -> dict[str, Tensor]:
        return self.loss(self.trial, batch, self.learnt.leaves())

    def describe(self, steps: int | None) -> str:
        size = sum(parameter.numel() for parameter in self.trial.parameters())
        what = f"{self.network_name} ({size:,} weights)"
        return f"Training {what} by {self.settings.optimizer}; {self.in_time}; {steps} steps."
