"""The LightningModule: a network, the RK-PINN loss, a step and an optimiser."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..analysis.metrics import errors
from ..analysis.reference import Reference
from ..analysis.solution import Solution
from ..errors import RunWarning, check_names, located, warn
from ..loss import Batch
from ..networks.neural import float32_products
from ..problem import Problem
from ..schemes import TimeGrid
from ..solvers import SETTING_NAMES, Settings, Solver
from ..solvers.safeguards import check_finite
from ..spaces import DifferentiableSolution
from ..spaces.differentiable import Given
from .logs import log_figures
from .loop import Losses, Start, read_arguments
from .managed import ManagedModule
from .trainers import StepCounter


class RKPINN(ManagedModule):
    """A Runge–Kutta physics-informed neural network. `solution` is its answer.

    Args:
        problem: The PDE.
        network: dgm, mlp, siren, fourier, piratenet, separable, or a module from (points, inputs) to (points, outputs).
        losses: Terms of one's own, by name. Each is a function of the differentiable solution `u`, which it calls as
            `u(x, t)` or `u.evaluate("u_x", x, t)`. It returns residuals, whose mean square is the term.
        start: A solution or a checkpoint's path, which this run begins from. Its problem and settings may differ.

    Any further arguments are the settings under `model:` in a config. What is left unset follows from the problem.
    `optimizer` may also be the class of a torch optimiser, or any function that makes one from the parameters.

    Example:
        >>> model = RKPINN(rod, "dgm", scheme="radau", steps=500)
        >>> lightning.Trainer().fit(model, SobolDataModule(points=128))  # doctest: +SKIP
        >>> model.solution(x=0.5, t=1.0).shape
        (1,)
    """

    def __init__(
        self,
        problem: Problem,
        network: str | nn.Module | None = None,
        *,
        losses: Losses = None,
        start: Start = None,
        **settings: Any,
    ) -> None:
        with located("model"):
            check_names(settings, [*SETTING_NAMES, "losses", "start"], "setting")
            network, settings, additions = read_arguments(problem, network, losses, start, settings)
            super().__init__(problem, network, Settings(**settings), additions)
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
        """The present solution, as a function of x and t. No gradient flows through it."""
        if self._is_differentiating:
            advice = "To train on its values call self(x, t); or use torch.no_grad()."
            warnings.warn(f"self.solution carries no gradient. {advice}", RunWarning, stacklevel=2)
        problem, left = self.solver.function.problem, self.solver.budget.remainder()
        return Solution(problem, self.trial, self.grid, self.device, self.solver.result, *left)

    @property
    def reference(self) -> Reference:
        """The exact or reference solution, if the problem has one. Any unknowns in it take their learnt values."""
        if not np.array_equal((problem := self.solution.problem).values, self._reference.problem.values):
            self._reference = Reference(problem)
        return self._reference

    def forward(self, x: Tensor, t: Tensor | None = None, **parameters: Tensor | float) -> Tensor:
        """The solution (points, fields) at `x` (points, dim), `t` (points,) and any parameters that vary.

        Inside a training step it carries gradients to the weights. Outside one it is detached.
        """
        return self._callable_solution()(x, t, **parameters)  # type: ignore[no-any-return]

    def evaluate(self, expression: str, x: Given = None, t: Given = None, **parameters: Given) -> Any:
        """Any expression, as in `Solution.evaluate`. Inside a training step it carries gradients to the weights."""
        return self._callable_solution().evaluate(expression, x, t, **parameters)

    @property
    def _is_differentiating(self) -> bool:
        in_a_step = self._current_fx_name == "training_step"
        return in_a_step and torch.is_grad_enabled() and self.solver.traits.uses_gradients

    def _callable_solution(self) -> Solution | DifferentiableSolution:
        if not self._is_differentiating:
            return self.solution
        if self.settings.windows_in_turn:
            warn("gradients reach only the time window that is being trained. Set windows_together=True for all.")
        return self.solver.differentiable()

    # Training

    def configure_optimizers(self) -> Optimizer:
        """The solver's optimiser."""
        self._default_optimizer = self.solver.optimizer(self.parameters()) or StepCounter()
        return self._default_optimizer

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """One step of the solver, and its loss. Under a gradient optimiser, whatever a subclass returns is trained."""
        terms = self.solver.step(batch)
        whole = self._reduced(terms)
        first = "Try trainer.precision 32-true, lower" if "mixed" in self.trainer.precision else "Lower"
        check_finite(self.solver, whole, f"The last good checkpoint is kept. {first}")
        self._figures |= {f"loss/{name}": value for name, value in {"total": sum(whole.values()), **whole}.items()}
        # This rank's gradient, with the value of the whole loss: L-BFGS must branch alike on all ranks.
        local = torch.stack(list(terms.values())).sum()
        return local - local.detach() + sum(whole.values())

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Take the gradient, if the step has left one to take."""
        if loss.requires_grad:
            super().backward(loss, *args, **kwargs)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take the step in full precision."""
        with float32_products():  # for the backward pass too, whose terms cancel as the differences in time do
            super().optimizer_step(*args, **kwargs)

    def _reduced(self, terms: dict[str, Tensor]) -> dict[str, float]:
        values = self.trainer.strategy.reduce(torch.stack(list(terms.values())).detach(), reduce_op="mean")
        return dict(zip(terms, values.tolist(), strict=True))

    # Evaluation

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """Log the loss on unseen points, and the errors if the exact solution is known."""
        self._evaluate("val/", batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        """Log the loss on unseen points and any errors, as in validation but under `test/`."""
        self._evaluate("test/", batch)

    def _evaluate(self, prefix: str, batch: Batch) -> None:
        metrics = {"loss": sum(self._reduced(self.solver.terms(batch)).values())}
        if self.reference.truth is not None:
            metrics |= errors(self.solution, self.reference.truth, self.global_rank, self.trainer.world_size)
        log_figures(self, {prefix + name: value for name, value in metrics.items()})

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """The loss on all the validation points, computed by this rank alone."""
        batch = {name: sample.to(self.device) for name, sample in self._active_data.batches.held_out().items()}
        return sum(float(term) for term in self.solver.terms(batch).values())

    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        """The solution on a batch of (x, t)."""
        return self.forward(*batch)
