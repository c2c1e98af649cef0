"""Trial functions: whatever gives the fields and their derivatives at points and times."""

import math
import zlib
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..geometry import Domain
from ..language import Array, Derivative, Expr, Integral, Points, Variables, algebra
from ..language.evaluation import evaluate_at
from ..problem import ROUND_OFF, Part, Problem, part_of
from ..schemes import TimeGrid, lagrange

Values = dict[Derivative, Tensor]
"""Derivatives of all the states, each (points, times, states), in float64 and in the user's units."""

_AT_A_NODE = 1e-13
"""Within this share of a step a time counts as a node, so that the other nodes have a weight of exactly zero."""

_BATCH_VALUES = 2**15  # points × times × derivatives that are evaluated at once, which bounds the memory
_SEARCH_POINTS = 2**14  # from the best of which the search for a maximum starts
_BATCH_TIMES = 64  # times at which an integral is evaluated at once


class Query(NamedTuple):
    """The derivatives wanted at points `x` (points, columns) and times `t` (points or 1, times)."""

    x: Tensor
    t: Tensor
    derivatives: frozenset[Derivative]

    @property
    def shared(self) -> bool:
        """Whether several points have the same times, so that work on those is done once."""
        return self.t.shape[0] == 1 < self.x.shape[0]


def derivatives_in(exprs: Iterable[Expr]) -> frozenset[Derivative]:
    """The derivatives that some expressions use."""
    return frozenset(leaf.derivative for expr in exprs for leaf in expr.fields)


def integrals_in(exprs: Iterable[Expr]) -> set[Integral]:
    """The integrals and values at points that some expressions use."""
    return {leaf for expr in exprs for leaf in expr.find(Integral)}


def has_rate(exprs: Iterable[Expr]) -> bool:
    """Whether any of some expressions has a time derivative."""
    return any(derivative.time for derivative in derivatives_in(exprs))


def on_their_scales(variables: Variables, x: Tensor) -> Tensor:
    """Points (points, columns), with each parameter that varies on a logarithmic scale replaced by its logarithm."""
    if not variables.logarithmic:
        return x
    chosen = torch.tensor([name in variables.logarithmic for name in variables.columns], device=x.device)
    return torch.where(chosen, torch.where(chosen, x, 1.0).log(), x)


def lagrange_weights(nodes: Array, at: Tensor) -> Tensor:
    """The Lagrange polynomials (..., nodes) of some nodes, differentiable in `at`."""
    gaps, own = at[..., None] - at.new_tensor(nodes), np.eye(len(nodes), dtype=bool)
    gaps = gaps - torch.where(gaps.abs() < _AT_A_NODE, gaps.detach(), 0)
    factors = gaps[..., None, :] * at.new_tensor(~own / (nodes[:, None] - nodes + own)) + at.new_tensor(own)
    return reduce(torch.mul, factors.unbind(-1))


def interpolation(grid: TimeGrid, t: Tensor, order: int = 0) -> tuple[Tensor, Tensor]:
    """The indices into the grid's times and the weights, each (..., q + 1), that give û or its rate at `t`."""
    nodes, knots = grid.scheme.nodes, t.new_tensor(grid.knots)
    interval = torch.bucketize(t.contiguous(), knots[1:-1])
    size = knots[interval + 1] - knots[interval]
    weights = lagrange_weights(nodes, (t - knots[interval]) / size)
    if order:
        weights = weights @ t.new_tensor(lagrange(nodes, nodes, order)) / size[..., None] ** order
    return interval[..., None] * (len(nodes) - 1) + torch.arange(len(nodes), device=t.device), weights


