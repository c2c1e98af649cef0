"""Minimising some terms of the loss over the coefficients of frozen features."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...loss import Term
from ...problem import algebra
from ...problem.algebra import VALUE
from ...spaces.splines import Features, Modes, Splines
from ...spaces.trial import Values
from .assembly import Block
from .linear import Factor, Jacobian, Pattern, band_bytes, slopes

_BOUNDARY_STRENGTH = {Splines: 1e3, Modes: 3.0}
"""How much more firmly a boundary condition holds the features that it touches than the equations do.

Splines can meet a condition almost exactly. A sparse set of modes cannot, and would be pinned to zero.
"""

Base = Callable[[Block, float, float], Values]
"""A fixed function, as its values at a block's points and at the nodes of the interval with a start and width."""

_FIRM_STRENGTH = 1e2
_DAMPING = 1e-14
_CACHE_BYTES = 2**30
_MAX_ITERATIONS = 40


class Anchor(NamedTuple):
    """Where the loss was linearised. A factor is a pure function of this, so it need not be saved."""

    start: float
    c: Tensor
    damping: float


class Linearisation(NamedTuple):
    """A factor of JᵀJ, and the weight that it gives each term."""

    factor: Factor
    balance: dict[Term, float]


class Minimum(NamedTuple):
    """Coefficients (features, nodes, states), the squared residual of each term at each point, and success."""

    c: Tensor
    squares: dict[Term, Tensor]
    converged: bool


