"""Quadrature points with the basis functions there: the maps from coefficients to values, and back."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array
from torch import Tensor

from ..geometry import Domain, lattice
from ..language import Array, Points, algebra
from ..language.algebra import VALUE, Constant, Derivative, Expr
from ..loss import INITIAL, Region
from ..spaces.basis import Basis, Design
from ..spaces.splines import Splines
from ..work import check_work, spend
from .kronecker import Banded, Key, Orders, multiply, multiply_transposed

CPU = torch.device("cpu")
_ROUND_OFF = 1e-11
_SLAB_POINTS = 2**17  # by timing: the arrays of a slab then stay in a core's cache, and their memory is reused
_CHUNK_POINTS = 2**14  # at which a basis is evaluated between two checks of the budget: about 0.1 s in 3-D
_ROUGH_FACE = 16  # points along a cell of an edge with rough data, or half that on a face, where they are cheap
_USUAL_COLUMNS = 4  # about the number of times in an interval at which a residual is taken


class Block(ABC):
    """Some of a region's points, as an array of `shape`, and the basis functions with the numbers `index`.

    Attributes:
        geometry: The coordinates, and any normals that vary, in shapes that broadcast to (1, *shape).
        constants: The normals that do not.
        points: All the points, in a row.
        weights: The quadrature weights (*shape).
        centres: The places (cells, dim) that stand for the parts of an integral.
    """

    domain: Domain
    region: Region
    shape: tuple[int, ...]
    index: Tensor
    geometry: dict[Expr, Tensor]
    constants: dict[Expr, Constant]
    points: Points
    weights: Tensor
    centres: Tensor

    @property
    def slabs(self) -> Sequence[Block]:
        """The parts in which to work through it."""
        return [self]

    @property
    @abstractmethod
    def scattered(self) -> Scattered:
        """The points in groups, from which a matrix can be assembled."""

    @abstractmethod
    def in_groups(self, values: Tensor) -> Tensor:
        """Values that broadcast to (columns, *shape), as (columns, groups, points)."""

    @abstractmethod
    def values(self, coefficients: Mapping[Derivative, Tensor]) -> Tensor:
        """A sum of derivatives (columns, *shape), each of the function with its own coefficients (index, columns)."""

    @abstractmethod
    def moments(self, values: Tensor, derivatives: Collection[Derivative]) -> dict[Derivative, Tensor]:
        """The integrals (index, columns) of `values` (columns, *shape) times each derivative of the basis functions."""

    @abstractmethod
    def integrals(self, values: Tensor) -> Tensor:
        """The integral of `values` (*shape) around each of the `centres`."""

    @abstractmethod
    def mean_squares(self, c: Tensor) -> Tensor:
        """The mean square of each function whose coefficients are a column of `c` (basis functions, columns)."""

    def averaged(self, values: Tensor) -> Tensor:
        """Values (columns, *shape), each replaced by the weighted mean of those that its region averages it with."""
        return values

    def take(self, c: Tensor) -> Tensor:
        """This block's rows of `c` (basis functions, columns)."""
        return c.index_select(0, self.index)


def make_blocks(domain: Domain, region: Region, basis: Basis, device: torch.device = CPU) -> list[Block]:
    """A basis's quadrature on a region. The initial data may be rough, so they get a fine one."""
    fine = region.name == INITIAL
    device = device if has_lattice(domain, basis) else CPU
    if region.integral:
        return [Scattered(domain, region, basis, *basis.integration(domain, region.integral))]
    if not (isinstance(basis, Splines) and domain.is_box) or basis.balanced or (region.faces and domain.dim == 1):
        return [Scattered(domain, region, basis, *basis.quadrature(domain, region.faces, fine))]
    rules = make_lines(domain, region, basis)
    if not region.faces:
        return [Lattice(domain, region, basis, rules, None, device)]
    blocks: list[Block] = []
    for face in region.faces:
        assert face.side
        axis, end = face.side
        across = Line.at(domain.bounds[axis, end])
        blocks.append(Lattice(domain, region, basis, [*rules[:axis], across, *rules[axis + 1 :]], (axis, end), device))
    return blocks


