"""Comparing functions and their monitors without the exact solution: where, at what times, and against what size."""

import math

import numpy as np
import torch
from torch import Tensor

from ..language import GOLDEN, Array, Expr, Mask, Place
from ..language.evaluation import evaluate_on
from ..problem import NARROW, Problem, Scales, part_of
from ..problem.sections.families import validation_members
from ..spaces import Basis, Reconstruction, has_rate

_FRACTIONS = np.union1d(np.linspace(0, 1, 11), np.arange(1, 6) * GOLDEN % 1)
"""The shares of the time span at which functions are compared: those of the metric `error`, and some off any grid."""

_DENSE = np.union1d(_FRACTIONS, np.arange(1, 512) * GOLDEN % 1)
"""The shares for ordinary differential equations, which have no other points to be compared at."""

INSTANT_SHARE = 11**-0.5
"""The weight of the error at one time, such as the start or the worst, among the 11 of the metric `error`."""

_FEW_POINTS, _INSTANTS = 512, 48
_SETTLING = 1e-2  # of the shortest time scale: so soon after the start or a switch, a jump is still a jump
_USUAL_SPREAD = 0.2  # of the amplitude, until a solution shows its own
_ROUND_OFF = 1e-13  # of the integral of a monitor's modulus
_UNSETTLED = (0.1, 0.6)  # a monitor that still changes by such a share may have no limit. Past that, it is all noise
_MOST_DECAY = 3  # the rates are those of mean coefficients, so no more decay than exp(-3) is counted on


def judged_fields(problem: Problem) -> list[int]:
    """All fields but a multiplier, such as a pressure in time: it has no initial value, and no constraint holds it."""
    constraints = (each for each in problem.equations if not has_rate([each]))
    known = {*problem.initial, *problem.lumped, *(leaf.index for each in constraints for leaf in each.fields)}
    evolves = problem.initial.keys() - problem.lumped
    return [index for index in range(len(problem.fields)) if index in known or not (problem.dim and evolves)]


def state_sizes(scales: Scales, spreads: Array | None = None) -> Tensor:
    """What counts as a large change of each state: its spread if it is judged, and otherwise infinity."""
    sizes, judged = np.full(len(scales.amplitudes), np.inf), judged_fields(scales.problem)
    sizes[judged] = _USUAL_SPREAD * scales.amplitudes[judged] if spreads is None else spreads
    return torch.tensor(sizes)


def lasting(scales: Scales, basis: Basis) -> float:
    """How much is left of detail too fine for a basis, at the first time after the start that `error` looks at."""
    rates = scales.growth_rates(np.pi / basis.resolution(scales.problem.domain) / np.sqrt(scales.problem.dim)).real
    return float(np.exp(np.clip(0.1 * scales.duration * rates.max(), -_MOST_DECAY, 0))) if len(rates) else 1.0


def spread_of(values: Array) -> Array:
    """The standard deviation of each field's values (points, times, fields), without a narrow spike at the start."""
    limits = np.quantile(values[:, :1], [NARROW / 2, 1 - NARROW / 2], axis=(0, 1))
    low = np.minimum(limits[0], values[:, 1:].min(axis=(0, 1)))
    high = np.maximum(limits[1], values[:, 1:].max(axis=(0, 1)))
    return np.asarray(np.clip(values, low, high).std(axis=(0, 1)))


class Survey:
    """The judged fields (points, times, fields) at some points, and sizes relative to their `spread` (fields,)."""

    spread: Array

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.judged, self.x = problem, judged_fields(problem), x if problem.dim else x[:1]
        self._fractions = np.zeros(2) if problem.steady else _FRACTIONS if problem.dim else _DENSE
        self.times = problem.variables.times(self._fractions)

    def misfit(self, values: Array, problem: Problem | None = None) -> Array:
        """The misfit (points, 1, fields) of values at the start to the initial data of this or another problem."""
        initial, misfit = (problem or self.problem).initial, np.zeros_like(values[:, :1])
        for k in (k for k, index in enumerate(self.judged) if index in initial):
            misfit[..., k] = values[:, :1, k] - evaluate_on(initial[self.judged[k]], self.x).numpy()
        return misfit

    def floor(self, values: Array, scales: Scales, share: float) -> Array:
        """The least spread that counts: a share of each amplitude. A single number is measured against itself."""
        amplitudes, peaks = scales.amplitudes[self.judged], np.abs(values).max(axis=(0, 1))
        if not self.problem.dim:  # where the amplitudes are mere guesses, and a state at rest has no noise
            return np.asarray(share**2 * np.maximum(peaks, share**2 * amplitudes))
        return np.maximum(share * amplitudes, peaks * np.isin(self.judged, self.problem.lumped) * self.problem.steady)

    def of(self, function: Reconstruction) -> Array:
        """A function's values."""
        return function.values(self.x, self.times[None])[..., self.judged]

    def measure_against(self, values: Array, scales: Scales) -> None:
        """Take the spread from some values."""
        # The metric `error` is taken at even times, which a periodic solution may always meet in one phase.
        even = values[:, np.isin(self._fractions, np.linspace(0, 1, 11))]
        spread = np.minimum(spread_of(values), spread_of(even))
        self.spread = np.maximum(spread, self.floor(values, scales, 1e-6))

    def size(self, difference: Array) -> float:
        """The relative root mean square of the worst field."""
        size = float((np.sqrt(np.square(difference).mean(axis=(0, 1))) / self.spread).max())
        return size if math.isfinite(size) else math.inf


