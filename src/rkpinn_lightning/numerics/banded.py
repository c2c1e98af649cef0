"""The linear solver that factorises: JᵀJ as a band, its Cholesky factor, and any border. On the CPU."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Self, cast

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..geometry import Domain
from ..language import GOLDEN, VALUE, Array, Derivative
from ..spaces import Basis
from ..work import check_work, spend
from .blocks import Lattice, Scattered
from .forms import Form, Jacobian, normal_product
from .system import System, Weights

MAX_BAND_BYTES = 1.6 * 2**30  # for one factor, so that a run fits in 4 GB
_CHUNK = 2**22  # numbers that are assembled at a time
_DAMPINGS = np.logspace(-14, 6, 11)  # shares of the diagonal that are added in turn. The least is a few dozen roundings
_LOST = 0.5  # the share of a constant that a factor must fail to find, for that to count as a mode of its own
_SLOW = 1e-29, 1e-14  # its Rayleigh quotient: above the round-off in J, as no free pressure is, and below that in JᵀJ
_DENSE_TABLES = 4  # with a global basis, the tables of its values at the points are as large as the matrix again
_QUARTILES = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)


@dataclass(frozen=True)
class FactorCostPolicy:
    """The forecast by which factors are weighed against conjugate gradients.

    Costs are in nanoseconds on one core. They match timings of 100 to 7,000 functions to a factor of 2 to 4, and only
    their ratios matter.
    """

    in_modes: tuple[float, float] = (4e5, 0.5)  # an iteration: once, and for each unknown times the functions per axis
    at_points: tuple[float, float] = (1e5, 18.0)  # a residual: for each form, and for each point and direction
    assembly: tuple[float, float] = (2e6, 2.0)  # for each form, and for each point and pair of functions there
    factorisation: tuple[float, float] = (15.0, 0.04)  # for each entry of the band, and for that times its width
    substitution: float = 1.5  # for each entry of the band
    modes: float = 2.0  # for the cube of the number of functions on each axis
    constant_interval: tuple[float, float] = (2, 0.1)  # the solves and factorisations of an interval with one Jacobian,
    varying_interval: tuple[float, float] = (6, 0.5)  # and of any other
    diagonals_per_solve: int = 100  # a factorisation costs about one iteration for each so many diagonals of the band


COSTS = FactorCostPolicy()


def bandwidth(basis: Basis, domain: Domain) -> tuple[int, bool]:
    """The approximate bandwidth of the basis's mass matrix, and whether the basis is global."""
    numbers = basis.evaluate(torch.tensor(domain.interior(512, [3]).x), ()).numbers
    return 1 + int((numbers.amax(dim=1) - numbers.amin(dim=1)).max()), len(numbers) == 1


def band_bytes(basis: Basis, domain: Domain, directions: float) -> float:
    """About the memory that a factor would take, with so many unknowns for each basis function."""
    width, dense = bandwidth(basis, domain)
    return 8 * basis.count * width * directions**2 * (_DENSE_TABLES if dense else 1)


class Costs(NamedTuple):
    """The costs of a `factorisation`, of a usual `interval` with factors, and of the `modes` that factors do without.

    The unit is an iteration of conjugate gradients.
    """

    factorisation: float
    interval: float
    modes: float


