"""Making the time grid and the network that some settings describe."""

import numpy as np
from torch import nn

from ..errors import InputError
from ..networks import DGM, MLP
from ..networks.dirichlet import impose_dirichlet
from ..networks.neural import Neural, TrainedSeparable, check_network
from ..networks.scaling import Scaling
from ..networks.windows import Window, Windows
from ..problem import Problem, Scales
from ..schemes import TimeGrid, make_scheme, partition
from ..spaces.trial import Trial
from .settings import LEVENBERG, OWN_NETWORK, Settings


def make_grid(problem: Problem, s: Settings) -> TimeGrid:
    """The scheme on the given intervals, or on one if the direct solve is to choose them."""
    assert s.scheme is not None and s.stages
    start, end = problem.variables.times([0, 1])
    knots = partition(start, end, 1 if s.intervals is None else s.intervals, s.grading or 1)
    return TimeGrid(make_scheme(s.scheme, s.stages, s.auxiliary_nodes), knots)


def first_width(problem: Problem) -> int:
    """That of a network which will be widened as needed. Narrow and deep ones took Levenberg–Marquardt least time."""
    return max(min(4 + problem.dim, 8), 3 + len(problem.states))


def make_network(scales: Scales, network: str | nn.Module, s: Settings) -> Trial:
    """The trial function for training a network. `network` is a name, or a user's own."""
    if s.optimizer == LEVENBERG:
        s = s.filled(width=first_width(scales.problem))
    if not (s.width and s.depth and s.input_range):
        raise InputError("the record of the network is damaged or edited. Use a checkpoint that fit wrote.")
    problem, ones = scales.problem, np.ones_like(scales.amplitudes)
    maps = (scales.offsets, scales.amplitudes, s.input_range) if s.scale else (0 * ones, ones, None)
    scaling = Scaling.of(problem.variables, *maps)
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
        if s.windowed:
            trial = Windows(Window(trial, make_grid(problem, s).knots))
    if not s.exact_dirichlet:
        return trial
    distance = s.exact_dirichlet if isinstance(s.exact_dirichlet, str) else None
    return impose_dirichlet(trial, problem, scaling.offsets, distance)
