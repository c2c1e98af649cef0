"""Choosing the solver for a problem, and the settings that the user leaves open."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import nn

from .errors import InputError, check_names, located, warn
from .plain import plain
from .problem import Problem, Scales
from .schemes import BASELINES
from .solvers import Solver, WarmStart
from .solvers.construction import make_scales
from .solvers.direct import solver as direct
from .solvers.neural.gradient import WARM_RATES, GradientSolver
from .solvers.neural.levenberg.solver import LevenbergSolver
from .solvers.neural.optimizers import TORCH_OPTIMIZERS
from .solvers.settings import DIRECT, LEVENBERG, NETWORKS, OWN_NETWORK, OWN_OPTIMIZER, Settings
from .solvers.solver import NO_ADDITIONS, Additions
from .studies.family.solver import FamilyStudy
from .studies.inverse.study import InverseStudy
from .threads import shared_cores


class Route(NamedTuple):
    """A kind of `solver`, the values of the setting `optimizer` that lead to it, and the problems that it `takes`."""

    optimizers: tuple[str, ...]
    solver: type[Solver]
    takes: Callable[[Problem], bool] = lambda problem: True


_ANY_NETWORK = "network"  # in place of an optimiser: train a network, by whichever suits it
_BY_GRADIENTS = ("soap", *TORCH_OPTIMIZERS, OWN_OPTIMIZER)

ROUTES = [
    Route((DIRECT,), FamilyStudy, lambda problem: bool(problem.variables.parameters)),
    Route((DIRECT,), InverseStudy, lambda problem: problem.inverse),
    Route((DIRECT,), direct.DirectSolver),
    Route(_BY_GRADIENTS, GradientSolver),
    Route((LEVENBERG,), LevenbergSolver),
]
"""A run takes the first route that has its optimiser and takes its problem."""

_NOTHING_TO_TAKE = (
    "model.start has no effect: a direct solve in time begins from its initial values. It takes only learnt unknowns,"
    " or the basis of a direct solve on the same bounding box, and this start has neither."
)


def optimizer_names() -> list[str]:
    """The choices for the setting `optimizer` in a config."""
    names = (name for route in ROUTES for name in route.optimizers if name != OWN_OPTIMIZER)
    return [*dict.fromkeys(names), _ANY_NETWORK]


def choose_optimizer(
    problem: Problem, network: str | None, given: Settings, additions: Additions, needs_gradients: str | None
) -> tuple[str, str]:
    """The setting `optimizer`, and the reason for it. A driver that `needs_gradients` says why it does."""
    if given.optimizer == _ANY_NETWORK:
        network = network or "dgm"
    elif given.optimizer is not None:
        return given.optimizer, "model.optimizer asks for it"
    elif not (direct.obstacles(problem, network, given) or additions.losses):
        return DIRECT, "nothing asks for a network"
    reasons = [*filter(None, [needs_gradients]), *LevenbergSolver.obstacles(problem, network, given, additions)]
    if additions.losses and (given.windows or 1) > 1:
        reasons.append("a loss of your own spans several windows")
    return ("soap", reasons[0]) if reasons else (LEVENBERG, "it is the most accurate, and nothing needs gradients")


def _for_own_losses(settings: Settings) -> Settings:
    """A user's term may tie any times together, so all of them must be trained at once."""
    if settings.optimizer == DIRECT:
        raise InputError("losses: the direct solve takes no terms of your own. Remove 'optimizer' to train a network.")
    if settings.optimizer != LEVENBERG and (settings.windows or 1) > 1:
        settings = settings.filled(windows_together=True)
    if settings.windows_in_turn:
        raise InputError(
            "losses: their terms may span all times, so windows cannot be trained in turn. Remove 'windows', or train"
            " them together by gradients."
        )
    return settings.filled(windows=1) if settings.optimizer == LEVENBERG else settings


