"""Least-squares inference of a problem's unknowns, from any way of finding the misfit to the measurements."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from ..problem import Array, Scales
from ..problem.inverse import bounds_of

MisfitAt = Callable[[Array], Array]
"""Takes values of the unknowns to the misfit (rows, fields) of the loss's measurements."""

LEAST_DAMPING = 1e-6
_DIFFERENCE = 1e-3  # a central difference over this share is good to about five digits
_LINEAR_RANGE = 0.03  # a difference that moves the measurements by more than this share of their spread is too long
_LEAST_NOISE = 1e-6  # of the spread


class Inference:
    """A problem's measurements under independent Gaussian noise. `scales` are those at the first guesses.

    Where a field's noise is not stated, its size is estimated from the misfit. Only the earliest
    `share` of the rows is used. `field`, `stated` and `spread` give each measurement's field, its stated deviation or
    NaN, and the spread of its field.
    """

    def __init__(self, scales: Scales, share: float = 1.0) -> None:
        problem = scales.problem
        assert problem.observations is not None
        self.names = list(problem.unknowns)
        self.data = problem.observations.earliest(share, 4 + 2 * len(self.names))
        self.bounds = bounds_of(problem.unknowns)
        self._least_sizes = scales.units[: len(self.names)] * [
            0.1 if unknown.guess else 0.3 for unknown in problem.unknowns.values()
        ]
        measured = self.data.measured
        self.field = np.nonzero(measured)[1]
        values, self.stated = self.data.values[measured], self.data.deviations[measured]
        spread = self._by_field(np.square(values - self._by_field(values))) ** 0.5
        # So few measurements of a field may be fitted exactly, and then say nothing of their own noise.
        self._few = np.bincount(self.field)[self.field] <= len(self.names) + 2
        self.spread = np.where((spread > 0) & ~self._few, spread, scales.amplitudes[self.field])

    def _by_field(self, cells: Array) -> Array:
        """For each measurement, the mean over its field."""
        return np.asarray(np.bincount(self.field, cells)[self.field] / np.bincount(self.field)[self.field])

    def sizes(self, values: Array) -> Array:
        """What counts as a large change of each unknown."""
        return np.maximum(np.abs(values), self._least_sizes)

    def _with_noise(self, table: Array) -> tuple[Array, Array]:
        """The misfit and the standard deviation of each measurement, from the misfit (rows, fields)."""
        misfit = table[self.data.measured]
        freedom = max(len(misfit) - len(self.names), 1) / len(misfit)
        squares = np.square(misfit / self.spread)
        variance = np.maximum(self._by_field(squares), self._few * squares.mean()) / freedom
        noise = self.spread * np.sqrt(variance + _LEAST_NOISE**2)
        return misfit, np.where(np.isnan(self.stated), noise, self.stated)

    def objective(self, table: Array) -> float:
        """Twice the negative log-likelihood, up to a constant."""
        misfit, noise = self._with_noise(table)
        return float(np.where(np.isnan(self.stated), 2 * np.log(noise), (misfit / noise) ** 2).sum())

    def relative(self, cells: Array) -> float:
        """The size of a change in each measurement, against the spread of the measurements."""
        return float(np.sqrt(np.square(cells / self.spread).mean()))

    def faults(self, table: Array, slack: float = 0.5) -> list[str]:
        """How the misfit exceeds the stated deviations, or where none are stated, `slack` of the spread."""
        (misfit, noise), unstated, faults = self._with_noise(table), np.isnan(self.stated), []
        if len(squares := np.square(misfit / noise)[~unstated]) and squares.mean() > 2 + 6 / np.sqrt(len(squares)):
            faults.append(
                f"the misfit is {np.sqrt(squares.mean()):.2g} times the stated deviations, so the standard errors are"
                " too small. Check the deviations, the equations and the first guesses."
            )
        if unstated.any() and np.square(misfit / self.spread)[unstated].mean() > slack**2:
            faults.append("the solution explains little of the data. Try other first guesses, or check the equations.")
        return faults

    def sensitivities(self, misfit_at: MisfitAt, values: Array, table: Array | None = None) -> Array:
        """The Jacobian (measurements, unknowns) by central differences, or by one-sided ones from `table`."""

        def difference(index: int, step: float) -> Array:
            shift = step * np.eye(len(values))[index]
            below, above = (np.clip(values + sign * shift, *self.bounds) for sign in (-1, 1))
            if 0 < values[index] < step:  # many a constant must stay positive
                below = values
            if table is not None and above[index] > values[index]:
                return np.asarray(misfit_at(above) - table)[self.data.measured] / (above - values)[index]
            return np.asarray(misfit_at(above) - misfit_at(below))[self.data.measured] / (above - below)[index]

        columns = []
        for index, step in enumerate(_DIFFERENCE * self.sizes(values)):
            # After a first guess that was far too large, so is the step.
            column, least = difference(index, step), 1e-5 * abs(values[index])
            while self.relative(step * column) > _LINEAR_RANGE and step > least > 0:
                column = difference(index, step := step / 30)
            columns.append(column)
        return np.column_stack(columns)

    def step(self, values: Array, table: Array, jacobian: Array, damping: float = LEAST_DAMPING) -> Array:
        """Where a Levenberg–Marquardt step leads, within the bounds."""
        (misfit, noise), sizes = self._with_noise(table), self.sizes(values)
        brake = np.sqrt(damping) * max(float(np.linalg.norm(misfit / noise)), 1.0) * np.eye(len(values))
        matrix, right = np.vstack([jacobian * sizes / noise[:, None], brake]), np.append(-misfit / noise, 0 * values)
        change = lsq_linear(matrix, right, tuple((self.bounds - values) / sizes), method="bvls").x
        return np.asarray(np.clip(values + change * sizes, *self.bounds))

    def report(self, values: Array, table: Array, jacobian: Array, unsettled: Array) -> dict[str, Any]:
        """What a `Result` says of the unknowns. `unsettled` is how far the solver may have left each."""
        (misfit, noise), sizes = self._with_noise(table), self.sizes(values)
        scaled = jacobian * sizes / noise[:, None]
        _, strengths, directions = np.linalg.svd(np.vstack([scaled, np.zeros((len(values),) * 2)]), full_matrices=False)
        # Sensitivities are good to about five digits, so a direction that is weaker than that is not seen at all.
        floor = 1e-5 * max(strengths[0], float(np.linalg.norm(self.spread / noise)))
        blind = np.linalg.norm(directions[strengths < floor], axis=0) > 1e-2
        scatter = sizes * np.linalg.norm(directions[strengths >= floor].T / strengths[strengths >= floor], axis=1)
        no_noise_level = len(misfit) <= len(values) and np.isnan(self.stated).any()
        errors = np.where(blind | no_noise_level, np.inf, np.hypot(scatter, unsettled))
        return self.entries(values, table, errors, blind | (scatter > sizes / 2))

    def entries(self, values: Array, table: Array, errors: Array, vague: np.ndarray) -> dict[str, Any]:
        """The same, given the standard errors of the constants and which of them are too `vague` to be of use."""
        undetermined = [name for name, unsure in zip(self.names, vague, strict=True) if unsure]
        warnings, faults, misfit = [], self.faults(table), table[self.data.measured]
        if undetermined:
            warnings.append(
                f"the data cannot determine {', '.join(undetermined)}. Measure at other places or times, or fix"
                " a constant as a parameter."
            )
        elif np.isinf(errors).any():
            warnings.append("there are too few measurements to tell their noise. Add more, or a column 'sigma'.")
        for name, value, bounds in zip(self.names, values, self.bounds.T, strict=True):
            if np.isclose(value, bounds, rtol=1e-6, atol=0).any():
                warnings.append(f"{name} lies on its bound, where its standard error means little. Widen the bounds.")
        warnings += faults
        return {
            "unknowns": dict(zip(self.names, values.tolist(), strict=True)),
            "standard_errors": dict(zip(self.names, errors.tolist(), strict=True)),
            "undetermined": undetermined,
            "fits_data": not faults,
            "data_misfit": self.relative(misfit),
            "warnings": warnings,
        }
