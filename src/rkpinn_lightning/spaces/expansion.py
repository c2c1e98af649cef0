"""The trial function of the direct solve: basis functions in space, times coefficients at the time nodes."""

from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..geometry import Domain
from ..language import Array, Points
from ..problem import Part
from ..schemes import TimeGrid
from ..work import spend
from .basis import Basis, Constant
from .trial import Query, Trial, Values, interpolation


class Expansion(Trial):
    """û(x, t) = Σ φ_j(x) c_j(t), where c interpolates `coefficients` (time nodes, basis functions, states).

    The sizes change with each refinement, so the state is saved as extra state and not as parameters.
    It is float64 whatever the Trainer's precision.
    """

    def __init__(self, basis: Basis, grid: TimeGrid, coefficients: Tensor) -> None:
        super().__init__()
        self.basis, self.grid, self.coefficients = basis, grid, coefficients

    @classmethod
    def constant(cls, grid: TimeGrid, values: Array) -> Self:
        """The function that takes `values` (states,) everywhere."""
        return cls(Constant(), grid, torch.tensor(values).expand(len(grid.times), 1, -1))

    def answer(self, query: Query) -> Values:
        """The values for one query, at any times."""
        index, phi = self.basis.evaluate(query.x, {derivative.spatial for derivative in query.derivatives})
        c, values = self.coefficients.to(query.x.device), {}
        if not self.traceable:
            entries, each = sum(part.numel() for part in phi.values()), query.t.shape[1] * c.shape[2]
            spend(calls=800, numbers=entries * (18 + each * (0.7 if query.shared else 20)))
        if query.shared and index.numel() < c.shape[1] and not self.traceable:  # most functions vanish at every point
            used, index = index.unique(return_inverse=True)
            c = c.index_select(1, used)
        for order in sorted({derivative.time for derivative in query.derivatives}):
            nodes, weights = interpolation(self.grid, query.t, order)
            wanted = [derivative for derivative in query.derivatives if derivative.time == order]
            if query.shared:
                at_times = embedding_bag(nodes[0], c.flatten(1), mode="sum", per_sample_weights=weights[0])
                table = at_times.unflatten(1, c.shape[1:]).transpose(0, 1).flatten(1).contiguous()
                for d in wanted:
                    local, dense = phi[d.spatial], len(index) == 1
                    flat = local @ table if dense else embedding_bag(index, table, mode="sum", per_sample_weights=local)
                    values[d] = flat.unflatten(1, (-1, c.shape[2]))
            else:
                steps = zip(nodes.unbind(2), weights.unbind(2), strict=True)
                table = reduce(torch.add, (w[..., None, None] * c[n[..., None], index[:, None]] for n, w in steps))
                values.update({d: torch.einsum("pj,pwjs->pws", phi[d.spatial], table) for d in wanted})
        return values

    def reconstruct(self, query: Query, grid: TimeGrid) -> Values:
        """The values of û, which are those of the expansion, since that is a polynomial on each interval already."""
        return self.answer(query)

    def integration(self, domain: Domain, part: Part, knots: list[Array]) -> Points:
        return self.basis.integration(domain, part)[0]

    def grid_or(self, given: TimeGrid) -> TimeGrid:
        return self.grid

    def get_extra_state(self) -> dict[str, Any]:
        """The basis, the grid and the coefficients, as plain data."""
        return {"basis": self.basis.state(), "knots": torch.tensor(self.grid.knots), "coefficients": self.coefficients}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take a saved basis, grid and coefficients."""
        grid = TimeGrid(self.grid.scheme, state["knots"].cpu().numpy())
        if len(grid.times) != len(state["coefficients"]):
            raise RuntimeError("They are for a scheme with another number of stages.")
        self.basis, self.grid, self.coefficients = Basis.restore(state["basis"]), grid, state["coefficients"]
