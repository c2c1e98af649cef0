"""fit, validate and test: their help, and all that can be checked before Lightning is imported."""

import ast
import re
from collections.abc import Sequence
from pathlib import Path

from .parser import Parser

FULL_HELP = "--trainer.help"
_DESCRIPTIONS = {
    "fit": "Solve a PDE with a Runge-Kutta PINN, or resume a run.",
    "test": "Measure a solution's errors, and say how far to trust it.",
    "validate": "The same as test.",
}
GENERAL_HELP = {
    "--ckpt_path": "A checkpoint, or last for the newest run's. With auto, fit resumes if it can and else starts.",
    "--problem.KEY": "Changes one entry of the problem, as in --problem.parameters.k=0.05.",
    "--seed_everything": "The seed of the first weights and of the points. By default, 0.",
    "--print_config": "Print the config as it is understood, and exit.",
    "--model.start": "A checkpoint to begin a new run from, or last. Its problem and settings may differ.",
    "--model.network": "dgm, mlp, separable, or the class_path of a module. By default, what suits the problem.",
}
TRAINER_HELP = {
    "--trainer.max_steps": "The number of steps.",
    "--trainer.accelerator": "cpu or gpu. By default, a GPU if CUDA has one.",
    "--trainer.devices": "The number of devices on each node. By default, 1.",
    "--trainer.precision": "32-true, 64-true, bf16-mixed or 16-mixed.",
    "--trainer.default_root_dir": "Where lightning_logs is made.",
    FULL_HELP: "List every option, with all those of Lightning's Trainer. This takes some seconds.",
}


def documented(file: str, name: str) -> dict[str, str]:
    """What a class's docstring lists under Args. It is read as text, since importing it takes seconds."""
    tree = ast.parse((Path(__file__).parents[1] / file).read_text("utf-8"))
    (found,) = (node for node in tree.body if isinstance(node, ast.ClassDef) and node.name == name)
    return dict(re.findall(r"^    (\w+): (.+)", ast.get_docstring(found) or "", re.MULTILINE))


def _help(command: str) -> Parser:
    parser = Parser(command, _DESCRIPTIONS[command])
    parser.usage = "%(prog)s [--config FILE] [--ckpt_path CHECKPOINT] [options]"
    parser.epilog = "A class_path in a config imports and runs that code, so read another person's config first."
    parser.add_argument(
        "-c", "--config", metavar="FILE", help="A path or a shipped config. Each is laid over the last."
    )
    model = {f"--model.{key}": text for key, text in documented("solvers/settings.py", "Settings").items()}
    data = {f"--data.{key}": text for key, text in documented("training/data.py", "SobolDataModule").items()}
    for flag, text in (GENERAL_HELP | model | data | TRAINER_HELP).items():
        parser.add_argument(flag, metavar="", help=text.replace("%", "%%"))
    return parser


def run(arguments: Sequence[str]) -> None:
    """Run one of the three commands."""
    if {"-h", "--help"} & set(arguments):
        _help(arguments[0]).parse_args(["--help"])

    from .request import read_request

    request = read_request(["--help" if word == FULL_HELP else word for word in arguments])
    request.check_for_training()

    from .lightning_cli import CommandLine

    CommandLine(request).execute()
