"""The LightningDataModule: fresh Sobol points at every step, on the model's time grid."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, get_type_hints

import torch
from lightning.pytorch import LightningDataModule

from ..errors import InputError, check_range, located
from ..loss import Batch
from ..plain import conform
from ..problem.focus import CELLS, Focus, initial_features
from ..problem.shapes import Array
from ..sampling import Sampler

if TYPE_CHECKING:
    from .module import RKPINN

MAX_POINTS = 2**24
MAX_EVALUATIONS = 2**27
REFOCUS_EVERY = 250
_TRAINING, _VALIDATION, _RESIDUAL_MAP = range(3)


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
        """Nothing; having this tells Lightning that the stream can resume."""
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
        focus: The share of points drawn near features of the initial data and large residuals.
        seed: By default the one given to seed_everything, or else 0.
    """

    def __init__(
        self,
        points: int = 512,
        initial_points: int | None = None,
        boundary_points: int | None = None,
        intervals_per_point: Literal["one", "all"] = "one",
        focus: float = 0.6,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {
            "points": points,
            "initial_points": initial_points,
            "boundary_points": boundary_points,
            "intervals_per_point": intervals_per_point,
            "focus": focus,
            "seed": int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed,
        }
        hints = get_type_hints(SobolDataModule.__init__)
        with located("data"):
            for name, value in self.settings.items():
                with located(name):
                    self.settings[name] = conform(value, hints[name])
            for name in ("points", "initial_points", "boundary_points"):
                check_range(name, self.settings[name], 1, MAX_POINTS)
            check_range("focus", self.settings["focus"], 0, 0.95)
            check_range("seed", self.settings["seed"], 0, 2**63)
        self._features: Array | None = None
        self._residuals: list[Array] = []
        self._refocused_at = 0
        self._focus: tuple[Focus | None, Focus | None] | None = None

    def attach(self, model: RKPINN, rank: int = 0, ranks: int = 1) -> None:
        """Serve this model, as one of several ranks."""
        if model is not getattr(self, "model", None):
            self._residuals, self._refocused_at = [], 0  # those of another model say nothing of this one
        self.model, self.rank, self.ranks, self._focus = model, rank, ranks, None
        sampler = self.sampler
        if min(sampler.points, sampler.initial_points, sampler.boundary_points) < ranks:
            raise InputError(f"data: {ranks} ranks need at least {ranks} points of each kind. Raise the numbers.")
        if sampler.all_intervals and sampler.points * len(model.grid.times) > MAX_EVALUATIONS:
            raise InputError(
                f"data: points times time nodes is over {MAX_EVALUATIONS}. Set 'intervals_per_point: one'."
            )
        focused = self.settings["focus"] and model.problem.dim in CELLS and not model.settings.direct
        self._features = initial_features(model.problem) if focused else None

    def setup(self, stage: str) -> None:
        """Take the problem and the time grid from the model that is being run."""
        assert self.trainer is not None
        self.attach(self.trainer.lightning_module, self.trainer.global_rank, self.trainer.world_size)  # type: ignore[arg-type]

    @property
    def sampler(self) -> Sampler:
        """The sampler for the model's present loss and grid."""
        given, model = self.settings, self.model
        points, parts = given["points"], max(1, len(model.problem.boundary))
        boundary = given["boundary_points"] or max(16, points // (8 * parts))
        every = given["intervals_per_point"] == "all"
        return Sampler(model.loss, model.grid, points, given["initial_points"] or max(16, points // 2), boundary, every)

    def batch(self, step: int) -> Batch:
        """This rank's share of a step's points."""
        seed = self.settings["seed"]
        if self._features is not None and step >= self._refocused_at + REFOCUS_EVERY:
            model = self.model
            latest = self.sampler.residual_map(
                model.trial, [seed, _RESIDUAL_MAP, step], model.device, model.unknown_leaves
            )
            self._residuals, self._refocused_at, self._focus = [latest], step, None
        if self._focus is None:
            self._focus = (self._blend(self._residuals), self._blend([]))
        return self._share(self.sampler.batch([seed, _TRAINING, step], *self._focus))

    def _blend(self, more: list[Array]) -> Focus | None:
        if self._features is None:
            return None
        return Focus.blend(self.model.problem.domain, [self._features, *more], self.settings["focus"])

    def _share(self, batch: Batch) -> Batch:
        # DDP averages over the ranks, so each share is weighted to stand for the whole.
        return {name: sample.share(slice(self.rank, None, self.ranks), self.ranks) for name, sample in batch.items()}

    def train_dataloader(self) -> Stream:
        """One epoch of training batches."""
        model = self.model
        return Stream(lambda: {} if model.settings.direct else self.batch(model.steps_done), model.steps_per_epoch)

    def held_out(self) -> Batch:
        """Points that training never sees, for all ranks together."""
        sampler = Sampler(self.model.loss, self.model.grid, 2048, 2048, 256)
        focus = self._blend([])
        return sampler.batch([self.settings["seed"], _VALIDATION], focus, focus)

    def val_dataloader(self) -> Stream:
        """One batch of points that training never sees."""
        return Stream(lambda: self._share(self.held_out()), 1)

    def test_dataloader(self) -> Stream:
        """The same batch as for validation."""
        return self.val_dataloader()

    def state_dict(self) -> dict[str, Any]:
        """The settings, and the map of the residual that steers the points at present."""
        residuals = [torch.tensor(residual) for residual in self._residuals]
        return {"settings": self.settings, "residuals": residuals, "refocused_at": self._refocused_at}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the map of the residual."""
        self._residuals = [residual.cpu().numpy() for residual in state_dict["residuals"]]
        self._refocused_at, self._focus = state_dict["refocused_at"], None
