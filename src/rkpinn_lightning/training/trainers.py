"""Fitting a user's Trainer to the model: what is refused, and what is filled in."""

from __future__ import annotations

from contextlib import ExitStack

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.strategies import SingleDeviceStrategy

from ..errors import InputError
from ..solvers.settings import PRECISIONS, Settings, check_device
from ..threads import shared_cores
from .checkpoints import Checkpoints
from .resuming import Resuming


def check_trainer(trainer: Trainer, settings: Settings, fitting: bool) -> None:
    """Refuse a way of running that cannot work, before any time is spent."""
    check_device(trainer.strategy.root_device.type, "trainer.accelerator")
    if not fitting:
        return
    mend = "or set 'model.optimizer: soap'."
    if trainer.precision not in PRECISIONS:
        raise InputError(f"trainer.precision: {trainer.precision} is too coarse. Use bf16-mixed, 32-true or 64-true.")
    if settings.optimizer == "lbfgs" and trainer.precision == "16-mixed":
        raise InputError(f"trainer.precision: L-BFGS cannot use a gradient scaler. Use bf16-mixed, {mend}")
    for key in ("val_check_interval", "check_val_every_n_epoch"):
        if isinstance(every := getattr(trainer, key, None), int) and every == 0:
            raise InputError(f"trainer.{key}: give 1 or more. For no validation, set 'limit_val_batches: 0'.")
    if trainer.accumulate_grad_batches != 1:
        raise InputError("trainer.accumulate_grad_batches: this is not supported. Raise 'data.points' instead.")
    if not settings.direct:
        return
    if trainer.world_size > 1:
        raise InputError(f"trainer.devices: the direct solve runs in one process. Use one device, {mend}")
    if not isinstance(trainer.strategy, SingleDeviceStrategy):
        raise InputError(f"trainer.strategy: the direct solve runs in one process. Remove the setting, {mend}")
    if "mixed" in trainer.precision:
        raise InputError(f"trainer.precision: the direct solve works in float64. Remove the setting, {mend}")
    if trainer.gradient_clip_val:
        raise InputError(f"trainer.gradient_clip_val: the direct solve has no gradient to clip. Remove it, {mend}")
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            raise InputError(f"trainer.callbacks: the direct solve has no weights to average. Remove that one, {mend}")


def adapt_trainer(trainer: Trainer, steps_per_epoch: int) -> None:
    """Fill in what a Trainer would otherwise assume of a data set with epochs of its own."""
    if trainer.max_epochs is None:
        trainer.fit_loop.max_epochs = -1  # the model knows its length; Lightning would assume 1000 epochs
    every = getattr(trainer, "val_check_interval", None)
    limit = trainer.limit_train_batches
    if isinstance(every, int) and every > min(
        steps_per_epoch, limit if isinstance(limit, int) else limit * steps_per_epoch
    ):
        trainer.check_val_every_n_epoch = None  # so that the steps are counted across epochs
    callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    if any(isinstance(callback, Checkpoints) for callback in callbacks):
        Resuming.install(trainer)
    if not any(isinstance(callback, _SharedCores) for callback in callbacks):
        callbacks.insert(0, _SharedCores())


class _SharedCores(Callback):
    """Holds `shared_cores` while a Trainer runs. A LightningModule has no hook for a run that fails."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stack.enter_context(shared_cores())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stack.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._stack.close()
