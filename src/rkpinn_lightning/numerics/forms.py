"""A term of the loss on a block of points, as a function of the coefficients: its residual and its Jacobian.

The Jacobian comes from differentiating the term's expression by each derivative of a field in it. Each such piece is an
operator in space applied to the basis, times a small matrix in time. The pieces whose slope is a plain number are
added up on the coefficients, before any work is done at the points.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, lru_cache, partial, reduce
from typing import NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from ..language import Array, Derivative, Expr, Field, algebra
from ..language.evaluation import Stages, evaluate
from ..loss import Term
from ..spaces import Values
from ..work import spend
from .blocks import Block

Base = Callable[[Block, float, float], Values]
"""A fixed function, as its values at a block's points and at the nodes of the interval with a start and a size."""

_KEPT_VALUES = 2**24  # the most values of data that are kept, rather than worked out again: 128 MB for each


@lru_cache(maxsize=256)
def slopes(expr: Expr) -> tuple[dict[Field, float], dict[Field, Expr]]:
    """The partial derivatives of `expr` by the fields' derivatives: those that are plain numbers, and the others."""
    tested, uniform, varying = {leaf for test in algebra.tests_in(expr) for leaf in test.fields}, {}, {}
    for leaf in expr.fields:
        slope = algebra.partial(expr, leaf)
        if leaf in tested or slope.uses("field", "coordinate", "normal", "time", "weight"):
            varying[leaf] = slope
        else:
            uniform[leaf] = float(evaluate(slope, _no_leaf))
    return uniform, varying


def _no_leaf(leaf: Expr) -> Tensor:
    raise KeyError(leaf.op)


class InTime(NamedTuple):
    """What a form does in time, on an interval of some size. A row of each matrix stands for one direction.

    Attributes:
        leaves: The values (directions, samples) of each of the fields' derivatives in the term.
        uniform: For each derivative in space, those values summed with the slopes that are plain numbers.
        metric: The weight (samples,) of each sample's square, once any projection is done.
    """

    leaves: dict[Field, Tensor]
    uniform: dict[Derivative, Tensor]
    metric: Tensor


