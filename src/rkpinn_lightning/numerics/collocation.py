"""Newton's method for ordinary differential equations, where one interval is a small square system.

It is solved as it stands, since the normal equations would square a condition number that stiffness makes huge. The
arrays are so small that NumPy takes a fifth of torch's time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..language import VALUE, Array, Expr, Field, algebra
from ..language.evaluation import evaluate_numbers
from ..schemes.scheme import Rule
from ..work import spend
from .gauss_newton import Minimum
from .interval import IntervalSolver
from .newton import LinearSolver, LineSearch, Step, newton
from .sensitivity import IntervalDerivative, Sources, Unknowns
from .system import Interval, Squares

Part = tuple[Expr, Rule, dict[Expr, Any]]
"""A part of a term, its rule in time, and the values of its leaves at that rule's times."""


@dataclass(frozen=True)
class CollocationPolicy:
    """The limits of the iteration. The values were chosen by trial on stiff chemical kinetics and on epidemics."""

    most_steps: int = 10  # a shorter interval is a better remedy than more,
    most_first_steps: int = 100  # unless some state has no initial value, and is found from a mere guess
    least_singular_value: float = 1e-14  # a weaker direction, once rows and columns are scaled, is left alone
    absolute_below: float = 1e-6  # of its usual size: a smaller state is judged by its absolute error


