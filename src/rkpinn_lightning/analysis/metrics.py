"""Errors and drift as torchmetrics, whose sums are float64 in any precision; and a solution's errors by them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from .reference import Truth
from .solution import Solution

ERRORS = {
    "error": "‖u - exact‖ / ‖exact - mean‖",
    "relative_l2": "‖u - exact‖ / ‖exact‖",
    "final_relative_l2": "the same at the last time",
    "max_error": "max |u - exact|",
}


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


class RelativeL2Error(Metric):
    """‖u - exact‖ / ‖exact‖ for each field. NaN among the exact values means not known.

    If `centred`, the denominator is ‖exact - mean(exact)‖, so that an offset cannot flatter the
    error. Against a constant, where that is zero, the error is the plain root mean square.

    Args:
        fields: The size of the last axis.
        centred: Whether to measure against the spread.
        kwargs: The arguments of `torchmetrics.Metric`.

    Example:
        >>> RelativeL2Error()(torch.tensor([3.0, 5.0]), torch.tensor([3.0, 4.0])).item()
        0.2
    """

    full_state_update, higher_is_better = False, False
    sums: Tensor
    moments: list[Tensor]

    def __init__(self, fields: int = 1, centred: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.centred = centred
        self.add_state("sums", _zeros(2, fields), dist_reduce_fx="sum")
        # Each batch's count, mean and scatter, which combine without cancellation.
        self.add_state("moments", [], dist_reduce_fx="cat")

    def update(self, values: Tensor, right: Tensor) -> None:
        """Add values and the exact ones, each (..., fields)."""
        values, right = (a.double().reshape(-1, self.sums.shape[1]) for a in (values, right))
        known = ~right.isnan()
        count, mean = known.sum(dim=0), right.nanmean(dim=0).nan_to_num()
        self.sums += torch.stack([torch.where(known, values - right, 0).square().sum(dim=0), count])
        self.moments.append(torch.stack([count, mean, (right - mean).square().nansum(dim=0)])[None])

    def compute(self) -> Tensor:
        """The error of each field: (fields,)."""
        misfit, total = self.sums
        counts, means, scatters = dim_zero_cat(self.moments).unbind(1)
        mean = (counts * means).sum(dim=0) / total
        size = (scatters + counts * (means - mean if self.centred else means).square()).sum(dim=0)
        return (misfit / torch.where(size > 1e-28 * total * mean.square(), size, total)).sqrt()


class MaxError(Metric):
    """max `|u - exact|` for each field. NaN among the exact values means not known.

    Args:
        fields: The size of the last axis.
        kwargs: The arguments of `torchmetrics.Metric`.

    Example:
        >>> MaxError()(torch.tensor([3.0, 5.0]), torch.tensor([3.0, 4.0])).item()
        1.0
    """

    full_state_update, higher_is_better = False, False
    largest: Tensor

    def __init__(self, fields: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("largest", _zeros(fields), dist_reduce_fx="max")

    def update(self, values: Tensor, right: Tensor) -> None:
        """Add values and the exact ones, each (..., fields)."""
        misfit = torch.where(right.isnan(), 0, values.double() - right).abs().reshape(-1, len(self.largest))
        self.largest = torch.maximum(self.largest, misfit.amax(dim=0))

    def compute(self) -> Tensor:
        """The error of each field: (fields,)."""
        return self.largest


class InvariantDrift(Metric):
    """max `|I(t) - I₀|` / size for an integral I.

    Args:
        initial: I₀.
        size: By default `|I₀|`.
        kwargs: The arguments of `torchmetrics.Metric`.

    Example:
        >>> InvariantDrift(2.0)(torch.tensor([2.0, 2.5])).item()
        0.25
    """

    full_state_update, higher_is_better = False, False
    largest: Tensor

    def __init__(self, initial: float, size: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.initial, self.size = initial, size or abs(initial) or 1.0
        self.add_state("largest", _zeros(), dist_reduce_fx="max")

    def update(self, history: Tensor) -> None:
        """Add the integral's values at some times."""
        self.largest = torch.maximum(self.largest, (history.double() - self.initial).abs().max())

    def compute(self) -> Tensor:
        """The largest relative drift."""
        return self.largest / self.size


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
