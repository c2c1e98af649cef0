"""How the variables become a network's inputs, and its outputs become fields."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..language import Array, Derivative, Variables
from ..spaces import Query, Warp, on_their_scales
from .measured import Measurements


@dataclass(frozen=True, eq=False)
class Scaling:
    """An affine map of each variable and of each field.

    The inputs are the variables less `center`, times `stretch`. A periodic coordinate is an angle instead, and enters
    as its cosine, with its sine after the columns of x, so periodicity is exact. Derivatives are taken with respect to
    the variables in `units`, which keeps them of order one. With a `warp`, the last variable is the warped time.
    """

    variables: Variables
    center: Array
    stretch: Array
    units: Array
    offsets: Array
    amplitudes: Array
    warp: Warp | None = None

    @classmethod
    def of(cls, variables: Variables, offsets: Array, amplitudes: Array, reach: float | None) -> Self:
        """Map each coordinate to [-reach, reach] and each other variable to [-1, 1]. With no `reach`, leave them be."""
        low, high = variables.bounds.T
        spans, in_space = high - low, np.arange(len(low)) < variables.dim
        center, stretch, units = np.zeros_like(spans), np.ones_like(spans), np.ones_like(spans)
        if reach is not None:
            center, stretch = low + spans / 2, np.where(in_space, 2 * reach, 2) / spans
            units = np.where(in_space, spans[in_space].min(initial=np.inf), spans)
        stretch[list(variables.periodic)] = 2 * np.pi / spans[list(variables.periodic)]
        return cls(variables, center, stretch, units, offsets, amplitudes)

    @property
    def arrays(self) -> Measurements:
        """The coefficients of the affine maps, by name."""
        return {name: getattr(self, name) for name in ("center", "stretch", "units", "offsets", "amplitudes")}

    def with_arrays(self, arrays: Measurements) -> Self:
        """A copy with other coefficients of the same shapes."""
        return replace(self, **{name: arrays[name].reshape(own.shape) for name, own in self.arrays.items()})  # type: ignore[arg-type]

    def is_compatible(self, other: Self) -> bool:
        """Whether a network that was trained under another scaling has the same inputs and outputs as under this."""
        mine, theirs = ((v.columns, v.periodic, v.logarithmic, v.backwards) for v in (self.variables, other.variables))
        own, others = (each.stretch[list(each.variables.periodic)] for each in (self, other))
        return mine == theirs and len(self.offsets) == len(other.offsets) and np.array_equal(own, others)

    def warped(self, t: float) -> float:
        """A time after any warp."""
        return t if self.warp is None else self.warp.at(t)

    def during(self, start: float, end: float) -> Self:
        """A copy that maps the times from `start` to `end` to [-1, 1]."""
        start, end = self.warped(start), self.warped(end)
        time = {"center": (start + end) / 2, "stretch": 2 / (end - start), "units": end - start}
        return replace(self, **{name: np.append(getattr(self, name)[:-1], value) for name, value in time.items()})  # type: ignore[arg-type]

    def positions(self, query: Query) -> Tensor:
        """The query's table of points and times, centred and in `units`: (points * times, variables)."""
        x, t = on_their_scales(self.variables, query.x), query.t if self.warp is None else self.warp(query.t)
        table = torch.cat([x[:, None].expand(-1, t.shape[1], -1), t[..., None].expand(x.shape[0], -1, -1)], dim=2)
        return (table.flatten(0, 1)[:, : len(self.center)] - x.new_tensor(self.center)) / x.new_tensor(self.units)

    def inputs(self, positions: Any) -> Any:
        """The network's inputs (points, inputs), as a tensor or a jet, whichever the positions are."""
        y, periodic = positions * positions.new_tensor(self.stretch * self.units), self.variables.periodic
        if not periodic:
            return y
        own, columns = y.split(1, dim=1), len(self.variables.columns)
        first = [each.cos() if axis in periodic else each for axis, each in enumerate(own[:columns])]
        return torch.cat([*first, *(own[axis].sin() for axis in periodic), *own[columns:]], dim=1)

    def unit(self, derivative: Derivative) -> Array:
        """The factor from a derivative of each output to the same derivative of its field."""
        axes = list(derivative.summands(self.variables.dim)[0])  # all coordinates have the same unit
        return np.asarray(self.amplitudes / self.units[axes].prod())

    def unscale(self, outputs: Tensor, derivative: Derivative) -> Tensor:
        """A derivative of the network's outputs (..., states) as that of the fields, in float64."""
        outputs = outputs.double()
        scaled = outputs * outputs.new_tensor(self.unit(derivative))
        return scaled + outputs.new_tensor(self.offsets) if derivative == Derivative() else scaled