class Form:
    """A `term` on a `block`, for coefficients (basis functions, nodes · states), added to any `base`.

    Its residual is multiplied by any `factor` (1, *shape).
    """

    def __init__(
        self, term: Term, block: Block, nodes: int, states: int, base: Base | None = None, factor: Tensor | None = None
    ) -> None:
        self.term, self.block, self.base, self._layout = term, block, base, (nodes, states)
        weight, self._factor = (algebra.ONE, {}) if factor is None else (algebra.WEIGHT, {algebra.WEIGHT: factor})
        (operator, self.rule), *sources = ((weight * algebra.substitute(e, block.constants), r) for e, r in term.parts)
        # A source is projected by a rule of its own, and then sampled like the rest.
        from_modes = partial(torch.linalg.solve, self._tensor(self.rule.project))
        self._sources = [(source, rule, from_modes(self._tensor(rule.project))) for source, rule in sources]
        self._operator, (self.uniform, self.varying) = operator, slopes(operator)
        self.linear = algebra.is_linear(operator)
        self._rest = operator if base else algebra.substitute(operator, dict.fromkeys(self.uniform, algebra.ZERO))
        self._stages = Stages([self._rest], list(self.varying.values()))
        nodes_at_points = {node for expr in (self._rest, *self.varying.values()) for node in expr.nodes}
        self._operations = sum(node.uses("field", "time") for node in nodes_at_points if node.args)
        spend(calls=100 + 10 * len(nodes_at_points))
        self._keeps = math.prod(block.shape) * len(self.rule.at) <= _KEPT_VALUES
        self._fixed: dict[Block, dict[Expr, Tensor]] = {}
        self._timed: dict[Block, tuple[tuple[float, float], dict[Expr, Tensor]]] = {}
        self.shifts: dict[Block, Tensor] = {}  # what is taken off the residual on each slab
        self._in_time: dict[float, InTime] = {}
        # Samples at Gauss or Radau nodes are orthogonal, so their squares need only be weighted.
        gram = self.rule.project.T @ self.rule.project
        orthogonal = np.abs(gram - np.diag(gram.diagonal())).max() < 1e-13
        self._metric = gram.diagonal() if orthogonal else np.ones(len(gram))
        self.project = None if orthogonal else self._tensor(self.rule.project)

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self.block.index.device)

    def in_time(self, size: float) -> InTime:
        """The matrices in time, with a direction for each node and state."""
        if size not in self._in_time:
            leaves, uniform = {}, {}  # type: ignore[var-annotated]
            for leaf in [*self.uniform, *self.varying]:
                derivative, matrix = leaf.derivative, np.zeros((*self._layout, len(self.rule.at)))
                matrix[: len(self.block.region.nodes), leaf.index] = self._sampler(derivative, size)
                leaves[leaf] = self._tensor(matrix.reshape(-1, len(self.rule.at)))
                if leaf in self.uniform:
                    uniform[derivative.spatial] = uniform.get(derivative.spatial, 0) + self.uniform[leaf] * leaves[leaf]
            metric = self._metric * self.term.weight * (size if self.term.integrated else 1)
            self._in_time[size] = InTime(leaves, uniform, self._tensor(metric))
        return self._in_time[size]

    def _sampler(self, derivative: Derivative, size: float) -> Array:
        """The matrix (nodes, samples) that takes nodal values to those of a derivative in time."""
        return np.asarray(self.rule.basis[derivative.time].T / size**derivative.time)

    def _times(self, start: float, size: float, at: Array) -> Tensor:
        inset = min(self.block.region.inset, size / 4)
        return self._tensor(start + np.clip(size * at, inset, size - inset)).view(-1, *[1] * len(self.block.shape))

    def _data(self, slab: Block, start: float, size: float) -> dict[Expr, Tensor]:
        """The values on a slab of the coefficients and sources."""
        if not self._stages.timed:
            start = size = 0.0
        if slab in self._timed and self._timed[slab][0] == (start, size):
            return self._timed[slab][1]
        leaves = slab.geometry | self._factor
        fixed = self._fixed[slab] if slab in self._fixed else self._stages.fixed(leaves.__getitem__)
        timed = self._stages.in_time(fixed, self._times(start, size, self.rule.at))
        if self._keeps:
            self._fixed[slab], self._timed[slab] = fixed, ((start, size), timed)
        return timed

    def residuals(
        self, c: Tensor, start: float, size: float, linearise: bool, uniform: bool = True
    ) -> Iterator[tuple[Block, Tensor, dict[Field, Tensor]]]:
        """Each slab, with the residual there (samples, *shape) and, if asked for, the slopes that vary.

        Unless `uniform`, the terms whose slopes are plain numbers are left out, and there may be nothing to give.
        """
        time, ones = self.in_time(size), [1] * (1 + len(self.block.shape))
        for slab in self.block.slabs if uniform or self._sources or self._rest is not algebra.ZERO else ():
            numbers = (1 + self._operations / 3) * len(self.rule.at) * math.prod(slab.shape)
            spend(calls=10 + self._operations, numbers=numbers)
            local = slab.take(c)
            field = partial(self._field, slab, local, size, self.base and self.base(slab, start, size))
            rest, *varying = self._stages.finish(self._data(slab, start, size), field, linearise)
            if time.uniform and uniform:
                residual = slab.values({d: local @ matrix for d, matrix in time.uniform.items()})
                residual = residual if self._rest is algebra.ZERO else residual.add_(rest)
            else:
                residual = rest.to(c.device).expand(len(self.rule.at), *slab.shape)
            for source, rule, to_samples in self._sources:
                leaves = slab.geometry | self._factor | {algebra.TIME: self._times(start, size, rule.at)}
                values = evaluate(source, leaves.__getitem__).to(c.device).expand(len(rule.at), *slab.shape)
                residual = residual + _mix(to_samples, values)
            residual = residual - self.shifts[slab] if self.shifts else residual
            found = ((s if s.dim() else s.to(c.device).view(ones)).nan_to_num(0, 0, 0) for s in varying)
            yield slab, slab.averaged(residual), dict(zip(self.varying, found, strict=linearise))

    def parts(
        self, slab: Block, c: Tensor, start: float, size: float
    ) -> Iterator[tuple[Expr, Callable[[Expr], Tensor], int, Tensor | None]]:
        """The operator and then each source on a slab.

        Each comes with what gives the values of its leaves, the number of times that those are at, and any matrix that
        takes them to the operator's samples.
        """
        known, local, base = slab.geometry | self._factor, slab.take(c), self.base and self.base(slab, start, size)

        def value(at: Array, leaf: Expr) -> Tensor:
            if isinstance(leaf, Field):
                return self._field(slab, local, size, base, leaf, whole=True)
            return self._times(start, size, at) if leaf is algebra.TIME else known[leaf]

        for expr, rule, to_samples in [(self._operator, self.rule, None), *self._sources]:
            yield expr, cache(partial(value, rule.at)), len(rule.at), to_samples

    def _field(
        self, slab: Block, local: Tensor, size: float, base: Values | None, leaf: Field, whole: bool = False
    ) -> Tensor:
        """The samples of a field's derivative. If its slope is a number, only the base's are, unless it is `whole`."""
        state, derivative, parts = leaf.index, leaf.derivative, []
        if whole or leaf in self.varying:
            parts.append(slab.values({derivative.spatial: local @ self.in_time(size).leaves[leaf]}))
        if base:
            samples = base[derivative.spatial][..., state] @ self._tensor(self._sampler(derivative, size))
            parts.append(samples.T.reshape(-1, *slab.shape))
        return sum(parts[1:], parts[0])

    def squares(self, slab: Block, residual: Tensor, size: float) -> Tensor:
        """The term's share, less the user's factor, around each of a slab's centres."""
        modes = residual if self.project is None else _mix(self.project, residual)
        metric = self.in_time(size).metric[None, : len(modes)]
        return slab.integrals(_mix(metric, modes.square())[0])


