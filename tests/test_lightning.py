"""The model and the callbacks, used in the ways that Lightning is."""

import enum
import io
import json
import re
import signal
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import LAST, QUICK, SMALL, at_step, error_of, rod, summary, trainer, write_config
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import rkpinn_lightning as rk
from rkpinn_lightning import console
from rkpinn_lightning.cli import main

both_solvers = pytest.mark.parametrize("settings", [QUICK, SMALL | {"steps": 3}], ids=["direct", "dgm"])


def saving(**options):
    return trainer(**{"callbacks": [rk.Checkpoints()], "enable_checkpointing": True} | options)


@both_solvers
def test_the_model_alone_serves_after_a_fit_with_a_data_module(settings):
    model, runner = rk.RKPINN(rod(), **settings), trainer(limit_val_batches=1, max_steps=12)
    runner.fit(model, rk.SobolDataModule(16))
    assert runner.test(model, verbose=False)[0]["test/error"] == pytest.approx(error_of(model))
    assert runner.validate(model, verbose=False)[0]["val/error"] == pytest.approx(error_of(model))
    runner.fit_loop.epoch_loop.max_steps = 15
    runner.fit(model)
    assert model.steps_done == 15


def test_a_data_module_forgets_the_residual_of_an_earlier_model():
    data, second = rk.SobolDataModule(16), rk.RKPINN(rod(), **SMALL)
    data.attach(rk.RKPINN(rod(domain={"box": [[0, 1], [0, 1]]}), **SMALL))
    data.batch(250)
    data.attach(second)
    (fresh := rk.SobolDataModule(16)).attach(second)
    assert torch.equal(data.batch(0)["interior"].x, fresh.batch(0)["interior"].x)


def test_a_second_trainer_takes_its_own_steps_at_a_rate_that_moves_the_weights():
    model = rk.RKPINN(rod(), **SMALL, steps=5)
    trainer().fit(model)
    before = model.solution(0.5, 0.5)
    with pytest.warns(UserWarning, match="finished training"):
        trainer().fit(model)
    assert model.solution(0.5, 0.5) == before
    trainer(max_steps=5).fit(model)
    assert model.steps_done == 10 and abs(model.solution(0.5, 0.5) - before) > 1e-3


def test_a_direct_solve_goes_on_from_one_trainer_to_the_next():
    whole, pieces = rk.RKPINN(rod(), **QUICK), rk.RKPINN(rod(), **QUICK)
    trainer().fit(whole)
    for steps in (7, 7, -1):
        trainer(max_steps=steps).fit(pieces)
    assert (pieces.steps_done, pieces.solution(0.3, 0.5)) == (whole.steps_done, whole.solution(0.3, 0.5))


@pytest.mark.parametrize(("epochs", "planned"), [(None, 2000), (999, 249_750), (1000, 250_000)])
def test_every_number_of_epochs_means_what_it_says(epochs, planned, monkeypatch):
    model, runner = rk.RKPINN(rod(), **SMALL), trainer(max_epochs=epochs)
    at_step(monkeypatch, 1, lambda: setattr(runner, "should_stop", True))
    runner.fit(model)
    assert model.total_steps == planned


def test_load_from_checkpoint_takes_lightnings_arguments():
    saving().fit(model := rk.RKPINN(rod(), **SMALL, steps=2))
    path, load = "checkpoints/last.ckpt", rk.RKPINN.load_from_checkpoint
    for loaded in (
        load(path, map_location="cpu"),
        load(path, torch.device("cpu"), strict=False, weights_only=False),
        load(path, map_location={"cuda:0": "cpu"}),
        load(path, map_location=lambda storage, _: storage),
        load(io.BytesIO(Path(path).read_bytes())),
    ):
        assert loaded.solution(0.3, 0.5) == model.solution(0.3, 0.5)
    assert load(path, map_location="meta").device.type == "meta" and load(path, steps=9).settings.steps == 9
    with pytest.raises(rk.InputError, match=r"model\.width is 8"):
        load(path, width=9)


