"""The separable network of the direct solve: frozen features times coefficients at the time nodes."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..problem import Problem
from ..problem.shapes import Array
from ..schemes import TimeGrid
from .splines import Features, Modes, restore_features
from .trial import Query, Trial, Values

NO_SOLUTION = "NO SOLUTION: stopped before one pass through time."


class Separable(Trial):
    """û(x, t) = Σ φ_j(x) c_j(t), where c interpolates `coefficients` (time nodes, features, states).

    The sizes change with each refinement, so the state is saved as extra state and not as parameters.
    It is float64 whatever the Trainer's precision. `verdict` says how the refinement ended.
    """

    def __init__(self, features: Features, grid: TimeGrid, coefficients: Tensor) -> None:
        super().__init__()
        self.features, self.grid, self.coefficients = features, grid, coefficients
        self.verdict: dict[str, Any] = {}

    @classmethod
    def constant(cls, problem: Problem, grid: TimeGrid, values: Array) -> Separable:
        """The function that takes `values` (states,) everywhere."""
        features = Modes(problem.domain.bounds, np.zeros((1, problem.dim), dtype=np.int64), problem.periodic)
        unfinished = cls(features, grid, torch.tensor(values).expand(len(grid.times), 1, -1))
        unfinished.verdict = {"converged": False, "verdict": NO_SOLUTION}
        return unfinished

    def answer(self, query: Query) -> Values:
        """The values for one query, at any times."""
        index, phi = self.features.design(query.x, {derivative.spatial for derivative in query.derivatives})
        c, device = self.coefficients.to(query.x.device), query.x.device
        values = {}
        for order in sorted({derivative.time for derivative in query.derivatives}):
            nodes, weights = (
                torch.as_tensor(a, device=device) for a in self.grid.interpolation(query.t.cpu().numpy(), order)
            )
            wanted = [derivative for derivative in query.derivatives if derivative.time == order]
            if len(query.t) == 1:
                table = torch.einsum("wn,wnjs->jws", weights[0], c[nodes[0]]).flatten(1)
                for d in wanted:
                    local = phi[d.spatial]
                    flat = (
                        local @ table
                        if len(index) < len(local)
                        else embedding_bag(index.expand_as(local), table, mode="sum", per_sample_weights=local)
                    )
                    values[d] = flat.unflatten(1, (-1, c.shape[2]))
            else:
                steps = zip(nodes.unbind(2), weights.unbind(2), strict=True)
                table = reduce(torch.add, (w[..., None, None] * c[n[..., None], index[:, None]] for n, w in steps))
                values.update({d: torch.einsum("pj,pwjs->pws", phi[d.spatial], table) for d in wanted})
        return values

    def reconstruct(self, query: Query, grid: TimeGrid) -> Values:
        """This function is its own interpolant."""
        return self.answer(query)

    def get_extra_state(self) -> dict[str, Any]:
        """The features, the grid and the coefficients, as plain data."""
        edges = torch.tensor(self.grid.edges)
        return {
            "features": self.features.state(),
            "edges": edges,
            "coefficients": self.coefficients,
            "verdict": self.verdict,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Become the function with this state."""
        self.features, self.coefficients = restore_features(state["features"]), state["coefficients"]
        self.grid, self.verdict = TimeGrid(self.grid.scheme, state["edges"].cpu().numpy()), state["verdict"]
