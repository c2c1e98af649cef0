"""The LightningModule: a trial function, the RK-PINN loss and an optimiser."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from ..analysis.assessment import errors
from ..analysis.reference import Reference
from ..analysis.solution import Solution
from ..errors import RunError, RunWarning, UnstableSchemeWarning, check_names, located
from ..io import record
from ..io.loading import load_weights, match_precision
from ..io.probes import probe
from ..io.unpickling import Source
from ..loss import OBSERVATIONS, Batch, Loss, Unknowns
from ..networks.precision import full_float32
from ..plain import plain
from ..problem import Problem
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..schemes import TimeGrid
from ..solvers.construction import make_grid, make_network, make_solution
from ..solvers.direct.calibration import Calibration
from ..solvers.direct.solver import GaussNewton
from ..solvers.optimizers import learning_rate, make_optimizer
from ..solvers.settings import SETTING_NAMES, Settings, check_device, choose, stability_warning
from ..solvers.unknowns import Learnt
from ..spaces.expansion import Separable
from ..spaces.trial import Trial
from ..threads import shared_cores
from . import slurm
from .data import SobolDataModule
from .logs import log_now, loggable
from .trainers import adapt_trainer, check_trainer

STEPS_PER_EPOCH = 250


class RKPINN(LightningModule):
    """A Runge–Kutta physics-informed neural network.

    Args:
        problem: The PDE.
        network: dgm, mlp, separable, or any module from (points, problem.inputs) to (points, states).
    """

    def __init__(self, problem: Problem, network: str | nn.Module | None = None, **settings: Any) -> None:
        super().__init__()
        self.steps_done = 0
        self.data = SobolDataModule()  # for a Trainer that is given no data module
        self._solver_state: dict[str, Any] | None = None  # where the last `fit` left the direct solve
        with shared_cores():
            self.problem, self.scales, self._reference = problem, Scales(problem), Reference(problem)
            with located("model"):
                check_names(settings, SETTING_NAMES, "setting")
                self.network_name, self.settings = choose(problem, self.scales, network, Settings(**settings))
                self._build(network if isinstance(network, nn.Module) else self.network_name)
        self._probe = probe(problem, network)
        self.automatic_optimization = not self.settings.direct
        self.learnt = Learnt(self.scales) if problem.unknowns and not self.settings.direct else None

    def _build(self, network: str | nn.Module) -> None:
        problem, s = self.problem, self.settings
        self._grid = make_grid(problem, s)
        self.time_edges = self._grid.edges
        self.trial: Trial
        if s.direct:
            self.trial = Separable.constant(problem, self._grid, self.scales.offsets)
        else:
            self.trial = make_network(self.scales, network, s)
        scales, built_in = self.scales if s.scale else None, getattr(self.trial, "built_in", ())
        self.loss = Loss(problem, self._grid.scheme, scales, s.weights, s.initial_norm, s.boundary_times, built_in)

    @property
    def grid(self) -> TimeGrid:
        """The scheme and the time intervals. The direct solve refines its own."""
        return self.trial.grid if isinstance(self.trial, Separable) else self._grid

    @property
    def solution(self) -> Solution:
        """The present solution, as a function of x and t."""
        return make_solution(self.problem, self.trial, self._grid, self.learnt, self.device)

    @property
    def reference(self) -> Reference:
        """The right answer, if the problem has one. Any unknowns in it take their learnt values."""
        if not np.array_equal((problem := self.solution.problem).values, self._reference.problem.values):
            self._reference = Reference(problem)
        return self._reference

    @property
    def unknown_leaves(self) -> Unknowns:
        """The present values of the unknowns, for the loss."""
        if self.learnt:
            return self.learnt.leaves()
        return dict(zip(self.problem.leaves, torch.tensor(self.solution.problem.values), strict=True))

    @property
    def solver(self) -> GaussNewton | None:
        """The direct solver, while one is at work."""
        optimizers = self._trainer.optimizers if self._trainer else []
        return optimizers[0] if optimizers and isinstance(optimizers[0], GaussNewton) else None

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        """The solution (points, fields) at `x` (points, dim) and `t` (points,)."""
        return self.solution(x, t)  # type: ignore[no-any-return]

    # Training

    @property
    def steps_per_epoch(self) -> int:
        """An epoch of the direct solve is one refinement."""
        return GaussNewton.STEPS_PER_LEVEL if self.settings.direct else STEPS_PER_EPOCH

    @property
    def schedule(self) -> tuple[int, int | None]:
        """The steps done and planned. The direct solve plans none unless the Trainer does.

        A Trainer's limits count that Trainer's steps, as ever in Lightning. The setting `steps` counts the model's.
        """
        trainer = self.trainer
        limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
        if trainer.max_epochs is not None and trainer.max_epochs >= 0:
            limits.append(trainer.max_epochs * int(min(trainer.num_training_batches, self.steps_per_epoch)))
        return (trainer.global_step, int(min(limits))) if limits else (self.steps_done, self.settings.steps)

    @property
    def total_steps(self) -> int | None:
        """The planned length of the run."""
        return self.schedule[1]

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to do."""
        done, total = self.schedule
        return bool(self.solver and self.solver.finished) or (total is not None and done >= total)

    @property
    def trainer(self) -> Trainer:
        """The Trainer that is running this model."""
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Trainer | None) -> None:
        # No hook comes as early: before the Trainer has filled in its defaults and chosen a checkpoint.
        self._trainer = trainer
        if trainer is not None:
            self.check_trainer(trainer, fitting=trainer.state.fn == "fit")
            adapt_trainer(trainer, self.steps_per_epoch)

    def check_trainer(self, trainer: Trainer, fitting: bool = True) -> None:
        """Refuse a way of running that cannot work."""
        check_trainer(trainer, self.settings, fitting)

    def setup(self, stage: str) -> None:
        """Fit the model and its default data to the Trainer."""
        trainer = self.trainer
        if trainer.precision == "64-true":
            self.double()  # Lightning converts only after restoring, which would round a checkpoint
        if self._active_data is self.data:
            self.data.attach(self, trainer.global_rank, trainer.world_size)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser that the settings name."""
        s = self.settings
        if isinstance(self.trial, Separable):
            assert s.degree and s.time_budget
            edges = None if s.intervals is None else self.time_edges
            kind = Calibration if self.problem.unknowns else GaussNewton
            solver = kind(self.trial, self.loss, self.scales, s.degree, edges, s.tolerance, s.time_budget)
            if self._solver_state is not None:
                solver.load_state_dict(self._solver_state)
            return solver
        return make_optimizer(s, self.parameters())

    def on_train_start(self) -> None:
        """Warn of an unstable scheme, and leave a run that is already finished as it is."""
        if self.trainer.is_global_zero and (
            warning := stability_warning(self.grid.scheme, self.scales, self.time_edges)
        ):
            warnings.warn(warning, UnstableSchemeWarning, stacklevel=1)
        if self.finished:
            self.trainer.should_stop = True
            if not self.trainer.ckpt_path:
                more = "" if self.settings.direct else " To train it further, give a new Trainer max_steps."
                warnings.warn(f"the model has finished training, and is left as it is.{more}", RunWarning, stacklevel=1)

    def on_train_end(self) -> None:
        """Keep the direct solve's state, so that another Trainer can go on with it."""
        self._solver_state = self.solver.state_dict() if self.solver else None

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Set this step's learning rate."""
        if not self.settings.direct:
            done, total = self.schedule
            rate = learning_rate(self.settings, done, total or 1)
            self.trainer.optimizers[0].param_groups[0]["lr"] = rate
            self._log({"learning_rate": rate})

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        """The loss on a batch, or one stretch of the direct solve."""
        if self.solver is not None:
            self.optimizers().step()  # type: ignore[union-attr]
            self.steps_done += 1
            values = {"loss/total": sum(self.solver.terms.values()), **_prefixed("loss", self.solver.terms)}
            values |= self._unknowns(self.solver.problem.values)
            self._log(values, logger=False)
            log_now(self.trainer, values, self.steps_done - 1)  # its steps are so few that none is skipped
            return None
        terms = self.loss(self.trial, batch, self.learnt.leaves() if self.learnt else None)
        if self.learnt:
            misfit = self.learnt.misfit(
                self.trial, self.grid, self.steps_done, self.global_rank, self.trainer.world_size
            )
            terms[OBSERVATIONS] = self.settings.weights.get(OBSERVATIONS, 1.0) * misfit
            self._log(self._unknowns(self.learnt.values))
        whole = self._reduced(terms)
        for name, value in whole.items():
            if not math.isfinite(value):
                first = "Try trainer.precision 32-true, lower" if "mixed" in self.trainer.precision else "Lower"
                raise RunError(
                    f"the loss term '{name}' is {value} at step {self.steps_done}. The last good checkpoint is kept."
                    f" {first} model.learning_rate, or look for a root, logarithm or divisor that a field can break."
                )
        self._log({"loss/total": sum(whole.values()), **_prefixed("loss", whole)})
        # This rank's gradient, with the value of the whole loss: L-BFGS must branch alike on all ranks.
        local = torch.stack(list(terms.values())).sum()
        return local - local.detach() + sum(whole.values())

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take the step and count it, before any callback can save a checkpoint."""
        with full_float32():  # for the backward pass too, whose terms cancel as the differences in time do
            super().optimizer_step(*args, **kwargs)
        if self.learnt:
            self.learnt.project()
        self.steps_done += 1

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        """Stop when the run is done."""
        if self.finished:
            self.trainer.should_stop = True

    def _reduced(self, terms: dict[str, Tensor]) -> dict[str, float]:
        values = self.trainer.strategy.reduce(torch.stack(list(terms.values())).detach(), reduce_op="mean")
        return dict(zip(terms, values.tolist(), strict=True))

    def _log(self, values: dict[str, float], logger: bool | None = None) -> None:
        # The values are the same on every rank already. NCCL can reduce them only on the device.
        numbers = torch.tensor(list(values.values()), dtype=torch.float64, device=self.device)
        tensors = dict(zip(loggable(self.trainer, values), numbers.unbind(), strict=True))
        self.log_dict(tensors, logger=logger, batch_size=1, sync_dist=not self.training)

    def _unknowns(self, values: Array) -> dict[str, float]:
        return _prefixed("unknowns", dict(zip(self.problem.unknowns, values.tolist(), strict=True)))

    # Evaluation

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """Log the loss on unseen points, and the errors if the right answer is known."""
        self._evaluate("val", batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        """As `validation_step`."""
        self._evaluate("test", batch)

    def _evaluate(self, prefix: str, batch: Batch) -> None:
        metrics = {"loss": sum(self._reduced(self.loss(self.trial, batch, self.unknown_leaves)).values())}
        if self.reference.truth is not None:
            metrics |= errors(self.solution, self.reference.truth, self.global_rank, self.trainer.world_size)
        self._log(_prefixed(prefix, metrics))

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """The loss on all the validation points, computed by this rank alone."""
        batch = {name: sample.to(self.device) for name, sample in self._active_data.held_out().items()}
        return sum(float(term) for term in self.loss(self.trial, batch, self.unknown_leaves).values())

    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        """The solution on a batch of (x, t)."""
        return self.forward(*batch)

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

    @property
    def _active_data(self) -> SobolDataModule:
        given = getattr(self._trainer, "datamodule", None)
        return given if isinstance(given, SobolDataModule) else self.data

    def describe(self) -> dict[str, Any]:
        """Everything that defines the run, as plain data."""
        described = {"format": record.FORMAT, **record.describe(self.problem, self.network_name, self.settings)}
        described |= {"data": self._active_data.settings, "probe": self._probe}
        if (trainer := self._trainer) is not None:
            described["trainer"] = {key: plain(getattr(trainer, key)) for key in record.TRAINER}
        return described

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the checkpoint self-contained."""
        state = {"steps_done": self.steps_done, "sampling": self._active_data.state_dict(), "job": slurm.fit_name()}
        checkpoint[record.KEY] = self.describe() | state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint from a different run."""
        saved = record.record_in(checkpoint)
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        record.check_same_run(saved, self.describe(), (*record.TRAINING, "trainer") if resuming else record.SOLUTION)
        self.steps_done, self._solver_state = saved["steps_done"], None
        self._active_data.load_state_dict(saved["sampling"])
        match_precision(self, checkpoint["state_dict"])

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
    ) -> RKPINN:
        """The model in a checkpoint. Callables and a user's own network must be given again.

        Args:
            checkpoint_path: A path, or a file that is open.
            map_location: The device for the model. By default, and for a function as in `torch.load`, the CPU.
            problem: The problem, if it holds callables.
            network: A user's own network.
            strict: Whether the checkpoint must hold exactly this model's weights, as it must by default.
            weights_only: Has no effect, for a checkpoint is only ever read as plain data.
            settings: Changes to the settings that may change on resuming, such as `steps` and `compile`.
        """
        if isinstance(map_location, Mapping):
            map_location = next(iter(map_location.values()), None)
        device = torch.device("cpu" if map_location is None or callable(map_location) else map_location)
        check_device(device.type, "map_location")
        checkpoint = record.read_checkpoint(checkpoint_path)
        with located(checkpoint_path):
            saved = checkpoint[record.KEY]
            settings = saved["model"] | settings | ({} if network is None else {"network": network})
            model = cls(problem or Problem.from_dict(record.problem_spec(saved)), **settings)
            return model.restore(checkpoint, strict is not False).to(device)

    def restore(self, checkpoint: dict[str, Any], strict: bool = True) -> RKPINN:
        """Take the weights in a checkpoint of this model, to evaluate them."""
        self.on_load_checkpoint(checkpoint)
        load_weights(self, checkpoint["state_dict"], strict)
        return self.eval()


def _prefixed(prefix: str, values: dict[str, float]) -> dict[str, float]:
    return {f"{prefix}/{name}": value for name, value in values.items()}
