"""Callbacks that record a run: histories, pictures and the closing summary."""

from __future__ import annotations

import json
import math
import re
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from ..results.assessment import ERRORS, History, errors, histories
from ..results.figures import history_figure, solution_figure
from ..results.files import atomic, write_table
from .checkpoints import LAST, run_folder
from .module import RKPINN


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)


def _publish(trainer: Trainer, name: str, figure: Figure) -> None:
    """Put a figure in the run's folder and in TensorBoard."""
    with atomic(run_folder(trainer) / "figures" / f"{_file_name(name)}.png") as stream:
        figure.savefig(stream, format="png", dpi=110)
    if isinstance(trainer.logger, TensorBoardLogger):
        trainer.logger.experiment.add_figure(name, figure, _model(trainer).steps_done, close=False)


def _model(trainer: Trainer) -> RKPINN:
    assert isinstance(trainer.lightning_module, RKPINN)
    return trainer.lightning_module


class _Recorder(Callback):
    """Records now and then during training, and in full when `fit`, `validate` or `test` ends."""

    def __init__(self, every_seconds: float = 60.0) -> None:
        self.every_seconds, self._last = every_seconds, time.monotonic()

    def record(self, trainer: Trainer, final: bool) -> None:
        raise NotImplementedError

    def _record(self, trainer: Trainer, final: bool) -> None:
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.record(trainer, final)
            self._last = time.monotonic()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._record(trainer, final=True)
        elif (
            not (trainer.sanity_checking or trainer.should_stop) and time.monotonic() - self._last > self.every_seconds
        ):
            self._record(trainer, final=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, final=True)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, final=True)


class MonitorHistory(_Recorder):
    """The history over t of each integral under `monitor`, such as the heat's mass or the wave's energy.

    Each goes to `histories/NAME.csv`, `figures/NAME_history.png` and TensorBoard.

    Args:
        every_seconds: The least time between two records during training.
    """

    def __init__(self, every_seconds: float = 30.0) -> None:
        super().__init__(every_seconds)
        self.histories: dict[str, History] = {}

    def record(self, trainer: Trainer, final: bool) -> None:
        """Compute and write the histories, coarsely unless this is the `final` record."""
        model = _model(trainer)
        self.histories = histories(model.solution) if final else histories(model.solution, 2**13, 11)
        for name, history in self.histories.items():
            path = run_folder(trainer) / "histories" / f"{_file_name(name)}.csv"
            write_table(path, {"t": history.times, _file_name(name): history.values})
            _publish(trainer, f"{name}_history", history_figure(name, {model.grid.scheme.name: history}))
            for logger in trainer.loggers:
                logger.log_metrics({f"drift/{name}": history.drift}, model.steps_done)


class Pictures(_Recorder):
    """A picture of each field and its error, in `figures/` and TensorBoard.

    Args:
        every_seconds: The least time between two pictures during training.
    """

    def record(self, trainer: Trainer, final: bool) -> None:
        """Draw every field."""
        model = _model(trainer)
        for index, name in enumerate(model.problem.fields):
            _publish(trainer, f"solution_{name}", solution_figure(model.solution, model.reference, index))


class Summary(_Recorder):
    """Write `summary.json`, and print the errors and where the files are. Put it after the others."""

    def __init__(self) -> None:
        super().__init__(math.inf)
        self._started, self._earlier = time.monotonic(), 0.0

    def state_dict(self) -> dict[str, Any]:
        """The time spent on the run so far."""
        return {"seconds": self._earlier + time.monotonic() - self._started}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Count on from a checkpoint."""
        self._earlier = state_dict["seconds"]

    def record(self, trainer: Trainer, final: bool) -> None:
        """Measure, write and print."""
        model, folder = _model(trainer), run_folder(trainer)
        summary: dict[str, Any] = {"steps": model.steps_done, **self.state_dict()}
        losses = [value for key, value in trainer.callback_metrics.items() if key in ("val/loss", "test/loss")]
        summary |= {"loss": float(losses[-1])} if losses else {}
        if model.reference.truth is not None:
            summary |= errors(model.solution, model.reference.truth)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, MonitorHistory):
                summary |= {f"drift/{name}": history.drift for name, history in callback.histories.items()}
        verdict = getattr(model.trial, "verdict", {})
        summary |= verdict
        plain = {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in summary.items()}
        with atomic(folder / "summary.json") as stream:
            stream.write(json.dumps(plain, indent=2).encode() + b"\n")
        print(_report(summary, folder, Path(trainer.ckpt_path or "") if trainer.state.fn != "fit" else folder / LAST))


def _report(summary: dict[str, Any], folder: Path, checkpoint: Path) -> str:
    def near(path: Path) -> Path:
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path

    notes = {"loss": "on points that training never saw", **ERRORS}
    notes["estimated_error"] = "from the change between refinements"
    notes |= {key: "largest relative change of the integral" for key in summary if key.startswith("drift/")}
    lines = [f"{summary['steps']} steps in {summary['seconds']:.0f} s. {summary.get('verdict', '')}".rstrip()]
    lines += [f"  {key:<18} {summary[key]:<9.2e} {note}" for key, note in notes.items() if key in summary]
    lines.append(f"  {'files':<18} {near(folder)} (summary.json, figures/)")
    if checkpoint.is_file():
        lines.append(f"  {'checkpoint':<18} {near(checkpoint)}")
    # Not every terminal's encoding has the norm sign.
    return "\n".join(lines).replace("‖", "|")
