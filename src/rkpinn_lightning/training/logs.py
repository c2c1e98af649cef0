"""What a run sends to a Trainer's loggers: each step's figures, its hyperparameters and its final errors.

The last two have the form that TensorBoard's table of runs compares.
"""

import locale
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from ..analysis.metrics import ERRORS, errors
from ..console import encodable
from ..errors import InputError, warn
from ..io.report import entries
from ..io.runs import SUMMARY
from ..solvers import Solver


def _loggable(trainer: Trainer, values: Mapping[str, float]) -> dict[str, float]:
    """The values, under names that every logger can write. CSVLogger writes in the system's encoding."""
    if not any(isinstance(logger, CSVLogger) for logger in trainer.loggers):
        return dict(values)
    return {encodable(name, locale.getpreferredencoding(False)): value for name, value in values.items()}


def log_now(trainer: Trainer, values: Mapping[str, float], step: int) -> None:
    """Give values to every logger at once, regardless of the Trainer's `log_every_n_steps`."""
    for logger in trainer.loggers:
        logger.log_metrics(_loggable(trainer, values), step)


def log_figures(model: Any, figures: Mapping[str, Any]) -> None:
    """Pass figures to `model.log`. They are the same on every rank already, and NCCL can reduce only on the device.

    That call would add a third to a small network's step. So on a step that no logger records, the figures go straight
    to `callback_metrics`, and those logged earlier are dropped, or Lightning would put them back there.
    """
    if (trainer := model.trainer).barebones:
        return
    named = _loggable(trainer, figures)
    tensors = {name: torch.as_tensor(v, dtype=torch.float64, device=model.device) for name, v in named.items()}
    if trainer.training and not trainer._logger_connector.should_update_logs:
        for name in tensors:
            trainer._results.pop(f"on_train_batch_end.{name}", None)
        trainer.callback_metrics.update(tensors)
    else:
        model.log_dict(tensors, batch_size=1, sync_dist=not trainer.training)


def hyperparameters(solver: Solver, network: str, data: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as they were completed, and the problem's parameters, as one flat mapping of plain values."""
    settings, problem, start = asdict(solver.settings), solver.problem, solver.additions.start
    weights = settings.pop("weights") | solver.additions.weights
    sampling = data if solver.traits.uses_batches else {}
    found = {"network": network, **settings, **sampling, "start": start and start.name}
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
            warn(f"the final error could not be logged: {error}")
        else:
            log_summary(trainer, summary, model.steps_done)


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
