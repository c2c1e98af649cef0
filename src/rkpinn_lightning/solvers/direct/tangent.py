"""The derivatives of a pass by the coefficients of the unknown functions: forward-mode differentiation of the solve.

Each interval's minimum obeys Jᵀr = 0. So a change δθ moves it by δc, where JᵀJ δc = -Jᵀ(∂r/∂θ) δθ and δc goes on from
the interval before. One factor of JᵀJ serves every coefficient at once, and nothing is solved again.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ...language import algebra
from ...language.algebra import VALUE, Expr
from ...language.evaluation import evaluate
from ...language.variables import Array
from ...numerics.blocks import Block
from ...numerics.forms import Jacobian
from ...numerics.newton import Newton
from ...problem import Problem
from ...spaces.trial import lagrange_weights
from ...work import check_time
from .march import March, initial_system
from .stepping import GivenSteps

_NUMBERS = 2**21  # values at the points, or gathered coefficients, at a time
_STAND_IN = algebra.unknown(-1, 0.0)


def _through_splines(expr: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Each spline or derivative of one in an expression, with the expression's partial derivative by it."""
    for node in (node for node in expr.nodes if node.op == "spline"):
        slope = algebra.partial(algebra.substitute(expr, {node: _STAND_IN}), _STAND_IN)
        yield node, algebra.substitute(slope, {_STAND_IN: node})


def _pushed(jacobian: Jacobian, slab: Block, slopes: dict[Expr, Tensor], changes: Tensor) -> Tensor:
    """J times some `changes` (basis functions, columns, nodes · states): (columns, samples, *shape)."""
    local, (leaves, uniform, _), columns = changes[slab.index], jacobian.time, changes.shape[1]
    parts = [slab.values({d: (local @ matrix).flatten(1) for d, matrix in uniform.items()})] if uniform else []
    parts = [part.unflatten(0, (columns, -1)) for part in parts]
    for leaf, slope in slopes.items():
        values = slab.values({leaf.data[1].spatial: (local @ leaves[leaf]).flatten(1)})
        parts.append(values.unflatten(0, (columns, -1)) * slope)
    return reduce(torch.add, parts)


def _pulled(jacobian: Jacobian, slab: Block, slopes: dict[Expr, Tensor], residuals: Tensor) -> Tensor:
    """Jᵀ times such `residuals`, for the slab's basis functions: (those, columns, nodes · states)."""
    (leaves, uniform, metric), project, layout = jacobian.time, jacobian.form.project, residuals.shape[:2]
    residuals = slab.averaged(residuals.flatten(0, 1)).unflatten(0, layout)
    if project is not None:
        residuals = torch.einsum("rs,ks...->kr...", project.T @ project, residuals)
    pairs = [(moments, uniform[d]) for d, moments in slab.moments(residuals.flatten(0, 1), uniform).items()]
    for leaf, slope in slopes.items():
        (moments,) = slab.moments((residuals * slope).flatten(0, 1), [leaf.data[1].spatial]).values()
        pairs.append((moments, leaves[leaf]))
    return reduce(torch.add, (moments.unflatten(1, layout) @ (matrix * metric).T for moments, matrix in pairs))


