"""The closing summary: errors, how far to trust the answer, and what to improve."""

from __future__ import annotations

import json
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from ..analysis.assessment import ERRORS, errors
from ..analysis.estimate import UNTRUSTED, Estimate, estimate_error
from ..analysis.parabolic import TERMS, maximal_regularity
from ..console import encodable
from ..errors import InputError
from ..io.files import atomic
from ..io.runs import LAST, SUMMARY
from .callbacks import MonitorHistory, Recorder, model_of
from .folders import run_folder
from .logs import log_now
from .module import RKPINN

_NOTES = {
    "loss": "on points that training never saw",
    **ERRORS,
    "estimated_error": "without the right answer; an indicator, not a bound",
    "estimated_error/time": "from the time discretisation",
    "estimated_error/fit": "from the fit in space",
    "error_bound": "a bound, by the energy estimate",
    "data_misfit": "against the spread of the measurements",
}


class Summary(Recorder):
    """Write `summary.json`, and print the errors and where the files are. Put it after the others."""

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
        losses = [value for key, value in trainer.callback_metrics.items() if key in ("val/loss", "test/loss")]
        summary["loss"] = float(losses[-1]) if losses else model.held_out_loss()
        if model.reference.truth is not None:
            summary |= errors(model.solution, model.reference.truth)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, MonitorHistory):
                summary |= {f"drift/{name}": history.drift for name, history in callback.histories.items()}
        summary |= _judgement(model, estimate_error(model.solution), summary["loss"])
        if not fitting:
            with suppress(InputError):  # not a parabolic problem
                summary["regularity"] = maximal_regularity(model.solution)
        scalars = {key: value for key, value in summary.items() if key.startswith("estimated_error")}
        scalars |= {f"{k}/{n}": v for k in ("unknowns", "standard_errors") for n, v in summary.get(k, {}).items()}
        log_now(trainer, {key: value for key, value in scalars.items() if math.isfinite(value)}, model.steps_done)
        for logger in trainer.loggers:
            logger.finalize("success")
        try:
            with atomic(folder / SUMMARY) as stream:
                stream.write(json.dumps(_finite(summary), indent=2).encode() + b"\n")
        finally:
            print(encodable(_report(summary, folder, folder / LAST if fitting else Path(trainer.ckpt_path or ""))))


def _judgement(model: RKPINN, estimate: Estimate, loss: float) -> dict[str, Any]:
    """What can be said of the solution without the right answer."""
    settings = model.settings
    judged: dict[str, Any] = {"unknowns": model.solution.unknowns} if model.problem.unknowns else {}
    judged |= getattr(model.trial, "verdict", {}) | estimate.inference
    adaptive, _ = judged.pop("adaptive", False), judged.pop("later", None)
    judged |= {"estimated_error": estimate.total}
    judged |= {"estimated_error/time": estimate.time, "estimated_error/fit": estimate.fit}
    judged |= {} if estimate.bound is None else {"error_bound": estimate.bound}
    if judged.get("converged") and not adaptive and estimate.time > 2 * settings.tolerance:
        verdict = f"NOT CONVERGED to the tolerance {settings.tolerance:g}: the given intervals are too long."
        judged |= {"converged": False, "verdict": verdict}

    if adaptive:
        advice = "lower model.tolerance" if judged["converged"] else "raise model.time_budget"
    elif estimate.improve == "time":
        advice = "raise model.intervals" + " or model.stages" * model.grid.scheme.reconstructs
    elif settings.direct:
        advice = "lower model.tolerance or raise model.time_budget"
    else:
        advice = "raise model.steps, then model.width or data.points"
    cause = "time intervals limit" if estimate.improve == "time" else "fit in space limits"
    advice = f"{advice}, which refines space and time" if adaptive else f"the {cause} the accuracy: {advice}"
    if settings.direct and model.problem.dim > 3 and estimate.later > 1e-2:
        advice += "; if few modes cannot describe the solution, try model.network: mlp"
    warnings = list(judged.get("warnings", []))
    if not (trusted := estimate.later <= UNTRUSTED):
        small = "the loss is small, yet " if loss < min(1e-2, (estimate.total / 5) ** 2) else ""
        warnings.append(f"DO NOT TRUST this answer: {small}its error may be over {UNTRUSTED:.0%}.")
    elif estimate.total > UNTRUSTED:
        warnings.append(f"the initial data are poorly fitted. After the start the estimate is {estimate.later:.1e}.")
    trusted = trusted and judged.get("fits_data", True) and not judged.get("undetermined")
    return judged | {"trusted": trusted, "improve": estimate.improve, "advice": advice, "warnings": warnings}


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _report(summary: dict[str, Any], folder: Path, checkpoint: Path) -> str:
    def near(path: Path) -> Path:
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path

    notes = _NOTES | {key: "largest relative change of the integral" for key in summary if key.startswith("drift/")}
    rows = [(key, f"{summary[key]:<9.2e} {note}") for key, note in notes.items() if key in summary]
    for name, value in summary.get("unknowns", {}).items():
        error = summary.get("standard_errors", {}).get(name, math.inf)
        rows.append((name, f"{value:.6g} +- {error:.2g} (one standard error)"))
    if regularity := summary.get("regularity"):
        claim = {"equality": "gap = 0", "inequality": "gap >= 0"}.get(regularity["relation"])
        claim = f"{claim}, up to the error of quadrature in space" if claim else "nothing"
        rows.append(("maximal regularity", f"for this scheme the theory gives {claim}"))
        rows += [(f"  {key}", f"{regularity[key]:<9.2e} {note}") for key, note in TERMS.items()]
    rows.append(("to improve it", summary["advice"]))
    rows.append(("files", f"{near(folder)} (summary.json, figures/)"))
    rows += [("checkpoint", str(near(checkpoint)))] if checkpoint.is_file() else []
    lines = [f"{summary['steps']} steps in {summary['seconds']:.0f} s. {summary.get('verdict', '')}".rstrip()]
    lines += [f"  {key:<21} {text}" for key, text in rows]
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    # Not every terminal's encoding has the norm sign.
    return "\n".join(lines).replace("‖", "|")
