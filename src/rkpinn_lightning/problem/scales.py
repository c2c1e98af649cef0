"""The natural sizes of a problem's fields and residuals, found from its own data.

Every rule here is unchanged by a change of units, or by an offset of a field or a coordinate. So
the same problem in millimetres or metres, kelvin or Celsius, gives the same scaled loss.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..geometry.shapes import Face
from ..language import algebra
from ..language.algebra import VALUE, Expr
from ..language.evaluation import evaluate_on
from ..language.variables import Array, Points
from .parts import Part
from .problem import Problem
from .roughness.features import NARROW
from .roughness.singularities import nearness
from .transforms.regularisation import boundary_starts

Condition = tuple[Expr, Sequence[Face]]
"""An expression that must vanish on some faces, or else inside."""

_ROUND_OFF = 1e-11
_NARROW_POINTS = 2**14
_LEVELS, _LEVEL_ROUNDS = np.append(0, np.geomspace(1e-30, 1e30, 241)), 8  # which find a root to round-off
_OUTGROWN = 10  # amplitudes: more than noise or a rough size explains
_REACH = 0.5  # of the shortest side: how far from a singularity a residual weighs less


def _rms(values: Tensor) -> float:
    finite = values[values.isfinite()]
    return float(finite.square().mean().sqrt()) if len(finite) else 0.0


def _growth(rates: np.ndarray) -> float:
    """The largest real part of some rates, unless it is only the round-off of a frequency."""
    return float(rates.real[rates.real > 1e-3 * np.abs(rates)].max(initial=0))


class Scales:
    """A state varies by about `amplitudes` around `offsets`, with `wavenumbers` along each axis.

    Narrow data count by their integrals, unless they are to be sampled `evenly` like any others.
    """

    def __init__(self, problem: Problem, evenly: bool = False) -> None:
        self._narrow = problem.features.narrow and not evenly
        self.problem, self.duration = problem, problem.variables.duration
        self._times = problem.variables.times(np.linspace(0.002, 1, 1 if problem.steady else 257))
        self._domain = problem.domain.untrimmed
        self._inside = self._domain.interior(2048 if problem.dim else 1, [1])
        self.offsets, self.amplitudes = np.zeros((2, len(problem.states)))
        self.wavenumbers: Array = 2 / problem.domain.sides
        self._starts = problem.initial | problem.guess
        self._measure_initial_data()
        self._find_levels()
        if not evenly:
            self._add_boundary_starts()
        self._add_forcing()
        self._add_coupling()
        self._add_measurements()

    def with_amplitudes(self, amplitudes: Array) -> "Scales":
        """These scales, for states that have been seen to vary by other amounts."""
        scales = copy.copy(self)
        scales.amplitudes = amplitudes
        return scales

    def covering(self, members: Sequence["Scales"]) -> "Scales":
        """These scales of a family, widened to hold those of some of its members."""
        offsets, amplitudes = (np.array([getattr(m, name) for m in members]) for name in ("offsets", "amplitudes"))
        scales = self.with_amplitudes(np.sqrt((amplitudes**2 + (offsets - offsets.mean(axis=0)) ** 2).mean(axis=0)))
        scales.offsets, scales.wavenumbers = offsets.mean(axis=0), np.mean([m.wavenumbers for m in members], axis=0)
        return scales

    def for_form(self, problem: Problem) -> "Scales":
        """These scales for another form of the problem, which may have more states."""
        if problem is self.problem:
            return self
        scales, more = copy.copy(self), (0, len(problem.states) - len(self.offsets))
        scales.problem, scales.offsets, scales.amplitudes = (
            problem,
            np.pad(self.offsets, more),
            np.pad(self.amplitudes, more),
        )
        scales._add_coupling()
        return scales

    def _add_boundary_starts(self) -> None:
        """A state that has an initial value of its own on the boundary varies by at least as much."""
        for start in (start for start in boundary_starts(self.problem) if start.evolves):
            values = evaluate_on(start.value, self._points(start.part.faces)).nan_to_num(0, 0, 0)
            largest = float((values - self.offsets[start.state]).abs().max())
            self.amplitudes[start.state] = max(self.amplitudes[start.state], largest)

    def _measure_initial_data(self) -> None:
        problem = self.problem
        x = problem.domain.interior(2**16 if 0 < problem.dim <= 3 else 2**11, [1]).x
        for index, expr in self._starts.items():
            if self._narrow and self._measure_narrow_start(index, expr):
                continue
            values = evaluate_on(expr, x).nan_to_num(0, 0, 0)
            self.offsets[index] = mean = float(values.mean())
            if (peak := float((values - mean).abs().max())) > _ROUND_OFF * abs(mean):
                self.amplitudes[index] = peak
                gradient = [algebra.differentiate(expr, axis, problem.dim) for axis in range(problem.dim)]
                steepness = np.array([_rms(evaluate_on(part, x)) for part in gradient])
                self.wavenumbers = np.maximum(self.wavenumbers, steepness / _rms(values - mean))

    def _find_levels(self) -> None:
        """Set the offsets of a steady problem's fields, where there is no guess, and those of integrals.

        A field's is the constant at which its fluxes balance, or else the mean of those at which its boundary
        conditions, or else its equation, would rest.
        """
        problem = self.problem
        for index in (k for k in range(len(problem.fields) * problem.steady) if k not in self._starts):
            on_faces, inside = (
                [(expr, faces) for expr, faces in places if {leaf.index for leaf in expr.fields} == {index}]
                for places in (self._on(problem.boundary), [(equation, ()) for equation in problem.equations])
            )
            for balances in ([self._net_flux(on_faces + inside)], *([[p] for p in ps] for ps in (on_faces, inside))):
                if levels := [level for balance in balances for level in self._resting_level(index, balance)]:
                    self.offsets[index] = np.mean(levels)
                    break
        for index, part in enumerate(problem.integrals, start=len(problem.states) - len(problem.integrals)):
            rule = part.quadrature(self._domain, 256)
            self.offsets[index] = (
                rule.weights @ self._evaluate(part.conditions[0], rule)[:, 0].nan_to_num(0, 0, 0).numpy()
            )

    def _net_flux(self, places: list[Condition]) -> list[Condition]:
        """Terms whose means add up to what a body gains, if its equation diffuses and all its conditions are fluxes."""
        domain, terms = self._domain, []
        for expr, faces in places:
            slopes = [(leaf.derivative, algebra.partial(expr, leaf)) for leaf in expr.fields]
            if faces:
                factors = [algebra.normal(d.axes[0]) * slope for d, slope in slopes if d.order == 1]
            else:
                factors = [-slope for d, slope in slopes if d.laplacian or d.axes == (0, 0)]
            if not factors or self.problem.order != 2:
                return []
            terms.append((expr / algebra.add(factors) * (domain.measure(faces) if faces else domain.volume), faces))
        return terms

    def _resting_level(self, index: int, terms: list[Condition]) -> list[float]:
        """The constant, if any, at which the means of some terms add up to zero. A positive one is preferred."""
        places = []
        for expr, faces in terms:
            flat = {leaf: algebra.TIME if leaf is algebra.field(index) else algebra.ZERO for leaf in expr.fields}
            places.append((algebra.substitute(expr, flat), self._domain.probes(faces, 64)))
        for trials in (_LEVELS, -_LEVELS) if any(expr.uses("time") for expr, _ in places) else ():
            for _ in range(_LEVEL_ROUNDS):
                signs = np.sign(sum(evaluate_on(*place, trials).nanmean(dim=0).numpy() for place in places))
                if not (crossed := (signs[1:] * signs[:-1] <= 0) & (signs[1:] != signs[:-1])).any():
                    break
                trials = np.linspace(trials[crossed.argmax()], trials[crossed.argmax() + 1], 129)
            else:
                return [float(trials[0])]
        return []

    @staticmethod
    def _on(parts: Sequence[Part]) -> list[Condition]:
        return [(condition, part.faces) for part in parts for condition in part.conditions]

    def _measure_narrow_start(self, index: int, expr: Expr) -> bool:
        """Size a state whose initial value stands out on too small a part of the domain for its peak to last."""
        points = self.problem.features.points((), _NARROW_POINTS, [1])
        values, weights = evaluate_on(expr, points)[:, 0].nan_to_num(0, 0, 0).numpy(), points.weights
        sizes = np.abs(values - (mean := np.average(values, weights=weights)))
        typical = np.average(sizes, weights=weights) / NARROW
        if narrow := bool(_ROUND_OFF * abs(mean) < typical < sizes.max()):
            self.offsets[index], self.amplitudes[index] = mean, math.sqrt(NARROW) * typical
        return narrow

    def _forcing(self, expr: Expr, faces: Sequence[Face]) -> float:
        """The size of what drives a condition from rest. A pulse counts for less than its height, but over its mean."""
        if not self._narrow:
            peaks = self._evaluate(expr, self._points(faces), at_rest=True).nan_to_num(0, 0, 0).abs().amax(dim=0)
            return float((peaks.max() * peaks.mean()).sqrt())
        points = self.problem.features.points(faces, _NARROW_POINTS // 16, [1], self._domain)
        times, weights = self.problem.features.time.spread((np.arange(1024) + 0.5) / 1024)
        sizes = evaluate_on(self._frozen(expr, at_rest=True), points, times).nan_to_num(0, 0, 0).abs().numpy()
        mean = float(np.average(sizes @ weights, weights=points.weights) / weights.sum())
        return math.sqrt(mean * min(sizes.max(), mean / NARROW))

    def _add_forcing(self) -> None:
        """Raise each amplitude to what the sources and boundary values would drive from rest."""
        conditions: list[Condition] = [(equation, ()) for equation in self.problem.equations]
        conditions += self._on(self.problem.boundary)
        for expr, faces in conditions:
            response = self._response(expr, self._points(faces), 2 / self.problem.domain.sides)
            driven = {leaf.index for leaf in expr.fields if leaf.derivative.time} or set(np.flatnonzero(response))
            if len(driven) == 1 and response[index := driven.pop()] > 0:
                forcing = self._forcing(expr, faces)
                if forcing / response[index] > _ROUND_OFF * abs(self.offsets[index]):
                    self.amplitudes[index] = max(self.amplitudes[index], forcing / response[index])

    def _add_measurements(self) -> None:
        """If measurements show that an ODE's field grows from a seed, size it by them, and the other states by it.

        A PDE is left alone: a checkpoint of format 1 does not hold its scales, and so needs them as they were.
        """
        if (data := self.problem.observations) is None or self.problem.dim:
            return
        before, spreads = self.amplitudes, np.zeros_like(self.amplitudes)
        for index, column in enumerate(torch.tensor(data.values).T):
            spreads[index] = _rms(column - self.offsets[index])
        if (spreads > _OUTGROWN * before).any():
            self.amplitudes = spreads
            self._add_coupling()
            self.amplitudes = np.maximum(self.amplitudes, before)

    def _add_coupling(self) -> None:
        """Size each state by the terms that it has to balance, if its own data say less.

        One equation gives a velocity as u/T and the other as c²κ²uT: their geometric mean is right.
        """
        places = [(equation, ()) for equation in self.problem.equations] + self._on(self.problem.integrals)
        places += [(c, faces) for c, faces in self._on(self.problem.boundary) if self._lumped_in(c)]
        responses = np.array([self._response(e, self._points(faces), self.wavenumbers) for e, faces in places])
        for _ in self.problem.states:
            known = self.amplitudes.copy()
            for index in np.flatnonzero(known == 0):
                others = responses @ known
                linked = (others > 0) & (responses[:, index] > 0)
                if linked.any():
                    self.amplitudes[index] = np.exp(np.log(others[linked] / responses[linked, index]).mean())
        still = self.amplitudes == 0
        self.amplitudes[still] = np.where(self.offsets[still] == 0, 1.0, np.abs(self.offsets[still]))

    def _lumped_in(self, expr: Expr) -> bool:
        return any(leaf.index in self.problem.lumped for leaf in expr.fields)

    def _points(self, faces: Sequence[Face]) -> Points:
        return self._domain.probes(faces, 256) if faces else self._inside

    def _frozen(self, expr: Expr, at_rest: bool = False) -> Expr:
        """`expr` with each state frozen at its initial value, or at its mean if `at_rest`."""
        frozen = {}
        for leaf in expr.fields:
            index, derivative = leaf.index, leaf.derivative
            mean = algebra.constant(self.offsets[index])
            state = mean if at_rest else self._start_of(index, mean)
            frozen[leaf] = algebra.take(state, derivative, self.problem.dim)
        return algebra.substitute(expr, frozen)

    def _start_of(self, index: int, default: Expr) -> Expr:
        return self.problem.initial.get(index, self.problem.guess.get(index, default))

    def _evaluate(self, expr: Expr, points: Points, at_rest: bool = False) -> Tensor:
        times = self._times if at_rest and self.problem.dim <= 3 else self._times[::32]
        return evaluate_on(self._frozen(expr, at_rest), points, times)

    def _response(self, expr: Expr, points: Points, wavenumbers: Array, rates_only: bool = False) -> Array:
        """How much `expr` changes for a unit change of each state."""
        response = np.zeros(len(self.problem.states))
        for leaf in expr.fields:
            index, derivative = leaf.index, leaf.derivative
            if derivative.time or not rates_only:
                coefficient = _rms(self._evaluate(algebra.partial(expr, leaf), points))
                response[index] += coefficient * derivative.size(wavenumbers, self.duration)
        return response

    def residual(self, expr: Expr, faces: Sequence[Face] = ()) -> float:
        """The size by which to divide an equation, or a condition on some faces.

        For an evolution equation this lies halfway, in the logarithm, between its largest terms
        and the rate that would change the solution by its amplitude over the whole time span.
        """
        points = self._points(faces)
        # A wrong flux does its harm through the longest waves, however fine the data are.
        wavenumbers = 2 / self.problem.domain.sides if faces else self.wavenumbers
        terms = float(self._response(expr, points, wavenumbers) @ self.amplitudes)
        rates = float(self._response(expr, points, wavenumbers, rates_only=True) @ self.amplitudes)
        return math.sqrt(terms * (rates or terms)) or _rms(self._evaluate(expr, points)) or 1.0

    def emphasis(self, expr: Expr, faces: Sequence[Face] = ()) -> Expr:
        """The factor that keeps a residual's square integrable at any singularities, where its derivatives are not."""
        order, singular = max(leaf.derivative.order for leaf in expr.fields), self.problem.singularities
        if not singular or order < (1 if faces else 2):
            return algebra.ONE
        return nearness(singular, _REACH * self.problem.domain.shortest) ** (order / 2)

    def lightness(self, equation: Expr) -> Expr:
        """A factor that evens out the coefficient of an equation's rate, or a light material would hardly count."""
        if not self.problem.materials:
            return algebra.ONE
        rates = [algebra.partial(equation, leaf) for leaf in equation.fields if leaf.derivative.time]
        if len(rates) != 1 or rates[0].uses("field", "time", *algebra.ADJUSTABLE):
            return algebra.ONE
        sizes = evaluate_on(rates[0], self._inside).abs()
        return algebra.constant(_rms(sizes)) / rates[0] if sizes.max() > sizes.min() > 0 else algebra.ONE

    @cached_property
    def layers(self) -> Array:
        """The width along each axis in which the highest derivatives balance the others: that of a boundary layer."""
        problem, widths = self.problem, self.problem.domain.sides.copy()
        typical = [algebra.constant(value) for value in self.offsets + self.amplitudes]
        for equation, axis in itertools.product(problem.equations, range(problem.dim)):
            frozen = {leaf: typical[leaf.index] * (leaf.derivative == VALUE) for leaf in equation.fields}
            sizes = np.zeros((len(problem.states), 1 + problem.order))
            for leaf in (leaf for leaf in equation.fields if set(leaf.derivative.axes) <= {axis}):
                slope = algebra.substitute(algebra.partial(equation, leaf), frozen)
                sizes[leaf.index, leaf.derivative.order] += _rms(evaluate_on(slope, self._inside))
            for own in sizes:
                *lower, highest = np.flatnonzero(own) if own.any() else [0]
                widths[axis] = min([widths[axis], *((own[highest] / own[k]) ** (1 / (highest - k)) for k in lower)])
        return widths

    def stiffness(self, wavenumbers: Array) -> float:
        """How many times larger the equations' terms are than their time derivatives, for waves this short."""
        ratios = [1.0]
        for equation in self.problem.equations:
            terms, rates = (self._response(equation, self._inside, wavenumbers, only) for only in (False, True))
            ratios += [float(terms @ self.amplitudes / (rates @ self.amplitudes))] if rates.any() else []
        return max(ratios)

    @cached_property
    def units(self) -> Array:
        """The natural size of each unknown: its first guess, or else what would make its terms as large as the rest.

        For a function it is that of a change in its spline, which is a logarithm if there are bounds.
        """
        functions = self.problem.functions.values()
        sizes = [abs(unknown.guess) for unknown in self.problem.unknowns.values()]
        sizes += [1.0 if f.bounded else _rms(self._evaluate(f.guess, self._inside)) for f in functions]
        return np.array([size or self.balancing_size(index) for index, size in enumerate(sizes)])

    def balancing_size(self, index: int) -> float:
        """The value of an unknown at which its terms would be as large as the rest, or its range if that is less."""
        problem, leaf = self.problem, self.problem.leaves[index]
        places = [(equation, ()) for equation in problem.equations]
        places += [(algebra.field(state) - value, ()) for state, value in problem.initial.items()]
        conditions = places + self._on([*problem.boundary, *problem.integrals])
        partials = [(expr, algebra.partial(expr, leaf), faces) for expr, faces in conditions]
        ratios = [self.residual(e, f) / self.residual(s, f) for e, s, f in partials if s is not algebra.ZERO]
        rooms = [unknown.high - unknown.low for unknown in problem.unknowns.values()][index : index + 1]
        return float(np.nan_to_num(min([*ratios, *rooms], default=math.inf), posinf=1.0))

    @cached_property
    def ill_posed(self) -> bool:
        """Whether ever shorter waves grow ever faster, as under a negative diffusivity."""
        slow, fast = (self.growth_rates(factor * self.wavenumbers) for factor in (1e3, 1e4))
        return bool(_growth(fast) > 5 * max(slow.real.max(initial=0), 1 / self.duration))

    @cached_property
    def fastest_growth(self) -> float:
        """The rate of the most unstable wave, from some longer than the data's to some far shorter. 0 if none grows."""
        return _growth(self.growth_rates(np.geomspace(0.1, 100, 19)[:, None] * self.wavenumbers))

    def growth_rates(self, wavenumbers: Array) -> np.ndarray:
        """The rates λ of the waves exp(λt + iκ·x) that the linearised equations allow, for one κ or for each row.

        Each coefficient is replaced by its mean on the initial data. What does not vary in space is held fixed.
        """
        import scipy.linalg  # here, so that a saved solution loads without it

        problem, waves = self.problem, np.atleast_2d(wavenumbers)
        equations = list(filter(problem.is_distributed, problem.equations))
        symbols = np.zeros((len(waves), 2, len(equations), len(problem.states)), dtype=complex)
        if not (states := len(problem.states) - len(problem.lumped)) or problem.steady:
            return np.zeros(0, dtype=complex)
        for row, equation in enumerate(equations):
            residual = self.residual(equation)
            for leaf in equation.fields:
                index, derivative = leaf.index, leaf.derivative
                coefficient = float(
                    self._evaluate(algebra.partial(equation, leaf), self._inside).nan_to_num(0, 0, 0).mean()
                )
                sizes = (
                    np.array([derivative.size(wave, self.duration) for wave in waves])
                    * self.amplitudes[index]
                    / residual
                )
                symbols[:, derivative.time, row, index] += coefficient * 1j**derivative.order * sizes
        symbols = np.delete(symbols, problem.lumped, axis=3)
        rates = np.concatenate([scipy.linalg.eigvals(-symbol[0, -states:], symbol[1, -states:]) for symbol in symbols])
        return np.asarray(rates[np.isfinite(rates)] / self.duration)

    @cached_property
    def conservative(self) -> bool:
        """Whether short waves travel undamped, as in the wave, Schrödinger and transport equations."""
        equations = filter(self.problem.is_distributed, self.problem.equations)
        leaves = [[leaf.derivative for leaf in equation.fields] for equation in equations]
        if not all(any(d.time for d in row) for row in leaves) or all(d.spatial == VALUE for r in leaves for d in r):
            return False
        rates = self.growth_rates(1e4 * self.wavenumbers)
        return bool(len(rates) and rates.any() and (np.abs(rates.real) <= 1e-3 * np.abs(rates)).all())
