"""Training a network by gradients of the loss, on fresh points at every step."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ...errors import warn
from ...loss import Batch
from ...networks import Windows
from ...problem import Problem, Scales
from ...spaces import Trial
from ...work import spend
from ..ranks import Ranks
from ..result import Result
from ..settings import PAPER_INTERVALS, RANGES, Settings
from ..solver import Stage, Traits
from .layout import Layout, fixed_intervals
from .optimizers import make_optimizer, restart, set_learning_rate
from .solver import NetworkSolver

WARM_RATES = {"soap": 1.5e-3}
"""The learning rates after a warm start. On the rod, SOAP's usual rate left six times the error, and Adam's no more."""

_LEARNING_RATES = {"soap": 1.5e-2, "adam": 2e-3, "lbfgs": 1.0}


@dataclass(frozen=True)
class GradientPolicy:
    """The defaults of training by gradients. They were chosen by trial on the paper's problems and the gallery."""

    dgm_dimensions: int = 3  # the most for DGM. Each dimension adds a channel to every product, and its gates have many
    widths: tuple[int, int] = (20, 64)  # of DGM, and of any other network
    depth: int = 4  # the hidden layers
    steps: tuple[int, int] = (2000, 1000)  # in up to `dgm_dimensions`, and in more
    warmup: int = 100  # the steps over which the learning rate first rises
    grading: float = 2.0  # of the intervals. Diffusion is fastest at the start, and short intervals draw more points


POLICY = GradientPolicy()


def _usual_steps(problem: Problem, settings: Settings) -> int:
    """The default length of a run, which `effort` multiplies."""
    steps = POLICY.steps[problem.dim > POLICY.dgm_dimensions] * (settings.effort or 1)
    return max(1, round(min(steps, RANGES["steps"][1])))


