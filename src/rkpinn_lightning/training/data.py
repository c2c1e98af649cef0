"""The LightningDataModule: fresh Sobol points at every step, on the model's time grid."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule, LightningModule

from ..loss import Batch
from ..solvers.batches import Batches
from ..solvers.settings import Sampling


class Stream:
    """An epoch of batches, each made only when it is asked for.

    It has a length, so Lightning does not fetch ahead, and is no DataLoader, so Lightning does not
    split it between ranks again. Its position is the model's step, so there is no state to save.
    """

    def __init__(self, make: Callable[[], Any], length: int) -> None:
        self.make, self.length = make, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return (self.make() for _ in range(self.length))

    def state_dict(self) -> dict[str, Any]:
        """An empty state. Having this method tells Lightning that the stream can resume."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Nothing to restore."""


class SobolDataModule(LightningDataModule):
    """Scrambled Sobol points. A batch depends only on the seed, the step and the rank.

    Each number of points is the total over all ranks. The direct solve places its own points.

    Args:
        points: Interior points at each step.
        initial_points: Points for the initial term. By default, half as many as `points`.
        boundary_points: Points on each part of the boundary. By default an eighth of `points` in all.
        intervals_per_point: Give each point one random time interval, or all of them.
        focus: The share of points drawn near detail in the initial data and large residuals.
        seed: By default the one given to seed_everything, or else 0.

    Example:
        >>> data = SobolDataModule(points=1024, focus=0.3)
    """

    def __init__(
        self,
        points: int = Sampling.points,
        initial_points: int | None = None,
        boundary_points: int | None = None,
        intervals_per_point: Literal["one", "all"] = Sampling.intervals_per_point,
        focus: float = Sampling.focus,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.sampling = Sampling(points, initial_points, boundary_points, intervals_per_point, focus, seed)
        self.settings = asdict(self.sampling)
        self._batches: Batches | None = None

    def attach(self, model: LightningModule, rank: int = 0, ranks: int = 1) -> None:
        """Draw points from now on for this model's solver, as one of several ranks."""
        before, self._batches = self._batches, Batches(self.sampling, model.solver, rank, ranks)  # type: ignore[arg-type]
        if before and before.solver is self._batches.solver:  # another solver's residuals say nothing of this one
            self._batches.refocus(before.maps, before.refocused_at)

    def setup(self, stage: str) -> None:
        """Take the problem and the time grid from the model that is being run."""
        assert self.trainer is not None
        self.attach(self.trainer.lightning_module, self.trainer.global_rank, self.trainer.world_size)

    @property
    def batches(self) -> Batches:
        """The source of the points, once there is a model."""
        assert self._batches is not None
        return self._batches

    def batch(self, step: int) -> Batch:
        """This rank's share of a step's points."""
        return self.batches.at(step)

    def train_dataloader(self) -> Stream:
        """One epoch of training batches."""
        solver = self.batches.solver
        return Stream(lambda: self.batch(solver.steps_done), solver.traits.steps_per_epoch)

    def val_dataloader(self) -> Stream:
        """One batch of points that training never sees."""
        return Stream(lambda: self.batches.share(self.batches.held_out()), 1)

    def test_dataloader(self) -> Stream:
        """One batch for testing, which is the validation batch."""
        return self.val_dataloader()

    def state_dict(self) -> dict[str, Any]:
        """The settings, and the map of the residual that steers the points at present."""
        residuals, step = (self._batches.maps, self._batches.refocused_at) if self._batches else ([], 0)
        return {"settings": self.settings, "residuals": list(map(torch.tensor, residuals)), "refocused_at": step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the map of the residual, for the model that is attached."""
        if self._batches:
            self._batches.refocus([part.cpu().numpy() for part in state_dict["residuals"]], state_dict["refocused_at"])
