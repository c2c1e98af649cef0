"""Problems that no smooth function solves, as the limits of problems that one does.

A jump in the data becomes a thin layer, and a shock a viscous front. Both are about a `width` wide, which falls from
one level of a solve to the next, so the change between levels shows the error that they make.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import NamedTuple, Self

import numpy as np

from ...geometry.shapes import Face, Side
from ...language import TIME, TIME_AXIS, VALUE, Array, Derivative, Expr, Points, algebra
from ...language.evaluation import evaluate_on
from ..parts import Part
from ..problem import Problem
from ..roughness.features import ROUND_OFF, Detail
from .substitution import modified

SHOCK_WIDTH = 1 / 64  # of a viscous front, on the first level
WIDE_LAYER = 1e-2  # the width of a layer beyond one dimension, where thinner ones take minutes


@dataclass(frozen=True)
class RegularisationPolicy:
    """How jumps in the data are smoothed."""

    # The width of a layer on the first level. It is far below a front's, because a layer stays put, so that small cells
    # are needed only there.
    layer_width: float = 1e-4
    least_width: float = 1e-6  # the width below which no layer is thinned. It is ten of the smallest cells
    layer_error: float = 5  # the error that a layer makes, as a multiple of its width. Measured on a tank
    # Data with more jumps along a variable are left alone, since each adds a term to an expression.
    most_jumps: int = 64
    # The relative size below which a jump is taken for round-off. No tuning is recorded for it.
    least_jump: float = 1e-6


POLICY = RegularisationPolicy()


@dataclass(frozen=True)
class Regularisation:
    """How a rough problem is made smooth. The default leaves it as it is."""

    width: float = 0.0  # the width of layers and fronts, as a share of the space or the time that is there for them
    speed: float = 0.0  # by how much the speed of waves changes across a jump that needs a viscosity, or 0 if none does
    # Whether the fluxes with nonlinear or kinked coefficients are states of their own. That changes no solution, but
    # spares the solver the derivatives of those coefficients.
    mixed: bool = False
    shock: bool = False  # whether a shock has been seen

    @classmethod
    def first(cls, problem: Problem) -> Self:
        """The regularisation that a problem's data call for, before anything is solved.

        Beyond one dimension a layer costs more than it saves, unless the problem has no meaning without it.
        """
        needed = problem.dim == 1 or any(start.evolves for start in boundary_starts(problem))
        mixed = any(condition.uses("table") for condition in problem.equations) and can_be_mixed(problem, _has_kinks)
        return cls(POLICY.layer_width if needed and has_jumps(problem) else 0.0, mixed=mixed)

    def thinner(self, factor: float) -> Self:
        """A copy with the width divided by a factor, as far as the least width allows."""
        return replace(self, width=self.width and max(self.width / factor, POLICY.least_width))

    @property
    def least_error(self) -> float:
        """The error of layers that can get no thinner, which no change between levels can show."""
        return POLICY.layer_error * self.width if self.width <= POLICY.least_width else 0.0

    def viscosity(self, problem: Problem) -> float:
        """The viscosity for which a shock has the profile tanh(x/width)."""
        return float(self.width * problem.domain.sides.min() * self.speed / 4)

    def notes(self, problem: Problem, refined: bool = True) -> list[str]:
        """Sentences that tell the user what was smoothed. The width is `refined` from level to level, or stays."""
        if self.speed:
            front = "a shock formed. It was captured" if self.shock else "jumps in the data were smoothed"
            fate = "vanishes under refinement" if refined else "only the direct solve refines away"
            return [
                f"{front} with a viscosity of {self.viscosity(problem):.2g}, which {fate}. Detail below about"
                f" {4 * self.width:.1g} of the domain is smeared."
            ]
        layers = f"jumps in the data were spread over layers {self.width:.0e} of the span wide, which thin each level."
        return [layers] if self.width else []

    def of(self, problem: Problem) -> Problem:
        """The regularised form of a problem. Any states that it adds come last."""
        smooth = with_layers(problem, self.width) if self.width else problem
        viscous = with_viscosity(smooth, self.viscosity(problem)) if self.speed else smooth
        return mixed_form(viscous) if self.mixed else viscous


def with_layers(problem: Problem, width: float) -> Problem:
    """A problem with thin layers in place of the jumps in its initial and boundary data, and between the two.

    A linear equation needs no help with a jump, whose error is that of the fit and soon decays. It gets a layer only
    where a boundary condition has a time derivative.
    """
    initial, boundary = dict(problem.initial), problem.boundary
    if quasilinear := is_quasilinear(problem):
        for index, (axis, detail) in product(initial, enumerate(problem.features.space)):
            initial[index] = _smoothed(initial[index], algebra.coordinate(axis), detail, width)
        boundary = [part.changed(lambda c: _smoothed(c, TIME, problem.features.time, width)) for part in boundary]
    for start in boundary_starts(problem):
        if start.side and (quasilinear or start.evolves):
            initial[start.state] = _layered(initial[start.state], start, problem.domain.bounds, width)
    return modified(problem, initial=initial, boundary=boundary)


def has_jumps(problem: Problem) -> bool:
    """Whether layers would change a problem."""
    return with_layers(problem, POLICY.layer_width).conditions != problem.conditions


class BoundaryStart(NamedTuple):
    """The `value` with which a state starts on a face, where the initial data inside give another.

    It `evolves` if a condition with a time derivative governs it. `side` is the axis and the end of a face of a box.
    """

    state: int
    part: Part
    side: Side | None
    value: Expr
    evolves: bool


def boundary_starts(problem: Problem) -> Iterator[BoundaryStart]:
    """Each state and face on which the initial data are incompatible with the boundary conditions."""
    for part in problem.boundary:
        for state, value, evolves in (found for c in part.conditions for found in _values_fixed_by(c, problem)):
            for face in _disagreeing(problem, part.faces, value, problem.initial[state]):
                yield BoundaryStart(state, part, face.side, _at(value, TIME, _just_started(problem)), evolves)


def _values_fixed_by(condition: Expr, problem: Problem) -> Iterator[tuple[int, Expr, bool]]:
    """Each state whose start a boundary condition fixes, with its value and whether it evolves on the face.

    A lumped state that is set equal to a field, as a tank is to its liner, makes that field evolve there.
    """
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
    points = Points.joined([domain.probes([face], 64) for face in faces])
    x, normals, inset = points.x, np.asarray(points.normals), ROUND_OFF * np.abs(domain.bounds).max()
    history = evaluate_on(value, x, times).unflatten(0, (len(faces), -1))  # NaN where the condition does not hold
    inner = evaluate_on(initial, x - inset * normals).unflatten(0, (len(faces), -1))
    usual = evaluate_on(initial, domain.interior(256, [1]).x).nan_to_num(0, 0, 0)
    sizes = usual.std() + POLICY.least_jump * (usual.abs().max() + history.nan_to_num(0, 0, 0).abs().amax((1, 2), True))
    apart = (history[..., :1] - inner).abs() > POLICY.least_jump * sizes
    return list(compress(faces, apart.flatten(1).any(dim=1).tolist()))


def _layered(initial: Expr, start: BoundaryStart, bounds: Array, width: float) -> Expr:
    """Initial data that turn to their boundary value in an exponential layer at a side of a box."""
    assert start.side
    axis, end = start.side
    x, limits, inwards = algebra.coordinate(axis), bounds[axis], 1 - 2 * end
    place, within = limits[end], limits[end] + inwards * ROUND_OFF * np.abs(limits).max()
    inside = _at(initial, x, within)
    layer = algebra.apply("exp", (x - place) * (-inwards / (width * np.ptp(limits))))
    return initial + (_at(start.value, x, place) - inside) * layer


def _at(expr: Expr, variable: Expr, place: float) -> Expr:
    return algebra.substitute(expr, {variable: algebra.constant(place)})


def _smoothed(expr: Expr, variable: Expr, detail: Detail, width: float) -> Expr:
    """`expr` with a tanh in place of each jump along one variable."""
    switches = algebra.switches_along(expr, variable)
    if not switches or len(detail.breaks) > POLICY.most_jumps:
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


def with_viscosity(problem: Problem, viscosity: float) -> Problem:
    """A problem with the term -viscosity·Δ(density) in each conservation law, so that a front has the shock's speed.

    A state gets the condition u_n = 0 wherever the boundary has none for it, so that it leaves freely.
    """
    pairs, dim = zip(problem.equations, problem.laws, strict=True), problem.dim
    equations = [equation - viscosity * algebra.laplace(law.density, dim) for equation, law in pairs]
    named = [face for part in problem.boundary for face in part.faces]
    joined = [face for face in problem.domain.faces if face.side and face.side.axis in problem.periodic]
    free = tuple(face for face in problem.domain.faces if face not in named + joined)
    parts = []
    for part in [*problem.boundary, Part("free", free, ())] if free else problem.boundary:
        held = {leaf.index for condition in part.conditions for leaf in condition.fields}
        gradients = ([algebra.field(k, Derivative((a,))) for a in range(dim)] for k in problem.initial if k not in held)
        slopes = [algebra.add(algebra.normal(a) * slope for a, slope in enumerate(each)) for each in gradients]
        parts.append(part._replace(conditions=(*part.conditions, *slopes)))
    return modified(problem, equations=equations, boundary=parts)


def _has_kinks(coefficient: Expr) -> bool:
    """Whether a coefficient holds a table with kinks in space or in a field, so that its derivative is rough."""
    tables = [node for node in coefficient.find(algebra.Tabulated) if node.function.degree == 1]
    return any(table.fields or table.uses("coordinate") for table in tables)


def _is_nonlinear_or_kinked(coefficient: Expr) -> bool:
    return bool(coefficient.fields) or _has_kinks(coefficient)


def _diffuses(flux: tuple[Expr, ...], is_hard: Callable[[Expr], bool] = _is_nonlinear_or_kinked) -> bool:
    """Whether a flux holds a derivative in space whose coefficient is hard to differentiate."""
    return any(leaf.derivative.order and is_hard(algebra.partial(part, leaf)) for part in flux for leaf in part.fields)


def can_be_mixed(problem: Problem, is_hard: Callable[[Expr], bool] = _is_nonlinear_or_kinked) -> bool:
    """Whether the mixed form differs from the problem, through a coefficient that is nonlinear or has kinks."""
    plain = not (problem.velocities or problem.lumped or problem.materials)
    return plain and any(_diffuses(law.flux, is_hard) for law in problem.laws)


def mixed_form(problem: Problem) -> Problem:
    """A problem with a state for each component of each diffusive flux whose coefficient is nonlinear or kinked."""
    dim, states, equations, definitions = problem.dim, list(problem.states), list(problem.equations), []
    for number, law in enumerate(problem.laws):
        if _diffuses(law.flux):
            terms = [algebra.differentiate(law.density, TIME_AXIS, dim), law.rest]
            for axis, part in enumerate(law.flux):
                terms.append(algebra.field(len(states), Derivative((axis,))))
                definitions.append(algebra.field(len(states)) - part)
                states.append(f"flux_{number + 1}_{axis + 1}")
            equations[number] = algebra.add(terms)
    return modified(problem, states=states, equations=equations + definitions)
