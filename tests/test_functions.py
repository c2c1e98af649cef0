"""Unknown functions: their splines, the derivatives of a pass, the regularisation, the band and the commands."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from functions import CASES, covered, measured
from helpers import LAST, SMALL, error_in, quietly, rod, shipped, summary, trainer
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.metrics import errors
from rkpinn_lightning.analysis.reference import Reference
from rkpinn_lightning.cli import main
from rkpinn_lightning.language.cardinal import Cardinal
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem import Scales
from rkpinn_lightning.schemes import make_scheme
from rkpinn_lightning.schemes.scheme import STEADY
from rkpinn_lightning.solvers.direct.march import March, Plan
from rkpinn_lightning.solvers.direct.stepping import GivenSteps
from rkpinn_lightning.solvers.survey import state_sizes
from rkpinn_lightning.solvers.unknowns import SMOOTHNESSES
from rkpinn_lightning.spaces import Splines
from rkpinn_lightning.spaces.basis import Constant
from rkpinn_lightning.spaces.piecewise import Piecewise
from rkpinn_lightning.studies.inverse.inference import Inference
from rkpinn_lightning.studies.inverse.posterior import Posterior
from rkpinn_lightning.studies.inverse.search import tangent_at_measurements
from rkpinn_lightning.tables import Table

RANDOM = np.random.default_rng(0)
TABLE = Table(dict(zip("txyu", RANDOM.random((4, 12)), strict=True)), np.arange(12))
FEW = {"guess": 1, "cells": 3}
SQUARE = {"domain": {"box": [[0, 1], [0, 1]]}, "initial": {"u": "sin(pi*x)*sin(pi*y)"}}


def inverse(unknowns, **changes):
    return rod(**{"unknowns": unknowns, "observations": TABLE, "exact": None} | changes)


def test_the_splines_are_scipys():
    spline, (x, y) = Cardinal((3, 2)), RANDOM.random((2, 9))
    coefficients = RANDOM.normal(size=spline.count)
    along = [BSpline(np.arange(-3, n + 4) / n, np.eye(n + 3), 3) for n in spline.cells]
    for taken in ((), (0,), (0, 1, 1)):
        right = np.einsum("pi,pj->ijp", along[0](x, taken.count(0)), along[1](y, taken.count(1))).reshape(-1, 9)
        places = [torch.tensor(x), torch.tensor(y)]
        assert spline(places, torch.tensor(coefficients), taken).numpy() == pytest.approx(coefficients @ right)
        assert spline.design(places, taken, range(-2, 7))[2:].numpy() == pytest.approx(right[:7])


@pytest.mark.parametrize(
    ("unknowns", "changes", "scheme"),
    [
        (
            {"k(u)": FEW | {"bounds": [0, 5]}, "f(x, t)": FEW},
            {"equations": "u_t = 0.1*div(k(u)*grad(u)) + f*x*(1 - x)"},
            "dg",
        ),
        (
            {"f(x)": FEW, "g(t)": FEW},
            {"initial": {"u": "f*x^2*(1 - x)^2"}, "boundary": {"all": "u_n = t*g"}},
            "lobatto",
        ),
        ({"c(x)": FEW}, {"equations": "u_tt = c*u_xx", "initial": {"u": "sin(pi*x)", "u_t": 0}}, "gauss"),
        ({"r(t)": FEW}, {"equations": "u_t = 0.1*u_xx - r*u*integral(u)"}, "radau"),
        ({"f(x)": FEW}, {"equations": "u_t = diff(where(x < 0.5, 1, 2)*u_x, x) + f*sin(pi*x)"}, "radau"),
        ({"k(x, y)": FEW | {"bounds": [0, None]}}, SQUARE | {"equations": "u_t = 0.1*div(k*grad(u))"}, "radau"),
        ({"k(x)": FEW}, {"equations": "div(k*grad(u)) = u^2 - 1", "time": None, "initial": None}, None),
        (
            {"r(t)": FEW},
            {"equations": "u_t = r*u^2", "domain": None, "boundary": None, "initial": None, "terminal": {"u": 1}},
            "radau",
        ),
    ],
)
def test_the_derivatives_of_a_march_are_those_of_differences(unknowns, changes, scheme):
    problem = inverse(unknowns, **changes)
    scales, direction = Scales(problem), 1e-4 * np.random.default_rng(1).normal(size=len(problem.values))
    loss = Loss(problem, make_scheme(scheme, 3) if scheme else STEADY, scales)
    basis = (
        Splines((np.linspace(0, 1, 13 if problem.dim == 1 else 7),) * problem.dim, 5, ()) if problem.dim else Constant()
    )
    basis = Piecewise.coarsest(problem, 4) if problem.materials else basis
    plan = Plan(basis, state_sizes(scales), GivenSteps(1e-9, [0, 0.1, 0.55, 1]))

    def solved(values):
        return March(loss.given(values, scales), scales, plan).begin().finish()

    ahead, behind = (solved(sign * direction).function().observed() for sign in (1, -1))
    found = tangent_at_measurements(solved(0 * direction)) @ direction
    assert np.linalg.norm(found - (ahead - behind) / 2) < 2e-3 * np.linalg.norm(found)


@pytest.mark.parametrize("smoothness", SMOOTHNESSES)
def test_the_evidence_is_the_normal_density_of_the_measurements_and_has_its_gradient(smoothness):
    random, two = np.random.default_rng(2), {"fields": ["u", "v"], "initial": {"u": 0, "v": 0}}
    two |= {"equations": ["u_t = k*u_xx + f", "v_t = v_xx + u"], "boundary": {"all": ["u = 0", "v = 0"]}}
    table = Table(dict(zip("txuv", random.random((4, 12)), strict=True)), np.arange(12))
    scales = Scales(problem := inverse({"k": 1, "f(x, t)": FEW}, **two, observations=table))
    misfit, jacobian, inference = random.normal(size=(12, 2)), random.normal(size=(24, 37)), Inference(scales)
    posterior = Posterior(inference, scales, problem.values, misfit, jacobian)

    def cost(point):
        root = jacobian @ posterior._root(torch.tensor(point), smoothness).numpy()
        density = multivariate_normal(cov=root @ root.T + np.diag(posterior.noise([point]) ** 2))
        return float(posterior._surprise(torch.tensor(point))) - density.logpdf(misfit.ravel())

    here, there = random.normal(-0.5, 0.3, (2, 5))
    (value, gradient), (other, _) = (posterior._cost_and_gradient(point, smoothness) for point in (here, there))
    assert value - other == pytest.approx(cost(here) - cost(there), rel=1e-6)
    differences = [(cost(here + step) - cost(here - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    assert gradient == pytest.approx(differences, rel=1e-4)


def test_the_band_of_a_jump_holds_at_about_its_rate():
    assert covered(rk.solve(measured(CASES["step"], 0), tolerance=1e-3)) > 0.92


def test_the_command_line_draws_tabulates_and_predicts_a_function():
    assert main(["fit", "--config", "flow_speed.yaml", "--model.tolerance", "1e-3"]) == 0
    found, run = summary(), Path("lightning_logs/version_0")
    assert found["trusted"] and found["error/a"] == found["error"] < found["estimated_error"] < 5e-2
    x, a, low, high, informed = np.loadtxt(run / "functions/a.csv", delimiter=",", skiprows=1).T
    assert (
        ((low < 1 + x) & (1 + x < high)).mean() > 0.8 and informed.all() and (run / "figures/solution_a.png").exists()
    )
    assert main(["predict", "--ckpt_path", LAST, "--grid", "201", "--times", "1", "--derivatives", "a_x"]) == 0
    *_, predicted, slope = np.loadtxt("predictions.csv", delimiter=",", skiprows=1).T
    assert predicted == pytest.approx(a) and slope == pytest.approx(1, abs=0.2)
    solution = rk.load(LAST)
    assert solution.band("a", x).high == pytest.approx(high) and solution.evaluate("a", x) == pytest.approx(a)
    assert solution.to_module("a")(torch.tensor(x)[:, None], torch.zeros(1))[:, 0].numpy() == pytest.approx(a)


@pytest.mark.parametrize(("name", "bound"), [("initial value", 0.02), ("boundary flux", 0.03), ("contact rate", 0.1)])
def test_each_kind_is_recovered_within_its_band(name, bound):
    solution = rk.solve(measured(CASES[name], 0), tolerance=1e-3)
    assert error_in(solution) < min(bound, 2 * solution.result.estimate.total) and covered(solution) > 0.8


def test_the_regularisation_follows_the_noise_and_a_constant_is_learnt_beside_a_function():
    case, misses = CASES["source and constant"], []
    for noise in (1e-2, 1e-4):
        solution = quietly(measured(case._replace(noise=noise), 0), tolerance=1e-3, stages=3, degree=5)
        assert abs(solution.unknowns["k"] - 0.05) < 3 * solution.result.standard_errors["k"] < noise / 2
        misses.append(error_in(solution))
    assert misses[1] < misses[0] / 10


def test_where_nothing_is_measured_is_marked_and_its_band_is_wide():
    solution = quietly(measured(CASES["half seen"], 0), tolerance=1e-2)
    _, low, high, informed = solution.band("a", [0.1, 0.3, 0.7, 0.9])
    assert informed.tolist() == [True, True, False, False] and min((high - low)[2:]) > 10 * max((high - low)[:2])
    assert not solution.result.trusted and "say nothing of a(x)" in solution.result.warnings[0]


def test_the_verdict_does_not_depend_on_an_offset():
    found = []
    for zero in (0, 300):
        exact = {"y": f"{zero} + sin(6*t)/6", "f": f"{zero} + cos(6*t) + sin(6*t)/6"}
        case = CASES["step"]._replace(noise=0.05, points=30)
        problem = measured(case, 0, exact=exact, initial={"y": zero}, unknowns={"f(t)": {"guess": zero, "cells": 16}})
        found.append(quietly(problem, tolerance=1e-2).result)
    assert found[1].estimate.data == pytest.approx(found[0].estimate.data, rel=0.1) and not found[1].trusted


def test_an_exact_law_is_compared_at_the_solutions_own_values():
    problem = inverse({"k(u)": "1 + u"}, equations="u_t = k*u_xx", exact={"k": "2 + 2*u"})
    solution = rk.RKPINN(problem, **SMALL).solution
    assert errors(solution, Reference(problem).truth)["relative_l2/k"] == pytest.approx(0.5)


def test_a_function_that_the_data_leave_free_is_undetermined():
    solution = quietly(measured(CASES["free by a flux"], 0), tolerance=1e-2)
    assert solution.result.undetermined == ["k"] and not solution.result.trusted


def test_bounds_hold_from_a_guess_that_lies_on_one_and_a_run_resumes():
    problem = measured(CASES["step"], 0, unknowns={"f(t)": {"guess": 0, "bounds": [0, None], "cells": 16}})
    models, saver = [rk.RKPINN(problem, tolerance=1e-2) for _ in range(2)], rk.Checkpoints()
    trainer(callbacks=[saver], enable_checkpointing=True, max_steps=12).fit(models[0])
    trainer().fit(models[1], ckpt_path=saver.last_model_path)
    value, low, *_ = models[1].solution.band("f", np.linspace(0, 1, 21))
    assert low.min() >= 0 and value[:8].max() < 0.05 and value[13:] == pytest.approx(1, abs=0.1)


def test_a_function_on_a_ring_joins_up():
    wave = {"u": "(1 - exp(-t))*sin(2*pi*x + 1)", "f": "sin(2*pi*x + 1)"}
    spec = {"equations": "u_t = u_xx/(2*pi)^2 + f", "boundary": {"x": "periodic"}, "exact": wave}
    solution = quietly(measured(CASES["source"], 0, **spec, initial={"u": 0}), tolerance=1e-2, stages=2, degree=4)
    assert error_in(solution) < 0.02 and np.ptp(solution.evaluate("f", [0, 1])) < 1e-4


def test_a_network_learns_a_function_and_gets_a_band():
    settings = SMALL | {"steps": 200, "learning_rate": 0.03}
    exact = {"y": "t^2/2", "f": "t + t^2/2"}
    solution = quietly(measured(CASES["step"], 0, exact=exact, initial={"y": 0}), **settings)
    assert error_in(solution) < 0.2 and covered(solution) > 0.8


def test_an_unknown_function_keeps_its_guess_as_a_function_of_the_users_time():
    problem = inverse({"f(t)": "1 + t"}, equations="u_t + u_xx = f", initial=None, terminal={"u": 0})
    model = rk.RKPINN(problem, **SMALL)
    assert model.solution.evaluate("f", 0.5, [0, 0.25]).tolist() == [1, 1.25]
    assert problem.functions["f"].values(np.array([[0.25]]), np.zeros(1)).tolist() == [1.25]
    assert shipped("flow_speed").quantities.keys() == {"u", "a"}


@pytest.mark.parametrize(
    ("unknowns", "message"),
    [
        ({"f(z)": 1}, "unknown argument 'z'"),
        ({"f()": 1}, "name the function and 1 to 3 different arguments"),
        ({"f(x, x1)": 1}, "the same coordinate"),
        ({"f(x)": "t"}, "the guess may use only x"),
        ({"f(x)": [0, 1]}, "give a first guess"),
        ({"f(x)": {"guess": "x - 0.5", "bounds": [0, None]}}, "lie within the bounds"),
        ({"f(x)": {"guess": 1, "cells": 1e6}}, "cells: give a whole number"),
        ({"f(x)": {"guess": 1, "range": {"x": [0, 1]}}}, "unknown field among the arguments 'x'"),
        ({"f(u)": {"guess": 1, "range": {"u": [0, None]}}}, "say what values u takes"),
        ({"f(x)": 1, "g(x)": 1}, "problem.unknowns.g(x): no equation or condition holds it"),
        ({"f(t)": 1}, "takes only the arguments that it was declared with"),
    ],
)
def test_mistakes_in_an_unknown_function_are_named(unknowns, message):
    with pytest.raises(rk.InputError, match=re.escape(message)):
        inverse(unknowns, equations="u_t = u_xx + f(x)")
