"""`plot`: pictures of a solution, its error and its monitors."""

import itertools
from argparse import Namespace
from pathlib import Path

from ...analysis.histories import histories, steady_values
from ...analysis.reference import Reference
from ...analysis.solution import Solution, shown
from ...errors import InputError, check_names, located
from ...io import runs
from ...io.checkpoints.loading import load
from ...io.files import file_name, write_table
from ...io.grids import Grid
from ...io.pictures import function_figure, history_figure, picture_grid, solution_figure, write_animation, write_figure
from ...problem import Problem
from ...threads import shared_cores
from ..solutions import read_parameters, read_slice, read_times, warn_if_unconverged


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
    return {f"_{''.join(grid.names)}{held}" if grid.place else "": grid for grid in grids}


def _write_histories(solution: Solution, folder: Path, member: str) -> list[Path]:
    """Draw each monitor over time, and tabulate it too for a `member` of a family that was asked for."""
    problem, written = solution.problem, []
    for name, history in histories(solution).items():
        written.append(folder / f"{file_name(name, problem.monitors)}{member}_history.png")
        write_figure(written[-1], history_figure(name, {problem.setting or solution.grid.scheme.name: history}))
        if member:
            written.append(written[-1].with_suffix(".csv"))
            write_table(written[-1], {"t": history.times, file_name(name): history.values})
    return written


@shared_cores()
def run(options: Namespace) -> None:
    """Write the pictures."""
    path = runs.newest(Path()) if options.ckpt_path in (runs.NEWEST, runs.AUTO) else Path(options.ckpt_path)
    solution = load(path)
    parameters = solution.problem.variables.parameters
    with located("--set"):
        solution = shown(solution, given := read_parameters(options.set, solution.problem))
    member = "".join(f"_{file_name(name, parameters)}={value:g}" for name, value in given.items())
    problem, reference, written = solution.problem, Reference(solution.problem), []
    with located("--fields"):
        check_names(names := options.fields or list(problem.quantities), problem.quantities, "field")
    times = options.times and read_times(options.times, problem, 12)
    folder = options.output or (path.parent.parent if path.parent.name == "checkpoints" else path.parent) / "figures"
    for suffix, grid in _slices(problem, read_slice(options.slice, problem)).items():
        for name in (name for name in names if name in problem.fields):
            field = problem.fields.index(name)
            written.append(folder / f"solution_{file_name(name, problem.quantities)}{suffix}{member}.png")
            write_figure(written[-1], solution_figure(solution, reference, field, grid, times))
            if grid and len(grid.axes) == 2 and options.frames and not problem.steady and field not in problem.lumped:
                written.append(written[-1].with_suffix(".gif"))
                write_animation(written[-1], solution, reference, field, grid, options.frames)
    for name in (name for name in names if name in problem.functions):
        written.append(folder / f"solution_{file_name(name, problem.quantities)}.png")
        write_figure(written[-1], function_figure(solution, name))
    if not problem.steady:
        written += _write_histories(solution, folder, member)
    elif problem.fixed:  # a single problem's values are in its summary
        for name, value in steady_values(solution).items():
            print(f"{name} = {value:.7g} with {problem.setting}")
    warn_if_unconverged(solution)
    print("Wrote", *written, sep="\n  ")
