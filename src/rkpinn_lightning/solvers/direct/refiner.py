"""The refiner: which basis and which step controller each level gets."""

import torch
from torch import Tensor

from ...loss import Loss
from ...problem import VALUE, Array, Problem, Scales
from ...spaces import Modes, Splines
from ...spaces.basis import BASES, Basis
from ...spaces.splines import FIRST_CELLS
from ..settings import Settings
from ..survey import state_sizes
from .banded import MAX_BAND_BYTES, band_bytes
from .blocks import has_lattice
from .levels import Level
from .march import LEAST_TOLERANCE, March, Plan, at_rest, fit_initial, kinematic_terms
from .stepping import AdaptiveSteps, GivenSteps, StepController
from .system import on_block

_FIRST_TARGET = 2e-3  # the first level's error in time
_FIRST_MISFIT = 3e-3  # the first basis is refined until it fits the initial data so well,
_FIRST_BYTES, _FIRST_COUNT, _FIRST_ROUNDS = MAX_BAND_BYTES / 12, 400, 24  # within these limits; the count times dim²
_LEAST_GROWTH, _GROWTH_CUT = 1.2, 0.75  # growth that would not fit is raised to this power, down to the least
_TIME_SHARE = 0.03  # an error in time below this share of the error, or of the tolerance, is negligible
_SNAPSHOTS = 40  # about so many times of a level guide its refinement
BLOWN_UP = 1e30  # a residual that cannot guide refinement


class Refiner:
    """Plans the levels that some settings ask for. `knots` fixes the intervals."""

    def __init__(self, settings: Settings, knots: Array | None) -> None:
        self.settings, self.knots = settings, knots

    def _controller(self) -> StepController:
        return AdaptiveSteps(_FIRST_TARGET) if self.knots is None else GivenSteps(_FIRST_TARGET, self.knots.tolist())

    def _kinds(self, problem: Problem) -> list[type[Basis]]:
        """The kinds of basis that suit a problem, in order of preference.

        Splines are cheap in one or two dimensions and out of reach above three. In three, modes are far
        cheaper if the solution is smooth, which holes or constant initial data leave in doubt.
        """
        if self.settings.basis is not None:
            return [BASES[self.settings.basis]]
        if problem.dim not in FIRST_CELLS:
            return [Modes]
        varied = any(value.uses("coordinate") for value in problem.initial.values())
        return [Modes, Splines] if problem.dim == 3 and varied and not problem.domain.holes else [Splines]

    def first(self, loss: Loss, scales: Scales) -> Plan:
        """Refine on the initial data alone, which is cheap. The first kind of basis to resolve them wins."""
        problem, sizes = loss.problem, state_sizes(scales)
        for kind in self._kinds(problem):
            basis = kind.coarsest(problem, self.settings.degree or 0)
            for _ in range(_FIRST_ROUNDS):
                fit, block = fit_initial(loss, scales, basis)
                squares, scaled = on_block(block, fit.squares), _scaled(scales, basis, fit.c)
                variance = block.mean_squares(scaled).sum()
                if squares.sum() <= _FIRST_MISFIT**2 * variance + 1e-20:
                    return Plan(basis, sizes, self._controller())
                finer = basis.refined(problem, scaled, [(block.centres, squares)], basis.growth(fitting=True))
                if _bytes(loss, finer) > _FIRST_BYTES or finer.count > _FIRST_COUNT * problem.dim**2:
                    break
                basis = finer
        return Plan(basis, sizes, self._controller())

    def finer(self, march: March, level: Level, sizes: Tensor) -> Plan | None:
        """The plan for the level after a complete pass, unless no finer one is possible."""
        basis, controller, tolerance = march.plan.basis, march.plan.controller, self.settings.tolerance
        c = march.expansion.coefficients
        scaled = _scaled(march.scales, basis, c[:: max(1, len(c) // _SNAPSHOTS)].transpose(0, 1))
        # The error in time must fall too, unless it is negligible already.
        lower = min(controller.target, max(march.largest_error, _TIME_SHARE * tolerance)) / 2
        target = max(min(lower, max(_TIME_SHARE * level.estimate, tolerance)), LEAST_TOLERANCE)
        growth = basis.growth(fitting=False)
        while growth > _LEAST_GROWTH and level.residual < BLOWN_UP:
            finer = basis.refined(march.problem, scaled, march.residuals(), growth)
            if finer.count > basis.count and _bytes(march.loss, finer) <= MAX_BAND_BYTES:
                return Plan(finer, sizes, controller.following(target, level.intervals))
            growth **= _GROWTH_CUT
        return None

    def coarser(self, plan: Plan) -> Plan | None:
        """A first level with a third fewer basis functions, if there can be one."""
        fewer = plan.basis.coarsened(2 * plan.basis.count // 3)
        return Plan(fewer, plan.sizes, self._controller()) if fewer.count < plan.basis.count else None


def _bytes(loss: Loss, basis: Basis) -> int:
    directions = loss.scheme.stages * (len(loss.problem.states) - len(kinematic_terms(loss)))
    if has_lattice(loss.problem.domain, basis):
        return basis.count * directions * 400
    return band_bytes(basis, loss.problem.domain, directions)


def _scaled(scales: Scales, basis: Basis, c: Tensor) -> Tensor:
    """Coefficients (basis functions, times, states), centred and relative to the amplitudes: (basis functions, -1)."""
    return ((c - at_rest(scales, basis)) / torch.tensor(scales.amplitudes)).flatten(1)
