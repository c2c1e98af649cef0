"""Pulses, thin sources, sudden starts and shocks in the direct solve, against closed forms and series."""

import math

import numpy as np
import pytest
import torch
from generator import error, generate
from helpers import rod
from scipy.optimize import brentq
from scipy.special import erfc, erfcx

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.errors import RunError
from rkpinn_lightning.solvers.direct.breakdown import is_unstoppable, time_left
from rkpinn_lightning.solvers.direct.stepping import AdaptiveSteps
from rkpinn_lightning.solvers.settings import Settings

X = np.linspace(0.025, 0.975, 20)
INSULATED = {"initial": {"u": 0}, "boundary": {"all": "u_n = 0"}, "exact": None}
WAVES = np.pi * np.arange(1, 200)[:, None]


def solve(tolerance=1e-4, **changes):
    solution = rk.solve(rod(**INSULATED | changes), tolerance=tolerance, time_budget=1e4)
    assert solution.result.converged and solution.result.trusted and not solution.result.doubts()
    return solution


def first_levels(count, problem, **settings):
    """The solver after some levels, for a problem that converges slowly."""
    solver = make_solver(problem, None, Settings(time_budget=1e4, **settings))[0]
    while len(solver.forward.levels) < count:
        solver.step({})
    return solver


def values(solver, t, x=X):
    return solver.function.values(x[:, None], np.array([[t]]))[:, 0]


@pytest.mark.parametrize(
    ("source", "heat"),
    [
        ("1e4*(0.42 < t < 0.4201)", 1),
        ("1000*(t < 0.001)", 1),
        ("1e6*exp(-pi*((t - 0.37)*1e6)^2)", 1),
        ("1e5*(mod(t + 0.1, 0.25) < 1e-5)", 4),
        ("1e5*max(0, 1 - 1e5*abs(t - 0.61))", 1),
        ("1e4*exp(-u - pi*((t - 0.42)*1e4)^2)", math.log(2)),
    ],
)
def test_a_pulse_brings_in_all_its_heat(source, heat):
    assert solve(equations=f"u_t = u_xx + {source}")(X, 1.0) == pytest.approx(heat, rel=1e-4)


@pytest.mark.parametrize(("source", "a"), [("1e4*(0.42 < x < 0.4201)", 0.42005), ("1e5*exp(-1e5*x)", 0.0)])
def test_a_thin_heater_against_its_cosine_series(source, a):
    t = 0.3  # The steady part is the Green's function of the insulated rod.
    steady = (X**2 + a**2) / 2 - np.maximum(X, a) + 1 / 3
    fading = (2 * np.cos(WAVES * a) * np.cos(WAVES * X) * np.exp(-(WAVES**2) * t) / WAVES**2).sum(axis=0)
    solution = solve(equations=f"u_t = u_xx + {source}")
    np.testing.assert_allclose(solution(X, t)[:, 0], t + steady - fading, atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.2, 1e-4])