def make_lines(domain: Domain, region: Region, basis: Splines) -> list[Line]:
    """The rule along each axis for a region of a box."""
    rough = any(algebra.may_be_rough(expr) for term in region.terms for expr, _ in term.parts)
    least = _ROUGH_FACE // (domain.dim - 1) if region.faces else 2
    fine = region.name == INITIAL
    rules = [basis.rule(axis, fine, least if rough else 0) for axis in range(domain.dim)]
    return [Line(x, weights * (1 if fine else basis.axis_weights(axis, x))) for axis, (x, weights) in enumerate(rules)]


def has_lattice(domain: Domain, basis: Basis) -> bool:
    """Whether a solve can go one axis at a time. With a single axis that gains nothing, since a band is then narrow."""
    return isinstance(basis, Splines) and domain.is_box and domain.dim > 1 and not basis.balanced


def _evaluate_in_chunks(basis: Basis, x: Tensor, derivatives: Collection[Derivative]) -> Design:
    """A basis at some points, by parts that are small enough for a budget to stop the work soon."""
    numbers, values = [], dict[Derivative, Tensor]()
    for first in range(0, len(x), _CHUNK_POINTS):
        check_work()
        design = basis.evaluate(x[(rows := slice(first, first + _CHUNK_POINTS))], derivatives)
        spend(calls=700, numbers=15 * sum(part.numel() for part in design.values.values()))
        values = values or {d: v.new_empty(len(x), v.shape[1]) for d, v in design.values.items()}
        for derivative, part in design.values.items():
            values[derivative][rows] = part
        numbers.append(design.numbers)
    return Design(torch.cat(numbers) if len(numbers[0]) > 1 else numbers[0], values)


