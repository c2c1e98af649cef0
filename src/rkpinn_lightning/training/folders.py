"""Which folder a Trainer's run writes to, and which checkpoint it starts from."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

from ..errors import RunWarning
from . import record, runs, slurm
from .settings import OWN_NETWORK

_OWNED: WeakKeyDictionary[LightningModule, dict[Path, Path]] = WeakKeyDictionary()
"""For each model, the folder that it writes to in place of each usual one. Mostly that is the same folder."""


def _usual_folder(trainer: Trainer) -> Path:
    return Path((trainer.logger and trainer.logger.log_dir) or trainer.default_root_dir).resolve()


def assign_folder(model: LightningModule, folder: Path) -> None:
    """Let a model write to its logger's folder whatever that holds."""
    _OWNED.setdefault(model, {})[folder.resolve()] = folder.resolve()


def run_folder(trainer: Trainer) -> Path:
    """Where a run keeps its files. Only rank 0 may ask.

    That is the logger's folder, or without one the Trainer's root, unless files of another run or of the user's are
    there. Then a resumed run stays where it was, and a new one gets a new folder.
    """
    owned, usual = _OWNED.setdefault(trainer.lightning_module, {}), _usual_folder(trainer)
    if usual in owned:
        return owned[usual]
    if runs.claim(usual, trainer.ckpt_path):
        owned[usual] = usual
    elif trainer.state.fn != "fit" and (tested := runs.folder_of(trainer.ckpt_path)):
        return tested / str(trainer.state.fn and trainer.state.fn.value)
    elif resumed := runs.continued_by(trainer.ckpt_path):
        owned[usual] = resumed
    else:
        while not runs.claim(fresh := runs.new_folder(Path(trainer.default_root_dir, runs.LOGS).resolve())):
            continue
        warnings.warn(
            f"files in {usual} would be overwritten, so this run writes to {fresh}.", RunWarning, stacklevel=1
        )
        owned[usual] = fresh
    return owned[usual]


def newest_run(trainer: Trainer, run: dict[str, Any]) -> Path:
    """The newest checkpoint of a run with this description, among the Trainer's runs and its loggers'."""
    root, usual = Path(trainer.default_root_dir), _usual_folder(trainer)
    siblings = usual.parent.glob("version_*") if usual.name.startswith("version_") else ()
    return runs.newest(root, runs.checkpoints(root, [usual, *siblings]), run)


def interrupted_run(trainer: Trainer, run: dict[str, Any]) -> Path | None:
    """The checkpoint that this very job left behind, if SLURM has requeued it."""
    with suppress(runs.NoSuchRun):
        return newest_run(trainer, run | {"job": slurm.job()}) if slurm.requeued() else None
    return None


class Resuming(_CheckpointConnector):
    """Lightning's reading of `ckpt_path`, for runs that `Checkpoints` saves.

    Its own knows `last` only from a ModelCheckpoint, and under SLURM it silently loads any `hpc_ckpt_N.ckpt` in the
    root folder, whichever run wrote that.
    """

    @classmethod
    def install(cls, trainer: Trainer) -> None:
        """Take the place of the Trainer's own."""
        connector = cls(trainer)
        vars(connector).update(vars(trainer._checkpoint_connector))
        trainer._checkpoint_connector = connector

    @property
    def _hpc_resume_path(self) -> None:
        return None

    def _parse_ckpt_path(self, state_fn: Any, ckpt_path: Any, *args: Any, **kwargs: Any) -> Any:
        trainer, fitting = self.trainer, state_fn == "fit"
        described = trainer.lightning_module.describe()  # type: ignore[operator]
        run = {section: described[section] for section in (record.TRAINING if fitting else record.SOLUTION)}
        if ckpt_path == "hpc":
            ckpt_path = super()._hpc_resume_path or ckpt_path
        elif ckpt_path is None and fitting:
            ckpt_path = interrupted_run(trainer, run)
        elif ckpt_path in (runs.NEWEST, runs.AUTO):
            ckpt_path = self._newest(run) or (None if ckpt_path == runs.AUTO else ckpt_path)
        return super()._parse_ckpt_path(state_fn, ckpt_path and str(ckpt_path), *args, **kwargs)

    def _newest(self, run: dict[str, Any]) -> Path | None:
        trainer = self.trainer
        with suppress(runs.NoSuchRun):
            if record.holds_code(run["problem"]) or run["model"]["network"] == OWN_NETWORK:
                # Runs that differ only in code look alike, so only a folder that the user has chosen will do.
                usual, owned = _usual_folder(trainer), _OWNED.get(trainer.lightning_module, {})
                return runs.newest(usual, [owned.get(usual, usual) / runs.LAST], run)
            return newest_run(trainer, run)
        return None
