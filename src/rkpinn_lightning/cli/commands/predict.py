"""`predict`: writing a solution at a table's points or on a grid."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ...analysis.solution import Solution
from ...errors import InputError, located
from ...io.grids import MAX_GRID_POINTS, Grid
from ...io.output.predictions import MAX_TIMES, SERIES_SUFFIX, Columns, export_grid, export_points
from ...language import ZERO, Array, Value
from ...problem import Problem
from ...problem.sections.data import points_in_pieces
from ...problem.vectors import vector_fields
from ...tables import Source, long_form
from ...text_files import parse_yaml
from ...threads import shared_cores
from ..options import DEFAULT_TIMES
from ..solutions import read_parameters, read_slice, read_times, requested_solution, warn_if_unconverged

_DEFAULT_COUNTS = {1: 201, 2: 101, 3: 31}  # points along each axis, by the number of free axes


@shared_cores()
def run(options: Namespace) -> None:
    """Load the solution that the arguments name, and write it where the options say."""
    with located("--points"):
        described = options.points and options.points.lstrip().startswith("{") and not os.path.exists(options.points)
        points = parse_yaml(options.points) if described else options.points
    solution = requested_solution(options.arguments, options.output, long_form(points).get("file"))
    with located("--set"):
        given = read_parameters(options.set, solution.problem)
        solution = solution if points else solution.member(**given)
    problem, path = solution.problem, options.output
    for_paraview = path.suffix.lower() == SERIES_SUFFIX
    columns = _columns(problem, options.derivatives, with_velocities=for_paraview)
    if for_paraview and not problem.dim:
        raise InputError("--output: a problem with no domain has nothing for ParaView. Write a .csv instead.")
    if points:
        rows = export_points(solution, columns, _read_points(problem, points, given), path)
    else:
        rows = _write_grid(solution, columns, options)
    warn_if_unconverged(solution)
    print(f"Wrote {rows} rows to {path}.")


def _write_grid(solution: Solution, columns: Columns, options: Namespace) -> int:
    """Write the values on a regular grid, which with no domain is one of times. Gives the number of rows."""
    problem = solution.problem
    fixed, span = read_slice(options.slice, problem), f"{problem.start}:{problem.end}"
    counts = options.grid or [_DEFAULT_COUNTS[min(max(problem.dim - len(fixed), 1), 3)]]
    if not problem.dim:
        times = read_times(options.times or [f"{span}:{counts[0]}"], problem, MAX_GRID_POINTS)
        return export_points(solution, columns, [{"t": times}], options.output)
    times = np.zeros(1)
    if options.times or not problem.steady:
        times = read_times(options.times or [f"{span}:{DEFAULT_TIMES}"], problem, MAX_TIMES)
    return export_grid(solution, columns, Grid.of(problem, counts, fixed, 3), times, options.output)


def _read_points(problem: Problem, points: object, given: dict[str, float]) -> Iterator[dict[str, Array]]:
    """The pieces of a table with a column for each variable. Columns for the `given` parameters are added."""
    rest = {name: span for name, span in problem.variables.parameters.items() if name not in given}
    with located("--points"):
        source = Source.of(points, problem.scope.number)
    variables = replace(problem.variables, parameters=rest)
    for table in points_in_pieces(source, problem.domain, variables, problem.fields, list(given)):
        if both := [name for name in given if name in table.columns]:
            raise InputError(f"{source.file}: it has a column '{both[0]}', which --set gives too. Remove one of them.")
        yield table.columns | {name: np.full(len(table.rows), value) for name, value in given.items()}


def _columns(problem: Problem, texts: Sequence[str], with_velocities: bool) -> Columns:
    """The fields and unknown functions, and the expressions in some `texts`."""
    columns: dict[str, Value] = {**problem.quantities, **(vector_fields(problem) if with_velocities else {})}
    for text in texts:
        with located(f"--derivatives {text}"):
            name = "".join(text.split())
            if isinstance(problem.scope.value(text), tuple):
                parts = [problem.expressions(f"({text})[{axis + 1}]") for axis in range(problem.dim)]
                values: list[Value] = list(zip_longest(*parts, fillvalue=ZERO))
            else:
                values = list(problem.expressions(text))
            columns |= zip([f"{name}.re", f"{name}.im"] if values[1:] else [name], values, strict=True)
    return columns
