"""The checkpoints and configs of format 2 open, predict and resume. `released/make.py` says how they were made."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import LAST, summary
from released.make import STOPPED_AFTER
from test_released import assert_keys, copied, expected

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

FOLDER = Path(__file__).parent / "released/format_2"
CASES = sorted(path.parent for path in FOLDER.glob("*/given.yaml"))
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def model_of(case):
    return yaml.safe_load((case / "saved.yaml").read_text())["model"]


def assert_answers(solution, answers, tolerance):
    for text, values in answers["values"].items():
        allowed = 10 * tolerance if text.startswith("diff") else tolerance
        np.testing.assert_allclose(solution.evaluate(text, **answers["at"]), values, 0, allowed, err_msg=text)
    assert solution.unknowns == pytest.approx(answers["unknowns"], abs=tolerance)


def test_every_optimiser_is_recorded_with_windows_and_the_stopped_runs_have_work_left():
    windowed = {model["optimizer"] for model in map(model_of, CASES) if model.get("windows", 1) > 1}
    assert windowed == {"soap", "adam", "lbfgs", "levenberg_marquardt"}
    for name in STOPPED_AFTER:
        assert expected(FOLDER / name)["saved"]["values"] != expected(FOLDER / name)["finished"]["values"], name


@each_case
def test_a_checkpoint_predicts_the_same(case):
    answers, checkpoint = expected(case)["saved"], copied(case)
    tolerance = 2e-6 if model_of(case)["optimizer"] in ("soap", "adam") else 1e-10  # float32, or float64
    for solution in (rk.load(checkpoint), rk.RKPINN.load_from_checkpoint(checkpoint).solution):
        assert_answers(solution, answers, tolerance)
        assert solution.reported.status == answers["status"]


@each_case
def test_a_checkpoint_resumes_to_the_same_end(case, hasty):
    """Training by gradients must go on from the saved moments and points. Other solvers need only be as accurate."""
    released, model = expected(case), model_of(case)
    assert main(["fit", "--ckpt_path", copied(case)]) == 0
    by_gradients = model["optimizer"] in ("soap", "adam", "lbfgs")
    assert_answers(rk.load(LAST), released["finished"], 2e-5 if by_gradients else model["tolerance"])
    assert summary()["status"] == released["fit"]["status"]
    assert not by_gradients or summary()["steps"] == released["fit"]["steps"]


@pytest.mark.slow
@each_case
def test_a_resumed_run_has_the_released_summary_and_verdict(case):
    released = expected(case)
    assert main(["fit", "--ckpt_path", copied(case)]) == main(["test", "--ckpt_path", LAST]) == 0
    for command, found in (("fit", summary()), ("test", summary(folder="test"))):
        assert_keys(found, released[command])
        assert found["trusted"] == released[command]["trusted"]


@each_case
@pytest.mark.parametrize("config", ["given.yaml", "saved.yaml"])
def test_a_config_still_describes_its_run(hasty, case, config):
    """Resuming is refused unless the config gives the checkpoint's problem, model and data."""
    for table in FOLDER.glob("*.csv"):
        shutil.copy(table, ".")
    text = json.dumps(yaml.safe_load((case / config).read_text()))
    Path("moved.yaml").write_text(re.sub(r'"[^"]*/(\w+\.csv)"', r'"\1"', text))
    options = ["--trainer.limit_val_batches=0", "--trainer.default_root_dir=."]
    assert main(["fit", "--config", "moved.yaml", "--ckpt_path", copied(case), *options]) == 0
