"""Amplification, uniqueness, every instant and fits: small problems on which a wrong answer was once trusted."""

import json
import math
from pathlib import Path

import hard_problems
import numpy as np
import pytest
from functions import CASES, measured
from helpers import rod, write_config
from scipy.integrate import quad

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.cli import main
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.solvers.posedness import ill_posedness

pytestmark = pytest.mark.filterwarnings("ignore::rkpinn_lightning.RunWarning")

LINE, SQUARE = {"box": [[0, 1]]}, {"box": [[0, 1], [0, 1]]}
ROD = {"fields": "u", "domain": LINE, "time": [0, 1], "equations": "u_t = 0.1*u_xx", "initial": {"u": "sin(pi*x)"}}
ROD |= {"boundary": {"all": "u = 0"}}
STEADY, ODE = {"time": None, "initial": None}, {"domain": None, "boundary": None}
INSULATED = {"boundary": {"all": "u_n = 0"}}


def solve(changes, **settings):
    return rk.solve(rk.Problem(**ROD | changes), **settings)


def said(result):
    return " ".join([result.message, *result.doubts()])


# Amplification


@pytest.mark.parametrize("space", [INSULATED, ODE], ids=["rod", "ode"])
@pytest.mark.parametrize("depth", [15, 27])
def test_a_colony_is_followed_through_a_deep_dip(space, depth):
    diffusion = " + 0.01*u_xx" * (space is INSULATED)
    equation = f"u_t = where(t < {depth}, -u, u*(1 - u)){diffusion}"
    solution = solve(space | {"equations": equation, "time": [0, 2 * depth + 1], "initial": {"u": 0.5}})
    least = 0.5 * math.exp(-depth)
    end = solution(0.3, 2 * depth + 1) if space is INSULATED else solution(t=2 * depth + 1)
    assert solution.result.converged and solution.result.trusted
    assert end.item() == pytest.approx(1 / (1 + (1 / least - 1) * math.exp(-depth - 1)), rel=1e-4)


def test_a_long_step_does_not_damp_a_mode_that_grows():
    """The seed is far below any tolerance, and Radau's steps are stable for it however long they are."""
    equations, initial = ["u_t = -u", "v_t = 400*v*(u - v)"], {"u": 1, "v": 1e-40}
    solution = solve(ODE | {"fields": ["u", "v"], "equations": equations, "initial": initial})

    def exponent(t):
        return 400 * (1 - math.exp(-t))

    inverse = 1e40 * math.exp(-exponent(1)) + 400 * quad(lambda t: math.exp(exponent(t) - exponent(1)), 0, 1)[0]
    assert solution(t=1)[1] == pytest.approx(1 / inverse, rel=1e-4) and solution.result.trusted


def test_nor_does_it_damp_a_fast_spiral_about_a_state_that_drifts():
    spiral = {"fields": ["x", "y"], "time": [0, 20], "initial": {"x": "1 + 1e-7", "y": 0}}
    spiral["define"] = {"a": "x - 1 - t/10", "rate": "1 - a^2 - y^2"}
    solution = solve(ODE | spiral | {"equations": ["x_t = rate*a - 20*y + 0.1", "y_t = rate*y + 20*a"]})
    assert solution(t=20)[1] == pytest.approx(math.sin(400) / math.sqrt(1 + 1e14 * math.exp(-40)), rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": "u_t = t*(u - 3) - (u - 3)^3", "time": [-10, 12], "initial": {"u": 3.5}},
        {"equations": "u_tt = -sin(u)", "time": [0, 40], "initial": {"u": 0, "u_t": 2}},
    ],
    ids=["delayed bifurcation", "separatrix"],
)
def test_a_path_that_round_off_has_chosen_is_not_trusted(changes):
    result = solve(ODE | changes).result
    assert result.status == "too_sensitive" and not result.trusted


def test_a_thermal_explosion_that_runs_out_of_fuel_is_no_blow_up():
    burning = {"fields": ["T", "c"], "initial": {"T": 0, "c": 1}, "define": {"rate": "c*exp(T/(1 + 0.02*T))"}}
    solution = solve(ODE | burning | {"equations": ["T_t = 30*rate", "c_t = -rate"]})
    assert solution.result.trusted and solution(t=1)[0] == pytest.approx(30, rel=1e-5)


