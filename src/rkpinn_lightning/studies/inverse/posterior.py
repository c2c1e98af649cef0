"""The likeliest unknown functions and their uncertainty, with the regularisation chosen from the data.

About the present values the measurements are linear in the unknowns, so everything is Gaussian. Each function's size
and correlation lengths, and each field's noise, are those that make the measurements likeliest (MacKay's evidence).
The kinds of smoothness are averaged, each by its evidence.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ...language import Array
from ...problem import Scales
from ...solvers.unknowns import SMOOTHNESSES, correlation_root
from ...work import check_work, spend
from .inference import Inference


@dataclass(frozen=True)
class PriorPolicy:
    """The priors of the regularisation. They are wide, and decide only where the data cannot.

    A pair is a median and the standard deviation of its logarithm. Sizes are in an unknown's natural unit.
    """

    size: tuple[float, float] = (0.3, 2.0)  # of a function's variation. Its reach is taken if that is less
    length: tuple[float, float] = (0.5, 1.0)  # of its correlation, as a share of an argument's range,
    longest: float = 20.0  # up to this
    level: float = 3.0  # the deviation of a function's mean
    constant: float = 10.0  # the deviation of a constant
    least_noise: float = 1e-5  # of the spread, or round-off would spoil the evidence
    first_lengths: tuple[float, ...] = (0.1, 0.5)  # from which the search for the most evidence starts
    iterations: int = 40  # of L-BFGS-B in that search


POLICY = PriorPolicy()

Choices = list[list[float]]
"""For each smoothness the logarithms of: each function's size and lengths, and each measured field's noise."""


class Gaussian(NamedTuple):
    """A `mean` of the unknowns, and a matrix whose product with its transpose is their covariance.

    `roughness` is the lead of a function with no derivative, in its share of the evidence.
    """

    mean: Array
    root: Array
    roughness: float = 0.0


class Posterior:
    """The posterior of the unknowns, given the `misfit` (rows, fields) and its `jacobian` (measurements, unknowns).

    `reaches` has, for each function, the even change of its spline that would move the measurements by their spread.
    Unlike the function's own size, that does not depend on where its zero is.
    """

    def __init__(self, inference: Inference, scales: Scales, values: Array, misfit: Array, jacobian: Array) -> None:
        self.problem, self.inference, self.values = scales.problem, inference, values
        constants, cells = len(self.problem.unknowns), misfit[inference.data.measured]
        self._units, self._origin = scales.units[constants:], np.pad(values[:constants], (0, len(values) - constants))
        responses = [inference.relative(jacobian[:, place].sum(axis=1)) for place in self.problem.places[constants:]]
        self.reaches = 1 / np.maximum(responses, 1e-100)
        self._vague = torch.tensor(POLICY.constant * inference.sizes(values[:constants])).diag()
        stated = np.isfinite(inference.stated)
        self._usual = np.where(stated, inference.stated, inference.spread)
        fields, self._group = np.unique(inference.field, return_inverse=True)
        rows = np.column_stack([jacobian, jacobian @ (values - self._origin) - cells]) / self._usual[:, None]
        own = [self._group == k for k in range(len(fields))]
        self._grams = torch.tensor(np.array([rows[each].T @ rows[each] for each in own]))
        self._counts = torch.tensor([float(each.sum()) for each in own], dtype=torch.float64)
        self._misfits = np.array([np.sqrt(np.square(cells / self._usual)[each].mean()) for each in own])
        self._least = np.array([1.0 if stated[each].all() else POLICY.least_noise for each in own])
        sizes = np.minimum(POLICY.size[0] * self._units, self.reaches)
        arguments = [len(function.arguments) for function in self.problem.functions.values()]
        self._is_size = np.concatenate([np.arange(1 + count) == 0 for count in arguments])
        priors = np.full((len(self._is_size), 2), [math.log(POLICY.length[0]), POLICY.length[1]])
        priors[self._is_size] = [(math.log(size), POLICY.size[1]) for size in sizes]
        self._medians, self._widths = torch.tensor(priors).T

    def _root(self, choice: Tensor, smoothness: float) -> Tensor:
        """A square root of the prior covariance of all the unknowns."""
        blocks, rest = [self._vague], choice.exp()
        for function, unit in zip(self.problem.functions.values(), self._units, strict=True):
            (size, *lengths), rest = rest[: 1 + len(function.arguments)], rest[1 + len(function.arguments) :]
            root = size * correlation_root(self.problem, function, lengths, smoothness)
            blocks.append(torch.cat([root, (size + POLICY.level * unit).expand(len(root), 1)], dim=1))
        return torch.block_diag(*blocks)  # type: ignore[no-untyped-call, no-any-return]

    def _solved(self, root: Tensor, log_noises: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a prior's root: the Cholesky factor of the precision, the whitened data, and minus the log evidence."""
        gram = torch.einsum("g,gij->ij", (-2 * log_noises).exp(), self._grams)
        precision = root.T @ gram[:-1, :-1] @ root
        least = 1 + 1e-14 * precision.diagonal().sum()  # its round-off must not outweigh the prior
        factor = torch.linalg.cholesky(precision + least * torch.eye(root.shape[1]))
        data = torch.linalg.solve_triangular(factor, (root.T @ gram[:-1, -1])[:, None], upper=False)[:, 0]
        cost = (gram[-1, -1] - data @ data) / 2 + factor.diagonal().log().sum() + self._counts @ log_noises
        return factor, data, cost

    def _surprise(self, choice: Tensor) -> Tensor:
        return ((choice[: len(self._medians)] - self._medians) / self._widths).square().sum() / 2

    def _cost(self, choice: Tensor, smoothness: float) -> Tensor:
        return self._solved(self._root(choice, smoothness), choice[len(self._medians) :])[2] + self._surprise(choice)

    def _cost_and_gradient(self, point: Array, smoothness: float) -> tuple[float, Array]:
        """By Fisher's identity the gradient is that of the expected misfit, with the whitened posterior held fixed.

        That takes half as long as differentiating the Cholesky factor.
        """
        check_work()
        spend(calls=400, products=8 * len(self._grams) * self._grams.shape[1] ** 3)
        choice = torch.tensor(point, requires_grad=True)
        root, log_noises = self._root(choice, smoothness), choice[len(self._medians) :]
        surprise = self._surprise(choice)
        with torch.no_grad():
            factor, data, cost = self._solved(root, log_noises)
            whitened = torch.linalg.solve_triangular(factor.T, data[:, None], upper=True)[:, 0]
            half_slopes = self._grams[:, :-1, :-1] @ torch.cholesky_solve(root.T, factor).T
        mean = torch.cat([root @ whitened, -data.new_ones(1)])
        scatter = (half_slopes * (2 * root - root.detach())).sum(dim=(1, 2))  # it is quadratic in the root
        expected = (-2 * log_noises).exp() @ (self._grams @ mean @ mean + scatter) / 2 + self._counts @ log_noises
        return (cost + surprise).item(), torch.autograd.grad(expected + surprise, choice)[0].numpy()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def choose(self, starts: Choices | None, floor: float = 0.0) -> Choices:
        """The choices with the most evidence. The noise is at least a `floor` times the present misfit.

        That keeps a step from afar from fitting what is only the error of linearising.
        """
        least = np.log(np.maximum(self._least, floor * self._misfits))
        medians, noises = self._medians.numpy(), np.maximum(least, np.log(self._misfits / 2 + POLICY.least_noise))
        cells = [cells for each in self.problem.functions.values() for cells in (1, *each.spline.cells)]
        low = np.append(np.where(self._is_size, medians - 30, -np.log(cells)), least)
        high = np.append(np.where(self._is_size, medians + 30, math.log(POLICY.longest)), noises + 10)
        afresh = [
            np.append(np.where(self._is_size, medians + shift, math.log(length)), noises)
            for length in POLICY.first_lengths
            for shift in (-6, -3, 0, 3, 6, 10)
        ]
        found, bounds = list[list[float]](), np.column_stack([low, high])
        for k, smoothness in enumerate(SMOOTHNESSES):
            near = [*found[-1:], *(starts[k : k + 1] if starts else ())]
            points = np.clip(near if found else near + afresh, low, high)
            start = min(points, key=lambda point: float(self._cost(torch.tensor(point), smoothness)))
            options = {"maxiter": POLICY.iterations, "gtol": 1e-2, "ftol": 1e-12}
            best = minimize(
                self._cost_and_gradient, start, (smoothness,), "L-BFGS-B", True, bounds=bounds, options=options
            )
            found.append(best.x.tolist())
        return found

    def noise(self, choices: Choices) -> Array:
        """The standard deviation of each measurement."""
        return np.asarray(self._usual * np.exp(np.mean(choices, axis=0)[len(self._medians) :])[self._group])

    def _given_prior(self, root: Tensor, choice: Tensor) -> tuple[Gaussian, Tensor]:
        """The posterior under the prior with some root and with a choice's noise, and minus the log evidence."""
        factor, data, cost = self._solved(root, choice[len(self._medians) :])
        spread = torch.linalg.solve_triangular(factor, root.T, upper=False).T
        return Gaussian(self._origin + (spread @ data).numpy(), spread.numpy()), cost

    def gaussian(self, choices: Choices) -> Gaussian:
        """The posterior, averaged over the kinds of smoothness."""
        parts, costs = [], []
        for choice, smoothness in zip(torch.tensor(choices, dtype=torch.float64), SMOOTHNESSES, strict=True):
            part, cost = self._given_prior(self._root(choice, smoothness), choice)
            parts.append(part)
            costs.append(cost + self._surprise(choice))
        weights = (-torch.stack(costs)).softmax(0).numpy()
        mean = weights @ np.array([part.mean for part in parts])
        spreads = (np.column_stack([part.root, part.mean - mean]) for part in parts)
        roots = [np.sqrt(weight) * spread for weight, spread in zip(weights, spreads, strict=True)]
        return Gaussian(mean, np.hstack(roots), max(0.0, float(weights[0] - weights[1:].max())))

    def within_bounds(self, gaussian: Gaussian) -> Array:
        """The mean, given that each constant which would pass a bound lies on it."""
        mean, count, held = gaussian.mean, len(self.problem.unknowns), dict[int, float]()
        for _ in range(count):
            inside = np.clip(mean[:count], *self.inference.bounds)
            held = {int(k): inside[k] for k in np.flatnonzero(inside != mean[:count])} | held
            gaps = list(held.values()) - gaussian.mean[list(held)]
            mean = gaussian.mean + gaussian.root @ np.linalg.lstsq(gaussian.root[list(held)], gaps)[0]
        return np.append(np.clip(mean[:count], *self.inference.bounds), mean[count:])

    def for_bumps(self, sizes: list[float], length: float, choices: Choices) -> Gaussian:
        """The posterior if each function were made of bumps of some size, as long as a share of its ranges."""
        pairs = zip(self.problem.functions.values(), sizes, strict=True)
        roots = [size * correlation_root(self.problem, f, [length] * len(f.arguments)) for f, size in pairs]
        root = torch.block_diag(self._vague, *roots)  # type: ignore[no-untyped-call]
        return self._given_prior(root, torch.tensor(np.mean(choices, axis=0)))[0]
