"""A problem's conditions, linearised about its initial data: how large they are, and how they respond to each state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..geometry.interface import Geometry
from ..geometry.shapes import Face
from ..language import algebra
from ..language.algebra import Expr
from ..language.evaluation import evaluate_on
from ..language.variables import Array, Points
from .parts import Part
from .problem import Problem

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


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A problem with each state frozen at its initial value or guess, or at its entry in `offsets` if it has neither.

    Expressions are sampled at the points `inside` the `domain`, or on its faces, and at some `times`.
    """

    problem: Problem
    offsets: Array
    domain: Geometry
    inside: Points
    times: Array

    @classmethod
    def of(cls, problem: Problem, offsets: Array) -> Linearisation:
        """A problem's linearisation on the usual samples."""
        domain, times = problem.domain.untrimmed, np.linspace(0.002, 1, 1 if problem.steady else 257)
        return cls(
            problem, offsets, domain, domain.interior(domain.distinct(2048), [1]), problem.variables.times(times)
        )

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

    def response(self, expr: Expr, faces: Sequence[Face], wavenumbers: Array, rates_only: bool = False) -> Array:
        """How much `expr` changes for a wave of unit height in each state, or how much its time derivatives do."""
        response, points = np.zeros(len(self.problem.states)), self.points(faces)
        for leaf in expr.fields:
            if leaf.derivative.time or not rates_only:
                coefficient = rms(self.evaluate(algebra.partial(expr, leaf), points))
                response[leaf.index] += coefficient * leaf.derivative.size(wavenumbers, self.problem.duration)
        return response
