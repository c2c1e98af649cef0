"""What RKPINN needs of Lightning beyond the mathematics: a Trainer that fits it, default data, and checkpoints."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.optim import Optimizer

from ..dispatch import choose, choose_optimizer, make_solver
from ..errors import InputError, located, warn
from ..io.checkpoints import record
from ..io.checkpoints.loading import load_weights, result_in
from ..io.checkpoints.migrations import upgraded_weights
from ..io.checkpoints.released_scaling import with_measurements
from ..plain import plain
from ..problem import Problem
from ..solvers import DIRECT, LEVENBERG, Additions, Result, Settings, Solver, check_device
from ..solvers.construction import make_scales
from ..solvers.neural.gradient import GradientSolver
from ..solvers.settings import RATE_SETTINGS
from . import slurm
from .data import SobolDataModule
from .driver import Driver
from .logs import Comparable, hyperparameters
from .trainers import adapt_trainer, check_trainer, why_gradients

_LEFT_OPEN = ("optimizer", "stages", "degree", "follow_data")


def _layers_in_a_window(weights: Mapping[str, Any]) -> int:
    """The first time window's hidden layers, or -1 with no window. That tells the two default optimisers apart."""
    found = [key for key in weights if ".parts.0.neural.network." in key]
    return sum(".network.hidden." in key for key in found) if found else -1


