"""Kronecker products of matrices, applied to arrays one axis at a time.

Each product works on an outer axis and leaves its result at the other end. So it is a plain matrix product, nothing is
ever transposed in memory, and after one for each axis the array (n₁, ..., n_d, columns) has become
(columns, m₁, ..., m_d). The transposed product goes back the same way.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..language import Array
from ..work import spend

Orders = tuple[int, ...]
"""Which matrix to take on each axis. Usually that is the order of a derivative."""
Key = TypeVar("Key")

# From timing products of 1e4 to 1e6 numbers on one core.
_CALL = 2e5  # multiplications that take as long as the call for one more tile
_READING = 40  # reading an entry takes as long as multiplying so many columns by it
_NARROWEST = 8  # rows or columns, whichever are fewer, of a tile that is still multiplied at full speed


class Banded:
    """A matrix whose zeros are skipped: its rows are cut into dense tiles, each as wide as its entries reach.

    It is meant to be applied to about so many `columns` at once. The number of tiles balances the zeros that they hold
    against the calls that they take, so a small matrix is one tile.
    """

    def __init__(self, matrix: Array | csr_array, columns: float, device: torch.device) -> None:
        self.shape, self._tiles = matrix.shape, list[tuple[slice, slice, Tensor]]()
        if isinstance(matrix, np.ndarray):
            self._tiles.append((slice(None), slice(None), torch.tensor(np.ascontiguousarray(matrix), device=device)))
        else:
            balanced = math.sqrt(math.prod(self.shape) * max(columns, _READING) / _CALL)
            ends = np.linspace(0, self.shape[0], 1 + max(1, int(min(balanced, min(self.shape) / _NARROWEST))))
            for rows in itertools.starmap(slice, itertools.pairwise(ends.astype(int).tolist())):
                part = matrix[rows]
                reach = slice(int(part.indices.min()), int(part.indices.max()) + 1) if part.nnz else slice(0)
                self._tiles.append((rows, reach, torch.tensor(part[:, reach].toarray(), device=device)))
        self._entries = sum(tile.numel() for *_, tile in self._tiles)

    def _spend(self, columns: int) -> None:
        """Count a product with so many columns. A multiplication in a narrow tile costs two in a whole matrix."""
        products = columns * self._entries / (1 if self._tiles[1:] else 2)
        spend(calls=4 + 4 * len(self._tiles), numbers=1.2 * columns * sum(self.shape), products=products)

    def on_first_axis(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        """(matrix @ x)ᵀ for `x` (n, columns), added to any `total` (columns, m)."""
        self._spend(x.shape[1])
        result = x.new_empty(x.shape[1], self.shape[0]) if total is None else total
        for rows, reach, tile in self._tiles:
            result[:, rows].addmm_(x[reach].T, tile.T, beta=0 if total is None else 1)
        return result

    def transposed_on_last_axis(self, y: Tensor) -> Tensor:
        """(y @ matrix)ᵀ for `y` (columns, m)."""
        self._spend(len(y))
        result = y.new_zeros(self.shape[1], len(y))
        for rows, reach, tile in self._tiles:
            result[reach].addmm_(tile.T, y[:, rows].T)
        return result


def multiply(axes: Sequence[Mapping[Key, Banded]], arrays: Mapping[tuple[Key, ...], Tensor]) -> Tensor:
    """The sum of each of some `arrays` (n₁ ⋯ n_d, columns) times its own product of matrices: (columns, m₁ ⋯ m_d).

    As in Horner's rule, arrays are added as soon as their remaining matrices agree.
    """
    columns = next(iter(arrays.values())).shape[1]
    for matrices in axes:
        sums: dict[tuple[Key, ...], Tensor] = {}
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
