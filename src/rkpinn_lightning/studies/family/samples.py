"""The passes of a family so far, as combinations of a few shapes, and the polynomial through them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...language.variables import Array
from ...schemes import TimeGrid
from ...spaces.basis import Basis
from ...spaces.expansion import Expansion
from .regression import Prior, regress

_LISTS = ("amounts", "shares", "spreads", "misses")
_SMALLEST = 0.1  # the quantile of the members' spreads against which any smaller member's error is measured


@dataclass
class Samples:
    """Snapshots, each a sum of orthonormal `shapes` (coefficients relative to the amplitudes) times its `amounts`.

    Attributes:
        shares: Where each lies in the parameters' ranges.
        spreads: That of each of its judged fields.
        misses: How far from each the fit was that had been made before it, for all but the first round.
        prior: That of the last fit.
    """

    shapes: list[Tensor] = field(default_factory=list)
    amounts: list[Tensor] = field(default_factory=list)
    shares: list[Tensor] = field(default_factory=list)
    spreads: list[Tensor] = field(default_factory=list)
    misses: list[Tensor] = field(default_factory=list)
    prior: Prior | None = None

    def __len__(self) -> int:
        return len(self.shares)

    def add(self, shares: Array, scaled: Tensor, spread: Tensor, negligible: float) -> None:
        """Take a snapshot. It adds a shape unless the present ones leave a root mean square that is `negligible`."""
        rest, amounts = scaled.clone(), torch.zeros(len(self.shapes) + 1, dtype=torch.float64)
        for k, shape in (*enumerate(self.shapes), *enumerate(self.shapes)):  # Gram and Schmidt, twice against round-off
            amounts[k] += (part := float(shape.view(-1) @ rest.view(-1)))
            rest.sub_(shape, alpha=part)
        amounts[-1] = rest.norm()
        if amounts[-1] > negligible * rest.numel() ** 0.5 or not self.shapes:
            self.shapes.append(rest / amounts[-1] if amounts[-1] else torch.full_like(rest, rest.numel() ** -0.5))
        self.amounts.append(amounts[: len(self.shapes)].clone())
        self.shares.append(torch.tensor(shares))
        self.spreads.append(spread)

    def relative(self, misses: Tensor, spreads: Tensor) -> Tensor:
        """Errors (members, fields) over each member's own spread, for its worst field. That may vanish at a point."""
        return (misses / torch.maximum(spreads, torch.stack(self.spreads).quantile(_SMALLEST, dim=0))).amax(dim=-1)

    def errors(self, count: int) -> Array:
        """The last few misses, each relative to its sample."""
        return self.relative(torch.stack(self.misses[-count:]), torch.stack(self.spreads[-count:])).numpy()

    def fit(self, basis: Basis, grid: TimeGrid, amplitudes: Array) -> dict[str, Any]:
        """The state of a `FamilyExpansion` that fits them all, each relative to its own size."""
        count, spreads = len(self.shapes), torch.stack(self.spreads)
        coefficients = torch.stack(self.shapes, dim=2).mul_(torch.tensor(amplitudes))
        amounts = torch.stack([pad(row, (0, count - len(row))) for row in self.amounts])
        weights = self.relative(spreads.median(dim=0).values.expand_as(spreads), spreads)
        degrees, mixture, self.prior = regress(2 * torch.stack(self.shares) - 1, amounts, weights, self.prior)
        polynomial = {"degrees": torch.tensor(degrees), "mixture": mixture}
        return Expansion(basis, grid, coefficients.flatten(2)).get_extra_state() | polynomial

    def state(self, published: int) -> dict[str, Any]:
        """These as plain data, less the first shapes, which the trial function has `published`."""
        prior = self.prior and [
            torch.tensor(list(self.prior.variances)),
            list(self.prior.variances.values()),
            self.prior.noise,
        ]
        return {name: list(getattr(self, name)) for name in _LISTS} | {
            "shapes": self.shapes[published:],
            "prior": prior,
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any], published: Tensor) -> Samples:
        """Those whose `state` this is. `published` is (time nodes, basis functions, shapes, states)."""
        lists: dict[str, Any] = {name: list(state[name]) for name in ("shapes", *_LISTS)}
        samples = cls(**lists)
        samples.shapes[:0] = [shape.contiguous() for shape in published.unbind(2)]
        if state["prior"]:
            degrees, variances, noise = state["prior"]
            samples.prior = Prior(dict(zip(map(tuple, np.asarray(degrees).tolist()), variances, strict=True)), noise)
        return samples