def test_a_hot_segment_starts_as_it_was_given_and_spreads_as_its_series(width):
    low, high, t = 0.4, 0.4 + width, 0.1
    solution = solve(equations="u_t = u_xx", initial={"u": f"({low} <= x < {high})/{width}"})
    shares = 2 * (np.sin(WAVES * high) - np.sin(WAVES * low)) / (WAVES * width)
    series = 1 + (shares * np.cos(WAVES * X) * np.exp(-(WAVES**2) * t)).sum(axis=0)
    np.testing.assert_allclose(solution(X, t)[:, 0], series, atol=5e-5)
    edges = torch.tensor([[low - 1e-9], [low], [high - 1e-9], [high]], dtype=torch.float64)
    for function in (solution, solution.to_module()):
        assert width * function(edges, torch.zeros(4))[:, 0] == pytest.approx([0, 1, 1, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("initial", "jumps"),
    [
        ("x + y < 0.7", True),
        ("sin(9*x) + 1e-2*(y > 0.3)", True),
        ("(x - 0.3)^2 + (y - 0.6)^2 < 1e-6", True),
        ("where(x < 0.3, 7*x, 3 - 3*x)", False),
        ("where(x^2 + y^2 < 0.25, sqrt(0.25 - x^2 - y^2)^3, 0)", False),
        ("tanh(1e5*(x - 0.5))*(y < 2)", False),
    ],
)
def test_a_switch_in_the_initial_values_is_a_jump_only_if_its_pieces_do_not_meet(initial, jumps):
    problem = rod(**INSULATED | {"domain": {"box": [[0, 1], [0, 1]]}, "initial": {"u": initial}})
    assert bool(problem.features.initial_jumps) == jumps


def test_steps_that_run_from_pulse_to_pulse_are_shortened_on_the_next_level():
    solver = first_levels(2, rod(equations="u_t = 0.1*u_xx + sin(pi*x)*(mod(t, 0.04) < 0.01)", exact=None))
    assert solver.forward.levels[1].intervals >= solver.forward.levels[0].intervals + 25


def test_a_small_hot_square_keeps_its_heat_from_the_first_level():
    square = {"domain": {"box": [[0, 1], [0, 1]]}, "initial": {"u": "1e6*(0.4 < x < 0.401)*(0.7 < y < 0.701)"}}
    solver = first_levels(1, rod(**INSULATED | square, equations="u_t = 2*laplace(u)"))
    assert solver.function.values(np.c_[X, X], np.array([[1.0]])) == pytest.approx(1, abs=1e-2)


def test_a_switched_face_against_its_sine_series():
    k = WAVES - np.pi / 2
    right = 1 - (2 * np.sin(k * X) * np.exp(-(k**2) * 0.2) / k).sum(axis=0)
    solution = solve(1e-3, equations="u_t = u_xx", boundary={"x_min": "u = t > 0.5", "x_max": "u_x = 0"})
    np.testing.assert_allclose(solution(X, 0.7)[:, 0], right, atol=1e-4)
    assert np.abs(solution(X, 0.499)).max() < 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_no_step_reaches_past_a_switch(seed):
    start, share = np.random.default_rng(seed).uniform([-5, 0.05], [5, 0.95])
    problem = rod(time=[start, start + 1], boundary={"all": f"u = t > {start + share}"})
    loss, knots = rk.RKPINN(problem).loss, [start]
    controller = AdaptiveSteps(1.0).start(loss)
    while knots[-1] < problem.end:
        last_node = knots[-1] + controller.propose(knots) - loss.regions["boundary/all"].inset
        knots.append(controller.judge(knots, 0.0, True))
        assert (last_node > start + share) == (knots[-2] > start + share - 1e-12)


def test_a_sudden_wetting_does_not_blow_up():
    ends = {"x_min": "u = 0", "x_max": "u_x = 0"}
    solution = solve(1e-2, equations="diff(exp(u), t) = 0.02*diff(exp(u)*u_x, x)", initial={"u": -4}, boundary=ends)
    right = np.log(math.exp(-4) + (1 - math.exp(-4)) * erfc(X / math.sqrt(0.04)))
    np.testing.assert_allclose(solution(X, 0.5)[:, 0], right, atol=2e-3)


def test_a_tank_on_the_boundary_takes_its_own_initial_value():
    ends = {"x_min": "u_t = 0.04*u_x", "x_max": "u_x = 0"}
    solution = solve(1e-2, equations="u_t = 0.02*u_xx", initial={"u": "x <= 0"}, boundary=ends)
    depth = X / math.sqrt(0.08)  # Carslaw and Jaeger's well-stirred fluid on a half-space
    np.testing.assert_allclose(solution(X, 1.0)[:, 0], np.exp(-(depth**2)) * erfcx(depth + 2 * 0.02**0.5), atol=1e-3)


def test_births_that_disagree_with_the_start():
    # With no deaths and no one old enough to leave, the total obeys P' = P/2.
    problem = rod(
        fields=["I", "C", "P"],
        domain={"box": [[0, 10]]},
        time=[0, 4],
        equations=["I_t + I_x = 0", "C_x = -I", "P_x = 0"],
        initial={"I": "exp(-x^2)"},
        boundary={"x_min": ["I = 0.5*P", "P = C"], "x_max": "C = 0"},
        exact=None,
    )
    total = values(first_levels(2, problem), 4.0)[:, 2]
    assert total == pytest.approx(math.sqrt(math.pi) / 2 * math.exp(2), rel=2e-2)


def test_holes_with_a_sudden_flux_bring_in_their_heat():
    holes = {name: {"ball": {"center": [x, 2], "radius": 0.5}} for name, x in (("a", 1), ("b", 3))}
    data = {"initial": {"u": 0}, "boundary": {"a": "u_n = 1", "b": "u_n = 2", "all": "u_n = 0"}, "exact": None}
    problem = rod(domain={"box": [[0, 4], [0, 4]], "holes": holes}, equations="u_t = laplace(u)", **data)
    rule, solver = problem.domain.quadrature(2**12), first_levels(1, problem, stages=2, degree=4)
    assert rule.weights @ solver.function.values(rule.x, np.ones((1, 1)))[:, 0, 0] == pytest.approx(3 * np.pi, rel=2e-2)


def test_water_soaks_into_dry_soil_and_is_conserved():
    soil = {"Se": "(1 + (3.6*max(-h, 0))^1.56)^(-0.359)", "K": "0.25*sqrt(Se)*(1 - (1 - Se^(1/0.359))^0.359)^2"}
    problem = rod(
        fields=["h"],
        time=[0, 0.02],
        define=soil,
        equations="diff(0.35*Se, t) = diff(K*(h_x + 1), x)",
        initial={"h": -1},
        boundary={"x_max": "h = -0.02", "x_min": "h_x = 0"},
        exact=None,
    )
    solver, x = first_levels(1, problem, stages=2, degree=4), np.linspace(0, 1, 2001)
    times = np.linspace(0.01, 0.02, 41)
    table = solver.function.table([problem.expression(e) for e in ("0.35*Se", "K*(h_x + 1)")], x[:, None], times[None])
    stored, flux = np.trapezoid(table[..., 0], x, axis=0), table[-1, :, 1] - table[0, :, 1]
    assert stored[-1] - stored[0] == pytest.approx(np.trapezoid(flux, times), rel=0.1)
    assert stored[-1] - stored[0] > 2e-3


BURGERS = {"equations": "u_t + diff(u^2/2, x) = 0", "exact": None}
JUMP = {"initial": {"u": "x < 0.2"}, "boundary": {"x_min": "u = 1", "x_max": "free"}}
LOW_ORDER = {"stages": 2, "degree": 4}


@pytest.mark.parametrize(
    ("equation", "speed"), [("u_t + diff(u^2/2, x) = 0", 1.5), ("diff(u^2/2, t) + diff(u^3/3, x) = 0", 14 / 9)]
)
def test_a_shock_has_the_speed_of_the_form_that_was_written(equation, speed):
    ends = {"x_min": "u = 2", "x_max": "free"}
    problem = rod(equations=equation, time=[0, 0.4], initial={"u": "1 + (x < 0.2)"}, boundary=ends, exact=None)
    solver = first_levels(2, problem, **LOW_ORDER)
    front = brentq(lambda x: values(solver, 0.4, np.array([x]))[0, 0] - 1.5, 0, 1)
    assert front == pytest.approx(0.2 + 0.4 * speed, abs=4e-3)
    assert (
        "a shock formed" in solver.result.notes[0] and solver.forward.levels[1].width < solver.forward.levels[0].width
    )


def test_a_dam_break_against_stokers_solution():
    problem = rod(
        fields=["h", "u"],
        time=[0, 0.2],
        equations=["h_t + diff(h*u, x) = 0", "diff(h*u, t) + diff(h*u^2 + h^2/2, x) = 0"],
        initial={"h": "where(x < 0.5, 2, 1)", "u": 0},
        boundary={"x_min": ["h = 2", "u = 0"], "x_max": ["h = 1", "u = 0"]},
        exact=None,
    )
    depth = brentq(lambda h: 2 * (2**0.5 - h**0.5) - (h - 1) * ((h + 1) / (2 * h)) ** 0.5, 1, 2)
    plateau = values(first_levels(2, problem, **LOW_ORDER), 0.2, np.array([0.55]))[0]
    assert plateau == pytest.approx([depth, 2 * (2**0.5 - depth**0.5)], abs=3e-3)


@pytest.mark.parametrize("network", [None, "dgm"])
def test_a_shock_in_another_form_is_refused_with_the_form_to_use(network):
    problem = rod(equations="u_t + u*u_x = 0", initial={"u": "sin(2*pi*x)"}, boundary={"x": "periodic"}, exact=None)
    with pytest.raises(RunError, match=r"shock forms near x = 0\.(5|4[89]).*t = 0\.1[56].*diff\(u\^2/2, x\)"):
        rk.solve(problem, network)


def test_a_jump_that_spreads_is_not_called_a_shock():
    ends = {"x_min": "u = 0.2", "x_max": "free"}
    problem = rod(equations="u_t + u*u_x = 0", time=[0, 0.5], initial={"u": "0.2 + 0.8*(x > 0.2)"}, boundary=ends)
    solver = first_levels(3, problem, **LOW_ORDER)
    right = np.clip((X - 0.2) / 0.5, 0.2, 1)
    assert np.sqrt(np.mean((values(solver, 0.5)[:, 0] - right) ** 2)) < 0.02
    assert "shock" not in solver.result.notes[0]


def test_a_run_that_has_seen_a_shock_resumes_exactly():
    whole, part = (first_levels(count, rod(**BURGERS | JUMP), **LOW_ORDER) for count in (2, 1))
    part.step({})
    again = make_solver(part.problem, None, part.settings)[0]
    again.trial.load_state_dict(part.trial.state_dict())
    again.result = part.result
    again.load_state_dict(part.state_dict())
    while len(again.forward.levels) < 2:
        again.step({})
    assert torch.equal(again.trial.coefficients, whole.trial.coefficients)
    assert again.result.notes == whole.result.notes


@pytest.mark.parametrize("seed", [3, 5, 9, 14])
@pytest.mark.slow
def test_the_estimate_covers_the_error_of_a_random_problem(seed):
    case = generate(seed)
    solution = rk.solve(rk.Problem(**case.spec), tolerance=1e-3, time_budget=1e4)
    assert solution.result.trusted
    assert error(case, solution) < min(3 * solution.result.estimate.total, 1e-3)


# Diagnoses


@pytest.mark.parametrize(
    ("equation", "start", "time"),
    [("u_t = u_xx + u^2", 2, "0.5"), ("u_t = u_xx + 4*exp(u)", 0, "0.25"), ("u_t = u_xx + 1/(0.7 - t)^2", 0, "0.7")],
)
def test_a_blow_up_is_named_with_its_time(equation, start, time):
    with pytest.raises(RunError, match="blow up") as caught:
        rk.solve(rod(**INSULATED | {"equations": equation, "initial": {"u": start}}))
    assert float(str(caught.value).split("t = ")[2].split(":")[0]) == pytest.approx(float(time), rel=0.02)


@pytest.mark.parametrize(
    ("equation", "start", "end"),
    [("u_t = 1000*u^2*(1 - u)", 0.002, 1), ("u_t = 0.498*u^2", 2, 500), ("u_t = 10*u^2*(t < 0.099)", 1, 100)],
)
def test_growth_that_ends_in_time_is_not_a_blow_up(equation, start, end):
    problem = rod(equations=equation, initial={"u": start}, boundary={"all": "free"}, exact=None)
    assert values(first_levels(1, problem), 1.0) == pytest.approx(end, rel=0.02)


@pytest.mark.parametrize(("equation", "warned"), [("u_t = k*u_xx", True), ("u_t = u_xx + k", False)])
def test_a_coefficient_that_jumps_before_a_second_derivative(equation, warned):
    problem = rod(define={"k": "where(x < 0.5, 1, 4)"}, equations=equation, exact=None)
    solver = first_levels(2, problem, **LOW_ORDER)
    result = rk.Solution(problem, solver.trial, solver.grid, reported=solver.result).result
    assert any("div(k*grad(u))" in warning for warning in result.warnings) == warned


# Checks that are independent of the solver


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"equations": "u_t = 0.1*u_xx + 1e4*(0.42 < t < 0.420005)"}, "equation 1"),
        ({"equations": "u_t = 0.1*u_xx + 2e4*exp(-((x - 0.3)*1e5)^2)"}, "equation 1"),
        ({"boundary": {"x_min": "u = 1e5*(0.3 < t < 0.300001)", "x_max": "u = 0"}}, "boundary.x_min"),
        ({"initial": {"u": "sin(pi*x) + 1e4*(0.3 < x < 0.30001)"}}, "initial.u"),
    ],
)
def test_an_answer_that_misses_some_data_is_not_trusted_whatever_its_solver_says(changes, key):
    blind = rk.solve(rod(), tolerance=1e-3)
    result = rk.Solution(rod(**changes), blind.trial, blind.grid, reported=blind.reported).result
    assert result.converged and not result.trusted
    assert f"DO NOT TRUST this answer: the integral of {key} does not balance" in result.doubts()[0]
    assert 1e-3 < result.estimate.total < 1


