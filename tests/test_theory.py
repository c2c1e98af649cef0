"""The schemes' classical facts, the maximal-regularity relations, and the character that a solution inherits."""

import math

import numpy as np
import pytest
from helpers import SMALL, formula, rod, solved, summary, trainer, write_config
from hypothesis import given, strategies as st

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.histories import histories
from rkpinn_lightning.cli import main
from rkpinn_lightning.schemes import Relation, make_scheme
from rkpinn_lightning.schemes.nodes import legendre

# The roots of P_2 - P_1/2, shifted: of order 3, and algebraically stable, but neither Gauss nor Radau.
BETWEEN = ((np.polynomial.legendre.legroots([0, -0.5, 1]).real + 1) / 2).tolist()


def pade(top, bottom, z):
    def series(m, n, z):
        f = math.factorial
        return sum(f(m + n - j) * f(m) / (f(m + n) * f(j) * f(m - j)) * z**j for j in range(m + 1))

    return series(top, bottom, z) / series(bottom, top, -z)


@pytest.mark.parametrize("q", [2, 3, 5, 8, 16])
def test_the_classical_families(q):
    z = np.array([-3, 0.4j, -1 + 2j])
    for name, degrees, order, kinds in (
        ("gauss", (q, q), 2 * q, (True, False, True)),
        ("radau", (q - 1, q), 2 * q - 1, (True, True, True)),
        ("lobatto", (q - 1, q - 1), 2 * q - 2, (True, False, False)),
    ):
        facts = rk.scheme_facts(name, q)
        assert (facts.order, (facts.a_stable, facts.l_stable, facts.algebraically_stable)) == (order, kinds)
        np.testing.assert_allclose(facts.stability_function(z), pade(*degrees, z), rtol=1e-9)
        assert facts.at_infinity == pytest.approx(0 if name == "radau" else (-1) ** degrees[0])


@given(st.floats(0, 1).filter(lambda theta: abs(theta - 0.5) > 0.01))
def test_the_theta_method(theta):
    facts = rk.scheme_facts([theta])
    assert (facts.order, facts.a_stable, facts.algebraically_stable) == (1, theta > 0.5, theta > 0.5)
    assert facts.limit(-1) == pytest.approx(math.inf if theta > 0.5 else 2 / (1 - 2 * theta), rel=1e-5)
    assert facts.limit(1j) == (math.inf if theta > 0.5 else 0)


def test_growth_too_slow_to_see_still_counts():
    assert rk.scheme_facts([0, 2 / 3]).limit(1j) == 0  # |R(iy)|² = 1 + (y⁴/36)/(1 + y²/9)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=5, unique=True))
def test_the_stability_function_of_any_nodes_is_that_of_the_tableau(twentieths):
    facts, z = rk.scheme_facts([k / 20 for k in twentieths]), -0.7 + 0.3j
    stages = np.linalg.solve(np.eye(len(facts.c)) - z * facts.a, np.ones(len(facts.c)))
    assert facts.stability_function(z) == pytest.approx(1 + z * facts.b @ stages)
    assert facts.b @ facts.c ** (facts.order - 1) == pytest.approx(1 / facts.order)
    assert facts.b @ facts.c**facts.order != pytest.approx(1 / (facts.order + 1), abs=1e-10, rel=0)


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [(name, "equality") for name in ("gauss", "cg", "lobatto")]
    + [(name, "inequality") for name in ("radau", "dg", BETWEEN, [0.75])],
    ids=str,
)
@given(seed=st.integers(0, 10**6), q=st.integers(2, 4))
def test_maximal_regularity_on_random_matrices_and_partitions(scheme, kind, seed, q):
    rng, scheme = np.random.default_rng(seed), make_scheme(scheme, q)
    relation, q, size = Relation.of(scheme), scheme.stages, 4
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    a = basis * 10 ** rng.uniform(-1, 2, size) @ basis.T
    widths, drive = 10 ** rng.uniform(-2, 0, 6), rng.normal(size=(2, size, 1))
    value, rate = (scheme.operator.project @ scheme.operator.basis[order] for order in (0, 1))
    ends, rates, operators, sources = [rng.normal(size=size)], [], [], []
    for start, k in zip(np.cumsum(widths) - widths, widths, strict=True):
        sources.append(np.sin(5 * drive[0] * (start + k * scheme.source.at) + drive[1]) @ scheme.source.project.T)
        system = np.kron(np.eye(size), rate / k).reshape(size * q, size, -1) + np.kron(a, value).reshape(
            size * q, size, -1
        )
        rest = np.linalg.solve(system[..., 1:].reshape(size * q, -1), sources[-1].ravel() - system[..., 0] @ ends[-1])
        u = np.column_stack([ends[-1], rest.reshape(size, q)])
        ends.append(u[:, -1])
        rates.append(u @ rate.T / k)
        operators.append(a @ u @ value.T)

    def norm(modes):
        return relation.product(np.stack(modes, axis=1), np.stack(modes, axis=1), widths)

    energy = np.array([u @ a @ u for u in ends])
    gap = (energy[0] + norm(sources) - energy[1:] - norm(rates) - norm(operators)) / (energy[0] + norm(sources)[-1])
    assert relation.kind == kind
    if kind == "equality":
        assert np.abs(gap).max() < 1e-11
    else:  # every interval dissipates
        assert np.diff(gap, prepend=0).min() > -1e-13 and gap[-1] > 1e-11


