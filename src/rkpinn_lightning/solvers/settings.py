"""The settings of the model and of its points, with their types and ranges."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self, get_type_hints

from ..errors import InputError, check_range, located
from ..plain import conform
from ..schemes.scheme import MAX_STAGES
from ..work import Budget

DIRECT, LEVENBERG = "gauss_newton", "levenberg_marquardt"
GALERKIN, LEAST_SQUARES = "galerkin", "least_squares"
EXAMPLES = ("siren", "fourier", "piratenet")
NETWORKS = ("dgm", "mlp", "separable", *EXAMPLES)
OWN_NETWORK = OWN_OPTIMIZER = "custom"
PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
RATE_SETTINGS = ("learning_rate", "schedule", "warmup")
MAX_POINTS, MAX_WINDOWS = 2**24, 1000
PAPER_INTERVALS = 40  # the paper's number, for a run whose intervals do not adapt
RANGES: dict[str, tuple[float, float]] = {
    "stages": (1, MAX_STAGES),
    "windows": (1, MAX_WINDOWS),
    "tolerance": (1e-14, 1),
    "effort": (1e-6, math.inf),
    "time_budget": (1e-3, math.inf),
    "degree": (2, 11),
    "width": (1, 4096),
    "depth": (1, 64),
    "steps": (1, 1e10),
    "learning_rate": (0, 1e30),
    "warmup": (0, 1e10),
    "input_range": (1e-3, 1e3),
}
DATA_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("points", "initial_points", "boundary_points"), (1, MAX_POINTS)),
    "focus": (0, 0.95),
    "seed": (0, 2**63),
}


@dataclass(frozen=True)
class Settings:
    """How a problem is discretised and trained. What is left unset follows from the problem.

    Args:
        scheme: radau, gauss, lobatto, cg, dg, uniform, sobol, or a list of collocation nodes.
        stages: The number of stages q, which is the degree of the solution in time.
        intervals: The number of time intervals, or a list of their ends.
        grading: Interval n ends at the fraction (n/N)^grading of the time span.
        windows: The number of time windows. Each has a network of its own, which starts from the last one's end.
        windows_together: Train all the windows at once by gradients, and not one after another.
        auxiliary_nodes: The q + 1 nodes in [0, 1] at which the network is evaluated, or paper.
        optimizer: gauss_newton is the direct solve. Others train a network: levenberg_marquardt, soap, adam, lbfgs.
            network is whichever of those suits it.
        tolerance: The relative error at which the direct solve and levenberg_marquardt stop.
        effort: The work that a run may do, as a multiple of the default. Work is counted, so runs repeat exactly.
        time_budget: The seconds within which a run stops. It takes the place of the default limit on work.
        work_schedule: Repeats a run that had a time budget, in place of the clock. Copy it from summary.json.
        form: Whether the direct solve tests the residual against its basis, or minimises its square.
        basis: The direct solve's basis in space: splines or modes.
        degree: The degree of the direct solve's splines.
        width: The width of the network.
        depth: The number of hidden layers.
        steps: The length of a run by gradients, unless trainer.max_steps or max_epochs sets it.
        learning_rate: The peak learning rate.
        schedule: How the learning rate falls to the end of the run.
        warmup: The number of steps over which the learning rate first rises.
        weights: Factors for the loss terms, by kind (equation, initial, boundary, observations) or by name.
        initial_norm: The norm of the initial misfit.
        boundary_times: Impose boundary conditions at all nodes, or as a plain sum over the intervals' ends.
        exact_dirichlet: Build Dirichlet conditions into the network; true, or a distance function.
        scale: Scale coordinates, fields and residuals to order one.
        follow_data: Fit a network's intervals, time input and scales to any jumps and narrow peaks in the data.
        input_range: Each coordinate enters the network scaled to this far either side of 0.
        derivatives: Carry derivatives forward through the layers, or take them by nested autograd.
        compile: Compile the forward derivatives, to a fused kernel on a CPU or, for gradients only, by torch.compile.
    """

    scheme: str | list[float] | None = None
    stages: int | None = None
    intervals: int | list[float] | None = None
    grading: float | None = None
    windows: int | None = None
    auxiliary_nodes: str | list[float] | None = None
    optimizer: str | None = None
    tolerance: float = 1e-4
    effort: float | None = None
    time_budget: float | None = None
    work_schedule: list[list[float]] | None = None
    basis: str | None = None
    degree: int | None = None
    width: int | None = None
    depth: int | None = None
    steps: int | None = None
    learning_rate: float | None = None
    schedule: Literal["linear", "cosine", "exponential", "constant"] | None = None
    warmup: int | None = None
    weights: dict[str, float] = field(default_factory=dict)
    initial_norm: Literal["l2", "h1_seminorm", "h1"] = "l2"
    boundary_times: Literal["nodes", "ends"] = "nodes"
    exact_dirichlet: bool | str = False
    scale: bool = True
    follow_data: bool | None = None
    input_range: float | None = None
    derivatives: Literal["forward", "autograd"] = "forward"
    compile: bool = True
    windows_together: bool | None = None
    form: Literal["galerkin", "least_squares"] | None = None

    def __post_init__(self) -> None:
        _check(self, RANGES)
        pairs = self.work_schedule or []
        malformed = any(len(pair) != 2 or not (pair[0] >= 0 and pair[1] > 0) for pair in pairs)
        if malformed or pairs != sorted(pairs, key=lambda pair: pair[0]):
            raise InputError("work_schedule: give pairs of the work spent and allowed, as summary.json lists them.")

    def budget(self, usual_work: float) -> Budget:
        """A new budget for a solver that does so much work by default."""
        timed = self.time_budget or self.work_schedule
        ceiling = math.inf if timed and not self.effort else (self.effort or 1) * usual_work
        return Budget(ceiling, self.time_budget or math.inf, self.work_schedule or ())

    @property
    def _limits(self) -> dict[str, str]:
        """The settings that limit a run's work, each with its value in words."""
        limits = {"model.time_budget": f"{self.time_budget:g} s"} if self.time_budget else {}
        if self.work_schedule:
            limits = {"model.time_budget, without model.work_schedule,": "the given schedule of work"}
        return limits if limits and not self.effort else {"model.effort": f"an effort of {self.effort or 1:g}"} | limits

    @property
    def limit(self) -> str:
        """The limit on a run's work, in words."""
        return " and ".join(self._limits.values())

    @property
    def goal(self) -> str:
        """The tolerance and the budget, in words."""
        return f"tolerance {self.tolerance:g} within {self.limit}"

    @property
    def limit_keys(self) -> str:
        """The settings to raise for a longer run."""
        return " and ".join(self._limits)

    @property
    def windowed(self) -> bool:
        """Whether the trial function is made of time windows, however few."""
        return self.optimizer == LEVENBERG or self.windows_in_turn or bool(self.windows_together)

    @property
    def windows_in_turn(self) -> bool:
        """Whether a given number of time windows are trained one after another."""
        return (self.windows or 1) > 1 and not self.windows_together

    def filled(self, **defaults: Any) -> Self:
        """These settings, with defaults for those that are unset."""
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})


