"""The options of `predict`, and the writing of its file."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError, located
from ..problem import algebra
from ..results import Solution
from ..results.export import MAX_TIMES, SERIES_SUFFIX, export_grid, export_points
from ..results.grids import Grid
from .options import SLICE_HELP, Parser, read_slice, read_times, warn_if_unconverged

_DEFAULT_TIMES = 11
_DEFAULT_COUNTS = {1: 201, 2: 101, 3: 31}


def parser() -> Parser:
    """The options that LightningCLI does not read."""
    parser = Parser("predict", "Write a solution at a table's points, or on a regular grid with its holes left out.")
    parser.epilog = "The model is named by --ckpt_path CHECKPOINT, or last. --trainer.accelerator chooses the device."
    parser.add_argument("--points", type=Path, help="A table with t and the coordinates.")
    parser.add_argument("--grid", type=int, nargs="+", help="The points along every axis, or along each.")
    parser.add_argument("--times", nargs="+", help=f"Numbers, or START:END:COUNT. By default {_DEFAULT_TIMES} times.")
    parser.add_argument("--slice", nargs="+", help=SLICE_HELP)
    parser.add_argument("--derivatives", nargs="+", default=[], help="More columns, as in u_x 'laplace(u)'.")
    parser.add_argument(
        "--output", type=Path, default="predictions.csv", help="A .csv, .tsv or .npz, or a .pvd series for ParaView."
    )
    return parser


def check(options: argparse.Namespace) -> None:
    """Refuse options that do not go together."""
    on_a_grid = options.grid or options.times or options.slice or options.output.suffix.lower() == SERIES_SUFFIX
    if not (options.points or on_a_grid):
        raise InputError("predict needs to know where. Give --points TABLE, or a grid as in --grid 101.")
    if options.points and (options.grid or options.times or options.slice):
        raise InputError("--points names its own places and times. Leave out --grid, --times and --slice.")
    if options.output.suffix.lower() in (".vtk", ".vtu", ".vti", ".xdmf"):
        raise InputError(f"--output: a series for ParaView is named {options.output.with_suffix(SERIES_SUFFIX)}.")


def write(solution: Solution, options: Any, checkpoint: str) -> None:
    """Evaluate and write."""
    problem, path = solution.problem, options.output
    inputs = [options.points, checkpoint, *(table.path for table in problem.tables.values())]
    if any(path.resolve() == Path(name).resolve() for name in inputs if name):
        raise InputError(f"--output {path} would overwrite an input. Choose another name.")
    columns = {name: algebra.field(index) for index, name in enumerate(problem.fields)}
    for text in options.derivatives:
        with located(f"--derivatives {text}"):
            columns["".join(text.split())] = problem.expression(text)
    if options.points:
        rows = export_points(solution, columns, problem.read_points(options.points), path)
    else:
        fixed = read_slice(options.slice or [], problem)
        counts = options.grid or [_DEFAULT_COUNTS[min(max(problem.dim - len(fixed), 1), 3)]]
        times = read_times(options.times or [f"{problem.start}:{problem.end}:{_DEFAULT_TIMES}"], problem, MAX_TIMES)
        rows = export_grid(solution, columns, Grid.of(problem, counts, fixed, 3), times, path)
    warn_if_unconverged(solution)
    print(f"Wrote {rows} rows to {path}.")
