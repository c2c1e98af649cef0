"""Reading options, with mistakes reported in one line."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ..errors import InputError

PROGRAM = "rkpinn" if Path(sys.argv[0]).stem == "rkpinn" else "python -m rkpinn_lightning"


def refuse(message: str) -> NoReturn:
    """Report a bad option in one line, in place of the whole usage text."""
    message = " ".join(message.split())
    raise InputError(f"{message[:400]}... See --help." if len(message) > 400 else f"{message} See --help.")


def named_option(argument: str) -> str:
    """The option in `--name` or `--name=value`. Ours are written out, for LightningCLI takes abbreviations."""
    flag = argument.partition("=")[0]
    whole = [name for name in ("--ckpt_path", "--config") if name.startswith(flag) and len(flag) > len("--c")]
    return "--config" if flag == "-c" else whole[0] if whole else flag


class Parser(argparse.ArgumentParser):
    """The options of one command."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"{PROGRAM} {command}", description=description, allow_abbrev=False)

    def add_parameters(self, text: str) -> None:
        """Add the option that gives values to a family's parameters."""
        self.add_argument("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=text)

    def parse_own(self, arguments: Sequence[str]) -> argparse.Namespace:
        """The options that this parser knows, with the command's name and all other words as their `arguments`."""
        options, rest = self.parse_known_args(arguments[1:])
        options.arguments = [arguments[0], *rest]
        return options

    def error(self, message: str) -> NoReturn:
        """Raise, and leave the exit to the caller."""
        refuse(f"{message}.")
