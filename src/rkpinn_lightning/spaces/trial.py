"""Trial functions: whatever gives the fields and their derivatives at points and times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..problem import algebra
from ..problem.algebra import Derivative, Expr
from ..problem.evaluation import evaluate_at
from ..schemes import TimeGrid

Values = dict[Derivative, Tensor]
"""Derivatives of all the states, each (points, times, states), in float64 and in the user's units."""


class Query(NamedTuple):
    """The derivatives wanted at points `x` (points, dim) and times `t` (points or 1, times)."""

    x: Tensor
    t: Tensor
    derivatives: frozenset[Derivative]


def derivatives_in(exprs: Iterable[Expr]) -> frozenset[Derivative]:
    """The derivatives that some expressions use."""
    return frozenset(leaf.data[1] for expr in exprs for leaf in expr.fields)


class Trial(nn.Module):
    """A candidate solution. It answers several queries at once so that it can batch them."""

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        return [self.answer(query) for query in queries]

    def answer(self, query: Query) -> Values:
        """The values for one query."""
        raise NotImplementedError

    def reconstruct(self, query: Query, grid: TimeGrid) -> Values:
        """The values of û: the interpolant in time through this function's values at the nodes."""
        if not grid.scheme.reconstructs:
            return self([query])[0]  # type: ignore[no-any-return]
        t = query.t.cpu().numpy()
        rules = {order: grid.interpolation(t, order) for order in {0, *(d.time for d in query.derivatives)}}
        index = rules[0][0]
        if len(t) == 1:  # evaluate only the nodes that count, once each
            counts = sum(np.abs(weights) for _, weights in rules.values()) > 0
            nodes = np.unique(index[counts])[None]
            position = np.searchsorted(nodes[0], index[0]).clip(max=nodes.size - 1)
        else:
            nodes, position = index.reshape(len(t), -1), np.arange(index[0].size).reshape(index[0].shape)
        spatial = frozenset(derivative.spatial for derivative in query.derivatives)
        values = self([Query(query.x, query.x.new_tensor(grid.times[nodes]), spatial)])[0]
        columns = torch.as_tensor(position, device=query.x.device)
        return {
            d: (values[d.spatial][:, columns] * query.x.new_tensor(rules[d.time][1])[..., None]).sum(dim=2)
            for d in query.derivatives
        }


class Formula(Trial):
    """States given by expressions. These may use the states of an `inner` trial function."""

    def __init__(self, states: Sequence[Expr], dim: int, inner: Trial | None = None) -> None:
        super().__init__()
        self.states, self.dim, self.inner = list(states), dim, inner
        self._taken: dict[Derivative, list[Expr]] = {}

    def _exprs(self, query: Query) -> Mapping[Derivative, list[Expr]]:
        for derivative in query.derivatives - self._taken.keys():
            self._taken[derivative] = [algebra.take(state, derivative, self.dim) for state in self.states]
        return {derivative: self._taken[derivative] for derivative in sorted(query.derivatives)}

    def forward(self, queries: Sequence[Query]) -> list[Values]:
        """The values for each query."""
        wanted = [self._exprs(query) for query in queries]
        inner: Sequence[Values | None] = [None] * len(queries)
        if self.inner is not None:
            needs = [derivatives_in(expr for row in exprs.values() for expr in row) for exprs in wanted]
            inner = self.inner([q._replace(derivatives=need) for q, need in zip(queries, needs, strict=True)])
        return [
            {d: torch.stack([evaluate_at(e, q.x, q.t, values) for e in row], dim=-1) for d, row in exprs.items()}
            for q, exprs, values in zip(queries, wanted, inner, strict=True)
        ]
