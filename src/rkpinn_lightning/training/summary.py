"""The callback that closes a run with its summary."""

import json
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from ..analysis.assessment import errors
from ..analysis.histories import steady_values
from ..analysis.parabolic import maximal_regularity
from ..analysis.solution import shown
from ..console import encodable
from ..errors import InputError
from ..io.files import write_bytes
from ..io.report import entries, finite, report
from ..io.runs import LAST, SUMMARY
from .callbacks import MonitorHistory, Recorder, model_of
from .folders import run_folder
from .logs import log_summary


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
