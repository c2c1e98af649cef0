"""Problems that no smooth function solves, as the limits of problems that one does.

A jump in the data becomes a thin layer, and a shock a viscous front. Both are about a `width` wide, which falls from
one level of a solve to the next, so the change between levels shows the error that they make.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...geometry.shapes import Box, Face
from ...language import algebra
from ...language.algebra import TIME, TIME_AXIS, VALUE, Derivative, Expr
from ...language.evaluation import evaluate_on
from ..parts import Part
from ..problem import Problem
from ..roughness.features import ROUND_OFF, Detail

LAYER_WIDTH, SHOCK_WIDTH = 1e-4, 1 / 64  # on the first level. A layer stays put, so cells are needed only there
WIDE_LAYER = 1e-2  # beyond one dimension, where thinner ones take minutes
_LEAST_WIDTH = 1e-6  # ten of the smallest cells
_MOST_BRIDGES = 64  # each is a term of an expression
_AGREEING = 1e-6  # of the values; a smaller jump is taken for round-off


@dataclass(frozen=True)
class Regularisation:
    """How a problem is changed. The default leaves it as it is.

    Attributes:
        width: That of layers and fronts, as a share of the space or the time that is there for them.
        speed: By how much the speed of waves changes across a jump that needs a viscosity, or 0 if none does.
        mixed: Whether the fluxes with nonlinear or kinked coefficients are states of their own. That changes no
            solution, but spares the solver the derivatives of those coefficients.
        shock: Whether a shock has been seen.
    """

    width: float = 0.0
    speed: float = 0.0
    mixed: bool = False
    shock: bool = False

    @classmethod
    def first(cls, problem: Problem) -> Regularisation:
        """What a problem's data call for, before anything is solved.

        Beyond one dimension a layer costs more than it saves, unless the problem has no meaning without it.
        """
        needed = problem.dim == 1 or any(start.evolves for start in boundary_starts(problem))
        mixed = any(condition.uses("table") for condition in problem.equations) and can_be_mixed(problem, _has_kinks)
        return cls(LAYER_WIDTH * (needed and has_jumps(problem)), mixed=mixed)

    def thinner(self, factor: float) -> Regularisation:
        """This with the width divided by a factor."""
        return replace(self, width=self.width and max(self.width / factor, _LEAST_WIDTH))

    @property
    def least_error(self) -> float:
        """That of layers which can get no thinner, so that no change between levels shows it. Measured on a tank."""
        return 5 * self.width * (self.width <= _LEAST_WIDTH)

    def viscosity(self, problem: Problem) -> float:
        """That for which a shock has the profile tanh(x/width)."""
        return float(self.width * problem.domain.sides.min() * self.speed / 4)

    def notes(self, problem: Problem, refined: bool = True) -> list[str]:
        """What a user should be told of it. It may be `refined` from level to level, or stay as it is."""
        if self.speed:
            front = "a shock formed. It was captured" if self.shock else "jumps in the data were smoothed"
            fate = "vanishes under refinement" if refined else "only the direct solve refines away"
            return [
                f"{front} with a viscosity of {self.viscosity(problem):.2g}, which {fate}. Detail below about"
                f" {4 * self.width:.1g} of the domain is smeared."
            ]
        layers = f"jumps in the data were spread over layers {self.width:.0e} of the span wide, which thin each level."
        return [layers] * bool(self.width)

    def of(self, problem: Problem) -> Problem:
        """The problem to be solved. Any states that it adds come last."""
        if self == Regularisation():
            return problem
        other = copy.copy(problem)
        vars(other).pop("features", None)
        if self.width:
            self._smooth_data(problem, other)
        if self.speed:
            _add_viscosity(other, self.viscosity(problem))
        if self.mixed:
            _add_fluxes(other)
        return other

    def _smooth_data(self, problem: Problem, other: Problem) -> None:
        """A linear equation needs no help with a jump: its error is that of the fit, and soon decays."""
        sensitive, features, other.initial = is_quasilinear(problem), problem.features, dict(problem.initial)
        for index in problem.initial if sensitive else ():
            for axis, detail in enumerate(features.space):
                other.initial[index] = _bridged(other.initial[index], algebra.coordinate(axis), detail, self.width)
        if sensitive:
            other.boundary = [
                part._replace(conditions=tuple(_bridged(c, TIME, features.time, self.width) for c in part.conditions))
                for part in problem.boundary
            ]
        for start in boundary_starts(problem):
            if start.side and (sensitive or start.evolves):
                other.initial[start.state] = _layered(other, start, self.width)


def has_jumps(problem: Problem) -> bool:
    """Whether layers would change a problem."""
    return Regularisation(LAYER_WIDTH).of(problem).conditions != problem.conditions


class BoundaryStart(NamedTuple):
    """The `value` with which a state starts on a face, where the initial data inside give another.

    It `evolves` if a condition with a time derivative governs it. `side` is the axis and the end of a face of a box.
    """

    state: int
    part: Part
    side: tuple[int, int] | None
    value: Expr
    evolves: bool


def boundary_starts(problem: Problem) -> Iterator[BoundaryStart]:
    """Wherever the start disagrees with the boundary."""
    shape = problem.domain.shape
    for part in problem.boundary:
        for state, value, evolves in (found for c in part.conditions for found in _values_fixed_by(c, problem)):
            for face in _disagreeing(problem, part.faces, value, problem.initial[state]):
                flat = isinstance(shape, Box) and face in shape.faces
                side = divmod(shape.faces.index(face), 2) if flat else None
                yield BoundaryStart(state, part, side, _at(value, TIME, _just_started(problem)), evolves)


def _values_fixed_by(condition: Expr, problem: Problem) -> Iterator[tuple[int, Expr, bool]]:
    """A lumped state that is set equal to a field, as a tank is to its liner, makes that field evolve on the face."""
    lumped = {algebra.field(k): problem.initial[k] for k in problem.lumped if k in problem.initial}
    tied, condition = not lumped.keys().isdisjoint(condition.fields), algebra.substitute(condition, lumped)
    for leaf in (leaf for leaf in condition.fields if leaf.index in problem.initial.keys() - problem.lumped):
        state, derivative = leaf.index, leaf.derivative
        if derivative == Derivative(time=1):
            yield state, problem.initial[state], True
        elif derivative == VALUE and condition.fields == [leaf] and algebra.is_linear(condition):
            value = -algebra.without_fields(condition) / algebra.partial(condition, leaf)
            if not value.uses("normal"):
                yield state, value, tied


def _just_started(problem: Problem) -> float:
    return problem.start + ROUND_OFF * max(abs(problem.start), abs(problem.end))


def _disagreeing(problem: Problem, faces: tuple[Face, ...], value: Expr, initial: Expr) -> list[Face]:
    """The faces on which a boundary value does not start from the initial data."""
    domain, times = problem.domain, np.linspace(_just_started(problem), problem.end, 8)
    on_each, inset = [domain.probes([face], 64) for face in faces], ROUND_OFF * np.abs(domain.bounds).max()
    x, normals = (np.concatenate([getattr(points, key) for points in on_each]) for key in ("x", "normals"))
    course = evaluate_on(value, x, times).nan_to_num(0, 0, 0).unflatten(0, (len(faces), -1))
    inner = evaluate_on(initial, x - inset * normals).unflatten(0, (len(faces), -1))
    usual = evaluate_on(initial, domain.interior(256, [1]).x).nan_to_num(0, 0, 0)
    sizes = usual.std() + _AGREEING * (usual.abs().max() + course.abs().amax(dim=(1, 2), keepdim=True))
    return list(compress(faces, ((course[..., :1] - inner).abs() > _AGREEING * sizes).flatten(1).any(dim=1).tolist()))


def _layered(problem: Problem, start: BoundaryStart, width: float) -> Expr:
    """Initial data that turn to their value on a face."""
    assert start.side
    (axis, end), initial = start.side, problem.initial[start.state]
    x, limits, inwards = algebra.coordinate(axis), problem.domain.bounds[axis], 1 - 2 * end
    place, within = limits[end], limits[end] + inwards * ROUND_OFF * np.abs(limits).max()
    inside = _at(initial, x, within)
    layer = algebra.apply("exp", (x - place) * (-inwards / (width * np.ptp(limits))))
    return initial + (_at(start.value, x, place) - inside) * layer


def _at(expr: Expr, variable: Expr, place: float) -> Expr:
    return algebra.substitute(expr, {variable: algebra.constant(place)})


def _bridged(expr: Expr, variable: Expr, detail: Detail, width: float) -> Expr:
    """`expr` with a tanh in place of each jump along one variable."""
    switches = algebra.switches_along(expr, variable)
    if not switches or len(detail.breaks) > _MOST_BRIDGES:
        return expr
    terms, pieces, gap = [expr], np.diff(detail.ends), ROUND_OFF * np.abs(detail.limits).max()
    for place, room in zip(detail.breaks, np.minimum(pieces[1:], pieces[:-1]), strict=True):
        if any(_at(node, variable, place - gap) is not _at(node, variable, place + gap) for node in switches):
            jump, beyond = _at(expr, variable, place + gap) - _at(expr, variable, place - gap), variable - place
            terms.append(jump * (algebra.apply("tanh", beyond / (width * room)) - algebra.apply("sign", beyond)) / 2)
    return algebra.add(terms)


def is_quasilinear(problem: Problem) -> bool:
    """Whether a rate or a highest derivative has a coefficient that depends on the solution."""
    for equation in problem.equations:
        order = max(leaf.derivative.order for leaf in equation.fields)
        leading = [leaf for leaf in equation.fields if leaf.derivative.time or leaf.derivative.order == order > 0]
        if any(algebra.partial(equation, leaf).fields for leaf in leading):
            return True
    return False


def _add_viscosity(problem: Problem, viscosity: float) -> None:
    """It acts on the conserved densities, so a front has the speed of the shock. Fields leave freely where they may."""
    pairs, dim = zip(problem.equations, problem.laws, strict=True), problem.dim
    problem.equations = [equation - viscosity * algebra.laplace(law.density, dim) for equation, law in pairs]
    named = [face for part in problem.boundary for face in part.faces]
    joined = [problem.domain.shape.faces[2 * axis + end] for axis in problem.periodic for end in (0, 1)]
    free = tuple(face for face in problem.domain.faces if face not in named + joined)
    parts = []
    for part in problem.boundary + [Part("free", free, ())] * bool(free):
        held = {leaf.index for condition in part.conditions for leaf in condition.fields}
        slopes = [
            algebra.add(algebra.normal(axis) * algebra.field(state, Derivative((axis,))) for axis in range(dim))
            for state in problem.initial
            if state not in held
        ]
        parts.append(part._replace(conditions=(*part.conditions, *slopes)))
    problem.boundary = parts


def _has_kinks(coefficient: Expr) -> bool:
    """Whether a coefficient holds a table with kinks in space or in a field, so that its derivative is rough."""
    tables = [node for node in coefficient.find(algebra.Tabulated) if node.function.degree == 1]
    return any(table.fields or table.uses("coordinate") for table in tables)


def _is_awkward(coefficient: Expr) -> bool:
    return bool(coefficient.fields) or _has_kinks(coefficient)


def _diffuses(flux: tuple[Expr, ...], awkward: Callable[[Expr], bool] = _is_awkward) -> bool:
    return any(leaf.derivative.order and awkward(algebra.partial(part, leaf)) for part in flux for leaf in part.fields)


def can_be_mixed(problem: Problem, awkward: Callable[[Expr], bool] = _is_awkward) -> bool:
    """Whether the mixed form differs from the problem, through a coefficient that is nonlinear or has kinks."""
    return not (problem.velocities or problem.lumped or problem.materials) and any(
        _diffuses(law.flux, awkward) for law in problem.laws
    )


def _add_fluxes(problem: Problem) -> None:
    dim, states, equations, definitions = problem.dim, list(problem.states), list(problem.equations), []
    for number, law in enumerate(problem.laws):
        if _diffuses(law.flux):
            terms = [algebra.differentiate(law.density, TIME_AXIS, dim), law.rest]
            for axis, part in enumerate(law.flux):
                terms.append(algebra.field(len(states), Derivative((axis,))))
                definitions.append(algebra.field(len(states)) - part)
                states.append(f"flux_{number + 1}_{axis + 1}")
            equations[number] = algebra.add(terms)
    problem.states, problem.equations = states, equations + definitions
