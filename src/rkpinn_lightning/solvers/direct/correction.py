"""The error equation of a solution û: the function e for which û + e meets the equations and the data.

It is driven by the residual of û and by its initial and boundary misfits, at points that training
never saw. Solving it roughly turns these into an error, with the damping, cancellation and growth
that the equation gives them. A norm of the residual alone misses all three, often by a factor of 1000.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...analysis.solution import Solution
from ...loss import Loss
from ...problem import algebra
from ...problem.algebra import VALUE
from ...problem.focus import initial_features
from ...problem.scales import Scales
from ...problem.shapes import Array
from ...sampling import Sampler
from ...schemes import Scheme, make_scheme
from ...spaces.expansion import Separable
from ...spaces.modes import low_modes
from ...spaces.splines import Features
from ...spaces.trial import Query, Trial, Values
from .assembly import Block
from .linear import band_bytes
from .march import Control, March
from .newton import Minimum
from .refiner import guided_splines, thinned
from .solver import judged_fields

_SPLINES = {1: (5, 128), 2: (5, 10)}
"""The degree and the number of even cells along an axis, by dimension."""

_MODES, _THINNED = 300, 1000
_STIFFEST = 3e6
_TARGET = 0.01
_CACHE_BYTES, _BAND_BYTES = 2**28, 2**29


class _Tabulated:
    """A solution at the points of some blocks. Each of its time nodes is evaluated once, as far as memory allows."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self._times = solution, solution.grid.times
        self._columns: dict[tuple[str, float], Array] = {}
        self._bytes = 0

    def __call__(self, block: Block, start: float, width: float) -> Values:
        solution, name = self.solution, block.region.terms[0].region
        times = start + width * block.region.nodes
        weights = np.eye(len(times))
        if solution.grid.scheme.reconstructs:
            index, local = solution.grid.interpolation(times)
            needed = np.unique(index[local != 0])
            times, weights = self._times[needed], np.einsum("wn,wnk->wk", local, index[..., None] == needed)
        derivatives, states = sorted(block.region.derivatives | {VALUE}), range(len(solution.problem.states))
        while self._bytes > _CACHE_BYTES:
            self._bytes -= self._columns.pop(next(iter(self._columns))).nbytes
        if missing := [time for time in times if (name, time) not in self._columns]:
            exprs = [algebra.field(state, derivative) for derivative in derivatives for state in states]
            table = solution.table(exprs, block.points.x.numpy(), np.array([missing]))
            self._columns |= {(name, time): table[:, k].copy() for k, time in enumerate(missing)}
            self._bytes += table.nbytes
        nodal = torch.tensor(weights @ np.stack([self._columns[name, time] for time in times], axis=1))
        return dict(zip(derivatives, nodal.split(len(states), dim=2), strict=True))


class _Corrected(Trial):
    """û + e. Its interpolant on the correction's own intervals is the corrected solution."""

    def __init__(self, solution: Solution, correction: Trial) -> None:
        super().__init__()
        self.solution, self.correction = solution, correction

    def answer(self, query: Query) -> Values:
        base, correction = self.solution.trial.reconstruct(query, self.solution.grid), self.correction.answer(query)
        return {derivative: base[derivative] + correction[derivative] for derivative in query.derivatives}


