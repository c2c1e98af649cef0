"""Families of problems: `vary`, the polynomial through the direct solves, networks, and the commands."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, SMALL, error_in, formula, full_batch, quietly, rod, summary, trainer, write_config
from hypothesis import given, strategies as st
from lightning.pytorch.callbacks import ModelCheckpoint

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.geometry.sobol import sobol
from rkpinn_lightning.loss import Loss
from rkpinn_lightning.problem.sections.families import corners
from rkpinn_lightning.schemes import make_scheme
from rkpinn_lightning.spaces import Splines
from rkpinn_lightning.spaces.expansion import chebyshev
from rkpinn_lightning.studies.family.members import _finest_steps
from rkpinn_lightning.studies.family.samples import regress

RODS = {
    "vary": {"k": [0.02, 0.2], "A": [0, 2]},
    "equations": "u_t = k*u_xx",
    "initial": {"u": "A*sin(pi*x)"},
    "exact": {"u": "A*sin(pi*x)*exp(-k*pi^2*t)"},
    "monitor": {"heat": "u"},
}
DECAY = {"fields": ["y"], "time": [0, 1], "equations": "y_t = -k*y", "initial": {"y": 1}, "vary": {"k": [1, 2]}}


def right(x, t, k, A):
    return A * np.sin(np.pi * x) * np.exp(-k * np.pi**2 * t)


@pytest.fixture(scope="module")
def rods():
    return rk.solve(rod(**RODS), stages=3, degree=4, time_budget=1e4)


def test_a_family_is_right_at_values_that_it_never_saw_and_its_estimate_covers_them(rods):
    x, t, k, A = (np.random.default_rng(0).random((500, 4)) * [1, 1, 0.18, 2] + [0, 0, 0.02, 0]).T
    exact, result = right(x, t, k, A), rods.result
    error = np.std(rods(x, t, k=k, A=A)[:, 0] - exact) / exact.std()
    assert result.converged and result.trusted and error < result.estimate.total <= min(1e-4, result.estimate.worst)
    for k, A in ((0.02, 2), (0.2, 2), (0.02, 0.5)):
        assert error_in(rods.member(k=k, A=A)) < result.estimate.worst


def test_derivatives_by_a_parameter_on_either_scale(rods):
    x, t, k, A = 0.3, 0.7, np.array([0.03, 0.15]), 1.5
    u, rate = right(x, t, k, A), -(np.pi**2) * t
    expected = {"u_k": rate * u, "u_A": u / A, "u_kk": rate**2 * u, "diff(k*u_A, k)": (1 + k * rate) * u / A}
    expected |= {
        "u_xk": rate * u * np.pi / np.tan(np.pi * x),
        "diff(integral(u), k)": 2 / np.pi * rate * right(0.5, t, k, A),
    }
    for text, values in expected.items():
        assert rods.evaluate(text, x, t, k=k, A=A) == pytest.approx(values, rel=5e-3), text
        assert rods.member(k=k[1], A=A).evaluate(text, x, t) == pytest.approx(values[1], rel=5e-3), text
    given = torch.tensor(k, requires_grad=True)
    rods.to_module()(torch.full((2, 1), x).double(), torch.full((2,), t), k=given, A=A).sum().backward()
    assert given.grad.numpy() == pytest.approx(expected["u_k"], rel=1e-3)


def test_values_outside_the_range_are_refused(rods):
    for parameters, message in [
        ({"k": 0.019, "A": 1}, "k = 0.019 is outside its range, [0.02, 0.2]"),
        ({"k": [0.1, -1], "A": 1}, "k = -1 is outside"),
        ({"k": 0.1, "A": np.nan}, "A = nan is outside"),
        ({"k": 0.1}, "'A' varies, and needs a value"),
        ({"k": 0.1, "a": 1}, "Did you mean 'A'?"),
    ]:
        with pytest.raises(rk.InputError, match=re.escape(message)):
            rods(0.5, 0.5, **parameters)
    values = rods.to_module()(torch.full((3, 1), 0.5), torch.zeros(3), k=torch.tensor([0.2, 0.21, -1]), A=2.0)
    assert values[:, 0].isnan().tolist() == [False, True, True]


def test_each_member_is_accurate_for_its_own_size_over_six_decades():
    spec = {"time": None, "initial": None, "exact": None, "equations": "-k*u_xx = 1", "vary": {"k": [1e-3, 1e3]}}
    solution, k = rk.solve(rod(**spec), degree=3), np.geomspace(1e-3, 1e3, 20)
    assert solution.result.trusted and solution(0.5, k=k)[:, 0] == pytest.approx(1 / (8 * k), rel=1e-4)


def test_what_happens_only_in_a_corner_is_not_trusted():
    spec = DECAY | {"equations": "y_t = -y + where(a + b > 1.98, 1, 0)", "vary": {"a": [0, 1], "b": [0, 1]}}
    model = rk.RKPINN(rk.Problem(**spec))
    trainer(max_steps=24).fit(model)
    assert model.solver.milestones()[1:] and not (model.solution.result.converged or model.solution.result.trusted)


def test_a_narrow_peak_within_a_range_is_found_by_its_residual():
    model = rk.RKPINN(rk.Problem(**DECAY | {"equations": "y_t = -y + exp(-1e5*(k - 1.33)^2)"}))
    trainer(max_steps=20).fit(model)
    assert model.solver.milestones()[1:] and not (model.solution.result.converged or model.solution.result.trusted)


def test_a_range_that_passes_a_fold_is_not_trusted():
    """Bratu's problem has no solution beyond 3.5138."""
    problem = rod(time=None, initial=None, exact=None, equations="u_xx + L*exp(u) = 0", vary={"L": [0.5, 3.6]})
    with pytest.raises(rk.RunError, match=r"with L = 3\.6: NOT CONVERGED"):
        rk.solve(problem, degree=3, time_budget=1e4)


