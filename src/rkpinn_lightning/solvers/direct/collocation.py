"""Newton's method for ordinary differential equations, where one interval is a small square system.

It is solved as it stands. The normal equations would square its condition number, which stiffness makes huge.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...problem import VALUE, Array
from ..clock import check_time
from .newton import Minimum, Newton

_MOST_ITERATIONS = 12  # a shorter step is a better remedy than more
_RANK = 1e-14  # a direction that is this weak, once rows and columns are scaled, is left alone


class Collocation(Newton):
    """The iteration for a system with one basis function, at one point."""

    def _linearised(self, c: Tensor, start: float, size: float) -> tuple[Array, Array]:
        """The residuals (rows,), and their Jacobian (rows, nodes · states)."""
        residuals, rows = [], []
        for form in self.system.forms:
            ((_, residual, slopes),), time = form.residuals(c.flatten(1), start, size, True), form.in_time(size)
            matrix = time.uniform[VALUE].numpy() if time.uniform else np.zeros((c.numel(), len(residual)))
            for leaf, slope in slopes.items():
                matrix = matrix + time.leaves[leaf].numpy() * slope.numpy().ravel()
            residuals.append(residual.numpy().ravel())
            rows.append(matrix.T)
        return np.concatenate(residuals), np.concatenate(rows)

    def minimise(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        system, moves, length = self.system, directions.flatten(1).numpy(), math.inf
        for _ in range(_MOST_ITERATIONS):
            check_time()
            residual, jacobian = self._linearised(c, start, size)
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                length = math.inf
                break
            change = torch.from_numpy(_solve(jacobian @ moves.T, -residual) @ moves).view_as(c)
            c, before = c + change, length
            length = 0.0 if system.linear else float(system.norms(change, system.sizes_near(c)).max())
            if length * min(1.0, length / before if before < math.inf else 1.0) <= tolerance:
                return Minimum(c, system.squares(c, start, size), True)
        return Minimum(c, system.squares(c, start, size), False)


def _solve(matrix: Array, right: Array) -> Array:
    """Least squares, after scaling each row and column to a largest entry of 1."""
    rows = 1 / np.maximum(np.abs(matrix).max(axis=1), 1e-300)
    columns = 1 / np.maximum(np.abs(rows[:, None] * matrix).max(axis=0), 1e-300)
    return np.asarray(columns * np.linalg.lstsq(rows[:, None] * matrix * columns, rows * right, _RANK)[0])
