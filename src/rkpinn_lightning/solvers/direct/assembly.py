"""The loss on one interval, as a function of the coefficients in a basis: its residuals and its Jacobians.

A Jacobian comes from differentiating the problem's expressions. Each of its pieces is an operator in space applied to
the basis, times a small matrix in time. So the work that grows with the number of points is done once for each piece,
and not once for each pair of time nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...loss import INITIAL, Region, Sample, Term
from ...problem import VALUE, Derivative, Expr, algebra
from ...problem.domain import Domain
from ...spaces.basis import Basis
from ...spaces.trial import Values

_CHUNK = 2**22
_ROUND_OFF = 1e-11
_CONSTRAINT_PENALTY = 1e2  # for an equation such as u_t = v, where it is not met exactly
_TOUCHED = 1e-3  # a term touches the functions on which its diagonal is over this share of its largest


@dataclass(frozen=True, eq=False)
class Block:
    """One region's points, in groups that each see the same few basis functions.

    `index` is (groups, local) and each of `design` is (groups, points, local).
    """

    region: Region
    points: Sample
    index: Tensor
    design: dict[Derivative, Tensor]

    @classmethod
    def of(cls, domain: Domain, region: Region, basis: Basis) -> Block:
        """The basis's quadrature on a region. The initial data may be rough, so they get a fine one."""
        points, size = basis.quadrature(domain, region.faces, fine=region.name == INITIAL)
        sample = Sample.of(points, np.zeros(1), np.ones(1))
        index, values = basis.evaluate(sample.x, region.derivatives | {VALUE})
        if region.faces:  # a condition that the basis meets by itself leaves round-off, which a penalty would magnify
            usual = basis.evaluate(torch.tensor(domain.interior(64, [3]).x), values.keys()).values
            values = {d: v if v.abs().max() > _ROUND_OFF * usual[d].abs().max() else 0 * v for d, v in values.items()}
        return cls(region, sample, index[::size].clone(), {d: v.unflatten(0, (-1, size)) for d, v in values.items()})

    def during(self, start: float, size: float) -> Sample:
        """The points with one time interval."""
        x = self.points.x
        return self.points._replace(starts=x.new_full((1, 1), start), step_sizes=x.new_full((1, 1), size))

    def values(self, c: Tensor, derivatives: Iterable[Derivative] | None = None) -> Values:
        """The function with coefficients `c` (basis functions, nodes, states) at the points."""
        local = c.flatten(1).index_select(0, self.index.flatten()).unflatten(0, self.index.shape)
        wanted = sorted(self.region.derivatives if derivatives is None else derivatives)
        return {d: torch.bmm(self.design[d], local).reshape(-1, *c.shape[1:]) for d in wanted}

    def total(self, squares: Mapping[Term, Tensor]) -> Tensor:
        """The sum over this region's terms, at each point."""
        return torch.stack([squares[term] for term in self.region.terms]).sum(dim=0)


Base = Callable[[Block, float, float], Values]
"""A fixed function, as its values at a block's points and at the nodes of the interval with a start and a size."""


@lru_cache(maxsize=256)
def partials(expr: Expr) -> dict[tuple[int, int], list[tuple[Derivative, Expr]]]:
    """The partial derivative of `expr` by each spatial derivative in it, grouped by state and order in time."""
    groups: dict[tuple[int, int], list[tuple[Derivative, Expr]]] = {}
    for leaf in expr.fields:
        state, derivative = leaf.data
        groups.setdefault((state, derivative.time), []).append((derivative.spatial, algebra.partial(expr, leaf)))
    return groups


