"""Batches of Sobol points with their time intervals, as a pure function of a seed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
import torch

from .geometry import Face
from .geometry.sobol import Seed, sobol
from .language import Array, Points, algebra
from .loss import INITIAL, INTERIOR, Batch, Loss, Sample, Unknowns
from .problem import NARROW, Detail
from .problem.focus import CELLS, Focus, detail_map, importance_map
from .problem.sections.families import spread_over
from .schemes import TimeGrid
from .schemes.scheme import BASELINE_TIMES
from .spaces import Reconstruction, Trial

FRESH_POINTS = (2048, 2048, 256)
"""Interior, initial and boundary points for measuring a loss that was minimised on others."""
_INTEGRAL_TIMES = 32  # the fewest times at which a batch takes an integral, as far as the next limit allows. Not tuned
_INTEGRAL_POINTS = 4096  # the most points of an integral in a batch, over all those times
_CHUNK = 4096  # the points at which residuals are evaluated at once for a map of them, which bounds the memory

_knots = lru_cache(maxsize=16)(Detail.knots)


@dataclass(frozen=True)
class Sampler:
    """How many points each region gets. `boundary_points` is for each part, and `rows` counts measurements.

    Unless `all_intervals` is set, each point gets one interval at random. That is an unbiased
    estimate of the same loss, and sees N times as many places for about the same cost. Narrow data get up to half of
    the points, with weights to match.
    """

    loss: Loss
    grid: TimeGrid
    points: int
    initial_points: int
    boundary_points: int
    all_intervals: bool = False
    rows: int = 0

    def batch(self, seed: Seed, focus: Focus | None = None, initial_focus: Focus | None = None) -> Batch:
        """Fresh points for every region of the loss."""
        batch = {}
        # A plain space-time PINN has no grid to share, so it gets as many separate points instead.
        repeat = BASELINE_TIMES * len(self.grid.step_sizes) if self.all_intervals and self.grid.scheme.scattered else 1
        for number, (name, region) in enumerate(self.loss.regions.items()):
            stream = [*seed, number]
            if name == INITIAL:
                inside = self._in_space((), self.initial_points, stream, initial_focus)
                batch[name] = Sample.of(self._with_starting_faces(inside, stream), self.grid.knots[:1], np.ones(1))
            elif name == INTERIOR:
                batch[name] = self.in_time(self._in_space((), self.points * repeat, stream, focus))
            elif region.rule is not None:
                batch[name] = self.in_time(self._repeated(region.rule, stream))
            elif region.faces:
                batch[name] = self.in_time(self._in_space(region.faces, self.boundary_points * repeat, stream))
            elif self.rows:
                rows = np.random.default_rng(stream).permutation(len(self.loss.measurements.data.t))[: self.rows]
                batch[name] = self.loss.measurements.sample(rows, self.grid)
        return {name: self._with_parameters(name, sample, [*seed, k]) for k, (name, sample) in enumerate(batch.items())}

    @property
    def placed_by_focus(self) -> tuple[str, ...]:
        """The regions whose points depend on a focus alone, so that a rank need place only its own."""
        mixed = self.loss.problem.features.narrow_in_space or self.loss.problem.variables.parameters
        return () if mixed or self.loss.starting_faces else (INTERIOR, INITIAL)

    def _with_parameters(self, region: str, sample: Sample, seed: Seed) -> Sample:
        """A sample with a family's parameters as further Sobol dimensions. The points of a group share theirs."""
        variables, group = self.loss.problem.variables, self.loss.regions[region].group
        if not variables.parameters:  # which spares every step a copy of its points
            return sample
        return sample._replace(x=torch.tensor(spread_over(variables, sample.x.numpy(), [*seed, 1], group)))

    def _in_space(self, faces: Sequence[Face], count: int, seed: Seed, focus: Focus | None = None) -> Points:
        """Weighted points inside or on some faces. A `focus` places all but those on narrow data, which it misses."""
        features = self.loss.problem.features
        if focus is None:
            return features.points(faces, count, seed)
        if not features.narrow_in_space:
            return focus.interior(count, seed)
        drawn = features.points(faces, count, seed)
        kept = np.flatnonzero(_in_narrow_cells(features.space, drawn.x))
        rest = focus.interior(max(1, count - len(kept)), [*seed, 1])
        rest = replace(rest, weights=rest.weights * ~_in_narrow_cells(features.space, rest.x))
        return Points.joined([Points(drawn.x[kept], drawn.weights[kept], drawn.spare[kept]), rest])

    def _repeated(self, rule: Points, seed: Seed) -> Points:
        """An integral's quadrature, once for each of some times or members."""
        shared = self.loss.problem.steady or (self.all_intervals and not self.grid.scheme.scattered)
        shared = shared and not self.loss.problem.variables.parameters
        wanted = max(_INTEGRAL_TIMES, self.boundary_points)
        count = 1 if shared else max(1, min(wanted, _INTEGRAL_POINTS // len(rule.x)))
        times = sobol(count, 1, seed)[:, 0].repeat(len(rule.x))
        return replace(Points.joined([rule] * count), weights=np.tile(rule.weights / count, count), spare=times)

    def _with_starting_faces(self, inside: Points, seed: Seed) -> Points:
        if not (faces := self.loss.starting_faces):
            return inside
        on = self._in_space(faces, self.boundary_points, seed)
        weights = on.weights * self.loss.problem.domain.volume / on.weights.sum()
        return Points.joined([inside, replace(on, weights=weights)])

    def in_time(self, points: Points) -> Sample:
        """A sample of some points, each with all the time intervals or with one at random."""
        starts, step_sizes = self.grid.knots[:-1], self.grid.step_sizes
        if self.all_intervals and not self.grid.scheme.scattered:
            return Sample.of(points, starts, step_sizes)
        within, which = np.modf(points.spare[:, None] * len(step_sizes))
        starts, step_sizes = starts[which.astype(int)], step_sizes[which.astype(int)]
        if self.grid.scheme.scattered:
            starts = starts + within * step_sizes
        return Sample.of(replace(points, weights=points.weights * len(self.grid.step_sizes)), starts, step_sizes)

    @torch.no_grad()
    def residual_map(self, trial: Trial, seed: Seed, device: torch.device | str, unknowns: Unknowns = None) -> Array:
        """An importance map that marks where the equations' residual is large."""
        domain = self.loss.problem.domain
        x = domain.cell_centres(CELLS[domain.dim])
        points = Points(x, np.ones(len(x)), np.random.default_rng(list(seed)).permutation(sobol(len(x), 1, seed)[:, 0]))
        whole = self._with_parameters(INTERIOR, replace(self, all_intervals=False).in_time(points), seed)
        squares = []
        for first in range(0, len(x), _CHUNK):
            sample = whole.share(slice(first, first + _CHUNK)).to(device)
            residuals = self.loss.residuals(trial, {INTERIOR: sample}, unknowns)
            squares.append(reduce(torch.add, (term.factor * r.flatten(1).square().sum(dim=1) for term, r in residuals)))
        return np.sqrt(importance_map(domain, torch.cat(squares).cpu().numpy()))


def _in_narrow_cells(details: Sequence[Detail], x: Array) -> np.ndarray:
    """Whether each point lies, along any axis, in a narrow cell of the partition that resolves the data."""
    found = np.zeros(len(x), dtype=bool)
    for axis, knots in enumerate(map(_knots, details)):
        found |= np.diff(knots)[np.searchsorted(knots[1:-1], x[:, axis])] < NARROW * np.ptp(knots)
    return found


def detail_at(function: Reconstruction, time: float) -> Array:
    """An importance map that marks where a solution's states stand out or change at one time."""
    states: list[algebra.Expr] = [algebra.field(index) for index in function.problem.initial]
    middle, times = function.problem.variables.with_parameters, np.array([[time]])
    return detail_map(function.problem.domain, lambda x: function.table(states, middle(x), times)[:, 0].T)
