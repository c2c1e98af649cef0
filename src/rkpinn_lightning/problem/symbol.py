"""The symbol of a problem: its equations, linearised and frozen, as they act on exp(λt + κ·x)."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..language import Array, Expr, algebra
from ..work import spend
from .problem import Problem


class Symbol:
    """The `slopes` (..., leaves) of the equations by each of their leaves, for states of unit amplitude.

    They are frozen at whatever places `evaluate` takes some expressions to their values (..., expressions).
    """

    def __init__(self, problem: Problem, amplitudes: Array, evaluate: Callable[[list[Expr]], Array]) -> None:
        self._problem, equations = problem, problem.equations
        self._leaves = [(row, leaf) for row, equation in enumerate(equations) for leaf in equation.fields]
        partials = [algebra.partial(equations[row], leaf) for row, leaf in self._leaves]
        self.slopes = evaluate(partials) * amplitudes[[leaf.index for _, leaf in self._leaves]]
        self._rows = [row for row, equation in enumerate(equations) if problem.is_distributed(equation)]
        self._states = [state for state in range(len(problem.states)) if state not in problem.lumped]
        self.square = len(self._rows) == len(self._states)  # whether each field has one equation

    def matrices(self, slopes: Array, wave: np.ndarray, normal: Array | None = None) -> np.ndarray:
        """For κ = `wave` + μ `normal`, the coefficients (..., powers of λ, powers of μ, equations, states)."""
        problem, powers = self._problem, 1 if normal is None else 1 + self._problem.order
        found = np.zeros((*slopes.shape[:-1], 2, powers, len(problem.equations), len(problem.states)), dtype=complex)
        factors = wave[:, None] if normal is None else np.column_stack([wave, normal])
        for k, (row, leaf) in enumerate(self._leaves):
            polynomial = reduce(np.convolve, factors[list(leaf.derivative.axes)], np.ones(1))
            if leaf.derivative.laplacian:
                polynomial = np.sum([np.convolve(each, each) for each in factors], axis=0)
            found[..., leaf.derivative.time, : len(polynomial), row, leaf.index] += slopes[..., k, None] * polynomial
        return found

    def of_fields(self, slopes: Array, wave: np.ndarray, normal: Array | None = None) -> np.ndarray:
        """The `matrices` for the equations and the states that vary in space."""
        return self.matrices(slopes, wave, normal)[..., self._rows, :][..., self._states]

    def growth(self, slopes: Array, wave: np.ndarray, least: float = 0.0) -> np.ndarray:
        """The λ (...) with the largest real part, or 0 if that is below a `least` share of the largest |λ| anywhere."""
        finite = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(-1, len(self._leaves))
        distinct, which = np.unique(finite, return_inverse=True, axis=0)
        spend(calls=100 + 10 * len(self._leaves), numbers=3000 * distinct.size)
        found = eigenvalues(self.matrices(distinct, wave))
        sizes = np.abs(found).max(axis=1, keepdims=True, initial=0)
        noise = np.maximum(1e-7 * sizes, least * sizes.max())  # the first is what round-off makes of a double root
        return np.asarray((found * (found.real > noise)).max(axis=1, initial=0)[which].reshape(slopes.shape[:-1]))


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """The λ (places, modes) of a symbol's `matrices`. Constraints are solved for the states that have no rate."""
    rest, mass = matrices[:, :, 0].swapaxes(0, 1)
    evolving, given = mass.any(axis=(0, 2)), mass.any(axis=(0, 1))
    upper, lower, mass = rest[:, evolving], rest[:, ~evolving], mass[:, evolving][..., given]
    reduced = upper[..., given] - upper[..., ~given] @ _inverse(lower[..., ~given]) @ lower[..., given]
    return np.linalg.eigvals(np.nan_to_num(-_inverse(mass) @ reduced, posinf=0, neginf=0))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Pseudo-inverses that do not depend on the sizes of the rows."""
    sizes = np.maximum(np.abs(matrices).max(axis=-1, keepdims=True, initial=0), 1e-150)
    return np.asarray(np.linalg.pinv(matrices / sizes) / sizes.swapaxes(-1, -2))
