"""Fitting a network's first weights to a function: a steady problem's guess, or an earlier solution."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...language import VALUE
from ...language.evaluation import evaluate_on
from ...problem import Scales
from ...problem.sections.families import spread_over
from ...spaces import Query, Reconstruction, Trial
from ..warm_start import WarmStart
from .optimizers import SOAP


@dataclass(frozen=True)
class FirstFitPolicy:
    """How a network is fitted before training. The values for a warm start were chosen on the paper's heat problem."""

    guess_points: int = 256  # at which it is fitted to a guess. A rough fit is enough to pick a branch
    guess_iterations: int = 60  # of L-BFGS, for that fit
    near_enough: float = 1e-2  # of the amplitudes: a network that is so near to a warm start is not fitted to it
    points: int = 2**14  # at which a warm start is evaluated
    batch: int = 2**9  # the points in each step of the fit to a warm start
    steps: int = 600  # of SOAP, for that fit
    learning_rate: float = 1e-2  # at the first of those steps. It falls linearly to zero


POLICY = FirstFitPolicy()


@torch.inference_mode(False)
@torch.enable_grad()
def fit_guess(trial: Trial, scales: Scales) -> None:
    """Fit the weights to the guess, for the fields that have one. That decides which of several solutions is found."""
    problem, weights = scales.problem, [weight for weight in trial.parameters() if weight.requires_grad]
    if not (problem.steady and weights and any(expr.uses("coordinate") for expr in problem.guess.values())):
        return
    x, fields = spread_over(problem.variables, problem.domain.interior(POLICY.guess_points, [7]).x), list(problem.guess)
    values = np.stack([evaluate_on(expr, x).numpy() for expr in problem.guess.values()], axis=-1)
    points, wanted = (torch.tensor(a, dtype=torch.float64, device=weights[0].device) for a in (x, values))
    query, sizes = Query(points, points.new_zeros(1, 1), frozenset([VALUE])), points.new_tensor(scales.amplitudes)
    optimizer = torch.optim.LBFGS(weights, max_iter=POLICY.guess_iterations, line_search_fn="strong_wolfe")

    def misfit() -> Tensor:
        optimizer.zero_grad()
        loss = ((trial([query])[0][VALUE][..., fields] - wanted).nan_to_num(0, 0, 0) / sizes[fields]).square().mean()
        loss.backward()
        return loss  # type: ignore[no-any-return]

    optimizer.step(misfit)
    optimizer.zero_grad()


@torch.inference_mode(False)
@torch.enable_grad()
def fit_start(function: Reconstruction, scales: Scales, start: WarmStart) -> float | None:
    """Fit a network to a warm start, and give the relative misfit that remains. None if it needed no fit.

    The fit is at the time nodes, as far as the start reaches, since û takes nothing else of the network.
    """
    problem, trial, nodes = scales.problem, function.trial, function.grid.times
    points, nodes = problem.features.points((), POLICY.points, [8]), nodes[: max(1, (nodes <= start.end).sum())]
    at, times = spread_over(problem.variables, points.x), nodes[(points.spare * len(nodes)).astype(int)]
    arrays = at, times[:, None], start.values(at, times), scales.amplitudes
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
