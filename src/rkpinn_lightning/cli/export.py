"""Save a solution for other programs: as an ONNX model, or as a torch.export program."""

from collections.abc import Sequence
from pathlib import Path

from .parser import Parser


def run(arguments: Sequence[str]) -> None:
    """Trace, check and write."""
    parser = Parser(arguments[0], __doc__)
    parser.epilog = "The model is named by --ckpt_path CHECKPOINT, or last. --config supplies a network of your own."
    parser.add_argument("--output", type=Path, default="model.onnx", help="A .onnx, or a .pt2 for torch.export.load.")
    parser.add_argument("--fields", nargs="+", help="The outputs: fields or unknown functions. By default, all fields.")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="Of the inputs and outputs.")
    parser.add_parameters("Export the one member of a family with these values, as in nu=0.05.")
    options, rest = parser.parse_known_args(arguments[1:])

    from .exporting import export_command

    export_command(options, rest)
