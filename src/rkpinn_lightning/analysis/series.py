"""Reference solutions by separation of variables, for `reference: series`.

This serves any linear system with constant coefficients whose only spatial operator is the Laplacian,
on a box with u = 0 or u_n = 0 all round. The heat and wave equations are the usual cases.
"""

import numpy as np
import torch

from ..errors import InputError
from ..geometry import lattice
from ..language import Array, algebra
from ..language.algebra import LAPLACIAN, VALUE, Derivative
from ..language.evaluation import evaluate_on
from ..problem import Problem

_MODES = {1: 4096, 2: 256}  # along each axis, by dimension
_POINTS_PER_MODE = 6  # of the midpoint rule for the coefficients
_NEEDS = (
    "problem.reference: 'series' needs a box of 1 or 2 dimensions, 'u = 0' or 'u_n = 0' on all of it, and"
    " equations that are linear in the fields and their Laplacians, with constant coefficients and no source."
    " Give 'exact' or a table instead."
)


class Series:
    """The solution as a sum of sines or cosines, each evolved exactly."""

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
