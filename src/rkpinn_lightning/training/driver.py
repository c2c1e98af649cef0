"""The callback that runs a model's solver under a Trainer."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from lightning.pytorch.utilities import rank_zero_info
from torch.optim import Optimizer

from ..errors import warn
from ..solvers import Ranks, Solver
from ..solvers.neural.gradient import GradientSolver
from ..solvers.safeguards import check_gradients, warn_if_unstable
from ..threads import shared_cores
from .logs import log_figures
from .trainers import overridden


class Driver(Callback):
    """Begins the run, prepares and counts each step, logs its figures, and stops the Trainer when the solver is done.

    A model puts this first among its Trainer's callbacks. It is a callback so that a subclass can write any of
    Lightning's hooks without calling `super`, as users do.
    """

    def __init__(self) -> None:
        self._stack, self._step_is_idle = ExitStack(), False

    def setup(self, trainer: Trainer, model: Any, stage: str) -> None:  # type: ignore[override]
        self._stack.enter_context(shared_cores())
        if trainer.precision == "64-true":
            model.double()  # Lightning converts only after restoring, which would round a checkpoint
        if model._active_data is model.data:
            model.data.attach(model, trainer.global_rank, trainer.world_size)
        if stage == "fit" and model._left_evaluating and not model.training:
            model.train()._left_evaluating = False  # Lightning trains a model in whichever mode it finds it
        if stage == "fit" and not model.solver.traits.uses_gradients and overridden(model, "configure_optimizers"):
            message = f"configure_optimizers has no effect: {model.solver.traits.title} takes its own steps."
            warn(f"{message} Set optimizer='adam' to train a network by yours.")

    def teardown(self, trainer: Trainer, model: Any, stage: str) -> None:  # type: ignore[override]
        self._stack.close()
        model._returns_to_parent = stage == "fit" and isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)

    def on_exception(self, trainer: Trainer, model: Any, exception: BaseException) -> None:  # type: ignore[override]
        self._stack.close()

    def on_train_start(self, trainer: Trainer, model: Any) -> None:  # type: ignore[override]
        solver: Solver = model.solver
        model._check_losses_are_given()
        self._step_is_idle = not solver.traits.uses_gradients and bool(overridden(model, "training_step"))
        if solver.traits.uses_gradients and overridden(model, "configure_optimizers"):
            _respect_optimizer(trainer, model)
        if trainer.is_global_zero:
            warn_if_unstable(solver)
        check_gradients(solver, trainer.optimizers)
        solver.begin(Ranks(model.device, trainer.global_rank, trainer.world_size))
        if not getattr(trainer.progress_bar_callback, "announces", False):
            rank_zero_info(model._announcement)
        if model.finished:
            trainer.should_stop = True
            if not trainer.ckpt_path:
                more = "" if solver.finished else " To train it further, give a new Trainer max_steps."
                warn(f"the model has finished training, and is left as it is.{more}")

    def on_train_batch_start(self, trainer: Trainer, model: Any, *args: Any) -> None:  # type: ignore[override]
        model._figures = model.solver.prepare(trainer.optimizers[0], *model.schedule)

    def on_after_backward(self, trainer: Trainer, model: Any) -> None:  # type: ignore[override]
        if model.solver.traits.uses_gradients:  # while a GPU is still busy with the backward pass
            model._active_data.batches.draw_ahead(model.steps_done + 1)

    def on_before_optimizer_step(self, trainer: Trainer, model: Any, optimizer: Optimizer) -> None:  # type: ignore[override]
        if model.solver.traits.uses_gradients:
            gradients = [parameter.grad for parameter in model.parameters() if parameter.grad is not None]
            model._figures["gradient_norm"] = torch.nn.utils.get_total_norm(gradients)

    def on_train_batch_end(self, trainer: Trainer, model: Any, outputs: Any, *args: Any) -> None:  # type: ignore[override]
        solver: Solver = model.solver
        model._figures |= {f"unknowns/{name}": value for name, value in solver.end_step().items()}
        trainer.should_stop |= model.finished
        returned = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if solver.traits.uses_gradients and returned is not None:
            model._figures["loss/total"] = returned  # with whatever a subclass has added
        elif self._step_is_idle and not _agree(returned, model._figures.get("loss/total")):
            self._step_is_idle = False
            warn(
                f"what training_step adds to the loss is NOT trained: {solver.traits.title} takes no gradient of it."
                " Give the term under 'losses', or set optimizer='soap'."
            )
        log_figures(model, model._figures)


def _agree(returned: Any, own: float | None) -> bool:
    return returned is not None and own is not None and math.isclose(float(returned), own, rel_tol=1e-12)


def _respect_optimizer(trainer: Trainer, model: Any) -> None:
    """Leave the learning rate to a subclass with its own optimiser or scheduler, unless the settings give one."""
    solver: GradientSolver = model.solver
    foreign = trainer.optimizers[0] is not model._default_optimizer
    if foreign:
        solver.optimizer_name = type(trainer.optimizers[0]).__name__
    if (foreign or trainer.lr_scheduler_configs) and not model._schedule_is_given:
        solver.sets_learning_rate = False
