"""Whether a problem has one solution: the conditions on each face, the direction of time, and the start.

A face needs one condition for each mode exp(μ n·x) that the frozen equations allow and that decays into the domain.
That is the count of Lopatinskii and Shapiro. It needs no solver, so it holds for a network as for the direct solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import cast

import numpy as np

from ..language import GOLDEN, TIME_AXIS, Array, Derivative, Expr, Points, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem, Scales
from ..problem.sizing import rms
from ..spaces import Reconstruction
from .symbol import Symbol, distributed


@dataclass(frozen=True)
class PosednessPolicy:
    """Where conditions are counted, and what is a conflict. Set on seeds below 200 of benchmarks/hard_problems.py."""

    broken_constraint: float = 1e-2  # the share of a constraint's terms by which a start must miss it
    conflict: float = 0.1  # the same for the equations and conditions on a face that has too many
    face_points: int = 48  # on all faces together,
    face_times: int = 12  # and the times at which conditions are counted there
    just_inside: float = 1e-3  # of the side
    steady_wave: float = 100  # the wavenumber along a face, times the side: so short that the highest derivatives lead
    neutral: float = 1e-6  # a mode that decays by less than this over a wave, or over the domain, may count either way
    # A mode that reaches less far into the domain needs no condition. In a nonlinear equation an error could make it.
    thinnest_modes: tuple[float, float] = (1e-3, 1e-6)


POLICY = PosednessPolicy()

_BACKWARDS = (
    "ever shorter waves grow ever faster, so the solution does not depend continuously on the data. Check the signs:"
    " diffusion runs only forwards from initial values."
)


def ill_posedness(solution: Reconstruction, scales: Scales) -> list[str]:
    """A sentence for the first reason, if any, why the problem has no solution or many."""
    if scales.ill_posed:
        return [_BACKWARDS]
    return [*_broken_constraints(solution.problem, scales), *_miscounted_faces(solution, scales)][:1]


def _broken_constraints(problem: Problem, scales: Scales) -> Iterator[str]:
    """A sentence for each equation without a rate that the start fails to meet, in its values or in its velocities."""
    rates = {algebra.field(u, Derivative(time=1)): algebra.field(v) for u, v in problem.velocities.items()}
    for number, equation in enumerate(problem.equations, start=1):
        for expr in (equation, algebra.substitute(algebra.differentiate(equation, TIME_AXIS, problem.dim), rates)):
            if all(leaf.index in problem.initial and not leaf.derivative.time for leaf in expr.fields):
                misfit = rms(evaluate_on(scales.frozen(expr), scales.inside, np.array([problem.start])))
                if misfit > POLICY.broken_constraint * scales.residual(expr):
                    yield f"problem.{problem.start_key} contradicts equation {number}. Give values that meet it."


def _miscounted_faces(solution: Reconstruction, scales: Scales) -> Iterator[str]:
    """A sentence for each face that has too few conditions, or too many for the solution to meet."""
    problem, domain = solution.problem, solution.problem.domain
    faces = [face for face in domain.faces if not (face.side and face.side.axis in problem.periodic)]
    times = problem.variables.times(np.arange(1, 2 if problem.steady else POLICY.face_times) * GOLDEN % 1)
    spare = len(problem.equations) + len(problem.integrals) - len(problem.states)  # as on an integral
    for face in faces if problem.order and problem.dim > problem.steady else ():  # a steady line may use either end
        name = f"boundary.{face.names[0] if face.names else 'all'}"
        points = domain.boundary([face], POLICY.face_points // len(faces) + 1 if problem.dim > 1 else 1, [18])
        conditions = [each for part in problem.boundary if face in part.faces for each in part.conditions]
        given = sum(_holds(solution, condition, points, times) for condition in conditions)
        fewest, most = _decaying_modes(solution, scales, points, times)
        if (given + spare * (problem.dim == 1) < fewest).any():
            yield (
                f"{name} lacks a condition, so the problem has many solutions. 'free' imposes nothing: for no flux,"
                f" write '{problem.fields[0]}_n = 0'."
            )
        elif (given > most).any():
            exprs = [equation / scales.residual(equation) for equation in problem.equations]
            exprs += [condition / scales.residual(condition, [face]) for condition in conditions]
            if (np.abs(solution.at_points(exprs, points, times))[given > most] > POLICY.conflict).any():
                yield (
                    f"{name} has more conditions than the equations allow, and no solution meets them all. Remove one."
                    " Where everything flows out, write 'free'."
                )


def _holds(solution: Reconstruction, condition: Expr, points: Points, times: Array) -> Array:
    """Whether a condition holds anything, at each point and time."""
    slopes = [algebra.partial(condition, leaf) for leaf in condition.fields]
    return np.asarray(solution.at_points([algebra.ZERO, *slopes], points, times).any(axis=-1))


def _decaying_modes(solution: Reconstruction, scales: Scales, points: Points, times: Array) -> Array:
    """The fewest and the most conditions (2, points, times) that some points of a face can take.

    The fewest are counted on the face, where a diffusivity may vanish, and the most just inside it.
    """
    problem, sides, normals = solution.problem, solution.problem.domain.sides, cast(Array, points.normals)
    rows, states = distributed(problem)
    inward = (replace(points, x=points.x - share * sides * normals) for share in (0, POLICY.just_inside))
    counts = np.zeros((2, len(points.x), len(times))) + np.reshape([0, np.inf], (2, 1, 1))
    for inside, symbol in enumerate(
        Symbol(solution, scales, each, times) for each in inward if len(rows) == len(states)
    ):
        local = 0 if problem.steady else symbol.growth(symbol.slopes, 1j / sides).real.max()
        rate = 0 if problem.steady else 10 * max(1 / problem.duration, scales.fastest_growth, local)  # past any growth
        thinnest = POLICY.thinnest_modes[all(map(algebra.is_linear, problem.equations))]
        for k, (slopes, normal) in enumerate(zip(symbol.slopes, normals, strict=True)):
            along = (POLICY.steady_wave if problem.steady else 1) * GOLDEN ** np.arange(problem.dim) / sides
            matrices = symbol.matrices(slopes, 1j * (along - along @ normal * normal), normal / (sides @ abs(normal)))
            for j, (rest, mass) in enumerate(matrices[..., rows, :][..., states]):
                if np.isfinite(polynomial := rest + rate * mass).all():  # it is not on the axis of a cylinder
                    roots = _roots(polynomial.tobytes(), len(states))
                    doubt = POLICY.neutral * (1 + np.abs(roots))
                    certain = (roots.real > doubt) & (np.abs(roots) < 1 / thinnest)
                    counts[inside, k, j] = (roots.real > -doubt if inside else certain).sum()
    return counts


@lru_cache(maxsize=64)
def _roots(coefficients: bytes, size: int) -> np.ndarray:
    """The finite μ at which Σ μᵏ Aₖ is singular, for square matrices Aₖ of some size, by the companion pencil."""
    import scipy.linalg  # here, so that a saved solution loads without it

    matrices = np.frombuffer(coefficients, dtype=complex).reshape(-1, size, size)
    *lower, leading = matrices / np.maximum(np.abs(matrices).max(axis=(0, 2), keepdims=True), 1e-300)
    left, right = np.eye(size * len(lower), k=size, dtype=complex), np.eye(size * len(lower), dtype=complex)
    left[-size:], right[-size:, -size:] = -np.hstack(lower), leading
    roots = scipy.linalg.eigvals(left, right)
    return np.asarray(roots[np.isfinite(roots)])
