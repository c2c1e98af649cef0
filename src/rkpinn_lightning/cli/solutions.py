"""The solution that a command line names. It takes a run's configs and options as `test` does, without Lightning."""

import json
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..analysis.solution import Solution
from ..errors import InputError, check_names, located
from ..io import runs
from ..io.checkpoints import record
from ..io.checkpoints.loading import completed, solution_in
from ..io.config import find_config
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


def _check_output(path: Path, inputs: Sequence[object]) -> None:
    if path.exists() and any(name and os.path.exists(str(name)) and path.samefile(str(name)) for name in inputs):
        raise InputError(f"--output {path} would overwrite an input. Choose another name.")
