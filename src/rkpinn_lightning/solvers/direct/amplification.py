"""How strongly a problem amplifies errors: by the adjoint of a march, for a random average of the solution.

Two levels that make the same small error agree, however large it grows. So later marches are held to less wherever an
error would grow, and round-off, which no refinement lowers, sets a floor under the estimate.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...language import GOLDEN, Array
from ...problem import Scales
from ...spaces import Reconstruction
from ..posedness import frozen
from .derivative import MarchDerivative
from .march import March, at_rest
from .stepping import EPSILON, Amplification


@dataclass(frozen=True)
class AmplificationPolicy:
    """When growth counts. The values were set on seeds below 200 of benchmarks/hard_problems.py."""

    harmless: float = 30  # errors that grow by less are left to the change between levels
    times: int = 64  # the most steps in which the rate of growth is looked at
    points: int = 32  # and the places
    samples: int = 2048  # of the solution, in the average, which is its mean plus noise
    noise: float = 0.1  # that shows about this share of any error's root mean square
    linear: float = 1e-2  # an amplified error above this may have led to another solution altogether, and counts as 1
    calm: float = 3  # amplitudes, within which a solution shows no sign of blowing up
    suspect: float = 1e-10  # of round-off, 1e4 times its usual effect: a coarse march's errors would then reach 1


POLICY = AmplificationPolicy()


def growth_rates(solution: Reconstruction, scales: Scales, times: Array) -> tuple[np.ndarray, Array]:
    """The rate at which a disturbance may grow at each time: under the mean coefficients, and at the worst place.

    The first is complex. The second is far too high where the place is narrow, so it shows only that growth may occur.
    """
    domain, shorter = solution.problem.domain, np.geomspace(1, 100, 7 if solution.problem.dim else 0)
    symbol = frozen(solution, scales, points := solution.problem.features.points((), POLICY.points, [17]), times)
    longest, means = 1j * np.pi / domain.sides, np.average(symbol.slopes, axis=0, weights=points.weights)
    mean = np.max([symbol.growth(means, factor * longest) for factor in (1e-3, *shorter)], axis=0)
    return mean, np.maximum(mean, symbol.growth(symbol.slopes, 1e-3 * longest).max(axis=0)).real


def amplification(march: March, sizes: Tensor, tolerance: float, steps: int | None = None) -> Amplification:
    """What becomes of errors in the first `steps` of a march, relative to the `sizes` of its states."""
    knots, problem = np.array(march.knots[: None if steps is None else steps + 1]), march.problem
    if problem.steady or len(knots) < 2 or march.plan.regularisation.speed:  # a shock only gathers errors
        return Amplification()
    ends = np.union1d(knots[:: math.ceil(len(knots) / POLICY.times)], knots[-1])
    within, expansion = ends[:-1] + GOLDEN * np.diff(ends), march.expansion
    possible = growth_rates(Reconstruction(problem, expansion, expansion.grid), march.scales, within)
    mean, worst = (np.abs(each) * (each.real @ np.diff(ends) > math.log(POLICY.harmless)) for each in possible)
    if not worst.any():
        return Amplification()

    points, random = problem.features.points((), POLICY.samples, [19]), np.random.default_rng(0)
    times = np.minimum(knots[0] + 2 * points.spare * np.ptp(knots), knots[-1])  # of which half are at the end
    sizes = torch.nn.functional.pad(sizes, (0, len(problem.states) - len(sizes)), value=math.inf)
    noise = random.normal(0, POLICY.noise / math.sqrt(POLICY.samples), (POLICY.samples, len(sizes)))
    weights = (1 / POLICY.samples + noise) / sizes.numpy()
    adjoints = [each.abs().sum(dim=0) for each in MarchDerivative(march, points.x, times).adjoint(weights)]
    norms = torch.stack([*adjoints[::-1], torch.zeros_like(sizes)]).nan_to_num(0, 1e300)
    peaks = torch.stack([piece[:, -1].abs().amax(dim=0) for piece in march.pieces[: len(knots)]])
    amplitudes = torch.tensor(march.scales.amplitudes)
    factors = (norms * sizes.where(sizes.isfinite(), amplitudes)).clamp(min=1)
    round_off = EPSILON / POLICY.noise * (norms * peaks).sum(dim=1)
    so_far = (peaks.maximum(amplitudes) / sizes).amax(dim=1).cummax(dim=0).values
    spoilt = round_off.cummax(dim=0).values / factors.amax(dim=1) > tolerance * so_far.clamp(max=1)
    since = float(knots[int(spoilt.int().argmax())]) if spoilt.any() else None
    logarithms, rates = factors.log().T * (factors.max() > POLICY.harmless), np.interp(knots, within, mean)
    error = max(total := float(round_off.norm()), float(total > POLICY.linear))
    return Amplification(knots.tolist(), logarithms.tolist(), rates.tolist(), error, since)


def before_breakdown(march: March, tolerance: float) -> Amplification | None:
    """What became of errors while a march that broke down was of its usual size, if they could have caused that."""
    scales, ends = march.scales, torch.stack([piece[:, -1] for piece in march.pieces])
    calm = (ends - at_rest(scales, march.plan.basis)[:, 0]).abs().numpy() <= POLICY.calm * scales.amplitudes
    growth = amplification(march, march.plan.sizes, tolerance, int(calm[1:].all(axis=(1, 2)).cumprod().sum()))
    unheeded = np.max(growth.logarithms) > np.max(march.plan.amplification.logarithms) + math.log(POLICY.harmless)
    return growth if unheeded or growth.round_off > POLICY.suspect else None
