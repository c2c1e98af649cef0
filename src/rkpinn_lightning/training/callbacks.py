"""Callbacks that report on a run: its histories, its pictures, its closing summary and its progress bar."""

import json
import math
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from tqdm import tqdm

from ..analysis.histories import History, histories, steady_values
from ..analysis.metrics import errors
from ..analysis.parabolic import maximal_regularity
from ..analysis.reference import Reference
from ..analysis.solution import shown
from ..console import encodable
from ..errors import InputError
from ..io.files import file_name, write_bytes, write_or_spare, write_table
from ..io.pictures import function_figure, function_table, history_figure, solution_figure, write_figure
from ..io.report import entries, finite, report
from ..io.runs import HISTORIES, LAST, PICTURES, SUMMARY
from .folders import run_folder
from .logs import log_now, log_summary
from .module import RKPINN

_LOG_SECONDS = 30


def _publish(trainer: Trainer, title: str, name: str, among: Iterable[str], figure: Figure) -> None:
    """Put a figure in the run's folder and in TensorBoard, under a `title` that has {} for one `name` among others."""
    path = run_folder(trainer) / "figures" / f"{title.format(file_name(name, among))}.png"
    write_or_spare(path, partial(write_figure, figure=figure))
    if isinstance(trainer.logger, TensorBoardLogger):
        trainer.logger.experiment.add_figure(title.format(name), figure, model_of(trainer).steps_done, close=False)


def model_of(trainer: Trainer) -> RKPINN:
    """The model that a Trainer is running."""
    assert isinstance(trainer.lightning_module, RKPINN)
    return trainer.lightning_module


class Recorder(Callback):
    """Records now and then during training, and in full when `fit`, `validate` or `test` ends."""

    def __init__(self, every_seconds: float = 60.0) -> None:
        self.every_seconds, self._last = every_seconds, time.monotonic()

    def record(self, trainer: Trainer, final: bool) -> None:
        """Make a record, on rank 0."""
        raise NotImplementedError

    def _record(self, trainer: Trainer, final: bool) -> None:
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.record(trainer, final)
            self._last = time.monotonic()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        due = time.monotonic() - self._last > self.every_seconds
        if trainer.state.fn == "validate":
            self._record(trainer, final=True)
        elif due and not (trainer.sanity_checking or trainer.should_stop):
            self._record(trainer, final=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, final=True)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, final=True)


class MonitorHistory(Recorder):
    """The history over t of each integral under `monitor`, such as the heat's mass or the wave's energy.

    Each goes to `histories/NAME.csv`, `figures/NAME_history.png` and TensorBoard.

    Args:
        every_seconds: The least time between two records during training.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[MonitorHistory(every_seconds=60)])
    """

    writes = HISTORIES

    def __init__(self, every_seconds: float = 30.0) -> None:
        super().__init__(every_seconds)
        self.histories: dict[str, History] = {}

    def record(self, trainer: Trainer, final: bool) -> None:
        """Compute and write the histories, coarsely unless this is the `final` record."""
        if (model := model_of(trainer)).problem.steady:  # whose monitors are single numbers, in the summary
            return
        solution = shown(model.solution)
        self.histories = histories(solution) if final else histories(solution, 2**13, 11)
        label = solution.problem.setting or model.grid.scheme.name
        for name, history in self.histories.items():
            path = run_folder(trainer) / "histories" / f"{file_name(name, self.histories)}.csv"
            write_or_spare(path, partial(write_table, columns={"t": history.times, file_name(name): history.values}))
            _publish(trainer, "{}_history", name, self.histories, history_figure(name, {label: history}))
            log_now(trainer, {f"drift/{name}": history.drift}, model.steps_done)


class Pictures(Recorder):
    """A picture of each field and its error, in `figures/` and TensorBoard.

    A family is drawn in the middle of its ranges. An unknown function is drawn with its band, and also tabulated in
    `functions/NAME.csv`.

    Args:
        every_seconds: The least time between two pictures during training.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[Pictures(every_seconds=120)])
    """

    writes = PICTURES

    def record(self, trainer: Trainer, final: bool) -> None:
        """Draw every field. The `final` record has any unknown functions too, whose bands take a while."""
        model = model_of(trainer)
        solution = shown(model.solution)
        reference = Reference(solution.problem) if solution.problem.fixed else model.reference
        names = model.problem.quantities
        for index, name in enumerate(model.problem.fields):
            _publish(trainer, "solution_{}", name, names, solution_figure(solution, reference, index))
        for name in model.problem.functions if final else ():
            _publish(trainer, "solution_{}", name, names, function_figure(solution, name))
            path = run_folder(trainer) / "functions" / f"{file_name(name, model.problem.functions)}.csv"
            write_or_spare(path, partial(write_table, columns=function_table(solution, name)))


