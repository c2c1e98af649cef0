"""Errors and drift, as torchmetrics. Their sums are float64 whatever the model's precision."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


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
