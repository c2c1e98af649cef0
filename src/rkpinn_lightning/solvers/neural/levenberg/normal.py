"""The damped normal equations, in the space of the weights or in that of the residuals, whichever is smaller."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise, starmap

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf
from torch import Tensor
from torch.linalg import solve_triangular

from ....errors import InputError
from ....networks.neural import float32_products
from ....threads import share_out
from ....work import spend
from .system import LeastSquares

_MOST_ENTRIES = 2**24  # of JᵀJ or JJᵀ, for each GB of `Ranks.room`. J, if held whole, may have four times as many
_SLACK = 1.3  # a batch can have so many times the rows that were asked of it
_NUMPY_DEVICES = ("cpu",)  # NumPy has a symmetric product, which PyTorch lacks. It took 40% less time at 1,200 weights
_TILE = 640  # columns in one of its products, unless more threads need work. Half or twice as many did as well
_STRIP = 160  # columns in one of PyTorch's; narrower strips skip more of the upper triangle, but run slower
_MOST_STRIPS = 8  # which leave an eighth of it, and keep the products large for a GPU
_LEAST_SCALE = 0.1  # of the damping, for a weight that has no effect yet. A tenth of this gained nothing


def most_rows(weights: int, room: int) -> float:
    """The most residuals whose normal equations fit in `room` GB of memory, for a network of so many weights."""
    side = math.isqrt(entries := room * _MOST_ENTRIES)
    return math.inf if weights <= side else min(side, 4 * entries // weights)


def _add_gram(block: Tensor, gram: Tensor) -> None:
    """Add the lower triangle of BᵀB to a matrix, in its type, for a block B."""
    block, strips = block.to(gram.dtype), np.clip(round(len(gram) / _STRIP), 1, _MOST_STRIPS)
    if gram.device.type in _NUMPY_DEVICES:
        b, g, threads = block.numpy(), gram.numpy(), torch.get_num_threads()
        edges = np.linspace(0, len(g), max(min(threads, strips), len(g) // _TILE) + 1).astype(int)
        tiles = combinations_with_replacement(starmap(slice, pairwise(edges)), 2)
        add = np.errstate(all="ignore")(lambda j, i: np.add(g[i, j], b[:, i].T @ b[:, j], out=g[i, j]))
        share_out(add, tiles, threads)
    else:
        for first, last in pairwise(np.linspace(0, len(gram), strips + 1).astype(int)):
            gram[first:, first:last].addmm_(block[:, first:].T, block[:, first:last])


def _scale(diagonal: Tensor) -> Tensor:
    """The scale of each weight's damping, given the diagonal of JᵀJ."""
    return ((diagonal / diagonal.mean()).nan_to_num(1) + _LEAST_SCALE**2).sqrt()


