"""The natural sizes of a problem's fields and residuals, found from its own data.

Every rule here is unchanged by a change of units, or by an offset of a field or a coordinate. So
the same problem in millimetres or metres, kelvin or Celsius, gives the same scaled loss.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry import Face
from ..language import VALUE, Array, Expr, algebra
from ..language.evaluation import evaluate_on
from .problem import Problem
from .roughness.singularities import nearness
from .sizing import POLICY, Linearisation, conditions_of, coupled_amplitudes, measure, rms
from .symbol import Symbol, eigenvalues


def _growth(rates: np.ndarray) -> float:
    """The largest real part of some rates, unless it is only the round-off of a frequency."""
    return float(rates.real[rates.real > 1e-3 * np.abs(rates)].max(initial=0))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scales(Linearisation):
    """A problem's natural sizes: each state varies by about `amplitudes` around `offsets`, with `wavenumbers` by axis.

    Narrow data count by their integrals, unless they are to be sampled `evenly` like any others.
    """

    amplitudes: Array
    wavenumbers: Array

    def __init__(self, problem: Problem, evenly: bool = False, as_released: bool = False) -> None:
        about, amplitudes, wavenumbers = measure(problem, evenly, as_released)
        vars(self).update(vars(about), amplitudes=amplitudes, wavenumbers=wavenumbers)

    def _with(self, **changes: Any) -> "Scales":
        """A copy with other fields. It keeps any cached property, such as `conservative`, that has been worked out."""
        other = object.__new__(Scales)
        vars(other).update(vars(self), **changes)
        return other

    @property
    def duration(self) -> float:
        """The unit of time."""
        return self.problem.duration

    def with_amplitudes(self, amplitudes: Array) -> "Scales":
        """These scales, for states that have been seen to vary by other amounts."""
        return self._with(amplitudes=amplitudes)

    def covering(self, members: Sequence["Scales"]) -> "Scales":
        """Scales for a whole family: the mean offsets and wavenumbers of some `members`, and their pooled spread."""
        offsets, amplitudes = (np.array([getattr(m, name) for m in members]) for name in ("offsets", "amplitudes"))
        pooled = np.sqrt((amplitudes**2 + (offsets - offsets.mean(axis=0)) ** 2).mean(axis=0))
        wavenumbers = np.mean([member.wavenumbers for member in members], axis=0)
        return self._with(offsets=offsets.mean(axis=0), amplitudes=pooled, wavenumbers=wavenumbers)

    def for_form(self, problem: Problem) -> "Scales":
        """These scales for another form of the problem, which may have more states."""
        if problem is self.problem:
            return self
        more = (0, len(problem.states) - len(self.offsets))
        form = self._with(problem=problem, offsets=np.pad(self.offsets, more))
        return form.with_amplitudes(coupled_amplitudes(form, np.pad(self.amplitudes, more), self.wavenumbers))

    def residual(self, expr: Expr, faces: Sequence[Face] = ()) -> float:
        """The size by which to divide an equation, or a condition on some faces.

        For an evolution equation this lies halfway, in the logarithm, between its largest terms
        and the rate that would change the solution by its amplitude over the whole time span.
        """
        # A wrong flux does its harm through the longest waves, however fine the data are.
        wavenumbers = 2 / self.problem.domain.sides if faces else self.wavenumbers
        terms = float(self.response(expr, faces, wavenumbers) @ self.amplitudes)
        rates = float(self.response(expr, faces, wavenumbers, rates_only=True) @ self.amplitudes)
        return math.sqrt(terms * (rates or terms)) or rms(self.evaluate(expr, self.points(faces))) or 1.0

    def singularity_weight(self, expr: Expr, faces: Sequence[Face] = ()) -> Expr:
        """The weight r^(order/2), at a distance r from a singularity, that makes a residual square-integrable."""
        order, singular = max(leaf.derivative.order for leaf in expr.fields), self.problem.singularities
        if not singular or order < (1 if faces else 2):
            return algebra.ONE
        return nearness(singular, POLICY.singular_reach * self.problem.domain.shortest) ** (order / 2)

    def capacity_weight(self, equation: Expr) -> Expr:
        """The weight rms(c)/c for an equation c·u_t = ..., without which a material of small c would hardly count."""
        if not self.problem.materials:
            return algebra.ONE
        rates = [algebra.partial(equation, leaf) for leaf in equation.fields if leaf.derivative.time]
        if len(rates) != 1 or rates[0].uses("field", "time", *algebra.ADJUSTABLE):
            return algebra.ONE
        sizes = evaluate_on(rates[0], self.inside).abs()
        return algebra.constant(rms(sizes)) / rates[0] if sizes.max() > sizes.min() > 0 else algebra.ONE

    @cached_property
    def layers(self) -> Array:
        """The width along each axis in which the highest derivatives balance the others: that of a boundary layer."""
        problem, widths = self.problem, self.problem.domain.sides.copy()
        typical = {algebra.field(k): algebra.constant(value) for k, value in enumerate(self.offsets + self.amplitudes)}
        for equation, axis in itertools.product(problem.equations, range(problem.dim)):
            frozen = {leaf: typical.get(leaf, algebra.ZERO) for leaf in equation.fields}
            sizes = np.zeros((len(problem.states), 1 + problem.order))
            for leaf in (leaf for leaf in equation.fields if set(leaf.derivative.axes) <= {axis}):
                slope = algebra.substitute(algebra.partial(equation, leaf), frozen)
                sizes[leaf.index, leaf.derivative.order] += rms(evaluate_on(slope, self.inside))
            for own in sizes:
                *lower, highest = np.flatnonzero(own) if own.any() else [0]
                widths[axis] = min([widths[axis], *((own[highest] / own[k]) ** (1 / (highest - k)) for k in lower)])
        return widths

    def stiffness(self, wavenumbers: Array) -> float:
        """How many times larger the equations' terms are than their time derivatives, for waves this short."""
        ratios = [1.0]
        for equation in self.problem.equations:
            terms, rates = (self.response(equation, (), wavenumbers, only) for only in (False, True))
            ratios += [float(terms @ self.amplitudes / (rates @ self.amplitudes))] if rates.any() else []
        return max(ratios)

    @cached_property
    def units(self) -> Array:
        """The natural size of each unknown: its first guess, or else what would make its terms as large as the rest.

        For a function it is the size of a change in its spline, which is a logarithm if there are bounds.
        """
        functions = self.problem.functions.values()
        sizes = [abs(unknown.guess) for unknown in self.problem.unknowns.values()]
        sizes += [1.0 if f.bounded else rms(self.evaluate(f.guess, self.inside)) for f in functions]
        return np.array([size or self.balancing_size(index) for index, size in enumerate(sizes)])

    def balancing_size(self, index: int) -> float:
        """The value of an unknown at which its terms would be as large as the rest, or its range if that is less."""
        problem, leaf = self.problem, self.problem.leaves[index]
        misfits = [algebra.field(state) - value for state, value in problem.initial.items()]
        conditions = conditions_of(problem.equations + misfits, problem.boundary + problem.integrals)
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
    def time_scale(self) -> float:
        """The shortest time in which the data change, or in which the equations change waves as long as theirs."""
        fastest = np.abs(self.growth_rates(self.wavenumbers)).max(initial=1 / self.duration)
        return float(min(1 / fastest, self.problem.features.time.finest * self.duration))

    @cached_property
    def fastest_growth(self) -> float:
        """The rate of the most unstable wave, from some longer than the data's to some far shorter. 0 if none grows."""
        return _growth(self.growth_rates(np.geomspace(0.1, 100, 19)[:, None] * self.wavenumbers))

    def growth_rates(self, wavenumbers: Array) -> np.ndarray:
        """The rates λ of the waves exp(λt + iκ·x) that the linearised equations allow, for one κ or for each row.

        Each coefficient is replaced by its mean on the initial data. What does not vary in space is held fixed.
        """
        if self.problem.steady:
            return np.zeros(0, dtype=complex)

        def means(exprs: list[Expr]) -> Array:
            return np.array([float(self.evaluate(expr, self.inside).nan_to_num(0, 0, 0).mean()) for expr in exprs])

        symbol = Symbol(self.problem, self.amplitudes, means)
        matrices = [symbol.of_fields(symbol.slopes, 1j * wave) for wave in np.atleast_2d(wavenumbers)]
        return eigenvalues(np.array(matrices)).ravel()

    @cached_property
    def conservative(self) -> bool:
        """Whether short waves travel undamped, as in the wave, Schrödinger and transport equations."""
        equations = filter(self.problem.is_distributed, self.problem.equations)
        leaves = [[leaf.derivative for leaf in equation.fields] for equation in equations]
        if not all(any(d.time for d in row) for row in leaves) or all(d.spatial == VALUE for r in leaves for d in r):
            return False
        rates = self.growth_rates(1e4 * self.wavenumbers)
        return bool(len(rates) and rates.any() and (np.abs(rates.real) <= 1e-3 * np.abs(rates)).all())
