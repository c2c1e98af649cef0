"""The shipped examples, the schema that editors check them by, and the console command."""

import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import jsonschema
import pytest
import yaml
from helpers import ROD, files, finish, write_config

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main
from rkpinn_lightning.cli.commands.examples import SCHEMA, examples
from rkpinn_lightning.io.config import shipped_configs, shipped_folder

ROOT = Path(__file__).parents[1]
VALIDATOR = jsonschema.Draft7Validator(json.loads((shipped_folder() / SCHEMA).read_text("utf-8")))


def test_the_list_describes_every_example(capsys):
    assert main(["examples"]) == 0
    listed = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines()[:-2])
    assert {path.stem for path in (ROOT / "configs/gallery").glob("*.yaml")} | {"paper/heat"} < listed.keys()
    assert listed["burgers"] == "A viscous shock." and "multi_gpu" not in listed


@pytest.mark.parametrize("name", [name for name, path in examples().items() if "data/" in path.read_text("utf-8")])
def test_a_copy_brings_its_data(name):
    assert main(["examples", name, "--output", "mine"]) == 0
    tables = rk.Problem.from_file(f"mine/{name}.yaml").tables
    assert tables and all(Path(table.path).is_relative_to(Path("mine").resolve()) for table in tables.values())
    assert Path("mine", Path(f"mine/{name}.yaml").read_text("utf-8").split("\n")[0].partition("$schema=")[2]).is_file()


def test_a_copy_replaces_nothing(capsys):
    assert main(["examples", "cooling_fin"]) == main(["examples", "cooling_fin.yaml"]) == 0
    Path("cooling_fin.yaml").unlink()
    Path("data/thermocouples.csv").write_text("mine")
    before = files()
    assert main(["examples", "cooling_fin"]) == main(["examples", "coling_fin"]) == 2 and files() == before
    first, second = capsys.readouterr().err.splitlines()
    assert "thermocouples.csv is there already" in first and "Did you mean 'cooling_fin'" in second


def test_the_shipped_schema_is_the_one_that_the_code_gives(start):
    # In a process of its own, since other tests add solvers and bases.
    command = Path(sysconfig.get_path("scripts"), "rkpinn")
    assert "usage: rkpinn COMMAND" in finish(start(program=(), interpreter=command))
    finish(start("schema", "--output", SCHEMA, program=(), interpreter=command))
    subprocess.run([sys.executable, Path(__file__).parents[1] / "docs/tools/config_schema.py", "new.json"], check=True)
    for name in (SCHEMA, "new.json"):
        assert json.loads(Path(name).read_text()) == VALIDATOR.schema, "write it again, as CONTRIBUTING.md says"
    jsonschema.Draft7Validator.check_schema(VALIDATOR.schema)


def test_every_config_fits_the_schema(hasty):
    assert main(["fit", "--config", write_config(model={"tolerance": 0.1})]) == 0
    others = [*ROOT.glob("tests/released/**/*.yaml"), *ROOT.glob("benchmarks/*/*.yaml")]
    for path in [*shipped_configs().values(), *others, Path("lightning_logs/version_0/config.yaml")]:
        VALIDATOR.validate(yaml.safe_load(path.read_text("utf-8")))


@pytest.mark.parametrize(
    "changes",
    [
        {"modle": {}},
        {"model": {"scheme": "radua"}},
        {"model": {"stages": 17}},
        {"model": {"optimizer": "sdg"}},
        {"model": {"tolerance": "tight"}},
        {"model": {"network": "dmg"}},
        {"data": {"focus": 1}},
        {"trainer": {"max_step": 3}},
        {"problem": {"boundry": {}}},
        {"problem": {"time": [0, 1, 2]}},
        {"problem": {"domain": {"ball": {"centre": [0], "radius": 1}}}},
        {"problem": {"vary": {"k": {"range": [1, 2], "scale": "ln"}}}},
        {"problem": {"exact": None, "reference": {"file": "a.csv", "sensors": {"A": {"x": 0}}}}},
        {"problem": {"tables": {"f(t)": {"file": "a.csv", "date_order": "day"}}}},
    ],
)
def test_the_schema_refuses_what_the_command_refuses(changes):
    path = write_config(**changes)
    assert VALIDATOR.is_valid({"problem": ROD}) and not VALIDATOR.is_valid(yaml.safe_load(Path(path).read_text()))
    assert main(["fit", "--config", path]) == 2
