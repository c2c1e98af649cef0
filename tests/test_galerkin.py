"""The Galerkin form of the direct solve, against closed forms and the balances that it keeps."""

import math

import numpy as np
import pytest
import torch
from helpers import QUICK, error_in, quietly, rod, shipped, summary, trainer, write_config
from marches import even_march

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

SQUARE = {"box": [[0, 1], [0, 1]]}
STEADY = {"time": None, "initial": None}
SOLVED = {
    "a flux and a value": {
        "define": {"g": "exp(-t)*sin(x + 1)"},
        "equations": "u_t = u_xx",
        "boundary": {"x_min": "u = g", "x_max": "u_n = g_n"},
    },
    "a factor outside the derivative": {
        "define": {"g": "exp(-t)*(1 + x)^2"},
        "equations": "u_t = (1 + x)^2*u_xx - 3*u",
        "boundary": {"x_min": "2*u_n + u = 2*g_n + g", "x_max": "u = g"},
    },
    "a nonlinear flux": {
        "define": {"g": "2 + exp(-t)*cos(2*x)"},
        "equations": "u_t - diff(u^2*u_x, x) = g_t - diff(g^2*g_x, x)",
        "boundary": {"all": "u_n + u^2 = g_n + g^2"},
    },
    "a rate on the boundary": {
        "define": {"g": "exp(-t)*cos(x)"},
        "equations": "u_t = u_xx",
        "boundary": {"x_min": "u_n = 0", "x_max": "u_t + u_n = g_t + g_n"},
    },
    "a periodic drift": {
        "define": {"g": "exp(-0.04*pi^2*t)*sin(2*pi*(x - t))"},
        "equations": "u_t + u_x = 0.01*u_xx",
        "boundary": {"x": "periodic"},
    },
    "a mixed derivative, with a plain normal derivative on two sides": STEADY
    | {
        "domain": SQUARE,
        "define": {"g": "sin(x + 2*y) + x*y"},
        "equations": "u_xx + u_xy + 2*u_yy = g_xx + g_xy + 2*g_yy",
        "boundary": {"x_max or y_min": "u_n = g_n", "all": "u = g"},
    },
    "a cube": STEADY
    | {
        "domain": {"box": [[0, 1]] * 3},
        "define": {"g": "exp(x)*sin(y) + z^2"},
        "equations": "laplace(u) = 2",
        "boundary": {"z_max": "u_n = 2", "all": "u = g"},
    },
}


def foil(thickness, seconds):
    """Copper that cools in still air. Its Biot number is so small that it is uniform, to a few parts in a million."""
    return rod(
        domain={"box": [[0, thickness]]},
        time=[0, seconds],
        equations="3.45e6*u_t = 400*u_xx",
        initial={"u": 100},
        boundary={"all": "-400*u_n = 5*(u - 20)"},
        exact={"u": f"20 + 80*exp(-10/3.45e6/{thickness}*t)"},
    )


@pytest.mark.parametrize("name", SOLVED)
def test_natural_and_essential_conditions_are_met(name):
    solution = rk.solve(rod(**{"initial": {"u": "g"}, "exact": {"u": "g"}} | SOLVED[name]), form="galerkin")
    assert solution.result.converged and solution.result.trusted and error_in(solution) < 1e-4


@pytest.mark.parametrize("scheme", ["gauss", "radau", "lobatto", "cg", "dg"])
def test_every_scheme_serves(scheme):
    assert error_in(rk.solve(rod(), form="galerkin", scheme=scheme, tolerance=1e-3)) < 1e-3


@pytest.mark.parametrize("form", ["galerkin", "least_squares"])
def test_a_slow_decay_is_not_lost_beside_fast_diffusion(form):
    cell = {"domain": {"box": [[0, 1e-6]]}, "time": [0, 86400], "boundary": {"all": "u_n = 0"}, "exact": None}
    solution = rk.solve(
        rod(**cell, equations="u_t = 1e-9*u_xx - 1e-5*u", initial={"u": "1 + cos(1e6*pi*x)/2"}), form=form
    )
    assert solution.evaluate("u", 3e-7, 86400) == pytest.approx(np.exp(-0.864), rel=1e-4)


@pytest.mark.parametrize(("form", "thickness"), [("galerkin", 1e-3), ("least_squares", 1e-3), ("galerkin", 1e-5)])
def test_a_thin_body_cools(form, thickness):
    solution = rk.solve(foil(thickness, 1e6 * thickness), form=form)
    assert solution.result.trusted and error_in(solution) < 1e-4


def test_mass_is_kept_to_round_off_however_coarse_the_answer():
    flow = {"equations": "u_t = diff((0.1 + u^2)*u_x, x)", "boundary": {"all": "u_n = 0"}, "exact": None}
    solution = quietly(rod(**flow, initial={"u": "1 + x^3"}), **QUICK)
    assert np.ptp(solution.evaluate("integral(u)", t=np.linspace(0, 1, 7))) < 1e-11


def test_a_wave_keeps_its_energy_to_round_off():
    string = rod(equations="u_tt = u_xx", initial={"u": "abs(sin(3*pi*x))^3", "u_t": 0}, exact=None)
    solution = quietly(string, **QUICK, scheme="gauss", intervals=8)
    energy = solution.evaluate("integral(u_t^2 + u_x^2)", t=np.linspace(0, 1, 9))
    assert np.ptp(energy) < 1e-10 and energy[0] == pytest.approx(81 * np.pi**2 / 16, rel=1e-2)


