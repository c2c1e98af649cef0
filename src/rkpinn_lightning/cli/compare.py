"""Solve one problem with several time schemes on equal terms, and write a table and figures.

Any option of fit applies to every run. Running the command again skips the runs that are done, and resumes the rest.
"""

from collections.abc import Sequence
from pathlib import Path

from .parser import SCHEMES, Parser


def run(arguments: Sequence[str]) -> None:
    """Train what is missing, and report."""
    parser = Parser(arguments[0], __doc__)
    parser.add_argument("-c", "--config", action="append", required=True, help="As for fit.")
    parser.add_argument("--schemes", nargs="+", help=f"Names, or nodes as in '[0.5]'. By default: {' '.join(SCHEMES)}.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="A run for each. The figures show the first.")
    parser.add_argument("--output", type=Path, help="By default, lightning_logs/compare_CONFIG.")
    options, rest = parser.parse_known_args(arguments[1:])
    shared = ["fit", *(word for config in options.config for word in ("--config", config)), *rest]

    from ..io.files import file_name
    from .request import read_request

    read_request(shared).check_for_training()
    name = "_".join(file_name(Path(config).stem) for config in options.config)

    from .comparing import compare

    compare(shared, options.schemes, options.seeds, options.output or Path("lightning_logs", f"compare_{name}"))
