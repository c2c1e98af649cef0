"""Newton's method and conjugate gradients by themselves, on problems whose answers are known."""

import numpy as np
import pytest
import torch

from rkpinn_lightning.numerics.iterative import conjugate_gradients
from rkpinn_lightning.numerics.newton import Damping, LinearSolver, LineSearch, Step, newton


class Dense(LinearSolver):
    def __init__(self, residual, jacobian):
        self.residual, self.jacobian = residual, jacobian

    def solve(self, at, damping):
        j = self.jacobian(at)
        change = -np.linalg.solve(j.T @ j + damping * np.eye(len(at)), j.T @ self.residual(at))
        return Step(change, np.abs(change).max() < 1e-12)

    def downhill(self, at, change, share):
        trial = at + share * change
        return trial if np.linalg.norm(self.residual(trial)) < np.linalg.norm(self.residual(at)) else None


ROSENBROCK = Dense(
    lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), lambda x: np.array([[-20 * x[0], 10], [-1, 0]])
)
ARCTAN = Dense(np.arctan, lambda x: np.diag(1 / (1 + x**2)))


@pytest.mark.parametrize("rule", [LineSearch(tuple(0.5 ** np.arange(9))), Damping(1.0, 4, 10, 1e-12)])
@pytest.mark.parametrize(("solver", "start", "root"), [(ROSENBROCK, [-1.2, 1.0], [1, 1]), (ARCTAN, [3.0], [0])])
def test_either_rule_finds_a_root_from_afar(rule, solver, start, root):
    at, step = newton(np.array(start), solver, solver.downhill, rule, 100)
    assert step.final and at == pytest.approx(root, abs=1e-10)


def test_whole_steps_converge_quadratically_and_a_rejected_one_ends_the_iteration():
    square = Dense(lambda x: x**2 - 2, lambda x: np.diag(2 * x))
    assert newton(np.ones(1), square, square.downhill, LineSearch(), 3).at == pytest.approx(577 / 408, abs=1e-15)
    at, step = newton(np.array([3.0]), ARCTAN, ARCTAN.downhill, LineSearch(), 100)
    assert at == 3 and not step.final


@pytest.mark.parametrize("seed", range(5))
def test_conjugate_gradients_take_an_iteration_for_each_distinct_eigenvalue(seed):
    generator = torch.Generator().manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(30, 30, generator=generator).double()).Q
    scale, right = torch.rand(30, generator=generator).double() + 0.1, torch.randn(30, generator=generator).double()
    matrix = scale[:, None] * (turn * (1 + torch.arange(30) % (seed + 1))) @ turn.T * scale
    solved = conjugate_gradients(matrix.mv, lambda r: r / scale**2, right.clone(), lambda now: now.product < 1e-20, 99)
    assert solved.accurate and solved.iterations == seed + 1
    torch.testing.assert_close(solved.x, torch.linalg.solve(matrix, right))
    assert not conjugate_gradients(matrix.mv, torch.clone, right.clone(), lambda now: now.product < 1e-20, 2).accurate
