"""The direct solve's linear algebra, against autograd through the loss and against dense matrices."""

import math
from functools import reduce

import numpy as np
import pytest
import torch
from helpers import rod
from scipy.sparse import csr_array

from rkpinn_lightning.loss import INITIAL, Loss, Sample
from rkpinn_lightning.numerics import banded, blocks, gauss_newton, kronecker
from rkpinn_lightning.numerics.banded import BandedCholesky, Pieces
from rkpinn_lightning.numerics.blocks import CPU, make_blocks
from rkpinn_lightning.numerics.interval import LeastSquaresSolver, LinearSolverPolicy
from rkpinn_lightning.numerics.iterative import Accuracy, solve_normal
from rkpinn_lightning.numerics.preconditioner import Axes, FastDiagonalisation
from rkpinn_lightning.numerics.system import System
from rkpinn_lightning.problem.scales import Scales
from rkpinn_lightning.schemes import TimeGrid, make_scheme
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.solvers.survey import state_sizes
from rkpinn_lightning.spaces import Modes, Splines
from rkpinn_lightning.spaces.expansion import Expansion

LINE = Splines((np.array([0, 0.2, 0.7, 1]),), 3, ())
PLANE = Splines((np.array([0, 0.3, 1]), np.array([0, 0.4, 1])), 2, ())
RING = Splines((np.linspace(0, 1, 5), np.array([0, 0.4, 1])), 3, (0,))
SOLID = Splines((np.array([0, 0.6, 1]), np.array([0.0, 1]), np.array([0.0, 1])), 2, ())
MODES = Modes(np.array([[0.0, 1]] * 2), np.array([[0, 0], [1, 0], [2, 1], [0, 3]]), ())
SQUARE, CUBE = ({"domain": {"box": [[0, 1]] * dim}} for dim in (2, 3))
WAVE = {"equations": "u_tt = laplace(u) + u_xy", "initial": {"u": "y", "u_t": 0}}
PAIR = {"fields": ["u", "v"], "initial": {"u": "x", "v": "y"}}
PAIR |= {"equations": ["u_t = laplace(v) - u*v^2 + (u > 0)", "v_t + v_x = (1 + x*t)*u_yy"]}
SYSTEMS = {
    "nonlinear": (LINE, "radau", {"equations": "u_t + u*u_x = (1 + u^2)*u_xx", "boundary": {"all": "u_n = -u^3"}}),
    "projected": (LINE, "cg", {"equations": "u_t = (1 + t*x)*u_xx + sin(u + t)", "boundary": {"all": "u_t = u_n"}}),
    "wave": (RING, "gauss", SQUARE | WAVE | {"boundary": {"x": "periodic", "all": "u = 0"}}),
    "pair": (PLANE, "dg", SQUARE | PAIR | {"boundary": {"all": ["u_n + u^2 = t", "v = x"]}}),
    "rough": (PLANE, "radau", SQUARE | {"equations": "u_t = laplace(u) + 1/x", "boundary": {"all": "u = (x < y)"}}),
    "solid": (SOLID, "lobatto", CUBE | {"equations": "u_t + 2*u_y - u_z = laplace(u)", "boundary": {"all": "u_n = u"}}),
    "modes": (MODES, "lobatto", SQUARE | {"equations": "u_t = div(u*grad(u))"}),
}
START, SIZE = 0.25, 0.125


