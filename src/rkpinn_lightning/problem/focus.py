"""Importance sampling: more points where something happens, weighted to give the same integral."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..geometry import Domain
from ..geometry.sobol import Seed, accepted, sobol
from ..language import Array, Points
from ..language.evaluation import evaluate_on
from .problem import Problem

CELLS = {1: 2048, 2: 128, 3: 24}
"""Cells along each axis of an importance map. Above three dimensions points are spread evenly."""


@dataclass(frozen=True)
class Focus:
    """A density that is constant on each cell of a grid over the domain's bounding box. It places only some `rows`."""

    domain: Domain
    mass: Array
    rows: tuple[int, int] = (0, 1)  # the first of them, and the stride

    @classmethod
    def blend(cls, domain: Domain, importances: list[Array], share: float) -> Self:
        """Draw `share` of the points in proportion to some importance maps, and the rest evenly."""
        even = np.full((CELLS[domain.dim],) * domain.dim, float(CELLS[domain.dim]) ** -domain.dim)
        maps = [each / each.sum() for each in importances if each.sum() > 0]
        return cls(domain, (1 - share) * even + share * np.mean(maps or [even], axis=0))

    @cached_property
    def _marginals(self) -> list[tuple[Array, Array]]:
        """The mass of each cell of the first axis, of the first two, and so on, with its running sum."""
        masses = [self.mass.reshape(len(self.mass) ** (k + 1), -1).sum(axis=1) for k in range(self.domain.dim)]
        return [(mass, np.concatenate([[0], np.cumsum(mass)])) for mass in masses]

    def _warp(self, u: Array) -> tuple[Array, Array]:
        """Invert the conditional distribution along each axis in turn, which keeps the discrepancy low."""
        cells, dim = len(self.mass), self.domain.dim
        flat, position = np.zeros(len(u), dtype=int), np.empty((len(u), dim))
        for axis, (marginal, ends) in enumerate(self._marginals):
            low, high = ends[flat * cells], ends[(flat + 1) * cells]
            target = low + u[:, axis] * (high - low)
            chosen = np.clip(np.searchsorted(ends, target) - 1, flat * cells, (flat + 1) * cells - 1)
            within = ((target - ends[chosen]) / marginal[chosen]).clip(0, 1)
            position[:, axis] = (chosen - flat * cells + within) / cells
            flat = chosen
        density = self.mass.ravel()[flat] * self.mass.size / self.domain.sides.prod()
        return self.domain.bounds[:, 0] + position * self.domain.sides, density

    def interior(self, count: int, seed: Seed) -> Points:
        """Points inside the domain, each weighted by the reciprocal of its density."""
        dim = self.domain.dim
        if self.domain.is_box:
            u, drawn = sobol(count, dim + 1, seed), count
        else:
            u, drawn = accepted(count, dim + 1, seed, lambda u: self.domain.contains(self._warp(u)[0]))
        x, density = self._warp(u := u[self.rows[0] :: self.rows[1]])
        return Points(x, 1 / (density * drawn), u[:, dim])


def importance_map(domain: Domain, values: Array) -> Array:
    """Smooth the sizes of something at the cell centres into an importance map."""
    from scipy.ndimage import gaussian_filter  # here, so that a saved solution loads without it

    cells = CELLS[domain.dim]
    values = np.where(domain.contains(domain.cell_centres(cells)) & np.isfinite(values), values, 0)
    return np.asarray(gaussian_filter(values.reshape((cells,) * domain.dim), sigma=1.5, mode="nearest"))


def detail_map(domain: Domain, fields: Callable[[Array], Iterable[Array]], finer: int = 1) -> Array:
    """An importance map that marks where some fields stand out or change, as seen on a grid so many times `finer`."""
    cells, dim = CELLS[domain.dim], domain.dim
    x = domain.cell_centres(cells * finer)
    inside = domain.contains(x)
    total = np.zeros(len(x))
    for values in fields(x):
        grid = values.reshape((cells * finer,) * dim)
        change = sum(np.abs(np.gradient(grid, axis=axis)) for axis in range(dim))
        for size in (np.abs(values - np.median(values[inside])), np.ravel(change)):
            if size[inside].sum() > 0:
                total += inside * size / size[inside].sum()
    return importance_map(domain, total.reshape((cells, finer) * dim).sum(axis=tuple(range(1, 2 * dim, 2))).ravel())


def initial_detail(problem: Problem) -> Array:
    """An importance map that marks where the initial data, or the guess, stand out or change."""
    data = (problem.initial | problem.guess).values()
    return detail_map(problem.domain, lambda x: (evaluate_on(e, x)[:, 0].nan_to_num(0, 0, 0).numpy() for e in data), 4)
