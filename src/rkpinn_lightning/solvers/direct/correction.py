"""The error equation of a solution û: the function e for which û + e meets the equations and the data.

It is driven by the residual of û and by its initial and boundary misfits, at points that training
never saw. Solving it roughly turns these into an error, with the damping, cancellation and growth
that the equation gives them. A norm of the residual alone misses all three, often by a factor of 1000.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...errors import RunError
from ...language import VALUE, Array, algebra
from ...loss import Loss
from ...numerics.banded import band_bytes
from ...numerics.blocks import Block
from ...numerics.gauss_newton import Minimum
from ...numerics.system import on_block
from ...problem import Regularisation, Scales, initial_detail
from ...sampling import Sampler
from ...schemes import STEADY, Scheme, make_scheme
from ...spaces import Basis, Constant, Modes, Piecewise, Query, Reconstruction, Splines, Trial, Values
from ...work import OutOfWork, check_work
from ..survey import Survey, state_sizes
from .continuation import gain_has_settled
from .march import March, Plan
from .stepping import AdaptiveSteps, GivenSteps

_BAND_BYTES = 2**29


@dataclass(frozen=True)
class ErrorEquationPolicy:
    """How finely the error equation is solved. The values were set on the problems of benchmarks/estimate.py."""

    safety: float = 1.5  # the estimate's factor over the size of e
    degree: int = 5  # of the splines on a line or in a plane
    cells: tuple[int, int] = (128, 10)  # along an axis, on a line and in a plane
    steady_cells: int = 30  # in a plane without time
    material_degree: int = 4  # of the splines for materials in three dimensions
    modes: int = 300  # in three dimensions or more
    stiffest: float = 3e6  # past this, round-off in the normal equations would hide the longest waves
    shrinkage: float = 0.75  # of a basis that is too large or too stiff,
    fewest_cells: int = 8  # down to this
    stages: tuple[int, int] = (5, 4)  # on a line, and in more dimensions
    first_steps: int = 7  # halved or doubled from there. No solve starts with a multiple of it
    target: float = 0.01  # the error in time of û + e, as a share of e
    repeat_functions: int = 1000  # of the basis in which a direct solve is repeated, for its error in time,
    repeat_target: float = 1e-6  # and what sets the tolerance of Newton's method there


POLICY = ErrorEquationPolicy()

FAILURES = (RunError, OutOfWork, MemoryError, np.linalg.LinAlgError)
"""How solving it can fail, which leaves the error unknown."""


class _Tabulated:
    """A solution at the points of some blocks. Each block keeps its values in the interval last asked for."""

    def __init__(self, solution: Reconstruction) -> None:
        self.solution = solution
        self._last: dict[Block, tuple[tuple[float, float], Values]] = {}

    def __call__(self, block: Block, start: float, size: float) -> Values:
        check_work()
        if block not in self._last or self._last[block][0] != (start, size):
            derivatives, states = sorted(block.region.derivatives | {VALUE}), range(len(self.solution.problem.states))
            exprs = [algebra.field(state, derivative) for derivative in derivatives for state in states]
            table = torch.tensor(self.solution.table(exprs, block.points.x, start + size * block.region.nodes[None]))
            self._last[block] = (start, size), dict(zip(derivatives, table.split(len(states), dim=2), strict=True))
        return self._last[block][1]


class _Corrected(Trial):
    """û + e. Its interpolant on the correction's own intervals is the corrected solution."""

    def __init__(self, solution: Reconstruction, correction: Trial) -> None:
        super().__init__()
        self.solution, self.correction = solution, correction

    def answer(self, query: Query) -> Values:
        check_work()
        base, correction = self.solution.trial.reconstruct(query, self.solution.grid), self.correction.answer(query)
        return {derivative: base[derivative] + correction[derivative] for derivative in query.derivatives}


class Correction(March):
    """A march that finds e. Its intervals resolve û + e to a small part of e."""

    def __init__(self, equation: ErrorEquation, loss: Loss, knots: list[float] | None) -> None:
        adaptive = AdaptiveSteps(POLICY.target, POLICY.first_steps, depth=1)
        controller = adaptive if knots is None else GivenSteps(POLICY.target, knots)
        self._base, self._solution, self._largest, self._before = equation.base, equation.solution, 1e-9, 0.0
        plan = Plan(equation.basis, state_sizes(equation.scales), controller)
        super().__init__(loss, equation.scales, plan, self._base)

    def _scale(self) -> float:
        return self._largest

    def _last_modes(self, c: Tensor, size: float) -> Tensor:
        inner, squares = self.system.blocks[0], c.new_zeros(())
        for slab in inner.slabs:
            own = slab.values({VALUE: slab.take(c.flatten(1))}).flatten(1).T.unflatten(1, c.shape[1:])
            whole = own + self._base(slab, self.knots[-1], size)[VALUE] - own.new_tensor(self.scales.offsets)
            weights = torch.tensor(slab.points.weights)
            squares = squares + torch.einsum("p,pns->ns", weights, (self._modes[-4:] @ whole).square())
        norms = ((squares / self.problem.domain.volume).sqrt() / self.system.sizes).amax(dim=1)
        return norms / max(self._largest, float(self.system.norms(c).max()))

    def _accept(self, minimum: Minimum, end: float) -> None:
        start = self.knots[-1]
        uncorrected = self.system.squares(0 * minimum.c, start, end - start)
        self._before += float(on_block(self.system.blocks[0], uncorrected).sum())
        self._largest = max(self._largest, float(self.system.norms(minimum.c).max()))
        super()._accept(minimum, end)

    @property
    def explained(self) -> float:
        """The share of the equations' residual that the correction accounts for."""
        return float(np.sqrt(max(0.0, 1 - float(self.squares[0].sum()) / (self._before or np.inf))))

    def corrected(self) -> Reconstruction:
        """û + e, once the march is complete."""
        e = self.expansion
        return Reconstruction(self.problem, _Corrected(self._solution, e), e.grid, self._solution.device)


