"""Record a release: run each `given.yaml` of a folder with that release, and keep what it wrote.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE/src python tests/released/make.py tests/released/format_1

Each case gets `last.ckpt`, the `saved.yaml` of its run, and `expected.json`. The folder gets `interface.json`.
These files are made once, when the release is. They are evidence, so never make them again with later code.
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
from pathlib import Path
from unittest import mock

import numpy as np

import rkpinn_lightning as rk
from rkpinn_lightning.cli import main

STOPPED_AFTER = {"direct_stopped": 14, "soap": 260, "adam": 10, "lbfgs": 1, "inverse_direct": 18, "inverse_soap": 10}
STOPPED_AFTER |= {"inverse_direct_given": 20}
"""The step at which SIGTERM ends a case. The rest run to their end."""

COMMANDS = ("fit", "test", "validate", "predict", "plot", "compare", "scheme")


def answers(checkpoint):
    solution, generator = rk.load(checkpoint), np.random.default_rng(0)
    x, t = generator.random((6, solution.problem.dim)).round(3), generator.random(6).round(3)
    values = {"u": solution(x, t)[:, 0].tolist(), "u_x1": solution.evaluate("u_x1", x, t).tolist()}
    return {"x": x.tolist(), "t": t.tolist(), **values, "unknowns": solution.unknowns}


def record_case(case):
    fit, start = ["fit", "--config", f"{case.name}/given.yaml"], rk.RKPINN.on_train_batch_start

    def stopping(model, *args):
        if model.steps_done + 1 == STOPPED_AFTER.get(case.name):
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


def record_interface(folder):
    members = {name: getattr(rk, name) for name in rk.__all__}
    members |= {"Problem.from_file": rk.Problem.from_file, "Problem.from_dict": rk.Problem.from_dict}
    members |= {"Solution.__call__": rk.Solution.__call__, "Solution.evaluate": rk.Solution.evaluate}
    members |= {"RKPINN.load_from_checkpoint": rk.RKPINN.load_from_checkpoint}
    raised = ("InputError", "RunError", "UnstableSchemeWarning")
    interface = {
        "python": {name: [] if name in raised else parameters(member) for name, member in members.items()},
        "commands": {command: flags(command) for command in COMMANDS},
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
            record_case(given.parent)
        record_interface(folder)