class ManagedModule(LightningModule):
    """A module around a solver, which knows how long its run is, and saves and restores the whole of it.

    Attributes:
        data: The points for a Trainer that is given no data module.
        _figures: What the present step has to log.
        _default_optimizer: The optimiser that the solver made, which a subclass may have replaced.
        _schedule_is_given: Whether the user has set anything about the learning rate.
        _left_evaluating: Whether loading, and not the user, has put the model in evaluation mode.
        _returns_to_parent: Whether Lightning is about to send the `state_dict` to the process that started this one.
    """

    def __init__(
        self, problem: Problem, network: str | nn.Module | None, given: Settings, additions: Additions
    ) -> None:
        super().__init__()
        self._random_state = torch.get_rng_state()
        solver, self.network_name = make_solver(problem, network, given, additions=additions)
        self.data, self._figures, self._our_hparams = SobolDataModule(), dict[str, Any](), dict[str, Any]()
        self._take(solver)
        self._own = [network] if isinstance(network, nn.Module) else []  # in a list, lest it be saved twice
        self._asked = (None if network is None else self.network_name, given)
        self._probe, self._first_weights = record.probe(problem, network), self._weight_sums()
        self._start = additions.start.probe() if additions.start else []
        self._losses = additions.weights  # a checkpoint adds those whose functions are not given
        self._why_gradients: str | None = None
        self._default_optimizer: Optimizer | None = None
        self._schedule_is_given = any(getattr(given, name) is not None for name in RATE_SETTINGS)
        self._left_evaluating, self._returns_to_parent, self._log_hyperparams = False, False, True
        # What the settings come to with and without a limit from the Trainer. They differ for most networks.
        self._choices = [solver.settings, choose(solver.scales, network, given, True, additions=additions)[2]]
        if solver.settings.optimizer == DIRECT:  # and what they came to in format 1, whose runs must still be taken up
            self._choices.append(choose(solver.scales, network, given, lattice=False)[2])
        elif solver.settings.follow_data and given.follow_data is None:
            evenly = replace(given, follow_data=False)
            self._choices.append(choose(make_scales(problem, evenly), network, evenly, additions=additions)[2])

    # The solver

    def _take(self, solver: Solver) -> None:
        self.solver = solver
        self._refresh_hyperparameters()

    def _refresh_hyperparameters(self) -> None:
        """Bring `hparams` up to the present settings and data. What a subclass has saved there stays."""
        ours = hyperparameters(self.solver, self.network_name, self._active_data.settings)
        for held in (self.hparams, vars(self).setdefault("_hparams_initial", {})):
            theirs = {name: value for name, value in held.items() if name not in self._our_hparams}
            held.clear()
            held.update(ours | theirs)
        self._our_hparams = {name: value for name, value in ours.items() if name not in theirs}

    def _reconsider(self, **wanted: Any) -> None:
        """Start again with other settings, if they are among those which the user's leave open."""
        fitting = [s for s in (self.solver.settings, *self._choices) if wanted.items() <= vars(s).items()]
        if fitting and fitting[0] is not self.solver.settings:
            with torch.random.fork_rng([]), torch.inference_mode(False):
                torch.set_rng_state(self._random_state)
                network, old = self._own[0] if self._own else self.network_name, self.solver
                self._take(make_solver(old.problem, network, fitting[0], additions=old.additions)[0])
            self._first_weights = self._weight_sums()
            self.to(self.device, torch.float64 if self.dtype == torch.float64 else None)
            if (trainer := self._trainer) is not None:
                self._active_data.attach(self, trainer.global_rank, trainer.world_size)

    def _reconsider_for(self, saved: Mapping[str, Any]) -> None:
        """Take a saved run's settings where the user has left them open. `input_range` is measured, so any will do."""
        wanted = {key: saved[key] for key in _LEFT_OPEN}
        if self._asked[1].input_range is None and self.solver.settings.input_range and saved["input_range"]:
            wanted["input_range"] = saved["input_range"]
            self._choices = [replace(choice, input_range=saved["input_range"]) for choice in self._choices]
        self._reconsider(**wanted)

    def _weight_sums(self) -> list[tuple[float, bool]]:
        return [(p.detach().cpu().float().sum().item(), p.requires_grad) for p in self.solver.trial.parameters()]

    def settle(self, trainer: Trainer) -> None:
        """Choose the optimiser by what a Trainer that is to fit the model, and any subclass, leave open."""
        self._why_gradients = why_gradients(trainer, self, self.solver)
        if self._weight_sums() != self._first_weights:  # which another solver would lose
            self._why_gradients = self._why_gradients or "the weights were changed before the fit"
        elif not self.steps_done:
            self._reconsider(optimizer=self._choices[self._why_gradients is None].optimizer)

    @property
    def _announcement(self) -> str:
        """One line on what is trained, by which optimiser, and why."""
        solver = self.solver
        chosen, reason = choose_optimizer(solver.problem, *self._asked, solver.additions, self._why_gradients)
        if isinstance(solver, GradientSolver) and solver.optimizer_name != solver.settings.optimizer:
            reason = "the model overrides configure_optimizers"
        elif self.steps_done or chosen != solver.settings.optimizer:
            reason = "the run began with it"
        return f"{solver.describe(self.total_steps)} Why this optimiser: {reason}."

    def _check_losses_are_given(self) -> None:
        """Refuse to train a loaded model further without the losses that it was trained with."""
        for name in self._losses.keys() - self.solver.additions.losses.keys():
            raise InputError(f"losses.{name}: the run was trained with it, and it is not stored. Give 'losses' again.")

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
            adapt_trainer(trainer, self.solver, Driver, Comparable)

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
            epoch = int(min(trainer.num_training_batches, self.solver.traits.steps_per_epoch))
            limits.append(trainer.max_epochs * epoch)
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

    # Data

    @property
    def _active_data(self) -> SobolDataModule:
        """The Trainer's data module, or else the default one."""
        given = getattr(self._trainer, "datamodule", None)
        return given if isinstance(given, SobolDataModule) else self.data

    def train_dataloader(self) -> Any:
        """The points of the Trainer's data module, or else the default ones."""
        return self._active_data.train_dataloader()

    def val_dataloader(self) -> Any:
        """The validation points of the Trainer's data module, or else the default ones."""
        return self._active_data.val_dataloader()

    def test_dataloader(self) -> Any:
        """The test points of the Trainer's data module, or else the default ones."""
        return self._active_data.test_dataloader()

    # Checkpoints

    def describe(self) -> dict[str, Any]:
        """Everything that defines the run, as plain data."""
        described = record.describe(self.solver.problem, self.network_name, self.solver.settings)
        described |= {"format": record.FORMAT, "data": self._active_data.settings, "probe": self._probe}
        described |= {"losses": self._losses, "start": self._start}
        if (trainer := self._trainer) is not None:
            described["trainer"] = {key: plain(getattr(trainer, key)) for key in record.TRAINER}
        return described

    def descriptions(self) -> list[dict[str, Any]]:
        """A description of the run under each choice that the settings leave open, the present one first."""
        present = self.describe()
        others = (s for s in self._choices if s != self.solver.settings)
        return [present, *(present | record.describe(self.solver.problem, self.network_name, s) for s in others)]

    def _record(self) -> dict[str, Any]:
        """The description of the run, with all of its state but the weights and the optimiser's."""
        state = {"steps_done": self.steps_done, "sampling": self._active_data.state_dict(), "job": slurm.fit_name()}
        return self.describe() | state | {"solver": self.solver.state_dict(), "result": self.solver.result.state()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the checkpoint self-contained."""
        checkpoint[record.KEY] = self._record()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up the run in a checkpoint, and refuse one from a different run."""
        saved = record.upgrade(checkpoint)
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self._reconsider_for(saved["model"])
        if resuming:
            check_trainer(self.trainer, self.solver, fitting=True)
        record.check_same_run(saved, self.describe(), (*record.TRAINING, "trainer") if resuming else record.SOLUTION)
        if self._start and record.differences(saved, self.describe(), ("start",)):
            warn("start has no effect, since the run goes on from a checkpoint.")
        self._take_up(saved, checkpoint["state_dict"], self.strict_loading)

    def _take_up(self, saved: Mapping[str, Any], weights: Mapping[str, Any], strict: bool) -> None:
        self._active_data.load_state_dict(saved["sampling"])
        load_weights(self, weights, strict)  # now, because the solver may look at them
        self._start = saved["start"]
        self._losses.update(saved["losses"] | self._losses)
        self._refresh_hyperparameters()
        self.solver.steps_done, self.solver.result = saved["steps_done"], Result.restore(saved["result"])
        if saved["solver"]:
            with record.undamaged():
                self.solver.load_state_dict(saved["solver"])

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The weights. They are all that Lightning returns from a worker, so there the record of the run joins them."""
        weights = super().state_dict(*args, **kwargs)
        if self._returns_to_parent:
            weights[record.KEY] = self._record()
        return weights

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take weights that any release saved. By themselves they bring no status."""
        if saved := state_dict.get(record.KEY):
            self._reconsider_for(saved["model"])
            return self._take_up(saved, {key: value for key, value in state_dict.items() if key != record.KEY}, strict)
        optimizer, open_ended = self.solver.settings.optimizer, self._choices[1]
        if (layers := _layers_in_a_window(state_dict)) != _layers_in_a_window(super().state_dict()):
            theirs = layers == open_ended.depth if self.network_name == "dgm" else layers >= 0
            optimizer = self._choices[open_ended.optimizer == LEVENBERG and theirs].optimizer
        self._reconsider(optimizer=optimizer)
        self._reconsider(optimizer=optimizer, follow_data="trial.warp._extra_state" in state_dict)
        state_dict = upgraded_weights(state_dict)
        if "coefficients" in (expansion := state_dict.get("trial._extra_state", ())):
            self._reconsider(stages=(len(expansion["coefficients"]) - 1) / (len(expansion["knots"]) - 1))
        state_dict = with_measurements(state_dict, self.solver.problem, self.network_name, self.solver.settings)
        return super().load_state_dict(state_dict, strict, assign)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: record.Source,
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
            settings: Any `losses` and optimiser of the user's own, to train further. Changes to the settings that may
                change on resuming, such as `steps` and `compile`. For other changes, give the checkpoint as `start`.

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
            declared = inspect.signature(cls).parameters.keys() - {"problem", "losses", "start"}
            with record.undamaged():  # a subclass gets back those of its own arguments that it saved
                own = {k: v for k, v in checkpoint.get("hyper_parameters", {}).items() if k in declared}
            arguments = own | saved["model"] | settings | ({} if network is None else {"network": network})
            model = cls(problem or Problem.from_dict(record.problem_spec(saved)), **arguments)
            if "weights" not in settings:
                model._losses.update({name: saved["losses"][name] for name in model._losses.keys() & saved["losses"]})
            model._schedule_is_given = any(name in settings for name in RATE_SETTINGS)
            model.strict_loading = strict is not False
            model.on_load_checkpoint(checkpoint)
            result_in(saved)
            model._left_evaluating = True
            return model.eval().to(device)