class NormalMatrix:
    """JᵀJ + D + λS over all ranks, for a system that has been linearised and a diagonal D. `gradient` is Jᵀr.

    S is the root of JᵀJ's diagonal, halfway between the dampings of Levenberg and of Marquardt. The products may
    be `rounded` to float32, at a precision as `torch.set_float32_matmul_precision` names it. Jᵀr never is.
    """

    def __init__(self, system: LeastSquares, residual: Tensor, rounded: str | None = None) -> None:
        self._system, self._ranks, self._blocks = system, system.ranks, system.blocks
        rows, weights, dtype = sum(system.rows), len(system.is_weight), torch.float32 if rounded else torch.float64
        if rows > _SLACK * (most := most_rows(weights, self._ranks.room)):
            raise InputError(f"data.points: {weights:,} weights leave memory for only {most:,} residuals. Lower it.")
        side, self.gradient = min(rows, weights), residual.new_zeros(weights)
        products = rows * weights * (side + max(_STRIP, side / _MOST_STRIPS)) / self._ranks.count  # at half speed
        spend(calls=40 * min(side / _STRIP, _MOST_STRIPS), products=products / (2 if rounded else 1))
        with float32_products(rounded or "highest"):
            self._form(residual, dtype)
        self._diagonal = self._gram.diagonal().clone()

    def _form(self, residual: Tensor, dtype: torch.dtype) -> None:
        """Form JᵀJ. The gradient shares the one pass through J and, as a last row, the one sum over the ranks."""
        both = residual.new_zeros(len(self.gradient) + 1, len(self.gradient), dtype=dtype)
        for block, rows in self._paired(residual):
            self.gradient.addmv_(block.T, rows)
            _add_gram(block, both[:-1])
        (both := both.double())[-1] = self.gradient
        both = self._ranks.average(both)
        self._gram, self.gradient, self._scale = both[:-1], both[-1], _scale(both.diagonal())

    def _paired(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each block of this rank's Jacobian, paired with the matching rows of a vector or a matrix."""
        first = 0
        for block in self._blocks():
            yield block, rows[first : (first := first + len(block))]
        spend(calls=20, numbers=0.6 * len(rows) * len(self.gradient))

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀr over all ranks, given this rank's rows of r."""
        total = torch.zeros_like(self.gradient)
        for block, own in self._paired(rows):
            total.addmv_(block.T, own)
        return self._ranks.average(total)

    def factorise(self, decay: Tensor, damping: float) -> Tensor:
        """Factorise the matrix, whose `shift` is then D + λS. Gives a nonzero number if it is not positive definite."""
        self.shift = decay + damping * self._scale
        return self._cholesky(self.shift)

    def _cholesky(self, shift: Tensor) -> Tensor:
        spend(calls=150, numbers=6 * len(self._gram) ** 2, products=len(self._gram) ** 3 / 6)
        self._gram.diagonal().copy_(self._diagonal + shift)
        if self._gram.device.type in _NUMPY_DEVICES and torch.get_num_threads() == 1:  # as ranks on a CPU often have
            upper, status = dpotrf(self._gram.numpy().T, clean=False)  # which takes a third less time
            self._factor = torch.from_numpy(upper.T)
            return torch.tensor(status)
        self._factor, failed = torch.linalg.cholesky_ex(self._gram)
        return failed  # type: ignore[no-any-return]

    def solve(self, right: Tensor) -> Tensor:
        """Solve (JᵀJ + D + λS) v = right, by the last factorisation."""
        half = solve_triangular(self._factor, right[:, None], upper=False)
        return solve_triangular(self._factor.mT, half, upper=True)[:, 0]  # type: ignore[no-any-return]


class Woodbury(NormalMatrix):
    """The matrix inverted through JS⁻¹Jᵀ, for which D is taken as a multiple of S. Every rank holds all of J."""

    def _form(self, residual: Tensor, dtype: torch.dtype) -> None:
        ranks, rows = self._ranks, sum(self._system.rows)
        self._whole, gram = residual.new_zeros(rows, len(self.gradient)), residual.new_zeros(rows, rows, dtype=dtype)
        for block, place in self._paired(own := self._whole.split(list(self._system.rows))[ranks.rank]):
            place.copy_(block)
        self._blocks = lambda: iter([own])
        ranks.average(self._whole).mul_(ranks.count)
        self._scale, self.gradient = _scale(self._whole.norm(dim=0) ** 2), self.transposed(residual)
        columns = torch.arange(len(self._scale), device=gram.device).tensor_split(ranks.count)[ranks.rank]
        for some in columns.split(_MOST_ENTRIES // rows):
            _add_gram((self._whole[:, some] / self._scale[some].sqrt()).T, gram)
        self._gram = ranks.average(gram.double())

    def factorise(self, decay: Tensor, damping: float) -> Tensor:
        self.shift = (multiple := decay.max() + damping) * self._scale
        return self._cholesky(multiple)

    def solve(self, right: Tensor) -> Tensor:
        found = super().solve(self._whole @ (right / self._scale))
        return (right - found @ self._whole / self._ranks.count) / self.shift