def test_a_member_that_blows_up_is_named():
    with pytest.raises(rk.RunError, match=r"with k = 2: 'y' grows without bound"):
        rk.solve(rk.Problem(**DECAY | {"equations": "y_t = k*y^2", "vary": {"k": [0, 2]}, "time": [0, 0.9]}))


def test_a_parameter_may_move_a_jump_in_time():
    spec = DECAY | {"equations": "y_t = t < k", "vary": {"k": [0.3, 0.7]}, "exact": {"y": "1 + min(t, k)"}}
    solution = rk.solve(rk.Problem(**spec), tolerance=1e-2, stages=2)
    assert error_in(solution) < solution.result.estimate.total < 1e-2


@pytest.mark.slow
def test_a_resumed_family_ends_like_an_unbroken_one_and_a_tighter_tolerance_extends_it():
    def run(*callbacks, tolerance=1e-3, path=None, **options):
        model = rk.RKPINN(rk.Problem(**DECAY | {"exact": {"y": "exp(-k*t)"}}), tolerance=tolerance, time_budget=1e4)
        trainer(callbacks=list(callbacks), enable_checkpointing=bool(callbacks), **options).fit(model, ckpt_path=path)
        return model.solution

    run(saver := rk.Checkpoints(), max_steps=12)
    resumed = run(saver, path=saver.last_model_path)
    assert resumed([0.5, 1], k=1.3) == pytest.approx(run()([0.5, 1], k=1.3), rel=1e-12)
    tighter = run(saver, tolerance=1e-8, path=saver.last_model_path)
    assert tighter.result.converged and error_in(tighter) < 1e-8 < resumed.result.estimate.total


@pytest.mark.filterwarnings("ignore::rkpinn_lightning.RunWarning")
def test_an_untrusted_family_opens_at_every_step_and_says_what_limits_it():
    settings = {"stages": 1, "intervals": 2, "tolerance": 0.05}
    model = rk.RKPINN(rk.Problem(**DECAY | {"vary": {"k": [2, 9]}}), **settings)
    trainer(callbacks=[ModelCheckpoint("all", every_n_train_steps=1, save_top_k=-1)], enable_checkpointing=True).fit(
        model
    )
    opened, result = [], model.solution.result
    for path in Path("all").iterdir():
        (other := rk.RKPINN(model.problem, **settings)).on_load_checkpoint(torch.load(path))
        opened.append(other.solver.result)
    assert 10 < len(opened) < 30 and result in opened and result.status == "intervals_too_long"
    assert not result.trusted and "the largest error that was seen is with k = " in result.warnings[0]