def test_a_decay_beside_a_growing_mode_is_too_sensitive_and_the_time_is_given():
    """The solution is exp(-t), and the least error adds a multiple of exp(t)."""
    result = solve(ODE | {"equations": "u_t = u - 2*exp(-t)", "time": [0, 60], "initial": {"u": 1}}).result
    (warning,) = (each for each in result.warnings if "too sensitive" in each)
    assert not result.trusted and result.status == "too_sensitive"
    assert 15 < float(warning.split("t = ")[1].split()[0]) < 30  # where 1e-16 exp(t) passes 1e-4


@pytest.mark.slow
def test_a_front_that_invades_an_unstable_state_is_not_said_to_blow_up():
    front = {"domain": {"box": [[-30, 110]]}, "time": [0, 40], "equations": "u_t = u_xx + u*(1 - u)"}
    front |= {"initial": {"u": "(1 + exp(x/sqrt(6)))^(-2)"}, "boundary": {"x_min": "u = 1", "x_max": "u_x = 0"}}
    result = solve(front).result
    assert not result.trusted and "too sensitive" in said(result) and "blow" not in said(result)


def test_a_network_that_misses_the_regrowth_is_not_trusted():
    dip = INSULATED | {"equations": "u_t = 0.01*u_xx + where(t < 20, -1, 1)*u", "time": [0, 40], "initial": {"u": 1}}
    solution = solve(dip, network="dgm", effort=0.03)
    assert abs(solution(0.5, 40).item() - 1) > 0.5 and not solution.result.trusted


# Existence and uniqueness

WAVE = {"equations": "u_tt = u_xx", "initial": {"u": "sin(pi*x)^4", "u_t": 0}}
TRANSPORT = {"equations": "u_t + u_x = 0", "initial": {"u": "exp(-100*(x - 0.5)^2)"}}
HALF_FREE = {"boundary": {"x_min": "u = 0", "x_max": "free"}}
BEAM = {"equations": "u_t + 0.01*u_xxxx = 0", "boundary": {"x_min": ["u = 0", "u_xx = 0"], "x_max": "u = 0"}}
PLATE = STEADY | {"domain": SQUARE, "equations": "laplace(u) = 1", "boundary": {"y_max": "free", "all": "u = 0"}}
ILL_POSED = {
    "rod": (HALF_FREE, "boundary.x_max lacks a condition"),
    "string": (WAVE | HALF_FREE, "boundary.x_max lacks a condition"),
    "beam": (BEAM, "boundary.x_max lacks a condition"),
    "steady beam": (STEADY | BEAM | {"equations": "u_xxxx = 1"}, "boundary lacks a condition"),
    "plate": (PLATE, "boundary.y_max lacks a condition"),
    "inflow": (TRANSPORT | {"boundary": {"x_min": "free", "x_max": "u = 0"}}, "boundary.x_min lacks a condition"),
    "outflow": (TRANSPORT, "boundary.x_max has more conditions"),
    "value and flux": ({"boundary": {"x_min": "u = 0", "x_max": ["u = 0", "u_x = 1"]}}, "x_max has more conditions"),
    "backwards along y": ({"domain": SQUARE, "equations": "u_t = 1e-3*(u_xx - u_yy/5)"}, "ever shorter waves"),
    "dependent": (
        ODE
        | {"fields": ["u", "b", "c"], "equations": ["u_t = -u", "b + c = u", "2*b + 2*c = 2*u"], "initial": {"u": 1}},
        "not independent",
    ),
    "start": (
        ODE | {"fields": ["u", "v"], "equations": ["u_t = v", "u = sin(t)"], "initial": {"u": 0.5}},
        "problem.initial contradicts equation 2",
    ),
}


@pytest.mark.parametrize("name", ILL_POSED)
def test_an_ill_posed_problem_runs_and_its_fault_is_named(name):
    changes, words = ILL_POSED[name]
    result = solve(changes, effort=0.01).result
    assert not result.trusted and words in said(result)


@pytest.mark.parametrize("name", ["rod", "steady beam", "plate", "outflow"])
def test_a_network_is_told_the_same(name):
    changes, words = ILL_POSED[name]
    assert words in said(solve(changes, network="dgm", effort=0.005).result)


