"""The integral balance of each equation and condition, by a quadrature that shares no point with any solver.

The integral of an equation's residual up to some time is what the solution has gained or lost by then without cause.
Divided by how much the equation's terms respond to the longest wave, it is about the least error that could explain it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...geometry import Face
from ...geometry.sobol import sobol
from ...language import Array, Expr, algebra
from ...problem import Problem, Scales
from ...spaces import Reconstruction
from .policy import POLICY


class Imbalance(NamedTuple):
    """The `key` of an equation or a condition, and the relative `error` that its balance shows at least."""

    key: str
    error: float


class _Condition(NamedTuple):
    key: str
    expr: Expr
    faces: Sequence[Face] = ()
    at_start: bool = False


def _conditions(problem: Problem) -> Iterator[_Condition]:
    for number, equation in enumerate(problem.equations, start=1):
        yield _Condition(f"equation {number}", equation)
    for index, value in problem.initial.items():
        yield _Condition(f"{problem.start_key}.{problem.states[index]}", algebra.field(index) - value, at_start=True)
    for part in problem.boundary:
        yield from (_Condition(f"boundary.{part.name}", condition, part.faces) for condition in part.conditions)
        evolving = {leaf.index for c in part.conditions for leaf in c.fields if leaf.derivative.time}
        for index in sorted(evolving & problem.initial.keys()):
            misfit = algebra.field(index) - problem.initial[index]
            yield _Condition(f"the initial value on boundary.{part.name}", misfit, part.faces, at_start=True)


def imbalance(solution: Reconstruction, scales: Scales, limit: float) -> Imbalance | None:
    """The worst imbalance, if it shows an error above a `limit` by more than the quadrature's own error."""
    problem, found = solution.problem, []
    states: list[Expr] = [algebra.field(index) for index in range(len(problem.states))]
    values = solution.table(states, problem.domain.interior(256, [9]).x, _balance_times(problem)[None])
    spreads = np.maximum(values.std(axis=(0, 1)), POLICY.least_spread * scales.amplitudes)
    spreads[problem.lumped] = np.maximum(spreads, np.abs(values).max(axis=(0, 1)))[problem.lumped]
    for condition in _conditions(problem):
        for size in POLICY.quadrature_sizes:
            seeds = range(POLICY.quadrature_repeats)
            errors = np.array([_errors(solution, condition, spreads, size, seed) for seed in seeds])
            mean, doubt = np.abs(errors.mean(axis=0)), POLICY.standard_deviations * errors.std(axis=0, ddof=1)
            if not _rms(mean + doubt) > limit:
                break
        else:
            found.append(Imbalance(condition.key, _rms(np.maximum(mean - doubt, 0))))
    return max((each for each in found if each.error > limit), key=lambda each: each.error, default=None)


def _balance_times(problem: Problem) -> Array:
    """The start, and then the times up to which the balance is taken."""
    return problem.variables.times(np.linspace(0, 1, POLICY.balance_times + 1))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))


def _errors(solution: Reconstruction, condition: _Condition, spreads: Array, size: int, seed: int) -> Array:
    """One quadrature's value for the error that the balance shows up to each of the balance's times."""
    problem, expr = solution.problem, condition.expr
    points = problem.features.points(condition.faces, size, [10, size, seed])
    times, lengths = problem.features.time.spread(sobol(size, 1, [11, size, seed])[:, 0])
    if condition.at_start or problem.steady:
        times, lengths = np.array([problem.start]), np.ones(1)
    weights = points.weights * (1 if condition.faces else _test_function(problem, points.x))
    slopes, wavenumbers = {leaf: algebra.partial(expr, leaf) for leaf in expr.fields}, math.pi / problem.domain.sides
    sizes = [leaf.derivative.size(wavenumbers, problem.duration) * spreads[leaf.index] for leaf in slopes]
    # A flux through a face may be far steeper than the longest wave, as it is on a thin wire.
    fluxes = [slope * leaf for leaf, slope in slopes.items() if condition.faces and leaf.derivative.order]
    table = np.nan_to_num(solution.at_points([expr, *slopes.values(), *fluxes], points, times), posinf=0, neginf=0)
    response = np.einsum("p,t,ptk->k", weights, lengths, np.abs(table[..., 1:])) @ (sizes + [1] * len(fluxes))
    gained = (times <= _balance_times(problem)[1:, None]) @ (weights @ table[..., 0] * lengths)
    return np.asarray(gained / (response or math.inf))


def _test_function(problem: Problem, x: Array) -> Array:
    """The longest wave that vanishes at the ends of the axes. What is gained beside a face can leave at no cost."""
    walls = [axis for axis in range(problem.dim) if axis not in problem.periodic][:3]  # more would only add noise
    phases = math.pi * (x - problem.domain.bounds[:, 0]) / problem.domain.sides
    return np.asarray(np.sin(phases[:, walls]).prod(axis=1))