def test_an_incompressible_flow_has_a_smooth_pressure():
    exact = {"u": "sin(x)*cos(y)", "v": "-cos(x)*sin(y)", "p": "x*y"}
    stokes = ["laplace(u) - p_x = -2*a - y", "laplace(v) - p_y = -2*b - x", "u_x + v_y = 0", "at(p, 0, 0) = 0"]
    walls = {"boundary": {"all": ["u = a", "v = b"]}, "define": {"a": exact["u"], "b": exact["v"]}}
    problem = rk.Problem(fields=list(exact), domain=SQUARE, equations=stokes, exact=exact, **walls)
    assert error_in(rk.solve(problem, form="galerkin", tolerance=1e-3)) < 1e-3


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize(
    ("changes", "model", "form"),
    [
        ({}, {}, "galerkin"),
        ({}, {"form": "least_squares"}, "least_squares"),
        (
            {"equations": "u_t = -u_x", "boundary": {"x": "periodic"}, "initial": {"u": "sin(2*pi*x)"}},
            {},
            "least_squares",
        ),
    ],
)
def test_the_summary_says_which_form_was_used(changes, model, form):
    assert main(["fit", "--config", write_config(problem=changes | {"exact": None}, model=QUICK | model)]) == 0
    assert summary()["form"] == form


@pytest.mark.parametrize(
    ("changes", "settings", "reason"),
    [
        ({"equations": "u_t = -u_x", "boundary": {"x": "periodic"}}, {}, "second order"),
        ({"domain": {"ball": {"center": [0, 0], "radius": 1}}}, {}, "on a box"),
        ({}, {"weights": {"initial": 2}}, "no terms to weigh"),
        ({}, {"network": "dgm"}, "form"),
        ({}, {"form": "weak"}, "galerkin"),
    ],
)
def test_the_form_is_refused_where_it_cannot_serve(changes, settings, reason):
    with pytest.raises(rk.InputError, match=reason):
        rk.solve(rod(**changes), **{"form": "galerkin"} | settings)


def test_a_march_through_two_materials_resumes_to_the_same_answer():
    layers = rod(equations="u_t = diff(where(x < 0.4, 0.1, 1)*u_x, x)", exact=None)
    models = [rk.RKPINN(layers, **QUICK, form="galerkin") for _ in range(3)]
    trainer().fit(models[0])
    (first := trainer(max_steps=3)).fit(models[1])
    first.save_checkpoint("early.ckpt")
    trainer().fit(models[2], ckpt_path="early.ckpt")
    x = np.linspace(0, 1, 11)
    assert models[0].steps_done > 3
    assert models[2].solution(x, 0.7) == pytest.approx(models[0].solution(x, 0.7), abs=1e-12)


def test_a_slope_does_not_fix_a_flux_that_holds_a_rate():
    wave = {"define": {"g": "sin(2*x + t)"}, "initial": {"u": "g"}, "exact": {"u": "g"}}
    wave |= {"equations": "u_t - u_xxt = g_t - g_xxt", "boundary": {"x_min": "u = g", "x_max": "u_x = g_x"}}
    assert error_in(rk.solve(rod(**wave))) < 1e-5


def test_a_layer_too_thin_for_the_galerkin_form_is_not_called_inconsistent():
    layer = {"equations": "u_x = 1e-6*u_xx + 1", "boundary": {"all": "u = 0"}, "exact": {"u": "x - exp(1e6*(x - 1))"}}
    solution = rk.solve(rk.Problem(fields=["u"], domain={"box": [[0, 1]]}, **layer))
    assert solution.result.converged and error_in(solution) < 1e-4


def test_a_wave_with_a_kink_is_trusted():
    pushed = {"equations": "u_tt = u_xx", "initial": {"u": 0, "u_t": 0}, "exact": {"u": "max(t - 0.25 - x, 0)"}}
    solution = quietly(
        rod(**pushed, boundary={"x_min": "u_n = (t > 0.25)", "x_max": "u_n = 0"}), tolerance=1e-2, effort=0.1
    )
    assert solution.result.trusted and error_in(solution) < 1e-2


def test_a_front_whose_place_is_lost_in_round_off_is_not_trusted():
    ends = {"x_min": "u = tanh(1.3/0.08)", "x_max": "u = -tanh(0.7/0.08)"}
    front = rk.Problem(fields=["u"], domain={"box": [[-1, 1]]}, equations="u*u_x = 0.04*u_xx", boundary=ends)
    solution = quietly(front, effort=0.1)
    assert not solution.result.trusted or abs(solution(0.3).item()) < 0.1


def test_a_nonlinear_flux_may_be_switched_on():
    ends = {"x_min": "exp(u)*u_n = (t > 0.5)", "x_max": "u_n = 0"}
    heated = rod(equations="diff(exp(u), t) = diff(exp(u)*u_x, x)", initial={"u": 0}, boundary=ends, exact=None)
    assert quietly(heated, tolerance=1e-3).evaluate("integral(exp(u))", t=1) == pytest.approx(1.5, rel=1e-3)


def test_least_squares_leaves_the_free_constant_of_a_pressure_alone():
    with torch.no_grad():
        march = even_march(shipped("taylor_green"), 8, 2).begin()
        march.solver.excess = math.inf  # so that it takes a factor
        assert march.finish().failed_at is None and march.expansion.coefficients.abs().max() < 10