class Correction(March):
    """A pass that finds e. Its intervals resolve û + e to a small part of e."""

    def __init__(self, equation: ErrorEquation, loss: Loss, edges: Array | None) -> None:
        control = Control(_TARGET, base=7, depth=1, allowance=200)
        sizes, self._base, self._solution = equation.sizes, equation.base, equation.solution
        super().__init__(loss, equation.scales, equation.features, sizes, control, edges, self._base)
        self._largest, self._before = 1e-9, 0.0

    def _scale(self) -> float:
        return self._largest

    def _last_modes(self, c: Tensor, width: float) -> Tensor:
        inner = self.system.blocks[0]
        whole = inner.values(c, [VALUE])[VALUE] + self._base(inner, self.edges[-1], width)[VALUE]
        modes = self._modes[-4:] @ (whole - whole.new_tensor(self.scales.offsets))
        return self.system.norms_at_points(modes) / max(self._largest, float(self.system.norms(c).max()))

    def _accept(self, minimum: Minimum, end: float, error: float) -> None:
        start = self.edges[-1]
        squares = self.system.squares(0 * minimum.c, start, end - start)
        self._before += sum(float(squares[term].sum()) for term in self.system.blocks[0].region.terms)
        self._largest = max(self._largest, float(self.system.norms(minimum.c).max()))
        super()._accept(minimum, end, error)

    @property
    def explained(self) -> float:
        """The share of the equations' residual that the correction accounts for."""
        return float(np.sqrt(max(0.0, 1 - float(self.squares[0].sum()) / (self._before or np.inf))))

    def corrected(self) -> Solution:
        """û + e, once the pass is complete."""
        correction = self.result()
        return Solution(self.problem, _Corrected(self._solution, correction), correction.grid, self._solution.device)


class ErrorEquation:
    """The error equation of a solution, on features that follow its initial data and its residual."""

    def __init__(self, solution: Solution, scales: Scales, features: Features | None = None) -> None:
        self.solution, self.scales, self.base = solution, scales, _Tabulated(solution)
        problem, judged = solution.problem, judged_fields(solution.problem)
        self.sizes = torch.full((len(problem.states),), torch.inf, dtype=torch.float64)
        self.sizes[judged] = torch.tensor(0.2 * scales.amplitudes[judged])
        self.scheme = make_scheme("gauss" if scales.conservative else "radau", 5 if problem.dim == 1 else 4)
        self.features, unknowns = features or self._features(), self.scheme.stages * len(problem.states)
        for _ in range(20):
            if band_bytes(self.features, unknowns) > _BAND_BYTES:
                self.features = thinned(self.features, max(1, 3 * self.features.count // 4))

    @classmethod
    def in_time(cls, solution: Solution, scales: Scales) -> ErrorEquation:
        """That of a direct solve, repeated on fewer features and corrected on the same: e is then the error in time."""
        assert isinstance(solution.trial, Separable)
        problem, grid, features = solution.problem, solution.grid, thinned(solution.trial.features, _THINNED)
        own, control = cls(solution, scales, features), Control(1e-6, base=1, depth=0, allowance=200)
        march = March(Loss(problem, grid.scheme, scales), scales, own.features, own.sizes, control, grid.edges)
        return cls(Solution(problem, march.begin().finish().result(), grid), scales, own.features)

    def _features(self) -> Features:
        solution, problem = self.solution, self.solution.problem
        if problem.dim not in _SPLINES:
            return low_modes(problem, _MODES)
        sampler = Sampler(Loss(problem, solution.grid.scheme, self.scales), solution.grid, 1, 1, 1)
        residual = sampler.residual_map(solution.trial, [7], solution.device)
        degree, cells = _SPLINES[problem.dim]
        # On finer cells than this, round-off in the normal equations would hide the longest waves.
        while cells > 8 and self.scales.stiffness(2 * np.pi * cells / problem.domain.sides) > _STIFFEST:
            cells = 3 * cells // 4
        order = max(leaf.data[1].order for equation in problem.equations for leaf in equation.fields)
        return guided_splines(problem, max(degree, order + 3), cells, [initial_features(problem), residual])

    def solve(
        self, scheme: Scheme | None = None, edges: Array | None = None, values: Array | None = None
    ) -> Correction:
        """Solve it, with a scheme and intervals of its own unless they are given, or with other unknowns."""
        problem = self.solution.problem if values is None else self.solution.problem.given(values)
        return Correction(self, Loss(problem, scheme or self.scheme, self.scales), edges).begin().finish()
