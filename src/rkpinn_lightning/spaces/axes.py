"""B-splines along one axis, which has two ends or is periodic."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..language import Array


class Axis:
    """The B-splines of a `degree` on some `knots`, repeated by their multiplicity. They are clamped at both ends."""

    least_cells = 1

    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree

    @property
    def count(self) -> int:
        """The number of B-splines."""
        return len(self.knots) - 1 + self.degree

    @property
    def length(self) -> float:
        """How far apart the B-splines lie. Numbering the longest axis outermost gives the narrowest band."""
        return self.count

    def ranks(self) -> np.ndarray:
        """A number for each B-spline, such that those which overlap have near numbers."""
        return np.arange(self.count)

    def _extended(self) -> Array:
        """The knots, with `degree` more beyond each end."""
        return np.pad(self.knots, self.degree, mode="edge")

    def evaluate(self, x: Tensor, orders: Iterable[int]) -> tuple[Tensor, dict[int, Tensor]]:
        """The indices (points, degree + 1) of the B-splines that do not vanish at `x`, and derivatives by order."""
        p, cell = self.degree, torch.bucketize(x.contiguous(), x.new_tensor(self.knots[1:-1]), right=True)[:, None]
        near, x = x.new_tensor(self._extended())[cell + torch.arange(1, 2 * p + 1, device=x.device)], x[:, None]
        tables = {}
        for order in orders:
            basis = torch.full_like(x, order <= p)
            for k in range(1, p + 1):  # Cox and de Boor's recurrence, the last steps differentiating
                left, right = near[:, p - k : p], near[:, p : p + k]
                rising, falling = (k, -k) if k > p - order else (x - left, right - x)
                basis = basis / (right - left)
                basis = pad(basis * rising, (1, 0)) + pad(basis * falling, (0, 1))
            tables[order] = basis
        return (cell + torch.arange(p + 1, device=x.device)) % self.count, tables


class PeriodicAxis(Axis):
    """B-splines that wrap round. There are so many cells that none overlaps itself."""

    def __init__(self, knots: Array, degree: int) -> None:
        super().__init__(knots, degree)
        self.least_cells = degree + 1

    @property
    def count(self) -> int:
        return len(self.knots) - 1

    @property
    def length(self) -> float:
        return self.count / 2

    def ranks(self) -> np.ndarray:
        """The two halves of the circle are interleaved, so that its ends are numbered side by side."""
        rows = np.arange(self.count)
        return np.minimum(2 * rows, 2 * (self.count - rows) - 1)

    def _extended(self) -> Array:
        turns, which = np.divmod(np.arange(-self.degree, len(self.knots) + self.degree), self.count)
        return np.asarray(self.knots[which] + turns * (self.knots[-1] - self.knots[0]))


def make_axis(knots: Array, degree: int, periodic: bool) -> Axis:
    """The B-splines along an axis of either kind."""
    return PeriodicAxis(knots, degree) if periodic else Axis(knots, degree)
