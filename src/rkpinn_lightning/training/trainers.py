"""Fitting a user's Trainer to the model: what is refused, and what is filled in."""

import atexit
from functools import cache
from typing import Any

import torch
from lightning.fabric.utilities.distributed import _destroy_dist_connection
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from lightning.pytorch.utilities import rank_zero_info
from torch.optim import Optimizer

from ..errors import InputError, warn
from ..solvers import Solver
from ..solvers.settings import PRECISIONS, Sampling, check_device
from .checkpoints import Checkpoints, Resuming

_LIBRARIES = (__name__.partition(".")[0], "lightning", "torch")
_GRADIENT_HOOKS = """
    training_step configure_optimizers optimizer_step backward on_before_backward on_after_backward
    on_before_optimizer_step configure_gradient_clipping
""".split()  # noqa: SIM905


def _averages_weights(trainer: Trainer) -> bool:
    return any(isinstance(c, WeightAveraging | StochasticWeightAveraging) for c in trainer.callbacks)  # type: ignore[attr-defined]


def overridden(model: LightningModule, *hooks: str) -> list[str]:
    """The named hooks that a user has overridden, in a subclass or on the model itself."""
    users = [vars(kind) for kind in type(model).__mro__ if kind.__module__.partition(".")[0] not in _LIBRARIES]
    return [hook for hook in hooks if any(hook in names for names in (vars(model), *users))]


def why_gradients(trainer: Trainer, model: LightningModule, solver: Solver) -> str | None:
    """Why a run needs an optimiser that works by gradients for a given number of steps, if it does."""
    known = {id(parameter) for part in (solver.trial, solver.learnt) for parameter in part.parameters()}
    reasons = {f"the model overrides {hook}": True for hook in overridden(model, *_GRADIENT_HOOKS)}
    trainable = {id(parameter) for parameter in model.parameters() if parameter.requires_grad}
    reasons["the model has parameters of its own"] = not trainable <= known
    reasons["the Trainer has max_steps"] = trainer.max_steps >= 0
    reasons["the Trainer has max_epochs"] = trainer.max_epochs is not None and trainer.max_epochs >= 0
    reasons["the Trainer clips gradients"] = bool(trainer.gradient_clip_val)
    reasons["the Trainer averages weights"] = _averages_weights(trainer)
    return next((reason for reason, holds in reasons.items() if holds), None)


@cache
def _close_group_at_exit() -> None:
    """Have the ranks' process group closed before Python shuts down, as Lightning does for NCCL alone.

    A thread of gloo's that frees a tensor any later aborts the process, although its run has succeeded.
    """
    atexit.register(_destroy_dist_connection)


def _record_requests() -> None:
    """Have each new Trainer keep the accelerator that it was asked for. Lightning overwrites `auto` with its choice."""
    initialise = _AcceleratorConnector.__init__

    def recording(self: Any, *args: Any, **options: Any) -> None:
        self.requested_accelerator = options.get("accelerator", "auto")
        initialise(self, *args, **options)

    _AcceleratorConnector.__init__ = recording  # type: ignore[method-assign]


if MPSAccelerator.is_available() or torch.cuda.device_count():
    _record_requests()


def _leave_gpu(trainer: Trainer, solver: Solver, fitting: bool) -> None:
    """Move a Trainer to the CPU, and say so, if Lightning itself chose a GPU that lacks float64 or would not pay."""
    connector, strategy = trainer._accelerator_connector, trainer.strategy
    apple, points = connector._accelerator_flag == "mps", getattr(trainer.datamodule, "sampling", Sampling).points  # type: ignore[attr-defined]
    movable = connector._accelerator_flag == "cuda" and fitting and trainer.precision != "16-mixed"
    idle = movable and not solver.gains_from_a_gpu(points)
    by_default = getattr(connector, "requested_accelerator", "auto" if apple else None) == "auto"
    if by_default and (apple or idle) and isinstance(strategy, SingleDeviceStrategy):
        connector._accelerator_flag, strategy._root_device = "cpu", torch.device("cpu")
        connector.accelerator = strategy.accelerator = CPUAccelerator()
        connector.precision_plugin = strategy.precision_plugin = connector._check_and_init_precision()
        if apple:
            warn("Apple's GPUs lack float64, so this Trainer runs on the CPU. Set its accelerator to cpu to hide this.")
        else:
            rank_zero_info("This run is too small to gain from a GPU, so it uses the CPU. Set accelerator to insist.")