def _mix(matrix: Tensor, values: Tensor) -> Tensor:
    """A matrix applied to the first axis of `values`."""
    return (matrix @ values.flatten(1)).view(-1, *values.shape[1:])


class Jacobian(NamedTuple):
    """A form's Jacobian J: its matrices in `time`, and on each slab the `slopes` that vary, (samples or 1, *shape)."""

    form: Form
    time: InTime
    slopes: list[dict[Field, Tensor]]

    def along(self, moves: Tensor, weight: float = 1.0) -> Self:
        """The Jacobian of `weight` times the term, for changes along `moves` (directions, nodes · states) only."""
        leaves = {leaf: moves @ matrix for leaf, matrix in self.time.leaves.items()}
        uniform = {derivative: moves @ matrix for derivative, matrix in self.time.uniform.items()}
        return self._replace(time=InTime(leaves, uniform, weight * self.time.metric))

    def pushed(self, slab: Block, varying: Mapping[Field, Tensor], x: Tensor) -> Tensor:
        """J times `x` (basis functions, columns, directions), on one slab: (columns, samples, *shape)."""
        local, (leaves, uniform, _), columns = slab.take(x), self.time, (x.shape[1], -1)
        arrays = {d: (local @ matrix).flatten(1) for d, matrix in uniform.items()}
        change = slab.values(arrays).unflatten(0, columns) if arrays else None
        for leaf, slope in varying.items():
            values = slab.values({leaf.derivative.spatial: (local @ leaves[leaf]).flatten(1)}).unflatten(0, columns)
            change = values.mul_(slope) if change is None else change.addcmul_(values, slope)
        return cast(Tensor, change)

    def projected(self, slab: Block, residuals: Tensor) -> Tensor:
        """Residuals (columns, samples, *shape), after the averaging in space and the projection in time of the term."""
        residuals, project = slab.averaged(residuals.flatten(0, 1)).unflatten(0, residuals.shape[:2]), self.form.project
        return residuals if project is None else torch.einsum("rs,ks...->kr...", project.T @ project, residuals)

    def pulled(self, slab: Block, varying: Mapping[Field, Tensor], residuals: Tensor) -> Tensor:
        """Jᵀ times `projected` residuals, for the slab's basis functions: (those, columns, directions)."""
        (leaves, uniform, metric), layout = self.time, residuals.shape[:2]
        pairs = [(moments, uniform[d]) for d, moments in slab.moments(residuals.flatten(0, 1), uniform).items()]
        for leaf, slope in varying.items():
            (moments,) = slab.moments((residuals * slope).flatten(0, 1), [leaf.derivative.spatial]).values()
            pairs.append((moments, leaves[leaf]))
        return reduce(Tensor.add_, (moments.unflatten(1, layout) @ (matrix * metric).T for moments, matrix in pairs))

    def add_normal(self, x: Tensor, total: Tensor) -> None:
        """Add JᵀJ x to a `total`. Both are (basis functions, directions)."""
        for slab, varying in zip(self.form.block.slabs, self.slopes, strict=True):
            change = self.projected(slab, self.pushed(slab, varying, x[:, None]))
            total.index_add_(0, slab.index, self.pulled(slab, varying, change)[:, 0])

    def rows(self, count: int) -> Tensor:
        """J itself (modes, basis functions, directions), for an integral in a basis of `count` functions."""
        (slab,), (varying,), units = self.form.block.slabs, self.slopes, self.root / self.time.metric
        local = self.pulled(slab, varying, units[..., None, None].expand(-1, -1, *slab.shape)).transpose(0, 1)
        rows = local.new_zeros(len(local), count, local.shape[2])
        return rows.index_add_(1, slab.index, local) / math.sqrt(slab.points.weights.sum())

    @property
    def root(self) -> Tensor:
        """The matrix (modes, samples) that takes samples to numbers whose squares sum to the term."""
        project, roots = self.form.project, self.time.metric.sqrt()
        return torch.diag(roots) if project is None else project * roots


def normal_product(jacobians: Sequence[Jacobian], x: Tensor) -> Tensor:
    """JᵀJ x, summed over some Jacobians, for `x` (basis functions, directions)."""
    total = torch.zeros_like(x)
    for jacobian in jacobians:
        jacobian.add_normal(x, total)
    return total
