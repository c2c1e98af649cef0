"""A solution as a plain torch module, which autograd, vmap and torch.export can all see through."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from ..errors import InputError, check_names
from ..language import SLACK, VALUE
from ..language.evaluation import evaluate_at
from ..networks import Neural, Windows
from ..spaces import GivenStart, Query, Reconstruction, Trial, on_their_scales


def _network_weights(solution: Reconstruction, names: Sequence[str]) -> list[Tensor]:
    """The network's tensors, which a trainable module shares. Finished time windows get gradients again."""
    parts = list(solution.trial.modules())
    if not any(isinstance(part, Neural) for part in parts):
        raise InputError("trainable: the direct solve has no weights to train. Solve with network='dgm'.")
    for name in solution.problem.functions.keys() & names:
        raise InputError(f"trainable: no gradient reaches the unknown function '{name}'. Ask for fields only.")
    for windows in (part for part in parts if isinstance(part, Windows)):
        for window in list(windows)[:-1]:
            window.requires_grad_()
    return [*solution.trial.parameters(), *solution.trial.buffers()]


class SolutionModule(nn.Module):
    """A copy of a solution, which gives the fields or unknown functions with some names.

    If it is `trainable`, it has the network's own weights, and only what holds them is copied.
    """

    def __init__(self, solution: Reconstruction, names: Sequence[str], trainable: bool = False) -> None:
        super().__init__()
        problem = solution.problem
        check_names(names, problem.quantities, "field")
        shared = _network_weights(solution, names) if trainable else []
        self.trial = copy.deepcopy(solution.trial, {id(weight): weight for weight in shared})
        self.grid, self.start = solution.grid, GivenStart(problem)
        if not trainable:
            self.requires_grad_(False)
        self.variables, self.outputs = problem.variables, [problem.quantities[name] for name in names]
        for part in self.trial.modules():
            if isinstance(part, Trial):
                part.traceable = True

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, even within a module that is trained."""
        return super().train(False)

    def forward(self, x: Tensor | None = None, t: Tensor | None = None, **parameters: Tensor | float) -> Tensor:
        """The values (points, names) at `x` (points, dim), `t` (points,) and any parameters (points,)."""
        variables = self.variables
        if not variables.dim and (t := x if t is None else t) is not None:
            x = t.new_zeros(t.shape[0], 0)
        if x is None or (t is None and variables.time):
            raise InputError("give the points x and the times t, as far as the problem has them.")
        if x.shape[1:] != (variables.dim,):
            raise InputError(f"x must have the shape (points, {variables.dim}), not {tuple(x.shape)}.")
        if parameters.keys() != variables.parameters.keys():
            variables.check_parameters({name: variables.parameters.get(name, [0])[0] for name in parameters})

        def column(value: Tensor | float) -> Tensor:
            return torch.as_tensor(value, dtype=torch.float64, device=x.device).reshape(-1, 1).expand(x.shape[0], 1)

        points = x.double()
        if columns := [column(parameters[name]) for name in variables.parameters]:
            points = torch.cat([points, *columns] if variables.dim else columns, dim=1)
        query = Query(points, column(0.0) if t is None else variables.mirrored(column(t)), frozenset([VALUE]))
        found = self.start.apply(query, self.trial.reconstruct(query, self.grid))
        values = torch.cat([evaluate_at(expr, query.x, query.t, found) for expr in self.outputs], dim=1)
        if parameters:  # a graph cannot raise, and a polynomial's values beyond its range would look plausible
            (low, high), scaled = points.new_tensor(variables.scaled_ranges.T), on_their_scales(variables, points)
            within = (scaled[:, variables.dim :] - (low + high) / 2).abs() <= (high - low) * (0.5 + SLACK)
            values = torch.where(within.all(dim=1, keepdim=True), values, math.nan)
        return values.to(x.dtype) if x.is_floating_point() else values
