"""Making the time grid and the network that some settings describe."""

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from torch import nn

from ..errors import InputError
from ..geometry import Face
from ..language import Array
from ..networks import ARCHITECTURES, Window, Windows
from ..networks.neural import Neural, TrainedSeparable, check_network
from ..networks.scaling import Scaling
from ..networks.wrappers import Lifted, Selection
from ..problem import ROUND_OFF, Detail, Problem, Scales, boundary_starts
from ..problem.roughness.features import segment_ends
from ..schemes import BASELINES, STEADY, TimeGrid, make_scheme, partition
from ..spaces import Trial, Warp
from .settings import LEVENBERG, OWN_NETWORK, Settings


def make_grid(problem: Problem, s: Settings) -> TimeGrid:
    """The scheme on the given intervals, or on one if the direct solve is to choose them."""
    assert s.scheme is not None and s.stages
    scheme = make_scheme(s.scheme, s.stages, s.auxiliary_nodes)
    return TimeGrid(STEADY, np.array([0.0, 1.0])) if problem.steady else TimeGrid(scheme, _knots(problem, s))


def _knots(problem: Problem, s: Settings) -> Array:
    intervals = 1 if s.intervals is None else s.intervals
    if isinstance(intervals, list) and problem.variables.backwards:
        intervals = problem.variables.mirrored(np.array(intervals[::-1])).tolist()
    return partition(problem.start, problem.end, intervals, s.grading or 1)


def starting_faces(problem: Problem) -> tuple[Face, ...]:
    """The faces on which a condition with a time derivative starts from other values than the initial data inside."""
    starts = boundary_starts(problem)
    return tuple(dict.fromkeys(face for start in starts if start.evolves for face in start.part.faces))


def has_rough_data(problem: Problem) -> bool:
    """Whether the setting `follow_data` makes any difference."""
    sudden = len(problem.features.time.breaks) > 0
    return bool(problem.features.narrow or sudden or starting_faces(problem) or problem.singularities)


def make_scales(problem: Problem, s: Settings, as_released: bool = False) -> Scales:
    """The scales of a run with these settings."""
    scales, *members = (Scales(p, s.follow_data is False, as_released) for p in (problem, *problem.corner_members()))
    return scales.covering([scales, *members]) if members else scales


def time_detail(problem: Problem, s: Settings) -> Detail:
    """The breaks and narrow peaks in time that a network's intervals must follow."""
    return problem.features.time if s.follow_data else Detail(problem.features.time.limits)


def make_warp(problem: Problem, s: Settings) -> Warp:
    """The time warp for the data's segments. On given intervals it bends only at knots, so that û stays smooth."""
    ends = segment_ends(time_detail(problem, s))
    if s.intervals is None or problem.steady:
        return Warp(ends)
    knots = _knots(problem, s)
    nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, ends)]
    return Warp(np.unique(nearest[np.abs(nearest - ends) <= ROUND_OFF * np.abs(ends).max()]))


def first_width(problem: Problem) -> int:
    """The first width of a network that Levenberg–Marquardt widens as needed. Narrow, deep ones took it least time."""
    for_inputs = min(4 + problem.dim, 8) + len(problem.variables.parameters)
    for_outputs = 3 + min(problem.outputs, max(len(problem.states), 8))  # many materials share their units
    return max(for_inputs, for_outputs)


def make_network(scales: Scales, network: str | nn.Module, s: Settings) -> Trial:
    """The trial function for training a network, scaled to the problem. `network` is a name, or a user's own."""
    # A plain PINN takes its time derivative from the network, so its time is never warped.
    problem, warps = scales.problem, s.follow_data and s.scheme not in BASELINES
    warp = make_warp(problem, s) if warps else None
    offsets, amplitudes = (scales.offsets, scales.amplitudes) if s.scale else (0.0, 1.0)
    return assemble_network(problem, network, s, warp, offsets, amplitudes)


def assemble_network(
    problem: Problem,
    network: str | nn.Module,
    s: Settings,
    warp: Warp | None = None,
    offsets: ArrayLike = 0.0,
    amplitudes: ArrayLike = 1.0,
) -> Trial:
    """The network, inside its time windows, its selection of outputs and its built-in Dirichlet conditions.

    The defaults give one to load a checkpoint into. The problem is not measured, since the checkpoint has the scaling.
    """
    warp = warp or Warp(np.array(problem.variables.time or (0, 1), dtype=float))
    if s.optimizer == LEVENBERG or isinstance(network, nn.Module):
        s = s.filled(width=first_width(problem))
    if not (s.width and s.depth and s.input_range):
        raise InputError("the record of the network is damaged or edited. Use a checkpoint that fit wrote.")
    offsets, amplitudes = np.resize(offsets, problem.outputs), np.resize(amplitudes, problem.outputs)
    scaling = Scaling.of(problem.variables, offsets, amplitudes, s.input_range if s.scale else None)
    scaling = replace(scaling, warp=warp if s.follow_data else None)
    trial: Trial
    if network == "separable":
        trial = TrainedSeparable(scaling, s.width, s.depth, s.compile)
    else:
        if isinstance(network, nn.Module):
            check_network(network, problem)
        elif network == OWN_NETWORK:
            raise InputError("network: a user's own network is not stored. Use load(path, network=...).")
        else:
            network = cast(nn.Module, ARCHITECTURES[network](problem.inputs, problem.outputs, s.width, s.depth))
        trial = Neural(network, scaling, s.derivatives == "forward", s.compile)
        if s.windowed:
            trial = Windows(Window(trial, make_grid(problem, s).knots), bool(s.windows_together))
    if problem.materials or problem.lumped:
        trial = Selection(trial, problem, problem.materials)
    if s.exact_dirichlet:
        distance = s.exact_dirichlet if isinstance(s.exact_dirichlet, str) else None
        trial = Lifted(trial, problem, scaling.offsets, distance)
    if s.follow_data:
        trial.warp = warp  # as a submodule, so that it is saved
    return trial
