"""Unknown constants as parameters that gradients train, and the loss term of the measurements."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..loss import Unknowns
from ..problem.algebra import VALUE
from ..problem.inverse import bounds_of
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..schemes import TimeGrid
from ..spaces.trial import Query, Trial

ROWS_PER_STEP = 512


class Learnt(nn.Module):
    """Each unknown is knee · sinh(p) for a parameter p.

    Far above the knee a step of p changes it by a share of itself, so a guess may be out by orders of
    magnitude. Unlike an exponential, it can still change sign.
    """

    def __init__(self, scales: Scales) -> None:
        super().__init__()
        problem, data = scales.problem, scales.problem.observations
        assert data is not None
        self.problem, self.data = problem, data
        self._knees = scales.units * [0.03 if unknown.guess else 1.0 for unknown in problem.unknowns.values()]
        self._bounds = bounds_of(problem.unknowns)
        self._start = np.arcsinh(problem.values / self._knees)
        self.change = nn.Parameter(torch.zeros(len(problem.unknowns)))
        # Stated deviations weigh the rows of a field against each other.
        precision = np.where(data.measured, np.nan_to_num(data.deviations, nan=1.0) ** -2.0, 0)
        totals = precision.sum(axis=0) * scales.amplitudes[: len(problem.fields)] ** 2
        self._weights = precision / np.where(totals > 0, totals, 1)

    def forward(self) -> Tensor:
        """The unknowns, in float64."""
        p = self.change.double()
        return (p + p.new_tensor(self._start)).sinh() * p.new_tensor(self._knees)

    @property
    def values(self) -> Array:
        """The unknowns, as numbers."""
        return np.asarray(np.clip(self().detach().cpu().numpy(), *self._bounds))

    def leaves(self) -> Unknowns:
        """The unknowns, for the loss."""
        return dict(zip(self.problem.leaves, self().unbind(), strict=True))

    @torch.no_grad()
    def project(self) -> None:
        """Put each unknown back within its bounds."""
        self.change.clamp_(*self.change.new_tensor(np.arcsinh(self._bounds / self._knees) - self._start))

    def misfit(self, trial: Trial, grid: TimeGrid, step: int, rank: int, ranks: int) -> Tensor:
        """This rank's estimate of the weighted mean square misfit, from a step's share of the rows."""
        data, count = self.data, len(self.data.t)
        chosen = np.random.default_rng(step).choice(count, min(count, ROWS_PER_STEP), replace=False)
        rows = chosen[rank::ranks] if len(chosen) >= ranks else chosen
        factor = count / len(chosen) * (ranks if len(chosen) >= ranks else 1)
        x, t, values, weights = (
            torch.tensor(array[rows], device=self.change.device)
            for array in (data.x, data.t[:, None], data.values, self._weights)
        )
        predicted = trial.reconstruct(Query(x, t, frozenset([VALUE])), grid)[VALUE][:, 0, : values.shape[1]]
        return factor * (weights * (predicted - values.nan_to_num()).square()).sum()
