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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..console import command_line
from ..errors import InputError, RunError, RunWarning, Stopped, check_names
from . import options
from .options import COMMANDS, PROGRAM, named_option

_INTERRUPTED = 128 + signal.SIGINT
_SUMMARIES = "".join(f"  {name:<9} {summary}\n" for name, summary in COMMANDS.items())
_USAGE = (
    f"usage: {PROGRAM} COMMAND [options]\n\nSolve a time-dependent PDE with a Runge-Kutta PINN.\n\n{_SUMMARIES}\n"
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
        print(_USAGE)
        return 0
    try:
        with warnings.catch_warnings(), _logger_failures():
            _tidy_output()
            check_names(arguments[:1], COMMANDS, "command")
            command = "fit" if arguments[0] in ("test", "validate") else arguments[0]  # one module runs all three
            given = getattr(options, f"read_{command}")(arguments)
            import_module(f".commands.{command}", __package__).run(given)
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
