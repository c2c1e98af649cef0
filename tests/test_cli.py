import re
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import LAST, SMALL, summary, write_config
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.io.config import read_config, shipped_configs


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("model", [{}, SMALL | {"steps": 20}], ids=["direct", "dgm"])
def test_fit_then_test_and_predict_from_the_checkpoint_alone(model, capsys):
    Path("data").mkdir()
    Path("data/right.csv").write_text("t,x,u\n0,0.5,1\n1,0.5,0.37270783885\n1,0,0\n")
    problem = {"exact": None, "reference": "right.csv", "monitor": {"mass": "u"}}
    assert main(["fit", "--config", write_config("data/rod.yaml", problem, model=model)]) == 0
    run = Path("lightning_logs/version_0")
    for name in ("config.yaml", "figures/solution_u.png", "figures/mass_history.png", "histories/mass.csv"):
        assert (run / name).stat().st_size
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert {"loss/equation/1", "loss/initial/u", "loss/boundary/all", "val/error", "drift/mass"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"solution_u", "mass_history"}
    assert f"{summary()['error']:.2e}" in capsys.readouterr().out
    assert model or summary()["error"] < 1e-6

    assert main(["fit", "--config", str(run / "config.yaml")]) == 0
    assert summary(1)["error"] == summary()["error"]

    Path("data/right.csv").unlink()
    for command in ("test", "validate"):
        assert main([command, "--ckpt_path", LAST]) == 0
        assert summary(folder=command)["error"] == summary()["error"]
    Path("in.csv").write_text("x,t\n0.1,0.95\n0.7,0.123456789012345\n")
    assert main(["predict", "--ckpt_path", LAST, "--points", "in.csv", "--output", "out.csv"]) == 0
    out = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert out.dtype.names == ("x", "t", "u") and out["t"].tolist() == [0.95, 0.123456789012345]
    assert out["u"].tolist() == rk.load(LAST)(out["x"], out["t"])[:, 0].tolist()


def test_resume_finds_its_own_run_extends_it_and_refuses_another(hasty_or_whole, capsys):
    config = write_config(model=SMALL | {"steps": 5})
    assert main(["fit", "--config", config, "--ckpt_path", "last"]) == 2
    assert "there is no run" in capsys.readouterr().err
    assert main(["fit", "--config", config]) == 0
    assert main(["fit", "--config", config, "--model.scheme", "gauss"]) == 0
    weights = rk.load(LAST)(0.5, 0.5)
    assert main(["fit", "--config", config, "--ckpt_path", "last"]) == 0
    assert (summary()["steps"], rk.load(LAST)(0.5, 0.5)) == (5, weights)
    assert main(["fit", "--config", config, "--ckpt_path", "last", "--trainer.max_steps", "8"]) == 0
    assert (summary(0)["steps"], summary(1)["steps"]) == (8, 5)
    for option, key in (
        ("--model.stages=3", "model.stages is 2"),
        ("--problem.time=[0, 2]", "problem.time"),
        ("--data.points=9", "data.points"),
    ):
        assert main(["fit", "--config", config, "--ckpt_path", LAST, option]) == 2
        assert key in capsys.readouterr().err


def test_a_tighter_tolerance_extends_a_direct_solve():
    config = write_config(problem={"initial": {"u": "exp(-300*(x - 0.5)^2)"}, "exact": None}, model={"tolerance": 1e-2})
    assert main(["fit", "--config", config]) == 0
    first = summary()
    assert main(["fit", "--ckpt_path", "last"]) == 0
    assert summary()["steps"] == first["steps"]
    assert main(["fit", "--ckpt_path", LAST, "--model.tolerance", str(first["estimated_error"] / 3)]) == 0
    assert summary()["steps"] > first["steps"] and summary()["estimated_error"] < first["estimated_error"] / 3


