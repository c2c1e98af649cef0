"""The Gauss–Newton matrix JᵀJ of one interval, as a band, and its Cholesky factor.

J comes from differentiating the problem's expressions. Each of its pieces is an operator in space
applied to the features, times a small matrix in time. So the work that grows with the number of points
is done once for each piece, and not once for each pair of time nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...loss import Sample, Term
from ...problem import algebra
from ...problem.algebra import Derivative, Expr
from ...spaces.splines import Features
from ...spaces.trial import Values
from .assembly import Block

_CHUNK = 2**22


@lru_cache(maxsize=256)
def slopes(expr: Expr) -> dict[tuple[int, int], list[tuple[Derivative, Expr]]]:
    """The coefficient of each spatial derivative in the linearised `expr`, by state and order in time."""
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
        width = float(sample.widths)
        root = (term.weight * sample.weights * (width if term.integrated else 1)).sqrt()[:, None]
        space, time = [], []
        for expr, rule in term.parts:
            project = torch.tensor(rule.project)
            for (state, order), pairs in slopes(expr).items():
                at_samples = torch.tensor(rule.basis[order]) / width**order @ directions[:, :, state].T
                factors = [
                    (d, (root * block.region.evaluate(e, rule, sample, values)[:, 0]).nan_to_num(0, 0, 0))
                    for d, e in pairs
                ]
                # Coefficients that do not change over the interval make one piece; others, one for each sample.
                steady = all(factor.shape[1] == 1 for _, factor in factors)
                for k in range(1 if steady else len(rule.at)):
                    space.append([(d, f[:, k % f.shape[1]].view(len(block.index), -1)) for d, f in factors])
                    time.append(project @ at_samples if steady else torch.outer(project[:, k], at_samples[k]))
        return cls(block, space, torch.stack(time))

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """The pieces in space for some groups at a time: (groups, points, local, pieces)."""
        groups, points, local = next(iter(self.block.design.values())).shape
        wide = local * max(len(self.space), self.time.shape[2])
        size = max(1, _CHUNK // (wide * max(wide, points)))
        for first in range(0, groups, size):
            rows = slice(first, first + size)
            pieces = [sum(f[rows, :, None] * self.block.design[d][rows] for d, f in piece) for piece in self.space]
            yield rows, torch.stack(pieces, dim=3)  # type: ignore[arg-type]

    def diagonal(self, count: int) -> Tensor:
        """How strongly the term holds each feature: the diagonal of JᵀJ, summed over directions."""
        in_time = torch.einsum("amk,bmk->ab", self.time, self.time)
        return self.block.by_feature(torch.cat([(p @ in_time * p).sum(dim=(1, 3)) for _, p in self._chunks()]), count)

    def products(self, weight: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Features (groups, local), and their part of weight · JᵀJ: (groups · local², directions²)."""
        in_time = weight * torch.einsum("amk,bml->abkl", self.time, self.time).flatten(2).flatten(0, 1)
        for rows, pieces in self._chunks():
            flat = pieces.flatten(2)
            gram = torch.bmm(flat.mT, flat).unflatten(2, pieces.shape[2:]).unflatten(1, pieces.shape[2:])
            yield self.block.index[rows], gram.transpose(2, 3).reshape(-1, len(in_time)) @ in_time


def band_bytes(features: Features, unknowns: int) -> int:
    """About the memory that the band takes, with so many unknowns for each feature."""
    return 8 * features.count * features.bandwidth * unknowns**2


class Pattern:
    """Which features overlap, recorded as the differences between their numbers."""

    def __init__(self, blocks: Sequence[Block], count: int) -> None:
        self.count, used = count, torch.zeros(count, dtype=torch.bool)
        for block in blocks:
            for row in (block.index - block.index[:, :1]).unique(dim=0):
                used[(row[:, None] - row).abs()] = True
        self.offsets = used.nonzero()[:, 0]
        self._slot = used.cumsum(0) - 1

    def band(self, weighted: Sequence[tuple[Jacobian, float]]) -> Tensor:
        """The lower band of Σ weight · JᵀJ, a row here for each column there, as LAPACK wants it."""
        size, slots = weighted[0][0].time.shape[2], len(self.offsets)
        pairs = torch.zeros(self.count * slots + 1, size * size, dtype=torch.float64)
        for jacobian, weight in weighted:
            for index, products in jacobian.products(weight):
                offset = index[:, :, None] - index[:, None]
                # The upper triangle goes to one spare row at the end.
                where = torch.where(offset >= 0, index[:, None] * slots + self._slot[offset.abs()], len(pairs) - 1)
                pairs.index_add_(0, where.flatten(), products)
        by_column = pairs[:-1].view(self.count, slots * size, size)
        rows = (self.offsets[:, None] * size + torch.arange(size)).flatten()
        band = pairs.new_zeros(self.count, size, int(rows[-1]) + 1)
        for column in range(size):
            band[:, column, rows[column:] - column] = by_column[:, column:, column]
        return band.flatten(0, 1)


class Factor:
    """The Cholesky factor of a band whose diagonal is raised by the fraction `damping` (unknowns,)."""

    def __init__(self, band: Tensor, damping: Tensor) -> None:
        # An unknown that no point sees stays as it is.
        band[:, 0] = torch.where(band[:, 0] > 0, band[:, 0] * (1 + damping), 1.0)
        self._lower = scipy.linalg.cholesky_banded(band.numpy().T, overwrite_ab=True, lower=True, check_finite=False)
        self.bytes: int = self._lower.nbytes

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse."""
        flat = scipy.linalg.cho_solve_banded((self._lower, True), right.numpy().ravel(), check_finite=False)
        return torch.from_numpy(np.asarray(flat)).view(right.shape)