class Factor(NamedTuple):
    """A banded Cholesky factor, the weight that it gives each term, and what it has added to any `pinned` entries."""

    lower: Array
    weights: Weights
    pinned: Tensor
    slow: tuple[Tensor, Tensor] | None = None  # modes Z that it has lost to round-off, and (ZᵀJᵀJ Z)⁻¹Zᵀ

    @property
    def bytes(self) -> int:
        """The memory that it takes."""
        return self.lower.nbytes

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse to one gradient, in any shape."""
        return self.solve_each(right.reshape(-1, 1, 1)).reshape(right.shape)

    def solve_each(self, rights: Tensor) -> Tensor:
        """Apply the inverse to many gradients (basis functions, columns, directions)."""
        spend(calls=30, numbers=self.lower.size * rights.shape[1])
        columns = rights.mT.flatten(0, 1).cpu().numpy()
        x = torch.from_numpy(scipy.linalg.cho_solve_banded((self.lower, True), columns, check_finite=False))
        x = x + self.slow[0] @ (self.slow[1] @ torch.from_numpy(columns)) if self.slow else x
        return x.to(rights.device).unflatten(0, (len(rights), -1)).mT


def deflated(factor: Factor, jacobians: Sequence[Jacobian], directions: Tensor, ones: Tensor) -> Factor:
    """A factor with the slow modes put back that round-off in JᵀJ has hidden, as it hides the mean of a thin body.

    They are what is left of a constant after it has been sought through the factor. J itself still resolves them.
    """
    weighted = [each.along(directions.flatten(1), factor.weights[each.form.term]) for each in jacobians]
    seen = torch.from_numpy(factor.lower[0] != 1).view(len(ones), -1)  # which no function deep in a hole is

    def left_of(shares: Tensor) -> Tensor:
        constant = (ones[:, None] * seen).to(shares) * shares
        return constant - factor.solve(normal_product(weighted, constant))

    if left_of(directions.new_ones(len(directions))).abs().max() < _LOST:
        return factor
    modes = [left_of(unit) for unit in torch.eye(len(directions)).to(directions)]
    z, products = (torch.stack(each).flatten(1).cpu() for each in (modes, [normal_product(weighted, m) for m in modes]))
    quotients = (z * products).sum(dim=1) / (z.square() @ torch.from_numpy(np.einsum("ij,ij->j", *[factor.lower] * 2)))
    lost = (z.abs().amax(dim=1) > _LOST) & (quotients > _SLOW[0]) & (quotients < _SLOW[1])
    return factor._replace(slow=(z[lost].T, torch.linalg.pinv(z[lost] @ products[lost].T) @ z[lost]))


class Pieces(NamedTuple):
    """A term's Jacobian written out, as the sum over pieces of space ⊗ time.

    A piece in space is a list of derivatives with their coefficients (runs or 1, groups, points). `time` is
    (runs, pieces, modes, directions). So the work that grows with the number of points is done once for each piece, and
    not once for each pair of time nodes. Different runs are orthogonal in time, so they are never multiplied.
    """

    form: Form
    block: Scattered
    space: list[list[tuple[Derivative, Tensor]]]
    time: Tensor

    @classmethod
    def of(cls, jacobian: Jacobian) -> Self:
        """Derivatives of the same state, and of the same order in time, share their pieces."""
        form, root, space, time = jacobian.form, jacobian.root.cpu(), [], []
        block, groups = form.block.scattered, {}  # type: ignore[var-annotated]
        for leaf in jacobian.time.leaves:
            if leaf in form.uniform:
                factor = form.uniform[leaf] * block.roots[None]
            else:
                pairs = zip(form.block.slabs, jacobian.slopes, strict=True)
                factor = torch.cat([slab.in_groups(slopes[leaf]) for slab, slopes in pairs], dim=1) * block.roots
            groups.setdefault((leaf.index, leaf.derivative.time), {})[leaf] = factor
        # Coefficients that change over the interval need each sample apart: as a run if possible, or else as a piece.
        changing = [any(len(factor) > 1 for factor in factors.values()) for factors in groups.values()]
        in_runs = any(changing) and form.project is None
        for factors, changes in zip(groups.values(), changing, strict=True):
            by_sample = root.T[:, :, None] * jacobian.time.leaves[next(iter(factors))].T.cpu()[:, None]
            for k in range(len(by_sample)) if changes and not in_runs else [None]:
                sampled = {leaf: f if k is None else f[k % len(f), None] for leaf, f in factors.items()}
                space.append([(leaf.derivative.spatial, factor) for leaf, factor in sampled.items()])
                time.append(by_sample if in_runs else by_sample[k, None] if changes else by_sample.sum(0, keepdim=True))
        return cls(form, block, space, torch.stack(time, dim=1))

    def _chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """The pieces in space for some groups at a time: (runs, groups, points, local, pieces)."""
        (groups, points, local), runs = self.block.design[VALUE].shape, len(self.time)
        wide = local * max(len(self.space), self.time.shape[3])
        size = max(1, _CHUNK // (wide * max(wide, points) * runs))
        for first in range(0, groups, size):
            rows = slice(first, first + size)
            terms = ([f[:, rows, :, None] * self.block.design[d][rows] for d, f in piece] for piece in self.space)
            pieces = torch.stack([reduce(torch.add, each).expand(runs, -1, -1, -1) for each in terms], dim=4)
            yield rows, pieces.unflatten(2, (-1, 2)).sum(dim=3) / math.sqrt(2) if self.block.paired else pieces

    def products(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Basis functions (groups, local), and the products of their pieces: (groups · local², runs · pieces²)."""
        for rows, pieces in self._chunks():
            flat = pieces.flatten(3)
            entries = flat[..., 0, :].numel() * flat.shape[3]
            spend(calls=150, numbers=10 * (flat.numel() + entries), products=flat.numel() * flat.shape[3])
            gram = (flat.mT @ flat).unflatten(3, pieces.shape[3:]).unflatten(2, pieces.shape[3:])
            yield self.block.numbers[rows], gram.permute(1, 2, 4, 0, 3, 5).flatten(3).flatten(0, 2)

    @property
    def in_time(self) -> Tensor:
        """What the `products` are multiplied by in JᵀJ: (runs · pieces², directions, directions)."""
        return torch.einsum("ramk,rbml->rabkl", self.time, self.time).flatten(0, 2)


