"""The batch of points for each step of a solver, drawn towards its residual as training goes on."""

from dataclasses import replace

from ..errors import InputError
from ..loss import Batch
from ..problem import Array
from ..problem.focus import CELLS, Focus, initial_detail
from ..sampling import FRESH_POINTS, Sampler
from .settings import Sampling
from .solver import Solver

MAX_EVALUATIONS = 2**27
REFOCUS_EVERY = 250
_ROWS = 512  # of the measurements in one step
_TRAINING, _VALIDATION, _RESIDUAL_MAP = range(3)


class Batches:
    """One rank's points for a solver. A batch depends only on the seed, the step, the rank and the saved state."""

    def __init__(self, sampling: Sampling, solver: Solver, rank: int = 0, ranks: int = 1) -> None:
        self.sampling, self.solver, self.rank, self.ranks, self.seed = sampling, solver, rank, ranks, sampling.seed or 0
        points, parts = sampling.points, max(1, len(solver.problem.boundary))
        initial = sampling.initial_points or max(16, points // 2)
        boundary = sampling.boundary_points or max(16, points // (8 * parts))
        every = sampling.intervals_per_point == "all"
        self.sampler = Sampler(solver.loss, solver.grid, points, initial, boundary, every, _ROWS)
        if min(points, initial, boundary) < ranks:
            raise InputError(f"data: {ranks} ranks need at least {ranks} points of each kind. Raise the numbers.")
        if every and points * len(solver.grid.times) > MAX_EVALUATIONS:
            raise InputError(
                f"data: points times time nodes is over {MAX_EVALUATIONS}. Set 'intervals_per_point: one'."
            )
        focused = sampling.focus and solver.problem.dim in CELLS and solver.uses_batches
        self._detail = initial_detail(solver.problem) if focused else None
        self._initial_focus = self._blend([])
        self.refocus([], 0)

    def refocus(self, residuals: list[Array], step: int) -> None:
        """Draw points towards some maps of the residual too, from a step on."""
        self.residuals, self.refocused_at = residuals, step
        self._focus = self._blend(residuals) if residuals else self._initial_focus

    def _blend(self, more: list[Array]) -> Focus | None:
        if self._detail is None:
            return None
        return Focus.blend(self.solver.problem.domain, [self._detail, *more], self.sampling.focus)

    def at(self, step: int) -> Batch:
        """This rank's share of a step's points."""
        solver = self.solver
        if not solver.uses_batches:
            return {}
        if self._detail is not None and step >= self.refocused_at + REFOCUS_EVERY:
            seed, device = [self.seed, _RESIDUAL_MAP, step], solver.function.device
            self.refocus([self.sampler.residual_map(solver.trial, seed, device, solver.learnt.leaves())], step)
        sampler = replace(self.sampler, grid=solver.grid)
        return self.share(sampler.batch([self.seed, _TRAINING, step], self._focus, self._initial_focus))

    def held_out(self) -> Batch:
        """Points that training never sees, for all ranks together."""
        sampler = Sampler(self.solver.loss, self.solver.grid, *FRESH_POINTS)
        return sampler.batch([self.seed, _VALIDATION], self._initial_focus, self._initial_focus)

    def share(self, batch: Batch) -> Batch:
        """This rank's points, weighted to stand for them all, since DDP averages. Too few to share are all kept."""
        rows = slice(self.rank, None, self.ranks)
        return {name: s.share(rows, self.ranks) if len(s.x) >= self.ranks else s for name, s in batch.items()}