def test_a_tank_on_a_curved_boundary_is_beyond_the_knots_and_says_so():
    disc = {"domain": {"ball": {"center": [0, 0], "radius": 1}}, "initial": {"u": "x^2 + y^2 > 1 - 1e-9"}}
    problem = rod(equations="u_t = laplace(u)", boundary={"all": "u_t = -u_n"}, exact=None, **disc)
    with pytest.warns(rk.RunWarning, match="DO NOT TRUST"):
        assert not rk.solve(problem, stages=1, degree=3).result.trusted


@pytest.mark.parametrize(
    ("capacity", "band"),
    [
        ("500*(0.42 < u < 0.421)", True),
        ("3e3*exp(-((u - 0.42)/1e-4)^2)", True),
        ("3e3/cosh((u - 0.42)/1e-4)^2", True),
        ("1e-4/(1e-8 + (u - 0.42)^2)", True),
        ("tanh(1e4*(u - 0.42))/2", False),
    ],
)
def test_a_latent_heat_that_the_steps_have_passed_over(capacity, band):
    blind = solve(equations="u_t = u_xx + 1")
    problem = rod(**INSULATED | {"equations": f"(1 + {capacity})*u_t = u_xx + 1"})
    result = rk.Solution(problem, blind.trial, blind.grid, reported=blind.reported).result
    assert not result.trusted and ("narrow band near u = 0.42" in result.doubts()[0]) == band


