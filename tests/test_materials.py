"""Coefficients that jump inside a derivative, and conditions on parts of a face."""

import numpy as np
import pytest
import torch
from helpers import LAST, QUICK, error_in, formula, full_batch, quietly, rod, shipped, write_problem

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.geometry.shapes import Polygon
from rkpinn_lightning.language.evaluation import evaluate_on
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.schemes import make_scheme

SQUARE = {"box": [[0, 1], [0, 1]]}
STEADY = {"time": None, "initial": None, "boundary": {"all": "u = g"}, "exact": {"u": "g"}}
IN_A_CALLABLE = {"define": {"k": lambda x: torch.where(x < 0.4, 0.1, 1.0)}, "equations": "u_t = diff(k*u_x, x)"}
SOLVED = {
    "a film": STEADY
    | {
        "define": {"k": "where(0.5 < x < 0.5001, 1e-4, 1)", "g": "x + 9999*min(max(x - 0.5, 0), 1e-4)"},
        "equations": "diff(k*u_x, x) = 0",
    },
    "a staircase": STEADY
    | {
        "define": {"g": "min(x, 1/3) + min(max(x - 1/3, 0), 1/3)/10 + max(x - 2/3, 0)/100"},
        "equations": "diff(10^floor(3*x)*u_x, x) = 0",
    },
    "a stepped beam": STEADY
    | {
        "define": {"g": "(x^2/2 - x^3/6)/1000 + where(x < 0.5, 0, 0.999*((x - 0.5)^2/4 - (x - 0.5)^3/6))"},
        "equations": "diff(diff(where(x < 0.5, 1000, 1)*u_xx, x), x) = 0",
        "boundary": {"x_min": ["u = 0", "u_x = 0"], "x_max": ["u_xx = 0", "u_xxx = -1"]},
    },
    "a periodic cell": STEADY
    | {
        "define": {"g": "min(x, 1 - x)/2"},
        "equations": ["diff(where(x < 0.5, 1, 3)*(u_x + 1), x) = 0", "at(u, 0) = 0"],
        "boundary": {"x": "periodic"},
    },
    "a slanted plane": STEADY
    | {
        "domain": SQUARE,
        "define": {"k": "where(x + 2*y < 1.3, 1, 1e4)", "g": "(x + 2*y - 1.3)/k + 2*x - y"},
        "equations": "div(k*grad(u)) = 0",
    },
    "a heat capacity that divides the flux": {
        "define": {"k": "where(x < 0.5, 1, 1000)", "g": "exp(-t)*sin(x - 0.5)/k"},
        "equations": "u_t = diff(k*u_x, x)/k",
        "initial": {"u": "g"},
        "boundary": {"all": "u = g"},
        "exact": {"u": "g"},
    },
}


@pytest.mark.parametrize("name", SOLVED)
def test_value_and_flux_are_continuous(name):
    solution = rk.solve(rod(**SOLVED[name]), degree=5 if "beam" in name else 3)
    assert solution.result.converged and not solution.result.warnings and error_in(solution) < 1e-4


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        (IN_A_CALLABLE, "least_squares"),
        ({"equations": "diff(u + (u > 0.5), t) = 0.1*u_xx"}, None),
        ({"define": {"step": "t > 0.5"}, "equations": "u_t = 0.1*u_xx + step_t"}, None),
        ({"define": {"strain": "x < 0.5"}, "equations": "u_t = 0.1*u_xx - strain_x"}, None),
    ],
    ids=["in a callable", "latent heat", "a step in time", "a step in space"],
)
def test_a_jump_that_makes_no_materials_ends_all_trust(changes, form):
    result = quietly(rod(**changes), **QUICK | {"tolerance": 0.5, "form": form}).result
    assert not result.trusted and "differentiates something that jumps" in " ".join(result.faults)


def test_the_weak_form_keeps_the_flux_continuous_at_a_jump_in_a_callable():
    wall = STEADY | {"define": IN_A_CALLABLE["define"] | {"g": "9*min(x, 0.4) + x"}, "equations": "diff(k*u_x, x) = 0"}
    assert error_in(rk.solve(rod(**wall))) < 1e-4


def test_a_wave_is_reflected_and_transmitted():
    assert error_in(rk.solve(shipped("two_strings"), tolerance=1e-2)) < 1e-3


