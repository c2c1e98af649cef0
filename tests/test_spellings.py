"""Complex fields, values at the end, networks on every kind of problem, and mistakes in the keys that choose a kind."""

import cmath
import re

import numpy as np
import pytest
import torch
from helpers import SMALL, at, error_in, quietly, rod, shipped
from hypothesis import given, strategies
from scipy.stats import norm

import rkpinn_lightning as rk
from rkpinn_lightning.dispatch import make_solver
from rkpinn_lightning.language.expressions import Scope
from rkpinn_lightning.language.variables import Span, Variables
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.neural.levenberg.normal import NormalMatrix
from rkpinn_lightning.solvers.settings import Sampling, Settings

PLANE = Scope(Variables(np.array([[0.0, 1], [0, 1]]), Span(0, 1)), imaginary=True)
PARTS = strategies.floats(0.1, 1.4)


@given(
    PARTS, PARTS, strategies.sampled_from(["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"])
)
def test_complex_functions_agree_with_cmath(a, b, name):
    z = complex(a, -b)
    for text, right in {
        f"{name}(x - i*y)": getattr(cmath, name)(z),
        "(x - i*y)^3/(1 + i*x) + (x - i*y)^(0.5*i)": z**3 / (1 + 1j * a) + z**0.5j,
        "conj(x - i*y)*abs(x - i*y)^2": z.conjugate() * abs(z) ** 2,
        "re(i*x + y) + i*arg(x - i*y)": b + 1j * cmath.phase(z),
    }.items():
        assert complex(*(at(part, [a, b])[0] for part in PLANE.parts(text))) == pytest.approx(right)


def test_i_is_still_an_index_within_a_sum_and_any_name_of_the_users_wins():
    assert [at(part, [0.5, 0.25])[0] for part in PLANE.parts("i*sum(i*x[i])")] == [0, 1]
    problem = rod(parameters={"i": 2, "re": 3, "at": 4, "integral": 5}, exact={"u": "i*re*at*integral"})
    assert at(problem.exact["u"], [0.5])[0] == 120


def test_a_particle_in_a_box():
    box = {"complex": ["u"], "equations": "i*u_t = 0.1*u_xx", "exact": {"u": "sin(pi*x)*exp(0.1*i*pi^2*t)"}}
    solution = rk.solve(rod(**box))
    assert solution.fields == ["u.re", "u.im"] and error_in(solution) < 1e-4
    assert solution.evaluate("u", 0.5, 1) == pytest.approx(cmath.exp(0.1j * np.pi**2), abs=1e-4)


def test_a_call_has_the_value_of_black_and_scholes():
    solution, x, t = rk.solve(shipped("call_option")), np.array([80, 100, 130]), 0.25
    d = (np.log(x / 100) + 0.07 * (1 - t)) / (0.2 * np.sqrt(1 - t))
    right = x * norm.cdf(d) - 100 * np.exp(-0.05 * (1 - t)) * norm.cdf(d - 0.2 * np.sqrt(1 - t))
    assert solution(x, t)[:, 0] == pytest.approx(right, abs=2e-3)
    assert solution(x, 1)[:, 0] == pytest.approx([0, 0, 30], abs=0.1)


def test_going_backwards_keeps_the_users_times():
    t = np.linspace(0, 0.9, 8)
    np.savetxt("seen.csv", np.column_stack([t, 0 * t + 0.5, np.exp(0.1 * np.pi**2 * (t - 1))]), header="t x u")
    backwards = {"equations": "u_t + k*u_xx = 0", "initial": None, "terminal": {"u": "sin(pi*x)"}, "exact": None}
    solution = rk.solve(rod(**backwards, unknowns={"k": 0.3}, observations="seen.csv"), intervals=[0, 0.2, 1])
    assert solution.unknowns["k"] == pytest.approx(0.1, rel=1e-4)
    assert solution.grid.knots == pytest.approx([0, 0.8, 1])
    with pytest.raises(rk.RunError, match=r"before t = .* blow up at about t = 0\.5"):
        rk.solve(rk.Problem(fields="u", time=[0, 1], equations="u_t = -u^2", terminal={"u": 2}))


KINDS = ["double_well", "epidemic", "stirred_tank", "round_inclusion", "half_grounded_edge", "wall_weather"]


@pytest.mark.parametrize("name", KINDS)
def test_levenberg_marquardt_has_the_gradient_of_the_loss(name):
    solver, _ = make_solver(
        shipped(name), "dgm", Settings(optimizer="levenberg_marquardt", width=3, depth=1, compile=False)
    )
    solver.adapter.sweeps.starting = False
    system = solver._least_squares(Batches(Sampling(16), solver).at(0))
    residual, start = system.residual(), system.weights
    system.linearise()
    direction, gradient, sizes = torch.randn_like(start), NormalMatrix(system, residual).gradient, []
    for step in (-1e-6, 1e-6):
        system.weights = start + step * direction
        sizes.append(system.residual().square().sum().item())
    assert (sizes[1] - sizes[0]) / 4e-6 == pytest.approx(float(gradient @ direction), rel=1e-5)


