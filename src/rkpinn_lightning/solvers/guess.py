"""Starting a network from a steady problem's guess, which decides which of several solutions is found."""

import numpy as np
import torch
from torch import Tensor

from ..problem import VALUE, Scales
from ..problem.evaluation import evaluate_on
from ..problem.families import spread_over
from ..spaces.trial import Query, Trial

_POINTS, _ITERATIONS = 256, 60  # of L-BFGS. A rough fit is enough to pick a branch


@torch.inference_mode(False)
@torch.enable_grad()
def fit_guess(trial: Trial, scales: Scales) -> None:
    """Fit the weights to the guess, for the fields that have one."""
    problem, weights = scales.problem, [weight for weight in trial.parameters() if weight.requires_grad]
    if not (problem.steady and weights and any(expr.uses("coordinate") for expr in problem.guess.values())):
        return
    x, fields = spread_over(problem.variables, problem.domain.interior(_POINTS, [7]).x), list(problem.guess)
    values = np.stack([evaluate_on(expr, x).numpy() for expr in problem.guess.values()], axis=-1)
    points, wanted = (torch.tensor(a, dtype=torch.float64, device=weights[0].device) for a in (x, values))
    query, sizes = Query(points, points.new_zeros(1, 1), frozenset([VALUE])), points.new_tensor(scales.amplitudes)
    optimizer = torch.optim.LBFGS(weights, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def misfit() -> Tensor:
        optimizer.zero_grad()
        loss = ((trial([query])[0][VALUE][..., fields] - wanted).nan_to_num(0, 0, 0) / sizes[fields]).square().mean()
        loss.backward()
        return loss  # type: ignore[no-any-return]

    optimizer.step(misfit)
    optimizer.zero_grad()
