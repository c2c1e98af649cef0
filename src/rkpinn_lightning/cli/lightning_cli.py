"""LightningCLI, with shipped configs and self-contained checkpoints."""

import io
import json
import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import ParallelStrategy

from ..errors import InputError, RunError, located
from ..io import runs
from ..io.config import merged
from ..solvers import LEVENBERG
from ..tables import with_tables
from ..training import checkpoints, slurm
from ..training.callbacks import MonitorHistory, Pictures, Progress, Summary, model_of
from ..training.checkpoints import AtomicIO, Checkpoints, Resuming
from ..training.data import SobolDataModule
from ..training.folders import assign_folder, run_folder
from ..training.module import RKPINN
from ..training.trainers import check_trainer
from .options import PROGRAM, refuse
from .request import Request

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
        """Report a bad option in one line, in place of the whole usage text."""
        refuse(message)


@contextmanager
def _refusals(origin: str) -> Iterator[None]:
    """Report in one line what Lightning or its parser refuses. They raise errors of many kinds for that."""
    try:
        yield
    except (InputError, RunError, OSError):
        raise
    except Exception as error:
        frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        on_purpose = (traceback.extract_tb(error.__traceback__)[-1].line or "").startswith("raise")
        if package not in ("lightning", "jsonargparse") or not on_purpose:
            raise
        raise InputError(f"{origin}: trainer: {' '.join(str(error).split())[-500:]}") from None


class _SaveConfig(Callback):
    """Writes the config with every choice filled in, so that it repeats the run by itself."""

    writes = (runs.CONFIG,)

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            chosen = {key: value for key, value in model_of(trainer).describe()["model"].items() if value is not None}
            model = chosen | {"network": self.config["model"].get("network", chosen["network"])}
            model |= {"start": start.name} if (start := model_of(trainer).solver.additions.start) else {}
            text = yaml.safe_dump(self.config | {"model": model}, sort_keys=False, allow_unicode=True)
            runs.write_config(run_folder(trainer), text.encode())