class Trial(nn.Module):
    """A candidate solution. It answers several queries at once so that it can batch them.

    `built_in` lists the boundary conditions that it meets by construction. While it is `traceable`, no shape may depend
    on the values, or vmap and export would fail. By default it is integrated on `integral_points` points.
    """

    built_in: Sequence[Expr] = ()
    traceable = False
    integral_points = 2**15

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        return [self.answer(query) for query in queries]

    def answer(self, query: Query) -> Values:
        """The values for one query."""
        raise NotImplementedError

    def grid_or(self, given: TimeGrid) -> TimeGrid:
        """The grid that this function lives on: the `given` one, unless it or one inside it has its own."""
        inner = next((part for part in self.children() if isinstance(part, Trial)), None)
        return given if inner is None else inner.grid_or(given)

    def integration(self, domain: Domain, part: Part, knots: list[Array]) -> Points:
        """A rule that integrates this function over a part, where the data jump at some `knots`."""
        return part.quadrature(domain, self.integral_points, knots)

    def around(self, inner: "Trial") -> "Trial":
        """A function like this one, with `inner` in place of the network or the windows that it is built on."""
        return inner

    def reconstruct(self, query: Query, grid: TimeGrid) -> Values:
        """The values of û: the interpolant in time through this function's values at the nodes."""
        if not grid.scheme.reconstructs:
            return self([query])[0]  # type: ignore[no-any-return]
        rules = {order: interpolation(grid, query.t, order) for order in {0, *(d.time for d in query.derivatives)}}
        index = rules[0][0]
        if query.shared:  # evaluate only the nodes that count, once each
            nodes = index[torch.stack([weights for _, weights in rules.values()]).any(dim=0)].unique()[None]
            columns = torch.bucketize(index[0], nodes[0]).clamp(max=nodes.shape[1] - 1)
        else:
            nodes = index.flatten(1)
            columns = torch.arange(nodes.shape[1], device=index.device).view(index.shape[1:])
        spatial = frozenset(derivative.spatial for derivative in query.derivatives)
        values = self([Query(query.x, query.x.new_tensor(grid.times)[nodes], spatial)])[0]
        return {d: (values[d.spatial][:, columns] * rules[d.time][1][..., None]).sum(dim=2) for d in query.derivatives}


def checksum(trial: Trial) -> list[int]:
    """Numbers that change with any weight of a trial function, and not with its device or a conversion to float64."""
    weights = (weight.detach() for weight in trial.parameters() if not weight.is_meta)
    return [zlib.crc32(weight.cpu().double().numpy().tobytes()) for weight in weights]


class Member(Trial):
    """A family's trial function with its parameters at some `values`. It can still be differentiated by them."""

    def __init__(self, family: Trial, values: Array) -> None:
        super().__init__()
        self.family, self.values, self.built_in = family, values, family.built_in

    def _whole(self, query: Query) -> Query:
        return query._replace(x=torch.cat([query.x, query.x.new_tensor(self.values).expand(query.x.shape[0], -1)], 1))

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        return self.family(list(map(self._whole, queries)))  # type: ignore[no-any-return]

    def reconstruct(self, query: Query, grid: TimeGrid) -> Values:
        return self.family.reconstruct(self._whole(query), grid)

    def integration(self, domain: Domain, part: Part, knots: list[Array]) -> Points:
        return self.family.integration(domain, part, knots)


