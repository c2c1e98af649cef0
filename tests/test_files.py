"""What runs write: never over another's file, and readably on any system."""

import csv
import errno
import io
import itertools
import json
import os
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import meshio
import pytest
import torch
from helpers import LAST, QUICK, SMALL, at_step, files, finish, rod, summary, trainer, write_config
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from tensorboard.summary.writer.record_writer import RecordWriter

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.io import runs
from rkpinn_lightning.io.files import atomic, file_name

pytestmark = pytest.mark.usefixtures("hasty")
TINY, MASS = SMALL | {"steps": 2}, {"monitor": {"mass": "u"}}
RELEASED = Path(__file__).parent / "released/format_1/adam/last.ckpt"


class Remote(Logger):
    """Like the loggers of W&B, MLflow and Comet, it has no folder."""

    name, version = "remote", "a1b2"

    def log_metrics(self, metrics, step=None):
        pass

    def log_hyperparams(self, params, *args, **kwargs):
        pass


LOGGERS = {
    "none": False,
    "remote": {"class_path": "test_files.Remote"},
    "here": {"class_path": "TensorBoardLogger", "init_args": {"save_dir": ".", "name": "", "version": ""}},
    "fixed": {"class_path": "TensorBoardLogger", "init_args": {"save_dir": "logs", "version": 0}},
}


@pytest.mark.parametrize("problem", [{}, pytest.param(MASS, marks=pytest.mark.slow)], ids=["plain", "histories"])
@pytest.mark.parametrize("logger", LOGGERS)
def test_no_run_overwrites_the_users_files_or_another_runs(logger, problem, capsys):
    fit = ["fit", "--config", write_config("config.yaml", problem, model=TINY, trainer={"logger": LOGGERS[logger]})]
    Path("summary.json").write_text("mine")
    for command in (fit, [*fit, "--seed_everything", "1"], ["test", *fit[1:], "--ckpt_path", "last"]):
        before = files()
        assert main(command) == 0
        assert all(files()[path] == content for path, content in before.items() if path.name != ".rkpinn_runs")
    assert "would be overwritten, so this run writes to" in capsys.readouterr().err
    assert main([*fit, "--ckpt_path", "last", "--model.steps", "3"]) == 0
    assert sorted(torch.load(path)["global_step"] for path in Path().rglob("last.ckpt")) == [2, 3]
    assert (
        Path("summary.json").read_text() == "mine" and Path("config.yaml").read_bytes() == before[Path("config.yaml")]
    )


def test_without_a_logger_the_first_run_has_the_root_folder_and_the_second_its_own():
    def fit():
        callbacks = [rk.Checkpoints(), rk.MonitorHistory(), rk.Summary()]
        runner = trainer(callbacks=callbacks, enable_checkpointing=True, default_root_dir="out")
        runner.fit(model := rk.RKPINN(rod(**MASS), **TINY))
        return model.solution(0.3, 0.5)

    first, before = fit(), files()
    with pytest.warns(UserWarning, match="would be overwritten"):
        second = fit()
    assert files().items() >= before.items()
    assert (rk.load("out/checkpoints/last.ckpt")(0.3, 0.5), rk.load(f"out/{LAST}")(0.3, 0.5)) == (first, second)


def test_only_files_that_would_be_written_are_in_the_way():
    def fit(model, *callbacks, ckpt_path=None, **options):
        runner = trainer(callbacks=[rk.Checkpoints(), *callbacks], enable_checkpointing=True, max_steps=2, **options)
        runner.fit(model, ckpt_path=ckpt_path)
        return Path(runner.checkpoint_callback.last_model_path).resolve().relative_to(Path.cwd())

    Path("figures").mkdir()
    for name in ("config.yaml", "summary.json", "figures/mine.png"):
        Path(name).write_text("mine")
    model = rk.RKPINN(rod(**MASS), **TINY)
    assert fit(model) == fit(model, rk.MonitorHistory()) == Path("checkpoints/last.ckpt")
    before = files()
    other = fit(rk.RKPINN(rod(**MASS), **TINY), default_root_dir="other", limit_train_batches=1, max_epochs=1)
    assert fit(model, ckpt_path=other) == other
    Path("other/summary.json").write_text("mine")
    with pytest.warns(UserWarning, match="would be overwritten"):
        assert fit(model, rk.Summary()) == Path(LAST)
    assert all(files()[path] == content for path, content in before.items())


def test_a_users_folder_named_test_is_safe():
    Path("test").mkdir()
    Path("test/summary.json").write_text("mine")
    assert main(["fit", "--config", write_config(model=TINY), "--trainer.logger", "false"]) == 0
    assert main(["test", "--ckpt_path", "last"]) == 0
    assert files("test") == {Path("test/summary.json"): b"mine"} and summary()["steps"] == 2


