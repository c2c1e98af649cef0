"""Kronecker products of matrices, applied to arrays one axis at a time.

Each product works on an outer axis and leaves its result at the other end. So it is a plain matrix product, nothing is
ever transposed in memory, and after one for each axis the array (n₁, ..., n_d, columns) has become
(columns, m₁, ..., m_d). The transposed product goes back the same way.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...problem import Array

Orders = tuple[int, ...]
"""Which matrix to take on each axis. Usually that is the order of a derivative."""

# From timing products of 1e4 to 1e6 numbers on one core.
_TILE = 12  # about so many rows or columns, whichever are fewer, make the fastest tile
_LEAST_WORK = 4e5  # multiplications for each tile, below which the call costs more than the zeros that it skips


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
