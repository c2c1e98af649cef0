"""The corners and edges at which a solution may lack second derivatives, found from the geometry and the conditions.

Least squares on a second-order equation converges to the wrong function there, unless the residual is weighted by the
distance from them, and the cells shrink towards them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Protocol

import numpy as np
import torch

from ...geometry.domain import Domain
from ...geometry.shapes import Box, Face, within
from ...language import algebra
from ...language.algebra import Expr
from ...language.evaluation import evaluate_on
from ...language.variables import GOLDEN, Array, Points, Variables
from ..materials import Partition
from ..parts import Part, dirichlet_value
from .bisection import switches

Singularity = Mapping[int, float]
"""The coordinates that are fixed on it: two, so that it is a point in a plane and an edge in space."""

MOST = 32  # the sharpest are kept. Any others are left to refinement
_MARGIN = 1.06  # a corner must be so many times the angle past which it is singular; a milder one does little harm
_STEPS, _HALVINGS, _DIRECTIONS = 2048, 45, 720  # along a face, to locate a change, and around a corner
_NEAR = 1e-7  # of the shortest side


class Posed(Protocol):
    """What is read of a problem."""

    domain: Domain
    variables: Variables
    equations: list[Expr]
    boundary: list[Part]
    interfaces: list[Part]
    materials: Partition | None


def find_singularities(problem: Posed) -> list[Singularity]:
    """Re-entrant corners, changes of condition, corners of materials and, without time, jumps in the data."""
    domain, variables, boundary, pieces = problem.domain, problem.variables, problem.boundary, problem.materials
    time = [float(variables.times(GOLDEN))]
    steps = {p.name: _steps([p.test] if variables.time else p.conditions) for p in boundary}
    found: list[Singularity] = []
    if domain.dim == 2:
        points = []
        for name, face in ((part.name, face) for part in boundary if steps[part.name] for face in part.faces):
            points += _changes(domain, face, partial(_values, steps[name], time))
        points += _corners(problem, time)
        for face in (face for part in problem.interfaces for face in part.faces):
            assert pieces
            points += _of_interface(domain, face, pieces)
        found = [dict(enumerate(point.tolist())) for point in points]
    elif domain.dim == 3 and isinstance(domain.shape, Box):
        found = list(_edges(domain, boundary, steps))
    keys = ([(axis, round(value / domain.shortest / _NEAR)) for axis, value in sorted(each.items())] for each in found)
    return list(dict(zip(map(tuple, keys), found, strict=True)).values())[:MOST]


def nearness(singularities: Sequence[Singularity], reach: float) -> Expr:
    """A smooth weight that is about the distance from the nearest singularity over a `reach`, and at most 1."""
    squares = (algebra.add((algebra.coordinate(k) - at) ** 2 for k, at in each.items()) for each in singularities)
    return (1 + algebra.add(reach**2 / square for square in squares)) ** -0.5


def _values(exprs: Sequence[Expr], time: list[float], points: Points) -> Array:
    return np.hstack([evaluate_on(expr, points, time) for expr in exprs])


def _steps(exprs: Sequence[Expr]) -> list[Expr]:
    nodes = (node for expr in exprs for node in expr.nodes if node.op in algebra.JUMPS and node.op != "mod")
    return [node for node in dict.fromkeys(nodes) if node.uses("coordinate") and not node.fields]


def _along(face: Face, u: Array) -> Points:
    x, normals = face.place(np.column_stack([u, u]))
    return Points(x, u, u, normals)


def _changes(domain: Domain, face: Face, marks: Callable[[Points], np.ndarray], exposed: bool = True) -> list[Array]:
    """The points of a curve at which some `marks` (points, marks) change, where it is `exposed` if that is asked."""
    u = np.linspace(_NEAR, 1 - _NEAR, _STEPS)
    values = marks(_along(face, u))
    cells = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))[:MOST]
    low, high = u[cells], u[cells + 1]
    for _ in range(_HALVINGS * bool(len(cells))):
        same = (marks(_along(face, middle := (low + high) / 2)) == values[cells]).all(axis=1)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    points = _along(face, high)
    return list(points.x[domain.exposed(face, points.x, np.asarray(points.normals)) | (not exposed)])


def _is_coupled(equation: Expr) -> bool:
    """Whether its derivatives are more than one state's Laplacian, as in a flow or an elastic solid."""
    leaves = [leaf for leaf in equation.fields if leaf.derivative.order]
    return len({leaf.index for leaf in leaves}) > 1 or any(len(set(leaf.derivative.axes)) > 1 for leaf in leaves)


