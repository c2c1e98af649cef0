"""Fitting a network's first weights to a function: a steady problem's guess, or an earlier solution."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...language import VALUE, Array
from ...language.evaluation import evaluate_on
from ...problem import Scales
from ...problem.sections.families import spread_over
from ...spaces import Query, Reconstruction
from ..warm_start import WarmStart
from .optimizers import SOAP


@dataclass(frozen=True)
class FirstFitPolicy:
    """How a network is fitted before training. The values were chosen on the paper's heat problem."""

    near_enough: float = 1e-2  # of the amplitudes: a network that is so near already is not fitted to it
    points: int = 2**14  # at which the function is evaluated
    batch: int = 2**9  # the points in each step
    steps: int = 600  # of SOAP
    learning_rate: float = 1e-2  # at the first of those steps. It falls linearly to zero


POLICY = FirstFitPolicy()


def fit_guess(function: Reconstruction, scales: Scales) -> None:
    """Fit the weights to the guess, for the fields that have one. That decides which of several solutions is found."""
    problem, trainable = scales.problem, any(weight.requires_grad for weight in function.trial.parameters())
    if problem.steady and trainable and any(expr.uses("coordinate") for expr in problem.guess.values()):
        x = spread_over(problem.variables, problem.domain.interior(POLICY.points, [7]).x)
        values = np.full((len(x), len(problem.states)), np.nan)
        values[:, list(problem.guess)] = np.hstack([evaluate_on(expr, x).numpy() for expr in problem.guess.values()])
        _fit(function, x, np.zeros(len(x)), values, scales.amplitudes)


def fit_start(function: Reconstruction, scales: Scales, start: WarmStart) -> float | None:
    """Fit a network to a warm start, and give the relative misfit that remains. None if it needed no fit.

    The fit is at the time nodes, as far as the start reaches, since û takes nothing else of the network.
    """
    problem, nodes = scales.problem, function.grid.times
    points, nodes = problem.features.points((), POLICY.points, [8]), nodes[: max(1, (nodes <= start.end).sum())]
    at, times = spread_over(problem.variables, points.x), nodes[(points.spare * len(nodes)).astype(int)]
    return _fit(function, at, times, start.values(at, times), scales.amplitudes)


@torch.inference_mode(False)
@torch.enable_grad()
def _fit(function: Reconstruction, at: Array, times: Array, states: Array, amplitudes: Array) -> float | None:
    """Fit a network to some `states` (points, states), of which any that are NaN are left free."""
    trial, arrays = function.trial, (at, times[:, None], states, amplitudes)
    x, t, wanted, sizes = (torch.tensor(array, device=function.device) for array in arrays)

    def misfit(rows: slice) -> Tensor:
        values = trial([Query(x[rows], t[rows], frozenset([VALUE]))])[0][VALUE][:, 0]
        return ((values - wanted[rows]).nan_to_num(0, 0, 0) / sizes).square().mean()  # type: ignore[no-any-return]

    with _evaluating(trial):  # so that values alone need no compiled kernel
        if misfit(slice(None)).item() <= POLICY.near_enough**2:
            return None
        optimizer = SOAP(trial.parameters(), POLICY.learning_rate)
        for step in range(POLICY.steps):
            optimizer.param_groups[0]["lr"] = POLICY.learning_rate * (1 - step / POLICY.steps)
            first = step * POLICY.batch % POLICY.points
            misfit(slice(first, first + POLICY.batch)).backward()  # type: ignore[no-untyped-call]
            optimizer.step()
            optimizer.zero_grad()
        return math.sqrt(misfit(slice(None)).item())


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Hold a module in evaluation mode, and then put each of its parts back in the mode that it had."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    yield
    for part, training in modes.items():
        part.training = training
