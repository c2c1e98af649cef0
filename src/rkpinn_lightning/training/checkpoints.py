"""Checkpoints that survive pre-emption and full disks, and the search for the one that a run starts from."""

import io
import os
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

from ..errors import InputError, RunError, Stopped, warn
from ..io import runs
from ..io.checkpoints import record
from ..io.files import FileInUse, write_bytes
from . import slurm
from .folders import folders_of, run_folder, usual_folder

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class AtomicIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and reads it as plain data."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # torch would hide a full disk behind an error of its own
        torch.save(checkpoint, buffer)
        write_bytes(Path(path), buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return record.read_checkpoint(path)


def requeue_signal(trainer: Trainer) -> int | None:
    """The signal by which SLURM warns of the time limit, if the job is then to be requeued."""
    cluster = trainer._accelerator_connector.cluster_environment
    return cluster.requeue_signal if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue else None


class Checkpoints(Checkpoint):
    """Keep `checkpoints/last.ckpt` fresh: at intervals, at the end, and on SIGTERM, Ctrl-C or SLURM's SIGUSR1.

    A signal only raises a flag. The step in progress is finished first, so that what is saved is a
    state that an unbroken run passes through. A second Ctrl-C does not wait. With this callback a
    Trainer's `ckpt_path` may be `last`, or `auto` to start afresh if there is nothing to resume.

    Args:
        every_seconds: The time after which the next step is saved.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[Checkpoints(every_seconds=300)])
    """

    writes = (runs.LAST.as_posix(),)

    def __init__(self, every_seconds: float = 30.0) -> None:
        self.every_seconds = every_seconds
        self.best_model_path = ""  # the last: an error against the exact solution never chooses a model
        self._saved_at = -float("inf")
        self._signal = 0
        self._handlers: dict[int, Any] = {}

    @property
    def last_model_path(self) -> str:
        """The path of the checkpoint. It is kept as `best_model_path`, which Lightning returns from a worker."""
        return self.best_model_path

    @last_model_path.setter
    def last_model_path(self, path: str) -> None:
        self.best_model_path = path

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Make every write atomic, and forestall Lightning's answer to SLURM, which saves in the middle of a step."""
        trainer.strategy.checkpoint_io = AtomicIO()
        self._signal = 0
        if (number := requeue_signal(trainer)) is not None:
            self._take(number)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note the checkpoint that is resumed, which stays the last if the run has nothing left to do."""
        self.last_model_path = str(trainer.ckpt_path or self.last_model_path)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Take the signals over from Lightning, whose handlers neither save nor exit with an error."""
        writes = trainer.is_global_zero and not trainer.fast_dev_run  # type: ignore[attr-defined]
        self._path = Path(trainer.strategy.broadcast(str(run_folder(trainer)) if writes else ""), runs.LAST)
        self._saved_at = -float("inf")
        self._take(*_STOP_SIGNALS)

    def _take(self, *numbers: int) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                self._handlers.setdefault(number, signal.signal(number, self._note))

    def _note(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT and "WORLD_SIZE" not in os.environ:
            raise KeyboardInterrupt
        self._signal = number

    def _agreed(self, trainer: Trainer, *flags: int) -> list[int]:
        """The largest of each flag over the ranks."""
        if trainer.world_size == 1:
            return list(flags)
        mine = torch.tensor(flags, device=trainer.strategy.root_device)
        return list(trainer.strategy.reduce(mine, reduce_op="max").tolist())

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        """Save if it is time to, or if any rank got a signal."""
        due, number = self._agreed(trainer, time.monotonic() - self._saved_at >= self.every_seconds, self._signal)
        if due or number:
            self._save(trainer, pl_module, final=bool(number))
        if number:
            self._stop(trainer, number)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save the finished run."""
        self._save(trainer, pl_module, final=True)
        self._release(*_STOP_SIGNALS)
        if number := self._agreed(trainer, self._signal)[0]:
            self._stop(trainer, number)

    def _stop(self, trainer: Trainer, number: int) -> None:
        if number == requeue_signal(trainer):
            if trainer.is_global_zero:
                for logger in trainer.loggers:
                    with suppress(OSError):  # the run is saved, and must go on even if its logs cannot be written
                        logger.finalize("finished")
                slurm.requeue()
            trainer.strategy.barrier()  # SLURM may kill every task as soon as one has exited
        raise Stopped(number, self._path)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Restore the earlier signal handlers."""
        self._release(*self._handlers)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Restore the earlier signal handlers. Nothing is saved: the state may be half way through a step."""
        self._release(*_STOP_SIGNALS)
        trainer._signal_connector.teardown()  # now, or it would later put back the handler that `setup` took
        self._release(*self._handlers)

    def _release(self, *numbers: int) -> None:
        for number in self._handlers.keys() & numbers:
            signal.signal(number, self._handlers.pop(number) or signal.SIG_DFL)

    def _save(self, trainer: Trainer, module: LightningModule, final: bool) -> None:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise RunError("the weights have become NaN. The last good checkpoint is kept. Lower model.learning_rate.")
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        # Rank 0 alone writes. Trainer.save_checkpoint would leave the others at a barrier if that failed.
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        try:
            trainer.strategy.save_checkpoint(checkpoint, self._path)
        except FileInUse as error:
            if final:
                trainer.strategy.save_checkpoint(checkpoint, spare := self._path.with_stem("last.new"))
                raise RunError(f"{error} The run is saved as {spare}: resume from that.") from None
            warn(f"{error} The run goes on, and will try again.")
        if final:
            trainer.strategy.barrier()
        self.last_model_path = str(self._path)
        self._saved_at = time.monotonic()


def wanted_records(descriptions: list[dict[str, Any]], trainer: Trainer, fitting: bool) -> list[dict[str, Any]]:
    """What the record of a checkpoint may say if a search is to take it for this run's."""
    sections = (*(record.TRAINING if fitting else record.SOLUTION), "probe")
    more = {"trainer": {"precision": trainer.precision}} if fitting else {}
    if fitting and descriptions[0]["start"]:
        more["start"] = descriptions[0]["start"]
    return [{section: described[section] for section in sections} | more for described in descriptions]


def near_folders(trainer: Trainer) -> list[Path]:
    """The folders of earlier runs under such a Trainer: beside its usual one, or elsewhere if that was taken."""
    usual = usual_folder(trainer)
    folders = [usual, *(usual.parent.glob("version_*") if usual.name.startswith("version_") else ())]
    if runs.occupied(usual):
        folders += Path(trainer.default_root_dir, runs.LOGS).glob("version_*")
    return folders


def search(root: Path, wanted: list[dict[str, Any]], candidates: list[Path]) -> Path | None:
    """The first of some checkpoints whose record is one of those `wanted`, if there is any."""
    with suppress(InputError):
        return runs.newest(root, wanted, candidates)
    return None


def interrupted_run(root: Path, wanted: list[dict[str, Any]], candidates: list[Path]) -> Path | None:
    """The checkpoint that the next fit of this job left behind, if SLURM has requeued the job."""
    of_this_job = [run | {"job": slurm.fit_name(ahead=1)} for run in wanted]
    return search(root, of_this_job, candidates) if slurm.requeued() else None


class Resuming(_CheckpointConnector):
    """Lightning's reading of `ckpt_path`, for runs that `Checkpoints` saves.

    Lightning's connector knows `last` only from a ModelCheckpoint, and under SLURM it silently loads any
    `hpc_ckpt_N.ckpt` in the root folder, whichever run wrote that.
    """

    @classmethod
    def install(cls, trainer: Trainer) -> None:
        """Put one of these in place of the Trainer's checkpoint connector."""
        connector = cls(trainer)
        vars(connector).update(vars(trainer._checkpoint_connector))
        trainer._checkpoint_connector = connector

    @property
    def _hpc_resume_path(self) -> None:
        return None

    def _parse_ckpt_path(self, state_fn: Any, ckpt_path: Any, model_provided: bool, model_connected: bool) -> Any:
        fitting = state_fn == "fit"
        if ckpt_path == "hpc":
            ckpt_path = super()._hpc_resume_path or ckpt_path
        elif ckpt_path in (runs.NEWEST, runs.AUTO) or (ckpt_path is None and fitting and slurm.requeued()):
            ckpt_path = self._search(ckpt_path, fitting) or (runs.NEWEST if ckpt_path == runs.NEWEST else None)
        elif ckpt_path == "best" or (ckpt_path is None and not model_provided):
            monitoring: list[Any] = [c for c in self.trainer.checkpoint_callbacks if getattr(c, "monitor", None)]
            ckpt_path = next((c.best_model_path for c in monitoring if c.best_model_path), ckpt_path)
        if fitting:
            slurm.count_fit()
        return super()._parse_ckpt_path(state_fn, ckpt_path and str(ckpt_path), model_provided, model_connected)

    def _search(self, word: str | None, fitting: bool) -> Path | None:
        trainer, model = self.trainer, self.trainer.lightning_module
        root, wanted = Path(trainer.default_root_dir), wanted_records(model.descriptions(), trainer, fitting)  # type: ignore[operator]
        candidates = runs.checkpoints_in(folders_of(model)) + runs.checkpoints_in(near_folders(trainer))
        return interrupted_run(root, wanted, candidates) if word is None else search(root, wanted, candidates)
