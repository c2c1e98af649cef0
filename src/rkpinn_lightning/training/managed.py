"""What RKPINN needs of Lightning beyond the mathematics: a Trainer that fits it, default data, and checkpoints."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn

from ..errors import RunWarning, located
from ..io import record
from ..io.loading import load_weights, result_in
from ..io.migrations import upgraded_weights
from ..io.probes import probe
from ..io.unpickling import Source
from ..loss import Batch
from ..plain import plain
from ..problem import Problem
from ..solvers.choice import choose, make_solver
from ..solvers.construction import make_scales
from ..solvers.ranks import Ranks
from ..solvers.result import Result
from ..solvers.settings import DIRECT, LEVENBERG, Settings, check_device
from ..solvers.solver import Solver
from . import slurm
from .data import SobolDataModule
from .logs import loggable
from .trainers import adapt_trainer, check_trainer, gather_from_ranks, is_open_ended, mean_over_ranks


class ManagedModule(LightningModule):
    """A module around a solver, which knows how long its run is, and saves and restores the whole of it."""

    def __init__(self, problem: Problem, network: str | nn.Module | None, given: Settings) -> None:
        super().__init__()
        self._random_state = torch.get_rng_state()
        solver, self.network_name = make_solver(problem, network, given)
        self._take(solver)
        self._own = [network] if isinstance(network, nn.Module) else []  # in a list, lest it be saved twice
        self._probe = probe(problem, network)
        self.data = SobolDataModule()  # for a Trainer that is given no data module
        self._first_weights = self._weight_sums()
        self._figures: dict[str, torch.Tensor] = {}
        # What the settings come to with and without a limit from the Trainer. They differ for a plain `dgm`.
        self._choices = [solver.settings, choose(solver.scales, network, given, open_ended=True)[2]]
        if solver.settings.optimizer == DIRECT:  # and what they came to in format 1, whose runs must still be taken up
            self._choices.append(choose(solver.scales, network, given, lattice=False)[2])
        elif solver.settings.follow_data and given.follow_data is None:
            evenly = replace(given, follow_data=False)
            self._choices.append(choose(make_scales(problem, evenly), network, evenly)[2])

    # The solver

    def _take(self, solver: Solver) -> None:
        self.solver = solver

    def _reconsider(self, **wanted: Any) -> None:
        """Start again with other settings, if they are among those which the user's leave open."""
        fitting = [s for s in (self.solver.settings, *self._choices) if wanted.items() <= vars(s).items()]
        if fitting and fitting[0] is not self.solver.settings:
            with torch.random.fork_rng([]), torch.inference_mode(False):
                torch.set_rng_state(self._random_state)
                self._take(
                    make_solver(self.solver.problem, self._own[0] if self._own else self.network_name, fitting[0])[0]
                )
            self._first_weights = self._weight_sums()
            self.to(self.device, torch.float64 if self.dtype == torch.float64 else None)
            if (trainer := self._trainer) is not None:
                self._active_data.attach(self, trainer.global_rank, trainer.world_size)

    def _weight_sums(self) -> list[tuple[float, bool]]:
        return [(p.detach().cpu().float().sum().item(), p.requires_grad) for p in self.solver.trial.parameters()]

    def settle(self, trainer: Trainer) -> None:
        """Choose the optimiser by what a Trainer that is to fit the model leaves open.

        A user's subclass may count on gradients, and weights that were trained, loaded or edited would be lost.
        """
        ours = type(self).__module__.startswith(__package__)
        if ours and not self.steps_done and self._weight_sums() == self._first_weights:
            self._reconsider(optimizer=self._choices[is_open_ended(trainer)].optimizer)

    # The Trainer

    @property
    def trainer(self) -> Trainer:
        """The Trainer that is running this model."""
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Trainer | None) -> None:
        # No hook comes as early: before the Trainer has filled in its defaults and chosen a checkpoint.
        if trainer is not None and trainer.state.fn == "fit":
            self._trainer = None
            self.settle(trainer)
        self._trainer = trainer
        if trainer is not None:
            check_trainer(trainer, self.solver, fitting=trainer.state.fn == "fit")
            adapt_trainer(trainer, self.solver)

    def setup(self, stage: str) -> None:
        """Fit the model and its default data to the Trainer."""
        if self.trainer.precision == "64-true":
            self.double()  # Lightning converts only after restoring, which would round a checkpoint
        if self._active_data is self.data:
            self.data.attach(self, self.trainer.global_rank, self.trainer.world_size)

    @property
    def steps_done(self) -> int:
        """The steps that this model has taken, under any Trainer."""
        return self.solver.steps_done

    @property
    def schedule(self) -> tuple[int, int | None]:
        """The steps done, and those planned if there is a plan.

        A Trainer's limits count that Trainer's steps, as ever in Lightning. The setting `steps` counts the model's.
        """
        trainer = self.trainer
        limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
        if trainer.max_epochs is not None and trainer.max_epochs >= 0:
            limits.append(trainer.max_epochs * int(min(trainer.num_training_batches, self.solver.steps_per_epoch)))
        return (trainer.global_step, int(min(limits))) if limits else (self.steps_done, self.solver.settings.steps)

    @property
    def total_steps(self) -> int | None:
        """The planned length of the run."""
        return self.schedule[1]

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to do."""
        done, total = self.schedule
        return self.solver.finished or (total is not None and done >= total)

    def on_train_start(self) -> None:
        """Warn of an unstable scheme, and leave a run that is already finished as it is."""
        if self.trainer.is_global_zero:
            self.solver.warn_if_unstable()
        self.solver.device, ranks = self.device, self.trainer.world_size
        self.solver.ranks = Ranks(self.global_rank, ranks, gather_from_ranks) if ranks > 1 else Ranks()
        self.solver.begin(mean_over_ranks if self.trainer.world_size > 1 else None)
        if self.finished:
            self.trainer.should_stop = True
            if not self.trainer.ckpt_path:
                more = "" if self.solver.finished else " To train it further, give a new Trainer max_steps."
                warnings.warn(f"the model has finished training, and is left as it is.{more}", RunWarning, stacklevel=1)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        """Stop when the run is done, and pass the step's figures to the loggers if they are due."""
        self.trainer.should_stop |= self.finished
        if (connector := self.trainer._logger_connector).should_update_logs:
            connector.log_metrics(self._figures)

    def _log(self, prefix: str, values: Mapping[str, float]) -> None:
        # The values are the same on every rank already. NCCL can reduce them only on the device.
        named = loggable(self.trainer, {prefix + name: value for name, value in values.items()})
        numbers = torch.tensor(list(named.values()), device=self.device, dtype=torch.float64)
        tensors = dict(zip(named, numbers.unbind(), strict=True))
        if self.trainer.training:  # `log` would take a tenth of a step, for reductions that these do not need
            self._figures |= tensors
            self.trainer.callback_metrics.update(tensors)
        else:
            self.log_dict(tensors, batch_size=1, sync_dist=True)

    # Data

    @property
    def _active_data(self) -> SobolDataModule:
        given = getattr(self._trainer, "datamodule", None)
        return given if isinstance(given, SobolDataModule) else self.data

    def train_dataloader(self) -> Any:
        """The points of the Trainer's data module, or else the default ones."""
        return self._active_data.train_dataloader()

    def val_dataloader(self) -> Any:
        """As `train_dataloader`, for validation."""
        return self._active_data.val_dataloader()

    def test_dataloader(self) -> Any:
        """As `train_dataloader`, for testing."""
        return self._active_data.test_dataloader()

    # Checkpoints

    def describe(self) -> dict[str, Any]:
        """Everything that defines the run, as plain data."""
        described = record.describe(self.solver.problem, self.network_name, self.solver.settings)
        described |= {"format": record.FORMAT, "data": self._active_data.settings, "probe": self._probe}
        if (trainer := self._trainer) is not None:
            described["trainer"] = {key: plain(getattr(trainer, key)) for key in record.TRAINER}
        return described

    def descriptions(self) -> list[dict[str, Any]]:
        """The same under each choice that the settings leave open, the present one first."""
        present = self.describe()
        others = (s for s in self._choices if s != self.solver.settings)
        return [present, *(present | record.describe(self.solver.problem, self.network_name, s) for s in others)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the checkpoint self-contained."""
        state = {"steps_done": self.steps_done, "sampling": self._active_data.state_dict(), "job": slurm.fit_name()}
        state |= {"solver": self.solver.state_dict(), "result": self.solver.result.state()}
        checkpoint[record.KEY] = self.describe() | state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up the run in a checkpoint, and refuse one from a different run."""
        saved = record.upgrade(checkpoint)
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self._reconsider(**{key: saved["model"][key] for key in ("optimizer", "stages", "degree", "follow_data")})
        if resuming:
            check_trainer(self.trainer, self.solver, fitting=True)
        record.check_same_run(saved, self.describe(), (*record.TRAINING, "trainer") if resuming else record.SOLUTION)
        self._active_data.load_state_dict(saved["sampling"])
        load_weights(self, checkpoint["state_dict"], self.strict_loading)  # now, because the solver may look at them
        self.solver.steps_done, self.solver.result = saved["steps_done"], Result.restore(saved["result"])
        if saved["solver"]:
            with record.undamaged():
                self.solver.load_state_dict(saved["solver"])

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take weights that any release saved. By themselves they bring no status."""
        layers = sum(".parts.0.neural.network.hidden." in key for key in state_dict)  # which tell the choices apart
        open_ended = self._choices[1].optimizer == LEVENBERG and layers == self._choices[1].depth
        optimizer = self._choices[open_ended].optimizer
        self._reconsider(optimizer=optimizer)
        self._reconsider(optimizer=optimizer, follow_data="trial.warp._extra_state" in state_dict)
        state_dict = upgraded_weights(state_dict)
        if "coefficients" in (expansion := state_dict.get("trial._extra_state", ())):
            self._reconsider(stages=(len(expansion["coefficients"]) - 1) / (len(expansion["knots"]) - 1))
        return super().load_state_dict(state_dict, strict, assign)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Source,
        map_location: Any = None,
        *,
        problem: Problem | None = None,
        network: nn.Module | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The model in a checkpoint. Callables and a user's own network must be given again.

        Args:
            checkpoint_path: A path, or a file that is open.
            map_location: The device for the model. By default, and for a function as in `torch.load`, the CPU.
            problem: The problem, if it holds callables.
            network: A user's own network.
            strict: Whether the checkpoint must hold exactly this model's weights, as it must by default.
            weights_only: Has no effect, for a checkpoint is only ever read as plain data.
            settings: Changes to the settings that may change on resuming, such as `steps` and `compile`.

        Returns:
            The model, ready to be evaluated or trained further.

        Example:
            >>> model = RKPINN.load_from_checkpoint("last.ckpt", steps=4000)  # doctest: +SKIP
        """
        if isinstance(map_location, Mapping):
            map_location = next(iter(map_location.values()), None)
        device = torch.device("cpu" if map_location is None or callable(map_location) else map_location)
        check_device(device.type, "map_location")
        checkpoint = record.read_checkpoint(checkpoint_path)
        with located(checkpoint_path):
            saved = checkpoint[record.KEY]
            settings = saved["model"] | settings | ({} if network is None else {"network": network})
            model = cls(problem or Problem.from_dict(record.problem_spec(saved)), **settings)  # type: ignore[arg-type]
            model.strict_loading = strict is not False
            model.on_load_checkpoint(checkpoint)
            result_in(saved)
            return model.eval().to(device)