def test_the_loss_of_a_family_takes_each_points_own_parameters():
    spec = {"equations": "u_t = k*u_xx + (A - 1)*(integral(u) - 2/pi*A*exp(-k*pi^2*t))"}
    problem = rod(**RODS | spec)
    loss = Loss(problem, make_scheme("radau", 4))
    batch, exact = full_batch(loss, np.linspace(0, 1, 9)), RODS["exact"]["u"]
    integral = "2/pi*A*exp(-k*pi^2*t)"
    assert sum(loss(formula(problem, exact, integral), batch).values()) < 1e-12
    assert sum(loss(formula(problem, exact.replace("k", "0.1"), integral), batch).values()) > 1e-3
    assert batch["interior"].x[:, 1].log().mean().item() == pytest.approx(np.log(0.02 * 0.2) / 2, abs=0.02)


def test_a_network_takes_the_parameters_as_inputs():
    problem = rk.Problem(**DECAY | {"vary": {"k": [0.1, 2]}, "exact": {"y": "exp(-k*t)"}})
    solution = quietly(problem, network="dgm", tolerance=1e-2, depth=1, optimizer="levenberg_marquardt", compile=False)
    estimate = solution.result.estimate
    assert solution.result.trusted and estimate.total / 30 < error_in(solution) < estimate.total < estimate.worst
    assert solution.evaluate("y_k", t=1, k=0.5) == pytest.approx(-np.exp(-0.5), rel=3e-2)


@pytest.mark.slow
def test_the_commands_take_parameters_from_columns_or_from_set(capsys):
    config = write_config(problem=RODS, model={"tolerance": 3e-3, "stages": 2, "degree": 3})
    assert main(["fit", "--config", config]) == 0
    assert summary()["error"] < summary()["estimated_error"] <= summary()["estimated_error/worst"] < 0.03
    predict = ["predict", "--ckpt_path", LAST, "--output", "out.csv"]
    Path("in.csv").write_text("x,k,t\n0.5,0.1,1\n0.25,0.2,0.5\n")
    for more in (["--points", "in.csv", "--set", "A=2"], ["--grid", "5", "--set", "k=0.1", "--set", "A=1+1"]):
        assert main([*predict, *more, "--derivatives", "u_A"]) == 0
        for row in ({k: float(v) for k, v in r.items()} for r in csv.DictReader(Path("out.csv").read_text().split())):
            exact = right(row["x"], row["t"], row.get("k", 0.1), 2)
            assert [row["u"], 2 * row["u_A"]] == pytest.approx([exact, exact], abs=5e-3)
    assert main(["plot", "--ckpt_path", LAST, "--set", "k=0.2", "--output", "pictures"]) == 0
    t, heat = np.loadtxt("pictures/heat_k=0.2_history.csv", delimiter=",", skiprows=1).T
    assert heat == pytest.approx(2 / np.pi * right(0.5, t, 0.2, 1), abs=3e-3)
    Path("far.csv").write_text("x,k,t\n0.5,0.3,1\n")
    for more, message in [
        (["--points", "far.csv", "--set", "A=1"], "row 2 (t = 1, x = 0.5, k = 0.3) is outside the range of k"),
        (["--points", "in.csv"], "no column 'A'"),
        (["--points", "in.csv", "--set", "A=1,k=0.1"], "a column 'k', which --set gives too"),
        (["--grid", "5", "--set", "A=3", "k=0.1"], "--set: A = 3 is outside its range"),
        (["--grid", "5", "--set", "A"], "give 'A' one value"),
        (["--grid", "5", "--problem.vary.k=[0.01,0.2]"], "does not fit this run"),
    ]:
        assert main([*predict, *more]) == 2 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": {"k": 0.1}}, "problem.vary.k: give the two ends"),
        ({"vary": {"k": [1, 1]}}, "must be above the start"),
        ({"vary": {"k": {"range": [0, 1], "scale": "log"}}}, "must lie above 0"),
        ({"vary": {"k": {"range": [1, 2], "scale": "logs"}}}, "Did you mean 'log'?"),
        ({"vary": {"k": [1, 2], "b": [0, 1]}}, "problem.vary.b: no equation or condition holds it"),
        ({"vary": {"k": [1, 2], "u": [0, 1]}}, "the name 'u' is already in use"),
        ({"parameters": {"b": "2*k"}}, "problem.parameters.b: it must be constant, but 'k' varies"),
        ({"domain": {"box": [[0, "k"]]}}, "Change to a coordinate"),
        ({"equations": "u_t = u_xx + u_k + k"}, "known only after the solve"),
        ({"equations": "u_t = u_xx + 1/(k - 1)"}, "NaN or infinite at x = "),
        ({"equations": "u_t = diff(where(x < k/3, 1, 2)*u_x, x)"}, "depends on a parameter that varies"),
        ({"boundary": {"x_min and t < k": "u = 1", "all": "u = 0"}}, "a part cannot depend on a parameter"),
        ({"unknowns": {"b": 1}}, "a family cannot have unknowns"),
    ],
)
def test_mistakes_in_a_family_are_named(changes, message):
    with pytest.raises(rk.InputError, match=re.escape(message)):
        rod(**{"vary": {"k": [1, 2]}, "equations": "u_t = k*u_xx"} | changes)


