"""Vector fields, tensors, bodies of revolution and extremes, against components and the classical solutions."""

import numpy as np
import pytest
from helpers import LAST, at, error_in, rod, summary, write_problem

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

SQUARE = {"box": [[0, 1], [0, 1]]}
HOOKE = {"strain": "sym(grad(u))", "sigma": "E/(1 + nu)*(strain + nu/(1 - 2*nu)*trace(strain)*identity)"}
PLATE = {
    "fields": ["u"],
    "vectors": ["u"],
    "domain": SQUARE,
    "equations": "laplace(u) = 0",
    "boundary": {"all": "u = 0"},
}


def value(source, point, **changes):
    problem = rk.Problem(**PLATE | {"domain": {"box": [[0, 1]] * len(point)}} | changes)
    return at(problem.scope.scalar(source), [point]).item()


def pipe(nu):
    return {
        "fields": ["u"],
        "vectors": ["u"],
        "axisymmetric": True,
        "domain": {"box": [[1, 2], [0, 1]]},
        "parameters": {"E": 1000, "nu": nu},
        "define": HOOKE,
        "equations": "div(sigma) = 0",
        "boundary": {
            "r_min": "dot(sigma, normal) = -normal",
            "r_max": "dot(sigma, normal) = 0",
            "all": ["u[2] = 0", "dot(sigma, normal)[1] = 0"],
        },
        "monitor": {"bore": "at(u[1], 1, 0.5)", "hoop": "maximum(sigma[3, 3])"},
    }


@pytest.mark.parametrize(
    ("source", "by_hand"),
    [
        ("grad(a)[1, 2]", lambda x, y: x**2),
        ("transpose(grad(a))[1, 2]", lambda x, y: y**3),
        ("sym(grad(a))[2, 1]", lambda x, y: (x**2 + y**3) / 2),
        ("trace(grad(a)) - div(a) + trace(identity)", lambda x, y: 2),
        ("dot(grad(a), [1, 2])[2]", lambda x, y: y**3 + 6 * x * y**2),
        ("dot([1, 2], grad(a))[2]", lambda x, y: x**2 + 6 * x * y**2),
        ("ddot(grad(a), grad(a))", lambda x, y: 4 * x**2 * y**2 + x**4 + y**6 + 9 * x**2 * y**4),
        ("div(grad(a))[2]", lambda x, y: 6 * x * y),
        ("div(transpose(grad(a)))[1]", lambda x, y: 2 * y + 3 * y**2),
        ("laplace(a)[1]", lambda x, y: 2 * y),
        ("curl(a)", lambda x, y: y**3 - x**2),
        ("cross(a, [1, 2])", lambda x, y: 2 * x**2 * y - x * y**3),
    ],
)
def test_the_algebra_agrees_with_components(source, by_hand):
    assert value(source, [0.3, 0.7], define={"a": "[x^2*y, x*y^3]"}) == pytest.approx(by_hand(0.3, 0.7))


def test_a_curl_has_no_divergence_in_space():
    define, point = {"a": "[y*z^2, sin(x*z), x^2*y]"}, [0.3, 0.7, 0.2]
    assert value("curl(a)[2]", point, define=define) == pytest.approx(2 * 0.7 * 0.2 - 2 * 0.3 * 0.7)
    assert value("div(curl(a))", point, define=define) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("source", "by_hand"),
    [
        ("laplace(r^2*z^2)", lambda r, z: 4 * z**2 + 2 * r**2),
        ("div(a)", lambda r, z: 4 * r**2 * z + r**2),
        ("grad(a)[3, 3]", lambda r, z: r**2 * z),
        ("laplace(a)[1]", lambda r, z: 8 * r * z),
        ("div(grad(a))[1]", lambda r, z: 8 * r * z),
        ("div(grad(a))[2]", lambda r, z: 4 * z),
    ],
)
def test_operators_carry_the_metric_of_a_body_of_revolution(source, by_hand):
    found = value(source, [0.3, 0.7], axisymmetric=True, define={"a": "[r^3*z, r^2*z]"})
    assert found == pytest.approx(by_hand(0.3, 0.7))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equations": "laplace(u) = 1"}, r"problem\.equations.*a scalar and a vector"),
        ({"equations": "div(grad(u) + 1) = 0"}, r"problem\.equations.*identity"),
        ({"equations": "laplace(u) = [1, 2, 3]"}, r"problem\.equations"),
        ({"equations": "div(u) = 0"}, r"problem\.equations"),
        ({"boundary": {"all": "u[3] = 0"}}, r"problem\.boundary\.all"),
        ({"monitor": {"m": "trace(u)"}}, r"problem\.monitor\.m.*a tensor is needed"),
        ({"vectors": ["v"]}, r"problem\.vectors"),
        ({"axisymmetric": "yes"}, r"problem\.axisymmetric"),
        ({"axisymmetric": True, "domain": {"box": [[-1, 1], [0, 1]]}}, r"problem\.axisymmetric"),
        ({"equations": "laplace(u) = maximum(u[1])*u"}, "monitor"),
    ],
)
def test_a_mistake_names_its_key(changes, words):
    with pytest.raises(rk.InputError, match=words):
        rk.Problem(**PLATE | changes)


