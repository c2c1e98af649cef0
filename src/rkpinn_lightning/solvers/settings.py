"""The model's settings, and the choices that follow from a problem where the user makes none."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_type_hints

import numpy as np
from torch import nn

from ..errors import InputError, check_names, check_range, located
from ..plain import conform, plain
from ..problem import Problem
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..schemes import Facts, Scheme
from ..schemes.scheme import BASELINES, MAX_STAGES

DIRECT = "gauss_newton"
NETWORKS = ("dgm", "mlp", "separable")
OWN_NETWORK = "custom"
PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
DATA_NAMES = ("points", "initial_points", "boundary_points", "intervals_per_point", "focus", "seed")
"""The arguments of SobolDataModule, for code that does not import Lightning."""


@dataclass(frozen=True)
class Settings:
    """How a problem is discretised and trained. What is left unset follows from the problem.

    Args:
        scheme: radau, gauss, lobatto, cg, dg, uniform, sobol, or a list of collocation nodes.
        stages: The number of stages q, which is the degree of the solution in time.
        intervals: The number of time intervals, or a list of their ends.
        grading: Interval n ends at the fraction (n/N)^grading of the time span.
        auxiliary_nodes: The q + 1 nodes in [0, 1] at which the network is evaluated, or paper.
        optimizer: gauss_newton is the direct solve; the others train by gradients.
        tolerance: The relative error at which the direct solve stops refining.
        time_budget: The seconds within which the direct solve stops refining.
        degree: The degree of the direct solve's splines.
        width: The width of the network.
        depth: The number of hidden layers.
        steps: The length of a run by gradients, unless trainer.max_steps or max_epochs sets it.
        learning_rate: The peak learning rate.
        schedule: How the learning rate falls to the end of the run.
        warmup: The number of steps over which the learning rate first rises.
        weights: Factors for the loss terms, by kind (equation, initial, boundary) or by name.
        initial_norm: The norm of the initial misfit.
        boundary_times: Impose boundary conditions at all nodes, or as a plain sum over the intervals' ends.
        exact_dirichlet: Build Dirichlet conditions into the network; true, or a distance function.
        scale: Scale coordinates, fields and residuals to order one.
        input_range: Each coordinate enters the network scaled to this far either side of 0.
        derivatives: Carry derivatives forward through the layers, or take them by nested autograd.
        compile: Use torch.compile for the forward derivatives.
    """

    scheme: str | list[float] | None = None
    stages: int | None = None
    intervals: int | list[float] | None = None
    grading: float | None = None
    auxiliary_nodes: str | list[float] | None = None
    optimizer: Literal["gauss_newton", "soap", "adam", "lbfgs"] | None = None
    tolerance: float = 1e-4
    time_budget: float | None = None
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
    input_range: float | None = None
    derivatives: Literal["forward", "autograd"] = "forward"
    compile: bool = True

    def __post_init__(self) -> None:
        defaults: dict[str, Any] = {setting.name: setting.default for setting in fields(self)} | {"weights": {}}
        for name, hint in get_type_hints(type(self)).items():
            with located(name):
                value = getattr(self, name)
                object.__setattr__(self, name, defaults[name] if value is None else conform(value, hint))
        ranges = {"stages": (1, MAX_STAGES), "tolerance": (1e-14, 1), "time_budget": (1e-3, math.inf)}
        ranges |= {"degree": (2, 11), "width": (1, 4096), "depth": (1, 64), "steps": (1, 1e10), "warmup": (0, 1e10)}
        ranges |= {"learning_rate": (0, 1e30), "input_range": (1e-3, 1e3)}
        for name, (low, high) in ranges.items():
            check_range(name, getattr(self, name), low, high)

    @property
    def direct(self) -> bool:
        """Whether the loss is minimised by the direct solve."""
        return self.optimizer == DIRECT

    def filled(self, **defaults: Any) -> Settings:
        """These settings, with defaults for those that are unset."""
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})


SETTING_NAMES = [setting.name for setting in fields(Settings)]
_GRADIENTS_ONLY = ("width", "depth", "steps", "learning_rate", "schedule", "warmup", "input_range", "exact_dirichlet")


def choose(problem: Problem, scales: Scales, choice: str | nn.Module | None, given: Settings) -> tuple[str, Settings]:
    """The network's name and the settings in full. Nothing that the user gave is changed."""
    network = OWN_NETWORK if isinstance(choice, nn.Module) else plain(choice)
    if network is not None and network != OWN_NETWORK:
        with located("network"):
            check_names([network], NETWORKS, "network")
    settings = given.filled(scheme="gauss" if scales.conservative else "radau")
    if isinstance(settings.scheme, list):
        if settings.stages not in (None, len(settings.scheme)):
            raise InputError(f"stages: the scheme has {len(settings.scheme)} node(s). Remove 'stages'.")
        settings = settings.filled(stages=len(settings.scheme))
    if isinstance(settings.auxiliary_nodes, list) and settings.scheme not in BASELINES:
        settings = settings.filled(stages=max(1, len(settings.auxiliary_nodes) - 1))

    obstacles = [name for name in _GRADIENTS_ONLY if getattr(given, name) not in (None, False)]
    obstacles += ["network"] * (network not in (None, "separable")) + ["scheme"] * (settings.scheme in BASELINES)
    settings = settings.filled(optimizer="soap" if obstacles else DIRECT)
    if settings.direct:
        if obstacles:
            raise InputError(
                f"{obstacles[0]}: this choice needs training by gradients. Remove it, or set 'optimizer: soap'."
            )
        return "separable", _for_direct_solve(problem, settings)
    if network == "separable" and settings.scheme in BASELINES:
        raise InputError("scheme: a separable network needs a Runge–Kutta scheme. Choose one, or 'network: dgm'.")
    # Every dimension adds a channel to each product, and DGM's gates are full of products.
    network = network or ("dgm" if problem.dim <= 3 else "mlp")
    return network, _for_gradients(problem, scales, network, settings)


