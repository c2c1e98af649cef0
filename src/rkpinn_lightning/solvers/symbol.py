"""The symbol of a problem: its equations, linearised about a solution and frozen, as they act on exp(λt + κ·x)."""

import numpy as np

from ..language import Array, Points, algebra
from ..problem import Scales
from ..spaces import Reconstruction
from ..work import spend

_POINTS = 32  # at which the rates of growth are looked at
_SHORTER = np.geomspace(1, 100, 7)  # than the longest wave: the waves that are tried under the mean coefficients


class Symbol:
    """The `slopes` (points, times, leaves) of the equations by each of their `leaves`, for states of unit amplitude."""

    def __init__(self, solution: Reconstruction, scales: Scales, points: Points, times: Array) -> None:
        self._problem = problem = solution.problem
        self.leaves = [(row, leaf) for row, equation in enumerate(problem.equations) for leaf in equation.fields]
        partials = [algebra.partial(problem.equations[row], leaf) for row, leaf in self.leaves]
        sizes = scales.amplitudes[[leaf.index for _, leaf in self.leaves]]
        self.slopes = solution.at_points(partials, points, times) * sizes
        self._rows = [row for row, equation in enumerate(problem.equations) if problem.is_distributed(equation)]
        self._states = [state for state in range(len(problem.states)) if state not in problem.lumped]
        self.square = len(self._rows) == len(self._states)  # whether each field has one equation

    def matrices(self, slopes: Array, wave: np.ndarray, normal: Array | None = None) -> np.ndarray:
        """For κ = `wave` + μ `normal`, the coefficients (..., powers of λ, powers of μ, equations, states)."""
        problem, powers = self._problem, 1 if normal is None else 1 + self._problem.order
        found = np.zeros((*slopes.shape[:-1], 2, powers, len(problem.equations), len(problem.states)), dtype=complex)
        factors = wave[:, None] if normal is None else np.column_stack([wave, normal])
        for k, (row, leaf) in enumerate(self.leaves):
            polynomial = np.ones(1)
            for axis in leaf.derivative.axes:
                polynomial = np.convolve(polynomial, factors[axis])
            if leaf.derivative.laplacian:
                polynomial = np.sum([np.convolve(each, each) for each in factors], axis=0)
            found[..., leaf.derivative.time, : len(polynomial), row, leaf.index] += slopes[..., k, None] * polynomial
        return found

    def of_fields(self, slopes: Array, wave: np.ndarray, normal: Array | None = None) -> np.ndarray:
        """The `matrices` for the equations and the states that vary in space."""
        return self.matrices(slopes, wave, normal)[..., self._rows, :][..., self._states]

    def growth(self, slopes: Array, wave: np.ndarray, least: float = 0.0) -> np.ndarray:
        """The λ (...) with the largest real part, or 0 if that is below a `least` share of the largest |λ| anywhere."""
        rows, states = np.transpose([(row, leaf.index) for row, leaf in self.leaves if leaf.derivative.time])
        distinct, which = np.unique(np.nan_to_num(slopes, posinf=0).reshape(-1, len(self.leaves)), False, True, axis=0)
        spend(calls=100 + 10 * len(self.leaves), numbers=3000 * distinct.size)
        rest, mass = self.matrices(distinct, wave)[:, :, 0].swapaxes(0, 1)
        evolving, given = np.isin(range(mass.shape[1]), rows), np.isin(range(mass.shape[2]), states)
        upper, lower, mass = rest[:, evolving], rest[:, ~evolving], mass[:, evolving][..., given]
        # Constraints are solved for the states that have no rate.
        reduced = upper[..., given] - upper[..., ~given] @ _inverse(lower[..., ~given]) @ lower[..., given]
        rates = np.linalg.eigvals(np.nan_to_num(-_inverse(mass) @ reduced, posinf=0, neginf=0))
        noise = 1e-7 * np.abs(rates).max(axis=1, keepdims=True)  # what round-off makes of a double eigenvalue
        return np.asarray(
            (rates * (rates.real > noise.clip(min=least * np.abs(rates).max())))
            .max(axis=1)[which]
            .reshape(slopes.shape[:-1])
        )


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Pseudo-inverses that do not depend on the sizes of the rows."""
    sizes = np.maximum(np.abs(matrices).max(axis=-1, keepdims=True, initial=0), 1e-150)
    return np.asarray(np.linalg.pinv(matrices / sizes) / sizes.swapaxes(-1, -2))


def growth_rates(solution: Reconstruction, scales: Scales, times: Array) -> tuple[np.ndarray, Array]:
    """The rate at which a disturbance may grow at each time: under the mean coefficients, and at the worst place.

    The first is complex. The second is far too high where the place is narrow, so it shows only that growth may occur.
    """
    domain = solution.problem.domain
    points = solution.problem.features.points((), domain.distinct(_POINTS), [17])
    symbol = Symbol(solution, scales, points, times)
    longest, means = 1j * np.pi / domain.sides, np.average(symbol.slopes, axis=0, weights=points.weights)
    mean = np.max([symbol.growth(means, factor * longest) for factor in (1e-3, *_SHORTER)[: 1 + 7 * domain.dim]], 0)
    return mean, np.maximum(mean, symbol.growth(symbol.slopes, 1e-3 * longest).max(axis=0)).real


def has_shorter_waves(solution: Reconstruction, scales: Scales, wavenumbers: Array) -> bool:
    """Whether a steady problem carries waves beyond some wavenumbers: its symbol then changes its sign further out."""
    symbol = Symbol(solution, scales, solution.problem.domain.interior(_POINTS, [17]), np.zeros(1))
    near, far = (symbol.of_fields(symbol.slopes, 1j * k * wavenumbers)[:, 0, 0, 0] for k in (1, 1e3))
    turns = np.linalg.slogdet(near)[0] * np.linalg.slogdet(far)[0].conj() if symbol.square else 1
    return bool(np.median(np.real(turns)) < -0.9)
