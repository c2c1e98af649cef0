"""The LightningModule: a network, the RK-PINN loss, a step and an optimiser."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..analysis.assessment import errors
from ..analysis.reference import Reference
from ..analysis.solution import Solution
from ..errors import check_names, located
from ..loss import Batch
from ..networks.precision import full_float32
from ..problem import Problem
from ..schemes import TimeGrid
from ..solvers.settings import SETTING_NAMES, Settings
from ..solvers.solver import Solver
from .managed import ManagedModule
from .trainers import StepCounter


class RKPINN(ManagedModule):
    """A Runge–Kutta physics-informed neural network. `solution` is its answer.

    Args:
        problem: The PDE.
        network: dgm, mlp, separable, or any module from (points, problem.inputs) to (points, states).

    Any further arguments are the settings under `model:` in a config. What is left unset follows from the problem.

    Example:
        >>> model = RKPINN(rod, "dgm", scheme="radau", steps=500)
        >>> lightning.Trainer().fit(model, SobolDataModule(points=128))  # doctest: +SKIP
        >>> model.solution(x=0.5, t=1.0).shape
        (1,)
    """

    def __init__(self, problem: Problem, network: str | nn.Module | None = None, **settings: Any) -> None:
        with located("model"):
            check_names(settings, SETTING_NAMES, "setting")
            super().__init__(problem, network, Settings(**settings))
        self.problem, self._reference = problem, Reference(problem)

    def _take(self, solver: Solver) -> None:
        super()._take(solver)
        self.scales, self.settings, self.time_edges = solver.scales, solver.settings, solver.given_grid.knots
        self.trial, self.loss = solver.trial, solver.loss
        self.learnt = solver.learnt if solver.problem.inverse else None

    @property
    def grid(self) -> TimeGrid:
        """The scheme and the present time intervals."""
        return self.solver.grid

    @property
    def solution(self) -> Solution:
        """The present solution, as a function of x and t."""
        problem, seconds = self.solver.function.problem, self.solver.budget.for_estimate
        return Solution(problem, self.trial, self.grid, self.device, self.solver.result, seconds)

    @property
    def reference(self) -> Reference:
        """The exact or reference solution, if the problem has one. Any unknowns in it take their learnt values."""
        if not np.array_equal((problem := self.solution.problem).values, self._reference.problem.values):
            self._reference = Reference(problem)
        return self._reference

    def forward(self, x: Tensor, t: Tensor | None = None, **parameters: Tensor | float) -> Tensor:
        """The solution (points, fields) at `x` (points, dim), `t` (points,) and any parameters that vary."""
        return self.solution(x, t, **parameters)  # type: ignore[no-any-return]

    # Training

    def configure_optimizers(self) -> Optimizer:
        """The solver's optimiser."""
        return self.solver.optimizer(self.parameters()) or StepCounter()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Let the solver set what changes from step to step, such as the learning rate."""
        self._log("", self.solver.prepare(self.trainer.optimizers[0], *self.schedule))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """One step of the solver, and its loss."""
        terms = self.solver.step(batch)
        whole = self._reduced(terms)
        first = "Try trainer.precision 32-true, lower" if "mixed" in self.trainer.precision else "Lower"
        self.solver.check_finite(whole, f"The last good checkpoint is kept. {first}")
        self._log("loss/", {"total": sum(whole.values()), **whole})
        self._log("unknowns/", dict(zip(self.problem.unknowns, self.solver.logged_unknowns().tolist(), strict=False)))
        # This rank's gradient, with the value of the whole loss: L-BFGS must branch alike on all ranks.
        local = torch.stack(list(terms.values())).sum()
        return local - local.detach() + sum(whole.values())

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Take the gradient, if the step has left one to take."""
        if loss.requires_grad:
            super().backward(loss, *args, **kwargs)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take the step and count it, before any callback can save a checkpoint."""
        with full_float32():  # for the backward pass too, whose terms cancel as the differences in time do
            super().optimizer_step(*args, **kwargs)
        self.solver.end_step()

    def _reduced(self, terms: dict[str, Tensor]) -> dict[str, float]:
        values = self.trainer.strategy.reduce(torch.stack(list(terms.values())).detach(), reduce_op="mean")
        return dict(zip(terms, values.tolist(), strict=True))

    # Evaluation

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """Log the loss on unseen points, and the errors if the exact solution is known."""
        self._evaluate("val/", batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        """As `validation_step`."""
        self._evaluate("test/", batch)

    def _evaluate(self, prefix: str, batch: Batch) -> None:
        metrics = {"loss": sum(self._reduced(self.loss(self.trial, batch, self.solver.learnt.leaves())).values())}
        if self.reference.truth is not None:
            metrics |= errors(self.solution, self.reference.truth, self.global_rank, self.trainer.world_size)
        self._log(prefix, metrics)

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """The loss on all the validation points, computed by this rank alone."""
        batch = {name: sample.to(self.device) for name, sample in self._active_data.batches.held_out().items()}
        return sum(float(term) for term in self.loss(self.trial, batch, self.solver.learnt.leaves()).values())

    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        """The solution on a batch of (x, t)."""
        return self.forward(*batch)