@pytest.mark.parametrize(
    "changes",
    [
        TRANSPORT | HALF_FREE,
        {"equations": "u_t + u_x = 0", "initial": {"u": "sin(x)"}, "boundary": {"all": "u = sin(x - t)"}},
        {"equations": "u_t = diff(x*(1 - x)*u_x, x)", "initial": {"u": "x"}, "boundary": {"all": "free"}},
        {"equations": "u_t = x*u_xx + (1 - x)*u_x", "boundary": {"x_min": "free", "x_max": "u = 0"}},
        {"equations": "u_t = 0.1*(u_xx + 2*u_x/x)", "boundary": {"x_min": "free", "x_max": "u = 0"}},
        HALF_FREE | {"equations": ["u_t = 0.1*u_xx", "integral(u) = 2/pi"]},
        STEADY | {"equations": "diff(x*(1 - x)*u_x, x) = u - x", "boundary": {"all": "free"}},
        STEADY | {"equations": "u_xx = u", "boundary": {"x_min": ["u = 1", "u_x = 0"], "x_max": "free"}},
        {"fields": ["u", "q"], "equations": ["u_t + q_x = 0", "q_t + diff(q^2/u + u^2/2, x) = 0"], "time": [0, 0.02]}
        | {"initial": {"u": 1, "q": "2*sin(2*pi*x)"}, "boundary": {"x": "periodic"}},
    ],
    ids=[
        "outflow",
        "consistent outflow",
        "Legendre",
        "square-root process",
        "sphere",
        "integral",
        "steady Legendre",
        "one end",
        "fast shallow water",
    ],
)
@np.errstate(all="ignore")
def test_a_face_that_needs_no_condition_or_meets_a_spare_one_is_no_fault(changes):
    solution = solve(changes, effort=0.02)
    assert not ill_posedness(solution, Scales(solution.problem))


def helmholtz(square, form=None, **settings):
    """The source drives only the lowest mode, so the resonant one is free."""
    equation = f"laplace(u) + {square}*pi^2*u = sin(pi*x)*sin(pi*y)"
    return solve(STEADY | {"domain": SQUARE, "equations": equation}, form=form, **settings)


@pytest.mark.parametrize("form", [None, "galerkin", "least_squares"])
def test_a_resonance_is_found_and_its_mode_is_shown(form):
    result = helmholtz(18, form).result
    assert not result.trusted and "resonance" in said(result)
    assert "2 along x, 2 along y" in said(result)


def test_a_near_resonance_is_solved():
    solution = helmholtz(18.001)
    assert solution.result.trusted and solution([0.5, 0.5]).item() == pytest.approx(1 / 16.001 / math.pi**2, rel=1e-5)


def test_a_short_wave_that_smooth_data_barely_drive_is_still_resolved():
    k = 201 * math.pi + 1e-4
    solution = solve(STEADY | {"equations": f"u_xx + {k}^2*u = x*(1 - x)"})
    assert solution(0.5).item() == pytest.approx((0.25 + 2 / k**2 * (1 - 1 / math.cos(k / 2))) / k**2, rel=1e-4)


def test_a_network_is_not_trusted_at_a_resonance():
    at, beside = (
        solve(STEADY | {"equations": f"u_xx + {square}*pi^2*u = sin(pi*x)"}, network="dgm", tolerance=1e-2).result
        for square in (4, 2)
    )
    assert not at.trusted and beside.trusted


def test_a_singularity_too_strong_for_the_thinnest_cells_is_not_trusted():
    """The solution is x^0.1, of which a fifth rises within the first cell."""
    result = solve(STEADY | {"equations": "diff(x^0.9*u_x, x) = 0", "boundary": {"all": "u = x"}}).result
    assert result.status == "stalled" and not result.trusted


def test_a_soliton_that_may_be_anywhere_is_not_trusted():
    soliton = {"domain": {"box": [[-20, 20]]}, "equations": "u_xx = u - 2*u^3", "guess": {"u": "1/cosh(x - 1)"}}
    assert not solve(STEADY | soliton, effort=0.03).result.trusted


def test_a_flux_from_a_thin_pipe_is_trusted():
    pipe = {"domain": {"box": [[0.01, 1]]}, "axisymmetric": True, "equations": "laplace(u) = 0"}
    solution = solve(STEADY | pipe | {"boundary": {"x_min": "u_x = -100", "x_max": "u = 0"}})
    assert solution.result.trusted and solution(0.1).item() == pytest.approx(math.log(10), rel=1e-4)


def test_a_field_that_a_cosine_drives_from_rest_is_not_measured_by_round_off():
    pair = {"fields": ["u", "v"], "equations": ["u_t = 0.01*u_xx - v", "v_t = 0.01*v_xx + u"]}
    solution = solve(pair | {"initial": {"u": "cos(pi*x)", "v": 0}, "boundary": {"all": ["u_x = 0", "v_x = 0"]}})
    assert solution.result.converged and solution.result.trusted
    assert solution(0, 1)[1] == pytest.approx(math.sin(1) * math.exp(-0.01 * math.pi**2), rel=1e-4)


