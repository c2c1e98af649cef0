"""The refiner: which basis and which step controller each level gets."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...language.variables import Array
from ...loss import Loss
from ...numerics.banded import MAX_BAND_BYTES, band_bytes
from ...numerics.blocks import CPU, has_lattice
from ...numerics.iterative import MAX_LATTICE_BYTES, can_iterate, lattice_bytes
from ...numerics.system import on_block
from ...problem import Problem, Scales
from ...problem.roughness.features import Detail
from ...problem.transforms.regularisation import Regularisation
from ...spaces import Modes, Splines
from ...spaces.basis import BASES, Basis, Constant
from ...spaces.piecewise import Piecewise
from ...spaces.splines import FIRST_CELLS
from ...work import OutOfTime
from ..settings import Settings
from ..survey import state_sizes
from ..warm_start import WarmStart
from .levels import LEAST_TAIL, SAFETY, START_SHARE, Level, is_costly, tail
from .march import LEAST_TOLERANCE, March, Plan, at_rest, fit_initial, kinematic_terms, regularised
from .stepping import LEAST_SHORTENING, AdaptiveSteps, GivenSteps, StepController

_FIRST_TARGET = 2e-3  # the first level's error in time
_WARM_TARGET = 2.0  # after a warm start it is this times the error aimed at, since the next level halves it
_FIRST_MISFIT = 3e-3  # the first basis is refined until it fits the initial data so well,
_FIRST_MEMORY, _FIRST_COUNT, _FIRST_ROUNDS = 1 / 12, 400, 24  # within these limits; the count times dim²
LEAST_STRIDES, _MOST_STRIDES = 0.6, 2  # a stride is the basis's usual growth from one level to the next
SHORTEST_STRIDE = 0.35  # for a level that only uses up the time that is left
_LEAST_GROWTH, _GROWTH_CUT = 1.2, 0.75  # growth that would not fit is raised to this power, down to the least
_AIM = 0.8  # the share of the tolerance that the estimate of the last level is planned to be
_WARY = 0.9  # the share of the last two orders that is counted on, since some of it came from moving the knots
_PREDICTABLE = 0.03  # above this change, the order so far says little of the levels to come
_TIME_SHARE = 0.03  # an error in time below this share of the error, or of the tolerance, is negligible
_SPACE_SHARE = 1e-3  # and so is a residual below this share of the error, which in the gallery is up to 300 residuals
_CHECKING = 1.25  # the growth of an axis that is resolved: enough for the change to show it if it is not
_TIME_FALLS = (4, 100)  # the least and the most that an error in time is planned to fall by, if it is all the error
_LEAST_MORE = 1.15  # times the number of steps that seems enough, since a miss would double it
_WHOLE_PIECE = 0.5  # a step of this share of the longest piece between breaks is taken to have been set by them
_ROUNDING = 0.87  # that number is then rounded up, on average by the reciprocal of this
_SNAPSHOTS, _SNAPSHOT_VALUES = (6, 40), 2e5  # the times of a level that guide its refinement: fewer if they are large
_LAYER_POWER = 4  # a layer thins by this power of the cells' refinement: it needs only a few more for each decade
_RESOLVED_FRONT = 3e-3  # below this residual the cells have room to spare, and a front thins faster than they do
_ODE_TARGET, _ODE_FALL = 1e-4, 30  # without space, steps are cheap: the first target, and its fall for each level
_ODE_STEPS = 20_000  # before the target gives way
_ODE_HALVINGS = 64  # chemical kinetics span so many scales
_THIN_LAYER = 1 / 160  # of the side: refinement finds a wider one by itself
BLOWN_UP = 1e30  # a residual that cannot guide refinement


class Refiner:
    """Plans the levels that some settings ask for. `knots` fixes the intervals.

    With a warm `start` from a direct solve, the first level is one short of that solve's last. The error estimate needs
    two levels, so the second is then about as fine as the start.
    """

    def __init__(self, settings: Settings, knots: Array | None, start: WarmStart | None = None) -> None:
        self.settings, self.knots, self.start, self.device = settings, knots, start, CPU

    def _controller(self, target: float = _FIRST_TARGET) -> StepController:
        return AdaptiveSteps(target) if self.knots is None else GivenSteps(target, self.knots.tolist())

    def _warmed(self, basis: Basis, problem: Problem, regularisation: Regularisation) -> tuple[Basis, float]:
        """The first basis and the first target in time, with what a warm start adds to them.

        Layers and fronts begin wide whatever the start, and its fine cells would only make those levels slow.
        """
        if not self.start or type(earlier := self.start.basis) is not type(basis) or regularisation.width:
            return basis, _FIRST_TARGET
        assert earlier is not None
        joined = basis.joined(earlier.coarsened(math.ceil(earlier.count / earlier.growth(fitting=False))))
        target = _WARM_TARGET * max(self.settings.tolerance, self.start.error)
        return joined.resolving(problem.features.space), min(_FIRST_TARGET, target)

    def _for_odes(self, march: March, level: Level, sizes: Tensor) -> Plan:
        """With nothing to refine in space, only the steps shorten."""
        target = max(march.controller.target / _ODE_FALL, LEAST_TOLERANCE)
        return Plan(march.plan.basis, sizes, march.plan.controller.following(target, level.intervals, 0))

    def _kinds(self, problem: Problem) -> list[type[Basis]]:
        """The kinds of basis that suit a problem, in order of preference.

        Splines are cheap in one or two dimensions and in a box, and out of reach above three dimensions. In a ball,
        modes are far cheaper if the solution is smooth, which holes or constant initial data leave in doubt.
        """
        if problem.materials or not problem.dim:
            return [Piecewise if problem.dim else Constant]
        if self.settings.basis is not None:
            return [BASES[self.settings.basis]]
        if problem.dim not in FIRST_CELLS:
            return [Modes]
        varied = any(value.uses("coordinate") for value in problem.initial.values())
        ball = not (problem.domain.is_box or problem.domain.holes)
        return [Modes, Splines] if problem.dim == 3 and varied and ball else [Splines]

    def first(self, loss: Loss, scales: Scales, regularisation: Regularisation | None = None) -> Plan:
        """Refine on the initial data alone, which is cheap. The first kind of basis to resolve them wins."""
        regularisation = regularisation or Regularisation.first(loss.problem)
        sizes, (loss, scales) = state_sizes(scales), regularised(loss, scales, regularisation)
        problem = loss.problem
        if not problem.dim and self.knots is None:
            return Plan(Constant(), sizes, AdaptiveSteps(_ODE_TARGET, allowance=_ODE_STEPS, finest=_ODE_HALVINGS))
        for kind in self._kinds(problem):
            basis = kind.coarsest(problem, self.settings.degree or 0)
            basis = basis.resolving(_at_the_walls(scales)) if problem.steady else basis
            basis, target = self._warmed(basis, problem, regularisation)
            for _ in range(_FIRST_ROUNDS * bool(problem.initial)):
                fit, block = fit_initial(loss, scales, basis, device=self.device)
                squares, scaled = on_block(block, fit.squares), _scaled(scales, basis, fit.c)
                variance = float(block.mean_squares(scaled.to(block.index.device)).sum())
                if squares.sum() <= _FIRST_MISFIT**2 * variance + 1e-20:
                    return Plan(basis, sizes, self._controller(target), regularisation)
                finer = basis.refined(problem, scaled, [(block.centres, squares)], basis.growth(fitting=True))
                if _memory(loss, finer, 0) > _FIRST_MEMORY or finer.count > _FIRST_COUNT * problem.dim**2:
                    break
                basis = finer
        return Plan(basis, sizes, self._controller(target), regularisation)

    def finer(self, march: March, levels: Sequence[Level], sizes: Tensor, affordable: float) -> Plan | None:
        """The plan for the level after a complete pass, the last of some `levels`, unless no finer one is possible.

        It takes no more than the `affordable` strides.
        """
        basis, level, c = march.plan.basis, levels[-1], march.expansion.coefficients
        if not march.problem.dim:
            return self._for_odes(march, level, sizes)
        snapshots = int(np.clip(_SNAPSHOT_VALUES / c[0].numel(), *_SNAPSHOTS))
        scaled = _scaled(march.scales, basis, c[:: max(1, len(c) // snapshots)].transpose(0, 1))
        stride, most = basis.growth(fitting=False), min(affordable, _MOST_STRIDES)
        strides, last = self._strides(march, levels)
        if (
            not last and len(levels) > 1 and affordable < strides + 1
        ):  # no level would fit after that one, so it takes all the time
            strides = most
        wanted = growth = stride ** min(strides, most)
        if self._limited_by_time(level):
            growth = min(growth, _CHECKING**march.problem.dim)
        while growth > _LEAST_GROWTH and level.residual < BLOWN_UP:
            finer = basis.refined(march.problem, scaled, march.residuals(), growth)
            if finer.count > basis.count and _memory(march.loss, finer, level.intervals) <= 1:
                with suppress(OutOfTime):
                    finer = self._fitted(march, level, finer, stride**most * basis.count)
                controller = self._following(march, level, max(wanted, finer.count / basis.count))
                return _thinner(march, level, Plan(finer, sizes, controller), wanted, stride**most)
            wanted = growth = growth**_GROWTH_CUT
        return None

    def _strides(self, march: March, levels: Sequence[Level]) -> tuple[float, bool]:
        """Those that the convergence so far calls for, and whether they may well be the last.

        A level is judged by its change from the one before. So the last can be accepted only if the one before is
        within a few tolerances already, and until then that is the aim.
        """
        level, tolerance = levels[-1], self.settings.tolerance
        if not level.order or level.moved > _PREDICTABLE or level.later <= tolerance:
            return 1.0, level.later <= tolerance / LEAST_TAIL**2
        error = level.moved * tail(level.functions / levels[-2].functions, level.order)
        last = LEAST_TAIL * error <= tolerance
        fall = (SAFETY if last else LEAST_TAIL) * error / (_AIM * tolerance)
        order = _WARY * (level.order + (levels[-2].order or level.order)) / 2
        strides = math.log(fall) / order / math.log(march.plan.basis.growth(fitting=False))
        return max(strides, LEAST_STRIDES if is_costly(march) and fall > 1 else 1.0), last

    def _limited_by_time(self, level: Level) -> bool:
        """Whether the steps make nearly all of an error that is too large, and could be shorter."""
        spatial = max(level.residual / _SPACE_SHARE, level.misfit)
        return self.knots is None and max(spatial, self.settings.tolerance) < level.later < _PREDICTABLE

    def _fitted(self, march: March, level: Level, basis: Basis, most: float) -> Basis:
        """Refine further, to at `most` so many functions, if only the misfit at the start could need another level.

        A fit costs far less than a pass, and its error is known.
        """
        tolerance, known = self.settings.tolerance, SAFETY * START_SHARE * level.misfit
        if known <= _AIM * tolerance or level.estimate <= tolerance or LEAST_TAIL**2 * level.moved > tolerance:
            return basis
        stride, count, squares = basis.growth(fitting=False), level.functions, float(march.misfit[1].sum())
        aim = squares * (_AIM**2 * tolerance / known) ** 2  # which leaves room for the error after the start
        while True:
            fit, block = fit_initial(march.loss, march.scales, basis, device=self.device)
            before, squares = squares, float((where := on_block(block, fit.squares)).sum())
            if not aim < squares < before:
                return basis
            wanted = (basis.count / count) ** min(math.log(squares / aim) / math.log(before / squares), _MOST_STRIDES)
            growth = min(wanted, stride, most / basis.count)
            finer = basis.refined(march.problem, _scaled(march.scales, basis, fit.c), [(block.centres, where)], growth)
            if growth <= 1 or finer.count <= basis.count or _memory(march.loss, finer, level.intervals) > 1:
                return basis
            if growth < stride:
                return finer
            count, basis = basis.count, finer

    def _following(self, march: March, level: Level, growth: float) -> StepController:
        """The controller for a level with some growth. The error in time must fall too, unless it is negligible."""
        controller, tolerance, dim = march.plan.controller, self.settings.tolerance, march.problem.dim
        known = level.order > 0 and level.moved < _PREDICTABLE
        if march.plan.regularisation.speed:  # the error is that of the fronts' width, and goes with its square root
            return controller.following(controller.target / growth ** (1 / dim), level.intervals, 0)
        # Steps are dear on a lattice, and those of a wave are much alike. So their number is foreseen, not doubled.
        foreseen = march.scales.conservative and has_lattice(march.problem.domain, march.plan.basis)
        # A rough wave stays so. Its shortest parts are too weak for the controller to see, but they make up the error,
        # and they need steps that shrink with the cells.
        shrinking = level.intervals * max(_ROUNDING * growth ** (1 / dim), _LEAST_MORE)
        if foreseen and known and level.order * dim < march.scheme.stages:
            return controller.following(controller.target, level.intervals, shrinking)
        fall = max(2.0, growth**level.order) if known and is_costly(march) else 2.0
        if self._limited_by_time(level):
            fall = min(max(level.later / tolerance, _TIME_FALLS[0]), _TIME_FALLS[1])
        lower = min(controller.target / 2, max(march.largest_error / fall, _TIME_SHARE * tolerance / 2))
        target = max(min(lower, max(_TIME_SHARE * level.estimate, tolerance)), LEAST_TOLERANCE)
        shortening = _LEAST_MORE * max(1.0, march.largest_error / target) ** (1 / (march.scheme.stages + 1))
        fewest = level.intervals * shortening if foreseen else shrinking * (level.slow and level.moved < _PREDICTABLE)
        if (longest := np.diff(march.knots).max()) >= np.diff(march.problem.features.time.ends).max() * _WHOLE_PIECE:
            # Steps that run from break to break would be the same again, and so would their error.
            fewest = max(fewest, LEAST_SHORTENING * march.problem.duration / longest)
        return controller.following(target, level.intervals, fewest)

    def coarser(self, plan: Plan) -> Plan | None:
        """A first level with a third fewer basis functions, if there can be one."""
        fewer = plan.basis.coarsened(2 * plan.basis.count // 3)
        return plan._replace(basis=fewer, controller=self._controller()) if fewer.count < plan.basis.count else None


def _at_the_walls(scales: Scales) -> list[Detail]:
    """Cells for any thin boundary layers. Where one is not resolved, the residual spreads and does not point to it."""
    domain, details = scales.problem.domain, []
    for axis, (limits, width) in enumerate(zip(domain.bounds, scales.layers, strict=True)):
        thin = width < _THIN_LAYER * domain.sides[axis] and axis not in domain.periodic
        details.append(Detail(limits).joined(patches=[[end, end, 2 * width] for end in limits if thin]))
    return details


def _thinner(march: March, level: Level, plan: Plan, growth: float, most: float) -> Plan:
    """The plan with thinner layers and fronts than a pass had, and with cells for them.

    A front moves, so thinning it costs as much as growing the basis, of which the time allows at `most` so much.
    """
    fronts = min(growth**2, most) if level.residual < _RESOLVED_FRONT else growth
    thinner = march.plan.regularisation.thinner(
        (fronts if level.width else growth**_LAYER_POWER) ** (1 / march.problem.dim)
    )
    if not thinner.width:
        return plan._replace(regularisation=thinner)
    details = thinner.of(march.posed[0].problem).features.space
    return plan._replace(basis=plan.basis.resolving(details), regularisation=thinner)


def _memory(loss: Loss, basis: Basis, intervals: int) -> float:
    """About the memory of a level, as a share of what is allowed. The level before had so many `intervals`."""
    tied = sum(loss.problem.is_distributed(term.parts[0][0]) for term in kinematic_terms(loss))
    directions = max(1, loss.scheme.stages) * (len(loss.problem.states) - len(loss.problem.lumped) - tied)
    if can_iterate(loss.problem.domain, basis, loss.factors, loss.problem.lumped):
        return lattice_bytes(loss, basis, directions, intervals) / MAX_LATTICE_BYTES
    return band_bytes(basis, loss.problem.domain, directions) / MAX_BAND_BYTES


def _scaled(scales: Scales, basis: Basis, c: Tensor) -> Tensor:
    """Coefficients (basis functions, times, states), centred and relative to the amplitudes: (basis functions, -1)."""
    return ((c - at_rest(scales, basis)) / torch.tensor(scales.amplitudes)).flatten(1)
