"""Least-squares inference of a problem's unknowns, from any way of finding the misfit to the measurements."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear
from scipy.spatial import KDTree

from ...errors import RunError
from ...language import Array
from ...problem import Scales, bounds_of

MisfitAt = Callable[[Array], Array]
"""Takes values of the unknowns to the misfit (rows, fields) of the loss's measurements."""

LEAST_DAMPING = 1e-6


@dataclass(frozen=True)
class InferencePolicy:
    """The differences, the floors and the search over orders of magnitude. Chosen on benchmarks/inverse.py."""

    difference: float = 1e-3  # a central difference over this share of a constant is good to about five digits
    linear_range: float = 0.03  # a difference that moves the measurements by more of their spread is too long
    least_noise: float = 1e-6  # of the spread
    near_zero: float = 0.1  # of its balancing size: a smaller constant is judged as if it were so large
    unfelt: float = 1e-3  # of the misfit: damped steps stall on a constant whose whole size changes less than this
    leap: float = 100.0  # the factor between the values that are then tried,
    most_leaps: int = 12  # and their number to either side
    significant: float = 9.0  # a change of the objective by three standard deviations
    fewest_for_a_pattern: int = 8  # measurements of a field
    # The share of the misfit's variance that a pattern has in common with the nearest neighbours, or with those further
    # off. Filtered or rounded noise has much of the first.
    pattern_shares: tuple[float, float] = (0.9, 0.4)
    far_neighbours: int = 25  # those further off are beyond one in so many of the measurements
    pattern_deviations: float = 2.6  # by which that share must exceed what chance gives, once in 200
    least_pattern: float = 2e-3  # of the spread. A smaller one may be the solver's own error


POLICY = InferencePolicy()


