"""Draw a solution, with its error where the right answer is known.

One dimension gives a map over x and t, two give snapshots and an animation, and more give these on slices.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, check_names, check_range, located
from ..problem import Problem
from ..results.assessment import histories
from ..results.figures import history_figure, picture_grid, solution_figure, write_animation
from ..results.files import file_name, write_figure
from ..results.grids import Grid
from ..training.module import RKPINN
from .options import SLICE_HELP, Parser, checkpoints, read_slice, read_times, warn_if_unconverged


def _slices(problem: Problem, fixed: dict[int, float]) -> dict[str, Grid]:
    """The line or plane that is left, or else each plane of the first three free axes, by the suffix of its files."""
    free, middle = [axis for axis in range(problem.dim) if axis not in fixed], problem.domain.bounds.mean(axis=1)
    cuts = [{axis: middle[axis] for axis in free if axis not in pair} for pair in itertools.combinations(free[:3], 2)]
    grids = [grid for cut in cuts or [{}] if len((grid := picture_grid(problem, fixed | cut)).x)]
    if not grids:
        raise InputError("--slice: the slice misses the domain. Move it.")
    held = "".join(f"_{problem.coordinates[axis]}={value:g}" for axis, value in list(fixed.items())[:6])
    return {f"_{''.join(grid.names)}{held}" * bool(grid.place): grid for grid in grids}


def run(arguments: Sequence[str]) -> None:
    """Write the pictures."""
    parser = Parser(arguments[0], __doc__)
    parser.add_argument("--ckpt_path", required=True, help="A checkpoint, or last for the newest run's.")
    parser.add_argument("--output", type=Path, help="The folder for the pictures. By default, the run's figures/.")
    parser.add_argument("--fields", nargs="+", help="The fields to draw. By default, all.")
    parser.add_argument("--times", nargs="+", help="Up to 12 times for the snapshots: numbers, or START:END:COUNT.")
    parser.add_argument("--slice", nargs="+", default=[], help=SLICE_HELP)
    parser.add_argument("--frames", type=int, default=41, help="The frames of an animation, or 0 for none.")
    options = parser.parse_args(arguments[1:])
    check_range("--frames", options.frames, 0, 1000)
    path = checkpoints(Path())[0] if options.ckpt_path == "last" else Path(options.ckpt_path)
    model = RKPINN.load_from_checkpoint(path)
    solution, problem, written = model.solution, model.problem, []
    with located("--fields"):
        check_names(options.fields or [], problem.fields, "field")
    times = options.times and read_times(options.times, problem, 12)
    folder = options.output or (path.parent.parent if path.parent.name == "checkpoints" else path.parent) / "figures"
    for suffix, grid in _slices(problem, read_slice(options.slice, problem)).items():
        for name in options.fields or problem.fields:
            field = problem.fields.index(name)
            written.append(folder / f"solution_{file_name(name)}{suffix}.png")
            write_figure(written[-1], solution_figure(solution, model.reference, field, grid, times))
            if len(grid.axes) == 2 and options.frames:
                written.append(written[-1].with_suffix(".gif"))
                write_animation(written[-1], solution, model.reference, field, grid, options.frames)
    for name, history in histories(solution).items():
        written.append(folder / f"{file_name(name)}_history.png")
        write_figure(written[-1], history_figure(name, {solution.grid.scheme.name: history}))
    warn_if_unconverged(solution)
    print("Wrote", *written, sep="\n  ")
