"""The solution in a checkpoint, made without Lightning and without what only training needs."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..analysis.solution import Solution
from ..errors import InputError, located
from ..problem import Problem
from ..problem.scales import Scales
from ..solvers.construction import make_grid, make_network, make_solution
from ..solvers.settings import OWN_NETWORK, Settings, choose
from ..solvers.unknowns import Learnt
from ..spaces.expansion import NO_SOLUTION, Separable
from ..spaces.trial import Trial
from . import record


def load(path: str | os.PathLike[str], *, problem: Problem | None = None, network: nn.Module | None = None) -> Solution:
    """The solution in a checkpoint. Callables and a user's own network must be given again."""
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
    network = values.pop("network")
    with located("model"):
        name, settings, scales = network, Settings(**values), None
        if changes:
            scales = Scales(problem)
            name, settings = choose(problem, scales, network, settings)
    record.check_same_run(saved, record.describe(problem, name, settings), record.SOLUTION)
    with located("model"):
        grid, learnt = make_grid(problem, settings), None
        trial: Trial
        if settings.direct:
            trial = Separable.constant(problem, grid, np.zeros(len(problem.states)))
        else:
            scales = scales or Scales(problem)
            trial = make_network(scales, network if name == OWN_NETWORK else name, settings)
            learnt = Learnt(scales) if problem.unknowns else None
    whole = nn.ModuleDict({"trial": trial, **({"learnt": learnt} if learnt else {})})  # named as in RKPINN
    load_weights(whole, checkpoint["state_dict"])
    whole.to(device).eval()
    return make_solution(problem, trial, grid, learnt, device)


def match_precision(module: nn.Module, state: Mapping[str, Any]) -> None:
    """Make room for every bit of the saved weights."""
    if any(isinstance(value, Tensor) and value.dtype == torch.float64 for value in state.values()):
        module.double()


def load_weights(module: nn.Module, state: Mapping[str, Any], strict: bool = True) -> None:
    """Give a module with a `trial` its saved weights, to evaluate them."""
    match_precision(module, state)
    try:
        module.load_state_dict(state, strict)
    except (RuntimeError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the weights do not fit this network. {' '.join(str(error).split())[:300]}") from None
    if isinstance(module.trial, Separable) and module.trial.verdict.get("verdict") == NO_SOLUTION:
        raise InputError("the run was stopped before it had any solution. Resume it with fit --ckpt_path.")