class GradientSolver(NetworkSolver):
    """SOAP or any torch optimiser on the weights of a network, and on any unknowns.

    Time windows that are trained in turn share the steps equally, and each has the whole schedule of the learning rate.
    One network is trained throughout, so that the optimiser and DDP keep their weights. It leaves a copy behind in each
    window. If the steps would not fit a `time_budget`, the schedule is shortened to as many as do.
    """

    traits = Traits(uses_batches=True, uses_gradients=True)
    sets_learning_rate = True  # a driver that has a schedule of its own says no

    @classmethod
    def complete(cls, scales: Scales, network: str | None, given: Settings) -> tuple[str, Settings]:
        given = cls._with_shared_defaults(scales, network, given)
        many_dimensions = scales.problem.dim > POLICY.dgm_dimensions
        network = network or ("mlp" if many_dimensions else "dgm")
        settings = given.filled(
            grading=1.0 if scales.conservative or given.intervals is not None else POLICY.grading,
            width=POLICY.widths[network != "dgm"],
            depth=POLICY.depth,
            steps=_usual_steps(scales.problem, given),
            learning_rate=_LEARNING_RATES.get(str(given.optimizer)),
            schedule="constant" if given.optimizer == "lbfgs" else "linear",
        )
        if settings.intervals is None:
            count = max(PAPER_INTERVALS, given.windows or 1)
            settings = settings.filled(intervals=fixed_intervals(scales.problem, settings, count))
        return network, settings.filled(warmup=0 if settings.schedule == "constant" else POLICY.warmup)

    def start(self, network: str | nn.Module) -> Trial:
        trial, self._layout = super().start(network), Layout.of(self.problem, self.settings, self.given_grid.knots)
        self._windows = Windows.within(trial) if self.settings.windows_in_turn else None
        self._window_began, self._window_steps, self._steps_left = 0, 0, 0
        self.optimizer_name, self._run_began = self.settings.optimizer, (0, 0.0)
        self.result, self._steps_that_fit = Result(notes=self.notes), math.inf
        if self._windows:
            self._windows[0].move(self._layout.window(0, self.given_grid.knots[0]), "repeated")
        start = self.additions.start
        if self.settings.windows_together:
            ends = [window.knots[-1] for window in start.windows[:-1]] if start else []
            Windows.within(trial).lay(self._layout.spans([*ends, math.inf]))
        if start:
            start.hand_over(trial)
        return trial

    def begin(self, ranks: Ranks = Ranks()) -> None:  # noqa: B008  (it is frozen)
        super().begin(ranks)
        self._run_began, self._steps_that_fit = (self.steps_done, self.budget.spent), math.inf
        if self.settings.windows_together and len(windows := Windows.within(self.trial)) > 1:
            for window in windows:  # each of which gets another share of the points at every step
                window.neural.fixed_sizes = False

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer:
        if self._windows:  # whose earlier ones are finished
            finished = {id(weight) for window in list(self._windows)[:-1] for weight in window.parameters()}
            parameters = (parameter for parameter in parameters if id(parameter) not in finished)
        return make_optimizer(self.settings, parameters, self.additions.optimizer)

    @property
    def stage(self) -> Stage:
        if not self._windows:
            return super().stage
        return self.stage_on(self._windows[-1])._replace(new=0 < self._window_began == self.steps_done)

    def prepare(self, optimizer: Optimizer | None, done: int, total: int | None) -> dict[str, float]:
        assert optimizer is not None
        total, first = total or 1, self.steps_done == self._run_began[0]
        if first and self.settings.effort and total != _usual_steps(self.problem, self.settings):
            message = f"model.effort has no effect, since the run's length is set to {total} steps."
            warn(f"{message} Change model.steps or the Trainer's limit instead.")
        self._steps_left = total - done - 1
        total = min(total, done + max(1, math.ceil(min(self._steps_that_fit, total))))
        if self._windows:
            here, left = self.steps_done - self._window_began, (self._layout.count or 1) - len(self._windows) + 1
            done, total = here, max(1, (total - done + here) // left)
            self._window_steps = total if left > 1 else 0
            if not here:
                restart(optimizer)
        if self.sets_learning_rate:
            set_learning_rate(optimizer, self.settings, done, total)
        return {"learning_rate": float(optimizer.param_groups[0]["lr"])}

    def step(self, batch: Batch) -> dict[str, Tensor]:
        with self.budget.counting(math.inf):
            terms = self.terms(batch, self.stage)
        if self.settings.windows_together and self.ranks.count > 1:  # DDP needs a gradient from a window with no points
            terms[next(iter(terms))] += 0 * sum(weight.sum() for weight in self.trial.parameters())
        return terms

    def end_step(self) -> dict[str, float]:
        constants = super().end_step()
        if (windows := self._windows) and 0 < self._window_steps <= self.steps_done - self._window_began:
            windows.parts.insert(len(windows) - 1, windows[-1].frozen())
            windows[-1].move(self._layout.window(len(windows) - 1, windows[-1].knots[-1]), "held")
            self._window_began = self.steps_done
        with self.budget.counting(math.inf):  # the optimiser's update, as SOAP makes it
            trained = self.stage.trial.parameters()
            sizes = [(weight.numel(), max(weight.shape, default=1)) for weight in trained if weight.requires_grad]
            spend(calls=100 + 60 * len(sizes), products=4 * sum(entries * side for entries, side in sizes))
        if self.budget.allowed < math.inf:
            left = self._agreed_work_left()
            work_per_step = (self.budget.spent - self._run_began[1]) / (self.steps_done - self._run_began[0])
            self.finished, self._steps_that_fit = left <= 0 < self._steps_left, left / work_per_step
        message = f"The time budget ended training after {self.steps_done} steps. Raise model.time_budget for more."
        self.result = Result(message=message if self.finished else "", notes=self.notes)
        return constants

    def state_dict(self) -> dict[str, Any]:
        own = {"window_began": self._window_began, "sets_learning_rate": self.sets_learning_rate}
        return super().state_dict() | own

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._window_began = state["window_began"]
        self.finished, self.sets_learning_rate = self.budget.left <= 0, state["sets_learning_rate"]

    def describe(self, steps: int | None) -> str:
        size = sum(parameter.numel() for parameter in self.trial.parameters() if parameter.requires_grad)
        count = len(Windows.within(self.trial)) if self.settings.windows_together else self.settings.windows or 1
        what = f"{self.network_name} ({size:,} weights)" + (f" in {count} windows" if count > 1 else "")
        within = f", or as many as fit in {self.settings.time_budget:g} s" if self.settings.time_budget else ""
        return f"Training {what}{self.origin} by {self.optimizer_name}; {self._in_time}; {steps} steps{within}."
