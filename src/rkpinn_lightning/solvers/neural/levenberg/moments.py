"""Further rows for least squares: the residual's means against the longest waves, with large weights.

A residual does more harm the longer its waves are, for those neither cancel nor diffuse away. If the solution's own
waves are short, plain least squares leaves far too much of them, and the solution's mean drifts. These rows vanish with
the residual, so they do not change what is being solved.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....language.variables import Array
from ....problem import Scales

# By trial on a packet of short waves, where they leave a thirtieth of the error.
_MOST_MODES = 8
_WEIGHT = 1.5  # that of a mode as long as the data's waves
_WORTHWHILE = 30.0  # the weight of the mean. At 13 they cost more time than they gained


class Moments(NamedTuple):
    """Cosines on the box around the domain, from its `corner`, with their `waves` (modes, dim) and `weights`."""

    corner: Array
    waves: Array
    weights: Array

    @classmethod
    def of(cls, scales: Scales) -> Moments | None:
        """Each is weighted by how much longer it is than the waves of the initial data. None if none is by much."""
        domain, corner = scales.problem.domain, scales.problem.variables.bounds[: scales.problem.dim, 0]
        if not domain.dim:
            return None
        orders = itertools.product(range(_MOST_MODES if domain.dim <= 3 else 1), repeat=domain.dim)
        waves = np.pi * np.array(list(orders)) / domain.sides
        wavenumbers = np.linalg.norm(waves, axis=1) + np.pi / domain.sides.max()
        weights = _WEIGHT * np.linalg.norm(scales.wavenumbers) / wavenumbers
        chosen = np.argsort(-weights, kind="stable")[:_MOST_MODES]
        return cls(corner, waves[chosen], weights[chosen]) if weights.max() >= _WORTHWHILE else None

    def at(self, x: Tensor) -> Tensor:
        """The weighted modes at some points: (points, modes)."""
        angles = (x[:, : len(self.corner)] - x.new_tensor(self.corner))[:, None] * x.new_tensor(self.waves)
        return torch.cos(angles).prod(dim=2) * x.new_tensor(self.weights)
