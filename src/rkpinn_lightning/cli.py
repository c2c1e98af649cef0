"""The command line: LightningCLI, with shipped configs, self-contained checkpoints and short errors."""

from __future__ import annotations

import inspect
import json
import logging
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .config import merged, read_config
from .errors import InputError, RunError, check_names, located
from .problem import Problem
from .problem.files import parse_yaml
from .problem.problem import anchor_paths
from .results.files import atomic, write_table
from .training import record
from .training.callbacks import MonitorHistory, Pictures, Summary
from .training.checkpoints import LAST, Checkpoints, Stopped, run_folder
from .training.data import SobolDataModule, Stream
from .training.module import RKPINN
from .training.progress import Progress
from .training.settings import SETTING_NAMES

PROGRAM = "python -m rkpinn_lightning"
_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
}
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
        _adopt_checkpoint(request, str(_checkpoints(Path(_option(request, "default_root_dir") or "."))[0]))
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


def _checkpoints(root: Path) -> list[Path]:
    """The last checkpoint of each run under `root`, newest first."""
    found = sorted(root.glob(f"*/version_*/{LAST.as_posix()}"), key=lambda path: -path.stat().st_mtime_ns)
    if not found:
        raise InputError(f"--ckpt_path last: there is no run in {root / 'lightning_logs'}. Leave it out to start one.")
    return found


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, in place of the whole usage text."""
        message = " ".join(message.split())
        raise InputError(f"{message[:400]}{'...' * (len(message) > 400)} See --help.")


class _SaveConfig(SaveConfigCallback):
    """Writes the config with every choice filled in, so that it repeats the run by itself."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        assert isinstance(pl_module, RKPINN)
        if trainer.is_global_zero and stage == "fit" and not trainer.ckpt_path:
            config = yaml.safe_load(self.parser.dump(self.config, skip_none=True))
            chosen = {key: value for key, value in pl_module.describe()["model"].items() if value is not None}
            config["model"] = chosen | {"network": config["model"].get("network", chosen["network"])}
            sections = {key: config[key] for key in ("model", "data", "trainer", "seed_everything")}
            text = yaml.safe_dump({"problem": pl_module.problem.spec, **sections}, sort_keys=False, allow_unicode=True)
            with atomic(run_folder(trainer) / self.config_filename) as stream:
                stream.write(text.encode())


