"""Inverses of the Jacobian of a weak form: a sparse LU factor, and fast diagonalisation, which is approximate."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import count, product

import numpy as np
import scipy.linalg
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from ...language import ONE, Array
from ...work import check_work, spend
from ..blocks import Lattice
from ..inverses import Inverses
from ..kronecker import Banded, Orders, multiply, multiply_transposed
from ..preconditioner import outer_sum
from ..system import Interval
from .system import Piece, WeakSystem

_PIVOT = 0.01  # of its column's largest entry: a pivot so large stays on the diagonal, as is usual, to limit the fill


class SparseFactor:
    """SuperLU's factor of a `matrix` within any `subspace`. Each row and column is scaled to a largest entry of 1."""

    inexactness: float | None = None

    def __init__(self, matrix: sparse.csr_array, subspace: sparse.csr_array | None) -> None:
        self._subspace, matrix = subspace, (matrix if subspace is None else subspace.T @ matrix @ subspace).tocsc()
        columns, rows = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr)), matrix.indices
        self._scales = np.zeros((2, matrix.shape[0]))
        for scales, places in zip(self._scales, (rows, columns), strict=True):
            np.maximum.at(scales, places, np.abs(matrix.data))
            matrix.data /= scales[places]
        check_work()
        try:
            self._factor = splu(matrix, "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True})
        except RuntimeError:
            raise np.linalg.LinAlgError("the Jacobian is singular") from None
        entries = self._factor.nnz
        self.bytes = 10 * entries
        spend(calls=200, numbers=30 * (matrix.nnz + entries), products=2 * entries**2 / matrix.shape[0])

    def solve_each(self, rights: Array, transposed: bool = False) -> Array:
        """Apply the inverse, or its transpose, to some columns."""
        spend(calls=20, numbers=rights.shape[1] * self.bytes / 8)
        first, last = self._scales[:: -1 if transposed else 1, :, None]
        rights = rights if self._subspace is None else self._subspace.T @ rights
        x = self._factor.solve(rights / first, "T" if transposed else "N") / last
        return np.asarray(x if self._subspace is None else self._subspace @ x)

    def solve(self, right: Tensor) -> Tensor:
        """The change (basis functions, directions) that makes a residual."""
        return torch.from_numpy(self.solve_each(right.cpu().numpy().reshape(-1, 1))).view(right.shape).to(right.device)


class Diagonalised:
    """The inverse of the Jacobian with mean coefficients, one axis at a time (Lynch, Rice and Thomas, 1964).

    Equations with essential conditions on the same sides share their modes, and are coupled mode by mode. The essential
    conditions have modes of their own. What all that leaves out is left to the iteration.
    """

    inexactness: float | None = None

    def __init__(self, inverses: "WeakInverses", pieces: Sequence[Piece], moves: Array) -> None:
        weak, groups = inverses.weak, dict[frozenset[tuple[int, int] | None], list[int]]()
        self._numbers, self._parts = torch.tensor(weak.basis.numbering.ravel(), device=weak.system.device), []
        for rows in weak.rows.values():
            sides = frozenset(p.slab.side for p in pieces if p.tested.essential and p.tested.rows == rows)
            groups.setdefault(sides, []).extend(range(rows.start, rows.stop))
        for (sides, own), essential in product(groups.items(), (False, True)):
            ends = [tuple(end for end in (0, 1) if (axis, end) in sides) for axis in range(len(weak.basis.knots))]
            factors = []
            for (_, test, rows, _, kind), slab, trial, slope, time in pieces:
                if kind == essential and rows.start in own:
                    small, means = np.zeros((len(moves), len(moves))), [_mean(slab, each) for each in slope]
                    small[rows] = np.tensordot(means, time, 1) @ moves.T
                    along = map(partial(inverses.diagonal, slab, kind), count(), ends, slab.pairs(test, trial))
                    factors.append([small[np.ix_(own, own)].ravel(), *along])
            if factors:
                sums = outer_sum([weak.system.sizes.new_tensor(np.array(each)) for each in zip(*factors, strict=True)])
                spend(calls=20 * len(factors), numbers=(10 + len(own)) * sums.numel())
                inverse = torch.linalg.inv_ex(sums.view(len(own), len(own), -1).permute(2, 0, 1)).inverse
                modes = [{0: inverses.modes(axis, each, essential)[1]} for axis, each in enumerate(ends)]
                mask, choice = (weak.held[:, own] == essential)[self._numbers], torch.eye(len(moves))[own].to(sums)
                self._parts.append((choice, mask, modes, inverse.nan_to_num(0, 0, 0).permute(2, 1, 0).contiguous()))
        self.bytes = sum(part[-1].nbytes for part in self._parts)

    def solve(self, right: Tensor) -> Tensor:
        """The change (basis functions, directions) that about makes a residual."""
        table, total = right.index_select(0, self._numbers), torch.zeros_like(right)
        for choice, mask, modes, inverse in self._parts:  # a product chooses columns faster than an index does
            spend(calls=12 + len(choice), numbers=6 * mask.numel() + inverse.numel())
            if (some := (table @ choice.T).mul_(mask)).count_nonzero():
                plain = (0,) * len(modes)
                solved = sum(column * row for column, row in zip(inverse, multiply(modes, {plain: some}), strict=True))
                total.addmm_(multiply_transposed(modes, solved, [plain])[plain], choice)  # type: ignore[arg-type]
        return torch.empty_like(total).index_copy_(0, self._numbers, total)


def _mean(slab: Lattice, values: Array) -> float:
    """The mean of values that broadcast to a lattice's shape."""
    for line in slab.lines:
        values = values[0] if len(values) == 1 else np.tensordot(line.weights.ravel() / line.weights.sum(), values, 1)
    return float(values)


class WeakInverses(Inverses[SparseFactor, Diagonalised]):
    """The factors and the preconditioners of a `weak` system."""

    fill = 1.6  # SuperLU takes about the memory and the time of a Cholesky factor with so many times the directions

    def __init__(self, weak: WeakSystem) -> None:
        super().__init__(weak.system)
        self.weak, self.modes, self.diagonal = weak, cache(self._find_modes), cache(self._integrate)
        self._whole: tuple[float, sparse.csr_array] | None = None

    @property
    def can_diagonalise(self) -> bool:
        """Whether every state has the whole basis, and every essential condition a whole side."""
        whole = all(each.part.test is ONE for each in self.weak.form.integrands if each.essential)
        return whole and len(self.weak.basis.knots) > 1 and self.weak.subspace is None

    def _new_factor(self, interval: Interval, start: float, c: Tensor) -> SparseFactor:
        moves = interval.directions.flatten(1).cpu().numpy()
        return SparseFactor(self.weak.matrix(c, start, interval.size, moves), self.weak.subspace)

    def whole_matrix(self, interval: Interval, c: Tensor) -> sparse.csr_array:
        """The Jacobian by all the coefficients. It is kept while it does not change."""
        if not (self.system.constant_jacobian and self._whole and self._whole[0] == interval.size):
            self._whole = interval.size, self.weak.matrix(c, interval.start, interval.size, np.eye(c[0].numel()))
        return self._whole[1]

    def _new_modal(self, interval: Interval, start: float, c: Tensor) -> Diagonalised:
        pieces = list(self.weak.pieces(c, start, interval.size))
        return Diagonalised(self, pieces, interval.directions.flatten(1).cpu().numpy())

    def _find_modes(self, axis: int, ends: tuple[int, ...], essential: bool) -> tuple[Array, Banded]:
        """Orthonormal functions on an axis, as columns of coefficients, twice over.

        They vanish at some `ends` and have orthogonal slopes. For the `essential` conditions they span the whole basis,
        and all but one for each end vanish there.
        """
        (x, weights), held = self.weak.lines[axis], [-end for end in ends]
        mass, slopes = (np.sqrt(weights.reshape(-1, 1)) * self.weak.basis.dense(axis, x.ravel(), k) for k in (0, 1))
        spend(calls=300, products=5 * mass.shape[1] ** 2 * (len(mass) + 4 * mass.shape[1]))
        modes = np.delete(np.eye(mass.shape[1]), [] if essential else held, axis=1)
        modes = scipy.linalg.solve_triangular(np.linalg.qr(mass @ modes, mode="r"), modes.T, trans="T").T
        if held or not essential:  # by singular values, since graded cells put the eigenvalues beyond float64
            modes = modes @ np.linalg.svd(modes[held] if essential else np.linalg.qr(slopes @ modes, mode="r"))[2].T
        modes[held, len(held) if essential else 0 :] = 0
        return modes, Banded(modes.T, 0, self.system.device)

    def _integrate(self, slab: Lattice, essential: bool, axis: int, ends: tuple[int, ...], orders: Orders) -> Array:
        """The integral along one axis of a slab, for each mode, of the product of two of its derivatives."""
        modes = self.modes(axis, ends, essential)[0][slab.positions[axis]]
        left, right = (slab.tables[axis][order] @ modes for order in orders)
        return np.asarray(slab.lines[axis].weights.ravel() @ (left * right))
