"""One march through time in a fixed basis. Each interval depends only on the one before."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...language import VALUE, Array, algebra
from ...loss import INITIAL, Loss, Region, Term
from ...numerics.blocks import CPU, Block, make_blocks
from ...numerics.collocation import Collocation
from ...numerics.forms import Base
from ...numerics.galerkin.solver import GalerkinSolver
from ...numerics.galerkin.system import WeakSystem
from ...numerics.gauss_newton import Minimum, QuasiNewton, SteadyNewton
from ...numerics.interval import IntervalSolver, LeastSquaresSolver
from ...numerics.system import Interval, Squares, System, on_block
from ...problem import Regularisation, Scales
from ...schemes import Rule, Scheme, TimeGrid, lagrange, to_legendre
from ...spaces import Conforming, Expansion, Reconstruction, has_rate
from ...spaces.basis import Basis, Residuals
from ..warm_start import WarmStart
from . import breakdown
from .constraints import Constraints, constraints, kinematic_terms, steady_constraints
from .continuation import continued, starting_point, weakest_mode
from .stepping import AdaptiveSteps, Amplification, StepController, restore_controller

LEAST_TOLERANCE = 1e-13  # round-off
_SAVED = ("knots", "pieces", "squares", "misfit", "totals", "largest_error", "failed_at")


@dataclass(frozen=True)
class MarchPolicy:
    """How exactly a march solves each interval, and how it measures errors. Chosen by trial on the gallery."""

    fit_tolerance: float = 1e-11  # for the initial data, whose fit is linear and cheap
    newton_share: float = 3e-3  # the tolerance of Newton's method, as a share of the step controller's target
    steady_share: float = 1e-4  # as `newton_share`, without time, where a factor understates the smooth modes
    instant: float = 1e-7  # of the time span: a step that does nothing but meet the conditions. Its error is its square
    usual_size: float = 5  # a state's amplitude, in its `sizes`. One that grows past that is judged against itself
    forgetting: float = 16  # a damped error counts in full only if its step is over 1/16 of the problem's time scale
    most_growth: float = 0.6  # the most |λk| of a growing mode, for each stage. Radau's first pole is at 1 or more
    finest_share: float = 1e-12  # of a state's values: however its errors grow, a step is not held to less
    extrapolates: bool = True  # whether a nonlinear interval may start from the polynomial of the one before


class Plan(NamedTuple):
    """What a march is made with. `sizes` (states,) says what counts as a large change of each state."""

    basis: Basis
    sizes: Tensor
    controller: StepController
    regularisation: Regularisation = Regularisation()
    amplification: Amplification = Amplification()

    def state(self) -> dict[str, Any]:
        """This plan as plain data."""
        choices = {"controller": asdict(self.controller), "regularisation": asdict(self.regularisation)}
        return {"basis": self.basis.state(), "sizes": self.sizes, "amplification": [*self.amplification], **choices}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Plan:
        """The plan whose `state` this is."""
        choices = restore_controller(state["controller"]), Regularisation(**state["regularisation"])
        return cls(
            Basis.restore(state["basis"]), state["sizes"], *choices, Amplification(*state.get("amplification", ()))
        )


def regularised(loss: Loss, scales: Scales, regularisation: Regularisation) -> tuple[Loss, Scales]:
    """The loss and the scales of the problem that is solved in place of a given one."""
    if regularisation == Regularisation():
        return loss, scales
    scales = scales.for_form(regularisation.of(loss.problem))
    return loss.for_form(scales.problem, scales), scales


def at_rest(scales: Scales, basis: Basis) -> Tensor:
    """The coefficients (basis functions, 1, states) of the mean state."""
    return basis.ones()[:, None, None] * torch.tensor(scales.offsets)


def initial_system(
    loss: Loss, scales: Scales, basis: Basis, base: Base | None = None, device: torch.device = CPU
) -> tuple[System, Interval]:
    """The least-squares fit to the initial data, as a system on a nominal interval."""
    problem, amplitudes = loss.problem, torch.tensor(scales.amplitudes)
    blocks = make_blocks(problem.domain, loss.regions[INITIAL], basis, device)
    interval = Interval(problem.start, 1.0, amplitudes.diag()[list(problem.initial), None])
    return System(basis, blocks, amplitudes, base), interval


def fit_initial(
    loss: Loss, scales: Scales, basis: Basis, base: Base | None = None, device: torch.device = CPU
) -> tuple[Minimum, Block]:
    """The best fit to the initial data in a basis, and the points that it was made on."""
    system, interval = initial_system(loss, scales, basis, base, device)
    (block,), c = system.blocks, _origin(scales, basis, base)
    minimum = LeastSquaresSolver(system).minimise(c, interval, March.policy.fit_tolerance)
    if lumped := loss.problem.lumped:  # which a fit leaves uneven, if only by round-off and where no point sees it
        values = block.values({VALUE: block.take(minimum.c[:, 0, lumped].to(block.index.device))})
        minimum.c[:, 0, lumped] = basis.ones()[:, None] * values.flatten(1).median(dim=1).values.cpu()
    return minimum, block


def _indicators(loss: Loss) -> Iterator[Region]:
    """The strong residuals that guide the refinement of the Galerkin form. One time in each step is enough for that."""
    nodes, stages = loss.scheme.nodes, loss.scheme.collocation

    def sampled(term: Term) -> Term:
        whole = algebra.add(expr for expr, _ in term.parts)
        at = stages[[len(stages) // 2]] if stages is not None and has_rate([whole]) else nodes[-1:]
        return replace(term, parts=((whole, Rule.of(nodes, at, np.ones((1, 1)))),))

    return (region.changed(sampled) for region in loss.evolving if region.group == 1 and not region.integral)


def _origin(scales: Scales, basis: Basis, base: Base | None) -> Tensor:
    """The coefficients from which sizes are measured: the mean state, or zero for a correction to a `base`."""
    rest = at_rest(scales, basis)
    return torch.zeros_like(rest) if base else rest


def _in_time(matrix: Tensor, c: Tensor) -> Tensor:
    """`matrix @ c` for coefficients (basis functions, nodes, states), as one large product and not many small ones."""
    each_state = torch.kron(matrix.contiguous(), torch.eye(c.shape[2], dtype=c.dtype))
    return (c.flatten(1) @ each_state.T).view(len(c), -1, c.shape[2])


@lru_cache(maxsize=256)
def _extrapolation(scheme: Scheme, ratio: float) -> Tensor:
    """The matrix from values at one interval's nodes to those at the next's, which is `ratio` times as long."""
    return torch.tensor(lagrange(scheme.nodes, 1 + scheme.nodes * ratio))


def _missing_mode(last: Tensor) -> float:
    """The size of the first Legendre mode that a polynomial lacks, from the decay of its `last` few."""
    modes = last.numpy() + 1e-300
    # Modes are taken in pairs, because at some phases of an oscillation every other one vanishes.
    decay = np.sqrt(np.hypot(*modes[2:]) / np.hypot(*modes[:2])) if len(modes) == 4 else modes[-1] / modes[-2]
    decay = min(decay, 1.0)
    return float(max(modes[-1], modes[-2] * decay) * decay)


class March:
    """A march in progress. With a `base`, it finds what must be added to that function. A steady march is one step.

    `loss`, `scales` and `problem` are those that the plan's regularisation makes of the ones that were `posed`.
    `pieces` holds the initial coefficients and then each interval's, (basis functions, nodes, states). `totals` is
    the loss so far by term, and `squares` the same by point, for each block. `failed_at` is the start of the first step
    that had to be accepted although Newton's method had not converged.
    """

    policy = MarchPolicy()

    def __init__(
        self, loss: Loss, scales: Scales, plan: Plan, base: Base | None = None, device: torch.device = CPU
    ) -> None:
        self.posed = loss, scales
        loss, scales = regularised(loss, scales, plan.regularisation)
        self.loss, self.scales, self.problem, self.scheme = loss, scales, loss.problem, loss.scheme
        self.controller = replace(plan.controller).start(loss)  # a copy, so that the plan can be used again
        self.plan = plan._replace(controller=self.controller)
        device = CPU if self.problem.lumped else device
        weak = isinstance(plan.basis, Conforming)  # so a saved march goes on in its own form
        regions = list(_indicators(loss)) if weak else loss.evolving
        blocks = [b for region in regions for b in make_blocks(self.problem.domain, region, plan.basis, device)]
        self._sizes = sizes = pad(plan.sizes, (0, len(scales.offsets) - len(plan.sizes)), value=math.inf)
        exact = {term.name for term in kinematic_terms(loss)}
        kinematic = [term for term in regions[0].terms if term.name in exact]
        self.system = System(plan.basis, blocks, sizes, base, kinematic, scales)
        self.weak = WeakSystem(self.system, loss, scales) if weak else None
        self._constraints: dict[tuple[float, tuple[int, ...]], Constraints] = {}
        self.solver = self._new_solver(self.system)
        self._modes = torch.tensor(to_legendre(self.scheme.nodes))
        self._rest = _origin(scales, plan.basis, base)
        self._start, self._end = self.problem.start, 1.0 if self.problem.steady else self.problem.end
        self.knots, self.largest_error, self._growth = [self._start], 0.0, 1.0
        self.pieces: list[Tensor] = []
        self.failed_at: float | None = None
        self._whole: Expansion | None = None
        self.totals: dict[str, float] = {}
        self.squares = [torch.zeros(len(block.centres), dtype=torch.float64) for block in blocks]

    def begin(self, earlier: Expansion | WarmStart | None = None) -> Self:
        """Start from a fit to the initial data. A steady problem starts from an `earlier` solution if there is one."""
        if self.problem.steady:
            start, system = self._rest, self.system
            if system.base is None and not system.linear:
                start = starting_point(self.scales, self.plan.basis, earlier)
                for state in self.weak.form.multipliers if self.weak else ():  # a projection is not in their subgrid
                    start[..., state] = self._rest[..., state]
            self.pieces, self.misfit = [start], (system.blocks[0].centres[:0], torch.zeros(0, dtype=torch.float64))
            return self
        fit, block = fit_initial(self.loss, self.scales, self.plan.basis, self.system.base, self.system.device)
        self.pieces, self.misfit = [fit.c], (block.centres, on_block(block, fit.squares))
        self._add_to_totals(fit.squares)
        if self.weak and self.problem.velocities and not self.system.base and self.weak.held.any():
            # A fit misses the essential conditions a little, and the velocity would ring with that jump for good.
            end = self._solve(instant := self.policy.instant * self.problem.duration).c[:, -1]
            for field, velocity in self.problem.velocities.items():
                fit.c[:, 0, field] = end[:, field] - instant * fit.c[:, 0, velocity]
        return self

    def finish(self) -> Self:
        """Go on to the end of the time span."""
        while self.progress < 1:
            self.attempt()
        return self

    @property
    def progress(self) -> float:
        """The fraction of the time span that is done."""
        return (self.knots[-1] - self._start) / (self._end - self._start)

    def attempt(self) -> bool:
        """Try to add one interval, and say whether it was accepted."""
        self._growth = self._scale()
        if self.problem.steady:
            interval = self.interval(0, 1.0)[1]
            new_solver: Any = partial(self._new_solver, self.system)
            minimum, self.solver = continued(new_solver, self.pieces[0], interval, self._tolerance)
            self._accept(minimum, self._end)
            return True
        size = self.controller.propose(self.knots)
        target, amplification = self.controller.target, self.plan.amplification
        least = self.policy.finest_share / target * self.pieces[-1][:, -1].abs().amax(dim=0)
        weighted = self._sizes / torch.tensor(amplification.factors(self.knots[-1] + size))
        self.system.sizes = weighted.maximum(least).minimum(self._sizes).to(self.system.device)
        error = self._error_in_time((minimum := self._solve(size)).c, size)
        excess = amplification.growth(self.knots[-1], size) / (self.policy.most_growth * self.scheme.stages)
        judged = max(error, target * excess ** (self.scheme.stages + 1))
        if (end := self.controller.judge(self.knots, judged, minimum.converged)) is not None:
            self._accept(minimum, end)
            self.largest_error = max(self.largest_error, error)
        return end is not None

    def interval(self, number: int, size: float) -> tuple[IntervalSolver, Interval, Tensor]:
        """The solver of the interval with some number and size, the interval, and the projection of its constraints."""
        solver, held = (self.solver, self._all_states) if number or self.problem.steady else self._first
        if (key := (size, held)) not in self._constraints:
            if self.problem.steady:
                self._constraints[key] = steady_constraints(self.scales)
            else:
                kinematic = () if self.system.base else kinematic_terms(self.loss)
                self._constraints[key] = constraints(self.scales, self.scheme, kinematic, size, held)
        projection, directions = self._constraints[key]
        return solver, Interval(self.knots[number], size, directions), projection

    @property
    def _all_states(self) -> tuple[int, ...]:
        return tuple(range(len(self.problem.states)))

    def _new_solver(self, system: System) -> IntervalSolver:
        if self.weak or not self.problem.dim:
            return GalerkinSolver(self.weak) if self.weak else Collocation(system)
        return LeastSquaresSolver(system, SteadyNewton if self.problem.steady else QuasiNewton)

    @property
    def _first(self) -> tuple[IntervalSolver, tuple[int, ...]]:
        """The solver of the first interval, and the states that start it from their fit.

        That fit comes first, as if the initial terms outweighed all others. Under a user's weights they must trade
        with the others, so they join the first interval's terms.
        """
        system, held = self.system, tuple(sorted(self.problem.initial))
        if self.loss.weighted and self.problem.dim:
            initial = make_blocks(self.problem.domain, self.loss.regions[INITIAL], system.basis, system.device)
            blocks, held = system.blocks + initial, ()
            system = System(system.basis, blocks, system.sizes, system.base, system.kinematic, self.scales)
        return self.solver if held == self._all_states else self._new_solver(system), held

    def _solve(self, size: float) -> Minimum:
        """Minimise the loss on the next interval."""
        last, system, later = self.pieces[-1], self.system, len(self.pieces) > 1
        solver, interval, projection = self.interval(len(self.pieces) - 1, size)
        guesses = [last[:, -1:].expand(-1, len(self.scheme.nodes), -1)]
        if later and self.policy.extrapolates and not system.linear:
            guesses.append(_in_time(_extrapolation(self.scheme, size / (interval.start - self.knots[-2])), last))
        guesses = [(guess.flatten(1) @ projection).view(guess.shape) for guess in guesses]
        for guess in guesses if (lumped := self.problem.lumped) else ():  # or extrapolation would grow their round-off
            guess[..., lumped] = system.basis.ones()[:, None, None] * guess[:1, :, lumped]
        if len(guesses) > 1:
            guesses.sort(key=lambda c: sum(float(s.sum()) for s in solver.squares(c, interval.start, size).values()))
        return solver.minimise(guesses[0], interval, self._tolerance)

    @property
    def _tolerance(self) -> float:
        """The tolerance of Newton's method."""
        share = self.policy.steady_share if self.problem.steady else self.policy.newton_share
        return max(share * self.controller.target, LEAST_TOLERANCE) * self._growth

    def _scale(self) -> float:
        """A solution that has grown far beyond its usual size is judged against its present one."""
        if not self.problem.dim:  # as is every state of an ordinary differential equation
            return 1.0
        present = float(self.system.norms(self.pieces[-1][:, -1:] - self._rest, self._sizes))
        return max(1.0, present / self.policy.usual_size)

    def _last_modes(self, c: Tensor, size: float) -> Tensor:
        """The sizes of the last four Legendre modes of the solution on the next interval."""
        if isinstance(self.solver, Collocation):
            return (self._modes[-4:] @ c[0] / torch.from_numpy(self.solver.sizes(c[0].numpy()))).abs().amax(dim=1)
        return self.system.norms(_in_time(self._modes[-4:], c - c[:, :1])).cpu() / self._growth

    def _error_in_time(self, c: Tensor, size: float) -> float:
        """The local error of a step that has been tried, discounted for damping."""
        undamped = self.scales.conservative or not self.problem.dim
        lasting = 1.0 if undamped else min(1.0, math.sqrt(self.policy.forgetting * size / self.scales.time_scale))
        return _missing_mode(self._last_modes(c, size)) * lasting

    def local_errors(self, times: Array, sizes: Tensor) -> Array:
        """The error of the polynomial in time that serves at each of some times, relative to some `sizes`."""
        if not isinstance(self.controller, AdaptiveSteps):  # on given intervals the error equation finds it
            return np.zeros_like(times)
        last = self._modes[-4 if len(self._modes) > 4 else -2 :]  # the mean is no part of their decay
        intervals, which = np.unique(np.searchsorted(self.knots[1:-1], times), return_inverse=True)
        pieces = (self.pieces[1 + interval] for interval in intervals)
        modes = (self.system.norms(_in_time(last, c - c[:, :1]), sizes).cpu() for c in pieces)
        return np.array(list(map(_missing_mode, modes)))[which]

    def _add_to_totals(self, squares: Squares) -> None:
        for term, square in ((form.term, square) for form, square in squares.items()):
            self.totals[term.name] = self.totals.get(term.name, 0.0) + term.factor * float(square.sum())

    def _check_growth(self) -> None:
        """Stop a march whose solution blows up."""
        times, problem = self.knots[-breakdown.POLICY.steps :], self.posed[0].problem
        if len(times) < breakdown.POLICY.steps or times[-1] - times[-2] > breakdown.POLICY.suspect * problem.duration:
            return
        ends = torch.stack([piece[:, -1] for piece in self.pieces[-len(times) :]]) - self._rest[:, 0]
        peaks = ends.gather(1, ends.abs().argmax(dim=1, keepdim=True))[:, 0].numpy()
        for state, name in enumerate(problem.states):
            left = breakdown.time_left(times, np.abs(peaks[:, state]) / self.scales.amplitudes[state])
            value = self.scales.offsets[state] + peaks[-1, state]
            if breakdown.is_unstoppable(problem, state, times[-1], value, left):
                raise breakdown.blow_up(name, problem, times[-1], left)

    def _accept(self, minimum: Minimum, end: float) -> None:
        if len(minimum.squares) > len(self.system.forms):  # the initial terms were minimised again
            self.totals.clear()
        self._add_to_totals(minimum.squares)
        self.totals |= {term.name: 0.0 for term in self.system.kinematic if term.name not in self.totals}
        lost = end <= self.knots[-1] or not minimum.c.isfinite().all()
        names = (form.term.name for form in self.system.forms)
        broken = [name for name in names if lost or not math.isfinite(self.totals[name])]
        self._check_growth()
        if broken:
            raise breakdown.failure(broken[0], self.problem, self.knots[-1], self.scheme)
        for block, squares in zip(self.system.blocks, self.squares, strict=True):
            squares += on_block(block, minimum.squares)
        if not minimum.converged and self.failed_at is None:
            self.failed_at = self.knots[-1]
        if len(self.pieces) == 1:
            self.pieces[0] = minimum.c[:, :1]
        self.pieces.append(minimum.c)
        self.knots.append(end)

    def weakest_mode(self) -> tuple[float, str]:
        """The gain of a steady solution, and in words its weakest mode."""
        return weakest_mode(cast(Any, self.solver), self.pieces[1], self.interval(0, 1.0)[1], self.scales)

    def residuals(self) -> Residuals:
        """Where the loss has been large."""
        return [self.misfit, *((b.centres, s) for b, s in zip(self.system.blocks, self.squares, strict=True))]

    @property
    def expansion(self) -> Expansion:
        """The solution. Past the end of an incomplete march, it keeps its last values."""
        if self._whole is not None:
            return self._whole
        parts, knots = [self.pieces[0], *(piece[:, 1:] for piece in self.pieces[1:])], self.knots
        if self.progress < 1:
            parts, knots = [*parts, parts[-1][:, -1:].expand(-1, len(self.scheme.nodes) - 1, -1)], [*knots, self._end]
        c = torch.cat([part.transpose(0, 1) for part in parts]).contiguous()
        expansion = Expansion(self.plan.basis, TimeGrid(self.scheme, np.array(knots)), c)
        self._whole = expansion if self.progress >= 1 else None
        return expansion

    def function(self) -> Reconstruction:
        """The solution of the problem that was posed, ready to be evaluated."""
        whole, problem = self.expansion, self.posed[0].problem
        own = Expansion(whole.basis, whole.grid, whole.coefficients[..., : len(problem.states)].contiguous())
        return Reconstruction(problem, own, own.grid)

    def state(self) -> dict[str, Any]:
        """All that is needed to go on, as plain data."""
        return self.plan.state() | self.solver.state() | {name: getattr(self, name) for name in _SAVED}

    @classmethod
    def restore(cls, state: Mapping[str, Any], loss: Loss, scales: Scales, device: torch.device = CPU) -> March:
        """The march whose `state` this is."""
        march = cls(loss, scales, Plan.restore(state), device=device)
        empty = march.squares
        vars(march).update({name: state[name] for name in _SAVED})
        # On a box, format 1 has a square for each point of a cell, and has other points on the faces. Squares only
        # guide refinement, so the faces start theirs again.
        inner, *faces = march.squares
        alike = list(map(len, faces)) == list(map(len, empty[1:]))
        march.squares = [inner.view(len(empty[0]), -1).sum(dim=1), *(faces if alike else empty[1:])]
        march.solver.restore(state)
        return march