def _held(part: Part) -> set[int]:
    return {state for state, _ in filter(None, map(dirichlet_value, part.conditions))}


def _corners(problem: Posed, time: list[float]) -> list[Array]:
    """The singular corners of the boundary, the sharpest first.

    Where the kind of condition changes, a Laplacian is singular past a right angle, and a coupled system before it.
    """
    domain, boundary, steady = problem.domain, problem.boundary, not problem.variables.time
    coupled = steady and any(map(_is_coupled, problem.equations))
    ends = {face: _along(face, np.array([0.0, 1.0])).x for face in domain.faces}
    tips = np.concatenate([np.empty((0, 2)), *(ends[face] for part in boundary for face in part.faces)])
    owners = np.repeat(np.arange(len(boundary)), [2 * len(part.faces) for part in boundary])
    elsewhere = cache(lambda faces: domain.boundary(faces, 64, [0]).x)
    turn = np.exp(2j * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS)
    near, found = _NEAR * domain.shortest, []
    for point in np.unique(np.concatenate(list(ends.values())), axis=0):
        angle = 2 * math.pi * domain.contains(point + near * np.column_stack([turn.real, turn.imag])).mean()
        if not 0 < angle < 2 * math.pi or any(domain.bounds[k, 1] == point[k] for k in domain.periodic):
            continue
        meeting = [boundary[k] for k in np.unique(owners[within(np.column_stack([point, point]), tips, near)])]
        kinds = {frozenset(_held(part)) for part in meeting}
        limit = math.pi / (4 if coupled else 2) if len(kinds) > 1 else math.pi
        if angle > _MARGIN * limit or (steady and _disagree(elsewhere, meeting, point, time)):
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
    if np.allclose(ends.x[0], ends.x[1], rtol=0, atol=_NEAR * domain.shortest):  # a circle
        return found + _changes(domain, face, exposure, exposed=False)
    aslant, margin = bool(normals.all()), _NEAR * domain.shortest
    found += list(ends.x[domain.contains(ends.x, margin if aslant else -margin)])
    return found + (_changes(domain, face, exposure, exposed=False) if aslant else [])


def _edges(domain: Domain, boundary: Sequence[Part], steps: Mapping[str, list[Expr]]) -> Iterator[Singularity]:
    """In a box, those of any holes that are boxes, and the lines along an axis at which a condition changes."""
    for hole in (hole for hole in domain.holes.values() if isinstance(hole, Box)):
        inner = [
            [at for at in ends if low < at < high] for ends, (low, high) in zip(hole.bounds, domain.bounds, strict=True)
        ]
        for a, b in itertools.combinations(range(3), 2):
            yield from ({a: first, b: second} for first in inner[a] for second in inner[b])
    for part, face in ((p, f) for p in boundary for f in p.faces if f in domain.shape.faces):
        across, end = divmod(domain.shape.faces.index(face), 2)
        for step, axis in itertools.product(steps[part.name], {0, 1, 2} - {across}):
            if [node for node in step.nodes if node.op in ("coordinate", "time", "normal")] == [
                x := algebra.coordinate(axis)
            ]:
                places = switches(step, x, domain.bounds[axis])
                yield from ({across: domain.bounds[across, end], axis: at} for at in ([] if places is None else places))
