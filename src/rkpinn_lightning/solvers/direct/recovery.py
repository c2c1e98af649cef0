"""Watching a march for signs that its problem must be posed in another form."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ...language import VALUE, Array, Derivative
from ...problem import Problem
from ...problem.roughness.shocks import Characteristics
from ...problem.transforms.regularisation import SHOCK_WIDTH, WIDE_LAYER, Regularisation, can_be_mixed, has_jumps
from .march import March

_FAILURES = 8  # of Newton's method in a march. A sudden start that shorter steps cure takes up to 6
_OUTRUN = 2  # times the speed that a viscosity was made for: past this, fronts are too thin for their basis
_MOST_POINTS = 2048  # at which characteristics are followed


class Recovery:
    """Knows which other forms a problem has."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._hyperbolic = problem, Characteristics.of(problem) is not None

    @cached_property
    def _jumps(self) -> bool:
        return has_jumps(self._problem)

    def remedy(self, march: March, first: bool) -> Regularisation | None:
        """The regularisation to start again with, if a march, which may be the `first`, shows the need for one."""
        present = march.plan.regularisation
        if march.controller.failures >= _FAILURES:
            if not present.width and self._jumps:
                return replace(present, width=WIDE_LAYER)
            if not (present.mixed or march.weak) and can_be_mixed(self._problem):
                return replace(present, mixed=True)
        return _viscous(march, self._jumps) if self._hyperbolic and (first or not present.shock) else None


def _viscous(march: March, jumps: bool) -> Regularisation | None:
    """A viscosity for a shock. A jump that spreads needs one too, or its ripples would make shocks of their own."""
    present, problem, t = march.plan.regularisation, march.posed[0].problem, march.knots[-1]
    characteristics, centres, c = Characteristics(problem), march.system.blocks[0].centres, march.pieces[-1][:, -1]

    def states(x: Array, derivative: Derivative) -> Array:
        index, design = march.plan.basis.evaluate(torch.tensor(x), [derivative])
        return np.asarray((design[derivative][..., None] * c[index]).sum(dim=1))

    x = centres[:: math.ceil(len(centres) / _MOST_POINTS)].cpu().numpy()
    speed = characteristics.range_of_speeds(x, t, states(x, VALUE))
    if not present.shock and (shock := characteristics.crossing(x, t, states)):
        shock.check_form(problem)
        return Regularisation(SHOCK_WIDTH, max(shock.speed, present.speed), shock=True)
    if (jumps or present.shock) and speed > _OUTRUN * present.speed:
        return Regularisation(SHOCK_WIDTH, speed, shock=present.shock)
    return None
