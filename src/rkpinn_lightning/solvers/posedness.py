"""Whether a problem has one solution: the conditions on each face, the direction of time, and the start.

A face needs one condition for each mode exp(μ n·x) that the frozen equations allow and that decays into the domain.
That is the count of Lopatinskii and Shapiro. It needs no solver, so it holds for a network as for the direct solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from typing import cast

import numpy as np

from ..language import GOLDEN, TIME_AXIS, Array, Derivative, Expr, Points, algebra
from ..language.evaluation import evaluate_on
from ..problem import Problem, Scales
from ..problem.sizing import rms
from ..problem.symbol import Symbol
from ..spaces import Reconstruction


@dataclass(frozen=True)
class PosednessPolicy:
    """Where conditions are counted, and what is a conflict. Set on seeds below 200 of benchmarks/hard_problems.py."""

    broken_constraint: float = 1e-2  # the share of a constraint's terms by which a start must miss it
    conflict: float = 0.1  # the same for the equations and conditions on a face that has too many
    dependent: float = 1e-13  # the least singular value of a balanced symbol, below which it is round-off
    # Short waves must grow by such a share of the fastest rate, in a nonlinear and in a linear problem,
    backward_shares: tuple[float, float] = (2e-2, 1e-6)
    backward_places: float = 0.05  # at this share of the places,
    directions: int = 12  # in one of so many directions
    points: int = 48  # inside, and on all faces together
    face_times: int = 12  # at which conditions are counted
    just_inside: float = 1e-3  # of the side
    steady_wave: float = 100  # the wavenumber along a face, times the side: so short that the highest derivatives lead
    neutral: float = 1e-6  # a mode that decays by less than this over a wave, or over the domain, may count either way
    # A mode that reaches less far into the domain needs no condition. In a nonlinear equation an error could make it.
    thinnest_modes: tuple[float, float] = (1e-3, 1e-6)


POLICY = PosednessPolicy()


def ill_posedness(solution: Reconstruction, scales: Scales) -> list[str]:
    """A sentence for the first reason, if any, why the problem has no solution or many."""
    constraints = _broken_constraints(solution.problem, scales)
    return list(islice(chain(_faults_inside(solution, scales), constraints, _miscounted_faces(solution, scales)), 1))


def frozen(solution: Reconstruction, scales: Scales, points: Points, times: Array) -> Symbol:
    """The symbol about a solution, at some points and times."""
    return Symbol(solution.problem, scales.amplitudes, lambda exprs: solution.at_points(exprs, points, times))


def has_shorter_waves(solution: Reconstruction, scales: Scales, wavenumbers: Array) -> bool:
    """Whether a steady problem carries waves beyond some wavenumbers: its symbol then changes its sign further out."""
    symbol = frozen(solution, scales, solution.problem.domain.interior(POLICY.points, [17]), np.zeros(1))
    near, far = (symbol.of_fields(symbol.slopes, 1j * k * wavenumbers)[:, 0, 0, 0] for k in (1, 1e3))
    return symbol.square and np.median((np.linalg.slogdet(near)[0] * np.linalg.slogdet(far)[0].conj()).real) < -0.9


def _faults_inside(solution: Reconstruction, scales: Scales) -> Iterator[str]:
    """A sentence if the equations are dependent, or if time runs the wrong way for them."""
    problem, domain, random = solution.problem, solution.problem.domain, np.random.default_rng(0)
    times = problem.variables.times([0, 0.2, 0.6])
    symbol = frozen(solution, scales, domain.interior(domain.distinct(POLICY.points), [17]), times)
    waves = 1j * scales.wavenumbers * random.standard_normal((POLICY.directions if problem.dim > 1 else 1, problem.dim))
    rest, mass = np.moveaxis(symbol.of_fields(np.nan_to_num(symbol.slopes, posinf=0, neginf=0), waves[0]), 2, 0)
    pencils = np.array([rest + GOLDEN * rate / problem.duration * mass for rate in (1, 1e8, 1e16)])
    if symbol.square and np.linalg.svd(_balanced(pencils), compute_uv=False)[..., -1].max() < POLICY.dependent:
        yield "the equations are not independent, so the problem has many solutions or none. Replace one of them."
    least = POLICY.backward_shares[all(map(algebra.is_linear, problem.equations))]
    for wave in waves if problem.dim and not problem.steady else ():
        slow, fast = (symbol.growth(symbol.slopes, factor * wave, least).real for factor in (1e3, 1e4))
        if (fast > 5 * np.maximum(slow, 1 / problem.duration)).mean() > POLICY.backward_places:
            yield (
                "ever shorter waves grow ever faster, so the solution does not depend continuously on the data. Check"
                " the signs: diffusion runs only forwards from initial values."
            )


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
    spare = max(0, len(problem.equations) + len(problem.integrals) - len(problem.states))  # as on an integral
    line = problem.steady and problem.dim == 1  # on which a condition may stand at either end
    for face in faces if problem.order and not (line and problem.materials) else ():
        name = "boundary" if line else f"boundary.{face.names[0] if face.names else 'all'}"
        points = domain.boundary([face], POLICY.points // len(faces) + 1 if problem.dim > 1 else 1, [18])
        conditions = [c for part in problem.boundary for f in part.faces if line or f == face for c in part.conditions]
        given = len(conditions) if line else sum(_holds(solution, each, points, times) for each in conditions)
        fewest, most = _decaying_modes(solution, scales, points, times)
        if (given + spare * (problem.dim == 1) < fewest).any() and not (line and (fewest < most).any()):
            yield (
                f"{name} lacks a condition, so the problem has many solutions. 'free' imposes nothing: for no flux,"
                f" write '{problem.fields[0]}_n = 0'."
            )
        elif (given > most).any() and not line:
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
    inward = (replace(points, x=points.x - share * sides * normals) for share in (0, POLICY.just_inside))
    counts = np.zeros((2, len(points.x), len(times))) + np.reshape([0, np.inf], (2, 1, 1))
    for inside, symbol in enumerate(frozen(solution, scales, each, times) for each in inward):
        local = 0 if problem.steady else symbol.growth(symbol.slopes, 1j / sides).real.max()
        rate = 0 if problem.steady else 10 * max(1 / problem.duration, scales.fastest_growth, local)  # past any growth
        thinnest = POLICY.thinnest_modes[all(map(algebra.is_linear, problem.equations))]
        for k, (slopes, normal) in enumerate(zip(symbol.slopes, normals, strict=True) if symbol.square else ()):
            along = (POLICY.steady_wave if problem.steady else 1) * GOLDEN ** np.arange(problem.dim) / sides
            matrices = symbol.of_fields(slopes, 1j * (along - along @ normal * normal), normal / (sides @ abs(normal)))
            for j, (rest, mass) in enumerate(matrices):
                if np.isfinite(polynomial := rest + rate * mass).all():  # it is not on the axis of a cylinder
                    roots = _roots(_balanced(polynomial).tobytes(), polynomial.shape[-1])
                    roots = 1 + np.abs(roots) if problem.steady and problem.dim == 1 else roots  # where all count
                    doubt = POLICY.neutral * (1 + np.abs(roots))
                    certain = (roots.real > doubt) & (np.abs(roots) < 1 / thinnest)
                    counts[inside, k, j] = (roots.real > -doubt if inside else certain).sum()
    return counts


def _balanced(matrices: np.ndarray) -> np.ndarray:
    """Matrices (..., powers, rows, columns) with a largest entry of 1 in each row and in each column."""
    for axes in ((-3, -1), (-3, -2)):
        matrices = matrices / np.maximum(np.abs(matrices).max(axis=axes, keepdims=True), 1e-300)
    return matrices


@lru_cache(maxsize=64)
def _roots(coefficients: bytes, size: int) -> np.ndarray:
    """The finite μ at which Σ μᵏ Aₖ is singular, for square matrices Aₖ of some size, by the companion pencil."""
    import scipy.linalg  # here, so that a saved solution loads without it

    *lower, leading = np.frombuffer(coefficients, dtype=complex).reshape(-1, size, size)
    left, right = np.eye(size * len(lower), k=size, dtype=complex), np.eye(size * len(lower), dtype=complex)
    left[-size:], right[-size:, -size:] = -np.hstack(lower), leading
    roots = scipy.linalg.eigvals(left, right)
    return np.asarray(roots[np.isfinite(roots)])
