"""The tangent and the adjoint of a march, against differences of the march itself and against closed forms."""

import numpy as np
import pytest
import torch

import rkpinn_lightning as rk
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.schemes import make_scheme
from rkpinn_lightning.schemes.scheme import STEADY
from rkpinn_lightning.solvers.direct.derivative import MarchDerivative, differentiable
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.solvers.survey import state_sizes
from rkpinn_lightning.spaces import Conforming, Splines
from rkpinn_lightning.spaces.basis import Constant
from rkpinn_lightning.work import Budget

ROD = {
    "fields": ["u"],
    "domain": {"box": [[0, 1]]},
    "time": [0, 0.5],
    "unknowns": {"a": 0.1, "b": 0.7},
    "equations": "u_t = a*u_xx",
    "initial": {"u": "b*sin(pi*x)"},
    "boundary": {"all": "u = 0"},
}
SQUARE = {"domain": {"box": [[0, 1], [0, 1]]}, "boundary": {"all": "u_n = 0"}}
CASES = {
    "heat": ROD,
    "reaction": ROD | {"equations": "u_t = a*u_xx - b*u^3 + a*b*t*sin(pi*x)"},
    "boundary": ROD | {"initial": {"u": 0}, "boundary": {"x_min": "u = b*t^4", "x_max": "u_n + a*u = 0"}},
    "wave": ROD | {"equations": "u_tt = a*u_xx - b*u_t", "initial": {"u": "b*sin(pi*x)", "u_t": "a*sin(pi*x)"}},
    "function": ROD
    | {
        "unknowns": {"a": 0.1, "f(x)": 0.5},
        "equations": "u_t = a*u_xx - f*u^2",
        "initial": {"u": "cos(pi*x)"},
        "boundary": {"all": "u_n = 0"},
    },
    "law": ROD
    | {"unknowns": {"b": 0.7, "r(u)": {"guess": "u", "range": {"u": [-1, 1]}}}, "equations": "u_t = 0.1*u_xx - r"},
    "tank": ROD
    | {
        "fields": ["u", "w(t)"],
        "equations": ["u_t = a*u_xx - b*w*u", "w_t = integral(a*u^2) - w"],
        "initial": {"u": "sin(pi*x)", "w": "a"},
    },
    "square": ROD | SQUARE | {"equations": "u_t = a*laplace(u) - b*u^3", "initial": {"u": "cos(pi*x)*cos(pi*y)"}},
    "steady": ROD | {"time": None, "initial": None, "equations": "a*u_xx + b*sin(pi*x) = u^3"},
    "stiff": {
        "fields": ["y", "z"],
        "time": [0, 0.5],
        "unknowns": {"a": 1e5, "b": 0.7},
        "equations": ["y_t = -b*y*z", "z_t = a*(y - z)"],
        "initial": {"y": "b", "z": "b"},
    },
}


def marcher(spec, scheme="radau", cells=12, weights=None, splines=Splines):
    """The problem, and what makes its march on a fixed discretisation for any unknowns, and any push at the start."""
    rng, dim = np.random.default_rng(0), len(spec.get("domain", {}).get("box", []))
    columns = {name: rng.random(7) for name in "xy"[:dim]} | ({"t": rng.random(7) / 2} if spec["time"] else {})
    columns[spec["fields"][0]] = rng.random(7)
    np.savetxt("seen.csv", np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns), comments="")
    problem = rk.Problem(**spec, observations="seen.csv")
    scales = Scales(problem)
    loss = Loss(problem, STEADY if problem.steady else make_scheme(scheme, 4), scales, weights or {})
    basis = splines((np.linspace(0, 1, cells + 1),) * dim, 7, problem.periodic) if dim else Constant()
    knots = [0.0, 1.0] if problem.steady else [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5]
    plan = Plan(basis, state_sizes(scales), GivenSteps(1e-9, knots))

    def march_at(values, push=0.0):
        march = March(loss.given(values, scales), scales, plan).begin()
        march.pieces[0] = march.pieces[0] + push
        return march.finish()

    return problem, march_at


def derivative_of(march):
    return MarchDerivative(march, march.problem.observations.x, march.problem.observations.t)


def check_against_differences(problem, march_at):
    rng, values = np.random.default_rng(1), problem.values
    derivative = derivative_of(march := march_at(values))
    direction, fields = np.where(values != 0, values, 1) * rng.uniform(0.5, 1, len(values)), slice(len(problem.fields))
    above, below = (march_at(values + sign * 1e-4 * direction).function().observed() for sign in (1, -1))
    assert (size := np.abs(difference := (above - below) / 2e-4).max()) > 1e-3
    assert derivative.tangent()[:, fields] @ direction == pytest.approx(difference, abs=1e-4 * size)
    if problem.steady:
        return
    weights, push = np.zeros((7, len(problem.states))), march.pieces[0] + 0.1
    weights[:, fields] = rng.normal(size=(7, len(problem.fields)))
    *_, by_start = derivative.adjoint(weights)
    above, below = (march_at(values, sign * 1e-4 * push).function().observed() for sign in (1, -1))
    expected = (weights[:, fields] * (above - below) / 2e-4).sum()
    assert float((by_start * push[:, 0]).sum()) == pytest.approx(expected, rel=1e-4, abs=2e-6)


