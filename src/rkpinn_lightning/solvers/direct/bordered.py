"""JᵀJ where some states do not vary in space: a band, with a few full rows and columns around it.

A lumped state's coefficients are one number times those of the function 1. An integral adds a few rows to J that hold
every function, so JᵀJ is A + UᵀU, which is solved as [[A, Uᵀ], [U, -1]]. Both borders go into one Schur complement.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .banded import BandedCholesky
from .forms import Jacobian


class Bordered:
    """The inverse of JᵀJ for changes along `directions`. Like a `Factor`, it has the `weights` of the terms."""

    def __init__(self, band: BandedCholesky, jacobians: Sequence[Jacobian], directions: Tensor) -> None:
        system, moves = band.system, directions.flatten(1)
        self._ones, self._lumped = system.basis.ones(), directions[:, :, list(system.lumped)].flatten(1).any(dim=1)
        local = [j for j in jacobians if not j.form.block.region.integral]
        self._factor = band.factorise(
            [j for j in local if system.is_distributed(j.form.term)], directions[~self._lumped]
        )
        self.weights = self._factor.weights
        local, rows = [j.along(moves, self.weights[j.form.term]) for j in local], []
        for unit in torch.eye(len(moves), dtype=moves.dtype)[self._lumped]:
            rows.append(total := moves.new_zeros(len(self._ones), len(moves)))
            for jacobian in local:
                if any(leaf.data[0] in system.lumped for leaf in jacobian.time.leaves):
                    jacobian.add_normal(self._ones[:, None] * unit, total)
        count = len(rows)
        for jacobian in (j for j in jacobians if j.form.block.region.integral):
            rows += jacobian.along(moves, self.weights[jacobian.form.term]).rows(len(self._ones))
        self._border, first = self._split(torch.stack(rows))
        corner = -torch.eye(len(rows), dtype=moves.dtype)
        corner[:, :count], corner[:count, count:] = first, first[count:].T
        self._solved = torch.stack([self._factor.solve(row) for row in self._border])
        schur = corner - self._border @ self._solved.T
        scale = (corner.diagonal().abs() + schur.diagonal().abs()).clamp(min=1e-300).rsqrt()
        self._inverse = scale[:, None] * torch.linalg.pinv(scale[:, None] * schur * scale, rtol=1e-15) * scale

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Gradients (..., basis functions, directions), as those for the band's unknowns and for the lumped ones."""
        return vectors[..., ~self._lumped].flatten(-2), self._ones @ vectors[..., self._lumped]

    @property
    def bytes(self) -> int:
        """The memory that it takes."""
        return self._factor.bytes + 2 * self._border.nbytes

    def solve(self, right: Tensor) -> Tensor:
        """Apply the inverse to a gradient (basis functions, directions)."""
        local, lumped = self._split(right)
        x = self._factor.solve(local)
        y = self._inverse @ (torch.cat([lumped, lumped.new_zeros(len(self._border) - len(lumped))]) - self._border @ x)
        step = torch.empty_like(right)
        step[:, ~self._lumped] = (x - y @ self._solved).view(len(right), -1)
        step[:, self._lumped] = self._ones[:, None] * y[: len(lumped)]
        return step
