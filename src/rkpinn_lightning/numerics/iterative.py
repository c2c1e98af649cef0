"""The matrix-free linear solver: conjugate gradients on JᵀJ, preconditioned by fast diagonalisation."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.domain import Domain
from ..loss import INTERIOR, Loss
from ..spaces.basis import Basis, ProductBasis
from ..work import check_time
from .blocks import has_lattice, make_lines
from .forms import Jacobian, slopes
from .preconditioner import Axes, FastDiagonalisation, Mean
from .system import Linearisation, System, Weights

MAX_LATTICE_BYTES = 3.2 * 2**30  # so that a run fits in 4 GB
_VECTORS, _COPIES = 30, 3  # as measured: arrays of the unknowns in an iteration, and of the last level's solution
_LEFT = 0.01  # the iteration goes on while it could still take this share off the loss
_ROUND_OFF = 1e-26  # of the loss at the start


def can_iterate(domain: Domain, basis: Basis, factors: Iterable[float], lumped: Collection[int]) -> bool:
    """Whether this solver can serve. A term of no weight, among the user's `factors`, can leave JᵀJ singular."""
    return has_lattice(domain, basis) and all(factors) and not lumped


def lattice_bytes(loss: Loss, basis: Basis, directions: int, intervals: int) -> float:
    """About the memory of a pass, with so many unknowns for each basis function, after one of so many `intervals`."""
    assert isinstance(basis, ProductBasis)
    points = math.prod(line.x.size for line in make_lines(loss.problem.domain, loss.regions[INTERIOR], basis))
    parts = [term.parts[0] for term in loss.regions[INTERIOR].terms]
    found = [(slope, len(rule.at)) for expr, rule in parts for slope in slopes(expr)[1].values()]
    varying = sum(samples for slope, samples in found if slope.uses("field", "coordinate"))
    solution = intervals * len(loss.scheme.nodes) * len(loss.problem.states)
    return 8.0 * (basis.count * (_VECTORS * directions + 2 * directions**2 + _COPIES * solution) + 2 * points * varying)


class Solved(NamedTuple):
    """A `step` (basis functions, directions), the `iterations` that it took, and whether it is `accurate`."""

    step: Tensor
    iterations: int
    accurate: bool


class ConjugateGradients:
    """Finds the Gauss–Newton step of a system on lattices, for changes along `directions` (directions, nodes, states).

    The modes, and the `weights` of the terms, are those of the `jacobians` that it is made with.
    """

    def __init__(self, system: System, axes: Axes, jacobians: Sequence[Jacobian], directions: Tensor) -> None:
        self.system, self.moves = system, directions.flatten(1)
        means = [Mean.of(jacobian.along(self.moves)) for jacobian in jacobians]
        self.weights: Weights = system.weights(zip((j.form for j in jacobians), map(axes.diagonal, means), strict=True))
        means = [m._replace(time=m.time * self.weights[j.form.term]) for m, j in zip(means, jacobians, strict=True)]
        self.preconditioner = FastDiagonalisation(axes, means, directions)
        # Terms with constant coefficients are their own means, so they can be applied without leaving the modes.
        kinds = self.preconditioner.shared
        exact = (not j.form.varying and m.block.shares_rule(axes.inner) for m, j in zip(means, jacobians, strict=True))
        self._in_modes = [bool(kinds) and each for each in exact]
        self._operator = kinds and axes.operator(list(itertools.compress(means, self._in_modes)), kinds)
        self._to_norms = (directions / system.sizes).flatten(1) / math.sqrt(axes.inner.domain.volume)

    @property
    def bytes(self) -> int:
        """The memory that it holds on to."""
        return self.preconditioner.inverses.nbytes + (self._operator.bytes if self._operator else 0)

    def _weighted(self, jacobians: Sequence[Jacobian]) -> list[Jacobian]:
        return [jacobian.along(self.moves, self.weights[jacobian.form.term]) for jacobian in jacobians]

    def refresh(self, jacobians: Sequence[Jacobian]) -> None:
        """Bring the preconditioner's mean coefficients up to date."""
        self.preconditioner.refresh(list(map(Mean.of, self._weighted(jacobians))))

    def _normal(self, jacobians: Sequence[Jacobian], x: Tensor) -> Tensor:
        """JᵀJ x in the modes. The `jacobians` are those that must be applied at the points."""
        parts = [self._operator(x)] if self._operator else []
        if jacobians:
            image = torch.zeros_like(change := self.preconditioner.synthesise(x))
            for jacobian in jacobians:
                jacobian.add_normal(change, image)
            parts.append(self.preconditioner.analyse(image))
        return reduce(Tensor.add_, parts)

    def _norm(self, x: Tensor) -> float:
        """`System.norms` at its largest, for coefficients (directions, modes) of the orthonormal modes."""
        return math.sqrt(max(0.0, float((x @ x.T @ self._to_norms * self._to_norms).sum(dim=0).max())))

    def solve(self, at: Linearisation, tolerance: float, share: float, most: int) -> Solved:
        """Iterate, at `most` so often, until the step's error is within `tolerance` or a `share` of the step itself.

        The error is judged by the preconditioned residual, times the longest stride so far, which approaches the
        reciprocal of the least eigenvalue.
        """
        jacobians = self._weighted([j for j, done in zip(at.jacobians, self._in_modes, strict=True) if not done])
        preconditioner = self.preconditioner
        residual = preconditioner.analyse(at.gradient @ -self.moves.T)
        x, direction = torch.zeros_like(residual), preconditioner.solve(residual)
        product, loss, longest, count = _dot(residual, direction), 2 * at.value, 0.0, 0
        while count < most and product > 0:
            check_time()
            count, image = count + 1, self._normal(jacobians, direction)
            if not (curvature := _dot(direction, image)) > 0:
                break
            stride = product / curvature
            x.add_(direction, alpha=stride)
            loss, longest = loss - stride * product, max(longest, stride)
            ahead = preconditioner.solve(residual.sub_(image, alpha=stride))
            before, product = product, _dot(residual, ahead)
            flat = longest * product <= max(_LEFT * loss, max(share**2, _ROUND_OFF) * at.value, tolerance**2)
            if flat and longest * self._norm(ahead) <= max(tolerance, share and share * self._norm(x)):
                product = 0.0
            direction = ahead.add_(direction, alpha=product / before)
        return Solved(preconditioner.synthesise(x), count, product <= 0)


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
