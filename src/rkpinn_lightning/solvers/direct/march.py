"""One pass through time in a fixed basis. Each interval depends only on the one before."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...language import algebra
from ...language.algebra import VALUE
from ...language.variables import Array
from ...loss import INITIAL, INTERIOR, Loss, Term
from ...numerics.blocks import CPU, Block, make_blocks
from ...numerics.collocation import Collocation
from ...numerics.forms import Base, slopes
from ...numerics.newton import LinearisationPoint, Minimum, Newton
from ...numerics.preconditioner import families
from ...numerics.system import Squares, System, on_block
from ...problem import Scales
from ...problem.transforms.regularisation import Regularisation
from ...schemes import Scheme, TimeGrid
from ...schemes.nodes import lagrange, to_legendre
from ...spaces.basis import Basis, Residuals
from ...spaces.expansion import Expansion
from ...spaces.trial import Reconstruction, has_rate
from ..warm_start import WarmStart
from . import breakdown
from .continuation import continued, starting_point
from .stepping import StepController, restore_controller

_FIT_TOLERANCE = 1e-11  # for the initial data, whose fit is linear and cheap
_NEWTON_SHARE = 3e-3  # Newton's tolerance, as a share of the step controller's target
_STEADY_SHARE = 1e-4  # the same without time, where no rate holds the smooth modes and a factor understates them
LEAST_TOLERANCE = 1e-13  # round-off
_USUAL_SIZE = 5  # the amplitude of a state, in its `sizes`
_FORGETTING = 16  # an error that the equation damps counts in full only if the step is over 1/16 of the time span
_SAVED = ("knots", "pieces", "squares", "misfit", "totals", "largest_error")


class Plan(NamedTuple):
    """What a pass is made with. `sizes` (states,) says what counts as a large change of each state."""

    basis: Basis
    sizes: Tensor
    controller: StepController
    regularisation: Regularisation = Regularisation()

    def state(self) -> dict[str, Any]:
        """This plan as plain data."""
        choices = {"controller": asdict(self.controller), "regularisation": asdict(self.regularisation)}
        return {"basis": self.basis.state(), "sizes": self.sizes, **choices}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Plan:
        """The plan whose `state` this is."""
        choices = restore_controller(state["controller"]), Regularisation(**state.get("regularisation", {}))
        return cls(Basis.restore(state["basis"]), state["sizes"], *choices)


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
) -> tuple[System, Tensor]:
    """That of the fit to the initial data, and the directions in which the fit is free."""
    problem, amplitudes = loss.problem, torch.tensor(scales.amplitudes)
    blocks = make_blocks(problem.domain, loss.regions[INITIAL], basis, device)
    return System(basis, blocks, amplitudes, base), amplitudes.diag()[list(problem.initial), None]


def fit_initial(
    loss: Loss, scales: Scales, basis: Basis, base: Base | None = None, device: torch.device = CPU
) -> tuple[Minimum, Block]:
    """The best fit to the initial data in a basis, and the points that it was made on."""
    system, directions = initial_system(loss, scales, basis, base, device)
    problem, (block,) = loss.problem, system.blocks
    c, start = at_rest(scales, basis) * (base is None), float(problem.variables.times(0))
    minimum = Newton(system).minimise(c, directions, start, 1.0, _FIT_TOLERANCE)
    if lumped := problem.lumped:  # which a fit leaves uneven, if only by round-off and where no point sees it
        values = block.values({VALUE: block.take(minimum.c[:, 0, lumped].to(block.index.device))})
        minimum.c[:, 0, lumped] = basis.ones()[:, None] * values.flatten(1).median(dim=1).values.cpu()
    return minimum, block


def kinematic_terms(loss: Loss) -> list[Term]:
    """Equations such as u_t = v, which hold for each basis function by itself and so can be met exactly."""

    def kinematic(term: Term) -> bool:
        whole = algebra.add(expr for expr, _ in term.parts)
        plain = all(leaf.data[1].spatial == VALUE for leaf in whole.fields) and not slopes(whole)[1]
        return plain and algebra.without_fields(whole) is algebra.ZERO and has_rate([whole])

    found = [term for term in loss.regions[INTERIOR].terms if kinematic(term)]
    return found if len(found) < len(loss.problem.states) and loss.problem.dim else []


def _in_time(matrix: Tensor, c: Tensor) -> Tensor:
    """`matrix @ c` for coefficients (basis functions, nodes, states), as one large product and not many small ones."""
    each_state = torch.kron(matrix.contiguous(), torch.eye(c.shape[2], dtype=c.dtype))
    return (c.flatten(1) @ each_state.T).view(len(c), -1, c.shape[2])


@lru_cache(maxsize=256)
def _extrapolation(scheme: Scheme, ratio: float) -> Tensor:
    """From one interval's nodes to those of the next, which is so many times as long."""
    return torch.tensor(lagrange(scheme.nodes, 1 + scheme.nodes * ratio))


