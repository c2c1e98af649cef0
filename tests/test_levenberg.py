"""Levenberg–Marquardt: its normal equations, its policy, and whole runs."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAST, effort, error_of, rod, shipped, summary, trainer, write_config
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.sampling import Sampler
from rkpinn_lightning.solvers import Ranks
from rkpinn_lightning.solvers.neural.levenberg import iteration, normal, sweeps, system
from rkpinn_lightning.solvers.neural.levenberg.normal import NormalMatrix, Woodbury

LM = {"network": "dgm", "optimizer": "levenberg_marquardt", "time_budget": 300}
TINY = LM | {"width": 3, "depth": 1}
STRING = {"equations": "u_tt = u_xx + u^3", "initial": {"u": "sin(pi*x)", "u_t": 0}, "exact": None}
SENSORS = str(Path(__file__).parent / "released/format_1/sensors.csv")  # of the rod
INVERSE = {"equations": "u_t = k*u_xx", "unknowns": {"k": 0.5}, "observations": SENSORS}


def own_network():
    return nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))


def least_squares(changes, settings, points=6):
    solver = rk.RKPINN(rod(**changes), **settings).solver
    solver.adapter.sweeps.starting = False
    stage = solver.stage
    batch = Sampler(stage.loss, stage.grid, points, points, points, rows=5).batch([0])
    return solver._least_squares(batch), stage


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        (STRING, TINY | {"weights": {"equation/1": 7}}),
        (STRING, TINY | {"exact_dirichlet": True, "compile": False, "initial_norm": "h1"}),
        ({}, TINY | {"network": "mlp", "scheme": "uniform", "compile": False}),
        ({}, LM | {"network": own_network()}),
        (INVERSE, TINY),
    ],
    ids=["system", "lifted", "plain", "own", "inverse"],
)
@pytest.mark.parametrize("points", [2, 30], ids=["by_residuals", "by_weights"])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_the_normal_equations_match_differences(changes, settings, points, in_blocks, monkeypatch):
    if in_blocks:
        monkeypatch.setattr(normal, "_STRIP", 7)
        for name in ("_BLOCK_NUMBERS", "_KEPT_NUMBERS"):
            monkeypatch.setattr(system, name, 300)
    problem, _ = least_squares(changes, settings, points)
    at, directions, h = problem.weights, torch.randn(3, len(problem.weights), dtype=torch.float64), 1e-6

    def residual(weights):
        problem.weights = weights
        return problem.residual()

    columns = torch.stack([(residual(at + h * d) - residual(at - h * d)) / (2 * h) for d in directions])
    r, _ = residual(at), problem.linearise()
    matrix = (Woodbury if len(r) < len(at) else NormalMatrix)(problem, r)
    assert not matrix.factorise(torch.zeros_like(at), 0.01)
    residual(at + 1)  # as an iteration's trials do
    images = torch.stack([matrix.transposed(column) for column in columns])
    found = directions @ images.T, directions @ matrix.gradient, matrix.solve(images[0] + matrix.shift * directions[0])
    torch.testing.assert_close(found[:2], (columns @ columns.T, columns @ r), rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(found[2], directions[0], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("by_numpy", [("cpu",), ()], ids=["as_on_a_cpu", "as_on_a_gpu"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (9, 31), (40, 23)])
def test_the_gram_matrix_is_the_same_however_it_is_cut(shape, threads, by_numpy, monkeypatch):
    for name, value in {"_NUMPY_DEVICES": by_numpy, "_TILE": 11, "_STRIP": 4}.items():
        monkeypatch.setattr(normal, name, value)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    block = torch.tensor(np.random.default_rng(0).normal(size=shape))
    normal._add_gram(block, gram := block.new_ones(shape[1], shape[1]))
    torch.testing.assert_close(gram.tril(), (1 + block.T @ block).tril())


class Linear:
    """Some rows in five weights and one unknown."""

    is_weight, ranks = torch.arange(6) < 5, Ranks()

    def __init__(self, rows=4):
        numbers, self.rows = torch.tensor(np.random.default_rng(0).normal(size=(rows + 1, 7))), [rows]
        self.matrix, self.data, self.weights = numbers[1:, 1:], numbers[1:, 0], 3 * numbers[0, 1:]

    def residual(self):
        return self.matrix @ self.weights - self.data

    def linearise(self):
        pass

    def blocks(self):
        return self.matrix.split(3)


class Curved(Linear):
    """Rows that are not linear in the weights."""

    def residual(self):
        return self.matrix @ (self.weights + 0.05 * self.weights.sin()) - self.data

    def linearise(self):
        self.jacobian = self.matrix * (1 + 0.05 * self.weights.cos())

    def blocks(self):
        return self.jacobian.split(3)


def minimise(system, damping, target=0.0, mixed=False, corrections=8):
    return iteration.minimise(iteration.NormalEquations(system, target, lambda: False, mixed, corrections), damping)


@pytest.fixture
def one_iteration(monkeypatch):
    monkeypatch.setattr(iteration, "POLICY", replace(iteration.POLICY, iterations=1, least_gain=0))


@pytest.mark.parametrize("rows", [4, 9])
def test_a_step_is_damped_by_the_root_of_the_diagonal_in_either_space(rows, one_iteration):
    line = Linear(rows)
    gram, before = line.matrix.T @ line.matrix, line.weights
    scale = (gram.diagonal() / gram.diagonal().mean() + 0.01).sqrt()
    expected = torch.linalg.solve(gram + 0.3 * scale.diag(), -line.matrix.T @ line.residual())
    minimise(line, 0.3)
    torch.testing.assert_close(line.weights - before, expected)


@pytest.mark.parametrize("rows", [4, 9])
def test_a_correction_in_float64_makes_up_for_products_in_float32(rows):
    steps = []
    for mixed in (False, True):
        line = Linear(rows)
        at = iteration.Iterate(line.weights, r := line.residual(), float(r @ r))
        equations = iteration.NormalEquations(line, 0.0, lambda: False, mixed, 1)
        first = equations.solve(at, 0.1).change
        matrix, line.weights = equations._matrix, line.weights + first
        steps.append((first, first - matrix.solve(matrix.transposed(line.residual()) + matrix.shift * first)))
    rounded, corrected = ((mine - theirs).norm() / mine.norm() for mine, theirs in zip(*steps, strict=True))
    assert corrected < 1e-9 < rounded


def test_corrections_solve_curved_rows_with_a_single_jacobian(one_iteration):
    plain, once, fully = (minimise(Curved(6), 1e-12, corrections=count)[0] for count in (0, 1, 8))
    assert fully < 1e-15 < once < plain / 10


@pytest.mark.parametrize("threads", [1, 2])
def test_a_matrix_that_cannot_be_factorised_gets_more_damping(one_iteration, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    line = Linear(9)
    line.matrix[:, 1:] = line.matrix[:, :1] * (1 + 1e-9 * line.matrix[:, 1:])
    line.matrix *= 100
    before = line.residual().square().sum()
    loss, damping = minimise(line, 1e-15)
    assert loss < before / 2 and damping > 1e-14


def test_an_iteration_is_ridge_regression_that_spares_the_unknowns(one_iteration):
    line, goal = Linear(8), 0.1
    ridge = 2 * goal / line.weights[:5].square().sum() * line.is_weight
    expected = torch.linalg.solve(line.matrix.T @ line.matrix + ridge.diag(), line.matrix.T @ line.data)
    minimise(line, 1e-12, goal)
    torch.testing.assert_close(line.weights, expected)
    problem, _ = least_squares(INVERSE, TINY)
    assert problem.weights[~problem.is_weight].tolist() == [p.item() for p in problem.learnt.parameters()]


def test_the_penalty_on_the_weights_sets_no_floor_to_the_loss():
    line, damping = Linear(), 1.0
    for _ in range(4):
        loss, damping = minimise(line, damping, 0.1)
    assert loss == line.residual() @ line.residual() < 1e-20


def test_weights_that_no_step_improves_are_left_as_they_were():
    line = Linear()
    line.blocks = lambda: [-line.matrix]  # so that every step goes uphill
    before, loss = line.weights, line.residual() @ line.residual()
    found, damping = minimise(line, 1.0, 0.0)
    assert found == loss and damping > 1e3 and torch.equal(line.weights, before)


def test_the_rows_have_the_mean_square_of_the_loss():
    problem, stage = least_squares(STRING, TINY | {"intervals": 2, "windows": 1, "weights": {"boundary": 5}}, 4000)
    problem.weights = torch.randn_like(problem.weights)  # so that a residual varies within an interval
    loss = sum(stage.loss(stage.trial, problem.batch).values()).item()
    assert problem.residual().square().sum().item() == pytest.approx(loss, rel=0.1)


@pytest.mark.parametrize(
    ("equation", "rate"), [("u_t = u_xx", 0), ("u_t = -5*u_x", 0), ("u_t = 3*u", 3), ("u_t = -(u_xx + u_xxxx/8)", 2)]
)
def test_early_windows_get_lower_targets_as_far_as_errors_grow(equation, rate):
    ring = {"equations": equation, "initial": {"u": "sin(2*pi*x)"}, "boundary": {"x": "periodic"}, "exact": None}
    adapter, scales = rk.RKPINN(rod(**ring), **TINY).solver.adapter, []
    for start in (0.0, 0.5):
        adapter.window.knots = np.array([start, start + 0.5])
        scales.append(adapter.target_scale)
    assert math.log(scales[1] / scales[0]) == pytest.approx(rate, rel=0.1)  # a loss is a square


def trained(problem, **settings):
    torch.manual_seed(0)
    trainer().fit(model := rk.RKPINN(problem, **{"network": "dgm", "optimizer": "levenberg_marquardt"} | settings))
    return model.solver


def test_a_short_budget_is_shared_among_all_the_windows_and_an_ample_one_changes_nothing():
    small = {"width": 3, "depth": 1, "windows": 4}
    hurried = trained(shipped("inflow"), **small, effort=effort(2))
    assert hurried.milestones() and hurried.result.reached is None
    first, second = (trained(rod(), **small, effort=ample, steps=4).trial.state_dict() for ample in (0.1, math.inf))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize("damage", ["knots", "index", "states"])
def test_damaged_windows_or_sweeps_are_refused(damage):
    trainer().fit(model := rk.RKPINN(rod(), **TINY | {"steps": 1}), rk.SobolDataModule(8))
    model.trainer.save_checkpoint("run.ckpt")
    saved = torch.load("run.ckpt")
    if damage == "knots":
        saved["state_dict"]["trial.parts.0._extra_state"]["knots"][1] = math.nan
    else:
        saved["rkpinn"]["solver"]["sweeps"][damage] = 7
    torch.save(saved, "run.ckpt")
    with pytest.raises(rk.InputError, match=r"do not increase|damaged"):
        rk.RKPINN.load_from_checkpoint("run.ckpt")


def test_a_network_that_is_too_small_gets_more_windows_and_goes_on_improving():
    split = trained(rod(), depth=1, width=3, tolerance=1e-12, effort=effort(3)).adapter
    assert len(split.windows) > 1 and split.sweeps.totals[-1] < split.sweeps.totals[0] / 5


def test_points_are_added_if_fresh_ones_fit_far_worse(monkeypatch):
    monkeypatch.setattr(sweeps, "POLICY", replace(sweeps.POLICY, rows=0.2))  # far fewer residuals than weights
    steady = rod(time=None, initial=None, exact=None, equations="u_xx = sin(40*x)")
    trainer().fit(model := rk.RKPINN(steady, **LM | {"depth": 1, "steps": 8}), rk.SobolDataModule(8, None, 2))
    assert model.solver.adapter.sweeps.present.rows > 0.2


def test_a_network_that_stalls_is_widened_but_not_for_long_if_that_does_not_help():
    losses = {"one": lambda u: u(0.5, 0.5) - 1, "zero": lambda u: u(0.5, 0.5)}
    solver = trained(rod(), depth=1, windows=1, losses=losses)
    assert solver.result.status == "trained" and 5 < solver.adapter.window.network.width <= 8


def test_a_plain_dgm_meets_its_tolerance_resumes_to_a_tighter_one_and_is_found_again():
    config = ["--config", write_config(model={"network": "dgm", "tolerance": 1e-2, "time_budget": 300})]
    assert main(["fit", *config]) == 0
    first = summary()
    assert first["status"] == "converged" and first["error"] < first["estimated_error"] < 1e-2
    tighter = first["estimated_error"] / 1.5
    assert main(["fit", *config, "--ckpt_path", "last", "--model.tolerance", str(tighter)]) == 0
    assert summary()["steps"] > first["steps"] and summary()["error"] < tighter
    assert main(["predict", *config, "--ckpt_path", "last", "--grid", "3", "--output", "values.csv"]) == 0
    solution = rk.load(LAST)
    assert solution(0.5, 1.0) == pytest.approx(math.exp(-0.1 * math.pi**2), abs=1e-3) and solution.reported.converged
    (model := rk.RKPINN(rod(), "dgm")).load_state_dict(torch.load(LAST)["state_dict"])
    assert model.solution(0.5, 1.0) == solution(0.5, 1.0) and model.solution.reported.converged is None


@pytest.mark.parametrize("options", [{"max_steps": 1}, {"max_epochs": 1, "limit_train_batches": 1}])
def test_a_trainer_that_counts_steps_still_gets_soap_on_the_papers_network(options):
    trainer(**options).fit(model := rk.RKPINN(rod(), "dgm", compile=False), rk.SobolDataModule(8))
    assert model.settings.optimizer == "soap" and model.trial.network.width == 20


@pytest.mark.parametrize("options", [{"precision": "bf16-mixed"}, {"gradient_clip_val": 1.0}, {}], ids=str)
def test_only_a_trainer_that_needs_no_gradients_gets_levenberg_marquardt(options):
    (model := rk.RKPINN(rod(), "dgm")).settle(trainer(**options))
    assert model.settings.optimizer == ("soap" if "gradient_clip_val" in options else "levenberg_marquardt")


def test_a_subclass_with_its_own_step_or_a_model_whose_weights_were_changed_keeps_soap():
    class Mine(rk.RKPINN):
        def training_step(self, batch, index):
            return super().training_step(batch, index)

    loaded, frozen, moved = (rk.RKPINN(rod(), "dgm") for _ in range(3))
    loaded.trial.load_state_dict(frozen.trial.state_dict())
    frozen.trial.network.first.requires_grad_(False)
    models = [Mine(rod(), "dgm"), loaded, frozen, moved.double()]
    for model in models:
        model.settle(trainer())
    assert [model.settings.optimizer for model in models] == ["soap"] * 3 + ["levenberg_marquardt"]


@pytest.mark.parametrize("optimizer", ["soap", "levenberg_marquardt"])
def test_bare_weights_in_windows_bring_their_optimiser_and_say_how_far_they_reach(optimizer):
    given, model = (rk.RKPINN(rod(), "dgm", windows=2, grading=1, optimizer=name) for name in (optimizer, None))
    model.load_state_dict(given.state_dict())
    assert model.settings.optimizer == optimizer and model.solution(0.3, 0.2) == given.solution(0.3, 0.2)
    assert model.solution.reported.converged is False and "no answer past t = 0.5" in model.solution.reported.message


def test_steps_that_a_trainer_insists_on_leave_the_verdict():
    trainer(min_steps=3).fit(model := rk.RKPINN(rod(), **TINY | {"time_budget": 1e-3}), rk.SobolDataModule(8))
    assert model.steps_done >= 3 and model.solution.reported.status == "out_of_time"


def test_a_plain_dgm_that_soap_began_is_resumed_by_soap(hasty):
    config = ["fit", "--config", write_config(model={"network": "dgm", "compile": False}, data={"points": 8})]
    assert main([*config, "--trainer.max_steps", "2"]) == 0
    model, seen = rk.RKPINN(rod(), "dgm", compile=False), []

    class Stop(rk.Checkpoints):
        def on_train_batch_end(self, trainer, *arguments):
            seen.append((model.settings.optimizer, model.steps_done))
            trainer.should_stop = True

    trainer(callbacks=[Stop()], enable_checkpointing=True).fit(model, rk.SobolDataModule(8), ckpt_path=LAST)
    assert seen == [("soap", 3)]


def test_a_run_out_of_time_says_how_far_it_got_and_is_not_trusted():
    with pytest.warns(rk.RunWarning) as warned:
        result = rk.solve(rod(), **TINY | {"time_budget": 1e-3, "windows": 4}).result
    assert result.status == "out_of_time" and "no answer past t = 0.25" in result.message and not result.trusted
    assert any("DO NOT TRUST" in str(warning.message) for warning in warned)


@pytest.mark.parametrize("scheme", ["gauss", "radau"])
def test_on_long_intervals_a_wave_has_the_amplitude_of_its_schemes_stability_function(scheme):
    wave = {"equations": "u_t + u_x = 0", "initial": {"u": "sin(2*pi*x)"}, "boundary": {"x": "periodic"}, "exact": None}
    settings = {"scheme": scheme, "stages": 2, "intervals": 3, "tolerance": 3e-3, "depth": 2}
    with pytest.warns(rk.RunWarning):
        solution = rk.solve(rod(**wave), **LM | settings)
    x = np.arange(16) / 16
    mode = 2j * np.mean(solution(x, 1.0)[:, 0] * np.exp(-2j * np.pi * x))
    assert abs(mode - rk.scheme_facts(scheme, 2).stability_function(-2j * np.pi / 3) ** 3) < 5e-3
    assert solution.result.status == "intervals_too_long" and abs(mode - 1) > 0.1


def test_an_unknown_is_found_with_a_network_of_ones_own():
    model = rk.RKPINN(rod(**INVERSE), **LM | {"network": own_network(), "steps": 8})
    trainer().fit(model, rk.SobolDataModule(64))
    assert model.solution.unknowns["k"] == pytest.approx(0.1, rel=0.05) and error_of(model) < 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"width": 128}, "up to 131,072 weights"),
        ({"learning_rate": 0.1}, "no learning rate"),
        ({"network": "separable"}, "is the direct solve"),
        ({"scale": False}, "natural size"),
        ({"windows": 5, "intervals": 4}, "only 4 intervals"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, message):
    with pytest.raises(rk.InputError, match=message):
        rk.RKPINN(rod(), **LM | changes)
