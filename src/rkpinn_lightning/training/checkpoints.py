"""Checkpoints that survive pre-emption and full disks."""

from __future__ import annotations

import io
import os
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..errors import RunError
from ..results.files import atomic
from .record import read_checkpoint

LAST = Path("checkpoints", "last.ckpt")


def run_folder(trainer: Trainer) -> Path:
    """Where a run keeps its files. Only rank 0 may rely on it."""
    return Path((trainer.logger and trainer.logger.log_dir) or trainer.default_root_dir)


class Stopped(SystemExit):
    """The run was stopped by a signal, and saved. The exit status is 128 plus the signal's number."""

    def __init__(self, number: int, path: Path) -> None:
        super().__init__(128 + number)
        self.signal, self.path = signal.Signals(number), path


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # torch would hide a full disk behind an error of its own
        torch.save(checkpoint, buffer)
        with atomic(Path(path)) as stream:
            stream.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class Checkpoints(Checkpoint):
    """Keep `checkpoints/last.ckpt` fresh: at intervals, at the end, and on SIGTERM or Ctrl-C.

    A signal only raises a flag. The step in progress is finished first, so that what is saved is a
    state that an unbroken run passes through. A second Ctrl-C does not wait.

    Args:
        every_seconds: The time after which the next step is saved.
    """

    def __init__(self, every_seconds: float = 30.0) -> None:
        self.every_seconds = every_seconds
        self._saved_at = -float("inf")
        self._signal = 0
        self._handlers: dict[int, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Make every write atomic."""
        trainer.strategy.checkpoint_io = _AtomicIO()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Take the signals over from Lightning, whose handlers neither save nor exit with an error."""
        self._path = Path(trainer.strategy.broadcast(str(run_folder(trainer) / LAST)))
        self._signal = 0
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in (signal.SIGTERM, signal.SIGINT)}

    def _note(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT and "WORLD_SIZE" not in os.environ:
            raise KeyboardInterrupt
        self._signal = number

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        """Save if it is time to, or if any rank got a signal."""
        due, number = time.monotonic() - self._saved_at >= self.every_seconds, self._signal
        if trainer.world_size > 1:
            flags = torch.tensor([due, number], device=pl_module.device)
            due, number = trainer.strategy.reduce(flags, reduce_op="max").tolist()
        if due or number:
            self._save(trainer, pl_module)
        if number:
            raise Stopped(number, self._path)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save the finished run."""
        self._save(trainer, pl_module)
        self._release()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Give the signals back. Nothing is saved: the state may be half way through a step."""
        self._release()

    def _release(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _save(self, trainer: Trainer, module: LightningModule) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise RunError("the weights have become NaN. The last good checkpoint is kept. Lower model.learning_rate.")
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.save_checkpoint(self._path, weights_only=False)
        self._saved_at = time.monotonic()
