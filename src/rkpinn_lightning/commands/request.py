"""Reading a command line's configs, checkpoint and changes to the problem, before LightningCLI sees it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from ..config import merged, read_config
from ..errors import InputError, check_names, located
from ..problem import Problem
from ..problem.files import parse_yaml
from ..problem.problem import anchor_paths
from ..training import record
from ..training.data import SobolDataModule
from ..training.settings import SETTING_NAMES
from .options import checkpoints

_KEYS = {
    "model": ["network", *SETTING_NAMES],
    "data": list(inspect.signature(SobolDataModule).parameters),
    "trainer": list(inspect.signature(Trainer).parameters),
}
_TOP_LEVEL = ("problem", *_KEYS, "seed_everything", "ckpt_path", "weights_only", "verbose")


@dataclass
class Request:
    """A command line with its configs read. `options` is what is left for LightningCLI."""

    command: list[str]
    options: list[str] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    checkpoint: str | None = None
    problem: Problem | None = None

    @property
    def origin(self) -> str:
        """The files to blame for a bad setting."""
        return ", ".join(self.sources) or "command line"


def read_request(arguments: Sequence[str]) -> Request:
    """Take the configs, the checkpoint and the changes to the problem from a command line."""
    request, rest = Request(list(arguments[:1])), iter(arguments[1:])
    for argument in rest:
        flag, equals, value = argument.partition("=")
        if flag not in ("-c", "--config", "--ckpt_path") and not flag.startswith("--problem."):
            request.options.append(argument)
            continue
        if not (value := value if equals else next(rest, "")):
            raise InputError(f"{flag} needs a value.")
        if flag == "--ckpt_path":
            changes: dict[str, Any] = {"ckpt_path": value}
        elif flag.startswith("--problem."):
            changes = reduce(lambda inner, key: {key: inner}, reversed(flag[2:].split(".")), parse_yaml(value))
            changes["problem"] = anchor_paths(changes["problem"], Path.cwd())
        else:
            changes = read_config(value)
            request.sources.append(value)
            with located(value):
                _check_keys(changes)
        request.config = merged(request.config, changes)
    for option in request.options:
        if found := re.match(r"--(model|data|trainer)\.(\w+)", option):
            _check_keys({found[1]: {found[2]: None}})
    request.config = {key: value for key, value in request.config.items() if value is not None}
    request.checkpoint = request.config.pop("ckpt_path", None)
    if request.checkpoint not in (None, "last"):
        _adopt_checkpoint(request, str(request.checkpoint))
    elif request.checkpoint and not request.sources:
        _adopt_checkpoint(request, str(checkpoints(Path(_option(request, "default_root_dir") or "."))[0]))
    if "problem" in request.config:
        with located(request.origin):
            request.problem = Problem.from_dict(request.config.pop("problem"))
    return request


def _option(request: Request, name: str) -> Any:
    """A trainer setting that is needed before the options are parsed."""
    words = [word for option in request.options for word in option.split("=", 1)]
    flag = f"--trainer.{name}"
    return words[words.index(flag) + 1] if flag in words[:-1] else request.config.get("trainer", {}).get(name)


def _check_keys(config: dict[str, Any]) -> None:
    if "fields" in config or "equations" in config:
        raise InputError("the problem's keys belong under 'problem:'. Indent them below it.")
    check_names(config, _TOP_LEVEL)
    for section, known in _KEYS.items():
        with located(section):
            if not isinstance(config.get(section) or {}, dict):
                raise InputError("expected settings, as in 'name: value'.")
            check_names(config.get(section) or {}, known)


def _adopt_checkpoint(request: Request, path: str) -> None:
    """Take the run's settings from a checkpoint, unless a config is there to be checked against it."""
    saved = record.read_checkpoint(path)[record.KEY]
    request.checkpoint = path
    if request.sources and "problem" in request.config and request.command == ["fit"]:
        return
    request.sources = request.sources or [path]
    with located(path):
        trainer = {key: saved["trainer"][key] for key in ("precision", "max_steps", "max_epochs")}
        stored = {"model": saved["model"], "data": saved["data"], "trainer": trainer}
        request.config = merged({"problem": record.problem_spec(saved), **stored}, request.config)
