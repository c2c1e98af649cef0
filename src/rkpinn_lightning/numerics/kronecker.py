"""Kronecker products of matrices, applied to arrays one axis at a time.

Each product works on an outer axis and leaves its result at the other end. So it is a plain matrix product, nothing is
ever transposed in memory, and after one for each axis the array (n₁, ..., n_d, columns) has become
(columns, m₁, ..., m_d). The transposed product goes back the same way.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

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
_TILE = 4  # so many rows or columns, whichever are fewer, make the fastest tile
_LEAST_WORK = 1e6  # multiplications in a dense product, below which tiles cost more than the zeros that they skip
_READING = 40  # reading an entry takes as long as multiplying so many columns by it
_MOST_STRETCHES = 16  # with more, the calls cost more than wide tiles do
_MOST_PADDING = 16  # entries of the tiles for each of a large matrix. With more, each row is a tile of its own


class Tiles(NamedTuple):
    """Equal `tiles` (count, height, width) down some `rows`, each a `step` further along the `columns`."""

    rows: slice
    columns: slice | Tensor
    step: int
    tiles: Tensor


class Banded:
    """A matrix whose zeros are skipped: it is cut into dense tiles along its diagonal, which are applied in batches.

    It is meant to be applied to about so many `columns` at once.
    """

    def __init__(self, matrix: Array | csr_array, columns: float, device: torch.device) -> None:
        self.shape, self._dense, size = matrix.shape, None, math.prod(matrix.shape)
        if isinstance(matrix, np.ndarray):
            self._dense = torch.tensor(np.ascontiguousarray(matrix), device=device)
        elif size * max(columns, _READING) < _LEAST_WORK or matrix.nnz > size / 3:
            self._dense = torch.tensor(matrix.toarray("C"), device=device)
        else:
            self._sparse, self._device = matrix, device

    @cached_property
    def _tiles(self) -> list[Tiles]:
        return _cut(self._sparse.sorted_indices(), self._device)

    @cached_property
    def _transposed(self) -> list[Tiles]:
        return _cut(self._sparse.T.tocsr(), self._device)

    def _spend(self, columns: int, runs: Sequence[Tiles] = ()) -> None:
        """Count a product with so many columns. A multiplication in a small tile costs four in a dense matrix."""
        entries = 2 * sum(run.tiles.numel() for run in runs) if runs else math.prod(self.shape) / 2
        spend(calls=8 + 10 * len(runs), numbers=1.2 * columns * sum(self.shape), products=columns * entries)

    def on_first_axis(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        """(matrix @ x)ᵀ for `x` (n, columns), added to any `total` (columns, m)."""
        self._spend(x.shape[1], self._tiles if self._dense is None else ())
        if self._dense is not None:
            return x.T @ self._dense.T if total is None else total.addmm_(x.T, self._dense.T)
        result = x.new_empty(x.shape[1], self.shape[0]) if total is None else total
        for rows, columns, step, tiles in self._tiles:
            windows, flat = x[columns].unfold(0, tiles.shape[2], step), tiles.shape[1] < tiles.shape[2]
            product = (torch.bmm(tiles, windows.mT).mT if flat else torch.bmm(windows, tiles.mT)).transpose(0, 1)
            (Tensor.copy_ if total is None else Tensor.add_)(result[:, rows].view(product.shape), product)
        return result

    def transposed_on_last_axis(self, y: Tensor) -> Tensor:
        """(y @ matrix)ᵀ for `y` (columns, m)."""
        self._spend(len(y), self._transposed if self._dense is None else ())
        if self._dense is not None:
            return self._dense.T @ y.T
        result = y.new_empty(self.shape[1], len(y))
        for rows, columns, step, tiles in self._transposed:
            windows = y[:, columns].unfold(1, tiles.shape[2], step).permute(1, 2, 0)
            torch.bmm(tiles, windows, out=result[rows].view(*tiles.shape[:2], -1))
        return result


def _cut(matrix: csr_array, device: torch.device) -> list[Tiles]:
    """Tiles for each stretch of rows whose band runs straight. It jumps at a repeated knot."""
    jumps = np.diff(matrix.indices[matrix.indptr[:-1]].astype(int))
    usual = np.median(np.append(jumps[jumps > 0], 1).astype(float))
    ends = [0, *1 + np.flatnonzero(jumps > usual + 0.5), matrix.shape[0]]
    if not 2 < len(ends) <= _MOST_STRETCHES:
        return _cut_straight(matrix, device)
    return [
        run._replace(rows=slice(low + run.rows.start, low + run.rows.stop))
        for low, high in itertools.pairwise(ends)
        for run in _cut_straight(matrix[low:high], device)
    ]


def _cut_straight(matrix: csr_array, device: torch.device) -> list[Tiles]:
    """As many equal tiles as fit inside the matrix, and one each for the rows above and below them."""
    (count, length), ends = matrix.shape, matrix.indptr
    first, last = matrix.indices[ends[:-1]].astype(int), matrix.indices[ends[1:] - 1].astype(int) + 1
    row_of = np.repeat(np.arange(count), np.diff(ends))
    height = _TILE * max(1, int(np.median(np.unique(first, return_counts=True)[1])))
    whole = count // height
    first_of, last_of = (ends[: whole * height].reshape(whole, height) for ends in (first, last))
    step = max(1, int(np.diff(first_of.min(axis=1)).max(initial=1)))
    starts = step * np.arange(whole)
    starts += (first_of.min(axis=1) - starts).min(initial=0)
    width = (last_of.max(axis=1) - starts).max(initial=1)
    inside = np.flatnonzero((starts >= 0) & (starts + width <= length))
    top, bottom = height * (inside[[0, -1]] + [0, 1]) if len(inside) else (0, 0)

    def run(low: int, high: int, height: int, start: int, width: int) -> Tiles:
        entries, tiles = slice(ends[low], ends[high]), np.zeros((high - low, width))
        rows, columns = row_of[entries] - low, matrix.indices[entries] - start
        tiles[rows, columns - step * (rows // height)] = matrix.data[entries]
        used = slice(start, start + step * (len(tiles) // height - 1) + width)
        return Tiles(slice(low, high), used, step, torch.tensor(tiles, device=device).view(-1, height, width))

    runs = [(top, bottom, height, starts[inside[0]], width)] if len(inside) else []
    for low, high in ((low, high) for low, high in ((0, top), (bottom, count)) if high > low):
        runs.append((low, high, high - low, start := first[low:high].min(), last[low:high].max() - start))
    if sum((high - low) * width for low, high, *_, width in runs) <= max(_MOST_PADDING * matrix.nnz, _LEAST_WORK):
        return [run(*each) for each in runs]
    # Many repeated knots have bent the band, so each row gathers its own columns.
    columns, tiles = np.zeros((count, width := np.diff(ends).max()), dtype=int), np.zeros((count, 1, width))
    places = np.arange(matrix.nnz) - ends[row_of]
    columns[row_of, places], tiles[row_of, 0, places] = matrix.indices, matrix.data
    gathered = torch.tensor(columns.ravel(), device=device)
    return [Tiles(slice(0, count), gathered, width, torch.tensor(tiles, device=device))]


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
