"""Watching a pass for signs that its problem must be posed in another form."""

import math
from dataclasses import replace

import numpy as np
import torch

from ...problem import VALUE, Array, Derivative, Problem
from ...problem.regularisation import SHOCK_WIDTH, Regularisation, can_be_mixed
from ...problem.shocks import Characteristics
from .march import March

_FAILURES = 8  # of Newton's method in a pass. A sudden start that shorter steps cure takes up to 6
_MOST_POINTS = 2048  # at which characteristics are followed


class Recovery:
    """Knows which other forms a problem has."""

    def __init__(self, problem: Problem) -> None:
        self._hyperbolic = Characteristics.of(problem) is not None

    def remedy(self, march: March) -> Regularisation | None:
        """The regularisation with which to start again, if a pass has just shown the need for one."""
        present, problem = march.plan.regularisation, march.posed[0].problem
        if march.controller.failures >= _FAILURES and not present.mixed and can_be_mixed(problem):
            return replace(present, mixed=True)
        return _viscous(march) if self._hyperbolic and not present.shock else None


def _viscous(march: March) -> Regularisation | None:
    """A viscosity for a shock. A jump that spreads needs one too, or its ripples would make shocks of their own."""
    present, problem, t = march.plan.regularisation, march.posed[0].problem, march.knots[-1]
    characteristics, centres, c = Characteristics(problem), march.system.blocks[0].centres, march.pieces[-1][:, -1]

    def states(x: Array, derivative: Derivative) -> Array:
        index, design = march.plan.basis.evaluate(torch.tensor(x), [derivative])
        return np.asarray((design[derivative][..., None] * c[index]).sum(dim=1))

    x = centres[:: math.ceil(len(centres) / _MOST_POINTS)].cpu().numpy()
    if shock := characteristics.crossing(x, t, states):
        shock.check_form(problem)
        return Regularisation(SHOCK_WIDTH, shock.speed, shock=True)
    if present.width and not present.speed and (speed := characteristics.range_of_speeds(x, t, states(x, VALUE))):
        return Regularisation(SHOCK_WIDTH, speed)
    return None