@pytest.mark.filterwarnings("ignore:files in", "ignore:.*logging interval")
@pytest.mark.parametrize("logger", [lambda: False, lambda: True, lambda: CSVLogger("logs")], ids=["none", "own", "csv"])
def test_last_and_auto_find_the_run_of_this_model(logger):
    def fit(steps, ckpt_path, **changes):
        model, runner = rk.RKPINN(rod(), **SMALL | changes), saving(max_steps=steps, logger=logger())
        runner.fit(model, rk.SobolDataModule(16), ckpt_path=ckpt_path)
        return runner.ckpt_path and torch.load(runner.checkpoint_callback.last_model_path)["global_step"], runner

    assert fit(4, "auto")[0] is None
    assert fit(1, "auto", stages=1)[0] is None
    assert fit(2, "last")[0] == 4  # the longer run is neither begun again nor cut short
    steps, runner = fit(6, "last")
    with pytest.warns(UserWarning, match="called without a model"):
        (metrics,) = runner.test(verbose=False)
    assert (steps, metrics["test/error"]) == pytest.approx((6, error_of(runner.lightning_module)))


@pytest.mark.filterwarnings("ignore:files in")
@pytest.mark.parametrize("logger", [False, True])
def test_auto_tells_apart_runs_that_differ_only_in_code(logger):
    def resumed(rate, activation):
        problem = rod(equations=lambda u_t, u_xx: u_t - rate * u_xx)
        model = rk.RKPINN(problem, nn.Sequential(nn.Linear(2, 4), activation(), nn.Linear(4, 1)), intervals=2)
        (runner := saving(max_steps=1, logger=logger)).fit(model, ckpt_path="auto")
        return runner.ckpt_path

    runs = [(0.1, nn.Tanh), (0.2, nn.Tanh), (0.1, nn.Softplus)]
    assert [resumed(*run) for run in runs] == [None] * 3
    assert len({resumed(*run) for run in runs} - {None}) == 3


def test_last_is_the_models_own_run_and_best_is_a_monitors():
    models = [rk.RKPINN(rod(), **SMALL, steps=2) for _ in range(2)]
    best = ModelCheckpoint("best", monitor="val/loss")
    runners = [saving(logger=True, callbacks=[rk.Checkpoints(), *more], limit_val_batches=1) for more in ([best], [])]
    for runner, model in zip(runners, models, strict=True):
        runner.fit(model)
    before = models[0].solution(0.3, 0.5)
    runners[0].test(models[0], ckpt_path="last", verbose=False)
    assert models[0].solution(0.3, 0.5) == before != models[1].solution(0.3, 0.5)
    runners[0].test(ckpt_path="best", verbose=False)
    assert runners[0].ckpt_path == best.best_model_path


def test_auto_says_that_it_passes_over_a_damaged_run_and_starts_one_in_another_precision(hasty, capsys):
    fit = ["fit", "--config", write_config(model=SMALL | {"steps": 1}), "--ckpt_path", "auto"]
    assert main(fit) == main([*fit, "--trainer.precision", "64-true"]) == 0
    Path(LAST).write_bytes(b"cut")
    assert main(fit) == 0 and "a checkpoint was passed over" in capsys.readouterr().err
    assert Path(LAST).read_bytes() == b"cut" and summary(2)["steps"] == 1


def test_the_command_line_finds_a_run_from_python_under_any_logger():
    saving(logger=CSVLogger("logs"), log_every_n_steps=1).fit(rk.RKPINN(rod(), **SMALL, steps=1))
    assert main(["predict", "--ckpt_path", "last", "--grid", "3"]) == 0


def test_the_command_line_finds_last_under_any_logger(hasty):
    logger = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "logs"}}
    fit = ["fit", "--config", write_config(model=SMALL | {"steps": 2}, trainer={"logger": logger})]
    assert main(fit) == 0
    assert main([*fit, "--ckpt_path", "last", "--model.steps", "3"]) == 0
    assert main(["predict", "--ckpt_path", "last", "--grid", "3", "--times", "1"]) == 0
    newest = "logs/lightning_logs/version_1/checkpoints/last.ckpt"
    assert torch.load(newest)["global_step"] == 3
    assert np.genfromtxt("predictions.csv", delimiter=",", names=True)["u"][1] == pytest.approx(rk.load(newest)(0.5, 1))