@pytest.mark.parametrize("name", CASES)
def test_the_tangent_and_the_adjoint_agree_with_differences(name):
    check_against_differences(*marcher(CASES[name], cells=8 if name == "square" else 24))


@pytest.mark.parametrize("name", [name for name in CASES if name != "stiff"])
def test_the_galerkin_form_is_differentiated(name):
    check_against_differences(*marcher(CASES[name], cells=4, splines=Conforming))


@pytest.mark.parametrize("scheme", ["gauss", "lobatto", "cg", "dg"])
def test_every_scheme_is_differentiated(scheme):
    check_against_differences(*marcher(CASES["reaction"], scheme))


def test_initial_terms_that_trade_with_the_others_are_differentiated():
    check_against_differences(*marcher(ROD, weights={"initial": 0.5}))


def test_the_tangent_is_that_of_the_exact_solution():
    problem, march_at = marcher(ROD)
    x, t = problem.observations.x[:, 0], problem.observations.t
    by_b = np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x)
    expected = np.column_stack([-0.7 * np.pi**2 * t * by_b, by_b])
    assert derivative_of(march_at(problem.values)).tangent()[:, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"equations": "u_t = 0.1*u_xx + (t < a)"}, [False, True]),
        ({"equations": "u_t = a*u_xx + (u < 0.3)"}, [False, False]),
        ({"equations": lambda u_t, u_xx, a: u_t - torch.round(100 * a) / 100 * u_xx}, [False, True]),
        (CASES["tank"] | {"equations": ["u_t = a*u_xx - w*u", "w_t = b*integral(u) - w"]}, [True, False]),
        ({"equations": "u_t = a*u_xx + (t < 0.2)"}, [True, True]),
    ],
)
def test_a_constant_whose_effect_no_slope_shows_has_no_derivative(changes, expected):
    problem, march_at = marcher(ROD | changes, cells=4)
    derivative = derivative_of(march := march_at(problem.values))
    assert differentiable(march).tolist() == expected
    assert np.isfinite(derivative.tangent()).all(axis=(0, 1)).tolist() == expected


def test_the_work_of_the_adjoint_does_not_grow_with_the_unknowns():
    ratios = []
    for cells in (5, 200):
        unknowns = {"a": 0.1, "f(x)": {"guess": 0.5, "cells": cells}}
        problem, march_at = marcher(CASES["function"] | {"unknowns": unknowns})
        with (forwards := Budget()).counting():
            march = march_at(problem.values)
        with (backwards := Budget()).counting():
            assert list(derivative_of(march).adjoint(np.ones((7, 1))))
        ratios.append(backwards.spent / forwards.spent)
    assert ratios[1] < 1.1 * ratios[0] < 4


def fitted_decay(equation, guesses):
    """The result of fitting an ODE to its own solution at a = 1 and k = 0.5, with noise."""
    spec, t = {"fields": "u", "time": [0, 2], "equations": equation, "initial": {"u": 1}}, np.linspace(0.05, 2, 40)

    def solution(a, k):
        return rk.solve(rk.Problem(**spec, parameters={"a": a, "k": k}), tolerance=1e-7)(t=t)[:, 0]

    noisy = solution(1, 0.5) + 1e-3 * np.random.default_rng(0).normal(size=len(t))
    np.savetxt("seen.csv", np.column_stack([t, noisy, 1e-3 + 0 * t]), delimiter=",", header="t,u,sigma", comments="")
    return rk.solve(rk.Problem(**spec, unknowns=guesses, observations="seen.csv")).result, solution


def test_a_slope_that_is_not_finite_somewhere_leaves_the_standard_errors_right():
    result, solution = fitted_decay("u_t = -a*k*u + sqrt(k*max(t - 0.7, 0))", {"a": 1.2, "k": 0.6})
    jacobian = (
        np.column_stack([solution(1.001, 0.5) - solution(0.999, 0.5), solution(1, 0.501) - solution(1, 0.499)]) / 2e-3
    )
    expected = 1e-3 * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal())
    assert list(result.standard_errors.values()) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("term", ["max(0, k)", "2*k^2"])
def test_a_guess_at_which_the_slope_is_zero_is_left(term):
    result, _ = fitted_decay(f"u_t = -a*u - {term}*u^2", {"a": 1, "k": 0})
    assert result.trusted and result.unknowns == pytest.approx({"a": 1, "k": 0.5}, rel=0.03)
