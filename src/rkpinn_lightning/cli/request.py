"""Reading a command line's configs, checkpoint and changes to the problem, without Lightning."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..analysis.reference import check_series
from ..errors import InputError, check_names, located
from ..io import runs
from ..io.checkpoints import record
from ..io.config import merged, read_config
from ..problem import Problem
from ..solvers.settings import DATA_NAMES, PRECISIONS, SETTING_NAMES, Settings
from ..tables import SERIES, resolve_paths
from ..text_files import parse_yaml
from .options import named_option

TRAINER_NAMES = """
    accelerator strategy devices num_nodes precision logger callbacks fast_dev_run max_epochs min_epochs max_steps
    min_steps max_time limit_train_batches limit_val_batches limit_test_batches limit_predict_batches overfit_batches
    val_check_interval check_val_every_n_epoch num_sanity_val_steps log_every_n_steps enable_checkpointing
    enable_progress_bar enable_model_summary accumulate_grad_batches gradient_clip_val gradient_clip_algorithm
    deterministic benchmark inference_mode use_distributed_sampler profiler detect_anomaly barebones plugins
    sync_batchnorm reload_dataloaders_every_n_epochs default_root_dir enable_autolog_hparams model_registry
""".split()  # noqa: SIM905
"""The arguments of Lightning's Trainer. A test holds this list to them."""

_KEYS = {"model": ["network", "start", *SETTING_NAMES], "data": DATA_NAMES, "trainer": TRAINER_NAMES}
TOP_LEVEL = ("problem", *_KEYS, "seed_everything", "ckpt_path", "weights_only", "verbose")


@dataclass
class Request:
    """A command line with its configs read. `options` is what is left for a parser.

    `stored` holds the settings that a checkpoint supplies where the user gives none. They never go through the
    parser, which would take text for the name of a file, and import the classes that the file names.
    """

    command: list[str]
    options: list[str] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    checkpoint: str | None = None
    problem: Problem | None = None
    stored: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def origin(self) -> str:
        """The files that a message about a bad setting should name."""
        return ", ".join(self.sources) or "command line"

    def trainer_setting(self, name: str) -> Any:
        """A setting of the Trainer that is needed before the options are parsed."""
        words = [word for option in self.options for word in option.split("=", 1)]
        given = [value for flag, value in pairwise(words) if flag == f"--trainer.{name}"]
        return given[-1] if given else self.config.get("trainer", {}).get(name)

    @property
    def root(self) -> Path:
        """The folder under which runs are kept."""
        return Path(str(self.trainer_setting("default_root_dir") or ".")).expanduser()

    def start(self, word: str | None) -> str | None:
        """The checkpoint that the setting `start` names. Evaluating a given checkpoint has no use for one."""
        if word is None or (self.command != ["fit"] and self.checkpoint != runs.NEWEST):
            return None
        with located("model.start"):
            found = runs.newest(self.root) if word == runs.NEWEST else Path(word)
        return str(found.expanduser().resolve())

    def checked_problem(self) -> Problem:
        """The problem. Refuses a request that has none, or that lacks the checkpoint which its command needs."""
        if self.problem is None:
            raise InputError(f"{self.origin}: there is no 'problem:'. Give --config FILE or --ckpt_path CHECKPOINT.")
        if self.command != ["fit"] and self.checkpoint is None:
            raise InputError(f"{self.command[0]} needs a trained model. Give --ckpt_path CHECKPOINT, or 'last'.")
        return self.problem

    def check_for_training(self) -> None:
        """Report now what would otherwise be reported only after Lightning's import."""
        if any(re.match(r"--(print_config|(.+\.)?help)", option) for option in self.options):
            return
        problem = self.checked_problem()
        with located(self.origin):
            if problem.reference == SERIES:
                check_series(problem)
            if not any(option.startswith("--model") for option in self.options):
                # Text is left to the parser, which reads it as YAML again.
                given = {k: v for k, v in self.config.get("model", {}).items() if not isinstance(v, str)}
                with located("model"):
                    Settings(**{name: value for name, value in given.items() if name in SETTING_NAMES})


def read_request(arguments: Sequence[str]) -> Request:
    """Take the configs, the checkpoint and the changes to the problem from a command line."""
    request, rest = Request(list(arguments[:1])), iter(arguments[1:])
    for argument in rest:
        flag, (_, equals, value) = named_option(argument), argument.partition("=")
        if flag not in ("--config", "--ckpt_path") and not flag.startswith("--problem."):
            request.options.append(argument)
            continue
        if not (value := value if equals else next(rest, "")):
            raise InputError(f"{flag} needs a value.")
        if flag == "--ckpt_path":
            changes: dict[str, Any] = {"ckpt_path": value}
        elif flag.startswith("--problem."):
            changes = reduce(lambda inner, key: {key: inner}, reversed(flag[2:].split(".")), parse_yaml(value))
            changes["problem"] = resolve_paths(changes["problem"], Path.cwd())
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
    if (checkpoint := request.config.pop("ckpt_path", None)) is not None:
        _find_checkpoint(request, str(checkpoint))
    if "problem" in request.config:
        with located(request.origin):
            request.problem = Problem.from_dict(request.config.pop("problem"))
    return request


def _check_keys(config: dict[str, Any]) -> None:
    if "fields" in config or "equations" in config:
        raise InputError("the problem's keys belong under 'problem:'. Indent them below it.")
    check_names(config, TOP_LEVEL)
    for section, known in _KEYS.items():
        with located(section):
            if not isinstance(config.get(section) or {}, dict):
                raise InputError("expected settings, as in 'name: value'.")
            check_names(config.get(section) or {}, known)


def _find_checkpoint(request: Request, word: str) -> None:
    """Open the checkpoint, unless it is the newest run of a config, which is known only once the model is."""
    request.checkpoint = runs.NEWEST if word == runs.AUTO and request.command != ["fit"] else word
    if word not in (runs.NEWEST, runs.AUTO):
        _adopt_checkpoint(request, word)
    elif not request.sources:
        _adopt_checkpoint(request, str(runs.newest(request.root)))


def _adopt_checkpoint(request: Request, path: str) -> None:
    """Take the run's settings from a checkpoint, unless a config is there to be checked against it."""
    saved = record.read_checkpoint(path)[record.KEY]
    request.checkpoint = path
    if request.sources and "problem" in request.config and request.command == ["fit"]:
        return
    request.sources = request.sources or [path]
    trainer = {key: value for key, value in saved["trainer"].items() if key != "precision" or value in PRECISIONS}
    request.stored = {"model": saved["model"], "data": saved["data"], "trainer": trainer}
    with located(path):
        request.config = merged({"problem": record.problem_spec(saved)}, request.config)
