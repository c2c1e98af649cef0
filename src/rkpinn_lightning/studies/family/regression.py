"""A sparse polynomial through samples, by sparse Bayesian learning (Tipping; Wipf and Rao for many outputs).

Each term has a prior variance, which is learnt from the samples. So there may be more terms than samples, and those
that the samples do not call for fade away. New terms are tried above the largest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...spaces.family import chebyshev
from ...work import spend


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
