"""The linear solver: the Gauss–Newton matrix JᵀJ as a band, and its Cholesky factor."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...loss import Term
from ...problem import Array
from ...problem.domain import Domain
from ...spaces.basis import Basis
from .assembly import Jacobian, System

_LEAST_DAMPING, _DAMPING_RISE, _MOST_DAMPING = 1e-14, 100, 1e6  # the least is a few dozen roundings of the diagonal
_SOLVES_PER_BAND = 100  # a factorisation costs about one iteration for each so many diagonals of the band
_DENSE_TABLES = 4  # with a global basis, the tables of its values at the points are as large as the matrix again


def band_bytes(basis: Basis, domain: Domain, directions: int) -> int:
    """About the memory that a factor would take, with so many unknowns for each basis function."""
    numbers = basis.evaluate(torch.tensor(domain.interior(512, [3]).x), ()).numbers
    bandwidth = 1 + int((numbers.amax(dim=1) - numbers.amin(dim=1)).max())
    return 8 * basis.count * bandwidth * directions**2 * (_DENSE_TABLES if len(numbers) == 1 else 1)


class Factor(NamedTuple):
    """A banded Cholesky factor."""

    lower: Array

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse of the matrix."""
        flat = scipy.linalg.cho_solve_banded((self.lower, True), right.numpy().ravel(), check_finite=False)
        return torch.from_numpy(np.asarray(flat)).view(right.shape)


class BandedCholesky:
    """Factorises a system's JᵀJ. `offsets` are the differences between the numbers of functions that overlap."""

    def __init__(self, system: System) -> None:
        self.count = system.basis.count
        used = torch.zeros(self.count, dtype=torch.bool)
        for block in system.blocks:
            for row in (block.index - block.index[:, :1]).unique(dim=0):
                used[(row[:, None] - row).abs()] = True
        self.offsets, self._slot = used.nonzero()[:, 0], used.cumsum(0) - 1
        self._bandwidth = 1 + int(self.offsets[-1])

    def bytes(self, directions: int) -> int:
        """The memory that a factor takes."""
        return 8 * self.count * self._bandwidth * directions**2

    def cost(self, directions: int) -> int:
        """About the number of iterations that take as long as a factorisation."""
        return 2 + self._bandwidth * directions // _SOLVES_PER_BAND

    def band(self, jacobians: Mapping[Term, Jacobian], weights: Mapping[Term, float]) -> Tensor:
        """The lower band of Σ weight · JᵀJ, a row here for each column there, as LAPACK wants it."""
        size, slots = next(iter(jacobians.values())).time.shape[2], len(self.offsets)
        pairs = torch.zeros(self.count * slots + 1, size * size, dtype=torch.float64)
        for term, jacobian in jacobians.items():
            for index, products in jacobian.products(weights[term]):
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

    def factorise(self, jacobians: Mapping[Term, Jacobian], weights: Mapping[Term, float]) -> Factor:
        """The factor of that matrix, with its diagonal raised by the least share that makes it definite."""
        damping = _LEAST_DAMPING
        while True:
            band = self.band(jacobians, weights)
            band[:, 0] = torch.where(band[:, 0] > 0, band[:, 0] * (1 + damping), 1.0)  # what no point sees stays put
            try:
                return Factor(scipy.linalg.cholesky_banded(band.numpy().T, True, lower=True, check_finite=False))
            except np.linalg.LinAlgError:
                if (damping := damping * _DAMPING_RISE) > _MOST_DAMPING:
                    raise
