"""Choosing between the two forms of the direct solve: Galerkin, and least squares."""

import numpy as np

from ...errors import InputError
from ...problem import Scales, boundary_starts
from ...problem.weak_form import NoWeakForm, WeakForm
from ...spaces import Conforming
from ...spaces.splines import Splines
from ..settings import GALERKIN, LEAST_SQUARES, Settings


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