def test_a_resumed_run_updates_its_config_unless_the_user_has_changed_it():
    assert main(["fit", "--config", write_config(model=TINY)]) == 0
    assert main(["fit", "--ckpt_path", "last", "--model.steps", "3"]) == 0
    config = Path("lightning_logs/version_0/config.yaml")
    assert "steps: 3" in config.read_text()
    config.write_text(edited := "# my notes\n" + config.read_text().replace("steps: 3", "steps: 4"))
    assert main(["fit", "--config", str(config), "--ckpt_path", "last"]) == 0
    assert summary()["steps"] == 4 and config.read_text() == edited


def test_a_checkpoint_that_was_copied_among_the_users_files_resumes_elsewhere():
    Path("mine/checkpoints").mkdir(parents=True)
    shutil.copy(RELEASED, "mine/checkpoints")
    before = files("mine")
    assert main(["fit", "--ckpt_path", "mine/checkpoints/last.ckpt"]) == 0
    assert files("mine") == before and summary()["steps"] == 20
    assert main(["fit", "--config", "lightning_logs/version_0/config.yaml", "--ckpt_path", "last"]) == 0


def test_runs_that_start_together_get_different_folders():
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(runs.new_folder, [Path("logs")] * 64))) == 64
        assert sum(pool.map(runs.claim, [Path("one")] * 64, [runs.RESULTS] * 64)) == 1


def test_a_trial_run_leaves_nothing():
    assert main(["fit", "--config", write_config(model=TINY), "--trainer.fast_dev_run", "true"]) == 0
    assert os.listdir() == ["rod.yaml"]


def test_predict_overwrites_none_of_its_inputs(capsys):
    shutil.copy(RELEASED.with_name("given.yaml"), "mine.yaml")
    Path("in.csv").write_text("t,x\n0,0\n")
    os.link("in.csv", "same.csv")
    before = files()
    for output in ("mine.yaml", "same.csv"):
        options = ["--config", "mine.yaml", "--points", "in.csv", "--output", output]
        assert main(["predict", "--ckpt_path", str(RELEASED), *options]) == 2
        assert "would overwrite an input" in capsys.readouterr().err and files() == before


@pytest.fixture
def held_open(monkeypatch):
    """The names of files that cannot be replaced, as on Windows while a spreadsheet shows them."""
    names, replace = set(), Path.replace

    def refusing(new, path):
        if Path(path).name in names:
            raise PermissionError(13, "Access is denied")
        return replace(new, path)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("rkpinn_lightning.io.files._PAUSES", (0, 0))
    return names


def test_a_history_that_is_open_elsewhere_does_not_end_the_run(held_open, capsys):
    held_open |= {"mass.csv", "mass_history.png"}
    assert main(["fit", "--config", write_config(problem=MASS, model=TINY)]) == 0
    assert "mass.csv: it is read-only, or open in another program" in capsys.readouterr().err
    histories = Path("lightning_logs/version_0/histories")
    assert os.listdir(histories) == ["mass.new.csv"] and summary()["steps"] == 2
    held_open.clear()
    assert main(["fit", "--ckpt_path", "last"]) == 0
    assert os.listdir(histories) == ["mass.csv"]


def test_a_checkpoint_that_is_open_elsewhere_loses_no_training(held_open, capsys):
    held_open.add("last.ckpt")
    assert main(["fit", "--config", write_config(model=TINY)]) == 1
    assert "The run is saved as" in capsys.readouterr().err
    assert torch.load(Path(LAST).with_stem("last.new"))["global_step"] == 2


def test_a_failure_to_write_gives_its_own_cause(held_open, capsys):
    held_open.add("out.csv")
    Path("plain").touch()
    for output, advice in (("out.csv", "Close it there"), ("plain/values.csv", "Check the path")):
        assert main(["predict", "--ckpt_path", str(RELEASED), "--grid", "3", "--output", output]) == 1
        message = capsys.readouterr().err
        assert advice in message and "space" not in message
    assert os.listdir() == ["plain"]