class Inference:
    """A problem's measurements under independent Gaussian noise. `scales` are those at the first guesses.

    Where a field's noise is not stated, its size is estimated from the misfit. Only the earliest
    `share` of the rows is used. `field`, `stated` and `spread` give each measurement's field, its stated deviation or
    NaN, and the spread of its field.
    """

    def __init__(self, scales: Scales, share: float = 1.0) -> None:
        problem = scales.problem
        assert problem.observations is not None
        self.names, self._problem = list(problem.unknowns), problem
        self._leaps: dict[int, float] = {}  # the far end of each column of the last Jacobian that is a secant
        self.data = problem.observations.earliest(share, 4 + 2 * len(self.names))
        self.bounds = bounds_of(problem.unknowns)
        shares = [0.1 if unknown.guess else 0.3 for unknown in problem.unknowns.values()]
        self._least_sizes = scales.units[: len(self.names)] * shares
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
        """What the search takes for a large change of each unknown. The first guess sets a floor."""
        return np.maximum(np.abs(values), self._least_sizes)

    def fitted_sizes(self, values: Array) -> Array:
        """What counts as a large error of each unknown, in the problem with these values, whatever the guess was."""
        scales = Scales(self._problem.given(np.append(values, self._problem.values[len(values) :])))
        return np.maximum(np.abs(values), [POLICY.near_zero * scales.balancing_size(k) for k in range(len(values))])

    def _capped(self, sizes: Array, values: Array, jacobian: Array) -> Array:
        """Some sizes, each cut to the change that moves the measurements by their spread, but not below its value."""
        responses = sizes * [self.relative(column) for column in jacobian.T]
        return np.maximum(np.abs(values), sizes / np.maximum(responses, 1))

    def with_noise(self, table: Array) -> tuple[Array, Array]:
        """The misfit and the standard deviation of each measurement, from the misfit (rows, fields)."""
        misfit = table[self.data.measured]
        freedom = max(len(misfit) - len(self.names), 1) / len(misfit)
        squares = np.square(misfit / self.spread)
        variance = np.maximum(self._by_field(squares), self._few * squares.mean()) / freedom
        noise = self.spread * np.sqrt(variance + POLICY.least_noise**2)
        return misfit, np.where(np.isnan(self.stated), noise, self.stated)

    def objective(self, table: Array) -> float:
        """Twice the negative log-likelihood, up to a constant."""
        misfit, noise = self.with_noise(table)
        return float(np.where(np.isnan(self.stated), 2 * np.log(noise), (misfit / noise) ** 2).sum())

    def relative(self, cells: Array) -> float:
        """The size of a change in each measurement, against the spread of the measurements."""
        return float(np.sqrt(np.square(cells / self.spread).mean()))

    def faults(self, table: Array, slack: float = 0.5) -> list[str]:
        """How the misfit exceeds the stated deviations, or where none are stated, `slack` of the spread."""
        (misfit, noise), unstated, faults = self.with_noise(table), np.isnan(self.stated), []
        if len(squares := np.square(misfit / noise)[~unstated]) and squares.mean() > 2 + 6 / np.sqrt(len(squares)):
            faults.append(
                f"the misfit is {np.sqrt(squares.mean()):.2g} times the stated deviations, so the standard errors are"
                " too small. Check the deviations, the equations and the first guesses."
            )
        if unstated.any() and np.square(misfit / self.spread)[unstated].mean() > slack**2:
            faults.append("the solution explains little of the data. Try other first guesses, or check the equations.")
        return faults

    def _patterns(self, table: Array) -> Iterator[str]:
        """A sentence for each field whose misfit is alike at neighbouring points, as no independent noise is."""
        misfit, noise = self.with_noise(table)
        places = np.column_stack([self.data.x, self.data.t])[np.nonzero(self.data.measured)[0]]
        places = (places - places.min(axis=0)) / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
        for field in np.flatnonzero(np.bincount(self.field) >= POLICY.fewest_for_a_pattern):
            tree, own = KDTree(places[rows := self.field == field]), (misfit / noise)[rows]
            some, far = slice(None, None, 1 + len(own) // 500), 2 + len(own) // POLICY.far_neighbours
            neighbours = own[tree.query(tree.data[some], [2, 3, far, far + 1])[1]].reshape(-1, 2, 2)
            # What a measurement shares with the nearest two, and with two further off, is 0 for independent noise.
            shared = (own[some, None, None] * neighbours).mean(axis=(0, 2))
            least = np.maximum(POLICY.pattern_shares, POLICY.pattern_deviations / math.sqrt(len(own)))
            size, spread = math.sqrt(abs(shared[0])) * noise[rows].mean(), self.spread[rows][0]
            rounding = np.diff(np.unique(self.data.values[self.data.measured][rows])).min(initial=spread) / 2
            if (shared > least * max(1, np.mean(own**2))).any() and size > max(POLICY.least_pattern * spread, rounding):
                yield (
                    f"the misfit of {self._problem.fields[field]} has a pattern, of {size / spread:.1%} of the spread."
                    " The equations lack something, or the measurements drift, and the standard errors are too small."
                )

    def jacobian(
        self, misfit_at: MisfitAt, values: Array, table: Array | None = None, known: Array | None = None
    ) -> Array:
        """The Jacobian (measurements, constants), by differences where `known` has no column, or NaN or 0.

        The differences are central, or else one-sided from `table`, which is the misfit at the `values`.
        With a `table`, a constant that the measurements do not feel may be out by orders of magnitude. If another order
        fits better, its column is the secant to there, which the next `step` follows.
        """

        def difference(index: int, step: float) -> Array:
            shift = step * np.eye(len(values))[index]
            below, above = (np.clip(values + sign * shift, *self.bounds) for sign in (-1, 1))
            if 0 < values[index] < step:  # many a constant must stay positive
                below = values
            if table is not None and above[index] > values[index]:
                return np.asarray(misfit_at(above) - table)[self.data.measured] / (above - values)[index]
            return np.asarray(misfit_at(above) - misfit_at(below))[self.data.measured] / (above - below)[index]

        columns, self._leaps = [], {}
        sizes = np.minimum(self.sizes(values), self.fitted_sizes(values) if table is None else np.inf)
        for index, step in enumerate(POLICY.difference * sizes):
            column, least = np.full(1, np.nan) if known is None else known[:, index], 1e-5 * abs(value := values[index])
            if not (np.isfinite(column).all() and column.any()):  # no slope at all may be that of k² or max(k, 0) at 0
                column = difference(index, step)
                # After a first guess that was far too large, so is the step.
                while self.relative(step * column) > POLICY.linear_range and step > least > 0:
                    column = difference(index, step := step / 30)
            if table is not None and self.relative(sizes[index] * column) < POLICY.unfelt * self._size_of(table):
                best, there = self._best_order(misfit_at, values, index, table)
                if best != value:
                    self._leaps[index], column = best, (there - table)[self.data.measured] / (best - value)
            columns.append(column)
        return np.column_stack(columns)

    def _size_of(self, table: Array) -> float:
        return self.relative(table[self.data.measured])

    def _best_order(self, misfit_at: MisfitAt, values: Array, index: int, table: Array) -> tuple[float, Array]:
        """The order of magnitude at which one constant fits significantly best, and the misfit there.

        Lower orders are tried only if no higher one makes a difference, since the constant's effect is then saturated.
        """
        best, bounds, rise = (values[index], table), self.bounds[:, index], 0.0
        for factor in (POLICY.leap, 1 / POLICY.leap):
            tried = np.clip(values[index] * factor ** np.arange(1, POLICY.most_leaps + 1), *bounds)
            with suppress(RunError, np.linalg.LinAlgError):  # the solve may fail so far out
                for value in dict.fromkeys(tried[tried * values[index] > 0].tolist()):
                    there = misfit_at(np.where(np.arange(len(values)) == index, value, values))
                    if not (rise := self.objective(there) - self.objective(best[1])) < POLICY.significant:
                        break
                    best = (value, there) if rise < -POLICY.significant else best
            if best[1] is not table or rise >= POLICY.significant:
                break
        return best

    def step(self, values: Array, table: Array, jacobian: Array, damping: float = LEAST_DAMPING) -> Array:
        """Where a Levenberg–Marquardt step leads, within the bounds."""
        (misfit, noise), bounds = self.with_noise(table), self.bounds.copy()
        sizes = self._capped(self.sizes(values), values, jacobian)
        for index, end in self._leaps.items():  # a secant holds only between its ends
            sizes[index], bounds[:, index] = abs(end - values[index]), sorted([values[index], end])
        brake = np.sqrt(damping) * max(float(np.linalg.norm(misfit / noise)), 1.0) * np.eye(len(values))
        matrix, right = np.vstack([jacobian * sizes / noise[:, None], brake]), np.append(-misfit / noise, 0 * values)
        change = lsq_linear(matrix, right, tuple((bounds - values) / sizes), method="bvls").x
        target = values + change * sizes
        for index, end in self._leaps.items():  # and its share is one of the orders of magnitude between them
            target[index] = values[index] * (end / values[index]) ** abs(change[index])
        return np.asarray(np.clip(target, *bounds))

    def report(self, values: Array, table: Array, jacobian: Array, unsettled: Array) -> dict[str, Any]:
        """What a `Result` says of the unknowns. `unsettled` is how far the solver may have left each."""
        (misfit, noise), sizes = self.with_noise(table), self._capped(self.fitted_sizes(values), values, jacobian)
        scaled = jacobian * sizes / noise[:, None]
        _, strengths, directions = np.linalg.svd(np.vstack([scaled, np.zeros((len(values),) * 2)]), full_matrices=False)
        # The Jacobian is good to about five digits, so a direction that is weaker than that is not seen at all.
        floor = 1e-5 * max(strengths[0], float(np.linalg.norm(self.spread / noise)))
        blind = np.linalg.norm(directions[strengths < floor], axis=0) > 1e-2
        scatter = sizes * np.linalg.norm(directions[strengths >= floor].T / strengths[strengths >= floor], axis=1)
        no_noise_level = len(misfit) <= len(values) and np.isnan(self.stated).any()
        errors = np.where(blind | no_noise_level, np.inf, np.hypot(scatter, unsettled))
        return self.entries(values, table, errors, blind | (scatter > sizes / 2))

    def entries(self, values: Array, table: Array, errors: Array, vague: np.ndarray) -> dict[str, Any]:
        """The entries of a `Result`, given the constants' standard errors and which are too `vague` to be of use."""
        undetermined = [name for name, unsure in zip(self.names, vague, strict=True) if unsure]
        warnings, faults = [], self.faults(table) or list(self._patterns(table))[:1]
        if undetermined and faults:  # the sensitivities at a poor fit say little of those at the best one
            warnings.append(f"this poor fit leaves {', '.join(undetermined)} open. A better one may not.")
        elif undetermined:
            warnings.append(
                f"the data cannot determine {', '.join(undetermined)}. Measure at other places or times, or fix"
                " a constant as a parameter."
            )
        elif np.isinf(errors).any():
            warnings.append("there are too few measurements to tell their noise. Add more, or a column 'sigma'.")
        for name, value, error, bounds in zip(self.names, values, errors, self.bounds.T, strict=True):
            if np.isclose(value, bounds, rtol=1e-6, atol=0).any():
                warnings.append(f"{name} lies on its bound, where its standard error means little. Widen the bounds.")
            elif abs(value) / 2 < error < np.inf and name not in undetermined:
                warnings.append(f"{name} is small, and cannot be told from zero: it lies within two standard errors.")
        warnings += faults
        return {
            "unknowns": dict(zip(self.names, values.tolist(), strict=True)),
            "standard_errors": dict(zip(self.names, errors.tolist(), strict=True)),
            "undetermined": undetermined,
            "fits_data": not faults,
            "data_misfit": self._size_of(table),
            "warnings": warnings,
        }
