"""Which checkpoint a Trainer's run starts from."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

from ..io import runs
from ..io.checkpoints import record
from . import slurm
from .folders import folders_of, usual_folder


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
    with suppress(runs.NoSuchRun):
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
