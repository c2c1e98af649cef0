"""The work of `predict`. It takes a run's configs and options as `test` does, but without Lightning."""

import argparse
import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ..analysis.solution import Solution
from ..errors import InputError, check_names, located
from ..io import record, runs
from ..io.config import find_config
from ..io.grids import MAX_GRID_POINTS, Grid
from ..io.loading import completed, solution_in
from ..io.predictions import MAX_TIMES, SERIES_SUFFIX, Columns, export_grid, export_points
from ..io.probes import probe
from ..language.algebra import ZERO
from ..language.expressions import Value
from ..problem import Problem
from ..problem.sections.data import points_in_pieces
from ..problem.vectors import vector_fields
from ..solvers.settings import Settings, check_device
from ..tables import Source, Table, long_form
from ..text_files import parse_yaml
from ..threads import shared_cores
from .options import read_parameters, read_slice, read_times, warn_if_unconverged
from .parser import DEFAULT_TIMES, refuse
from .request import Request, read_request

_DEFAULT_COUNTS = {1: 201, 2: 101, 3: 31}
_IDLE = re.compile(r"--(trainer|data|seed|weights_only|return_predictions)")
"""Options of a run that have no bearing on its solution's values."""


@shared_cores()
def predict(options: argparse.Namespace, rest: Sequence[str]) -> None:
    """Load the solution that the `rest` of the arguments name, and write it where the options say."""
    with located("--points"):
        described = options.points and options.points.lstrip().startswith("{") and not os.path.exists(options.points)
        points = parse_yaml(options.points) if described else options.points
    _write(requested_solution(["predict", *rest], options.output, long_form(points).get("file")), points, options)


def requested_solution(arguments: Sequence[str], output: Path, *inputs: object) -> Solution:
    """The solution that a command line names. Refuses an `output` that is one of its files or other `inputs`."""
    request = read_request(arguments)
    if any(option.startswith("--print_config") for option in arguments):
        from .lightning_cli import CommandLine

        CommandLine(replace(request, command=["predict"]))  # which prints it, and exits
    problem = request.checked_problem()
    with located(request.origin):
        device, changes = _device(request), _model_settings(request)
    if (path := str(request.checkpoint)) == runs.NEWEST:
        with located(request.origin), located("model"):
            changes |= {"start": request.start(changes.get("start"))}
            choices = [completed(problem, changes, open_ended) for open_ended in (False, True)]
            if choices[0][1].follow_data:  # which no run of format 1 did
                choices.append(completed(problem, {"follow_data": False} | changes))
        code = {"probe": probe(problem, changes.get("network"))}
        wanted = [record.describe(problem, *choice) | code for choice in choices]
        path = str(runs.newest(request.root, runs.checkpoints(request.root), wanted))
    checkpoint = record.read_checkpoint(path)
    with located(path):
        solution = solution_in(checkpoint, problem, changes, device)
    tables = [table.path for table in problem.tables.values()]
    _check_output(output, [*inputs, path, *map(find_config, request.sources), *tables])
    return solution


def _device(request: Request) -> torch.device:
    kind = str(request.trainer_setting("accelerator") or "auto")
    with located("trainer.accelerator"):
        check_names([kind], ("auto", "cpu", "gpu", "cuda", "mps"), "choice")
    if kind != "auto":
        check_device("mps" if kind == "gpu" and torch.backends.mps.is_available() else kind, "trainer.accelerator")
    if kind == "cpu" or not torch.cuda.is_available():
        if kind not in ("auto", "cpu"):
            raise InputError("trainer.accelerator: CUDA finds no GPU. Choose cpu.")
        return torch.device("cpu")
    listed = re.fullmatch(r"\[(\d+).*|(\d+),.*", str(request.trainer_setting("devices")))  # a list of GPUs, not a count
    return torch.device("cuda", int(listed[1] or listed[2]) if listed else 0)


def _model_settings(request: Request) -> dict[str, Any]:
    """Those that the user gives. They may name a network of the user's own, which a checkpoint does not hold."""
    words, idle = [], False
    for word in request.options:
        idle = bool(_IDLE.match(word)) if word.startswith("--") else idle
        words += [] if idle else [word]
    if not (words or request.config.get("model")):
        return {}

    from jsonargparse import ArgumentError, ArgumentParser  # it is slow to import, and seldom needed here

    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(_Model, "model", instantiate=False, sub_configs=True)
    try:
        config = json.dumps({"model": request.config.get("model", {})})
        parsed = parser.instantiate_classes(parser.parse_args(["--config", config, *words], defaults=False))
    except (ArgumentError, ValueError) as error:
        refuse(str(error))
    return dict(parsed.as_dict().get("model", {}))


class _Model:
    """RKPINN's arguments, for the parser."""

    def __init__(self, network: str | nn.Module | None = None, start: str | None = None, **settings: Any) -> None:
        self.network, self.start, self.settings = network, start, Settings(**settings)


def _check_output(path: Path, inputs: Sequence[object]) -> None:
    if path.exists() and any(name and os.path.exists(str(name)) and path.samefile(str(name)) for name in inputs):
        raise InputError(f"--output {path} would overwrite an input. Choose another name.")


def _read_points(problem: Problem, points: object, given: dict[str, float]) -> Iterator[Table]:
    """The pieces of a table with a column for each variable. Columns for the `given` parameters are added."""
    rest = {name: span for name, span in problem.variables.parameters.items() if name not in given}
    with located("--points"):
        source = Source.of(points, problem.scope.number)
    variables = replace(problem.variables, parameters=rest)
    for table in points_in_pieces(source, problem.domain, variables, problem.fields, list(given)):
        if both := [name for name in given if name in table.columns]:
            raise InputError(f"{source.file}: it has a column '{both[0]}', which --set gives too. Remove one of them.")
        yield replace(table, columns=table.columns | {name: np.full(len(table.rows), v) for name, v in given.items()})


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


def _write(solution: Solution, points: object, options: argparse.Namespace) -> None:
    with located("--set"):
        given = read_parameters(options.set, solution.problem)
        solution = solution if points else solution.member(**given)
    problem, path = solution.problem, options.output
    columns = _columns(problem, options.derivatives, with_velocities=path.suffix.lower() == SERIES_SUFFIX)
    if not problem.dim and path.suffix.lower() == SERIES_SUFFIX:
        raise InputError("--output: a problem with no domain has nothing for ParaView. Write a .csv instead.")
    if points:
        rows = export_points(solution, columns, _read_points(problem, points, given), path)
    elif not problem.dim:
        read_slice(options.slice or [], problem)
        count = options.grid[0] if options.grid else _DEFAULT_COUNTS[1]
        times = read_times(options.times or [f"{problem.start}:{problem.end}:{count}"], problem, MAX_GRID_POINTS)
        rows = export_points(solution, columns, [Table({"t": times}, times)], path)
    else:
        fixed = read_slice(options.slice or [], problem)
        counts = options.grid or [_DEFAULT_COUNTS[min(max(problem.dim - len(fixed), 1), 3)]]
        times = np.zeros(1)
        if options.times or not problem.steady:
            times = read_times(options.times or [f"{problem.start}:{problem.end}:{DEFAULT_TIMES}"], problem, MAX_TIMES)
        rows = export_grid(solution, columns, Grid.of(problem, counts, fixed, 3), times, path)
    warn_if_unconverged(solution)
    print(f"Wrote {rows} rows to {path}.")
