"""A run's hyperparameters and final figures, in the form that TensorBoard's table of runs compares."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from ..analysis.assessment import ERRORS, errors
from ..errors import InputError, RunWarning
from ..io.report import entries
from ..io.runs import SUMMARY
from ..solvers.solver import Solver
from .logs import log_now


def hyperparameters(solver: Solver, network: str, data: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as they were completed, and the problem's parameters, as one flat mapping of plain values."""
    settings, problem, start = asdict(solver.settings), solver.problem, solver.additions.start
    weights = settings.pop("weights") | dict(solver.additions.losses.weights)
    found = {
        "network": network,
        **settings,
        **(data if solver.traits.uses_batches else {}),
        "start": start and start.name,
    }
    found |= {f"weights/{name}": weight for name, weight in weights.items()}
    for name, written in problem.spec.get("parameters", {}).items():
        found[f"parameters/{name}"] = str(written)
        with suppress(InputError):  # one that is complex, or that follows from an unknown
            found[f"parameters/{name}"] = problem.scope.number(name)
    return {name: value for name, value in found.items() if value is not None}


def log_summary(trainer: Trainer, summary: Mapping[str, Any], step: int) -> None:
    """Give the numbers among the entries of `summary.json` to the loggers, and to the Trainer's `callback_metrics`."""
    wanted = (*ERRORS, "estimated_error", "trusted")
    numbers = {key: float(value) for key, value in summary.items() if key.partition("/")[0] in wanted}
    for group in ("unknowns", "standard_errors", "values"):
        numbers |= {f"{group}/{name}": value for name, value in summary.get(group, {}).items()}
    log_now(trainer, {key: value for key, value in numbers.items() if math.isfinite(value)}, step)
    trainer.callback_metrics.update({key: torch.tensor(value, dtype=torch.float64) for key, value in numbers.items()})


class Comparable(Callback):
    """Logs a model's hyperparameters as its fit begins, and its error and estimate as that ends.

    TensorBoard takes the columns of its table from the first run that declares any, and only otherwise from all runs.
    So no run declares them, which rules out Lightning's `hp_metric`.
    """

    def setup(self, trainer: Trainer, model: Any, stage: str) -> None:  # type: ignore[override]
        for logger in _boards(trainer):
            logger._default_hp_metric = False

    def on_fit_start(self, trainer: Trainer, model: Any) -> None:  # type: ignore[override]
        model._refresh_hyperparameters()
        if not (trainer.is_global_zero and trainer.enable_autolog_hparams and model._log_hyperparams):
            return
        for logger in _boards(trainer):
            from torch.utils.tensorboard.summary import hparams

            cells = {str(k): v if isinstance(v, int | float) else str(v) for k, v in model.hparams.items()}
            _, session, _ = hparams(cells, {})  # type: ignore[no-untyped-call]
            logger.experiment._get_file_writer().add_summary(session)

    def on_fit_end(self, trainer: Trainer, model: Any) -> None:  # type: ignore[override]
        summarised = any(SUMMARY in getattr(callback, "writes", ()) for callback in trainer.callbacks)  # type: ignore[attr-defined]
        if summarised or trainer.fast_dev_run or not (trainer.loggers and trainer.is_global_zero):  # type: ignore[attr-defined]
            return
        try:
            solution, truth = model.solution, model.reference.truth
            summary = entries(solution.result, math.inf) | ({} if truth is None else errors(solution, truth))
        except Exception as error:  # it evaluates the user's code in new ways, and must not cost a finished run
            warnings.warn(f"the final error could not be logged: {error}", RunWarning, stacklevel=1)
        else:
            log_summary(trainer, summary, model.steps_done)


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
