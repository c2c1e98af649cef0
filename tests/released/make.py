"""Record a release: run each `given.yaml` of a folder with that release, and keep what it wrote.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE/src python tests/released/make.py tests/released/format_2

Each case gets `last.ckpt`, the `saved.yaml` of its run, and `expected.json`. The folder gets `interface.json`.
These files are made once, when the release is. They are evidence, so never make them again with later code.
Format 1's were made before this script recorded every field and the keys of a config.
"""

import contextlib
import inspect
import io
import json
import os
import re
import shutil
import signal
import sys
import tempfile
from functools import reduce
from pathlib import Path
from unittest import mock

import numpy as np

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

STOPPED_AFTER = {"direct_stopped": 14, "direct_lattice": 14, "direct_constant": 13, "direct_function_stopped": 12}
STOPPED_AFTER |= {"direct_family_stopped": 6, "levenberg_stopped": 5, "lbfgs_windows": 3, "adam_windows": 14}
STOPPED_AFTER |= {f"soap_{name}": 14 for name in ("windows", "holes", "materials", "complex", "pulse", "family")}
STOPPED_AFTER |= {"soap_function": 14}
"""The step at which SIGTERM ends a case, if it has a solution by then. The rest run to their end."""

COMMANDS = ("fit", "test", "validate", "predict", "plot", "compare", "scheme", "export", "examples", "schema")
METHODS = ["Problem.from_file", "Problem.from_dict", "Problem.read_points", "RKPINN.load_from_checkpoint"]
METHODS += [f"Solution.{name}" for name in ("__call__", "evaluate", "member", "band", "to_module")]
METHODS += ["RKPINN.forward", "RKPINN.training_step", "RKPINN.configure_optimizers", "Result.doubts"]


def answers(checkpoint):
    """Each field, its slope and each unknown function at a few points, under their names as expressions."""
    solution, generator = rk.load(checkpoint), np.random.default_rng(0)
    problem = solution.problem
    at = {"x": problem.domain.interior(6, [0]).x.round(3).tolist()} if problem.dim else {}
    at |= {} if problem.steady else {"t": generator.random(6).round(3).tolist()}
    at |= {name: generator.uniform(*span, 6).round(3).tolist() for name, span in problem.variables.parameters.items()}
    names = [re.sub(r"(\w+)\.(re|im)", r"\2(\1)", name) for name in problem.quantities]
    slopes = [f"diff({name}, {'x' if problem.dim else 't'})" for name in names[: len(solution.fields)]]
    values = {text: solution.evaluate(text, **at).tolist() for text in (*names, *slopes)}
    return {"at": at, "values": values, "unknowns": solution.unknowns, "status": solution.reported.status.value}


def record_case(case):
    fit, start = ["fit", "--config", f"{case.name}/given.yaml"], rk.RKPINN.on_train_batch_start

    def stopping(model, *args):
        if model.steps_done + 1 >= STOPPED_AFTER.get(case.name, np.inf) and model.solver.result.status != "no_solution":
            signal.raise_signal(signal.SIGTERM)
        return start(model, *args)

    with mock.patch.object(rk.RKPINN, "on_train_batch_start", stopping):
        assert main([*fit, "--trainer.default_root_dir", case.name]) == (143 if case.name in STOPPED_AFTER else 0)
    run = Path(case.name, "lightning_logs/version_0")
    shutil.copy(run / "checkpoints/last.ckpt", case)
    shutil.copy(run / "config.yaml", case / "saved.yaml")
    assert main([*fit, "--trainer.default_root_dir", "unbroken"]) == 0
    run = Path("unbroken/lightning_logs/version_0")
    assert main(["test", "--ckpt_path", str(run / "checkpoints/last.ckpt")]) == 0
    expected = {"saved": answers(case / "last.ckpt"), "finished": answers(run / "checkpoints/last.ckpt")}
    for command, folder in (("fit", run), ("test", run / "test")):
        expected[command] = json.loads((folder / "summary.json").read_text())
    (case / "expected.json").write_text(json.dumps(expected) + "\n")
    shutil.rmtree("unbroken")


def parameters(function):
    """Each parameter's name, its kind, and its default as text."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def flags(command, option="--help"):
    """The options that a command's help lists, less those of Lightning's Trainer."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, option])
    listed = re.findall(r"^  (?:-\w(?: \S+)?, )?(--[\w.]+)", text.getvalue(), re.MULTILINE)
    return sorted({flag for flag in listed if not flag.startswith("--trainer.")})


def config_keys(schema, path=""):
    """The path of every key that a config's JSON Schema names. A star stands for a name of the user's."""
    inner = [(path, option) for option in schema.get("anyOf", [])]
    inner += [(f"{path}.{key}", form) for key, form in schema.get("properties", {}).items()]
    inner += [(f"{path}.*", named)] if isinstance(named := schema.get("additionalProperties"), dict) else []
    return {path[1:]}.union(*(config_keys(form, key) for key, form in inner)) - {""}


def schema():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(["schema"])
    return json.loads(text.getvalue())


def record_interface(folder):
    members = {name: getattr(rk, name) for name in rk.__all__}
    members |= {name: reduce(getattr, name.split("."), rk) for name in METHODS}
    raised = ("InputError", "RunError", "RunWarning", "Status", "UnstableSchemeWarning")
    interface = {
        "python": {name: [] if name in raised else parameters(member) for name, member in members.items()},
        "commands": {command: flags(command) for command in COMMANDS},
        "values": {"config keys": sorted(config_keys(schema())), "statuses": [status.value for status in rk.Status]},
    }
    lines = [
        f' "{section}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in part.items()) + "\n }"
        for section, part in interface.items()
    ]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree(folder, Path(scratch, "cases")))
        for given in sorted(folder.glob("*/given.yaml")):
            if not given.with_name("expected.json").exists():
                record_case(given.parent)
        record_interface(folder)
