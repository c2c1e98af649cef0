import numpy as np
import pytest
from helpers import SMALL, error_of, formula, rod, shipped, solved, summary, trainer, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

DECAY = "sin(pi*x)*exp(-0.1*pi^2*t)"


def with_fault(problem, right, fault, **settings):
    model = rk.RKPINN(problem, **SMALL | {"intervals": 16, "stages": 4} | settings)
    model.trial = formula(problem, f"{right} + {fault}")
    return model


@pytest.mark.parametrize(
    "fault",
    [
        "1e-3*t*sin(pi*x)",
        "1e-5*t*sin(40*pi*x)",  # a residual 1500 times the error
        "1e-3*sin(2*pi*x)*exp(-0.4*pi^2*t)",  # no residual: only the initial value is wrong
        "1e-3*(x^2 + 0.2*t - x^2*exp(-30*t))",
        "1e-4*sin(pi*x)*sin(30*t)",
    ],
)
def test_a_known_fault_is_estimated_from_above_and_closely(fault):
    model = with_fault(rod(), DECAY, fault)
    estimate = rk.estimate_error(model.solution)
    assert 1 < estimate.total / error_of(model) < 5
    assert estimate.improve == "fit" and estimate.bound is None


@pytest.mark.parametrize(
    ("name", "right", "fault"),
    [
        ("beam", "sin(pi*x)*cos(pi^2*t)", "sin(pi*x)*(cos(1.001*pi^2*t) - cos(pi^2*t))"),
        ("nagumo_front", "front", "1e-4*t*front_x"),
        ("steel_plate", "293 + 500*mode*exp(-rate*t)", "0.01*t"),
        ("heat_10d", "exp(-k*pi^2*t)*sum(cos(pi*x[i]))", "0"),
    ],
)
def test_other_kinds_of_problem(name, right, fault):
    model = with_fault(shipped(name), right, fault, intervals=64 if name == "nagumo_front" else 8)
    assert 1 < rk.estimate_error(model.solution).total / error_of(model) < 6


def test_the_right_answer_plays_no_part():
    blind, misled = (with_fault(rod(exact=exact), DECAY, "1e-3*t") for exact in (None, {"u": "x"}))
    assert rk.estimate_error(blind.solution) == rk.estimate_error(misled.solution)


@pytest.mark.slow
def test_the_bound_is_given_only_where_the_boundary_conditions_hold_exactly():
    for exact_dirichlet in (False, True):
        model = rk.RKPINN(rod(), **SMALL, steps=150, exact_dirichlet=exact_dirichlet)
        trainer().fit(model, rk.SobolDataModule(64))
        estimate = rk.estimate_error(model.solution)
        assert error_of(model) < estimate.total < 10 * error_of(model)
        assert error_of(model) < estimate.bound < 30 * error_of(model) if exact_dirichlet else estimate.bound is None


def test_a_coarse_grid_is_blamed_on_time():
    model = solved(rod(), scheme="radau", stages=1, intervals=10)
    estimate = rk.estimate_error(model.solution)
    assert error_of(model) < estimate.total < 3 * error_of(model)
    assert estimate.fit < 1e-2 * estimate.time


def test_a_small_loss_with_a_wrong_answer_is_flagged_by_fit_and_test(capsys):
    # Implicit Euler damps the wave away, and the loss of that scheme is met almost exactly.
    wave = {"equations": ["u_tt = u_xx"], "initial": {"u": "sin(pi*x)", "u_t": 0}, "time": [0, 4]}
    config = write_config(problem=wave | {"exact": None}, model={"scheme": "radau", "stages": 1, "intervals": 8})
    for command, folder in ((["fit", "--config", config], ""), (["test", "--ckpt_path", "last"], "test")):
        assert main(command) == 0
        result, printed = summary(folder=folder), capsys.readouterr().out
        assert result["loss"] < 1e-10 and not result["trusted"] and result["improve"] == "time"
        assert "DO NOT TRUST this answer: the loss is small" in printed and "raise model.intervals" in printed


def test_a_plain_pinn_that_misses_a_pulse_between_its_times_is_caught():
    problem = rod(equations="u_t = 0.1*u_xx + where(0.3 < t < 0.32, 50*sin(pi*x), 0)", exact=None)
    estimate = rk.estimate_error(with_fault(problem, DECAY, "0", scheme="uniform", intervals=1).solution)
    assert estimate.total > 0.5 and estimate.improve == "time"


def test_growth_that_hides_behind_a_small_residual_is_seen():
    # u = 0 misses the initial value by 1e-4 and has no residual, yet the exact solution grows to 1.
    problem = rod(equations="u_t = 0.01*u_xx + 20*u*(1 - u)", initial={"u": 1e-4}, boundary={"all": "u_n = 0"})
    estimate = rk.estimate_error(with_fault(problem, "0", "0").solution)
    assert np.isfinite(estimate.total) and estimate.total > 1


@pytest.mark.parametrize(("equation", "harmless"), [("u_t = 0.1*u_xx", True), ("u_t = 1e-7*u_xx", False)])
def test_rough_initial_data_spoil_the_rest_only_if_nothing_damps_them(equation, harmless):
    problem = rod(equations=equation, initial={"u": "sin(pi*x) + 0.5*sin(400*pi*x)"})
    estimate = rk.estimate_error(with_fault(problem, DECAY if harmless else "sin(pi*x)", "0").solution)
    assert estimate.total > 0.3 and (estimate.later < 0.1) == harmless