class Jacobian(NamedTuple):
    """A term's Jacobian, as the sum over pieces of space ⊗ time.

    A piece in space is a list of derivatives with their coefficients (groups, points). `time` is
    (pieces, modes, directions).
    """

    block: Block
    space: list[list[tuple[Derivative, Tensor]]]
    time: Tensor

    @classmethod
    def of(cls, block: Block, term: Term, sample: Sample, values: Values, directions: Tensor) -> Jacobian:
        """Linearise about `values`, for changes along `directions` (directions, nodes, states)."""
        size, root, space, time = float(sample.step_sizes), term.measure(sample).sqrt(), [], []
        for expr, rule in term.parts:
            project = torch.tensor(rule.project)
            for (state, order), pairs in partials(expr).items():
                moved = directions[:, : len(block.region.nodes), state]
                at_samples = torch.tensor(rule.basis[order]) / size**order @ moved.T
                factors = [
                    (d, (root * block.region.evaluate(e, rule, sample, values)[:, 0]).nan_to_num(0, 0, 0))
                    for d, e in pairs
                ]
                # Coefficients that do not change over the interval make one piece; others, one for each sample.
                constant = all(factor.shape[1] == 1 for _, factor in factors)
                for k in range(1 if constant else len(rule.at)):
                    space.append([(d, f[:, k % f.shape[1]].view(len(block.index), -1)) for d, f in factors])
                    time.append(project @ at_samples if constant else torch.outer(project[:, k], at_samples[k]))
        return cls(block, space, torch.stack(time))

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """The pieces in space for some groups at a time: (groups, points, local, pieces)."""
        groups, points, local = self.block.design[VALUE].shape
        wide = local * max(len(self.space), self.time.shape[2])
        size = max(1, _CHUNK // (wide * max(wide, points)))
        for first in range(0, groups, size):
            rows = slice(first, first + size)
            pieces = [sum(f[rows, :, None] * self.block.design[d][rows] for d, f in piece) for piece in self.space]
            yield rows, torch.stack(pieces, dim=3)  # type: ignore[arg-type]

    def diagonal(self, count: int) -> Tensor:
        """How strongly the term holds each basis function: the diagonal of JᵀJ, summed over directions."""
        in_time = torch.einsum("amk,bmk->ab", self.time, self.time)
        local = torch.cat([(p @ in_time * p).sum(dim=(1, 3)) for _, p in self._chunks()])
        return local.new_zeros(count).index_add_(0, self.block.index.flatten(), local.flatten())

    def products(self, weight: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Basis functions (groups, local), and their part of weight · JᵀJ: (groups · local², directions²)."""
        in_time = weight * torch.einsum("amk,bml->abkl", self.time, self.time).flatten(2).flatten(0, 1)
        for rows, pieces in self._chunks():
            flat = pieces.flatten(2)
            gram = torch.bmm(flat.mT, flat).unflatten(2, pieces.shape[2:]).unflatten(1, pieces.shape[2:])
            yield self.block.index[rows], gram.transpose(2, 3).reshape(-1, len(in_time)) @ in_time


class System:
    """The terms of some blocks, the first of which fills the domain, on one interval at a time.

    Coefficients `c` are (basis functions, nodes, states).

    Args:
        sizes: What counts as a large change of each state, (states,). It is infinite for one that is not judged.
        base: A function that the expansion is added to.
        penalised: Equations that are held by a penalty, as conditions are.
    """

    def __init__(
        self, basis: Basis, blocks: list[Block], sizes: Tensor, base: Base | None = None, penalised: Sequence[Term] = ()
    ) -> None:
        self.basis, self.blocks, self.sizes, self.base, self.penalised = basis, blocks, sizes, base, penalised
        self.terms = {term: block for block in blocks for term in block.region.terms}
        exprs = [expr for term in self.terms for expr, _ in term.parts]
        coefficients = [partial for expr in exprs for pairs in partials(expr).values() for _, partial in pairs]
        self.constant_jacobian = all(map(algebra.is_linear, exprs)) and not any(c.uses("time") for c in coefficients)

    def norms(self, c: Tensor) -> Tensor:
        """The root mean square, relative to `sizes`, of the function at each node."""
        return self.norms_at_points(self.blocks[0].values(c, [VALUE])[VALUE])

    def norms_at_points(self, values: Tensor) -> Tensor:
        """The same for `values` (points, nodes, states) on the first block."""
        weights = self.blocks[0].points.weights
        return ((torch.einsum("p,pns->ns", weights, values.square()) / weights.sum()).sqrt() / self.sizes).amax(dim=1)

    def _values(self, block: Block, c: Tensor, start: float, size: float) -> Values:
        values = block.values(c[:, : len(block.region.nodes)])  # the initial terms see the first node alone
        base = self.base and self.base(block, start, size)
        return {derivative: value + base[derivative] for derivative, value in values.items()} if base else values

    def squares(self, c: Tensor, start: float, size: float) -> dict[Term, Tensor]:
        """The loss's own residuals, squared and summed at each point."""
        squares = {}
        for block in self.blocks:
            sample, values = block.during(start, size), self._values(block, c, start, size)
            for term in block.region.terms:
                squares[term] = block.region.residual(term, sample, values).square().sum(dim=(1, 2))
        return squares

    def jacobians(self, c: Tensor, start: float, size: float, directions: Tensor) -> dict[Term, Jacobian]:
        """The Jacobian of each term's residual, for changes along `directions` (directions, nodes, states)."""
        values = {block: self._values(block, c, start, size) for block in self.blocks}
        return {t: Jacobian.of(b, t, b.during(start, size), values[b], directions) for t, b in self.terms.items()}

    def weights(self, jacobians: Mapping[Term, Jacobian]) -> dict[Term, float]:
        """What each term is multiplied by: the user's factor, and for a condition its penalty too.

        The evolution equations stiffen as cells and steps shrink, so no fixed penalty would serve all levels. Each is
        set against those equations, on the basis functions that the condition touches.
        """
        inner, weights = self.blocks[0], {term: term.factor for term in jacobians}
        evolving = [t for t in inner.region.terms if any(order for _, order in partials(t.parts[0][0]))]
        if evolving := [term for term in evolving if term not in self.penalised]:
            diagonals = {term: jacobian.diagonal(self.basis.count) for term, jacobian in jacobians.items()}
            equations = torch.stack([diagonals[term] for term in evolving]).sum(dim=0)
            for term, own in diagonals.items():
                if term not in evolving and own.any():
                    inside = _CONSTRAINT_PENALTY if term in self.penalised else 1.0
                    penalty = inside if self.terms[term] is inner else self.basis.penalty
                    weights[term] *= penalty * float(equations[own > _TOUCHED * own.max()].sum() / own.sum())
        return weights
