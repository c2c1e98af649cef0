"""How the variables become a network's inputs, and its outputs become fields."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..problem import Array, Derivative, Variables
from ..problem.algebra import TIME_AXIS
from ..spaces.trial import Query
from .jets import EVERY_AXIS, Index, Plan


@dataclass(frozen=True, eq=False)
class Scaling:
    """An affine map of each variable and of each field.

    The inputs are the variables less `center`, times `stretch`. A periodic coordinate is an angle instead, and enters
    as its cosine, with its sine after the columns of x, so periodicity is exact. Derivatives are taken with respect to
    the variables in `units`, which keeps them of order one.
    """

    variables: Variables
    center: Array
    stretch: Array
    units: Array
    offsets: Array
    amplitudes: Array

    @classmethod
    def of(cls, variables: Variables, offsets: Array, amplitudes: Array, reach: float | None) -> Scaling:
        """Map each coordinate to [-reach, reach] and each other variable to [-1, 1]. With no `reach`, leave them be."""
        low, high = variables.bounds.T
        spans, in_space = high - low, np.arange(len(low)) < variables.dim
        center, stretch, units = np.zeros_like(spans), np.ones_like(spans), np.ones_like(spans)
        if reach is not None:
            center, stretch = low + spans / 2, np.where(in_space, 2 * reach, 2) / spans
            units = np.where(in_space, spans[in_space].min(initial=np.inf), spans)
        stretch[list(variables.periodic)] = 2 * np.pi / spans[list(variables.periodic)]
        return cls(variables, center, stretch, units, offsets, amplitudes)

    def positions(self, query: Query) -> Tensor:
        """The query's table of points and times, centred and in `units`: (points * times, variables)."""
        x, t = query.x, query.t
        table = torch.cat([x[:, None].expand(-1, t.shape[1], -1), t[..., None].expand(x.shape[0], -1, -1)], dim=2)
        return (table.flatten(0, 1)[:, : len(self.center)] - x.new_tensor(self.center)) / x.new_tensor(self.units)

    def inputs(self, positions: Tensor) -> Tensor:
        """The network's inputs: (points, inputs)."""
        y, periodic = positions * positions.new_tensor(self.stretch * self.units), list(self.variables.periodic)
        if not periodic:
            return y
        angles, columns = y[:, periodic], len(self.variables.columns)
        y = y.index_copy(1, torch.tensor(periodic, device=y.device), angles.cos())
        return torch.cat([y[:, :columns], angles.sin(), y[:, columns:]], dim=1)

    def input_jet(self, positions: Tensor, plan: Plan) -> list[Tensor | None]:
        """The jet of the network's inputs."""
        rates, variables, periodic = self.stretch * self.units, self.variables, self.variables.periodic

        def along(axis: int, order: int) -> Tensor:
            channel = positions.new_zeros(variables.inputs, len(positions) if axis in periodic else 1)
            if axis in periodic:
                phase = positions[:, axis] * rates[axis] + order * math.pi / 2
                channel[axis] = rates[axis] ** order * phase.cos()
                channel[len(variables.columns) + periodic.index(axis)] = rates[axis] ** order * phase.sin()
            elif order == 1:
                channel[axis] = rates[axis]
            return channel

        def channel(index: Index) -> Tensor | None:
            axes = range(variables.dim) if index[0] == EVERY_AXIS else index[:1]
            if len(set(index)) > 1 or (len(index) > 1 and not set(axes) & set(periodic)):
                return None
            parts = torch.broadcast_tensors(*(along(axis, len(index)) for axis in axes))
            return torch.stack(parts) if index[0] == EVERY_AXIS else parts[0]

        jet = [self.inputs(positions).T.contiguous(), *map(channel, plan.indices[1:])]
        if plan.gradient:
            jet.append(torch.stack([along(axis, 2) for axis in periodic]).sum(0) if periodic else None)
        return jet

    def unscale(self, outputs: Tensor, derivative: Derivative) -> Tensor:
        """A derivative of the network's outputs (..., states) as that of the fields, in float64."""
        outputs = outputs.double()
        axes = [0, 0] if derivative.laplacian else [*derivative.axes, *[TIME_AXIS] * derivative.time]
        scaled = outputs * outputs.new_tensor(self.amplitudes / self.units[axes].prod())
        return scaled + outputs.new_tensor(self.offsets) if derivative == Derivative() else scaled