@pytest.mark.parametrize(
    "name", [name for name in shipped_configs() if not name.startswith(("gallery/", "multi", "coarse"))]
)
def test_shipped_configs_parse_and_take_any_scheme(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["fit", "--config", name, "--model.scheme", "[0.5, 1]", "--print_config"])
    printed = yaml.safe_load(capsys.readouterr().out)
    assert stop.value.code == 0 and printed["model"]["scheme"] == [0.5, 1] and printed["problem"]["fields"] == ["u"]
    settings = read_config(name).get("model", {})
    problem = rk.Problem.from_dict(printed["problem"])
    for scheme in ("radau", "gauss", "lobatto", "cg", "dg", "uniform", "sobol", [0.5, 1]):
        model = rk.RKPINN(
            problem if scheme == "radau" else rk.Problem(**problem.spec | {"reference": None}),
            **settings | {"scheme": scheme},
        )
        assert model.grid.scheme.name == (scheme if isinstance(scheme, str) else "collocation")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "there is no 'problem:'"),
        ("fit --config heat_radua.yaml", "Did you mean 'heat_radau.yaml'"),
        ("fit --config rod.yaml --model.stage 2", "model: unknown key 'stage'. Did you mean 'stages'"),
        ("fit --config rod.yaml --model.stages 0", "rod.yaml: model: stages: 0 is out of range"),
        ("fit --config rod.yaml --model.intervals many", "model.intervals"),
        ("fit --config rod.yaml --problem.initial.u=q", "rod.yaml: problem.initial.u: unknown name 'q'"),
        ("fit --config rod.yaml --trainer.precision bf16-mixed", "works in float64"),
        ("fit --config rod.yaml --trainer.accelerator cpu --trainer.devices 2", "runs in one process"),
        ("fit --config rod.yaml --trainer.default_root_dir rod.yaml/logs", "rod.yaml/logs"),
        ("test --config rod.yaml", "needs a trained model"),
        ("test --ckpt_path nowhere.ckpt", "nowhere.ckpt: no such checkpoint"),
        ("test --ckpt_path rod.yaml", "not a checkpoint"),
    ],
)
def test_bad_commands_get_one_line(arguments, message, capsys):
    write_config()
    assert main(arguments.split())
    assert re.fullmatch(rf"error: .*{re.escape(message)}.*\n", capsys.readouterr().err)


def test_damaged_foreign_newer_and_hostile_checkpoints(hasty_or_whole, capsys):
    main(["fit", "--config", write_config(model=SMALL | {"steps": 1})])
    good = torch.load(LAST, weights_only=True)
    Path("cut.ckpt").write_bytes(Path(LAST).read_bytes()[:2000])
    torch.save({"state_dict": {}}, "foreign.ckpt")
    torch.save(good | {"rkpinn": good["rkpinn"] | {"format": 99}}, "newer.ckpt")
    named = good["rkpinn"]["model"] | {"network": {"class_path": "this.Module"}}
    torch.save(good | {"rkpinn": good["rkpinn"] | {"model": named}}, "named.ckpt")
    for name, message in (
        ("cut", "cut short"),
        ("foreign", "not written by"),
        ("newer", "Upgrade"),
        ("named", "never run"),
    ):
        assert main(["test", "--ckpt_path", f"{name}.ckpt"]) == 2
        assert message in capsys.readouterr().err
        with pytest.raises(rk.InputError, match=message):
            rk.load(f"{name}.ckpt")


def test_a_float64_checkpoint_loses_no_bit(hasty_or_whole):
    main(["fit", "--config", write_config(model=SMALL | {"steps": 3}, trainer={"precision": "64-true"})])
    saved = torch.load(LAST, map_location="cpu", weights_only=True)["state_dict"]
    assert all(value.dtype == torch.float64 for value in saved.values())
    weights = [value for key, value in saved.items() if key.startswith("trial.network.")]
    assert weights and not any(torch.equal(value, value.float().double()) for value in weights)
    torch.testing.assert_close(rk.RKPINN.load_from_checkpoint(LAST).state_dict(), saved, rtol=0, atol=0)
    main(["test", "--ckpt_path", LAST])
    assert summary(folder="test")["error"] == summary()["error"]


def test_a_nan_loss_names_its_term_and_keeps_the_checkpoint(capsys):
    problem = {"boundary": {"all": "sqrt(u + 0.2) = -5"}}
    assert main(["fit", "--config", write_config(problem=problem, model=SMALL | {"steps": 200})]) == 1
    assert "the loss term 'boundary/all' is nan" in capsys.readouterr().err
    assert np.isfinite(rk.load(LAST)(0.5, 0.5))


def test_a_full_disk_leaves_the_previous_checkpoint_whole(hasty_or_whole, monkeypatch, capsys):
    config = write_config(model=SMALL | {"steps": 2})
    main(["fit", "--config", config])
    before = Path(LAST).read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert main(["fit", "--config", config, "--ckpt_path", "last", "--model.steps", "4"]) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert Path(LAST).read_bytes() == before and list(Path(LAST).parent.iterdir()) == [Path(LAST)]
