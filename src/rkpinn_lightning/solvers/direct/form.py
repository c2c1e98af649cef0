"""The form that the direct solve works on: Galerkin or least squares, and the signs that it must be regularised."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ...errors import InputError
from ...language import VALUE, Array, Derivative
from ...problem import Problem, Scales, boundary_starts
from ...problem.roughness.shocks import Characteristics
from ...problem.transforms.regularisation import SHOCK_WIDTH, WIDE_LAYER, Regularisation, can_be_mixed, has_jumps
from ...problem.weak_form import NoWeakForm, WeakForm
from ...spaces import Conforming
from ...spaces.splines import Splines
from ..settings import GALERKIN, LEAST_SQUARES, Settings
from .march import March

_FAILURES = 8  # of Newton's method in a march. A sudden start that shorter steps cure takes up to 6
_OUTRUN = 2  # times the speed that a viscosity was made for: past this, fronts are too thin for their basis
_MOST_POINTS = 2048  # at which characteristics are followed


def chooses_galerkin(scales: Scales, settings: Settings) -> bool:
    """Whether a solve is to be in the Galerkin form. Settings that ask for it where it cannot serve are refused."""
    problem = scales.problem
    if settings.form == LEAST_SQUARES:
        return False
    try:
        form = WeakForm(problem, scales)
        if settings.basis not in (None, Splines.name) or set(settings.weights.values()) - {1}:
            raise NoWeakForm("it needs splines, and has no terms to weigh")
        if problem.materials and not Conforming.coarsest(problem, settings.degree or 0).follows(problem):
            raise NoWeakForm("its interfaces must be planes across an axis, and not too many")
    except NoWeakForm as error:
        if settings.form == GALERKIN:
            raise InputError(f"form: the Galerkin form cannot serve, since {error}. Remove the setting.") from None
        return False
    return settings.form == GALERKIN or not _favours_least_squares(scales, form)


def _favours_least_squares(scales: Scales, form: WeakForm) -> bool:
    """Whether a problem in time is of a kind on which least squares was measured to be the faster or the safer."""
    if (problem := scales.problem).steady:
        return False
    # A constraint or an unknown would take a new sparse factor at every step, where least squares can iterate.
    factors = problem.dim > 1 and bool(form.multipliers or problem.inverse)
    slow, fast = (np.abs(scales.growth_rates(factor * scales.wavenumbers)).max(initial=0) for factor in (1e3, 1e4))
    ringing = scales.conservative and fast > 30 * slow  # ever faster waves would need ever shorter steps
    # A boundary that starts from a value of its own needs a thin layer, which only least squares keeps resolved.
    return factors or ringing or any(start.evolves for start in boundary_starts(problem))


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
