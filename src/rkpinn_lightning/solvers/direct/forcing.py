"""Noticing a short pulse in the data, which a long step could pass over unseen."""

from __future__ import annotations

import numpy as np
import torch

from ...loss import INITIAL, Loss
from ...problem import algebra
from ...problem.evaluation import evaluate_at
from ...schemes.nodes import lagrange

_TIMES = 4096


class Forcing:
    """Every source, coefficient and boundary value that depends on time, sampled finely."""

    def __init__(self, loss: Loss) -> None:
        problem, self.nodes = loss.problem, loss.scheme.nodes
        self.times = problem.start + problem.duration * (np.arange(_TIMES) + 0.5) / _TIMES
        self._data = []
        for name, region in loss.regions.items():
            exprs = [part for term in region.terms for expr, _ in term.parts for part in algebra.data_in(expr)]
            if name != INITIAL and (exprs := [expr for expr in exprs if expr.uses("time")]):
                points = (
                    problem.domain.boundary(region.faces, 64, [4])
                    if region.faces
                    else problem.domain.interior(256, [4])
                )
                normals = None if points.normals is None else torch.tensor(points.normals)
                for expr in exprs:
                    x = torch.tensor(points.x)
                    values = evaluate_at(expr, x, torch.tensor(self.times)[None], None, normals).nan_to_num(0, 0, 0)
                    self._data.append(
                        (expr, x, normals, values, float((values - values.mean(dim=1, keepdim=True)).square().sum()))
                    )

    def resolved(self, start: float, width: float) -> bool:
        """Whether the interpolant on an interval misses only a small part of all that the data do."""
        rows = slice(*np.searchsorted(self.times, [start, start + width]))
        if len(self.times[rows]) <= len(self.nodes):
            return True
        for expr, x, normals, values, variation in self._data:
            nodal = evaluate_at(expr, x, torch.tensor(start + width * self.nodes)[None], None, normals)
            interpolant = (
                nodal.nan_to_num(0, 0, 0) @ torch.tensor(lagrange(self.nodes, (self.times[rows] - start) / width)).T
            )
            if (interpolant - values[:, rows]).square().sum() > 1e-3 * variation + 1e-20 * values[
                :, rows
            ].square().sum():
                return False
        return True
