"""The splines of the Galerkin form, which are merely continuous wherever the data jump."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from torch import Tensor

from ..language import Array, Derivative, Expr
from ..problem import Detail, Problem
from ..problem.materials import POLICY as MATERIALS, Partition
from .basis import Basis, Design
from .piecewise import Piecewise
from .splines import Splines

_POINT_CELL = 1 / 64  # of the side, at a point whose value an equation holds. By trial on a cavity's pressure


@dataclass(frozen=True, eq=False)
class Conforming(Splines):
    """Splines with a kink at each break. Any materials are the `Partition` with a given `label` and `codes`."""

    name = "conforming"
    by_parts = 1

    label: Expr | None = None
    codes: Array | None = None

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Self:
        pieces = problem.materials
        splines = replace(super().coarsest(problem, degree), **vars(pieces) if pieces else {})
        points = np.reshape([part.point for part in problem.integrals if part.point], (-1, problem.dim))
        sides = zip(problem.domain.bounds, points.T, _POINT_CELL * problem.domain.sides, strict=True)
        return splines.resolving([Detail(ends).joined((), [[a, a, size] for a in at]) for ends, at, size in sides])

    @property
    def balanced(self) -> bool:
        return False

    def _order(self, problem: Problem) -> int:
        """The least order of any equation in space. A pressure is one derivative rougher than its velocity."""
        return min(filter(None, (max(leaf.derivative.order for leaf in each.fields) for each in problem.equations)))

    def follows(self, problem: Problem) -> bool:
        """Whether every interface of a problem lies on a break."""
        for part in problem.interfaces:
            x, near = problem.domain.sample(part.faces, MATERIALS.pairs, [0]).x, MATERIALS.fit * problem.domain.sides
            gaps = [np.abs(x[:, [k]] - at).min(axis=1, initial=np.inf) for k, at in enumerate(self.breaks)]
            if not (np.column_stack(gaps) < near).any(axis=1).all():
                return False
        return True

    def joined(self, other: Basis) -> Basis:
        """The finer cells of two bases. They are conforming only if both are."""
        if isinstance(other, Conforming):
            return super().joined(other)
        return other.joined(Piecewise.of(self, self._pieces))

    @property
    def _pieces(self) -> Partition | None:
        return None if self.label is None or self.codes is None else Partition(self.label, self.codes)

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        """A point on an interface has the derivatives of the side whose material it counts as."""
        if pieces := self._pieces:
            own, steps = pieces(x), x.new_tensor([MATERIALS.round_off * np.abs(k).max() for k in self.knots]).diag()
            for step in steps:
                x = x + step * ((pieces(x - step) != own).double() - (pieces(x + step) != own).double())[:, None]
        return super().evaluate(x, derivatives)

    def subgrid(self) -> Self:
        """The splines on cells twice as long, which are stable as pressures: the subgrid element."""
        knots = []
        for own, breaks in zip(self.knots, self.breaks, strict=True):
            ends = [0, *np.searchsorted(own, breaks), len(own) - 1]
            knots.append(own[[*(k for first, last in pairwise(ends) for k in range(first, last - 1, 2)), ends[-1]]])
        return replace(self, knots=tuple(knots))