class Reconstruction:
    """The function û that a trial function stands for on a time grid, evaluated on a device."""

    def __init__(self, problem: Problem, trial: Trial, grid: TimeGrid, device: torch.device | str = "cpu") -> None:
        self.problem, self.trial, self.grid, self.device = problem, trial, grid, device

    def answer(self, query: Query) -> Values:
        """The values for one query."""
        return self.trial.reconstruct(query, self.grid)

    def at_parameters(self, values: Array) -> "Reconstruction":
        """The member of a family whose parameters have these values."""
        return Reconstruction(self.problem.member(values), Member(self.trial, values), self.grid, self.device)

    def table(self, exprs: Sequence[Expr], x: Array, t: Array) -> Array:
        """Expressions at `x` (points, columns) and `t` (points or 1, times), unchecked: (points, times, exprs)."""
        return self._table(exprs, x, t)

    def at_points(self, exprs: Sequence[Expr], points: Points, times: Array) -> Array:
        """Expressions (points, times, exprs) at points that may have normals, and at `times` as solvers count them."""
        return self._table(exprs, points.x, times[None], points.normals)

    def _integral(self, leaf: Integral, x: Array, t: Array) -> Array:
        """One integral or point value at each of some times. In a family it has the parameters of each point."""
        problem = self.problem
        if x.shape[1] > problem.dim:
            rows, which = np.unique(x[:, problem.dim :], axis=0, return_inverse=True)
            found = np.empty((len(x), t.shape[1]))
            for k, values in enumerate(rows):
                member, own = self.at_parameters(values), which == k
                fixed = cast(Integral, member.problem.at_current_values(leaf))
                found[own] = member._integral(fixed, x[:0, :0], t[own] if len(t) > 1 else t)
            return found
        knots = [detail.ends for detail in problem.features.space]
        rule = self.trial.integration(problem.domain, part_of(leaf.place, problem.domain), knots)
        times, which = np.unique(t, return_inverse=True)
        if leaf.place.maximum:
            return np.array([self._maximum(leaf, time) for time in times[:, None]])[which].reshape(t.shape)
        runs = np.array_split(times, math.ceil(len(times) / _BATCH_TIMES))
        values = [rule.weights @ self.at_points([leaf.operand], rule, run)[..., 0] for run in runs]
        return np.asarray(np.concatenate(values)[which].reshape(t.shape))

    def _maximum(self, leaf: Integral, time: Array) -> float:
        """The greatest value on a part of the boundary or, by a search that closes in on it, in the domain."""
        domain, faces = self.problem.domain, part_of(leaf.place, self.problem.domain).faces
        points = self.problem.features.points(faces, _SEARCH_POINTS, [16])
        if faces:
            return float(self.at_points([leaf.operand], points, time).max())
        x, around = np.vstack([points.x, domain.sample(domain.faces, _SEARCH_POINTS, [16]).x]), points.x[:256]
        for share in np.geomspace(1e-1, 1e-9, 16):
            values = self.table([leaf.operand], x, time[None]).ravel()
            best = x[np.nanargmax(values)]
            x = np.clip([best, *best + share * (around - around.mean(axis=0))], *domain.bounds.T)
            x = np.vstack([best, x[domain.contains(x)]])
        return float(np.nanmax(values))

    @torch.no_grad()
    def _table(self, exprs: Sequence[Expr], x: Array, t: Array, normals: Array | None = None) -> Array:
        result = np.empty((len(x), t.shape[1], len(exprs)))
        integrals = {leaf: self._integral(leaf, x, t) for leaf in integrals_in(exprs)}
        derivatives = derivatives_in(exprs) or frozenset([algebra.VALUE])
        size = max(1, _BATCH_VALUES // (t.shape[1] * max(len(derivatives), x.shape[1])))
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            tensor, own = partial(torch.tensor, device=self.device), rows if len(t) > 1 else slice(None)
            query = Query(tensor(x[rows]), tensor(t[own]), derivatives)
            known: dict[Expr, Tensor] = {leaf: tensor(v[rows] if len(v) > 1 else v) for leaf, v in integrals.items()}
            at = query.x, query.t, self.answer(query), None if normals is None else tensor(normals[rows]), known
            result[rows] = torch.stack([evaluate_at(expr, *at) for expr in exprs], dim=-1).cpu().numpy()
        return result

    def values(self, x: Array, t: Array) -> Array:
        """The fields (points, times, fields) at `x` (points, columns) and `t` (points or 1, times)."""
        return self.table([algebra.field(index) for index in range(len(self.problem.fields))], x, t)

    def observed(self) -> Array:
        """The fields (rows, fields) where the problem's observations were made."""
        data = self.problem.observations
        assert data is not None
        return self.values(data.x, data.t[:, None])[:, 0]


class GivenStart:
    """Initial values that jump. No smooth function fits them, so an answer gives them as they are at the start."""

    def __init__(self, problem: Problem) -> None:
        # If no initial value switches in space, there is no need to search for jumps.
        switched = any(map(algebra.switches_in_space, problem.initial.values()))
        self.states = {index: problem.initial[index] for index in (problem.features.initial_jumps if switched else ())}
        self.start = problem.start + (ROUND_OFF * abs(problem.end) if problem.variables.backwards else 0.0)

    def apply(self, query: Query, values: Values) -> Values:
        """`values` with the given initial values at the start. Derivatives remain the fit's, by autograd too."""
        if not self.states or algebra.VALUE not in values:
            return values
        states = list(values[algebra.VALUE].unbind(-1))
        for index, value in self.states.items():
            gap = (evaluate_at(value, query.x, query.t) - states[index]).detach()
            states[index] = states[index] + torch.where((query.t <= self.start) & gap.isfinite(), gap, 0)
        return values | {algebra.VALUE: torch.stack(states, dim=-1)}