def _for_warm_start(problem: Problem, network: str | None, settings: Settings, start: WarmStart) -> Settings:
    """Defaults under which a network can take over the start's weights."""
    sizes = start.sizes(network)
    if settings.optimizer == LEVENBERG:  # each of whose windows keeps its own width
        return settings.filled(depth=sizes.get("depth"))
    if settings.optimizer not in _BY_GRADIENTS:
        return settings
    if network != "separable" and (start.windows or (settings.windows or 1) > 1):
        divisible = bool(sizes) and settings.scheme not in BASELINES
        settings = settings.filled(windows_together=True, windows=None if divisible else 1)
    if settings.windows_in_turn or (start.windows and settings.windows_together is False):
        raise InputError("windows_together: a warm start trains all its windows at once. Remove the setting.")
    knots = start.earlier.grid.knots
    if len(start.windows) > 1 and settings.grading is None and np.isin(problem.features.time.ends, knots).all():
        within = knots[(problem.start <= knots) & (knots <= problem.end)]
        settings = settings.filled(intervals=np.sort(problem.variables.mirrored(within)).tolist())
    trained = bool(sizes) or (network == OWN_NETWORK and bool(start.windows))
    return settings.filled(**sizes, learning_rate=WARM_RATES.get(str(settings.optimizer)) if trained else None)


def choose(
    scales: Scales,
    choice: str | nn.Module | None,
    given: Settings,
    open_ended: bool = False,
    lattice: bool = True,
    additions: Additions = NO_ADDITIONS,
) -> tuple[type[Solver], str, Settings]:
    """The kind of solver, the network's name and the settings in full. Nothing that the user gave is changed.

    A run is `open_ended` if its driver counts on neither gradients nor a number of steps. Without `lattice`, the direct
    solve takes the same orders on a box as elsewhere.
    """
    network = OWN_NETWORK if isinstance(choice, nn.Module) else plain(choice)
    if network is not None and network != OWN_NETWORK:
        with located("network"):
            check_names([network], NETWORKS, "network")
    problem, settings = scales.problem, given.filled(scheme="gauss" if scales.conservative else "radau")
    if isinstance(settings.scheme, list):
        if settings.stages not in (None, len(settings.scheme)):
            raise InputError(f"stages: the scheme has {len(settings.scheme)} node(s). Remove 'stages'.")
        settings = settings.filled(stages=len(settings.scheme))
    if isinstance(settings.auxiliary_nodes, list) and settings.scheme not in BASELINES:
        settings = settings.filled(stages=max(1, len(settings.auxiliary_nodes) - 1))
    optimizer, _ = choose_optimizer(problem, network, settings, additions, None if open_ended else "of the driver")
    settings = replace(settings, optimizer=optimizer)
    if settings.optimizer == DIRECT and settings.follow_data is not None:
        raise InputError("follow_data: the direct solve always follows the data. Remove it, or set 'network: dgm'.")
    if settings.optimizer == DIRECT and not lattice:
        settings = settings.filled(**direct.default_orders(scales, lattice))
    if settings.optimizer != OWN_OPTIMIZER:
        with located("optimizer"):
            check_names([settings.optimizer], optimizer_names(), "optimizer")
    if additions.losses:
        settings = _for_own_losses(settings)
    if additions.start:
        settings = _for_warm_start(problem, network, settings, additions.start)
    kind = next(route.solver for route in ROUTES if settings.optimizer in route.optimizers and route.takes(problem))
    return kind, *kind.complete(scales, network, settings)


@shared_cores()
def make_solver(
    problem: Problem,
    network: str | nn.Module | None,
    given: Settings,
    open_ended: bool = False,
    additions: Additions = NO_ADDITIONS,
) -> tuple[Solver, str]:
    """The solver that a problem and some settings call for, and the name of its network."""
    scales = make_scales(problem, given)
    kind, name, settings = choose(scales, network, given, open_ended, additions=additions)
    for term in given.weights.keys() - settings.weights.keys():
        warn(f"model.weights.{term} has no effect: {kind.traits.title} never trades the equations for the data.")
    start = additions.start
    takes_something = start and (problem.inverse or problem.steady or (problem.dim and start.basis))
    if start and settings.optimizer == DIRECT and not takes_something:
        warn(_NOTHING_TO_TAKE)
    return kind(scales, network if isinstance(network, nn.Module) else name, settings, additions), name
