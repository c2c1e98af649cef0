"""Changing a checkpoint of each released format into one of the next, in place.

These write every name out, so that they stay right whatever the rest of the code comes to call things.
"""

import math
from typing import Any

from ...plain import plain

_STATUSES = {
    "Converged": "converged",
    "NO SOLUTION": "no_solution",
    "stopped early": "unfinished",
    "time_budget": "out_of_time",
    "memory": "out_of_memory",
    "stopped helping": "stalled",
    "unstable": "unstable",
    "given intervals": "intervals_too_long",
}
"""The words by which format 1 told each status."""

_BY_HAND = "epoch_loop.manual_optimization.optim_step_progress"

State = dict[str, Any]


def _from_format_1(checkpoint: State, record: State) -> None:
    """Format 1 kept the direct solve's result with its weights, and its state as that of an optimiser."""
    model = record["model"] = plain(record["model"])
    if isinstance(model["scheme"], list):  # a default may stand beside nodes that were given as a tuple
        model["stages"] = len(model["scheme"])
    record |= {"result": {"status": "trained", "estimate": {}}, "solver": {}}
    if model["optimizer"] != "gauss_newton":
        model["follow_data"] = False
        return
    drop_idle_weight(model)
    old = checkpoint["state_dict"]["trial._extra_state"]
    record["result"], weights = _result(old["verdict"]), upgraded_weights(checkpoint["state_dict"])
    for state in checkpoint.get("optimizer_states", []):  # a checkpoint of the weights alone has none
        record["solver"] = _solver(state, None if model["intervals"] is None else old["edges"].tolist())
    if names := record["problem"].get("unknowns"):  # before the first level has given any values
        weights.setdefault("learnt._extra_state", record["solver"].get("values", [math.nan] * len(names)))
    checkpoint["state_dict"] = weights
    if loop := checkpoint.get("loops", {}).get("fit_loop"):  # where Lightning keeps the global step
        by_hand, usual = loop[_BY_HAND], loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]
        loop[_BY_HAND], usual["step"] = usual["step"], by_hand


def upgraded_weights(weights: Any) -> Any:
    """A model's `state_dict` of any format as one of the present format."""
    if "verdict" not in (old := weights.get("trial._extra_state", ())):
        return weights
    new = {"basis": _basis(old["features"]), "knots": old["edges"], "coefficients": old["coefficients"]}
    learnt = list(old["verdict"].get("unknowns", {}).values())
    return {**weights, "trial._extra_state": new} | ({"learnt._extra_state": learnt} if learnt else {})


def drop_idle_weight(model: Any) -> None:
    """Format 1 saved, in checkpoints and configs, a weight that its direct solve ignored and that is now refused."""
    saved = isinstance(model, dict) and {"degree", "derivatives", "time_budget", "weights"} <= model.keys()
    if saved and model.get("optimizer") == "gauss_newton" and isinstance(model["weights"], dict):
        model["weights"].pop("observations", None)


def _renamed(old: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in old.items()}


def _basis(old: State) -> State:
    return {"kind": "splines" if "edges" in old else "modes", **_renamed(old, edges="knots")}


def _result(old: State) -> State:
    (status,) = (status for words, status in _STATUSES.items() if words in old["verdict"])
    result = {"status": status, "message": old["verdict"], "estimate": {}}
    if old.get("adaptive"):
        fit = old["estimated_error/fit"]
        result["estimate"] = {"total": fit, "time": old["estimated_error/time"], "fit": fit, "later": old["later"]}
    elif status == "converged":  # on given intervals that was said before the error in time was known
        result |= {"status": "trained", "message": ""}
    kept = ("unknowns", "standard_errors", "undetermined", "fits_data", "data_misfit", "warnings")
    return result | {k: old[k] for k in kept if k in old}


def _solver(old: State, given: list[float] | None) -> State:
    def plan(features: State, sizes: Any, control: State) -> State:
        controller = {key: value for key, value in control.items() if key not in ("largest_error", "totals")}
        controller = controller | {"finest": 36} if given is None else {"target": control["target"], "knots": given}
        return {"basis": _basis(features), "sizes": sizes, "controller": controller}

    seconds, began, part, reliable, step_error = old["counters"]
    levels = [_renamed(level, features="functions") for level in old["levels"]]
    for last in levels[-1:]:
        last |= {"reliable": reliable, "step_error": step_error, "later": min(last["later"], last["estimate"])}
    new = {"levels": levels, "seconds": seconds, "level_began": began, "part": part, "march": None}
    new["plan"] = old["next"] and plan(*old["next"])
    if march := old["march"]:
        features, control = march.pop("features"), march.pop("control")
        new["march"] = _renamed(march, edges="knots") | plan(features, march["sizes"], control)
        new["march"]["points"] = {size: point[:2] for size, point in new["march"].pop("anchors").items()}
        new["march"] |= {key: control[key] for key in ("totals", "largest_error")}
    return new | dict(zip(("values", "sensitivities", "search"), old.get("calibration", ()), strict=False))


def _from_format_2(checkpoint: State, record: State) -> None:
    """Format 2 knew neither a user's own losses nor warm starts, and always scheduled the learning rate."""
    record |= {"losses": {}, "start": []}
    if "window_began" in (solver := record["solver"]):
        solver["sets_learning_rate"] = True


def _from_format_3(checkpoint: State, record: State) -> None:
    """Format 3 went by the clock, and had other names for parts of a solver's state.

    Nor did it save a network's scaling. That takes the problem, so `released_scaling.py` adds it as the weights load.
    """
    if solver := record["solver"]:
        _seconds_as_work(solver, list(record["problem"].get("unknowns") or ()))
    if sweeps := solver.get("sweeps"):
        names = {"remedies": "adaptations", "leeway": "target_scale"}
        sweeps["states"] = [_renamed(window, **names) for window in sweeps.pop("efforts")]
    if "scouts" in solver:
        solver["pilots"], (solver["pilot_work"], solver["tolerance"]) = solver.pop("scouts"), solver.pop("scouting")
        solver["progress"] = _renamed(solver["progress"], suspect="hardest", swept="searched_at")
        solver["samples"] = _renamed(solver["samples"], misses="prediction_errors")
    for plan in filter(None, (solver.get("plan"), march := solver.get("march"))):
        plan.setdefault("regularisation", {})  # format 1 lacks these
    if march:
        solver["march"] = {"failed_at": None} | _renamed(march, debt="excess")


def _seconds_as_work(solver: State, unknowns: list[str]) -> None:
    """Make each second in a solver's state a unit of work."""
    seconds, reserve = solver.pop("seconds"), solver.pop("estimate_seconds", 0.0)
    solver["budget"] = {"spent": seconds, "elapsed": seconds, "reserve": reserve, "schedule": []}
    if "levels" in solver:
        solver["levels"] = [_renamed(level, seconds="work") for level in solver["levels"]]
    if "progress" in solver:
        solver["progress"] = _renamed(solver["progress"], fit_seconds="fit_work")
    if search := solver.get("search"):
        marches = 3 if any("(" in name for name in unknowns) else 3 + 2 * len(unknowns)
        if (each := search.pop("pass_seconds", 0.0)) and solver["levels"]:
            solver["levels"][-1]["work_again"] = marches * each
        search.setdefault("passes", 1)


MIGRATIONS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
