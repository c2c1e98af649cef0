import math

import numpy as np
import pytest
import torch
from helpers import error_of, rod, shipped, solved, trainer
from scipy.special import sici

from rkpinn_lightning.analysis.solution import Solution
from rkpinn_lightning.errors import RunError
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.spaces.splines import Splines
from rkpinn_lightning.training.module import RKPINN

X = np.array([0.3, 0.8])
# Each is solved by x(1 - x) y(t), which cubic splines hold exactly. With it: y' = f(t, y), y(0), y(1).
ODES = {
    "linear": (
        {"equations": "u_t = x*(1 - x)*(u_xx + cos(3*t))"},
        lambda t, y: -2 * y + np.cos(3 * t),
        [1.0],
        (2 * math.cos(3) + 3 * math.sin(3) + 11 * math.exp(-2)) / 13,
    ),
    "nonlinear": ({"equations": "u_t = (1 + t)*u*u_xx/2"}, lambda t, y: -(1 + t) * y**2, [1.0], 0.4),
    "wave": (
        {"equations": "u_tt = 4.5*x*(1 - x)*u_xx", "initial": {"u": "x*(1 - x)", "u_t": 0}},
        lambda t, y: np.array([y[1], -9 * y[0]]),
        [1.0, 0.0],
        math.cos(3),
    ),
}


def on_a_fixed_basis(kind, scheme, stages, knots):
    """y at each knot, from the minimiser of the loss."""
    problem = rod(**{"initial": {"u": "x*(1 - x)"}, "exact": None} | ODES[kind][0])
    model = RKPINN(problem, scheme=scheme, stages=stages)
    basis, sizes = Splines((np.linspace(0, 1, 3),), 3, ()), torch.ones(len(problem.states)).double()
    march = March(model.loss, model.scales, Plan(basis, sizes, GivenSteps(1e-13, list(knots))))
    trial = march.begin().finish().expansion
    return Solution(problem, trial, trial.grid)(X[:, None, None], knots)[..., 0] / (X * (1 - X))[:, None], model


def runge_kutta(tableau, f, y, knots):
    a, b, c = tableau
    values = [np.array(y)]
    for t, k in zip(knots, np.diff(knots), strict=False):
        slopes = np.zeros((len(c), len(y)))
        for _ in range(300):
            slopes = np.array([f(t + c[i] * k, values[-1] + k * a[i] @ slopes) for i in range(len(c))])
        values.append(values[-1] + k * b @ slopes)
    return np.array(values)[:, 0]


@pytest.mark.parametrize("kind", ODES)
@pytest.mark.parametrize(("scheme", "q"), [("gauss", 3), ("radau", 1), ("radau", 2), ("lobatto", 3), ([0.0], 1)])
def test_the_minimiser_is_the_classical_runge_kutta_solution(kind, scheme, q):
    knots = np.array([0, 0.1, 0.25, 0.45, 0.65, 0.8, 1])
    values, model = on_a_fixed_basis(kind, scheme, q, knots)
    expected = runge_kutta(model.grid.scheme.tableau(), *ODES[kind][1:3], knots)
    np.testing.assert_allclose(values, [expected] * 2, atol=1e-11)


@pytest.mark.parametrize("kind", ["linear", "wave"])
@pytest.mark.parametrize(
    ("scheme", "q", "order"),
    [("gauss", 2, 4), ("radau", 2, 3), ("radau", 3, 5), ("lobatto", 3, 4), ("cg", 2, 4), ("dg", 2, 3)],
)
def test_nodal_order(kind, scheme, q, order):
    errors = [on_a_fixed_basis(kind, scheme, q, np.linspace(0, 1, n + 1))[0][0, -1] - ODES[kind][3] for n in (16, 32)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("name", ["beam", "dopant", "inflow", "steel_plate", "plate_with_hole", "taylor_green"])
def test_a_bare_problem_is_solved_to_its_tolerance(name):
    model = solved(shipped(name), tolerance=1e-3)
    assert model.solver.result.converged
    assert error_of(model) < model.solver.result.estimate.total < 1e-3


def test_a_shock_against_the_cole_hopf_formula():
    x, t, nu = np.linspace(-0.05, 0.05, 21), 0.6, 0.01 / np.pi
    y = x[:, None] - np.linspace(-1.5, 1.5, 6001)
    exponent = -np.cos(np.pi * y) / (2 * np.pi * nu) - (x[:, None] - y) ** 2 / (4 * nu * t)
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True))
    right = -(np.sin(np.pi * y) * weights).sum(axis=1) / weights.sum(axis=1)
    np.testing.assert_allclose(solved(shipped("burgers")).solution(x, t)[:, 0], right, atol=2e-4)


def test_modes_serve_above_three_dimensions():
    exact = "exp(-0.1*t)*cos(x1) + exp(-0.2*t)*sin(x2 + x4)"
    cube, conditions = {"cube": {"dim": 4, "bounds": [0, 1]}}, {"all": f"u = {exact}"}
    problem = rod(
        domain=cube, equations="u_t = 0.1*laplace(u)", initial={"u": exact}, boundary=conditions, exact={"u": exact}
    )
    assert error_of(solved(problem, tolerance=1e-3)) < 1e-3