class CommandLine(LightningCLI):
    """LightningCLI for one request. Making it checks the request, and `execute` runs it, in `folder` if given."""

    model: RKPINN
    datamodule: SobolDataModule

    def __init__(self, request: Request, folder: Path | None = None) -> None:
        self.request, self.folder = request, folder
        self.stored: dict[str, dict[str, Any]] = {"model": {}, "data": {}, "trainer": {}}
        for name in ("lightning.pytorch", "lightning.fabric"):  # what Lightning says about itself
            logging.getLogger(name).setLevel(logging.WARNING)
        settings = ["--config", json.dumps(request.config)] if request.config else []
        super().__init__(
            RKPINN,
            SobolDataModule,
            save_config_callback=None,
            # Apple's GPUs have no float64, which the residuals are computed in.
            trainer_defaults=_TRAINER_DEFAULTS | {"accelerator": "auto" if torch.cuda.is_available() else "cpu"},
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": PROGRAM, "description": "Solve a PDE with a Runge-Kutta PINN."},
            args=[*request.command, *settings, *request.options],
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    # Parsing

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the subcommand that is asked for, since each has a large parser to build."""
        return {name: LightningCLI.subcommands()[name] for name in self.request.command}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """Add the arguments of the Trainer, the model and the data. The problem has a section of its own."""
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in self.trainer_defaults.items()})
        objects = {"problem", "losses", "start"}
        parser.add_class_arguments(RKPINN, "model", skip=objects, instantiate=False, sub_configs=True)
        parser.add_argument("--model.start", type=str | None, help="A checkpoint to begin a new run from, or last.")
        parser.add_class_arguments(SobolDataModule, "data", instantiate=False, sub_configs=True)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse the options, which unlike `sys.argv` have their configs read."""
        request, settings = self.request, [word for word in args if not word.startswith("--print_config")]
        with located(request.origin):
            if request.stored:
                given = parser.parse_args(settings, defaults=False).get(request.command[0]) or {}
                for section, values in request.stored.items():
                    self.stored[section] = {k: v for k, v in values.items() if f"{section}.{k}" not in given}
            if settings != args:
                self._print_config(parser, args)
            self.config = parser.parse_args(args)

    def _print_config(self, parser: LightningArgumentParser, args: list[str]) -> None:
        try:
            with redirect_stdout(io.StringIO()) as printed:
                parser.parse_args(args)
        except SystemExit:
            if self.request.problem is not None:
                print(yaml.safe_dump({"problem": self.request.problem.spec}, sort_keys=False), end="")
            text = printed.getvalue()
            if self.request.stored:
                text = yaml.safe_dump(merged(yaml.safe_load(text), self.stored), sort_keys=False)
            print(text, end="")
            raise

    def _parse_ckpt_path(self) -> None:
        """Do nothing. LightningCLI would parse a checkpoint's `hyper_parameters`, and import any class they name."""

    # Building

    def instantiate_classes(self) -> None:
        """Build the model for the problem, and the trainer, and find the checkpoint."""
        request, problem = self.request, self.request.checked_problem()
        with _refusals(request.origin):
            self.config_init = self.parser.instantiate_classes(self.config)
        with located(request.origin):
            self.datamodule = SobolDataModule(**self._section("data"))
            arguments = self._section("model")
            self.model = RKPINN(problem, **arguments | {"start": request.start(arguments.get("start"))})
        self.trainer = self._make_trainer()
        with located(request.origin):
            if self.subcommand == "fit":
                self.model.settle(self.trainer)
            check_trainer(self.trainer, self.model.solver, self.subcommand == "fit")  # before any process is launched
        self._find_checkpoint()

    def _section(self, name: str) -> dict[str, Any]:
        return dict(self._get(self.config_init, name).as_dict() | self.stored[name])

    def _make_trainer(self) -> Trainer:
        settings = self._get(self.config_init, "trainer")
        own = settings.callbacks if isinstance(settings.callbacks, list) else [settings.callbacks]
        wanted: list[tuple[Callback, type, bool | None]] = [
            (Progress(), ProgressBar, settings.enable_progress_bar),
            (Checkpoints(), Checkpoints, settings.enable_checkpointing),
            (MonitorHistory(), MonitorHistory, True),
            (Pictures(), Pictures, True),
            (Summary(), Summary, True),
            (_SaveConfig(self._whole_config()), _SaveConfig, True),
        ]
        missing = [each for each, kind, on in wanted if on is not False and not any(isinstance(c, kind) for c in own)]
        self.trainer_defaults["callbacks"] = missing
        # The default logger is made in `execute`, so that a request that is only checked takes no folder.
        self._own_logger = self.folder is not None or settings.logger in (None, True)
        slurm.check_tasks(settings.plugins)
        with _refusals(self.request.origin):
            overrides = self.stored["trainer"] | ({"logger": False} if self._own_logger else {})
            trainer = self.instantiate_trainer(**overrides)
            cluster = trainer._accelerator_connector.cluster_environment
            if isinstance(trainer.strategy, ParallelStrategy):
                cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
        if settings.enable_checkpointing is False:
            # As under Checkpoints: read only plain data, and neither write nor load Lightning's own files for SLURM.
            trainer.strategy.checkpoint_io = AtomicIO()
            Resuming.install(trainer)
            if isinstance(cluster, SLURMEnvironment):
                cluster.auto_requeue = False
        return trainer

    def _whole_config(self) -> dict[str, Any]:
        command = str(self.subcommand)
        parsed = yaml.safe_load(self._parser(command).dump(self.config[command], skip_none=True))
        stored = {name: {k: v for k, v in part.items() if v is not None} for name, part in self.stored.items()}
        config = merged(parsed, stored)
        sections = {key: config[key] for key in ("model", "data", "trainer", "seed_everything")}
        return {"problem": self.model.problem.spec, **sections}

    def _find_checkpoint(self) -> None:
        request, trainer, fitting = self.request, self.trainer, self.subcommand == "fit"
        if request.checkpoint not in (runs.NEWEST, runs.AUTO) and not slurm.requeued():
            return
        descriptions = [described | {"data": self.datamodule.settings} for described in self.model.descriptions()]
        wanted = checkpoints.wanted_records(descriptions, trainer, fitting)
        root = Path(trainer.default_root_dir)
        candidates = runs.checkpoints(root, checkpoints.near_folders(trainer))
        if fitting and self.folder is None and (found := checkpoints.interrupted_run(root, wanted, candidates)):
            request.checkpoint = str(found)  # it has got further than any checkpoint that it began from
        elif request.checkpoint == runs.NEWEST:
            request.checkpoint = str(runs.newest(root, wanted, candidates))
        elif request.checkpoint == runs.AUTO:
            found = checkpoints.search(root, wanted, candidates)
            request.checkpoint = str(found) if found else None

    def fingerprint(self) -> bytes:
        """Everything that decides the result: the problem with its tables, and every setting."""
        problem, settings = self.model.problem, self.config[str(self.subcommand)].clone()
        settings.pop("config", None)
        # Settings that an earlier release lacked count only if given, so that its runs are still known.
        for name in ("basis", "windows", "windows_together", "start"):
            if settings.model[name] is None:
                settings.model.pop(name)
        if self.model.settings.optimizer == LEVENBERG:  # where that release would have chosen SOAP
            settings.model["optimizer"] = LEVENBERG
        text = json.dumps([with_tables(problem.spec, lambda *_: None), settings.as_dict()], sort_keys=True, default=str)
        columns = (column for table in problem.tables.values() for column in table.columns.values())
        return text.encode() + b"".join(column.tobytes() for column in columns)

    # Running

    def _run_subcommand(self, subcommand: str) -> None:
        """Do nothing as the object is made, so that a request can be checked and not run. `execute` runs it."""

    def execute(self) -> None:
        """Fit, validate or test."""
        trainer, checkpoint = self.trainer, self.request.checkpoint
        if self._own_logger and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            folder = self._logger_folder()
            trainer.logger = TensorBoardLogger(folder.parent, "", folder.name, default_hp_metric=False)
            if trainer.is_global_zero and self.folder is not None:
                assign_folder(self.model, folder, checkpoint)
        if checkpoint and self.subcommand == "fit" and trainer.is_global_zero:
            print(f"Resuming from {checkpoint}.", flush=True)
        with _refusals(self.request.origin):
            super()._run_subcommand(str(self.subcommand))

    def _logger_folder(self) -> Path:
        """A new folder for a new run. Whatever starts from a checkpoint goes on in the folder of its run."""
        checkpoint, logs = self.request.checkpoint, Path(self.trainer.default_root_dir, runs.LOGS)
        if self.folder is not None:
            return self.folder
        if not self.trainer.is_global_zero:
            return logs  # and writes nothing there
        if self.subcommand == "fit":
            return runs.continued_by(checkpoint) or runs.new_folder(logs)
        return runs.evaluation_folder(checkpoint, str(self.subcommand)) or runs.new_folder(logs)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        kwargs = super()._prepare_subcommand_kwargs(subcommand) | {"ckpt_path": self.request.checkpoint}
        return kwargs | {"verbose": False} if "verbose" in kwargs else kwargs