def test_a_ripple_that_overtakes_a_slowly_growing_peak_is_no_blow_up():
    """These are the peaks of a population by age, in which a jump travels."""
    times, peaks = 0.89 + 0.01 * np.arange(7), np.array([8.8892, 8.9068, 8.9246, 8.9424, 8.9603, 9.0665, 9.344])
    problem = rod(**INSULATED | {"equations": "u_t = u_xx - u^2", "time": [0, 40]})
    assert not is_unstoppable(problem, 0, times[-1], peaks[-1], time_left(times, peaks))


@pytest.mark.parametrize("growth", [np.reciprocal, lambda left: left**-0.25, lambda left: -np.log(left)])
def test_the_time_left_to_a_true_blow_up_is_found_to_within_a_half(growth):
    left = 1e-8 * 0.8 ** np.arange(7)
    assert time_left(1 - left, growth(left)) == pytest.approx(left[-1], rel=0.5)


@pytest.mark.parametrize(("t", "left", "blown"), [(0.400001, 1e-9, False), (0.7, 1e-12, True)])
def test_sudden_growth_at_a_switch_is_no_evidence_of_a_blow_up(t, left, blown):
    flux = {"x_min": "u_n = 1e6*(0.4 < t < 0.400004)", "x_max": "u_n = 0"}
    problem = rod(**INSULATED | {"equations": "(1 + u^2)*u_t = u_xx", "boundary": flux})
    assert is_unstoppable(problem, 0, t, 100.0, left) == blown