def _for_direct_solve(problem: Problem, settings: Settings) -> Settings:
    order = max(leaf.data[1].order for equation in problem.equations for leaf in equation.fields)
    if settings.degree is not None and settings.degree <= order:
        raise InputError(f"degree: the equations are of order {order}. Give {order + 1} or more.")
    if settings.grading is not None:
        settings = settings.filled(intervals=40)
    # Cost grows with the cube of the stages, and with a higher power of the degree in more dimensions.
    degree = max({1: 7, 2: 5}.get(problem.dim, 4), order + 2)
    return settings.filled(stages=5 if problem.dim == 1 else 3, degree=degree, time_budget=110.0)


def _for_gradients(problem: Problem, scales: Scales, network: str, settings: Settings) -> Settings:
    # The finer the initial data, the wider the range of inputs, so that first-layer features can resolve it.
    detail = float((scales.wavenumbers * problem.domain.sides).max()) / 2
    settings = settings.filled(
        stages=3,
        intervals=40,
        # Diffusion is fastest at the start, and shorter intervals there draw more of the points.
        grading=1.0 if scales.conservative or settings.intervals is not None else 2.0,
        width=20 if network == "dgm" else 64,
        depth=4,
        steps=2000 if problem.dim <= 3 else 1000,
        learning_rate={"soap": 1.5e-2, "adam": 2e-3, "lbfgs": 1.0}[str(settings.optimizer)],
        schedule="constant" if settings.optimizer == "lbfgs" else "linear",
        input_range=round(min(max(math.sqrt(detail), 1), 4), 1),
    )
    settings = settings.filled(warmup=0 if settings.schedule == "constant" else 100)
    return (
        replace(settings, weights={"initial": 3.0, "boundary": 3.0} | settings.weights) if settings.scale else settings
    )


def check_device(kind: str, key: str) -> None:
    """Refuse a kind of device that cannot compute a solution."""
    if kind == "mps":
        raise InputError(f"{key}: Apple's GPUs lack the float64 that solutions are computed in. Choose cpu.")


def stability_warning(scheme: Scheme, scales: Scales, edges: Array) -> str | None:
    """What to say of a scheme that is not A-stable: its limit on the width of an interval, in general and here."""
    if not scheme.reconstructs or (facts := Facts.of(scheme)).a_stable:
        return None
    warning = f"the scheme is not A-stable. On intervals of width k, {facts.restriction}."
    rates = [rate for rate in scales.growth_rates(scales.wavenumbers) if rate and rate.real <= 1e-9 * abs(rate)]
    if math.isfinite(limit := min((facts.limit(rate) / abs(rate) for rate in rates), default=math.inf)):
        need = f"needs k <= {limit:.3g}" if limit else "is unstable at every k"
        given = f" The longest interval is {np.diff(edges).max():.3g}." if len(edges) > 2 else ""
        warning += f" Here the detail in the initial data {need}, and finer detail is stricter.{given}"
    return f"{warning} 'radau' and 'gauss' have no such limit."