class BandedCholesky:
    """Factorises a system's JᵀJ, and says what that costs."""

    def __init__(self, system: System) -> None:
        self.system, self.count = system, system.basis.count
        self._bandwidth, _ = bandwidth(system.basis, system.blocks[0].domain)

    @cached_property
    def _offsets(self) -> tuple[Tensor, Tensor]:
        """The differences between the numbers of functions that overlap, and the place of each in that list."""
        used = torch.zeros(self.count, dtype=torch.bool)
        for numbers in (block.scattered.numbers for block in self.system.blocks if not block.region.integral):
            for row in (numbers - numbers[:, :1]).unique(dim=0):
                used[(row[:, None] - row).abs()] = True
        return used.nonzero()[:, 0], used.cumsum(0) - 1

    def bytes(self, directions: float) -> float:
        """The memory that a factor takes."""
        return 8 * self.count * self._bandwidth * directions**2

    def break_even(self, directions: int) -> int:
        """About the number of iterations with a factor that take as long as making another."""
        return 2 + self._bandwidth * directions // COSTS.diagonals_per_solve

    def costs(self, directions: float) -> Costs:
        """The costs for a system on lattices. They are infinite if a factor would not fit in memory."""
        if self.bytes(directions) > MAX_BAND_BYTES:
            return Costs(math.inf, math.inf, 0.0)
        forms, inner, entries = self.system.forms, cast(Lattice, self.system.blocks[0]), self.bytes(directions) / 8
        axes, points = inner.basis.numbering.shape, math.prod(inner.shape)
        local = math.prod(line.x.shape[1] for line in inner.lines)  # a cell has about as many functions as points
        residual = np.dot(COSTS.at_points, [len(forms), points * directions])
        iteration = residual + np.dot(COSTS.in_modes, [1, self.count * directions * sum(axes)])
        once = np.dot(COSTS.assembly, [len(forms), points * local**2])
        once += np.dot(COSTS.factorisation, [entries, entries * self._bandwidth * directions])
        counts = COSTS.constant_interval if self.system.constant_jacobian else COSTS.varying_interval
        usual = np.dot(counts, [residual + COSTS.substitution * entries, once])
        return Costs(*(float(cost / iteration) for cost in (once, usual, COSTS.modes * sum(n**3 for n in axes))))

    def _part(self, pieces: Pieces) -> tuple[Tensor, Tensor]:
        """A form's JᵀJ: some places in the basis functions' band, and the matrix (directions, directions) at each."""
        in_time, (offsets, slot) = pieces.in_time, self._offsets
        spare = self.count * len(offsets)  # the last place, which takes whatever lies above the diagonal
        late = len(in_time) <= in_time[0].numel()  # the sum comes first, unless that would take more memory
        sums = in_time.new_zeros(spare + 1, len(in_time) if late else in_time[0].numel())
        used = torch.zeros(len(sums), dtype=torch.bool)
        for index, products in pieces.products():
            check_work()
            offset = index[:, :, None] - index[:, None]
            places = torch.where(offset >= 0, index[:, None] * len(offsets) + slot[offset.abs()], spare).flatten()
            sums.index_add_(0, places, products if late else products @ in_time.flatten(1))
            used[places] = True
        sums = sums[places := used[:-1].nonzero()[:, 0]]
        return places, sums @ in_time.flatten(1) if late else sums

    def _diagonal(self, places: Tensor, matrices: Tensor) -> Tensor:
        """How strongly a form holds each basis function: the diagonal of its JᵀJ, summed over directions."""
        slots = len(self._offsets[0])
        own = places % slots == 0
        traces = matrices[own, :: math.isqrt(matrices.shape[1]) + 1].sum(dim=1)
        return traces.new_zeros(self.count).index_copy_(0, places[own] // slots, traces)

    def band(self, parts: Sequence[tuple[Tensor, Tensor]], weights: Sequence[float]) -> Tensor:
        """The lower band of Σ weight · JᵀJ, a row here for each column there, as LAPACK wants it."""
        offsets, _ = self._offsets
        size, slots = math.isqrt(parts[0][1].shape[1]), len(offsets)
        spend(calls=30 * len(parts), numbers=self.count * size**2 * (6 * slots + 2 * int(offsets[-1])))
        pairs = torch.zeros(self.count * slots, size * size, dtype=torch.float64)
        for (places, matrices), weight in zip(parts, weights, strict=True):
            pairs.index_add_(0, places, matrices, alpha=weight)
        by_column = pairs.view(self.count, slots * size, size)
        rows = (offsets[:, None] * size + torch.arange(size)).flatten()
        band = pairs.new_zeros(self.count, size, int(rows[-1]) + 1)
        for column in range(size):
            band[:, column, rows[column:] - column] = by_column[:, column:, column]
        return band.flatten(0, 1)

    def factorise(self, jacobians: Sequence[Jacobian], directions: Tensor, pins: Sequence[int] = ()) -> Factor:
        """The factor for changes along `directions`, with the diagonal raised as little as makes it definite.

        The entries of the diagonal at any `pins` are doubled.
        """
        parts = [self._part(Pieces.of(j.along(directions.flatten(1)))) for j in jacobians]
        weights = self.system.weights((j.form, self._diagonal(*p)) for j, p in zip(jacobians, parts, strict=True))
        for damping in _DAMPINGS.tolist():
            band = self.band(parts, [weights[jacobian.form.term] for jacobian in jacobians])
            band[:, 0] = torch.where(band[:, 0] > 0, band[:, 0] * (1 + damping), 1.0)  # what no point sees stays put
            band[list(pins), 0] += (pinned := band[list(pins), 0])
            spend(calls=20, numbers=9 * band.numel(), products=band.numel() * band.shape[1] / 5)
            check_work()
            with suppress(np.linalg.LinAlgError):
                lower = scipy.linalg.cholesky_banded(band.numpy().T, True, lower=True, check_finite=False)
                return Factor(lower, weights, pinned)
        raise np.linalg.LinAlgError("JᵀJ is not positive definite, however much is added to its diagonal.")


def _pins(row: Tensor) -> list[int]:
    """Some entries that an integral holds, spread out so that what it fixes is not tiny at them all."""
    shares = row.abs().cumsum(0)
    return torch.searchsorted(shares, _QUARTILES * shares[-1]).tolist()


def _stacked(rows: Sequence[Tensor], like: Tensor) -> Tensor:
    """There are no rows if kinematic conditions leave the lumped states no freedom, as `w_t = -w` does."""
    return torch.stack([like, *rows])[1:]


def _scales(corner: Tensor, schur: Tensor) -> Tensor:
    """The scales of the Schur complement's rows. A state that only an integral holds has nothing on the diagonal."""
    sizes = corner.diagonal().abs() + schur.diagonal().abs()
    beside = (schur.square() / sizes).nan_to_num(0, 0, 0).sum(dim=1)
    return torch.where(sizes > 0, sizes, beside).clamp(min=1e-300).rsqrt()


class Bordered:
    """The inverse of JᵀJ where some states do not vary in space: a band, with a few full rows and columns around it.

    It is for changes along `directions`, and like a `Factor` it has the `weights` of the terms. A lumped state's
    coefficients are one number times those of the function 1. An integral adds a few rows to J that hold every
    function, so JᵀJ is A + UᵀU, which is solved as [[A, Uᵀ], [U, -1]]. Both borders go into one Schur complement. A is
    singular if only an integral fixes a constant. So it is pinned at a few entries, which a third border takes back.
    """

    def __init__(self, band: BandedCholesky, jacobians: Sequence[Jacobian], directions: Tensor) -> None:
        system, moves = band.system, directions.flatten(1)
        self._ones, self._lumped = system.basis.ones(), directions[:, :, list(system.lumped)].flatten(1).any(dim=1)
        along = [jacobian.along(moves) for jacobian in jacobians]
        local = [jacobian for jacobian in jacobians if not jacobian.form.block.region.integral]
        integrals = [jacobian for jacobian in along if jacobian.form.block.region.integral]
        sums = [jacobian.rows(len(self._ones)) for jacobian in integrals]
        pins = sorted({pin for rows in sums for row in self._split(rows)[0] if row.any() for pin in _pins(row)})
        in_band = [jacobian for jacobian in local if system.is_distributed(jacobian.form.term)]
        self._factor = band.factorise(in_band, directions[~self._lumped], pins)
        self.weights = self._with_scalar_weights(system, along)
        local, rows = [j.along(moves, self.weights[j.form.term]) for j in local], []
        for unit in torch.eye(len(moves), dtype=moves.dtype)[self._lumped]:
            rows.append(total := moves.new_zeros(len(self._ones), len(moves)))
            for jacobian in local:
                if any(leaf.index in system.lumped for leaf in jacobian.time.leaves):
                    jacobian.add_normal(self._ones[:, None] * unit, total)
        count = len(rows)
        for jacobian, own in zip(integrals, sums, strict=True):
            rows += list(own * self.weights[jacobian.form.term] ** 0.5)
        border, first = self._split(_stacked(rows, moves.new_zeros(len(self._ones), len(moves))))
        unpinning = border.new_zeros(len(pins), border.shape[1])
        unpinning[range(len(pins)), pins] = self._factor.pinned.sqrt()
        self._border = torch.cat([border, unpinning])
        corner = moves.new_tensor([-1.0] * len(rows) + [1.0] * len(pins)).diag()
        corner[: len(rows), :count], corner[:count, count : len(rows)] = first, first[count:].T
        self._solved = _stacked([self._factor.solve(row) for row in self._border], border.new_zeros(border.shape[1]))
        schur = corner - self._border @ self._solved.T
        scale = _scales(corner, schur)
        self._inverse = scale[:, None] * torch.linalg.pinv(scale[:, None] * schur * scale, rtol=1e-15) * scale

    def _with_scalar_weights(self, system: System, jacobians: Sequence[Jacobian]) -> Weights:
        """The band's weights, with each scalar term's raised by as much as the equations resist a uniform change more.

        They stiffen as steps shrink. A term with no rate would then be bent to suit them, which can feed on itself.
        One that holds a slope is left alone: a thin cell bends that more cheaply, and weight would only add round-off.
        """
        uneven = 1 + (GOLDEN * torch.arange(len(self._lumped), dtype=torch.float64)) % 1  # so that nothing cancels

        def resistance(jacobian: Jacobian, directions: Tensor) -> float:
            change = self._ones[:, None] * uneven * directions
            jacobian.add_normal(change, total := torch.zeros_like(change))
            return float((change * total).sum())

        weights, leading = dict(self._factor.weights), system.leading()
        equations = sum(resistance(j, ~self._lumped) for j in jacobians if j.form.term in leading)
        for jacobian in (j for j in jacobians if system.is_scalar(j.form)):
            sloped = any(leaf.derivative.order for leaf in jacobian.time.leaves)
            if not sloped and (own := resistance(jacobian, self._lumped)):
                weights[jacobian.form.term] *= max(1.0, equations / own)
        return weights

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Gradients (..., basis functions, directions), as those for the band's unknowns and for the lumped ones."""
        return vectors[..., ~self._lumped].flatten(-2), self._ones @ vectors[..., self._lumped]

    @property
    def bytes(self) -> int:
        """The memory that it takes."""
        return self._factor.bytes + 2 * self._border.nbytes

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse to a gradient (basis functions, directions)."""
        local, lumped = self._split(right)
        x = self._factor.solve(local)
        y = self._inverse @ (torch.cat([lumped, lumped.new_zeros(len(self._border) - len(lumped))]) - self._border @ x)
        step = torch.empty_like(right)
        step[:, ~self._lumped] = (x - y @ self._solved).view(len(right), -1)
        step[:, self._lumped] = self._ones[:, None] * y[: len(lumped)]
        return step

    def solve_each(self, rights: Tensor) -> Tensor:
        """Apply the inverse to many gradients (basis functions, columns, directions)."""
        return torch.stack([self.solve(right) for right in rights.unbind(1)], dim=1)
