"""The LightningModule: a trial function, the RK-PINN loss and an optimiser."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from ..direct import Calibration, GaussNewton
from ..errors import InputError, RunError, UnstableSchemeWarning, check_names, located
from ..loss import OBSERVATIONS, Batch, Loss, Unknowns
from ..networks import DGM, MLP
from ..networks.dirichlet import impose_dirichlet
from ..networks.neural import Neural, Scaling, TrainedSeparable, check_network
from ..networks.separable import NO_SOLUTION, Separable
from ..networks.trial import Trial
from ..problem import Problem
from ..problem.scales import Scales
from ..problem.shapes import Array
from ..results import Solution
from ..results.assessment import errors
from ..results.reference import Reference
from ..schemes import TimeGrid, make_scheme, partition
from . import record
from .data import SobolDataModule
from .optimizers import learning_rate, make_optimizer
from .settings import OWN_NETWORK, SETTING_NAMES, Settings, choose, stability_warning
from .unknowns import Learnt

STEPS_PER_EPOCH = 250
_LIGHTNING_MAX_EPOCHS = 1000  # what a Trainer assumes if it is given no limit


class RKPINN(LightningModule):
    """A Runge–Kutta physics-informed neural network.

    Args:
        problem: The PDE.
        network: dgm, mlp, separable, or any module from (points, problem.inputs) to (points, states).
    """

    def __init__(self, problem: Problem, network: str | nn.Module | None = None, **settings: Any) -> None:
        super().__init__()
        self.problem, self.scales, self._reference = problem, Scales(problem), Reference(problem)
        self.steps_done = 0
        self.data = SobolDataModule()  # for a Trainer that is given no data module
        with located("model"):
            check_names(settings, SETTING_NAMES, "setting")
            kind = OWN_NETWORK if isinstance(network, nn.Module) else network
            self.network_name, self.settings = choose(problem, self.scales, kind, Settings(**settings))
            self._build(network)
        self.automatic_optimization = not self.settings.direct
        self.learnt = Learnt(self.scales) if problem.unknowns and not self.settings.direct else None

    def _build(self, network: str | nn.Module | None) -> None:
        problem, s = self.problem, self.settings
        assert s.scheme is not None and s.stages
        scheme = make_scheme(s.scheme, s.stages, s.auxiliary_nodes)
        self.time_edges = partition(
            problem.start, problem.end, 1 if s.intervals is None else s.intervals, s.grading or 1
        )
        self._grid = TimeGrid(scheme, self.time_edges)
        scales = self.scales if s.scale else None
        self.trial: Trial
        self.trial = Separable.constant(problem, self._grid, self.scales.offsets) if s.direct else self._neural(network)
        built_in = getattr(self.trial, "built_in", ())
        self.loss = Loss(problem, scheme, scales, s.weights, s.initial_norm, s.boundary_times, built_in)

    def _neural(self, network: str | nn.Module | None) -> Trial:
        problem, s = self.problem, self.settings
        assert s.width and s.depth and s.input_range
        scaling = Scaling.of(problem, self.scales if s.scale else None, s.input_range)
        trial: Trial
        if self.network_name == "separable":
            trial = TrainedSeparable(scaling, s.width, s.depth, s.compile)
        else:
            if isinstance(network, nn.Module):
                check_network(network, problem)
            elif self.network_name == OWN_NETWORK:
                raise InputError("network: a user's own network is not stored. Use load(path, network=...).")
            else:
                network = {"dgm": DGM, "mlp": MLP}[self.network_name](
                    problem.inputs, len(problem.states), s.width, s.depth
                )
            trial = Neural(network, scaling, s.derivatives == "forward", s.compile)
        if not s.exact_dirichlet:
            return trial
        distance = s.exact_dirichlet if isinstance(s.exact_dirichlet, str) else None
        return impose_dirichlet(trial, problem, scaling.offsets, distance)

    @property
    def grid(self) -> TimeGrid:
        """The scheme and the time intervals. The direct solve refines its own."""
        return self.trial.grid if isinstance(self.trial, Separable) else self._grid

    @property
    def solution(self) -> Solution:
        """The present solution, as a function of x and t."""
        verdict = getattr(self.trial, "verdict", {})
        values = self.learnt.values if self.learnt else list(verdict.get("unknowns", {}).values())
        problem = self.problem.given(np.array(values)) if len(values) else self.problem
        return Solution(problem, self.trial, self.grid, self.device)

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
    def total_steps(self) -> int | None:
        """The planned length of the run. The direct solve has none unless the Trainer sets one."""
        trainer = self.trainer
        limits = [trainer.max_steps] if trainer.max_steps >= 0 else []
        if trainer.max_epochs not in (None, -1, _LIGHTNING_MAX_EPOCHS):
            limits.append(int(trainer.max_epochs or 0) * int(min(trainer.num_training_batches, self.steps_per_epoch)))
        return min(limits, default=self.settings.steps)

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to do."""
        total = self.total_steps
        return bool(self.solver and self.solver.finished) or (total is not None and self.steps_done >= total)

    def setup(self, stage: str) -> None:
        """Fit the model and its default data to the Trainer."""
        trainer = self.trainer
        if trainer.precision == "64-true":
            self.double()  # Lightning converts only after restoring, which would round a checkpoint
        if trainer.datamodule is None:  # type: ignore[attr-defined]
            self.data.attach(self, trainer.global_rank, trainer.world_size)
        if stage == "fit":
            self.check_trainer(trainer)

    def check_trainer(self, trainer: Trainer) -> None:
        """Refuse a way of training that cannot work, before any time is spent."""
        settings, mend = self.settings, "or set 'model.optimizer: soap'."
        if trainer.strategy.root_device.type == "mps":
            raise InputError("trainer.accelerator: Apple's GPUs lack the float64 that residuals need. Choose cpu.")
        if trainer.precision not in ("32-true", "64-true", "bf16-mixed", "16-mixed"):
            raise InputError(
                f"trainer.precision: {trainer.precision} is too coarse. Use bf16-mixed, 32-true or 64-true."
            )
        if settings.direct and trainer.world_size > 1:
            raise InputError(f"trainer.devices: the direct solve runs in one process. Use one device, {mend}")
        if settings.direct and "mixed" in trainer.precision:
            raise InputError(f"trainer.precision: the direct solve works in float64. Remove the setting, {mend}")
        if settings.optimizer == "lbfgs" and trainer.precision == "16-mixed":
            raise InputError(f"trainer.precision: L-BFGS cannot use a gradient scaler. Use bf16-mixed, {mend}")
        if trainer.accumulate_grad_batches != 1:
            raise InputError("trainer.accumulate_grad_batches: this is not supported. Raise 'data.points' instead.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser that the settings name."""
        s = self.settings
        if isinstance(self.trial, Separable):
            assert s.degree and s.time_budget
            edges = None if s.intervals is None else self.time_edges
            solver = Calibration if self.problem.unknowns else GaussNewton
            return solver(self.trial, self.loss, self.scales, s.degree, edges, s.tolerance, s.time_budget)
        return make_optimizer(s, self.parameters())

    def on_train_start(self) -> None:
        """Warn of an unstable scheme, and leave a run that is already finished as it is."""
        if self.trainer.is_global_zero and (
            warning := stability_warning(self.grid.scheme, self.scales, self.time_edges)
        ):
            warnings.warn(warning, UnstableSchemeWarning, stacklevel=1)
        if self.finished:
            self.trainer.should_stop = True

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Set this step's learning rate."""
        if not self.settings.direct:
            rate = learning_rate(self.settings, self.steps_done, self.total_steps or 1)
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
            for logger in self.loggers:  # its steps are so few that none is skipped
                logger.log_metrics(values, self.steps_done - 1)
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
                raise RunError(
                    f"the loss term '{name}' is {value} at step {self.steps_done}. The last good checkpoint is kept."
                    " Lower model.learning_rate, or look for a root, logarithm or divisor that a field can break."
                )
        self._log({"loss/total": sum(whole.values()), **_prefixed("loss", whole)})
        # This rank's gradient, with the value of the whole loss: L-BFGS must branch alike on all ranks.
        local = torch.stack(list(terms.values())).sum()
        return local - local.detach() + sum(whole.values())

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take the step and count it, before any callback can save a checkpoint."""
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
        # The values are the same on every rank already.
        tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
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

    def predict_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        """The solution on a batch of (x, t)."""
        return self.forward(*batch)

    def train_dataloader(self) -> Any:
        """Default training points."""
        return self.data.train_dataloader()

    def val_dataloader(self) -> Any:
        """Default validation points."""
        return self.data.val_dataloader()

    def test_dataloader(self) -> Any:
        """Default test points."""
        return self.data.test_dataloader()

    # Checkpoints

    @property
    def _active_data(self) -> SobolDataModule:
        given = getattr(self._trainer, "datamodule", None)
        return given if isinstance(given, SobolDataModule) else self.data

    def describe(self) -> dict[str, Any]:
        """Everything that defines the run, as plain data."""
        described = {
            "format": record.FORMAT,
            "problem": record.describe_problem(self.problem),
            "model": {"network": self.network_name, **asdict(self.settings)},
            "data": self._active_data.settings,
        }
        if (trainer := self._trainer) is not None:
            epochs = None if trainer.max_epochs == _LIGHTNING_MAX_EPOCHS else trainer.max_epochs
            described["trainer"] = {
                "precision": trainer.precision,
                "max_steps": trainer.max_steps,
                "max_epochs": epochs,
            }
        return described

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Make the checkpoint self-contained."""
        state = {"steps_done": self.steps_done, "sampling": self._active_data.state_dict()}
        checkpoint[record.KEY] = self.describe() | state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint from a different run."""
        record.check_format(checkpoint)
        saved = checkpoint[record.KEY]
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        sections = ("problem", "model", "data", "trainer") if resuming else ("problem", "model")
        if changes := record.differences(saved, self.describe(), sections):
            raise InputError(
                f"the checkpoint does not fit this run: {'; '.join(changes[:3])}. Use the settings that it was"
                " trained with, or start a new run without it."
            )
        self.steps_done = saved["steps_done"]
        self._active_data.load_state_dict(saved["sampling"])
        if any(isinstance(v, Tensor) and v.dtype == torch.float64 for v in checkpoint["state_dict"].values()):
            self.double()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        *,
        problem: Problem | None = None,
        network: nn.Module | None = None,
    ) -> RKPINN:
        """The model in a checkpoint, on the CPU. Callables and a user's own network must be given again."""
        checkpoint = record.read_checkpoint(checkpoint_path)
        with located(checkpoint_path):
            saved = checkpoint[record.KEY]
            settings = saved["model"] | ({} if network is None else {"network": network})
            model = cls(problem or Problem.from_dict(record.problem_spec(saved)), **settings)
            return model.restore(checkpoint)

    def restore(self, checkpoint: dict[str, Any]) -> RKPINN:
        """Take the weights in a checkpoint of this model, to evaluate them."""
        self.on_load_checkpoint(checkpoint)
        try:
            self.load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            raise InputError(f"the weights do not fit this network. {' '.join(str(error).split())[:300]}") from None
        if isinstance(self.trial, Separable) and self.trial.verdict.get("verdict") == NO_SOLUTION:
            raise InputError("the run was stopped before it had any solution. Resume it with fit --ckpt_path.")
        return self.eval()


def _prefixed(prefix: str, values: dict[str, float]) -> dict[str, float]:
    return {f"{prefix}/{name}": value for name, value in values.items()}


def load(path: str | os.PathLike[str], *, problem: Problem | None = None, network: nn.Module | None = None) -> Solution:
    """The solution in a checkpoint. Callables and a user's own network must be given again."""
    return RKPINN.load_from_checkpoint(path, problem=problem, network=network).solution
