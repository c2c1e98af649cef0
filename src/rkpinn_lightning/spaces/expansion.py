"""The trial functions of the direct solve: basis functions in space, times coefficients at the time nodes.

A family's is a reduced basis in space and time, mixed by polynomials in the parameters.
"""

from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from ..geometry import Domain
from ..language import Array, Derivative, Points, Variables
from ..problem import Part
from ..schemes import TimeGrid
from ..work import spend
from .basis import Basis, Constant
from .trial import Query, Trial, Values, interpolation, on_their_scales

_BATCH_VALUES = 2**18  # points × times × shapes at once, each of which gathers a few dozen coefficients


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


def chebyshev(places: Tensor, degrees: np.ndarray, axes: tuple[int, ...] = ()) -> Tensor:
    """Products (points, terms) of Chebyshev polynomials of some `degrees` (terms, parameters), at `places` in [-1, 1].

    They are differentiated once along each of the `axes`.
    """
    polynomials = [torch.ones_like(places), places]
    while len(polynomials) <= degrees.max():
        polynomials.append(2 * places * polynomials[-1] - polynomials[-2])
    table, factors = torch.stack(polynomials, dim=2), []
    for axis, column in enumerate(degrees.T):
        own = table[:, axis]
        if order := axes.count(axis):
            series = np.polynomial.chebyshev.chebder(np.eye(len(polynomials)), order)
            own = own[:, : len(series)] @ own.new_tensor(series)
        factors.append(own[:, torch.tensor(column, device=own.device)])
    return reduce(torch.mul, factors)


class FamilyExpansion(Expansion):
    """û(x, t; p) = Σ_r a_r(p) u_r(x, t), where the shapes u_r share one basis and one time grid.

    `coefficients` is (time nodes, basis functions, shapes · states). Each a_r is a sum of the Chebyshev polynomials
    with some `degrees` (terms, parameters), times the `mixture` (terms, shapes). It starts as the constant `values`.
    """

    def __init__(self, variables: Variables, grid: TimeGrid, values: Array) -> None:
        super().__init__(Constant(), grid, Expansion.constant(grid, values).coefficients)
        self.variables, self.degrees = variables, np.zeros((1, len(variables.parameters)), dtype=np.int64)
        self.mixture = torch.ones(1, 1, dtype=torch.float64)
        self.idle = nn.Parameter(torch.zeros(1))  # DDP refuses a module that has nothing to train

    def _amplitudes(self, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        """A derivative of each a_r, along some of the parameters: (points, shapes)."""
        low, high = self.variables.scaled_ranges.T
        scaled = on_their_scales(self.variables, x)[:, self.variables.dim :]
        terms = chebyshev((2 * scaled - x.new_tensor(low + high)) / x.new_tensor(high - low), self.degrees, axes)
        return terms @ self.mixture.to(x.device) * float(np.prod(2 / (high - low)[list(axes)]))

    def answer(self, query: Query) -> Values:
        """The values for one query, whose points may each have parameters of their own."""
        (x, t, derivatives), dim, shapes = query, self.variables.dim, self.mixture.shape[1]
        one_member = not (self.traceable or x.requires_grad) and len(x) > 0 and bool((x[:, dim:] == x[:1, dim:]).all())
        if not (self.traceable or one_member) and len(x) > (size := max(1, _BATCH_VALUES // (shapes * t.shape[1]))):
            pieces = zip(x.split(size), t.expand(len(x), -1).split(size), strict=True)
            answers = [self.answer(Query(*piece, derivatives)) for piece in pieces]
            return {d: torch.cat([answer[d] for answer in answers]) for d in derivatives}
        groups: dict[tuple[int, ...], dict[Derivative, Derivative]] = {}
        for d in derivatives:
            in_space = d._replace(axes=tuple(axis for axis in d.axes if axis < dim))
            groups.setdefault(tuple(axis - dim for axis in d.axes if axis >= dim), {})[d] = in_space
        values: Values = {}
        for axes, group in groups.items():
            inner = Query(x[:, :dim], t, frozenset(group.values()))
            amplitudes = self._amplitudes(x[:1] if one_member else x, axes)
            if one_member:  # mixing the coefficients first leaves the work of a single solution
                mixed = amplitudes[0] @ self.coefficients.to(x.device).unflatten(2, (shapes, -1))
                found = Expansion(self.basis, self.grid, mixed).answer(inner)
            else:
                each = ((d, v.unflatten(2, (shapes, -1))) for d, v in super().answer(inner).items())
                found = {d: (v * amplitudes[:, None, :, None]).sum(dim=2) for d, v in each}
            values |= {d: found[in_space] for d, in_space in group.items()}
        return values

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"degrees": torch.tensor(self.degrees), "mixture": self.mixture}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        degrees, mixture = state["degrees"].cpu().numpy(), state["mixture"].cpu()
        if degrees.shape != (len(mixture), self.degrees.shape[1]) or state["coefficients"].shape[2] % mixture.shape[1]:
            raise RuntimeError("They are for a family with other parameters.")
        super().set_extra_state(state)
        self.degrees, self.mixture = degrees, mixture
