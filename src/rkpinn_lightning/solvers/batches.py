"""The batch of points for each step of a solver, drawn towards its residual as training goes on."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..errors import InputError
from ..language import Array
from ..loss import Batch
from ..problem import CELLS, Focus, initial_detail
from ..sampling import FRESH_POINTS, Sampler, detail_at
from ..work import spend
from .settings import Sampling
from .solver import Solver, Stage

_TRAINING, _VALIDATION, _RESIDUAL_MAP = range(3)


@dataclass(frozen=True)
class BatchPolicy:
    """How a batch is made up. The values were chosen by trial on the gallery, except for the limit on memory."""

    most_evaluations: int = 2**27  # of points times time nodes, if each point has all the intervals
    refocus_every: int = 250  # the steps between two maps of the residual
    measurements: int = 512  # the most rows of measurements in one step
    initial_share: float = 0.2  # of the residuals that a stage asks for, at the initial time
    boundary_shares: tuple[float, ...] = (0.05, 0.12, 0.2)  # of those residuals on the boundary, in 1, 2 or more axes


POLICY = BatchPolicy()


class Batches:
    """One rank's points for a solver. A batch depends only on the seed, the step, the rank and the saved state."""

    def __init__(self, sampling: Sampling, solver: Solver, rank: int = 0, ranks: int = 1) -> None:
        self.sampling, self.solver, self.rank, self.ranks, self.seed = sampling, solver, rank, ranks, sampling.seed or 0
        points, parts = sampling.points, max(1, len(solver.problem.boundary))
        initial = sampling.initial_points or max(16, points // 2)
        boundary = sampling.boundary_points or max(16, points // (8 * parts))
        every = sampling.intervals_per_point == "all"
        self.sampler = Sampler(solver.loss, solver.grid, points, initial, boundary, every, POLICY.measurements)
        if min(points, initial, boundary) < ranks:
            raise InputError(f"data: {ranks} ranks need at least {ranks} points of each kind. Raise the numbers.")
        if every and points * len(solver.grid.times) > (most := POLICY.most_evaluations):
            raise InputError(f"data: points times time nodes is over {most}. Set 'intervals_per_point: one'.")
        focused = sampling.focus and solver.problem.dim in CELLS and solver.traits.uses_batches
        self._detail = initial_detail(solver.problem) if focused else None
        self._first_focus = self._blend([self._detail])
        self.refocus([], 0)

    def refocus(self, maps: list[Array], step: int) -> None:
        """From a step on, draw points towards some `maps`: of the residual, and of a later window's initial detail."""
        self.maps, self.refocused_at, detail = maps, step, maps[1] if len(maps) > 1 else self._detail
        self._initial_focus = self._blend([detail]) if len(maps) > 1 else self._first_focus
        self._focus = self._blend([detail, maps[0]]) if maps else self._first_focus
        self._drawn: dict[int, Batch] = {}

    def _blend(self, maps: list[Any]) -> Focus | None:
        return None if self._detail is None else Focus.blend(self.solver.problem.domain, maps, self.sampling.focus)

    def at(self, step: int) -> Batch:
        """This rank's share of a step's points."""
        if not self.solver.traits.uses_batches:
            return {}
        with self.solver.budget.counting(math.inf):
            if (stage := self.solver.stage).new:
                self._drawn = {}
            if self._detail is not None and (stage.new or step >= self.refocused_at + POLICY.refocus_every):
                self._map_residual(stage, step)
            self.draw_ahead(step)
            batch = self._drawn.pop(step)
            spend(calls=150 * len(batch), numbers=100 * sum(sample.x.numel() for sample in batch.values()))
        return batch

    def draw_ahead(self, step: int) -> None:
        """Draw this rank's points for a step. They are dropped if the stage or the focus changes before it."""
        if step not in self._drawn:
            sampler, foci = self._sampler(self.solver.stage), [self._focus, self._initial_focus]
            own = sampler.placed_by_focus if self._focus else ()
            foci = [replace(focus, rows=(self.rank, self.ranks)) if focus and own else focus for focus in foci]
            self._drawn = {step: self.share(sampler.batch([self.seed, _TRAINING, step], *foci), own)}

    def _map_residual(self, stage: Stage, step: int) -> None:
        seed, function, start = [self.seed, _RESIDUAL_MAP, step], self.solver.function, stage.grid.knots[0]
        spend(calls=1000, numbers=200 * CELLS[function.problem.dim] ** function.problem.dim)
        maps = [self._sampler(stage).residual_map(stage.trial, seed, function.device, self.solver.learnt.leaves())]
        self.refocus(maps + ([detail_at(function, start)] if start > function.grid.knots[0] else []), step)

    def _sampler(self, stage: Stage) -> Sampler:
        """A sampler for the given numbers of points, or for more if the stage needs more residuals."""
        given, problem = replace(self.sampler, loss=stage.loss, grid=stage.grid), stage.loss.problem
        if not stage.rows:
            return given
        conditions = sum(len(region.terms) for region in stage.loss.evolving[1:])
        initial = stage.rows * POLICY.initial_share
        boundary = stage.rows * POLICY.boundary_shares[min(problem.dim, 3) - 1]
        return replace(
            given,
            points=max(given.points, int((stage.rows - initial - boundary) / len(problem.equations))),
            initial_points=max(given.initial_points, int(initial / max(1, len(problem.initial)))),
            boundary_points=max(given.boundary_points, int(boundary / max(1, conditions))),
            all_intervals=False,
        )

    def held_out(self) -> Batch:
        """Points that training never sees, for all ranks together."""
        sampler = Sampler(self.solver.loss, self.solver.grid, *FRESH_POINTS)
        return sampler.batch([self.seed, _VALIDATION], self._first_focus, self._first_focus)

    def share(self, batch: Batch, own: Collection[str] = ()) -> Batch:
        """This rank's points, weighted to stand for them all, since DDP averages. Too few to share are all kept.

        The samples of the regions in `own` hold no others already.
        """
        shares, rank, ranks = dict(batch), self.rank, self.ranks
        for name, sample in batch.items():
            if name in own:
                shares[name] = sample._replace(weights=ranks * sample.weights, rows=rank + ranks * sample.rows)
            elif len(groups := torch.arange(len(sample.x)).view(-1, self.solver.loss.regions[name].group)) >= ranks:
                shares[name] = sample.share(groups[rank::ranks].flatten(), ranks)
        return shares