@pytest.mark.parametrize("offset", [0, 0.1])
def test_the_velocity_of_a_wave_whose_mean_cancels_is_not_measured_by_round_off(offset):
    wave = {"equations": f"u_tt = u_xx - (u - {offset})", "initial": {"u": f"{offset} + cos(pi*x)", "u_t": 0}}
    solution = solve(wave | INSULATED)
    assert solution.result.trusted
    assert solution(0, 1).item() - offset == pytest.approx(math.cos(math.sqrt(1 + math.pi**2)), abs=1e-4)


@pytest.mark.slow
def test_a_condition_that_begins_later_makes_no_layer_at_the_start():
    """The outflow of this gas turns subsonic at t = 0.5."""
    gas = {"fields": ["r", "v"], "equations": ["r_t + diff(r*v, x) = 0", "v_t + v*v_x + r_x/r = 0"]}
    gas["boundary"] = {"x_min": "v = 0", "x_max and t > 0.5": "r = 1/(1 + 2*t)", "x_max": "free"}
    solution = solve(gas | {"initial": {"r": 1, "v": "2*x"}})
    assert solution.result.trusted and solution(0.5, 1) == pytest.approx([1 / 3, 1 / 3], rel=1e-4)


@pytest.mark.slow
def test_a_deep_well_is_badly_conditioned_but_not_inconsistent():
    well = STEADY | {"domain": {"box": [[-1, 1]]}, "equations": "0.025*u_xx - x*u_x = -1"}
    inner = lambda y: math.exp(20 * y**2) * math.sqrt(math.pi / 80) * math.erf(math.sqrt(20) * y)  # noqa: E731
    solution = solve(well)
    assert solution.result.trusted and solution(0).item() == pytest.approx(40 * quad(inner, 0, 1)[0], rel=1e-5)
    assert "contradict" not in said(solve(well, form="least_squares").result)


# Every instant


@pytest.mark.parametrize("span", [1e3, 1e10])
def test_an_early_transient_is_resolved_and_the_worst_time_is_in_it(span):
    solution, x, t = solve({"time": [0, span]}), np.linspace(0, 1, 101)[:, None], np.geomspace(1e-2, 30, 60)
    misfit = solution(x[..., None], t)[..., 0] - np.sin(np.pi * x) * np.exp(-0.1 * np.pi**2 * t)
    estimate = solution.result.estimate
    assert np.sqrt(np.square(misfit).mean(axis=0)).max() < 0.3 * estimate.peak < 1e-3  # the spread is below 0.31
    assert solution.result.converged and 0 < estimate.peak_time < 30


def test_each_monitor_has_an_error_of_its_own_in_the_summary(capsys):
    problem = {"fields": ["u"], "domain": LINE, "equations": "u_xx = 900*u", "boundary": {"all": "u = 1"}}
    problem["monitor"] = {"flux": "at(u_x, 1)", "mass": "u"}
    Path("fin.yaml").write_text(json.dumps({"problem": problem, "model": {"tolerance": 1e-2, "degree": 3}}))
    assert main(["fit", "--config", "fin.yaml"]) == 0 and "+-" in capsys.readouterr().out
    summary = json.loads(Path("lightning_logs/version_0/summary.json").read_text())
    for name, right in {"flux": 30 * math.tanh(15), "mass": math.tanh(15) / 15}.items():
        assert abs(summary["values"][name] - right) < summary["monitor_errors"][name] < 0.2 * right


def test_a_flux_that_has_no_limit_has_an_infinite_error():
    lid = {"domain": SQUARE, "equations": "laplace(u) = 0", "boundary": {"y_max": "u = 1", "all": "u = 0"}}
    monitors = {"lid": "integral(u_n, y_max)", "floor": "integral(u_n, y_min)"}
    found = solve(STEADY | lid | {"monitor": monitors}).result.estimate.monitors
    assert found["lid"] == math.inf and found["floor"] < 1e-3


def test_the_summary_gives_the_worst_time():
    assert main(["fit", "--config", write_config(model={"tolerance": 1e-3})]) == 0
    summary = json.loads(Path("lightning_logs/version_0/summary.json").read_text())
    assert 0 <= summary["peak_time"] <= 1 and summary["estimated_error/peak"] < 4 * summary["estimated_error"]


