"""Each release's interface, and format 1's files, keep working. `released/make.py` says how the evidence was made."""

import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import summary, trainer
from released.make import config_keys, flags, parameters, schema

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

RELEASED = Path(__file__).parent / "released"
CASES = sorted(path.parent for path in RELEASED.glob("format_1/*/last.ckpt"))
INTERFACES = [json.loads(path.read_text()) for path in sorted(RELEASED.glob("format_*/interface.json"))]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.parent.name}/{case.name}")


def expected(case):
    return json.loads((case / "expected.json").read_text())


def copied(case):
    """The case's checkpoint, away from the tables that it was trained on."""
    return str(shutil.copy(case / "last.ckpt", "released.ckpt"))


def assert_answers(solution, answers, tolerance):
    x, t = np.array(answers["x"]), np.array(answers["t"])
    np.testing.assert_allclose(solution(x, t)[:, 0], answers["u"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(solution.evaluate("u_x1", x, t), answers["u_x1"], rtol=0, atol=10 * tolerance)
    assert solution.unknowns == pytest.approx(answers["unknowns"], abs=tolerance)


def assert_keys(found, released):
    for key, value in released.items():
        assert type(found[key]) is type(value), key
        if isinstance(value, dict):
            assert_keys(found[key], value)


def test_every_way_of_training_is_recorded():
    models = [yaml.safe_load((case / "saved.yaml").read_text())["model"] for case in CASES]
    assert {model["optimizer"] for model in models} >= {"gauss_newton", "soap", "adam", "lbfgs"}
    assert {model["network"] for model in models} >= {"dgm", "mlp", "separable"}


@each_case
def test_a_released_checkpoint_predicts_the_same(case):
    answers, checkpoint = expected(case)["saved"], copied(case)
    tolerance = 1e-11 if "direct" in case.name or "lbfgs" in case.name else 2e-6  # float64, or float32
    assert_answers(rk.load(checkpoint), answers, tolerance)
    assert_answers(rk.RKPINN.load_from_checkpoint(checkpoint).solution, answers, tolerance)
    rows = np.column_stack([answers["t"], answers["x"]])
    header = ",".join(["t", *(f"x{axis}" for axis in range(1, rows.shape[1]))])
    np.savetxt("in.csv", rows, delimiter=",", header=header, comments="")
    assert main(["predict", "--ckpt_path", checkpoint, "--points", "in.csv"]) == 0
    written = np.genfromtxt("predictions.csv", delimiter=",", names=True)["u"]
    np.testing.assert_allclose(written, answers["u"], rtol=0, atol=tolerance)


@each_case
@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_released_checkpoint_resumes_to_the_same_end_and_the_same_summary_keys(case, whole, request):
    if not whole and case.name in ("direct_modes", "direct_stopped", "direct_wave", "soap", "lbfgs"):
        request.getfixturevalue("hasty")
    released = expected(case)
    assert main(["fit", "--ckpt_path", copied(case)]) == 0
    # Training must go on from the saved moments and points. A direct solve need only be as accurate.
    direct, last = "direct" in case.name, "lightning_logs/version_0/checkpoints/last.ckpt"
    assert_answers(rk.load(last), released["finished"], 1e-3 if direct else 2e-5)
    assert (
        summary()["converged"] >= released["fit"]["converged"]
        if direct
        else summary()["steps"] == released["fit"]["steps"]
    )
    assert_keys(summary(), released["fit"])
    if whole or case.name.startswith("inverse"):  # whose summaries have every key
        assert main(["test", "--ckpt_path", last]) == 0
        assert_keys(summary(folder="test"), released["test"])


@each_case
@pytest.mark.parametrize("config", ["given.yaml", "saved.yaml"])
def test_a_released_config_still_describes_its_run(hasty, case, config):
    """Resuming is refused unless the config gives the checkpoint's problem, model and data."""
    moved = [f"--problem.observations={case.parent / 'sensors.csv'}"] * ("inverse" in case.name)
    arguments = ["--config", str(case / config), *moved, "--ckpt_path", copied(case)]
    assert main(["fit", *arguments, "--trainer.limit_val_batches=0"]) == 0


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_a_released_checkpoint_resumes_under_a_users_own_trainer():
    case = RELEASED / "format_1/adam"
    config = yaml.safe_load((case / "given.yaml").read_text())
    model = rk.RKPINN(rk.Problem.from_file(case / "given.yaml"), **config["model"])
    trainer().fit(model, rk.SobolDataModule(**config["data"]), ckpt_path=case / "last.ckpt")
    assert_answers(model.solution, expected(case)["finished"], 2e-5)


def test_released_weights_bring_back_the_stages_that_were_the_default():
    case = RELEASED / "format_1/direct_wave"
    problem, weights = rk.Problem.from_file(case / "given.yaml"), torch.load(case / "last.ckpt")["state_dict"]
    model = rk.RKPINN(problem)
    assert model.settings.stages == 5
    model.load_state_dict(weights)
    assert_answers(model.solution, expected(case)["saved"], 1e-11)
    with pytest.raises(RuntimeError, match="another number of stages"):
        rk.RKPINN(problem, stages=4).load_state_dict(weights)


@pytest.mark.parametrize(("name", "released"), [pair for record in INTERFACES for pair in record["python"].items()])
def test_a_released_name_takes_its_released_arguments(name, released):
    assert name.split(".")[0] in rk.__all__
    member = reduce(getattr, name.split("."), rk)
    if inspect.isclass(member) and issubclass(member, BaseException):
        assert issubclass(member, {"InputError": ValueError, "RunError": RuntimeError}.get(name, UserWarning))
        return
    if member is rk.Status:  # whose values are checked below
        return
    present = parameters(member)
    for position, (argument, kind, default) in enumerate(released):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert present[position][:2] == [argument, kind]
        (now,) = (d for a, k, d in present if a == argument and k in (kind, "POSITIONAL_OR_KEYWORD"))
        assert default in (None, now)  # an argument that was required may have gained a default
    added = [entry for entry in present if entry[0] not in [argument for argument, _, _ in released]]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


def test_the_released_config_keys_and_statuses_are_known():
    released = INTERFACES[1]["values"]
    assert config_keys(schema()) >= set(released["config keys"]) > {"problem.unknowns.*.bounds", "model.windows"}
    assert {status.value for status in rk.Status} >= set(released["statuses"]) > {"converged"}


def test_the_released_attributes_of_results():
    solution = rk.load(RELEASED / "format_1/inverse_direct/last.ckpt")
    assert (solution.fields, solution.problem.inputs, solution.problem.states) == (["u"], 2, ["u"])
    estimate = rk.estimate_error(solution)
    assert min(estimate.total, estimate.time, estimate.fit, estimate.later) >= 0 and estimate.bound is None
    facts = rk.scheme_facts("radau", 1)
    assert (facts.a.item(), facts.b.item(), facts.c.item(), facts.stability_function(-1)) == pytest.approx(
        [1, 1, 1, 0.5]
    )
    assert facts.order == 1 and facts.a_stable and facts.l_stable and facts.algebraically_stable


@pytest.mark.parametrize(
    ("command", "released"), [pair for record in INTERFACES for pair in record["commands"].items()]
)
def test_a_released_command_has_its_released_options(command, released):
    assert set(flags(command, "--trainer.help" if "--trainer" in released else "--help")) >= set(released)


def test_every_released_key_of_a_config_is_read(hasty):
    """The problem's keys are the arguments of `Problem`, which are checked above."""
    shutil.copy(RELEASED / "format_1/adam/given.yaml", "all.yaml")
    config = yaml.safe_load(Path("all.yaml").read_text())
    config["model"] |= {
        "grading": 1.5,
        "auxiliary_nodes": [0, 0.4, 1],
        "tolerance": 0.01,
        "time_budget": 9,
        "degree": 3,
    }
    config["model"] |= {"learning_rate": 0.01, "schedule": "cosine", "warmup": 1, "weights": {"initial": 2}, "steps": 2}
    config["model"] |= {"initial_norm": "h1", "boundary_times": "ends", "scale": False, "input_range": 2}
    config["model"] |= {"derivatives": "autograd"}
    config["data"] |= {"initial_points": 9, "boundary_points": 7, "intervals_per_point": "all", "focus": 0.1}
    keys = {f"--{section}.{key}" for section in ("model", "data") for key in config[section]}
    assert keys == {flag for flag in INTERFACES[0]["commands"]["fit"] if flag.count(".") == 1}
    Path("all.yaml").write_text(yaml.safe_dump(config | {"seed_everything": 4, "trainer": {"max_steps": 2}}))
    assert main(["fit", "--config", "all.yaml"]) == 0
    saved = yaml.safe_load(Path("lightning_logs/version_0/config.yaml").read_text())
    assert all(saved[section].items() >= config[section].items() for section in ("model", "data"))


def test_released_options_of_predict_that_its_help_did_not_list():
    case = RELEASED / "format_1/adam"
    options = ["--config", str(case / "given.yaml"), "--trainer.accelerator", "cpu", "--trainer.devices=1"]
    options += ["--model.compile", "false", "--seed_everything", "1", "--data.points=32"]
    options += ["--problem.monitor.square=u^2", "--trainer.precision", "32-true", "--trainer.logger", "false"]
    assert main(["predict", "--ckpt_path", copied(case), "--grid", "3", "--times", "1", *options]) == 0
    middle = np.genfromtxt("predictions.csv", delimiter=",", names=True)["u"][1]
    assert middle == pytest.approx(rk.load("released.ckpt")(0.5, 1.0).item(), abs=1e-6)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_a_released_direct_solve_keeps_its_count_of_steps_and_its_weights_load_by_themselves():
    case = RELEASED / "format_1/inverse_direct"
    config = yaml.safe_load((case / "given.yaml").read_text())
    model, twin = (rk.RKPINN(rk.Problem.from_file(case / "given.yaml"), **config["model"]) for _ in range(2))
    twin.load_state_dict(torch.load(case / "last.ckpt")["state_dict"])
    assert_answers(twin.solution, expected(case)["saved"], 1e-11)
    assert twin.solution.observed().shape == twin.problem.observations.values.shape
    (runner := trainer(max_steps=19)).fit(model, ckpt_path=case / "last.ckpt")
    assert runner.global_step == model.steps_done == 19
    assert np.array_equal(np.diff(model.grid.edges), model.grid.widths) and model.time_edges.tolist() == [0, 1]


def test_a_released_verdict_on_given_intervals_is_not_taken_for_convergence():
    """The release stored it before it knew the error in time."""
    checkpoint = torch.load(RELEASED / "format_1/inverse_direct_given/last.ckpt")
    checkpoint["state_dict"]["trial._extra_state"]["verdict"] |= {"converged": True, "verdict": "Converged to 0.001."}
    torch.save(checkpoint, "edited.ckpt")
    assert rk.load("edited.ckpt").reported.converged is None
