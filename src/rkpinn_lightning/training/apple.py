"""Apple's GPUs, which Lightning chooses by default although they lack the float64 that solutions are computed in."""

import warnings
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

from ..errors import RunWarning


def _record_requests() -> None:
    """Have each new Trainer keep the accelerator that it was asked for. Lightning overwrites `auto` with its choice."""
    initialise = _AcceleratorConnector.__init__

    def recording(self: Any, *args: Any, **options: Any) -> None:
        self.requested_accelerator = options.get("accelerator", "auto")
        initialise(self, *args, **options)

    _AcceleratorConnector.__init__ = recording  # type: ignore[method-assign]


def leave_apple_gpu(trainer: Trainer) -> None:
    """Move a Trainer from Apple's GPU to the CPU, and say so, unless the user is known to have asked for that GPU."""
    connector, strategy = trainer._accelerator_connector, trainer.strategy
    by_default = connector._accelerator_flag == "mps" and getattr(connector, "requested_accelerator", "auto") == "auto"
    if by_default and isinstance(strategy, SingleDeviceStrategy):
        connector._accelerator_flag, strategy._root_device = "cpu", torch.device("cpu")
        connector.accelerator = strategy.accelerator = CPUAccelerator()
        connector.precision_plugin = strategy.precision_plugin = connector._check_and_init_precision()
        message = "Apple's GPUs lack float64, so this Trainer runs on the CPU. Set its accelerator to cpu to hide this."
        warnings.warn(message, RunWarning, stacklevel=1)


if MPSAccelerator.is_available():
    _record_requests()
