"""The corners and edges at which a solution may lack second derivatives, found from the geometry and the conditions.

Least squares on a second-order equation converges to the wrong function there, unless the residual is weighted by the
distance from them, and the cells shrink towards them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch

from ...geometry import Domain
from ...geometry.shapes import Face, within
from ...language import GOLDEN, Array, Expr, Points, algebra
from ...language.evaluation import evaluate_on
from ..materials import Partition
from ..parts import Part, dirichlet_value
from ..statement import Statement
from .bisection import POLICY as SEARCH, bisect, switches

Singularity = Mapping[int, float]
"""A singular place, as its two fixed coordinates by axis. It is a point in a plane, and an edge in space."""


@dataclass(frozen=True)
class SingularityPolicy:
    """How singular corners are found. No tuning is recorded for these."""

    most: int = 32  # how many of the sharpest are kept. Any others are left to refinement
    # A corner counts from this multiple of the angle past which it is singular. Milder ones do little harm.
    margin: float = 1.06
    steps: int = 2048  # the points along a face at which a change of condition is looked for
    directions: int = 720  # the points on a small circle around a corner, which measure its angle
    # The circle's radius, and the distance within which two corners are one, as a share of the shortest side.
    near: float = 1e-7


POLICY = SingularityPolicy()


def find_singularities(problem: Statement) -> list[Singularity]:
    """Re-entrant corners, changes of condition, corners of materials and, without time, jumps in the data."""
    domain, timed = problem.domain, problem.variables.time
    steps = {part.name: _steps([part.test] if timed else part.conditions) for part in problem.boundary}
    found = list(_FINDERS.get(domain.dim, lambda *_: ())(problem, steps))
    keys = (frozenset((axis, round(at / domain.shortest / POLICY.near)) for axis, at in each.items()) for each in found)
    return list(dict(zip(keys, found, strict=True)).values())[: POLICY.most]


def nearness(singularities: Sequence[Singularity], reach: float) -> Expr:
    """A smooth weight that is about the distance from the nearest singularity over a `reach`, and at most 1."""
    squares = (algebra.add((algebra.coordinate(k) - at) ** 2 for k, at in each.items()) for each in singularities)
    return (1 + algebra.add(reach**2 / square for square in squares)) ** -0.5


def _values(exprs: Sequence[Expr], time: list[float], points: Points) -> Array:
    return np.hstack([evaluate_on(expr, points, time) for expr in exprs])


def _steps(exprs: Sequence[Expr]) -> list[Expr]:
    """The nodes of some expressions that are step functions of position."""
    nodes = (node for expr in exprs for node in expr.nodes if node.op in algebra.JUMPS and node.op != "mod")
    return [node for node in dict.fromkeys(nodes) if node.uses("coordinate") and not node.fields]


def _along(face: Face, u: Array) -> Points:
    x, normals = face.place(np.column_stack([u, u]))
    return Points(x, u, u, normals)


def _changes(domain: Domain, face: Face, marks: Callable[[Points], np.ndarray], exposed: bool = True) -> list[Array]:
    """The points of a curve at which some `marks` (points, marks) change, where it is `exposed` if that is asked."""
    u = np.linspace(POLICY.near, 1 - POLICY.near, POLICY.steps)
    values = marks(_along(face, u))
    cells = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))[: POLICY.most]
    if not len(cells):
        return []
    ends = u[cells], u[cells + 1]
    _, high = bisect(lambda at: (marks(_along(face, at)) == values[cells]).all(axis=1), *ends, SEARCH.halvings)
    points = _along(face, high)
    return list(points.x[domain.exposed(face, points.x, np.asarray(points.normals)) | (not exposed)])


def _is_coupled(equation: Expr) -> bool:
    """Whether an equation's derivatives are more than one state's Laplacian, as in a flow or an elastic solid."""
    leaves = [leaf for leaf in equation.fields if leaf.derivative.order]
    return len({leaf.index for leaf in leaves}) > 1 or any(len(set(leaf.derivative.axes)) > 1 for leaf in leaves)


def _held(part: Part) -> set[int]:
    """The states that have a Dirichlet condition on a part."""
    return {state for state, _ in filter(None, map(dirichlet_value, part.conditions))}


def _corners(problem: Statement, time: list[float]) -> list[Array]:
    """The singular corners of the boundary, the sharpest first.

    Where the kind of condition changes, a Laplacian is singular past a right angle, and a coupled system before it.
    """
    domain, boundary, steady = problem.domain, problem.boundary, not problem.variables.time
    coupled = steady and any(map(_is_coupled, problem.equations))
    ends = {face: _along(face, np.array([0.0, 1.0])).x for face in domain.faces}
    tips = np.concatenate([np.empty((0, 2)), *(ends[face] for part in boundary for face in part.faces)])
    owners = np.repeat(np.arange(len(boundary)), [2 * len(part.faces) for part in boundary])
    elsewhere = cache(lambda faces: domain.boundary(faces, 64, [0]).x)
    turn = np.exp(2j * np.pi * (np.arange(POLICY.directions) + 0.5) / POLICY.directions)
    near, found = POLICY.near * domain.shortest, []
    for point in np.unique(np.concatenate(list(ends.values())), axis=0):
        angle = 2 * math.pi * domain.contains(point + near * np.column_stack([turn.real, turn.imag])).mean()
        if not 0 < angle < 2 * math.pi or any(domain.bounds[k, 1] == point[k] for k in domain.periodic):
            continue
        meeting = [boundary[k] for k in np.unique(owners[within(np.column_stack([point, point]), tips, near)])]
        kinds = {frozenset(_held(part)) for part in meeting}
        limit = math.pi / (4 if coupled else 2) if len(kinds) > 1 else math.pi
        if angle > POLICY.margin * limit or (steady and _disagree(elsewhere, meeting, point, time)):
            found.append((-angle / limit, point))
    return [point for _, point in sorted(found, key=lambda pair: pair[0])]


def _disagree(elsewhere: Callable[..., Array], parts: Sequence[Part], point: Array, time: list[float]) -> bool:
    """Whether two parts give a state different values at a point, compared with those that they give `elsewhere`."""
    given = []
    for part in parts:
        x = np.vstack([point, elsewhere(part.faces)])
        pairs = filter(None, map(dirichlet_value, part.conditions))
        given += [(state, evaluate_on(value, x, time)[:, 0].numpy()) for state, value in pairs]
    return any(
        first == second
        and abs(a[0] - b[0]) > 1e-6 * np.nanmax(np.abs(np.append(a, b) - a[0]), initial=0) + 1e-14 * abs(a[0])
        for (first, a), (second, b) in itertools.combinations(given, 2)
    )


def _of_interface(domain: Domain, face: Face, pieces: Partition) -> list[Array]:
    """Where an interface ends in a corner, crosses another, or meets the boundary other than along an axis."""

    def sides(points: Points) -> Array:
        return pieces(torch.tensor(domain.both_sides(points).x)).view(-1, 2).numpy()

    def exposure(points: Points) -> np.ndarray:
        return domain.exposed(face, points.x, np.asarray(points.normals))[:, None]

    ends, found = _along(face, np.array([0.0, 1.0])), _changes(domain, face, sides)
    normals = np.asarray(ends.normals)
    if np.allclose(ends.x[0], ends.x[1], rtol=0, atol=POLICY.near * domain.shortest):  # a circle
        return found + _changes(domain, face, exposure, exposed=False)
    aslant, margin = bool(normals.all()), POLICY.near * domain.shortest
    found += list(ends.x[domain.contains(ends.x, margin if aslant else -margin)])
    return found + (_changes(domain, face, exposure, exposed=False) if aslant else [])


def _points(problem: Statement, steps: Mapping[str, list[Expr]]) -> Iterator[Singularity]:
    """The singular points in a plane. `steps` holds, for each part, the step functions in its conditions."""
    domain, time, points = problem.domain, [float(problem.variables.times(GOLDEN))], []
    for name, face in ((part.name, face) for part in problem.boundary if steps[part.name] for face in part.faces):
        points += _changes(domain, face, partial(_values, steps[name], time))
    points += _corners(problem, time)
    for face in (face for part in problem.interfaces for face in part.faces):
        assert problem.materials
        points += _of_interface(domain, face, problem.materials)
    return (dict(enumerate(point.tolist())) for point in points)


def _edges(problem: Statement, steps: Mapping[str, list[Expr]]) -> Iterator[Singularity]:
    """The re-entrant edges of a solid, and the lines along an axis at which a condition on a box's side changes."""
    domain, boundary = problem.domain, problem.boundary
    yield from domain.reentrant_edges()
    for part, (across, end) in ((each, face.side) for each in boundary for face in each.faces if face.side):
        for step, axis in itertools.product(steps[part.name], {0, 1, 2} - {across}):
            x = algebra.coordinate(axis)
            if step.find(algebra.Coordinate) == [x] and not step.uses("time", "normal"):
                places = switches(step, x, domain.bounds[axis])
                yield from ({across: domain.bounds[across, end], axis: at} for at in ([] if places is None else places))


_FINDERS = {2: _points, 3: _edges}
"""How singularities are found, by the dimension. In any other there are none."""
