"""Callbacks that record a run's histories and pictures."""

import time
from collections.abc import Iterable
from functools import partial

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from ..analysis.histories import History, histories
from ..analysis.reference import Reference
from ..analysis.solution import shown
from ..io.files import file_name, write_or_spare, write_table
from ..io.pictures.functions import function_figure, function_table
from ..io.pictures.solutions import history_figure, solution_figure, write_figure
from ..io.runs import HISTORIES, PICTURES
from .folders import run_folder
from .logs import log_now
from .module import RKPINN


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
