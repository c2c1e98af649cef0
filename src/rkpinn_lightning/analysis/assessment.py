"""How good a solution is: its errors against the exact solution."""

import numpy as np
import torch

from .metrics import MaxError, RelativeL2Error
from .reference import Truth
from .solution import Solution

ERRORS = {
    "error": "‖u - exact‖ / ‖exact - mean‖",
    "relative_l2": "‖u - exact‖ / ‖exact‖",
    "final_relative_l2": "the same at the last time",
    "max_error": "max |u - exact|",
}


def errors(solution: Solution, truth: Truth, rank: int = 0, ranks: int = 1) -> dict[str, float]:
    """Each of the `ERRORS` for the worst field or unknown function, and as `name/field` for each that is known.

    With several `ranks`, all of them must call this; each takes a share of the points.
    """
    problem = solution.problem
    names = list(problem.quantities)[: truth.values.shape[-1]]
    count, rows = len(names), slice(rank % len(truth.x), None, ranks)
    t = truth.t[rows] if len(truth.t) > 1 else truth.t
    values = solution.table([problem.quantities[name] for name in names], truth.x[rows], t)
    exact = truth.values[rows] if rank < len(truth.x) else np.full_like(values, np.nan)
    of_fields = [k for k, name in enumerate(names) if name in problem.exact and problem.exact[name].fields]
    if of_fields and rank < len(truth.x):
        exact = exact.copy()
        exact[..., of_fields] = solution.table([problem.exact[names[k]] for k in of_fields], truth.x[rows], t)
    mirrored = problem.variables.mirrored
    final = np.where((mirrored(t) == mirrored(truth.t).max())[..., None], exact, np.nan)  # the solvers' last time
    shared = {"sync_on_compute": ranks > 1}
    metrics = {
        "error": (RelativeL2Error(count, centred=True, **shared), exact),
        "relative_l2": (RelativeL2Error(count, **shared), exact),
        "final_relative_l2": (RelativeL2Error(count, **shared), final),
        "max_error": (MaxError(count, **shared), exact),
    }
    if problem.steady:
        del metrics["final_relative_l2"]
    known = sorted({*np.flatnonzero(np.isfinite(truth.values).any(axis=(0, 1))).tolist(), *of_fields})
    result = {}
    for name, (metric, target) in metrics.items():
        metric.to(solution.device).update(*(torch.tensor(a, device=solution.device) for a in (values, target)))
        by_field = metric.compute().reshape(-1).cpu().numpy()
        result[name] = float(by_field[known].max())
        result.update({f"{name}/{names[i]}": float(by_field[i]) for i in known if count > 1})
    return result
