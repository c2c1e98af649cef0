"""Steady problems: linear and nonlinear, with integrals, singularities, and no solution or many."""

import numpy as np
import pytest
from helpers import LAST, SMALL, error_in, quietly, shipped, summary, write_problem

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.solvers.direct import continuation

LINE, SQUARE = {"box": [[0, 1]]}, {"box": [[0, 1], [0, 1]]}
ROUGHLY = {"tolerance": 2e-2, "degree": 4}


def steady(equations, boundary, exact=None, fields="u", domain=LINE, **more):
    exact = {"u": exact} if isinstance(exact, str) else exact
    return rk.Problem(fields=fields, domain=domain, equations=equations, boundary=boundary, exact=exact, **more)


def cooled(biot):
    return steady(
        "u_xx = 0", {"x_min": f"u_n = 100*{biot}", "x_max": f"-u_n = {biot}*(u - 300)"}, f"400 + 100*{biot}*(1 - x)"
    )


SOLVED = {
    "bratu": lambda: shipped("bratu"),
    "density": lambda: shipped("double_well"),
    "boundary layer": lambda: steady("1e-5*u_xx + 1 = u_x", {"all": "u = 0"}, "x - exp((x - 1)*1e5)"),
    "radiation": lambda: steady(
        "20*u_xx = 0",
        {"x_min": "20*u_n = 5000", "x_max": "-20*u_n = 5.67e-8*(u^4 - 300^4)"},
        "(5000/5.67e-8 + 300^4)^0.25 + 250*(1 - x)",
    ),
    "radiation into space": lambda: steady(
        "200*u_xx + 1e5 = 0",
        {"x_min": "u_n = 0", "x_max": "-200*u_n = 5.67e-8*(u^4 - 3^4)"},
        "(1e5/5.67e-8 + 3^4)^0.25 + 250*(1 - x^2)",
    ),
    "a small Biot number": lambda: cooled(1e-3),
    "a tiny Biot number": lambda: cooled(1e-6),
    "cantilever": lambda: steady(
        "u_xxxx = 0", {"x_min": ["u = 0", "u_x = 0"], "x_max": ["u_xx = 0", "u_xxx = -1"]}, "x^2/2 - x^3/6"
    ),
    "eigenvalue": lambda: steady(
        ["u_xx + k*u = 0", "integral(u^2) = 0.5"],
        {"all": "u = 0"},
        {"u": "sin(pi*x)", "k": "pi^2"},
        ["u", "k()"],
        guess={"u": "x*(1 - x)", "k": 5},
    ),
    "helmholtz": lambda: steady(
        "laplace(u) + 25*u = 0",
        {"all": "u_n - 5*i*u = g_n - 5*i*g"},
        "g",
        domain=SQUARE,
        complex="u",
        define={"g": "exp(i*(3*x + 4*y))"},
    ),
    "integral over a disk": lambda: steady(
        "laplace(u) = integral(u) - pi/2 - 2 + integral(u_n, all)/2/pi",
        {"all": "u = 0"},
        "1 - x^2 - y^2",
        domain={"ball": {"center": [0, 0], "radius": 1}},
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_steady_problem_meets_the_tolerance(name):
    solution = rk.solve(SOLVED[name]())
    assert solution.result.converged and solution.result.trusted and error_in(solution) < 1e-4


def test_a_level_that_round_off_decides_is_not_trusted():
    with pytest.warns(rk.RunWarning) as caught:
        assert not rk.solve(cooled(1e-6), form="least_squares", time_budget=5).result.trusted
    assert any("too weakly" in str(warning.message) for warning in caught)


def test_kovasznays_flow_with_its_pressure_fixed_at_a_point():
    exact = {"u": "1 - exp(m*x)*cos(2*pi*y)", "v": "m/2/pi*exp(m*x)*sin(2*pi*y)", "p": "(1 - exp(2*m*x))/2"}
    momentum = [f"u*{w}_x + v*{w}_y + p_{axis} = laplace({w})/40" for w, axis in ("ux", "vy")]
    equations, walls = [*momentum, "u_x + v_y = 0", "at(p, 0, 0) = 0"], [f"{w} = {exact[w]}" for w in "uv"]
    problem = steady(equations, {"all": walls}, exact, list("uvp"), SQUARE, parameters={"m": "20 - sqrt(400 + 4*pi^2)"})
    assert error_in(rk.solve(problem, tolerance=1e-2)) < 1e-3


def test_continuation_reaches_what_newtons_method_alone_does_not(monkeypatch):
    troesch = steady("u_xx = 10*sinh(10*u)", {"x_min": "u = 0", "x_max": "u = 1"}, guess={"u": 0})
    assert rk.solve(troesch).evaluate("u_x", 0) == pytest.approx(3.58337785e-4, rel=1e-4)  # the published slope
    steep = steady("atan(u_xx - 30) = 0", {"all": "u = 0"}, "15*x*(x - 1)")
    assert error_in(rk.solve(steep)) < 1e-6
    monkeypatch.setattr(continuation, "POLICY", continuation.ContinuationPolicy(most_stages=1))
    assert not quietly(steep).result.trusted


@pytest.mark.parametrize("name", ["half_grounded_edge", "l_shape"])
def test_a_singularity_does_not_lead_to_the_wrong_function(name):
    solution = rk.solve(shipped(name), **ROUGHLY)
    assert error_in(solution) < min(2e-3, solution.result.estimate.total)


def test_singularities_are_found_from_the_geometry_and_the_conditions():
    def found(*arguments, **more):
        return [tuple(each.values()) for each in steady(*arguments, **{"domain": SQUARE} | more).singularities]

    assert not found("laplace(u) = 1", {"x_min": "u = 0", "all": "u_n = 0"})
    assert found("laplace(u) = 1", {"y_max": "u = 1", "all": "u = 0"}) == [(0, 1), (1, 1)]
    assert found("laplace(u) = 1", {"x_max and y > 0.3": "u = 1", "all": "u_n = 0"}) == [pytest.approx((1, 0.3))]
    holed = SQUARE | {"holes": {"gap": {"box": [[0.4, 0.6], [0.5, 2]]}}}
    assert found("laplace(u) = 1", {"all": "u = 0"}, domain=holed) == [(0.4, 0.5), (0.6, 0.5)]
    crossing = "div(where((x < 0.5) == (y < 0.25), 9, 1)*grad(u)) = 1"
    assert found(crossing, {"all": "u = 0"}) == [pytest.approx((0.5, 0.25))]


def test_a_solution_that_is_fixed_up_to_a_constant_says_so_and_how_to_fix_it():
    arguments = {"all": "u_n = 0"}, "cos(pi*x)"
    with pytest.warns(rk.RunWarning, match=r"fixed only up to a constant.*'integral\(u\) = 0' or 'at\(u, "):
        loose = rk.solve(steady("u_xx = -pi^2*cos(pi*x)", *arguments))
    assert not loose.result.trusted and error_in(loose) < 1e-6
    fixed = rk.solve(steady(["u_xx = -pi^2*cos(pi*x)", "at(u, 0) = 1"], *arguments))
    assert fixed.result.trusted and error_in(fixed) < 1e-6


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: steady("u_xx + 3.52*exp(u) = 0", {"all": "u = 0"}), "no steady state"),  # the fold is at 3.5138
        (lambda: steady(["u_xx = cos(pi*x) + 0.01", "integral(u) = 0"], {"all": "u_n = 0"}), "contradict"),
        (
            lambda: steady(
                ["u_xx = u - v + cos(pi*x)", "v_xx = v - u"], {"all": ["u_n = 0", "v_n = 0"]}, None, list("uv")
            ),
            "do not fix one solution",
        ),
        (
            lambda: steady("diff(where(u < 0.5, 1, 3)*u_x, x) = 0", {"all": "u = x"}),
            "moving interface is not supported",
        ),
    ],
    ids=["past a fold", "inconsistent", "not unique", "two phases"],
)
def test_no_answer_is_trusted_where_there_is_not_one_solution(problem, words):
    result = quietly(problem()).result
    assert not result.trusted and words in " ".join([result.message, *result.doubts()])


