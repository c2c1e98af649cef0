"""Which folder a Trainer's run writes to."""

from pathlib import Path
from weakref import WeakKeyDictionary

from lightning.pytorch import LightningModule, Trainer

from ..errors import warn
from ..io import runs

_CHOSEN: WeakKeyDictionary[LightningModule, dict[Path, tuple[Path, str | None]]] = WeakKeyDictionary()
"""For each model, what it writes to in place of each usual folder. Mostly that is the same folder.

Beside it stands the checkpoint that the run there began from.
"""


def usual_folder(trainer: Trainer) -> Path:
    """The logger's folder, or without one the Trainer's root."""
    return Path((trainer.logger and trainer.logger.log_dir) or trainer.default_root_dir).resolve()


def folders_of(model: LightningModule) -> list[Path]:
    """The folders that a model has written to in this process."""
    return [folder for folder, _ in _CHOSEN.get(model, {}).values()]


def assign_folder(model: LightningModule, folder: Path, checkpoint: str | None) -> None:
    """Give a model its logger's folder, with the results that are there."""
    runs.claim(folder, [], mine=True, held=runs.RESULTS)
    _CHOSEN[model] = {folder.resolve(): (folder.resolve(), checkpoint)}


def run_folder(trainer: Trainer) -> Path:
    """Where a run keeps its files. Only rank 0 may ask.

    A run takes the usual folder, unless another run has it or a file that the callbacks would write is there.
    Then a resumed run stays where it was, and a new one gets a new folder.
    """
    chosen, usual = _CHOSEN.setdefault(trainer.lightning_module, {}), usual_folder(trainer)
    wanted = [name for callback in trainer.callbacks for name in getattr(callback, "writes", ())]  # type: ignore[attr-defined]
    checkpoint = str(trainer.ckpt_path) if trainer.ckpt_path else None
    stage, fitting = str(trainer.state.fn and trainer.state.fn.value), trainer.state.fn == "fit"
    earlier, began_from = chosen.get(usual, (None, None))
    if earlier and (not fitting or checkpoint in (None, began_from)) and runs.claim(earlier, wanted, mine=True):
        return earlier
    resumes_here = fitting and checkpoint is not None and Path(checkpoint).resolve() == usual / runs.LAST
    if runs.claim(usual, wanted, resumes_here, [runs.LAST.as_posix()] if resumes_here else []):
        folder = usual
    elif not fitting and (tested := runs.evaluation_folder(checkpoint, stage)):
        return tested
    elif fitting and (resumed := runs.continued_by(checkpoint)) and runs.claim(resumed, wanted, mine=True):
        folder = resumed
    else:
        while not runs.claim(folder := runs.new_folder(Path(trainer.default_root_dir, runs.LOGS).resolve()), wanted):
            continue
        warn(f"files in {usual} would be overwritten, so this run writes to {folder}.")
    if fitting:
        runs.register(Path(trainer.default_root_dir), folder)
    chosen[usual] = folder, checkpoint
    return folder