def test_a_varied_name_takes_the_place_of_a_constant_and_leaves_the_normal_alone():
    problem = rod(parameters={"n": 3}, vary={"n": [1, 2]}, equations="u_t = u_xx - u^n", boundary={"all": "u_n = 0"})
    assert problem.boundary[0].conditions[0].uses("normal") and rk.RKPINN(problem, **SMALL).problem.inputs == 3
    assert problem.equations[0].uses("parameter")


def test_the_regression_finds_a_sparse_polynomial_from_fewer_samples_than_it_has_candidates():
    def function(p):
        return torch.stack([p[:, 0] * p[:, 5] + p[:, 2] ** 4, 3 + p[:, 1] * p[:, 3] ** 2], dim=1)

    prior, (places, fresh) = None, (torch.tensor(np.cos(np.pi * sobol(count, 6, [count]))) for count in (70, 200))
    for count in (25, 31, 38, 47, 58, 70):
        degrees, coefficients, prior = regress(
            places[:count], function(places[:count]), torch.ones(count).double(), prior
        )
    torch.testing.assert_close(chebyshev(fresh, degrees) @ coefficients, function(fresh), rtol=0, atol=1e-4)


def test_chebyshevs_products_and_their_derivatives():
    angles = torch.tensor([[0.3, 1.1]], dtype=torch.float64)
    degrees, (a, b) = np.array([[0, 0], [3, 2], [1, 5]]), angles[0]
    m, n = torch.tensor(degrees).T
    torch.testing.assert_close(chebyshev(angles.cos(), degrees)[0], (m * a).cos() * (n * b).cos())
    torch.testing.assert_close(chebyshev(angles.cos(), degrees, (1,))[0], (m * a).cos() * n * (n * b).sin() / b.sin())


PARTITIONS = st.lists(st.integers(1, 199), max_size=12, unique=True).map(lambda k: np.array([0, *sorted(k), 200]) / 200)


@given(PARTITIONS, PARTITIONS)
def test_shared_steps_and_cells_are_as_fine_as_each_members(first, second):
    def sizes(knots):
        return np.diff(knots)[np.searchsorted(knots[1:-1], (np.arange(200) + 0.5) / 200)]

    steps, finest = _finest_steps([first, second], np.inf), np.minimum(sizes(first), sizes(second))
    assert steps[[0, -1]].tolist() == [0, 1] and (sizes(steps) <= 1.02 * finest).all()
    (cells,) = Splines((first,), 3, ()).joined(Splines((second,), 3, ())).knots
    assert len(cells) - 1 >= (1 / 200 / finest).sum() - 1e-9


@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_the_corners_take_both_ends_of_every_range(count):
    found = np.array(corners(count))
    assert len(np.unique(found[:, :3], axis=0)) == len(found) == min(2**count, 8) and (found.mean(axis=0) == 0.5).all()
