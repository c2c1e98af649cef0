"""What does not vary in space: ordinary differential equations, fields of time alone, integrals and point values."""

import numpy as np
import pytest
import torch
from helpers import LAST, QUICK, error_in, formula, full_batch, quietly, rod, shipped, write_problem
from scipy.integrate import solve_ivp

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.schemes import make_scheme


def robertson(_, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


@pytest.mark.parametrize("last", ["c_t = 3e7*b^2", "a + b + c = 1"])
def test_robertsons_stiff_kinetics_over_fifteen_decades(last):
    equations = ["a_t = -0.04*a + 1e4*b*c", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", last]
    solution = rk.solve(
        rk.Problem(fields=list("abc"), time=[0, 1e10], equations=equations, initial={"a": 1, "b": 0, "c": 0})
    )
    times = np.geomspace(1e-5, 1e10, 16)
    right = solve_ivp(robertson, [0, 1e10], [1, 0, 0], "LSODA", times, rtol=1e-10, atol=1e-18).y.T
    assert solution.result.trusted and (np.abs(solution(times) - right) < 1e-5 * right.max(axis=0)).all()


def test_an_ode_of_second_order_from_its_values_at_the_end():
    terminal, exact = {"u": "t + sin(t)", "u_t": "1 + cos(t)"}, {"u": "t + sin(t)"}
    solution = rk.solve(rk.Problem(fields="u", time=[1, 3], equations="u_tt = t - u", terminal=terminal, exact=exact))
    assert error_in(solution) < 1e-6
    assert solution.evaluate("u_t*t", t=1.5) == pytest.approx(1.5 + 1.5 * np.cos(1.5))
    t = torch.tensor([1.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(solution.to_module()(t).sum(), t)[0].item() == pytest.approx(1 + np.cos(1.5))


def test_an_epidemic_is_fitted_from_a_guess_that_leads_to_a_false_minimum():
    solution = rk.solve(shipped("epidemic_fit"), time_budget=1e4)
    assert solution.result.trusted and solution.unknowns == pytest.approx({"b": 0.5, "g": 0.33}, rel=5e-3)


@pytest.mark.parametrize("intervals", [20, None])
@pytest.mark.slow
def test_a_network_fits_an_epidemic_that_grows_from_ten_cases(intervals):
    solution = quietly(shipped("epidemic_fit"), network="dgm", intervals=intervals, time_budget=1e4)
    assert solution.unknowns == pytest.approx({"b": 0.5, "g": 0.33}, rel=2e-2)


COUPLED = {
    "a mass on a string": {
        "equations": ["u_tt = u_xx", "w_tt = cos(1)*cos(t) - at(u_x, 1) - w"],
        "initial": {"u": "sin(x)", "u_t": 0, "w": "sin(1)", "w_t": 0},
        "boundary": {"x_min": "u = 0", "x_max": "u = w"},
        "exact": {"u": "sin(x)*cos(t)", "w": "sin(1)*cos(t)"},
    },
    "a heater that follows the mean": {
        "equations": ["u_t = 0.1*u_xx + w", "w_t = -integral(u)"],
        "initial": {"u": "1 + cos(pi*x)", "w": 0},
        "boundary": {"all": "u_n = 0"},
        "exact": {"u": "cos(t) + cos(pi*x)*exp(-0.1*pi^2*t)", "w": "-sin(t)"},
    },
    "a wall that decays on its own": {
        "equations": ["u_t = u_xx", "w_t = -w"],
        "initial": {"u": "cos(x)", "w": 1},
        "boundary": {"x_min": "u = w", "x_max": "u = w*cos(1)"},
        "exact": {"u": "exp(-t)*cos(x)", "w": "exp(-t)"},
    },
    "births and a count of them": {
        "equations": ["u_t + u_x = 0", "w = integral(u^2)"],
        "initial": {"u": "exp(-x)"},
        "boundary": {"x_min": "u = integral(u)/(1 - exp(-1))", "x_max": "free"},
        "exact": {"u": "exp(t - x)", "w": "exp(2*t)*(1 - exp(-2))/2"},
    },
    "a tank whose equation is on the boundary": {
        "equations": ["u_t = u_xx"],
        "initial": {"u": "exp(-x)", "w": 1},
        "boundary": {"x_min": ["u = w", "w_t = u_n"], "x_max": "u_n = -u"},
        "exact": {"u": "exp(t - x)", "w": "exp(t)"},
    },
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_field_of_time_alone_beside_a_pde(name):
    solution = rk.solve(rod(fields=["u", "w(t)"], **COUPLED[name]))
    assert solution.result.converged and solution.result.trusted and error_in(solution) < 1e-4
    assert np.ptp(solution(np.linspace(0, 1, 5), 0.7)[:, 1]) < 1e-12


def test_short_steps_do_not_bend_an_integral_to_hide_a_jump():
    births = {"x_min": "u = integral(u)/2", "x_max": "free"}
    ages = {"domain": {"box": [[0, 10]]}, "time": [0, 4], "equations": "u_t + u_x = 0", "initial": {"u": 1}}
    solution = quietly(rk.Problem(fields=["u"], boundary=births, **ages), intervals=12, grading=6, tolerance=0.3)
    for t in np.geomspace(1e-4, 4, 12):  # the integral N has N' = N/2 - 1
        assert np.ravel(solution(np.zeros((1, 1)), np.array([t]))) == pytest.approx(1 + 4 * np.exp(t / 2), rel=0.05)


def test_measurements_of_a_field_of_time_alone_need_no_coordinates():
    t = np.linspace(0.1, 1, 10)
    np.savetxt("seen.csv", np.column_stack([t, -np.sin(t)]), header="t w")
    heater = COUPLED["a heater that follows the mean"] | {"equations": ["u_t = 0.1*u_xx + w", "w_t = -k*integral(u)"]}
    problem = rod(fields=["u", "w(t)"], **heater, unknowns={"k": 1.2}, observations="seen.csv")
    assert rk.solve(problem, **QUICK).unknowns["k"] == pytest.approx(1, rel=1e-2)


def test_the_loss_of_an_integral_is_the_square_of_its_misfit():
    problem = rod(equations="u_t = u_xx + integral(u) + at(u_x, 0.25)")
    loss = Loss(problem, make_scheme("radau", 2))
    terms = loss(formula(problem, "3*x^2", "1.5", "1.5"), full_batch(loss, [0, 0.4, 1]))
    assert (terms["integral/1"].item(), terms["integral/2"].item()) == pytest.approx((0.25, 0))


def test_integrals_and_point_values_of_a_solution():
    plate = {
        "domain": {"box": [[0, 2], [0, 1]]},
        "equations": "u_t = laplace(u) - 2",
        "boundary": {"all": "u = x^2 + y"},
    }
    solution = quietly(rod(**plate, initial={"u": "x^2 + y"}, exact=None), tolerance=0.1)
    expected = {
        "integral(u)": 11 / 3,
        "integral(u_n, all)": 4,
        "integral(u, y_min and x < 1)": 1 / 3,
        "integral(u*normal[1], x_min or x_max)": 4,
        "at(u_x, 1.5, 0.2)*t": 1.5,
        "integral((u - integral(u)/2))": 0,
    }
    assert {text: float(solution.evaluate(text, t=0.5)) for text in expected} == pytest.approx(expected, abs=1e-3)


@pytest.mark.usefixtures("hasty")
def test_an_ode_is_predicted_and_drawn_without_x():
    assert main(["fit", "--config", write_problem(shipped("epidemic").spec)]) == 0
    assert main(["predict", "--ckpt_path", LAST, "--times", "0:150:4"]) == 0
    assert main(["predict", "--ckpt_path", LAST, "--points", "predictions.csv", "--output", "again.csv"]) == 0
    table = np.genfromtxt("again.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "S", "I", "R") and table["S"] + table["I"] + table["R"] == pytest.approx(7900010)
    assert main(["plot", "--ckpt_path", LAST, "--fields", "I"]) == 0
    history = np.genfromtxt("lightning_logs/version_0/histories/population.csv", delimiter=",", names=True)
    assert history["population"] == pytest.approx(7900010)


def test_a_field_that_only_gathers_an_integral_leaves_the_others_free():
    equations, exact = ["u_t = 0.1*u_xx", "w_t = integral(u)"], "20/pi^3*(1 - exp(-0.1*pi^2*t))"
    problem = rod(fields=["u", "w(t)"], equations=equations, initial={"u": "sin(pi*x)", "w": 0}, exact={"w": exact})
    assert error_in(rk.solve(problem, **QUICK)) < 1e-3