def test_an_abbreviated_option_is_not_ignored(hasty, capsys):
    assert main(["fit", "--conf", write_config(model=SMALL | {"steps": 2})]) == 0
    assert main(["fit", "--config", "rod.yaml", "--ckpt", LAST, "--model.steps", "3"]) == 0
    assert summary()["steps"] == 3 and not Path("lightning_logs/version_1").exists()
    capsys.readouterr()
    with pytest.raises(SystemExit):
        main(["fit", f"--ckpt={LAST}", "--print_config", "--model.steps", "7"])
    assert yaml.safe_load(capsys.readouterr().out)["model"].items() >= (SMALL | {"steps": 7}).items()


def callback(name, **arguments):
    return "--trainer.callbacks+=" + json.dumps({"class_path": name, "init_args": arguments})


@pytest.mark.parametrize(
    ("options", "refusal"),
    [
        ([callback("LearningRateMonitor")], None),
        ([callback("ModelCheckpoint", monitor="val/loss", save_last=True)], None),
        (["--trainer.val_check_interval=50"], None),
        (["--trainer.val_check_interval=8", "--trainer.limit_train_batches=5"], None),
        (["--trainer.val_check_interval=0"], "give 1 or more"),
        (["--trainer.gradient_clip_val=1"], "trainer.gradient_clip_val: the direct solve has no gradient"),
        (["--trainer.strategy=ddp"], "trainer.strategy: the direct solve runs in one process"),
        ([callback("WeightAveraging")], "no weights to average"),
        ([callback("EarlyStopping", monitor="val_loss")], "`val_loss` which is not available"),
        ([callback("LearningRateMonitor"), "--trainer.logger=false"], "has no logger"),
    ],
    ids=str,
)
def test_the_direct_solve_takes_a_trainers_option_or_refuses_it_in_one_line(options, refusal, hasty, capsys):
    status = main(["fit", "--config", write_config(model=QUICK), *options])
    if refusal:
        assert status == 2 and re.fullmatch(rf"error: rod\.yaml: .*{re.escape(refusal)}.*\n", capsys.readouterr().err)
    else:
        assert status == 0 and summary()["error"] < 1e-3


def test_gradient_clipping_of_a_direct_solve_is_refused_in_our_words_from_python_too():
    with pytest.raises(rk.InputError, match="no gradient to clip"):
        Trainer(gradient_clip_val=1.0, logger=False, accelerator="cpu").fit(rk.RKPINN(rod()))


def test_validation_may_be_rarer_than_epochs(monkeypatch):
    steps = []
    monkeypatch.setattr(rk.RKPINN, "_evaluate", lambda model, *_: steps.append(model.steps_done))
    trainer(val_check_interval=13, limit_val_batches=1, num_sanity_val_steps=0).fit(rk.RKPINN(rod(), **QUICK))
    assert steps == [13, 20]


class Name(enum.StrEnum):
    GAUSS = "gauss"


@pytest.mark.parametrize(
    "settings",
    [
        SMALL | {"learning_rate": np.logspace(-3, -2)[0], "intervals": np.linspace(0, 1, 4), "width": np.int64(4)},
        SMALL | {"network": np.str_("mlp"), "scheme": Name.GAUSS, "scale": np.True_, "warmup": torch.tensor(1)},
        SMALL | {"scheme": (Fraction(1, 3), 1), "weights": defaultdict(float, initial=np.float32(2)), "steps": 1e3},
        QUICK | {"tolerance": np.float64(1e-2), "intervals": np.int32(3), "time_budget": np.int64(99)},
    ],
    ids=["arrays", "scalars", "containers", "direct"],
)
def test_values_of_any_kind_give_a_checkpoint_of_plain_data(settings):
    problem = rod(time=np.array([0, 1]), parameters={"k": Fraction(1, 10)}, domain={"box": torch.tensor([[0, 1]])})
    model, data = (
        rk.RKPINN(problem, **settings),
        rk.SobolDataModule(np.int64(16), focus=np.float32(0.5), seed=np.uint8(1)),
    )
    saving(max_steps=np.int64(11)).fit(model, data)
    torch.load("checkpoints/last.ckpt", weights_only=True)
    assert rk.load("checkpoints/last.ckpt")(0.3, 0.5) == model.solution(0.3, 0.5)
    saving(max_steps=12).fit(again := rk.RKPINN(problem, **settings), data, ckpt_path="checkpoints/last.ckpt")
    assert again.steps_done == 12


