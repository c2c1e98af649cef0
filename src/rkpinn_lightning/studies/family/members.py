"""Solving one member of a family: by an adaptive pilot solve, or by one march in a discretisation that all share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...errors import RunError
from ...language import Array
from ...loss import Loss
from ...problem import Regularisation, Scales
from ...sampling import Sampler
from ...schemes import TimeGrid
from ...solvers import Settings, Status, WarmStart
from ...solvers.construction import make_grid
from ...solvers.direct.forward import ForwardSolve
from ...solvers.direct.march import March, Plan
from ...solvers.direct.stepping import GivenSteps
from ...solvers.survey import Survey, spread_of, state_sizes
from ...spaces import Basis, Expansion, Reconstruction, Trial, interpolation, on_their_scales
from ...work import Budget, OutOfWork, spend, work_left


@dataclass(frozen=True)
class MemberPolicy:
    """How members are solved and compared. The values were chosen by trial on the gallery's families."""

    tolerance_share: float = 0.5  # of the tolerance, for the error in space and time
    newton_target: float = 10  # in tolerances, for a march. Newton's method leaves a three-hundredth of it
    least_spread: float = 1e-3  # of a field's amplitude
    points: tuple[int, int] = (512, 2048)  # at which members are compared, on a line and beyond
    search_points: tuple[int, int, int] = (4096, 2048, 1024)  # interior, initial and boundary, for the worst residual
    first_steps: tuple[int, ...] = (1, 3, 5, 7)  # between two breaks, to be halved. The one that ends with fewest wins
    steps_past_moving_jumps: int = 64  # the fewest steps if a parameter moves a jump. They hold its kink to about 1e-4
    step_slack: float = 1.01  # the factor by which a shared step may exceed a member's


POLICY = MemberPolicy()


class Discretisation(NamedTuple):
    """A basis, the ends of the time intervals, and the form of the problem."""

    basis: Basis
    knots: Array
    regularisation: Regularisation

    @property
    def size(self) -> tuple[int, int, Regularisation]:
        """The sizes and the regularisation, which tell a finer discretisation from this one."""
        return self.basis.count, len(self.knots), self.regularisation

    def state(self) -> dict[str, Any]:
        """The discretisation as plain data."""
        return {"basis": self.basis.state(), "knots": torch.tensor(self.knots), "form": asdict(self.regularisation)}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """The discretisation that a saved `state` describes."""
        return cls(Basis.restore(state["basis"]), state["knots"].numpy(), Regularisation(**state["form"]))

    @classmethod
    def joining(cls, all_of: Sequence[Self], longest: float) -> Self:
        """A discretisation that is everywhere about as fine as the finest of some, with no step over the `longest`."""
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
    steps = [np.diff(knots)[np.searchsorted(knots[1:-1], middles)] for knots in partitions]
    allowed = np.min(steps, axis=0).clip(max=longest)

    def halved(start: float, end: float) -> list[float]:
        first, last = np.searchsorted(every[1:-1], [start + (gap := 1e-6 * (end - start)), end - gap])
        if end - start <= POLICY.step_slack * allowed[first : last + 1].min():
            return [end]
        return halved(start, (start + end) / 2) + halved((start + end) / 2, end)

    knots = [common[0]]
    for end in common[1:]:
        starts = (np.linspace(knots[-1], end, count + 1) for count in POLICY.first_steps)
        choices = [[knot for pair in pairwise(each) for knot in halved(*pair)] for each in starts]
        knots += choices[np.argmin(list(map(len, choices)))]
    return np.array(knots)


