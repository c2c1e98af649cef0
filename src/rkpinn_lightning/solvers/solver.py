"""What RKPINN and `solve` need of a way to minimise the loss, and what they give it."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..errors import InputError, located
from ..language import Expr
from ..loss import KINDS, Batch, Loss
from ..problem import Scales
from ..schemes import STEADY, TimeGrid
from ..spaces import DifferentiableSolution, Reconstruction, Trial
from .construction import make_grid
from .ranks import Ranks
from .result import Result
from .settings import Settings
from .unknowns import Assigned, Learnt
from .warm_start import WarmStart

MakeOptimizer = Callable[[list[nn.Parameter]], Optimizer]
Residuals = Callable[[DifferentiableSolution], Tensor]

_GPU_PRODUCTS = 3e7  # points times weights. For SOAP, an H100 lost to four threads at 4e6, and won at 1.3e8


@dataclass(frozen=True)
class Additions:
    """Further terms of the loss, an earlier solution to start from, and the user's own optimiser and network.

    They are Python objects, so a checkpoint cannot hold them. Each of the `losses` is a function of the differentiable
    solution. It gives residuals, whose mean square times its entry in `weights` is a term.
    """

    losses: Mapping[str, Residuals] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    start: WarmStart | None = None
    optimizer: MakeOptimizer | None = None
    network: nn.Module | None = None

    def residuals(self, solution: DifferentiableSolution, seed: int) -> dict[str, Tensor]:
        """For each of the losses, a vector whose sum of squares is the term.

        The `seed` fixes whatever the functions draw from torch's generators. A line search then compares like with
        like, all ranks agree, and a resumed run goes on as an unbroken one does.
        """
        gpus, found = [solution.device] if solution.device.type == "cuda" else [], {}
        with torch.random.fork_rng(gpus):
            for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu.index] for gpu in gpus)):
                generator.manual_seed(seed)
            for name, function in self.losses.items():
                with located(f"losses.{name}"):
                    if not isinstance(values := function(solution), Tensor):
                        raise InputError(f"it gave a {type(values).__name__}. Return a tensor of residuals.")
                parts = torch.view_as_real(values) if values.is_complex() else values
                scale = (self.weights[name] / max(1, values.numel())) ** 0.5
                found[name] = parts.flatten().to(solution.device, torch.float64) * scale
        return found


NO_ADDITIONS = Additions()


@dataclass(frozen=True)
class Traits:
    """What a driver needs to know of a kind of solver.

    Attributes:
        title: What messages call it.
        usual_work: The work that an `effort` of 1 allows it.
        uses_batches: Whether it takes the data module's points, which several ranks can share.
        shares_solves: Whether it has work of its own that several ranks can share.
        uses_gradients: Whether it has an `optimizer`.
        steps_per_epoch: The steps between two validations.
        log_every: The most steps between two logs.
    """

    title: str = "this solver"
    usual_work: float = math.inf
    uses_batches: bool = False
    shares_solves: bool = False
    uses_gradients: bool = False
    steps_per_epoch: int = 250
    log_every: int = sys.maxsize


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

    A driver calls `begin`, and then `prepare`, `step` and `end_step` until `finished`, or for the planned steps.
    With an `optimizer`, the driver passes it the gradient of the step's terms, so that Lightning can see to precision,
    clipping and several devices.

    Attributes:
        trial: The function that is improved.
        learnt: The present values of the problem's unknowns.
        additions: The user's own losses and optimiser, and any warm start.
        result: How the run stands. Where it has no estimate, one is made later from the error equation.
        finished: Whether the solver has stopped of its own accord.
        budget: The work that the run may do, and the work that it has done.
    """

    traits: ClassVar[Traits] = Traits()
    result, ranks = Result(), Ranks()

    def __init__(
        self, scales: Scales, network: str | nn.Module, settings: Settings, additions: Additions = NO_ADDITIONS
    ) -> None:
        self.problem, self.scales, self.settings, self.additions = scales.problem, scales, settings, additions
        self.given_grid, self.budget = make_grid(self.problem, settings), settings.budget(self.traits.usual_work)
        self.learnt: Learnt = Assigned(self.problem)
        self.steps_done, self.finished = 0, False
        self.trial = self.start(network)
        for name in additions.losses.keys() & {"total", *KINDS, *self.loss.regions, *self.loss.names}:
            raise InputError(f"losses.{name}: a term of the loss has this name already. Choose another.")

    # What every solver writes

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

    # What a driver calls

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer | None:
        """A new torch optimiser for the gradient of the terms' sum, unless `step` does all the work."""
        return None

    def gains_from_a_gpu(self, points: int) -> bool:
        """Whether a GPU would be faster than the CPU, with so many points in a batch. See docs/benchmarks.md."""
        weights = sum(weight.numel() for weight in self.trial.parameters())
        return points * weights > _GPU_PRODUCTS if self.traits.uses_batches else self.problem.dim > 2

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        """Get ready for a run of steps, among some ranks."""
        self.ranks = ranks
        self.budget.start()

    def prepare(self, optimizer: Optimizer | None, done: int, total: int | None) -> dict[str, float]:
        """Get ready for a step, when `done` of the `total` planned are done. Gives any figures to log."""
        return {}

    def end_step(self) -> dict[str, float]:
        """Count a step, once any optimiser has taken it, and bound the unknowns. Gives the constants to log."""
        self.learnt.project()
        self.steps_done += 1
        return dict(zip(self.problem.unknowns, self.learnt.values.tolist(), strict=False))

    def state_dict(self) -> dict[str, Any]:
        """What resuming needs besides the trial function, the result and the optimiser, as plain data."""
        return {"budget": self.budget.state()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from such a state. The trial function and the result are in place already."""
        self.budget.restore(state["budget"])

    # The loss and the solution

    @cached_property
    def loss(self) -> Loss:
        """The RK-PINN loss."""
        return self._make_loss(self.scales)

    def _make_loss(self, scales: Scales, built_in: Sequence[Expr] = ()) -> Loss:
        s = self.settings
        options = (s.weights, s.initial_norm, s.boundary_times, built_in)
        return Loss(self.problem, self.given_grid.scheme, scales if s.scale else None, *options)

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

    def differentiable(self, trial: Trial | None = None) -> DifferentiableSolution:
        """The present solution, or another trial function on its grid, with gradients."""
        trial, device, leaves = self.trial if trial is None else trial, self.function.device, self.learnt.leaves()
        return DifferentiableSolution(self.problem, trial, self.grid, torch.device(device), leaves)

    def own_residuals(self, trial: Trial | None = None) -> dict[str, Tensor]:
        """The residuals of each of the user's own losses at this step, whose squares add up to its term."""
        if not self.additions.losses:
            return {}
        with torch.inference_mode(False), torch.enable_grad():  # in validation too, for they may use autograd
            residuals = self.additions.residuals(self.differentiable(trial), self.steps_done)
        return residuals if torch.is_grad_enabled() else {name: each.detach() for name, each in residuals.items()}

    def terms(self, batch: Batch, stage: Stage | None = None) -> dict[str, Tensor]:
        """The value of every term on a batch, the user's own included, in a stage or else over the whole time span."""
        loss, trial = (stage.loss, stage.trial) if stage else (self.loss, self.trial)
        own = {name: residual.square().sum() for name, residual in self.own_residuals().items()}
        return loss(trial, batch, self.learnt.leaves()) | own

    # What the user is told

    def describe(self, steps: int | None) -> str:
        """What was chosen, in one line."""
        return f"Solving by {self.settings.optimizer}; {self._in_time}."

    @property
    def _in_time(self) -> str:
        """The scheme and the intervals, in words."""
        if (scheme := self.grid.scheme) is STEADY:
            return "steady"
        name = f"{scheme.name} with {scheme.stages} stages" if scheme.reconstructs else f"plain PINN ({scheme.name})"
        return f"{name}, {'adaptive' if self.settings.intervals is None else len(self.grid.step_sizes)} intervals"

    @property
    def form(self) -> str | None:
        """For a direct solve, the form that gave the present solution."""
        return None

    def milestones(self) -> list[str]:
        """A line for each stage of the work that is done so far."""
        return []

    def advice(self, result: Result) -> str:
        """What to change for a better answer."""
        return self._by_what_limits(result, "raise model.steps, then model.width or data.points")

    def _by_what_limits(self, result: Result, for_the_fit: str) -> str:
        """What to change, by whether the data, the fit in space or the given intervals limit the accuracy."""
        if result.estimate.improve == "data" and result.converged is not False:
            return "the measurements limit the accuracy: add more, or more exact ones"
        if result.estimate.fit > result.estimate.time:
            return f"the fit in space limits the accuracy: {for_the_fit}"
        keys = "model.intervals or model.stages" if self.grid.scheme.reconstructs else "model.intervals"
        return f"the time intervals limit the accuracy: raise {keys}"