def test_the_relations_norms_are_the_published_ones():
    for name in ("gauss", "radau"):  # the exact integral
        norm = Relation.of(make_scheme(name, 3)).norm
        np.testing.assert_allclose(norm.T @ norm, np.eye(3), atol=1e-14)
    ends = np.array([2.0, 5.0])  # the trapezoidal rule measures the mean of the two ends
    modes = np.linalg.solve(legendre([0, 1], 2), ends)
    assert Relation.of(make_scheme("lobatto", 2)).norm @ modes == pytest.approx([3.5])
    assert Relation.of(make_scheme([0.0])).kind == "none"


def test_the_regularity_terms_of_a_closed_form():
    # u = x²(1 + t) on (0, 1), with A = -d/dx((1 + x) d/dx): A u = -(2 + 4x)(1 + t).
    problem = rod(equations="2*u_t = 2*diff((1 + x)*u_x, x) + 2*x^2 - (4 + 8*x)*(1 + t)", exact=None)
    model = rk.RKPINN(problem, **SMALL, scheme="gauss")
    model.trial = formula(problem, "x^2*(1 + t)")
    terms = rk.maximal_regularity(model.solution)
    expected = {"initial_energy": 7 / 3, "energy": 28 / 3, "rate": 1 / 5, "operator": 52 / 3 * 7 / 3, "boundary": 12}
    assert {key: terms[key] for key in expected} == pytest.approx(expected)
    assert terms["source"] == pytest.approx(terms["forcing"])
    assert (terms["gap"], terms["residual"]) == pytest.approx((0, 0), abs=1e-10)


@pytest.mark.parametrize("scheme", ["gauss", "lobatto"])
def test_any_network_meets_the_relation_with_its_residual_as_source(scheme):
    model = rk.RKPINN(
        rod(domain={"box": [[0, 1], [0, 2]]}, equations="u_t = laplace(u) + u_xy - u + t"), **SMALL, scheme=scheme
    )
    terms = rk.maximal_regularity(model.double().solution)
    assert abs(terms["boundary"]) > 30 * abs(terms["gap"]) and terms["residual"] > 0.1


@pytest.mark.parametrize("equation", ["u_t + u_x = u_xx", "u_t = u*u_xx", "u_t = (1 + t)*u_xx", "u_t = u_xx + u"])
def test_the_relation_is_not_claimed_outside_its_theory(equation):
    with pytest.raises(rk.InputError, match="self-adjoint"):
        rk.maximal_regularity(rk.RKPINN(rod(equations=equation), **SMALL).solution)


@pytest.mark.parametrize(("scheme", "q"), [("gauss", 2), ("lobatto", 3), ("radau", 1), ("radau", 2)])
def test_gauss_and_lobatto_keep_a_waves_energy_and_radau_loses_what_r_predicts(scheme, q):
    wave = rod(
        equations="u_tt = u_xx", initial={"u": "sin(2*pi*x)", "u_t": 0}, monitor={"e": "u_t^2 + u_x^2"}, exact=None
    )
    model = solved(wave, scheme=scheme, stages=q, intervals=5)
    history = histories(model.solution)["e"]
    kept = abs(pade(q - 1, q, 2j * np.pi / 5)) ** 10 if scheme == "radau" else 1
    assert history.values[-1] / history.initial == pytest.approx(kept, rel=1e-5)
    assert not model.solver.result.converged


def test_radau_smooths_a_jump_and_gauss_and_lobatto_ring():
    step = rod(equations="u_t = u_xx", time=[0, 0.1], initial={"u": "x < 0.5"}, boundary={"all": "u_n = 0"}, exact=None)
    x, rises = np.linspace(0, 1, 401), {}
    for scheme in ("radau", "gauss", "lobatto"):
        trainer(max_epochs=1).fit(model := rk.RKPINN(step, scheme=scheme, stages=3, intervals=4))
        u = model.solution(x, 0.05)[:, 0]
        rises[scheme] = np.diff(u).clip(min=0).sum() + max(0, np.abs(np.diff(u)).sum() - 1)
    # The exact solution falls all the way from left to right, and has lost most of its height.
    assert rises["radau"] < 1e-3 and min(rises["gauss"], rises["lobatto"]) > 0.2, rises


def test_explicit_euler_warns_and_blows_up_past_its_limit():
    def growth(intervals):
        problem = rod(equations="u_t = -40*u", initial={"u": "1 + x"}, boundary={"all": "free"}, exact=None)
        with pytest.warns(rk.UnstableSchemeWarning, match=r"k\*lambda <= 2,.*needs k <= 0.05,"):
            return solved(problem, scheme=[0.0], intervals=intervals).solution(0, 1)[0]

    assert (growth(25), growth(10)) == pytest.approx((-(0.6**25), 3**10), rel=1e-6)


@pytest.mark.parametrize(("intervals", "works"), [(300, True), (10, False)])
def test_the_direct_solve_keeps_explicit_euler_to_a_basis_that_it_can_bear(intervals, works, capsys):
    assert main(["fit", "--config", write_config(model={"scheme": [0], "intervals": intervals})]) == 0
    assert "not A-stable" in capsys.readouterr().err and "unstable in a finer basis" in summary()["verdict"]
    assert summary()["trusted"] == (summary()["error"] < 1e-2) == works