def test_a_checkpoint_that_holds_numpy_values_opens():
    saved = torch.load(released := Path(__file__).parent / "released/format_1/adam/last.ckpt")
    saved["rkpinn"]["model"] |= {"learning_rate": np.float64(2e-3), "width": np.int64(6), "scheme": np.str_("gauss")}
    saved["rkpinn"]["model"] |= {"intervals": np.linspace(0, 1, 5)}
    torch.save(saved, "numpy.ckpt")
    assert rk.load("numpy.ckpt")(0.3, 0.5) == rk.load(released)(0.3, 0.5)
    saved["rkpinn"]["model"]["intervals"] = np.array([print], dtype=object)
    torch.save(saved, "objects.ckpt")
    with pytest.raises(rk.InputError, match="damaged"):
        rk.load("objects.ckpt")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.RKPINN(rod(), width=2.5), "model: width: 2.5 is of the wrong kind. Give a whole number."),
        (lambda: rk.RKPINN(rod(), weights=[1]), "Give names with numbers."),
        (lambda: rk.SobolDataModule("many"), "data: points: many is of the wrong kind"),
        (lambda: rk.SobolDataModule(intervals_per_point="al"), "Did you mean 'all'"),
    ],
)
def test_a_value_that_could_not_be_saved_is_refused_at_once(make, message):
    with pytest.raises(rk.InputError, match=re.escape(message)):
        make()


@pytest.mark.parametrize("moment", ["twice in a step", "in the closing estimate", "in the last validation"])
def test_ctrl_c_at_any_moment_exits_with_130(moment, hasty, monkeypatch):
    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    if moment == "twice in a step":
        at_step(monkeypatch, 2, lambda: (interrupt(), interrupt()))
    elif moment == "in the closing estimate":
        monkeypatch.setattr("rkpinn_lightning.analysis.estimate.assess", interrupt)
    else:
        monkeypatch.setattr(rk.RKPINN, "_evaluate", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["fit", "--config", write_config(model=SMALL | {"steps": 3})]) == 130
    finally:
        signal.signal(signal.SIGINT, handler)
    assert torch.load(LAST)["global_step"] == (1 if moment == "twice in a step" else 3)


def test_the_command_to_resume_is_quoted_for_the_shell(hasty, monkeypatch, capsys):
    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGTERM))
    config = write_config("it's mine.yaml", model=SMALL)
    assert main(["fit", "--ckpt=auto", "--config", config]) == 143
    hint = rf"""  python -m rkpinn_lightning fit --config 'it'"'"'s mine\.yaml' --ckpt_path \S+{LAST}\n"""
    assert re.search(hint, capsys.readouterr().err)
    monkeypatch.setattr(console.sys, "platform", "win32")
    words = ["--config", r"C:\runs\a.yaml", "C:\\my runs\\", "--problem.initial.u=x^2", 'say "a"']
    assert (
        console.command_line(words)
        == r'''--config C:\runs\a.yaml "C:\my runs\\" "--problem.initial.u=x^2" "say \"a\""'''
    )


def test_progress_says_which_step_an_error_belongs_to(monkeypatch, capsys):
    monkeypatch.setattr("rkpinn_lightning.training.callbacks._LOG_SECONDS", -1)
    options = {"enable_progress_bar": True, "limit_val_batches": 1, "val_check_interval": 2}
    trainer(max_steps=4, callbacks=[rk.Progress()], **options).fit(rk.RKPINN(rod(), **SMALL))
    lines = capsys.readouterr().out.splitlines()[1:]
    assert [re.findall(r"step (\d)", line) for line in lines] == [["1"], ["2"], ["3", "2"], ["4", "2"]]
