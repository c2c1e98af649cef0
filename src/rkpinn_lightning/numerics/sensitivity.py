"""How one interval's solution moves with the unknowns θ, and with the values that it starts from.

The minimum c obeys Jᵀr = 0, where r is the weighted residual. Write δc = h + Mᵀy, where h carries on the change at the
end of the interval before, and the rows of M are the free directions. With P = Mᵀ(M JᵀJ Mᵀ)⁻¹M and R = ∂r/∂θ,

    the tangent is   δc = h - P Jᵀ(J h + R δθ),
    the adjoint is   ρ = J P λ,   ∂φ/∂h = λ - Jᵀρ,   for any φ with ∂φ/∂c = λ.

As in Gauss–Newton, terms in r times a second derivative are left out. They vanish as the basis is refined.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..language import algebra
from ..language.algebra import Expr, Spline, Unknown
from ..language.evaluation import evaluate
from ..problem import Problem
from ..work import check_work, spend
from .blocks import Block
from .forms import Form, Jacobian, normal_product
from .system import Interval, Weights

_NUMBERS = 2**21  # values at the points, or gathered coefficients, at a time
_STAND_IN = algebra.unknown(-1, 0.0)


def chunks(count: int, each: int) -> list[slice]:
    """Runs of so many items, of `each` so many numbers, that are small enough to work on at once."""
    size = max(1, _NUMBERS // each)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


class Dependence(NamedTuple):
    """The `slope` of some values by a constant, or by a `spline` at some `places`. Its unknowns start at `first`."""

    first: int
    slope: Tensor
    spline: Spline | None = None
    places: Sequence[Tensor] = ()

    def add_columns(self, total: Tensor, columns: slice) -> None:
        """Add the derivatives by some of the unknowns to a `total` (columns, *shape)."""
        wanted = range(columns.start - self.first, columns.stop - self.first)
        if self.spline:
            places = [place.expand(total.shape[1:]) if not place.dim() else place for place in self.places]
            spend(calls=60 * 4 ** len(places), numbers=2 * total.numel())
            total += self.spline.basis.design(places, self.spline.taken, wanted) * self.slope
        elif 0 in wanted:
            total[-wanted.start] += self.slope


class Unknowns:
    """A problem's unknown constants, and then the coefficients of its unknown functions: `count` in all."""

    def __init__(self, problem: Problem) -> None:
        self.count = len(problem.values)
        self._firsts = [at if isinstance(at, int) else at.start for at in problem.places]
        self.has_functions, self._slopes = bool(problem.functions), cache(self._differentiate)

    @staticmethod
    def _differentiate(expr: Expr) -> list[tuple[Unknown | Spline, Expr]]:
        constants = [node for node in expr.find(Unknown) if isinstance(node.value, float)]
        found: list[tuple[Unknown | Spline, Expr]] = [(node, algebra.partial(expr, node)) for node in constants]
        for node in expr.find(Spline):
            slope = algebra.partial(algebra.substitute(expr, {node: _STAND_IN}), _STAND_IN)
            found.append((node, algebra.substitute(slope, {_STAND_IN: node})))
        return found

    def dependences(self, expr: Expr, value: Callable[[Expr], Tensor]) -> list[Dependence]:
        """How an expression depends on each unknown in it, given what finds the `value` of any expression.

        A constant's slope may be NaN, as that of sqrt(k*t) is at t = 0. Its derivatives then are too.
        """
        found = []
        for node, derivative in self._slopes(expr):
            slope = value(derivative)
            spend(calls=8 + len(derivative.nodes), numbers=3 * len(derivative.nodes) * slope.numel())
            if isinstance(node, Spline):
                places = list(map(value, node.args[:-1]))
                found.append(Dependence(self._firsts[node.coefficients.index], slope.nan_to_num(0, 0, 0), node, places))
            else:
                found.append(Dependence(self._firsts[node.index], slope))
        return found


class IntervalDerivative(ABC):
    """The linear map from h and δθ to δc, and its transpose in h. Arguments and results are on the CPU."""

    @abstractmethod
    def tangent(self, held: Tensor) -> Tensor:
        """δc for a unit change of each unknown, given its h. Both are (basis functions, unknowns, nodes · states)."""

    @abstractmethod
    def adjoint(self, load: Tensor) -> Tensor:
        """∂φ/∂h, given the `load` λ (basis functions, nodes · states)."""


class Sources:
    """R for a form on one of its slabs, at coefficients `c`. It is false if the form holds no unknown."""

    def __init__(self, form: Form, slab: Block, c: Tensor, interval: Interval, unknowns: Unknowns) -> None:
        self._c, self.shape, self._parts = c, (len(form.rule.at), *slab.shape), []
        for expr, leaf, times, to_samples in form.parts(slab, c.flatten(1), interval.start, interval.size):
            if dependences := unknowns.dependences(expr, partial(evaluate, leaf=leaf)):
                self._parts.append((dependences, times, to_samples))

    def __bool__(self) -> bool:
        return bool(self._parts)

    def columns(self, some: slice) -> Tensor:
        """The derivatives (columns, samples, *shape) of the form's residual by some of the unknowns."""
        check_work()
        total = self._c.new_zeros(some.stop - some.start, *self.shape)
        for dependences, times, to_samples in self._parts:
            part = total if to_samples is None else total.new_zeros(len(total), times, *self.shape[1:])
            for dependence in dependences:
                dependence.add_columns(part, some)
            if to_samples is not None:
                total += torch.einsum("st,kt...->ks...", to_samples, part)
        return total


@dataclass
class LeastSquaresDerivative(IntervalDerivative):
    """The derivative of a minimum `c`. `solve` applies (M JᵀJ Mᵀ)⁻¹ to (basis functions, columns, directions)."""

    c: Tensor
    interval: Interval
    unknowns: Unknowns
    jacobians: list[Jacobian]
    weights: Weights
    solve: Callable[[Tensor], Tensor]

    def _projected(self, gradients: Tensor) -> Tensor:
        """P times some columns (basis functions, columns, nodes · states)."""
        moves = self.interval.directions.flatten(1)
        return self.solve(gradients @ moves.T) @ moves

    def tangent(self, held: Tensor) -> Tensor:
        held, moved = held.to(self.c.device), bool(held.any())
        gradients = torch.zeros_like(held)
        for jacobian in self.jacobians:
            for slab, slopes in zip(jacobian.form.block.slabs, jacobian.slopes, strict=True):
                sources = Sources(jacobian.form, slab, self.c, self.interval, self.unknowns)
                each = max(math.prod(sources.shape), len(slab.index) * held.shape[2])
                for some in chunks(self.unknowns.count, each) if sources or moved else ():
                    residuals = sources.columns(some)
                    if moved:
                        residuals += jacobian.pushed(slab, slopes, held[:, some])
                    pulled = jacobian.pulled(slab, slopes, jacobian.projected(slab, residuals))
                    gradients[:, some].index_add_(0, slab.index, pulled, alpha=self.weights[jacobian.form.term])
        return (held - self._projected(gradients)).cpu()

    def adjoint(self, load: Tensor) -> Tensor:
        moves = self.interval.directions.flatten(1)
        multiplier, whole = self._projected(load.to(moves.device)[:, None])[:, 0], torch.eye(moves.shape[1]).to(moves)
        weighted = [jacobian.along(whole, self.weights[jacobian.form.term]) for jacobian in self.jacobians]
        return load - normal_product(weighted, multiplier).cpu()