@pytest.mark.usefixtures("hasty")
def test_a_region_is_solved_saved_and_evaluated_on_both_sides():
    assert main(["fit", "--config", write_problem(shipped("round_inclusion").spec, model={"degree": 4})]) == 0
    solution, angles = rk.load(LAST), np.linspace(0, 6, 7)
    assert error_in(solution) < 1e-4
    rim = 0.4 * np.column_stack([np.cos(angles), np.sin(angles)])
    inside, outside = (solution.evaluate("k*(x*T_x + y*T_y)", rim * factor) for factor in (1 - 1e-9, 1 + 1e-9))
    assert inside == pytest.approx(outside, abs=1e-3)
    assert solution.to_module()(torch.tensor(rim / 2)).numpy() == pytest.approx(solution(rim / 2))


def test_a_circle_is_recognised_however_it_is_written():
    equation = "u_t = div(where(sqrt((x - 0.4)^2 + (y - 0.5)^2) > 0.25, 1, 7)*grad(u))"
    problem = rod(domain=SQUARE, equations=equation, exact=None)
    assert len(problem.materials) == 2
    assert problem.domain.measure(problem.interfaces[0].faces) == pytest.approx(np.pi / 2, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_polygons_indicator_agrees_with_shapely_and_holds_on_its_edges(seed):
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 9)[:-1][:: (-1) ** seed]
    polygon = Polygon(random.uniform(0.3, 1, (8, 1)) * np.column_stack([np.cos(angles), np.sin(angles)]))
    x = random.uniform(-1, 1, (2000, 2))
    assert (evaluate_on(polygon.indicator(), x)[:, 0].numpy() == polygon.contains(x)).all()
    edges = np.concatenate([face.place(random.random((20, 2)))[0] for face in polygon.faces])
    assert (evaluate_on(polygon.indicator(), edges) == 1).all()


def test_each_point_of_a_face_gets_one_condition():
    boundary = {"all": "u = 3", "y_min": "u = 2", "(y_min or y_max) and x < 0.5": "u = 1", "x_min and y > 0.5": "free"}
    problem = rod(domain=SQUARE, boundary=boundary, exact=None)

    def keys_at(face, *point):
        parts = [part for part in problem.boundary if problem.domain.faces[face] in part.faces]
        return [part.name.split(" (")[0] for part in parts if evaluate_on(part.test, np.array([point], float))]

    assert keys_at(2, 0.2, 0) == keys_at(3, 0.2, 1) == ["(y_min or y_max) and x < 0.5"]
    assert keys_at(2, 0.7, 0) == ["y_min"]
    assert keys_at(3, 0.7, 1) == keys_at(0, 0, 0.2) == keys_at(1, 1, 0.5) == ["all"]
    assert not keys_at(0, 0, 0.7)


def test_a_condition_may_change_in_time():
    switched = {"x_min and t < 0.5": "u_n = -1", "all": "u_n = 0"}
    solution = rk.solve(rod(equations="u_t = u_xx", initial={"u": 0}, boundary=switched, exact=None), tolerance=1e-3)
    assert solution.evaluate("integral(u)", t=[0.25, 1]) == pytest.approx([-0.25, -0.5], abs=1e-3)


def test_a_flux_that_is_all_round_off_is_no_jump():
    layers = {
        "domain": {"box": [[0, 1], [0, 1]]},
        "define": {"k": "where(y < 0.5, 1, 400)"},
        "equations": "div(k*grad(u)) = 0",
        "boundary": {"y_min": "u = 300", "y_max": "k*u_n = 200", "all": "u_n = 0"},
        "exact": {"u": "300 + 200*min(y, 0.5) + max(y - 0.5, 0)/2"},
    }
    solution = rk.solve(rk.Problem(fields=["u"], **layers))
    assert solution.result.trusted and error_in(solution) < 1e-6


def test_the_same_wrong_rate_costs_as_much_in_a_light_material_as_in_a_heavy_one():
    problem = rod(define={"c": "where(x < 0.5, 1, 4000)"}, equations="c*u_t = diff(c*u_x, x)")
    loss = Loss(problem, make_scheme("radau", 2), Scales(problem))
    light, heavy = (
        loss(formula(problem, f"t*(x {side} 0.5)"), full_batch(loss, [0, 1]))["equation/1"].item() for side in "<>"
    )
    assert light == pytest.approx(heavy, rel=0.1) and light > 0