def test_a_pole_in_a_coefficient_is_no_band():
    solution = solve(equations="u_t = (1 + abs(u - 0.4212345)^-0.4)*u_xx + 1")
    assert solution(X, 1.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "exact", "right"),
    [
        ({"equations": "u_t = u_xx + (k < t < 0.62)"}, lambda x, t: np.clip(t, 0.42, 0.62) - 0.42, 0.42),
        (
            {
                "equations": "diff(exp(u), t) = 0.03*k*diff(exp(u)*u_x, x)",
                "boundary": {"x_min": "u = 1", "all": "u_n = 0"},
            },
            lambda x, t: np.log1p((math.e - 1) * erfc(x / np.sqrt(0.06 * t))),
            0.5,
        ),
    ],
)
@pytest.mark.slow
def test_an_unknown_is_learnt_through_a_switch_or_a_layer(changes, exact, right):
    x, t = np.random.default_rng(0).uniform([0.02, 0.1], [0.3, 1], (20, 2)).T
    np.savez("sensors.npz", t=t, x=x, u=exact(x, t))
    data = {"unknowns": {"k": 0.35}, "observations": "sensors.npz"}
    solver = first_levels(1, rod(**INSULATED | changes | data), tolerance=1e-2, **LOW_ORDER)
    assert solver.result.unknowns["k"] == pytest.approx(right, rel=1e-2) and not solver.result.undetermined


def test_data_that_are_too_fine_to_follow_end_all_trust():
    smooth = rk.solve(rod(), tolerance=1e-3)
    problem = rod(equations="u_t = 0.1*u_xx + 1e-9*(mod(t, 1e-6) < 5e-7)")
    result = rk.Solution(problem, smooth.trial, smooth.grid, reported=smooth.reported).result
    assert not result.trusted and "problem.equations has detail that is too fine" in result.doubts()[0]


def test_a_callable_is_sampled_at_a_resolution_that_is_stated():
    solution = solve(define={"pulse": lambda t: 1e3 * ((t - 0.42).abs() < 5e-4)}, equations="u_t = u_xx + pulse")
    assert solution(X, 1.0) == pytest.approx(1, rel=1e-4)
    assert "resolution of 6.1e-05 in t" in solution.result.notes[0]
