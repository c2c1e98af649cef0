"""The command line: which command to run, and how its failures are reported.

A command's options are read in `options.py`, before its module in `commands/` imports PyTorch or Lightning, which take
seconds.
"""

import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from ..console import command_line
from ..errors import InputError, RunError, RunWarning, Stopped, check_names
from . import options
from .parser import PROGRAM, named_option


class _Command(NamedTuple):
    """What reads a command's options, its `module` in `commands/`, and its line in the help."""

    read: Callable[[Sequence[str]], Namespace]
    module: str
    summary: str


_COMMANDS = {
    "fit": _Command(options.read_training, "fit", "Solve the problem in --config FILE, or resume with --ckpt_path."),
    "test": _Command(options.read_training, "fit", "Measure a solution's errors, and say how far to trust it."),
    "validate": _Command(options.read_training, "fit", "The same as test."),
    "predict": _Command(
        options.read_predict, "predict", "Write a solution at a table's points or on a grid: CSV, .npz, NetCDF or VTK."
    ),
    "plot": _Command(options.read_plot, "plot", "Draw a solution and its error."),
    "export": _Command(
        options.read_export, "export", "Save a solution for other programs: ONNX, or a torch.export program."
    ),
    "compare": _Command(
        options.read_compare, "compare", "Solve one problem with several time schemes, and compare them."
    ),
    "scheme": _Command(options.read_scheme, "scheme", "Show a time scheme's tableau, order and stability."),
    "examples": _Command(
        options.read_examples, "examples", "List the shipped examples, or copy one out with its data."
    ),
    "schema": _Command(
        options.read_schema, "schema", "Write the JSON Schema by which editors complete and check a config."
    ),
}
_INTERRUPTED = 128 + signal.SIGINT


def _usage() -> str:
    commands = "".join(f"  {name:<9} {command.summary}\n" for name, command in _COMMANDS.items())
    return (
        f"usage: {PROGRAM} COMMAND [options]\n\nSolve a time-dependent PDE with a Runge-Kutta PINN.\n\n{commands}\n"
        f"COMMAND --help lists its options. To begin: {PROGRAM} examples"
    )


def _tidy_output() -> None:
    """Escape what the console cannot show, hide advice that does not apply, and give our own warnings one line."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    for text in (".*LeafSpec.*", ".*smaller than the logging interval.*", ".*no pre-optimization state.*"):
        warnings.filterwarnings("ignore", text)
    warnings.simplefilter("always", RunWarning)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, RunWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *args, **kwargs)

    warnings.showwarning = show


@contextmanager
def _logger_failures() -> Iterator[None]:
    """Let a logger that cannot write, as on a full disk, fail with its OSError alone, and hide no earlier failure.

    TensorBoard's thread raises its error in the main thread too. Lightning may pass that on as a ValueError, and meets
    it once more as it closes the loggers after any other failure.
    """
    usual = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        if not type(failure.thread).__module__.startswith("tensorboard."):
            usual(failure)

    threading.excepthook = report
    try:
        yield
    except (OSError, ValueError) as error:
        cause = error.__cause__ if type(error) is ValueError else error
        if not isinstance(cause, OSError):
            raise
        raise (error.__context__ if isinstance(error.__context__, RunError | Stopped) else cause) from None
    finally:
        threading.excepthook = usual


def _resume_command(arguments: Sequence[str], stop: Stopped) -> str:
    words, rest = PROGRAM.split(), iter(arguments)
    for word in rest:
        if named_option(word) != "--ckpt_path":
            words.append(word)
        elif "=" not in word:
            next(rest, None)
    return command_line([*words, "--ckpt_path", str(stop.path)] if arguments[0] == "fit" else words)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_usage())
        return 0
    try:
        with warnings.catch_warnings(), _logger_failures():
            _tidy_output()
            check_names(arguments[:1], _COMMANDS, "command")
            command = _COMMANDS[arguments[0]]
            given = command.read(arguments)
            import_module(f".commands.{command.module}", __package__).run(given)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(f"error: {error}. Check the folder's permissions and free space.", file=sys.stderr)
        return 1
    except Stopped as stop:
        if int(next((os.environ[n] for n in ("RANK", "LOCAL_RANK", "SLURM_PROCID") if n in os.environ), 0)) == 0:
            resume = _resume_command(arguments, stop)
            print(f"Stopped by {stop.signal.name}, and saved. To resume:\n  {resume}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return _INTERRUPTED
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):  # which Lightning turns into the status 1
            raise
        return _INTERRUPTED
    return 0
