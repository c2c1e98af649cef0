"""The integral balance of each equation and condition, by a quadrature that shares no point with any solver.

The integral of an equation's residual up to some time is what the solution has gained or lost by then without cause.
Divided by how much the equation's terms respond to the longest wave, it is about the least error that could explain it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..geometry.shapes import Face
from ..geometry.sobol import sobol
from ..language import algebra
from ..language.algebra import Expr
from ..language.evaluation import evaluate_at
from ..language.variables import Array
from ..problem import Problem, Scales
from ..spaces.trial import Query, Reconstruction, derivatives_in

_REPEATS = 4  # independent quadratures, whose scatter is their error
_CERTAIN = 3  # times that scatter
_SIZES = (64, 128, 256)  # of a quadrature in space and in time. The next is tried while the verdict is open
_CHECKPOINTS = np.linspace(0, 1, 11)[1:]  # of the time span
_LEAST_SPREAD = 1e-3  # of the amplitude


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
        evolving = {leaf.data[0] for c in part.conditions for leaf in c.fields if leaf.data[1].time}
        for index in sorted(evolving & problem.initial.keys()):
            misfit = algebra.field(index) - problem.initial[index]
            yield _Condition(f"the initial value on boundary.{part.name}", misfit, part.faces, at_start=True)


def imbalance(solution: Reconstruction, scales: Scales, limit: float) -> Imbalance | None:
    """The worst balance, if it shows an error over a limit beyond the doubt of the quadrature."""
    problem, found = solution.problem, []
    states = [algebra.field(index) for index in range(len(problem.states))]
    values = solution.table(
        states, problem.domain.interior(256, [9]).x, problem.variables.times(np.append(0, _CHECKPOINTS))[None]
    )
    spreads = np.maximum(values.std(axis=(0, 1)), _LEAST_SPREAD * scales.amplitudes)
    spreads[problem.lumped] = np.maximum(spreads, np.abs(values).max(axis=(0, 1)))[problem.lumped]
    for condition in _conditions(problem):
        for size in _SIZES:
            errors = np.array([_errors(solution, condition, spreads, size, seed) for seed in range(_REPEATS)])
            mean, doubt = np.abs(errors.mean(axis=0)), _CERTAIN * errors.std(axis=0, ddof=1)
            if not _rms(mean + doubt) > limit:
                break
        else:
            found.append(Imbalance(condition.key, _rms(np.maximum(mean - doubt, 0))))
    return max((each for each in found if each.error > limit), key=lambda each: each.error, default=None)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))


def _errors(solution: Reconstruction, condition: _Condition, spreads: Array, size: int, seed: int) -> Array:
    """One quadrature's value for the error that the balance shows at each checkpoint."""
    problem, expr = solution.problem, condition.expr
    points = problem.features.points(condition.faces, size, [10, size, seed])
    times, lengths = problem.features.time.spread(sobol(size, 1, [11, size, seed])[:, 0])
    if condition.at_start or problem.steady:
        times, lengths = np.array([problem.start]), np.ones(1)
    x, t, normals = (
        None if a is None else torch.tensor(a, device=solution.device) for a in (points.x, times[None], points.normals)
    )
    assert x is not None
    assert t is not None
    values = solution.trial.reconstruct(Query(x, t, derivatives_in([expr])), solution.grid)
    weights = points.weights * (1 if condition.faces else _test_function(problem, points.x))

    def integral(integrand: Expr, absolute: bool = False) -> Array:
        table = evaluate_at(integrand, x, t, values, normals).nan_to_num(0, 0, 0).cpu().numpy()
        return np.asarray(weights @ (np.abs(table) if absolute else table) * lengths)

    response, wavenumbers = 0.0, math.pi / problem.domain.sides
    for leaf in expr.fields:
        state, derivative = leaf.data
        coefficient = integral(algebra.partial(expr, leaf), absolute=True).sum()
        response += coefficient * derivative.size(wavenumbers, problem.duration) * spreads[state]
    return np.asarray(
        (times <= problem.variables.times(_CHECKPOINTS)[:, None]) @ integral(expr) / (response or math.inf)
    )


def _test_function(problem: Problem, x: Array) -> Array:
    """The longest wave that vanishes at the ends of the axes. What is gained beside a face can leave at no cost."""
    walls = [axis for axis in range(problem.dim) if axis not in problem.periodic][:3]  # more would only add noise
    phases = math.pi * (x - problem.domain.bounds[:, 0]) / problem.domain.sides
    return np.asarray(np.sin(phases[:, walls]).prod(axis=1))