class Pilot(NamedTuple):
    """A pilot solve: an adaptive solve of the member at some `shares` of the ranges. Members are compared by `values`.

    `needs` is the coarsest discretisation that is known to be good enough, or else the finest that the budget allowed.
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
    """A member from one march. The error `indicators` are its residual and its error in time, or inf if it failed."""

    coefficients: Tensor | None
    values: Tensor
    spread: Tensor
    indicators: tuple[float, float]
    terms: dict[str, float]


class Members:
    """Solves members of the family with a given `loss`."""

    def __init__(self, loss: Loss, settings: Settings, start: WarmStart | None = None) -> None:
        self.loss, self.settings, self.problem, self._start = loss, settings, loss.problem, start
        self.survey = Survey(self.problem, self.problem.domain.interior(POLICY.points[self.problem.dim > 1], [5]).x)
        self._jumps = np.isin(self.survey.judged, self.problem.features.initial_jumps)

    def shared(self, pilots: Sequence[Pilot]) -> Discretisation:
        """The discretisation for all members. If a parameter moves a jump in time, most will have it within a step."""
        breaks = {self.problem.member_at(pilot.shares.numpy()).features.time.breaks.tobytes() for pilot in pilots}
        moving = len(breaks) > 1 and self.settings.intervals is None
        longest = self.problem.duration / POLICY.steps_past_moving_jumps if moving else math.inf
        return Discretisation.joining([Discretisation.restore(pilot.needs) for pilot in pilots], longest)

    def distance(self, values: Tensor, others: Tensor) -> Tensor:
        """The root mean square difference of each field. Initial values that jump are given, and not fitted."""
        difference = (values - others).numpy()
        difference[:, 0, self._jumps] = 0
        return torch.tensor(np.sqrt(np.square(difference).mean(axis=(0, 1)))).nan_to_num(math.inf, math.inf)

    def _measured(self, function: Reconstruction, scales: Scales) -> tuple[Tensor, Tensor]:
        values = self.survey.of(function)
        spread = np.maximum(spread_of(values), self.survey.floor(values, scales, POLICY.least_spread))
        return torch.tensor(values), torch.tensor(spread)

    def _member_at(self, shares: Array) -> tuple[Loss, Scales, WarmStart | None]:
        """The loss of the member at some shares of the ranges, its scales, and any warm start for it."""
        spend(calls=1500 + 5000 * self.problem.dim)  # for measuring its scales and its features
        scales = Scales(member := self.problem.member_at(shares))
        return self.loss.for_form(member, scales), scales, self._start and self._start.for_member(member)

    def pilot(self, shares: Array, work: float) -> Pilot:
        """Solve a member adaptively within some `work`, or with more if the two levels of an estimate need it."""
        loss, scales, start = self._member_at(shares)
        member, tolerance = scales.problem, POLICY.tolerance_share * self.settings.tolerance
        settings = replace(self.settings, tolerance=max(tolerance, 1e-14))
        forward = ForwardSolve(loss, scales, settings, make_grid(member, settings), Budget(work_left()), start)
        levels = list[Discretisation]()
        try:
            while not forward.finished:
                form = forward.regularisation
                forward.step()
                del levels[len(forward.levels) :]
                if len(levels) < len(forward.levels):
                    levels.append(Discretisation(forward.trial.basis, forward.trial.grid.knots, form))
                    if len(levels) == 2:
                        forward.budget.ceiling = min(forward.budget.ceiling, work)
                        forward.decide()
        except RunError as error:
            raise RunError(f"with {member.setting}: {error}") from None
        if not levels:
            raise OutOfWork
        if (result := forward.result).status is Status.INCONSISTENT:
            raise RunError(f"with {member.setting}: {result.message} Narrow the ranges under problem.vary.")
        needs = levels[-2] if len(levels) > 1 and forward.levels[-1].change <= tolerance else levels[-1]
        values, spread = self._measured(forward.function, scales)
        warnings = [f"with {member.setting}, {warning}" for warning in result.warnings]
        verdict = result.estimate.total, str(result.status)
        return Pilot(torch.tensor(shares), values, spread, *verdict, needs.state(), result.notes, warnings)

    def worst_residual(self, family: Trial, grid: TimeGrid, seed: int) -> Array:
        """The shares of the ranges at which a family's residual is largest, among far more members than are solved."""
        variables, device = self.problem.variables, next(family.parameters()).device
        samples = Sampler(self.loss, grid, *POLICY.search_points).batch([19, seed])
        batch = {name: sample.to(device) for name, sample in samples.items()}
        sizes, points = [], []
        spend(calls=2000)
        for term, residual in self.loss.residuals(family, batch):
            if self.loss.regions[term.region].group == 1:
                sizes.append(len(residual) * residual.flatten(1).square().sum(dim=1).nan_to_num())
                points.append(on_their_scales(variables, batch[term.region].x)[:, variables.dim :])
        low, high = variables.scaled_ranges.T
        return np.asarray((torch.cat(points)[torch.cat(sizes).argmax()].cpu().numpy() - low) / (high - low))

    @np.errstate(over="ignore", invalid="ignore")
    def snapshot(self, shares: Array, shared: Discretisation) -> Snapshot:
        """Make one march. If a parameter moves a jump in the data, its steps end there too."""
        loss, scales, start = self._member_at(shares)
        member = scales.problem
        breaks, gap = member.features.time.breaks, 1e-9 * np.diff(shared.knots).min()
        knots = np.union1d(shared.knots, [t for t in breaks if np.abs(shared.knots - t).min() > gap])
        steps = GivenSteps(POLICY.newton_target * self.settings.tolerance, knots.tolist())
        plan = Plan(shared.basis, state_sizes(scales), steps, shared.regularisation)
        try:
            march = March(loss, scales, plan).begin(start).finish()
        except (RunError, np.linalg.LinAlgError):
            return Snapshot(None, torch.empty(0), torch.empty(0), (math.inf, math.inf), {})
        grid, c = TimeGrid(march.scheme, shared.knots), march.expansion.coefficients[..., : len(member.states)]
        if len(knots) > len(shared.knots):
            nodes, weights = interpolation(march.expansion.grid, torch.tensor(grid.times))
            c = torch.einsum("tn,tnjs->tjs", weights, c[nodes])
        function = Reconstruction(member, Expansion(shared.basis, grid, c := c.contiguous()), grid)
        indicators = (math.sqrt(sum(march.totals.values())), march.largest_error)
        indicators = indicators if march.failed_at is None else (math.inf, math.inf)
        return Snapshot(c, *self._measured(function, scales), indicators, march.totals)
