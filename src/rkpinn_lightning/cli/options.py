"""The options of each command, and its help. Nothing here imports PyTorch, so help and mistakes are answered at once.

A command is read by `read_NAME` here and run by `commands/NAME.py`. Each `read_` function takes the arguments, the
command's name first. Those that it leaves to `read_request` are in the `arguments` of its result.
"""

import ast
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ..errors import InputError, check_range, warn

PROGRAM = "rkpinn" if Path(sys.argv[0]).stem == "rkpinn" else "python -m rkpinn_lightning"
COMMANDS = {
    "fit": "Solve the problem in --config FILE, or resume with --ckpt_path.",
    "test": "Measure a solution's errors, and say how far to trust it.",
    "validate": "The same as test.",
    "predict": "Write a solution at a table's points or on a grid: CSV, .npz, NetCDF or VTK.",
    "plot": "Draw a solution and its error.",
    "export": "Save a solution for other programs: ONNX, or a torch.export program.",
    "compare": "Solve one problem with several time schemes, and compare them.",
    "scheme": "Show a time scheme's tableau, order and stability.",
    "examples": "List the shipped examples, or copy one out with its data.",
    "schema": "Write the JSON Schema by which editors complete and check a config.",
}
COMPARED_SCHEMES = ("gauss", "lobatto", "radau", "uniform")
DEFAULT_TIMES = 11
_SLICE_HELP = "Coordinates to hold fixed, as in z=0.25. Any that a grid cannot span are cut in the middle."
FULL_HELP = "--trainer.help"
GENERAL_HELP = {
    "--ckpt_path": "A checkpoint, or last for the newest run's. With auto, fit resumes if it can and else starts.",
    "--problem.KEY": "Changes one entry of the problem, as in --problem.parameters.k=0.05.",
    "--seed_everything": "The seed of the first weights and of the points. By default, 0.",
    "--print_config": "Print the config as it is understood, and exit.",
    "--model.start": "A checkpoint to begin a new run from, or last. Its problem and settings may differ.",
    "--model.network": "dgm, mlp, siren, fourier, piratenet, separable, or the class_path of a module.",
}
TRAINER_HELP = {
    "--trainer.max_steps": "The number of steps.",
    "--trainer.accelerator": "cpu or gpu. By default, a GPU if CUDA has one and the run would gain from it.",
    "--trainer.devices": "The number of devices on each node. By default, 1.",
    "--trainer.precision": "32-true, 64-true, bf16-mixed or 16-mixed.",
    "--trainer.default_root_dir": "Where lightning_logs is made.",
    FULL_HELP: "List every option, with all those of Lightning's Trainer. This takes some seconds.",
}


def refuse(message: str) -> NoReturn:
    """Report a bad option in one line, in place of the whole usage text."""
    message = " ".join(message.split())
    raise InputError(f"{message[:400]}... See --help." if len(message) > 400 else f"{message} See --help.")


def named_option(argument: str) -> str:
    """The option in `--name` or `--name=value`. Ours are written out, for LightningCLI takes abbreviations."""
    flag = argument.partition("=")[0]
    whole = [name for name in ("--ckpt_path", "--config") if name.startswith(flag) and len(flag) > len("--c")]
    return "--config" if flag == "-c" else whole[0] if whole else flag


