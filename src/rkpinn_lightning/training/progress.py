"""One progress bar for the whole run."""

import sys
import time
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from ..console import encodable
from .callbacks import model_of
from .module import RKPINN

_LOG_SECONDS = 30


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
