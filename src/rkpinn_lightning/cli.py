"""The command line: which command to run, and how its failures are reported."""

from __future__ import annotations

import logging
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from .commands import compare, plot, scheme, training
from .commands.options import PROGRAM
from .errors import InputError, RunError, UnstableSchemeWarning, check_names
from .training.checkpoints import Stopped

_COMMANDS: dict[str, tuple[Callable[[Sequence[str]], object], str]] = {
    "fit": (training.run, "Solve the problem in --config FILE, or resume with --ckpt_path."),
    "test": (training.run, "Measure a solution's errors, and say how far to trust it."),
    "validate": (training.run, "The same as test."),
    "predict": (training.run, "Write a solution at a table's points or on a grid: CSV, .npz or VTK."),
    "plot": (plot.run, "Draw a solution and its error."),
    "compare": (compare.run, "Solve one problem with several time schemes, and compare them."),
    "scheme": (scheme.run, "Show a time scheme's tableau, order and stability."),
}


def _usage() -> str:
    commands = "".join(f"  {name:<9} {text}\n" for name, (_, text) in _COMMANDS.items())
    return (
        f"usage: {PROGRAM} COMMAND [options]\n\nSolve a time-dependent PDE with a Runge-Kutta PINN.\n\n{commands}\n"
        f"COMMAND --help lists its options. To begin: {PROGRAM} fit --config burgers.yaml"
    )


def _quieten() -> None:
    """Hide what Lightning says about itself, and advice that does not apply to this program."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in (".*LeafSpec.*", ".*smaller than the logging interval.*"):
        warnings.filterwarnings("ignore", text)
    warnings.simplefilter("always", UnstableSchemeWarning)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if category is UnstableSchemeWarning:
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *args, **kwargs)

    warnings.showwarning = show


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0
    try:
        with warnings.catch_warnings():
            _quieten()
            check_names(arguments[:1], _COMMANDS, "command")
            _COMMANDS[arguments[0]][0](arguments)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(f"error: {error}. Check the folder's permissions and free space.", file=sys.stderr)
        return 1
    except Stopped as stop:
        if int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))) == 0:
            resume = re.sub(r" --ckpt_path[ =]('[^']*'|\S+)", "", f"{PROGRAM} {shlex.join(arguments)}")
            resume += f" --ckpt_path {shlex.quote(str(stop.path))}" * (arguments[0] == "fit")
            print(f"Stopped by {stop.signal.name}, and saved. To resume:\n  {resume}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    return 0