class Collocation(IntervalSolver):
    """The solver for a system with one basis function, at one point. Values `y` are (nodes, states)."""

    policy = CollocationPolicy()

    @cached_property
    def _slopes(self) -> list[dict[Field, Expr]]:
        operators = (form.term.parts[0][0] for form in self.system.forms)
        return [{leaf: algebra.partial(expr, leaf) for leaf in expr.fields} for expr in operators]

    def sizes(self, y: Array) -> Array:
        """What counts as a large change of each state, on an interval with these values.

        A small state, such as the first few cases of an epidemic, can grow and take its relative error along.
        """
        usual = self.system.sizes.numpy()
        least, most = self.policy.absolute_below * usual, np.maximum(usual, np.ptp(y, axis=0))
        return np.asarray(np.clip(np.abs(y).max(axis=0), least, most))

    def parts(self, y: Array, start: float, size: float) -> Iterator[list[Part]]:
        """The parts of each term, with its operator last."""
        system, known = self.system, dict[Rule, tuple[dict[Expr, Any], tuple[Array, Array]]]()
        y = y + system.base(system.blocks[0], start, size)[VALUE][0].numpy() if system.base else y
        inset = min(system.blocks[0].region.inset, size / 4)
        for form in system.forms:
            for expr, rule in form.term.parts:
                spend(calls=4 + len(expr.nodes) / 2)
                if rule not in known:
                    times = start + np.clip(size * rule.at, inset, size - inset)
                    known[rule] = {algebra.TIME: times}, (rule.basis[0] @ y, rule.basis[1] @ y / size)
                values, samples = known[rule]
                values |= {leaf: samples[leaf.derivative.time][:, leaf.index] for leaf in expr.fields}
            yield [(expr, rule, known[rule][0]) for expr, rule in form.term.parts[::-1]]

    def jacobian(self, terms: list[list[Part]], size: float) -> Array:
        """The Jacobian (rows, nodes · states) of some terms' residuals. An infinite slope is taken as 0."""
        blocks = []
        for (*_, (_, rule, values)), slopes in zip(terms, self._slopes, strict=True):
            spend(calls=sum(3 + len(slope.nodes) / 4 for slope in slopes.values()))
            blocks.append(block := np.zeros((len(rule.project), rule.basis[0].shape[1], len(self.system.sizes))))
            for leaf, slope in slopes.items():
                order = leaf.derivative.time
                weighted = rule.project * evaluate_numbers(slope, values)
                block[:, :, leaf.index] += weighted @ rule.basis[order] / size**order
        rows = np.concatenate(blocks)
        return np.nan_to_num(rows.reshape(len(rows), -1), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def squares(self, c: Tensor, start: float, size: float) -> Squares:
        pairs = zip(self.system.forms, map(_residual, self.parts(c.numpy()[0], start, size)), strict=True)
        return {form: torch.from_numpy(form.term.weight * size * (r @ r)[None]) for form, r in pairs}

    @np.errstate(all="ignore")
    def minimise(self, c: Tensor, interval: Interval, tolerance: float) -> Minimum:
        solver = _DenseSolver(self, interval, tolerance)
        most = self.policy.most_first_steps if interval.directions[:, 0].any() else self.policy.most_steps
        y, step = newton(c.numpy()[0], solver, lambda y, change, _: y + change, LineSearch(), most)
        c = torch.from_numpy((y + step.change if step.final else y)[None])
        return Minimum(c, self.squares(c, interval.start, interval.size), solver.converged)

    @np.errstate(all="ignore")
    def derivative(self, c: Tensor, interval: Interval, unknowns: Unknowns, columns: int) -> IntervalDerivative:
        terms = list(self.parts(c.numpy()[0], interval.start, interval.size))
        jacobian, moves = self.jacobian(terms, interval.size), interval.directions.flatten(1).numpy()
        inverse = moves.T @ _solve(jacobian @ moves.T, np.eye(len(jacobian)))
        sources = ((form, Sources(form, form.block, c, interval, unknowns)) for form in self.system.forms)
        every = slice(0, unknowns.count)
        by_unknowns = np.vstack([form.rule.project @ own.columns(every)[..., 0, 0].numpy().T for form, own in sources])
        by_held = np.eye(len(inverse)) - inverse @ jacobian
        return _DenseDerivative(torch.tensor(by_held), torch.tensor(-inverse @ by_unknowns))


def _residual(parts: list[Part]) -> Array:
    """The Legendre coefficients (modes,) of a term's residual."""
    projected = (rule.project @ (evaluate_numbers(expr, values) + 0 * rule.at) for expr, rule, values in parts)
    return np.asarray(sum(projected))


class _DenseSolver(LinearSolver[Array, Array]):
    """Full Newton steps. One is the last if the next, at the same rate of contraction, would be within `tolerance`."""

    def __init__(self, collocation: Collocation, interval: Interval, tolerance: float) -> None:
        self._collocation, self._interval, self._tolerance = collocation, interval, tolerance
        self._moves, self._length, self.converged = interval.directions.flatten(1).numpy(), math.inf, False

    def solve(self, at: Array, damping: float) -> Step[Array]:
        collocation, (start, size, _) = self._collocation, self._interval
        residual = np.concatenate(list(map(_residual, terms := list(collocation.parts(at, start, size)))))
        matrix = collocation.jacobian(terms, size) @ self._moves.T
        if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
            return Step(np.zeros_like(at), final=True)
        change, before = (_solve(matrix, -residual[:, None])[:, 0] @ self._moves).reshape(at.shape), self._length
        exact = collocation.system.linear
        self._length = 0.0 if exact else float(np.abs(change / collocation.sizes(at + change)).max())
        contraction = min(1.0, self._length / before) if before < math.inf else 1.0
        self.converged = self._length * contraction <= self._tolerance
        return Step(change, self.converged)


@dataclass
class _DenseDerivative(IntervalDerivative):
    """δc = `by_held` h + `by_unknowns` δθ."""

    by_held: Tensor
    by_unknowns: Tensor

    def tangent(self, held: Tensor) -> Tensor:
        return held @ self.by_held.T + self.by_unknowns.T

    def adjoint(self, load: Tensor) -> Tensor:
        return load @ self.by_held


def _solve(matrix: Array, rights: Array) -> Array:
    """The solution, after scaling each row and column to a largest entry of 1; by least squares if it is not unique."""
    spend(calls=25, products=len(matrix) ** 3)
    rows = 1 / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-150)
    columns = 1 / np.maximum(np.abs(rows * matrix).max(axis=0), 1e-150)
    scaled = rows * matrix * columns
    try:
        return np.asarray(columns[:, None] * np.linalg.solve(scaled, rows * rights))
    except np.linalg.LinAlgError:
        least = Collocation.policy.least_singular_value
        return np.asarray(columns[:, None] * np.linalg.lstsq(scaled, rows * rights, least)[0])