class CommandLine(LightningCLI):
    """LightningCLI for one request."""

    def __init__(self, request: Request) -> None:
        self.request = request
        settings = ["--config", json.dumps(request.config)] if request.config else []
        super().__init__(
            RKPINN,
            SobolDataModule,
            save_config_callback=_SaveConfig,
            # Apple's GPUs have no float64, which the residuals are computed in.
            trainer_defaults=_TRAINER_DEFAULTS | {"accelerator": "auto" if torch.cuda.is_available() else "cpu"},
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": PROGRAM, "description": "Solve a PDE with a Runge-Kutta PINN."},
            args=[*request.command, *settings, *request.options],
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """The model's arguments, less the problem, which has a section of its own."""
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in self.trainer_defaults.items()})
        parser.add_class_arguments(RKPINN, "model", skip={"problem"}, instantiate=False, sub_configs=True)
        parser.add_lightning_class_args(SobolDataModule, "data")

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--points", type=str, required=True, help="A table with t and the coordinates.")
            parser.add_argument("--output", type=str, default="predictions.csv", help="The .csv or .npz to write.")
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse the options, which unlike `sys.argv` have their configs read."""
        if any(option.startswith("--print_config") for option in args) and self.request.problem is not None:
            print(yaml.safe_dump({"problem": self.request.problem.spec}, sort_keys=False), end="")
        with located(self.request.origin):
            self.config = parser.parse_args(args)

    def instantiate_classes(self) -> None:
        """Build the model for the problem, find the checkpoint, and build the trainer."""
        request = self.request
        if request.problem is None:
            raise InputError(f"{request.origin}: there is no 'problem:'. Give --config FILE or --ckpt_path CHECKPOINT.")
        if self.subcommand != "fit" and request.checkpoint is None:
            raise InputError(f"{self.subcommand} needs a trained model. Give --ckpt_path CHECKPOINT, or 'last'.")
        with located(request.origin):
            self.config_init = self.parser.instantiate_classes(self.config)
            self.datamodule = self._get(self.config_init, "data")
            self.model = RKPINN(request.problem, **self._get(self.config_init, "model").as_dict())
        settings = self._get(self.config_init, "trainer")
        root = Path(settings.default_root_dir or ".")
        if request.checkpoint == "last":
            request.checkpoint = str(self._newest_run(root))
        own = settings.callbacks if isinstance(settings.callbacks, list) else [settings.callbacks]
        wanted: list[tuple[Callback, type, bool | None]] = [
            (Progress(), ProgressBar, settings.enable_progress_bar),
            (Checkpoints(), Checkpoints, settings.enable_checkpointing),
            (MonitorHistory(), MonitorHistory, True),
            (Pictures(), Pictures, True),
            (Summary(), Summary, True),
        ]
        self.trainer_defaults["callbacks"] = [
            callback for callback, kind, on in wanted if on is not False and not any(isinstance(c, kind) for c in own)
        ]
        overrides = {"logger": self._logger(root)} if settings.logger in (None, True) else {}
        try:
            self.trainer = self.instantiate_trainer(**overrides)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"{request.origin}: trainer: {error}") from None
        if self.subcommand == "fit":
            with located(request.origin):
                self.model.check_trainer(self.trainer)  # before any other process is launched

    def _newest_run(self, root: Path) -> Path:
        assert isinstance(self.model, RKPINN)
        assert isinstance(self.datamodule, SobolDataModule)
        present, reasons = self.model.describe() | {"data": self.datamodule.settings}, []
        sections = ("problem", "model", "data") if self.subcommand == "fit" else ("problem", "model")
        for path in _checkpoints(root):
            try:
                changes = record.differences(record.read_checkpoint(path)[record.KEY], present, sections)
            except InputError as error:
                changes = [str(error)]
            if not changes:
                return path
            reasons.append(f"In the newest, {path.parents[1].name}, {changes[0]}")
        raise InputError(f"--ckpt_path last: no run in {root / 'lightning_logs'} has this config. {reasons[0]}.")

    def _logger(self, root: Path) -> TensorBoardLogger | bool:
        """A new run gets a new folder. Whatever starts from a run's checkpoint goes on in that run's."""
        if self.subcommand == "predict":
            return False
        run = Path(self.request.checkpoint or ".").resolve().parent.parent
        if self.request.checkpoint and re.fullmatch(r"version_\d+", run.name) and os.access(run, os.W_OK):
            if self.subcommand != "fit":
                return TensorBoardLogger(run, "", str(self.subcommand), default_hp_metric=False)
            if Path(self.request.checkpoint).resolve() == run / LAST:
                return TensorBoardLogger(run.parent, "", run.name, default_hp_metric=False)
        return TensorBoardLogger(root, default_hp_metric=False)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        kwargs = super()._prepare_subcommand_kwargs(subcommand) | {"ckpt_path": self.request.checkpoint}
        return kwargs | {"verbose": False} if "verbose" in kwargs else kwargs

    def predict(self, model: RKPINN, ckpt_path: str, **_: Any) -> None:
        """Write the solution at the rows of a table."""
        options, problem = self.config["predict"], model.problem
        if self.trainer.world_size > 1:
            raise InputError("trainer.devices: predict runs in one process. Use one device.")
        table = problem.read_points(Path(options.points))
        if Path(options.output).resolve() in (Path(options.points).resolve(), Path(ckpt_path).resolve()):
            raise InputError(f"--output {options.output} would overwrite an input. Choose another name.")
        x, t = problem.points_of(table)
        values: Any = self.trainer.predict(model, Stream(lambda: (x, t), 1), ckpt_path=ckpt_path)
        write_table(
            Path(options.output), table.columns | dict(zip(problem.fields, np.concatenate(values).T, strict=True))
        )
        print(f"Wrote {len(table.rows)} rows to {options.output}.")


def _quieten() -> None:
    """Hide what Lightning says about itself, and advice that does not apply to this program."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for text in (".*LeafSpec.*", ".*smaller than the logging interval.*"):
        warnings.filterwarnings("ignore", text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    _quieten()
    try:
        CommandLine(read_request(arguments))
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(f"error: {error}. Check the folder's permissions and free space.", file=sys.stderr)
        return 1
    except Stopped as stop:
        if int(os.environ.get("RANK", os.environ.get("LOCAL_RANK", 0))) == 0:
            kept = re.sub(r" --ckpt_path[ =]('[^']*'|\S+)", "", shlex.join(arguments))
            resume = f"{PROGRAM} {kept} --ckpt_path {shlex.quote(str(stop.path))}"
            print(f"Stopped by {stop.signal.name}, and saved. To resume:\n  {resume}", file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130
    return 0
