"""The direct solve's trial function for a family: a reduced basis in space and time, mixed by polynomials."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..language import Array, Derivative, Variables
from ..schemes import TimeGrid
from .basis import Constant
from .expansion import Expansion
from .trial import Query, Values, on_their_scales

_BATCH_VALUES = 2**18  # points × times × shapes at once, each of which gathers a few dozen coefficients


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
