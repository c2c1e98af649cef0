"""Kronecker products of matrices, applied to arrays one axis at a time.

Each product works on an outer axis and leaves its result at the other end. So it is a plain matrix product, nothing is
ever transposed in memory, and after one for each axis the array (n₁, ..., n_d, columns) has become
(columns, m₁, ..., m_d). The transposed product goes back the same way.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problem import Array

Orders = tuple[int, ...]
"""Which matrix to take on each axis. Usually that is the order of a derivative."""

# From timing products of 1e4 to 1e6 numbers on one core.
_TILE = 12  # about so many rows or columns, whichever are fewer, make the fastest tile
_LEAST_WORK = 4e5  # multiplications for each tile, below which the call costs more than the zeros that it skips
_SAME = 1e-12  # numbers that differ by this share differ by round-off


class Banded:
    """A matrix whose zeros are skipped: it is cut into dense tiles along its diagonal.

    It is meant to be applied to about so many `columns` at once.
    """

    def __init__(self, matrix: Array, columns: float, device: torch.device) -> None:
        self.shape = matrix.shape
        tiles = 1 if matrix.all() else max(1, min(min(self.shape) // _TILE, int(matrix.size * columns / _LEAST_WORK)))
        self._tiles, self._transposed = (_cut(m, tiles, device) for m in (matrix, matrix.T))

    def on_first_axis(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        """(matrix @ x)ᵀ for `x` (n, columns), added to any `total` (columns, m)."""
        if len(self._tiles) == 1 and self._tiles[0][2].shape[1] == len(x):
            return x.T @ self._tiles[0][2].T if total is None else total.addmm_(x.T, self._tiles[0][2].T)
        result = x.new_empty(x.shape[1], self.shape[0]) if total is None else total
        for rows, used, tile in self._tiles:
            result[:, rows].addmm_(x[used].T, tile.T, beta=total is not None)
        return result

    def transposed_on_last_axis(self, y: Tensor) -> Tensor:
        """(y @ matrix)ᵀ for `y` (columns, m)."""
        if len(self._transposed) == 1 and self._transposed[0][2].shape[1] == y.shape[1]:
            return self._transposed[0][2] @ y.T
        result = y.new_empty(self.shape[1], len(y))
        for rows, used, tile in self._transposed:
            torch.mm(tile, y[:, used].T, out=result[rows])
        return result


def _cut(matrix: Array, count: int, device: torch.device) -> list[tuple[slice, slice, Tensor]]:
    """Runs of rows, each with the columns that it uses and its entries there."""
    tiles = []
    for run in np.array_split(np.arange(len(matrix)), count):
        rows = slice(run[0], run[-1] + 1)
        alive = np.flatnonzero(matrix[rows].any(axis=0))
        used = slice(alive[0], alive[-1] + 1) if len(alive) and count > 1 else slice(None)
        tiles.append((rows, used, torch.tensor(np.ascontiguousarray(matrix[rows, used]), device=device)))
    return tiles


def multiply(axes: Sequence[Mapping[int, Banded]], arrays: Mapping[Orders, Tensor]) -> Tensor:
    """The sum of each of some `arrays` (n₁ ⋯ n_d, columns) times its own product of matrices: (columns, m₁ ⋯ m_d).

    As in Horner's rule, arrays are added as soon as their remaining matrices agree.
    """
    columns = next(iter(arrays.values())).shape[1]
    for matrices in axes:
        sums: dict[Orders, Tensor] = {}
        for orders, array in arrays.items():
            matrix, rest = matrices[orders[0]], orders[1:]
            sums[rest] = matrix.on_first_axis(array.reshape(matrix.shape[1], -1), sums.get(rest))
        arrays = sums
    return arrays[()].view(columns, -1)


def multiply_transposed(
    axes: Sequence[Mapping[int, Banded]], array: Tensor, wanted: Collection[Orders]
) -> dict[Orders, Tensor]:
    """One `array` (columns, m₁ ⋯ m_d) times the transpose of each `wanted` product: (n₁ ⋯ n_d, columns)."""
    arrays: dict[Orders, Tensor] = {(): array}
    for axis, matrices in reversed(list(enumerate(axes))):
        arrays = {
            orders: matrix.transposed_on_last_axis(arrays[orders[1:]].reshape(-1, matrix.shape[0]))
            for orders in dict.fromkeys(whole[axis:] for whole in wanted)
            for matrix in [matrices[orders[0]]]
        }
    return {orders: result.view(-1, len(array)) for orders, result in arrays.items()}


Factors = tuple[tuple[int, Hashable], ...]
"""A Kronecker product, as the axis and the name of each of its matrices that is not the identity."""


class KroneckerSum:
    """A sum of terms  left ∘ T ∘ right,  applied to arrays (directions, n₁ ⋯ n_d) of some `shape`.

    `terms` gives the small matrix T for each pair of Kronecker products, and `matrix` looks up their dense factors.
    Each product is applied once, however many terms it is in.
    """

    def __init__(
        self,
        terms: Mapping[tuple[Factors, Factors], Array],
        matrix: Callable[[int, Any], Array],
        shape: Sequence[int],
        device: torch.device,
    ) -> None:
        lefts, rights = (list(dict.fromkeys(keys)) for keys in zip(*terms, strict=True))
        size = len(next(iter(terms.values())))
        table = np.zeros((len(lefts), size, len(rights), size))
        for (left, right), small in terms.items():
            table[lefts.index(left), :, rights.index(right)] = small
        sides = []
        for keys in (lefts, rights):
            products, kept = _merged([{axis: matrix(axis, name) for axis, name in key} for key in keys], table)
            sides.append([{a: torch.tensor(m, device=device) for a, m in product.items()} for product in products])
            table = table[kept].transpose(2, 3, 0, 1)
        (self._lefts, self._rights), self._shape = sides, shape
        self._mixing = torch.tensor(table.reshape(len(self._lefts) * size, -1), device=device)

    @property
    def bytes(self) -> int:
        """The memory that it takes."""
        return sum(matrix.nbytes for product in self._lefts + self._rights for matrix in product.values())

    def _apply(self, product: Mapping[int, Tensor], x: Tensor) -> Tensor:
        for axis, matrix in product.items():
            after = math.prod(self._shape[axis + 1 :])
            x = (matrix @ x.view(-1, len(matrix), after) if after > 1 else x.view(-1, len(matrix)) @ matrix.T).view_as(x)
        return x

    def __call__(self, x: Tensor) -> Tensor:
        mixed = (self._mixing @ torch.cat([self._apply(right, x) for right in self._rights])).split(len(x))
        return reduce(Tensor.add_, map(self._apply, self._lefts, mixed))


def _merged(products: list[dict[int, Array]], table: Array) -> tuple[list[dict[int, Array]], list[int]]:
    """Add up matrices on one axis whose rows of a `table` are proportional. Gives what is left, and its rows."""
    kept: list[int] = []
    for k, (product, row) in enumerate(zip(products, table, strict=True)):
        for other in (other for other in kept if len(product) == 1 and product.keys() == products[other].keys()):
            ratio, (axis,) = np.vdot(row, table[other]) / np.vdot(table[other], table[other]), product
            if (np.abs(row - ratio * table[other]) <= _SAME * (np.abs(row) + _SAME**0.25 * np.abs(row).max())).all():
                products[other] = {axis: products[other][axis] + ratio * product[axis]}
                break
        else:
            kept.append(k)
    return [products[k] for k in kept], kept
