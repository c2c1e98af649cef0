"""Draw a solution, with its error where the exact solution is known.

One dimension gives a map over x and t, two give snapshots and an animation, and more give these on slices.
"""

from collections.abc import Sequence
from pathlib import Path

from ..errors import check_range
from .parser import SLICE_HELP, Parser


def run(arguments: Sequence[str]) -> None:
    """Write the pictures."""
    parser = Parser(arguments[0], __doc__)
    parser.add_argument("--ckpt_path", required=True, help="A checkpoint, or last for the newest run's.")
    parser.add_argument("--output", type=Path, help="The folder for the pictures. By default, the run's figures/.")
    parser.add_argument("--fields", nargs="+", help="The fields or unknown functions to draw. By default, all.")
    parser.add_argument("--times", nargs="+", help="Up to 12 times for the snapshots: numbers, or START:END:COUNT.")
    parser.add_argument("--slice", nargs="+", default=[], help=SLICE_HELP)
    parser.add_parameters("Values of a family's parameters, as in nu=0.05. By default, the middle of each range.")
    parser.add_argument("--frames", type=int, default=41, help="The frames of an animation, or 0 for none.")
    options = parser.parse_args(arguments[1:])
    check_range("--frames", options.frames, 0, 1000)

    from .plotting import plot

    plot(options)