class LeastSquares:
    """The terms of some blocks, the first of which fills the domain, on one interval at a time.

    `sizes` (states,) says what counts as a large change of each state, and is infinite for one that
    is not judged. `factors` multiplies the balancing weight of some terms. The features are added to
    the `base` function, if there is one. `firm` equations are held as conditions are.
    """

    def __init__(
        self,
        features: Features,
        blocks: Sequence[Block],
        sizes: Tensor,
        factors: dict[str, float],
        base: Base | None = None,
        firm: Collection[Term] = (),
    ) -> None:
        self.features, self.blocks, self.sizes, self.factors = features, blocks, sizes, factors
        self.base, self.firm = base, firm
        self.terms = [(block, term) for block in blocks for term in block.region.terms]
        self.pattern = Pattern(blocks, features.count)
        exprs = [expr for _, term in self.terms for expr, _ in term.parts]
        coefficients = [slope for expr in exprs for pairs in slopes(expr).values() for _, slope in pairs]
        self.linear = all(map(algebra.is_linear, exprs))
        self.steady = self.linear and not any(slope.uses("time") for slope in coefficients)
        self.anchors: dict[float, Anchor] = {}
        self._cache: dict[float, Linearisation] = {}
        # A feature with little of its support in the domain is nearly dependent on the others.
        inner = blocks[0]
        phi, weights = inner.design[VALUE], inner.points.weights.view(len(inner.index), -1, 1)
        seen = inner.by_feature((weights * phi.square()).sum(dim=1), features.count)
        reach = inner.by_feature(weights.sum(dim=1).expand_as(inner.index), features.count)
        self._exposure = (seen / reach).nan_to_num(1.0).clamp(1e-30, 1e-4) / 1e-4

    def norms(self, c: Tensor) -> Tensor:
        """The root mean square, relative to `sizes`, of each function in `c` (features, functions, states)."""
        return self.norms_at_points(self.blocks[0].values(c, [VALUE])[VALUE])

    def norms_at_points(self, values: Tensor) -> Tensor:
        """The same for `values` (points, functions, states) on the first block."""
        weights = self.blocks[0].points.weights
        return ((torch.einsum("p,pns->ns", weights, values.square()) / weights.sum()).sqrt() / self.sizes).amax(dim=1)

    def values(self, block: Block, c: Tensor, start: float, width: float) -> Values:
        """The trial function at a block's points and an interval's nodes."""
        values = block.values(c)
        if self.base is None:
            return values
        base = self.base(block, start, width)
        return {derivative: value + base[derivative] for derivative, value in values.items()}

    def squares(self, c: Tensor, start: float, width: float) -> dict[Term, Tensor]:
        """The loss's own residuals, squared and summed at each point."""
        squares = {}
        for block in self.blocks:
            sample, values = block.during(start, width), self.values(block, c, start, width)
            for term in block.region.terms:
                squares[term] = block.region.residual(term, sample, values).square().sum(dim=(1, 2))
        return squares

    def _linearise(self, width: float, directions: Tensor) -> Linearisation:
        if width in self._cache:
            return self._cache[width]
        needed = band_bytes(self.features, len(directions))
        while self._cache and needed + sum(old.factor.bytes for old in self._cache.values()) > _CACHE_BYTES:
            del self._cache[next(iter(self._cache))]
        start, c, damping = self.anchors[width]
        values = {block: self.values(block, c, start, width) for block in self.blocks}
        jacobians = {t: Jacobian.of(b, t, b.during(start, width), values[b], directions) for b, t in self.terms}
        balance = self._balance(jacobians)
        while True:
            band = self.pattern.band([(jacobians[term], weight) for term, weight in balance.items()])
            try:
                factor = Factor(band, (damping / self._exposure).repeat_interleave(len(directions)))
                break
            except np.linalg.LinAlgError:
                if (damping := damping * 100) > 1e6:
                    raise
        self._cache[width] = Linearisation(factor, balance)
        return self._cache[width]

    def _balance(self, jacobians: dict[Term, Jacobian]) -> dict[Term, float]:
        """Weigh each condition against the evolution equations, on the features that it touches.

        The equations stiffen as cells and steps shrink, so no fixed weight would serve all levels.
        """
        leading = [t for b, t in self.terms if b is self.blocks[0] and any(k[1] for k in slopes(t.parts[0][0]))]
        leading = [term for term in leading if term not in self.firm]
        balance = dict.fromkeys(jacobians, 1.0)
        if leading:
            diagonals = {term: jacobian.diagonal(self.features.count) for term, jacobian in jacobians.items()}
            equations = torch.stack([diagonals[term] for term in leading]).sum(dim=0)
            for block, term in self.terms:
                own = diagonals[term]
                if term not in leading and own.any():
                    inside = _FIRM_STRENGTH if term in self.firm else 1.0
                    strength = _BOUNDARY_STRENGTH[type(self.features)] if block.region.faces else inside
                    ratio = float(equations[own > 1e-3 * own.max()].sum() / own.sum())
                    balance[term] = strength * ratio * self.factors.get(term.name, 1.0)
        return balance

    def forget(self) -> None:
        """Drop every factor."""
        self.anchors, self._cache = {}, {}

    def _anchor(self, start: float, width: float, c: Tensor, damping: float = _DAMPING) -> None:
        self.anchors[width] = Anchor(start, c, damping)
        self._cache.pop(width, None)

    def minimise(self, c: Tensor, directions: Tensor, start: float, width: float, tolerance: float) -> Minimum:
        """Gauss–Newton from `c`, moving along `directions` (directions, nodes, states) only.

        The factor from an earlier interval of this width is used for as long as it serves, with
        L-BFGS updates to make up for its age. Where a fresh one fails too, it is damped, as in
        Levenberg and Marquardt's method.
        """
        if width not in self.anchors:
            self._anchor(start, width, c)
        basis = directions.flatten(1)
        # A factorisation costs about this many iterations.
        patience = 2 + self.features.bandwidth * len(directions) // 100

        def objective(c: Tensor) -> tuple[float, Tensor, dict[Term, Tensor]]:
            with torch.enable_grad():
                squares = self.squares(c := c.detach().requires_grad_(), start, width)
                half = torch.stack([balance[term] * square.sum() for term, square in squares.items()]).sum() / 2
                (gradient,) = torch.autograd.grad(half, c)
            return half.item(), gradient.flatten(1) @ basis.T, {t: s.detach() for t, s in squares.items()}

        factor, history, previous = None, [], math.inf  # type: ignore[var-annotated]
        for _ in range(_MAX_ITERATIONS):
            if factor is None:
                factor, balance = self._linearise(width, directions)
                (value, gradient, squares), history = objective(c), []
            step = -_quasi_newton(factor, history, gradient)
            change = (step @ basis).view_as(c)
            size = float(self.norms(change).max())
            # Where the features leave a residual, there is no point in polishing far below it.
            done = size <= tolerance * (100 if -float((step * gradient).sum()) < 1e-2 * value else 1)
            if done or not math.isfinite(size):
                return Minimum(c + change, squares, done)
            for length in (1.0, 0.3, 0.05):
                trial = objective(c + length * change)
                if improved := trial[0] <= value * (1 + 1e-9):
                    if (curvature := float((step * (trial[1] - gradient)).sum()) * length) > 0:
                        history.append((length * step, trial[1] - gradient, curvature))
                    c, (value, gradient, squares) = c + length * change, trial
                    break
            if self.steady and (not improved or len(history) > 12):  # round-off is all that is left
                return Minimum(c, squares, True)
            if not self.steady and (not improved or (len(history) >= patience and size > 0.2 * previous)):
                anchor = self.anchors[width]
                stuck = anchor.c is c and anchor.start == start
                if stuck and (anchor.damping > 1e-4 or self.linear):
                    break
                self._anchor(start, width, c, anchor.damping * 1e4 if stuck else _DAMPING)
                factor = None
            previous = size
        return Minimum(c, squares, size <= 300 * tolerance)


def _quasi_newton(factor: Factor, history: list[tuple[Tensor, Tensor, float]], gradient: Tensor) -> Tensor:
    """The two-loop recursion of L-BFGS, starting from the factor."""
    shares = []
    for step, change, curvature in reversed(history):
        shares.append((step * gradient).sum() / curvature)
        gradient = gradient - shares[-1] * change
    direction = factor.solve(gradient)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction = direction + (share - (change * direction).sum() / curvature) * step
    return direction