class Parser(ArgumentParser):
    """The options of one command."""

    def __init__(self, command: str, description: str) -> None:
        super().__init__(f"{PROGRAM} {command}", description=description, allow_abbrev=False)

    def add_parameters(self, text: str) -> None:
        """Add the option that gives values to a family's parameters."""
        self.add_argument("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help=text)

    def parse_own(self, arguments: Sequence[str]) -> Namespace:
        """The options that this parser knows, with the command's name and all other words as their `arguments`."""
        options, rest = self.parse_known_args(arguments[1:])
        options.arguments = [arguments[0], *rest]
        return options

    def error(self, message: str) -> NoReturn:
        """Raise, and leave the exit to the caller."""
        refuse(f"{message}.")


def documented(file: str, name: str) -> dict[str, str]:
    """What a class's docstring lists under Args. It is read as text, since importing it takes seconds."""
    tree = ast.parse((Path(__file__).parents[1] / file).read_text("utf-8"))
    (found,) = (node for node in tree.body if isinstance(node, ast.ClassDef) and node.name == name)
    return dict(re.findall(r"^    (\w+): (.+)", ast.get_docstring(found) or "", re.MULTILINE))


def read_fit(arguments: Sequence[str]) -> Namespace:
    """The options of fit, validate and test, which are all left to LightningCLI. Only the short help is given here."""
    if not {"-h", "--help"} & set(arguments):
        return Namespace(arguments=["--help" if word == FULL_HELP else word for word in arguments])
    solving = "Solve a PDE with a Runge-Kutta PINN, or resume a run."
    parser = Parser(arguments[0], solving if arguments[0] == "fit" else COMMANDS[arguments[0]])
    parser.usage = "%(prog)s [--config FILE] [--ckpt_path CHECKPOINT] [options]"
    parser.epilog = "A class_path in a config imports and runs that code, so read another person's config first."
    parser.add_argument(
        "-c", "--config", metavar="FILE", help="A path or a shipped config. Each is laid over the last."
    )
    model = {f"--model.{key}": text for key, text in documented("solvers/settings.py", "Settings").items()}
    data = {f"--data.{key}": text for key, text in documented("training/data.py", "SobolDataModule").items()}
    for flag, text in (GENERAL_HELP | model | data | TRAINER_HELP).items():
        parser.add_argument(flag, metavar="", help=text.replace("%", "%%"))
    return parser.parse_args(["--help"])  # which prints the help, and exits


def read_predict(arguments: Sequence[str]) -> Namespace:
    """The options of predict. Refuses those that do not go together."""
    parser = Parser("predict", "Write a solution at a table's points, or on a regular grid with its holes left out.")
    parser.epilog = "The model is named by --ckpt_path CHECKPOINT, or last. --trainer.accelerator chooses the device."
    parser.add_argument(
        "--points",
        help="A table with t and the coordinates, as far as the problem has them: its path, or '{file: FILE, ...}'.",
    )
    parser.add_argument("--grid", type=int, nargs="+", help="The points along every axis, or along each.")
    parser.add_argument("--times", nargs="+", help=f"Numbers, or START:END:COUNT. By default {DEFAULT_TIMES} times.")
    parser.add_argument("--slice", nargs="+", default=[], help=_SLICE_HELP)
    parser.add_parameters("Values of a family's parameters, as in nu=0.05. With --points, the rest are columns.")
    parser.add_argument("--derivatives", nargs="+", default=[], help="More columns, as in u_x 'grad(u)'.")
    parser.add_argument(
        "--output", type=Path, default="predictions.csv", help="A .csv, .tsv, .npz or .nc, or a .pvd for ParaView."
    )
    options = parser.parse_own(arguments)
    suffix, on_a_grid = options.output.suffix.lower(), options.grid or options.times or options.slice
    if not (options.points or on_a_grid or suffix == ".pvd"):
        raise InputError("predict needs to know where. Give --points TABLE, or a grid as in --grid 101.")
    if options.points and on_a_grid:
        raise InputError("--points names its own places and times. Leave out --grid, --times and --slice.")
    if suffix in (".xlsx", ".xls", ".mat", ".h5"):
        warn(f"{options.output} will hold CSV. The other formats are .tsv, .npz, .nc and .pvd.")
    if suffix in (".vtk", ".vtu", ".vti", ".xdmf"):
        raise InputError(f"--output: a series for ParaView is named {options.output.with_suffix('.pvd')}.")
    return options


def read_plot(arguments: Sequence[str]) -> Namespace:
    """The options of plot."""
    parser = Parser(
        "plot",
        "Draw a solution, with its error where the exact solution is known. One dimension gives a map over x and t, two"
        " give snapshots and an animation, and more give these on slices.",
    )
    parser.add_argument("--ckpt_path", required=True, help="A checkpoint, or last for the newest run's.")
    parser.add_argument("--output", type=Path, help="The folder for the pictures. By default, the run's figures/.")
    parser.add_argument("--fields", nargs="+", help="The fields or unknown functions to draw. By default, all.")
    parser.add_argument("--times", nargs="+", help="Up to 12 times for the snapshots: numbers, or START:END:COUNT.")
    parser.add_argument("--slice", nargs="+", default=[], help=_SLICE_HELP)
    parser.add_parameters("Values of a family's parameters, as in nu=0.05. By default, the middle of each range.")
    parser.add_argument("--frames", type=int, default=41, help="The frames of an animation, or 0 for none.")
    options = parser.parse_args(arguments[1:])
    check_range("--frames", options.frames, 0, 1000)
    return options


def read_export(arguments: Sequence[str]) -> Namespace:
    """The options of export."""
    parser = Parser("export", "Save a solution for other programs: as an ONNX model, or as a torch.export program.")
    parser.epilog = "The model is named by --ckpt_path CHECKPOINT, or last. --config supplies a network of your own."
    parser.add_argument("--output", type=Path, default="model.onnx", help="A .onnx, or a .pt2 for torch.export.load.")
    parser.add_argument("--fields", nargs="+", help="The outputs: fields or unknown functions. By default, all fields.")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="Of the inputs and outputs.")
    parser.add_parameters("Export the one member of a family with these values, as in nu=0.05.")
    return parser.parse_own(arguments)


def read_compare(arguments: Sequence[str]) -> Namespace:
    """The options of compare."""
    parser = Parser(
        "compare",
        "Solve one problem with several time schemes on equal terms, and write a table and figures. Any option of fit"
        " applies to every run. Running the command again skips the runs that are done, and resumes the rest.",
    )
    usual = " ".join(COMPARED_SCHEMES)
    parser.add_argument("-c", "--config", action="append", required=True, help="As for fit.")
    parser.add_argument("--schemes", nargs="+", help=f"Names, or nodes as in '[0.5]'. By default: {usual}.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="A run for each. The figures show the first.")
    parser.add_argument("--output", type=Path, help="By default, lightning_logs/compare_CONFIG.")
    return parser.parse_own(arguments)


def read_scheme(arguments: Sequence[str]) -> Namespace:
    """The options of scheme."""
    parser = Parser("scheme", "Show a time scheme's tableau, order, stability function and kinds of stability.")
    parser.add_argument("scheme", help="radau, gauss, lobatto, cg, dg, or collocation nodes as in '[1/3, 1]'.")
    parser.add_argument("--stages", type=int, default=3, help="The number of stages of a named scheme.")
    return parser.parse_args(arguments[1:])


def read_examples(arguments: Sequence[str]) -> Namespace:
    """The options of examples."""
    parser = Parser("examples", "List the shipped examples, or copy one out with its data, to start from.")
    parser.add_argument("name", nargs="?", help="The example to copy. Without one, all are listed.")
    parser.add_argument("--output", type=Path, default=Path(), help="The folder to copy it to. By default, this one.")
    return parser.parse_args(arguments[1:])


def read_schema(arguments: Sequence[str]) -> Namespace:
    """The options of schema."""
    parser = Parser("schema", "Write the JSON Schema of a config, by which an editor completes and checks it.")
    parser.epilog = "Then start a config with the line: # yaml-language-server: $schema=FILE"
    parser.add_argument("--output", type=Path, metavar="FILE", help="By default it is printed.")
    return parser.parse_args(arguments[1:])
