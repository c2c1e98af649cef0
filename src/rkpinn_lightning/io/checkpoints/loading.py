"""The solution in a checkpoint, made without Lightning and without what only training needs."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...analysis.solution import Solution
from ...errors import InputError, located
from ...networks import Windows
from ...networks.measured import is_measurement
from ...networks.neural import copy_weights
from ...problem import Problem
from ...solvers import DIRECT, LEVENBERG, OWN_NETWORK, Additions, Result, Settings, Status, WarmStart
from ...solvers.construction import assemble_network, make_grid, make_scales
from ...solvers.unknowns import Assigned, Learnt, Parametrised
from ...spaces import Expansion, Trial
from ...spaces.expansion import FamilyExpansion
from . import record
from .released_scaling import with_measurements


def load(path: str | os.PathLike[str], *, problem: Problem | None = None, network: nn.Module | None = None) -> Solution:
    """The solution in a checkpoint. Callables and a user's own network must be given again.

    Args:
        path: A checkpoint of this release or of any earlier one. Nothing in it is run.
        problem: The problem, if it holds callables.
        network: A user's own network.

    Returns:
        The solution, on the CPU. This does not import Lightning.

    Example:
        >>> solution = load("lightning_logs/version_0/checkpoints/last.ckpt")  # doctest: +SKIP
    """
    checkpoint = record.read_checkpoint(path)
    with located(path):
        return solution_in(checkpoint, problem, {} if network is None else {"network": network})


def solution_in(
    checkpoint: Mapping[str, Any],
    problem: Problem | None = None,
    changes: Mapping[str, Any] | None = None,
    device: torch.device | str = "cpu",
) -> Solution:
    """The solution in a checkpoint's contents. `changes` to the model's settings must leave it the same function."""
    saved = checkpoint[record.KEY]
    problem = problem or Problem.from_dict(record.problem_spec(saved))
    values = {**saved["model"], **(changes or {})}
    values.pop("start", None)  # whose effects the saved settings have
    network = values.pop("network")
    name = OWN_NETWORK if isinstance(network, nn.Module) else network
    with located("model"):
        if {"network": name, **values} == saved["model"]:
            settings = Settings(**values)
        else:
            name, settings = completed(problem, {"network": network, **values})
    record.check_same_run(saved, record.describe(problem, name, settings), record.SOLUTION)
    with located("model"):
        grid, state = make_grid(problem, settings), checkpoint["state_dict"]
        trial: Trial
        learnt: Learnt = Assigned(problem)
        if "trial._extra_state" not in state:
            network = network if name == OWN_NETWORK else name
            own = copy.deepcopy(network) if settings.optimizer == LEVENBERG else network  # lest it become float64
            trial = assemble_network(problem, own, replace(settings, compile=False))
            learnt = Parametrised(problem) if "learnt.change" in state else learnt
            state = with_measurements(state, problem, name, settings)
        elif problem.variables.parameters:
            trial = FamilyExpansion(problem.variables, grid, np.zeros(len(problem.states)))
        else:
            trial = Expansion.constant(grid, np.zeros(len(problem.states)))
    whole = nn.ModuleDict({"trial": trial, "learnt": learnt if problem.inverse else nn.Module()})  # as in RKPINN
    load_weights(whole, state)
    if isinstance(network, nn.Module) and settings.optimizer == LEVENBERG:
        copy_weights(Windows.within(trial)[0].network, network)
    whole.to(device).eval()
    return Solution(problem.given(learnt.values), trial, trial.grid_or(grid), device, result_in(saved))


def read_start(
    problem: Problem, network: str | nn.Module | None, start: object, settings: Mapping[str, Any]
) -> tuple[str | nn.Module | None, WarmStart | None]:
    """The warm start in a solution or a checkpoint, and the `network`, which by default is the start's own."""
    if start is None:
        return network, None
    with located("start"):
        if isinstance(start, str | os.PathLike):
            checkpoint, name = record.read_checkpoint(start), os.fspath(start)
            is_own = checkpoint[record.KEY]["model"]["network"] == OWN_NETWORK and isinstance(network, nn.Module)
            with located(name):
                earlier = solution_in(checkpoint, changes={"network": copy.deepcopy(network)} if is_own else None)
        elif isinstance(start, Solution):
            earlier, name = start, "a solution"
        else:
            raise InputError("give a checkpoint's path, or a solution such as model.solution.")
        warm = WarmStart(earlier, earlier.reported.estimate.total, name, problem)
    wants_direct = settings.get("optimizer") == DIRECT or settings.get("basis") or settings.get("form")
    return warm.network if network is None and not wants_direct else network, warm


def completed(problem: Problem, given: Mapping[str, Any], open_ended: bool = False) -> tuple[str, Settings]:
    """The network's name and the settings that a run with this `model:` section has."""
    from ...dispatch import choose  # the solvers are slow to import, and seldom needed here

    settings = Settings(**{name: value for name, value in given.items() if name not in ("network", "start")})
    network, start = read_start(problem, given.get("network"), given.get("start"), given)
    additions = Additions(start=start, network=network if isinstance(network, nn.Module) else None)
    return choose(make_scales(problem, settings), network, settings, open_ended, additions=additions)[1:]


def result_in(saved: Mapping[str, Any]) -> Result:
    """The result in a checkpoint's record. Refuses one that has no solution to evaluate."""
    if (result := Result.restore(saved["result"])).status is Status.NO_SOLUTION:
        raise InputError("the run was stopped before it had any solution. Resume it with fit --ckpt_path.")
    return result


def load_weights(module: nn.Module, state: Mapping[str, Any], strict: bool = True) -> None:
    """Load a `state_dict`, first converting the module to float64 if the saved weights are."""
    weights = (value for key, value in state.items() if not (is_measurement(key) or key.endswith("_extra_state")))
    if any(isinstance(value, Tensor) and value.dtype == torch.float64 for value in weights):
        module.double()
    try:
        module.load_state_dict(state, strict)
    except (RuntimeError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the weights do not fit this network. {' '.join(str(error).split())[:300]}") from None