class Scattered(Block):
    """Any points, in groups of `size` that each see the same few basis functions. It stays on the CPU.

    `numbers` is (groups, local), and each of `design` is (groups, points, local). On an interface, the functions of a
    group are those of both sides.
    """

    def __init__(self, domain: Domain, region: Region, basis: Basis, points: Points, size: int) -> None:
        self.domain, self.region, self.points, self.constants = domain, region, points, {}
        self.shape, self.centres = (len(points.x) // size, size), torch.from_numpy(points.x)
        x, self.weights = torch.tensor(points.x), torch.tensor(points.weights).view(self.shape)
        numbers, values = _evaluate_in_chunks(basis, x, region.derivatives | {VALUE})
        if region.faces:  # a condition that the basis meets by itself leaves round-off, which a penalty would magnify
            usual = basis.evaluate(torch.tensor(domain.interior(64, [3]).x), values.keys()).values
            values = {d: v if v.abs().max() > _ROUND_OFF * usual[d].abs().max() else 0 * v for d, v in values.items()}
        if self.paired:
            numbers = numbers.view(len(x) // 2, -1).repeat_interleave(2, dim=0)
            sides = torch.eye(2).repeat(len(x) // 2, 1)
            values = {d: (sides[:, :, None] * v[:, None]).flatten(1) for d, v in values.items()}
        self.numbers, self.design = numbers[::size].clone(), {d: v.unflatten(0, self.shape) for d, v in values.items()}
        self.index, self.roots = self.numbers.flatten(), self.weights.sqrt()
        self.geometry = {algebra.coordinate(axis): x[:, axis].reshape(1, *self.shape) for axis in range(domain.dim)}
        for axis, column in enumerate([] if points.normals is None else points.normals.T):
            self.geometry[algebra.normal(axis)] = torch.tensor(column).reshape(1, *self.shape)

    @property
    def paired(self) -> bool:
        """Whether its points are the two sides of an interface."""
        return self.region.group == 2 and not self.region.integral

    def averaged(self, values: Tensor) -> Tensor:
        if self.region.integral:
            means = (values * self.weights).sum(dim=(1, 2), keepdim=True) / self.weights.sum()
            return means.expand(-1, *self.shape)
        return values.unflatten(2, (-1, 2)).mean(dim=3).repeat_interleave(2, dim=2) if self.paired else values

    @property
    def scattered(self) -> Scattered:
        return self

    def in_groups(self, values: Tensor) -> Tensor:
        return values.expand(-1, *self.shape)

    def _spend(self, tables: int, columns: int) -> None:
        """Count the work of applying so many of the tables in `design` to so many columns."""
        entries = tables * self.design[VALUE].numel()
        numbers = entries + 2 * columns * self.weights.numel()
        spend(calls=10 + 10 * tables, numbers=numbers, products=8 * entries * columns)

    def values(self, coefficients: Mapping[Derivative, Tensor]) -> Tensor:
        self._spend(len(coefficients), next(iter(coefficients.values())).shape[1])
        parts = (torch.bmm(self.design[d], c.view(*self.numbers.shape, -1)) for d, c in coefficients.items())
        return reduce(Tensor.add_, parts).permute(2, 0, 1)

    def moments(self, values: Tensor, derivatives: Collection[Derivative]) -> dict[Derivative, Tensor]:
        self._spend(len(derivatives), len(values))
        weighted = (values * self.weights).permute(1, 2, 0).contiguous()
        return {d: torch.bmm(self.design[d].mT, weighted).view(len(self.index), -1) for d in derivatives}

    def integrals(self, values: Tensor) -> Tensor:
        return (values * self.weights).flatten()

    def mean_squares(self, c: Tensor) -> Tensor:
        self._spend(1, c.shape[1])
        values = torch.bmm(self.design[VALUE], self.take(c).view(*self.numbers.shape, -1)).flatten(0, 1)
        return self.weights.flatten() @ values.square_() / self.weights.sum()


class Line(NamedTuple):
    """A quadrature rule along one axis. Both parts are (cells, points in each)."""

    x: Array
    weights: Array

    @classmethod
    def at(cls, place: float) -> Line:
        """The rule that takes the value at one place."""
        return cls(np.full((1, 1), place), np.ones((1, 1)))

    def weigh(self, table: csr_array) -> csr_array:
        """A table with a row for each point, times the weights."""
        data = table.data * np.repeat(self.weights.ravel(), np.diff(table.indptr))
        return csr_array((data, table.indices, table.indptr), table.shape)


class Lattice(Block):
    """The product of one of `lines` for each axis. On a face of the box, `side` is its axis and its end.

    Nothing is stored for each point, so the memory is that of a few small tables.
    """

    def __init__(
        self,
        domain: Domain,
        region: Region,
        basis: Splines,
        lines: Sequence[Line],
        side: tuple[int, int] | None,
        device: torch.device,
    ) -> None:
        self.domain, self.region, self.basis, self.lines = domain, region, basis, lines
        spend(calls=250 * len(lines))
        self.side, self.device, self.shape = side, device, tuple(line.x.size for line in lines)
        self.measure = math.prod(float(line.weights.sum()) for line in lines)
        self._products: dict[tuple[int, tuple[int, int], int], csc_array] = {}
        self.orders = {d: _orders(d, domain.dim) for d in sorted(region.derivatives | {VALUE})}
        self.geometry, self.constants, self.tables, self.positions = {}, {}, [], []
        for axis, line in enumerate(lines):
            shape = [-1 if other == axis else 1 for other in range(-1, domain.dim)]
            self.geometry[algebra.coordinate(axis)] = torch.tensor(line.x, device=device).view(shape)
            if side:
                self.constants[algebra.normal(axis)] = algebra.constant(2 * side[1] - 1 if axis == side[0] else 0)
            alive, tables = basis.tables(axis, line.x.ravel(), {o[axis] for r in self.orders.values() for o in r})
            self.positions.append(alive)
            self.tables.append(tables)
        self.index = torch.tensor(basis.numbering[np.ix_(*self.positions)].ravel(), device=device)

    def _banded(self, matrices: Sequence[Mapping[Key, csr_array]], columns: int) -> list[dict[Key, Banded]]:
        """Matrices for each axis, ready to be applied in turn to an array of so many `columns`."""
        rows, used = zip(*(next(iter(along.values())).shape for along in matrices), strict=True)
        others = [columns * math.prod(rows[:axis]) * math.prod(used[axis + 1 :]) for axis in range(len(rows))]
        return [{k: Banded(m, n, self.device) for k, m in ms.items()} for ms, n in zip(matrices, others, strict=True)]

    @cached_property
    def _plain(self) -> list[dict[int, Banded]]:
        return self._banded(self.tables, _USUAL_COLUMNS)

    @cached_property
    def _weighted(self) -> list[dict[int, Banded]]:
        pairs = zip(self.lines, self.tables, strict=True)
        return self._banded([{k: line.weigh(t) for k, t in tables.items()} for line, tables in pairs], _USUAL_COLUMNS)

    @cached_property
    def _grams(self) -> list[dict[tuple[int, int], Banded]]:
        """For each axis, the integrals of the products of two derivatives of its functions, up to the first order."""
        grams = [
            {(a, b): (tables[a].T @ line.weigh(tables[b])).tocsr() for a in tables for b in tables if max(a, b) < 2}
            for line, tables in zip(self.lines, self.tables, strict=True)
        ]
        return self._banded(grams, _USUAL_COLUMNS)

    def pairs(self, test: Derivative, trial: Derivative) -> tuple[tuple[int, int], ...]:
        """The orders of two derivatives along each axis."""
        return tuple(zip(self.orders[test][0], self.orders[trial][0], strict=True))

    def tested(self, coefficients: Mapping[tuple[Derivative, Derivative], Tensor]) -> Tensor:
        """The sum of `moments(values({trial: c}), [test])` for each (test, trial) and c, with no work at the points."""
        return multiply(self._grams, {self.pairs(*key): c for key, c in coefficients.items()}).T

    @cached_property
    def _overlaps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, the pairs (2, pairs) of functions that overlap, and the pair of each two at each point."""
        found = []
        for table in (tables[0] for tables in self.tables):
            own = table.indices.reshape(table.shape[0], -1).astype(int)
            keys, places = np.unique(own[:, :, None] * table.shape[1] + own[:, None], return_inverse=True)
            found.append((np.array(np.divmod(keys, table.shape[1])), places.ravel()))
        return found

    @cached_property
    def pattern(self) -> np.ndarray:
        """The numbers (2, entries) of each two basis functions that overlap."""
        index = self.index.cpu().numpy().reshape([tables[0].shape[1] for tables in self.tables])
        return np.array([index[np.ix_(*(pairs[k] for pairs, _ in self._overlaps))].ravel() for k in range(2)])

    def entries(self, test: Derivative, trial: Derivative, factor: Array) -> Array:
        """For each entry of the `pattern`, the integrals (entries, columns) of two derivatives times a `factor`.

        That factor broadcasts to (columns, *shape). The sums go one axis at a time.
        """
        array = np.moveaxis(factor, 0, -1)
        for axis, orders in enumerate(self.pairs(test, trial)):
            if (key := (axis, orders, len(array))) not in self._products:
                line, (pairs, places) = self.lines[axis], self._overlaps[axis]
                left, right = (self.tables[axis][order].data.reshape(line.x.size, -1) for order in orders)
                data = (line.weights.reshape(-1, 1, 1) * left[:, :, None] * right[:, None]).ravel()
                starts = np.linspace(0, len(data), len(array) + 1).round().astype(int)  # a constant takes all at once
                self._products[key] = csc_array((data, places, starts), (pairs.shape[1], len(array)))
            spend(calls=15, numbers=2 * self._products[key].nnz * array[0].size)
            array = (self._products[key] @ array.reshape(len(array), -1)).T.reshape(*array.shape[1:], -1)
        return array.reshape(len(factor), -1).T

    @cached_property
    def slabs(self) -> Sequence[Lattice]:
        first, *others = self.lines
        if (count := min(len(first.x), math.ceil(math.prod(self.shape) / _SLAB_POINTS))) == 1:
            return [self]
        parts = map(Line, np.array_split(first.x, count), np.array_split(first.weights, count))
        return [Lattice(self.domain, self.region, self.basis, [p, *others], self.side, self.device) for p in parts]

    @cached_property
    def points(self) -> Points:  # type: ignore[override]
        x, weights = (lattice([part.ravel() for part in parts]) for parts in zip(*self.lines, strict=True))
        normal = [value.value for value in self.constants.values()]
        return Points(x, weights.prod(axis=1), np.empty(0), np.tile(normal, (len(x), 1)) if self.side else None)

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        along_axes = [line.weights.ravel() for line in self.lines]
        return torch.tensor(reduce(np.multiply.outer, along_axes), device=self.device)

    @property
    def centres(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(lattice([line.x.mean(axis=1) for line in self.lines]))

    @cached_property
    def scattered(self) -> Scattered:
        groups, points = self.in_groups(torch.arange(math.prod(self.shape)).view(1, *self.shape))[0], self.points
        order = groups.ravel()  # all the normals are the same
        ordered = Points(points.x[order], points.weights[order], np.empty(0), points.normals)
        return Scattered(self.domain, self.region, self.basis, ordered, groups.shape[1])

    def in_groups(self, values: Tensor) -> Tensor:
        dim, split = len(self.shape), itertools.chain.from_iterable(line.x.shape for line in self.lines)
        by_cell = values.cpu().expand(-1, *self.shape).reshape(len(values), *split)
        return by_cell.permute(0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)).flatten(dim + 1).flatten(1, dim)

    def values(self, coefficients: Mapping[Derivative, Tensor]) -> Tensor:
        arrays: dict[Orders, Tensor] = {}
        for derivative, c in coefficients.items():
            for orders in self.orders[derivative]:
                arrays[orders] = arrays[orders] + c if orders in arrays else c
        return multiply(self._plain, arrays).view(-1, *self.shape)

    def moments(self, values: Tensor, derivatives: Collection[Derivative]) -> dict[Derivative, Tensor]:
        found = multiply_transposed(self._weighted, values, [o for d in derivatives for o in self.orders[d]])
        return {d: reduce(torch.add, (found[orders] for orders in self.orders[d])) for d in derivatives}

    def integrals(self, values: Tensor) -> Tensor:
        spend(calls=8 * len(self.lines), numbers=2 * values.numel())
        for line in self.lines:  # each sum is over the first axis, and leaves its cells as the last
            values = (values.new_tensor(line.weights[:, None]) @ values.reshape(*line.x.shape, -1))[:, 0].T
        return values.flatten()

    def mean_squares(self, c: Tensor) -> Tensor:
        local = self.take(c)
        return (self.tested({(VALUE, VALUE): local}) * local).sum(dim=0) / self.measure

    def products(self, functions: Sequence[Tensor], columns: int) -> Tensor:
        """The integral of each product of two, among 1 and some `functions` (columns or 1, *shape), column by column.

        One point in each cell is enough for the use that is made of it.
        """
        middles = (slice(line.x.shape[1] // 2, None, line.x.shape[1]) for line in self.lines)
        volumes = reduce(np.multiply.outer, [line.weights.sum(axis=1) for line in self.lines])
        roots, chosen = torch.tensor(np.sqrt(volumes), device=self.device), (slice(None), *middles)
        rows = [roots.expand(columns, *roots.shape)]
        rows += [function.expand(columns, *self.shape)[chosen] * roots for function in functions]
        table = torch.cat(rows).flatten(1)
        return table @ table.T


def _orders(derivative: Derivative, dim: int) -> list[Orders]:
    """A derivative as a sum of products of derivatives along the axes."""
    return [tuple(term.count(axis) for axis in range(dim)) for term in derivative.summands(dim)]
