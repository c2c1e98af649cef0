"""Sending numbers to a Trainer's loggers."""

import locale
from collections.abc import Mapping

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger

from ..console import encodable


def loggable(trainer: Trainer, values: Mapping[str, float]) -> dict[str, float]:
    """The values, under names that every logger can write. CSVLogger writes in the system's encoding."""
    if not any(isinstance(logger, CSVLogger) for logger in trainer.loggers):
        return dict(values)
    return {encodable(name, locale.getpreferredencoding(False)): value for name, value in values.items()}


def log_now(trainer: Trainer, values: Mapping[str, float], step: int) -> None:
    """Give values to every logger at once, regardless of the Trainer's `log_every_n_steps`."""
    for logger in trainer.loggers:
        logger.log_metrics(loggable(trainer, values), step)
