"""The exact or reference solution, where a problem has one. It feeds metrics and pictures, and never training."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..errors import InputError
from ..geometry import lattice
from ..language import Array, algebra
from ..language.algebra import LAPLACIAN, VALUE, Derivative
from ..language.evaluation import evaluate_on
from ..problem import Problem
from ..problem.sections.families import spread_over
from ..tables import SERIES, Table

_ERROR_TIMES = (1001, 11)  # at which errors are measured: without a domain, and with one
_FAMILY_POINTS = (256, 4096)  # each with parameters of its own: without a domain, and with one
_MODES = {1: 4096, 2: 256}  # along each axis, by dimension
_POINTS_PER_MODE = 6  # of the midpoint rule for the coefficients
_NEEDS = (
    "problem.reference: 'series' needs a box of 1 or 2 dimensions, 'u = 0' or 'u_n = 0' on all of it, and"
    " equations that are linear in the fields and their Laplacians, with constant coefficients and no source."
    " Give 'exact' or a table instead."
)


class Truth(NamedTuple):
    """Known `values` (points, times, quantities), NaN where unknown, at `x` and `t` (points or 1, times)."""

    x: Array
    t: Array
    values: Array


class Reference:
    """A problem's `exact` or `reference`, whichever it has."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._series = Series(problem) if problem.reference == SERIES else None
        self.everywhere = bool(problem.exact) or self._series is not None

    def covers(self, field: str) -> bool:
        """Whether a field is known at any point and time."""
        return field in self.problem.exact or self._series is not None

    def __call__(self, x: Array, times: Array) -> Array:
        """The fields and then any unknown functions (points, times, quantities), if they are known `everywhere`.

        A function of a field is left out, for it is compared at the solution's own values.
        """
        problem = self.problem
        if self._series is not None:
            return self._series(x, problem.variables.mirrored(times))
        unknown = algebra.constant(np.nan)
        exprs = [unknown if (e := problem.exact.get(name, unknown)).fields else e for name in problem.quantities]
        return torch.stack([evaluate_on(e, x, problem.variables.mirrored(times)) for e in exprs], -1).numpy()

    @cached_property
    def truth(self) -> Truth | None:
        """The values against which errors are measured."""
        problem = self.problem
        if isinstance(table := problem.reference, Table):
            x, t = problem.variables.points_of(table.columns)
            columns = [table.columns.get(name, np.full(len(t), np.nan)) for name in problem.quantities]
            return Truth(x, t[:, None], np.stack(columns, axis=-1)[:, None])
        if not self.everywhere:
            return None
        x, has_domain = problem.domain.survey(), problem.dim > 0
        if problem.variables.parameters:
            x = spread_over(problem.variables, problem.domain.interior(_FAMILY_POINTS[has_domain], [2]).x)
        times = np.unique(problem.variables.times(np.linspace(0, 1, _ERROR_TIMES[has_domain])))  # one, if steady
        return Truth(x, times[None], self(x, times))