SETTING_NAMES = [setting.name for setting in fields(Settings)]


@dataclass(frozen=True)
class Sampling:
    """The points of each step of training by gradients. `SobolDataModule` takes these, and says what each means."""

    points: int = 512
    initial_points: int | None = None
    boundary_points: int | None = None
    intervals_per_point: Literal["one", "all"] = "one"
    focus: float = 0.6
    seed: int | None = None

    def __post_init__(self) -> None:
        if self.seed is None:
            object.__setattr__(self, "seed", int(os.environ.get("PL_GLOBAL_SEED", 0)))
        with located("data"):
            _check(self, DATA_RANGES)


DATA_NAMES = [setting.name for setting in fields(Sampling)]


def _check(settings: Settings | Sampling, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Give each setting its declared type, or its default in place of None, and refuse one that is out of range."""
    hints = get_type_hints(type(settings))
    for setting in fields(settings):
        name, value = setting.name, getattr(settings, setting.name)
        default = setting.default_factory() if callable(setting.default_factory) else setting.default
        with located(name):
            object.__setattr__(settings, name, default if value is None else conform(value, hints[name]))
        if name in ranges:
            check_range(name, getattr(settings, name), *ranges[name])


def check_device(kind: str, key: str) -> None:
    """Refuse a kind of device that cannot compute a solution."""
    if kind == "mps":
        raise InputError(f"{key}: Apple's GPUs lack the float64 that solutions are computed in. Choose cpu.")
