import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from rkpinn_lightning.errors import InputError
from rkpinn_lightning.schemes import TimeGrid, make_scheme, partition
from rkpinn_lightning.spaces.trial import interpolation

R3, R5, R6, R15 = map(math.sqrt, (3, 5, 6, 15))
# Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
TABLEAUX = {
    ("gauss", 1): ([[1 / 2]], [1]),
    ("gauss", 2): ([[1 / 4, 1 / 4 - R3 / 6], [1 / 4 + R3 / 6, 1 / 4]], [1 / 2, 1 / 2]),
    ("gauss", 3): (
        [
            [5 / 36, 2 / 9 - R15 / 15, 5 / 36 - R15 / 30],
            [5 / 36 + R15 / 24, 2 / 9, 5 / 36 - R15 / 24],
            [5 / 36 + R15 / 30, 2 / 9 + R15 / 15, 5 / 36],
        ],
        [5 / 18, 4 / 9, 5 / 18],
    ),
    ("radau", 1): ([[1]], [1]),
    ("radau", 2): ([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]),
    ("radau", 3): (
        [
            [(88 - 7 * R6) / 360, (296 - 169 * R6) / 1800, (-2 + 3 * R6) / 225],
            [(296 + 169 * R6) / 1800, (88 + 7 * R6) / 360, (-2 - 3 * R6) / 225],
            [(16 - R6) / 36, (16 + R6) / 36, 1 / 9],
        ],
        [(16 - R6) / 36, (16 + R6) / 36, 1 / 9],
    ),
    ("lobatto", 2): ([[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2]),
    ("lobatto", 3): ([[0, 0, 0], [5 / 24, 1 / 3, -1 / 24], [1 / 6, 2 / 3, 1 / 6]], [1 / 6, 2 / 3, 1 / 6]),
}
# The degrees by which the numerator and the denominator of each stability function fall short of q.
PADE = {"gauss": (0, 0), "cg": (0, 0), "radau": (1, 0), "dg": (1, 0), "lobatto": (1, 1)}
SCHEMES = [(name, q) for name in PADE for q in range(1, 9) if (name, q) != ("lobatto", 1)]


def step(scheme, z, start=1.0, source=lambda tau: 0 * tau):
    """One step of u' = z u + source over [0, 1], by setting the loss's residual to zero."""
    rule = scheme.operator
    matrix = rule.project @ (rule.basis[1] - z * rule.basis[0])
    right = scheme.source.project @ source(scheme.source.at) - matrix[:, 0] * start
    return np.linalg.solve(matrix[:, 1:], right)[-1]


def pade(m, n, z):
    def side(m, n, z):
        return sum(math.comb(m, j) * z**j / math.perm(m + n, j) for j in range(m + 1))

    return side(m, n, z) / side(n, m, -z)


@pytest.mark.parametrize("key", TABLEAUX)
def test_published_tableaux(key):
    a, b, c = make_scheme(*key).tableau()
    np.testing.assert_allclose(a, TABLEAUX[key][0], atol=1e-14)
    np.testing.assert_allclose(b, TABLEAUX[key][1], atol=1e-14)
    np.testing.assert_allclose(c, np.sum(TABLEAUX[key][0], axis=1), atol=1e-14)


@pytest.mark.parametrize(("name", "q"), SCHEMES)
def test_stability_function_is_the_pade_approximant(name, q):
    for z in (-0.5, -30, 4j, -3 + 7j, -1e4):
        expected = pade(q - PADE[name][0], q - PADE[name][1], z)
        assert step(make_scheme(name, q), z) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("scheme", "q", "order"),
    [(name, q, 2 * q - sum(PADE[name])) for name, q in SCHEMES if q <= 3] + [([0.0], 1, 1), ([0.2, 0.9], 2, 2)],
)
def test_nodal_order_with_a_source_on_a_graded_grid(scheme, q, order):
    def error(intervals):
        edges, u = partition(0, 2, intervals, grading=1.3), 0.0
        for t, k in zip(edges, np.diff(edges), strict=False):

            def source(tau, t=t, k=k):
                return k * (3 * np.cos(3 * (t + k * tau)) + np.sin(3 * (t + k * tau)))

            u = step(make_scheme(scheme, q), -k, u, source)
        return abs(u - math.sin(6))

    coarse = 200 if order <= 2 else 24
    assert math.log2(error(coarse) / error(2 * coarse)) == pytest.approx(order, abs=0.25)


def test_galerkin_schemes_project_the_source():
    def rough(tau):
        return tau**6

    assert step(make_scheme("dg", 2), 0, 0, rough) == pytest.approx(1 / 7)
    assert step(make_scheme("cg", 2), 0, 0, rough) == pytest.approx(1 / 7)
    assert step(make_scheme("radau", 2), 0, 0, rough) == pytest.approx(3 / 4 / 3**6 + 1 / 4)


def test_auxiliary_nodes_do_not_change_the_method():
    paper = make_scheme("gauss", 3, "paper")
    assert paper.nodes.tolist() == [0, 0.25, 0.5, 1]
    assert make_scheme("radau", 3, "paper").nodes == pytest.approx([0, (4 - R6) / 10, (4 + R6) / 10, 1])
    for scheme in (paper, make_scheme("gauss", 3, [0, 0.6, 0.7, 1])):
        assert step(scheme, -2 + 1j) == pytest.approx(pade(3, 3, -2 + 1j))


@given(st.lists(st.floats(0.05, 1), min_size=1, max_size=6), st.integers(1, 8))
def test_grid_reproduces_polynomials_of_its_degree(widths, q):
    grid = TimeGrid(make_scheme("gauss", q), np.cumsum([-1, *widths]))
    polynomial, t = np.polynomial.Polynomial(np.arange(q + 1) % 3 - 0.5), np.linspace(-1, grid.knots[-1], 17)
    assert len(grid.times) == len(widths) * q + 1
    for order in (0, 1):
        index, weights = (part.numpy() for part in interpolation(grid, torch.tensor(t), order))
        interpolated = (polynomial(grid.times)[index] * weights).sum(axis=-1)
        np.testing.assert_allclose(interpolated, polynomial.deriv(order)(t), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: make_scheme("radua"), "Did you mean 'radau'"),
        (lambda: make_scheme("lobatto", 1), "2 or more"),
        (lambda: make_scheme([0.5, 0.5]), "distinct"),
        (lambda: make_scheme("gauss", 2, [0, 1]), "need 3 nodes"),
        (lambda: partition(0, 1, 10**9), "out of range"),
        (lambda: partition(0, 1, [0, 0.7, 0.3, 1]), "increase"),
        (lambda: partition(0, 1, [0, 0.5]), "from 0 to 1"),
    ],
)
def test_bad_schemes_and_grids(make, message):
    with pytest.raises(InputError, match=message):
        make()