def check_trainer(trainer: Trainer, solver: Solver, fitting: bool) -> None:
    """Refuse a way of running that cannot work, before any time is spent."""
    _leave_gpu(trainer, solver, fitting)
    check_device(trainer.strategy.root_device.type, "trainer.accelerator")
    if not fitting:
        return
    fix = "or set 'model.optimizer: soap'."
    if trainer.precision not in PRECISIONS:
        raise InputError(f"trainer.precision: {trainer.precision} is too coarse. Use bf16-mixed, 32-true or 64-true.")
    if solver.settings.optimizer == "lbfgs" and trainer.precision == "16-mixed":
        raise InputError(f"trainer.precision: L-BFGS cannot use a gradient scaler. Use bf16-mixed, {fix}")
    for key in ("val_check_interval", "check_val_every_n_epoch"):
        if isinstance(every := getattr(trainer, key, None), int) and every == 0:
            raise InputError(f"trainer.{key}: give 1 or more. For no validation, set 'limit_val_batches: 0'.")
    if trainer.accumulate_grad_batches != 1:
        raise InputError("trainer.accumulate_grad_batches: this is not supported. Raise 'data.points' instead.")
    alone = not (solver.traits.uses_batches or solver.traits.shares_solves)
    if alone and not isinstance(trainer.strategy, SingleDeviceStrategy):
        key, change = ("devices", "Use one device") if trainer.world_size > 1 else ("strategy", "Remove the setting")
        raise InputError(f"trainer.{key}: {solver.traits.title} runs in one process. {change}, {fix}")
    if solver.traits.uses_gradients:
        if solver.settings.windows_in_turn and _averages_weights(trainer):
            raise InputError("trainer.callbacks: weights cannot be averaged over time windows. Remove either.")
        return
    if "mixed" in trainer.precision and not solver.traits.uses_batches:
        raise InputError(f"trainer.precision: {solver.traits.title} works in float64. Remove the setting, {fix}")
    if trainer.gradient_clip_val:
        raise InputError(f"trainer.gradient_clip_val: {solver.traits.title} has no gradient to clip. Remove it, {fix}")
    if _averages_weights(trainer):
        raise InputError(f"trainer.callbacks: {solver.traits.title} has no weights to average. Remove that one, {fix}")


def adapt_trainer(trainer: Trainer, solver: Solver, *first: type[Callback]) -> None:
    """Fill in what a Trainer would otherwise assume of a data set with epochs, and put some callbacks `first`."""
    _close_group_at_exit()
    if trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = -1  # the model knows its length; Lightning would assume 1000 epochs
    if not solver.traits.uses_gradients and getattr(trainer.precision_plugin, "scaler", None):
        trainer.precision_plugin.scaler = None  # type: ignore[attr-defined]  # which would look for gradients
    trainer.log_every_n_steps = min(trainer.log_every_n_steps, solver.traits.log_every)  # type: ignore[attr-defined]
    every = getattr(trainer, "val_check_interval", None)
    limit, epoch = trainer.limit_train_batches, solver.traits.steps_per_epoch
    if isinstance(every, int) and every > min(epoch, limit if isinstance(limit, int) else limit * epoch):
        trainer.check_val_every_n_epoch = None  # so that the steps are counted across epochs
    callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    if any(isinstance(callback, Checkpoints) for callback in callbacks):
        Resuming.install(trainer)
    for kind in reversed(first):
        if not any(isinstance(callback, kind) for callback in callbacks):
            callbacks.insert(0, kind())


class StepCounter(Optimizer):
    """An optimiser that changes nothing, for a solver that has none. Lightning counts steps by an optimiser's."""

    def __init__(self) -> None:
        super().__init__([torch.zeros(1)], {"lr": 1.0})

    def step(self, closure: Any = None) -> Any:
        return closure()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """There is nothing to restore."""
