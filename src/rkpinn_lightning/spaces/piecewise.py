"""Splines that may jump between materials: each one that an interface cuts has a copy for each side."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import Domain, Face, Seed
from ..language import Array, Derivative, Expr, Points
from ..problem import Detail, Part, Partition, Problem
from .basis import Basis, Design, Residuals
from .cells import cells_between, materials_in_cells
from .splines import Splines


@dataclass(frozen=True, eq=False)
class Piecewise(Basis):
    """`splines`, cut along the interfaces of the `Partition` with a given `label` and `codes`.

    Function j is the spline with the number `keys[j] // materials`, in the material `keys[j] % materials`. The keys
    rise, so that neighbours keep near numbers.
    """

    name = "piecewise"
    penalty = Splines.penalty

    splines: Splines
    label: Expr
    codes: Array
    keys: np.ndarray

    @classmethod
    def coarsest(cls, problem: Problem, degree: int) -> Basis:
        if not problem.materials:
            raise InputError("the problem has no materials. Choose splines.")
        return cls.of(Splines.coarsest(problem, degree), problem.materials)

    @classmethod
    def of(cls, splines: Splines, pieces: Partition | None) -> Basis:
        """Splines that may jump between some `pieces`, or the splines themselves if there are none."""
        if pieces is None:
            return splines
        (low, size), (cells, own) = cells_between(splines.knots), materials_in_cells(splines.knots, pieces)
        numbers = splines.evaluate(torch.tensor((low + size / 2)[cells]), ()).numbers.numpy()
        return cls(splines, pieces.label, pieces.codes, np.unique(numbers * len(pieces) + own[:, None]))

    @cached_property
    def _pieces(self) -> Partition:
        return Partition(self.label, self.codes)

    @property
    def count(self) -> int:
        return len(self.keys)

    @property
    def balanced(self) -> bool:
        return True

    def probes(self, domain: Domain, count: int, seed: Seed) -> Points:
        return self.splines.probes(domain, count, seed)

    def thin_cell_weights(self, x: Array) -> Array:
        return self.splines.thin_cell_weights(x)

    def ones(self) -> Tensor:
        return torch.ones(self.count, dtype=torch.float64)

    def evaluate(self, x: Tensor, derivatives: Iterable[Derivative]) -> Design:
        """Each point takes its own material's copy of each spline, or in a sliver that has none, another's."""
        (numbers, values), count = self.splines.evaluate(x, derivatives), len(self.codes)
        keys = torch.as_tensor(self.keys, device=x.device)
        found = torch.bucketize(numbers * count + self._pieces(x)[:, None], keys[:-1])
        return Design(found - (keys[found] // count != numbers).long(), values)

    def refined(self, problem: Problem, c: Tensor, residuals: Residuals, growth: float) -> Basis:
        return self.of(self.splines.refined(problem, c, residuals, growth), self._pieces)

    def coarsened(self, count: int) -> Basis:
        return self.of(self.splines.coarsened(count * self.splines.count // self.count), self._pieces)

    def joined(self, other: Basis) -> Basis:
        return self.of(cast(Splines, self.splines.joined(cast(Piecewise, other).splines)), self._pieces)

    def resolving(self, details: Sequence[Detail]) -> Basis:
        return self.of(self.splines.resolving(details), self._pieces)

    def growth(self, fitting: bool) -> float:
        return self.splines.growth(fitting)

    def quadrature(self, domain: Domain, faces: Sequence[Face], fine: bool) -> tuple[Points, int]:
        rules = self.splines.rules(domain, self._pieces)
        return rules.on_faces(faces) if faces else rules.in_cells(fine)

    def integration(self, domain: Domain, part: Part) -> tuple[Points, int]:
        return self.splines.rules(domain, self._pieces).integration(part)

    def resolution(self, domain: Domain) -> Array:
        return self.splines.resolution(domain)
