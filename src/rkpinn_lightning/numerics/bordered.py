"""JᵀJ where some states do not vary in space: a band, with a few full rows and columns around it.

A lumped state's coefficients are one number times those of the function 1. An integral adds a few rows to J that hold
every function, so JᵀJ is A + UᵀU, which is solved as [[A, Uᵀ], [U, -1]]. Both borders go into one Schur complement.
A is singular if only an integral fixes a constant. So it is pinned at a few entries, which a third border takes back.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..language import GOLDEN
from .banded import BandedCholesky
from .forms import Jacobian
from .system import System, Weights

_QUARTILES = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)


def _pins(row: Tensor) -> list[int]:
    """Some entries that an integral holds, spread out so that what it fixes is not tiny at them all."""
    shares = row.abs().cumsum(0)
    return torch.searchsorted(shares, _QUARTILES * shares[-1]).tolist()


def _stacked(rows: Sequence[Tensor], like: Tensor) -> Tensor:
    """There are no rows if kinematic conditions leave the lumped states no freedom, as `w_t = -w` does."""
    return torch.stack([like, *rows])[1:]


def _scales(corner: Tensor, schur: Tensor) -> Tensor:
    """The scales of the Schur complement's rows. A state that only an integral holds has nothing on the diagonal."""
    sizes = corner.diagonal().abs() + schur.diagonal().abs()
    beside = (schur.square() / sizes).nan_to_num(0, 0, 0).sum(dim=1)
    return torch.where(sizes > 0, sizes, beside).clamp(min=1e-300).rsqrt()


class Bordered:
    """The inverse of JᵀJ for changes along `directions`. Like a `Factor`, it has the `weights` of the terms."""

    def __init__(self, band: BandedCholesky, jacobians: Sequence[Jacobian], directions: Tensor) -> None:
        system, moves = band.system, directions.flatten(1)
        self._ones, self._lumped = system.basis.ones(), directions[:, :, list(system.lumped)].flatten(1).any(dim=1)
        along = [jacobian.along(moves) for jacobian in jacobians]
        local = [jacobian for jacobian in jacobians if not jacobian.form.block.region.integral]
        integrals = [jacobian for jacobian in along if jacobian.form.block.region.integral]
        sums = [jacobian.rows(len(self._ones)) for jacobian in integrals]
        pins = sorted({pin for rows in sums for row in self._split(rows)[0] if row.any() for pin in _pins(row)})
        in_band = [jacobian for jacobian in local if system.is_distributed(jacobian.form.term)]
        self._factor = band.factorise(in_band, directions[~self._lumped], pins)
        self.weights = self._with_scalar_weights(system, along)
        local, rows = [j.along(moves, self.weights[j.form.term]) for j in local], []
        for unit in torch.eye(len(moves), dtype=moves.dtype)[self._lumped]:
            rows.append(total := moves.new_zeros(len(self._ones), len(moves)))
            for jacobian in local:
                if any(leaf.index in system.lumped for leaf in jacobian.time.leaves):
                    jacobian.add_normal(self._ones[:, None] * unit, total)
        count = len(rows)
        for jacobian, own in zip(integrals, sums, strict=True):
            rows += list(own * self.weights[jacobian.form.term] ** 0.5)
        border, first = self._split(_stacked(rows, moves.new_zeros(len(self._ones), len(moves))))
        unpinning = border.new_zeros(len(pins), border.shape[1])
        unpinning[range(len(pins)), pins] = self._factor.pinned.sqrt()
        self._border = torch.cat([border, unpinning])
        corner = moves.new_tensor([-1.0] * len(rows) + [1.0] * len(pins)).diag()
        corner[: len(rows), :count], corner[:count, count : len(rows)] = first, first[count:].T
        self._solved = _stacked([self._factor.solve(row) for row in self._border], border.new_zeros(border.shape[1]))
        schur = corner - self._border @ self._solved.T
        scale = _scales(corner, schur)
        self._inverse = scale[:, None] * torch.linalg.pinv(scale[:, None] * schur * scale, rtol=1e-15) * scale

    def _with_scalar_weights(self, system: System, jacobians: Sequence[Jacobian]) -> Weights:
        """The band's weights, with each scalar term's raised by as much as the equations resist a uniform change more.

        They stiffen as steps shrink. A term with no rate would then be bent to suit them, which can feed on itself.
        One that holds a slope is left alone: a thin cell bends that more cheaply, and weight would only add round-off.
        """
        uneven = 1 + (GOLDEN * torch.arange(len(self._lumped), dtype=torch.float64)) % 1  # so that nothing cancels

        def resistance(jacobian: Jacobian, directions: Tensor) -> float:
            change = self._ones[:, None] * uneven * directions
            jacobian.add_normal(change, total := torch.zeros_like(change))
            return float((change * total).sum())

        weights, leading = dict(self._factor.weights), system.leading()
        equations = sum(resistance(j, ~self._lumped) for j in jacobians if j.form.term in leading)
        for jacobian in (j for j in jacobians if system.is_scalar(j.form)):
            sloped = any(leaf.derivative.order for leaf in jacobian.time.leaves)
            if not sloped and (own := resistance(jacobian, self._lumped)):
                weights[jacobian.form.term] *= max(1.0, equations / own)
        return weights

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

    def solve_each(self, rights: Tensor) -> Tensor:
        """Apply the inverse to many gradients (basis functions, columns, directions)."""
        return torch.stack([self.solve(right) for right in rights.unbind(1)], dim=1)
