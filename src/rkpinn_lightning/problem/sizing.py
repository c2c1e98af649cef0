"""Estimating the offset and the amplitude of each state, and the wavenumbers, from a problem's own data.

The scaling of a network in an old checkpoint is measured again when it is loaded, so these numbers must not change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..geometry import Domain, Face
from ..language import Array, Expr, Points, algebra
from ..language.evaluation import evaluate_on
from .parts import Part
from .problem import Problem
from .roughness.features import NARROW
from .transforms.regularisation import boundary_starts


@dataclass(frozen=True)
class ScalesPolicy:
    """How a problem is measured. No tuning is recorded unless a field says so."""

    round_off: float = 1e-11  # a state that varies by less than this share of its offset is constant
    negligible: float = 1e-7  # a state whose terms are below this share of all its equations has been sized by accident
    # The points on which narrow initial data are measured. Narrow sources get a sixteenth as many.
    narrow_points: int = 2**14
    root_rounds: int = 8  # the rounds of the search for a state's resting level, which are enough to reach round-off
    # Measurements that spread over so many amplitudes show growth, and not noise or a rough estimate.
    outgrown: float = 10
    singular_reach: float = 0.5  # how far from a singularity a residual weighs less, as a share of the shortest side


POLICY = ScalesPolicy()

Condition = tuple[Expr, Sequence[Face]]
"""An expression that must vanish on some faces, or inside the domain if there are none."""


def conditions_of(equations: Sequence[Expr], parts: Sequence[Part] = ()) -> list[Condition]:
    """Some equations, and then the conditions of some parts, each with the faces on which it holds."""
    inside: list[Condition] = [(equation, ()) for equation in equations]
    return inside + [(condition, part.faces) for part in parts for condition in part.conditions]


def rms(values: Tensor) -> float:
    """The root mean square of the finite values, or 0 if there are none."""
    finite = values[values.isfinite()]
    return float(finite.square().mean().sqrt()) if len(finite) else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Linearisation:
    """A problem with each state frozen at its initial value or guess, or at its entry in `offsets` if it has neither.

    Expressions are sampled at the points `inside` the `domain`, or on its faces, and at some `times`.
    """

    problem: Problem
    offsets: Array
    domain: Domain
    inside: Points
    times: Array

    def points(self, faces: Sequence[Face]) -> Points:
        """The sample on some faces, or inside the domain if there are none."""
        return self.domain.probes(faces, 256) if faces else self.inside

    def frozen(self, expr: Expr, at_rest: bool = False) -> Expr:
        """`expr` with each state frozen at its initial value, or at its offset if `at_rest`."""
        starts, frozen = {} if at_rest else self.problem.guess | self.problem.initial, {}
        for leaf in expr.fields:
            state = starts.get(leaf.index, algebra.constant(self.offsets[leaf.index]))
            frozen[leaf] = algebra.take(state, leaf.derivative, self.problem.dim)
        return algebra.substitute(expr, frozen)

    def evaluate(self, expr: Expr, points: Points, at_rest: bool = False) -> Tensor:
        """The values (points, times) of `expr` with the states frozen. Only data at rest get all the times."""
        times = self.times if at_rest and self.problem.dim <= 3 else self.times[::32]
        return evaluate_on(self.frozen(expr, at_rest), points, times)

    @property
    def axis_weight(self) -> Expr:
        """r/R in a body of revolution that reaches its axis, where terms in 1/r and 1/r² cancel. Otherwise it is 1."""
        reaches = self.problem.variables.axisymmetric and not self.problem.domain.bounds[0, 0]
        return algebra.coordinate(0) / self.problem.domain.sides[0] if reaches else algebra.ONE

    def response(self, expr: Expr, faces: Sequence[Face], wavenumbers: Array, rates_only: bool = False) -> Array:
        """How much `expr` changes for a wave of unit height in each state, or how much its time derivatives do."""
        response, points = np.zeros(len(self.problem.states)), self.points(faces)
        weight = algebra.ONE if faces else self.axis_weight**2
        for leaf in expr.fields:
            if leaf.derivative.time or not rates_only:
                coefficient = rms(self.evaluate(weight * algebra.partial(expr, leaf), points))
                response[leaf.index] += coefficient * leaf.derivative.size(wavenumbers, self.problem.duration)
        return response


def measure(problem: Problem, evenly: bool, as_released: bool) -> tuple[Linearisation, Array, Array]:
    """A problem's linearisation, which holds the offsets, and its amplitudes and wavenumbers.

    Narrow data count by their integrals, unless they are to be sampled `evenly` like any others. Formats 1 to 3
    kept an amplitude that came from round-off, as of a mean that cancels, and so does `as_released`.
    """
    narrow = problem.features.narrow and not evenly
    offsets, amplitudes, wavenumbers = _initial_sizes(problem, narrow)
    domain = problem.domain.untrimmed
    times = problem.variables.times(np.linspace(0.002, 1, 1 if problem.steady else 257))
    inside = domain.interior(domain.distinct(2048), [1])
    about = _with_resting_levels(Linearisation(problem, offsets, domain, inside, times))
    if not evenly:
        amplitudes = np.maximum(amplitudes, _boundary_amplitudes(about))
    amplitudes = np.maximum(amplitudes, _forced_amplitudes(about, narrow))
    amplitudes = coupled_amplitudes(about, amplitudes, wavenumbers, 0 if as_released else POLICY.negligible)
    return about, _measured_amplitudes(about, amplitudes, wavenumbers), wavenumbers


def _initial_sizes(problem: Problem, narrow: bool) -> tuple[Array, Array, Array]:
    """The offsets, amplitudes and wavenumbers of the initial data or the guess. A state without either gets zeros."""
    (offsets, amplitudes), wavenumbers = np.zeros((2, len(problem.states))), 2 / problem.domain.sides
    x = problem.domain.interior(2**16 if 0 < problem.dim <= 3 else 2**11, [1]).x
    for index, expr in (problem.initial | problem.guess).items():
        if narrow and (sizes := _narrow_sizes(problem, expr)):
            offsets[index], amplitudes[index] = sizes
            continue
        values = evaluate_on(expr, x).nan_to_num(0, 0, 0)
        offsets[index] = mean = float(values.mean())
        if (peak := float((values - mean).abs().max())) > POLICY.round_off * abs(mean):
            amplitudes[index] = peak
            gradient = [algebra.differentiate(expr, axis, problem.dim) for axis in range(problem.dim)]
            steepness = np.array([rms(evaluate_on(part, x)) for part in gradient])
            wavenumbers = np.maximum(wavenumbers, steepness / rms(values - mean))
    return offsets, amplitudes, wavenumbers


def _narrow_sizes(problem: Problem, initial: Expr) -> tuple[float, float] | None:
    """The offset and amplitude of initial data, if they stand out on too small a part for their peak to last."""
    points = problem.features.points((), POLICY.narrow_points, [1])
    values, weights = evaluate_on(initial, points)[:, 0].nan_to_num(0, 0, 0).numpy(), points.weights
    sizes = np.abs(values - (mean := np.average(values, weights=weights)))
    typical = np.average(sizes, weights=weights) / NARROW
    return (mean, math.sqrt(NARROW) * typical) if POLICY.round_off * abs(mean) < typical < sizes.max() else None


def _with_resting_levels(about: Linearisation) -> Linearisation:
    """A linearisation with offsets for a steady problem's fields that have no guess, and for the integrals.

    A field's offset is the constant at which its fluxes balance, or else the mean of the constants that meet its
    boundary conditions, or else of those that meet its equations.
    """
    problem, offsets = about.problem, about.offsets.copy()
    for index in (k for k in range(len(problem.fields)) if problem.steady and k not in problem.guess):
        on_faces, inside = (
            [(expr, faces) for expr, faces in conditions if {leaf.index for leaf in expr.fields} == {index}]
            for conditions in (conditions_of([], problem.boundary), conditions_of(problem.equations))
        )
        for balances in ([_net_flux(about, on_faces + inside)], [[c] for c in on_faces], [[c] for c in inside]):
            if levels := [level for terms in balances for level in _resting_level(about.domain, index, terms)]:
                offsets[index] = np.mean(levels)
                break
    for index, part in enumerate(problem.integrals, start=len(problem.states) - len(problem.integrals)):
        rule = part.quadrature(about.domain, 256)
        values = replace(about, offsets=offsets).evaluate(part.conditions[0], rule)
        offsets[index] = rule.weights @ values[:, 0].nan_to_num(0, 0, 0).numpy()
    return replace(about, offsets=offsets)


def _net_flux(about: Linearisation, conditions: list[Condition]) -> list[Condition]:
    """Terms whose means add up to what a body gains, if its equation diffuses and all its conditions are fluxes."""
    domain, terms = about.domain, []
    for expr, faces in conditions:
        slopes = [(leaf.derivative, algebra.partial(expr, leaf)) for leaf in expr.fields]
        if faces:
            factors = [algebra.normal(d.axes[0]) * slope for d, slope in slopes if d.order == 1]
        else:
            factors = [-slope for d, slope in slopes if d.laplacian or d.axes == (0, 0)]
        if not factors or about.problem.order != 2:
            return []
        terms.append((expr / algebra.add(factors) * (domain.measure(faces) if faces else domain.volume), faces))
    return terms


def _resting_level(domain: Domain, index: int, terms: list[Condition]) -> list[float]:
    """The constant value of a state, if any, at which the means of some terms add up to zero. Positive is preferred."""
    places, magnitudes = [], np.append(0, np.geomspace(1e-30, 1e30, 241))
    for expr, faces in terms:  # t stands in for the value, so that all trial values are evaluated at once
        flat = {leaf: algebra.TIME if leaf is algebra.field(index) else algebra.ZERO for leaf in expr.fields}
        places.append((algebra.substitute(expr, flat), domain.probes(faces, 64)))
    for trials in (magnitudes, -magnitudes) if any(expr.uses("time") for expr, _ in places) else ():
        for _ in range(POLICY.root_rounds):
            signs = np.sign(sum(evaluate_on(*place, trials).nanmean(dim=0).numpy() for place in places))
            if not (crossed := (signs[1:] * signs[:-1] <= 0) & (signs[1:] != signs[:-1])).any():
                break
            trials = np.linspace(trials[crossed.argmax()], trials[crossed.argmax() + 1], 129)
        else:
            return [float(trials[0])]
    return []


def _boundary_amplitudes(about: Linearisation) -> Array:
    """How far each state starts from its offset, on faces where it has an initial value of its own."""
    amplitudes = np.zeros_like(about.offsets)
    for start in (start for start in boundary_starts(about.problem) if start.evolves):
        values = evaluate_on(start.value, about.points(start.part.faces)).nan_to_num(0, 0, 0)
        amplitudes[start.state] = max(amplitudes[start.state], float((values - about.offsets[start.state]).abs().max()))
    return amplitudes


def _forced_amplitudes(about: Linearisation, narrow: bool) -> Array:
    """How far the sources and the boundary values would drive each state from rest."""
    problem, amplitudes = about.problem, np.zeros_like(about.offsets)
    parts = problem.boundary + (problem.interfaces if problem.on_interfaces else [])
    for expr, faces in conditions_of(problem.equations, parts):
        response = about.response(expr, faces, 2 / problem.domain.sides)
        driven = {leaf.index for leaf in expr.fields if leaf.derivative.time} or set(np.flatnonzero(response))
        if len(driven) == 1 and response[index := driven.pop()] > 0:
            change = _forcing(about, expr, faces, narrow) / response[index]
            if change > POLICY.round_off * abs(about.offsets[index]):
                amplitudes[index] = max(amplitudes[index], change)
    return amplitudes


def _forcing(about: Linearisation, expr: Expr, faces: Sequence[Face], narrow: bool) -> float:
    """The size of what drives a condition from rest. A pulse counts for less than its height, but over its mean."""
    if not narrow:
        peaks = about.evaluate(expr, about.points(faces), at_rest=True).nan_to_num(0, 0, 0).abs().amax(dim=0)
        return float((peaks.max() * peaks.mean()).sqrt())
    points = about.problem.features.points(faces, POLICY.narrow_points // 16, [1], about.domain)
    times, weights = about.problem.features.time.spread((np.arange(1024) + 0.5) / 1024)
    sizes = evaluate_on(about.frozen(expr, at_rest=True), points, times).nan_to_num(0, 0, 0).abs().numpy()
    mean = float(np.average(sizes @ weights, weights=points.weights) / weights.sum())
    return math.sqrt(mean * min(sizes.max(), mean / NARROW))


def coupled_amplitudes(about: Linearisation, amplitudes: Array, wavenumbers: Array, negligible: float = 0) -> Array:
    """Amplitudes with each zero replaced by the size at which that state balances the other terms of its equations.

    One equation gives a velocity as u/T and the other as c²κ²uT: their geometric mean is right. An amplitude counts as
    zero if its terms are a `negligible` share of every equation.
    """
    problem, amplitudes = about.problem, amplitudes.copy()
    on_faces = conditions_of([], problem.boundary)
    conditions = conditions_of(problem.equations, problem.integrals)
    conditions += [(c, faces) for c, faces in on_faces if any(leaf.index in problem.lumped for leaf in c.fields)]
    responses = np.array([about.response(expr, faces, wavenumbers) for expr, faces in conditions])
    lost = responses * amplitudes <= negligible * (responses @ amplitudes)[:, None]
    amplitudes[lost.all(axis=0) & responses.any(axis=0)] = 0
    for _ in problem.states:
        others = responses @ amplitudes
        for index in np.flatnonzero(amplitudes == 0):
            if (linked := (others > 0) & (responses[:, index] > 0)).any():
                amplitudes[index] = np.exp(np.log(others[linked] / responses[linked, index]).mean())
    return np.where(amplitudes != 0, amplitudes, np.where(about.offsets == 0, 1.0, np.abs(about.offsets)))


def _measured_amplitudes(about: Linearisation, amplitudes: Array, wavenumbers: Array) -> Array:
    """Amplitudes that are raised to the spread of the measurements, if those show an ODE's field to grow from a seed.

    A PDE is left alone. To change that, first copy this rule to `io/checkpoints/released_scaling.py`.
    """
    if (data := about.problem.observations) is None or about.problem.dim:
        return amplitudes
    spreads = np.zeros_like(amplitudes)
    for index, column in enumerate(torch.tensor(data.values).T):
        spreads[index] = rms(column - about.offsets[index])
    if (spreads > POLICY.outgrown * amplitudes).any():
        return np.maximum(coupled_amplitudes(about, spreads, wavenumbers), amplitudes)
    return amplitudes
