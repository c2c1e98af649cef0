"""Reading the arguments of `RKPINN` and `solve` that are Python objects, and not plain settings."""

import math
import os
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..analysis.solution import Solution
from ..errors import InputError, located
from ..io.checkpoints.loading import read_start
from ..plain import conform
from ..problem import Problem
from ..solvers.additions import Additions, Residuals
from ..solvers.neural.optimizers import TORCH_OPTIMIZERS
from ..solvers.settings import OWN_OPTIMIZER

Losses = Mapping[str, Residuals] | None
Start = Solution | str | os.PathLike[str] | None


def read_arguments(
    problem: Problem, network: str | nn.Module | None, losses: Losses, start: Start, settings: Mapping[str, Any]
) -> tuple[str | nn.Module | None, dict[str, Any], Additions]:
    """The network, the settings as plain values, and what is added to them."""
    settings, own = dict(settings), None
    if callable(optimizer := settings.get("optimizer")):
        name = next((name for name, kind in TORCH_OPTIMIZERS.items() if kind is optimizer), OWN_OPTIMIZER)
        settings["optimizer"], own = name, optimizer if name == OWN_OPTIMIZER else None
    elif hasattr(optimizer, "param_groups"):
        raise InputError("optimizer: the weights do not exist yet. Give its class, or functools.partial of that.")
    with located("weights"):
        weights = conform(settings.get("weights") or {}, dict[str, float])
    losses = {} if losses is None else losses
    if not isinstance(losses, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in losses.items()):
        raise InputError("losses: give names with functions, as in {'pull': lambda u: u(0.5, 1.0) - 5}.")
    own_weights = {name: weights.get(name, 1.0) for name in losses}
    if not all(0 <= weight < math.inf for weight in own_weights.values()):
        raise InputError("weights: give weights of 0 or more.")
    if losses:
        settings["weights"] = {name: weight for name, weight in weights.items() if name not in losses}
    network, warm = read_start(problem, network, start, settings)
    return network, settings, Additions(dict(losses), own_weights, warm, own)
