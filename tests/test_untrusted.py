"""A checkpoint is data: nothing in it makes the program import a module or open a file."""

import copy
import json
import sys
from functools import reduce
from pathlib import Path

import pytest
import torch
import yaml
from helpers import LAST, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

pytestmark = pytest.mark.usefixtures("hasty")
GOOD = torch.load(Path(__file__).parent / "released/format_1/adam/last.ckpt")
NAMED = {"class_path": "marker.Network"}
COMMANDS = (["fit"], ["test"], ["predict", "--grid", "3"])


@pytest.fixture(autouse=True)
def marker(monkeypatch, tmp_path):
    """A module, and a file that names it. Only a config may lead to its import."""
    Path("marker.py").write_text(
        "import torch\n\nclass Network(torch.nn.Linear):\n    def __init__(self):\n        super().__init__(2, 1)\n"
    )
    Path("net.yaml").write_text(yaml.safe_dump(NAMED))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("marker", None)


def edited(key, value):
    checkpoint, (*outer, last) = copy.deepcopy(GOOD), key.split(".")
    reduce(dict.get, outer, checkpoint)[last] = value
    torch.save(checkpoint, "edited.ckpt")
    return "edited.ckpt"


@pytest.mark.parametrize("value", ["net.yaml", json.dumps(NAMED), NAMED], ids=["file", "text", "mapping"])
@pytest.mark.parametrize(
    "key",
    [
        "model.network",
        "model.weights",
        "model.exact_dirichlet",
        "model",
        "data",
        "data.points",
        "trainer",
        "problem.reference",
    ],
)
def test_a_setting_that_names_code_or_a_file_is_refused(key, value, capsys):
    path = edited(f"rkpinn.{key}", value)
    for command in COMMANDS[: 2 if key == "data.points" else 3]:  # predict has no use for the data's settings
        assert main([*command, "--ckpt_path", path]) == 2
        message = capsys.readouterr().err
        assert message.startswith("error: edited.ckpt: ") and message.count("\n") == 1
    assert "marker" not in sys.modules


@pytest.mark.parametrize("name", ["mlp", "custom"])
def test_a_file_named_like_the_checkpoints_network_is_not_opened(name):
    Path("net.yaml").rename(name)
    path = edited("rkpinn.model.network", name)
    assert [main([*command, "--ckpt_path", path]) for command in COMMANDS] == [0 if name == "mlp" else 2] * 3
    assert "marker" not in sys.modules


def test_lightnings_hyperparameters_are_not_parsed():
    path = edited("hyper_parameters", {"network": NAMED})
    assert main(["fit", "--ckpt", path]) == 0 and "marker" not in sys.modules


@pytest.mark.parametrize("key", [*(f"rkpinn.{key}" for key in GOOD["rkpinn"]), "rkpinn.model.width", "state_dict"])
def test_a_record_with_a_part_missing_is_called_damaged(key):
    with pytest.raises(rk.InputError, match=r"damaged|not written by"):
        rk.load(edited(key, None))


def test_a_config_does_import_its_class_path_and_the_help_says_so(capsys):
    options = ["--config", write_config(model={"network": NAMED, "steps": 2})]
    assert main(["fit", *options]) == 0 and "marker" in sys.modules
    assert main(["predict", "--ckpt_path", LAST, "--grid", "3"]) == 2
    for checkpoint in (LAST, "last"):
        assert main(["predict", *options, "--ckpt_path", checkpoint, "--grid", "3"]) == 0
    assert main(["predict", "--ckpt_path", LAST, "--grid", "3", "--model.network", "net.yaml"]) == 0
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert "class_path in a config imports and runs that code" in " ".join(capsys.readouterr().out.split())
