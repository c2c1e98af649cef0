"""The places at which a user calls a solution, and the solution as a user's own loss sees it: with gradients."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from ..language import VALUE, Expr, Integral, Points, algebra
from ..language.evaluation import evaluate_at
from ..problem import Part, Problem, part_of
from ..problem.sections.data import outside
from ..schemes import TimeGrid
from .trial import Query, Trial, derivatives_in, integrals_in

_INTEGRAL_POINTS = (64, 400)  # in training, for an integral in one dimension and in more
_expressions = lru_cache(maxsize=64)(Problem.expressions)  # a loss asks for the same text at every step

Given = ArrayLike | Tensor | None


class Places(NamedTuple):
    """`x` (points, columns) and the user's `t` (points or 1, 1), in float64 on the CPU. The answers have a `shape`."""

    x: Tensor
    t: Tensor
    shape: tuple[int, ...]


def _tensor(given: Given) -> Tensor:
    return given.to("cpu", torch.float64) if isinstance(given, Tensor) else torch.tensor(np.array(given, dtype=float))


def places(problem: Problem, exprs: Sequence[Expr], x: Given, t: Given, parameters: Mapping[str, Given]) -> Places:
    """Broadcast the arguments of a call, and refuse any that are out of range. Gradients flow back to tensors.

    Whatever none of the expressions depends on may be left out.
    """
    dim, given = problem.dim, {name: _tensor(value) for name, value in parameters.items()}
    problem.variables.check_parameters({name: value.detach().numpy() for name, value in given.items()})
    if not dim:
        x, t = np.empty(0), x if t is None else t
    elif x is None and not any(problem.is_distributed(e) or e.uses("coordinate") for e in exprs):
        x = problem.domain.interior(1, [0]).x[0]
    if t is None and not problem.steady and not any(e.uses("field", "integral", "time") for e in exprs):
        t = problem.start
    if x is None or (t is None and not problem.steady):
        raise InputError(f"give the {'points x' if x is None else 'times t'} at which to evaluate the solution.")
    points = _tensor(x)
    if dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        points = points[..., None]
    if points.shape[-1:] != (dim,):
        raise InputError(f"x must have the shape (..., {dim}), not {tuple(points.shape)}.")
    times, *rest = (
        a[:, 0] if points.ndim == 2 and a.shape == (len(points), 1) else a  # a column, with one for each point
        for a in (_tensor(0.0 if t is None else t), *(given[name] for name in problem.variables.parameters))
    )
    shape = np.broadcast_shapes(points.shape[:-1], times.shape, *(a.shape for a in rest))
    count = math.prod(shape)
    column, *columns = (a.expand(shape).reshape(count, 1) for a in (times, *rest))
    points = torch.cat([points.expand(*shape, dim).reshape(count, dim), *columns], dim=1)
    at, when = points.detach().numpy(), column.detach().numpy()[:, 0]
    if (missed := outside(problem.domain, problem.variables, at, when)).any():
        where = f"x = {at[missed][0, :dim].tolist()}, t = {when[missed][0]:g}"
        raise InputError(f"{missed.sum()} point(s) lie outside the domain or the time span, such as {where}.")
    return Places(points, column[:1] if times.numel() == 1 else column, shape)


def integral_rule(problem: Problem, part: Part) -> Points:
    """The quadrature by which a network is integrated over a part of the domain while it is trained."""
    count = _INTEGRAL_POINTS[problem.dim - bool(part.faces) > 1]
    return part.quadrature(problem.domain, count, [detail.ends for detail in problem.features.space])


class DifferentiableSolution:
    """The function û of a trial function, called like a `Solution`. Every answer is a float64 tensor on the `device`.

    `leaves` gives a tensor for each of the problem's unknowns.
    """

    def __init__(
        self, problem: Problem, trial: Trial, grid: TimeGrid, device: torch.device, leaves: Mapping[Expr, Tensor] | None
    ) -> None:
        self.problem, self.device, self._trial, self._grid, self._leaves = problem, device, trial, grid, leaves or {}

    def __call__(self, x: Given = None, t: Given = None, **parameters: Given) -> Tensor:
        """The fields (..., fields) at points and times."""
        return self._at([algebra.field(index) for index in range(len(self.problem.fields))], x, t, parameters)

    def evaluate(self, expression: str, x: Given = None, t: Given = None, **parameters: Given) -> Tensor:
        """The values (...) of any expression, such as `u_x`, `integral(u)` or the name of an unknown."""
        values = self._at(_expressions(self.problem, expression), x, t, parameters)
        return values[..., 0] if values.shape[-1] == 1 else torch.complex(values[..., 0], values[..., 1])

    def _at(self, exprs: list[Expr], x: Given, t: Given, parameters: Mapping[str, Given]) -> Tensor:
        at = places(self.problem, exprs, x, t, parameters)
        times = self.problem.variables.mirrored(at.t)
        return self._table(exprs, at.x.to(self.device), times.to(self.device)).reshape(*at.shape, len(exprs))

    def _table(self, exprs: list[Expr], x: Tensor, t: Tensor, normals: Tensor | None = None) -> Tensor:
        """Expressions at `x` (points, columns) and the solvers' `t` (points or 1, 1): (points, 1, exprs)."""
        integrals: dict[Expr, Tensor] = {leaf: self._integral(leaf, x, t) for leaf in integrals_in(exprs)}
        values = self._trial.reconstruct(Query(x, t, derivatives_in(exprs) or frozenset([VALUE])), self._grid)
        return torch.stack([evaluate_at(e, x, t, values, normals, {**self._leaves, **integrals}) for e in exprs], -1)

    def _integral(self, leaf: Integral, x: Tensor, t: Tensor) -> Tensor:
        """An integral (points or 1, 1) at the time of each point, and in a family at its parameters."""
        problem = self.problem
        rule = integral_rule(problem, part_of(leaf.place, problem.domain))
        count = len(x) if problem.variables.parameters else len(t)
        each = torch.cat([x[:count, problem.dim :], t.expand(count, 1)], dim=1).repeat_interleave(len(rule.x), dim=0)
        points = torch.cat([x.new_tensor(rule.x).repeat(count, 1), each[:, :-1]], dim=1)
        normals = None if rule.normals is None else x.new_tensor(rule.normals).repeat(count, 1)
        values = self._table([leaf.operand], points, each[:, -1:], normals)
        values = values.view(count, -1)
        return values.amax(dim=1, keepdim=True) if leaf.place.maximum else values @ x.new_tensor(rule.weights[:, None])
