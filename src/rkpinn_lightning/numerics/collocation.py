"""Newton's method for ordinary differential equations, where one interval is a small square system.

It is solved as it stands, since the normal equations would square a condition number that stiffness makes huge. The
arrays are so small that NumPy takes a fifth of torch's time.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..language import algebra
from ..language.algebra import VALUE, Expr
from ..language.evaluation import evaluate_numbers
from ..language.variables import Array
from ..work import check_time
from .newton import Minimum, Newton
from .system import Squares

_MOST_ITERATIONS = 10  # a shorter step is a better remedy than more
_RANK = 1e-14  # a direction that is this weak, once rows and columns are scaled, is left alone
_ABSOLUTE = 1e-6  # of its size: below this, a state is judged absolutely


class Collocation(Newton):
    """The iteration for a system with one basis function, at one point."""

    @cached_property
    def _slopes(self) -> list[dict[Expr, Expr]]:
        operators = (form.term.parts[0][0] for form in self.system.forms)
        return [{leaf: algebra.partial(expr, leaf) for leaf in expr.fields} for expr in operators]

    def sizes(self, c: Array) -> Array:
        """What counts as a large change of each state, on an interval with these values (nodes, states).

        A small state, such as the first few cases of an epidemic, can grow and take its relative error along.
        """
        usual = self.system.sizes.numpy()
        return np.asarray(np.clip(np.abs(c).max(axis=0), _ABSOLUTE * usual, np.maximum(usual, np.ptp(c, axis=0))))

    def _linearised(self, c: Array, start: float, size: float, linearise: bool) -> tuple[list[Array], Array]:
        """Each term's residual (modes,), and the Jacobian of them all (rows, nodes, states) if it is asked for."""
        system, residuals, rows = self.system, [], []
        c = c + system.base(system.blocks[0], start, size)[VALUE][0].numpy() if system.base else c
        inset, known = min(system.blocks[0].region.inset, size / 4), {}  # type: ignore[var-annotated]
        for form, slopes in zip(system.forms, self._slopes, strict=True):
            residuals.append(np.zeros(len(form.rule.project)))
            for expr, rule in form.term.parts[::-1]:
                if rule not in known:
                    known[rule] = (
                        {algebra.TIME: start + np.clip(size * rule.at, inset, size - inset)},
                        (
                            rule.basis[0] @ c,
                            rule.basis[1] @ c / size,
                        ),
                    )
                values, samples = known[rule]
                values |= {leaf: samples[leaf.data[1].time][:, leaf.data[0]] for leaf in expr.fields}
                residuals[-1] += rule.project @ (evaluate_numbers(expr, values) + 0 * rule.at)
            rows.append(np.zeros((len(rule.project), *c.shape)))
            for leaf, slope in slopes.items() if linearise else ():
                state, order = leaf.data[0], leaf.data[1].time
                rows[-1][:, :, state] += (
                    rule.project * evaluate_numbers(slope, values) @ rule.basis[order] / size**order
                )
        return residuals, np.concatenate(rows)

    @np.errstate(all="ignore")
    def squares(self, c: Tensor, start: float, size: float) -> Squares:
        pairs = zip(self.system.forms, self._linearised(c.numpy()[0], start, size, False)[0], strict=True)
        return {form: torch.from_numpy(form.term.weight * size * (r @ r)[None]) for form, r in pairs}

    @np.errstate(all="ignore")
    def minimise(self, c: Tensor, directions: Tensor, start: float, size: float, tolerance: float) -> Minimum:
        y, moves, length, converged = c.numpy()[0], directions.flatten(1).numpy(), math.inf, False
        for _ in range(_MOST_ITERATIONS):
            check_time()
            residuals, jacobian = self._linearised(y, start, size, True)
            matrix = np.nan_to_num(jacobian.reshape(len(jacobian), -1), posinf=0, neginf=0) @ moves.T
            if not (np.isfinite(residual := np.concatenate(residuals)).all() and np.isfinite(matrix).all()):
                break
            y = y + (change := (_solve(matrix, -residual) @ moves).reshape(y.shape))
            before, length = length, 0.0 if self.system.linear else float(np.abs(change / self.sizes(y)).max())
            if converged := length * min(1.0, length / before if before < math.inf else 1.0) <= tolerance:
                break
        return Minimum(c := torch.from_numpy(y[None].copy()), self.squares(c, start, size), converged)


def _solve(matrix: Array, right: Array) -> Array:
    """The solution, after scaling each row and column to a largest entry of 1; by least squares if it is not unique."""
    rows = 1 / np.maximum(np.abs(matrix).max(axis=1), 1e-150)
    columns = 1 / np.maximum(np.abs(rows[:, None] * matrix).max(axis=0), 1e-150)
    scaled = rows[:, None] * matrix * columns
    try:
        return np.asarray(columns * np.linalg.solve(scaled, rows * right))
    except np.linalg.LinAlgError:
        return np.asarray(columns * np.linalg.lstsq(scaled, rows * right, _RANK)[0])
