"""What RKPINN and `solve` need of a way to minimise the loss."""

from __future__ import annotations

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError, RunError, UnstableSchemeWarning
from ..language.variables import Array
from ..loss import KINDS, Batch, Loss
from ..problem import Problem, Scales
from ..schemes import Facts, TimeGrid
from ..spaces.differentiable import DifferentiableSolution
from ..spaces.trial import Reconstruction, Trial
from .additions import NO_ADDITIONS, Additions
from .budget import Budget
from .construction import make_grid
from .gradient_flow import check_callables, check_losses
from .ranks import Ranks
from .result import Result
from .settings import Settings
from .unknowns import Assigned, Learnt

SOLVERS: list[type[Solver]] = []
"""Every kind of solver, the last to be defined first."""


def _alone(tensor: Tensor) -> Tensor:
    return tensor


class Stage(NamedTuple):
    """What the next step trains: a loss on some intervals, and the trial function there.

    `rows` is the least number of residuals that it needs. If it is `new`, what steered earlier points is out of date.
    """

    loss: Loss
    grid: TimeGrid
    trial: Trial
    rows: int = 0
    new: bool = False


class Solver(ABC):
    """Improves a trial function step by step, and reports a `result`.

    A driver calls `begin`, and then `prepare`, `step` and `end_step` until `finished` or until `steps` is spent. With
    an `optimizer`, the driver passes it the gradient of the step's terms, so that Lightning can see to precision,
    clipping and several devices. Defining a subclass makes its `names` values of the setting `optimizer`.

    Attributes:
        trial: The function that is improved.
        learnt: The present values of the problem's unknowns.
        loss: The RK-PINN loss.
        additions: The user's own losses and optimiser, and any warm start.
        result: How the run stands. Where it has no estimate, one is made later from the error equation.
        finished: Whether the solver has stopped of its own accord.
        budget: The seconds that the run may take, and those that it has.
        average: Gives the mean of a tensor over the ranks.
        ranks: The processes of the run.
        device: Where the driver would have the work done. It has moved any weights there itself.
        title: What messages call it.
        uses_batches: Whether it takes the data module's points, which several ranks can share.
        shares_solves: Whether it has work of its own that several ranks can share.
        uses_gradients: Whether it has an `optimizer`.
        log_every: The most steps between two logs.
        sets_learning_rate: Whether it schedules the learning rate. A driver that has a schedule of its own says no.
        optimizer_name: What messages call the optimiser.
    """

    names: ClassVar[tuple[str, ...]] = ()
    title: ClassVar[str] = "this solver"
    uses_batches: ClassVar[bool] = False
    shares_solves: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = False
    steps_per_epoch: ClassVar[int] = 250
    log_every: ClassVar[int] = sys.maxsize
    result, device, ranks = Result(), torch.device("cpu"), Ranks()

    def __init_subclass__(cls) -> None:
        SOLVERS.insert(0, cls)

    def __init__(
        self, scales: Scales, network: str | nn.Module, settings: Settings, additions: Additions = NO_ADDITIONS
    ) -> None:
        self.problem, self.scales, self.settings, self.additions = scales.problem, scales, settings, additions
        self.given_grid = make_grid(self.problem, settings)
        self.learnt: Learnt = Assigned(self.problem)
        self.steps_done, self.finished = 0, False
        self.sets_learning_rate, self.optimizer_name = True, settings.optimizer
        self.average: Callable[[Tensor], Tensor] = _alone
        self.budget = Budget(settings.time_budget or math.inf)
        self.trial = self.start(network)
        self.loss = self.make_loss(scales)
        for name in additions.losses.functions.keys() & {"total", *KINDS, *self.loss.regions, *self.loss.names}:
            raise InputError(f"losses.{name}: a term of the loss has this name already. Choose another.")

    def make_loss(self, scales: Scales) -> Loss:
        """The loss that the settings describe, relative to some scales."""
        s = self.settings
        options = (s.weights, s.initial_norm, s.boundary_times, self.trial.built_in)
        return Loss(self.problem, self.given_grid.scheme, scales if s.scale else None, *options)

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Whether to take a problem. If not, it goes to a solver of the same name that was defined earlier."""
        return True

    @classmethod
    @abstractmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        """The network's name, and the settings with defaults, `stages` among them. Refuses what it cannot honour."""

    @abstractmethod
    def start(self, network: str | nn.Module) -> Trial:
        """Set up the state before the first step, and give the trial function."""

    @abstractmethod
    def step(self, batch: Batch) -> dict[str, Tensor]:
        """Do one step's work, and give the value of each term of the loss."""

    def differentiable(self, trial: Trial | None = None) -> DifferentiableSolution:
        """The present solution, or that of another trial function on its grid, with gradients."""
        trial, device, leaves = self.trial if trial is None else trial, self.function.device, self.learnt.leaves()
        return DifferentiableSolution(self.problem, trial, self.grid, torch.device(device), leaves)

    def own_residuals(self, trial: Trial | None = None) -> dict[str, Tensor]:
        """The residuals of each of the user's own losses at this step, whose squares add up to its term."""
        if not self.additions.losses:
            return {}
        with torch.inference_mode(False), torch.enable_grad():  # in validation too, for they may use autograd
            residuals = self.additions.losses.residuals(self.differentiable(trial), self.steps_done)
        return residuals if torch.is_grad_enabled() else {name: each.detach() for name, each in residuals.items()}

    def terms(self, batch: Batch, stage: Stage | None = None) -> dict[str, Tensor]:
        """The value of every term on a batch, the user's own included, in a stage or else over the whole time span."""
        loss, trial = (stage.loss, stage.trial) if stage else (self.loss, self.trial)
        own = {name: residual.square().sum() for name, residual in self.own_residuals().items()}
        return loss(trial, batch, self.learnt.leaves()) | own

    @torch.enable_grad()
    def check_gradients(self, optimizers: Iterable[Optimizer]) -> None:
        """Say where a gradient from the user's own code would reach nothing that is trained."""
        trained = [p for each in optimizers for group in each.param_groups for p in group["params"]]
        trained += [*self.trial.parameters(), *self.learnt.parameters()]
        check_callables(self.problem, trained, self.function.device)
        check_losses(self.own_residuals(), trained)

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer | None:
        """A new torch optimiser for the gradient of the terms' sum, unless `step` does all the work."""
        return None

    def begin(self, average: Callable[[Tensor], Tensor] | None = None) -> None:
        """Get ready for a run of steps. If several ranks share the batches, `average` takes a mean over them."""
        self.average = average or _alone
        self.budget.start()

    def prepare(self, optimizer: Optimizer | None, done: int, total: int | None) -> dict[str, float]:
        """Get ready for a step, when `done` of the `total` planned are done. Gives any figures to log."""
        return {}

    def end_step(self) -> None:
        """Count a step, once any optimiser has taken it, and keep the unknowns within their bounds."""
        self.learnt.project()
        self.steps_done += 1

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs besides the trial function, the result and the optimiser, as plain data."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:  # noqa: B027
        """Go on from that state. The trial function and the result are in place already."""

    @property
    def grid(self) -> TimeGrid:
        """The scheme and the present time intervals."""
        return self.trial.grid_or(self.given_grid)

    @property
    def stage(self) -> Stage:
        """What the next batch is for."""
        return Stage(self.loss, self.grid, self.trial)

    @property
    def function(self) -> Reconstruction:
        """The present solution, on the device of any weights."""
        device = next(self.trial.parameters(), torch.empty(0, device="cpu")).device
        return Reconstruction(self.problem.given(self.learnt.values), self.trial, self.grid, device)

    def logged_unknowns(self) -> Array:
        """The values of the unknowns that the last step worked with."""
        return self.learnt.values

    def describe(self, steps: int | None) -> str:
        """What was chosen, in one line."""
        return f"Solving by {self.settings.optimizer}; {self.in_time}."

    @property
    def in_time(self) -> str:
        """The scheme and the intervals, in words."""
        if self.problem.steady:
            return "steady"
        scheme, count = self.grid.scheme, "adaptive" if self.settings.intervals is None else len(self.grid.step_sizes)
        name = f"{scheme.name} with {scheme.stages} stages" if scheme.reconstructs else f"plain PINN ({scheme.name})"
        return f"{name}, {count} intervals"

    def milestones(self) -> list[str]:
        """A line for each stage of the work that is done so far."""
        return []

    def advice(self, result: Result) -> str:
        """What to change for a better answer."""
        return self._advice(result, "raise model.steps, then model.width or data.points")

    def _advice(self, result: Result, for_the_fit: str) -> str:
        if result.estimate.improve == "data" and result.converged is not False:
            return "the measurements limit the accuracy: add more, or more exact ones"
        if result.estimate.fit > result.estimate.time:
            return f"the fit in space limits the accuracy: {for_the_fit}"
        stages = " or model.stages" * self.grid.scheme.reconstructs
        return f"the time intervals limit the accuracy: raise model.intervals{stages}"

    def warn_if_unstable(self) -> None:
        """Of a scheme that is not A-stable, say how it limits the step size, in general and here."""
        scheme, sizes = self.given_grid.scheme, self.given_grid.step_sizes
        if not scheme.reconstructs or (facts := Facts.of(scheme)).a_stable:
            return
        warning = f"the scheme is not A-stable. With a step size k, {facts.restriction}."
        rates = [r for r in self.scales.growth_rates(self.scales.wavenumbers) if r and r.real <= 1e-9 * abs(r)]
        if math.isfinite(limit := min((facts.limit(rate) / abs(rate) for rate in rates), default=math.inf)):
            need = f"needs k <= {limit:.3g}" if limit else "is unstable at every k"
            given = f" The longest interval is {sizes.max():.3g}." if len(sizes) > 1 else ""
            warning += f" Here the detail in the initial data {need}, and finer detail is stricter.{given}"
        warnings.warn(f"{warning} 'radau' and 'gauss' have no such limit.", UnstableSchemeWarning, stacklevel=1)

    def check_finite(self, terms: Mapping[str, float], first: str = "Lower") -> None:
        """Stop a run whose loss has broken down. `first` begins the advice."""
        for name, value in terms.items():
            if not math.isfinite(value):
                advice = f"{first} model.learning_rate, or look" if self.uses_gradients else "Look"
                raise RunError(
                    f"the loss term '{name}' is {value} at step {self.steps_done}. {advice} for a root, logarithm or"
                    " divisor that a field can break."
                )
