"""What the searches for unknown constants and functions share: marches at other values, and when to stop."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import ArrayLike

from ...errors import RunError
from ...language import Array
from ...loss import Loss
from ...numerics.banded import band_bytes
from ...numerics.blocks import CPU
from ...numerics.newton import LinearSolver
from ...problem import Observations, Scales
from ...solvers.direct.derivative import MarchDerivative, differentiable
from ...solvers.direct.forward import ForwardSolve
from ...solvers.direct.levels import fresh_residual
from ...solvers.direct.march import March
from ...solvers.direct.stepping import GivenSteps
from .inference import Inference

_BAND_BYTES = 2**26  # a march that would need a larger factor is differentiated by functions in a coarser basis

Attempt = tuple[list[float], float, bool]
"""A first guess, the share of the measurements that it starts on, and whether it starts on their cumulative misfit."""


class Marches:
    """Makes marches like those of a `forward` solve. `loss` and `scales` are those at the first guesses."""

    def __init__(self, forward: ForwardSolve) -> None:
        self.forward, self.problem, (self.loss, self.scales) = forward, forward.problem, forward.posed
        self.count = 1  # of those on the present level

    def pose(self, values: ArrayLike) -> tuple[Loss, Scales]:
        """The loss and the scales with the unknowns at some values."""
        scales = Scales(self.problem.given(values := np.asarray(values, dtype=float)))
        return self.loss.given(values, self.loss.scales and scales), scales

    def again(self, march: March, loss: Loss, scales: Scales, adapt: bool = False) -> March:
        """A march like another under a new loss, on the same intervals unless it may `adapt` them."""
        self.count += 1
        chooser = march.plan.controller
        knots, (old, new) = march.knots, (each.problem.features.time.ends for each in (march.posed[0], loss))
        if self.forward.adaptive and len(old) == len(new) and (old != new).any():  # an unknown has moved a switch
            knots = np.interp(knots, old, new).tolist()
        controller = chooser.restarted() if adapt else GivenSteps(chooser.target, knots)
        again = March(loss, scales, march.plan._replace(controller=controller), device=self.forward.device)
        again.begin(march.expansion if march.failed_at is None else None).finish()
        again.plan = again.plan if adapt else march.plan  # later marches and levels follow the one that chose the steps
        return again

    def at(self, march: March, values: Array, adapt: bool) -> March | None:
        """A march like another at new values, unless it fails."""
        try:
            loss, scales = self.pose(values)
            return None if scales.ill_posed and not march.scales.ill_posed else self.again(march, loss, scales, adapt)
        except (RunError, np.linalg.LinAlgError):
            return None


def tangent_at_measurements(march: March) -> Array:
    """The derivatives (rows, fields, unknowns) of the measured fields. They are NaN where differences are needed."""
    data = cast(Observations, march.problem.observations)
    if not (known := differentiable(march)).any():
        return np.full((*data.values.shape, len(known)), np.nan)
    return MarchDerivative(march, data.x, data.t).tangent()[:, : data.values.shape[1]]


def jacobian_by_functions(march: March, inference: Inference) -> Array:
    """The Jacobian (measurements, unknowns) of a complete march whose problem has unknown functions.

    So many columns are solved for by a factor, on the CPU. A coarser basis is taken if that factor would be large.
    """
    (loss, scales), plan, count = march.posed, march.plan, len(inference.names)
    values, basis, directions = loss.problem.values, plan.basis, max(1, march.scheme.stages) * len(march.problem.states)
    while band_bytes(basis, march.problem.domain, directions) > _BAND_BYTES:
        before, basis = basis, basis.coarsened(3 * basis.count // 4)
        if basis.count == before.count:
            break
    plan = plan._replace(basis=basis, controller=GivenSteps(plan.controller.target, march.knots))

    def again(constants: Array) -> March:
        other = loss.given(np.append(constants, values[count:]), loss.scales)
        return March(other, scales, plan).begin(march.expansion).finish()

    own = march if basis is march.plan.basis and march.system.device == CPU else again(values[:count])
    jacobian = tangent_at_measurements(own)[inference.data.measured]
    if count:
        misfit = loss.measurements.misfit
        known = jacobian[:, :count]
        known[:] = inference.jacobian(lambda near: misfit(again(near).function()), values[:count], known=known)
    return jacobian


@dataclass(frozen=True)
class SearchPolicy:
    """When a search has had enough on a level. Chosen by trial on benchmarks/inverse.py and functions.py.

    The length of a step is the change that it makes in the measured values, as a share of their spread.
    """

    most_steps: int = 40  # on one level
    budget_share: float = 0.85  # the rest of the budget is for the standard errors
    long_step: float = 0.03  # after a longer one, a march chooses new intervals
    negligible_step: float = 0.1  # a step within this share of the tolerance is not taken,
    loosest_tolerance: float = 1e-3  # or of this, if it is less
    residual_growth: float = 10  # a residual that grows so much on a level needs a finer basis,
    resolved_residual: float = 3e-3  # once it is above this


@dataclass
class SearchState:
    """Where a search stands. All of it is plain data."""

    damping: float
    iterations: int = 0  # on this level
    far: bool = True  # whether the last step was long
    share: float = 1.0  # of the measurements that are being fitted
    summed: bool = False  # whether it is their cumulative misfit that is
    rival: tuple[list[float], float] | None = None  # a suspect fit, and its objective
    attempts: list[Attempt] = field(default_factory=list)  # that are yet to be made
    screened: bool = False  # whether other first guesses have been drawn
    found: bool = False  # whether the search has come to rest on some level
    residual: float = math.inf  # the least on this level
    second: list[float] | None = None  # any other constants that fit as well, once they have been looked for
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def preliminary(self) -> bool:
        """Whether the present fit only leads up to that of all the measurements."""
        return self.share < 1 or self.summed


class Search(LinearSolver[March, Array]):
    """Moves the unknowns by Newton's method, in which a point is a complete march.

    Attributes:
        jacobian: The derivatives (measurements, unknowns), kept while they are accurate and near the present values.
        settled: Whether the unknowns had stopped moving when the last level ended.
    """

    policy = SearchPolicy()
    marches_per_level: int  # about the work of the next level, in marches

    def __init__(self, marches: Marches, damping: float = 0.0) -> None:
        self.marches, self.problem, self.budget = marches, marches.problem, marches.forward.budget
        self.state, self.inference, self.settled = SearchState(damping), Inference(marches.scales), False
        self.jacobian: Array | None = None

    @abstractmethod
    def step(self, march: March) -> March | None:
        """The march to go on from after one step, or None if this level's search has ended with a `report`."""

    def end_level(self) -> tuple[bool, float]:
        """Whether the unknowns have settled, and the share of this level's work that another like it should need."""
        share, self.marches.count = self.marches_per_level / self.marches.count, 1
        self.state.iterations, self.state.residual = 0, math.inf
        return self.settled, share

    def misfit(self, march: March) -> Array:
        """The solution less the measurements, (rows, fields)."""
        return self.marches.loss.measurements.misfit(march.function())

    def loss(self, march: March) -> float:
        """The measurements' term of the loss."""
        return float(np.nansum(self.marches.loss.measurements.precision * self.misfit(march) ** 2))

    @property
    def negligible(self) -> float:
        """The length of a step that is not worth taking."""
        return self.policy.negligible_step * min(self.marches.forward.settings.tolerance, self.policy.loosest_tolerance)

    def must_stop(self, march: March) -> bool:
        """Whether the search has had all its steps or its work, or has moved to where the basis fails.

        There the unknowns would go on to make up for that failure.
        """
        state, policy = self.state, self.policy
        if state.iterations >= policy.most_steps or self.budget.spent > policy.budget_share * self.budget.allowed:
            return True
        if state.share < 1 or not self.problem.dim:
            return False
        state.residual = min(state.residual, residual := fresh_residual(march))
        return residual > max(policy.residual_growth * state.residual, policy.resolved_residual)

    def state_dict(self) -> dict[str, Any]:
        """Where the search stands, as plain data."""
        jacobian = None if self.jacobian is None else torch.tensor(self.jacobian)
        return {"search": asdict(self.state) | {"passes": self.marches.count}, "sensitivities": jacobian}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from such a state."""
        search = dict(state["search"])
        self.marches.count = search.pop("passes")
        self.state = SearchState(**search)
        self.jacobian = None if state["sensitivities"] is None else state["sensitivities"].numpy()
        self.inference = Inference(self.marches.scales, self.state.share)
