"""fit, validate, test and predict: LightningCLI, with shipped configs and self-contained checkpoints."""

from __future__ import annotations

import argparse
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..errors import InputError, located
from ..results.files import atomic
from ..training import record
from ..training.callbacks import MonitorHistory, Pictures
from ..training.checkpoints import LAST, Checkpoints, run_folder
from ..training.data import SobolDataModule
from ..training.module import RKPINN
from ..training.progress import Progress
from ..training.summary import Summary
from . import predict
from .options import PROGRAM, checkpoints, refuse
from .request import Request, read_request

_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
}


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One line, in place of the whole usage text."""
        refuse(message)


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
    """LightningCLI for one request. Making it checks the request, and `execute` runs it, in `folder` if given."""

    def __init__(self, request: Request, folder: Path | None = None) -> None:
        self.request, self.folder = request, folder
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

    def _run_subcommand(self, subcommand: str) -> None:
        """Wait for `execute`."""

    def execute(self) -> None:
        """Fit, validate or test."""
        super()._run_subcommand(str(self.subcommand))

    def fingerprint(self) -> bytes:
        """Everything that decides the result: the problem with its tables, and every setting."""
        assert isinstance(self.model, RKPINN)
        problem, settings = self.model.problem, self.config[str(self.subcommand)].clone()
        settings.pop("config", None)
        text = json.dumps(
            [problem.spec | dict.fromkeys(problem.tables), settings.as_dict()], sort_keys=True, default=str
        )
        return text.encode() + b"".join(
            c.tobytes() for table in problem.tables.values() for c in table.columns.values()
        )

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
        overrides = {"logger": self._logger(root)} if self.folder or settings.logger in (None, True) else {}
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
        for path in checkpoints(root):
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
        if self.folder is not None:
            return TensorBoardLogger(self.folder.parent, "", self.folder.name, default_hp_metric=False)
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

    def predict(self, options: argparse.Namespace) -> None:
        """Write the solution where the options say."""
        assert isinstance(self.model, RKPINN) and self.request.checkpoint
        if self.trainer.world_size > 1:
            raise InputError("trainer.devices: predict runs in one process. Use one device.")
        checkpoint = record.read_checkpoint(self.request.checkpoint)
        with located(self.request.checkpoint):
            model = self.model.restore(checkpoint).to(self.trainer.strategy.root_device)
        predict.write(model.solution, options, self.request.checkpoint)


def run(arguments: Sequence[str]) -> None:
    """Run one of the four commands."""
    if arguments[0] == "predict":
        options, rest = predict.parser().parse_known_args(arguments[1:])
        predict.check(options)
        CommandLine(read_request([arguments[0], *rest])).predict(options)
    else:
        CommandLine(read_request(arguments)).execute()