def _missing_mode(last: Tensor) -> float:
    """The size of the first Legendre mode that a polynomial lacks, from the decay of its `last` few."""
    modes = last.numpy() + 1e-300
    # Modes are taken in pairs, because at some phases of an oscillation every other one vanishes.
    decay = np.sqrt(np.hypot(*modes[2:]) / np.hypot(*modes[:2])) if len(modes) == 4 else modes[-1] / modes[-2]
    decay = min(decay, 1.0)
    return float(max(modes[-1], modes[-2] * decay) * decay)


class March:
    """A pass in progress. With a `base`, it finds what must be added to that function. A steady pass is one step.

    `loss`, `scales` and `problem` are those that the plan's regularisation makes of the ones that were `posed`.
    `pieces` holds the initial coefficients and then each interval's, (basis functions, nodes, states). `totals` is
    the loss so far by term, and `squares` the same by point, for each block. `failed_at` is the start of the first step
    that had to be accepted although Newton's method had not converged.
    """

    def __init__(
        self, loss: Loss, scales: Scales, plan: Plan, base: Base | None = None, device: torch.device = CPU
    ) -> None:
        self.posed = loss, scales
        loss, scales = regularised(loss, scales, plan.regularisation)
        self.loss, self.scales, self.problem, self.scheme = loss, scales, loss.problem, loss.scheme
        self.controller = replace(plan.controller).start(loss)  # a copy, so that the plan can be used again
        self.plan = plan._replace(controller=self.controller)
        device = CPU if self.problem.lumped else device
        blocks = [b for region in loss.evolving for b in make_blocks(self.problem.domain, region, plan.basis, device)]
        sizes = pad(plan.sizes, (0, len(scales.offsets) - len(plan.sizes)), value=math.inf)
        self.system = System(plan.basis, blocks, sizes, base, kinematic_terms(loss), scales)
        self._ties: dict[tuple[float, Collection[str]], tuple[Tensor, Tensor]] = {}
        self._iteration = Newton if self.problem.dim else Collocation
        self.newton = self._iteration(self.system)
        self._modes = torch.tensor(to_legendre(self.scheme.nodes))
        self._rest = at_rest(scales, plan.basis) * (base is None)
        self._start, self._end = self.problem.start, self.problem.end + self.problem.steady
        self.knots, self.largest_error = [self._start], 0.0
        self.pieces: list[Tensor] = []
        self.isolated = True  # whether a steady solution has no others beside it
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
            self.pieces, self.misfit = [start], (system.blocks[0].centres[:0], torch.zeros(0, dtype=torch.float64))
            return self
        fit, block = fit_initial(self.loss, self.scales, self.plan.basis, self.system.base, self.system.device)
        self.pieces, self.misfit = [fit.c], (block.centres, on_block(block, fit.squares))
        self._add_to_totals(fit.squares)
        return self

    def finish(self) -> Self:
        """Go on to the end of the time span."""
        while self.progress < 1:
            self.step()
        return self

    @property
    def progress(self) -> float:
        """The fraction of the time span that is done."""
        return (self.knots[-1] - self._start) / (self._end - self._start)

    def step(self) -> None:
        """Add one interval."""
        while not self.attempt():
            pass

    def attempt(self) -> bool:
        """Try to add one interval, and say whether it was accepted."""
        self._growth = self._scale()
        if self.problem.steady:
            minimum, self.isolated = continued(self.system, self.pieces[0], self.ties(1.0, True)[1], self._tolerance)
            self._accept(minimum, self._end)
            return True
        minimum = self._solve(size := self.controller.propose(self.knots))
        error = self._error_in_time(minimum.c, size)
        if (end := self.controller.judge(self.knots, error, minimum.converged)) is not None:
            self._accept(minimum, end)
            self.largest_error = max(self.largest_error, error)
        return end is not None

    def _solve(self, size: float) -> Minimum:
        """Minimise the loss on the next interval."""
        last, start, system, nodes = self.pieces[-1], self.knots[-1], self.system, self.scheme.nodes
        newton, held = (self.newton, self.problem.states) if len(self.pieces) > 1 else self._first_interval()
        if (key := (size, tuple(held))) not in self._ties:
            self._ties[key] = self._constraints(size, held)
        onto_ties, directions = self._ties[key]
        guesses = [last[:, -1:].expand(-1, len(nodes), -1)]
        if len(self.pieces) > 1 and not system.linear:
            guesses.append(_in_time(_extrapolation(self.scheme, size / (start - self.knots[-2])), last))
        guesses = [(guess.flatten(1) @ onto_ties).view(guess.shape) for guess in guesses]
        for guess in guesses if (lumped := self.problem.lumped) else ():  # or extrapolation would grow their round-off
            guess[..., lumped] = system.basis.ones()[:, None, None] * guess[:1, :, lumped]
        if len(guesses) > 1:
            guesses.sort(key=lambda c: sum(float(s.sum()) for s in newton.squares(c, start, size).values()))
        return newton.minimise(guesses[0], directions, start, size, self._tolerance)

    @property
    def _tolerance(self) -> float:
        """Newton's."""
        share = _STEADY_SHARE if self.problem.steady else _NEWTON_SHARE
        return max(share * self.controller.target, LEAST_TOLERANCE) * self._growth

    def _first_interval(self) -> tuple[Newton, list[str]]:
        """The iteration for the first interval, and the states that start it from their fit.

        That fit comes first, as if the initial terms outweighed all others. Under a user's weights they must trade
        with the others, so they join the first interval's terms.
        """
        system, states = self.system, self.problem.states
        if self.loss.weighted and self.problem.dim:
            initial = make_blocks(self.problem.domain, self.loss.regions[INITIAL], system.basis, system.device)
            blocks = system.blocks + initial
            return Newton(System(system.basis, blocks, system.sizes, system.base, system.kinematic, self.scales)), []
        held = [states[index] for index in self.problem.initial]
        return self.newton if len(held) == len(states) else self._iteration(system), held

    def ties(self, size: float, first: bool) -> tuple[Tensor, Tensor]:
        """The `_constraints` of an interval, which may be the `first`, if the initial data are fitted by themselves."""
        states = self.problem.states
        if self.problem.steady:
            return torch.eye(len(states), dtype=torch.float64), torch.tensor(np.diag(self.scales.amplitudes)[:, None])
        return self._constraints(size, [states[index] for index in self.problem.initial] if first else states)

    def _constraints(self, size: float, held: Collection[str]) -> tuple[Tensor, Tensor]:
        """The linear conditions on nodes × states that each basis function's coefficients meet exactly.

        The `held` states go on from where they are. Gives the least change that meets the kinematic conditions and
        keeps the others as they are, as a matrix, and the directions in which all the conditions leave freedom.
        """
        nodes, amplitudes = len(self.scheme.nodes), self.scales.amplitudes
        starts = []
        for index, (name, unit) in enumerate(zip(self.problem.states, np.eye(len(amplitudes)), strict=True)):
            if name in held:
                starts.append(np.outer(np.eye(nodes)[0], unit))
            elif index not in self.problem.initial:  # such as a pressure: it starts as a polynomial of one degree less
                starts.append(np.outer(self._modes[-1].numpy(), unit))
        rows: Array = np.reshape(starts, (-1, nodes, len(amplitudes)))
        for term in self.system.kinematic if self.system.base is None else ():
            expr, rule = term.parts[0]
            more = np.zeros((len(rule.project), *rows.shape[1:]))
            for leaf, slope in slopes(expr)[0].items():
                state, order = leaf.data[0], leaf.data[1].time
                more[:, :, state] += slope * rule.project @ rule.basis[order] / size**order
            rows = np.concatenate([rows, more])
        family = np.tile(families(rows), nodes)
        rows, units = rows.reshape(len(rows), nodes * len(amplitudes)), np.tile(amplitudes, nodes)
        lengths = np.linalg.norm(rows * units, axis=1, keepdims=True)
        scaled = rows * units / lengths
        inverse = np.linalg.pinv(scaled).T / lengths * units
        # States that are not tied have directions of their own, so that the linear solvers can treat them separately.
        groups = [family == label for label in np.unique(family)]
        free = np.concatenate([scipy.linalg.null_space(scaled[:, g]).T @ np.diag(units)[g] for g in groups])
        onto_ties = np.eye(len(units)) - rows[len(starts) :].T @ inverse[len(starts) :]
        return torch.tensor(onto_ties), torch.tensor(free.reshape(-1, nodes, len(amplitudes)))

    def _scale(self) -> float:
        """A solution that has grown far beyond its usual size is judged against its present one."""
        if not self.problem.dim:  # as is every state of an ordinary differential equation
            return 1.0
        return max(1.0, float(self.system.norms(self.pieces[-1][:, -1:] - self._rest)) / _USUAL_SIZE)

    def _last_modes(self, c: Tensor, size: float) -> Tensor:
        """The sizes of the last four Legendre modes of the solution on the next interval."""
        if isinstance(self.newton, Collocation):
            return (self._modes[-4:] @ c[0] / torch.from_numpy(self.newton.sizes(c[0].numpy()))).abs().amax(dim=1)
        return self.system.norms(_in_time(self._modes[-4:], c - self._rest)).cpu() / self._growth

    def _error_in_time(self, c: Tensor, size: float) -> float:
        """That of the next interval, as far as it lasts."""
        undamped = self.scales.conservative or not self.problem.dim
        lasting = 1.0 if undamped else min(1.0, math.sqrt(_FORGETTING * size / self.scales.duration))
        return _missing_mode(self._last_modes(c, size)) * lasting

    def local_error(self, times: Array, sizes: Tensor) -> float:
        """The root mean square error of the polynomials in time that serve at some times, relative to some `sizes`."""
        pieces = (self.pieces[1 + interval] for interval in np.searchsorted(self.knots[1:-1], times))
        modes = (self.system.norms(_in_time(self._modes[-4:], c - self._rest), sizes).cpu() for c in pieces)
        return math.sqrt(np.mean([_missing_mode(each) ** 2 for each in modes]))

    def _add_to_totals(self, squares: Squares) -> None:
        for term, square in ((form.term, square) for form, square in squares.items()):
            self.totals[term.name] = self.totals.get(term.name, 0.0) + term.factor * float(square.sum())

    def _check_growth(self) -> None:
        """Stop a pass whose solution blows up."""
        times, problem = self.knots[-breakdown.STEPS :], self.posed[0].problem
        if len(times) < breakdown.STEPS or times[-1] - times[-2] > breakdown.SUSPECT * problem.duration:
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
        broken = [
            form.term.name for form in self.system.forms if lost or not math.isfinite(self.totals[form.term.name])
        ]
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

    def residuals(self) -> Residuals:
        """Where the loss has been large."""
        return [self.misfit, *((b.centres, s) for b, s in zip(self.system.blocks, self.squares, strict=True))]

    @property
    def expansion(self) -> Expansion:
        """The solution. Past the end of an incomplete pass, it keeps its last values."""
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
        """The same for the problem that was posed, ready to be evaluated."""
        whole, problem = self.expansion, self.posed[0].problem
        own = Expansion(whole.basis, whole.grid, whole.coefficients[..., : len(problem.states)].contiguous())
        return Reconstruction(problem, own, own.grid)

    def state(self) -> dict[str, Any]:
        """All that is needed to go on, as plain data."""
        points = {size: (start, c.cpu()) for size, (start, c) in self.newton.points.items()}
        saved = {name: getattr(self, name) for name in _SAVED}
        return (
            self.plan.state()
            | saved
            | {"points": points, "debt": self.newton.debt, "failed_at": self.failed_at}
            | {"isolated": self.isolated}
        )

    @classmethod
    def restore(cls, state: Mapping[str, Any], loss: Loss, scales: Scales, device: torch.device = CPU) -> March:
        """The pass whose `state` this is."""
        march = cls(loss, scales, Plan.restore(state), device=device)
        empty = march.squares
        vars(march).update({name: state[name] for name in _SAVED})
        # On a box, format 1 has a square for each point of a cell, and has other points on the faces. Squares only
        # guide refinement, so the faces start theirs again.
        inner, *faces = march.squares
        alike = list(map(len, faces)) == list(map(len, empty[1:]))
        march.squares = [inner.view(len(empty[0]), -1).sum(dim=1), *(faces if alike else empty[1:])]
        march.newton.points = {size: LinearisationPoint(*point) for size, point in state["points"].items()}
        march.newton.debt = state.get("debt", march.newton.debt)
        march.failed_at, march.isolated = state.get("failed_at"), state.get("isolated", True)
        return march
