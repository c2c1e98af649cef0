"""The weak form on one interval, as a function of the coefficients: its residual, and its Jacobian as a matrix."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...language import VALUE, ZERO, Array, Derivative
from ...language.evaluation import evaluate
from ...loss import INTERIOR, Loss, Region, Term, parts_in_time
from ...problem import Part, Scales
from ...problem.weak_form import Integrand, WeakForm
from ...schemes import gauss, gauss_weights
from ...spaces import Conforming, has_rate
from ...work import check_work, spend
from ..blocks import Lattice, Line
from ..forms import Form
from ..preconditioner import families
from ..system import System

_NOISE = 1e-15  # of a state's size: an essential condition that is met so nearly is met exactly
_STIFFEST = 1e7  # the ratio of the terms to the rate, up to which their round-off stays below about 1e-8
_ROUND_OFF = 1e-11  # below which a coefficient of a subgrid spline is zero


class Tested(NamedTuple):
    """A `form` whose residual is integrated against a derivative of the `test` functions, into some `rows`."""

    form: Form
    test: Derivative
    rows: slice
    project: Tensor
    essential: bool


class Piece(NamedTuple):
    """A part of the Jacobian on a `slab`: ∫ `slope` ∂φ ∂ψ for a `trial` derivative, times a matrix in `time`.

    The slope broadcasts to (samples, *shape), and that matrix is (samples, modes, nodes · states).
    """

    tested: Tested
    slab: Lattice
    trial: Derivative
    slope: Array
    time: Array


class WeakSystem:
    """The Galerkin equations of the problem whose strong residuals are a given `system`.

    A residual is (basis functions, rows). It has a row for each mode in time of each equation, in the order of an
    interval's directions. The rows of an equation that are `held` belong to its essential conditions instead.
    """

    def __init__(self, system: System, loss: Loss, scales: Scales) -> None:
        assert isinstance(system.basis, Conforming)
        self.system, self.basis, self.form, problem = system, system.basis, WeakForm(loss.problem, scales), loss.problem
        self._problem, self._modes, self.shift = problem, max(1, loss.scheme.stages), torch.zeros(())
        # Kinematic equations are met by the directions, which are grouped by the states that those equations link.
        exact = [] if system.base else [system.blocks[0].region.terms.index(term) for term in system.kinematic]
        states, linked = range(len(scales.offsets)), [[n.index for n in problem.equations[k].fields] for k in exact]
        labels = families(np.reshape([np.isin(states, each) for each in linked], (len(exact), 1, len(states))))
        numbers = sorted(self.form.states.keys() - exact, key=lambda number: labels[self.form.states[number]])
        self.rows = {number: slice(k * self._modes, (k + 1) * self._modes) for k, number in enumerate(numbers)}
        self._noise = system.sizes.new_zeros(self.basis.count, len(numbers) * self._modes)  # of an essential condition
        self._equations = [*problem.equations, *(part.conditions[0] for part in problem.integrals)]
        self.row_sizes = system.sizes.new_tensor([scales.residual(self._equations[number]) for number in numbers])
        self._sizes = _NOISE * (np.abs(scales.offsets) + scales.amplitudes)
        # Reduced quadrature saves much where there are many points, and costs only an exact balance of energy.
        reduced = problem.dim + (not problem.steady) > 2 and not scales.conservative
        order = self.basis.degree // 2 + 2 if reduced else self.basis.degree + 1
        cells = ((knots[:-1, None], np.diff(knots)[:, None]) for knots in self.basis.knots)
        self.lines = [Line(low + sizes * gauss(order), sizes * gauss_weights(order)) for low, sizes in cells]
        places: dict[Part, list[Integrand]] = {}
        for each in (each for each in self.form.integrands if each.equation in self.rows and each.expr is not ZERO):
            places.setdefault(each.part._replace(name=""), []).append(each)
        self.terms = [tested for part, some in places.items() for tested in self._on_part(part, some, loss)]
        inner, self.held = system.blocks[0], self._noise > 0
        shares = inner.moments(self._noise.new_ones(1, *inner.shape), [VALUE])[VALUE]
        self.volumes = torch.zeros_like(self._noise[:, :1]).index_add_(0, inner.index, shares / shares.sum())
        self._uniform: dict[float, dict[tuple[Lattice, bool], dict[tuple[Derivative, Derivative], Tensor]]] = {}
        # Gram matrices spare the points, but only there do the fluxes of a constant cancel, as a thin body needs.
        stiffness = scales.stiffness(np.pi / self.basis.resolution(problem.domain))
        self._by_grams = not problem.steady and stiffness < _STIFFEST

    def _on_part(self, part: Part, integrands: Sequence[Integrand], loss: Loss) -> Iterator[Tested]:
        problem, system, terms = self._problem, self.system, []
        for each in integrands:
            evolves = has_rate([each.expr if each.essential else self._equations[each.equation]])
            terms.append(Term("", "", parts_in_time(each.expr, loss.scheme, evolves), 1.0))
        region = Region(loss.scheme.nodes, tuple(terms), inset=loss.regions[INTERIOR].inset)
        for side in [face.side for face in part.faces] or [None]:
            fixed = {side.axis: problem.domain.bounds[side]} if side else dict(enumerate(part.point))
            lines = [Line.at(fixed[axis]) if axis in fixed else line for axis, line in enumerate(self.lines)]
            block = Lattice(problem.domain, region, self.basis, lines, side, system.device)
            for each, term in zip(integrands, terms, strict=True):
                form = Form(term, block, len(region.nodes), len(system.sizes), system.base)
                project, rows = system.sizes.new_tensor(form.rule.project), self.rows[each.equation]
                if each.essential:
                    test = evaluate(part.test, block.geometry.__getitem__).to(system.device).expand(1, *block.shape)
                    noise = block.moments(test * self._sizes[self.form.states[each.equation]], [VALUE])[VALUE]
                    self._noise[:, rows].index_add_(0, block.index, noise.expand(-1, self._modes))
                yield Tested(form, each.test, rows, project, each.essential)

    def _uniform_terms(self, size: float) -> dict[tuple[Lattice, bool], dict[tuple[Derivative, Derivative], Tensor]]:
        """The terms whose slopes are numbers, as a matrix (nodes · states, rows) for each pair of derivatives."""
        if size not in self._uniform:
            found = self._uniform[size] = {}
            for form, test, rows, project, essential in self.terms if self._by_grams else ():
                for trial, matrix in form.in_time(size).uniform.items():
                    own = found.setdefault((form.block, essential), {})  # type: ignore[arg-type]
                    total = own.setdefault((test, trial), matrix.new_zeros(len(matrix), self.held.shape[1]))
                    total[:, rows] += matrix @ project.T
        return self._uniform[size]

    def residual(self, c: Tensor, start: float, size: float) -> Tensor:
        """The residual at coefficients (basis functions, nodes, states), less any `shift`."""
        flat, totals = c.flatten(1), c.new_zeros(2, *self.held.shape)
        spend(calls=10 + 6 * len(self.terms), numbers=4 * totals.numel())
        for (block, essential), matrices in self._uniform_terms(size).items():
            local = block.take(flat)
            totals[int(essential)].index_add_(0, block.index, block.tested({k: local @ m for k, m in matrices.items()}))
        for form, test, rows, project, essential in self.terms:
            for slab, values, _ in form.residuals(flat, start, size, False, not self._by_grams):
                moments = slab.moments(values, [test])[test]
                totals[int(essential), :, rows].index_add_(0, slab.index, moments @ project.T)
        return torch.where(self.held, totals[1] * (totals[1].abs() > self._noise), totals[0]) - self.shift

    def unmet(self, residual: Tensor) -> float:
        """The most by which a residual misses an essential condition, relative to the size of its state."""
        return _NOISE * float((residual / self._noise).nan_to_num(0, 0, 0).abs().max())

    def pieces(self, c: Tensor, start: float, size: float) -> Iterator[Piece]:
        """The Jacobian at some coefficients, in parts."""
        flat = c.to(self.system.device).flatten(1)
        for tested in self.terms:
            form, time = tested.form, tested.form.in_time(size)
            one, project = np.ones([1] * (1 + len(form.block.shape))), form.rule.project
            found = (s for *_, s in form.residuals(flat, start, size, True, False)) if form.varying else None
            for slab, slopes in zip(form.block.slabs, found or [{}] * len(form.block.slabs), strict=True):
                parts = [(d, one, matrix) for d, matrix in time.uniform.items()]
                parts += [(leaf.derivative.spatial, s.cpu().numpy(), time.leaves[leaf]) for leaf, s in slopes.items()]
                for trial, slope, matrix in parts:
                    by_sample = project.T[:, :, None] * matrix.cpu().numpy().T[:, None]
                    in_time = by_sample if len(slope) > 1 else by_sample.sum(axis=0, keepdims=True)
                    yield Piece(tested, slab, trial, slope, in_time)  # type: ignore[arg-type]

    def matrix(self, c: Tensor, start: float, size: float, moves: Array) -> sparse.csr_array:
        """The Jacobian of the flattened residual, by each basis function's changes along some `moves`."""
        (count, height), width, held = self.held.shape, len(moves), self.held.cpu().numpy()
        sums: dict[Lattice, Array] = {}
        for (_, test, rows, _, essential), slab, trial, slope, time in self.pieces(c, start, size):
            check_work()
            total = sums.setdefault(slab, np.zeros((slab.pattern.shape[1], height, width)))
            entries = slab.entries(test, trial, slope) * (held[slab.pattern[0], rows.start, None] == essential)
            spend(calls=20, numbers=3 * total[:, rows].size)
            total[:, rows] += (entries @ (time @ moves.T).reshape(len(time), -1)).reshape(len(entries), -1, width)
        data, places = [], []
        for slab, total in sums.items():
            spend(calls=60, numbers=40 * total.size)
            pair, row, column = np.nonzero(total)
            data.append(total[pair, row, column])
            places.append([slab.pattern[0, pair] * height + row, slab.pattern[1, pair] * width + column])
        return sparse.csr_array((np.concatenate(data), np.hstack(places)), (count * height, count * width))

    @cached_property
    def subspace(self) -> sparse.csr_array | None:
        """The columns that span the test functions and the changes, unless every state may use the whole basis.

        A state that does not vary in space has the function 1 alone, and a multiplier has the splines of a subgrid.
        """
        basis, states = self.basis, [self.form.states[number] for number in self.rows]
        spaces = dict.fromkeys(self._problem.lumped, sparse.csr_array(basis.ones().numpy()[:, None]))
        if self.form.multipliers:
            coarse, factors = basis.subgrid(), []
            for axis, x in enumerate(line.x.ravel() for line in self.lines):
                factor = np.linalg.lstsq(basis.dense(axis, x, 0), coarse.dense(axis, x, 0))[0]
                factors.append(sparse.csr_array(factor * (np.abs(factor) > _ROUND_OFF)))
            product = sparse.csr_array(reduce(sparse.kron, factors))[basis.numbering.argsort(axis=None)]
            spaces |= dict.fromkeys(self.form.multipliers, product)
        if not spaces.keys() & states:
            return None
        units, whole = np.eye(self.held.shape[1]), sparse.eye_array(basis.count)
        pairs = zip(states, self.rows.values(), strict=True)
        return sparse.hstack([sparse.kron(spaces.get(s, whole), units[:, rows], "csr") for s, rows in pairs], "csr")
