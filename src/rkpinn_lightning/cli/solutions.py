"""The solution that a command line names, and the times, slices and parameters at which it is wanted.

A run's configs and options are taken as `test` takes them, without Lightning.
"""

import json
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ..analysis.solution import Solution
from ..errors import InputError, check_names, located
from ..io import runs
from ..io.checkpoints import record
from ..io.checkpoints.loading import completed, solution_in
from ..io.config import find_config
from ..language import Array
from ..problem import Problem
from ..solvers import Settings, check_device
from .options import refuse
from .request import Request, read_request

_IDLE = re.compile(r"--(trainer|data|seed|weights_only|return_predictions)")
"""Options of a run that have no bearing on its solution's values."""


def warn_if_unconverged(solution: Solution) -> None:
    """Repeat what the solver said, if it fell short or had doubts."""
    if solution.reported.converged is False:
        print(f"warning: {solution.reported.message}", file=sys.stderr)
    for doubt in solution.reported.known_doubts:
        print(f"warning: {doubt}", file=sys.stderr)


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
        code = {"probe": record.probe(problem, changes.get("network"))}
        wanted = [record.describe(problem, *choice) | code for choice in choices]
        path = str(runs.newest(request.root, wanted))
    checkpoint = record.read_checkpoint(path)
    with located(path):
        solution = solution_in(checkpoint, problem, changes, device)
    tables = [table.path for table in problem.tables.values()]
    files = [str(name) for name in (*inputs, path, *map(find_config, request.sources), *tables) if name]
    if output.exists() and any(os.path.exists(file) and output.samefile(file) for file in files):
        raise InputError(f"--output {output} would overwrite an input. Choose another name.")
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
    """The settings of the model that the user gives. They may name a network that a checkpoint does not hold."""
    words, idle = [], False
    for word in request.options:
        idle = bool(_IDLE.match(word)) if word.startswith("--") else idle
        if not idle:
            words.append(word)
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


def read_times(words: Sequence[str], problem: Problem, most: int) -> Array:
    """Times, each a constant expression or START:END:COUNT, within the problem's span."""
    times: list[float] = []
    with located("--times"):
        if problem.steady:
            raise InputError("the problem is steady. Leave this option out.")
        for word in filter(None, ",".join(words).split(",")):
            numbers = [problem.scope.number(part) for part in word.split(":")]
            if len(numbers) != 1 and not (len(numbers) == 3 and numbers[2] in range(1, most + 1)):
                raise InputError(f"'{word}' is not a time, nor START:END:COUNT with a count from 1 to {most}.")
            times += numbers if len(numbers) == 1 else np.linspace(numbers[0], numbers[1], int(numbers[2])).tolist()
        if not 1 <= len(times) <= most:
            raise InputError(f"give 1 to {most} times.")
        if problem.variables.time and (outside := problem.variables.time.misses(np.array(times))).any():
            span = "[{:g}, {:g}]".format(*problem.variables.time)
            raise InputError(f"{times[outside.argmax()]:g} is outside the time span {span}. Choose times within it.")
    return np.array([float(f"{time:.15g}") for time in times])  # 0.3, and not 0.30000000000000004


def read_parameters(words: Sequence[str], problem: Problem) -> dict[str, float]:
    """The values that are given to some of a family's parameters, each within its range."""
    variables, given = problem.variables, {}
    for word in (part for each in words for part in re.split(r",(?=\s*\w+\s*=)", each)):
        name, equals, value = (part.strip() for part in word.partition("="))
        if not equals or name in given:
            raise InputError(f"give '{name}' one value, as in {next(iter(variables.parameters), 'nu')}=0.05.")
        given[name] = problem.scope.number(value)
    variables.check_parameters({name: span.start for name, span in variables.parameters.items()} | given)
    return given


def read_slice(words: Sequence[str], problem: Problem) -> dict[int, float]:
    """The value of each axis that is held fixed."""
    axes, fixed = problem.variables.axes, {}
    with located("--slice"):
        for word in words:
            if not problem.dim:
                raise InputError("the problem has no domain. Leave this option out.")
            name, equals, value = (part.strip() for part in word.partition("="))
            if not equals:
                raise InputError(f"'{word}' needs a value, as in {problem.coordinates[-1]}=0.5.")
            check_names([name], axes, "coordinate")
            fixed[axes[name]], (low, high) = problem.scope.number(value), problem.domain.bounds[axes[name]]
            if not low <= fixed[axes[name]] <= high:
                raise InputError(f"{word} is outside the domain. Give a value from {low:g} to {high:g}.")
    return fixed
