"""The closing summary of a run, as the entries of `summary.json` and as text."""

import math
from pathlib import Path
from typing import Any

from ..analysis.metrics import ERRORS
from ..analysis.parabolic import TERMS
from ..solvers import Result

_NOTES = {
    "loss": "on points that training never saw",
    **ERRORS,
    "estimated_error": "without the exact solution; an indicator, not a bound",
    "estimated_error/time": "from the time discretisation",
    "estimated_error/fit": "from the fit",
    "estimated_error/worst": "for the worst of the members that were looked at",
    "estimated_error/data": "from what the measurements leave open",
    "estimated_error/peak": "at the worst time, t = {peak_time:.3g}",
    "error_bound": "a bound, by the energy estimate",
    "data_misfit": "against the spread of the measurements",
}


def entries(result: Result, loss: float) -> dict[str, Any]:
    """A result under the keys of `summary.json`. Those that do not apply are left out."""
    estimate = result.estimate
    found: dict[str, Any] = {"status": result.status.value, "converged": result.converged}
    found |= {"verdict": result.message or None, "unknowns": result.unknowns or None, "error_bound": estimate.bound}
    found |= {"estimated_error": estimate.total, "estimated_error/time": estimate.time}
    found |= {"estimated_error/fit": estimate.fit, "estimated_error/worst": estimate.worst}
    found |= {"estimated_error/data": estimate.data, "estimated_error/peak": estimate.peak}
    found |= {"peak_time": estimate.peak_time, "monitor_errors": estimate.monitors or None}
    keys = ("uncertainty", "uninformed")
    found["functions"] = {name: {key: each[key] for key in keys} for name, each in result.functions.items()} or None
    if result.standard_errors or result.functions:
        found |= {key: getattr(result, key) for key in ("standard_errors", "undetermined", "fits_data", "data_misfit")}
    found |= {"trusted": result.trusted, "improve": estimate.improve, "warnings": result.doubts(loss)}
    found |= {"notes": result.notes or None, "reached": result.reached}
    return {key: value for key, value in found.items() if value is not None}


def finite(value: Any) -> Any:
    """A summary with None for each infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(summary: dict[str, Any], folder: Path, checkpoint: Path) -> str:
    """A summary as it is printed."""

    def near(path: Path) -> Path:
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path

    notes = _NOTES | {key: "largest relative change of the monitor" for key in summary if key.startswith("drift/")}
    rows = [(key, f"{summary[key]:<9.2e} {note.format_map(summary)}") for key, note in notes.items() if key in summary]
    values, errors = summary.get("values", {}), summary.get("monitor_errors", {})
    margins = {name: f" +- {error:.1g}" for name, error in errors.items()}
    rows += [(name, f"{value:.7g}{margins.get(name, '')}") for name, value in values.items()]
    rows += [(name, f"+- {error:.1g} (the monitor's estimated error)") for name, error in errors.items() if not values]
    for name, value in summary.get("unknowns", {}).items():
        error = summary.get("standard_errors", {}).get(name, math.inf)
        rows.append((name, f"{value:.6g} +- {error:.2g} (one standard error)"))
    for name, each in summary.get("functions", {}).items():
        rows.append((name, f"+- {each['uncertainty']:.1%} of its spread (one standard error); see functions/"))
    if regularity := summary.get("regularity"):
        claim = {"equality": "gap = 0", "inequality": "gap >= 0"}.get(regularity["relation"])
        claim = f"{claim}, up to the error of quadrature in space" if claim else "nothing"
        rows.append(("maximal regularity", f"for this scheme the theory gives {claim}"))
        rows += [(f"  {key}", f"{regularity[key]:<9.2e} {note}") for key, note in TERMS.items()]
    rows += [("form", summary["form"].replace("_", " "))] if "form" in summary else []
    if "member" in summary:
        rows.append(("member", f"{summary['member']} (that of the pictures and the monitors)"))
    rows.append(("to improve it", summary["advice"]))
    rows.append(("files", f"{near(folder)} (summary.json, figures/)"))
    rows += [("checkpoint", str(near(checkpoint)))] if checkpoint.is_file() else []
    lines = [f"{summary['steps']} steps in {summary['seconds']:.0f} s. {summary.get('verdict', '')}".rstrip()]
    lines += [f"  {key:<21} {text}" for key, text in rows]
    lines += [f"note: {note}" for note in summary.get("notes", [])]
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    # Not every terminal's encoding has the norm sign.
    return "\n".join(lines).replace("‖", "|")