class Summary(Recorder):
    """Write `summary.json`, and print the errors and where the files are. Put it after the others.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[MonitorHistory(), Summary()])
    """

    writes = (SUMMARY,)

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
        model, folder, fitting = model_of(trainer), run_folder(trainer), trainer.state.fn == "fit"
        summary: dict[str, Any] = {"steps": model.steps_done, **self.state_dict()}
        budget = model.solver.budget
        summary |= {"work": budget.spent} | ({"work_schedule": budget.schedule} if budget.seconds < math.inf else {})
        summary |= {"form": model.solver.form} if model.solver.form else {}
        losses = [value for key, value in trainer.callback_metrics.items() if key in ("val/loss", "test/loss")]
        summary["loss"] = float(losses[-1]) if losses else model.held_out_loss()
        if model.reference.truth is not None:
            summary |= errors(model.solution, model.reference.truth)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, MonitorHistory):
                summary |= {f"drift/{name}": history.drift for name, history in callback.histories.items()}
        member = shown(model.solution)
        if model.problem.steady and (values := steady_values(member)):
            summary["values"] = values
        if member.problem.setting:
            summary["member"] = member.problem.setting
        result = model.solution.result
        summary |= entries(result, summary["loss"]) | {"advice": model.solver.advice(result)}
        if not fitting:
            with suppress(InputError):  # not a parabolic problem
                summary["regularity"] = maximal_regularity(model.solution)
        log_summary(trainer, summary, model.steps_done)
        for logger in trainer.loggers:
            logger.finalize("success")
        try:
            write_bytes(folder / SUMMARY, json.dumps(finite(summary), indent=2).encode() + b"\n")
        finally:
            print(encodable(report(summary, folder, folder / LAST if fitting else Path(trainer.ckpt_path or ""))))


def _share_done(model: RKPINN) -> float:
    """The share of the work allowed, or of the planned steps if that is more. A run that converges ends early."""
    (done, total), budget = model.schedule, model.solver.budget
    return min(1.0, max(done / total if total else 0.0, budget.spent / budget.allowed))


class Progress(ProgressBar):
    """Says what was chosen and why, then shows the share of the work that is done. A log file gets a line now and then.

    Example:
        >>> trainer = lightning.Trainer(callbacks=[Progress()])
    """

    announces = True

    def __init__(self) -> None:
        super().__init__()
        self._enabled, self._reported, self._written = True, 0, 0.0
        self._bar: tqdm[Any] | None = None
        self._error = ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_bar": None}

    def disable(self) -> None:
        """Stay silent, as ranks other than 0 do."""
        self._enabled = False

    def enable(self) -> None:
        """Show the bar again."""
        self._enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        """Print above the bar."""
        if self._enabled:
            tqdm.write(encodable(" ".join(map(str, args))))
            sys.stdout.flush()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar."""
        model = model_of(trainer)
        self.print(model._announcement)
        self._reported = len(model.solver.milestones())
        self._bar = tqdm(
            total=1.0,
            initial=_share_done(model),
            bar_format="{l_bar}{bar}| {elapsed}{postfix}",
            mininterval=0.2,
            miniters=0,
            dynamic_ncols=True,
            disable=not (self._enabled and sys.stderr.isatty()),
            leave=False,
        )
        self._written, self._error = time.monotonic(), ""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        """Advance the bar, and report the solver's milestones."""
        assert self._bar is not None
        model = model_of(trainer)
        shown = {"loss": "loss/total"} | {name: f"unknowns/{name}" for name in list(model.problem.unknowns)[:3]}
        metrics = trainer.callback_metrics
        figures = ", ".join(f"{name} {metrics[key]:.2e}" for name, key in shown.items() if key in metrics)
        figures += self._error
        step, share = model.schedule[0], _share_done(model)
        self._bar.set_postfix_str(f"step {step}, {figures}", refresh=False)
        self._bar.update(share - self._bar.n)
        if self._bar.disable and time.monotonic() > self._written + _LOG_SECONDS:
            self._written = time.monotonic()
            self.print(f"  step {step}: {figures}; {share:.0%} of the work allowed")
        for line in model.solver.milestones()[self._reported :]:
            self._reported += 1
            self.print(f"  {line}")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Keep the error with the step that it belongs to, for it is shown until the next validation."""
        if not trainer.sanity_checking and (error := trainer.callback_metrics.get("val/error")) is not None:
            self._error = f"; error at step {model_of(trainer).schedule[0]}: {error:.2e}"

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Close the bar, so that the message has a line of its own."""
        self.on_train_end(trainer, pl_module)