class ErrorEquation:
    """The error equation of a solution, by default in a basis that follows its initial data and its residual.

    That basis also has the thin layers that stand for a sudden start.
    """

    def __init__(self, solution: Reconstruction, scales: Scales, basis: Basis | None = None) -> None:
        self.solution, self.scales, self.base, problem = solution, scales, _Tabulated(solution), solution.problem
        self._regularisation = Regularisation() if basis else replace(Regularisation.first(problem), mixed=False)
        self._form = self._regularisation.of(problem)
        scheme = make_scheme("gauss" if scales.conservative else "radau", POLICY.stages[problem.dim > 1])
        self.scheme, self.basis = STEADY if problem.steady else scheme, basis or self._basis()
        directions = max(1, self.scheme.stages) * (len(problem.states) - len(problem.lumped))
        for _ in range(20):
            if band_bytes(self.basis, problem.domain, directions) <= _BAND_BYTES:
                break
            self.basis = self.basis.coarsened(max(1, int(POLICY.shrinkage * self.basis.count)))

    def _basis(self) -> Basis:
        solution, problem = self.solution, self.solution.problem
        if not problem.dim:
            return Constant()
        if problem.dim > len(POLICY.cells):
            if problem.materials:
                return Piecewise.coarsest(problem, POLICY.material_degree)
            return Modes.lowest(problem, POLICY.modes)
        sampler = Sampler(Loss(problem, solution.grid.scheme, self.scales), solution.grid, 1, 1, 1)
        residual = sampler.residual_map(solution.trial, [7], solution.device)
        degree = max(POLICY.degree, problem.order + 3)
        cells = POLICY.steady_cells if problem.steady and problem.dim > 1 else POLICY.cells[problem.dim - 1]
        sides = problem.domain.sides
        while cells > POLICY.fewest_cells and self.scales.stiffness(2 * np.pi * cells / sides) > POLICY.stiffest:
            cells = int(POLICY.shrinkage * cells)
        splines = Splines.guided(self._form, degree, cells, [initial_detail(problem), residual])
        return Piecewise.of(splines, problem.materials)

    def solve(
        self, scheme: Scheme | None = None, knots: list[float] | None = None, values: Array | None = None
    ) -> Correction:
        """Solve it, with a scheme and intervals of its own unless they are given, or with other unknowns."""
        problem = self._form if values is None else self._regularisation.of(self.solution.problem.given(values))
        return Correction(self, Loss(problem, scheme or self.scheme, self.scales), knots).begin().finish()

    def open_mode(self) -> str | None:
        """In words, a mode that a steady problem leaves open, unless its gain is the same in a coarser basis."""
        coarser = self.basis.coarsened(int(POLICY.shrinkage**2 * self.basis.count))
        equations = ErrorEquation(self.solution, self.scales, coarser), self
        (before, _), (gain, mode) = (each.solve().weakest_mode() for each in equations)
        return None if gain_has_settled([before, gain]) else mode


@torch.inference_mode(False)  # Lightning's `test` runs in inference mode, and a user's function needs autograd
@torch.no_grad()
@np.errstate(all="ignore")
def error_in_time(solution: Reconstruction, basis: Basis) -> float:
    """A direct solve's error in time. It is repeated and corrected in one coarser basis, so e is all from time."""
    problem, grid, scales = solution.problem, solution.grid, Scales(solution.problem)
    basis = ErrorEquation(solution, scales, basis.coarsened(POLICY.repeat_functions)).basis  # which fits in memory
    survey = Survey(problem, problem.domain.survey())
    try:
        plan = Plan(basis, state_sizes(scales), GivenSteps(POLICY.repeat_target, grid.knots.tolist()))
        repeated = March(Loss(problem, grid.scheme, scales), scales, plan).begin().finish().function()
        better = survey.of(ErrorEquation(repeated, scales, basis).solve().corrected())
    except FAILURES:
        return math.inf
    survey.measure_against(better, scales)
    return POLICY.safety * survey.size(better - survey.of(repeated))
