"""The work of `plot`."""

import argparse
import itertools
from pathlib import Path

from ..analysis.histories import histories
from ..analysis.reference import Reference
from ..errors import InputError, check_names, located
from ..io import runs
from ..io.figures import history_figure, picture_grid, solution_figure, write_animation
from ..io.files import file_name, write_figure
from ..io.grids import Grid
from ..io.loading import load
from ..problem import Problem
from ..threads import shared_cores
from .options import read_slice, read_times, warn_if_unconverged


def _slices(problem: Problem, fixed: dict[int, float]) -> dict[str, Grid | None]:
    """The line or plane that is left, or else each plane of the first three free axes, by the suffix of its files."""
    if not problem.dim:
        return {"": None}
    free, middle = [axis for axis in range(problem.dim) if axis not in fixed], problem.domain.bounds.mean(axis=1)
    cuts = [{axis: middle[axis] for axis in free if axis not in pair} for pair in itertools.combinations(free[:3], 2)]
    grids = [grid for cut in cuts or [{}] if len((grid := picture_grid(problem, fixed | cut)).x)]
    if not grids:
        raise InputError("--slice: the slice misses the domain. Move it.")
    held = "".join(f"_{problem.coordinates[axis]}={value:g}" for axis, value in list(fixed.items())[:6])
    return {f"_{''.join(grid.names)}{held}" * bool(grid.place): grid for grid in grids}


@shared_cores()
def plot(options: argparse.Namespace) -> None:
    """Write the pictures."""
    named = options.ckpt_path not in (runs.NEWEST, runs.AUTO)
    path = Path(options.ckpt_path) if named else runs.newest(Path(), runs.checkpoints(Path()))
    solution = load(path)
    problem, reference, written = solution.problem, Reference(solution.problem), []
    with located("--fields"):
        check_names(options.fields or [], problem.fields, "field")
    times = options.times and read_times(options.times, problem, 12)
    folder = options.output or (path.parent.parent if path.parent.name == "checkpoints" else path.parent) / "figures"
    for suffix, grid in _slices(problem, read_slice(options.slice, problem)).items():
        for name in options.fields or problem.fields:
            field = problem.fields.index(name)
            written.append(folder / f"solution_{file_name(name)}{suffix}.png")
            write_figure(written[-1], solution_figure(solution, reference, field, grid, times))
            if grid and len(grid.axes) == 2 and options.frames and not problem.steady and field not in problem.lumped:
                written.append(written[-1].with_suffix(".gif"))
                write_animation(written[-1], solution, reference, field, grid, options.frames)
    for name, history in ({} if problem.steady else histories(solution)).items():
        written.append(folder / f"{file_name(name)}_history.png")
        write_figure(written[-1], history_figure(name, {solution.grid.scheme.name: history}))
    warn_if_unconverged(solution)
    print("Wrote", *written, sep="\n  ")