@pytest.mark.parametrize("nu", [0.3, pytest.param(0.4999, marks=pytest.mark.slow)])
def test_a_pipe_under_pressure_follows_lame(nu):
    assert main(["fit", "--config", write_problem(pipe(nu))]) == 0
    bore = (1 + nu) / 1000 * ((1 - 2 * nu) + 4) / 3
    assert summary()["values"] == pytest.approx({"bore": bore, "hoop": 5 / 3}, rel=1e-3)
    assert rk.load(LAST).evaluate("u[1]", [[1, 0.2]]) == pytest.approx(bore, rel=1e-4)


@pytest.mark.parametrize("depth", [0.02, 0.002])
def test_a_slender_cantilever_bends_as_beam_theory_says(depth):
    ends = {"x_min": "u = 0", "x_max": "dot(sigma, normal) = [0, -1]", "all": "dot(sigma, normal) = 0"}
    beam = {"domain": {"box": [[0, 1], [0, depth]]}, "parameters": {"E": 1e9, "nu": 0}, "boundary": ends}
    solution = rk.solve(rk.Problem(**PLATE | beam | {"define": HOOKE, "equations": "div(sigma) = 0"}), tolerance=1e-3)
    assert solution.evaluate("at(u[2], 1, 0)") == pytest.approx(-4 / 1e9 / depth**2, rel=1e-3)
    assert solution.evaluate(f"at(sigma[1, 1], 0.5, {depth})") == pytest.approx(3 / depth, rel=1e-3)
    assert solution.result.trusted


@pytest.mark.parametrize("form", ["galerkin", "least_squares"])
def test_the_axis_needs_no_condition_and_integrals_are_over_the_body(form):
    wire = {"equations": "laplace(u) = -4", "boundary": {"r_max": "u = 0", "all": "u_n = 0"}, "exact": {"u": "1 - r^2"}}
    solution = rk.solve(rk.Problem(fields=["u"], domain=SQUARE, axisymmetric=True, **wire), form=form)
    assert error_in(solution) < 1e-5 and solution.result.trusted
    expected = {
        "integral(u)": np.pi / 2,
        "integral(u_n, r_max)": -4 * np.pi,
        "mean(u)": 0.5,
        "at(laplace(u), 0, 0.5)": -4,
    }
    assert {source: solution.evaluate(source).item() for source in expected} == pytest.approx(expected, rel=1e-4)


def test_extremes_and_means_over_the_domain_and_its_parts():
    solution, decay = rk.solve(rod()), np.exp(-0.05 * np.pi**2)
    expected = {
        "maximum(u)": decay,
        "minimum(u_x)": -np.pi * decay,
        "maximum(u_x, x_max)": -np.pi * decay,
        "minimum(x - u, all)": 0,
        "mean(u)": 2 / np.pi * decay,
    }
    assert {source: solution.evaluate(source, t=0.5).item() for source in expected} == pytest.approx(expected, abs=1e-3)


def test_a_sleeve_is_shrunk_onto_a_solid_shaft():
    fit = {"domain": SQUARE, "regions": {"shaft": {"box": [[0, 0.4], [0, 1]]}}, "monitor": {}}
    fit["interfaces"] = {"shaft to rest": "other(u[1]) - u[1] = 1e-3"}
    del (spec := pipe(0) | fit)["boundary"]["r_min"]
    solution = rk.solve(rk.Problem(**spec), tolerance=1e-2)
    pressure = 1000 * 1e-3 * (1 - 0.4**2) / (2 * 0.4)
    assert solution.evaluate("at(sigma[1, 1], 0.2, 0.5)") == pytest.approx(-pressure, rel=1e-2)
    assert solution.result.trusted