# Fits

TIMES = np.linspace(0.2, 10, 50)


def fitted(values, column="u", **changes):
    noisy = values + 0.003 * np.random.default_rng(0).standard_normal(len(TIMES))
    np.savetxt("data.csv", np.c_[TIMES, noisy], delimiter=",", header=f"t,{column}", comments="")
    return solve(ODE | {"time": [0, 10], "observations": "data.csv"} | changes).result


def test_a_misfit_with_a_pattern_is_a_wrong_model():
    decay = {"equations": "u_t = -k*u", "initial": {"u": 1}, "unknowns": {"k": 1}}
    right, wrong = fitted(np.exp(-0.3 * TIMES), **decay), fitted((1 + TIMES / 20) ** -6, **decay)
    assert right.trusted and not wrong.trusted and "pattern" in said(wrong)


def test_filtered_noise_is_no_wrong_model():
    t, white = np.linspace(0, 10, 400), np.random.default_rng(1).standard_normal(402)
    values = np.exp(-0.3 * t) + 0.01 * np.convolve(white, [1, 1, 1], "valid")
    np.savetxt("data.csv", np.c_[t, values], delimiter=",", header="t,u", comments="")
    decay = {"equations": "u_t = -k*u", "initial": {"u": 1}, "unknowns": {"k": 1}, "observations": "data.csv"}
    assert solve(ODE | decay | {"time": [0, 10]}).result.trusted


@pytest.mark.slow
def test_a_second_fit_is_reported_and_bounds_choose_between_them():
    chain = {"fields": ["u", "v"], "equations": ["u_t = -a*u", "v_t = a*u - b*v"], "initial": {"u": "c", "v": 0}}
    daughter = 1.5 / 1.3 * (np.exp(-0.2 * TIMES) - np.exp(-1.5 * TIMES))
    result = fitted(daughter, "v", unknowns={"a": 0.3, "b": 1, "c": 1}, **chain)
    assert not result.trusted and result.undetermined == ["a", "b", "c"] and "fit the data as well" in said(result)
    assert result.standard_errors["a"] == pytest.approx(1.3, rel=0.05)
    bounded = fitted(daughter, "v", unknowns={"a": {"guess": 2, "bounds": [0.8, 9]}, "b": 0.3, "c": 1}, **chain)
    assert bounded.trusted and bounded.unknowns["a"] == pytest.approx(1.5, rel=0.02)


def test_an_unknown_function_with_a_step_is_not_trusted_beyond_its_error():
    solution = rk.solve(measured(CASES["step"], 0))
    error = errors(solution, Reference(solution.problem).truth)["error/f"]
    assert 0.1 < error < 1.5 * solution.result.estimate.total and not solution.result.trusted


def test_a_field_far_below_its_guessed_amplitude_is_judged_against_its_own_spread():
    equations = ["u_t = 0.1*u_xx - 3e7*u", "v_t = 0.1*v_xx + 3e7*u - 4*v"]
    initial, boundary = {"u": "sin(pi*x)", "v": "0.3*sin(pi*x)"}, {"all": ["u = 0", "v = 0"]}
    problem = rod(fields=["u", "v"], equations=equations, initial=initial, boundary=boundary, exact=None)
    solution, t = rk.solve(problem, stages=3, tolerance=1e-6), np.linspace(0.05, 1, 20)
    right = (0.3 + 3e7 / (3e7 - 4)) * np.exp(-(4 + 0.1 * np.pi**2) * t)
    assert np.std(solution(0.5, t)[:, 1] - right) / right.std() < 3 * solution.result.estimate.total < 3e-6


def test_an_algebraic_field_far_from_its_guess_is_right_at_the_start():
    equations = ["u_t = -17*u*(v - 5)", "exp(v - 5) = u"]
    solution = rk.solve(rk.Problem(fields=["u", "v"], time=[0, 1], equations=equations, initial={"u": 1e-9}))
    assert solution.result.trusted and solution(t=0.0)[1] == pytest.approx(5 + np.log(1e-9), rel=1e-4)


@pytest.mark.parametrize("seed", [8167, 9219], ids=["a disk, by least squares", "a line"])
def test_round_off_near_a_resonance_is_in_the_estimate(seed):
    case = hard_problems.generate(seed)
    solution = rk.solve(rk.Problem(**case.spec))
    assert solution.result.converged and hard_problems.errors(case, solution)[0] < 3 * solution.result.estimate.total