def test_a_density_without_its_integral_is_zero_with_a_warning():
    spec = shipped("double_well").spec
    result = quietly(rk.Problem(**spec | {"equations": spec["equations"][:1]})).result
    assert "'integral(p) = 1'" in " ".join(result.warnings)


def test_a_constant_is_learnt_from_a_steady_state():
    x = np.linspace(0.1, 0.9, 9)
    np.savetxt("seen.csv", np.column_stack([x, np.sinh(3 * x) / np.sinh(3)]), header="x u")
    problem = steady("u_xx = k^2*u", {"all": "u = x"}, unknowns={"k": 1}, observations="seen.csv")
    assert rk.solve(problem).unknowns["k"] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("model", [{}, SMALL | {"steps": 3}], ids=["direct", "dgm"])
def test_the_commands_take_no_times(model, capsys):
    config = write_problem(shipped("double_well").spec | {"monitor": {"mean": "x^2*p"}}, model=model)
    assert main(["fit", "--config", config]) == 0
    assert main(["fit", "--ckpt_path", LAST, "--model.tolerance", "1e-7", *["--model.steps", "5"] * bool(model)]) == 0
    assert main(["predict", "--ckpt_path", LAST, "--grid", "5", "--derivatives", "integral(p)"]) == 0
    table = np.genfromtxt("predictions.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "p", "integralp") and len(table) == 5
    assert main(["predict", "--ckpt_path", LAST, "--points", "predictions.csv", "--output", "again.csv"]) == 0
    assert main(["predict", "--ckpt_path", LAST, "--times", "0"]) == 2
    assert "the problem is steady" in capsys.readouterr().err
    assert summary()["estimated_error"] > summary()["error"] / 3
    if not model:
        x = np.linspace(-2.2, 2.2, 2001)
        assert summary()["values"]["mean"] == pytest.approx(np.average(x**2, weights=np.exp(1.2 * x**2 - x**4)))
        assert table["integralp"] == pytest.approx(1)


def test_a_guess_picks_a_networks_solution_too():
    assert error_in(rk.solve(shipped("bratu"), network="dgm", tolerance=1e-2)) < 1e-2
