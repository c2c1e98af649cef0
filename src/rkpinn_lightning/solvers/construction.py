"""Making the trial function that some settings describe, and the solution that it stands for. No Lightning."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from ..analysis.solution import Solution
from ..errors import InputError
from ..networks import DGM, MLP
from ..networks.dirichlet import impose_dirichlet
from ..networks.neural import Neural, Scaling, TrainedSeparable, check_network
from ..problem import Problem
from ..problem.scales import Scales
from ..schemes import TimeGrid, make_scheme, partition
from ..spaces.expansion import Separable
from ..spaces.trial import Trial
from .settings import OWN_NETWORK, Settings
from .unknowns import Learnt


def make_grid(problem: Problem, s: Settings) -> TimeGrid:
    """The scheme on the given intervals, or on one if the direct solve is to choose them."""
    assert s.scheme is not None and s.stages
    edges = partition(problem.start, problem.end, 1 if s.intervals is None else s.intervals, s.grading or 1)
    return TimeGrid(make_scheme(s.scheme, s.stages, s.auxiliary_nodes), edges)


def make_network(scales: Scales, network: str | nn.Module, s: Settings) -> Trial:
    """The trial function for training by gradients. `network` is a name, or a user's own."""
    assert s.width and s.depth and s.input_range
    problem = scales.problem
    scaling = Scaling.of(problem, scales if s.scale else None, s.input_range)
    trial: Trial
    if network == "separable":
        trial = TrainedSeparable(scaling, s.width, s.depth, s.compile)
    else:
        if isinstance(network, nn.Module):
            check_network(network, problem)
        elif network == OWN_NETWORK:
            raise InputError("network: a user's own network is not stored. Use load(path, network=...).")
        else:
            network = {"dgm": DGM, "mlp": MLP}[network](problem.inputs, len(problem.states), s.width, s.depth)
        trial = Neural(network, scaling, s.derivatives == "forward", s.compile)
    if not s.exact_dirichlet:
        return trial
    distance = s.exact_dirichlet if isinstance(s.exact_dirichlet, str) else None
    return impose_dirichlet(trial, problem, scaling.offsets, distance)


def make_solution(
    problem: Problem, trial: Trial, grid: TimeGrid, learnt: Learnt | None, device: torch.device | str
) -> Solution:
    """The solution, with any unknowns at their learnt values. The direct solve has a grid of its own."""
    values = learnt.values if learnt else list(getattr(trial, "verdict", {}).get("unknowns", {}).values())
    problem = problem.given(np.array(values)) if len(values) else problem
    return Solution(problem, trial, trial.grid if isinstance(trial, Separable) else grid, device)
