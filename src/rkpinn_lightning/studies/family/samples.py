"""The snapshots of a family so far, in a reduced basis of a few shapes, and a sparse polynomial through them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...language import Array
from ...schemes import TimeGrid
from ...spaces import Basis, Expansion
from ...spaces.expansion import chebyshev
from ...work import spend

_LISTS = ("amounts", "shares", "spreads", "prediction_errors")
_SMALLEST = 0.1  # the quantile of the members' spreads against which any smaller member's error is measured


@dataclass(frozen=True)
class RegressionPolicy:
    """Which terms are tried. Set on closed forms of a travelling front and of a damped wave, in 3 and 4 parameters."""

    terms_per_sample: int = 3  # the most candidates. Twice as many gained nothing
    growth: float = 1.6  # of the number of candidates, in each iteration
    final_iterations: int = 3  # once there are enough candidates
    # The variance of a new term over that of the term one degree below, and two below. Symmetry may void the first.
    new_variances: tuple[float, ...] = (0.1, 0.01)
    least_share: float = 0.03  # of such a variance, which a term keeps even if the samples have not yet shown it
    least_noise: float = 1e-26  # of the largest variance: round-off
    faded: float = 1e-4  # of the noise: terms that add up to less are dropped from the answer


POLICY = RegressionPolicy()


@dataclass
class Prior:
    """The `variances` of the terms by their degrees, and that of the `noise`, for the sum over the outputs."""

    variances: dict[tuple[int, ...], float]
    noise: float

    def grown(self, count: int) -> Self:
        """A prior with further terms of higher degree, which keeps the `count` that have the largest variances."""
        variances = dict(self.variances)
        spend(calls=sum(map(len, variances)) * len(POLICY.new_variances) / 3)
        for degrees, variance in self.variances.items():
            for axis, degree in enumerate(degrees):
                for step, share in enumerate(POLICY.new_variances, start=1):
                    above = (*degrees[:axis], degree + step, *degrees[axis + 1 :])
                    least = share * variance * (POLICY.least_share if above in self.variances else 1)
                    variances[above] = max(variances.get(above, 0.0), least)
        kept = sorted(variances, key=variances.__getitem__, reverse=True)[:count]
        return replace(self, variances={degrees: variances[degrees] for degrees in kept})


def _posterior(design: Tensor, values: Tensor, prior: Prior) -> tuple[Tensor, Prior]:
    """The likeliest coefficients (terms, outputs), and MacKay's update of the prior."""
    roots, count = design.new_tensor(list(prior.variances.values())).sqrt(), len(design)
    rows = len(roots) + count
    spend(calls=100, numbers=30 * rows * count, products=rows * count * (4 * count + values.shape[1]))
    # The covariance of the samples is RᵀR. Forming it would lose half the digits.
    q, r = torch.linalg.qr(torch.cat([(design * roots).T, prior.noise**0.5 * torch.eye(count, dtype=design.dtype)]))
    parts, shares = q @ torch.linalg.solve_triangular(r.T, values, upper=False), q.square().sum(dim=1).clamp(min=1e-300)
    variances = roots.square() * parts[:-count].square().sum(dim=1) / shares[:-count]
    noise = prior.noise * float(parts[-count:].square().sum() / shares[-count:].sum())
    least = POLICY.least_noise * float(variances.max()) + 1e-200
    learnt = dict(zip(prior.variances, variances.clamp(min=least).tolist(), strict=True))
    return roots[:, None] * parts[:-count], Prior(learnt, max(noise, least))


def regress(places: Tensor, values: Tensor, weights: Tensor, prior: Prior | None) -> tuple[np.ndarray, Tensor, Prior]:
    """Fit `values` (samples, outputs) at `places` (samples, parameters) in [-1, 1], each misfit times its weight.

    This is sparse Bayesian learning (Tipping; Wipf and Rao for many outputs). Each term of the polynomial has a prior
    variance, which is learnt from the samples. So there may be more terms than samples, and those that the samples do
    not call for fade away. New terms are tried above the largest.

    Gives the degrees (terms, parameters), their coefficients (terms, outputs), and the prior with which to start on
    more samples.
    """
    (count, parameters), mean = places.shape, values.mean(dim=0)
    centred, most, settled = values - mean, POLICY.terms_per_sample * count, 0
    variance = float(centred.square().sum()) / count + 1e-100
    constant = {(0,) * parameters: variance}  # which must not fade, or nothing would grow from it
    prior = prior or Prior(constant, variance / 10)
    while settled < POLICY.final_iterations:
        wanted = min(int(POLICY.growth * len(prior.variances)) + 2 * parameters, most)
        prior = Prior(prior.variances | constant, prior.noise).grown(wanted)
        # The weights are brought in gradually. All at once, they could make the large samples pass for noise.
        rows = (weights / weights.min())[:, None] ** (settled / (POLICY.final_iterations - 1))
        degrees = np.array(list(prior.variances))
        spend(calls=100, numbers=6 * count * degrees.size)
        design, weighted = rows * chebyshev(places, degrees), rows * centred
        coefficients, prior = _posterior(design, weighted, _posterior(design, weighted, prior)[1])
        if wanted == most:
            settled += 1
    sizes = (coefficients.square().sum(dim=1) * design.square().mean(dim=0)).sort()
    kept = sizes.indices[sizes.values.cumsum(0) > POLICY.faded * prior.noise].sort().values
    return np.vstack([0 * degrees[:1], degrees[kept.numpy()]]), torch.cat([mean[None], coefficients[kept]]), prior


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
