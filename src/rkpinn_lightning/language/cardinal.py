"""Cubic B-splines on an even grid over the unit cube, in differentiable torch."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .arrays import Array

_SERIES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""The power series of the four B-splines that are not zero on a cell."""


@dataclass(frozen=True)
class Cardinal:
    """Tensor-product cubic B-splines on so many `cells` by axis. Coefficients are in a row, the last axis fastest."""

    cells: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return math.prod(cells + 3 for cells in self.cells)

    @property
    def centres(self) -> list[Array]:
        """The centres of the B-splines along each axis."""
        return [np.arange(-1, cells + 2) / cells for cells in self.cells]

    def _terms(self, places: Sequence[Tensor], taken: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
        """The number and the value of each nonzero B-spline, differentiated once along each axis in `taken`."""
        factors = []
        for axis, (cells, place) in enumerate(zip(self.cells, places, strict=True)):
            cell = (cells * place.detach().nan_to_num()).floor().clamp(0, cells - 1)
            s, order, stride = cells * place - cell, taken.count(axis), Cardinal(self.cells[axis + 1 :]).count
            rows = (np.polynomial.polynomial.polyder(_SERIES, order, axis=1) * cells**order).tolist()
            values = [reduce(lambda total, c, s=s: total * s + c, reversed(row), 0 * s) for row in rows]  # type: ignore[misc]
            factors.append([((cell.long() + k) * stride, value) for k, value in enumerate(values)])
        for term in itertools.product(*factors):
            numbers, values = map(list, zip(*term, strict=True))
            yield reduce(torch.add, numbers), reduce(torch.mul, values)

    def __call__(self, places: Sequence[Tensor], coefficients: Tensor, taken: Sequence[int] = ()) -> Tensor:
        """The spline with some coefficients (count,), at places that broadcast together."""
        terms = self._terms(places, taken)
        return reduce(torch.add, (value * coefficients.to(value.device)[number] for number, value in terms))

    def design(self, places: Sequence[Tensor], taken: Sequence[int] = (), numbers: range | None = None) -> Tensor:
        """The values (numbers, *shape) of some B-splines, by default all. A number that none has gives zero."""
        shape, numbers = torch.broadcast_shapes(*(place.shape for place in places)), numbers or range(self.count)
        table = places[0].new_zeros(len(numbers) + 2, *shape)  # with a spare row at each end
        for number, value in self._terms(places, taken):
            row = (number + 1 - numbers.start).clamp(0, len(numbers) + 1)
            table.scatter_(0, row.expand(shape)[None], value.expand(shape)[None])
        return table[1:-1]