@pytest.mark.parametrize("room", [0, 1, 8], ids=["at_once", "at_the_first_number", "later"])
def test_a_disk_that_fills_under_tensorboard_gives_one_line(room, monkeypatch, capsys):
    written, write, unhandled = itertools.count(), RecordWriter.write, []

    def filling(writer, data):
        if next(written) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(writer, data)

    monkeypatch.setattr(RecordWriter, "write", filling)
    monkeypatch.setattr(threading, "excepthook", unhandled.append)
    assert main(["fit", "--config", write_config(model=SMALL | {"steps": 40})]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "No space left on device" in message and not unhandled and threading.excepthook == unhandled.append


def test_a_logger_that_cannot_be_closed_does_not_hide_which_file_failed(monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(monkeypatch, 1, lambda: monkeypatch.setattr(os, "fsync", full))
    monkeypatch.setattr(TensorBoardLogger, "finalize", full)
    assert main(["fit", "--config", write_config(model=TINY)]) == 1
    assert "last.ckpt: No space left on device. Free some space" in capsys.readouterr().err


WRITES = """
import os, pathlib, sys
from rkpinn_lightning.io.files import atomic
with atomic(pathlib.Path(sys.argv[1])) as stream:
    stream.write(b"whole")
    if sys.argv[2] == "killed":
        os.kill(os.getpid(), 9)
"""


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_the_next_write_removes_what_a_killed_one_left_and_nothing_else(start):
    for name in ("a.csv", "[a].csv"):
        finish(start(name, "killed", program=("-c", WRITES)), -signal.SIGKILL)
    Path(".[a].csv.my_notes.partial").touch()
    (left,) = (path for path in Path().glob(".?a?.csv.*") if "notes" not in path.name)
    expected = set(os.listdir()) - {left.name} | {"[a].csv"}
    finish(start("[a].csv", "spared", program=("-c", WRITES)))
    assert set(os.listdir()) == expected and len(expected) == 3


def test_two_writes_of_one_file_at_once_both_succeed():
    with atomic(Path("a.csv")) as slow:
        with atomic(Path("a.csv")) as quick:
            quick.write(b"first")
        slow.write(b"second")
    assert files() == {Path("a.csv"): b"second"}


def test_only_names_that_would_share_a_file_are_numbered():
    stems = {"E": "E", "e": "e~2", "a b": "a_b", "a/b": "a_b~2", "a_b": "a_b~3", "Θ": "Θ", "θ": "θ~2", "e~2": "e_2"}
    for names in (list(stems), list(stems)[::-1]):
        assert {name: file_name(name, names) for name in names} == stems


THETA = {"fields": ["θ"], "equations": "θ_t = κ*θ_xx", "initial": {"θ": "sin(pi*x)"}, "boundary": {"all": "θ = 0"}}
THETA |= {"exact": None, "monitor": {"θ": "θ"}, "parameters": {"κ": 0.1}}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="chooses an encoding by the locale")
def test_greek_names_survive_a_system_that_cannot_encode_them(start):
    config = write_config(problem=THETA | {"monitor": None}, model=QUICK)
    logger = ["--trainer.logger=CSVLogger", "--trainer.logger.save_dir=."]
    # Only the contents of files are at stake: Windows, where such encodings live on, names its files in Unicode.
    program = """
import json, sys
from rkpinn_lightning.cli import main
from rkpinn_lightning.training.callbacks import Pictures
Pictures.record = lambda *args, **kwargs: None
sys.exit(max(map(main, json.loads(sys.argv[1]))))
"""
    commands = [["fit", "--config", config, *logger], ["predict", "--ckpt_path", "last", "--output", "a.pvd"]]
    commands.append(["predict", "--ckpt_path", "last", "--grid", "3"])
    narrow = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}
    finish(start(json.dumps(commands), program=("-c", program), **narrow))
    assert list(meshio.read("a_vtu/a_0000.vtu").point_data) == ["θ"]
    assert Path("predictions.csv").read_text("utf-8").startswith("t,x,θ\n")
    assert r"loss/initial/\u03b8" in Path("lightning_logs/version_0/metrics.csv").read_text()


def test_the_callbacks_escape_what_the_console_lacks(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    monkeypatch.setattr("rkpinn_lightning.training.callbacks._LOG_SECONDS", -1)
    Path("sensors.csv").write_text("t,x,θ\n1,0.5,0.37\n", "utf-8")
    problem = rod(**THETA | {"parameters": None, "unknowns": {"κ": 0.1}, "observations": "sensors.csv"})
    callbacks = [rk.Progress(), rk.MonitorHistory(), rk.Summary()]
    trainer(callbacks=callbacks, enable_progress_bar=True, logger=TensorBoardLogger(".")).fit(
        rk.RKPINN(problem, **TINY)
    )
    assert rb"drift/\u03b8" in console.buffer.getvalue() and console.buffer.getvalue().count(rb"\u03ba") == 3


def test_no_title_is_a_spreadsheets_formula():
    assert main(["fit", "--config", write_config(problem={"monitor": {"-heat": "-u"}}, model=TINY)]) == 0
    assert Path("lightning_logs/version_0/histories/-heat.csv").read_text().startswith("t,(-heat)\n")
    assert main(["predict", "--ckpt_path", "last", "--grid", "3", "--derivatives", " -2*u_x", "+u", "u_x"]) == 0
    titles, first, *_ = csv.reader(Path("predictions.csv").read_text().splitlines())
    assert titles == ["t", "x", "u", "(-2*u_x)", "(+u)", "u_x"] and float(first[3]) == -2 * float(first[5])