class Series:
    """The solution by separation of variables, for `reference: series`: sines or cosines, each evolved exactly.

    This serves any linear system with constant coefficients whose only spatial operator is the Laplacian,
    on a box with u = 0 or u_n = 0 all round. The heat and wave equations are the usual cases.
    """

    def __init__(self, problem: Problem) -> None:
        import scipy.fft  # here, so that a command that only checks a problem starts without it

        check_series(problem)
        self.problem, self.sines = problem, _is_dirichlet(problem)
        modes = _MODES[problem.dim]
        self.wavenumbers = [np.pi * (np.arange(modes) + self.sines) / side for side in problem.domain.sides]
        mass, reaction, diffusion = _matrices(problem)
        eigenvalues = -(lattice(self.wavenumbers) ** 2).sum(axis=1)[:, None, None]
        self.generator = torch.tensor(-np.linalg.solve(mass, reaction + eigenvalues * diffusion))

        count = modes * _POINTS_PER_MODE
        values = self._initial(problem.domain.cell_centres(count)).reshape(*[count] * problem.dim, -1)
        for axis in range(problem.dim):  # the midpoint rule for each coefficient
            transform = scipy.fft.dst if self.sines else scipy.fft.dct
            values = np.moveaxis(transform(values, axis=axis), axis, 0)[:modes] / count
            values[0] /= 1 if self.sines else 2
            values = np.moveaxis(values, 0, axis)
        self.coefficients = torch.tensor(values.reshape(-1, len(problem.states), 1))

    def _initial(self, x: Array) -> Array:
        exprs = [self.problem.initial[index] for index in range(len(self.problem.states))]
        return torch.cat([evaluate_on(e, x) for e in exprs], dim=1).numpy()

    def __call__(self, x: Array, times: Array) -> Array:
        """The fields (points, times, fields)."""
        problem, fields = self.problem, len(self.problem.fields)
        wave, low = np.sin if self.sines else np.cos, problem.domain.bounds[:, 0]
        # Points on a grid have few different coordinates.
        lines = [np.unique(x[:, axis] - low[axis], return_inverse=True) for axis in range(problem.dim)]
        first, *rest = (wave(np.outer(places, k)) for (places, _), k in zip(lines, self.wavenumbers, strict=True))
        rest = [waves[which] for waves, (_, which) in zip(rest, lines[1:], strict=True)]

        def after(elapsed: float) -> Array:
            if not elapsed:  # where the series of rough data converges slowest
                return self._initial(x)[:, :fields]
            evolved = (torch.linalg.matrix_exp(self.generator * elapsed) @ self.coefficients)[:, :fields].numpy()
            values = (first @ evolved.reshape(first.shape[1], -1))[lines[0][1]]
            for waves in rest:
                values = np.einsum("pm,pms->ps", waves, values.reshape(len(x), waves.shape[1], -1))
            return np.asarray(values)

        return np.stack([after(float(t - problem.variables.times(0))) for t in times], axis=1)


def check_series(problem: Problem) -> None:
    """Refuse a problem that has no such series."""
    separable = problem.domain.is_box and problem.dim in _MODES and not problem.lumped
    separable = separable and not problem.spec.get("vectors")
    if not separable or len(problem.initial) != len(problem.states):
        raise InputError(_NEEDS)
    _is_dirichlet(problem)
    _matrices(problem)


def _is_dirichlet(problem: Problem) -> bool:
    names = problem.fields
    for dirichlet, suffix in ((True, ""), (False, "_n")):
        wanted = {part for name in names for part in problem.scope.parts(name.partition(".")[0] + suffix)}
        implied = {algebra.field(velocity) for velocity in problem.velocities.values() if dirichlet}
        everywhere = sum(len(part.faces) for part in problem.boundary) == 2 * problem.dim
        if everywhere and all(set(part.conditions) - implied == wanted for part in problem.boundary):
            return dirichlet
    raise InputError(_NEEDS)


def _matrices(problem: Problem) -> Array:
    """M, B and D in M u_t + B u + D Δu = 0."""
    slots = {Derivative(time=1): 0, VALUE: 1, LAPLACIAN if problem.dim > 1 else Derivative((0, 0)): 2}
    matrices = np.zeros((3, len(problem.equations), len(problem.states)))
    for row, equation in enumerate(problem.equations):
        has_source = algebra.without_fields(equation) is not algebra.ZERO
        for leaf in equation.fields:
            coefficient = algebra.partial(equation, leaf)
            if leaf.derivative not in slots or not isinstance(coefficient, algebra.Constant) or has_source:
                raise InputError(_NEEDS)
            matrices[slots[leaf.derivative], row, leaf.index] = coefficient.value
    if len(problem.equations) != len(problem.states) or np.linalg.det(matrices[0]) == 0:
        raise InputError(_NEEDS)
    return matrices
