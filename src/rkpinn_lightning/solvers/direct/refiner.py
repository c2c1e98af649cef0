"""The refiner: which basis and which step controller each level gets, as far as the budget allows."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...language import Array
from ...loss import Loss
from ...numerics.banded import MAX_BAND_BYTES, band_bytes
from ...numerics.blocks import CPU, has_lattice
from ...numerics.galerkin.inverses import WeakInverses
from ...numerics.iterative import MAX_LATTICE_BYTES, can_iterate, lattice_bytes, solution_bytes
from ...numerics.system import on_block
from ...problem import Detail, Problem, Regularisation, Scales
from ...spaces import BASES, Basis, Conforming, Constant, Modes, Piecewise, Splines
from ...spaces.splines import FIRST_CELLS
from ...work import Budget, OutOfWork
from ..settings import Settings
from ..survey import INSTANT_SHARE, state_sizes
from ..warm_start import WarmStart
from .constraints import kinematic_terms
from .form import chooses_galerkin
from .levels import POLICY as ESTIMATES, Level
from .march import LEAST_TOLERANCE, March, Plan, at_rest, fit_initial, regularised
from .stepping import POLICY as STEPS, AdaptiveSteps, GivenSteps, StepController

BLOWN_UP = 1e30  # a residual that cannot guide refinement


@dataclass(frozen=True)
class RefinementPolicy:
    """What each level is given. The values were chosen by trial on the gallery and on benchmarks/generator.py.

    A refinement is the usual growth of the basis from one level to the next. A target is an error in time.
    """

    # The first level
    first_target: float = 2e-3
    warm_target: float = 2.0  # after a warm start it is this times the error aimed at, since the next level halves it
    first_misfit: float = 3e-3  # the basis is refined until it fits the initial data so well,
    first_memory: float = 1 / 12  # within this share of the memory,
    first_functions: int = 400  # so many functions times dim²,
    first_rounds: int = 24  # and so many fits
    thin_layer: float = 1 / 160  # of the side: a thinner boundary layer gets cells of its own from the start

    # The growth of the basis
    most_refinements: float = 2
    least_growth: float = 1.2  # below which there is no finer level
    growth_cut: float = 0.75  # a growth that would not fit in memory is raised to this power
    aim: float = 0.8  # the share of the tolerance that the estimate of the last level is planned to be
    within_reach: float = 25  # tolerances: after a larger error, the next level is unlikely to be the last
    costly: float = 5e5  # coefficients in a march, about half a unit of work: below this, a smaller level saves little
    trusted_order: float = 0.9  # the share of the last two orders that is counted on. Some came from moving the knots
    predictable: float = 0.03  # above this change, the order so far says little of the levels to come
    checking_growth: float = 1.25  # of an axis that is resolved: enough for the change to show it if it is not
    snapshots: tuple[int, int] = (6, 40)  # the fewest and the most times of a level that guide its refinement,
    snapshot_values: float = 2e5  # between which they hold so many coefficients
    layer_power: float = 4  # a layer thins by this power of the growth: it needs only a few more cells for each decade
    resolved_front: float = 3e-3  # below this residual the cells have room to spare, and a front thins faster

    # The steps
    time_share: float = 0.03  # an error in time below this share of the error, or of the tolerance, is negligible
    space_share: float = 1e-3  # and so is a residual below this share. In the gallery, errors are up to 300 residuals
    time_falls: tuple[float, float] = (4, 100)  # the range of the planned fall, if all of the error is in time
    step_margin: float = 1.15  # times the number of steps that seems enough, since a miss would double it
    step_rounding: float = 0.87  # that number is then rounded up, on average by the reciprocal of this
    last_retry: float = 1e-8  # a march that breaks down at a lower target than this is not tried again
    whole_piece: float = 0.5  # a step of this share of the longest piece between breaks was set by those breaks

    # Without space, where steps are cheap
    ode_target: float = 1e-4  # the first
    ode_fall: float = 30  # of the target, for each level
    ode_steps: int = 20_000  # before the target gives way


POLICY = RefinementPolicy()


@dataclass(frozen=True)
class PacingPolicy:
    """How the last levels are fitted to the budget. The values were chosen by trial on the gallery."""

    planned_share: float = 0.85  # of the work that is left, for one level, since a basis grows by whole cells
    spare_share: float = 0.3  # of the budget: with more left, a level is begun even if it may not fit
    most_work_ratio: float = 4  # of one level to the one before, a refinement apart
    least_refinements: float = 0.6  # a level that is less refined than this tells too little to be worth its work
    last_refinements: float = 0.35  # unless it only uses up work that is to spare


@dataclass(frozen=True)
class Pacing:
    """The forecast after some `levels`, the last of which is in a `basis`.

    Growth is counted in refinements. One is the usual growth of the basis from a level to the next.
    """

    problem: Problem
    basis: Basis
    levels: Sequence[Level]
    budget: Budget

    policy: ClassVar[PacingPolicy] = PacingPolicy()

    def _refinements(self, before: Level, functions: int, width: float) -> float:
        """The refinements from a level to one with so many functions, and with shocks of a width."""
        growth = max(functions / before.functions, (before.width / width) ** self.problem.dim if before.width else 1)
        return math.log(growth) / math.log(self.basis.growth(fitting=False))

    @property
    def _least_ratio(self) -> float:
        """The least factor by which a refinement raises the work of a level."""
        dim = self.problem.dim
        if has_lattice(self.problem.domain, self.basis):  # more functions, and more steps as the cells shrink
            return float(self.basis.growth(fitting=False) ** (1 + 1 / dim))
        return min(1 + max(dim, 1) + any(level.width for level in self.levels), self.policy.most_work_ratio - 1)

    @property
    def _forecast(self) -> tuple[float, float]:
        """The work of another level like the last, and the factor by which each refinement raises that."""
        before, last = self.levels[-min(2, len(self.levels))], self.levels[-1]
        if last.work_again is not None:  # the levels of a study differ in their number of marches, so show no trend
            return last.work_again, self._least_ratio
        refinements = max(self._refinements(before, last.functions, last.width), self.policy.least_refinements)
        ratio = (last.work / before.work) ** (1 / refinements)
        return last.work, min(max(ratio, self._least_ratio), self.policy.most_work_ratio)

    @property
    def _worth_trying(self) -> bool:
        """Whether to begin a level that may not fit: there is no estimate yet, or there is much work to spare."""
        left, spare = self.budget.left, self.policy.spare_share * self.budget.allowed
        return left > 0 and (len(self.levels) < 2 or left > max(spare, self._forecast[0]))

    def affordable(self) -> float:
        """The refinements that fit the budget. If too few do, the run ends, and the plan is for one that resumes it."""
        if not 0 < self.budget.left < math.inf:
            return math.inf
        work, ratio = self._forecast
        refinements = math.log(self.policy.planned_share * self.budget.left / work, ratio)
        if self._worth_trying:
            return max(refinements, self.policy.last_refinements)
        return refinements if refinements >= self.policy.least_refinements else math.inf

    def allows(self, plan: Plan) -> bool:
        """Whether to begin the level with a plan."""
        work, ratio = self._forecast
        refinements = self._refinements(self.levels[-1], plan.basis.count, plan.regularisation.width)
        return bool(self._worth_trying or work * ratio**refinements <= self.budget.left)


class Refiner:
    """Plans the levels that some settings ask for. `knots` fixes the intervals.

    With a warm `start` from a direct solve, the first level is one short of that solve's last. The error estimate needs
    two levels, so the second is then about as fine as the start.
    """

    def __init__(self, settings: Settings, knots: Array | None, start: WarmStart | None = None) -> None:
        self.settings, self.knots, self.start, self.device = settings, knots, start, CPU

    def _controller(self, target: float = POLICY.first_target) -> StepController:
        return AdaptiveSteps(target) if self.knots is None else GivenSteps(target, self.knots.tolist())

    def _warmed(self, basis: Basis, problem: Problem, regularisation: Regularisation) -> tuple[Basis, float]:
        """The first basis and the first target in time, with what a warm start adds to them.

        Layers and fronts begin wide whatever the start, and its fine cells would only make those levels slow.
        """
        if not self.start or type(earlier := self.start.basis) is not type(basis) or regularisation.width:
            return basis, POLICY.first_target
        assert earlier is not None
        joined = basis.joined(earlier.coarsened(math.ceil(earlier.count / earlier.growth(fitting=False))))
        target = POLICY.warm_target * max(self.settings.tolerance, self.start.error)
        return joined.resolving(problem.features.space), min(POLICY.first_target, target)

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

    def first(
        self, loss: Loss, scales: Scales, regularisation: Regularisation | None = None, weak: bool = True
    ) -> Plan:
        """Refine on the initial data alone, which is cheap. The first kind of basis to resolve them wins.

        The Galerkin form is taken where it serves, if it may be `weak`. It needs no states for the fluxes.
        """
        weak = weak and chooses_galerkin(scales, self.settings)
        regularisation = regularisation or Regularisation.first(loss.problem)
        plain = replace(regularisation, mixed=False)
        if weak and plain.width:  # layers change the conditions, from which the weak form is derived
            weak = chooses_galerkin(regularised(loss, scales, plain)[1], self.settings)
        regularisation = plain if weak else regularisation
        sizes, (loss, scales) = state_sizes(scales), regularised(loss, scales, regularisation)
        problem = loss.problem
        if not problem.dim and self.knots is None:
            return Plan(Constant(), sizes, AdaptiveSteps(POLICY.ode_target, allowance=POLICY.ode_steps))
        for kind in [Conforming] if weak else self._kinds(problem):
            basis = kind.coarsest(problem, self.settings.degree or 0)
            basis = basis.resolving(_at_the_walls(scales)) if problem.steady else basis
            basis, target = self._warmed(basis, problem, regularisation)
            for _ in range(POLICY.first_rounds if problem.initial else 0):
                fit, block = fit_initial(loss, scales, basis, device=self.device)
                squares, scaled = on_block(block, fit.squares), _scaled(scales, basis, fit.c)
                variance = float(block.mean_squares(scaled.to(block.index.device)).sum())
                if squares.sum() <= POLICY.first_misfit**2 * variance + 1e-20:
                    return Plan(basis, sizes, self._controller(target), regularisation)
                finer = basis.refined(problem, scaled, [(block.centres, squares)], basis.growth(fitting=True))
                most = POLICY.first_functions * problem.dim**2
                if _memory(loss, finer, 0) > POLICY.first_memory or finer.count > most:
                    break
                basis = finer
        return Plan(basis, sizes, self._controller(target), regularisation)

    def finer(self, march: March, levels: Sequence[Level], sizes: Tensor, affordable: float) -> Plan | None:
        """The plan for the level after a complete march, the last of some `levels`, unless no finer one is possible.

        It takes no more than the `affordable` refinements.
        """
        basis, level, c = march.plan.basis, levels[-1], march.expansion.coefficients
        if not march.problem.dim:  # with nothing to refine in space, only the steps shorten
            target = max(march.controller.target / POLICY.ode_fall, LEAST_TOLERANCE)
            return Plan(basis, sizes, march.plan.controller.following(target, level.intervals, 0))
        snapshots = int(np.clip(POLICY.snapshot_values / c[0].numel(), *POLICY.snapshots))
        scaled = _scaled(march.scales, basis, c[:: max(1, len(c) // snapshots)].transpose(0, 1))
        usual, most = basis.growth(fitting=False), min(affordable, POLICY.most_refinements)
        refinements = self._refinements(march, levels)
        last = refinements <= most and level.later < POLICY.within_reach * self.settings.tolerance
        if not last and len(levels) > 1 and affordable < refinements + 1:
            refinements = most  # no level would fit after this one, so it takes all the work that is left
        wanted = growth = usual ** min(refinements, most)
        if self._limited_by_time(march, level):
            growth = min(growth, POLICY.checking_growth**march.problem.dim)
        while growth > POLICY.least_growth and level.residual < BLOWN_UP:
            finer = basis.refined(march.problem, scaled, march.residuals(), growth)
            if finer.count > basis.count and _memory(march.loss, finer, level.intervals) <= 1:
                with suppress(OutOfWork):
                    finer = self._fitted(march, level, finer, usual**most * basis.count)
                controller = self._following(march, level, max(wanted, finer.count / basis.count))
                return _thinner(march, level, Plan(finer, sizes, controller), wanted, usual**most)
            wanted = growth = growth**POLICY.growth_cut
        return None

    def _refinements(self, march: March, levels: Sequence[Level]) -> float:
        """The refinements that should reach the tolerance, by the order of convergence so far."""
        level, tolerance = levels[-1], self.settings.tolerance
        if not level.order or level.moved > POLICY.predictable or not tolerance < level.later < math.inf:
            return 1.0
        order = POLICY.trusted_order * (level.order + (levels[-2].order or level.order)) / 2
        needed = math.log(level.later / (POLICY.aim * tolerance), march.plan.basis.growth(fitting=False)) / order
        costly = march.expansion.coefficients.numel() > POLICY.costly
        return max(needed, Pacing.policy.least_refinements if costly else 1.0)

    def _limited_by_time(self, march: March, level: Level) -> bool:
        """Whether the steps make nearly all of an error that is too large, and could be shorter."""
        adding_up = march.scales.conservative and level.intervals * level.step_error > level.later  # as nothing damps
        spatial = max(0 if adding_up else level.residual / POLICY.space_share, level.misfit)
        too_large = level.later > max(spatial, self.settings.tolerance)
        return self.knots is None and too_large and level.moved < POLICY.predictable

    def _fitted(self, march: March, level: Level, basis: Basis, most: float) -> Basis:
        """Refine further, to at `most` so many functions, if only the misfit at the start could need another level.

        A fit costs far less than a march, and its error is known.
        """
        tolerance, known = self.settings.tolerance, ESTIMATES.safety * INSTANT_SHARE * level.misfit
        far_from_last = level.moved > POLICY.within_reach * tolerance
        if known <= POLICY.aim * tolerance or level.estimate <= tolerance or far_from_last:
            return basis
        usual, count, squares = basis.growth(fitting=False), level.functions, float(march.misfit[1].sum())
        aim = squares * (POLICY.aim**2 * tolerance / known) ** 2  # which leaves room for the error after the start
        while True:
            fit, block = fit_initial(march.loss, march.scales, basis, device=self.device)
            before, squares = squares, float((where := on_block(block, fit.squares)).sum())
            if not aim < squares < before:
                return basis
            repeats = min(math.log(squares / aim) / math.log(before / squares), POLICY.most_refinements)
            wanted = (basis.count / count) ** repeats
            growth = min(wanted, usual, most / basis.count)
            finer = basis.refined(march.problem, _scaled(march.scales, basis, fit.c), [(block.centres, where)], growth)
            if growth <= 1 or finer.count <= basis.count or _memory(march.loss, finer, level.intervals) > 1:
                return basis
            if growth < usual:
                return finer
            count, basis = basis.count, finer

    def _following(self, march: March, level: Level, growth: float) -> StepController:
        """The controller for a level with some growth. The error in time must fall too, unless it is negligible."""
        controller, tolerance, dim = march.plan.controller, self.settings.tolerance, march.problem.dim
        known = level.order > 0 and level.moved < POLICY.predictable
        if march.plan.regularisation.speed:  # the error is that of the fronts' width, and goes with its square root
            return controller.following(controller.target / growth ** (1 / dim), level.intervals, 0)
        # Steps are dear on a lattice, and those of a wave are much alike. So their number is foreseen, not doubled.
        foreseen = march.scales.conservative and has_lattice(march.problem.domain, march.plan.basis)
        # A rough wave stays so. Its shortest parts are too weak for the controller to see, but they make up the error,
        # and they need steps that shrink with the cells.
        shrinking = level.intervals * max(POLICY.step_rounding * growth ** (1 / dim), POLICY.step_margin)
        if limited := self._limited_by_time(march, level):
            shrinking = max(shrinking, 2 * level.intervals)
        if foreseen and known and level.order * dim < march.scheme.stages:
            return controller.following(controller.target, level.intervals, shrinking)
        fall = max(2.0, growth**level.order) if known and march.expansion.coefficients.numel() > POLICY.costly else 2.0
        if limited:
            fall = min(max(level.later / tolerance, POLICY.time_falls[0]), POLICY.time_falls[1])
        lower = min(controller.target / 2, max(march.largest_error / fall, POLICY.time_share * tolerance / 2))
        target = max(min(lower, max(POLICY.time_share * level.estimate, tolerance)), LEAST_TOLERANCE)
        shortening = POLICY.step_margin * max(1.0, march.largest_error / target) ** (1 / (march.scheme.stages + 1))
        fewest = shrinking if level.slow and level.moved < POLICY.predictable else 0
        fewest = level.intervals * shortening if foreseen else fewest
        longest, longest_piece = np.diff(march.knots).max(), np.diff(march.problem.features.time.ends).max()
        if longest >= longest_piece * POLICY.whole_piece:
            # Steps that run from break to break would be the same again, and so would their error.
            fewest = max(fewest, STEPS.least_shortening * march.problem.duration / longest)
        return controller.following(target, level.intervals, fewest)

    def after_breakdown(self, march: March) -> Plan | None:
        """A finer plan than that of a march whose errors grew until it broke down, unless it was fine already."""
        basis, controller = march.plan.basis, march.controller.restarted()
        start = _scaled(march.scales, basis, march.pieces[0])
        finer = basis.refined(march.problem, start, march.residuals(), basis.growth(fitting=False))
        if controller.target < POLICY.last_retry or _memory(march.loss, finer, len(march.knots)) > 1:
            return None
        controller.target /= POLICY.ode_fall
        return march.plan._replace(basis=finer, controller=controller)

    def coarser(self, plan: Plan) -> Plan | None:
        """A first level with a third fewer basis functions, if there can be one."""
        fewer = plan.basis.coarsened(2 * plan.basis.count // 3)
        return plan._replace(basis=fewer, controller=self._controller()) if fewer.count < plan.basis.count else None


def _at_the_walls(scales: Scales) -> list[Detail]:
    """Cells for any thin boundary layers. Where one is not resolved, the residual spreads and does not point to it."""
    domain, details = scales.problem.domain, []
    for axis, (limits, width) in enumerate(zip(domain.bounds, scales.layers, strict=True)):
        thin = width < POLICY.thin_layer * domain.sides[axis] and axis not in domain.periodic
        details.append(Detail(limits).joined(patches=[[end, end, 2 * width] for end in limits if thin]))
    return details


def _thinner(march: March, level: Level, plan: Plan, growth: float, most: float) -> Plan:
    """The plan with thinner layers and fronts than a march had, and with cells for them.

    A front moves, so thinning it costs as much as growing the basis, of which the budget allows at `most` so much.
    """
    fronts = min(growth**2, most) if level.residual < POLICY.resolved_front else growth
    factor = (fronts if level.width else growth**POLICY.layer_power) ** (1 / march.problem.dim)
    thinner = march.plan.regularisation.thinner(factor)
    if not thinner.width:
        return plan._replace(regularisation=thinner)
    details = thinner.of(march.posed[0].problem).features.space
    return plan._replace(basis=plan.basis.resolving(details), regularisation=thinner)


def _memory(loss: Loss, basis: Basis, intervals: int) -> float:
    """About the memory of a level, as a share of what is allowed. The level before had so many `intervals`."""
    tied = sum(loss.problem.is_distributed(term.parts[0][0]) for term in kinematic_terms(loss))
    directions = max(1, loss.scheme.stages) * (len(loss.problem.states) - len(loss.problem.lumped) - tied)
    weak = isinstance(basis, Conforming)
    if can_iterate(loss.problem.domain, basis, loss.factors, loss.problem.lumped):
        return lattice_bytes(loss, basis, directions, intervals) / MAX_LATTICE_BYTES
    factor = band_bytes(basis, loss.problem.domain, directions * (WeakInverses.fill if weak else 1))
    return max(factor / MAX_BAND_BYTES, solution_bytes(loss, basis, intervals) / MAX_LATTICE_BYTES)


def _scaled(scales: Scales, basis: Basis, c: Tensor) -> Tensor:
    """Coefficients (basis functions, times, states), centred and relative to the amplitudes: (basis functions, -1)."""
    return ((c - at_rest(scales, basis)) / torch.tensor(scales.amplitudes)).flatten(1)
