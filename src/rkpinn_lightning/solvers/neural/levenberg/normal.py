"""The damped normal equations, in the space of the weights or in that of the residuals, whichever is smaller."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ....errors import InputError
from ....networks.neural import float32_products
from ....work import spend
from .system import LeastSquares

_MOST_ENTRIES = 2**24  # of JᵀJ or JJᵀ, for each GB of `Ranks.room`. J, if held whole, may have four times as many
_SLACK = 1.3  # a batch can have so many times the rows that were asked of it
_STRIP = 160  # columns in one product; narrower strips skip more of the upper triangle, but run slower
_MOST_STRIPS = 8  # which leave an eighth of it, and keep the products large for a GPU


def most_rows(weights: int, room: int) -> float:
    """The most residuals whose normal equations fit in `room` GB of memory, for a network of so many weights."""
    side = math.isqrt(entries := room * _MOST_ENTRIES)
    return math.inf if weights <= side else min(side, 4 * entries // weights)


def _gram(blocks: Iterable[Tensor], gram: Tensor) -> Tensor:
    """Add the lower triangle of BᵀB to a matrix, in its type, for each of some blocks B."""
    edges = np.linspace(0, len(gram), np.clip(round(len(gram) / _STRIP), 1, _MOST_STRIPS) + 1).astype(int)
    for block in (each.to(gram.dtype) for each in blocks):
        for first, last in pairwise(edges):
            gram[first:, first:last].addmm_(block[:, first:].T, block[:, first:last])
    return gram.double()


class NormalMatrix:
    """JᵀJ + D over all ranks, for a system that has been linearised and a diagonal D. `gradient` is Jᵀr.

    With fewer rows than weights, Woodbury's identity inverts it through JJᵀ, and every rank holds all of J. If the
    products are `rounded`, as `torch.set_float32_matmul_precision` names that, a correction in float64 follows a solve.
    """

    def __init__(self, system: LeastSquares, residual: Tensor, rounded: str | None = None) -> None:
        self._system, self._ranks, self._rounded = system, system.ranks, rounded
        self._whole: Tensor | None = None
        rows, weights, dtype = system.rows, len(system.is_weight), torch.float32 if rounded else torch.float64
        if rows > _SLACK * (most := most_rows(weights, self._ranks.room)):
            raise InputError(f"data.points: {weights:,} weights leave memory for only {most:,} residuals. Lower it.")
        self._own_rows, side, self.gradient = slice(None), min(rows, weights), residual.new_zeros(weights)
        products = rows * weights * (side + max(_STRIP, side / _MOST_STRIPS)) / self._ranks.count  # at half speed
        spend(calls=40 * min(side / _STRIP, _MOST_STRIPS), products=products / (2 if rounded else 1))
        with float32_products(rounded or "highest"):
            if rows < weights:
                self._whole = self._gathered(len(residual))
                columns = self._whole.T.tensor_split(self._ranks.count)[self._ranks.rank]
                gram = _gram(columns.split(_MOST_ENTRIES // side), residual.new_zeros(side, side, dtype=dtype))
                self._gram, self.gradient = self._ranks.average(gram), self.transposed(residual)
            else:  # the gradient shares the one pass through J, and the one sum over the ranks
                gram = _gram(self._adding_to_gradient(residual), residual.new_zeros(side, side, dtype=dtype))
                both = self._ranks.average(torch.cat([gram, self.gradient[None]]))
                self._gram, self.gradient = both[:-1], both[-1]
        self._diagonal, self._zeros = self._gram.diagonal().clone(), torch.zeros_like(residual)

    def _adding_to_gradient(self, residual: Tensor) -> Iterator[Tensor]:
        for block, rows in self._paired(residual):
            self.gradient.addmv_(block.T, rows)
            yield block

    def _gathered(self, rows: int) -> Tensor:
        """The whole Jacobian, of which this rank has so many `rows`."""
        first = sum(self._ranks.gather(rows)[: self._ranks.rank])
        self._own_rows = slice(first, first + rows)
        whole = self.gradient.new_zeros(self._system.rows, len(self.gradient))
        for block, place in self._paired(whole[self._own_rows]):
            place.copy_(block)
        return whole if self._ranks.count == 1 else self._ranks.average(whole).mul_(self._ranks.count)

    def _paired(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each block of this rank's Jacobian, paired with the matching rows of a vector or a matrix."""
        first = 0
        for block in self._system.blocks() if self._whole is None else [self._whole[self._own_rows]]:
            yield block, rows[first : (first := first + len(block))]
        spend(calls=20, numbers=0.6 * len(rows) * len(self.gradient))

    def transposed(self, rows: Tensor, less: Tensor | None = None) -> Tensor:
        """Jᵀr for some of this rank's rows r, or Jᵀ(r - Jv) with a vector v to take away, over all ranks."""
        total = torch.zeros_like(self.gradient)
        for block, own in self._paired(rows):
            total.addmv_(block.T, own if less is None else own.addmv(block, less, alpha=-1))
        return self._ranks.average(total)

    def factorise(self, shift: Tensor) -> Tensor:
        """Factorise JᵀJ + diag(shift) by Cholesky's method. Gives a nonzero number if it is not positive definite."""
        side, self._shift = len(self._gram), shift if self._whole is None else shift.max()
        spend(calls=150, numbers=6 * side**2, products=side**3 / 6)
        self._gram.diagonal().copy_(self._diagonal + self._shift)
        self._factor, failed = torch.linalg.cholesky_ex(self._gram)
        return failed  # type: ignore[no-any-return]

    def solve(self, right: Tensor) -> Tensor:
        """Solve (JᵀJ + D) v = right, by the last factorisation."""
        found = self._solve(right)
        if self._rounded:
            found += self._solve(right + self.transposed(self._zeros, found) - self._shift * found)
        return found

    def _solve(self, right: Tensor) -> Tensor:
        column = (right if self._whole is None else self._whole @ right)[:, None]
        found = solve_triangular(self._factor.mT, solve_triangular(self._factor, column, upper=False), upper=True)[:, 0]
        return found if self._whole is None else (right - found @ self._whole / self._ranks.count) / self._shift  # type: ignore[no-any-return]
