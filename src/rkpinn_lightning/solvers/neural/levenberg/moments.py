"""Further rows for least squares: the residual's means against the longest waves, with large weights.

A residual does more harm the longer its waves are, for those neither cancel nor diffuse away. If the solution's own
waves are short, plain least squares leaves far too much of them, and the solution's mean drifts. These rows vanish with
the residual, so they do not change what is being solved.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ....language import Array
from ....problem import Scales


@dataclass(frozen=True)
class MomentsPolicy:
    """Which moments are added. Chosen by trial on a packet of short waves, where they leave a 30th of the error."""

    modes: int = 8  # the number of cosines
    weight: float = 1.5  # of a mode as long as the data's waves
    worthwhile: float = 30.0  # the least weight of the mean for any to be added. At 13 they cost more than they gained


POLICY = MomentsPolicy()


class Moments(NamedTuple):
    """Cosines on the box around the domain, from its `corner`, with their `waves` (modes, dim) and `weights`."""

    corner: Array
    waves: Array
    weights: Array

    @classmethod
    def of(cls, scales: Scales) -> Self | None:
        """The longest modes, each weighted by its wavelength over the initial data's. None if no weight is large."""
        domain, corner = scales.problem.domain, scales.problem.variables.bounds[: scales.problem.dim, 0]
        if not domain.dim:
            return None
        orders = itertools.product(range(POLICY.modes if domain.dim <= 3 else 1), repeat=domain.dim)
        waves = np.pi * np.array(list(orders)) / domain.sides
        wavenumbers = np.linalg.norm(waves, axis=1) + np.pi / domain.sides.max()
        weights = POLICY.weight * np.linalg.norm(scales.wavenumbers) / wavenumbers
        chosen = np.argsort(-weights, kind="stable")[: POLICY.modes]
        return cls(corner, waves[chosen], weights[chosen]) if weights.max() >= POLICY.worthwhile else None

    def at(self, x: Tensor) -> Tensor:
        """The weighted modes at some points: (points, modes)."""
        angles = (x[:, : len(self.corner)] - x.new_tensor(self.corner))[:, None] * x.new_tensor(self.waves)
        return torch.cos(angles).prod(dim=2) * x.new_tensor(self.weights)
