"""The snapshots of a family so far, in a reduced basis of a few shapes, and the polynomial through them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...language import Array
from ...schemes import TimeGrid
from ...spaces import Basis, Expansion
from ...work import spend
from .regression import Prior, regress

_LISTS = ("amounts", "shares", "spreads", "prediction_errors")
_SMALLEST = 0.1  # the quantile of the members' spreads against which any smaller member's error is measured


@dataclass
class Samples:
    """Snapshots, each a sum of orthonormal `shapes` (coefficients relative to the amplitudes) times its `amounts`.

    Attributes:
        shares: Where each snapshot lies, in shares of the parameters' ranges.
        spreads: The standard deviation of each judged field, in each snapshot.
        prediction_errors: Each snapshot's distance from the fit that was made before it. The first round has none.
        prior: The prior that the last fit learnt.
    """

    shapes: list[Tensor] = field(default_factory=list)
    amounts: list[Tensor] = field(default_factory=list)
    shares: list[Tensor] = field(default_factory=list)
    spreads: list[Tensor] = field(default_factory=list)
    prediction_errors: list[Tensor] = field(default_factory=list)
    prior: Prior | None = None

    def __len__(self) -> int:
        return len(self.shares)

    def add(self, shares: Array, scaled: Tensor, spread: Tensor, negligible: float) -> None:
        """Take a snapshot. It adds a shape unless the present ones leave a root mean square that is `negligible`."""
        spend(calls=30 + 8 * len(self.shapes), numbers=(3 * len(self.shapes) + 4) * scaled.numel())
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

    def relative(self, errors: Tensor, spreads: Tensor) -> Tensor:
        """Errors (members, fields) over each member's spread, for its worst field. Vanishing spreads get a floor."""
        return (errors / torch.maximum(spreads, torch.stack(self.spreads).quantile(_SMALLEST, dim=0))).amax(dim=-1)

    def errors(self, count: int) -> Array:
        """The last few prediction errors, each relative to its snapshot's spread."""
        return self.relative(torch.stack(self.prediction_errors[-count:]), torch.stack(self.spreads[-count:])).numpy()

    def fit(self, basis: Basis, grid: TimeGrid, amplitudes: Array) -> dict[str, Any]:
        """The state of a `FamilyExpansion` that fits all the snapshots, each relative to its own size."""
        count, spreads = len(self.shapes), torch.stack(self.spreads)
        spend(calls=100 + 3 * len(self), numbers=8 * count * self.shapes[0].numel())
        coefficients = torch.stack(self.shapes, dim=2).mul_(torch.tensor(amplitudes))
        amounts = torch.stack([pad(row, (0, count - len(row))) for row in self.amounts])
        weights = self.relative(spreads.median(dim=0).values.expand_as(spreads), spreads)
        degrees, mixture, self.prior = regress(2 * torch.stack(self.shares) - 1, amounts, weights, self.prior)
        polynomial = {"degrees": torch.tensor(degrees), "mixture": mixture}
        return Expansion(basis, grid, coefficients.flatten(2)).get_extra_state() | polynomial

    def state(self, published: int) -> dict[str, Any]:
        """The samples as plain data, less the first shapes, which the trial function has `published`."""
        state: dict[str, Any] = {name: list(getattr(self, name)) for name in _LISTS}
        state |= {"shapes": self.shapes[published:], "prior": None}
        if prior := self.prior:
            state["prior"] = [torch.tensor(list(prior.variances)), list(prior.variances.values()), prior.noise]
        return state

    @classmethod
    def restore(cls, state: Mapping[str, Any], published: Tensor) -> Self:
        """The samples that a saved `state` describes. `published` is (time nodes, basis functions, shapes, states)."""
        lists: dict[str, Any] = {name: list(state[name]) for name in ("shapes", *_LISTS)}
        samples = cls(**lists)
        samples.shapes[:0] = [shape.contiguous() for shape in published.unbind(2)]
        if state["prior"]:
            degrees, variances, noise = state["prior"]
            samples.prior = Prior(dict(zip(map(tuple, np.asarray(degrees).tolist()), variances, strict=True)), noise)
        return samples