def linearised(name):
    """A system, coefficients and directions; and by autograd the residual and its Jacobian, for each term."""
    basis, scheme, changes = SYSTEMS[name]
    problem = rod(**changes | {"exact": None})
    loss = Loss(problem, make_scheme(scheme, 2), Scales(problem), initial_norm="h1")
    regions = loss.evolving + [loss.regions[INITIAL]] * (basis is LINE)
    parts = [block for region in regions for block in make_blocks(problem.domain, region, basis)]
    system, states = System(basis, parts, torch.ones(len(problem.states)).double()), len(problem.states)
    c, directions = (torch.randn(count, 3, states).double() for count in (basis.count, 2))
    moves = torch.zeros(basis.count, 2, dtype=torch.float64, requires_grad=True)
    moved = c + torch.einsum("jd,dns->jns", moves, directions)
    trial = Expansion(basis, TimeGrid(loss.scheme, np.array([START, START + SIZE])), moved.transpose(0, 1))
    found = []
    for block in parts:
        sample = Sample.of(block.points, np.full((len(block.points.x), 1), START), np.array([SIZE]))
        found += loss.residuals(trial, {block.region.name: sample})
    values = torch.cat([residual.flatten() for _, residual in found])
    # The loss is linear in `probe`, so its second backward pass gives J a column at a time.
    (pulled,) = torch.autograd.grad(
        values, moves, probe := torch.zeros_like(values, requires_grad=True), create_graph=True
    )
    columns = torch.stack([torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in pulled.flatten()])

    def weighted(weights):
        roots = torch.cat([torch.full_like(r.flatten(), weights[term] ** 0.5) for term, r in found])
        return roots * values.detach(), (roots * columns).T

    return system, c, directions, weighted


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-11 * expected.abs().max())


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_loss_its_gradient_and_its_normal_matrix_are_those_of_autograd(name, monkeypatch):
    monkeypatch.setattr(blocks, "_SLAB_POINTS", 40)
    system, c, directions, weighted = linearised(name)
    weights = {form.term: 1.0 + k for k, form in enumerate(system.forms)}
    (residual, jacobian), at, moves = (
        weighted(weights),
        system.linearise(c, START, SIZE, weights),
        directions.flatten(1),
    )
    assert at.value == pytest.approx(residual.square().sum().item() / 2, rel=1e-11)
    assert_close((at.gradient @ moves.T).flatten(), residual @ jacobian)

    x, image = torch.randn(len(c), 2).double(), torch.zeros(len(c), 2).double()
    for each in at.jacobians:
        each.along(moves, weights[each.form.term]).add_normal(x, image)
    assert_close(image.flatten(), jacobian.T @ jacobian @ x.flatten())

    banded = BandedCholesky(system)
    parts = [banded._part(Pieces.of(each.along(moves))) for each in at.jacobians]
    band = banded.band(parts, [weights[each.form.term] for each in at.jacobians])
    lower = sum(torch.diag(band[: len(band) - k, k], -k) for k in range(band.shape[1]))
    assert_close(lower, (jacobian.T @ jacobian).tril())


@pytest.mark.parametrize("name", SYSTEMS)
def test_either_solver_finds_the_least_squares_step(name):
    system, c, directions, weighted = linearised(name)
    jacobians = system.jacobians(c, START, SIZE)
    solvers = [BandedCholesky(system).factorise(jacobians, directions)]
    if blocks.has_lattice(system.blocks[0].domain, system.basis):
        solvers.append(FastDiagonalisation(system, Axes(system), jacobians, directions))
    for solver in solvers:
        (residual, jacobian), at = weighted(solver.weights), system.linearise(c, START, SIZE, solver.weights)
        right = -at.gradient @ directions.flatten(1).T
        if solver is solvers[0]:
            step = solver.solve(right)
        else:
            step, _, accurate = solve_normal(
                system, solver, directions, at.jacobians, right, Accuracy(1e-10, 0.0, 5000, at.value)
            )
            assert accurate
        expected = torch.linalg.lstsq(jacobian, -residual, driver="gelsd").solution
        torch.testing.assert_close(step.flatten(), expected, rtol=0, atol=1e-5 * expected.abs().max())


@pytest.mark.parametrize("seed", range(12))
def test_a_product_of_tiled_bands_is_the_dense_kronecker_product(seed, monkeypatch):
    monkeypatch.setattr(kronecker, "_CALL", 1)
    monkeypatch.setattr(kronecker, "_NARROWEST", 2)
    rng, dense = np.random.default_rng(seed), []
    for cells in rng.integers(1, 24, 1 + seed % 2):
        points, width = rng.integers(1, 4), rng.integers(1, 5)
        offsets = np.arange(cells + width - 1) - np.arange(cells * points)[:, None] // points
        dense.append([rng.normal(size=offsets.shape) * (offsets >= 0) * (offsets < width) for _ in range(2)])
    axes = [{k: kronecker.Banded(csr_array(matrix), 1, CPU) for k, matrix in enumerate(pair)} for pair in dense]
    choices = {tuple(row) for row in rng.integers(0, 2, (3, len(axes))).tolist()}
    whole = {o: torch.tensor(reduce(np.kron, [pair[k] for pair, k in zip(dense, o, strict=True)])) for o in choices}
    arrays = {orders: torch.randn(matrix.shape[1], 3).double() for orders, matrix in whole.items()}
    assert_close(product := kronecker.multiply(axes, arrays), sum(whole[o] @ arrays[o] for o in whole).T)
    for orders, back in kronecker.multiply_transposed(axes, product, whole).items():
        assert_close(back, whole[orders].T @ product.T)