def test_a_network_finds_the_kink_between_materials_and_knows_its_error():
    layers = {
        "equations": ["diff(where(x < 0.5, 1, 9)*u_x, x) = 0", "integral(u) = 0.7"],
        "time": None,
        "initial": None,
    }
    problem = rod(**layers, boundary={"x_min": "u = 0", "x_max": "free"}, exact={"u": "min(1.8*x, 0.8 + 0.2*x)"})
    solution = quietly(problem, **SMALL | {"optimizer": "levenberg_marquardt", "steps": 8, "points": 32, "width": 4})
    assert error_in(solution) < 1e-2 and 0.5 < solution.result.estimate.total / error_in(solution) < 5


SQUARE = {"domain": {"box": [[0, 1], [0, 1]]}, "exact": None}
ODE = {"domain": None, "boundary": None, "exact": None, "equations": "u_t = -u", "initial": {"u": 1}}
BAD = [
    ({"initial": None}, "'initial' is missing. Add it, as in 'initial: {u: sin(pi*x)}'. For a steady problem"),
    ({"time": None, "initial": None}, "problem.equations[1]: 'u_t' needs time, but 'time' is missing"),
    ({"terminal": {"u": 0}}, "values at both ends of the time span are not supported"),
    ({"initial": None, "terminal": {}}, "problem.terminal: 'u' has no terminal value"),
    ({"guess": {"u": 1}}, "'guess' is for a steady problem"),
    (ODE | {"equations": "u_t = u_xx"}, "'u_xx' needs space, but 'domain' is missing"),
    (ODE | {"equations": "u_t = -u(t - 1)"}, "delays are not supported"),
    (ODE | {"equations": "u_t = integral(u)"}, "For one over time, add a field"),
    ({"domain": {"box": [[0, "1 + t"]]}}, "problem.domain: it depends on 't', and a moving boundary is not supported"),
    ({"fields": ["u", "s(t)"], "domain": {"box": [[0, "s"]]}}, "a moving boundary is not supported"),
    (SQUARE | {"fields": ["u(x)"]}, "depends on only some of the variables, which is not supported"),
    ({"fields": ["u", "w(t)"], "equations": ["u_t = u_xx", "w_t = x"]}, "it varies in space, but none of its fields"),
    ({"fields": ["u", "v"], "equations": ["u_t = v", "integral(v) = 1"]}, "a scalar condition is none"),
    ({"equations": "u_t = at(u, 2)"}, "the point of at(..., 2) is outside the domain"),
    ({"equations": "u_t = at(u, t)"}, "one that moves is not supported"),
    ({"equations": "u_t = at(u, 0, 1)"}, "takes an expression and 1 coordinate(s)"),
    ({"equations": "u_t = integral(u, x)"}, "an integral along x alone is not supported"),
    ({"equations": "u_t = integral(u, xmin)"}, "unknown part or name 'xmin'. Did you mean 'x_min'?"),
    ({"equations": "u_t = integral(u_n)"}, "Name a part, as in integral(u_n, x_min)"),
    (
        SQUARE | {"boundary": {"y_min and x < 0.5": "u = 0", "x_min or x_max or y_max": "u = 0"}},
        "part of 'y_min' has no",
    ),
    (SQUARE | {"boundary": {"y_min and x > 2": "u = 1", "all": "u = 0"}}, "holds nowhere on the boundary"),
    (SQUARE | {"boundary": {"y_min and x < 0.6": "u = 1", "y_min and x > 0.4": "u = 0"}}, "covers this part already"),
    (SQUARE | {"boundary": {"y_min and u < 0": "u = 0"}}, "a free boundary, which is not supported"),
    (
        SQUARE | {"equations": "u_t = div(where(y < x^2, 1, 2)*grad(u))"},
        "not a plane or a sphere, which is not supported",
    ),
    (SQUARE | {"equations": "u_t = -laplace(where(x < 0.5, 1, 2)*laplace(u))"}, "in one dimension only"),
    ({"regions": {"core": {"box": [[2, 3]]}}}, "problem.regions.core: the region lies outside the domain"),
    ({"regions": {"core": {"box": [[0, 1], [0, 1]]}}}, "give the shape 1 dimension(s)"),
    ({"equations": "i*u_t = u_xx"}, "list the complex fields, as in 'complex: [psi]'"),
    ({"complex": ["U"]}, "problem.complex: unknown field 'U'"),
    ({"complex": ["u"], "equations": "u_t = max(u, 0)"}, "'max' needs real values"),
    (
        {"fields": ["u", "v"], "complex": ["v"], "equations": ["u_t = 0", "v_t = 0"], "initial": {"u": "i", "v": 0}},
        "is complex",
    ),
    ({"fields": ["u", "w(t)"], "equations": ["u_t = u_xx", "w_t = u"]}, "within at(...) or integral(...)"),
    ({"fields": ["u(t)"], "equations": "u_t = u"}, "no field varies in space"),
    ({"fields": ["u", "v"], "complex": ["u"], "equations": ["u_t = i*v", "v_t = i*u"]}, "List it under 'complex'"),
    ({"complex": ["u"], "initial": {"u": lambda x: torch.exp(1j * x)}}, "a Python function must give real values"),
    ({"define": {"V": "x < 0.5"}, "equations": "u_t = diff(u_x + u*V_x, x)"}, "the derivative of data that jump"),
]


@pytest.mark.parametrize(("changes", "message"), BAD)
def test_mistakes_and_what_is_not_supported_are_named(changes, message):
    with pytest.raises(rk.InputError, match=re.escape(message)):
        rod(**changes)
