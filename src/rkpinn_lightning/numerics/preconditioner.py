"""Fast diagonalisation: an approximate inverse of JᵀJ on a lattice (Lynch, Rice and Thomas, 1964).

With its coefficients replaced by their means, JᵀJ is a short sum of Kronecker products. Each axis has modes, like sines
and cosines, in which its matrices are nearly diagonal. What is left is a small matrix in time for each product of
modes, and the preconditioner is made of the inverses of those.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, Self, cast

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..language import Array
from ..work import spend
from .blocks import Lattice
from .forms import Jacobian
from .kronecker import Banded, multiply, multiply_transposed
from .system import System, joined

_LEAST_PIVOT = 1e-14  # a few dozen roundings of the diagonal
_CANCELLED = 1e-13  # a sum that is this share of its terms is zero
_DIGITS = 9  # to which two boundary conditions must agree to share their modes
_INDEPENDENT = 1e-8  # a condition with a smaller part of its own repeats the others


def families(rows: Array) -> np.ndarray:
    """A label for each state, the same for those that any chain of some `rows` (rows, nodes, states) links."""
    labels, support = np.arange(rows.shape[2]), np.abs(rows).sum(axis=1) > 0
    for row in support[support.any(axis=1)]:
        labels[np.isin(labels, labels[row])] = labels[row].min()
    return labels


class Pair(NamedTuple):
    """The orders of two derivatives along an axis. Their product is integrated, or else taken at one `end`."""

    left: int
    right: int
    end: int | None


class Mean(NamedTuple):
    """A form's JᵀJ with mean coefficients: the sum over a and b of  ∫ ∂ᵃφ ∂ᵇφ ⊗ `time`[a, b].

    `orders` is (derivatives, dim), and `time` is (derivatives, derivatives, directions, directions).
    """

    block: Lattice
    orders: np.ndarray
    time: Array

    @classmethod
    def of(cls, jacobian: Jacobian) -> Self:
        """Products of slopes are averaged, not the slopes, so that one which changes sign still counts."""
        block, (leaves, uniform, _), root = cast(Lattice, jacobian.form.block), jacobian.time, jacobian.root
        varying, samples = list(jacobian.form.varying), root.shape[1]
        spend(calls=60)
        means = root.new_ones(2 * [(1 + len(varying)) * samples])
        if varying:
            pairs = zip(block.slabs, jacobian.slopes, strict=True)
            means = torch.stack([slab.products([s[leaf] for leaf in varying], samples) for slab, s in pairs]).sum(dim=0)
            means = means / means[0, 0]
        pieces = [(d, 0, matrix) for d, matrix in uniform.items()]
        pieces += [(leaf.derivative.spatial, slope, leaves[leaf]) for slope, leaf in enumerate(varying, start=1)]
        orders = sorted({o for derivative, *_ in pieces for o in block.orders[derivative]})
        rows = root.new_zeros(len(orders), len(next(iter(leaves.values()))), 1 + len(varying), samples)
        for derivative, slope, matrix in pieces:
            for each in block.orders[derivative]:
                rows[orders.index(each), :, slope] += matrix
        flat = rows.flatten(2).flatten(0, 1)
        time = flat @ (means * (root.T @ root).repeat(1 + len(varying), 1 + len(varying))) @ flat.T
        return cls(block, np.array(orders), time.view(rows.shape[:2] * 2).transpose(1, 2).cpu().numpy())

    def pairs(self) -> Iterator[tuple[list[Pair], Array]]:
        """The terms of the sum that are not zero: what is integrated along each axis, and the matrix in time."""
        side = self.block.side
        ends = [side[1] if side and side[0] == axis else None for axis in range(self.orders.shape[1])]
        for (a, left), (b, right) in itertools.product(enumerate(self.orders.tolist()), repeat=2):
            if self.time[a, b].any():
                yield list(map(Pair, left, right, ends)), self.time[a, b]


def outer_sum(factors: Sequence[Tensor]) -> Tensor:
    """The sum over rows of the outer product of some `factors`, each (rows, its own size), flattened."""
    head = factors[0]
    for factor in factors[1:-1]:
        head = (head[:, :, None] * factor[:, None]).flatten(1)
    return (head.T @ factors[-1]).flatten()


class Condition(NamedTuple):
    """At one `end` of an axis, the derivatives along it times some `coefficients` sum to zero."""

    end: int
    coefficients: tuple[float, ...]


class Kind(NamedTuple):
    """What fixes the modes of an axis: the `order` of the equations along it, and the conditions at its ends."""

    axis: int
    order: int
    conditions: tuple[Condition, ...]


class Axes:
    """The modes of each axis of a system, and the integrals of their derivatives. Each is worked out once."""

    def __init__(self, system: System) -> None:
        self.inner, self.device = cast(Lattice, system.blocks[0]), system.device
        self.numbers = torch.tensor(self.inner.basis.numbering.ravel(), device=self.device)
        self._modes: dict[Kind, tuple[Array, Banded]] = {}
        self._table, self._diagonal = cache(self._tabulate), cache(self._integrate)

    def kinds(self, means: Sequence[Mean], directions: slice) -> tuple[Kind, ...]:
        """The kind of modes on each axis that suits some directions."""
        found, held = [], [np.einsum("abii->ab", mean.time[:, :, directions, directions]) for mean in means]
        for axis, line in enumerate(self.inner.lines):
            own, everyone, conditions = 0, 0, set()
            for mean, strength in zip(means, held, strict=True):
                along, used = mean.orders[:, axis], strength.diagonal() > 0
                if mean.block.side is None:
                    own, everyone = max(own, along[used].max(initial=0)), max(everyone, along.max())
                elif mean.block.side[0] == axis and (used := used & (along == mean.orders.sum(axis=1))).any():
                    # The condition that is nearest to the form's, as it acts on the shortest waves at that end.
                    units = line.weights[-mean.block.side[1]].sum() ** -along[used].astype(float)
                    row = np.linalg.eigh(strength[np.ix_(used, used)] * np.outer(units, units))[1][:, -1]
                    coefficients = np.zeros(1 + along[used].max())
                    coefficients[along[used]] = (row / row[np.abs(row).argmax()]).round(_DIGITS) / units
                    conditions.add(Condition(mean.block.side[1], tuple(coefficients)))
            found.append(Kind(axis, int(own or everyone), tuple(sorted(conditions))))
        return tuple(found)

    def modes(self, kind: Kind) -> tuple[Array, Banded]:
        """Orthonormal functions on an axis, as columns of coefficients, twice over.

        All but the last few meet the conditions, and their derivatives of the given order are orthogonal too.
        """
        if kind not in self._modes:
            mass, stiffness = (self._table(kind.axis, None, order, None) for order in (0, kind.order))
            spend(calls=300, products=5 * mass.shape[1] ** 2 * (len(mass) + 4 * mass.shape[1]))
            modes = scipy.linalg.solve_triangular(np.linalg.cholesky(mass.T @ mass).T, np.eye(mass.shape[1]))
            free = len(modes)
            if kind.conditions:
                at_an_end = partial(self._table, kind.axis)
                rows = [sum(c * at_an_end(end, k, None) for k, c in enumerate(cs)) for end, cs in kind.conditions]
                held = np.vstack(rows) @ modes
                _, strengths, turn = np.linalg.svd(held / np.linalg.norm(held, axis=1, keepdims=True))
                modes, free = modes @ turn[::-1].T, free - int((strengths > _INDEPENDENT).sum())
            if kind.order and free:  # by singular values, since graded cells put the eigenvalues beyond float64
                turn = np.linalg.svd(np.linalg.qr(stiffness @ modes[:, :free], mode="r"))[2]
                modes[:, :free] = modes[:, :free] @ turn.T
            self._modes[kind] = modes, Banded(modes.T, 0, self.device)
        return self._modes[kind]

    def _tabulate(self, axis: int, end: int | None, order: int, kind: Kind | None) -> Array:
        """A derivative of some modes, or of the basis's own functions, times the roots of the quadrature weights."""
        x, weights = self.inner.lines[axis] if end is None else (self.inner.domain.bounds[axis, end], np.ones(1))
        table = np.sqrt(weights.reshape(-1, 1)) * self.inner.basis.dense(axis, np.ravel(x), order)
        if kind is None:
            return table
        # A derivative that vanishes must do so exactly, or its round-off would pass for a weak hold on the mode.
        values, terms = table @ self.modes(kind)[0], np.abs(table).max(axis=0) * np.abs(self.modes(kind)[0].T)
        return np.asarray(values * (np.abs(values).max(axis=0) > _CANCELLED * terms.max(axis=1)))

    def _integrate(self, axis: int, pair: Pair, left: Kind | None, right: Kind | None) -> Array:
        """A pair's integral for each mode with its counterpart."""
        tables = self._table(axis, pair.end, pair.left, left), self._table(axis, pair.end, pair.right, right)
        return np.asarray(np.einsum("pj,pj->j", *tables))

    def _sum(self, terms: Sequence[tuple[list[Pair], Array]], *kinds: Sequence[Kind | None]) -> Tensor:
        """The sum of each term's array, flattened, times the outer product of its integrals."""
        spend(calls=20 + 5 * len(terms))
        rows = [[a.ravel(), *map(self._diagonal, itertools.count(), pairs, *kinds)] for pairs, a in terms]
        return outer_sum([torch.from_numpy(np.array(factor)).to(self.device) for factor in zip(*rows, strict=True)])

    def diagonal(self, mean: Mean) -> Tensor:
        """The diagonal of a form's mean JᵀJ in the basis itself, summed over the directions: (basis functions,)."""
        terms, own = [(pairs, time.trace()) for pairs, time in mean.pairs()], [None] * len(self.inner.lines)
        diagonal = torch.zeros(len(self.numbers), dtype=torch.float64, device=self.device)
        return diagonal.index_copy_(0, self.numbers, self._sum(terms, own, own)) if terms else diagonal

    def blocks(self, means: Sequence[Mean], *sides: tuple[slice, tuple[Kind, ...]]) -> Tensor:
        """The mean JᵀJ between each mode and itself, for two runs of directions: (rows, columns, modes)."""
        (rows, left), (columns, right) = sides
        terms = [(pairs, time[rows, columns]) for mean in means for pairs, time in mean.pairs()]
        return self._sum(terms, left, right).view(*terms[0][1].shape, -1)