def instants(own: Reconstruction, other: Reconstruction, scales: Scales, spread: Array) -> tuple[Array, Array, Mask]:
    """Times that follow a function's steps, its distance from an `other` at each, and which are settled after any jump.

    A distance is relative to the `spread` of each judged field, or to its spread at that time if that is larger.
    """
    problem, knots, ends = own.problem, own.grid.knots, own.problem.features.time.ends
    times = np.append(knots[:-1] + GOLDEN * np.diff(knots), knots[-1])
    ages = times - ends[np.searchsorted(ends[1:-1], times)]
    chosen = np.union1d(np.argsort(ages)[:: math.ceil(len(times) / _INSTANTS)], [len(times) - 1])
    points = problem.features.points((), 2 * _FEW_POINTS, [20])
    survey = Survey(problem, points.x)
    settling = min(_SETTLING * scales.time_scale, ages[chosen].max()) if problem.dim else 0.0
    survey.times, settled = times[chosen], ages[chosen] >= settling
    weights, values = points.weights[: len(survey.x)], survey.of(own)

    def rms(table: Array) -> Array:
        return np.sqrt(np.average(table**2, axis=0, weights=weights))

    sizes = np.maximum(spread, rms(values - np.average(values, axis=0, weights=weights)))
    return survey.times, np.nan_to_num(rms(values - survey.of(other)) / sizes, nan=np.inf).max(axis=1), settled


def members_of(family: Reconstruction) -> tuple[list[Reconstruction], Array, Array]:
    """The members by which a family is judged, their spreads (members, fields), and the least spread within the range.

    A solution may vanish at the end of a range. Its error there is to count against that least spread.
    """
    places = validation_members(family.problem.variables)
    members = [family.at_parameters(values) for values, _ in places]
    survey, scales = Survey(family.problem, family.problem.domain.interior(_FEW_POINTS, [5]).x), Scales(family.problem)
    spreads = np.array([np.maximum(spread_of(v), survey.floor(v, scales, 1e-6)) for v in map(survey.of, members)])
    return members, spreads, spreads[[not corner for _, corner in places]].min(axis=0)


def is_scalar(problem: Problem, expr: Expr) -> bool:
    """Whether a monitor is one number at each time already, which is then not integrated."""
    varies = problem.is_distributed(expr) or expr.uses("coordinate")
    return not problem.dim or (expr.uses("field", "integral") and not varies)


def monitored(solution: Reconstruction, t: Array, points: int) -> dict[str, tuple[Array, Array]]:
    """For each monitor, its integral at some times and that of its modulus, on about so many points."""
    problem, domain, found = solution.problem, solution.problem.domain, {}
    rule = domain.quadrature(points)
    if problem.materials or problem.steady:
        rule = solution.trial.integration(domain, part_of(Place(), domain), [d.ends for d in problem.features.space])
    metric = evaluate_on(problem.variables.metric, rule)[:, 0].numpy()
    values = solution.table(list(problem.monitors.values()), rule.x, t[None])
    for (name, expr), integrand in zip(problem.monitors.items(), np.moveaxis(values, -1, 0), strict=True):
        weights = rule.weights / rule.weights.sum() if is_scalar(problem, expr) else rule.weights * metric
        found[name] = weights @ integrand, weights @ np.abs(integrand)
    return found


def monitor_errors(solution: Reconstruction, other: Reconstruction, safety: float = 1.0) -> dict[str, float]:
    """For each monitor, a multiple of the most that it differs after the start from that of an `other` solution.

    A derivative or a peak converges more slowly than the solution, so the difference is not scaled down. The two are
    integrated on different points, which adds the error of that.
    """
    if not (problem := solution.problem).monitors:
        return {}
    t = np.unique(problem.variables.times(np.linspace(0.1, 1, 10 if problem.dim else 100)))
    own, others = monitored(solution, t, 2**15), monitored(other, t, 2**14)
    errors = {}
    for name, (values, moduli) in own.items():
        error = float((safety * np.abs(values - others[name][0]) + _ROUND_OFF * moduli).max())
        errors[name] = math.inf if _UNSETTLED[0] * moduli.max() < error < _UNSETTLED[1] * moduli.max() else error
    return errors
