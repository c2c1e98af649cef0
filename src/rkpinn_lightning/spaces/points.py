"""The points, times and parameters at which a user asks for a solution, as one table."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from ..language import Expr
from ..problem import Problem
from ..problem.sections.data import outside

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
