"""The first window: how long it is, and its first weights."""

from dataclasses import dataclass

import numpy as np
import torch

from ....networks import Window
from ....problem import CELLS, Focus, Scales, initial_detail
from ....problem.sections.families import spread_over
from ....spaces import Query


@dataclass(frozen=True)
class StartPolicy:
    """The first window. The values were chosen by trial on the gallery. Later windows adapt, so they matter little."""

    phase: float = 4.0  # the first window's length, in radians of any waves in the initial data
    gentlest: float = 0.5  # the least slope of a unit in the first layer, by the network's inputs
    steepest: float = 0.5  # the greatest slope, as a share of the initial data's wavenumber
    focus: float = 0.9  # the share of the units that are placed where the initial data have detail


POLICY = StartPolicy()


def first_length(scales: Scales) -> float:
    """The time that the first window is to cover."""
    frequency = float(np.abs(scales.growth_rates(scales.wavenumbers).imag).max(initial=0))
    return scales.duration / max(1.0, frequency * scales.duration / POLICY.phase)


@torch.no_grad()
def aim_units(window: Window, scales: Scales) -> None:
    """Put the first layer's units where the initial data have detail, with slopes from gentle to as steep as theirs.

    If all slopes are gentle, the gradient hardly shows a narrow wave packet, and the fit stays at zero.
    """
    problem, scaling, first = scales.problem, window.neural.scaling, window.network.first
    if not problem.dim:
        return
    space = slice(problem.inputs - (not problem.steady))
    where = (
        Focus.blend(problem.domain, [initial_detail(problem)], POLICY.focus) if problem.dim in CELLS else problem.domain
    )
    x = torch.tensor(spread_over(problem.variables, where.interior(len(first), [5]).x))
    start = torch.tensor(window.knots[None, :1])
    centres = scaling.inputs(scaling.positions(Query(x, start, frozenset())))
    steepest = max(1.0, POLICY.steepest * float((scales.wavenumbers / scaling.stretch[: problem.dim]).max()))
    slopes = torch.tensor(np.geomspace(POLICY.gentlest, steepest, len(first)))[:, None]
    first[:, space] *= slopes / first[:, space].norm(dim=1, keepdim=True)
    first[:, -1] = -(first[:, :-1] * centres).sum(dim=1)