class FastDiagonalisation:
    """The preconditioner, for changes along `directions` (directions, nodes, states).

    The modes, and the `weights` of the terms, are those of the `jacobians` that it is made with. States that no
    direction ties together have modes of their own, since their boundary conditions may differ.
    """

    def __init__(self, system: System, axes: Axes, jacobians: Sequence[Jacobian], directions: Tensor) -> None:
        self._axes, self._moves, rows = axes, directions.flatten(1), directions.cpu().numpy()
        means = [Mean.of(jacobian.along(self._moves)) for jacobian in jacobians]
        self.weights = system.weights(zip((j.form for j in jacobians), map(axes.diagonal, means), strict=True))
        means = [m._replace(time=m.time * self.weights[j.form.term]) for m, j in zip(means, jacobians, strict=True)]
        runs = _runs(families(rows)[np.abs(rows).sum(axis=1).argmax(axis=1)])
        kinds = [axes.kinds(means, run) for run in runs for _ in range(run.start, run.stop)]
        self._runs = [(run, kinds[run.start]) for run in _runs(kinds)]
        self._modes = [(run, [{0: axes.modes(kind)[1]} for kind in each]) for run, each in self._runs]
        self._inverses = self._inverted(means)
        self.bytes = self._inverses.nbytes

    def _inverted(self, means: Sequence[Mean]) -> Tensor:
        rows = [joined([self._axes.blocks(means, a, b) for b in self._runs], dim=1) for a in self._runs]
        return _invert(joined(rows, dim=0))

    def refresh(self, jacobians: Sequence[Jacobian]) -> None:
        """Take other mean coefficients, in the same modes."""
        self._inverses = self._inverted([Mean.of(j.along(self._moves, self.weights[j.form.term])) for j in jacobians])

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse to a gradient (basis functions, directions): into the modes, mode by mode, and back."""
        table, plain = right.index_select(0, self._axes.numbers), (0,) * len(self._axes.inner.lines)
        moments = joined([multiply(modes, {plain: table[:, run]}) for run, modes in self._modes], dim=0)
        spend(calls=3 * len(moments), numbers=2 * self._inverses.numel())
        x = self._inverses[0] * moments[0]
        for inverses, row in zip(self._inverses[1:], moments[1:], strict=True):
            x.addcmul_(inverses, row)
        table = joined([multiply_transposed(modes, x[run], [plain])[plain] for run, modes in self._modes], dim=1)
        return torch.empty_like(table).index_copy_(0, self._axes.numbers, table)


def _runs(labels: Iterable[object]) -> list[slice]:
    """The stretches over which a label stays the same."""
    ends = itertools.accumulate((len(list(run)) for _, run in itertools.groupby(labels)), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _invert(matrices: Tensor) -> Tensor:
    """Invert many small semidefinite `matrices` (n, n, count) at once, in place, by the sweep operator.

    A direction that nothing holds, such as a constant in a pressure, is left out.
    """
    spend(calls=15 * len(matrices), numbers=(len(matrices) + 4) * matrices.numel() * 2)
    least = _LEAST_PIVOT * matrices.diagonal().T
    for k in range(len(matrices)):
        row = matrices[k].clone()
        reciprocal = torch.where(row[k] > least[k], row[k], math.inf).reciprocal_()
        scaled = row * reciprocal
        matrices.addcmul_(row[:, None], scaled, value=-1)
        scaled[k] = -reciprocal
        matrices[k] = matrices[:, k] = scaled
    return matrices.neg_()
