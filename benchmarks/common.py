"""What the benchmarks share: quiet trainers, timed steps and isolated processes."""

import logging
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

import rkpinn_lightning as rk
from rkpinn_lightning.io.config import read_config

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
warnings.simplefilter("ignore")


def from_config(name: str, **changes: Any) -> tuple[rk.RKPINN, rk.SobolDataModule]:
    """The model and data of a config, with some of the model's settings changed."""
    config = read_config(name)
    model = rk.RKPINN(rk.Problem.from_dict(config["problem"]), **config.get("model", {}) | changes)
    return model, rk.SobolDataModule(**config.get("data", {}))


def quiet_trainer(**options: Any) -> Trainer:
    """A trainer that only trains."""
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**off | {"accelerator": "cpu", "devices": 1, "limit_val_batches": 0, "max_epochs": -1} | options)


class StepTimer(Callback):
    """Times each whole step, and the part of it spent on the loss, its gradient and the update."""

    def __init__(self) -> None:
        self.ends: list[float] = []
        self.work: list[float] = []

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        step = model.optimizer_step

        def timed(*args: Any, **kwargs: Any) -> None:
            began = time.perf_counter()
            step(*args, **kwargs)
            self.ends.append(time.perf_counter())
            self.work.append(self.ends[-1] - began)

        model.optimizer_step = timed

    @property
    def step(self) -> float:
        """The median step after the first two, which compile and warm up."""
        return statistics.median(b - a for a, b in zip(self.ends[1:], self.ends[2:], strict=False))


def peak_megabytes() -> float:
    """This process's largest resident size so far, on Linux. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