def test_a_constraint_gives_its_field_from_the_start():
    mode = "cos(pi*x)*exp(-0.01*pi^4*t)"
    problem = rod(
        fields=["u", "w"],
        equations=["u_t = -0.01*w_xx", "w = u_xx"],
        initial={"u": mode},
        boundary={"all": ["u_n = 0", "w_n = 0"]},
        exact={"u": mode, "w": f"-pi^2*{mode}"},
    )
    assert error_of(solved(problem)) < 1e-6


def test_a_short_pulse_is_not_stepped_over():
    problem = rod(
        equations="u_t = u_xx + where(0.3301 < t < 0.3331, 1000, 0)",
        initial={"u": 0},
        boundary={"all": "u_n = 0"},
        exact=None,
    )
    assert solved(problem, tolerance=1e-2).solution(0.5, 1) == pytest.approx(3, rel=1e-2)


CENTRED = {"domain": {"box": [[-1, 1], [0, 1]]}, "initial": {"u": 0}, "boundary": {"all": "u_n = 0"}, "exact": None}


def total_at_the_end(model):
    rule = model.problem.domain.quadrature(2**14)
    return rule.weights @ model.solution(rule.x, 1.0)[:, 0]


def test_no_point_falls_on_a_pole_at_the_centre_of_a_box():
    model = RKPINN(rod(equations="u_t = 0.1*laplace(u) + (1 - cos(5*x))/x^2", **CENTRED))
    trainer(max_epochs=1).fit(model)
    assert total_at_the_end(model) == pytest.approx(10 * sici(5)[0] - 2 * (1 - math.cos(5)), rel=1e-4)


def test_a_patch_of_flux_brings_in_its_heat():
    boundary = {"y_min": "u_n = 100*(abs(x - 0.45) < 0.05)", "all": "u_n = 0"}
    model = RKPINN(rod(equations="u_t = 0.1*laplace(u)", **CENTRED | {"boundary": boundary}))
    trainer(max_epochs=3).fit(model)
    assert total_at_the_end(model) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("term", ["initial", "equation"])
@pytest.mark.parametrize(
    "settings",
    [{"stages": 1, "degree": 3, "intervals": 2}, pytest.param({"time_budget": 1e4}, marks=pytest.mark.slow)],
    ids=["coarse", "default"],
)
def test_a_term_of_no_weight_on_a_box_is_not_called_converged(term, settings):
    model = RKPINN(shipped("steel_plate"), weights={term: 0}, **settings)
    trainer(max_epochs=2).fit(model)
    assert len(model.solver.forward.levels) == 2 and not model.solver.result.converged


def test_the_right_answer_plays_no_part():
    blind, misled = (solved(rod(exact=exact)).trial.coefficients for exact in (None, {"u": "x + t"}))
    assert torch.equal(blind, misled)


def test_running_out_of_time_is_said_plainly():
    result = solved(shipped("burgers"), time_budget=0.01).solver.result
    assert result.status == "out_of_time" and result.converged is False and result.message.startswith("NOT CONVERGED")


def test_a_solution_that_blows_up_is_not_passed_off_as_one():
    problem = rod(equations="u_t = u^2", initial={"u": 3}, boundary={"all": "free"}, exact=None)
    with pytest.raises(RunError, match=r"after t = 0\.33"):
        solved(problem)


def test_a_slanted_wave_in_many_dimensions_is_found_from_its_data():
    right = "sin(sum(x[i]) + x1)*exp(-0.9*t)"
    data = {"initial": {"u": right}, "boundary": {"all": f"u = {right}"}, "exact": {"u": right}}
    model = solved(rod(domain={"cube": {"dim": 6, "bounds": [0, 1]}}, equations="u_t = 0.1*laplace(u)", **data))
    (ridge,) = model.trial.basis.ridges
    assert ridge / ridge[1] == pytest.approx([2, 1, 1, 1, 1, 1])
    assert error_of(model) < model.solver.result.estimate.total < 1e-4


def test_two_levels_that_agree_on_a_wrong_answer_are_not_believed():
    # No few modes can follow this source, so each level leaves u near 0.
    source = {"equations": "u_t = 1e-3*laplace(u) + prod(sin(3*pi*x[i]))", "initial": {"u": "x1"}, "exact": None}
    model = RKPINN(rod(domain={"cube": {"dim": 4, "bounds": [0, 1]}}, boundary={"all": "u = x1"}, **source))
    trainer(max_epochs=2).fit(model)
    assert model.solver.result.estimate.total > 0.1


@pytest.mark.filterwarnings("ignore::rkpinn_lightning.UnstableSchemeWarning")
def test_an_explicit_scheme_that_blows_up_in_the_very_first_step_starts_again():
    model = RKPINN(rod(equations="u_t = 0.1*u_xx + u^3"), scheme=[0.0], intervals=200, degree=3)
    trainer(max_steps=2).fit(model)
    assert model.steps_done == 2