class _Tangent:
    """For the coefficients of a problem's unknown functions, which are the columns."""

    def __init__(self, problem: Problem) -> None:
        places = [place for place in problem.places if isinstance(place, slice)]
        self.count = places[-1].stop - places[0].start
        pairs = zip(problem.functions.values(), places, strict=True)
        self._firsts = {function.number: place.start - places[0].start for function, place in pairs}

    def solve(self, newton: Newton, c: Tensor, start: float, size: float, directions: Tensor, held: Tensor) -> Tensor:
        """The changes (basis functions, columns, nodes · states) of a minimum `c`, from some that meet its ties."""
        factor, moves, gradients = newton.factor_at(c, start, size, directions), directions.flatten(1), 0 * held
        moved = bool(held.any())
        for jacobian in newton.system.jacobians(c, start, size):
            form = jacobian.form
            sources = list(_through_splines(form.whole))
            for slab, slopes in zip(form.block.slabs, jacobian.slopes, strict=True) if sources or moved else ():
                leaf = form.leaves_at(slab, c.flatten(1), start, size)
                found = [
                    (node, [evaluate(arg, leaf) for arg in node.args[:-1]], evaluate(slope, leaf).nan_to_num(0, 0, 0))
                    for node, slope in sources
                ]
                shape = (len(form.rule.at), *slab.shape)
                for columns in _chunks(self.count, max(math.prod(shape), len(slab.index) * held.shape[2])):
                    check_time()
                    some, residuals = slice(columns.start, columns.stop), c.new_zeros(len(columns), *shape)
                    if moved:
                        residuals += _pushed(jacobian, slab, slopes, held[:, some])
                    for node, places, slope in found:
                        residuals += self._design(node, places, columns, len(shape)) * slope
                    pulled = _pulled(jacobian, slab, slopes, residuals)
                    gradients[:, some].index_add_(0, slab.index, pulled, alpha=factor.weights[form.term])
        return held - factor.solve_each(gradients @ moves.T) @ moves

    def _design(self, node: Expr, places: Sequence[Tensor], columns: range, axes: int) -> Tensor:
        (spline, taken), first = node.data, self._firsts[node.args[-1].data[0]]
        whole = [place.view(*[1] * (axes - place.dim()), *place.shape) for place in places]
        return spline.design(whole, taken, range(columns.start - first, columns.stop - first))  # type: ignore[no-any-return]


def _chunks(count: int, each: int) -> list[range]:
    size = max(1, _NUMBERS // each)
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def _at_the_start(march: March, tangent: _Tangent) -> Tensor:
    """The changes (basis functions, columns, states) of the fit to the initial data."""
    problem, c, basis = march.problem, march.pieces[0], march.plan.basis
    unmoved = c.new_zeros(len(c), tangent.count, c.shape[2])
    if not any(value.uses("spline") for value in problem.initial.values()):
        return unmoved
    system, directions = initial_system(march.loss, march.scales, basis)
    return tangent.solve(Newton(system), c, problem.start, 1.0, directions, unmoved)


def sensitivities(march: March) -> Array:
    """The derivatives (rows, fields, coefficients) of a complete pass on the CPU, where the measurements were made."""
    data, tangent, nodes = march.problem.observations, _Tangent(march.problem), march.scheme.nodes
    assert data is not None
    numbers, design = march.plan.basis.evaluate(torch.tensor(data.x), [VALUE])
    numbers, which = numbers.expand(len(data.t), -1), np.searchsorted(march.knots[1:-1], data.t)
    last, found = _at_the_start(march, tangent), torch.zeros(*data.values.shape, tangent.count, dtype=torch.float64)
    newtons = Newton(march.system), Newton(march.system)  # the first interval may be tied otherwise than the rest
    steps = GivenSteps(march.plan.controller.target, march.knots).start(march.loss)
    for interval, c in enumerate(march.pieces[1 : 2 + which.max()]):
        start, size = march.knots[interval], steps.propose(march.knots[: interval + 1])
        onto_ties, directions = march.ties(size, first=not interval)
        newton = newtons[not interval and len(march.problem.initial) < c.shape[2]]
        changes = tangent.solve(newton, c, start, size, directions, last.repeat(1, 1, len(nodes)) @ onto_ties)
        changes, rows = changes.unflatten(2, c.shape[1:]), np.flatnonzero(which == interval)
        for some in (rows[part] for part in _chunks(len(rows), numbers.shape[1] * changes[0].numel())):
            weights = lagrange_weights(nodes, torch.tensor((data.t[some] - start) / size))
            at_nodes = torch.einsum("pj,pjkns->pkns", design[VALUE][some], changes[numbers[some]])
            found[some] = torch.einsum("pn,pkns->psk", weights, at_nodes[..., : found.shape[1]])
        last = changes[:, :, -1]
    return found.numpy()