def test_a_tile_without_entries_gives_zeros():
    banded = kronecker.Banded(csr_array((3, 2)), 1, CPU)
    assert_close(banded.on_first_axis(torch.ones(2, 4).double()), torch.zeros(4, 3).double())
    assert_close(banded.transposed_on_last_axis(torch.ones(4, 3).double()), torch.zeros(2, 4).double())


def march(changes, cells, graded=True):
    problem = rod(**SQUARE | changes | {"exact": None, "time": [0, 0.06]})
    knots = np.linspace(0, 1, cells + 1) ** (1 + 0.5 * graded)
    scales, basis = Scales(problem), Splines((knots,) * problem.dim, 5, problem.periodic)
    plan = Plan(basis, state_sizes(scales), GivenSteps(1e-5, [0, 0.02, 0.04, 0.06]))
    return March(Loss(problem, make_scheme("gauss" if scales.conservative else "radau", 3), scales), scales, plan)


@pytest.fixture
def iterations(monkeypatch):
    """Those of each call of conjugate gradients, where no factor would fit."""
    counts = []

    def counted(*args):
        counts.append((solved := solve_normal(*args)).iterations)
        return solved

    monkeypatch.setattr(gauss_newton, "solve_normal", counted)
    monkeypatch.setattr(banded, "MAX_BAND_BYTES", 0)
    return counts


BUMP = {"initial": {"u": "exp(-20*((x - 0.5)^2 + (y - 0.5)^2))"}}
HEAT = BUMP | {"equations": "u_t = laplace(u)"}
SCHRODINGER = {"fields": ["u", "v"], "equations": ["u_t = -0.01*laplace(v)", "v_t = 0.01*laplace(u)"]}
PRECONDITIONED = {
    "dirichlet": HEAT | {"boundary": {"all": "u = t"}},
    "mixed": HEAT | {"boundary": {"x_min": "u = 0", "x_max": "u_n = 0", "all": "u_n + 5*u = 1"}},
    "periodic": HEAT | {"boundary": {"x": "periodic", "all": "u_n = 0"}},
    "variable": BUMP | {"equations": "u_t = div((1 + 0.3*x + 0.2*u)*grad(u))", "boundary": {"all": "u_n = 0"}},
    "wave": {"equations": "u_tt = laplace(u)", "initial": BUMP["initial"] | {"u_t": 0}},
    "pair": SCHRODINGER | {"initial": BUMP["initial"] | {"v": 0}, "boundary": {"all": ["u = 0", "v = 0"]}},
    "plate": BUMP | {"equations": "u_t = -0.01*laplace(laplace(u))", "boundary": {"all": ["u = 0", "laplace(u) = 0"]}},
}


@pytest.mark.parametrize("name", PRECONDITIONED)
def test_the_iterations_are_few_and_hardly_grow_with_the_basis(name, iterations):
    most = []
    for cells in (12, 48):
        iterations.clear()
        march(PRECONDITIONED[name], cells).begin().finish()
        most.append(max(iterations))
    assert most[1] <= min(100 if name == "plate" else 40, 2 * most[0] + 4)


def test_a_condition_that_no_modes_can_meet_is_held_lightly(iterations):
    march(PRECONDITIONED["wave"] | {"boundary": {"all": "u_t + u_n = 0"}}, 12).begin().finish()
    assert max(iterations) <= 40  # the usual penalty takes hundreds


CONTRAST = BUMP | {"equations": "u_t = div(exp(8*sin(6*x)*y)*grad(u))/100"}


def test_factors_take_over_where_the_preconditioner_is_poor_and_nowhere_else():
    hard, easy = (march(changes, 24).begin().finish() for changes in (CONTRAST, PRECONDITIONED["dirichlet"]))
    assert hard.solver.excess == math.inf and easy.solver.excess < math.inf
    assert March.restore(hard.state(), hard.loss, hard.scales).solver.excess == math.inf


@pytest.mark.parametrize("name", ["mixed", "variable", "wave"])
def test_the_two_solvers_give_the_same_pass(name, monkeypatch):
    iterated = march(PRECONDITIONED[name], 10).begin().finish
    factorised = march(PRECONDITIONED[name], 10).begin()
    factorised.solver.excess = math.inf
    monkeypatch.setattr(LeastSquaresSolver, "policy", LinearSolverPolicy(most_excess=1e9))
    one, other = iterated().pieces[-1], factorised.finish().pieces[-1]
    assert iterated.__self__.solver.excess < math.inf and factorised.system.norms(one - other).max() < 1e-4
