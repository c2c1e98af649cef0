"""Solving one member of a family: in full with a discretisation of its own, or by one pass in that which all share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import RunError
from ...language.variables import Array
from ...loss import Loss
from ...problem import Scales
from ...problem.transforms.regularisation import Regularisation
from ...sampling import Sampler
from ...schemes import TimeGrid
from ...solvers.additions import Additions
from ...solvers.direct.march import March, Plan
from ...solvers.direct.solver import DirectSolver
from ...solvers.direct.stepping import GivenSteps
from ...solvers.result import Status
from ...solvers.settings import Settings
from ...solvers.survey import Survey, spread_of, state_sizes
from ...solvers.warm_start import WarmStart
from ...spaces.basis import Basis
from ...spaces.expansion import Expansion
from ...spaces.trial import Reconstruction, Trial, interpolation, on_their_scales
from ...work import OutOfWork, work_left

_SHARE = 0.5  # of the tolerance, for the error in space and time
_NEWTON_TARGET = 10  # tolerances, of which Newton's method leaves a three-hundredth
_LEAST_SPREAD = 1e-3  # of the amplitude
_POINTS = (512, 2048)  # at which members are compared, on a line and beyond
_SWEPT = (4096, 2048, 1024)  # interior, initial and boundary points, each of another member
_FIRST_STEPS = (1, 3, 5, 7)  # between two breaks, which are then halved. The choice that ends with fewest is taken
_PAST_MOVING_JUMPS = 64  # steps, which hold the kink of a pulse to about 1e-4
_SLACK = 1.01  # of a step that is as long as it may be


class Discretisation(NamedTuple):
    """A basis, the ends of the time intervals, and the form of the problem."""

    basis: Basis
    knots: Array
    regularisation: Regularisation

    @property
    def size(self) -> tuple[int, int, Regularisation]:
        """What tells a finer one from this."""
        return self.basis.count, len(self.knots), self.regularisation

    def state(self) -> dict[str, Any]:
        """This as plain data."""
        return {"basis": self.basis.state(), "knots": torch.tensor(self.knots), "form": asdict(self.regularisation)}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Discretisation:
        """The one whose `state` this is."""
        return cls(Basis.restore(state["basis"]), state["knots"].numpy(), Regularisation(**state["form"]))

    @classmethod
    def joining(cls, all_of: Sequence[Discretisation], longest: float) -> Discretisation:
        """One that is everywhere about as fine as the finest of some, with no step over the `longest`."""
        bases, knots, forms = zip(*all_of, strict=True)
        width = min((form.width for form in forms if form.width), default=0.0)
        form = Regularisation(width, *(max(getattr(f, name) for f in forms) for name in ("speed", "mixed", "shock")))
        return cls(reduce(lambda a, b: a.joined(b), bases), _finest_steps(knots, longest), form)


def _finest_steps(partitions: Sequence[Array], longest: float) -> Array:
    """Steps that are nowhere longer than those of some partitions, and of few sizes, so that they need few factors."""
    common, every = reduce(np.intersect1d, partitions), reduce(np.union1d, partitions)
    if len(every) == max(map(len, partitions)) and longest == math.inf:
        return np.asarray(every)
    middles = (every[1:] + every[:-1]) / 2
    allowed = np.min([np.diff(knots)[np.searchsorted(knots[1:-1], middles)] for knots in partitions], axis=0).clip(
        max=longest
    )

    def halved(start: float, end: float) -> list[float]:
        first, last = np.searchsorted(every[1:-1], [start + (gap := 1e-6 * (end - start)), end - gap])
        if end - start <= _SLACK * allowed[first : last + 1].min():
            return [end]
        return halved(start, (start + end) / 2) + halved((start + end) / 2, end)

    knots = [common[0]]
    for end in common[1:]:
        starts = (np.linspace(knots[-1], end, count + 1) for count in _FIRST_STEPS)
        choices = [[knot for pair in pairwise(each) for knot in halved(*pair)] for each in starts]
        knots += choices[np.argmin(list(map(len, choices)))]
    return np.array(knots)


class Scout(NamedTuple):
    """A member at some `shares` of the ranges, solved in full. Its `values` are those that members are compared by.

    `needs` is the coarsest discretisation that is known to be good enough, or else the finest that there was time for.
    """

    shares: Tensor
    values: Tensor
    spread: Tensor
    estimate: float
    status: str
    needs: dict[str, Any]
    notes: list[str]
    warnings: list[str]


class Snapshot(NamedTuple):
    """A member from one pass. `signs` are its residual and its error in time, and infinite if the pass failed."""

    coefficients: Tensor | None
    values: Tensor
    spread: Tensor
    signs: tuple[float, float]
    terms: dict[str, float]


class Members:
    """Those of the family whose `loss` this is. A failure is returned, so that every rank can raise it."""

    def __init__(self, loss: Loss, settings: Settings, start: WarmStart | None = None) -> None:
        self.loss, self.settings, self.problem, self._start = loss, settings, loss.problem, start
        self.survey = Survey(self.problem, self.problem.domain.interior(_POINTS[self.problem.dim > 1], [5]).x)
        self._fitted = ~np.isin(self.survey.judged, self.problem.features.initial_jumps)

    def shared(self, scouts: Sequence[Scout]) -> Discretisation:
        """The discretisation for all members. If a parameter moves a jump in time, most will have it within a step."""
        breaks = {self.problem.member_at(scout.shares.numpy()).features.time.breaks.tobytes() for scout in scouts}
        moving = len(breaks) > 1 and self.settings.intervals is None
        longest = self.problem.duration / _PAST_MOVING_JUMPS if moving else math.inf
        return Discretisation.joining([Discretisation.restore(scout.needs) for scout in scouts], longest)

    def distance(self, values: Tensor, others: Tensor) -> Tensor:
        """The root mean square difference of each field. Initial values that jump are given, and not fitted."""
        difference = (values - others).numpy()
        difference[:, 0] *= self._fitted
        return torch.tensor(np.sqrt(np.square(difference).mean(axis=(0, 1)))).nan_to_num(math.inf, math.inf)

    def _measured(self, function: Reconstruction, scales: Scales) -> tuple[Tensor, Tensor]:
        values = self.survey.of(function)
        return torch.tensor(values), torch.tensor(
            np.maximum(spread_of(values), self.survey.floor(values, scales, _LEAST_SPREAD))
        )

    def scout(self, shares: Array, seconds: float) -> Scout | Exception:
        """Solve a member within some `seconds`, or for longer if that is what an estimate takes."""
        member, tolerance = self.problem.member_at(shares), _SHARE * self.settings.tolerance
        settings = replace(
            self.settings, tolerance=max(tolerance, 1e-14), effort=None, time_budget=None, work_schedule=None
        )
        warm = Additions(start=self._start and self._start.for_member(member))
        solver, levels = DirectSolver(Scales(member), "separable", settings, warm), list[Discretisation]()
        solver.budget.ceiling, forward = work_left(), solver.forward
        try:
            while not forward.finished:
                form = forward.regularisation
                forward.step()
                del levels[len(forward.levels) :]
                if len(levels) < len(forward.levels):
                    levels.append(Discretisation(solver.trial.basis, solver.grid.knots, form))
                    if len(levels) == 2:
                        solver.budget.ceiling = min(solver.budget.ceiling, seconds)
                        forward.decide()
        except RunError as error:
            return RunError(f"with {member.setting}: {error}")
        if not levels:
            return OutOfWork()
        if (result := forward.result).status is Status.INCONSISTENT:
            return RunError(f"with {member.setting}: {result.message} Narrow the ranges under problem.vary.")
        needs = levels[-2] if len(levels) > 1 and forward.levels[-1].change <= tolerance else levels[-1]
        values, spread = self._measured(solver.function, solver.scales)
        warnings = [f"with {member.setting}, {warning}" for warning in result.warnings]
        verdict = result.estimate.total, str(result.status)
        return Scout(torch.tensor(shares), values, spread, *verdict, needs.state(), result.notes, warnings)

    def worst_residual(self, family: Trial, grid: TimeGrid, seed: int) -> Array:
        """The shares of the ranges at which a family's residual is largest, among far more members than are solved."""
        variables, device = self.problem.variables, next(family.parameters()).device
        batch = {name: s.to(device) for name, s in Sampler(self.loss, grid, *_SWEPT).batch([19, seed]).items()}
        sizes, points = [], []
        for term, residual in self.loss.residuals(family, batch):
            if self.loss.regions[term.region].group == 1:
                sizes.append(len(residual) * residual.flatten(1).square().sum(dim=1).nan_to_num())
                points.append(on_their_scales(variables, batch[term.region].x)[:, variables.dim :])
        low, high = variables.scaled_ranges.T
        return np.asarray((torch.cat(points)[torch.cat(sizes).argmax()].cpu().numpy() - low) / (high - low))

    @np.errstate(over="ignore", invalid="ignore")
    def snapshot(self, shares: Array, shared: Discretisation) -> Snapshot | Exception:
        """Make one pass. If a parameter moves a jump in the data, its steps end there too."""
        scales = Scales(member := self.problem.member_at(shares))
        breaks, gap = member.features.time.breaks, 1e-9 * np.diff(shared.knots).min()
        knots = np.union1d(shared.knots, [t for t in breaks if np.abs(shared.knots - t).min() > gap])
        steps = GivenSteps(_NEWTON_TARGET * self.settings.tolerance, knots.tolist())
        plan = Plan(shared.basis, state_sizes(scales), steps, shared.regularisation)
        try:
            march = March(self.loss.for_form(member, scales), scales, plan)
            march.begin(self._start and self._start.for_member(member)).finish()
        except OutOfWork as error:
            return error
        except (RunError, np.linalg.LinAlgError):
            return Snapshot(None, torch.empty(0), torch.empty(0), (math.inf, math.inf), {})
        grid, c = TimeGrid(march.scheme, shared.knots), march.expansion.coefficients[..., : len(member.states)]
        if len(knots) > len(shared.knots):
            nodes, weights = interpolation(march.expansion.grid, torch.tensor(grid.times))
            c = torch.einsum("tn,tnjs->tjs", weights, c[nodes])
        function = Reconstruction(member, Expansion(shared.basis, grid, c := c.contiguous()), grid)
        signs = (math.sqrt(sum(march.totals.values())), march.largest_error)
        failed = march.failed_at is not None
        return Snapshot(c, *self._measured(function, scales), (math.inf,) * 2 if failed else signs, march.totals)
