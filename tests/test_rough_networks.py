"""Networks on pulses, thin sources and sudden starts, and within a short budget."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import SMALL, effort, rod, trainer

import rkpinn_lightning as rk
from rkpinn_lightning.analysis.parabolic import error_bound
from rkpinn_lightning.cli import main
from rkpinn_lightning.language import algebra
from rkpinn_lightning.language.evaluation import evaluate_on
from rkpinn_lightning.loss import INITIAL, INTERIOR
from rkpinn_lightning.problem.transforms.spreading import spread_sources
from rkpinn_lightning.solvers.batches import Batches
from rkpinn_lightning.solvers.settings import Sampling

pytestmark = pytest.mark.filterwarnings("ignore::rkpinn_lightning.errors.RunWarning")

PULSE, HEATER = "1e4*(0.42 < t < 0.4201)", "1e4*(0.42 < x < 0.4201)"
LM = {"network": "dgm", "optimizer": "levenberg_marquardt", "depth": 1, "stages": 2, "tolerance": 1e-2, "points": 128}
RELEASED = Path(__file__).parent / "released/rough_format_1"
X, T = np.meshgrid((np.arange(50) + 0.5) / 50, np.linspace(0, 1, 11))


def insulated(source, dim=1, **changes):
    posed = {"domain": {"box": [[0, 1]] * dim}, "equations": f"u_t = laplace(u) + {source}", "initial": {"u": 0}}
    return rod(**posed | {"boundary": {"all": "u_n = 0"}, "exact": None} | changes)


def error(solution, truth):
    return np.sqrt(np.mean((solution(X, T)[..., 0] - truth) ** 2)) / truth.std()


each_pulse = pytest.mark.parametrize("source", [PULSE, "1e5*exp(-pi*((t - 0.42)*1e5)^2)"])


@each_pulse
def test_windows_find_a_short_pulse(source):
    solution = rk.solve(insulated(source), **LM, effort=effort(2))
    assert error(solution, 1.0 * (T > 0.42)) < min(1e-2, 3 * solution.result.estimate.total)


@pytest.mark.slow
@each_pulse
def test_windows_converge_on_a_short_pulse(source):
    solution = rk.solve(insulated(source), **LM)
    assert solution.result.converged and error(solution, 1.0 * (T > 0.42)) < 1e-2


def test_training_by_gradients_finds_a_flash_at_the_start():
    model = rk.RKPINN(insulated("1000*(t < 0.001)"), **SMALL | {"intervals": None, "steps": 100})
    trainer().fit(model, rk.SobolDataModule(64))
    assert np.abs(model.grid.knots - 0.001).min() < 1e-12
    assert np.abs(model.solution(X[0], 1.0) - 1).max() < 0.2


def test_given_intervals_that_step_over_a_pulse_show_in_the_estimate():
    solution = rk.solve(insulated(PULSE), **LM, intervals=4)
    assert solution.result.status == "intervals_too_long" and not solution.result.trusted
    assert solution.result.estimate.total > error(solution, 1.0 * (T > 0.42)) > 0.5


def test_the_bound_sees_a_pulse_that_the_intervals_step_over():
    model = rk.RKPINN(insulated(PULSE, boundary={"x": "periodic"}), **SMALL)
    assert error_bound(model.solution, np.ones(1))[0] > np.sqrt(np.mean((model.solution(X[0], 1.0) - 1) ** 2))


@pytest.mark.parametrize("work", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_a_thin_heater_is_found_and_judged_as_it_was_given(work):
    k = np.pi * np.arange(1, 2000)[:, None, None]
    truth = T + (2 * np.cos(0.42005 * k) * np.cos(k * X) * -np.expm1(-(k**2) * T) / k**2).sum(axis=0)
    solution = rk.solve(insulated(HEATER), **LM | {"depth": 2, "windows": 1, "effort": effort(work)})
    assert error(solution, truth) < min(0.05, 3 * solution.result.estimate.total)
    assert "spread" in solution.result.notes[0]


@pytest.mark.parametrize(
    ("source", "dim"),
    [
        ("1e4*t*(0.29995 < x)*(x < 0.30005)", 1),
        ("1e4*exp(t - 1 - pi*((x - 0.3)*1e4)^2)", 1),
        ("5e3*(tanh((x - 0.29995)*1e6) - tanh((x - 0.30005)*1e6))", 1),
        ("1e6*exp(-pi*1e6*((x - 0.3)^2 + (y - 0.6)^2))", 2),
    ],
)
def test_spreading_keeps_a_sources_integral_and_centre(source, dim):
    x = np.stack(np.meshgrid(*[(np.arange(300) + 0.5) / 300] * dim), axis=-1).reshape(-1, dim)
    (equation,) = spread_sources(insulated(source, dim)).equations
    values = -evaluate_on(algebra.without_fields(equation), x, np.ones(1)).numpy()[:, 0]
    assert [values.mean(), (values * x[:, 0]).mean()] == pytest.approx([1, 0.3], rel=1e-5)


def test_training_and_validation_points_see_narrow_data():
    problem = insulated(f"{HEATER}*{PULSE}", initial={"u": "1e5*(0.7 < x < 0.70001)"})
    batches = Batches(Sampling(), rk.RKPINN(problem, **SMALL | {"intervals": None}).solver)
    for batch in (batches.at(0), batches.held_out()):
        inner, first = batch[INTERIOR], batch[INITIAL]
        assert float(first.weights @ evaluate_on(problem.initial[0], first.x.numpy())[:, 0]) == pytest.approx(1, 0.2)
        assert ((inner.x - 0.42).abs() < 0.02).double().mean() > 0.1
        assert (inner.step_sizes < 1e-4).double().mean() > 0.1


def test_smooth_data_are_left_alone():
    model = rk.RKPINN(problem := rod(), **SMALL | {"intervals": None})
    assert model.settings.intervals == 40 and model.loss.problem is problem and not model.settings.follow_data
    with pytest.raises(rk.InputError, match="follow_data"):
        rk.RKPINN(problem, follow_data=False)


@pytest.mark.parametrize(("work", "windows"), [(2.5, 1), pytest.param(5, None, marks=pytest.mark.slow)])
def test_a_tank_on_the_boundary_starts_from_its_own_value(work, windows):
    """The tank shares its contents with a liner of the same capacity, so both end at a half."""
    boundary = {"x_min": "u_t = 4*u_x", "x_max": "u_x = 0"}
    problem = insulated(0, equations="u_t = 4*u_xx", initial={"u": "where(x <= 0, 1, 0)"}, boundary=boundary)
    solution = rk.solve(problem, **LM | {"depth": 2, "effort": effort(work), "windows": windows})
    assert np.abs(solution(X[0], 1.0) - 0.5).max() < 0.1
    assert not rk.solve(problem, **LM, follow_data=False, effort=effort(work / 5), windows=windows).result.trusted


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_a_released_network_on_rough_data_keeps_its_values_and_resumes(hasty):
    given, checkpoint = RELEASED / "given.yaml", RELEASED / "last.ckpt"
    expected, config = json.loads((RELEASED / "expected.json").read_text()), yaml.safe_load(given.read_text())
    twin = rk.RKPINN(rk.Problem.from_file(given), **config["model"])
    assert twin.settings.follow_data
    twin.load_state_dict(torch.load(checkpoint)["state_dict"])
    for solution in (rk.load(checkpoint), rk.RKPINN.load_from_checkpoint(checkpoint).solution, twin.solution):
        np.testing.assert_allclose(solution(expected["x"], expected["t"])[:, 0], expected["u"], atol=1e-6)
    assert main(["fit", "--config", str(given), "--ckpt_path", str(checkpoint), "--model.steps=4"]) == 0
    assert main(["predict", "--config", str(given), "--ckpt_path", "last", "--grid", "3"]) == 0


def test_a_warped_network_is_saved_and_becomes_a_plain_module():
    (runner := trainer()).fit(model := rk.RKPINN(insulated(PULSE), **SMALL | {"intervals": None, "steps": 2}))
    runner.save_checkpoint("run.ckpt")
    x, t = torch.rand(3, 1).double(), torch.tensor([0.1, 0.42005, 0.9]).double()
    torch.testing.assert_close(rk.load("run.ckpt").to_module()(x, t), model.solution(x, t), atol=1e-5, rtol=0)
