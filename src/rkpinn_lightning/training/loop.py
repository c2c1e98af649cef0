"""Solving in one call, by a plain loop without Lightning; and the arguments that `RKPINN` shares with that call."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..analysis.solution import Solution
from ..dispatch import make_solver
from ..errors import InputError, RunWarning, check_names, located
from ..io.checkpoints.loading import read_start
from ..loss import Batch
from ..networks.neural import float32_products
from ..plain import conform
from ..problem import Problem
from ..solvers import Solver
from ..solvers.batches import Batches
from ..solvers.neural.optimizers import TORCH_OPTIMIZERS
from ..solvers.safeguards import check_finite, check_gradients, warn_if_unstable
from ..solvers.settings import DATA_NAMES, LEVENBERG, OWN_OPTIMIZER, SETTING_NAMES, Sampling, Settings
from ..solvers.solver import Additions, Residuals
from ..threads import shared_cores

Losses = Mapping[str, Residuals] | None
Start = Solution | str | os.PathLike[str] | None


def read_arguments(
    problem: Problem, network: str | nn.Module | None, losses: Losses, start: Start, settings: Mapping[str, Any]
) -> tuple[str | nn.Module | None, dict[str, Any], Additions]:
    """The network, the settings as plain values, and the arguments that are Python objects."""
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
    if (module := network if isinstance(network, nn.Module) else None) is not None and optimizer == LEVENBERG:
        module.double()  # as ever for those who ask for this optimiser
    return network, settings, Additions(dict(losses), own_weights, warm, own, module)


@shared_cores()
def solve(
    problem: Problem,
    network: str | nn.Module | None = None,
    *,
    losses: Losses = None,
    start: Start = None,
    **settings: Any,
) -> Solution:
    """Solve a problem on the CPU. This keeps no logs and shows no progress.

    For logs, checkpoints, GPUs or several processes, give an `RKPINN` to a Lightning Trainer instead.

    Args:
        problem: The PDE.
        network: As for `RKPINN`. With none, and no setting that needs gradients, this is the direct solve.
        losses: Terms of one's own, as for `RKPINN`.
        start: A solution or a checkpoint's path to begin from, as for `RKPINN`.
        settings: Those under `model:` and `data:` in a config. `seed` fixes the first weights as well as the points.

    Returns:
        The solution. Its `result` has the status, the error estimate and any learnt values.

    Warns:
        RunWarning: If the solve has not converged, or the answer is not to be trusted.

    Example:
        >>> solution = solve(rod, tolerance=1e-6)
        >>> solution.result.converged, solution(x=0.5, t=1.0).round(6)
        (True, array([0.372708]))
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: give a Problem. For a config, use Problem.from_file(path).")
    began = time.monotonic()
    check_names(settings, [*SETTING_NAMES, *DATA_NAMES, "losses", "start"], "setting")
    sampling = Sampling(**{name: settings.pop(name) for name in DATA_NAMES if name in settings})
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng([]), float32_products():
        torch.default_generator.manual_seed(sampling.seed or 0)
        network, settings, additions = read_arguments(problem, network, losses, start, settings)
        solver, _ = make_solver(problem, network, Settings(**settings), open_ended=True, additions=additions)
        _run(solver, Batches(sampling, solver), began)
    problem, left = solver.function.problem, solver.budget.remainder()
    solution = Solution(problem, solver.trial.eval(), solver.grid, "cpu", solver.result, *left)
    if solution.result.converged is False:
        warnings.warn(solution.result.message, RunWarning, stacklevel=3)
    for doubt in solution.result.doubts():
        warnings.warn(doubt, RunWarning, stacklevel=3)
    return solution


def _run(solver: Solver, batches: Batches, began: float) -> None:
    optimizer = solver.optimizer([*solver.trial.parameters(), *solver.learnt.parameters()])
    total = solver.settings.steps

    def evaluate(batch: Batch) -> Tensor:
        terms = solver.step(batch)
        check_finite(solver, {name: value.item() for name, value in terms.items()})
        loss = torch.stack(list(terms.values())).sum()
        if optimizer:
            optimizer.zero_grad()
            loss.backward()
        return loss

    warn_if_unstable(solver)
    solver.trial.train()
    check_gradients(solver, [optimizer] if optimizer else [])
    solver.budget.elapsed += time.monotonic() - began
    solver.begin()
    while not solver.finished and solver.steps_done != total:
        solver.prepare(optimizer, solver.steps_done, total)
        closure: Callable[[], Any] = partial(evaluate, batches.at(solver.steps_done))
        optimizer.step(closure) if optimizer else closure()
        solver.end_step()
